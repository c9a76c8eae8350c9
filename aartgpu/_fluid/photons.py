"""Photons as the fluid sees them, for sources whose light depends on the photon's frequency and direction."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._geodesics.cone import CrossingGeometry
from .._geodesics.trace import Rays, geometry_of
from .base_flow import BaseFlow, emitters_of, may_be_cached, overrides, redshift_of
from .frames import FluidFrame, field_on_cone, sine_squared_between
from .magnetic import FluidField, MagneticField, direction_of, field_at
from .momentum import Emitters, momentum_at_crossing

T = TypeVar("T")

_LEAST_VERTICAL = 1e-20  # of a photon's direction, so that float32 holds the length of its path


class Photon(NamedTuple):
    """A photon where it is emitted: its `redshift` g, and its unit direction along the axes of the fluid's frame."""

    redshift: np.ndarray
    radial: np.ndarray
    azimuthal: np.ndarray
    vertical: np.ndarray


class Store(Protocol):
    """A cache, which calls `make` only for a key that it does not hold."""

    def get(self, key: Hashable, make: Callable[[], T]) -> T: ...


@dataclass(frozen=True)
class Photons:
    """The null geodesics that end on a source's points.

    `pieces` gives them as rays, in the order of their layers, each with its slice of the points.
    """

    pieces: Callable[[], Iterable[tuple[slice, Rays]]]
    area: Array  # each point's weight before any redshift, and 0 for a ray that misses
    slow_light: bool
    azimuth: float = 0.0  # that has been added to each φ
    scale: float = 1.0  # of the area
    store: Store | None = None  # of the camera, so it outlives a movie
    shared: dict[Hashable, object] = field(default_factory=dict)  # by the movies of one source at several frequencies

    def cached(self, flow: BaseFlow, magnetic: MagneticField, key: Hashable, make: Callable[[], T]) -> T:
        """Give `make()`, which depends only on the rays and the arguments, from the camera's cache if it is safe."""
        if self.store and may_be_cached(flow) and not callable(magnetic):
            return self.store.get((flow, repr(magnetic), key), make)
        return make()


class FieldDirection(NamedTuple):
    """A magnetic field for `pitch_angle_and_path`: three constants if `is_in_fluid_frame`, or else three arrays."""

    is_in_fluid_frame: int
    radial: float
    azimuthal: float
    vertical: float
    b_r: Array
    b_theta: Array
    b_phi: Array


def _frame_and_photon(geometry: CrossingGeometry, emitters: Emitters) -> tuple[FluidFrame, np.ndarray, np.ndarray]:
    """Give the fluid's frame, the redshift, and the photon's unit direction in that frame."""
    alpha, beta, r, sign_r, u_t, u_r, omega = emitters
    fluid = FluidFrame.of(geometry.observer.spin, geometry.cone, r, u_t, u_r, omega)
    g, direction = fluid.light(momentum_at_crossing(geometry, alpha, beta, r, sign_r))
    return fluid, g, direction


@kernel("fluid/photons")
def photon_in_fluid_frame(
    part: slice,
    geometry: CrossingGeometry,
    emitters: Emitters,
    g: Array,
    radial: Array,
    azimuthal: Array,
    vertical: Array,
) -> None:
    """Write the redshift, and the photon's unit direction in the fluid's frame."""
    _, redshift, direction = _frame_and_photon(geometry, emitters.sliced(part))
    g[part] = redshift
    radial[part], azimuthal[part], vertical[part] = direction


@kernel("fluid/photons")
def pitch_angle_and_path(
    part: slice,
    geometry: CrossingGeometry,
    field: FieldDirection,
    emitters: Emitters,
    g: Array,
    pitch_sine: Array,
    path: Array,
) -> None:
    """Write what synchrotron light depends on, from the photon's unit direction k in the fluid's frame.

    That is the redshift g, the sine |k × B| / |B| of the pitch angle, and the path 1 / |k_vertical| through a slab of
    unit thickness. All three are 0 for a ray that misses.
    """
    fluid, redshift, k = _frame_and_photon(geometry, emitters.sliced(part))
    if field.is_in_fluid_frame:
        b = field_on_cone(geometry.cone, (field.radial, field.azimuthal, field.vertical))
    else:
        b = fluid.field(field.b_r[part], field.b_theta[part], field.b_phi[part])
    hit = redshift > 0
    g[part] = np.where(hit, redshift, 0)
    pitch_sine[part] = np.where(hit, np.sqrt(sine_squared_between(k, b)), 0)
    path[part] = np.where(hit, 1 / np.maximum(abs(k[2]), _LEAST_VERTICAL), 0)


def _apply_users_redshift(rays: Rays, flow: BaseFlow, g: Array) -> None:
    """Replace the kernels' g by the user's, if the flow overrides `redshift`. A ray that misses stays as it is."""
    if overrides(flow, "redshift"):
        g[...] = rays._backend.xp.where(g > 0, redshift_of(flow, rays), g)


def photons_of(rays: Rays, flow: BaseFlow) -> np.ndarray:
    """Give the four rows of a `Photon`, on the host, for flat rays on the backend."""
    backend = rays._backend
    out = backend.xp.empty((4, rays.r.size), dtype=np.float64)
    rows = [out[k] for k in range(4)]
    photon_in_fluid_frame(backend, rays.r.size, geometry_of(rays), emitters_of(rays, flow), *rows)
    _apply_users_redshift(rays, flow, out[0])
    return backend.to_host(out)


def fill_pitch_and_path(rays: Rays, flow: BaseFlow, magnetic: MagneticField, out: Sequence[Array]) -> None:
    """Write g, the sine of the angle from photon to field, and 1 / |k_vertical| into three float32 arrays."""
    emitters = emitters_of(rays, flow)
    if isinstance(magnetic, FluidField):
        radial, azimuthal, vertical = direction_of(magnetic)
        unused = emitters.r  # the kernel needs arrays of the right type, but does not read them
        direction = FieldDirection(1, radial, azimuthal, vertical, unused, unused, unused)
    else:
        b_r, b_theta, b_phi = field_at(rays, magnetic, emitters)
        direction = FieldDirection(0, 0.0, 0.0, 0.0, b_r, b_theta, b_phi)
    pitch_angle_and_path(rays._backend, rays.r.size, geometry_of(rays), direction, emitters, *out)
    _apply_users_redshift(rays, flow, out[0])
