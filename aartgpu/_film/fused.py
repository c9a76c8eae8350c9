"""A picture in one launch that stores no rays, for the sources and flows that cuda/film/fused.cu knows."""

from collections.abc import Iterable
from typing import NamedTuple, get_args

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Kernel
from .._core.types import ColorBy
from .._geodesics.view import View
from .._sources.grid_sampling import TAPS, FrameBuffer, GridGeometry, GridResponse, frame_at, geometry_of, response_of
from .._sources.terms import GridTerm, SourceTerm
from .rounds import COST_OF_A_RAY, LaunchRound, rounds_for
from .scene import PreparedScene, TilePlan

# Its reference implementation is `StoredRays`, which the numpy backend always takes.
render_tiles = Kernel("film/fused", "render_tiles", style="blocks")
_CONSTANT, _JOHNSON, _SPOT = range(3)  # the kinds of term
_RAYS_PER_PIXEL = 2  # of a usual frame at quality 1, rounded up. Measured: `bench/run.py pictures`


class FusedSource(NamedTuple):
    """The source at one time, as the struct of this name in cuda/film/fused.cu."""

    time: float
    term_count: int
    terms: Array
    spot_tracks: Array


class FusedGrid(NamedTuple):
    """The one grid that terms may share, with all its frames, as the struct of this name in cuda/film/fused.cu."""

    taps: int  # 0 if no term is on a grid
    geometry: GridGeometry
    buffer: FrameBuffer
    response: GridResponse


def _term_table(terms: list[SourceTerm]) -> tuple[np.ndarray, np.ndarray]:
    """Lay terms out as rows of `SourceTerm` in cuda/film/fused.cu, and join the tracks of their spots end to end."""
    rows = np.zeros((len(terms), 10))
    tracks = [np.zeros(1)]  # so that the array is never empty
    for row, term in zip(rows, terms, strict=True):
        parameters: tuple[float, ...] = ()
        if term.spot:
            kind = _SPOT
            own_time, spot = term.spot
            track_start = sum(map(len, tracks))
            parameters = own_time, spot.omega, spot.sharpness, spot.fading, spot.steps, spot.track_scale, track_start
            tracks.append(spot.track.ravel())
        elif term.johnson:
            kind = _JOHNSON
            parameters = term.johnson
        else:
            kind = _CONSTANT
        row[: 3 + len(parameters)] = kind, term.grid is not None, term.scale, *parameters
    return rows, np.concatenate(tracks)


class FusedRenderer:
    """The source, laid out for the fused kernel. It holds for one spin, on which profiles and tracks depend."""

    def __init__(self, scene: PreparedScene, terms: list[SourceTerm], grid: GridTerm | None) -> None:
        backend = scene.backend
        self._scene = scene
        self._grid = grid
        rows, tracks = _term_table(terms)
        self._source = FusedSource(0.0, len(terms), backend.to_device(rows), backend.to_device(tracks))
        self._frames = scene.resident[id(grid.cube)] if grid else backend.xp.empty(1, dtype=np.float32)

    @classmethod
    def if_possible(cls, scene: PreparedScene, view: View) -> "FusedRenderer | None":
        """Make one if the kernel knows the flow and every term, and they use at most one grid, which is in memory."""
        if scene.backend.name == "numpy" or scene.flow._kernel_parameters(view) is None:
            return None
        terms = scene.source._terms(view, scene.flow) or []
        grids = {term.grid for term in terms if term.grid}
        if not terms or len(grids) > 1 or any(scene.resident.get(id(grid.cube)) is None for grid in grids):
            return None
        return cls(scene, terms, next(iter(grids), None))

    def _grid_at(self, time: float) -> FusedGrid:
        if not self._grid:  # the kernel then reads only `taps`
            geometry = GridGeometry(1, 1, 1, 1, 1, 1, 1, 1, 1)
            return FusedGrid(0, geometry, FrameBuffer(self._frames, 1, 1, 1, 0, 0, 0, 0.0), response_of(None))
        cube, interpolation, lognormal = self._grid
        geometry = geometry_of(cube, interpolation)
        now, fraction = frame_at(cube, time)
        nt = geometry.nt
        # The buffer holds every frame, so its range covers all that a ray can reach.
        buffer = FrameBuffer(self._frames, nt, geometry.nx, geometry.ny, now % nt, -nt - 1, nt + 2, fraction)
        return FusedGrid(TAPS[interpolation], geometry, buffer, response_of(lognormal))

    def add_to(self, picture: Array, time: float, plan: TilePlan, color_by: ColorBy) -> None:
        scene = self._scene
        flow = scene.flow_parameters(plan.pose.view)
        shading = scene.shading(plan.pose)
        source = self._source._replace(time=time)
        grid = self._grid_at(time)
        tint = get_args(ColorBy).index(color_by)
        for cost, first_ray, last_ray in self._rounds(plan):
            render_tiles.costing(cost)(
                scene.backend,
                plan.framing.tile_count,
                plan.framing,
                flow,
                shading,
                source,
                grid,
                tint,
                scene.layers,
                plan.jobs,
                first_ray,
                last_ray,
                picture,
            )

    def _rounds(self, plan: TilePlan) -> Iterable[LaunchRound]:
        """Assume a typical tile's cost unless a long launch is fatal, since reading the plan makes the host wait."""
        backend = self._scene.backend
        if backend.has_watchdog:
            return rounds_for(backend.to_host(plan.jobs))
        rays = _RAYS_PER_PIXEL * (plan.framing.tile_side * plan.quality) ** 2
        return [LaunchRound(COST_OF_A_RAY * rays)]
