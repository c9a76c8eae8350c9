"""A Gaussian spot that orbits, or drifts with the flow."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import get_args

import numpy as np
import scipy

from .._backend.arrays import Array
from .._backend.base import kernel
from .._core import validation
from .._core.errors import InputError
from .._core.types import Motion
from .._core.units import DEGREES, LENGTH_IN_M, RADIANS_PER_M, TIME_IN_M
from .._fluid.base_flow import BaseFlow, velocity_of
from .._geodesics import kerr
from .._geodesics.view import View
from .base import EmissionPoints, Sampler, Source, write_or_add
from .monitor import BoundaryRays
from .structure import GAUSSIAN_REACH, GaussianStructure, RenderContext, Structure, orbiting_gaussians
from .terms import SourceTerm

_TRACK_STEPS, _TRACK_SCALE = 1 << 17, 1000.0
_ARRIVED = 1e-7  # this far from the horizon, in M, the spot has fallen in


def _place(track: np.ndarray, time: np.ndarray) -> np.ndarray:
    """A track is tabulated at even steps of t / (|t| + scale)."""
    return (track.shape[1] - 1) * (1 + time / (abs(time) + _TRACK_SCALE)) / 2


def _followed(track: np.ndarray, time: np.ndarray) -> np.ndarray:
    place = _place(track, time)
    node = np.minimum(place.astype(np.int64), track.shape[1] - 2)
    return track[:, node] + (place - node) * (track[:, node + 1] - track[:, node])


@kernel("sources/sources")
def hot_spot(
    part: slice,
    time: float,
    omega: float,
    sharpness: float,
    fading: float,
    steps: int,
    track_scale: float,
    track: Array,
    radius: Array,
    phi: Array,
    t: Array,
    weight: Array,
    add: int,
    out: Array,
) -> None:
    now, r = time + t[part], radius[part]
    centre, phase, peak = _followed(track, now)
    distance2 = (r - centre) ** 2 + 4 * r * centre * np.sin((phi[part] - phase - omega * now) / 2) ** 2
    write_or_add(weight[part] * peak * np.exp(-sharpness * distance2 - fading * now**2), out[part], bool(add))


def _carried(view: View, flow: BaseFlow, radius: float, omega: float) -> np.ndarray:
    """The radius, and the turn less `omega` t, of a point that moves with the flow."""
    edge = view.outer_horizon + _ARRIVED

    def rates(_: float, state: np.ndarray) -> list[np.ndarray]:
        turning, infall = velocity_of(flow, view, max(state[0], edge))
        return [-infall * (state[0] > edge), turning - omega]

    place = np.linspace(0, 1, _TRACK_STEPS // 2 + 1)
    times, options = _TRACK_SCALE * place / np.maximum(1 - place, 1 / _TRACK_STEPS), {"rtol": 1e-9, "atol": 1e-9}
    past, future = (
        scipy.integrate.solve_ivp(rates, (0, way[-1]), [radius, 0], "LSODA", dense_output=True, **options).sol(way)
        for way in (-times, times)
    )
    return np.hstack([past[:, :0:-1], future])


_carried_by_a_fixed_flow = lru_cache(maxsize=8)(_carried)


@dataclass(frozen=True)
class HotSpot(Source):
    """A Gaussian of unit peak and standard deviation `width`, which at `time` is at `radius` and `phase` (degrees).

    With `motion="circular"` it keeps its radius, at the flow's angular velocity there or at `angular_velocity`
    (radians per M). With `motion="flow"` its centre follows the flow, inward too, and it fades as it passes through
    the horizon. A `lifetime` makes it a flare, Gaussian in time with that standard deviation. The redshift is always
    that of the flow.
    """

    radius: float
    width: float = 0.5
    phase: float = 0.0
    time: float = 0.0
    motion: Motion = "circular"
    angular_velocity: float | None = None
    lifetime: float | None = None

    def __post_init__(self) -> None:
        speed = self.angular_velocity
        if speed is not None:
            speed = validation.real("angular_velocity", speed, -1e3, 1e3, unit=RADIANS_PER_M)
        lifetime = self.lifetime
        if lifetime is not None:
            lifetime = validation.real("lifetime", lifetime, 1e-6, 1e12, unit=TIME_IN_M)
        validation.store(
            self,
            radius=validation.positive("radius", self.radius, 1e6, unit=LENGTH_IN_M),
            width=validation.real("width", self.width, 1e-6, 1e6, unit=LENGTH_IN_M),
            phase=validation.real("phase", self.phase, unit=DEGREES),
            time=validation.real("time", self.time, -1e12, 1e12, unit=TIME_IN_M),
            motion=validation.choice("motion", self.motion, get_args(Motion)),
            angular_velocity=speed,
            lifetime=lifetime,
        )
        if self.motion == "flow" and speed is not None:
            raise InputError(f"angular_velocity={speed} needs motion='circular': with motion='flow' the flow sets it")

    @property
    def _fades(self) -> bool:
        return self.lifetime is not None or self.motion == "flow"

    def _check_radius(self, view: View) -> None:
        if self.radius <= view.outer_horizon:
            raise InputError(f"the hot spot's radius {self.radius:g} is inside the horizon at {view.outer_horizon:.6g}")

    def _omega(self, view: View, flow: BaseFlow) -> float:
        self._check_radius(view)
        if self.angular_velocity is not None:
            return self.angular_velocity
        return float(velocity_of(flow, view, self.radius)[0])

    def _track(self, view: View, flow: BaseFlow) -> np.ndarray:
        """Its radius, its phase less Ω t, and its peak intensity, at the times of `_place`."""
        if self.motion == "circular":
            return np.array([[self.radius] * 2, [math.radians(self.phase)] * 2, [1.0] * 2])
        carried = _carried_by_a_fixed_flow if flow.cacheable else _carried
        r, turn = carried(view, flow, self.radius, self._omega(view, flow))
        # Seen from afar the centre stops on the horizon, but the gas behind it falls in too. What is left is taken as
        # the share of the Gaussian outside the horizon less that inside, which vanishes with the gap.
        gap = np.maximum(np.append(r, self.radius) - view.outer_horizon - 2 * _ARRIVED, 0)
        left = scipy.special.erf(gap / (math.sqrt(2) * self.width))
        return np.array([r, turn + math.radians(self.phase), np.minimum(left[:-1] / (left[-1] or 1), 1)])

    def _stretch(self, scene: RenderContext, flow: BaseFlow) -> np.ndarray:
        """The part of its track on which it is seen."""
        track, reach = self._track(scene.view, flow), GAUSSIAN_REACH * (self.lifetime or math.inf)
        times = np.array(scene.times or (-1e13, 1e13)) - self.time
        if times[0] > reach or times[1] < -reach:
            return track[:, :0]
        first, last = _place(track, np.clip(times, -reach, reach)).astype(np.int64)
        track = track[:, max(first - 1, 0) : last + 3]
        return track[:, track[2] > 1e-8]

    def accuracy_warnings(self, scene: RenderContext) -> list[str]:
        assert scene.flow
        a, r, omega = scene.view.spin, self.radius, self._omega(scene.view, scene.flow)
        if self.motion == "flow":
            radius, phase, peak = self._stretch(scene, scene.flow) if scene.times else np.zeros((3, 0))
            stray = np.hypot(np.diff(radius, 2), radius[1:-1] * np.diff(phase, 2)) / 8 * peak[1:-1]
            if stray.max(initial=0) > 0.01 * self.width:
                return [
                    f"this far from its own time, {self.time:g}, the hot spot is followed only to {stray.max():.1g} M: "
                    "give its radius and phase at a time nearer the frames"
                ]
        elif self.angular_velocity is not None:
            g_phi = r * r + a * a * (1 + 2 / r)
            speed = abs(omega * g_phi - 2 * a / r) / math.sqrt(kerr.delta(a, r))
            if speed > 1:
                return [
                    f"at r = {r:g}, angular_velocity={omega:g} moves the hot spot at {speed:.3g} times light's speed"
                ]
        return []

    def _why_dark(self, scene: RenderContext) -> str | None:
        if self.radius - GAUSSIAN_REACH * self.width > scene.farthest and self.motion == "circular":
            return f"the hot spot at r = {self.radius:g} is outside the field of view: widen `fov`"
        # One frame may well come before a flare, but a whole movie that misses it is a mistake.
        first, last = scene.times or (0.0, 0.0)
        delay = 3 * scene.farthest  # of light from the far side of the disk, with an orbit to spare
        seen = scene._replace(times=(first - delay, last + delay))
        if first == last or self._stretch(seen, scene.flow_or_default).size:
            return None
        return (
            f"the hot spot shines only round its own time, {self.time:g} M, and the frames run from {first:g} to "
            f"{last:g} M: change its `time`, or the frames' `times`"
        )

    def structure(self, scene: RenderContext) -> list[Structure]:
        self._check_radius(scene.view)
        name, life = f"a hot spot of width {self.width:g} M", self.lifetime or math.inf
        if scene.flow is None:
            falls, turning = self.motion == "flow", self.angular_velocity
            extent = (0.0, math.inf) if falls else (self.radius, self.radius)
            return list(orbiting_gaussians(scene, name, self.width, extent, self.radius, falls, life, turning))
        if not (visited := self._stretch(scene, scene.flow)[0]).size:
            return []
        r = np.unique(np.geomspace(visited.min(), visited.max(), 16 if self.motion == "flow" else 1))
        omega, infall = (
            velocity_of(scene.flow, scene.view, r)
            if self.motion == "flow"
            else ([self._omega(scene.view, scene.flow)], [0])
        )
        return [GaussianStructure(scene, name, self.width, tuple(r), tuple(omega), tuple(infall), self.radius, life)]

    def _beyond(self, surround: BoundaryRays, track: np.ndarray, omega: float, time: float) -> float:
        """The brightest that it is outside the field of view, from where its centre lies against the edge."""
        r, phi, t = (array[0] for array in surround)
        if track[0, 0] == track[0, -1] and self.radius + GAUSSIAN_REACH * self.width < r.min():
            return 0.0
        centre, phase, peak = _followed(track, now := time + t)
        start = r * np.exp(1j * phi) - centre * np.exp(1j * (phase + omega * now)) + 1e-100
        side = np.roll(start, -1) - start
        distance = abs(start + side * np.clip(-(start * side.conj()).real / (abs(side) ** 2 + 1e-100), 0, 1))
        inside, nearest = abs(np.angle(1 + side / start).sum()) > np.pi, distance.argmin()
        exponent = inside * (distance[nearest] / self.width) ** 2 + (now[nearest] / (self.lifetime or math.inf)) ** 2
        return float(peak[nearest]) * math.exp(-exponent / 2)

    def _shape(self, track: np.ndarray) -> tuple[float, float, int, float]:
        return 0.5 / self.width**2, 0.5 / self.lifetime**2 if self.lifetime else 0.0, track.shape[1] - 1, _TRACK_SCALE

    def _terms(self, view: View, flow: BaseFlow) -> list[SourceTerm]:
        track = self._track(view, flow)
        return [SourceTerm(spot=((self.time, self._omega(view, flow), *self._shape(track)), track))]

    def prepare(self, points: EmissionPoints) -> Sampler:
        backend, omega = points.backend, self._omega(points.view, points.flow)
        track = self._track(points.view, points.flow)
        shape = self._shape(track)
        arrays = backend.to_device(track), points.r, points.phi, points.t, points.weight

        def sample(time: float, out: Array, add: bool) -> None:
            hot_spot(backend, out.size, time - self.time, omega, *shape, *arrays, int(add), out)
            points.monitor.outside(lambda surround: self._beyond(surround, track, omega, time - self.time))

        return sample
