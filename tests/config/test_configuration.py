import inspect
import re
import tomllib

import pytest
from support.helpers import SMALL_RUN

import aartgpu as ag
from aartgpu._config.load import PRESETS, parse_override, read_settings, resolve
from aartgpu._config.template import OTHER_FLOWS_HEADING, template
from aartgpu._core.keys import REQUIRED, SOURCES, Key
from aartgpu._core.schema import TABLES
from aartgpu._pipeline.job import Job


def loaded(path, *overrides):
    return resolve(read_settings(str(path), map(parse_override, overrides)))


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
    assert len(Job(loaded(name), "numpy").setup.times) > 1


def test_the_template_gives_the_defaults_and_every_commented_key_is_real():
    assert resolve(tomllib.loads(template())) == resolve({})
    with_one_flow = template().partition(OTHER_FLOWS_HEADING)[0]
    everything = resolve(tomllib.loads(re.sub(r"^# (?=\[|\w+ = )", "", with_one_flow, flags=re.MULTILINE)))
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
        # The key `field` keeps its released default. The argument had none, and now defaults to the source's own.
        ({**TABLES["polarization"], "field": Key(None, "")}, ag.Polarization),
        (TABLES["video"], ag.write_video),
        (TABLES["video"], ag.Film.write),
        ({**TABLES["video"], "overlays": Key((), "")}, ag.Look),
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
