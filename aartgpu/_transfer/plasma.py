"""A plasma at every crossing of some rays: their own, and the earlier ones that lie in front of those."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._core.units import GAS_UNITS
from .._fluid.magnetic import MagneticField
from .._fluid.photons import Photons, fill_pitch_and_path
from .._geodesics.tracing_kernels import crossings
from .._sources.base import EmissionPoints, Sampler, Source
from .._sources.grid_sampling import GridSampler
from .._sources.monitor import NullMonitor
from .thin_disk import Constants, absorb, glow

BYTES_A_CROSSING = 120  # its event and its sight, and three sources on grids


class Sightlines(NamedTuple):
    """`own` and `earlier` are g, sin θ and r / |k_vertical|.

    The earlier crossings number 0 come first, of all the points from `starts[0]` on; then number 1, and so on.
    """

    own: list[Array]
    earlier: list[Array]
    events: list[Array]  # their r, φ and t
    starts: list[int]

    @classmethod
    def traced(cls, points: EmissionPoints, photons: Photons, field: MagneticField) -> "Sightlines":
        backend, xp, count, pieces = points.backend, points.backend.xp, points.r.size, list(photons.pieces())
        starts = [
            min(part.start for part, rays in pieces if rays.n > n) for n in range(pieces[-1][1].n if pieces else 0)
        ]
        more = sum(count - start for start in starts)
        what = f"absorption along {count + more:.3g} crossings"
        backend.require_memory(BYTES_A_CROSSING * (count + more), what, "use fewer rays or layers")
        own, earlier = ([xp.empty(size, dtype=np.float32) for _ in range(3)] for size in (count, more))
        events, done = [xp.empty(more, dtype=np.float64) for _ in range(3)], 0
        for part, rays in pieces:
            fill_pitch_and_path(rays, points.flow, field, [array[part] for array in own])
            own[2][part] *= rays.r.astype(np.float32)
        for n in range(len(starts)):
            for _, later in [piece for piece in pieces if piece[1].n > n]:
                r, phi, t, sign_r = crossings(backend, points.view, n, later.alpha, later.beta)
                rays, place = (
                    replace(later, n=n, r=r, phi=phi + photons.azimuth, t=t, sign_r=sign_r),
                    slice(done, done + r.size),
                )
                fill_pitch_and_path(rays, points.flow, field, [array[place] for array in earlier])
                # Edge-on, a first crossing may lie at infinity. It has no depth, but a source must be defined there.
                for event, value, usual in zip(
                    events, (r, rays.phi, t * photons.slow_light), (later.r, 0.0, 0.0), strict=True
                ):
                    event[place] = xp.where(xp.isnan(r), usual, value)
                earlier[2][place] *= events[0][place].astype(np.float32)
                done = place.stop
        return cls(own, earlier, events, starts)


@kernel("transfer/synchrotron")
def take_logarithm(part: slice, values: Array) -> None:
    values[part] = np.log(values[part])


@kernel("transfer/synchrotron")
def fluctuate(part: slice, gain: float, bias: float, noise: Array, mean: Array, out: Array) -> None:
    out[part] = mean[part] * np.exp(np.minimum(gain * noise[part] + bias, 87) * (noise[part] != 0))


class _Sampled:
    """Density, temperature and strength at some points. The last frame's are kept, for its other frequencies."""

    def __init__(self, parts: Sequence[Source], points: EmissionPoints) -> None:
        grids = [part._lognormal_grid() for part in parts]
        kinds = [grid and grid[:2] for grid in grids]
        # A field that several share is interpolated once, which is most of the cost of a frame.
        shared = next((kind for kind in kinds if kind and kinds.count(kind) > 1), None)
        self._points, self._noise = points, GridSampler(shared[0], points, shared[1], (1.0, 0.0)) if shared else None
        self._responses = [grid.lognormal if grid and grid[:2] == shared else None for grid in grids]
        self._parts: list[Array | Sampler] = []
        for part, response, unit in zip(parts, self._responses, GAS_UNITS, strict=True):
            in_unit = replace(points, unit=unit)
            if response or part.is_stationary:
                part.without_fluctuations().prepare(in_unit)(0.0, values := points.blank(), False)
                self._parts.append(values)
            else:
                self._parts.append(part.prepare(in_unit))
        self._last: tuple[float, list[Array]] | None = None

    def at(self, time: float) -> list[Array]:
        if (last := self._last) and last[0] == time:
            return last[1]
        self._last, points, values = None, self._points, list(self._parts)
        if self._noise:
            self._noise(time, noise := points.blank(), False)
            take_logarithm(points.backend, noise.size, noise)
        for k, (part, response) in enumerate(zip(self._parts, self._responses, strict=True)):
            values[k] = points.blank() if response or callable(part) else part
            if response:
                fluctuate(points.backend, noise.size, *response, noise, part, values[k])
            elif callable(part):
                part(time, values[k], False)
        self._last = time, values
        return values


class Plasma:
    def __init__(self, parts: Sequence[Source], points: EmissionPoints, lines: Sightlines) -> None:
        self._backend, self._lines = points.backend, lines

        def sampled(r: Array, phi: Array, t: Array) -> _Sampled:
            ones = points.backend.xp.full(r.size, 1, dtype=np.float32)
            return _Sampled(parts, replace(points, r=r, phi=phi, t=t, weight=ones, monitor=NullMonitor(), photons=None))

        self._own = sampled(points.r, points.phi, points.t)
        self._earlier = sampled(*lines.events) if lines.starts else None

    def shine(
        self,
        time: float,
        constants: Constants,
        janskys: float,
        weight: Array,
        out: Array,
        add: bool,
        hottest: float = 1e300,
    ) -> None:
        backend, lines, count = self._backend, self._lines, out.size
        hidden, done = lines.starts[0] if lines.starts else count, 0
        in_front = backend.xp.empty(count - hidden, dtype=np.float32)
        gas = [*lines.earlier, *self._earlier.at(time)] if self._earlier else []
        for n, start in enumerate(lines.starts):
            absorb(
                backend,
                count - start,
                *constants,
                *(array[done:] for array in gas),
                int(n > 0),
                in_front[start - hidden :],
            )
            done += count - start
        gas = [*lines.own, *self._own.at(time)]
        for behind, part in enumerate([slice(0, hidden), slice(hidden, count)]):
            light = janskys, hottest, weight[part], behind, in_front, int(add), out[part]
            glow(backend, part.stop - part.start, *constants, *(array[part] for array in gas), *light)
