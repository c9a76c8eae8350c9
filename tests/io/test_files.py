import shutil

import h5py
import numpy as np
import pytest
from support.helpers import DATA, M87, PAPER_FLOW, blob, coarse_on_purpose, small_on_purpose, write_like_inoisy

import aartgpu as ag
from aartgpu._matern.equation import MaternEquation
from aartgpu._pipeline.field import SavedSpectra

DISK = ag.JohnsonSU(cutoff=3)


def picture(source):
    return ag.Camera(M87, 24, [0.5]).render(source, PAPER_FLOW, 7).to_grid(16)


@pytest.mark.parametrize("frames", [1, 6])
@pytest.mark.parametrize(
    "style",
    [
        {},
        {"dtype": "<f4"},
        {"dtype": ">f8"},
        {"dtype": ">f4", "compression": "gzip"},
        {"wrap": lambda x: [x]},
        {"wrap": lambda x: np.array([[x]], ">i4")},
    ],
)
@coarse_on_purpose
def test_inoisy_files_in_any_style_give_the_same_image(tmp_path, style, frames):
    values = blob((frames, 20, 16))
    source = ag.read_inoisy(write_like_inoisy(tmp_path / "in.h5", values, **style))
    np.testing.assert_allclose(picture(source), picture(ag.GriddedSource(values, 60, (20, 16))), rtol=1e-6)


@pytest.mark.parametrize("value", [np.nan, -0.5, np.inf])
def test_a_bad_emissivity_is_located(tmp_path, value):
    values = blob()
    values[5, 3, 4] = value
    with pytest.raises(ag.InputError, match=rf"value \[5, 3, 4\] of data/data_env in .*in.h5 is {value}"):
        picture(ag.read_inoisy(write_like_inoisy(tmp_path / "in.h5", values)))


@pytest.mark.parametrize("read", [ag.read_inoisy, ag.read_field, ag.read_camera, ag.read_result])
def test_missing_truncated_and_foreign_files_are_named(tmp_path, read):
    (tmp_path / "text.h5").write_text("hello")
    (tmp_path / "cut.h5").write_bytes((DATA / "format_1/field.h5").read_bytes()[:3000])
    with h5py.File(tmp_path / "foreign.h5", "w") as file:
        file["temperature"] = 1
    for name, message in {
        "none": "no such file",
        "text": "not an HDF5",
        "cut": "damaged",
        "foreign": "not an (inoisy|aartgpu)",
    }.items():
        with pytest.raises(ag.FileError, match=f"{name}.h5.*{message}"):
            read(tmp_path / f"{name}.h5")


def test_a_file_that_changes_while_in_use_is_noticed(tmp_path):
    source = ag.read_inoisy(write_like_inoisy(tmp_path / "in.h5", blob()))
    write_like_inoisy(tmp_path / "in.h5", blob((7, 20, 16)))
    with pytest.raises(ag.FileError, match="changed while"):
        picture(source)


@pytest.mark.parametrize("fitted", [False, True])
@coarse_on_purpose
def test_a_saved_camera_sees_the_same(tmp_path, fitted):
    camera = ag.Camera.for_baselines(M87, 20, 2, 24, tolerance=1e-2) if fitted else ag.Camera(M87, 24, [0.5, 0.3])
    ag.write_camera(camera, tmp_path / "camera.h5")
    again = ag.read_camera(tmp_path / "camera.h5")
    assert (again.view, again.ray_counts, again.max_baseline) == (M87, camera.ray_counts, camera.max_baseline)
    np.testing.assert_allclose(*(each.render(DISK, PAPER_FLOW).to_grid(50) for each in (camera, again)), rtol=1e-12)
    with pytest.raises(ag.FileError, match="exists already"):
        ag.write_camera(camera, tmp_path / "camera.h5")


@pytest.mark.filterwarnings("ignore::aartgpu.AccuracyWarning")
def test_an_inoisy_raw_field_is_standardised(tmp_path):
    raw = 3 + 2 * np.random.default_rng(0).standard_normal((6, 20, 16))
    with h5py.File(write_like_inoisy(tmp_path / "in.h5", blob()), "a") as file:
        file["data/data_raw"] = raw
    field = ag.read_field(tmp_path / "in.h5")
    np.testing.assert_allclose(field.values[2], (raw[2] - raw.mean()) / raw.std())
    ag.write_field(field, tmp_path / "ours.h5")
    np.testing.assert_allclose(
        *(picture(ag.FluctuatingDisk(DISK, each)) for each in (field, ag.read_field(tmp_path / "ours.h5"))), rtol=1e-6
    )


