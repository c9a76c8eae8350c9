"""The direction of the magnetic field, in the fluid's frame or in coordinates."""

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
from .._geodesics.trace import Rays, flat_arrays
from .frames import FluidFrame, field_on_cone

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
    """A function, a `FluidField` or a tuple."""
    if callable(field) or isinstance(field, FluidField):
        return field
    if isinstance(field, str):
        return NAMED_FIELDS[validation.choice("field", field, NAMED_FIELDS)]
    _refuse_zero(components := tuple(validation.vector("field", field, 3, unit=GAUSS).tolist()))
    return components


def direction_of(field: MagneticField) -> list[float]:
    """Of a constant field, scaled to keep its products within range."""
    components = np.array((field.radial, field.azimuthal, field.vertical) if isinstance(field, FluidField) else field)
    return list((components / abs(components).max()).tolist())


def why_no_field(field: MagneticField, r: np.ndarray, phi: np.ndarray) -> str | None:
    """Say so if a user's field is (0, 0, 0) at all these places, since nothing then emits synchrotron light."""
    if callable(field) and not any(np.any(component) for component in field(r, phi)):
        return "the function given as `field` returns (0, 0, 0) everywhere: give the field a direction"
    return None


def are_parallel(first: MagneticField, second: MagneticField) -> bool:
    if callable(first) or callable(second):
        return first is second
    one, other = direction_of(first), direction_of(second)
    same_frame = isinstance(first, FluidField) == isinstance(second, FluidField)
    comparable = same_frame or not any(one[::2] if isinstance(first, tuple) else one[:2])
    if not same_frame:  # only a vertical field is the same in both frames
        other = [other[0], other[2], other[1]]
    return comparable and bool(abs(np.cross(one, other)).max() < 1e-9)


@kernel("fluid/photons")
def field_in_coordinates(part: slice, a: float, sine: float, cosine: float, *arguments: Array) -> None:
    r, u_t, u_r, omega, *out = (array[part] for array in arguments[3:])
    fluid = FluidFrame.of(a, cone := Cone(sine, cosine), r, u_t, u_r, omega)
    time, space = fluid.boosted(0.0, field_on_cone(cone, arguments[:3]), -1)
    b, z = space - time / fluid.gamma * fluid.motion, fluid.zamo
    out[0][:], out[1][:], out[2][:] = b[0] / z.depth, -b[2] / z.width, b[1] / z.girth


def field_at(rays: Rays, field: MagneticField, velocity: Sequence[Array]) -> list[Array]:
    """B^r, B^θ and B^φ on any scale, as flat arrays on the backend. `velocity` is that of `four_velocity`."""
    backend = rays._backend
    if isinstance(field, FluidField):
        out = [backend.xp.empty(rays.r.size, dtype=np.float64) for _ in range(3)]
        constants = rays.view.spin, *Cone.of(rays.view, rays.cone)[:2], *direction_of(field)
        field_in_coordinates(backend, rays.r.size, *constants, *flat_arrays(rays, "r"), *velocity, *out)
        return out
    if not callable(field):
        return [backend.xp.full(rays.r.size, component, dtype=np.float64) for component in direction_of(field)]
    r, phi = (backend.to_host(array).ravel() for array in (rays.r, rays.phi))
    hit, components = ~np.isnan(r), np.zeros((3, r.size))
    given = call_users(field, r[hit], phi[hit])
    if not isinstance(given, tuple | list) or len(given) != 3:
        raise InputError(f"a field function must return the triple (B^r, B^θ, B^φ), not {str(given)[:60]}")
    components[:, hit] = [validation.returned("the field function", value, r[hit].shape, GAUSS) for value in given]
    return [backend.to_device(row) for row in components / np.maximum(abs(components).max(axis=0), 1e-300)]
