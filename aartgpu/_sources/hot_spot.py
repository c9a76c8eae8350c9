"""A Gaussian hot spot that orbits, or drifts with the flow.

Its motion is tabulated as a track, whose three rows are the radius of its centre, its phase less Ω t, and its peak
intensity. The columns lie at even steps of t / (|t| + `_TRACK_SCALE`), so they cover all times and are densest near the
spot's own.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import get_args

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import kernel
from .._core import validation
from .._core.errors import InputError
from .._core.types import Motion
from .._core.units import DEGREES, LENGTH_IN_M, RADIANS_PER_M, TIME_IN_M
from .._fluid.base_flow import BaseFlow, may_be_cached, velocity_of
from .._geodesics import kerr
from .._geodesics.view import View
from .base import Source
from .monitor import BoundaryRays
from .points import EmissionPoints, Sampler, checked_events, write_or_add
from .structure import GAUSSIAN_REACH, GaussianStructure, RenderContext, Structure, orbiting_gaussians
from .terms import SourceTerm, SpotParameters

_TRACK_STEPS = 1 << 17
_TRACK_SCALE = 1000.0  # M
_ARRIVED = 1e-7  # this far from the horizon, in M, the spot has fallen in


def _column_at(track: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Give the column of a track, with its fraction, at times that are counted from the spot's own."""
    return (track.shape[1] - 1) * (1 + time / (abs(time) + _TRACK_SCALE)) / 2


def _interpolate_track(track: np.ndarray, time: np.ndarray) -> np.ndarray:
    column = _column_at(track, time)
    node = np.minimum(column.astype(np.int64), track.shape[1] - 2)
    return track[:, node] + (column - node) * (track[:, node + 1] - track[:, node])


def _weighted_spot(
    spot: SpotParameters, r: np.ndarray, phi: np.ndarray, t: np.ndarray, weight: np.ndarray | float
) -> np.ndarray:
    """Compute `weight` times the intensity of a spot, at times t that are counted from its own.

    I = peak exp(-d² / (2 width²) - t² / (2 lifetime²)), where d² = (r - r_c)² + 4 r r_c sin²((φ - φ_c) / 2) is the flat
    distance from its centre (r_c, φ_c).
    """
    centre, phase, peak = _interpolate_track(spot.track, t)
    distance_squared = (r - centre) ** 2 + 4 * r * centre * np.sin((phi - phase - spot.omega * t) / 2) ** 2
    return np.asarray(weight * peak * np.exp(-spot.sharpness * distance_squared - spot.fading * t**2))


@kernel("sources/sources")
def hot_spot(
    part: slice,
    time: float,
    spot: SpotParameters,
    radius: Array,
    phi: Array,
    t: Array,
    weight: Array,
    add: int,
    out: Array,
) -> None:
    write_or_add(_weighted_spot(spot, radius[part], phi[part], time + t[part], weight[part]), out[part], bool(add))


