"""A photon's four-momentum where it is emitted, and the redshift that follows from the gas's four-velocity there.

This is the reference implementation of cuda/fluid/momentum.cuh.
"""

from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._geodesics import kerr
from .._geodesics.angular import conserved_quantities
from .._geodesics.cone import Cone, CrossingGeometry
from .._geodesics.view import Observer


class Emitters(NamedTuple):
    """Flat arrays of rays, and of the four-velocity of the gas at the crossing where each is emitted."""

    alpha: Array
    beta: Array
    r: Array
    sign_r: Array
    u_t: Array  # the contravariant u^t
    u_r: Array  # the contravariant u^r
    omega: Array

    def sliced(self, part: slice) -> "Emitters":
        return Emitters(*(array[part] for array in self))


def photon_momentum(
    observer: Observer, cone: Cone, passes: Array, alpha: Array, beta: Array, r: Array, sign_r: Array
) -> np.ndarray:
    """Compute the covariant momentum (p_t, p_r, p_θ, p_φ) of photons of unit energy at these `passes` of a cone.

        p = -dt ±_r (√R(r) / Δ) dr ±_θ √Θ(θ) dθ + λ dφ,    R = (r² + a² - aλ)² - Δ [η + (λ - a)²].

    See Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. II I, eq:NullMomentum, and Sec. II A, eq:RadialPotential.

    An approximate tracer can put a ray where no photon has its angular momenta, and g would be wild or negative.
    They then shrink to the most that a photon there can have.
    """
    a = observer.spin
    lam, eta = conserved_quantities(observer, alpha, beta)
    delta = kerr.delta(a, r)
    radial_potential = (r * r + a * a - a * lam) ** 2 - delta * (eta + (lam - a) ** 2)

    # With λ and √η both scaled by s, R is c0 - c1 s - c2 s². `excess` is 1/s at its root, where that is over 1.
    c0 = (r * r + a * a) ** 2 - a * a * delta
    c1 = 4 * a * lam * r
    c2 = delta * (eta + lam**2) - (a * lam) ** 2
    excess = np.maximum((c1 + np.sqrt(np.maximum(c1 * c1 + 4 * c0 * c2, 0))) / (2 * c0), 1)

    p_r = np.where(excess > 1, 0, sign_r * np.sqrt(np.maximum(radial_potential, 0)) / delta)
    p_theta = cone.sign_at(observer, passes) * np.sqrt(np.maximum(cone.potential(observer, alpha, beta), 0))
    return np.array([-np.ones_like(r), p_r, p_theta / excess, lam / excess])


def momentum_at_crossing(geometry: CrossingGeometry, alpha: Array, beta: Array, r: Array, sign_r: Array) -> np.ndarray:
    """Compute `photon_momentum` at the crossing that `geometry` names."""
    observer, cone, n = geometry
    return photon_momentum(observer, cone, cone.pass_of(observer, beta, n), alpha, beta, r, sign_r)


@kernel("fluid/flows")
def redshift(
    part: slice,
    geometry: CrossingGeometry,
    alpha: Array,
    beta: Array,
    r: Array,
    sign_r: Array,
    u_t: Array,
    u_r: Array,
    omega: Array,
    g: Array,
) -> None:
    """Write the redshift g = ν_observed / ν_emitted, for a photon with p_t = -1 and a fluid with u^θ = 0.

        g = 1 / (-p_μ u^μ) = 1 / [u^t (1 - λΩ) - p_r u^r].

    See Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. III A, eq:ObservedRedshift.
    """
    _, p_r, _, p_phi = momentum_at_crossing(geometry, alpha[part], beta[part], r[part], sign_r[part])
    g[part] = 1 / (u_t[part] * (1 - p_phi * omega[part]) - p_r * u_r[part])
