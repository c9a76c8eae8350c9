"""The radial motion of a null geodesic that reaches infinity, in Weierstrass form.

It is the solution of Cárdenas-Avendaño, Lupsasca & Zhu (2023), App. A 2, but needs no roots of R(r) and has one case
for the paper's types (2) and (3). docs/methods.md derives it. This is the reference implementation of
cuda/geodesics/radial.cuh and cuda/geodesics/weierstrass.cuh.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from .kerr import horizon_gap

_SERIES_ORDER = 14  # the series of ℘ and Φ, over their leading terms, stop below z^(order - 1) and z^(order - 2)
_HARMLESS_MINO_TIME = 1e-6  # for a ray that is known to be captured
_HARMLESS_RADIUS = 3  # for a ray that has ended
_LARGEST_RADIUS = 1e12  # a ray beyond it has escaped

_Values: TypeAlias = float | np.ndarray


class AtHorizons:
    """A quantity at r₊ and r₋, with its divided difference (outer - inner) / (r₊ - r₋) as `slope`.

    The arithmetic carries the divided difference along, so that it stays exact as the horizons merge.
    """

    __array_ufunc__ = None  # so that an array on the left defers to the operators below

    def __init__(self, outer: _Values, inner: _Values, slope: _Values) -> None:
        self.outer = np.asarray(outer)
        self.inner = np.asarray(inner)
        self.slope = np.asarray(slope)

    def __add__(self, other: "AtHorizons | _Values") -> "AtHorizons":
        if isinstance(other, AtHorizons):
            return AtHorizons(self.outer + other.outer, self.inner + other.inner, self.slope + other.slope)
        return AtHorizons(self.outer + other, self.inner + other, self.slope)

    def __rsub__(self, constant: _Values) -> "AtHorizons":
        return AtHorizons(constant - self.outer, constant - self.inner, -self.slope)

    def __mul__(self, other: "AtHorizons | _Values") -> "AtHorizons":
        if isinstance(other, AtHorizons):
            slope = self.outer * other.slope + self.slope * other.inner
            return AtHorizons(self.outer * other.outer, self.inner * other.inner, slope)
        return AtHorizons(self.outer * other, self.inner * other, self.slope * other)

    def inverse(self) -> "AtHorizons":
        outer = 1 / self.outer
        inner = 1 / self.inner
        return AtHorizons(outer, inner, -self.slope * outer * inner)


class RadialMotion(NamedTuple):
    """Where rays are after some Mino time, traced back from the observer. Labels are the paper's."""

    r: np.ndarray  # eq:SourceRadius2 and eq:SourceRadius3, in one form
    sign: np.ndarray  # of p^r
    I_phi: np.ndarray  # eq:Iphi
    I_t: np.ndarray  # eq:It, less r_o + 2 ln r_o as in eq:RenormalizedTime
    captured: np.ndarray  # the ray reached the horizon before this Mino time: eq:MinoTimeToHorizon
    escaped: np.ndarray  # or it reached infinity: eq:MinoTimeToInfinity


class _Weierstrass(NamedTuple):
    """The functions ℘, ℘′, ζ and Φ± at one argument."""

    wp: np.ndarray
    wp_prime: np.ndarray
    zeta: np.ndarray
    lame: AtHorizons


