"""Each verb on the emulated GPU, against the same on `native`. The caller is on a stream that waits for no other."""

import h5py
import numpy as np
import pytest
from PIL import Image
from support import small_jobs
from support.helpers import M87, PAPER_FLOW, SMALL_RUN, blob, coarse_on_purpose

import aartgpu as ag

BACKENDS = "cuda", "native"


@pytest.fixture(autouse=True)
def on_a_stream_of_the_users(emulated, cupy):
    with cupy.cuda.Stream(non_blocking=True):
        yield


def assert_alike(got, want, tolerance=3e-5):
    assert list(got) == list(want)
    for name in want:
        scale = 1 if name == "convergence/change" else abs(np.asarray(want[name])).max()
        assert abs(np.asarray(got[name]) - np.asarray(want[name])).max() <= tolerance * scale, name


def launched(emulated):
    return {launch.name for launch in emulated.launches}


def test_run(emulated, cli, config, tmp_path, no_figures):
    settings = [
        "field.shape=[6, 12, 12]",
        "camera.spacing=[0.5, 0.3]",
        "movie.frames=2",
        "polarization=true",
        "visibility.by_layer=true",
        "visibility.radon=true",
        "field.keep=true",
    ]
    options = ["--convergence", *(f"--set={text}" for text in settings)]
    for name in BACKENDS:
        cli("run", config, "-o", tmp_path / name, "--backend", name, *options)
    assert_alike(*(ag.read_result(tmp_path / name) for name in BACKENDS))
    assert {"relax", "sample_linear", "spread_single", "project_cells"} <= launched(emulated)


@pytest.mark.parametrize("camera", ["", "keyframes = [{at = 1, inclination = 70, fov = 12}]"], ids=["fixed", "moving"])
def test_render(emulated, cli, tmp_path, camera):
    film = small_jobs.FILM.replace("pixels = 8", ", ".join(filter(None, ["pixels = 32", camera])))
    (tmp_path / "film.toml").write_text(film)
    frames = {}
    for name in BACKENDS:
        cli("render", tmp_path / "film.toml", "-o", tmp_path / f"{name}.png", "--backend", name)
        frames[name] = np.array([Image.open(path) for path in sorted(tmp_path.glob(f"{name}*.png"))], int)
    assert len(frames["cuda"]) == 3 and frames["native"].max() > 100
    assert abs(frames["cuda"] - frames["native"]).max() <= 1
    assert ("render_tiles" if camera else "sum_rays") in launched(emulated)


@coarse_on_purpose
def test_observe(emulated):
    coverage = ag.coverage("eht2017", ag.Schedule(8, 3600))
    seen = {}
    for name in BACKENDS:
        camera = ag.Camera.for_baselines(M87, 10, 2, 30, name, tolerance=1e-3)
        seen[name] = ag.observe(camera.movie(ag.HotSpot(5, 1), PAPER_FLOW, [0]), coverage, noise=False).visibility
    np.testing.assert_allclose(seen["cuda"], seen["native"], atol=1e-5 * abs(seen["native"]).max())
    assert "direct_sum" in launched(emulated)


@pytest.mark.filterwarnings("ignore::aartgpu.AccuracyWarning")
def test_infer(emulated, tmp_path):
    data = small_jobs.write_fit_data(tmp_path / "data.uvfits")
    (tmp_path / "fit.toml").write_text(small_jobs.FIT)
    got, want = (
        ag.infer(data, tmp_path / name, tmp_path / "fit.toml", backend=name, progress=False, figures=False)
        for name in BACKENDS
    )
    assert got.best.parameters == pytest.approx(want.best.parameters, rel=1e-4)
    assert got.best.chi_square == pytest.approx(want.best.chi_square, rel=1e-6)
    # A GPU takes its models in larger batches, so the two posteriors have different samples.
    low, middle, high = want.posterior.quantiles("theta_g", (0.16, 0.5, 0.84))
    assert got.posterior.quantiles("theta_g", (0.5,)) == pytest.approx(middle, abs=(high - low) / 3)
    assert "chi_squares" in launched(emulated)


def test_a_field_built_on_disk(emulated, tmp_path):
    request = M87, PAPER_FLOW, (20, 14, 12), 40, 30
    got, want = (ag.build_field(tmp_path / f"{name}.h5", *request, backend=name) for name in BACKENDS)
    np.testing.assert_allclose(got.values[:], want.values[:], atol=1e-4)
    assert "relax" in launched(emulated) and emulated.traffic["FFT plans"] > 1


@coarse_on_purpose
def test_a_survey_on_dask(emulated, config, tmp_path, no_figures):
    config.write_text(SMALL_RUN.replace("30, 48, 48", "6, 12, 12") + "survey.grid.view.spin = [0.3, 0.9]")
    got, want = (ag.survey(config, tmp_path / name, backend=name, progress=False) for name in BACKENDS)
    assert [case.error for case in got] == ["", ""]
    for on_gpu, on_cpu in zip(got, want, strict=True):
        result = ag.read_result(on_gpu.folder)
        assert_alike(result, ag.read_result(on_cpu.folder))
        with h5py.File(result.path) as file:
            assert file.attrs["backend"] == "cuda"
    assert not emulated.launches  # the workers have the GPUs


@coarse_on_purpose
def test_users_functions_tables_and_saved_cameras(tmp_path):
    def spiral(r, phi, t):
        return np.exp(-r * r / 4) * (2 + np.cos(phi - t / 9))

    source = ag.TabulatedProfile([1, 4, 8], [0, 1, 0]) + ag.GriddedSource(blob(), 60, 20) + spiral
    polarization = ag.Polarization(lambda r, phi: (np.cos(phi), 1 / r, 0.1))
    images = []
    for name in "cuda:1", "native":
        ag.write_camera(ag.Camera(M87, 24, [0.4, 0.3], name), tmp_path / "camera.h5", overwrite=True)
        camera = ag.read_camera(tmp_path / "camera.h5", name)
        movie = camera.movie(
            source, lambda r: PAPER_FLOW.velocity(M87, r), [0, 5], polarization=polarization, light="fast"
        )
        images.append(movie.mean_image().stokes("Q").to_grid(16))
        assert isinstance(camera.rays(1).r, np.ndarray)
    np.testing.assert_allclose(*images, atol=1e-6 * abs(images[1]).max())
