"""The interface of every flow, and the functions through which the package evaluates one.

A user may override `four_velocity`, `velocity` or `redshift`. So the rest of the package asks through
`four_velocity_of`, `velocity_of` and `redshift_of`, which take the kernels only if nothing is overridden, and which
check whatever a user's method returns.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array, on_host
from .._backend.base import Backend
from .._backend.reductions import any_of
from .._backend.select import get_backend
from .._backend.user_code import call_users
from .._core import validation
from .._core.errors import InputError
from .._core.units import LENGTH_IN_M, OF_LIGHT_SPEED, PURE_NUMBER, RADIANS_PER_M
from .._geodesics import kerr
from .._geodesics.cone import EQUATOR, Cone
from .._geodesics.trace import Rays, flat_arrays, geometry_of, shaped_like
from .._geodesics.view import View
from .frames import FluidFrame
from .momentum import Emitters, redshift

FlowFunction: TypeAlias = Callable[[np.ndarray], Sequence[ArrayLike]]

_RAY_ARRAYS = "alpha", "beta", "r", "phi", "t", "sign_r"
_LEAST_REDSHIFT = 1e-30  # float32 still holds it
_NORMALIZATION_TOLERANCE = 1e-5  # of u·u + 1 over γ², and so about twice the relative error of u^t
_ROUNDING_OF_DELTA = 1e-14  # a generous bound on that of r² - 2r + a², which matters only next to the horizon


class BaseFlow(ABC):
    """The motion of the gas: a steady, axisymmetric four-velocity with u^θ = 0.

    To define a flow, subclass this and write `four_velocity`. The flow then serves wherever a built-in one does. It
    sets the redshift and the polarization in cameras and films, carries hot spots, and shears Matérn fields. Its
    methods run on the CPU with NumPy arrays, whatever the backend.

    Attributes
    ----------
    equatorial_only : bool
        Whether the flow is defined on the equator alone, so that other cones are refused. The default is True. If it
        is False, `four_velocity` must heed `cone`. A hot spot can follow the flow on a pair of mirrored cones only if
        the flow is the same on both.
    cacheable : bool
        Whether cameras and hot spots may keep what they have computed from this flow, and use it again for an equal
        one. The default is False. Set it only if the flow is hashable and never changes, and if equal flows move
        alike, as those of a frozen dataclass do. A flow with attributes that its `==` leaves out is never cached.

    See Also
    --------
    Flow, BoostedFlow : The built-in flows, which may be subclassed too.
    CustomFlow : A flow from a function that gives Ω and ι, for which u^t is worked out.

    Notes
    -----
    The four-velocity is u = u^t (∂_t - ι ∂_r + Ω ∂_φ) in Boyer–Lindquist coordinates, with G = c = M = 1. See
    Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. III A, eq:GeneralFourVelocity.

    `velocity` derives from `four_velocity`, and `redshift` from `velocity`. If a subclass overrides one of the later
    two, its result takes the place of what would have been derived.

    Examples
    --------
    Gas that falls from rest at infinity, without angular momentum:

    >>> class FreeFall(ag.BaseFlow):
    ...     def four_velocity(self, view, r, cone=90.0):
    ...         a = view.spin
    ...         g_phph = r**2 + a**2 + 2 * a**2 / r
    ...         u_t = g_phph / (r**2 - 2 * r + a**2)
    ...         u_r = -np.sqrt(2 * r * (r**2 + a**2)) / r**2
    ...         return u_t, u_r, 2 * a / (r * g_phph)
    >>> FreeFall().velocity(ag.View(spin=0, inclination=17), [8])
    (array([0.]), array([0.375]))
    """

    equatorial_only: bool = True
    cacheable: bool = False

    # The polar angle of the surface for which `velocity` answers, since that method takes none. See `on_cones`.
    _current_cone: float = EQUATOR

    @abstractmethod
    def four_velocity(self, view: View, r: np.ndarray, cone: float = EQUATOR) -> Sequence[ArrayLike]:
        """Compute the four-velocity of the gas.

        Parameters
        ----------
        view : View
            The black hole.
        r : numpy.ndarray
            Radii outside the horizon, in M. The package passes a flat float64 array without NaN.
        cone : float, optional
            The polar angle of the surface, in degrees. It is always 90 if `equatorial_only` is True.

        Returns
        -------
        u_t : array_like
            The contravariant u^t = dt/dτ, which is positive. It is NaN where the flow would not be timelike.
        u_r : array_like
            The contravariant u^r = dr/dτ in units of c, which is negative for gas that falls in.
        omega : array_like
            Ω = u^φ / u^t, in radians per M.

        Notes
        -----
        Each result is a number or has the shape of `r`, and together they satisfy u·u = -1. The package raises
        `InputError` if they do not, or if u^t is NaN at a radius that it needs. On the equator the condition is

            (u^t)² = (1 + r² (u^r)² / Δ) / (1 - (r² + a²) Ω² - (2 / r) (1 - aΩ)²),    Δ = r² - 2r + a².

        See Cárdenas-Avendaño, Lupsasca & Zhu (2023), App. B 4, eq:ur.
        """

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

        Raises
        ------
        InputError
            If a radius is not outside the horizon, or the flow is not timelike there.
        """
        r = checked_radii(view, r)
        backend = get_backend("numpy")
        components = self._four_velocity_on(backend, view, r.ravel(), self._current_cone)
        _require_timelike(self, backend, view, r.ravel(), components[0])
        return _coordinate_velocity(components, r.shape)

    def redshift(self, rays: Rays) -> np.ndarray:
        """Compute the redshift g = 1 / (-p·u), which is the observed over the emitted frequency.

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

        Raises
        ------
        InputError
            If the flow is not defined on the rays' cone, or is not timelike where they meet it.
        """
        backend = validation.instance("rays", rays, Rays)._backend
        with backend.active():
            g = backend.xp.empty(rays.r.size, dtype=np.float64)
            redshift(backend, g.size, geometry_of(rays), *emitters_of(rays, self), g)
            return shaped_like(rays, g)

    def _four_velocity_on(self, backend: Backend, view: View, r: Array, cone: float = EQUATOR) -> list[Array]:
        """Give u^t, u^r and Ω at a flat array of radii that the backend holds. The radius of a ray that misses is NaN.

        By default this calls `four_velocity` on the host and checks its result. A flow with a kernel overrides it.
        """

        def evaluate(radii: np.ndarray) -> Sequence[np.ndarray]:
            returned = call_users(self.four_velocity, view, radii.copy(), cone)
            return _checked_four_velocity(f"{type(self).__name__}.four_velocity", returned, view, radii, cone)

        return _through_host(evaluate, backend, r)

    def _kernel_parameters(self, view: View) -> tuple[float, ...] | None:
        """Give what a film's fused kernel needs to work this flow out as it traces, or None if it cannot."""
        return None

    def _check_exists(self, view: View) -> None:  # noqa: B027
        """Refuse a flow that is meant to hold at all radii but does not. A user's need only hold where rays meet it."""

    @property
    def _unwrapped(self) -> "BaseFlow":
        """The flow that the user gave, without what `on_cones` has put round it."""
        return self


