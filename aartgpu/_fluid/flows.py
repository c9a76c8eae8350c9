"""How the disk moves, and the redshift that follows (App. B)."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array, on_host
from .._backend.base import Backend, kernel
from .._backend.reductions import any_of
from .._backend.select import get_backend
from .._backend.user_code import call_users
from .._core import validation
from .._core.errors import InputError
from .._core.units import DEGREES, LENGTH_IN_M, OF_LIGHT_SPEED, RADIANS_PER_M
from .._geodesics import kerr
from .._geodesics.angular import conserved_quantities
from .._geodesics.cone import EQUATOR, Cone, CrossingGeometry
from .._geodesics.kerr import Radius
from .._geodesics.trace import Rays, flat_arrays, shaped_like
from .._geodesics.view import Observer, View, observer_of
from .frames import Zamo

FlowFunction: TypeAlias = Callable[[np.ndarray], Sequence[ArrayLike]]

_RAY_ARRAYS = "alpha", "beta", "r", "phi", "t", "sign_r"
_LEAST_REDSHIFT = 1e-30  # float32 still holds it


def keplerian_momentum(a: float, r: Radius) -> Radius:
    """eq:KeplerianAngularMomentum."""
    return (r * r + a * a - 2 * a * np.sqrt(r)) / (np.sqrt(r) * (r - 2) + a)


def _g_phi_phi(a: float, r: Radius) -> Radius:
    return r * r + a * a * (1 + 2 / r)


def _root_or_nan(x: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(x >= 0, x, np.nan))


class FlowParameters(NamedTuple):
    """The paper's flow, as `Flow` in cuda/fluid/flows.cuh. Inside the ISCO, (u^r)² is a cubic with the last three."""

    a: float
    isco: float
    xi: float
    beta_r: float
    beta_phi: float
    c1: float
    c2: float
    c3: float


@kernel("fluid/flows")
def flow_velocity(part: slice, flow: FlowParameters, radius: Array, u_t: Array, u_r: Array, omega: Array) -> None:
    """eq:SubKeplerianOutsideISCO and eq:SubKeplerianInsideISCO, mixed with eq:RadialInflow; u^t is eq:ur."""
    a, isco, xi, beta_r, beta_phi, c1, c2, c3 = flow
    r = radius[part]
    ell, depth = xi * keplerian_momentum(a, np.maximum(r, isco)), np.maximum(isco - r, 0) / (r * isco)
    plunge, fall = _root_or_nan(depth * (c1 + depth * (c2 + depth * c3))), np.sqrt(2 * r * (r * r + a * a)) / r**2
    delta, g_phi = kerr.delta(a, r), _g_phi_phi(a, r)
    turning = beta_phi * ell / (g_phi - 2 * a * ell / r)
    u_r[part] = -beta_r * plunge - (1 - beta_r) * fall
    omega[part] = (2 * a / r + turning * delta) / g_phi
    u_t[part] = _root_or_nan((delta + (r * u_r[part]) ** 2) * g_phi / (1 - turning**2 * delta)) / delta


def photon_momentum(
    o: Observer, cone: Cone, passes: Array, alpha: Array, beta: Array, r: Array, sign_r: Array
) -> np.ndarray:
    """The covariant momentum of a photon of unit energy at these `passes` of a cone, eq:NullMomentum.

    An approximate tracer can put a ray where no photon has its angular momenta, and g would be wild or negative.
    They then shrink to the most that a photon there can have.
    """
    a, (lam, eta), delta = o.spin, conserved_quantities(o, alpha, beta), kerr.delta(o.spin, r)
    potential = (r * r + a * a - a * lam) ** 2 - delta * (eta + (lam - a) ** 2)
    # With both scaled by s, the potential is c0 - c1 s - c2 s².
    c0, c1, c2 = (r * r + a * a) ** 2 - a * a * delta, 4 * a * lam * r, delta * (eta + lam**2) - (a * lam) ** 2
    excess = np.maximum((c1 + np.sqrt(np.maximum(c1 * c1 + 4 * c0 * c2, 0))) / (2 * c0), 1)
    p_r = np.where(excess > 1, 0, sign_r * np.sqrt(np.maximum(potential, 0)) / delta)
    p_theta = cone.sign_at(o, passes) * np.sqrt(np.maximum(cone.potential(o, alpha, beta), 0))
    return np.array([-np.ones_like(r), p_r, p_theta / excess, lam / excess])


