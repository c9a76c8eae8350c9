"""Translate AART's params.py into a configuration. Each of its names is honoured exactly, or named in a warning."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from .._core import validation
from .._core.constants import RADIANS_PER_MICROARCSECOND
from .._core.errors import FileError, InputError, warn
from .._geodesics import kerr
from .._io.inoisy import read_inoisy
from .._sources.grid import steps_of
from .._vlbi.sky import Sky, days_per_m
from .assignments import read_assignments

# Our key for each of AART's names whose value is copied as it is.
_COPIED_KEYS = {
    "spin_case": "view.spin",
    "i_case": "view.inclination",
    "sub_kep": "flow.xi",
    "betar": "flow.beta_r",
    "betaphi": "flow.beta_phi",
    "fudge": "render.zeta",
    "gfactor": "render.redshift_power",
    "maxbaseline": "visibility.max_baseline",
}
_PROFILE_KEYS = {"mup": "source.mu", "sigmap": "source.width", "gammap": "source.gamma"}
# The key that each name decides, and so the one that --set can give in its place.
_KEYS = {
    **_COPIED_KEYS,
    **_PROFILE_KEYS,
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
# The names that have no key, with the reason that the warning gives.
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
_SUNS_PER_PSI = 6.2e9  # AART gives the mass as psi times this
_HARD_EDGE = 1e6  # the steepness, per M, of a tanh window that acts as AART's sharp cut

DottedSettings: TypeAlias = dict[str, Any]  # values by "table.key"; None leaves a key at its default


def mirrored_angle(angle: float) -> float:
    """Turn our angle of a cut into AART's, or its into ours. AART turns from +α toward -β, so its 45° is our 135°."""
    return angle if angle in (0, 180) else round(180 - angle, 10)


class _AartParams:
    """The values in a params.py, with a record of which names were honoured and why others were not."""

    def __init__(self, path: Path, overrides: Mapping[str, Any]) -> None:
        given = {name: overrides[name.lower()] for name in NAMES if name.lower() in overrides}
        if "source.path" in overrides:
            given["i_fname"] = overrides["source.path"]
        fallbacks = {name: overrides[key] for name, key in (_COPIED_KEYS | _PROFILE_KEYS).items() if key in overrides}
        if isinstance(overrides.get("camera.fov"), int | float):
            fallbacks["limits"] = overrides["camera.fov"] / 2
        self.path = path
        self.overrides = overrides
        self.names, self.unread_lines = read_assignments(path, given, fallbacks)
        self.honoured = {"isExist"}  # AART's own check for its folder, which is no setting
        self.not_honoured: dict[str, str] = {}  # the reason, by name or topic

    def get(self, name: str, default: Any = None) -> Any:
        """Give a name's value, and count it as honoured, together with the names that went into it.

        The default serves where the file is silent, or where it cannot be read but --set decides instead.
        """
        if name not in self.names:
            return default
        value, line, made_from = self.names[name]
        self.honoured |= {name, *made_from}
        if value is not None:
            return value
        key = _KEYS[name]
        table_is_off = self.overrides.get(key.partition(".")[0]) is False
        if key in self.overrides or table_is_off:
            return default
        raise FileError(
            f"{self.path}, line {line}: {name} cannot be known without running the file. "
            f"Write its value there, or add --set {name}=VALUE or --set {key}=VALUE"
        )

    def number(self, name: str, default: Any = None) -> Any:
        """Give a name's value as one number. AART's package on PyPI takes lists, with an entry for each spin."""
        value = self.get(name, default)
        if isinstance(value, list | tuple):
            if len(value) != 1:
                raise InputError(f"{self.path}: {name} has {len(value)} values. Keep one, or use `aartgpu survey`")
            (value,) = value
        if value is None:
            return None
        if name in self.names and isinstance(value, bool):
            return int(value)
        validation.real(f"{name} in {self.path}", value)
        return value

    def first_number(self, *names: str) -> Any:
        """Give the number of the first of these names that the file sets, or None."""
        for name in names:
            if name in self.names:
                return self.number(name)
        return None

    def constant(self, name: str) -> float:
        """Give a physical constant as the file has it, or else as AART does."""
        return validation.positive(name, self.number(name, _CONSTANTS[name]))

    def honour_if_equal(self, name: str, our_value: float) -> None:
        """Count a setting that we do not have as honoured, if it has the value that we take."""
        assigned = self.names.get(name)
        if assigned is None or not isinstance(assigned.value, int | float):
            return
        if math.isclose(assigned.value, our_value, abs_tol=1e-9):
            self.honoured |= {name, *assigned.made_from}

    def pass_over(self, names: Iterable[str], because: str) -> None:
        """Record that those of the names which the file sets are not honoured."""
        for name in sorted(names):
            if name in self.names:
                self.not_honoured[name] = because

    def warn_of_the_rest(self) -> None:
        """Give one warning that lists everything that was not honoured, grouped by the reason."""
        unused = {
            name: _NOT_HONOURED.get(name, "nothing that is honoured depends on it")
            for name in self.names
            if name not in self.honoured
        }
        names_by_reason: dict[str, list[str]] = {}
        for name, because in (unused | self.not_honoured).items():
            names_by_reason.setdefault(because, []).append(name)
        groups = [f"{', '.join(names)} ({because})" for because, names in names_by_reason.items()]
        listed = [*self.unread_lines, *groups]
        if listed:
            warn(f"not honoured in {self.path}: {'; '.join(listed)}", UserWarning)


