"""A built-in source as a sum of terms, which one kernel can evaluate as it traces."""

from typing import NamedTuple

import numpy as np

from .._core.types import Interpolation
from .grid import SpacetimeGrid


class GridTerm(NamedTuple):
    cube: SpacetimeGrid
    interpolation: Interpolation
    lognormal: tuple[float, float] | None  # as `CubeSampler` takes it


class SourceTerm(NamedTuple):
    """`scale` times a Johnson profile or a spot, if either is given, and times a grid's values, if that is."""

    scale: float = 1.0
    johnson: tuple[float, ...] | None = None  # the arguments of `johnson` in cuda/sources/sources.cuh
    spot: tuple[tuple[float, ...], np.ndarray] | None = None  # its own time and the numbers of `Spot`, and its track
    grid: GridTerm | None = None
