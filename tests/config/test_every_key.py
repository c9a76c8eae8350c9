"""Every key and every verb: a changed key changes the output, or is reported, or is listed here as unable to apply."""

import io
import json
import re
import shutil
from fnmatch import fnmatchcase

import h5py
import numpy as np
import pytest
from support.file_operations import contents
from support.helpers import M87, PAPER_FLOW, blob, survey_without_dask, write_like_inoisy

import aartgpu as ag
from aartgpu._cli.main import build_parser, main
from aartgpu._config.fit_settings import TABLES as FIT_TABLES
from aartgpu._core.keys import REQUIRED, SOURCES
from aartgpu._core.schema import TABLES
from aartgpu._inference.dual_cone import PARAMETERS

pytestmark = pytest.mark.filterwarnings("always::UserWarning", "ignore::aartgpu.AccuracyWarning")

SMALL = {
    "view.inclination": 40,
    "camera.fov": 20,
    "camera.spacing": 1.0,
    "camera.layers": 2,
    "movie.frames": 2,
    "movie.duration": 30,
    "image.pixels": 6,
    "visibility.angles": 2,
    "visibility.max_baseline": 8,
    "visibility.step": 4,
    "source.kind": "hot_spot",
    "source.radius": 6,
    "source.width": 2,
}
FITTED = {"camera.spacing": False, "camera.tolerance": 1e-2}
FIELD = {"field.shape": [4, 8, 8], "field.size": 20, "field.duration": 60}
MATERN = {"source": {"kind": "matern"}, **FIELD}
PLASMA = {"source": {"kind": "thermal_synchrotron"}}
SPEED = {"flow.speed": 0.3}
VIDEO = {"video.pixels": 16, "video.layers": 2, "video.quality": 0.25}
TICKS = {**VIDEO, "video.pixels": 64, "video.overlays": ["ticks"], "polarization": True}
LABELS = {**VIDEO, "video.pixels": 128, "video.overlays": ["time", "scale"]}
SEEN = {"observation.interval": 7200}
RING = {**FITTED, "source": {"cutoff": 5}, "movie.frames": 2, "ring.window": [60, 80]}
RING |= {"visibility.min_baseline": 60, "visibility.max_baseline": 90, "visibility.step": 0.5, "visibility.angles": 1}
SEEN_RING = {**FITTED, "source": {"cutoff": 5}, "movie.frames": 1, "sky.frequency": 320, "observation.array": "bhex"}
SEEN_RING |= {"observation.interval": 1200, "observation.noise": False, "observation.bandwidth": 900}

