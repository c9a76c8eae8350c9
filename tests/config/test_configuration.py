import inspect
import re
import tomllib

import pytest
from support.helpers import SMALL_RUN, blob, write_like_inoisy

import aartgpu as ag
from aartgpu._config.load import PRESETS, overridden, parse_override, read_settings, resolve
from aartgpu._config.schema import REQUIRED, SOURCES, TABLES
from aartgpu._config.template import template
from aartgpu._run.job import Job


def loaded(path, *overrides):
    return resolve(overridden(read_settings(str(path)), map(parse_override, overrides)))


@pytest.mark.parametrize(
    "content",
    [
        SMALL_RUN.encode("utf-8-sig"),
        SMALL_RUN.encode("utf-16"),
        SMALL_RUN.replace("\n", "\r\n").encode(),
        SMALL_RUN.upper().encode(),
        SMALL_RUN.replace("max_baseline", "Max-Baseline").encode(),
        f"# Größe 17°\n{SMALL_RUN}".encode("cp1252"),
    ],
)
def test_a_configuration_reads_the_same_however_it_was_saved(config, content):
    want = loaded(config)
    config.write_bytes(content)
    assert loaded(config) == want


@pytest.mark.parametrize("name", PRESETS)
def test_presets_are_valid(name):
    assert len(Job(loaded(name), "numpy").times) > 1


def test_the_template_gives_the_defaults_and_every_commented_key_is_real():
    assert resolve(tomllib.loads(template())) == resolve({})
    everything = resolve(tomllib.loads(re.sub(r"^# (?=\[|\w+ = )", "", template(), flags=re.MULTILINE)))
    assert [table["kind"] for table in everything["source"]] == list(SOURCES) and all(everything.values())


@pytest.mark.parametrize(
    ("keys", "target"),
    [
        (TABLES["flow"], ag.Flow),
        (TABLES["render"], ag.Camera.render),
        (TABLES["sky"], ag.Sky),
        (TABLES["ring"], ag.fit_ring),
        (TABLES["field"], ag.matern_field),
        (TABLES["field"], ag.Correlations),
        (TABLES["polarization"], ag.Polarization),
        (TABLES["video"], ag.write_video),
        (SOURCES["johnson_su"], ag.JohnsonSU),
        (SOURCES["hot_spot"], ag.HotSpot),
        (SOURCES["matern"], ag.FluctuatingDisk),
    ],
)
def test_tables_have_the_defaults_of_the_objects_that_they_mirror(keys, target):
    defaults = {
        name: p.default
        for name, p in inspect.signature(target).parameters.items()
        if p.default is not p.empty and name in keys
    }
    assert defaults and defaults == {name: keys[name].default for name in defaults if keys[name].default != REQUIRED}


def test_overrides(config):
    got = loaded(
        config,
        "view.spin=-.5",
        "render.light=Fast",
        "ring.window=[10, 30]",
        "visibility=false",
        "source.kind=hot_spot",
        "source.radius=7",
    )
    assert (got["view"]["spin"], got["render"]["light"], got["ring"]["window"], got["visibility"]) == (
        -0.5,
        "fast",
        [10, 30],
        False,
    )
    assert got["source"][0]["radius"] == 7
    assert [parse_override(f"a.b={text}")[1] for text in (".5", "5.", "007", "True")] == [0.5, 5, 7, True]
    config.write_text("[[source]]\n[[source]]\nkind = 'profile'\npath = 'p.txt'")
    assert loaded(config, "source.1.scale=2")["source"][1] == {
        "kind": "profile",
        "path": str(config.with_name("p.txt").resolve()),
        "scale": 2,
    }
    with pytest.raises(ag.InputError, match="N from 0 to 1"):
        loaded(config, "source.scale=2")


PARAMS = """
from numpy import *
import os
os.system("touch executed")
spin_case = 0.6
i_case = 30  # degrees
psi = 1.07473555940836
sub_kep = betar = 0.9
limits = 20
dx0, unused = 0.1, 0
"""


def test_aart_settings_are_parsed_and_never_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    extra = "dx1=0.1/2\ngammap=-3/2\nmup=1-sqrt(1-spin_case**2)\nradonangles=np.arange(0,180,45)\n"
    extra += "D_obs=1e4\nmystery=3\nisco=rms(spin_case)\n"
    (tmp_path / "params.py").write_text(PARAMS.replace("dx0, unused = 0.1, 0", extra))
    with pytest.warns(UserWarning, match=r"D_obs \(the observer is exactly at infinity\); mystery"):
        got = loaded("params.py")
    assert not (tmp_path / "executed").exists()
    assert (got["view"]["spin"], got["view"]["theta_g"], got["source"][0]["mu"]) == pytest.approx(
        (0.6, 3.889, 0.2), abs=5e-4
    )
    assert (got["camera"]["fov"], got["camera"]["spacing"], got["visibility"]["angles"]) == (
        40,
        [0.02, 0.05, 0.02],
        [0, 45, 90, 135],
    )
    assert got["flow"] == {"xi": 0.9, "beta_r": 0.9, "beta_phi": 1}


def test_aart_movie_settings(tmp_path):
    write_like_inoisy(tmp_path / "in.h5", blob())
    (tmp_path / "params.py").write_text(
        "spin_case=0\ni_case=9\ni_fname='in.h5'\ni_tM=10\nf_tM=40\nsnapshots=4\ndisk='stationary'"
    )
    with pytest.warns(UserWarning, match="zero of time"):
        job = Job(loaded(tmp_path / "params.py"), "numpy")
    assert job.times.tolist() == [10, 20, 30, 40] and job.rendering.light == "fast"


@pytest.mark.parametrize(
    "line",
    ["dx0, unused = 0.1, 0", "dx0 = float(input())", "if True:\n dx0 = 1", "dx0 = 9**9**9**9", "dx0 = 1\ndx0 *= 2"],
)
def test_a_setting_that_needs_running_is_an_error(tmp_path, line):
    (tmp_path / "params.py").write_text(PARAMS.replace("dx0, unused = 0.1, 0", line))
    with pytest.raises(ag.FileError, match=r"line 1\d: dx0 cannot be known"):
        loaded(tmp_path / "params.py")
