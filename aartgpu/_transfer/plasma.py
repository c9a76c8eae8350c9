"""Radiative transfer through a thermal plasma, along rays that cross it several times.

Light from one crossing is dimmed by the earlier ones of the same ray, which lie between it and the observer.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._core.units import GAS_UNITS
from .._fluid.magnetic import MagneticField
from .._fluid.photons import Photons, fill_pitch_and_path
from .._geodesics.crossing import crossings
from .._sources.base import Source
from .._sources.grid_sampling import GridSampler
from .._sources.monitor import NullMonitor
from .._sources.points import EmissionPoints, Sampler
from .thin_disk import SlabConstants, SlabCrossings, add_optical_depth, slab_intensity

BYTES_PER_CROSSING = 120  # its event, its photon, and three sources on grids
_LARGEST_EXPONENT = 87  # whose exponential float32 still holds


class RayCrossings(NamedTuple):
    """The photons at a source's points, and at the earlier crossings of the same rays.

    The points are in the order of their layers, so those from `starts[n]` on have an earlier crossing n. The arrays of
    the earlier crossings hold all those with n = 0, then all with n = 1, and so on.
    """

    own: list[Array]  # g, the sine of the pitch angle, and r / |k_vertical|
    earlier: list[Array]  # the same three
    earlier_events: list[Array]  # r, φ and t
    starts: list[int]

    @classmethod
    def face_on(cls, points: EmissionPoints) -> "RayCrossings":
        """Describe gas at rest that is seen from above, across its field, with nothing in front of it."""
        ones = points.backend.xp.full(points.r.size, 1, dtype=np.float32)
        return cls([ones, ones, points.r.astype(np.float32)], [], [], [])

    @classmethod
    def traced(cls, points: EmissionPoints, photons: Photons, field: MagneticField) -> "RayCrossings":
        """Trace the earlier crossings of the points' rays, and work out the photon at every crossing."""
        backend = points.backend
        xp = backend.xp
        pieces = list(photons.pieces())
        last_layer = max((rays.n for _, rays in pieces), default=0)
        starts = [min(part.start for part, rays in pieces if rays.n > n) for n in range(last_layer)]
        own_count = points.r.size
        earlier_count = sum(own_count - start for start in starts)
        count = own_count + earlier_count
        task = f"absorption along {count:.3g} crossings"
        backend.require_memory(BYTES_PER_CROSSING * count, task, "use fewer rays or layers")

        own = [xp.empty(own_count, dtype=np.float32) for _ in range(3)]
        for part, rays in pieces:
            g, pitch_sine, path = (array[part] for array in own)
            fill_pitch_and_path(rays, points.flow, field, [g, pitch_sine, path])
            path *= rays.r.astype(np.float32)

        earlier = [xp.empty(earlier_count, dtype=np.float32) for _ in range(3)]
        events = [xp.empty(earlier_count, dtype=np.float64) for _ in range(3)]
        event_r, event_phi, event_t = events
        filled = 0
        for n in range(last_layer):
            for _, later in pieces:
                if later.n <= n:
                    continue
                r, phi, t, sign_r = crossings(backend, points.view, n, later.alpha, later.beta)
                rays = replace(later, n=n, r=r, phi=phi + photons.azimuth, t=t, sign_r=sign_r)
                part = slice(filled, filled + r.size)
                filled = part.stop
                g, pitch_sine, path = (array[part] for array in earlier)
                fill_pitch_and_path(rays, points.flow, field, [g, pitch_sine, path])
                # Edge-on, a first crossing may lie at infinity. It has no depth, but a source must be defined there.
                missed = xp.isnan(r)
                event_r[part] = xp.where(missed, later.r, r)
                event_phi[part] = xp.where(missed, 0.0, rays.phi)
                event_t[part] = xp.where(missed, 0.0, t) if photons.slow_light else 0.0
                path *= event_r[part].astype(np.float32)
        return cls(own, earlier, events, starts)


@kernel("transfer/synchrotron")
def take_logarithm(part: slice, values: Array) -> None:
    values[part] = np.log(values[part])


@kernel("transfer/synchrotron")
def lognormal_fluctuation(part: slice, gain: float, bias: float, noise: Array, mean: Array, out: Array) -> None:
    """Write `mean` × exp(`gain` F + `bias`). The `noise` F is exactly 0 off its grid, where the factor is 1."""
    exponent = np.minimum(gain * noise[part] + bias, _LARGEST_EXPONENT)
    out[part] = mean[part] * np.exp(np.where(noise[part] != 0, exponent, 0))


