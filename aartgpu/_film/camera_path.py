"""The pose of a film's camera in each frame, interpolated between keyframes."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from .._core import validation
from .._core.errors import InputError
from .._core.types import Numbers
from .._core.units import DEGREES, LENGTH_IN_M, PURE_NUMBER, Unit, is_angle, screen_length
from .._geodesics.critical_curve import critical_curve
from .._geodesics.view import View

_RANGES = {"inclination": (0, 180), "spin": (-1, 1), "azimuth": (-1e9, 1e9), "roll": (-1e9, 1e9), "fov": (1e-9, 1e5)}
_ZOOM_FACTOR = 2  # a change of width by this factor or more holds one point of the picture still


class CameraPose(NamedTuple):
    """The view; the picture's width and centre (α, β), in M; and its roll and the observer's azimuth, in degrees."""

    view: View
    fov: float
    centre: tuple[float, float]
    roll: float
    azimuth: float


def _checked_centre(given: Numbers, unit: Unit) -> tuple[float, float]:
    values = validation.vector("centre", given, 2, unit=unit)
    alpha, beta = (validation.real("centre", value, -1e5, 1e5) for value in values)
    return alpha, beta


def checked_pose(view: View, fov: float, centre: Numbers, roll: float, azimuth: float) -> CameraPose:
    on_screen = screen_length(validation.instance("view", view, View).theta_g)
    return CameraPose(
        view,
        validation.real("fov", fov, *_RANGES["fov"], unit=on_screen),
        _checked_centre(centre, on_screen),
        validation.real("roll", roll, *_RANGES["roll"], unit=DEGREES),
        validation.real("azimuth", azimuth, *_RANGES["azimuth"], unit=DEGREES),
    )


@dataclass(frozen=True)
class Keyframe:
    """What the camera must be `at` a share of the film, from 0 for its first frame to 1 for its last.

    Each quantity passes smoothly through the keyframes that give it, from the film's own value if none does at 0.
    Angles are in degrees: `azimuth` takes the observer round the spin axis with the flow, and `roll` turns the picture
    counter-clockwise. `fov` is its width in M, and `centre` its (α, β). `on_ring` puts that on the critical curve,
    at this angle from +α.
    """

    at: float
    _: KW_ONLY
    inclination: float | None = None
    azimuth: float | None = None
    roll: float | None = None
    spin: float | None = None
    fov: float | None = None
    centre: Numbers | None = None
    on_ring: float | None = None

    def __post_init__(self) -> None:
        validation.store(self, at=validation.real("a keyframe's at", self.at, 0, 1))
        for name, limits in {**_RANGES, "on_ring": (-1e9, 1e9)}.items():
            value = getattr(self, name)
            # An angle on the sky waits for the film, whose view gives the scale.
            if value is None or (name == "fov" and is_angle(value)):
                continue
            unit = {"spin": PURE_NUMBER, "fov": LENGTH_IN_M}.get(name, DEGREES)
            validation.store(self, **{name: validation.real(f"a keyframe's {name}", value, *limits, unit=unit)})
        if self.centre is not None:
            if self.on_ring is not None:
                raise InputError(f"the keyframe at {self.at:g} has both centre and on_ring, which each set its centre")
            if not is_angle(self.centre):
                validation.store(self, centre=_checked_centre(self.centre, LENGTH_IN_M))


def _with_lengths_in_m(given: Keyframe, view: View) -> Keyframe:
    """Convert a keyframe's angles on the sky to M."""
    key = validation.instance("a keyframe", given, Keyframe)
    unit = screen_length(view.theta_g)
    if is_angle(key.fov):
        key = replace(key, fov=validation.real("a keyframe's fov", key.fov, unit=unit))
    if key.centre is not None and is_angle(key.centre):
        key = replace(key, centre=_checked_centre(key.centre, unit))
    return key


