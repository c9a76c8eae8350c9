"""Closed forms of the Kerr spacetime, with G = c = M = 1."""

import math
from typing import TypeVar

import numpy as np

Radius = TypeVar("Radius", float, np.ndarray)


def horizon_gap(a: float) -> float:
    """Compute √(1 - a²), which is half the distance between the horizons r± = 1 ± √(1 - a²).

    See Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. II A, eq:Horizons.
    """
    return math.sqrt((1 - a) * (1 + a))


def delta(a: float, r: Radius) -> Radius:
    """Compute Δ = r² - 2r + a², in a form that does not cancel at the horizon of a nearly extremal hole."""
    return (r - 1) ** 2 - (1 - a) * (1 + a)


def isco(a: float) -> float:
    """Compute the radius of the innermost stable circular orbit toward +φ, which is retrograde for a < 0.

        r_ms = 3 + Z₂ - sign(a) √[(3 - Z₁) (3 + Z₁ + 2Z₂)],
        Z₁ = 1 + ∛(1 - a²) [∛(1 + a) + ∛(1 - a)],    Z₂ = √(3a² + Z₁²).

    See Cárdenas-Avendaño, Lupsasca & Zhu (2023), App. B 1, eq:ISCO, which gives the prograde sign only.
    """
    plus = math.cbrt(1 + a)
    minus = math.cbrt(1 - a)
    # This is (plus + minus) (plus - minus)², in a form that does not cancel at small spin.
    three_less_z1 = (plus + minus) * (2 * a / (plus * plus + plus * minus + minus * minus)) ** 2
    z1 = 3 - three_less_z1
    z2 = math.sqrt(3 * a * a + z1 * z1)
    return 3 + z2 - math.copysign(math.sqrt(three_less_z1 * (3 + z1 + 2 * z2)), a)
