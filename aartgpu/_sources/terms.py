"""A built-in source as a sum of terms, which the fused kernel of a film can evaluate as it traces."""

from typing import NamedTuple

from .._backend.arrays import Array
from .._core.types import Interpolation
from .grid import SpacetimeGrid


class GridTerm(NamedTuple):
    """Values interpolated from a grid. With `lognormal` = (gain, bias), they become exp(gain × value + bias)."""

    cube: SpacetimeGrid
    interpolation: Interpolation
    lognormal: tuple[float, float] | None


class SpotParameters(NamedTuple):
    """A hot spot, as the struct of this name in cuda/sources/sources.cuh."""

    omega: float
    sharpness: float  # 1 / (2 width²)
    fading: float  # 1 / (2 lifetime²), or 0 for a spot that lasts
    steps: int
    track_scale: float
    track: Array  # rows of radius, phase less Ω t, and peak intensity, each at `steps` + 1 times


class SourceTerm(NamedTuple):
    """`scale` times a Johnson profile or a spot, if either is given, and times a grid's values, if that is."""

    scale: float = 1.0
    johnson: tuple[float, ...] | None = None  # the arguments of `johnson` in cuda/sources/sources.cuh
    spot: tuple[float, SpotParameters] | None = None  # with the spot's own time, from which its track is counted
    grid: GridTerm | None = None
