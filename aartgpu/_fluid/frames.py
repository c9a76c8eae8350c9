"""The frames of the ZAMO and of the fluid, with axes along r, φ and -θ. The twin of cuda/fluid/frames.cuh."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._geodesics import kerr
from .._geodesics.cone import Cone


class Zamo(NamedTuple):
    """`width`, `depth` and `girth` are the lengths of a unit of θ, of r and of φ."""

    width: np.ndarray
    lapse: np.ndarray
    dragging: np.ndarray
    depth: np.ndarray
    girth: np.ndarray

    @classmethod
    def at(cls, a: float, cone: Cone, r: np.ndarray) -> "Zamo":
        sigma, delta = r * r + (a * cone.cosine) ** 2, np.maximum(kerr.delta(a, r), 1e-40)
        g_phi = r * r + a * a * (1 + 2 * r * cone.sine**2 / sigma)  # over sin²θ
        dragging = 2 * a * r / (sigma * g_phi)
        return cls(np.sqrt(sigma), np.sqrt(delta / g_phi), dragging, np.sqrt(sigma / delta), cone.sine * np.sqrt(g_phi))


def field_on_cone(cone: Cone, field: ArrayLike) -> np.ndarray:
    """A constant field in the fluid's frame is the mirror image, south of the equator, of an axial vector."""
    return np.asarray(np.multiply(field, [-1, -1, 1] if cone.cosine < 0 else 1)[:, None])


class FluidFrame(NamedTuple):
    zamo: Zamo
    gamma: np.ndarray
    motion: np.ndarray  # γ times the velocity past the ZAMO

    @classmethod
    def of(
        cls, a: float, cone: Cone, r: np.ndarray, u_t: np.ndarray, u_r: np.ndarray, omega: np.ndarray
    ) -> "FluidFrame":
        z = Zamo.at(a, cone, r)
        return cls(z, z.lapse * u_t, np.array([z.depth * u_r, z.girth * u_t * (omega - z.dragging), 0 * r]))

    def boosted(self, time: np.ndarray | float, space: np.ndarray, way: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """A vector of the ZAMO's in this frame, or with `way` -1 the reverse."""
        along = (self.motion * space).sum(axis=0)
        return self.gamma * time - way * along, space + (along / (self.gamma + 1) - way * time) * self.motion

    def light(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g and the unit direction of a photon with this covariant momentum."""
        z = self.zamo
        energy, k = self.boosted(
            (1 - z.dragging * p[3]) / z.lapse, np.array([p[1] / z.depth, p[3] / z.girth, -p[2] / z.width])
        )
        return 1 / energy, k / energy

    def field(self, b_r: np.ndarray, b_theta: np.ndarray, b_phi: np.ndarray) -> np.ndarray:
        z = self.zamo
        return self.boosted(0.0, np.array([z.depth * b_r, z.girth * b_phi, -z.width * b_theta]))[1]


def sine_squared_between(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    return (np.cross(p, q, axis=0) ** 2).sum(axis=0) / np.maximum((p * p).sum(axis=0) * (q * q).sum(axis=0), 1e-300)