def momentum_of(geometry: Sequence[Array], alpha: Array, beta: Array, r: Array, sign_r: Array) -> np.ndarray:
    """`geometry` is that of `geometry_of`."""
    o, cone = Observer(*geometry[:4]), Cone(*geometry[4:7])
    return photon_momentum(o, cone, cone.pass_of(o, beta, geometry[7]), alpha, beta, r, sign_r)


@kernel("fluid/flows")
def redshift(part: slice, geometry: CrossingGeometry, *arrays: Array) -> None:
    *ray, u_t, u_r, omega, g = (array[part] for array in arrays)
    p = momentum_of((*geometry.observer, *geometry.cone, geometry.n), *ray)
    g[:] = 1 / (u_t * (1 - p[3] * omega) - p[1] * u_r)  # eq:ObservedRedshift


class BaseFlow(ABC):
    """A subclass may override `velocity`, `redshift` or both. So the package never calls them itself, but asks through
    `four_velocity_of`, `velocity_of` and `redshift_of`, which take the kernels only if nothing is overridden.
    """

    @property
    def _cone(self) -> float:
        """The polar angle of the surface on which it moves."""
        return EQUATOR

    @property
    def cacheable(self) -> bool:
        """Whether its numbers alone decide it. A user's function or method may give something else next time."""
        is_overridden = overrides(self, "velocity") or overrides(self, "redshift")
        return isinstance(self, Flow | BoostedFlow) and not is_overridden

    def _kernel_parameters(self, view: View) -> FlowParameters | None:
        """Give what a kernel needs to work this flow out as it traces, or None if no kernel can."""
        return None

    @abstractmethod
    def _components(self, backend: Backend, view: View, r: Array) -> list[Array]:
        """u^t, u^r and Ω at a flat array of radii; u^t is NaN where the flow cannot exist."""

    def velocity(self, view: View, r: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Compute the angular velocity and the infall speed.

        If a subclass overrides this, its result sets the redshift, the polarization, the motion of hot spots and the
        shear of Matérn fields. It is then given a flat NumPy array of radii, and runs on the CPU.

        Parameters
        ----------
        view : View
            The black hole.
        r : array_like
            Radii outside the horizon, in M.

        Returns
        -------
        omega, iota : numpy.ndarray
            Ω = dφ/dt in radians per M, and ι = -dr/dt in units of c.
        """
        validation.instance("view", view, View)
        r = validation.reals("r", r, unit=LENGTH_IN_M)
        if (r <= view.outer_horizon).any():
            raise InputError(f"r must lie outside the horizon at {view.outer_horizon:.6g}, but holds {r.min():g}")
        backend = get_backend("numpy")
        components = self._components(backend, view, r.ravel())
        return _coordinate_velocity(_timelike(self, backend, view, r.ravel(), components), r.shape)

    def redshift(self, rays: Rays) -> np.ndarray:
        """Compute the redshift g, which is the observed over the emitted frequency.

        If a subclass overrides this, its result is the g of every source, in cameras and in films. It is then given
        rays that hold NumPy arrays, and runs on the CPU. The photon's direction still follows from `velocity`.

        Parameters
        ----------
        rays : Rays
            The crossings at which the light is emitted.

        Returns
        -------
        numpy.ndarray
            g in the shape of the rays, with NaN for those that miss.
        """
        backend = validation.instance("rays", rays, Rays)._backend
        with backend.active():
            alpha, beta, r, sign_r = flat_arrays(rays, "alpha", "beta", "r", "sign_r")
            g, velocity = backend.xp.empty(r.size, dtype=np.float64), velocity_at(self, rays, r)
            geometry = CrossingGeometry(observer_of(rays.view), Cone.of(rays.view, rays.cone), rays.n)
            redshift(backend, r.size, geometry, alpha, beta, r, sign_r, *velocity, g)
            return shaped_like(rays, g)


@dataclass(frozen=True)
class Flow(BaseFlow):
    """Orbits with `xi` times the Keplerian angular momentum, which plunge inside the ISCO, mixed with radial infall.

    `beta_r` and `beta_phi` are the shares of the orbit in the radial and the angular velocity.
    The default is Keplerian, and `Flow(beta_r=0, beta_phi=0)` is free fall from rest at infinity.
    """

    xi: float = 1.0
    beta_r: float = 1.0
    beta_phi: float = 1.0

    def __post_init__(self) -> None:
        for name in "xi", "beta_r", "beta_phi":
            validation.store(self, **{name: validation.real(name, getattr(self, name), 0, 1)})

    def _plunge(self, a: float, isco: float) -> tuple[float, float, float]:
        """(u^r)² in powers of 1/r - 1/r_ms. Summed in r, it would cancel just inside the ISCO."""
        x, ell = 1 / isco, self.xi * keplerian_momentum(a, isco)
        energy2 = kerr.delta(a, isco) / (_g_phi_phi(a, isco) - 4 * a * ell * x - (1 - 2 * x) * ell**2)
        second, third = a * a * (energy2 - 1) - energy2 * ell**2, 2 * energy2 * (ell - a) ** 2
        if math.isclose(self.xi, 1, abs_tol=1e-14, rel_tol=0):
            return 0.0, 0.0, third
        return max(2 + x * (2 * second + 3 * third * x), 0.0), second + 3 * third * x, third

    def _components(self, backend: Backend, view: View, r: Array) -> list[Array]:
        out = [backend.xp.empty(r.size, dtype=np.float64) for _ in range(3)]
        flow_velocity(backend, r.size, self._parameters(view), r, *out)
        return out

    def _parameters(self, view: View) -> FlowParameters:
        if abs(view.spin) == 1:
            raise InputError(f"a Flow needs |spin| < 1, not {view.spin:g}: take {math.copysign(0.9999, view.spin)}")
        plunge = self._plunge(view.spin, view.isco)
        return FlowParameters(view.spin, view.isco, self.xi, self.beta_r, self.beta_phi, *plunge)

    def _kernel_parameters(self, view: View) -> FlowParameters | None:
        return self._parameters(view) if self.cacheable else None


@kernel("fluid/photons")
def boosted_velocity(part: slice, a: float, sine: float, cosine: float, *arguments: Array) -> None:
    (gamma, radial, azimuthal), (r, u_t, u_r, omega) = arguments[:3], (array[part] for array in arguments[3:])
    z = Zamo.at(a, Cone(sine, cosine), r)
    u_t[:], u_r[:], omega[:] = gamma / z.lapse, radial / z.depth, z.dragging + azimuthal / gamma * z.lapse / z.girth


@dataclass(frozen=True)
class BoostedFlow(BaseFlow):
    """The same velocity past the frame-dragged observer (the ZAMO) at every radius, for any spin.

    `speed` is in units of c, and `direction` in degrees from outward toward +φ: 90 orbits, and 180 falls in.
    """

    speed: float
    direction: float

    def __post_init__(self) -> None:
        speed = validation.real("speed", self.speed, 0, 1, unit=OF_LIGHT_SPEED)
        if speed == 1:
            raise InputError("speed must be below 1, which is that of light")
        validation.store(self, speed=speed, direction=validation.real("direction", self.direction, unit=DEGREES))

    def _components(self, backend: Backend, view: View, r: Array) -> list[Array]:
        out, turn = [backend.xp.empty(r.size, dtype=np.float64) for _ in range(3)], math.radians(self.direction)
        gamma = 1 / math.sqrt((1 - self.speed) * (1 + self.speed))
        motion = gamma * self.speed * math.cos(turn), gamma * self.speed * math.sin(turn)
        boosted_velocity(backend, r.size, view.spin, *Cone.of(view, self._cone)[:2], gamma, *motion, r, *out)
        return out

    @property
    def _cone(self) -> float:
        cones: tuple[float, ...] = vars(self).get("_cones", (EQUATOR,))  # `on_cones` sets them
        if np.ptp(abs(np.subtract(cones, EQUATOR))) > 1e-9:
            raise InputError(
                f"the flow turns at different rates on the cones {list(cones)}, so a source cannot follow it on "
                "them all: give it an angular_velocity, or use a camera for each"
            )
        return cones[0]


@dataclass(frozen=True)
class _FlowOnCones(BoostedFlow):
    """Its cones count when two are compared, so that what is kept for one is not used for the other."""

    _cones: tuple[float, ...]


def on_cones(flow: BaseFlow, cones: tuple[float, ...]) -> BaseFlow:
    """Give the flow with the velocities that it has on these cones."""
    if isinstance(flow, BoostedFlow):
        if flow.cacheable:
            return _FlowOnCones(flow.speed, flow.direction, cones)
        # A copy keeps the user's methods, and their calls of super() then give the values on these cones.
        moved = copy.copy(flow)
        validation.store(moved, _cones=cones)
        return moved
    others = [cone for cone in cones if cone != EQUATOR]
    if others:
        raise InputError(
            f"a {type(flow).__name__} is defined only on the equator, not on a cone of {others[0]:g}°: "
            "use a BoostedFlow (flow.speed)"
        )
    return flow


@dataclass(frozen=True)
class CustomFlow(BaseFlow):
    """A flow of one's own: `function(r)` takes a NumPy array and returns Ω = dφ/dt and ι = -dr/dt."""

    function: FlowFunction

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"a flow must be a Flow or a function of r, not {self.function!r}")

    def _components(self, backend: Backend, view: View, r: Array) -> list[Array]:
        return _normalised(self.function, "the flow function", backend, view, EQUATOR, r)


