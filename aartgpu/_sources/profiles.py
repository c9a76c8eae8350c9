"""Stationary, axisymmetric sources."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import kernel
from .._core import validation
from .._core.errors import InputError
from .._core.units import LENGTH_IN_M, PER_M, unit_of_source
from .._fluid.base_flow import BaseFlow
from .._geodesics.view import View
from .base import EmissionPoints, Sampler, Source, write_or_add
from .monitor import BoundaryRays
from .structure import Profile, RenderContext, Structure
from .terms import SourceTerm

FAINT = 1e-6  # of the peak: a brighter edge rings on long baselines (paper, Sec. V B)


class RadialSource(Source):
    @abstractmethod
    def _weighted(self, points: EmissionPoints) -> Array: ...

    @abstractmethod
    def _profile(self, view: View) -> Profile: ...

    @property
    def is_stationary(self) -> bool:
        return True

    def structure(self, scene: RenderContext) -> list[Structure]:
        return [self._profile(scene.view)]

    def prepare(self, points: EmissionPoints) -> Sampler:
        values, profile = self._weighted(points), self._profile(points.view)

        def beyond(surround: BoundaryRays) -> float:
            edge, horizon = surround.r[0].min(), points.view.outer_horizon
            r = np.maximum([edge, *np.geomspace(horizon, 1e3, 100), *profile.marks], horizon)
            intensity = profile.intensity(r)[0]
            return float(intensity[r >= edge].max() / (intensity.max() or 1))

        points.monitor.outside(beyond)
        points.monitor.summed(values, True, profile)
        return lambda time, out, add: write_or_add(values, out, add)


def checked_cutoff(cutoff: float | None) -> float | None:
    return None if cutoff is None else validation.positive("cutoff", cutoff, unit=LENGTH_IN_M)


def _johnson(r: np.ndarray, mu: float, width: float, gamma: float, cutoff: float, steepness: float) -> np.ndarray:
    profile = np.exp(-((gamma + np.arcsinh((r - mu) / width)) ** 2) / 2) / np.hypot(r - mu, width)
    return profile * np.exp(-np.logaddexp(0, 2 * steepness * (r - cutoff)))  # eq:Cutoff, without cancellation


@kernel("sources/sources")
def johnson_profile(
    part: slice,
    mu: float,
    width: float,
    gamma: float,
    cutoff: float,
    steepness: float,
    radius: Array,
    weight: Array,
    out: Array,
) -> None:
    out[part] = weight[part] * _johnson(radius[part], mu, width, gamma, cutoff, steepness)


@dataclass(frozen=True)
class JohnsonSU(RadialSource):
    """The profile of eq:JonhnsonSU, times the window (1 - tanh(`steepness` (r - `cutoff`))) / 2.

    `mu=None` is the inner horizon, as in the paper, and `cutoff=None` leaves out the window.
    """

    mu: float | None = None
    width: float = 0.5
    gamma: float = -1.5
    cutoff: float | None = 15.0
    steepness: float = 1.0

    def __post_init__(self) -> None:
        validation.store(
            self,
            mu=None if self.mu is None else validation.real("mu", self.mu, -1e6, 1e6, unit=LENGTH_IN_M),
            width=validation.real("width", self.width, 1e-6, 1e6, unit=LENGTH_IN_M),
            gamma=validation.real("gamma", self.gamma, -100, 100),
            cutoff=checked_cutoff(self.cutoff),
            steepness=validation.positive("steepness", self.steepness, 1e6, unit=PER_M),
        )

    def _shape(self, view: View) -> tuple[float, float, float, float, float]:
        mu = view.inner_horizon if self.mu is None else self.mu
        return mu, self.width, self.gamma, self.cutoff or 1e30, self.steepness

    def _weighted(self, points: EmissionPoints) -> Array:
        out = points.blank()
        johnson_profile(points.backend, out.size, *self._shape(points.view), points.r, points.weight, out)
        return out

    def _terms(self, view: View, flow: BaseFlow) -> list[SourceTerm]:
        return [SourceTerm(johnson=self._shape(view))]

    def _profile(self, view: View) -> Profile:
        shape = self._shape(view)
        # It is a Gaussian in arcsinh((r - mu) / width), so these radii follow its peak and its flanks.
        marks = shape[0] + self.width * np.sinh(np.linspace(-6, 6, 25) - self.gamma)
        return Profile(lambda r: _johnson(r, *shape)[None], tuple(sorted([*marks[abs(marks) < 1e6], self.cutoff or 0])))


@dataclass(frozen=True, eq=False, init=False)
class TabulatedProfile(RadialSource):
    """`intensity` at rising radii `r`, joined by monotone cubics, and zero outside the table."""

    r: np.ndarray
    intensity: np.ndarray

    def __init__(self, r: ArrayLike, intensity: ArrayLike) -> None:
        r = validation.vector("r", r, unit=LENGTH_IN_M).copy()
        unit = unit_of_source(intensity)
        intensity = validation.vector("intensity", intensity, len(r), unit=unit).copy()
        if len(r) < 2:
            raise InputError(f"a profile needs at least 2 radii, not {len(r)}")
        if (np.diff(r) <= 0).any():
            step = np.argmax(np.diff(r) <= 0)
            raise InputError(f"the radii of a profile must rise, but {r[step + 1]:g} follows {r[step]:g}")
        if intensity.min() < 0:
            raise InputError(
                f"intensity must not be negative, but is {intensity.min():g} at r = {r[intensity.argmin()]:g}"
            )
        validation.store(self, r=r, intensity=intensity, _unit=unit)

    @cached_property
    def _cubics(self) -> "scipy.interpolate.PchipInterpolator":
        return scipy.interpolate.PchipInterpolator(self.r, self.intensity, extrapolate=False)

    def _at(self, r: np.ndarray) -> np.ndarray:
        return np.fmax(self._cubics(r), 0)

    def _weighted(self, points: EmissionPoints) -> Array:
        return points.weight * points.backend.to_device(self._at(points.backend.to_host(points.r)), points.weight.dtype)

    def _profile(self, view: View) -> Profile:
        ends, integral = (float(self.r[0]), float(self.r[-1])), self._cubics.antiderivative()
        edges = tuple(end for end, value in zip(ends, self.intensity[[0, -1]], strict=True) if value)
        return Profile(lambda r: self._at(r)[None], tuple(self.r), edges, lambda r: integral(np.clip(r, *ends)))

    def accuracy_warnings(self, scene: RenderContext) -> list[str]:
        return [
            f"the profile is still bright where its table ends at r = {self.r[end]:g}; that edge spoils long baselines"
            for end in (0, -1)
            if self.r[end] > scene.view.outer_horizon and self.intensity[end] > FAINT * self.intensity.max()
        ]


STEEPEST = 30  # with which float32 still holds a factor of ten in r


def power_law(r: np.ndarray, scale: Array, rise: Array, fall: Array, knee: float, cutoff: Array) -> np.ndarray:
    """The twin of the function in cuda/sources/sources.cuh."""
    log_x = np.log(r / scale)
    turnover = np.exp(np.clip(-rise * log_x, -300, 300)) + knee * np.exp(np.minimum(fall * log_x, 300))
    return np.asarray(1 / (turnover * (1 + np.exp(np.minimum(2 * (r - cutoff), 300)))))


@kernel("sources/sources")
def power_profile(
    part: slice, scale: float, rise: float, fall: float, knee: float, cutoff: float, *arrays: Array
) -> None:
    radius, weight, out = (array[part] for array in arrays)
    out[:] = np.minimum(weight * power_law(radius, scale, rise, fall, knee, cutoff), 1e38)


class _Powers(RadialSource):
    @property
    @abstractmethod
    def _shape(self) -> tuple[float, float, float, float, float]: ...

    def _weighted(self, points: EmissionPoints) -> Array:
        power_profile(points.backend, points.r.size, *self._shape, points.r, points.weight, out := points.blank())
        return out

    def _profile(self, view: View) -> Profile:
        shape = self._shape
        return Profile(lambda r: power_law(r, *shape)[None], tuple(sorted(r for r in (shape[0], shape[4]) if r < 1e6)))


@dataclass(frozen=True)
class PowerLaw(_Powers):
    """(r / `radius`)^`slope`, times (1 - tanh(r - `cutoff`)) / 2 if that is given."""

    slope: float
    radius: float = 1.0
    cutoff: float | None = None

    def __post_init__(self) -> None:
        slope, radius = (
            validation.real("slope", self.slope, -STEEPEST, STEEPEST),
            validation.positive("radius", self.radius, 1e6, unit=LENGTH_IN_M),
        )
        validation.store(self, slope=slope, radius=radius, cutoff=checked_cutoff(self.cutoff))

    @property
    def _shape(self) -> tuple[float, float, float, float, float]:
        return self.radius, self.slope, 0.0, 0.0, self.cutoff or 1e30


@dataclass(frozen=True)
class DoublePowerLaw(_Powers):
    """x^`rise` / (1 + x^(`rise` + `fall`)) with x = r / `peak`, times the window of `PowerLaw`."""

    peak: float
    rise: float
    fall: float
    cutoff: float | None = 15.0

    def __post_init__(self) -> None:
        slopes = {name: validation.real(name, getattr(self, name), -STEEPEST, STEEPEST) for name in ("rise", "fall")}
        peak = validation.positive("peak", self.peak, 1e6, unit=LENGTH_IN_M)
        validation.store(self, peak=peak, cutoff=checked_cutoff(self.cutoff), **slopes)

    @property
    def _shape(self) -> tuple[float, float, float, float, float]:
        return self.peak, self.rise, self.fall, 1.0, self.cutoff or 1e30
