"""Stationary, axisymmetric sources: the paper's Johnson SU profile, power laws, and a table."""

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
from .base import Source
from .monitor import BoundaryRays
from .points import EmissionPoints, Sampler, checked_events, write_or_add
from .structure import Profile, RenderContext, Structure
from .terms import SourceTerm

FAINT = 1e-6  # of the peak: a brighter edge rings on long baselines (paper, Sec. V B)
STEEPEST = 30  # the slope of a power law with which float32 still holds a factor of ten in r
_NO_CUTOFF = 1e30  # a radius so large that the window is 1 everywhere


class RadialSource(Source):
    """A source that depends on r alone, and so is sampled once for all frames."""

    @abstractmethod
    def _weighted(self, points: EmissionPoints) -> Array:
        """Compute weight × intensity at the points, on their backend."""

    @abstractmethod
    def _profile(self, view: View) -> Profile:
        """Describe the intensity as a function of r on the host."""

    @property
    def is_stationary(self) -> bool:
        return True

    def structure(self, context: RenderContext) -> list[Structure]:
        return [self._profile(context.view)]

    def prepare(self, points: EmissionPoints) -> Sampler:
        flux = self._weighted(points)
        profile = self._profile(points.view)

        def brightest_beyond(boundary: BoundaryRays) -> float:
            edge = boundary.r[0].min()
            horizon = points.view.outer_horizon
            r = np.maximum([edge, *np.geomspace(horizon, 1e3, 100), *profile.marks], horizon)
            intensity = profile.intensity(r)[0]
            return float(intensity[r >= edge].max() / (intensity.max() or 1))

        points.monitor.outside(brightest_beyond)
        points.monitor.summed(flux, True, profile)
        return lambda time, out, add: write_or_add(flux, out, add)


def _checked_cutoff(cutoff: float | None) -> float | None:
    return None if cutoff is None else validation.positive("cutoff", cutoff, unit=LENGTH_IN_M)