def _normalised(function: FlowFunction, name: str, backend: Backend, view: View, cone: float, r: Array) -> list[Array]:
    """Give u^t, u^r and Ω for a user's function of r, which returns Ω and ι on the host."""
    radius = backend.to_host(r)
    hit = ~np.isnan(radius)
    r = radius[hit]
    given = call_users(function, r.copy())
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(f"{name} must return the pair (omega, iota), not {type(given).__name__}")
    omega = validation.returned(name, given[0], r.shape, RADIANS_PER_M)
    iota = validation.returned(name, given[1], r.shape, OF_LIGHT_SPEED)
    a = view.spin
    sine, cosine, _ = Cone.of(view, cone)
    delta = kerr.delta(a, r)
    sigma = 1 + (a * cosine / r) ** 2  # Σ / r²
    g_phi = r * r + a * a * (1 + 2 * sine**2 / (r * sigma))  # g_φφ / sin²θ
    dragging = 2 * a / (r * sigma * g_phi)
    # eq:NormalizationCondition: 1 / (u^t)² = lapse² - g_φφ (Ω - ω)² - g_rr ι², where ω is the frame dragging.
    room = delta / g_phi - sine**2 * g_phi * (omega - dragging) ** 2 - sigma * (r * iota) ** 2 / delta
    u_t = 1 / np.sqrt(np.where(room > 0, room, np.nan))
    out = np.full((3, radius.size), np.nan)
    out[:, hit] = u_t, -iota * u_t, omega
    return [backend.to_device(row) for row in out]


