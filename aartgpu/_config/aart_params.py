"""What AART's params.py means, as a configuration. Each of its names is honoured exactly, or named in a warning."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._core import validation
from .._core.constants import RADIANS_PER_MICROARCSECOND
from .._core.errors import FileError, InputError, warn
from .._geodesics import kerr
from .._io.inoisy import read_inoisy
from .._sources.grid import steps_of
from .._vlbi.sky import Sky, days_per_m
from .assignments import read_assignments

# The key that each name decides, and so the one that --set can give in its place.
_SAME = {
    "spin_case": "view.spin",
    "i_case": "view.inclination",
    "sub_kep": "flow.xi",
    "betar": "flow.beta_r",
    "betaphi": "flow.beta_phi",
    "fudge": "render.zeta",
    "gfactor": "render.redshift_power",
    "maxbaseline": "visibility.max_baseline",
}
_PROFILE = {"mup": "source.mu", "sigmap": "source.width", "gammap": "source.gamma"}
_KEYS = {
    **_SAME,
    **_PROFILE,
    "spins": "view.spin",
    "i_angles": "view.inclination",
    "thetao": "view.inclination",
    "radonangles": "visibility.angles",
    "radonfile": "visibility.radon",
    "limits": "camera.fov",
    "bvapp": "camera.tracer",
    "i_fname": "source.path",
    "disk": "render.light",
    "snapshots": "movie.frames",
    "f_tM": "movie.duration",
    **dict.fromkeys(("i_tM", "i_frame"), "movie.start"),
    **dict.fromkeys(("dx0", "dx1", "dx2"), "camera.spacing"),
    **dict.fromkeys(("imag_cut", "r_cutoff"), "source.cutoff"),
    **dict.fromkeys(("fov_Real", "dBH", "dM"), "view.theta_g"),
    **dict.fromkeys(("psi", "MMkg", "MM87kg", "MM", "Gc", "cc", "Msc"), "sky.mass"),
}
_NOT_HONOURED = {
    "D_obs": "the observer is exactly at infinity",
    "p_image": "every layer covers the whole field of view",
    "path": "results go to the folder after -o",
    "nthreads": "set AARTGPU_THREADS",
    "npointsS": "band membership is tested on each ray",
    "Ncut": "every exported cut is number 0, and has its baselines",
    "isco": "the ISCO follows from the spin",
    **dict.fromkeys(("i_disk", "thetad"), "the disk is equatorial"),
    **dict.fromkeys(("radhs", "velhs", "rwidth"), 'use a source of kind "hot_spot"'),
    **dict.fromkeys(("cr", "cphi"), "set polarization.field"),
}
NAMES = (*_KEYS, *_NOT_HONOURED)
# AART's own values, where a file leaves them out.
_CONSTANTS = {"psi": 1.07473555940836, "dBH": 5.214795112e23, "Gc": 6.67e-11, "cc": 2.99792458e8, "Msc": 1.988435e30}
_SUNS_PER_PSI, _HARD_EDGE = 6.2e9, 1e6


def mirrored_angle(angle: float) -> float:
    """AART's angle of a cut for ours, and ours for its. It turns from +α toward -β, so its 45° is our 135°."""
    return angle if angle in (0, 180) else round(180 - angle, 10)


