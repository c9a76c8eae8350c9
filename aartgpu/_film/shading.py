"""A picture's traced rays, with the source prepared for them, and the memory that they take."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._core.types import ColorBy
from .._fluid.base_flow import redshift_of
from .._fluid.photons import Photons
from .._geodesics.trace import Rays, split_zeta
from .._sources.base import EmissionPoints
from .._transfer.polarization import fill_stokes
from .camera_path import CameraPose
from .scene import PreparedScene

Planes: TypeAlias = ColorBy | Literal["stokes"]  # what a picture's planes hold
PLANES: dict[Planes, int] = {"intensity": 1, "layer": 3, "redshift": 3, "stokes": 2}
_GROUP = 1 << 19, 1 << 24  # rays at a time, on a CPU, in whose cache their fluxes stay, and on a GPU
_BYTES_TO_MAKE, _BYTES_TO_KEEP = 250, 70  # of a ray, with four entries and a source that needs its r, φ and t
_BYTES_OF_A_PHOTON = 60  # more, for a source that depends on it


@kernel("film/stored")
def weigh_rays(
    part: slice, power: float, zeta: float, azimuth: float, slow_light: int, somewhere: float, *arrays: Array
) -> None:
    g, r, phi, t, weight = (array[part] for array in arrays)
    weight[:] = zeta * np.where(hit := g > 0, g, 1) ** power * hit
    r[:], phi[:], t[:] = np.where(hit, [r, phi + azimuth, t * slow_light], [[somewhere], [0.0], [0.0]])


@kernel("film/stored")
def tint_rays(part: slice, count: int, n: int, g: Array, factors: Array) -> None:
    hue = np.clip(np.nan_to_num(2 * g[part] - 1), 0, 2) if n < 0 else n % 3
    for plane in range(3):
        factors[plane * count :][part] = np.maximum(1 - abs(hue - plane), 0)


def grouping(subject: PreparedScene, count: float, more: float) -> tuple[float, bool]:
    """How many of `count` rays to make at a time, and whether all can be kept. Each takes `more` bytes than usual."""
    room, more = subject.backend.free_memory(), more + _BYTES_OF_A_PHOTON * (subject.nature.own_power is not None)
    # Each group would read a streamed source anew, so there are then as few as memory allows.
    streamed = any(frames is None for frames in subject.resident.values())
    size = max(
        min(math.inf if streamed else _GROUP[subject.backend.on_device], room // (3 * (_BYTES_TO_MAKE + more))), 1
    )
    return size, 2 * (_BYTES_TO_KEEP + more) * count < room and not (streamed and count > size)


class Shaded:
    """`events` are the r, φ and t of all `rays`, and are overwritten. `factors` has each ray's part in each plane."""

    def __init__(
        self,
        subject: PreparedScene,
        shot: CameraPose,
        rays: Iterable[tuple[slice, Rays]],
        events: Sequence[Array],
        planes: Planes,
    ) -> None:
        self._backend, self._count = backend, count = subject.backend, events[0].size
        self.factors = backend.xp.empty((PLANES[planes], count * (planes != "intensity")), dtype=np.float32)
        weight, (power, zeta, slow_light) = backend.xp.empty(count, dtype=np.float32), subject.shading
        azimuth, pieces, (near, far) = math.radians(shot.azimuth), list[tuple[slice, Rays]](), subject.lit(shot)
        for part, some in rays:
            pieces.append((part, some))
            g = redshift_of(subject.flow, some, azimuth)
            if planes == "stokes":
                assert subject.rendering.polarization
                turned, (q, u) = replace(some, phi=some.phi + azimuth), (self.factors[k, part] for k in (0, 1))
                fill_stokes(subject.rendering.polarization, turned, subject.flow, q, u)
            elif planes != "intensity":
                tint_rays(
                    backend, g.size, count, some.n if planes == "layer" else -1, g, self.factors.ravel()[part.start :]
                )
            shared_zeta, own_zeta = split_zeta(some, zeta)
            shading = power, shared_zeta, azimuth, slow_light, min(math.sqrt(near * far), 2 * near)
            weigh_rays(backend, g.size, *shading, g, some.r, some.phi, some.t, weight[part])
            if own_zeta is not None:
                weight[part] *= own_zeta
        (r, phi, t), photons = events, None
        if subject.nature.own_power is not None:
            photons = Photons(lambda: pieces, (weight > 0).astype(np.float32), bool(slow_light), azimuth)
        points = EmissionPoints(backend, shot.view, subject.flow, r, phi, t, weight, subject.resident, photons=photons)
        self._sampler = subject.source.prepare(points)

    def intensity(self, time: float) -> Array:
        self._sampler(time, out := self._backend.xp.empty(self._count, dtype=np.float32), False)
        return out
