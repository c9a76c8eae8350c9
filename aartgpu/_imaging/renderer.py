"""A source in front of a camera, prepared once for all its frames: what a `Movie` holds."""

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
from .._sources.base import EmissionPoints, Source
from .._sources.monitor import NullMonitor
from .._sources.structure import RenderContext
from .._transfer.polarization import Polarization, fill_stokes, with_source_field
from .accuracy import AccuracyMonitor, Suspicion
from .cache import CameraCache
from .emitted import EmittedFlux
from .frame import Frame
from .gauss import Estimate
from .image import Image
from .layout import refuse_absorption
from .refinement import FINEST_CHECKED, WORST_MISS, is_suspect, measured_error, polarized_error, refined

_MOST_DIRECT = 64  # baselines of one frame. Beyond about this many the Fourier grid is quicker, once it is planned
_MOMENTS_A_WAIT = 64
_SCANNED_FRAMES = 12  # of a synchrotron source that moves, among which the roughest decides the nodes
_ROUGHER = 1.5  # than the last frame whose error was measured, before another is. That keeps the measurements few
_FEW_NODES = 1 << 18  # whole frames a thread gained 40% at 35 000 nodes of an EHT night, and 7% at 240 000


def visibilities_of(
    image: Image, u: np.ndarray, v: np.ndarray, stokes: Sequence[Stokes], tolerance: float, reach: float
) -> DeviceResult[np.ndarray]:
    """Shaped (Stokes, point). All frames whose baselines are within the same `reach` share one plan."""
    frames = [image.stokes(name)._frame for name in stokes]
    if len(u) <= _MOST_DIRECT:
        return gather([frame.direct_sums(u, v, tolerance) for frame in frames]).then(np.array)
    found = [frame.gridded_visibilities(np.append(u, reach), np.append(v, 0), tolerance) for frame in frames]
    return gather(found).then(lambda values: np.array(values)[:, :-1])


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
        """Polarized across that source's own field, unless another is given."""
        return replace(
            self,
            polarization=self.polarization and with_source_field(self.polarization, source.radiative_properties.fields),
        )


