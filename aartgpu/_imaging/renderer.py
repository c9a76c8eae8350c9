"""A source in front of a camera, prepared once for all its frames: what a `Movie` holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import get_args

import numpy as np

from .. import _checks
from .._backend.arrays import Array
from .._backend.base import chunks
from .._backend.later import Later, together
from .._backend.threads import mapped
from .._emission.detail import Scene
from .._emission.flows import AnyFlow, on_cones
from .._emission.photons import Photons
from .._emission.polarization import Polarization, across_the_field, fill_stokes
from .._emission.source import Points, Source, is_stationary, nature_of, sampler_of, terms_of
from .._types import Light, Stokes
from .emitted import EmittedFlux
from .frame import Frame
from .image import Image, frame_of
from .inspection import Inspector
from .layout import refuse_absorption
from .plans import Plans

_MOST_DIRECT = 64  # baselines of one frame. Beyond about this many the Fourier grid is quicker, once it is planned
_MOMENTS_A_WAIT = 64
_FEW_NODES = 1 << 18  # whole frames a thread gained 40% at 35 000 nodes of an EHT night, and 7% at 240 000


def visibilities_of(
    image: Image, u: np.ndarray, v: np.ndarray, stokes: Sequence[Stokes], tolerance: float, reach: float
) -> Later[np.ndarray]:
    """Shaped (Stokes, point). All frames whose baselines are within the same `reach` share one plan."""
    frames = [frame_of(image.stokes(name)) for name in stokes]
    if len(u) <= _MOST_DIRECT:
        return together([frame.direct_sums(u, v, tolerance) for frame in frames]).then(np.array)
    found = [frame.gridded_visibilities(np.append(u, reach), np.append(v, 0), tolerance) for frame in frames]
    return together(found).then(lambda values: np.array(values)[:, :-1])


@dataclass(frozen=True)
class Rendering:
    """The checked settings of `Camera.render`."""

    zeta: float
    redshift_power: float
    light: Light
    polarization: Polarization | None

    def __post_init__(self) -> None:
        power = _checks.real("redshift_power", self.redshift_power, -10, 10)
        _checks.store(self, zeta=_checks.positive("zeta", self.zeta, 1e6), redshift_power=power)
        _checks.choice("light", self.light, get_args(Light))
        if self.polarization is not None:
            _checks.instance("polarization", self.polarization, Polarization)

    def of(self, source: Source) -> "Rendering":
        """Polarized across that source's own field, unless another is given."""
        return replace(
            self, polarization=self.polarization and across_the_field(self.polarization, nature_of(source).fields)
        )


class Renderer:
    """`beside` is one of the same plasma at another frequency, with which it shares all that it can."""

    def __init__(
        self,
        plans: Plans,
        source: Source,
        flow: AnyFlow,
        times: np.ndarray,
        rendering: Rendering,
        beside: "Renderer | None" = None,
    ) -> None:
        refuse_absorption(source, plans.layout.cones)
        flow = on_cones(flow, plans.layout.cones)
        self.plans, self.source, self.flow, self.nature = plans, source, flow, nature_of(source)
        self.rendering = rendering = rendering.of(source)
        nodes, self._backend = plans.nodes, plans.nodes.backend
        self.resident: dict[int, Array] = beside.resident if beside else {}
        slow, self._times = rendering.light == "slow", (float(times.min()), float(times.max()))
        self.photons: Photons = (
            beside.photons if beside else Photons(nodes.pieces, nodes.columns["area"], slow, store=plans.sights)
        )
        power = self.nature.power(rendering.redshift_power)
        self._scene = Scene(nodes.view, flow, None, power, slow, plans.layout.farthest)
        self._inspector = Inspector(plans, source, self._scene)
        with self._backend.active():
            self._inspector.cover(*self._times)
            r, phi, t, weight = (nodes.columns[name] for name in ("r", "phi", "t", "area"))
            t = t if slow else self._backend.xp.zeros(nodes.count, dtype=np.float64)
            if self.nature.beamed:
                weight = plans.weights(flow, rendering.zeta, rendering.redshift_power)
            points = Points(
                self._backend, nodes.view, flow, r, phi, t, weight, self.resident, self._inspector, self.photons
            )
            self._sampler = sampler_of(source, points)
            self.stokes: dict[Stokes, Array] = beside.stokes if beside else {"I": None}
            if (polarization := rendering.polarization) and not beside:
                self.stokes |= {"Q": points.blank(), "U": points.blank()}
                for part, rays in nodes.pieces():
                    fill_stokes(polarization, rays, flow, self.stokes["Q"][part], self.stokes["U"][part])
            first = self._render(times[0])
            self._inspector.first_frame(first.flux)
        self._first: tuple[float, Frame] | None = float(times[0]), first

    def _render(self, time: float) -> Frame:
        with self._backend.active():
            flux = self._backend.xp.empty(self.plans.nodes.count, dtype=np.float32)
            self._sampler(float(time), flux, False)
        layers = range(self.plans.layout.layers)
        return Frame(self.plans, layers, flux, self.stokes, self.nature.frequency, self.nature.mass)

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
        _checks.real("the furthest time", time[abs(time).argmax()], -1e12, 1e12)
        with self._backend.active():
            self._inspector.cover(float(time.min()), float(time.max()))
        moments, which = np.unique(0 * time if is_stationary(self.source) else time, return_inverse=True)
        reach, rows = np.maximum(abs(u), abs(v)).max(), np.argsort(which, kind="stable")
        by_moment = np.split(rows, np.cumsum(np.bincount(which))[:-1])

        def seen(k: int) -> Later[np.ndarray]:
            image, now = Image(moments[k], self._render(moments[k])), by_moment[k]
            return visibilities_of(image, u[now], v[now], stokes, tolerance, reach)

        apart = len(moments) > _MOMENTS_A_WAIT and max(map(len, by_moment)) <= _MOST_DIRECT and self._suits_threads
        for part in chunks(len(moments), _MOMENTS_A_WAIT):
            found = together(mapped(seen, range(len(moments))[part], None if apart else 1))
            out[:, np.concatenate(by_moment[part])] = np.hstack(self._backend.fetch(found))
        return out

    @cached_property
    def _suits_threads(self) -> bool:
        """Whether each should take whole frames. A user's function, which has no terms, may not bear that."""
        small = not self._backend.on_device and self.plans.nodes.count < _FEW_NODES
        return small and terms_of(self.source, self._scene.view, self.flow) is not None

    @cached_property
    def emitted_flux(self) -> EmittedFlux:
        outer = max(self.plans.fov, 2 * self._scene.view.outer_horizon)
        scene = self._scene._replace(times=self._times, redshift_power=0, farthest=outer)
        return EmittedFlux(self._backend, self.source, scene, self.resident)
