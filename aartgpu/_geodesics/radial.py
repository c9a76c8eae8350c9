"""The radial motion in Weierstrass form, in NumPy. The twin of
cuda/geodesics/radial.cuh; docs/methods.md derives it.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from .kerr import horizon_gap

_TERMS = 14


_Values: TypeAlias = float | np.ndarray


class AtHorizons:
    """A quantity at r₊ and r₋, with its divided difference, which stays exact as the horizons merge."""

    __array_ufunc__ = None  # so that an array on the left defers to the operators below

    def __init__(self, outer: _Values, inner: _Values, slope: _Values) -> None:
        self.outer, self.inner, self.slope = np.asarray(outer), np.asarray(inner), np.asarray(slope)

    def __add__(self, g: "AtHorizons | _Values") -> "AtHorizons":
        if isinstance(g, AtHorizons):
            return AtHorizons(self.outer + g.outer, self.inner + g.inner, self.slope + g.slope)
        return AtHorizons(self.outer + g, self.inner + g, self.slope)

    def __rsub__(self, constant: _Values) -> "AtHorizons":
        return AtHorizons(constant - self.outer, constant - self.inner, -self.slope)

    def __mul__(self, g: "AtHorizons | _Values") -> "AtHorizons":
        if isinstance(g, AtHorizons):
            return AtHorizons(self.outer * g.outer, self.inner * g.inner, self.outer * g.slope + self.slope * g.inner)
        return AtHorizons(self.outer * g, self.inner * g, self.slope * g)

    def inverse(self) -> "AtHorizons":
        outer, inner = 1 / self.outer, 1 / self.inner
        return AtHorizons(outer, inner, -self.slope * outer * inner)


class RadialMotion(NamedTuple):
    r: np.ndarray  # eq:SourceRadius2 and eq:SourceRadius3, in one form
    sign: np.ndarray
    azimuth: np.ndarray  # I_φ
    delay: np.ndarray  # I_t of eq:It, less r_o + 2 ln r_o as in eq:RenormalizedTime
    captured: np.ndarray  # the ray ended before this Mino time: eq:MinoTimeToHorizon
    escaped: np.ndarray  # eq:MinoTimeToInfinity


def _laurent(g2: np.ndarray, g3: np.ndarray) -> dict[int, np.ndarray]:
    """c_k in ℘(z) = 1/z² + Σ c_k z^(2k-2), DLMF 23.9.5."""
    c = {2: g2 / 20, 3: g3 / 28}
    for k in range(4, _TERMS // 2):
        c[k] = 3 * sum(c[m] * c[k - m] for m in range(2, k - 1)) / ((2 * k + 1) * (k - 3))
    return c


def _lame(c: dict[int, np.ndarray], wp: AtHorizons, slope: AtHorizons) -> AtHorizons:
    """Φ(1), where Φ(z) = σ(z + p) exp(-ζ(p) z) / (σ(z) σ(p)) solves Φ'' = (2℘(z) + ℘(p)) Φ."""
    f = [AtHorizons(1.0, 1.0, 0.0), AtHorizons(0.0, 0.0, 0.0), wp * -0.5, slope * (-1 / 6)]
    for j in range(4, _TERMS - 2):
        coupling = (f[j - 2 * k] * (2 * c[k]) for k in range(2, j // 2 + 1) if j - 2 * k != 1)
        f.append(sum(coupling, wp * f[j - 2]) * (1 / (j * (j - 3))))
    return sum(f[-2::-1], f[-1])


def _log_slope(q: AtHorizons, gap: float) -> np.ndarray:
    """(ln q₊ - ln q₋) / (r₊ - r₋)."""
    ratio = q.slope / (q.outer + q.inner)
    x = (2 * gap * ratio) ** 2
    series = 2 * ratio * (1 + x * (1 / 3 + x * (1 / 5 + x * (1 / 7 + x / 9))))
    return np.where(x < 1e-3, series, np.log(q.outer / q.inner) / (2 * gap)) if gap else series


def radial_motion(a: float, lam: np.ndarray, eta: np.ndarray, tau: np.ndarray, lost: np.ndarray) -> RadialMotion:
    """Where rays from infinity are after Mino time `tau`, unless `lost`. Along each, r² - dr/dτ = 2℘(τ) - A/6."""
    gap = horizon_gap(a)
    A, K, C = a * a - eta - lam**2, eta + (lam - a) ** 2, -a * a * eta  # eq:RadialPotential is r⁴ + Ar² + 2Kr + C
    g2, g3 = A * A / 12 + C, A * (C / 6 - A * A / 216) - K * K / 4
    horizon, mixed = AtHorizons(1 + gap, 1 - gap, 1.0), a * (lam + a)
    pole = horizon * 2 + (A / 12 - mixed / 2)
    pole_slope = horizon * (8 - mixed + A / 2) + (K / 2 - 4 * a * a)

    # Such a ray has fallen in by a Mino time of 1.2. Following it further would cost its neighbours digits.
    captured = lost | (eta + lam**2 < 1) & (tau > 1.5)
    tau = np.where(captured, 1e-6, tau)
    halvings = int(np.ceil(np.log2(max(1, np.max(tau * np.sqrt(abs(eta + lam**2) + 20)) / 0.5))))
    step = tau / 2**halvings
    step2 = step * step
    c = _laurent(g2 * step2 * step2, g3 * step2 * step2 * step2)
    wp = (1 + sum(c.values())) / step2
    slope = (-2 + sum((2 * k - 2) * c[k] for k in c)) / (step2 * step)
    zeta = (1 - sum(c[k] / (2 * k - 1) for k in c)) / step
    lame = _lame(c, pole * step2, pole_slope * (step2 * step)) * (1 / step)

    flying = ~captured
    for _ in range(halvings):
        flying &= slope < 0
        # A ray that has ended is parked on a harmless curve, where nothing divides by zero or overflows.
        cubic = np.where(flying, (4 * wp * wp - g2) * wp - g3, np.inf)
        chord = (slope - pole_slope) * (np.where(flying, wp, np.inf) - pole).inverse()
        growth = (chord * chord * 0.25 + (-2 * wp - pole)) * (slope / cubic)
        tangent = (6 * wp * wp - g2 / 2) * slope / cubic
        doubled = ((wp * wp + g2 / 4) ** 2 + 2 * g3 * wp) / cubic
        wp, slope, zeta = doubled, tangent * (wp - doubled) - slope, 2 * zeta + tangent / 2
        lame = lame * lame * growth
        captured |= flying & (growth.outer <= 0)
        flying &= ~captured

    u, denominator = 2 * wp - A / 6, K - 2 * slope
    flying &= denominator * 1e12 > u * u - C
    r = np.where(flying, u * u - C, 3) / np.where(flying, denominator, 1)
    captured |= flying & (r <= 1 + gap)
    flying &= ~captured
    r[~flying] = 3
    inverse = AtHorizons(np.where(flying, lame.outer, 1), np.where(flying, lame.inner, 1), lame.slope).inverse()
    argument = (r - horizon) * inverse * inverse
    log_slope = _log_slope(argument, gap)
    delay = r - 2 * zeta + (8 - A / 6) * tau + 2 * log_slope + np.log(argument.outer * argument.inner)
    return RadialMotion(r, np.where(u > r * r, 1.0, -1.0), a * (tau + log_slope), delay, captured, ~flying & ~captured)
