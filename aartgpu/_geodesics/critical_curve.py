"""The critical curve and its exponents, in forms that are regular at every spin and inclination."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core import validation
from .._core.units import DEGREES
from .angular import Oscillation, conserved_quantities
from .kerr import horizon_gap
from .view import View, observer_of


class CriticalExponents(NamedTuple):
    """Each half orbit, images shrink by exp(-gamma), turn by `delta` radians and arrive `tau` (in M) later."""

    gamma: np.ndarray
    delta: np.ndarray
    tau: np.ndarray


def screen_angles(angles: ArrayLike | None) -> np.ndarray:
    """Radians, from degrees counted from +α toward +β. None is a closed curve in steps of half a degree."""
    degrees = np.linspace(0, 360, 721) if angles is None else validation.reals("angles", angles, unit=DEGREES)
    return np.radians(degrees)


def _shell_offset(a: float, lam: np.ndarray) -> np.ndarray:
    """r̃ - 1 for the bound orbit with this λ: the largest root of x³ - 3px - 2q, from eq:CriticalParameters."""
    p, q = (3 - a * a - a * lam) / 3, horizon_gap(a) ** 2
    discriminant = q * q - p**3
    far = np.cbrt(q + np.sqrt(np.maximum(discriminant, 0)))
    one_real_root = 2 * q / np.maximum(far**2 - p + (p / np.maximum(far, 1e-100)) ** 2, 1e-200)
    three_real_roots = 2 * np.sqrt(abs(p)) * np.cos(np.arctan2(np.sqrt(np.maximum(-discriminant, 0)), q) / 3)
    return np.where(discriminant > 0, one_real_root, three_real_roots)


def critical_radius(view: View, angle: np.ndarray) -> np.ndarray:
    """The distance from the screen's origin to the critical curve."""
    a, low, high = view.spin, np.zeros_like(angle), np.full_like(angle, 8.0)
    for _ in range(56):
        middle = (low + high) / 2
        lam, eta = conserved_quantities(observer_of(view), middle * np.cos(angle), middle * np.sin(angle))
        x = _shell_offset(a, lam)
        escapes = (eta + (lam - a) ** 2) * x * x >= 4 * (1 + x) ** 2 * (x * x - horizon_gap(a) ** 2)
        low, high = np.where(escapes, low, middle), np.where(escapes, middle, high)
    return low


def critical_curve(view: View, angles: ArrayLike | None = None) -> np.ndarray:
    """(α, β) of the critical curve at screen `angles`, in degrees from +α toward +β; by default, all round."""
    angle = screen_angles(angles)
    return critical_radius(validation.instance("view", view, View), angle) * np.array([np.cos(angle), np.sin(angle)])


def critical_exponents(view: View, angles: ArrayLike | None = None) -> CriticalExponents:
    """γ, δ and τ of Gralla & Lupsasca (2020) along the critical curve, at the angles of `critical_curve`.

    δ is continuous round the curve and π at zero spin. On the straight edge of an extremal hole, δ and τ are infinite.
    """
    alpha, beta = critical_curve(view, angles)
    a, (lam, eta) = view.spin, conserved_quantities(observer_of(view), alpha, beta)
    x, swing = _shell_offset(a, lam), Oscillation(a, lam, eta)
    r, half_orbit, (drift, delay) = 1 + x, 2 * swing.mino_time(), 2 * swing.drift_and_delay()
    p_over_delta = np.divide(2 * r, x, out=np.full_like(r, np.inf), where=x > 1e-6)  # x is known to 1e-8 there
    return CriticalExponents(
        gamma=half_orbit * np.sqrt(np.maximum(6 * r * r + a * a - eta - lam**2, 0)),
        delta=np.pi + drift + a * (p_over_delta - 1) * half_orbit,
        tau=((r * r + a * a) * p_over_delta + a * lam - a * a) * half_orbit + delay,
    )
