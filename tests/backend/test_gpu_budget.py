"""What the cuda backend asks of the host, the bus and the device's memory, counted on the emulator."""

import pickle
import threading

import numpy as np
import pytest
from emulator import workstation
from support.budget import budgeted, counts_of_a_frame
from support.gpu import leave_free
from support.helpers import M87, PAPER_FLOW, SMALL_RUN, assert_same_numbers, blob, coarse_on_purpose

import aartgpu as ag
from aartgpu._backend import reductions
from aartgpu._backend.select import get_backend
from aartgpu._geodesics.self_check import trusted_backend
from aartgpu._imaging import nufft
from aartgpu._matern import equation
from aartgpu._matern.disk import fluctuations_of
from aartgpu._matern.multigrid import Hierarchy, Multigrid
from aartgpu._matern.operator import time_symbols

traffic = workstation.traffic


@pytest.fixture
def gpu(emulated):
    """Counts do not depend on how a kernel is run, so here it is the quick way."""
    emulated.change(native_kernels=True)
    backend = trusted_backend("cuda")
    traffic.clear()
    return backend


@pytest.mark.parametrize("edge", [24, 181, 720])
def test_a_v_cycle_is_a_few_launches_on_any_grid(gpu, edge):
    setup = equation.MaternEquation(M87, PAPER_FLOW, (16, edge, edge), 100, 50, 0, "cuda", None, "zero", 1e-6)
    setup.discretise(gpu)
    grid = Multigrid(Hierarchy(gpu, setup._table, (1, 1), False), time_symbols(np.arange(8)[None], 16, 2))
    b, results = gpu.to_device(np.random.default_rng(0).random((edge, edge, 2, 8), np.float32)), []
    for _ in range(3):  # direct, captured, and replayed
        x = grid.vector()
        traffic.clear()
        grid.cycle(b, x)
        launches, waits = traffic["launches"], traffic["synchronisations"]
        results.append(x.get())
    assert launches <= 23 and not waits
    assert results[0].any() and np.array_equal(results[0], results[1]) and np.array_equal(results[0], results[2])


@pytest.mark.parametrize(("room", "passes"), [(1000, [1, 2, 4, 2]), (3.5, [1, 2, 3, 3]), (1.5, [1] * 9)])
def test_as_many_frequencies_go_together_as_memory_allows(gpu, monkeypatch, room, passes):
    shape, seen, draw = (132, 100, 90), [], equation.white_noise

    def drawing(*arguments):
        seen.append((len(arguments[-1]), threading.current_thread()))
        return draw(*arguments)

    want = ag.matern_field(M87, PAPER_FLOW, shape, 264, 30, backend="native")
    monkeypatch.setattr(equation, "_FIRST_PASS", 1)
    monkeypatch.setattr(equation, "white_noise", drawing)
    leave_free(int(room * equation._DEVICE_BYTES * 100 * 90) + 4 * 134 * 100 * 90)
    got = ag.matern_field(M87, PAPER_FLOW, shape, 264, 30, backend="cuda")
    assert [count for count, _ in seen] == passes and threading.current_thread() not in dict(seen).values()
    np.testing.assert_allclose(got.values, want.values, atol=1e-4)
    assert got.info["raw_std"] == pytest.approx(want.info["raw_std"], rel=1e-6)


def test_a_field_too_large_for_the_device_is_held_by_the_host(gpu):
    request = M87, PAPER_FLOW, (400, 24, 20), 800, 30
    leave_free(int(1.2 * equation._DEVICE_BYTES * 24 * 20))
    field = ag.matern_field(*request, backend="cuda")
    assert "values" in vars(field)
    np.testing.assert_allclose(field.values, ag.matern_field(*request, backend="native").values, atol=1e-4)


