"""Power laws in r."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._core import validation
from .._core.units import LENGTH_IN_M
from .._geodesics.view import View
from .base import Points
from .profiles import RadialSource, checked_cutoff
from .structure import Profile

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

    def _weighted(self, points: Points) -> Array:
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
