"""The direction of the magnetic field, which a user gives in the fluid's frame or in coordinates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import kernel
from .._backend.user_code import call_users
from .._core import validation
from .._core.errors import InputError
from .._core.types import NamedField, Numbers
from .._core.units import GAUSS
from .._geodesics.cone import Cone
from .._geodesics.trace import Rays
from .frames import FluidFrame, field_on_cone
from .momentum import Emitters

# As the contravariant (B^r, B^θ, B^φ).
NAMED_FIELDS = {"radial": (1.0, 0.0, 0.0), "vertical": (0.0, -1.0, 0.0), "toroidal": (0.0, 0.0, 1.0)}


@dataclass(frozen=True)
class FluidField:
    """A magnetic field's direction in the fluid's frame, the same at every radius. Its length does not matter.

    South of the equator it is (-radial, -azimuthal, vertical).
    """

    radial: float
    azimuthal: float
    vertical: float

    def __post_init__(self) -> None:
        for name in "radial", "azimuthal", "vertical":
            validation.store(self, **{name: validation.real(name, getattr(self, name), unit=GAUSS)})
        _refuse_zero((self.radial, self.azimuthal, self.vertical))


MagneticField: TypeAlias = NamedField | Numbers | FluidField | Callable[[np.ndarray, np.ndarray], Sequence[ArrayLike]]


def _refuse_zero(components: Sequence[float]) -> None:
    if not any(components):
        raise InputError("field must not be (0, 0, 0): it then has no direction")


def checked_field(field: MagneticField) -> MagneticField:
    """Check a `field` argument, and give it as a function, a `FluidField` or a tuple of contravariant components."""
    if callable(field) or isinstance(field, FluidField):
        return field
    if isinstance(field, str):
        return NAMED_FIELDS[validation.choice("field", field, NAMED_FIELDS)]
    components = tuple(validation.vector("field", field, 3, unit=GAUSS).tolist())
    _refuse_zero(components)
    return components


def direction_of(field: MagneticField) -> list[float]:
    """Give the components of a constant field, scaled so that their products stay within range."""
    components = np.array((field.radial, field.azimuthal, field.vertical) if isinstance(field, FluidField) else field)
    return list((components / abs(components).max()).tolist())


def why_no_field(field: MagneticField, r: np.ndarray, phi: np.ndarray) -> str | None:
    """Say so if a user's field is (0, 0, 0) at all these places, since nothing then emits synchrotron light."""
    if callable(field) and not any(np.any(component) for component in call_users(field, r, phi)):
        return "the function given as `field` returns (0, 0, 0) everywhere: give the field a direction"
    return None


def _is_vertical(field: MagneticField) -> bool:
    if isinstance(field, FluidField):
        radial, azimuthal, _ = direction_of(field)
    else:
        radial, _, azimuthal = direction_of(field)
    return radial == 0 and azimuthal == 0


def are_parallel(first: MagneticField, second: MagneticField) -> bool:
    """Tell whether two checked fields are known to lie along each other everywhere."""
    if callable(first) or callable(second):
        return first is second
    other_direction = direction_of(second)
    if isinstance(first, FluidField) != isinstance(second, FluidField):
        # Only a vertical field is the same in both frames, whose last two axes are in the opposite order.
        if not _is_vertical(first):
            return False
        other_direction = [other_direction[0], other_direction[2], other_direction[1]]
    return bool(abs(np.cross(direction_of(first), other_direction)).max() < 1e-9)


@kernel("fluid/photons")
def field_in_coordinates(
    part: slice,
    a: float,
    cone: Cone,
    radial: float,
    azimuthal: float,
    vertical: float,
    emitters: Emitters,
    b_r: Array,
    b_theta: Array,
    b_phi: Array,
) -> None:
    """Write the contravariant (0, B^r, B^θ, B^φ) that has the given direction in the fluid's frame."""
    emitters = emitters.sliced(part)
    fluid = FluidFrame.of(a, cone, emitters.r, emitters.u_t, emitters.u_r, emitters.omega)
    time, space = fluid.boosted(0.0, field_on_cone(cone, (radial, azimuthal, vertical)), -1)
    # A multiple of the four-velocity takes the time part away, and leaves the direction that the fluid sees.
    b = space - time / fluid.gamma * fluid.proper_velocity
    b_r[part] = b[0] / fluid.zamo.sqrt_g_rr
    b_theta[part] = -b[2] / fluid.zamo.sqrt_g_thth
    b_phi[part] = b[1] / fluid.zamo.sqrt_g_phph


def field_at(rays: Rays, field: MagneticField, emitters: Emitters) -> list[Array]:
    """Give B^r, B^θ and B^φ at the rays' crossings, on any scale, as flat arrays on the backend."""
    backend = rays._backend
    count = rays.r.size
    if isinstance(field, FluidField):
        cone = Cone.of(rays.view, rays.cone)
        components = [backend.xp.empty(count, dtype=np.float64) for _ in range(3)]
        field_in_coordinates(backend, count, rays.view.spin, cone, *direction_of(field), emitters, *components)
        return components
    if callable(field):
        r = backend.to_host(rays.r).ravel()
        phi = backend.to_host(rays.phi).ravel()
        return [backend.to_device(row) for row in _evaluate_users_field(field, r, phi)]
    return [backend.xp.full(count, component, dtype=np.float64) for component in direction_of(field)]


def _evaluate_users_field(function: Callable[..., object], r: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Call a user's field where rays hit, and scale it at each point so that its largest component is ±1."""
    hit = ~np.isnan(r)
    returned = call_users(function, r[hit], phi[hit])
    if not isinstance(returned, tuple | list) or len(returned) != 3:
        raise InputError(f"a field function must return the triple (B^r, B^θ, B^φ), not {str(returned)[:60]}")
    components = np.zeros((3, r.size))
    components[:, hit] = [validation.returned("the field function", value, r[hit].shape, GAUSS) for value in returned]
    return components / np.maximum(abs(components).max(axis=0), 1e-300)
