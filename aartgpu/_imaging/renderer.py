"""A source in front of a camera, prepared once for all its frames. A `Movie` holds one such `Renderer`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import get_args

import numpy as np

from .._backend.arrays import Array
from .._backend.base import chunks
from .._backend.results import DeviceResult, gather
from .._backend.threads import parallel_map
from .._backend.unpickling import rebuilt_by
from .._core import validation
from .._core.errors import warn
from .._core.types import STOKES, Light, Stokes
from .._fluid.base_flow import BaseFlow, on_cones
from .._fluid.photons import Photons
from .._sources.base import Source
from .._sources.monitor import NullMonitor
from .._sources.points import EmissionPoints
from .._sources.structure import RenderContext
from .._transfer.polarization import Polarization, fill_stokes, with_source_field
from .accuracy import AccuracyMonitor, RoughSum
from .cache import CameraCache
from .emitted import EmittedFlux
from .gauss import ErrorEstimate
from .image import Frame, Image
from .layout import refuse_absorption
from .refinement import FINEST_CHECKED, WORST_MISS, is_rough, measured_error, polarized_error, refine

_MOST_DIRECT = 64  # baselines of one frame. Beyond about this many the Fourier grid is quicker, once it is planned
_FRAMES_PER_WAIT = 64  # on the device
_SCANNED_FRAMES = 12  # of a synchrotron source that moves, among which the roughest decides the nodes
_ROUGHER = 1.5  # than the last frame whose error was measured, before another is. That keeps the measurements few
_FEW_NODES = 1 << 18  # Giving each thread whole frames gained 40% at 35 000 nodes of an EHT night, and 7% at 240 000.


def visibilities_of(
    image: Image, u: np.ndarray, v: np.ndarray, stokes: Sequence[Stokes], tolerance: float, reach: float
) -> DeviceResult[np.ndarray]:
    """Give an image's visibilities, shaped (Stokes, point), by whichever sum is quicker.

    `reach` bounds |u| and |v|. It is added as a last baseline, so that all frames of one `reach` share a Fourier grid.
    """
    frames = [image.stokes(name)._frame for name in stokes]
    if len(u) <= _MOST_DIRECT:
        return gather([frame.direct_sums(u, v, tolerance) for frame in frames]).then(np.array)
    pending = [frame.gridded_visibilities(np.append(u, reach), np.append(v, 0), tolerance) for frame in frames]
    return gather(pending).then(lambda values: np.array(values)[:, :-1])


@dataclass(frozen=True)
class Rendering:
    """The checked settings of `Camera.render`."""

    zeta: float
    redshift_power: float
    light: Light
    polarization: Polarization | None

    def __post_init__(self) -> None:
        power = validation.real("redshift_power", self.redshift_power, -10, 10)
        validation.store(self, zeta=validation.positive("zeta", self.zeta, 1e6), redshift_power=power)
        validation.choice("light", self.light, get_args(Light))
        if self.polarization is not None:
            validation.instance("polarization", self.polarization, Polarization)

    def of(self, source: Source) -> "Rendering":
        """Give the settings for one source, whose own magnetic field polarizes its light unless another is given."""
        if self.polarization is None:
            return self
        return replace(self, polarization=with_source_field(self.polarization, source.radiative_properties.fields))


class Renderer:
    """The frames of one source and flow, on the camera's nodes or on finer ones if its tolerance needs them.

    `sibling` renders the same plasma at another frequency, and this one shares with it all that it can.
    """

    def __init__(
        self,
        cache: CameraCache,
        source: Source,
        flow: BaseFlow,
        times: np.ndarray,
        rendering: Rendering,
        sibling: "Renderer | None" = None,
    ) -> None:
        refuse_absorption(source, cache.layout.cones)
        self.source = source
        self.flow = on_cones(flow, cache.layout.cones)
        self.radiative_properties = source.radiative_properties
        self.rendering = rendering.of(source)
        self.resident: dict[int, Array] = sibling.resident if sibling else {}  # the source's grids on the device
        self._backend = cache.nodes.backend
        self._times = times
        self._time_span = (float(times.min()), float(times.max()))
        self._context = RenderContext(
            cache.nodes.view,
            self.flow,
            redshift_power=self.radiative_properties.power(rendering.redshift_power),
            slow_light=rendering.light == "slow",
            farthest=cache.layout.farthest,
        )
        self._monitor = AccuracyMonitor(cache, source, self._context)
        self._measured_roughness = 0.0  # the most at which a frame's error has been measured

        with self._backend.active():
            self._monitor.check_stated_structure(*self._time_span)
            self._use_nodes(cache, sibling)
            first_flux = self._flux_at(times[0])
            if self._monitor.measures:
                self._choose_nodes(may_refine=sibling is None)
            if self.cache is not cache:
                first_flux = self._flux_at(times[0])
                self._monitor.pop_rough_sum()  # That frame has been measured already.
            self.stokes: dict[Stokes, Array] = sibling.stokes if sibling else self._stokes_fractions(self.cache)
            self._monitor.check_first_frame(first_flux)
            if rendering.polarization and self._monitor.measures and sibling is None:
                self._check_polarization(times[0])
        self._first_frame: Frame | None = self._frame_of(first_flux)
        self._first_time = float(times[0])

    def __reduce__(self) -> tuple[object, ...]:
        return rebuilt_by(Renderer, self.cache, self.source, self.flow, self._times, self.rendering)

    def _emission_points(self, cache: CameraCache, photons: Photons, monitor: NullMonitor) -> EmissionPoints:
        """Give the events at which the nodes' rays meet the disk, each with the weight of its intensity in the flux."""
        nodes = cache.nodes
        r = nodes.columns["r"]
        phi = nodes.columns["phi"]
        t = nodes.columns["t"] if self._context.slow_light else self._backend.xp.zeros(nodes.count, dtype=np.float64)
        if self.radiative_properties.beamed:
            weight = cache.weights(self.flow, self.rendering.zeta, self.rendering.redshift_power)
        else:
            weight = nodes.columns["area"]
        return EmissionPoints(self._backend, nodes.view, self.flow, r, phi, t, weight, self.resident, monitor, photons)

    def _photons_of(self, cache: CameraCache) -> Photons:
        nodes = cache.nodes
        return Photons(nodes.pieces, nodes.columns["area"], self._context.slow_light, store=cache.photon_store)

    def _use_nodes(self, cache: CameraCache, sibling: "Renderer | None" = None) -> None:
        """Make these the nodes of all its frames, and prepare the source on them."""
        self.cache = cache
        self.photons: Photons = sibling.photons if sibling else self._photons_of(cache)
        self._monitor.move_to(cache)
        self._sampler = self.source.prepare(self._emission_points(cache, self.photons, self._monitor))

    def _stokes_fractions(self, cache: CameraCache) -> dict[Stokes, Array]:
        """Give Q / I and U / I of every node, if the light is polarized."""
        polarization = self.rendering.polarization
        if polarization is None:
            return {"I": None}
        q = self._empty_frame(cache)
        u = self._empty_frame(cache)
        for part, rays in cache.nodes.pieces():
            fill_stokes(polarization, rays, self.flow, q[part], u[part])
        return {"I": None, "Q": q, "U": u}

    def _empty_frame(self, cache: CameraCache) -> Array:
        return self._backend.xp.empty(cache.nodes.count, dtype=np.float32)

    def _flux_at(self, time: float) -> Array:
        """Give each node's flux, which the monitor checks as it is made."""
        flux = self._empty_frame(self.cache)
        self._sampler(float(time), flux, False)
        return flux

    def _mean_flux(self, time: float, cache: CameraCache) -> Array:
        """Give each node's flux without the random fluctuations, which no two sets of nodes would agree on."""
        flux = self._empty_frame(cache)
        points = self._emission_points(cache, self._photons_of(cache), NullMonitor())
        sampler = self.source.without_fluctuations().prepare(points)
        sampler(float(time), flux, False)
        return flux

    @property
    def _tolerance(self) -> float:
        return max(self.cache.layout.tolerance or 0, FINEST_CHECKED)

    def _needs_measuring(self, estimate: ErrorEstimate) -> bool:
        """Tell whether a frame is rough, and much rougher than any that has been measured."""
        return is_rough(estimate, self._tolerance) and estimate.roughness > _ROUGHER * self._measured_roughness

    def _roughest_frame(self) -> tuple[float, RoughSum] | None:
        """Give the time and the rough sum of the first frame, or of a rougher one if a spot may pass over a kink."""
        times = self._times
        by_time = {times[0]: self._monitor.pop_rough_sum()}
        if self.radiative_properties.fields and not self.source.without_fluctuations().is_stationary:
            for time in np.unique(times[1 :: math.ceil(len(times) / _SCANNED_FRAMES)]):
                self._flux_at(time)
                by_time[time] = self._monitor.pop_rough_sum()
        rough = [(time, rough_sum) for time, rough_sum in by_time.items() if rough_sum]
        return max(rough, key=lambda pair: pair[1].estimate.roughness * pair[1].estimate.total, default=None)

    def _choose_nodes(self, may_refine: bool) -> None:
        """Go over to finer nodes if the camera's own miss its tolerance, and warn if the last still do."""
        roughest = self._roughest_frame()
        if roughest is None:
            return
        time, rough_sum = roughest
        if not self._needs_measuring(rough_sum.estimate):
            return
        if not may_refine or self.cache.refinable_for(self.source) is not self.cache:
            self._measure_error(time, rough_sum)
            return
        refined = refine(self.cache, partial(self._mean_flux, time), self._tolerance, self._monitor.brightest)
        self._monitor.warn_if_missed(rough_sum, refined.error, self._tolerance)
        if refined.cache is not self.cache:
            self._use_nodes(refined.cache)
            self._flux_at(time)
            rough_sum = self._monitor.pop_rough_sum() or rough_sum
        self._measured_roughness = rough_sum.estimate.roughness

    def _measure_error(self, time: float, rough_sum: RoughSum) -> None:
        """Compare a frame with the same on finer nodes, and warn if it misses the tolerance."""
        finer = self.cache.refinable_for(self.source).finer()
        error = measured_error(self.cache, finer, partial(self._mean_flux, time), self._monitor.brightest)
        self._monitor.warn_if_missed(rough_sum, error, self._tolerance)
        self._measured_roughness = rough_sum.estimate.roughness

    def _check_polarization(self, time: float) -> None:
        """Warn if Q or U misses the tolerance. No affordable nodes resolve their jump, so none are tried."""
        flux = self._mean_flux(time, self.cache)
        assert self.cache.rules
        # The null rules need a positive sum, and I + Q and I + U are positive.
        estimates = [self.cache.rules.estimate(flux + flux * self.stokes[name]) for name in STOKES[1:]]
        if not any(is_rough(estimate, self._tolerance) for estimate in estimates):
            return
        finer = self.cache.refinable_for(self.source).finer()
        if finer is None:
            error = max(estimate.error for estimate in estimates)
        else:
            fine_flux = self._mean_flux(time, finer)
            error = polarized_error(self.cache, flux, self.stokes, finer, fine_flux, self._stokes_fractions(finer))
        if error > WORST_MISS * self._tolerance:
            warn(
                f"the camera does not resolve Stokes Q and U, so their errors may reach {error:.0e} of the flux. The "
                "EVPA jumps where the photon runs along the magnetic field: give the Polarization synchrotron=True, "
                "which leaves no polarized light there, or raise max_baseline or tolerance"
            )

    def _frame_of(self, flux: Array) -> Frame:
        layers = range(self.cache.layout.layers)
        return Frame(
            self.cache, layers, flux, self.stokes, self.radiative_properties.frequency, self.radiative_properties.mass
        )

    def _render(self, time: float) -> Frame:
        with self._backend.active():
            flux = self._flux_at(time)
            rough_sum = self._monitor.pop_rough_sum()
            if rough_sum and self._needs_measuring(rough_sum.estimate):
                self._measure_error(time, rough_sum)
        return self._frame_of(flux)

    def frame(self, time: float) -> Frame:
        """Give the frame at `time`. The first was rendered to be checked, and is reused if it is asked for first."""
        first_frame = self._first_frame
        self._first_frame = None
        if first_frame is not None and time == self._first_time:
            return first_frame
        return self._render(time)

    def visibilities_at(
        self, u: np.ndarray, v: np.ndarray, time: np.ndarray, stokes: Sequence[Stokes], tolerance: float
    ) -> np.ndarray:
        """Give the visibility of each point at its own time, shaped (Stokes, point).

        Each frame is rendered once for all its points and Stokes parameters, and a stationary source once in all.
        """
        visibilities = np.zeros((len(stokes), time.size), complex)
        if not time.size:
            return visibilities
        validation.real("the furthest time", time[abs(time).argmax()], -1e12, 1e12)
        with self._backend.active():
            self._monitor.check_stated_structure(float(time.min()), float(time.max()))
        frame_times, frame_index = np.unique(0 * time if self.source.is_stationary else time, return_inverse=True)
        points_by_frame = np.split(np.argsort(frame_index, kind="stable"), np.cumsum(np.bincount(frame_index))[:-1])
        reach = np.maximum(abs(u), abs(v)).max()

        def observe_frame(k: int) -> DeviceResult[np.ndarray]:
            image = Image(frame_times[k], self._render(frame_times[k]))
            points = points_by_frame[k]
            return visibilities_of(image, u[points], v[points], stokes, tolerance, reach)

        in_parallel = (
            len(frame_times) > _FRAMES_PER_WAIT
            and max(map(len, points_by_frame)) <= _MOST_DIRECT
            and self._suits_a_frame_per_thread
        )
        for part in chunks(len(frame_times), _FRAMES_PER_WAIT):
            pending = gather(parallel_map(observe_frame, range(len(frame_times))[part], None if in_parallel else 1))
            visibilities[:, np.concatenate(points_by_frame[part])] = np.hstack(self._backend.fetch(pending))
        return visibilities

    @cached_property
    def _suits_a_frame_per_thread(self) -> bool:
        """Whether each thread should take whole frames. A user's function, which has no terms, may not bear that."""
        is_small = not self._backend.on_device and self.cache.nodes.count < _FEW_NODES
        return is_small and self.source._terms(self._context.view, self.flow) is not None

    @cached_property
    def emitted_flux(self) -> EmittedFlux:
        """The flux of the source in its own plane, out to r = fov, as a function of time."""
        outer = max(self.cache.fov, 2 * self._context.view.outer_horizon)
        context = self._context._replace(times=self._time_span, redshift_power=0, farthest=outer)
        return EmittedFlux(self._backend, self.source, context, self.resident)
