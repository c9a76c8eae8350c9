"""The rays behind a source's points, for sources that depend on the photon."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._geodesics.cone import Cone
from .._geodesics.trace import Rays, geometry_of
from .flows import BaseFlow, momentum_of, overrides, redshift_of, velocity_at
from .frames import FluidFrame, field_on_cone, sine_squared_between
from .magnetic import FluidField, MagneticField, direction_of, field_at

T = TypeVar("T")


class Photon(NamedTuple):
    """Where it is emitted: its `redshift` g, and its unit direction along the axes of the fluid's frame."""

    redshift: np.ndarray
    radial: np.ndarray
    azimuthal: np.ndarray
    vertical: np.ndarray


class Store(Protocol):
    def get(self, key: Hashable, make: Callable[[], T]) -> T: ...


@dataclass(frozen=True)
class Photons:
    """`pieces` gives the points as rays, in order of their layer. `area` is their weight, before any redshift."""

    pieces: Callable[[], Iterable[tuple[slice, Rays]]]
    area: Array  # 0 for a ray that misses
    slow_light: bool
    azimuth: float = 0.0  # that has been added to each φ
    scale: float = 1.0  # of the area
    store: Store | None = None  # of the camera, so it outlives a movie
    shared: dict[Hashable, object] = field(default_factory=dict)  # by the movies of one source at several frequencies

    def kept(self, flow: BaseFlow, magnetic: MagneticField, key: Hashable, make: Callable[[], T]) -> T:
        """For what depends on nothing but the rays and these."""
        if self.store and flow.cacheable and not callable(magnetic):
            return self.store.get((flow, repr(magnetic), key), make)
        return make()


def _light(geometry: Sequence[Array], *arrays: np.ndarray) -> tuple[FluidFrame, np.ndarray, np.ndarray]:
    alpha, beta, r, sign_r, *velocity = arrays
    fluid = FluidFrame.of(geometry[0], Cone(*geometry[4:7]), r, *velocity)
    return fluid, *fluid.light(momentum_of(geometry, alpha, beta, r, sign_r))


@kernel("fluid/photons")
def see_photons(part: slice, *arguments: Array) -> None:
    _, g, k = _light(arguments[:8], *(array[part] for array in arguments[8:15]))
    for out, values in zip(arguments[15:], (g, *k), strict=True):
        out[part] = values


@kernel("fluid/photons")
def meet_field(part: slice, *arguments: Array) -> None:
    geometry, (in_fluid, *rest) = arguments[:8], arguments[8:]
    fluid, g, k = _light(geometry, *(array[part] for array in rest[6:13]))
    b = (
        field_on_cone(Cone(*geometry[4:7]), rest[:3])
        if in_fluid
        else fluid.field(*(array[part] for array in rest[3:6]))
    )
    found = g, np.sqrt(sine_squared_between(k, b)), 1 / np.maximum(abs(k[2]), 1e-20)
    for out, values in zip(rest[13:], found, strict=True):
        out[part] = np.where(g > 0, values, 0)


def _emitters(rays: Rays, flow: BaseFlow) -> list[Array]:
    return [rays.alpha, rays.beta, rays.r, rays.sign_r, *velocity_at(flow, rays, rays.r)]


def _take_own_redshift(rays: Rays, flow: BaseFlow, g: Array) -> None:
    """Replace the kernels' g by the user's, if the flow overrides `redshift`. A ray that misses stays as it is."""
    if overrides(flow, "redshift"):
        g[...] = rays._backend.xp.where(g > 0, redshift_of(flow, rays), g)


def photons_of(rays: Rays, flow: BaseFlow) -> np.ndarray:
    """The rows of a `Photon`, on the host."""
    backend = rays._backend
    out = backend.xp.empty((4, rays.r.size), dtype=np.float64)
    rows = (out[k] for k in range(4))
    see_photons(backend, rays.r.size, *geometry_of(rays), *_emitters(rays, flow), *rows)
    _take_own_redshift(rays, flow, out[0])
    return backend.to_host(out)


def fill_sight(rays: Rays, flow: BaseFlow, magnetic: MagneticField, out: Sequence[Array]) -> None:
    """Write g, the sine of the angle from photon to field, and 1 / |k_vertical|."""
    emitters, given = _emitters(rays, flow), list[Array]()
    if isinstance(magnetic, FluidField):
        given = [1, *direction_of(magnetic), *[rays.r] * 3]
    else:
        given = [0, 0.0, 0.0, 0.0, *field_at(rays, magnetic, emitters[4:])]
    meet_field(rays._backend, rays.r.size, *geometry_of(rays), *given, *emitters, *out)
    _take_own_redshift(rays, flow, out[0])
