"""Traced rays with the source prepared for them, and the memory that they take. See cuda/film/stored.cu."""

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
from .._sources.points import EmissionPoints
from .._transfer.polarization import fill_stokes
from .camera_path import CameraPose
from .scene import PreparedScene
from .tiles import Shading

Planes: TypeAlias = ColorBy | Literal["stokes"]  # what a picture's planes hold
PLANE_COUNTS: dict[Planes, int] = {"intensity": 1, "layer": 3, "redshift": 3, "stokes": 2}
_CPU_GROUP = 1 << 19  # rays at a time, whose fluxes stay in the cache
_GPU_GROUP = 1 << 24
# Of a ray, with four entries of pixels and a source that needs its r, φ and t.
_BYTES_TO_MAKE = 250
_BYTES_TO_KEEP = 70
_BYTES_OF_A_PHOTON = 60  # more, for a source that depends on it


@kernel("film/stored")
def weigh_rays(
    part: slice, shading: Shading, safe_radius: float, g: Array, r: Array, phi: Array, t: Array, weight: Array
) -> None:
    """Give each ray the weight ζ g^power. A miss weighs nothing, and is moved to where every source is defined."""
    hit = g[part] > 0
    weight[part] = shading.zeta * np.where(hit, g[part], 1) ** shading.redshift_power * hit
    r[part] = np.where(hit, r[part], safe_radius)
    phi[part] = np.where(hit, phi[part] + shading.azimuth, 0.0)
    t[part] = np.where(hit, t[part] * shading.slow_light, 0.0)


@kernel("film/stored")
def tint_rays(part: slice, count: int, n: int, g: Array, factors: Array) -> None:
    """Give a ray's share in each of three planes, `count` apart: by its layer n, or by its redshift if n < 0."""
    hue = np.clip(np.nan_to_num(2 * g[part] - 1), 0, 2) if n < 0 else n % 3
    for plane in range(3):
        factors[plane * count :][part] = np.maximum(1 - abs(hue - plane), 0)


def plan_groups(scene: PreparedScene, count: float, extra_bytes: float) -> tuple[float, bool]:
    """Decide how many of `count` rays to make at a time, and whether all can be kept, if each takes `extra_bytes`."""
    room = scene.backend.free_memory()
    if scene.radiative_properties.own_power is not None:
        extra_bytes += _BYTES_OF_A_PHOTON
    is_streamed = any(frames is None for frames in scene.resident.values())
    size = room // (3 * (_BYTES_TO_MAKE + extra_bytes))
    if not is_streamed:  # each group would read a streamed source anew, so there are then as few as memory allows
        size = min(_GPU_GROUP if scene.backend.on_device else _CPU_GROUP, size)
    size = max(size, 1)
    fits = 2 * (_BYTES_TO_KEEP + extra_bytes) * count < room
    return size, fits and not (is_streamed and count > size)


class ShadedRays:
    """Rays with their weights and a sampler of the source.

    `events` are the r, φ and t of all the `rays`, and are overwritten. `factors` holds each ray's share in each plane
    of the picture, and is empty for plain intensity.
    """

    def __init__(
        self,
        scene: PreparedScene,
        pose: CameraPose,
        rays: Iterable[tuple[slice, Rays]],
        events: Sequence[Array],
        planes: Planes,
    ) -> None:
        backend = scene.backend
        r, phi, t = events
        self._backend = backend
        self._count = r.size
        factor_count = 0 if planes == "intensity" else r.size
        self.factors = backend.xp.empty((PLANE_COUNTS[planes], factor_count), dtype=np.float32)
        weight = backend.xp.empty(r.size, dtype=np.float32)
        shading = scene.shading(pose)
        r_inner, r_outer = scene.lit_radii(pose)
        safe_radius = min(math.sqrt(r_inner * r_outer), 2 * r_inner)
        pieces: list[tuple[slice, Rays]] = []
        for part, piece in rays:
            pieces.append((part, piece))
            g = redshift_of(scene.flow, piece, shading.azimuth)
            if planes == "stokes":
                assert scene.rendering.polarization
                turned = replace(piece, phi=piece.phi + shading.azimuth)
                fill_stokes(
                    scene.rendering.polarization, turned, scene.flow, self.factors[0, part], self.factors[1, part]
                )
            elif planes != "intensity":
                n = piece.n if planes == "layer" else -1
                tint_rays(backend, g.size, r.size, n, g, self.factors.ravel()[part.start :])
            shared_zeta, zeta_by_ray = split_zeta(piece, shading.zeta)
            own_shading = shading._replace(zeta=shared_zeta)
            weigh_rays(backend, g.size, own_shading, safe_radius, g, piece.r, piece.phi, piece.t, weight[part])
            if zeta_by_ray is not None:
                weight[part] *= zeta_by_ray
        photons = None
        if scene.radiative_properties.own_power is not None:
            photons = Photons(lambda: pieces, (weight > 0).astype(np.float32), scene.slow_light, shading.azimuth)
        points = EmissionPoints(backend, pose.view, scene.flow, r, phi, t, weight, scene.resident, photons=photons)
        self._sampler = scene.source.prepare(points)

    def intensity(self, time: float) -> Array:
        """Compute the observed intensity along each ray."""
        out = self._backend.xp.empty(self._count, dtype=np.float32)
        self._sampler(time, out, False)
        return out
