"""A picture in one launch that stores no rays, for the sources and flows that cuda/film/fused.cu knows."""

import math
from collections.abc import Iterable
from typing import get_args

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Kernel
from .._core.types import ColorBy
from .._geodesics.view import View
from .._sources.grid import frames_of, steps_of
from .._sources.grid_sampling import TAPS, grid_of, response_of
from .._sources.terms import GridTerm, SourceTerm
from .rounds import COST_OF_A_RAY, Round, rounds_for
from .scene import Plan, PreparedScene

# Its twin is `StoredRays`, which the numpy backend always takes.
render_tiles = Kernel("film/fused", "render_tiles", style="blocks")
_CONSTANT, _JOHNSON, _SPOT = range(3)
_RAYS_A_PIXEL = 2  # of a usual frame at quality 1, rounded up. Measured: `bench/run.py pictures`


def _laid_out(terms: list[SourceTerm]) -> tuple[np.ndarray, np.ndarray]:
    rows, tracks = np.zeros((len(terms), 10)), [np.zeros(1)]
    for row, term in zip(rows, terms, strict=True):
        kind, numbers = (_JOHNSON, term.johnson) if term.johnson else (_CONSTANT, ())
        if term.spot:
            kind, numbers = _SPOT, (*term.spot[0], sum(map(len, tracks)))
            tracks.append(term.spot[1].ravel())
        row[: 3 + len(numbers)] = kind, term.grid is not None, term.scale, *numbers
    return rows, np.concatenate(tracks)


class MovingRays:
    """For one spin."""

    def __init__(self, subject: PreparedScene, terms: list[SourceTerm], grid: GridTerm | None) -> None:
        self._subject, self._grid, backend = subject, grid, subject.backend
        self._terms = len(terms), *map(backend.to_device, _laid_out(terms))
        self._frames = subject.resident[id(grid.cube)] if grid else backend.xp.empty(1, dtype=np.float32)

    @classmethod
    def if_possible(cls, subject: PreparedScene, view: View) -> "MovingRays | None":
        if subject.backend.name == "numpy" or subject.flow._kernel_parameters(view) is None:
            return None
        terms = subject.source._terms(view, subject.flow) or []
        grids = {term.grid for term in terms if term.grid}
        if not terms or len(grids) > 1 or any(subject.resident.get(id(grid.cube)) is None for grid in grids):
            return None
        return cls(subject, terms, next(iter(grids), None))

    def _grid_at(self, time: float) -> tuple[Array, ...]:
        if not self._grid:
            return 0, *[1] * 9, self._frames, 0, 0.0, *response_of(None)
        cube, interpolation, lognormal = self._grid
        whole, fraction = divmod((time - cube.start) / steps_of(cube)[0], 1)
        now = int(whole) % len(frames_of(cube)), fraction
        return TAPS[interpolation], *grid_of(cube, interpolation), self._frames, *now, *response_of(lognormal)

    def add_to(self, picture: Array, time: float, plan: Plan, color_by: ColorBy) -> None:
        subject, (shot, framing, jobs, _) = self._subject, plan
        shading = *subject.flow_numbers(shot.view), *subject.shading, math.radians(shot.azimuth)
        source, tint = (time, *self._terms, *self._grid_at(time)), get_args(ColorBy).index(color_by)
        arguments = *framing, *shading, *source, tint, subject.layers, jobs
        for cost, first_ray, last_ray in self._rounds(plan):
            render_tiles.costing(cost)(subject.backend, framing.tiles, *arguments, first_ray, last_ray, picture)

    def _rounds(self, plan: Plan) -> Iterable[Round]:
        """Reading the plan makes the host wait, so a typical tile's cost must do unless a long launch is fatal."""
        backend = self._subject.backend
        if backend.has_watchdog:
            return rounds_for(backend.to_host(plan.jobs))
        rays = _RAYS_A_PIXEL * (plan.framing.tile_side * plan.quality) ** 2
        return [Round(COST_OF_A_RAY * rays)]
