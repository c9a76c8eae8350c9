"""The critical curve and its exponents, in forms that are regular at every spin and inclination."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core import validation
from .._core.numerics import bisect
from .._core.units import DEGREES
from .angular import PolarOscillation, conserved_quantities
from .kerr import horizon_gap
from .view import View, observer_of

_BEYOND_THE_CURVE = 8.0  # in M. The curve reaches 7 M, for an extremal hole that is seen edge-on
_BISECTION_STEPS = 56  # which exhaust float64


class CriticalExponents(NamedTuple):
    """Each half orbit, images shrink by exp(-gamma), turn by `delta` radians and arrive `tau` (in M) later."""

    gamma: np.ndarray
    delta: np.ndarray
    tau: np.ndarray


def screen_angles(angles: ArrayLike | None) -> np.ndarray:
    """Turn degrees, counted from +α toward +β, into radians. None is a closed curve in steps of half a degree."""
    degrees = np.linspace(0, 360, 721) if angles is None else validation.reals("angles", angles, unit=DEGREES)
    return np.radians(degrees)


def _bound_orbit_offset(a: float, lam: np.ndarray) -> np.ndarray:
    """Compute x = r̃ - 1 for the bound photon orbit with the angular momentum λ.

    Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. II B, eq:CriticalParameters, gives λ = a + (r̃/a) [r̃ - 2Δ/(r̃ - 1)].
    So x is the largest root of x³ - 3px - 2q, with p = (3 - a² - aλ) / 3 and q = 1 - a².
    """
    p = (3 - a * a - a * lam) / 3
    q = horizon_gap(a) ** 2
    discriminant = q * q - p**3
    cardano = np.cbrt(q + np.sqrt(np.maximum(discriminant, 0)))
    # This is cardano + p / cardano, in a form that does not cancel.
    one_real_root = 2 * q / np.maximum(cardano**2 - p + (p / np.maximum(cardano, 1e-100)) ** 2, 1e-200)
    three_real_roots = 2 * np.sqrt(abs(p)) * np.cos(np.arctan2(np.sqrt(np.maximum(-discriminant, 0)), q) / 3)
    return np.where(discriminant > 0, one_real_root, three_real_roots)


def critical_radius(view: View, angle: np.ndarray) -> np.ndarray:
    """Find the distance from the screen's origin to the critical curve, at screen angles in radians.

    A ray escapes if η + (λ - a)² is at least 4r̃²Δ(r̃) / (r̃ - 1)², which is its value for the bound orbit with that λ.
    """
    a = view.spin
    observer = observer_of(view)

    def escapes(distance: np.ndarray) -> np.ndarray:
        lam, eta = conserved_quantities(observer, distance * np.cos(angle), distance * np.sin(angle))
        x = _bound_orbit_offset(a, lam)
        return (eta + (lam - a) ** 2) * x * x >= 4 * (1 + x) ** 2 * (x * x - horizon_gap(a) ** 2)

    inside, _ = bisect(escapes, np.zeros_like(angle), np.full_like(angle, _BEYOND_THE_CURVE), _BISECTION_STEPS)
    return inside


def critical_curve(view: View, angles: ArrayLike | None = None) -> np.ndarray:
    """Compute the critical curve, the image of the bound photon orbits.

    Parameters
    ----------
    view : View
        The spin of the black hole and the inclination of the observer.
    angles : array_like, optional
        Screen angles in degrees, from +α toward +β. The default is 0 to 360 in steps of 0.5.

    Returns
    -------
    numpy.ndarray, shape (2, ...)
        Bardeen's screen coordinates α and β at each angle, in units of M.

    Examples
    --------
    >>> ag.critical_curve(ag.View(spin=0, inclination=17), angles=0).round(3)  # the radius is √27 M
    array([5.196, 0.   ])
    """
    angle = screen_angles(angles)
    radius = critical_radius(validation.instance("view", view, View), angle)
    return radius * np.array([np.cos(angle), np.sin(angle)])


def critical_exponents(view: View, angles: ArrayLike | None = None) -> CriticalExponents:
    """Compute γ, δ and τ of Gralla & Lupsasca (2020) along the critical curve, at the angles of `critical_curve`.

    With the angular integrals taken over half an orbit at the radius r̃, and P = r̃² + a² - aλ,

        γ = G_θ √(R″(r̃) / 2),    δ = λG_φ + a (P/Δ - 1) G_θ,    τ = a²G_t + [(r̃² + a²) P/Δ + aλ - a²] G_θ.

    δ is continuous round the curve and π at zero spin. On the straight edge of an extremal hole, δ and τ are infinite.
    """
    alpha, beta = critical_curve(view, angles)
    a = view.spin
    lam, eta = conserved_quantities(observer_of(view), alpha, beta)
    x = _bound_orbit_offset(a, lam)
    r = 1 + x
    oscillation = PolarOscillation(a, lam, eta)
    G_theta = 2 * oscillation.mino_time()
    beyond_flat, a2_G_t = 2 * oscillation.phi_and_t_integrals()
    # On a bound orbit P/Δ = 2r̃ / (r̃ - 1). On the straight edge, x is 0 but known only to 1e-8.
    p_over_delta = np.divide(2 * r, x, out=np.full_like(r, np.inf), where=x > 1e-6)
    return CriticalExponents(
        gamma=G_theta * np.sqrt(np.maximum(6 * r * r + a * a - eta - lam**2, 0)),
        delta=np.pi + beyond_flat + a * (p_over_delta - 1) * G_theta,
        tau=((r * r + a * a) * p_over_delta + a * lam - a * a) * G_theta + a2_G_t,
    )
