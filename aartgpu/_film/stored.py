"""A picture from rays that are traced and stored first, and then sampled, some tiles at a time.

It serves a camera that stays still, and any source or flow that the fused kernel does not know. The kernels are in
cuda/film/stored.cu.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._geodesics.trace import Rays
from .._transfer.plasma import BYTES_PER_CROSSING
from .rounds import LaunchRound, rounds_for
from .scene import PreparedScene, TilePlan
from .shading import Planes, ShadedRays, plan_groups
from .tiles import ACROSS, ALONG, JOB_LENGTH, LAST, RAYS, Framing, Tiles, cells_in_pixels, cells_on_lines, tile_corner


class TileGroup(NamedTuple):
    """Consecutive tiles and the pixels in which their rays lie, as the struct of this name in cuda/film/stored.cu."""

    first_tile: int
    layers: int
    jobs: Array  # of the whole picture, indexed (tile, layer, field)
    starts: Array  # indexed (tile of the group, layer, first ray or first entry)
    pixels: Array  # a ray on a radial line has four entries of these two, a job's length apart
    shares: Array

    def jobs_and_starts(self, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """Select the rows of some of its tiles, on the host."""
        jobs = self.jobs.reshape(-1, self.layers, JOB_LENGTH)[self.first_tile :]
        return jobs[part], self.starts.reshape(-1, self.layers, 2)[part]


@kernel("film/stored", "blocks", batch=256)
def list_rays(
    part: slice,
    framing: Framing,
    group: TileGroup,
    n: int,
    first_ray: int,
    last_ray: int,
    alpha: Array,
    beta: Array,
    r: Array,
    phi: Array,
    t: Array,
    sign_r: Array,
) -> None:
    """Trace and store the rays of layer n. A CPU has one round of all rays, so `first_ray` and `last_ray` go unused."""
    jobs, starts = (rows[:, n] for rows in group.jobs_and_starts(part))
    for is_on_lines in False, True:
        chosen = np.flatnonzero((jobs[:, RAYS] > 0) & ((jobs[:, LAST] > 0) == is_on_lines))
        if not chosen.size:
            continue
        tiles = Tiles.of(framing, group.first_tile + part.start + chosen)
        if is_on_lines:
            cells = cells_on_lines(framing, n, tiles, jobs[chosen])
        else:
            cells = cells_in_pixels(framing, tiles, jobs[chosen])
        ray, entry = starts[chosen][cells.job].T + cells.number
        for column, values in zip((alpha, beta, r, phi, t, sign_r), framing.lit_crossings(n, cells.point), strict=True):
            column[ray] = values
        if is_on_lines:
            entries = entry + np.outer(range(4), jobs[chosen, RAYS][cells.job])
            group.pixels[entries] = cells.pixel
            group.shares[entries] = cells.share


@kernel("film/stored", "blocks", batch=256)
def sum_rays(
    part: slice,
    width: int,
    tile_side: int,
    group: TileGroup,
    flux: Array,
    with_factors: int,
    factor: Array,
    picture: Array,
) -> None:
    """Add the flux of each ray, times its `factor` if there are any, to the pixels that it lies in."""
    jobs, starts = group.jobs_and_starts(part)
    for tile, n in np.argwhere(jobs[..., RAYS]):
        job = jobs[tile, n]
        ray, entry = starts[tile, n]
        values = flux[ray:][: job[RAYS]]
        if with_factors:
            values = values * factor[ray:][: job[RAYS]]
        if job[LAST]:
            entries = slice(entry, entry + 4 * job[RAYS])
            amounts = group.shares[entries].reshape(4, -1) * values
            np.add.at(picture.reshape(-1), group.pixels[entries], amounts.ravel())
        else:
            left, bottom = tile_corner(group.first_tile + part.start + tile, width, tile_side)
            pixels = picture[bottom : bottom + tile_side, left : left + tile_side]
            pixels += values.reshape(len(pixels), job[ALONG], -1, job[ACROSS]).mean(axis=(1, 3))


class _TracedTiles:
    """The rays of some tiles, layer after layer, with the source prepared for them. `jobs` are theirs, on the host."""

    def __init__(self, scene: PreparedScene, plan: TilePlan, tiles: range, jobs: np.ndarray, planes: Planes) -> None:
        backend = scene.backend
        self._backend = backend
        self._plan = plan
        self._tile_count = len(tiles)
        rays = jobs[..., RAYS]
        entries = rays * np.where(jobs[..., LAST], 4, 0)
        counts = np.array([rays.T, entries.T], np.int64)  # shaped (rays or entries, layer, tile)
        ends = np.cumsum(counts.reshape(2, -1), axis=1).reshape(counts.shape)
        ray_count, entry_count = ends[:, -1, -1].tolist()
        self._group = TileGroup(
            first_tile=tiles.start,
            layers=scene.layers,
            jobs=plan.jobs,
            starts=backend.to_device((ends - counts).T),
            pixels=backend.xp.empty(entry_count, dtype=np.int32),
            shares=backend.xp.empty(entry_count, dtype=np.float32),
        )
        alpha, beta, r, phi, t = (backend.xp.empty(ray_count, dtype=np.float64) for _ in range(5))
        sign_r = backend.xp.empty(ray_count, dtype=np.float32)
        traced = self._trace(jobs, ends[0, :, -1].tolist(), [alpha, beta, r, phi, t, sign_r])
        self._shaded = ShadedRays(scene, plan.pose, traced, [r, phi, t], planes)

    def _trace(
        self, jobs: np.ndarray, layer_ends: Sequence[int], columns: Sequence[Array]
    ) -> Iterator[tuple[slice, Rays]]:
        """Fill the columns one layer at a time, and yield each layer's place in them with its rays."""
        backend = self._backend
        for n, (start, stop) in enumerate(pairwise([0, *layer_ends])):
            if stop == start:
                continue
            rounds = rounds_for(jobs[:, n : n + 1]) if backend.on_device else [LaunchRound(cost=1)]
            for cost, first_ray, last_ray in rounds:
                list_rays.costing(cost)(
                    backend, self._tile_count, self._plan.framing, self._group, n, first_ray, last_ray, *columns
                )
            alpha, beta, r, phi, t, sign_r = (column[start:stop] for column in columns)
            yield slice(start, stop), Rays(self._plan.pose.view, n, alpha, beta, r, phi, t, sign_r, backend)

    def add_to(self, picture: Array, time: float) -> None:
        framing = self._plan.framing
        flux = self._shaded.intensity(time)
        for k in range(len(picture)):
            factor = self._shaded.factors[k]
            with_factors = int(factor.size > 0)
            sum_rays(
                self._backend,
                self._tile_count,
                framing.width,
                framing.tile_side,
                self._group,
                flux,
                with_factors,
                factor,
                picture[k],
            )


