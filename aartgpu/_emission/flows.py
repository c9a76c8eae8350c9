"""How the disk moves, and the redshift that follows (App. B)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._backend.base import Array, Backend, kernel
from .._backend.choose import get_backend
from .._errors import InputError
from .._geometry import kerr
from .._geometry.polar import conserved
from .._geometry.rays import Rays
from .._geometry.view import Observer, View


def keplerian_momentum(a: float, r: Any) -> Any:
    """eq:KeplerianAngularMomentum."""
    return (r * r + a * a - 2 * a * np.sqrt(r)) / (np.sqrt(r) * (r - 2) + a)


def _g_phi_phi(a: float, r: Any) -> Any:
    return r * r + a * a * (1 + 2 / r)


def _root_or_nan(x: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(x >= 0, x, np.nan))


@kernel("emission")
def flow_velocity(
    part: slice, a: float, isco: float, xi: float, beta_r: float, beta_phi: float, c1: float, c2: float, c3: float,
    radius: Array, u_t: Array, u_r: Array, omega: Array,
) -> None:  # fmt: skip
    r = radius[part]
    ell, depth = xi * keplerian_momentum(a, np.maximum(r, isco)), np.maximum(isco - r, 0) / (r * isco)
    plunge, fall = _root_or_nan(depth * (c1 + depth * (c2 + depth * c3))), np.sqrt(2 * r * (r * r + a * a)) / r**2
    delta, g_phi = kerr.delta(a, r), _g_phi_phi(a, r)
    turning = beta_phi * ell / (g_phi - 2 * a * ell / r)
    u_r[part] = -beta_r * plunge - (1 - beta_r) * fall
    omega[part] = (2 * a / r + turning * delta) / g_phi
    u_t[part] = _root_or_nan((delta + (r * u_r[part]) ** 2) * g_phi / (1 - turning**2 * delta)) / delta


def momentum(o: Observer, alpha: Array, beta: Array, r: Array, sign_r: Array, sign_theta: float) -> np.ndarray:
    """The covariant momentum of a photon of unit energy, eq:NullMomentum.

    An approximate tracer can put a ray where no photon has its angular momenta, and g would be wild or negative.
    They then shrink to the most that a photon there can have.
    """
    a, (lam, eta), delta = o.spin, conserved(o, alpha, beta), kerr.delta(o.spin, r)
    potential = (r * r + a * a - a * lam) ** 2 - delta * (eta + (lam - a) ** 2)
    # With both scaled by s, the potential is c0 - c1 s - c2 s².
    c0, c1, c2 = (r * r + a * a) ** 2 - a * a * delta, 4 * a * lam * r, delta * (eta + lam**2) - (a * lam) ** 2
    excess = np.maximum((c1 + np.sqrt(np.maximum(c1 * c1 + 4 * c0 * c2, 0))) / (2 * c0), 1)
    p_r = np.where(excess > 1, 0, sign_r * np.sqrt(np.maximum(potential, 0)) / delta)
    return np.array([-np.ones_like(r), p_r, sign_theta * np.sqrt(abs(eta)) / excess, lam / excess])


@kernel("emission")
def redshift(part: slice, spin: float, sine: float, cosine: float, side: float, *arrays: Array) -> None:
    alpha, beta, r, sign_r, u_t, u_r, omega, g = (array[part] for array in arrays)
    p = momentum(Observer(spin, sine, cosine, side), alpha, beta, r, sign_r, 1)
    g[:] = 1 / (u_t * (1 - p[3] * omega) - p[1] * u_r)


class AnyFlow(ABC):
    @abstractmethod
    def _components(self, backend: Backend, view: View, r: Array) -> list[Array]:
        """u^t, u^r and Ω at a flat array of radii; u^t is NaN where the flow cannot exist."""

    def _check(self, view: View) -> None:
        """Refuse, before any long work, a flow that cannot exist round this black hole."""
        self.velocity(view, view.outer_horizon + np.geomspace(1e-6, 1e3, 400))

    def _four_velocity(self, backend: Backend, view: View, r: Array) -> list[Array]:
        components = self._components(backend, view, r)
        impossible = backend.xp.isnan(components[0]) & ~backend.xp.isnan(r)
        if impossible.any():
            where = backend.to_host(r[impossible])
            raise InputError(
                f"{self} is not timelike between r = {where.min():.6g} and {where.max():.6g} "
                f"(spin {view.spin:g}, horizon at {view.outer_horizon:.6g})"
            )
        return components

    def velocity(self, view: View, r: Any) -> tuple[np.ndarray, np.ndarray]:
        """Ω = dφ/dt and the infall speed ι = -dr/dt at radii `r` outside the horizon."""
        _checks.instance("view", view, View)
        r = _checks.reals("r", r)
        if (r <= view.outer_horizon).any():
            raise InputError(f"r must lie outside the horizon at {view.outer_horizon:.6g}, but holds {r.min():g}")
        u_t, u_r, omega = self._four_velocity(get_backend("numpy"), view, r.ravel())
        return omega.reshape(r.shape), (-u_r / u_t).reshape(r.shape)

    def redshift(self, rays: Rays) -> Array:
        """g, the observed over the emitted frequency; NaN for rays that miss."""
        backend = _checks.instance("rays", rays, Rays)._backend
        with backend.active():
            alpha, beta, r, sign_r = rays._flat("alpha", "beta", "r", "sign_r")
            g, velocity = backend.xp.empty(r.size, dtype=np.float64), self._four_velocity(backend, rays.view, r)
            redshift(backend, r.size, *rays.view._observer, alpha, beta, r, sign_r, *velocity, g)
            return rays._shaped(g)


@dataclass(frozen=True)
class Flow(AnyFlow):
    """Orbits with `xi` times the Keplerian angular momentum, which plunge inside the ISCO, mixed with radial infall.

    `beta_r` and `beta_phi` are the shares of the orbit in the radial and the angular velocity.
    The default is Keplerian, and `Flow(beta_r=0, beta_phi=0)` is free fall from rest at infinity.
    """

    xi: float = 1.0
    beta_r: float = 1.0
    beta_phi: float = 1.0

    def __post_init__(self) -> None:
        _checks.store(self, **{name: _checks.real(name, value, 0, 1) for name, value in vars(self).items()})

    def _plunge(self, a: float, isco: float) -> tuple[float, float, float]:
        """(u^r)² in powers of 1/r - 1/r_ms. Summed in r, it would cancel just inside the ISCO."""
        x, ell = 1 / isco, self.xi * keplerian_momentum(a, isco)
        energy2 = kerr.delta(a, isco) / (_g_phi_phi(a, isco) - 4 * a * ell * x - (1 - 2 * x) * ell**2)
        second, third = a * a * (energy2 - 1) - energy2 * ell**2, 2 * energy2 * (ell - a) ** 2
        if math.isclose(self.xi, 1, abs_tol=1e-14, rel_tol=0):
            return 0.0, 0.0, third
        return max(2 + x * (2 * second + 3 * third * x), 0.0), second + 3 * third * x, third

    def _components(self, backend: Backend, view: View, r: Array) -> list[Array]:
        if abs(view.spin) == 1:
            raise InputError(f"a Flow needs |spin| < 1, not {view.spin:g}: take {math.copysign(0.9999, view.spin)}")
        out = [backend.xp.empty(r.size, dtype=np.float64) for _ in range(3)]
        shape = view.isco, self.xi, self.beta_r, self.beta_phi, *self._plunge(view.spin, view.isco)
        flow_velocity(backend, r.size, view.spin, *shape, r, *out)
        return out


@dataclass(frozen=True)
class CustomFlow(AnyFlow):
    """A flow of one's own: `function(r)` takes a NumPy array and returns Ω = dφ/dt and ι = -dr/dt."""

    function: Callable[[np.ndarray], tuple[Any, Any]]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"a flow must be a Flow or a function of r, not {self.function!r}")

    def _check(self, view: View) -> None:
        """It need only exist where rays meet it, and is checked there."""

    def _components(self, backend: Backend, view: View, r: Array) -> list[Array]:
        radius = backend.to_host(r)
        hit = ~np.isnan(radius)
        a, r = view.spin, radius[hit]
        given = self.function(r.copy())
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise InputError(f"a flow function must return the pair (omega, iota), not {type(given).__name__}")
        omega, iota = (_checks.returned("the flow function", value, r.shape) for value in given)
        delta, g_phi = kerr.delta(a, r), _g_phi_phi(a, r)
        room = delta / g_phi - g_phi * (omega - 2 * a / (r * g_phi)) ** 2 - (r * iota) ** 2 / delta
        u_t, out = 1 / np.sqrt(np.where(room > 0, room, np.nan)), np.full((3, radius.size), np.nan)
        out[:, hit] = u_t, -iota * u_t, omega
        return [backend.to_device(row) for row in out]


def as_flow(flow: Any) -> AnyFlow:
    return flow if isinstance(flow, AnyFlow) else CustomFlow(flow)