class Renderer:
    """`beside` is one of the same plasma at another frequency, with which it shares all that it can."""

    def __init__(
        self,
        plans: CameraCache,
        source: Source,
        flow: BaseFlow,
        times: np.ndarray,
        rendering: Rendering,
        beside: "Renderer | None" = None,
    ) -> None:
        refuse_absorption(source, plans.layout.cones)
        flow = on_cones(flow, plans.layout.cones)
        self.source, self.flow, self.nature = source, flow, source.radiative_properties
        self.rendering = rendering = rendering.of(source)
        nodes, self._backend = plans.nodes, plans.nodes.backend
        self.resident: dict[int, Array] = beside.resident if beside else {}
        slow, self._times = rendering.light == "slow", (float(times.min()), float(times.max()))
        self._all_times = times
        power = self.nature.power(rendering.redshift_power)
        self._scene = RenderContext(nodes.view, flow, None, power, slow, plans.layout.farthest)
        self._inspector = AccuracyMonitor(plans, source, self._scene)
        self._measured_roughness = 0.0  # the most at which a frame's error has been measured
        with self._backend.active():
            self._inspector.cover(*self._times)
            self._prepare(plans, beside)
            first = self._flux_at(times[0])
            if self._inspector.measures:
                self._choose_nodes(times, may_refine=beside is None)
            if self.plans is not plans:
                first = self._flux_at(times[0])
                self._inspector.take_suspicion()
            self.stokes: dict[Stokes, Array] = beside.stokes if beside else self._stokes_fractions(self.plans)
            self._inspector.first_frame(first)
            if rendering.polarization and self._inspector.measures and beside is None:
                self._judge_polarization(times[0])
        self._first: tuple[float, Frame] | None = float(times[0]), self._frame_of(first)

    def __reduce__(self) -> tuple[object, ...]:
        return rebuilt_by(Renderer, self.plans, self.source, self.flow, self._all_times, self.rendering)

    def _points(self, plans: CameraCache, photons: Photons, monitor: NullMonitor) -> EmissionPoints:
        nodes = plans.nodes
        r, phi, t, weight = (nodes.columns[name] for name in ("r", "phi", "t", "area"))
        if not self._scene.slow_light:
            t = self._backend.xp.zeros(nodes.count, dtype=np.float64)
        if self.nature.beamed:
            weight = plans.weights(self.flow, self.rendering.zeta, self.rendering.redshift_power)
        return EmissionPoints(self._backend, nodes.view, self.flow, r, phi, t, weight, self.resident, monitor, photons)

    def _photons_of(self, plans: CameraCache) -> Photons:
        return Photons(plans.nodes.pieces, plans.nodes.columns["area"], self._scene.slow_light, store=plans.sights)

    def _prepare(self, plans: CameraCache, beside: "Renderer | None" = None) -> None:
        """Make these the nodes of all its frames."""
        self.plans = plans
        self.photons: Photons = beside.photons if beside else self._photons_of(plans)
        self._inspector.move_to(plans)
        self._sampler = self.source.prepare(self._points(plans, self.photons, self._inspector))

    def _stokes_fractions(self, plans: CameraCache) -> dict[Stokes, Array]:
        """Give Q / I and U / I of every node, if the light is polarized."""
        stokes: dict[Stokes, Array] = {"I": None}
        if polarization := self.rendering.polarization:
            stokes |= {"Q": self._blank(plans), "U": self._blank(plans)}
            for part, rays in plans.nodes.pieces():
                fill_stokes(polarization, rays, self.flow, stokes["Q"][part], stokes["U"][part])
        return stokes

    def _blank(self, plans: CameraCache) -> Array:
        return self._backend.xp.empty(plans.nodes.count, dtype=np.float32)

    def _flux_at(self, time: float) -> Array:
        flux = self._blank(self.plans)
        self._sampler(float(time), flux, False)
        return flux

    def _mean_flux(self, time: float, plans: CameraCache) -> Array:
        """Give each node's flux without the random fluctuations, which no two sets of nodes would agree on."""
        flux = self._blank(plans)
        points = self._points(plans, self._photons_of(plans), NullMonitor())
        self.source.without_fluctuations().prepare(points)(float(time), flux, False)
        return flux

    @property
    def _tolerance(self) -> float:
        return max(self.plans.layout.tolerance or 0, FINEST_CHECKED)

    def _needs_measuring(self, estimate: Estimate) -> bool:
        """Tell whether a frame is rough, and much rougher than any that has been measured."""
        return is_suspect(estimate, self._tolerance) and estimate.roughness > _ROUGHER * self._measured_roughness

    def _roughest_frame(self, times: np.ndarray) -> tuple[float, Suspicion] | None:
        """Give the time and the suspicion of the first frame, or of a rougher one if a spot may pass over a kink."""
        suspicions = {times[0]: self._inspector.take_suspicion()}
        if self.nature.fields and not self.source.without_fluctuations().is_stationary:
            for time in np.unique(times[1:][:: math.ceil(len(times) / _SCANNED_FRAMES)]):
                self._flux_at(time)
                suspicions[time] = self._inspector.take_suspicion()
        found = [(time, suspicion) for time, suspicion in suspicions.items() if suspicion]
        return max(found, key=lambda pair: pair[1].estimate.roughness * pair[1].estimate.total, default=None)

    def _choose_nodes(self, times: np.ndarray, may_refine: bool) -> None:
        """Go over to finer nodes if the camera's own miss its tolerance, and warn if the last still do."""
        roughest = self._roughest_frame(times)
        if roughest is None or not self._needs_measuring(roughest[1].estimate):
            return
        time, suspicion = roughest
        if not may_refine or self.plans.planned_for(self.source) is not self.plans:
            self._measure(time, suspicion)
            return
        chosen = refined(self.plans, partial(self._mean_flux, time), self._tolerance, self._inspector.brightest)
        self._inspector.report(suspicion, chosen.error, self._tolerance)
        if chosen.plans is not self.plans:
            self._prepare(chosen.plans)
            self._flux_at(time)
            suspicion = self._inspector.take_suspicion() or suspicion
        self._measured_roughness = suspicion.estimate.roughness

    def _measure(self, time: float, suspicion: Suspicion) -> None:
        finer = self.plans.planned_for(self.source).finer()
        error = measured_error(self.plans, finer, partial(self._mean_flux, time), self._inspector.brightest)
        self._inspector.report(suspicion, error, self._tolerance)
        self._measured_roughness = suspicion.estimate.roughness

    def _judge_polarization(self, time: float) -> None:
        """Warn if Q or U misses the tolerance. No affordable nodes resolve their jump, so none are tried."""
        flux = self._mean_flux(time, self.plans)
        assert self.plans.rules
        # The rules judge a positive sum, and I + Q and I + U are positive.
        estimates = [self.plans.rules.estimate(flux + flux * self.stokes[name]) for name in STOKES[1:]]
        if not any(is_suspect(estimate, self._tolerance) for estimate in estimates):
            return
        finer = self.plans.planned_for(self.source).finer()
        if finer is None:
            error = max(estimate.error for estimate in estimates)
        else:
            fine_flux = self._mean_flux(time, finer)
            error = polarized_error(self.plans, flux, self.stokes, finer, fine_flux, self._stokes_fractions(finer))
        if error > WORST_MISS * self._tolerance:
            warn(
                f"the camera does not resolve Stokes Q and U, so their errors may reach {error:.0e} of the flux. The "
                "EVPA jumps where the photon runs along the magnetic field: give the Polarization synchrotron=True, "
                "which leaves no polarized light there, or raise max_baseline or tolerance"
            )

    def _frame_of(self, flux: Array) -> Frame:
        layers = range(self.plans.layout.layers)
        return Frame(self.plans, layers, flux, self.stokes, self.nature.frequency, self.nature.mass)

    def _render(self, time: float) -> Frame:
        with self._backend.active():
            flux = self._flux_at(time)
            suspicion = self._inspector.take_suspicion()
            if suspicion and self._needs_measuring(suspicion.estimate):
                self._measure(time, suspicion)
        return self._frame_of(flux)

    def frame(self, time: float) -> Frame:
        """The first was rendered to be judged, and is handed over if it is asked for first."""
        first, self._first = self._first, None
        return first[1] if first and first[0] == time else self._render(time)

    def visibilities_at(
        self, u: np.ndarray, v: np.ndarray, time: np.ndarray, stokes: Sequence[Stokes], tolerance: float
    ) -> np.ndarray:
        """Shaped (Stokes, point). Each frame is rendered once for all of them, and a steady source once in all."""
        out = np.zeros((len(stokes), time.size), complex)
        if not time.size:
            return out
        validation.real("the furthest time", time[abs(time).argmax()], -1e12, 1e12)
        with self._backend.active():
            self._inspector.cover(float(time.min()), float(time.max()))
        moments, which = np.unique(0 * time if self.source.is_stationary else time, return_inverse=True)
        reach, rows = np.maximum(abs(u), abs(v)).max(), np.argsort(which, kind="stable")
        by_moment = np.split(rows, np.cumsum(np.bincount(which))[:-1])

        def seen(k: int) -> DeviceResult[np.ndarray]:
            image, now = Image(moments[k], self._render(moments[k])), by_moment[k]
            return visibilities_of(image, u[now], v[now], stokes, tolerance, reach)

        apart = len(moments) > _MOMENTS_A_WAIT and max(map(len, by_moment)) <= _MOST_DIRECT and self._suits_threads
        for part in chunks(len(moments), _MOMENTS_A_WAIT):
            found = gather(parallel_map(seen, range(len(moments))[part], None if apart else 1))
            out[:, np.concatenate(by_moment[part])] = np.hstack(self._backend.fetch(found))
        return out

    @cached_property
    def _suits_threads(self) -> bool:
        """Whether each should take whole frames. A user's function, which has no terms, may not bear that."""
        small = not self._backend.on_device and self.plans.nodes.count < _FEW_NODES
        return small and self.source._terms(self._scene.view, self.flow) is not None

    @cached_property
    def emitted_flux(self) -> EmittedFlux:
        outer = max(self.plans.fov, 2 * self._scene.view.outer_horizon)
        scene = self._scene._replace(times=self._times, redshift_power=0, farthest=outer)
        return EmittedFlux(self._backend, self.source, scene, self.resident)