# For each key: another value, and the settings beside which it applies.
CHANGES = {
    "view.spin": (0.3, MATERN),
    "view.inclination": (60, {}),
    "view.theta_g": (5, {**LABELS, "video.units": "sky"}),
    "flow.xi": (0.8, MATERN),
    "flow.beta_r": (0.8, MATERN),
    "flow.beta_phi": (0.8, MATERN),
    "flow.speed": (0.3, MATERN),
    "flow.direction": (120, MATERN | SPEED),
    "camera.fov": (16, {}),
    "camera.layers": (1, {}),
    "camera.spacing": (0.8, {}),
    "camera.max_baseline": (40, FITTED),
    "camera.tolerance": (1e-4, FITTED),
    "camera.tracer": ("beloborodov", {}),
    "camera.cones": ([60, 120], SPEED),
    "field.path": ("FIELD", MATERN),
    "field.shape": ([4, 10, 10], MATERN),
    "field.duration": (40, MATERN),
    "field.size": (24, MATERN),
    "field.seed": (1, MATERN),
    "field.lambda0": (0.2, MATERN),
    "field.lambda1": (2, MATERN),
    "field.lambda2": (0.3, MATERN),
    "field.opening_angle": (40, MATERN),
    "field.edges": ("periodic", MATERN),
    "field.tolerance": (1e-2, MATERN),
    "field.keep": (True, MATERN),
    "render.zeta": (3, {}),
    "render.redshift_power": (4, {}),
    "render.light": ("fast", {}),
    "movie.frames": (3, {}),
    "movie.start": (10, {}),
    "movie.duration": (50, {}),
    "image.pixels": (8, {}),
    "image.fov": (14, {}),
    "image.frames": (False, {}),
    "visibility.angles": (3, {}),
    "visibility.min_baseline": (1, {}),
    "visibility.max_baseline": (4, {}),
    "visibility.step": (2, {}),
    "visibility.tolerance": (1e-7, {}),
    "visibility.by_layer": (True, {}),
    "visibility.radon": (True, {}),
    "visibility.noise": (0.1, {}),
    "visibility.seed": (1, {"visibility.noise": 0.1}),
    "visibility.table": ("BASELINES", {}),
    "ring.window": ([65, 90], RING),
    "ring.after": ([1], RING),
    "ring.method": ("mcmc", RING | {"visibility.angles": 8, "ring.diameter_hint": 38}),
    "ring.diameter_hint": (35, RING),
    "ring.max_diameter": (30, RING),
    "polarization.field": ("vertical", TICKS),
    "polarization.fluid_field": ([0.6, 0, 0.8], TICKS),
    "polarization.fraction": (0.3, TICKS),
    "polarization.synchrotron": (True, TICKS),
    "spectrum.frequencies": ([100], PLASMA | {"spectrum.frequencies": [86]}),
    "observation.path": ("DATA", {}),
    "observation.array": ("eht", SEEN),
    "observation.stations": ("STATIONS", SEEN),
    "observation.hours": (5, SEEN),
    "observation.days": ([0, 2], SEEN),
    "observation.interval": (9000, SEEN),
    "observation.integration": (10, SEEN),
    "observation.bandwidth": (4, SEEN),
    "observation.elevations": ([30, 80], SEEN),
    "observation.precession": (True, SEEN),
    "observation.noise": (False, SEEN),
    "observation.gain_error": (0.1, SEEN),
    "observation.phase_error": (10, SEEN),
    "observation.scattering": (True, SEEN),
    "observation.seed": (1, SEEN),
    "observation.window": ([24, 36], SEEN_RING | {"observation.window": [20, 36], "observation.diameter_hint": 38}),
    "observation.diameter_hint": (31, SEEN_RING | {"observation.window": [20, 36], "observation.diameter_hint": 38}),
    "convergence.window": ([2, 6], {"convergence": True}),
    "video.format": ("gif", VIDEO),
    "video.pixels": (20, VIDEO),
    "video.fov": (14, VIDEO),
    "video.fps": (10, VIDEO),
    "video.colormap": ("viridis", VIDEO),
    "video.gamma": (1, VIDEO),
    "video.stretch": ("log", VIDEO),
    "video.dynamic_range": (10, VIDEO | {"video.stretch": "log"}),
    "video.percentile": (70, VIDEO),
    "video.peak": (0.1, VIDEO),
    "video.color_by": ("redshift", VIDEO),
    "video.overlays": (["critical_curve"], VIDEO),
    "video.units": ("sky", LABELS),
    "video.codec": ("hevc", VIDEO),
    "video.centre": ([2, 1], VIDEO),
    "video.roll": (30, VIDEO),
    "video.azimuth": (90, VIDEO),
    "video.layers": (1, VIDEO),
    "video.quality": (2, VIDEO),
    "video.keyframes": ([{"at": 1, "inclination": 70}], VIDEO),
    "sky.flux": (2, SEEN),
    "sky.position_angle": (30, SEEN),
    "sky.frequency": (260, SEEN | PLASMA | {"video.peak": 0.01}),
    "sky.ra": (170, SEEN),
    "sky.dec": (20, SEEN),
    "sky.mass": (3e9, SEEN | LABELS | {"video.units": "sky"}),
    "sky.distance": (1e7, SEEN | LABELS | {"video.units": "sky"}),
    "sky.mjd": (58000, SEEN),
    "sky.name": ("Another", SEEN),
}
# The keys of sources take this value, or else their default is changed by a quarter.
OF_SOURCES = {"mu": 3, "interpolation": "cubic", "standardise": "rings", "profile": "PROFILE", "motion": "flow"}
OF_SOURCES |= {"field": "vertical", "fluid_field": [0.6, 0, 0.8], "longest_path": 1, "flux": 2, "cutoff": 6}
OF_SOURCES |= {"phase": 90, "time": 10, "angular_velocity": 0.2, "lifetime": 10, "radius": 4}
PATHS = {"inoisy": ("INOISY", "OTHER_INOISY"), "profile": ("PROFILE", "OTHER_PROFILE")}