def _view_settings(params: _AartParams) -> DottedSettings:
    """Translate the spin and the inclination. AART's scripts and its package on PyPI name them differently."""
    settings = {}
    for name, name_on_pypi in ("spin_case", "spins"), ("i_case", "i_angles"):
        key = _COPIED_KEYS[name]
        if name not in params.names and name_on_pypi not in params.names and key not in params.overrides:
            raise FileError(f"{params.path} does not set {name}, so it is not an AART params.py")
        settings[key] = params.first_number(name, name_on_pypi)

    inclination = settings["view.inclination"]
    theta_o = params.number("thetao")  # AART's scripts trace with this, and only name their files by i_case
    if theta_o is not None and inclination is not None and not math.isclose(math.degrees(theta_o), inclination):
        settings["view.inclination"] = math.degrees(theta_o)
        params.not_honoured["i_case"] = "thetao sets the inclination"
    spin = settings["view.spin"]
    if spin is not None and abs(spin) <= 1:
        params.honour_if_equal("isco", kerr.isco(spin))
        if spin < 0:
            because = "the disk is retrograde with its own ISCO, where AART takes the prograde"
            params.not_honoured["a negative spin"] = because
    for name, value in {"i_disk": 90, "thetad": math.pi / 2, "p_image": 1, "Ncut": 0}.items():
        params.honour_if_equal(name, value)
    return settings


def _scale_settings(params: _AartParams, half_width: float) -> DottedSettings:
    """Give the mass and the angular scale with which our clock and baselines are AART's.

    Its clock follows from MMkg, and its baselines from fov_Real, the angle of the screen's `half_width` in M, however
    the file arrives at them. The mass is matched by GM/c³, since the file has its own G and its own solar mass.
    """
    gravity = params.constant("Gc")
    light_speed = params.constant("cc")
    kilograms = params.first_number("MMkg", "MM87kg")
    if kilograms is None:
        metres = params.number("MM")
        if metres is None:
            kilograms = _SUNS_PER_PSI * params.constant("psi") * params.constant("Msc")
        else:
            kilograms = metres * light_speed**2 / gravity
    seconds = validation.positive("MMkg", kilograms) * gravity / light_speed**3
    mass = seconds / 86400 / days_per_m(Sky(mass=1))
    if not 0.5 < mass / Sky().mass < 2 and "sky.name" not in params.overrides:
        because = "FITS files still say M87 and give its place: set sky.name, sky.ra and sky.dec"
        params.not_honoured["the object"] = because

    half_angle = params.number("fov_Real")  # in μas
    if half_angle is None:
        metres = params.number("MM", seconds * light_speed)
        distance = validation.positive("dBH", params.first_number("dBH", "dM") or params.constant("dBH"))
        half_angle = math.atan(half_width * metres / distance) / RADIANS_PER_MICROARCSECOND
    theta_g = False if "sky.distance" in params.overrides else half_angle / half_width
    return {"sky.mass": mass, "view.theta_g": theta_g}


def _camera_settings(params: _AartParams, half_width: float) -> DottedSettings:
    """Translate the Cartesian grids. Beloborodov's approximation has only the direct image."""
    is_approximate = params.number("bvapp", 0) == 1
    layers = 1 if is_approximate else 3
    return {
        "camera.fov": 2 * half_width,
        "camera.spacing": [params.number(f"dx{n}", 0.02) for n in range(layers)],
        "camera.tracer": "beloborodov" if is_approximate else None,
    }


def _profile_settings(params: _AartParams, cutoff: float | None) -> DottedSettings:
    """Translate the steady Johnson SU profile."""
    settings = {key: params.number(name) for name, key in _PROFILE_KEYS.items()}
    settings["source.cutoff"] = cutoff if cutoff else False
    if cutoff is not None and "source.cutoff" not in params.overrides:
        settings["source.steepness"] = _HARD_EDGE if cutoff else cutoff
    params.pass_over(("disk", "i_frame", "i_tM", "f_tM", "snapshots"), "the source is the steady radial profile")
    return settings


