"""Cones of constant polar angle, and the motion in θ of a null geodesic from the observer back to one.

This is the reference implementation of cuda/geodesics/cone.cuh, and of `Cone` in cuda/geodesics/photon.cuh.
"""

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
_SHORTEST_MINO_TIME = 1e-13  # after which a ray is still so far out that it counts as escaped


def checked_cone(cone: float) -> float:
    return validation.real("a cone's polar angle", cone, NARROWEST, 180 - NARROWEST, unit=DEGREES)


def checked_cones(cones: ArrayLike) -> tuple[float, ...]:
    angles = tuple(map(checked_cone, validation.vector("cones", cones, unit=DEGREES).tolist()))
    if not 0 < len(angles) <= _MOST_CONES or len(set(angles)) < len(angles):
        raise InputError(f"cones must hold from 1 to {_MOST_CONES} different polar angles, not {list(angles)}")
    return angles


def opening_of(cone: ArrayLike, inclination: ArrayLike) -> np.ndarray:
    """Compute sin²θ - sin²θ_o as sin(θ - θ_o) sin(θ + θ_o), which is exact however near the two angles are."""
    theta = np.minimum(cone, np.subtract(180, cone))
    theta_o = np.minimum(inclination, np.subtract(180, inclination))
    return np.asarray(np.sin(np.radians(theta - theta_o)) * np.sin(np.radians(90 - theta + (90 - theta_o))))


