"""A source given on a grid."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._core import validation
from .._core.errors import warn
from .._core.types import Interpolation
from .._core.units import bare, unit_of_source
from .._fluid.base_flow import BaseFlow
from .._geodesics.view import View
from .annuli import AnnulusStatistics, grid_structures, sampled_annuli
from .base import EmissionPoints, RadiativeProperties, Sampler, Source, faintness
from .grid import SpacetimeGrid, corner_of, period_of, steps_of
from .grid_sampling import TAPS, GridSampler, check_interpolation
from .monitor import BoundaryRays
from .profiles import FAINT
from .structure import RenderContext, Structure
from .terms import GridTerm, SourceTerm

_MOST_SCANNED = 1 << 26  # cells: about a fifth of a second from a file


@dataclass(frozen=True, eq=False)
class GriddedSource(SpacetimeGrid, Source):
    """Intensities `values[t, x, y]`, periodic over `duration` and dark beyond a square of width `size`.

    `values` is an array, or anything sliceable with a shape, which is then read by windows of time.
    Frame k is at `start` + k `duration` / nt, and node i at `centre` - `size` / 2 + i `size` / nx.
    `interpolation` is "linear" or "cubic".
    """

    interpolation: Interpolation = field(default="linear", kw_only=True)

    def __post_init__(self) -> None:
        unit = unit_of_source(self.values)
        validation.store(self, values=bare("values", self.values, unit), _unit=unit)
        super().__post_init__()
        check_interpolation(self, validation.choice("interpolation", self.interpolation, TAPS))

    @property
    def radiative_properties(self) -> RadiativeProperties:
        return RadiativeProperties(period=period_of(self), gridded=True, unit=self._unit.name)

    @cached_property
    def _rings(self) -> AnnulusStatistics:
        """A flare may come between the sampled frames, so where it is cheap to find, the brightest is one of them."""
        cheap = isinstance(self.values, np.ndarray) or hasattr(self.values, "path")
        scanned = range(self.values.shape[0] if cheap and math.prod(self.values.shape) <= _MOST_SCANNED else 1)
        return sampled_annuli(self, 0, 16, [max(scanned, key=lambda index: np.max(self.values[index]))])

    def structure(self, scene: RenderContext) -> list[Structure]:
        r, mean, variance, roughness = self._rings
        spotty = np.sqrt(variance) @ r > 1.5 * mean @ r  # a lognormal disk would need σ > 1 for that
        return list(grid_structures(scene, self, r, mean, roughness, self.interpolation, bool(spotty), may_flare=True))

    def _why_dark(self, scene: RenderContext) -> str | None:
        r, mean, *_ = self._rings
        visible = (r > scene.view.outer_horizon) & (r < scene.farthest)
        return faintness(float(mean[visible].max(initial=0)), scene)

    def _terms(self, view: View, flow: BaseFlow) -> list[SourceTerm]:
        return [SourceTerm(grid=GridTerm(self, self.interpolation, None))]

    def _beyond(self, surround: BoundaryRays, values: np.ndarray) -> float:
        positions = surround.r * np.cos(surround.phi), surround.r * np.sin(surround.phi)
        i, j = (
            np.rint((x - x0) / dx) for x, x0, dx in zip(positions, corner_of(self), steps_of(self)[1:], strict=True)
        )
        on_grid = (i >= 0) & (i < values.shape[0]) & (j >= 0) & (j < values.shape[1])
        return float(values[i[on_grid].astype(int), j[on_grid].astype(int)].max(initial=0))

    def prepare(self, points: EmissionPoints) -> Sampler:
        warned = False

        def judge(brightest: np.ndarray) -> None:
            nonlocal warned
            peak, edge = float(brightest.max()) or 1, max(brightest[[0, -1]].max(), brightest[:, [0, -1]].max())
            points.monitor.outside(lambda surround: self._beyond(surround, brightest) / peak)
            if edge > FAINT * peak and not warned:
                warned = True
                warn(
                    f"the source is still {edge / peak:.1g} of its peak at the edge of its own grid, "
                    "and that edge spoils long baselines: taper it, or use a wider grid"
                )

        return GridSampler(self, points, self.interpolation, None, judge)