class _MonotoneCurve:
    """One quantity as a function of the share of the film, from `start` through the pairs (share, value) in `given`.

    It is at rest at both ends. Being monotone between its values, it never overshoots a limit.
    """

    def __init__(self, name: str, start: float, given: Sequence[tuple[float, float]]) -> None:
        if len(dict(given)) < len(given):
            raise InputError(f"two keyframes at the same place give {name}")
        self.places, self.values = np.transpose(sorted({0.0: start, **dict(given)}.items()))
        self._spline = None
        if np.ptp(self.values):
            slopes = scipy.interpolate.PchipInterpolator(self.places, self.values)(self.places, 1)
            slopes[[0, -1]] = 0
            self._spline = scipy.interpolate.CubicHermiteSpline(self.places, self.values, slopes)

    def __call__(self, at: float) -> float:
        if self._spline is None or at >= self.places[-1]:
            return float(self.values[-1])
        return float(np.clip(self._spline(at), self.values.min(), self.values.max()))


class CameraPath:
    """The camera's pose as a function of the share of the film, from 0 at its first frame to 1 at its last."""

    def __init__(self, start: CameraPose, keyframes: Sequence[Keyframe]) -> None:
        if not isinstance(keyframes, Sequence):
            raise InputError(f"keyframes must be a list of Keyframe, not {str(keyframes)[:60]}")
        keys = [_with_lengths_in_m(keyframe, start.view) for keyframe in keyframes]
        self._start = start
        self._places = sorted({0.0, *(key.at for key in keys)})

        def given(name: str) -> list[tuple[float, float]]:
            return [(key.at, getattr(key, name)) for key in keys if getattr(key, name) is not None]

        self._spin = _MonotoneCurve("spin", start.view.spin, given("spin"))
        self._inclination = _MonotoneCurve("inclination", start.view.inclination, given("inclination"))
        self._roll = _MonotoneCurve("roll", start.roll, given("roll"))
        self._azimuth = _MonotoneCurve("azimuth", start.azimuth, given("azimuth"))
        self._log_fov = _MonotoneCurve("fov", math.log(start.fov), [(at, math.log(fov)) for at, fov in given("fov")])
        centres = [(key.at, np.array(key.centre)) for key in keys if key.centre is not None]
        centres += [(at, critical_curve(self._view_at(at), angle)) for at, angle in given("on_ring")]
        self._alpha = _MonotoneCurve("centre", start.centre[0], [(at, centre[0]) for at, centre in centres])
        self._beta = _MonotoneCurve("centre", start.centre[1], [(at, centre[1]) for at, centre in centres])
        curves = self._spin, self._inclination, self._roll, self._azimuth, self._log_fov, self._alpha, self._beta
        self.moves = any(np.ptp(curve.values) for curve in curves)

    def _view_at(self, at: float) -> View:
        return replace(self._start.view, spin=self._spin(at), inclination=self._inclination(at))

    def _centre_at(self, at: float, fov: float) -> tuple[float, float]:
        """Give the centre. In a zoom it moves in step with the width, so that its goal stays in the picture."""
        places = self._alpha.places
        k = int(np.searchsorted(places, at, "right"))  # the next keyframe that gives a centre
        if k < len(places):
            fov_before = math.exp(self._log_fov(places[k - 1]))
            fov_after = math.exp(self._log_fov(places[k]))
            if max(fov_before, fov_after) >= _ZOOM_FACTOR * min(fov_before, fov_after):
                remaining = min(max((fov - fov_after) / (fov_before - fov_after), 0), 1)
                alpha, beta = (
                    float(curve.values[k] + remaining * (curve.values[k - 1] - curve.values[k]))
                    for curve in (self._alpha, self._beta)
                )
                return alpha, beta
        return self._alpha(at), self._beta(at)

    def typical_poses(self) -> list[CameraPose]:
        """List the poses of the keyframes, which hold every extreme, and a few between."""
        return list(dict.fromkeys(map(self, sorted({*self._places, 0.25, 0.5, 0.75}))))

    def __call__(self, at: float) -> CameraPose:
        fov = math.exp(self._log_fov(at))
        return CameraPose(self._view_at(at), fov, self._centre_at(at, fov), self._roll(at), self._azimuth(at))