FlowLike: TypeAlias = BaseFlow | FlowFunction


def as_flow(flow: FlowLike) -> BaseFlow:
    return flow if isinstance(flow, BaseFlow) else CustomFlow(flow)


def overrides(flow: BaseFlow, method: str) -> bool:
    """Tell whether the user has put a method of their own in the place of this one."""
    return getattr(getattr(flow, method), "__func__", None) is not getattr(BaseFlow, method)


def _timelike(flow: BaseFlow, backend: Backend, view: View, r: Array, components: list[Array]) -> list[Array]:
    """Return the components of a four-velocity, unless u^t is NaN at a radius that is not."""
    impossible = backend.xp.isnan(components[0]) & ~backend.xp.isnan(r)
    if any_of(backend, impossible):
        where = backend.to_host(r)[backend.to_host(impossible)]
        raise InputError(
            f"{flow} is not timelike between r = {where.min():.6g} and {where.max():.6g} "
            f"(spin {view.spin:g}, horizon at {view.outer_horizon:.6g})"
        )
    return components


def four_velocity_of(flow: BaseFlow, backend: Backend, view: View, r: Array) -> list[Array]:
    """Give u^t, u^r and Ω at a flat array of radii."""
    if overrides(flow, "velocity"):
        name = f"{type(flow).__name__}.velocity"
        components = _normalised(partial(flow.velocity, view), name, backend, view, flow._cone, r)
    else:
        components = flow._components(backend, view, r)
    return _timelike(flow, backend, view, r, components)