class _Params:
    """Keeps count of which names were used."""

    def __init__(self, path: Path, overrides: Mapping[str, Any]) -> None:
        given = {name: overrides[name.lower()] for name in NAMES if name.lower() in overrides}
        fallbacks = {name: overrides[key] for name, key in (_SAME | _PROFILE).items() if key in overrides}
        if isinstance(overrides.get("camera.fov"), int | float):
            fallbacks["limits"] = overrides["camera.fov"] / 2
        if "source.path" in overrides:
            given["i_fname"] = overrides["source.path"]
        self.path, self.overrides = path, overrides
        self.names, self.doubts = read_assignments(path, given, fallbacks)
        self.used, self.skipped = {"isExist"}, dict[str, str]()

    def get(self, name: str, default: Any = None) -> Any:
        """The default serves where the file is silent, or where it cannot be read but --set decides instead."""
        if name not in self.names:
            return default
        value, line, made_from = self.names[name]
        self.used |= {name, *made_from}
        key = _KEYS[name]
        if value is None and key not in self.overrides and self.overrides.get(key.partition(".")[0]) is not False:
            raise FileError(
                f"{self.path}, line {line}: {name} cannot be known without running the file. "
                f"Write its value there, or add --set {name}=VALUE or --set {key}=VALUE"
            )
        return default if value is None else value

    def number(self, name: str, default: Any = None) -> Any:
        """The package on PyPI takes most settings as lists, with an entry for each spin."""
        value = self.get(name, default)
        if isinstance(value, list | tuple):
            if len(value) != 1:
                raise InputError(f"{self.path}: {name} has {len(value)} values. Keep one, or use `aartgpu survey`")
            (value,) = value
        if value is None or (name in self.names and isinstance(value, bool)):
            return value and int(value)
        validation.real(f"{name} in {self.path}", value)
        return value

    def first(self, *names: str) -> Any:
        return next((self.number(name) for name in names if name in self.names), None)

    def constant(self, name: str) -> float:
        return validation.positive(name, self.number(name, _CONSTANTS[name]))

    def agrees(self, name: str, value: float) -> None:
        """A setting that we do not have is honoured if it has the value that we take."""
        held = self.names.get(name)
        if held and isinstance(held.value, int | float) and math.isclose(held.value, value, abs_tol=1e-9):
            self.used |= {name, *held.made_from}


def _view(params: _Params, settings: dict[str, Any]) -> None:
    for name, other in ("spin_case", "spins"), ("i_case", "i_angles"):
        if not {name, other} & params.names.keys() and _SAME[name] not in params.overrides:
            raise FileError(f"{params.path} does not set {name}, so it is not an AART params.py")
        settings[_SAME[name]] = params.first(name, other)
    spin, inclination = settings["view.spin"], settings["view.inclination"]
    traced = params.number("thetao")  # AART's scripts trace with this, and only name their files by i_case
    if traced is not None and inclination is not None and not math.isclose(math.degrees(traced), inclination):
        settings["view.inclination"], params.skipped["i_case"] = math.degrees(traced), "thetao sets the inclination"
    if spin is not None and abs(spin) <= 1:
        params.agrees("isco", kerr.isco(spin))
        if spin < 0:
            params.skipped["a negative spin"] = (
                "the disk is retrograde with its own ISCO, where AART takes the prograde"
            )
    for name, value in {"i_disk": 90, "thetad": math.pi / 2, "p_image": 1, "Ncut": 0}.items():
        params.agrees(name, value)


def _scale_and_clock(params: _Params, settings: dict[str, Any], limits: float) -> None:
    """AART's baselines follow from fov_Real, and its clock from MMkg, however the file arrives at them."""
    gravity, light = params.constant("Gc"), params.constant("cc")
    kilograms = params.first("MMkg", "MM87kg")
    if kilograms is None and (metres := params.number("MM")) is not None:
        kilograms = metres * light**2 / gravity
    if kilograms is None:
        kilograms = _SUNS_PER_PSI * params.constant("psi") * params.constant("Msc")
    seconds = validation.positive("MMkg", kilograms) * gravity / light**3
    settings["sky.mass"] = mass = seconds / 86400 / days_per_m(Sky(mass=1))
    if not 0.5 < mass / Sky().mass < 2 and "sky.name" not in params.overrides:
        params.skipped["the object"] = "FITS files still say M87 and give its place: set sky.name, sky.ra and sky.dec"
    if (half_width := params.number("fov_Real")) is None:
        metres = params.number("MM", seconds * light)
        distance = validation.positive("dBH", params.first("dBH", "dM") or params.constant("dBH"))
        half_width = math.atan(limits * metres / distance) / RADIANS_PER_MICROARCSECOND
    settings["view.theta_g"] = False if "sky.distance" in params.overrides else half_width / limits


def _profile(params: _Params, settings: dict[str, Any], cut: float | None) -> None:
    settings |= {key: params.number(name) for name, key in _PROFILE.items()}
    settings |= {"source.cutoff": cut or False, "source.steepness": cut and _HARD_EDGE}
    if "source.cutoff" in params.overrides:
        del settings["source.steepness"]
    unused = params.names.keys() & {"disk", "i_frame", "i_tM", "f_tM", "snapshots"}
    params.skipped |= dict.fromkeys(sorted(unused), "the source is the steady radial profile")