def _stationary_disk_settings(params: _AartParams, path: Path, i_frame: float) -> DottedSettings:
    """Show the one frame `i_frame` of an inoisy file, in fast light."""
    source = read_inoisy(path)
    count = len(source.values)  # AART appends the first frame again, and indexes that
    index = validation.integer(f"i_frame, a frame of {path},", i_frame, -count - 1, count) % (count + 1)
    params.pass_over(("i_tM", "f_tM", "snapshots"), "a stationary disk is the one frame i_frame")
    return {"render.light": "fast", "movie.start": source.start + index * steps_of(source)[0]}


def _dynamical_disk_settings(params: _AartParams, i_frame: float) -> DottedSettings:
    """Translate a movie in slow light. AART's frames include the end of their interval, and ours do not."""
    is_known = "snapshots" not in params.names or params.get("snapshots") is not None
    snapshots = params.number("snapshots", 1) if is_known else params.overrides["movie.frames"]
    frames = validation.integer("snapshots", snapshots, 1)
    start = params.number("i_tM", 0) + i_frame  # here AART takes i_frame as a time
    duration = 1.0
    if frames > 1:
        duration = (params.number("f_tM", 0) - start) * frames / (frames - 1)
    params.not_honoured["the zero of time"] = "AART shifts it by an amount that depends on its grid"
    return {"render.light": "slow", "movie.frames": frames, "movie.start": start, "movie.duration": duration}


def _inoisy_settings(params: _AartParams, path: Path, cutoff: float | None) -> DottedSettings:
    """Translate a source that is read from the inoisy file at `path`."""
    settings = {"source.kind": "inoisy", "source.path": str(path.absolute())}
    params.pass_over(_PROFILE_KEYS, "the source is i_fname")
    if cutoff:
        params.not_honoured["imag_cut"] = "a gridded source is not cut"
    params.not_honoured["the placing of i_fname"] = (
        "it lies as inoisy made it. AART stretches it by a cell, and turns its images by 180° or mirrors its movies"
    )
    i_frame = params.number("i_frame", 0)
    disk = validation.choice("disk", params.get("disk", "dynamical"), ("dynamical", "stationary"))
    if disk == "stationary":
        return settings | _stationary_disk_settings(params, path, i_frame)
    return settings | _dynamical_disk_settings(params, i_frame)


def _source_settings(params: _AartParams) -> DottedSettings:
    """Translate the source: the inoisy file i_fname if it exists, or else the radial profile."""
    # AART drops the rays from beyond r_cutoff if imag_cut is 1, or from 5 M further if it is 2.
    margin = {1: 0, 2: 5}.get(params.number("imag_cut", 0))
    cutoff = None if margin is None else params.number("r_cutoff", 20) + margin
    params.honoured.add("r_cutoff")

    wants_inoisy = params.overrides.get("source.kind", "inoisy") == "inoisy"
    file_name = params.get("i_fname") if wants_inoisy else None
    if file_name:
        path = params.path.parent / Path(str(file_name)).expanduser()
        if path.is_file() or "source.path" in params.overrides:
            return _inoisy_settings(params, path, cutoff)
        warn(
            f"{params.path} has i_fname = {str(file_name)!r}, but there is no {path}: the source is the steady radial "
            "profile instead, in one frame",
            UserWarning,
        )
    return _profile_settings(params, cutoff)


def _visibility_settings(params: _AartParams) -> DottedSettings:
    """Translate the radial cuts."""
    settings: DottedSettings = {}
    given = params.get("radonangles")
    if given is not None:
        angles = validation.vector("radonangles", given).tolist()
        settings["visibility.angles"] = [mirrored_angle(angle) for angle in angles]
    settings["visibility.radon"] = params.number("radonfile", 0) == 1
    if params.overrides.get("visibility") is not False:
        because = "nothing is tapered, where AART fades the outer half of limits"
        params.not_honoured["AART's window on its cuts"] = because
    return settings


def read_params(path: Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Read a params.py as the tables of a configuration.

    `overrides` hold our dotted keys, or AART's names in lower case.
    """
    params = _AartParams(path, overrides)
    settings = _view_settings(params)
    settings |= {key: params.number(name) for name, key in _COPIED_KEYS.items() if key not in settings}
    half_width = validation.positive("limits", params.number("limits", 25))
    settings |= _scale_settings(params, half_width)
    settings |= _camera_settings(params, half_width)
    settings |= _source_settings(params)
    settings |= _visibility_settings(params)
    params.warn_of_the_rest()

    tables: dict[str, dict[str, Any]] = {}
    for dotted, value in settings.items():
        if value is not None:
            table, key = dotted.split(".")
            tables.setdefault(table, {})[key] = value
    return tables
