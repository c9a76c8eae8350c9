"""The built-in flows: the paper's family of orbits and infall, a constant boost past the ZAMO, and a user's function.

A new one is a subclass of `BaseFlow` in this file. If it has a kernel, it derives from `_BuiltInFlow`.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import Backend, kernel
from .._backend.select import get_backend
from .._core import validation
from .._core.errors import InputError
from .._core.units import DEGREES, OF_LIGHT_SPEED
from .._geodesics import kerr
from .._geodesics.cone import EQUATOR, Cone, checked_cone
from .._geodesics.kerr import Radius
from .._geodesics.view import View
from .base_flow import BaseFlow, FlowFunction, checked_radii, four_velocity_from_function, overrides, require_equator
from .frames import Zamo


class _BuiltInFlow(BaseFlow):
    """A flow that `_evaluate` works out on any backend, unless a user's subclass has overridden its physics."""

    @abstractmethod
    def _evaluate(self, backend: Backend, view: View, r: Array, cone: float) -> list[Array]:
        """Give this class's own u^t, u^r and Ω at a flat array of radii that the backend holds."""

    @property
    def _is_overridden(self) -> bool:
        """Whether a user's method decides any of the physics."""
        return any(overrides(self, method, _BuiltInFlow) for method in ("four_velocity", "velocity", "redshift"))

    @property
    def cacheable(self) -> bool:  # type: ignore[override]
        """Whether its numbers alone decide it. A user's method may give something else next time."""
        return not self._is_overridden

    def four_velocity(self, view: View, r: ArrayLike, cone: float = EQUATOR) -> tuple[np.ndarray, ...]:
        """Compute the four-velocity of the gas.

        If a subclass overrides this, its result takes effect everywhere. See `BaseFlow.four_velocity`.

        Parameters
        ----------
        view : View
            The black hole.
        r : array_like
            Radii outside the horizon, in M.
        cone : float, optional
            The polar angle of the surface, in degrees. The default is the equator.

        Returns
        -------
        u_t, u_r, omega : numpy.ndarray
            The contravariant u^t and u^r, and Ω = u^φ / u^t in radians per M, in the shape of `r`. u^t is NaN where
            the flow would not be timelike.
        """
        r = checked_radii(view, r)
        components = self._evaluate(get_backend("numpy"), view, r.ravel(), checked_cone(cone))
        return tuple(component.reshape(r.shape) for component in components)

    def _four_velocity_on(self, backend: Backend, view: View, r: Array, cone: float = EQUATOR) -> list[Array]:
        if overrides(self, "four_velocity", _BuiltInFlow):
            return super()._four_velocity_on(backend, view, r, cone)
        return self._evaluate(backend, view, r, cone)


def keplerian_momentum(a: float, r: Radius) -> Radius:
    """Compute the specific angular momentum ℓ = -u_φ / u_t of a circular geodesic on the equator.

        ℓ = (r² + a² - 2a√r) / (√r (r - 2) + a).

    See Cárdenas-Avendaño, Lupsasca & Zhu (2023), App. B 1, eq:KeplerianAngularMomentum.
    """
    return (r * r + a * a - 2 * a * np.sqrt(r)) / (np.sqrt(r) * (r - 2) + a)


def _g_phph(a: float, r: Radius) -> Radius:
    """Compute the metric's g_φφ = r² + a² + 2a²/r on the equator."""
    return r * r + a * a * (1 + 2 / r)


def _sqrt_or_nan(x: np.ndarray) -> np.ndarray:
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
    """Write the four-velocity of the paper's flow, which mixes sub-Keplerian orbits with radial infall.

    The orbits have ℓ = ξ ℓ_Kepler(r), and inside the ISCO they plunge with its energy and angular momentum:

        plunge² = c1 x + c2 x² + c3 x³,   x = max(1/r - 1/r_ms, 0),     fall = √(2r (r² + a²)) / r²,
        u^r = -β_r plunge - (1 - β_r) fall,
        Ω = (2a/r + wΔ) / g_φφ,   w = β_φ ℓ / (g_φφ - 2aℓ/r),
        u^t = √[(Δ + r² (u^r)²) g_φφ / (1 - w²Δ)] / Δ.

    w√Δ is the orbital speed past the ZAMO, so that Δ factors out of the normalization. See Cárdenas-Avendaño, Lupsasca
    & Zhu (2023), App. B: eq:SubKeplerianOutsideISCO, eq:SubKeplerianInsideISCO, eq:RadialInflow and eq:ur.
    """
    a, isco, xi, beta_r, beta_phi, c1, c2, c3 = flow
    r = radius[part]
    delta = kerr.delta(a, r)
    g_phph = _g_phph(a, r)

    x = np.maximum(isco - r, 0) / (r * isco)
    plunge = _sqrt_or_nan(x * (c1 + x * (c2 + x * c3)))
    fall = np.sqrt(2 * r * (r * r + a * a)) / r**2
    u_r[part] = -beta_r * plunge - (1 - beta_r) * fall

    ell = xi * keplerian_momentum(a, np.maximum(r, isco))
    w = beta_phi * ell / (g_phph - 2 * a * ell / r)
    omega[part] = (2 * a / r + w * delta) / g_phph
    u_t[part] = _sqrt_or_nan((delta + (r * u_r[part]) ** 2) * g_phph / (1 - w**2 * delta)) / delta