class _PlasmaSampler:
    """The density, the temperature and the field's strength at some points, as functions of time.

    A random field that several of them share is interpolated once, which is most of the cost of a frame. The last
    frame's values are kept for its other frequencies.
    """

    def __init__(self, properties: Sequence[Source], points: EmissionPoints) -> None:
        self._points = points
        self._last_frame: tuple[float, list[Array]] | None = None

        terms = [source._lognormal_grid() for source in properties]
        grids = [term[:2] if term else None for term in terms]  # each with its interpolation
        shared = next((grid for grid in grids if grid and grids.count(grid) > 1), None)
        self._exp_noise = None
        if shared:
            grid, interpolation = shared
            self._exp_noise = GridSampler(grid, points, interpolation, (1.0, 0.0))
        # The gain and the bias with which each property follows the shared field, if it does.
        self._lognormals = [term.lognormal if term and term[:2] == shared else None for term in terms]

        # The values of each property if it is steady, its mean if it follows the shared field, or else its sampler.
        self._prepared: list[Array | Sampler] = []
        for source, lognormal, unit in zip(properties, self._lognormals, GAS_UNITS, strict=True):
            in_unit = replace(points, unit=unit)
            if lognormal or source.is_stationary:
                sample_mean = source.without_fluctuations().prepare(in_unit)
                values = points.blank()
                sample_mean(0.0, values, False)
                del sample_mean  # and what it holds, before the next is prepared
                self._prepared.append(values)
            else:
                self._prepared.append(source.prepare(in_unit))

    def at(self, time: float) -> list[Array]:
        last_frame = self._last_frame
        if last_frame and last_frame[0] == time:
            return last_frame[1]
        self._last_frame = None

        points = self._points
        if self._exp_noise:
            noise = points.blank()
            self._exp_noise(time, noise, False)
            take_logarithm(points.backend, noise.size, noise)
        frame = []
        for prepared, lognormal in zip(self._prepared, self._lognormals, strict=True):
            if lognormal:
                values = points.blank()
                lognormal_fluctuation(points.backend, noise.size, *lognormal, noise, prepared, values)
            elif callable(prepared):
                values = points.blank()
                prepared(time, values, False)
            else:
                values = prepared
            frame.append(values)
        self._last_frame = time, frame
        return frame


class Plasma:
    """The gas at a source's points and at the earlier crossings of their rays. It serves every frequency."""

    def __init__(self, properties: Sequence[Source], points: EmissionPoints, ray_crossings: RayCrossings) -> None:
        self._backend = points.backend
        self._crossings = ray_crossings

        def sampler_at(r: Array, phi: Array, t: Array) -> _PlasmaSampler:
            ones = points.backend.xp.full(r.size, 1, dtype=np.float32)
            unweighted = replace(points, r=r, phi=phi, t=t, weight=ones, monitor=NullMonitor(), photons=None)
            return _PlasmaSampler(properties, unweighted)

        self._own_gas = sampler_at(points.r, points.phi, points.t)
        self._earlier_gas = sampler_at(*ray_crossings.earlier_events) if ray_crossings.starts else None

    def _foreground_depth(self, time: float, constants: SlabConstants, first: int, count: int) -> Array:
        """Sum the optical depth in front of each point, from the `first` that has any to the last of all `count`."""
        depth = self._backend.xp.empty(count - first, dtype=np.float32)
        if self._earlier_gas is None:
            return depth
        earlier = SlabCrossings(*self._crossings.earlier, *self._earlier_gas.at(time))
        done = 0
        for n, start in enumerate(self._crossings.starts):
            crossing_n = earlier.sliced(slice(done, None))
            add_optical_depth(self._backend, count - start, constants, crossing_n, int(n > 0), depth[start - first :])
            done += count - start
        return depth

    def integrate_transfer(
        self,
        time: float,
        constants: SlabConstants,
        janskys: float,
        weight: Array,
        out: Array,
        add: bool,
        hottest: float = 1e300,
    ) -> None:
        """Write or add each point's term of I = Σ_n g³ B_ν (1 - exp(-τ_n)) exp(-τ_0 - … - τ_(n-1)), times `weight`.

        `janskys` is that of `to_janskys`. Only plasma below the temperature `hottest` emits, but all of it absorbs.
        """
        starts = self._crossings.starts
        first_dimmed = starts[0] if starts else out.size
        foreground_depth = self._foreground_depth(time, constants, first_dimmed, out.size)
        own = SlabCrossings(*self._crossings.own, *self._own_gas.at(time))
        for part, has_foreground in (slice(0, first_dimmed), False), (slice(first_dimmed, out.size), True):
            slab_intensity(
                self._backend,
                part.stop - part.start,
                constants,
                own.sliced(part),
                janskys,
                hottest,
                weight[part],
                int(has_foreground),
                foreground_depth,
                int(add),
                out[part],
            )