def changes_of_sources():
    """Give each key of each kind, as the entries of `CHANGES` are given. A fixed peak lets a film show a scale."""
    for kind, keys in SOURCES.items():
        for name, key in keys.items():
            source = {"kind": kind}
            source |= {each: PATHS[kind][0] if each == "path" else 6 for each in keys if keys[each].default == REQUIRED}
            beside = {"source": source, "video.peak": 0.03, "flow.beta_r": 0.8}
            value = PATHS[kind][1] if name == "path" else OF_SOURCES.get(name)
            value = (1.25 * key.default or 0.3) if value is None else value
            if (
                kind == "matern"
                or name.endswith("sigma")
                or (name in ("interpolation", "standardise") and kind != "inoisy")
            ):
                beside |= FIELD
            if name in ("interpolation", "standardise") and "synchrotron" in kind:
                source["sigma" if "sigma" in keys else "density_sigma"] = 0.3
            if name == "flux_frequency":
                source["flux"] = 1
            if name == "steepness":
                source["cutoff"] = 6
            yield f"source.{name}", value, beside, kind


def trials():
    """Give each key beside the settings that it needs, and then without them, where it is most easily lost."""
    for key, (value, beside) in CHANGES.items():
        yield key, value, beside, ""
        table = key.partition(".")[0]
        if beside and table not in NEVER_ALONE and key not in NEVER_ALONE:
            alone = {"observation": SEEN, "video": VIDEO, "polarization": {table: True}}.get(table, {})
            yield key, value, alone, ALONE
    yield from changes_of_sources()


ALONE = "alone"
NEVER_ALONE = "ring", "spectrum", "convergence", "camera.cones", "observation.window"  # they fail without the rest
# Keys that some verbs neither heed nor report: the verbs, the keys' patterns, and the reason.
CANNOT_APPLY = [
    ("run observe survey", "sky.* view.theta_g", "without an observation, they are stored for the result's exports"),
    ("run observe survey", "ring.max_diameter", "it only decides whether the sampling is fine enough to be accepted"),
    ("export", "source.scale source.radius", "a factor is lost when a picture is scaled to sky.flux, or to its peak"),
    ("plot", "view.* flow.* source.* camera.* sky.mass sky.distance", "they show in other figures than this one"),
]
VERBS = {
    "run": "run IN -o OUT --no-figures",
    "observe": "observe IN -o OUT --no-figures",
    "survey": "survey IN -o OUT",
    "render": "render IN -o OUT/film.mp4",
    "field": "field IN -o OUT/field.h5",
    "field inoisy": "field IN -o OUT/field.h5 --format inoisy",
    "export fits": "export IN -o OUT --format fits",
    "export aart": "export IN -o OUT --format aart",
    "export mp4": "export IN -o OUT --format mp4",
    "plot": "plot IN -o OUT --figure source",
}
NEEDED_BY = {"render": VIDEO, "export mp4": {"video.pixels": 16}, "field": FIELD, "field inoisy": FIELD}
NEEDED_BY |= {"survey": {"survey.cases": [{}]}}