def _laurent_coefficients(g2: np.ndarray, g3: np.ndarray) -> dict[int, np.ndarray]:
    """Compute the c_k in ℘(z) = 1/z² + Σ c_k z^(2k-2), by DLMF 23.9.5."""
    c = {2: g2 / 20, 3: g3 / 28}
    for k in range(4, _SERIES_ORDER // 2):
        c[k] = 3 * sum(c[m] * c[k - m] for m in range(2, k - 1)) / ((2 * k + 1) * (k - 3))
    return c


def _lame_series(c: dict[int, np.ndarray], wp: AtHorizons, wp_prime: AtHorizons) -> AtHorizons:
    """Sum the series of Φ(1), given ℘ and ℘′ at p.

    Φ(z) = σ(z + p) exp(-ζ(p) z) / (σ(z) σ(p)) solves Lamé's equation Φ″ = (2℘(z) + ℘(p)) Φ.
    """
    terms = [AtHorizons(1.0, 1.0, 0.0), AtHorizons(0.0, 0.0, 0.0), wp * -0.5, wp_prime * (-1 / 6)]
    for j in range(4, _SERIES_ORDER - 2):
        coupling = (terms[j - 2 * k] * (2 * c[k]) for k in range(2, j // 2 + 1) if j - 2 * k != 1)
        terms.append(sum(coupling, wp * terms[j - 2]) * (1 / (j * (j - 3))))
    return sum(terms[-2::-1], terms[-1])  # from the smallest term up


def _from_series(
    g2: np.ndarray, g3: np.ndarray, pole: AtHorizons, pole_prime: AtHorizons, step: np.ndarray
) -> _Weierstrass:
    """Evaluate the functions at a small argument `step`, by their series on a lattice that is scaled to make it 1."""
    step2 = step * step
    c = _laurent_coefficients(g2 * step2 * step2, g3 * step2 * step2 * step2)
    return _Weierstrass(
        wp=(1 + sum(c.values())) / step2,
        wp_prime=(-2 + sum((2 * k - 2) * c[k] for k in c)) / (step2 * step),
        zeta=(1 - sum(c[k] / (2 * k - 1) for k in c)) / step,
        lame=_lame_series(c, pole * step2, pole_prime * (step2 * step)) * (1 / step),
    )


def _log_divided_difference(q: AtHorizons, gap: float) -> np.ndarray:
    """Compute (ln q₊ - ln q₋) / (r₊ - r₋), by the series of artanh where the two are close."""
    ratio = q.slope / (q.outer + q.inner)
    x = (2 * gap * ratio) ** 2
    series = 2 * ratio * (1 + x * (1 / 3 + x * (1 / 5 + x * (1 / 7 + x / 9))))
    if gap == 0:
        return series
    return np.where(x < 1e-3, series, np.log(q.outer / q.inner) / (2 * gap))


def radial_motion(a: float, lam: np.ndarray, eta: np.ndarray, tau: np.ndarray, lost: np.ndarray) -> RadialMotion:
    """Find where rays from infinity are after the Mino time `tau`. Those that are `lost` count as captured.

    Write eq:RadialPotential as R = r⁴ + Ar² + 2Kr + C. With the invariants g₂ = A²/12 + C and
    g₃ = AC/6 - A³/216 - K²/4,

        u = r² - dr/dτ = 2℘(τ) - A/6,    r = (u² - C) / (K - 2℘′(τ)),
        I_φ = a (τ + [L]),    I_t - r_o - 2 ln r_o = r - 2ζ(τ) + (8 - A/6) τ + 2[L] + L₊ + L₋,

    where L± = ln((r - r±) / Φ±²) and [L] = (L₊ - L₋) / (r₊ - r₋). The functions start from their series at τ/2ᵏ, and
    their argument is then doubled k times, with Φ(2τ) = Φ(τ)² (℘(τ + p) - ℘(τ)) / ℘′(τ).
    """
    gap = horizon_gap(a)
    A = a * a - eta - lam**2
    K = eta + (lam - a) ** 2
    C = -a * a * eta
    g2 = A * A / 12 + C
    g3 = A * (C / 6 - A * A / 216) - K * K / 4

    # ℘ and ℘′ at the points p± of the curve, at which an ingoing ray would meet each horizon.
    horizon = AtHorizons(1 + gap, 1 - gap, 1.0)
    spin_term = a * (lam + a)
    pole = horizon * 2 + (A / 12 - spin_term / 2)
    pole_prime = horizon * (8 - spin_term + A / 2) + (K / 2 - 4 * a * a)

    # Such a ray has fallen in by a Mino time of 1.2. Following it further would cost its neighbours digits.
    captured = lost | ((eta + lam**2 < 1) & (tau > 1.5))
    tau = np.where(captured, _HARMLESS_MINO_TIME, tau)
    halvings = int(np.ceil(np.log2(max(1, np.max(tau * np.sqrt(abs(eta + lam**2) + 20)) / 0.5))))
    wp, wp_prime, zeta, lame = _from_series(g2, g3, pole, pole_prime, tau / 2**halvings)

    # Φ₊ changes sign when a ray falls in, and ℘′ does so after half a period, by when the ray has ended.
    flying = ~captured
    for _ in range(halvings):
        flying &= wp_prime < 0
        # A ray that has ended is parked on a harmless curve, where nothing divides by zero or overflows.
        cubic = np.where(flying, (4 * wp * wp - g2) * wp - g3, np.inf)  # ℘′²
        chord = (wp_prime - pole_prime) * (np.where(flying, wp, np.inf) - pole).inverse()
        growth = (chord * chord * 0.25 + (-2 * wp - pole)) * (wp_prime / cubic)  # Φ(2τ) / Φ(τ)²
        tangent = (6 * wp * wp - g2 / 2) * wp_prime / cubic  # ℘″ / ℘′
        doubled_wp = ((wp * wp + g2 / 4) ** 2 + 2 * g3 * wp) / cubic
        wp_prime = tangent * (wp - doubled_wp) - wp_prime
        wp = doubled_wp
        zeta = 2 * zeta + tangent / 2
        lame = lame * lame * growth
        captured |= flying & (growth.outer <= 0)
        flying &= ~captured

    u = 2 * wp - A / 6
    denominator = K - 2 * wp_prime
    flying &= denominator * _LARGEST_RADIUS > u * u - C
    r = np.where(flying, u * u - C, _HARMLESS_RADIUS) / np.where(flying, denominator, 1)
    captured |= flying & (r <= 1 + gap)
    flying &= ~captured
    r[~flying] = _HARMLESS_RADIUS

    inverse_lame = AtHorizons(np.where(flying, lame.outer, 1), np.where(flying, lame.inner, 1), lame.slope).inverse()
    exp_L = (r - horizon) * inverse_lame * inverse_lame
    L_slope = _log_divided_difference(exp_L, gap)
    return RadialMotion(
        r=r,
        sign=np.where(u > r * r, 1.0, -1.0),
        I_phi=a * (tau + L_slope),
        I_t=r - 2 * zeta + (8 - A / 6) * tau + 2 * L_slope + np.log(exp_L.outer * exp_L.inner),
        captured=captured,
        escaped=~flying & ~captured,
    )
