"""Closed forms of the Kerr spacetime, with G = c = M = 1."""

import math
from typing import TypeVar

import numpy as np

Radius = TypeVar("Radius", float, np.ndarray)


def horizon_gap(a: float) -> float:
    """Half the distance between the two horizons of eq:Horizons."""
    return math.sqrt((1 - a) * (1 + a))


def delta(a: float, r: Radius) -> Radius:
    return (r - 1) ** 2 - (1 - a) * (1 + a)


def isco(a: float) -> float:
    """The innermost stable circular orbit toward +φ (eq:ISCO), so retrograde for a < 0."""
    up, down = math.cbrt(1 + a), math.cbrt(1 - a)
    # 3 - Z1 = (up + down)(up - down)², in a form that does not cancel at small spin.
    deficit = (up + down) * (2 * a / (up * up + up * down + down * down)) ** 2
    z1 = 3 - deficit
    z2 = math.sqrt(3 * a * a + z1 * z1)
    return 3 + z2 - math.copysign(math.sqrt(deficit * (3 + z1 + 2 * z2)), a)
