"""A source whose intensity is given on a grid in t, x and y."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._core import validation
from .._core.errors import warn
from .._core.types import Interpolation
from .._core.units import bare, unit_of_source
from .._fluid.base_flow import BaseFlow
from .._geodesics.view import View
from .annuli import AnnulusStatistics, grid_structures, sampled_annuli
from .base import Source, faintness
from .grid import SpacetimeGrid, corner_of, period_of, steps_of
from .grid_sampling import TAPS, GridSampler, check_interpolation, grid_values_at
from .monitor import BoundaryRays
from .points import EmissionPoints, Sampler, checked_events
from .profiles import FAINT
from .radiative_properties import RadiativeProperties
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

    def evaluate(self, r: ArrayLike, phi: ArrayLike, t: ArrayLike) -> np.ndarray:
        return grid_values_at(GridTerm(self, self.interpolation, None), *checked_events(r, phi, t))

    def prepare(self, points: EmissionPoints) -> Sampler:
        has_warned = False

        def check_edges(brightest: np.ndarray) -> None:
            """Report on the light beyond the field of view, and warn once if the grid's own edge is bright."""
            nonlocal has_warned
            peak = float(brightest.max()) or 1
            edge = max(brightest[[0, -1]].max(), brightest[:, [0, -1]].max())
            points.monitor.outside(lambda boundary: self._brightest_beyond(boundary, brightest) / peak)
            if edge > FAINT * peak and not has_warned:
                has_warned = True
                warn(
                    f"the source is still {edge / peak:.1g} of its peak at the edge of its own grid, "
                    "and that edge spoils long baselines: taper it, or use a wider grid"
                )

        return GridSampler(self, points, self.interpolation, None, check_edges)

    def structure(self, context: RenderContext) -> list[Structure]:
        r, mean, variance, roughness = self._annuli
        spotty = bool(np.sqrt(variance) @ r > 1.5 * mean @ r)  # a lognormal disk would need σ > 1 for that
        return list(grid_structures(context, self, r, mean, roughness, self.interpolation, spotty, may_flare=True))

    @cached_property
    def _annuli(self) -> AnnulusStatistics:
        """Statistics of a few frames. A flare may come between those, so the brightest is added if that is cheap."""
        is_cheap_to_read = isinstance(self.values, np.ndarray) or hasattr(self.values, "path")
        is_scanned = is_cheap_to_read and math.prod(self.values.shape) <= _MOST_SCANNED
        scanned = range(self.values.shape[0] if is_scanned else 1)
        brightest_frame = max(scanned, key=lambda index: np.max(self.values[index]))
        return sampled_annuli(self, 0, 16, [brightest_frame])

    def _why_dark(self, context: RenderContext) -> str | None:
        annuli = self._annuli
        visible = (annuli.r > context.view.outer_horizon) & (annuli.r < context.farthest)
        return faintness(float(annuli.mean[visible].max(initial=0)), context)

    def _terms(self, view: View, flow: BaseFlow) -> list[SourceTerm]:
        return [SourceTerm(grid=GridTerm(self, self.interpolation, None))]

    def _brightest_beyond(self, boundary: BoundaryRays, values: np.ndarray) -> float:
        """Find the greatest of `values[x, y]` at the nodes nearest to the rays beyond the field of view."""
        x0, y0 = corner_of(self)
        _, dx, dy = steps_of(self)
        i = np.rint((boundary.r * np.cos(boundary.phi) - x0) / dx)
        j = np.rint((boundary.r * np.sin(boundary.phi) - y0) / dy)
        on_grid = (i >= 0) & (i < values.shape[0]) & (j >= 0) & (j < values.shape[1])
        return float(values[i[on_grid].astype(int), j[on_grid].astype(int)].max(initial=0))
