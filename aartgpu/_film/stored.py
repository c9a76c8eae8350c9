"""A picture from rays that are traced first and then sampled, some tiles at a time. The twin of cuda/film/stored.cu."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._geodesics.trace import Rays
from .._transfer.plasma import BYTES_PER_CROSSING
from .rounds import Round, rounds_for
from .scene import Plan, PreparedScene
from .shading import Planes, Shaded, grouping
from .tiles import ACROSS, ALONG, JOB, LAST, RAYS, Framing, Tiles, cells_in_pixels, cells_on_spokes


def _rows(part: slice, first_tile: int, layers: int, jobs: Array, starts: Array) -> tuple[np.ndarray, np.ndarray]:
    return jobs.reshape(-1, layers, JOB)[first_tile:][part], starts.reshape(-1, layers, 2)[part]


@kernel("film/stored", "blocks", batch=256)
def list_rays(part: slice, *arguments: Array) -> None:
    f = Framing(*arguments[:14])
    first_tile, layers, n, jobs, starts, *columns, pixels, shares = arguments[16:]  # a CPU has one round, of all rays
    jobs, starts = (each[:, n] for each in _rows(part, first_tile, layers, jobs, starts))
    for on_spokes in False, True:
        if (chosen := np.flatnonzero((jobs[:, RAYS] > 0) & ((jobs[:, LAST] > 0) == on_spokes))).size:
            tiles = Tiles.of(f, first_tile + part.start + chosen)
            cells = cells_on_spokes(f, n, tiles, jobs[chosen]) if on_spokes else cells_in_pixels(f, tiles, jobs[chosen])
            ray, entry = starts[chosen][cells.job].T + cells.number
            for column, values in zip(columns, f.lit_crossings(n, cells.place), strict=True):
                column[ray] = values
            if on_spokes:
                entries = entry + np.outer(range(4), jobs[chosen, RAYS][cells.job])
                pixels[entries], shares[entries] = cells.pixel, cells.share


@kernel("film/stored", "blocks", batch=256)
def sum_rays(
    part: slice, width: int, tile_side: int, first_tile: int, layers: int, jobs: Array, starts: Array, *arrays: Array
) -> None:
    pixels, shares, flux, with_factors, factor, picture = arrays
    jobs, starts = _rows(part, first_tile, layers, jobs, starts)
    for tile, n in np.argwhere(jobs[..., RAYS]):
        job, (ray, entry) = jobs[tile, n], starts[tile, n]
        values = flux[ray:][: job[RAYS]] * (factor[ray:][: job[RAYS]] if with_factors else 1)
        if job[LAST]:
            entries = slice(entry, entry + 4 * job[RAYS])
            np.add.at(picture.reshape(-1), pixels[entries], (shares[entries].reshape(4, -1) * values).ravel())
        else:
            bottom, left = np.multiply(divmod(first_tile + part.start + tile, -(-width // tile_side)), tile_side)
            place = picture[bottom : bottom + tile_side, left : left + tile_side]
            place += values.reshape(len(place), job[ALONG], -1, job[ACROSS]).mean(axis=(1, 3))


class _Group:
    """The rays of some tiles, layer after layer, with the source prepared for them."""

    def __init__(self, subject: PreparedScene, plan: Plan, tiles: range, jobs: np.ndarray, planes: Planes) -> None:
        self._backend, self._jobs, self._tiles, xp = subject.backend, plan.jobs, tiles, subject.backend.xp
        self._grid = plan.framing.width, plan.framing.tile_side
        counts = np.array([jobs[..., RAYS], jobs[..., RAYS] * np.where(jobs[..., LAST], 4, 0)], np.int64).transpose(
            0, 2, 1
        )
        ends = np.cumsum(counts.reshape(2, -1), axis=1).reshape(counts.shape)
        self._starts, (self._count, entries) = self._backend.to_device((ends - counts).T), ends[:, -1, -1].tolist()
        self._pixels, self._shares = xp.empty(entries, dtype=np.int32), xp.empty(entries, dtype=np.float32)
        columns = [xp.empty(self._count, dtype=dtype) for dtype in (*[np.float64] * 5, np.float32)]

        def traced() -> Iterator[tuple[slice, Rays]]:
            for n, (start, stop) in enumerate(pairwise([0, *ends[0, :, -1].tolist()])):
                if stop > start:
                    listed = tiles.start, subject.layers, n, plan.jobs, self._starts, *columns
                    rounds = rounds_for(jobs[:, n : n + 1]) if self._backend.on_device else [Round(cost=1)]
                    for cost, first_ray, last_ray in rounds:
                        arguments = *plan.framing, first_ray, last_ray, *listed, self._pixels, self._shares
                        list_rays.costing(cost)(self._backend, len(tiles), *arguments)
                    alpha, beta, r, phi, t, sign_r = (column[start:stop] for column in columns)
                    yield slice(start, stop), Rays(plan.shot.view, n, alpha, beta, r, phi, t, sign_r, self._backend)

        self._shaded = Shaded(subject, plan.shot, traced(), columns[2:5], planes)

    def add_to(self, picture: Array, time: float) -> None:
        flux = self._shaded.intensity(time)
        entries = self._tiles.start, self._jobs.shape[1], self._jobs, self._starts, self._pixels, self._shares
        for k in range(len(picture)):
            factor = self._shaded.factors[k]
            sum_rays(
                self._backend, len(self._tiles), *self._grid, *entries, flux, int(factor.size > 0), factor, picture[k]
            )


class StoredRays:
    """Of one shot. Unless they are kept, only one group of them exists at a time."""

    def __init__(self, subject: PreparedScene, plan: Plan, planes: Planes) -> None:
        self._subject, self._plan, self._planes, backend = subject, plan, planes, subject.backend
        self._jobs, self._kept = backend.to_host(plan.jobs), list[_Group]()
        self._before = np.append(0, np.cumsum(self._jobs[..., RAYS].sum(axis=1, dtype=np.int64)))
        self.count, by_layer = int(self._before[-1]), self._jobs[..., RAYS].sum(axis=0, dtype=np.int64)
        crossings = by_layer @ np.arange(1, subject.layers + 1) / max(self.count, 1)
        more = BYTES_PER_CROSSING * crossings * subject.nature.absorbs
        self._size, self.can_be_kept = grouping(subject, self.count, more)

    def _groups(self) -> Iterator[_Group]:
        cuts = np.flatnonzero(np.diff(self._before[:-1] // self._size)) + 1
        for start, stop in pairwise([0, *cuts.tolist(), len(self._jobs)]):
            if self._before[stop] > self._before[start]:
                yield _Group(self._subject, self._plan, range(start, stop), self._jobs[start:stop], self._planes)

    def keep(self) -> None:
        self._kept = list(self._groups())

    def add_to(self, picture: Array, time: float) -> None:
        for group in self._kept or self._groups():
            group.add_to(picture, time)