def _coordinate_velocity(components: list[np.ndarray], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    u_t, u_r, omega = components
    return omega.reshape(shape), (-u_r / u_t).reshape(shape)


def velocity_of(flow: BaseFlow, view: View, r: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Give Ω and ι in the shape of `r`. Those of a user's own method are checked."""
    if not overrides(flow, "velocity"):
        return flow.velocity(view, r)
    radius = np.asarray(r, np.float64)
    return _coordinate_velocity(four_velocity_of(flow, get_backend("numpy"), view, radius.ravel()), radius.shape)


def velocity_at(flow: BaseFlow, rays: Rays, r: Array) -> list[Array]:
    """Give u^t, u^r and Ω where rays meet their cone. `r` is theirs, flat and on the backend."""
    return four_velocity_of(on_cones(flow, (rays.cone,)), rays._backend, rays.view, r)


def redshift_of(flow: BaseFlow, rays: Rays, azimuth: float = 0.0) -> Array:
    """Give g for flat rays on the backend. A user's own method sees their φ with `azimuth` radians added."""
    if not overrides(flow, "redshift"):
        return flow.redshift(rays)
    backend = rays._backend
    arrays = {name: backend.to_host(getattr(rays, name)).copy() for name in _RAY_ARRAYS}
    arrays["phi"] += azimuth
    hit = ~np.isnan(arrays["r"] * arrays["sign_r"])
    hits = replace(rays, **{name: array[hit] for name, array in arrays.items()})
    name = f"{type(flow).__name__}.redshift"
    g = np.full(hit.size, np.nan)
    if hit.any():
        returned = call_users(on_cones(flow, (rays.cone,)).redshift, hits)
        given = validation.returned(name, on_host(returned), hits.r.shape)
        if given.min() < 0:
            raise InputError(f"{name} must not be negative, but is {given.min():g} at r = {hits.r[given.argmin()]:g}")
        # The kernels take the logarithm of g, so a ray that the user has made dark gets a tiny one.
        g[hit] = np.maximum(given, _LEAST_REDSHIFT)
    return backend.to_device(g)


def check_flow(flow: BaseFlow, view: View) -> None:
    """Refuse, before any long work, a flow that cannot exist. A user's need only do so where rays meet it."""
    if isinstance(flow, Flow) and not overrides(flow, "velocity"):
        flow.velocity(view, view.outer_horizon + np.geomspace(1e-6, 1e3, 400))
