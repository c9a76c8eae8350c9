"""The orthonormal frames of the observer with zero angular momentum (the ZAMO) and of the fluid.

Their axes lie along r, φ and -θ, and a pure boost leads from the first to the second. This is the reference
implementation of cuda/fluid/frames.cuh.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._geodesics import kerr
from .._geodesics.cone import Cone

_SMALLEST_DELTA = 1e-40  # keeps the lapse above 0 on the horizon


class Zamo(NamedTuple):
    """The Kerr metric at some radii, in the form that gives the ZAMO's frame.

    ds² = -lapse² dt² + g_rr dr² + g_θθ dθ² + g_φφ (dφ - dragging dt)².
    """

    sqrt_g_thth: np.ndarray
    lapse: np.ndarray
    dragging: np.ndarray
    sqrt_g_rr: np.ndarray
    sqrt_g_phph: np.ndarray

    @classmethod
    def at(cls, a: float, cone: Cone, r: np.ndarray) -> "Zamo":
        """Evaluate the metric on a cone, with Σ = r² + a² cos²θ.

        g_θθ = Σ,   g_rr = Σ / Δ,   g_φφ = G sin²θ,   G = r² + a² + 2a²r sin²θ / Σ,
        lapse² = Δ / G,   dragging = 2ar / (ΣG).
        """
        sigma = r * r + (a * cone.cosine) ** 2
        delta = np.maximum(kerr.delta(a, r), _SMALLEST_DELTA)
        g_phph_over_sin2 = r * r + a * a * (1 + 2 * r * cone.sine**2 / sigma)
        return cls(
            sqrt_g_thth=np.sqrt(sigma),
            lapse=np.sqrt(delta / g_phph_over_sin2),
            dragging=2 * a * r / (sigma * g_phph_over_sin2),
            sqrt_g_rr=np.sqrt(sigma / delta),
            sqrt_g_phph=cone.sine * np.sqrt(g_phph_over_sin2),
        )


def field_on_cone(cone: Cone, field: ArrayLike) -> np.ndarray:
    """Give a constant field in the fluid's frame as a column, mirrored as an axial vector south of the equator."""
    signs = [-1, -1, 1] if cone.cosine < 0 else 1
    return np.asarray(np.multiply(field, signs)[:, None])


class FluidFrame(NamedTuple):
    """The rest frame of the fluid, given by its motion past the ZAMO."""

    zamo: Zamo
    gamma: np.ndarray  # the Lorentz factor
    proper_velocity: np.ndarray  # γ times the velocity, shaped (axis, point)

    @classmethod
    def of(
        cls, a: float, cone: Cone, r: np.ndarray, u_t: np.ndarray, u_r: np.ndarray, omega: np.ndarray
    ) -> "FluidFrame":
        """Project a four-velocity onto the ZAMO: γ = lapse u^t, and γv = (√g_rr u^r, √g_φφ u^t (Ω - dragging), 0)."""
        zamo = Zamo.at(a, cone, r)
        radial = zamo.sqrt_g_rr * u_r
        azimuthal = zamo.sqrt_g_phph * u_t * (omega - zamo.dragging)
        return cls(zamo, zamo.lapse * u_t, np.array([radial, azimuthal, 0 * r]))

    def boosted(self, time: np.ndarray | float, space: np.ndarray, sign: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Boost a four-vector from the ZAMO's frame into this one, or back if `sign` is -1. With w = γv,

        t' = γt ∓ w·x,    x' = x + (w·x / (γ + 1) ∓ t) w.
        """
        along = (self.proper_velocity * space).sum(axis=0)
        boosted_time = self.gamma * time - sign * along
        boosted_space = space + (along / (self.gamma + 1) - sign * time) * self.proper_velocity
        return boosted_time, boosted_space

    def light(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the redshift g and the unit direction, in this frame, of a photon with the covariant momentum `p`."""
        zamo = self.zamo
        _, p_r, p_theta, p_phi = p
        energy, k = self.boosted(
            (1 - zamo.dragging * p_phi) / zamo.lapse,
            np.array([p_r / zamo.sqrt_g_rr, p_phi / zamo.sqrt_g_phph, -p_theta / zamo.sqrt_g_thth]),
        )
        return 1 / energy, k / energy

    def field(self, b_r: np.ndarray, b_theta: np.ndarray, b_phi: np.ndarray) -> np.ndarray:
        """Give the spatial part, in this frame, of the contravariant vector (0, B^r, B^θ, B^φ)."""
        zamo = self.zamo
        in_zamo_frame = np.array([zamo.sqrt_g_rr * b_r, zamo.sqrt_g_phph * b_phi, -zamo.sqrt_g_thth * b_theta])
        _, in_fluid_frame = self.boosted(0.0, in_zamo_frame)
        return in_fluid_frame


def sine_squared_between(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Compute |p × q|² / (|p|² |q|²), which stays exact where the two vectors are nearly parallel."""
    cross_squared = (np.cross(p, q, axis=0) ** 2).sum(axis=0)
    return cross_squared / np.maximum((p * p).sum(axis=0) * (q * q).sum(axis=0), 1e-300)
