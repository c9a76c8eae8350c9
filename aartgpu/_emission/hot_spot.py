"""A Gaussian spot that orbits, or drifts with the flow."""

import math
from dataclasses import dataclass

import numpy as np

from .. import _checks
from .._backend.base import Array, kernel
from .._errors import InputError
from .._geometry.view import View
from .flows import AnyFlow
from .source import Points, Sampler, Source, write

_TRACK_STEPS, _TRACK_SCALE = 1 << 17, 1000.0


@kernel("sources")
def hot_spot(
    part: slice, time: float, omega: float, sharpness: float, fading: float, steps: int, track_scale: float,
    track_r: Array, track_phi: Array, radius: Array, phi: Array, t: Array, weight: Array, add: int, out: Array,
) -> None:  # fmt: skip
    now, r = time + t[part], radius[part]
    place, nodes = now / (abs(now) + track_scale), np.linspace(-1, 1, steps + 1)
    centre, phase = np.interp(place, nodes, track_r), np.interp(place, nodes, track_phi) + omega * now
    distance2 = (r - centre) ** 2 + 4 * r * centre * np.sin((phi[part] - phase) / 2) ** 2
    write(weight[part] * np.exp(-sharpness * distance2 - fading * now**2), out[part], bool(add))


@dataclass(frozen=True)
class HotSpot(Source):
    """A Gaussian of unit peak and standard deviation `width`, which at `time` is at `radius` and `phase` (degrees).

    With `motion="circular"` it keeps its radius, at the flow's angular velocity there or at `angular_velocity`
    (radians per M). With `motion="flow"` its centre follows the flow, inward too. A `lifetime` makes it a flare,
    Gaussian in time with that standard deviation. The redshift is always that of the flow.
    """

    radius: float
    width: float = 0.5
    phase: float = 0.0
    time: float = 0.0
    motion: str = "circular"
    angular_velocity: float | None = None
    lifetime: float | None = None

    def __post_init__(self) -> None:
        speed, lifetime = self.angular_velocity, self.lifetime
        _checks.store(
            self,
            radius=_checks.positive("radius", self.radius, 1e6),
            width=_checks.real("width", self.width, 1e-6, 1e6),
            phase=_checks.real("phase", self.phase),
            time=_checks.real("time", self.time, -1e12, 1e12),
            motion=_checks.choice("motion", self.motion, ("circular", "flow")),
            angular_velocity=None if speed is None else _checks.real("angular_velocity", speed, -1e3, 1e3),
            lifetime=None if lifetime is None else _checks.real("lifetime", lifetime, 1e-6, 1e12),
        )
        if self.motion == "flow" and speed is not None:
            raise InputError(f"angular_velocity={speed} needs motion='circular': with motion='flow' the flow sets it")

    @property
    def _fades(self) -> bool:
        return self.lifetime is not None or self.motion == "flow"

    def _flow_omega(self, view: View, flow: AnyFlow) -> float:
        if self.radius <= view.outer_horizon:
            raise InputError(f"the hot spot's radius {self.radius:g} is inside the horizon at {view.outer_horizon:.6g}")
        return float(flow.velocity(view, self.radius)[0])

    def _doubts(self, view: View, flow: AnyFlow) -> list[str]:
        self._flow_omega(view, flow)
        return []

    def _track(self, view: View, flow: AnyFlow, omega: float) -> np.ndarray:
        """Radius, and phase less `omega` t, at the times that the kernel expects."""
        start = [self.radius, math.radians(self.phase)]
        if self.motion == "circular":
            return np.transpose([start, start])
        from scipy.integrate import solve_ivp

        def rates(_: float, state: np.ndarray) -> list[np.ndarray]:
            turning, infall = flow.velocity(view, max(state[0], view.outer_horizon + 1e-7))
            return [-infall * (state[0] > view.outer_horizon + 1e-7), turning - omega]

        place = np.linspace(0, 1, _TRACK_STEPS // 2 + 1)
        times = _TRACK_SCALE * place / np.maximum(1 - place, 1 / _TRACK_STEPS)
        past, future = (
            solve_ivp(rates, (0, way * times[-1]), start, "LSODA", dense_output=True, rtol=1e-9, atol=1e-9).sol(
                way * times
            )
            for way in (-1, 1)
        )
        return np.hstack([past[:, :0:-1], future])

    def _sampler(self, points: Points) -> Sampler:
        backend, omega = points.backend, self._flow_omega(points.view, points.flow)
        omega = omega if self.angular_velocity is None else self.angular_velocity
        track = [backend.to_device(row) for row in self._track(points.view, points.flow, omega)]
        shape = 0.5 / self.width**2, 0.5 / self.lifetime**2 if self.lifetime else 0.0, track[0].size - 1, _TRACK_SCALE
        events = points.r, points.phi, points.t, points.weight
        return lambda time, out, add: hot_spot(
            backend, out.size, time - self.time, omega, *shape, *track, *events, int(add), out
        )
