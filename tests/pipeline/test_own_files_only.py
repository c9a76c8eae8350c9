"""We remove only what we recorded writing, and never pass off an old file as part of a new set."""

import codecs
import shutil

import h5py
import numpy as np
import pytest
from astropy.io import fits
from support.helpers import DATA, M87, PAPER_FLOW, SMALL_RUN, assert_same_numbers

import aartgpu as ag
from aartgpu._config.load import read_settings, resolve
from aartgpu._io.results import recorded_inputs
from aartgpu._pipeline import run_blocks
from aartgpu._pipeline.job import Job
from aartgpu._pipeline.run_folder import RunFolder

pytestmark = pytest.mark.filterwarnings("ignore::aartgpu.AccuracyWarning")


def names(folder):
    return sorted(path.name for path in folder.glob("[!.]*"))


def interrupted(cli, monkeypatch, *words):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("aartgpu._pipeline.run.write_result", stop)
        cli(*words, status=130)


def test_a_new_run_removes_its_own_stale_files_and_nobody_elses(cli, config, tmp_path, no_figures, monkeypatch):
    out = tmp_path / "out"
    (out / "unfinished").mkdir(parents=True)
    (out / "unfinished/notes.txt").write_text("mine")
    cli("run", config, "-o", out, "--set=video.format=gif", "--set=video.pixels=8")
    (out / "movie.mp4").write_text("mine")
    interrupted(cli, monkeypatch, "run", config, "-o", out, "--overwrite")
    (out / "unfinished/later.txt").write_text("mine")
    assert "no part of the new output: movie.mp4" in cli("run", config, "-o", out, "--overwrite")
    assert names(out) == ["movie.mp4", "result.h5", "unfinished"]
    assert names(out / "unfinished") == ["later.txt", "notes.txt"]


def test_a_file_of_ours_that_the_user_has_changed_is_theirs(cli, config, tmp_path, no_figures):
    cli("run", config, "-o", tmp_path, "--set=video.format=gif", "--set=video.pixels=8")
    (tmp_path / "movie.gif").write_text("edited")
    cli("run", config, "-o", tmp_path, "--overwrite")
    assert (tmp_path / "movie.gif").read_text() == "edited"


def test_a_folder_that_only_looks_like_our_work_is_left_alone(cli, config, tmp_path):
    for name in "run.json", "image.png":
        (work := tmp_path / name / "unfinished").mkdir(parents=True)
        (work / name).write_text("{}")
        assert "not from a run" in cli("run", config, "-o", work.parent, "--overwrite", status=2)
        assert (work / name).read_text() == "{}"


def test_building_a_field_leaves_the_users_files_in_its_work_folder(tmp_path):
    (work := tmp_path / "field.h5.unfinished").mkdir()
    (work / "settings.json").write_text("mine")
    ag.build_field(tmp_path / "field.h5", M87, PAPER_FLOW, (2, 8, 8), progress=False)
    assert names(work) == ["settings.json"]


def test_blocks_of_another_run_are_neither_kept_nor_written(cli, config, tmp_path, no_figures, monkeypatch):
    out, stale = tmp_path / "out", tmp_path / "stale"
    interrupted(cli, monkeypatch, "run", config, "-o", stale, "--set=view.inclination=80")
    interrupted(cli, monkeypatch, "run", config, "-o", out)
    old = Job(resolve(read_settings(str(config), [("view.inclination", 80)])), "auto")
    with pytest.raises(ag.FileError, match="inclination was 17"):
        run_blocks.write_blocks(old.setup, None, [], [range(3)], RunFolder(out, old), [])
    shutil.copy(stale / "unfinished/frames-0000000.npz", out / "unfinished")
    with pytest.raises(ag.FileError, match="a worker of another run"):
        next(run_blocks.read_block(RunFolder(out, Job(resolve(read_settings(str(config))), "auto")), range(3)))
    cli("run", config, "-o", out, "--resume")
    cli("run", config, "-o", tmp_path / "clean")
    assert_same_numbers(out, tmp_path / "clean")