@pytest.mark.filterwarnings("ignore::aartgpu.AccuracyWarning")
def test_a_field_stays_on_the_device_until_its_values_are_read(gpu, cupy, tmp_path):
    request, size = (M87, PAPER_FLOW, (200, 48, 48), 400, 24), 4 * 200 * 48 * 48
    camera, on_host = ag.Camera(M87, 24, [0.4], "cuda"), ag.matern_field(*request, backend="native")

    def flux(field, **options):
        return camera.render(ag.FluctuatingDisk(ag.JohnsonSU(), field, **options), PAPER_FLOW, 31.0).flux

    want = flux(on_host), flux(on_host, standardise="rings")
    traffic.clear()
    field = ag.matern_field(*request, backend="cuda")
    assert (flux(field), flux(field, standardise="rings")) == pytest.approx(want, rel=1e-5)
    assert traffic["bytes down"] < 0.25 * size and traffic["bytes up"] < 2 * size  # the noise, and small tables
    ag.write_field(field, tmp_path / "field.h5")
    assert "values" not in vars(field) and not hasattr(field, "value")
    by_rings = fluctuations_of(ag.FluctuatingDisk(ag.JohnsonSU(), field, standardise="rings"))
    assert pickle.loads(pickle.dumps(by_rings)).values.shape == (200, 48, 48)

    before = cupy.get_default_memory_pool().used_bytes()
    assert type(field.values) is np.ndarray and cupy.get_default_memory_pool().used_bytes() <= before - size
    assert np.array_equal(field.values, ag.read_field(tmp_path / "field.h5").values[:])
    field.values[...] = 0  # what a user does to them must count
    assert flux(field) == pytest.approx(np.exp(-0.08) * camera.render(ag.JohnsonSU(), PAPER_FLOW).flux, rel=0.01)


def test_a_field_of_one_frame_needs_no_transform(gpu, tmp_path):
    request = M87, PAPER_FLOW, (1, 12, 9)
    want = ag.matern_field(*request, backend="numpy").values
    for got in ag.matern_field(*request, backend="cuda"), ag.build_field(tmp_path / "f.h5", *request, backend="cuda"):
        np.testing.assert_allclose(got.values[:], want, atol=1e-5)


@pytest.mark.parametrize("view", [M87, ag.View(-0.9, 120), ag.View(0.998, 89.9), ag.View(1, 90)])
def test_a_camera_takes_at_most_ten_round_trips(gpu, view):
    def fitted(backend):
        return ag.Camera.for_baselines(view, 10, 3, 24, backend, tolerance=1e-4, source=spot)

    spot = ag.HotSpot(7, width=2) if abs(view.spin) < 1 else None
    camera = fitted("cuda")
    assert traffic["synchronisations"] <= 10
    assert camera.ray_counts == fitted("native").ray_counts


def test_a_cartesian_camera_takes_two(gpu):
    ag.Camera(M87, 24, [0.2, 0.1, 0.02], "cuda")
    assert traffic["synchronisations"] == 2


def test_a_block_of_frames_is_one_wait_on_another_thread(gpu, config, tmp_path, no_figures, monkeypatch):
    config.write_text(SMALL_RUN + "polarization = true")
    waiting, frames = workstation.waiting_threads, {}
    keys = {"visibility.by_layer": True, "visibility.radon": True, "visibility.angles": 5}
    for count in 16, 48:
        waiting.clear()
        with budgeted() as rows:
            ag.run(
                config, tmp_path / f"{count}", overrides={**keys, "movie.frames": count}, backend="cuda", progress=False
            )
        frames[count] = rows["frames"]["synchronisations"]
        assert sum("writer" in name for name in waiting) == count // 8
    assert frames[48] - frames[16] == 4 and not rows["result"]["synchronisations"]

    monkeypatch.setattr("aartgpu._pipeline.measure._MAX_PENDING_BYTES", 20_000)  # as for large pictures
    ag.run(config, tmp_path / "parts", overrides={**keys, "movie.frames": 16}, backend="cuda", progress=False)
    assert_same_numbers(tmp_path / "parts", tmp_path / "16")


def test_frames_go_to_disk_on_another_thread(gpu, cli, config, tmp_path, no_figures, monkeypatch):
    writers, write = [], np.lib.format.write_array
    monkeypatch.setattr(
        np.lib.format, "write_array", lambda *a, **k: (writers.append(threading.current_thread()), write(*a, **k))
    )
    cli("run", config, "-o", tmp_path / "out", "--backend", "cuda", "--set", "source.kind=johnson_su")
    assert writers[0] is not threading.current_thread()