class Cone(NamedTuple):
    """A surface of constant polar angle θ, as the kernels take it. The default is the equator.

    A ray passes a cone twice round each turning point on the cone's side of the equator. These passes are numbered
    from the first such pair, part of which may lie behind the observer.
    """

    sine: float = 1.0
    cosine: float = 0.0  # which is 0 for the equator alone
    opening: float = 0.0  # sin²θ - sin²θ_o, which is positive if the observer is nearer the axis

    @classmethod
    def of(cls, view: View, angle: float) -> "Cone":
        """Describe the cone at this polar angle in degrees."""
        sine = math.sin(math.radians(min(angle, 180 - angle)))
        cosine = math.sin(math.radians(90 - angle))
        return cls(sine, cosine, float(opening_of(angle, view.inclination)))

    def is_near(self, observer: Observer) -> bool:
        """Tell whether the cone is on the observer's side of the equator."""
        return observer.hemisphere * self.cosine > 0

    def potential(self, observer: Observer, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """Compute the angular potential on the cone, in a form that stays exact for a ray that grazes it.

            Θ(θ) = p_θ² = β² + (sin²θ - sin²θ_o) (α² / sin²θ - a²).

        See Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. II A, eq:AngularPotential.
        """
        if self.cosine == 0:
            _, eta = conserved_quantities(observer, alpha, beta)
            return eta
        return beta**2 + self.opening * (alpha / self.sine - observer.spin) * (alpha / self.sine + observer.spin)

    def first_passes(self, observer: Observer) -> tuple[int, int]:
        """Give the number of the first pass of rays that set out toward the observer's pole, and of the others."""
        if not self.is_near(observer):
            return 0, 0
        toward = 1 if self.opening >= 0 else 0
        away = 1 if self.opening > 0 else 2
        return toward, away

    def pass_of(self, observer: Observer, beta: np.ndarray, n: int) -> np.ndarray:
        """Give the number of the pass that is each ray's crossing n."""
        toward, away = self.first_passes(observer)
        return np.where(observer.hemisphere * beta > 0, n + toward, n + away)

    def sign_at(self, observer: Observer, passes: np.ndarray) -> np.ndarray:
        """Give the sign of p^θ at these passes, which alternates."""
        first_sign = observer.hemisphere if self.is_near(observer) else -observer.hemisphere
        return first_sign * (1 - 2 * (passes % 2))

    def is_past_half_orbit(self, observer: Observer, alpha: Array, beta: Array, n: int) -> Array | bool:
        """Tell which rays, traced back, complete half an oscillation in θ before their crossing n.

        That half ends beyond the equator, at the polar angle 180° - i, after one turning point. The answer is a single
        bool where it is the same for all rays, as on the equator.
        """
        if not self.is_near(observer) and (self.opening >= 0 or n >= 2):
            return n > 0
        toward_pole = beta * observer.hemisphere > 0
        if self.is_near(observer):
            # Passes 0 and 1 come before the ray reaches the equator, which a vortical ray (η ≤ 0) never does.
            toward, away = self.first_passes(observer)
            has_returned = (toward_pole & (n + toward >= 2)) | (~toward_pole & (n + away >= 2))
            _, eta = conserved_quantities(observer, alpha, beta)
            return has_returned & (eta > 0)
        # The cone lies beyond 180° - i. A ray that sets out toward it goes in and out before the half is complete.
        return toward_pole


class CrossingGeometry(NamedTuple):
    """Which crossing of which surface a kernel works on. It is the (n + 1)-th, counted back from the observer."""

    observer: Observer
    cone: Cone
    n: int


class _Stretch(NamedTuple):
    """The motion from the turning point nearest the pole to some phase ω, as Carlson's integrals take it."""

    sin2: np.ndarray  # sin²ω, which a whole stretch of a vortical ray ends below 1
    x: np.ndarray  # Carlson's first two arguments; the third is 1
    y: np.ndarray
    flat_azimuth: np.ndarray  # the size of the azimuth that the ray would sweep in flat space


class ConeMotion:
    """The motion in θ from the observer back to one pass of a cone.

    The integrals start at the turning point nearest the pole, so that one form serves the rays that cross the equator
    and the vortical ones (η ≤ 0), which do not. With cos θ = √u cos ω, Mino time runs as dτ = dω / √(c² + a²u cos²ω),
    where c² = η/u is negative for a vortical ray. The motion is a sum of three stretches, each taken a whole number of
    times: to the equator or the other turning point, to the observer, and to the cone.
    """

    def __init__(self, observer: Observer, cone: Cone, alpha: np.ndarray, beta: np.ndarray, passes: np.ndarray) -> None:
        self._a = observer.spin
        a2 = observer.spin**2
        lam, eta = conserved_quantities(observer, alpha, beta)
        self.lam = lam
        self.eta = eta

        # c² + a² cos²θ at the turning point and at the pole, without cancellation.
        shift = observer.spin * observer.sin_theta_o
        at_top = np.maximum(np.hypot(alpha + shift, beta) * np.hypot(alpha - shift, beta), 1e-60)
        self._at_top = at_top
        self._at_pole = (alpha**2 + beta**2 + shift**2 + at_top) / 2

        q = eta + lam**2 - a2
        larger_root = (abs(q) + at_top) / 2
        u = np.maximum(np.where(q >= 0, eta / larger_root, larger_root / max(a2, 1e-100)), 1e-100)
        self._u = u
        self._c2 = np.where(q >= 0, larger_root, eta / u)

        scale = np.maximum(at_top, a2 * u)
        whole = _Stretch(at_top / scale, 0 * u, np.maximum(abs(self._c2) / scale, 1e-100), 0 * u + np.pi / 2)
        to_observer = self._stretch_to(observer.sin_theta_o, observer.cos_theta_o, beta**2, abs(alpha))
        potential = cone.potential(observer, alpha, beta)
        to_cone = self._stretch_to(cone.sine, abs(cone.cosine), potential, abs(lam) / cone.sine)
        self._stretches = whole, to_observer, to_cone

        wholes = passes // 2 * np.where(eta <= 0, 2, 4) + (0 if cone.is_near(observer) else 2)
        observer_sign = np.where(observer.hemisphere * beta > 0, 1, -1)
        cone_sign = 2 * (passes % 2) - 1
        self._counts = wholes, observer_sign, cone_sign
        self._sign_of_lambda = np.where(alpha < 0, 1, -1)

    def _stretch_to(self, sine: float, cosine: float, potential: np.ndarray, lam_over_sine: np.ndarray) -> _Stretch:
        """Describe the stretch to the polar angle with this sine and cosine, at which p_θ² is `potential`."""
        a2 = self._a**2
        at_top = self._at_top
        at_end = np.where(self.eta <= 0, self._at_pole - a2 * sine**2, self._c2 + a2 * cosine**2)  # c² + a² cos²θ
        # The potential has a factor for each turning point. The larger is found directly, and the smaller from it.
        is_near_top = at_end >= at_top / 2
        larger = np.where(is_near_top, at_end, (at_top - at_end) / max(a2 * sine**2, 1e-100))
        smaller = np.maximum(potential, 0) / larger
        from_top = np.where(is_near_top, smaller, larger)
        from_bottom = np.where(is_near_top, larger, smaller)
        return _Stretch(
            sin2=np.minimum(from_top * sine**2 / self._u, 1),
            x=np.minimum(cosine**2 / self._u, 1),
            y=np.minimum(from_bottom / at_top, 1),
            flat_azimuth=np.arctan2(self._at_pole * np.sqrt(from_top), lam_over_sine * cosine * np.sqrt(from_bottom)),
        )

    def mino_time(self) -> np.ndarray:
        """Compute G_θ, to which each stretch adds sin ω R_F(x, y, 1) / √(c² + a²u)."""
        times = [np.sqrt(sin2 / self._at_top) * scipy.special.elliprf(x, y, 1.0) for sin2, x, y, _ in self._stretches]
        return np.asarray(np.sum(np.multiply(self._counts, times), axis=0))

    def phi_and_t_integrals(self, mino_time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Compute λG_φ = λ ∫ dτ / sin²θ, and a²G_t = a² ∫ cos²θ dτ = a²u (τ - ∫ sin²ω dτ)."""
        a2 = self._a**2
        azimuth = 0 * mino_time
        sin2_integral = 0 * mino_time
        for count, (sin2, x, y, flat_azimuth) in zip(self._counts, self._stretches, strict=True):
            prefactor = sin2 * np.sqrt(sin2 / self._at_top) / 3
            p = 1 + a2 * self.lam**2 * sin2 / (self._at_pole * self._at_top)
            beyond_flat = abs(self.lam) * a2 / self._at_top * prefactor * scipy.special.elliprj(x, y, 1.0, p)
            azimuth += count * (flat_azimuth + beyond_flat)
            sin2_integral += count * prefactor * scipy.special.elliprd(x, y, 1.0)
        return self._sign_of_lambda * azimuth, a2 * self._u * (mino_time - sin2_integral)

    def radial_motion(self, mino_time: np.ndarray, lost: np.ndarray) -> RadialMotion:
        """Solve the radial motion until the pass. One at the observer takes no time, and counts as an escape."""
        return radial_motion(self._a, self.lam, self.eta, np.maximum(mino_time, _SHORTEST_MINO_TIME), lost)
