"""Stationary, axisymmetric sources."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._backend.base import Array, kernel
from .._errors import InputError
from .._geometry.view import View
from .flows import AnyFlow
from .source import Points, StationarySource

FAINT = 1e-6  # of the peak: a brighter edge rings on long baselines (paper, Sec. V B)


@kernel("sources")
def johnson_profile(
    part: slice, mu: float, width: float, gamma: float, cutoff: float, steepness: float,
    radius: Array, weight: Array, out: Array,
) -> None:  # fmt: skip
    r = radius[part]
    profile = np.exp(-((gamma + np.arcsinh((r - mu) / width)) ** 2) / 2) / np.hypot(r - mu, width)
    window = np.exp(-np.logaddexp(0, 2 * steepness * (r - cutoff)))  # (1 - tanh) / 2, without cancellation
    out[part] = weight[part] * profile * window


@dataclass(frozen=True)
class JohnsonSU(StationarySource):
    """The profile of eq:JonhnsonSU, times the window (1 - tanh(`steepness` (r - `cutoff`))) / 2.

    `mu=None` is the inner horizon, as in the paper, and `cutoff=None` leaves out the window.
    """

    mu: float | None = None
    width: float = 0.5
    gamma: float = -1.5
    cutoff: float | None = 15.0
    steepness: float = 1.0

    def __post_init__(self) -> None:
        _checks.store(
            self,
            mu=None if self.mu is None else _checks.real("mu", self.mu, -1e6, 1e6),
            width=_checks.real("width", self.width, 1e-6, 1e6),
            gamma=_checks.real("gamma", self.gamma, -100, 100),
            cutoff=None if self.cutoff is None else _checks.positive("cutoff", self.cutoff),
            steepness=_checks.positive("steepness", self.steepness, 1e6),
        )

    def _weighted(self, points: Points) -> Array:
        out, mu = points.blank(), points.view.inner_horizon if self.mu is None else self.mu
        shape = mu, self.width, self.gamma, self.cutoff or 1e30, self.steepness
        johnson_profile(points.backend, out.size, *shape, points.r, points.weight, out)
        return out


@dataclass(frozen=True, eq=False)
class TabulatedProfile(StationarySource):
    """`intensity` at rising radii `r`, joined by monotone cubics, and zero outside the table."""

    r: Any
    intensity: Any

    def __post_init__(self) -> None:
        r = _checks.vector("r", self.r).copy()
        intensity = _checks.vector("intensity", self.intensity, len(r)).copy()
        if len(r) < 2:
            raise InputError(f"a profile needs at least 2 radii, not {len(r)}")
        if (np.diff(r) <= 0).any():
            step = np.argmax(np.diff(r) <= 0)
            raise InputError(f"the radii of a profile must rise, but {r[step + 1]:g} follows {r[step]:g}")
        if intensity.min() < 0:
            raise InputError(
                f"intensity must not be negative, but is {intensity.min():g} at r = {r[intensity.argmin()]:g}"
            )
        _checks.store(self, r=r, intensity=intensity)

    def _weighted(self, points: Points) -> Array:
        from scipy.interpolate import PchipInterpolator

        values = PchipInterpolator(self.r, self.intensity, extrapolate=False)(points.backend.to_host(points.r))
        return points.weight * points.backend.to_device(np.fmax(values, 0), np.float32)

    def _doubts(self, view: View, flow: AnyFlow) -> list[str]:
        return [
            f"the profile is still bright where its table ends at r = {self.r[end]:g}; that edge spoils long baselines"
            for end in (0, -1)
            if self.r[end] > view.outer_horizon and self.intensity[end] > FAINT * self.intensity.max()
        ]