@coarse_on_purpose
def test_a_frame_transfers_nothing_but_its_results(gpu):
    source = ag.GriddedSource(blob(), 60, 20) + ag.HotSpot(5) + ag.JohnsonSU(cutoff=3)
    camera = ag.Camera(M87, 24, [0.4, 0.3], "cuda")
    movie = camera.movie(source, PAPER_FLOW, [0, 10, 20], polarization=ag.Polarization("radial"))
    for index in range(3):
        traffic.clear()
        image = movie[index]
        assert set(traffic) <= {"launches", "allocations"} or index == 0
        results = (
            image.visibility([5, 20], [0, 90]),
            image.stokes("Q").visibility([5, 20], [0, 90]),
            image.to_grid(8),
            image.flux,
        )
    assert traffic["synchronisations"] == len(results) and not traffic["uploads"]


@coarse_on_purpose
def test_cuts_are_planned_once_and_profiles_leave_the_pictures_plan_alone(gpu, monkeypatch):
    image = ag.Camera(M87, 24, [0.4, 0.3], "cuda").render(ag.JohnsonSU(cutoff=3), PAPER_FLOW)
    cuts = image.visibility([5, 20], [0, 90]), image.to_grid(8)
    monkeypatch.setattr(np, "outer", None)
    monkeypatch.setattr("aartgpu._imaging.cache.Compositor", None)
    for angle in range(0, 180, 30):
        assert image.radon(angle, 50)[1].sum() * 24 * 2**0.5 / 50 == pytest.approx(image.flux, rel=1e-6)
    assert np.array_equal(image.visibility([5, 20], [0, 90]), cuts[0]) and np.array_equal(image.to_grid(8), cuts[1])


@pytest.mark.parametrize("moving", [0, 1], ids=["fixed", "moving"])
def test_a_frame_of_a_film_is_one_download_and_no_upload(gpu, moving):
    counts = counts_of_a_frame((160, 90), moving)
    assert [counts[name] for name in ("uploads", "downloads", "synchronisations")] == [0, 1, 1]
    assert counts["bytes down"] == 1.5 * 160 * 90


def planned_sum(backend, spreader, size, count):
    alpha, beta, flux = np.random.default_rng(0).normal(size=(3, count)).clip(-3, 3)
    gridder = nufft.Gridder(backend, backend.to_device(alpha), backend.to_device(beta), 3, spreader, size)
    u, v = np.array([[0, 1, -2.5], [0, 2, 0.3]])
    got = backend.fetch(nufft.NufftPlan(gridder, u, v)(backend.to_device(flux := abs(flux), np.float32)))
    assert abs(got - np.exp(-2j * np.pi * (np.outer(u, alpha) + np.outer(v, beta))) @ flux).max() < 1e-6 * flux.sum()


@pytest.mark.parametrize("spreader", [nufft.SINGLE, nufft.DOUBLE], ids=["single", "double"])
@pytest.mark.parametrize(("size", "count"), [(1024, 3000), (256, 200_000)])
def test_the_fourier_sum_fits_the_memory_that_it_asks_for(gpu, spreader, size, count):
    leave_free(int(nufft.memory_needed(gpu, spreader, size, count)) + 24 * count + 4096)
    planned_sum(gpu, spreader, size, count)


@pytest.mark.parametrize("spreader", [nufft.SINGLE, nufft.DOUBLE], ids=["single", "double"])
def test_spreading_needs_no_atomics(emulated, spreader):
    emulated.change(count_instructions=True)
    planned_sum(get_backend("cuda"), spreader, 256, 1500)
    (spread,) = [launch for launch in emulated.launches if launch.name == f"spread_{spreader.name}"]
    operations = {opcode.partition(".")[0] for opcode in spread.instructions.by_threads}
    assert "st" in operations and not operations & {"atom", "red"}


@pytest.mark.parametrize("count", [1, 128, 129, 40_000])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sums_and_extremes_are_numpys(emulated, count, dtype):
    backend, values = get_backend("cuda"), np.random.default_rng(count).normal(size=count).astype(dtype)
    assert backend.fetch(reductions.total(backend, backend.to_device(values))) == pytest.approx(values.sum(dtype=float))
    assert backend.fetch(reductions.extremes(backend, backend.to_device(values))) == [values.min(), values.max()]
    values[count // 3] = np.nan
    assert np.isnan(backend.fetch(reductions.extremes(backend, backend.to_device(values)))).all()