def _johnson(r: np.ndarray, mu: float, width: float, gamma: float, cutoff: float, steepness: float) -> np.ndarray:
    """Compute the Johnson SU profile, times a window that ends it smoothly at `cutoff`.

        J(r) = exp(-[γ + arcsinh((r - μ) / width)]² / 2) / √((r - μ)² + width²)
        window = [1 - tanh(steepness (r - cutoff))] / 2 = 1 / [1 + exp(2 steepness (r - cutoff))]

    Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. III C, eq:JonhnsonSU, and Sec. V B, eq:Cutoff. The second form of the
    window has no cancellation.
    """
    profile = np.exp(-((gamma + np.arcsinh((r - mu) / width)) ** 2) / 2) / np.hypot(r - mu, width)
    return profile * np.exp(-np.logaddexp(0, 2 * steepness * (r - cutoff)))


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
    """The paper's profile (eq:JonhnsonSU), times the window (1 - tanh(`steepness` (r - `cutoff`))) / 2.

    The profile is exp(-[`gamma` + arcsinh((r - `mu`) / `width`)]² / 2) / √((r - `mu`)² + `width`²).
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
            cutoff=_checked_cutoff(self.cutoff),
            steepness=validation.positive("steepness", self.steepness, 1e6, unit=PER_M),
        )

    def evaluate(self, r: ArrayLike, phi: ArrayLike, t: ArrayLike) -> np.ndarray:
        if self.mu is None:
            raise InputError(
                "a JohnsonSU with mu=None cannot be evaluated without a view, because mu is then the inner horizon: "
                "give mu=view.inner_horizon"
            )
        r, _, _ = checked_events(r, phi, t)
        return _johnson(r, self.mu, self.width, self.gamma, self.cutoff or _NO_CUTOFF, self.steepness)

    def _parameters(self, view: View) -> tuple[float, float, float, float, float]:
        """Give the arguments of `_johnson` that follow r."""
        mu = view.inner_horizon if self.mu is None else self.mu
        return mu, self.width, self.gamma, self.cutoff or _NO_CUTOFF, self.steepness

    def _weighted(self, points: EmissionPoints) -> Array:
        out = points.blank()
        johnson_profile(points.backend, out.size, *self._parameters(points.view), points.r, points.weight, out)
        return out

    def _terms(self, view: View, flow: BaseFlow) -> list[SourceTerm]:
        return [SourceTerm(johnson=self._parameters(view))]

    def _profile(self, view: View) -> Profile:
        parameters = self._parameters(view)
        mu = parameters[0]
        # It is a Gaussian in arcsinh((r - mu) / width), so these radii follow its peak and its flanks.
        radii = mu + self.width * np.sinh(np.linspace(-6, 6, 25) - self.gamma)
        marks = sorted([*radii[abs(radii) < 1e6], self.cutoff or 0])
        return Profile(lambda r: _johnson(r, *parameters)[None], tuple(marks))


def power_law(r: np.ndarray, scale: Array, rise: Array, fall: Array, knee: float, cutoff: Array) -> np.ndarray:
    """Compute x^rise / (1 + knee x^(rise + fall)) with x = r / scale, times the window (1 - tanh(r - cutoff)) / 2.

    `knee` is 0 for a single power law and 1 for a double one. This is the reference implementation of `power_law` in
    cuda/sources/sources.cuh.
    """
    log_x = np.log(r / scale)
    turnover = np.exp(np.clip(-rise * log_x, -300, 300)) + knee * np.exp(np.minimum(fall * log_x, 300))
    return np.asarray(1 / (turnover * (1 + np.exp(np.minimum(2 * (r - cutoff), 300)))))


@kernel("sources/sources")
def power_profile(
    part: slice,
    scale: float,
    rise: float,
    fall: float,
    knee: float,
    cutoff: float,
    radius: Array,
    weight: Array,
    out: Array,
) -> None:
    out[part] = np.minimum(weight[part] * power_law(radius[part], scale, rise, fall, knee, cutoff), 1e38)


class _PowerLawSource(RadialSource):
    """What the single and the double power law share."""

    @property
    @abstractmethod
    def _parameters(self) -> tuple[float, float, float, float, float]:
        """The arguments of `power_law` that follow r."""

    def evaluate(self, r: ArrayLike, phi: ArrayLike, t: ArrayLike) -> np.ndarray:
        r, _, _ = checked_events(r, phi, t)
        return power_law(r, *self._parameters)

    def _weighted(self, points: EmissionPoints) -> Array:
        out = points.blank()
        power_profile(points.backend, out.size, *self._parameters, points.r, points.weight, out)
        return out

    def _profile(self, view: View) -> Profile:
        parameters = self._parameters
        scale, *_, cutoff = parameters
        marks = sorted(r for r in (scale, cutoff) if r < 1e6)
        return Profile(lambda r: power_law(r, *parameters)[None], tuple(marks))


@dataclass(frozen=True)
class PowerLaw(_PowerLawSource):
    """The profile (r / `radius`)^`slope`, times the window (1 - tanh(r - `cutoff`)) / 2 if `cutoff` is given."""

    slope: float
    radius: float = 1.0
    cutoff: float | None = None

    def __post_init__(self) -> None:
        validation.store(
            self,
            slope=validation.real("slope", self.slope, -STEEPEST, STEEPEST),
            radius=validation.positive("radius", self.radius, 1e6, unit=LENGTH_IN_M),
            cutoff=_checked_cutoff(self.cutoff),
        )

    @property
    def _parameters(self) -> tuple[float, float, float, float, float]:
        return self.radius, self.slope, 0.0, 0.0, self.cutoff or _NO_CUTOFF


@dataclass(frozen=True)
class DoublePowerLaw(_PowerLawSource):
    """The profile x^`rise` / (1 + x^(`rise` + `fall`)) with x = r / `peak`, times the window of `PowerLaw`."""

    peak: float
    rise: float
    fall: float
    cutoff: float | None = 15.0

    def __post_init__(self) -> None:
        validation.store(
            self,
            rise=validation.real("rise", self.rise, -STEEPEST, STEEPEST),
            fall=validation.real("fall", self.fall, -STEEPEST, STEEPEST),
            peak=validation.positive("peak", self.peak, 1e6, unit=LENGTH_IN_M),
            cutoff=_checked_cutoff(self.cutoff),
        )

    @property
    def _parameters(self) -> tuple[float, float, float, float, float]:
        return self.peak, self.rise, self.fall, 1.0, self.cutoff or _NO_CUTOFF


@dataclass(frozen=True, eq=False, init=False)
class TabulatedProfile(RadialSource):
    """A table of `intensity` at rising radii `r`. Monotone cubics join its rows, and it is zero outside them."""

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

    def evaluate(self, r: ArrayLike, phi: ArrayLike, t: ArrayLike) -> np.ndarray:
        r, _, _ = checked_events(r, phi, t)
        return self._interpolated(r)

    def accuracy_warnings(self, context: RenderContext) -> list[str]:
        return [
            f"the profile is still bright where its table ends at r = {self.r[end]:g}; that edge spoils long baselines"
            for end in (0, -1)
            if self.r[end] > context.view.outer_horizon and self.intensity[end] > FAINT * self.intensity.max()
        ]

    @cached_property
    def _cubics(self) -> "scipy.interpolate.PchipInterpolator":
        return scipy.interpolate.PchipInterpolator(self.r, self.intensity, extrapolate=False)

    def _interpolated(self, r: np.ndarray) -> np.ndarray:
        return np.fmax(self._cubics(r), 0)  # which also turns the NaN outside the table into 0

    def _weighted(self, points: EmissionPoints) -> Array:
        backend = points.backend
        return points.weight * backend.to_device(self._interpolated(backend.to_host(points.r)), points.weight.dtype)

    def _profile(self, view: View) -> Profile:
        ends = float(self.r[0]), float(self.r[-1])
        antiderivative = self._cubics.antiderivative()
        return Profile(
            intensity=lambda r: self._interpolated(r)[None],
            marks=tuple(self.r),
            edges=tuple(end for end, value in zip(ends, self.intensity[[0, -1]], strict=True) if value),
            integral=lambda r: antiderivative(np.clip(r, *ends)),
        )