def _advect(view: View, flow: BaseFlow, radius: float, omega: float) -> np.ndarray:
    """Follow a point that moves with the flow from `radius`, into the past and the future.

    It obeys dr/dt = -infall(r) and dφ/dt = Ω(r). The result has rows of r and φ - `omega` t, at the times of a track.
    """
    edge = view.outer_horizon + _ARRIVED

    def rates(_: float, state: np.ndarray) -> list[np.ndarray]:
        r = state[0]
        angular_velocity, infall = velocity_of(flow, view, max(r, edge))
        is_outside = r > edge
        return [-infall * is_outside, angular_velocity - omega]

    def solve(times: np.ndarray) -> np.ndarray:
        solution = scipy.integrate.solve_ivp(
            rates, (0, times[-1]), [radius, 0], "LSODA", dense_output=True, rtol=1e-9, atol=1e-9
        )
        return np.asarray(solution.sol(times))

    steps = np.linspace(0, 1, _TRACK_STEPS // 2 + 1)
    times = _TRACK_SCALE * steps / np.maximum(1 - steps, 1 / _TRACK_STEPS)
    past = solve(-times)
    future = solve(times)
    return np.hstack([past[:, :0:-1], future])


_advect_cached = lru_cache(maxsize=8)(_advect)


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
        omega = self.angular_velocity
        if omega is not None:
            omega = validation.real("angular_velocity", omega, -1e3, 1e3, unit=RADIANS_PER_M)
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
            angular_velocity=omega,
            lifetime=lifetime,
        )
        if self.motion == "flow" and omega is not None:
            raise InputError(f"angular_velocity={omega} needs motion='circular': with motion='flow' the flow sets it")

    def evaluate(self, r: ArrayLike, phi: ArrayLike, t: ArrayLike) -> np.ndarray:
        if self.angular_velocity is None:
            raise InputError(
                "this HotSpot cannot be evaluated without a view and a flow, because the flow sets its motion: "
                "give it motion='circular' and an angular_velocity"
            )
        r, phi, t = checked_events(r, phi, t)
        spot = self._parameters_for(self.angular_velocity, self._circular_track())
        return _weighted_spot(spot, r, phi, t - self.time, 1.0)

    def prepare(self, points: EmissionPoints) -> Sampler:
        backend = points.backend
        spot = self._parameters(points.view, points.flow)
        spot_on_backend = spot._replace(track=backend.to_device(spot.track))

        def sample(time: float, out: Array, add: bool) -> None:
            age = time - self.time
            hot_spot(
                backend, out.size, age, spot_on_backend, points.r, points.phi, points.t, points.weight, int(add), out
            )
            points.monitor.outside(lambda boundary: self._brightest_beyond(boundary, spot, age))

        return sample

    def structure(self, context: RenderContext) -> list[Structure]:
        self._check_radius(context.view)
        name = f"a hot spot of width {self.width:g} M"
        lifetime = self.lifetime or math.inf
        falls = self.motion == "flow"
        if context.flow is None:
            extent = (0.0, math.inf) if falls else (self.radius, self.radius)
            return list(
                orbiting_gaussians(
                    context, name, self.width, extent, self.radius, falls, lifetime, self.angular_velocity
                )
            )
        visited = self._visible_track(context, context.flow)[0]
        if not visited.size:
            return []
        r = np.unique(np.geomspace(visited.min(), visited.max(), 16 if falls else 1))
        if falls:
            omega, infall = map(tuple, velocity_of(context.flow, context.view, r))
        else:
            omega = (self._omega(context.view, context.flow),)
            infall = (0,)
        return [GaussianStructure(context, name, self.width, tuple(r), omega, infall, self.radius, lifetime)]

    def accuracy_warnings(self, context: RenderContext) -> list[str]:
        assert context.flow
        omega = self._omega(context.view, context.flow)
        if self.motion == "flow" and context.times:
            error = self._interpolation_error(context, context.flow)
            if error > 0.01 * self.width:
                return [
                    f"this far from its own time, {self.time:g}, the hot spot is followed only to {error:.1g} M: "
                    "give its radius and phase at a time nearer the frames"
                ]
        if self.angular_velocity is not None:
            # Its speed past an observer of zero angular momentum is |Ω g_φφ + g_tφ| / √Δ.
            a = context.view.spin
            r = self.radius
            g_phi_phi = r * r + a * a * (1 + 2 / r)
            speed = abs(omega * g_phi_phi - 2 * a / r) / math.sqrt(kerr.delta(a, r))
            if speed > 1:
                return [
                    f"at r = {r:g}, angular_velocity={omega:g} moves the hot spot at {speed:.3g} times light's speed"
                ]
        return []

    @property
    def _fades(self) -> bool:
        return self.lifetime is not None or self.motion == "flow"

    def _terms(self, view: View, flow: BaseFlow) -> list[SourceTerm]:
        return [SourceTerm(spot=(self.time, self._parameters(view, flow)))]

    def _why_dark(self, context: RenderContext) -> str | None:
        if self.radius - GAUSSIAN_REACH * self.width > context.farthest and self.motion == "circular":
            return f"the hot spot at r = {self.radius:g} is outside the field of view: widen `fov`"
        # One frame may well come before a flare, but a whole movie that misses it is a mistake.
        first, last = context.times or (0.0, 0.0)
        delay = 3 * context.farthest  # of light from the far side of the disk, with an orbit to spare
        with_delays = context._replace(times=(first - delay, last + delay))
        if first == last or self._visible_track(with_delays, context.flow_or_default).size:
            return None
        return (
            f"the hot spot shines only round its own time, {self.time:g} M, and the frames run from {first:g} to "
            f"{last:g} M: change its `time`, or the frames' `times`"
        )

    def _check_radius(self, view: View) -> None:
        if self.radius <= view.outer_horizon:
            raise InputError(f"the hot spot's radius {self.radius:g} is inside the horizon at {view.outer_horizon:.6g}")

    def _omega(self, view: View, flow: BaseFlow) -> float:
        """Give its angular velocity at its own time."""
        self._check_radius(view)
        if self.angular_velocity is not None:
            return self.angular_velocity
        return float(velocity_of(flow, view, self.radius)[0])

    def _circular_track(self) -> np.ndarray:
        return np.array([[self.radius] * 2, [math.radians(self.phase)] * 2, [1.0] * 2])

    def _track(self, view: View, flow: BaseFlow) -> np.ndarray:
        if self.motion == "circular":
            return self._circular_track()
        advect = _advect_cached if may_be_cached(flow) else _advect
        r, turn = advect(view, flow, self.radius, self._omega(view, flow))
        # Seen from afar the centre stops on the horizon, but the gas behind it falls in too. What is left is taken as
        # the share of the Gaussian outside the horizon less that inside, which vanishes with the gap.
        gap = np.maximum(np.append(r, self.radius) - view.outer_horizon - 2 * _ARRIVED, 0)
        remaining = scipy.special.erf(gap / (math.sqrt(2) * self.width))
        peak = np.minimum(remaining[:-1] / (remaining[-1] or 1), 1)  # 1 at its own radius
        return np.array([r, turn + math.radians(self.phase), peak])

    def _parameters(self, view: View, flow: BaseFlow) -> SpotParameters:
        return self._parameters_for(self._omega(view, flow), self._track(view, flow))

    def _parameters_for(self, omega: float, track: np.ndarray) -> SpotParameters:
        fading = 0.5 / self.lifetime**2 if self.lifetime else 0.0
        return SpotParameters(omega, 0.5 / self.width**2, fading, track.shape[1] - 1, _TRACK_SCALE, track)

    def _visible_track(self, context: RenderContext, flow: BaseFlow) -> np.ndarray:
        """Give the columns of its track at which it shines during the context's times."""
        track = self._track(context.view, flow)
        reach = GAUSSIAN_REACH * (self.lifetime or math.inf)
        times = np.array(context.times or (-1e13, 1e13)) - self.time
        if times[0] > reach or times[1] < -reach:
            return track[:, :0]
        first, last = _column_at(track, np.clip(times, -reach, reach)).astype(np.int64)
        track = track[:, max(first - 1, 0) : last + 3]
        return track[:, track[2] > 1e-8]

    def _interpolation_error(self, context: RenderContext, flow: BaseFlow) -> float:
        """Estimate, in M, how far its centre strays between two columns: an eighth of the second difference."""
        radius, phase, peak = self._visible_track(context, flow)
        errors = np.hypot(np.diff(radius, 2), radius[1:-1] * np.diff(phase, 2)) / 8 * peak[1:-1]
        return float(errors.max(initial=0))

    def _brightest_beyond(self, boundary: BoundaryRays, spot: SpotParameters, age: float) -> float:
        """Find its greatest intensity outside the field of view, whose edge is a polygon in the disk."""
        r, phi, t = (array[0] for array in boundary)
        keeps_its_radius = spot.track[0, 0] == spot.track[0, -1]
        if keeps_its_radius and self.radius + GAUSSIAN_REACH * self.width < r.min():
            return 0.0
        now = age + t
        centre, phase, peak = _interpolate_track(spot.track, now)
        # The polygon's vertices and sides, as x + iy from the spot's centre.
        vertex = r * np.exp(1j * phi) - centre * np.exp(1j * (phase + spot.omega * now)) + 1e-100
        side = np.roll(vertex, -1) - vertex
        distance = abs(vertex + side * np.clip(-(vertex * side.conj()).real / (abs(side) ** 2 + 1e-100), 0, 1))
        nearest = distance.argmin()
        exponent = (now[nearest] / (self.lifetime or math.inf)) ** 2
        winding = abs(np.angle(1 + side / vertex).sum())
        if winding > np.pi:  # the centre is inside
            exponent += (distance[nearest] / self.width) ** 2
        return float(peak[nearest]) * math.exp(-exponent / 2)