def overrides(flow: BaseFlow, method: str, owner: type[BaseFlow] = BaseFlow) -> bool:
    """Tell whether the user has put a method of their own in the place of the one that `owner` defines."""
    bound_method = getattr(flow._unwrapped, method)
    return getattr(bound_method, "__func__", None) is not getattr(owner, method)


def check_flow(flow: BaseFlow, view: View) -> None:
    """Refuse, before any long work, a flow that cannot exist."""
    flow._unwrapped._check_exists(view)


def checked_radii(view: View, r: ArrayLike) -> np.ndarray:
    """Check the arguments of a public method, and give the radii as float64."""
    validation.instance("view", view, View)
    radii = validation.reals("r", r, unit=LENGTH_IN_M)
    if (radii <= view.outer_horizon).any():
        raise InputError(f"r must lie outside the horizon at {view.outer_horizon:.6g}, but holds {radii.min():g}")
    return radii


# Flows on cones.


def _differs_between(cones: tuple[float, ...]) -> InputError:
    return InputError(
        f"the flow turns at different rates on the cones {list(cones)}, so a source cannot follow it on them all: "
        "give it an angular_velocity, or use a camera for each"
    )


@dataclass(frozen=True, repr=False)
class _FlowOnCones(BaseFlow):
    """A flow and the cones of a camera. Both count in comparisons, so a cache never mixes up different cones."""

    flow: BaseFlow
    cones: tuple[float, ...]

    equatorial_only = False

    @property
    def cacheable(self) -> bool:  # type: ignore[override]
        return self.flow.cacheable

    @property
    def _unwrapped(self) -> BaseFlow:
        return self.flow

    @property
    def _current_cone(self) -> float:  # type: ignore[override]
        distances_from_equator = abs(np.subtract(self.cones, EQUATOR))
        if np.ptp(distances_from_equator) > 1e-9:
            raise _differs_between(self.cones)
        return self.cones[0]

    def four_velocity(self, view: View, r: np.ndarray, cone: float = EQUATOR) -> Sequence[ArrayLike]:
        return self.flow.four_velocity(view, r, cone)

    def velocity(self, view: View, r: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        if overrides(self, "velocity"):
            return _copy_on_cone(self.flow, self._current_cone).velocity(view, r)
        return super().velocity(view, r)

    def redshift(self, rays: Rays) -> np.ndarray:
        return _copy_on_cone(self.flow, rays.cone).redshift(rays)

    def _four_velocity_on(self, backend: Backend, view: View, r: Array, cone: float = EQUATOR) -> list[Array]:
        return self.flow._four_velocity_on(backend, view, r, cone)

    def __repr__(self) -> str:
        return repr(self.flow)


def may_be_cached(flow: BaseFlow) -> bool:
    """Tell whether a flow is `cacheable`, and its `==` can tell it from a flow with other attributes.

    A subclass inherits both `cacheable` and `==`, although it may add attributes.
    """
    flow = flow._unwrapped
    if not flow.cacheable:
        return False
    if "__eq__" in vars(type(flow)):
        return True
    compared = {"_current_cone"}
    if is_dataclass(flow) and type(flow).__eq__ is not object.__eq__:
        owner_of_eq = next(base for base in type(flow).__mro__ if "__eq__" in vars(base))
        compared |= {field.name for field in fields(owner_of_eq if is_dataclass(owner_of_eq) else flow)}
    return vars(flow).keys() <= compared


def require_equator(flow: BaseFlow, cone: float) -> None:
    if cone != EQUATOR:
        raise InputError(
            f"a {type(flow).__name__} is defined only on the equator, not on a cone of {cone:g}°: "
            "use a BoostedFlow (flow.speed), or a BaseFlow whose equatorial_only is False"
        )


def on_cones(flow: BaseFlow, cones: tuple[float, ...]) -> BaseFlow:
    """Give the flow as it moves on these cones, for the sources that follow it, or refuse it."""
    flow = flow._unwrapped
    if flow.equatorial_only:
        for cone in cones:
            require_equator(flow, cone)
    if cones == (flow._current_cone,):
        return flow
    return _FlowOnCones(flow, cones)


def _copy_on_cone(flow: BaseFlow, cone: float) -> BaseFlow:
    """Give the flow with `velocity` answering for this cone, so that a user's calls of super() get its values there."""
    if cone == flow._current_cone:
        return flow
    moved = copy.copy(flow)
    validation.store(moved, _current_cone=cone)
    return moved


# Calling a user's code, and checking what it returns.


def _through_host(evaluate: Callable[[np.ndarray], Sequence[np.ndarray]], backend: Backend, r: Array) -> list[Array]:
    """Evaluate u^t, u^r and Ω on the host at the radii that are not NaN, and bring them to the backend."""
    radii = backend.to_host(r)
    hit = ~np.isnan(radii)
    components = np.full((3, radii.size), np.nan)
    if hit.any():
        components[:, hit] = evaluate(radii[hit])
    return [backend.to_device(row) for row in components]


def _checked_four_velocity(name: str, returned: object, view: View, r: np.ndarray, cone: float) -> list[np.ndarray]:
    """Check what the user's method `name` returned, and give u^t, u^r and Ω in the shape of `r`."""
    is_stacked = isinstance(returned, np.ndarray) and returned.ndim == 2
    if not (isinstance(returned, tuple | list) or is_stacked):
        raise InputError(f"{name} must return the triple (u_t, u_r, omega), not {type(returned).__name__}")
    assert isinstance(returned, tuple | list | np.ndarray)
    if len(returned) != 3:
        raise InputError(f"{name} must return the triple (u_t, u_r, omega), not {len(returned)} values")

    components = []
    units = {"u_t": PURE_NUMBER, "u_r": OF_LIGHT_SPEED, "omega": RADIANS_PER_M}
    for (label, unit), values in zip(units.items(), returned, strict=True):
        array = validation.reals(f"the {label} of {name}", on_host(values), finite=False, unit=unit)
        if array.shape not in ((), (1,), r.shape):
            raise InputError(f"{name} returned {label} of shape {array.shape} for radii of shape {r.shape}")
        array = np.broadcast_to(array, r.shape)
        components.append(array)
        # Where u^t is NaN the flow is not timelike, which `_require_timelike` reports.
        is_bad = ~np.isfinite(array) & ~np.isnan(components[0])
        if is_bad.any():
            raise InputError(f"{name} must return a finite {label}, not {array[is_bad][0]} at r = {r[is_bad][0]:g}")

    u_t, u_r, omega = components
    is_backward = u_t <= 0
    if is_backward.any():
        raise InputError(
            f"{name} must return a positive u_t, not {u_t[is_backward][0]:g} at r = {r[is_backward][0]:g}: "
            "it is dt/dτ, with the index up"
        )
    _require_normalized(name, FluidFrame.of(view.spin, Cone.of(view, cone), r, u_t, u_r, omega), view, r)
    return components


def _require_normalized(name: str, fluid: FluidFrame, view: View, r: np.ndarray) -> None:
    """Refuse a four-velocity unless u·u = |γv|² - γ² is -1. It would give a wrong redshift without any other sign."""
    norm = (fluid.proper_velocity**2).sum(axis=0) - fluid.gamma**2
    delta = np.maximum(kerr.delta(view.spin, r), 1e-40)
    tolerance = _NORMALIZATION_TOLERANCE + _ROUNDING_OF_DELTA / delta
    is_wrong = abs(norm + 1) > tolerance * fluid.gamma**2
    if is_wrong.any():
        raise InputError(
            f"{name} is not normalized: u·u is {norm[is_wrong][0]:.8g} at r = {r[is_wrong][0]:g}, and must be -1. "
            "Work u_t out from u_r and omega, or give omega and iota to a CustomFlow, which does so"
        )


def four_velocity_from_function(
    function: FlowFunction, name: str, backend: Backend, view: View, r: Array, cone: float
) -> list[Array]:
    """Give u^t, u^r and Ω for a user's function of r, which returns Ω and ι on the host.

    u·u = -1 sets u^t, with ω the angular velocity of the frame dragging:

        1 / (u^t)² = lapse² - g_φφ (Ω - ω)² - g_rr ι².

    On the equator this is eq:NormalizationCondition of Cárdenas-Avendaño, Lupsasca & Zhu (2023), App. B.
    """

    def evaluate(r: np.ndarray) -> Sequence[np.ndarray]:
        returned = call_users(function, r.copy())
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise InputError(f"{name} must return the pair (omega, iota), not {type(returned).__name__}")
        omega = validation.returned(name, returned[0], r.shape, RADIANS_PER_M)
        iota = validation.returned(name, returned[1], r.shape, OF_LIGHT_SPEED)

        a = view.spin
        sine, cosine, _ = Cone.of(view, cone)
        delta = kerr.delta(a, r)
        sigma_over_r2 = 1 + (a * cosine / r) ** 2
        g_phph_over_sin2 = r * r + a * a * (1 + 2 * sine**2 / (r * sigma_over_r2))
        dragging = 2 * a / (r * sigma_over_r2 * g_phph_over_sin2)
        inverse_u_t2 = (
            delta / g_phph_over_sin2
            - sine**2 * g_phph_over_sin2 * (omega - dragging) ** 2
            - sigma_over_r2 * (r * iota) ** 2 / delta
        )
        u_t = 1 / np.sqrt(np.where(inverse_u_t2 > 0, inverse_u_t2, np.nan))
        return u_t, -iota * u_t, omega

    return _through_host(evaluate, backend, r)


def _require_timelike(flow: BaseFlow, backend: Backend, view: View, r: Array, u_t: Array) -> None:
    """Refuse a flow whose u^t is NaN at a radius that is not."""
    is_impossible = backend.xp.isnan(u_t) & ~backend.xp.isnan(r)
    if any_of(backend, is_impossible):
        radii = backend.to_host(r)[backend.to_host(is_impossible)]
        raise InputError(
            f"{flow} is not timelike between r = {radii.min():.6g} and {radii.max():.6g} "
            f"(spin {view.spin:g}, horizon at {view.outer_horizon:.6g})"
        )


# How the rest of the package evaluates a flow.


def four_velocity_of(flow: BaseFlow, backend: Backend, view: View, r: Array) -> list[Array]:
    """Give u^t, u^r and Ω at a flat array of radii that the backend holds."""
    cone = flow._current_cone
    if overrides(flow, "velocity"):
        name = f"{type(flow._unwrapped).__name__}.velocity"
        components = four_velocity_from_function(partial(flow.velocity, view), name, backend, view, r, cone)
    else:
        components = flow._four_velocity_on(backend, view, r, cone)
    _require_timelike(flow, backend, view, r, components[0])
    return components


def _coordinate_velocity(components: list[np.ndarray], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Turn u^t, u^r and Ω into Ω and ι = -u^r / u^t."""
    u_t, u_r, omega = components
    return omega.reshape(shape), (-u_r / u_t).reshape(shape)


def velocity_of(flow: BaseFlow, view: View, r: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Give Ω and ι in the shape of `r`, for a source that follows the flow on all of a camera's cones at once."""
    velocity = _checked_velocity(flow, view, r)
    if isinstance(flow, _FlowOnCones) and len(flow.cones) > 1:
        # The built-in flows are the same on a cone and on its mirror image, but a user's need not be.
        on_mirror_image = _checked_velocity(on_cones(flow, flow.cones[1:]), view, r)
        if not np.allclose(velocity, on_mirror_image, rtol=1e-6, atol=1e-12):
            raise _differs_between(flow.cones)
    return velocity


def _checked_velocity(flow: BaseFlow, view: View, r: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Give Ω and ι on the flow's current cone. Those of a user's own method are checked."""
    if not overrides(flow, "velocity"):
        return flow.velocity(view, r)
    radii = np.asarray(r, np.float64)
    components = four_velocity_of(flow, get_backend("numpy"), view, radii.ravel())
    return _coordinate_velocity(components, radii.shape)


def emitters_of(rays: Rays, flow: BaseFlow) -> Emitters:
    """Give the rays, and the four-velocity where they meet their cone, as flat arrays on their backend."""
    alpha, beta, r, sign_r = flat_arrays(rays, "alpha", "beta", "r", "sign_r")
    u_t, u_r, omega = four_velocity_of(on_cones(flow, (rays.cone,)), rays._backend, rays.view, r)
    return Emitters(alpha, beta, r, sign_r, u_t, u_r, omega)


def redshift_of(flow: BaseFlow, rays: Rays, azimuth: float = 0.0) -> Array:
    """Give g for flat rays on the backend. A user's own method sees their φ with `azimuth` radians added."""
    if not overrides(flow, "redshift"):
        return flow._unwrapped.redshift(rays)

    backend = rays._backend
    arrays = {name: backend.to_host(getattr(rays, name)).copy() for name in _RAY_ARRAYS}
    arrays["phi"] += azimuth
    hit = ~np.isnan(arrays["r"] * arrays["sign_r"])
    hits = replace(rays, **{name: array[hit] for name, array in arrays.items()})
    name = f"{type(flow._unwrapped).__name__}.redshift"
    g = np.full(hit.size, np.nan)
    if hit.any():
        returned = call_users(on_cones(flow, (rays.cone,)).redshift, hits)
        given = validation.returned(name, on_host(returned), hits.r.shape)
        if given.min() < 0:
            raise InputError(f"{name} must not be negative, but is {given.min():g} at r = {hits.r[given.argmin()]:g}")
        # The kernels take the logarithm of g, so a ray that the user has made dark gets a tiny one.
        g[hit] = np.maximum(given, _LEAST_REDSHIFT)
    return backend.to_device(g)