def _inoisy(params: _Params, settings: dict[str, Any], data: Path, cut: float | None) -> None:
    settings |= {"source.kind": "inoisy", "source.path": str(data.absolute())}
    params.skipped |= dict.fromkeys(sorted(params.names.keys() & _PROFILE.keys()), "the source is i_fname")
    if cut:
        params.skipped["imag_cut"] = "a gridded source is not cut"
    params.skipped["the placing of i_fname"] = (
        "it lies as inoisy made it. AART stretches it by a cell, and turns its images by 180° or mirrors its movies"
    )
    frame = params.number("i_frame", 0)
    if validation.choice("disk", params.get("disk", "dynamical"), ("dynamical", "stationary")) == "stationary":
        source = read_inoisy(data)
        count = len(source.values)  # AART appends the first frame again, and indexes that
        index = validation.integer(f"i_frame, a frame of {data},", frame, -count - 1, count) % (count + 1)
        settings |= {"render.light": "fast", "movie.start": source.start + index * steps_of(source)[0]}
        unused = sorted(params.names.keys() & {"i_tM", "f_tM", "snapshots"})
        params.skipped |= dict.fromkeys(unused, "a stationary disk is the one frame i_frame")
        return
    known = "snapshots" not in params.names or params.get("snapshots") is not None
    frames = validation.integer(
        "snapshots", params.number("snapshots", 1) if known else params.overrides["movie.frames"], 1
    )
    start = params.number("i_tM", 0) + frame  # here AART takes i_frame as a time
    span = (params.number("f_tM", 0) - start) * frames / (frames - 1) if frames > 1 else 1.0
    settings |= {"render.light": "slow", "movie.frames": frames, "movie.start": start, "movie.duration": span}
    params.skipped["the zero of time"] = "AART shifts it by an amount that depends on its grid"


def _source(params: _Params, settings: dict[str, Any]) -> None:
    # AART drops the rays from beyond r_cutoff, or from 5 M further.
    margin = {1: 0, 2: 5}.get(params.number("imag_cut", 0))
    cut = None if margin is None else params.number("r_cutoff", 20) + margin
    params.used |= {"r_cutoff"}
    kind = params.overrides.get("source.kind", "inoisy")
    name = params.get("i_fname") if kind == "inoisy" else None
    data = params.path.parent / Path(str(name)).expanduser() if name else None
    if data and (data.is_file() or "source.path" in params.overrides):
        return _inoisy(params, settings, data, cut)
    if data:
        warn(
            f"{params.path} has i_fname = {str(name)!r}, but there is no {data}: the source is the steady radial "
            "profile instead, in one frame",
            UserWarning,
        )
    return _profile(params, settings, cut)


def _cuts(params: _Params, settings: dict[str, Any]) -> None:
    if (angles := params.get("radonangles")) is not None:
        settings["visibility.angles"] = [
            mirrored_angle(angle) for angle in validation.vector("radonangles", angles).tolist()
        ]
    settings["visibility.radon"] = params.number("radonfile", 0) == 1
    if params.overrides.get("visibility") is not False:
        params.skipped["AART's window on its cuts"] = "nothing is tapered, where AART fades the outer half of limits"


def read_params(path: Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The same settings as a configuration. `overrides` hold our dotted keys, or AART's names in lower case."""
    params, settings = _Params(path, overrides), dict[str, Any]()
    _view(params, settings)
    settings |= {key: params.number(name) for name, key in _SAME.items() if key not in settings}
    limits = validation.positive("limits", params.number("limits", 25))
    _scale_and_clock(params, settings, limits)
    approximate = params.number("bvapp", 0) == 1
    spacing = [params.number(f"dx{n}", 0.02) for n in range(1 if approximate else 3)]
    settings |= {
        "camera.fov": 2 * limits,
        "camera.spacing": spacing,
        "camera.tracer": "beloborodov" * approximate or None,
    }
    _source(params, settings)
    _cuts(params, settings)
    unused = {
        name: _NOT_HONOURED.get(name, "nothing that is honoured depends on it")
        for name in params.names
        if name not in params.used
    }
    reasons: dict[str, list[str]] = {}
    for name, why in (unused | params.skipped).items():
        reasons.setdefault(why, []).append(name)
    if listed := [*params.doubts, *(f"{', '.join(names)} ({why})" for why, names in reasons.items())]:
        warn(f"not honoured in {path}: {'; '.join(listed)}", UserWarning)
    tables: dict[str, dict[str, Any]] = {}
    for dotted, value in settings.items():
        if value is not None:
            table, key = dotted.split(".")
            tables.setdefault(table, {})[key] = value
    return tables