@dataclass(frozen=True)
class Flow(_BuiltInFlow):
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

    def _plunge_coefficients(self, a: float, isco: float) -> tuple[float, float, float]:
        """Expand (u^r)² in powers of 1/r - 1/r_ms. Summed in powers of 1/r, it would cancel just inside the ISCO.

        A geodesic with the ISCO's energy E and specific angular momentum ℓ has

            (u^r)² = E² - 1 + 2/r + [a² (E² - 1) - E²ℓ²] / r² + 2E² (ℓ - a)² / r³.

        For Keplerian orbits the ISCO is a triple root.
        """
        x = 1 / isco
        ell = self.xi * keplerian_momentum(a, isco)
        energy2 = kerr.delta(a, isco) / (_g_phph(a, isco) - 4 * a * ell * x - (1 - 2 * x) * ell**2)
        quadratic = a * a * (energy2 - 1) - energy2 * ell**2
        cubic = 2 * energy2 * (ell - a) ** 2
        if math.isclose(self.xi, 1, abs_tol=1e-14, rel_tol=0):
            return 0.0, 0.0, cubic
        c1 = max(2 + x * (2 * quadratic + 3 * cubic * x), 0.0)
        c2 = quadratic + 3 * cubic * x
        return c1, c2, cubic

    def _parameters(self, view: View) -> FlowParameters:
        if abs(view.spin) == 1:
            raise InputError(f"a Flow needs |spin| < 1, not {view.spin:g}: take {math.copysign(0.9999, view.spin)}")
        plunge = self._plunge_coefficients(view.spin, view.isco)
        return FlowParameters(view.spin, view.isco, self.xi, self.beta_r, self.beta_phi, *plunge)

    def _evaluate(self, backend: Backend, view: View, r: Array, cone: float) -> list[Array]:
        require_equator(self, cone)
        components = [backend.xp.empty(r.size, dtype=np.float64) for _ in range(3)]
        flow_velocity(backend, r.size, self._parameters(view), r, *components)
        return components

    def _kernel_parameters(self, view: View) -> FlowParameters | None:
        # `cacheable` cannot decide this, since a subclass with physics of its own may set it.
        if self._is_overridden:
            return None
        return self._parameters(view)

    def _check_exists(self, view: View) -> None:
        if not (overrides(self, "four_velocity", _BuiltInFlow) or overrides(self, "velocity")):
            self.velocity(view, view.outer_horizon + np.geomspace(1e-6, 1e3, 400))


@kernel("fluid/photons")
def boosted_velocity(
    part: slice,
    a: float,
    cone: Cone,
    gamma: float,
    radial: float,
    azimuthal: float,
    radius: Array,
    u_t: Array,
    u_r: Array,
    omega: Array,
) -> None:
    """Write the four-velocity of gas whose proper velocity γv past the ZAMO is (`radial`, `azimuthal`).

    u^t = γ / lapse,    u^r = γv_r / √g_rr,    Ω = dragging + v_φ lapse / √g_φφ.
    """
    zamo = Zamo.at(a, cone, radius[part])
    u_t[part] = gamma / zamo.lapse
    u_r[part] = radial / zamo.sqrt_g_rr
    omega[part] = zamo.dragging + azimuthal / gamma * zamo.lapse / zamo.sqrt_g_phph


@dataclass(frozen=True)
class BoostedFlow(_BuiltInFlow):
    """The same velocity past the frame-dragged observer (the ZAMO) at every radius, for any spin.

    `speed` is in units of c, and `direction` in degrees from outward toward +φ: 90 orbits, and 180 falls in.
    """

    speed: float
    direction: float

    equatorial_only = False

    def __post_init__(self) -> None:
        speed = validation.real("speed", self.speed, 0, 1, unit=OF_LIGHT_SPEED)
        if speed == 1:
            raise InputError("speed must be below 1, which is that of light")
        validation.store(self, speed=speed, direction=validation.real("direction", self.direction, unit=DEGREES))

    def _evaluate(self, backend: Backend, view: View, r: Array, cone: float) -> list[Array]:
        direction = math.radians(self.direction)
        gamma = 1 / math.sqrt((1 - self.speed) * (1 + self.speed))
        radial = gamma * self.speed * math.cos(direction)
        azimuthal = gamma * self.speed * math.sin(direction)
        components = [backend.xp.empty(r.size, dtype=np.float64) for _ in range(3)]
        boosted_velocity(backend, r.size, view.spin, Cone.of(view, cone), gamma, radial, azimuthal, r, *components)
        return components


@dataclass(frozen=True)
class CustomFlow(_BuiltInFlow):
    """A flow of one's own: `function(r)` takes a NumPy array and returns Ω = dφ/dt and ι = -dr/dt."""

    function: FlowFunction

    cacheable = False  # a function may give something else next time

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"a flow must be a Flow or a function of r, not {self.function!r}")

    def _evaluate(self, backend: Backend, view: View, r: Array, cone: float) -> list[Array]:
        require_equator(self, cone)
        return four_velocity_from_function(self.function, "the flow function", backend, view, r, cone)


FlowLike: TypeAlias = BaseFlow | FlowFunction


def as_flow(flow: FlowLike) -> BaseFlow:
    """Check a `flow` argument, and make a `CustomFlow` of a function."""
    given: object = flow
    if isinstance(given, type) and issubclass(given, BaseFlow):
        raise InputError(f"flow must be an instance, such as {given.__name__}(...), not the class itself")
    if not isinstance(flow, BaseFlow):
        return CustomFlow(flow)
    if flow.cacheable:
        try:
            hash(flow)
        except TypeError as error:
            raise InputError(
                f"{type(flow).__name__} is cacheable but cannot be hashed ({error}): make it a frozen dataclass of "
                "numbers, or set cacheable = False"
            ) from None
    return flow