FIXED = {"spin": 0.6, "inclination": 158, "position_angle": 0, "rise": 2, "fall": 5, "speed": 0.4, "direction": 120}
FIXED |= {"field_tilt": 60, "field_azimuth": 90, "index": 1, "cone": 90, "cutoff": 15}
SMALL_FIT = {"fit.layers": 1, "fit.starts": 1, "fit.quality": 0.5, "fit.posterior": False, "data.error": 0.3}
SMALL_FIT |= {"priors.theta_g": [3, 5], "priors.peak": [3, 6]} | {
    f"priors.{name}": each for name, each in FIXED.items()
}
SAMPLED = {"fit.posterior": True, "fit.live_points": 100, "fit.effective_samples": 10}
FIT_CHANGES = {
    "data.average": (20, {}),
    "data.min_baseline": (2, {}),
    "data.error": (0.2, {}),
    "data.without": (["SM"], {}),
    "data.scattering": (True, {}),
    "data.distance": (1e7, {}),
    "fit.layers": (2, {}),
    "fit.quality": (1, {}),
    "fit.starts": (2, {}),
    "fit.seed": (1, {}),
    "fit.posterior": (True, SAMPLED | {"fit.posterior": False}),
    "fit.guided": (False, SAMPLED),
    "fit.live_points": (120, SAMPLED),
    "fit.effective_samples": (1500, SAMPLED),
    "fit.most_models": (200, SAMPLED),
    "priors.theta_g": ([3, 3.5], {}),
    "priors.peak": ([3, 4], {}),
    **{f"priors.{name}": (0.8 * value or 20, {}) for name, value in FIXED.items()},
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The input files that stand in the settings above in capitals."""
    folder = tmp_path_factory.mktemp("inputs")
    (folder / "BASELINES").write_text("1 2 0\n3 1 10\n")
    (folder / "PROFILE").write_text("1 1\n5 1\n9 0\n")
    (folder / "OTHER_PROFILE").write_text("1 0\n5 2\n9 0\n")
    rows = [f"{each.name} {' '.join(map(str, each.place))} 900" for each in ag.named_array("eht2017")[1:5]]
    (folder / "STATIONS").write_text("\n".join(rows))
    write_like_inoisy(folder / "INOISY", blob())
    write_like_inoisy(folder / "OTHER_INOISY", blob(seed=1))
    ag.write_field(ag.matern_field(M87, PAPER_FLOW, (4, 8, 8), 60, 20, seed=5), folder / "FIELD")
    source = ag.PowerLawSynchrotron(ag.DoublePowerLaw(4.5, 2, 5, 15), ag.FluidField(0, 1, 0), index=1)
    image = ag.Camera(ag.View(0.6, 158), 30, [0.5]).render(source, ag.BoostedFlow(0.4, 120))
    rows = ag.coverage("eht2017", ag.Schedule(0.012, 10, 10, days=[0.1, 0.15, 0.2, 0.25]))
    ag.write_uvfits(ag.observe(image, rows), folder / "DATA")
    return folder


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(each)}" for key, each in value.items()) + "}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def tables_of(settings):
    """Gather dotted keys into tables. A whole table takes the place of the keys before it."""
    tables = {}
    for name, value in settings.items():
        table, _, key = name.partition(".")
        if key:
            tables[table] = {**(tables[table] if isinstance(tables.get(table), dict) else {}), key: value}
        else:
            tables[table] = value
    return tables


def numbers_in(content):
    """Give the datasets of an HDF5 file, and a fit's results. The settings that it merely stores are no output."""
    found = {}
    with h5py.File(io.BytesIO(content)) as file:
        file.visit(lambda key: found.update({key: file[key]}))
        arrays = {key: np.asarray(each).tobytes() for key, each in found.items() if isinstance(each, h5py.Dataset)}
        return arrays, file.attrs.get("best")


class Verb:
    def __init__(self, words, files, folder, capsys):
        self.config = files / f"{folder.name}.toml"
        self.out = folder / "out"
        self.words = [word.replace("IN", str(self.config)) if word == "IN" else word for word in words.split()]
        self.words = [word.replace("OUT", str(self.out)) if word.startswith("OUT") else word for word in self.words]
        self.capsys = capsys
        self.done = {}

    def __call__(self, settings):
        """Give the outputs, or None if it refuses, and the messages."""
        text = "\n".join(f"{name} = {as_toml(table)}" for name, table in tables_of(settings).items())
        if text not in self.done:
            self.config.write_text(text)
            shutil.rmtree(self.out, ignore_errors=True)
            status = main(self.words)
            kept = {name: each for name, each in contents(self.out).items() if each and "/." not in f"/{name}"}
            kept.pop("survey.csv", None)  # its cases are named by their settings
            outputs = {
                re.sub(r"cases/\w+/", "", name): numbers_in(each) if name.endswith(".h5") else each
                for name, each in kept.items()
            }
            self.done[text] = (None if status == 2 else outputs), self.capsys.readouterr().err
        return self.done[text]

    def outcome(self, beside, key, value):
        before, said = self(beside)
        if before is None:
            return "refused" if key in said or key.partition(".")[0] in said else f"fails: {said}"
        after, said = self({**beside, key: value})
        if after is None:
            return "refused" if any(part in said for part in key.split(".")) else f"fails: {said}"
        table = key.partition(".")[0]
        reported = [part.partition(" no effect")[0] for part in re.split(r"\n|; ", said) if " no effect" in part]
        if any(f"{key}," in names or f"{key} " in names or f"[{table}]" in names for names in reported):
            return "reported" if after == before else "reported, but heeded"
        return "ignored" if after == before else "heeded"


def cannot_apply(verb, key):
    return any(
        verb.split()[0] in verbs.split() and any(fnmatchcase(key, pattern) for pattern in patterns.split())
        for verbs, patterns, _ in CANNOT_APPLY
    )


def test_the_changes_cover_every_key_and_every_verb_that_takes_any():
    assert set(CHANGES) == {f"{table}.{key}" for table, keys in TABLES.items() for key in keys}
    of_a_fit = {f"{table}.{key}" for table, keys in (FIT_TABLES | {"priors": PARAMETERS}).items() for key in keys}
    assert set(FIT_CHANGES) == of_a_fit
    verbs = build_parser()._subparsers._group_actions[0].choices
    configured = {name for name, parser in verbs.items() if "--set" in parser._option_string_actions}
    assert configured == {words.split()[0] for words in VERBS.values()} | {"infer"}


@pytest.mark.parametrize(
    "verb", [pytest.param(name, marks=() if name == "export fits" else pytest.mark.slow) for name in VERBS]
)
def test_no_key_is_ignored_in_silence(verb, files, tmp_path, capsys, monkeypatch, no_figures):
    survey_without_dask(monkeypatch)
    command = Verb(VERBS[verb], files, tmp_path, capsys)
    small = SMALL | NEEDED_BY.get(verb, {})
    makes_film = "video.pixels" in small
    wrong = {}
    for key, value, beside, label in trials():
        if not (makes_film or key.startswith("video")):
            beside = {name: each for name, each in beside.items() if not name.startswith("video")}
        # A whole table of the source takes the place of the small one's keys.
        kept = {name: each for name, each in small.items() if "source" not in beside or "source" not in name}
        outcome = command.outcome(kept | beside, key, value)
        must_apply = verb == "run" and label != ALONE and key not in ("ring.max_diameter", "source.scale")
        allowed = ["heeded"] if must_apply else ["heeded", "reported", "refused"]
        may_be_ignored = cannot_apply(verb, key) and not must_apply
        if outcome not in allowed and not (outcome == "ignored" and may_be_ignored):
            wrong[f"{key} {label}"] = outcome
    assert not wrong, "\n".join(f"{name}: {each[:300]}" for name, each in wrong.items())


@pytest.mark.parametrize("samples", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_no_key_of_a_fit_is_ignored_in_silence(samples, files, tmp_path, capsys):
    command = Verb(f"infer {files / 'DATA'} --config IN -o OUT --no-figures", files, tmp_path, capsys)
    for key, (value, beside) in FIT_CHANGES.items():
        if bool(beside) == samples:
            assert command.outcome(SMALL_FIT | beside, key, value) == "heeded", key
        elif beside and key != "fit.posterior":
            assert command.outcome(SMALL_FIT, key, value) == "reported", key


def test_a_presets_own_keys_draw_no_report(cli, tmp_path):
    assert "no effect" not in cli("field", "demo", "-o", tmp_path / "field.h5", "--set", "field.shape=[2, 8, 8]")
    said = cli(
        "field", "demo", "-o", tmp_path / "other.h5", "--set", "field.shape=[2, 8, 8]", "--set", "movie.frames=3"
    )
    assert "movie.frames has no effect" in said


def test_a_default_that_was_typed_and_gave_way_to_the_data_is_reported(files, tmp_path, capsys, no_figures):
    command = Verb(VERBS["run"], files, tmp_path, capsys)
    settings = SMALL | {"observation.path": "DATA"}
    assert "counts as unset" not in command(settings | {"sky.mjd": 57854})[1]  # which is the data's date too
    assert "sky.mass = 4" in command(settings | {"sky.name": "Sgr A*", "sky.mass": 6.5e9})[1]