class StoredRays:
    """The rays of one pose of the camera. Unless they are kept, only one group of them exists at a time."""

    def __init__(self, scene: PreparedScene, plan: TilePlan, planes: Planes) -> None:
        self._scene = scene
        self._plan = plan
        self._planes = planes
        self._jobs = scene.backend.to_host(plan.jobs)
        self._kept: list[_TracedTiles] = []
        rays = self._jobs[..., RAYS]
        self._rays_before_tile = np.append(0, np.cumsum(rays.sum(axis=1, dtype=np.int64)))
        self.count = int(self._rays_before_tile[-1])
        extra_bytes = 0.0
        if scene.radiative_properties.absorbs:  # a ray of layer n then needs all its n + 1 crossings
            crossings_per_ray = rays.sum(axis=0, dtype=np.int64) @ np.arange(1, scene.layers + 1) / max(self.count, 1)
            extra_bytes = BYTES_PER_CROSSING * crossings_per_ray
        self._group_size, self.can_be_kept = plan_groups(scene, self.count, extra_bytes)

    def _groups(self) -> Iterator[_TracedTiles]:
        before = self._rays_before_tile
        cuts = np.flatnonzero(np.diff(before[:-1] // self._group_size)) + 1
        for start, stop in pairwise([0, *cuts.tolist(), len(self._jobs)]):
            if before[stop] > before[start]:
                yield _TracedTiles(self._scene, self._plan, range(start, stop), self._jobs[start:stop], self._planes)

    def keep(self) -> None:
        """Trace all the rays now, for every frame to come."""
        self._kept = list(self._groups())

    def add_to(self, picture: Array, time: float) -> None:
        for group in self._kept or self._groups():
            group.add_to(picture, time)
