"""Runs and surveys from Python."""

import io
import subprocess
import sys
import tomllib
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from support.helpers import M87, PAPER_FLOW, SMALL_RUN, assert_same_numbers

import aartgpu as ag

pytestmark = pytest.mark.usefixtures("no_figures")

STEADY = {"camera": {"fov": 24, "spacing": [0.2]}, "source": {"cutoff": 4}, "image": {"pixels": 8}, "visibility": False}


def test_a_path_a_mapping_and_the_command_line_give_the_same_run(cli, config, tmp_path):
    cli("run", config, "-o", tmp_path / "command", "--set", "view.spin=0.5", "--set", "visibility.angles=[0, 45]")
    overrides = {"View.Spin": np.float64(0.5), "visibility.angles": np.array([0, 45])}
    from_path = ag.run(config, tmp_path / "path", overrides=overrides, progress=False)
    tables = tomllib.loads(SMALL_RUN) | {"view.spin": 0.5, "visibility.angles": (0, 45)}
    ag.run(tables, str(tmp_path / "mapping"), progress=False)
    ag.run(from_path.config, tmp_path / "again", progress=False)
    assert tables["visibility"]["angles"] == 2 and from_path.view.spin == 0.5
    for name in "path", "mapping", "again":
        assert_same_numbers(tmp_path / "command", tmp_path / name)


def test_a_run_matches_the_objects_that_its_keys_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("ring.txt", table := [[2, 0], [4, 1], [6, 0.5], [9, 0]])
    sources = [{"kind": "profile", "path": Path("ring.txt"), "scale": 2}, {"kind": "hot_spot", "radius": 5, "width": 1}]
    result = ag.run(STEADY | {"source": sources, "camera": {"fov": 30, "spacing": [0.1]}}, "out", progress=False)
    source = 2 * ag.TabulatedProfile(*np.transpose(table)) + ag.HotSpot(5, 1)
    assert result["light_curve/I"].sum() == pytest.approx(ag.Camera(M87, 30, [0.1]).render(source, ag.Flow()).flux)


def test_a_preset_is_named_and_a_finished_run_is_kept_read_or_replaced(tmp_path):
    small = {"source": {"cutoff": 4}, "field": {}, "ring": False, "movie.frames": 2, **STEADY}
    first = ag.run("Demo", tmp_path, overrides=small, progress=False)
    written = first.path.stat().st_mtime_ns
    with pytest.raises(ag.FileError, match="exists already"):
        ag.run("demo", tmp_path, overrides=small)
    assert ag.run("demo", tmp_path, overrides=small, resume=True).path.stat().st_mtime_ns == written
    assert len(ag.run("demo", tmp_path, overrides=small | {"movie.frames": 1}, overwrite=True)["times"]) == 1


def test_warnings_show_and_are_stored(tmp_path):
    with pytest.warns(ag.AccuracyWarning, match="edge of the field of view") as caught:
        result = ag.run(STEADY, tmp_path, overrides={"source.cutoff": False}, progress=False)
    assert result.warnings == [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("config", "options", "message"),
    [
        ({"view": M87}, {}, "view must be a number, a text, a list or a table, not View"),
        ({"view": {1: 2}}, {}, "a key must be a str"),
        ({"veiw": {}}, {}, "did you mean 'view'"),
        (7, {}, "7 is not a file name"),
        (STEADY, {"overrides": ["view.spin=0.5"]}, "overrides must be a mapping"),
        (STEADY, {"overrides": {"view.spin": 2}}, r"\[view\] spin must be"),
        (STEADY, {"resume": "yes"}, "resume must be true or false"),
        (STEADY, {"resume": "no"}, "resume must be true or false"),
        (STEADY, {"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "cannot go with scheduler"),
        (STEADY | {"survey": {"grid": {"view.spin": [0]}}}, {}, "aartgpu.survey"),
    ],
)
def test_bad_arguments_are_named_and_nothing_is_written(config, options, message, tmp_path):
    with pytest.raises(ag.InputError, match=message):
        ag.run(config, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_script_without_a_main_guard_runs_a_survey_once(tmp_path):
    pytest.importorskip("distributed")
    settings = STEADY | {"survey": {"grid": {"view.spin": [0, 0.5, 2]}}}
    (tmp_path / "script.py").write_text(
        f"import aartgpu as ag\nprint('started')\ncases = ag.survey({settings}, 'out', workers=1, progress=False)\n"
        "print([case.ran_now for case in cases])"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=100)
    assert done.stdout.splitlines() == ["started", "[True, True, False]"], done.stderr
    *good, bad = ag.survey(STEADY, tmp_path / "out", overrides={"survey.grid": {"view.spin": np.array([0, 0.5, 2])}})
    assert [(case.ran_now, case.changes["view.spin"], case.result.view.spin) for case in good] == [
        (False, spin, spin) for spin in (0, 0.5)
    ]
    with pytest.raises(ag.FileError, match=r"it failed.*spin must be"):
        _ = bad.result


def test_an_image_shows_itself_with_beta_upward_and_alpha_to_the_right():
    spot = ag.HotSpot(6, 1, phase=135)  # on the far side, toward +α
    camera = ag.Camera.for_baselines(ag.View(0, 0), 300, 1, 28, source=spot)
    image = camera.render(spot, PAPER_FLOW, light="fast", polarization=ag.Polarization("radial"))
    shown = matplotlib.image.imread(io.BytesIO(image._repr_png_()))[..., :3].sum(axis=2)
    row, column = np.argwhere(shown == shown.max()).mean(axis=0) / len(shown) - 0.5
    np.testing.assert_allclose([28 * column, -28 * row], image.centroid, atol=0.5)
    assert image.centroid.min() > 3 and image.stokes("Q")._repr_png_().startswith(b"\x89PNG")
