"""Cones round the spin axis, and the motion of a ray to one, in NumPy. The twin of cuda/geodesics/cone.cuh."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._core import validation
from .._core.errors import InputError
from .._core.units import DEGREES
from .angular import conserved_quantities
from .radial import RadialMotion, radial_motion
from .view import Observer, View

EQUATOR = 90.0
NARROWEST = 0.01  # degrees from the axis. The crossings of a thinner cone are too close for float64 to hold 1e-9
_MOST_CONES = 64


def checked_cone(cone: float) -> float:
    return validation.real("a cone's polar angle", cone, NARROWEST, 180 - NARROWEST, unit=DEGREES)


def checked_cones(cones: ArrayLike) -> tuple[float, ...]:
    angles = tuple(map(checked_cone, validation.vector("cones", cones, unit=DEGREES).tolist()))
    if not 0 < len(angles) <= _MOST_CONES or len(set(angles)) < len(angles):
        raise InputError(f"cones must hold from 1 to {_MOST_CONES} different polar angles, not {list(angles)}")
    return angles


def opening_of(cone: ArrayLike, inclination: ArrayLike) -> np.ndarray:
    """sin² of the first angle less sin² of the second, exact however near they are."""
    first, second = (np.minimum(each, np.subtract(180, each)) for each in (cone, inclination))
    return np.asarray(np.sin(np.radians(first - second)) * np.sin(np.radians(90 - first + (90 - second))))


class Cone(NamedTuple):
    """As the kernels take it. `opening` is positive if the observer is nearer the axis."""

    sine: float = 1.0
    cosine: float = 0.0  # which is 0 for the equator alone
    opening: float = 0.0

    @classmethod
    def of(cls, view: View, angle: float) -> "Cone":
        sine, cosine = (math.sin(math.radians(each)) for each in (min(angle, 180 - angle), 90 - angle))
        return cls(sine, cosine, float(opening_of(angle, view.inclination)))

    def is_near(self, o: Observer) -> bool:
        return o.hemisphere * self.cosine > 0

    def potential(self, o: Observer, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """p_θ² there, which is 0 for a ray that grazes it."""
        if not self.cosine:
            return conserved_quantities(o, alpha, beta)[1]
        return beta**2 + self.opening * (alpha / self.sine - o.spin) * (alpha / self.sine + o.spin)

    def first_passes(self, o: Observer) -> tuple[int, int]:
        """Of rays that set out toward the observer's pole, and of the others.

        Passes of a cone come in pairs, round a turning point. They are numbered from the first pair on the cone's side,
        part of which may lie behind the observer.
        """
        return (int(self.opening >= 0), 1 if self.opening > 0 else 2) if self.is_near(o) else (0, 0)

    def pass_of(self, o: Observer, beta: np.ndarray, n: int) -> np.ndarray:
        toward, away = self.first_passes(o)
        return n + away + (o.hemisphere * beta > 0) * (toward - away)

    def sign_at(self, o: Observer, passes: np.ndarray) -> np.ndarray:
        """Of p^θ."""
        return (o.hemisphere if self.is_near(o) else -o.hemisphere) * (1 - 2 * (passes % 2))

    def is_past_half_orbit(self, o: Observer, alpha: Array, beta: Array, n: int) -> Array | bool:
        """Tell which rays, traced back, complete half an oscillation in θ before their crossing n.

        That half ends beyond the equator, at the polar angle 180° - i, after one turning point. The answer is a single
        bool where it is the same for all rays, as on the equator.
        """
        if not self.is_near(o) and (self.opening >= 0 or n >= 2):
            return n > 0
        toward_pole = beta * o.hemisphere > 0
        if self.is_near(o):
            # Passes 0 and 1 come before the ray reaches the equator, which a vortical ray (η ≤ 0) never does.
            toward, away = self.first_passes(o)
            has_returned = (toward_pole & (n + toward >= 2)) | (~toward_pole & (n + away >= 2))
            _, eta = conserved_quantities(o, alpha, beta)
            return has_returned & (eta > 0)
        # The cone lies beyond 180° - i. A ray that sets out toward it goes in and out before the half is complete.
        return toward_pole


class CrossingGeometry(NamedTuple):
    """Which crossing of which surface a kernel works on. It is the (n + 1)-th, counted back from the observer."""

    observer: Observer
    cone: Cone
    n: int


class ConeMotion:
    """From the observer back to one pass of a cone, in stretches from the turning point nearest the pole."""

    def __init__(self, o: Observer, cone: Cone, alpha: np.ndarray, beta: np.ndarray, passes: np.ndarray) -> None:
        self._a, a2, shift = o.spin, o.spin**2, o.spin * o.sin_theta_o
        self.lam, self.eta = lam, eta = conserved_quantities(o, alpha, beta)
        # c² + a² cos²θ at the turning point and at the pole, without cancellation.
        self._top = top = np.maximum(np.hypot(alpha + shift, beta) * np.hypot(alpha - shift, beta), 1e-60)
        self._pole, q = (alpha**2 + beta**2 + shift**2 + top) / 2, eta + lam**2 - a2
        larger = (abs(q) + top) / 2
        self._u = u = np.maximum(np.where(q >= 0, eta / larger, larger / max(a2, 1e-100)), 1e-100)
        self._c2, most = np.where(q >= 0, larger, eta / u), np.maximum(top, a2 * u)
        self._stretches = (
            np.array([top / most, 0 * u, np.maximum(abs(self._c2) / most, 1e-100), 0 * u + np.pi / 2]),
            self._until(o.sin_theta_o, o.cos_theta_o, beta**2, abs(alpha)),
            self._until(cone.sine, abs(cone.cosine), cone.potential(o, alpha, beta), abs(lam) / cone.sine),
        )
        wholes = passes // 2 * np.where(eta <= 0, 2, 4) + (0 if cone.is_near(o) else 2)
        self._counts = wholes, np.where(o.hemisphere * beta > 0, 1, -1), 2 * (passes % 2) - 1
        self._turning = np.where(alpha < 0, 1, -1)

    def _until(self, sine: float, cosine: float, potential: np.ndarray, lever: np.ndarray) -> np.ndarray:
        """sin²ω, Carlson's first two arguments, and the flat-space azimuth."""
        a2, top = self._a**2, self._top
        lower = np.where(self.eta <= 0, self._pole - a2 * sine**2, self._c2 + a2 * cosine**2)
        larger = np.where(high := lower >= top / 2, lower, (top - lower) / max(a2 * sine**2, 1e-100))
        smaller = np.maximum(potential, 0) / larger  # the potential has a factor for each turning point
        from_top, from_bottom = np.where(high, [smaller, larger], [larger, smaller])
        flat = np.arctan2(self._pole * np.sqrt(from_top), lever * cosine * np.sqrt(from_bottom))
        return np.array([*np.minimum([from_top * sine**2 / self._u, cosine**2 / self._u, from_bottom / top], 1), flat])

    def mino_time(self) -> np.ndarray:
        times = [np.sqrt(sin2 / self._top) * scipy.special.elliprf(x, y, 1.0) for sin2, x, y, _ in self._stretches]
        return np.asarray(np.sum(np.multiply(self._counts, times), axis=0))

    def azimuth_and_delay(self, mino_time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        a2, azimuth, slack = self._a**2, 0 * mino_time, 0 * mino_time
        for count, (sin2, x, y, flat) in zip(self._counts, self._stretches, strict=True):
            scale, pole = sin2 * np.sqrt(sin2 / self._top) / 3, 1 + a2 * self.lam**2 * sin2 / (self._pole * self._top)
            azimuth += count * (flat + abs(self.lam) * a2 / self._top * scale * scipy.special.elliprj(x, y, 1.0, pole))
            slack += count * scale * scipy.special.elliprd(x, y, 1.0)
        return self._turning * azimuth, a2 * self._u * (mino_time - slack)

    def flight(self, mino_time: np.ndarray, lost: np.ndarray) -> RadialMotion:
        """A pass at the observer takes no time, and counts as an escape."""
        return radial_motion(self._a, self.lam, self.eta, np.maximum(mino_time, 1e-13), lost)