def test_a_disk_in_inoisys_layout_holds_its_emissivity(tmp_path):
    disk = ag.FluctuatingDisk(ag.JohnsonSU(6, 2, 0, 6), ag.matern_field(M87, PAPER_FLOW, (30, 96, 96), 60, 28), 0.2)
    ag.write_inoisy(disk, M87, tmp_path / "disk.h5")
    with small_on_purpose():
        np.testing.assert_allclose(
            picture(ag.read_inoisy(tmp_path / "disk.h5")), picture(disk), atol=0.02 * picture(disk).max()
        )


def test_a_field_built_on_disk_resumes_and_is_the_one_in_memory(tmp_path, monkeypatch):
    request, path, solved, keep = (M87, PAPER_FLOW, (51, 14, 12)), tmp_path / "field.h5", [], SavedSpectra.save

    def interrupted(self, batch, *rest):
        solved.append(batch.start)
        if len(solved) == 3:
            raise KeyboardInterrupt
        keep(self, batch, *rest)

    monkeypatch.setenv("AARTGPU_THREADS", "1")
    monkeypatch.setattr(SavedSpectra, "save", interrupted)
    monkeypatch.setattr(MaternEquation, "slabs", lambda _: [slice(0, 5), slice(5, 14)])
    with pytest.raises(KeyboardInterrupt):
        ag.build_field(path, *request, progress=False)
    assert not path.exists()
    with pytest.raises(ag.FileError, match="other settings"):
        ag.build_field(path, *request, seed=1, progress=False)
    damaged = tmp_path / "field.h5.unfinished/0000008.raw"
    damaged.write_bytes(damaged.read_bytes()[::-1])
    field = ag.build_field(path, *request, progress=False)
    assert solved == [0, 8, 16, 8, 16, 24] and list(tmp_path.iterdir()) == [path]
    np.testing.assert_allclose(field.values[:], ag.matern_field(*request).values, atol=1e-5)


def test_a_field_too_large_for_the_disk_is_refused_first(tmp_path):
    with pytest.raises(ag.ResourceError, match="of disk"):
        ag.build_field(tmp_path / "field.h5", M87, PAPER_FLOW, (1 << 20, 1400, 1400))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("version", [1, 2, 3])
def test_files_of_every_format_version_open_whole(version):
    folder = DATA / f"format_{version}"
    camera, field, result = (
        ag.read_camera(folder / "camera.h5"),
        ag.read_field(folder / "field.h5"),
        ag.read_result(folder),
    )
    assert all(np.isfinite(np.asarray(result[name])).all() for name in result) and len(result) >= 25
    assert result.ring_fits["2"].circlipse.diameter(0) == pytest.approx(37.95, abs=0.1)
    assert field.info["seed"] == result.config["field"]["seed"] == 0 and camera.view == result.view == M87
    with small_on_purpose():
        movie = camera.movie(ag.FluctuatingDisk(ag.JohnsonSU(cutoff=6), field), ag.Flow(), result["times"])
    # The stored camera is far coarser than the one that made the stored result.
    np.testing.assert_allclose(movie.light_curve()[:, 0], result["light_curve/I"][:, 0], rtol=0.01)


@pytest.mark.parametrize("version", [2, 3])
def test_fits_and_observations_of_every_format_version_open_whole(version):
    found = ag.read_inference(DATA / f"format_{version}/inference.h5")
    assert found.best.terms == 49 and set(found.table()) == {"theta_g", "peak", "mass"}
    assert found.best.parameters["theta_g"] == pytest.approx(3.8, abs=0.31)
    seen = ag.read_uvfits(DATA / f"format_{version}/observation.uvfits")
    assert len(seen) == len(ag.coverage("eht2017", ag.Schedule(8, 14400)))
    np.testing.assert_allclose(seen.visibility, 0.5 * np.exp(1j * seen.u), atol=1e-6)


def test_a_newer_format_is_refused(tmp_path):
    with h5py.File(shutil.copy(DATA / "format_1/camera.h5", tmp_path), "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(ag.FileError, match=r"version 99.*upgrade"):
        ag.read_camera(tmp_path / "camera.h5")
