"""The memory of a GPU and the host's pinned memory: what is asked for, what is refused, and what is given back."""

import gc
import threading

import numpy as np
import pytest
from emulator.api import cufft, memory
from support import gpu, small_jobs
from support.helpers import M87, PAPER_FLOW, blob, coarse_on_purpose, small_on_purpose

import aartgpu as ag
from aartgpu._backend.select import get_backend

MEGABYTE = 1 << 20


@pytest.fixture(autouse=True)
def quick(emulated):
    emulated.change(native_kernels=True)


@coarse_on_purpose
def test_a_source_larger_than_the_device_is_streamed():
    source, times = ag.GriddedSource(blob((40, 200, 160)), 200, 20), [0, 7, 150]
    want = ag.Camera(M87, 24, [0.4, 0.3], "numpy").movie(source, PAPER_FLOW, times).light_curve()
    camera = ag.Camera(M87, 24, [0.4, 0.3], "cuda")
    gpu.leave_free(room := 2_000_000)
    assert 4 * source.values.size > 2 * room
    np.testing.assert_allclose(camera.movie(source, PAPER_FLOW, times).light_curve(), want, rtol=1e-5)


def test_running_out_of_device_memory_gives_advice():
    camera = ag.Camera(M87, 24, [0.1], "cuda")
    gpu.leave_free(1000)
    with pytest.raises(ag.ResourceError, match=r"GPU memory.*coarser"):
        ag.Camera(M87, 24, [0.1], "cuda")
    with pytest.raises(ag.ResourceError, match=r"ran out of memory.*native backend"):
        camera.render(ag.JohnsonSU(), PAPER_FLOW)


def test_the_pools_fragments_are_not_free_but_its_whole_blocks_are(cupy):
    backend, pool = get_backend("cuda"), cupy.get_default_memory_pool()
    gpu.leave_free(64 * MEGABYTE)
    cupy.empty(60 * MEGABYTE, np.uint8)
    pieces = [cupy.empty(MEGABYTE, np.uint8) for _ in range(60)][::10]
    assert pool.free_bytes() > 50 * MEGABYTE and backend.free_memory() <= 4 * MEGABYTE
    with pytest.raises(ag.ResourceError, match=r"needs about .* of GPU memory"):
        ag.Camera(M87, 24, [0.05], "cuda")
    pieces.clear()
    assert ag.Camera(M87, 24, [0.05], "cuda").ray_counts[0] > 200_000
    pool.set_limit(8 * MEGABYTE)  # as CUPY_GPU_MEMORY_LIMIT does
    with pytest.raises(ag.ResourceError, match=r"needs about .* of GPU memory"):
        ag.Camera(M87, 24, [0.05], "cuda")


@pytest.mark.parametrize("kept", [0, 20, 40, 60])
def test_the_quick_count_of_free_memory_is_at_least_half_the_true_one(cupy, kept):
    backend = get_backend("cuda")
    gpu.leave_free(64 * MEGABYTE)
    cupy.empty(kept * MEGABYTE, np.uint8)
    assert 32 * MEGABYTE <= backend.free_memory() <= 64 * MEGABYTE
    assert backend.make_room(64 * MEGABYTE) and not backend.make_room(64 * MEGABYTE + 1)


@pytest.mark.parametrize("options", [{"cones": 60}, {}], ids=["on cones", "from stored rays"])
def test_a_moving_film_does_not_empty_the_pool(emulated, cupy, options):
    get_backend("cuda")
    gpu.leave_free(1000 * MEGABYTE)
    cupy.empty(600 * MEGABYTE, np.uint8)
    splinter = cupy.empty(1)  # which makes the rest of that block a fragment
    source = ag.PowerLawSynchrotron(ag.DoublePowerLaw(4, 1, 3, 6), ag.FluidField(1, 2, 3), 1)
    settings = {"keyframes": [ag.Keyframe(1, inclination=45)], "layers": 1, "quality": 0.25, **options}
    with small_on_purpose():
        film = ag.Film(ag.View(0.8, 50), source, ag.BoostedFlow(0.4, 130), range(4), 16, 14, "cuda", **settings)
        film[0]
        emulated.clear_records()
        assert all(film[index].any() for index in (1, 2, 3))
    assert emulated.traffic["frees"] == 0 and splinter.size


def test_a_small_field_leaves_the_users_cached_blocks_alone(emulated, cupy):
    cupy.empty(100 * MEGABYTE, np.uint8)
    ag.matern_field(M87, PAPER_FLOW, (4, 10, 10), backend="cuda")
    assert emulated.traffic["frees"] == 0


@coarse_on_purpose
def test_fft_plans_last_as_long_as_their_camera(emulated, cupy):
    get_backend("cuda")
    plans_before, bytes_before = cufft.live_plans(), cupy.get_default_memory_pool().used_bytes()
    movie = ag.Camera(M87, 30, [0.3], "cuda").movie(ag.HotSpot(5, 1), PAPER_FLOW, [0, 5, 10])
    emulated.clear_records()
    for image in movie:
        image.visibility(range(80), [0, 30])
    assert emulated.traffic["FFT plans"] == 2
    assert ag.matern_field(M87, PAPER_FLOW, (6, 12, 12), backend="cuda").values.any()
    assert cufft.live_plans() == plans_before + 2
    del movie, image
    gc.collect()
    assert (cufft.live_plans(), cupy.get_default_memory_pool().used_bytes()) == (plans_before, bytes_before)


@coarse_on_purpose
def test_dropping_plans_on_another_thread_opens_no_other_gpu(emulated):
    held = [ag.Camera(M87, 30, [0.3], "cuda:1").render(ag.HotSpot(5, 1), PAPER_FLOW)]
    held[0].visibility(range(80), [0, 30])
    plans = cufft.live_plans()
    thread = threading.Thread(target=lambda: (held.clear(), gc.collect()))
    thread.start()
    thread.join()
    assert cufft.live_plans() == plans - 2 and emulated.opened == {1}


@coarse_on_purpose
def test_uploads_and_large_results_leave_no_memory_pinned(cupy):
    ag.trace(M87, np.linspace(3, 9, 500_000), 2.0, backend="cuda")
    image = ag.Camera(M87, 24, [0.4], "cuda").render(ag.GriddedSource(blob((40, 200, 160)), 200, 20), PAPER_FLOW)
    image.to_grid(1000)
    assert memory.pinned.total_bytes < MEGABYTE / 2


@pytest.mark.parametrize("verb", ["run", "render"])
def test_a_finished_job_leaves_no_frames_pinned_and_nothing_on_the_gpu(cli, cupy, tmp_path, no_figures, verb):
    jobs = {
        "run": small_jobs.RUN.replace("pixels = 4", "pixels = 300"),
        "render": small_jobs.FILM.replace("= 8", "= 500"),
    }
    (tmp_path / "job.toml").write_text(jobs[verb])
    before = cupy.get_default_memory_pool().used_bytes()
    cli(verb, tmp_path / "job.toml", "-o", tmp_path / {"run": "out", "render": "out.png"}[verb], "--backend", "cuda")
    assert memory.pinned.total_bytes < MEGABYTE / 2
    gc.collect()
    assert cupy.get_default_memory_pool().used_bytes() == before