def test_a_shorter_fits_movie_replaces_all_of_a_longer_one_or_none_of_it(tmp_path):
    camera = ag.Camera(M87, 24, [0.5])

    def write(source, frames, **options):
        ag.write_fits(camera.movie(source, PAPER_FLOW, 100 * np.arange(frames)), tmp_path, pixels=8, **options)

    write(ag.HotSpot(6), 5)
    before = {name: (tmp_path / name).read_bytes() for name in names(tmp_path)}
    with pytest.raises(ag.InputError, match="from 0 to 1e30"):
        write(lambda r, phi, t: np.exp(-r) - (t > 90), 3, overwrite=True)
    assert {name: (tmp_path / name).read_bytes() for name in names(tmp_path)} == before
    (tmp_path / "frame00004.fits").write_text("mine")
    with pytest.warns(UserWarning, match="frame00004.fits"):
        write(ag.HotSpot(7), 2, overwrite=True)
    assert names(tmp_path) == ["frame00000.fits", "frame00001.fits", "frame00004.fits"]


def test_other_exports_keep_no_tail_either(cli, config, tmp_path, no_figures):
    for kind in "aart", "fits":
        words = "export", config, "--format", kind, "-o", tmp_path / kind, "--overwrite"
        cli(*words)
        cli(*words, "--set=source.kind=johnson_su", "--set=movie.frames=1", "--set=visibility.angles=[30]")
    assert [name.partition("_a_")[0] for name in names(tmp_path / "aart")] == [
        "Intensity",
        "LensingBands",
        "Rays",
        "Visamp_150",
    ]
    assert names(tmp_path / "fits/frames") == []
    for visibility in "true", "false":
        cli("run", config, "-o", tmp_path / "run", "--overwrite", f"--set=visibility={visibility}")
        cli("export", tmp_path / "run", "--format", "csv", "-o", tmp_path / "csv", "--overwrite")
    assert names(tmp_path / "csv") == ["light_curve.csv"]


def test_any_name_survives_fits(tmp_path):
    image, generator = ag.Camera(M87, 24, [1]).render(ag.JohnsonSU(), PAPER_FLOW), np.random.default_rng(0)
    letters = [*"aA1 *'\"&/\\=\n\t\0é★😀", "\udcff"]
    texts = [
        "".join(letters[k] for k in generator.integers(len(letters), size=n)) for n in generator.integers(90, size=60)
    ]
    for text in "Sgr A*", "Barnard's star", "x" * 200 + "&", *texts:
        ag.write_fits(image, tmp_path / "image.fits", ag.Sky(name=text), 2, overwrite=True)
        stored = fits.getval(tmp_path / "image.fits", "OBJECT")
        assert codecs.decode(stored, "unicode_escape") == text
        assert stored == text or len(text) > 60 or text in texts


def test_any_text_survives_a_run_and_its_exports(cli, config, tmp_path, no_figures):
    text, out = "Sgr A★\n'%d' {x}", tmp_path / "a 100% {é}: dir"
    config.write_text(SMALL_RUN + f'sky.name = """{text}"""', encoding="utf-8")
    cli("run", config, "-o", out)
    assert ag.read_result(out).config["sky"]["name"] == text
    for kind in "fits", "csv", "aart", "gif", "mp4":
        cli("export", out, "--format", kind, "-o", out / kind, *["--set=video.pixels=16"] * (kind in "gif mp4"))
    assert codecs.decode(fits.getval(out / "fits/image.fits", "OBJECT"), "unicode_escape") == text


def test_a_camera_whose_rules_are_damaged_is_refused(tmp_path):
    ag.write_camera(ag.Camera.for_baselines(M87, 5, 1, 20, tolerance=0.01), tmp_path / "camera.h5")
    with h5py.File(tmp_path / "camera.h5", "a") as file:
        file["lines"][0, 0] += 1
    with pytest.raises(ag.FileError, match="damaged"):
        ag.read_camera(tmp_path / "camera.h5")


def test_a_result_of_format_1_still_resumes_and_exports(cli, tmp_path, monkeypatch):
    shutil.copy(DATA / "format_1/result.h5", tmp_path)
    cli("export", tmp_path, "--format", "fits", "-o", tmp_path, "--set=visibility=false", "--set=ring=false")
    result = ag.read_result(tmp_path)
    assert fits.getdata(tmp_path / "image.fits").sum() == pytest.approx(result.config["sky"]["flux"], rel=1e-3)
    job = Job(resolve({**result.config, "visibility": False, "ring": False}), "auto")
    monkeypatch.setattr(job.setup, "config", resolve(result.config))
    monkeypatch.setattr(job.setup, "input_files", lambda: recorded_inputs(result))
    folder = RunFolder(tmp_path, job, resume=True)
    with folder.directory.locked(), pytest.warns(UserWarning, match="was finished by aartgpu 0.1"):
        assert not folder.begin()
