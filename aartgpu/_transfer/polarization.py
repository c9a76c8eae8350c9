"""Linear polarization, which the Penrose–Walker constant carries from the emitter to the screen.

The kernels are in cuda/transfer/polarization.cuh.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._core import validation
from .._core.errors import InputError, warn
from .._fluid.base_flow import BaseFlow, emitters_of
from .._fluid.flows import FlowLike, as_flow
from .._fluid.magnetic import MagneticField, are_parallel, checked_field, field_at
from .._fluid.momentum import Emitters, momentum_at_crossing
from .._geodesics import kerr
from .._geodesics.cone import Cone, CrossingGeometry
from .._geodesics.trace import Rays, geometry_of, shaped_like


class PolarizedRays(NamedTuple):
    """For each ray: the EVPA, κ of a unit polarization vector, and the angle from field to photon at the emitter.

    Angles are in radians. The EVPA runs from +β toward -α, within ±π/2.
    """

    evpa: np.ndarray
    kappa: np.ndarray
    pitch_angle: np.ndarray


def _lower_index(a: float, cone: Cone, r: np.ndarray, vector: np.ndarray | Sequence[np.ndarray]) -> np.ndarray:
    """Compute v_μ = g_μν v^ν with the Kerr metric. Components are in the order (t, r, θ, φ)."""
    v_t, v_r, v_theta, v_phi = vector
    sigma = r * r + (a * cone.cosine) ** 2
    sin2 = cone.sine**2
    g_tt = 2 * r / sigma - 1
    g_tph = -2 * a * sin2 * r / sigma
    g_rr = sigma / kerr.delta(a, r)
    g_phph = sin2 * (r * r + a * a * (1 + 2 * sin2 * r / sigma))
    return np.array([g_tt * v_t + g_tph * v_phi, g_rr * v_r, sigma * v_theta, g_tph * v_t + g_phph * v_phi])


def _normal_to(p: np.ndarray, u: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    """Compute the contravariant vector that is orthogonal to three covariant ones, from the minors of their matrix."""
    normal = []
    for mu in range(4):
        x, y, z = (np.delete(row, mu, axis=0) for row in (p, u, b))
        normal.append((-1) ** mu * (x * np.cross(y, z, axis=0)).sum(axis=0))
    return normal


@kernel("fluid/flows")
def polarize(
    part: slice,
    geometry: CrossingGeometry,
    emitters: Emitters,
    b_r: Array,
    b_theta: Array,
    b_phi: Array,
    kappa1: Array,
    kappa2: Array,
    chi: Array,
    pitch: Array,
) -> None:
    """Write the Penrose–Walker constant κ, the EVPA χ on the screen, and the pitch angle at the emitter.

    The polarization vector f^μ ∝ ε^μνρσ u_ν p_ρ B_σ is normal to photon, flow and field. Then

        κ = κ₁ + iκ₂ = (P_A - i P_B) (r - ia cos θ),
        P_A = (p^t f^r - p^r f^t) + a sin²θ (p^r f^φ - p^φ f^r),
        P_B = [(r² + a²) (p^φ f^θ - p^θ f^φ) - a (p^t f^θ - p^θ f^t)] sin θ,
        tan χ = (νκ₁ - βκ₂) / (βκ₁ + νκ₂),    ν = -(α + a sin θ_o).

    See Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. II A, eq:PenroseWalker and eq:EVPA, and Sec. III C,
    eq:PolarizationConditions. The components of f that are printed there fail those conditions, and are not used.
    """
    a = geometry.observer.spin
    cone = geometry.cone
    alpha, beta, r, sign_r, u_t, u_r, omega = emitters.sliced(part)
    sigma = r * r + (a * cone.cosine) ** 2
    p = momentum_at_crossing(geometry, alpha, beta, r, sign_r)
    u = np.array([u_t, u_r, 0 * r, u_t * omega])
    b = np.array([0 * r, b_r[part], b_theta[part], b_phi[part]])
    u_lower = _lower_index(a, cone, r, u)
    # The minors make this √-g = Σ sin θ times ε u p B.
    f_t, f_r, f_theta, f_phi = _lower_index(a, cone, r, _normal_to(p, u_lower, _lower_index(a, cone, r, b)))

    # P_A and -P_B, from the covariant components.
    p_t, p_r, p_theta, p_phi = p
    radial = (a * (p_r * f_phi - p_phi * f_r) - (r * r + a * a) * (p_t * f_r - f_t * p_r)) / sigma
    polar = ((p_theta * f_phi - p_phi * f_theta) / cone.sine - a * cone.sine * (p_t * f_theta - p_theta * f_t)) / sigma
    k1 = radial * r + polar * a * cone.cosine
    k2 = polar * r - radial * a * cone.cosine

    # A unit f has |κ|² = η + (λ - a)², which gives the length of this one.
    f_length = np.hypot(k1, k2) / np.hypot(p_theta, p_phi / cone.sine - a * cone.sine)
    kappa1[part], kappa2[part] = np.array([k1, k2]) / np.where(f_length > 0, f_length, np.nan)

    nu = -(alpha + a * geometry.observer.sin_theta_o)
    sin_chi = nu * kappa1[part] - beta * kappa2[part]  # up to a factor, which cos_chi shares
    cos_chi = beta * kappa1[part] + nu * kappa2[part]
    chi[part] = np.arctan2(np.where(cos_chi < 0, -sin_chi, sin_chi), abs(cos_chi))

    # In the fluid's frame, f_length is Σ sin θ |k × B|, and this is k·B.
    k_dot_b = (p * b).sum(axis=0) + (p * u).sum(axis=0) * (u_lower * b).sum(axis=0)
    pitch[part] = np.where(f_length + abs(k_dot_b) > 0, np.arctan2(f_length, k_dot_b * sigma * cone.sine), np.nan)


@kernel("fluid/flows")
def stokes_fractions(
    part: slice, fraction: float, synchrotron: int, chi: Array, pitch: Array, q: Array, u: Array
) -> None:
    """Write Q / I = m cos 2χ and U / I = m sin 2χ, or 0 where χ is undefined.

    The degree m is `fraction`, times sin² of the pitch angle if `synchrotron` is set.
    """
    degree = fraction * np.sin(pitch[part]) ** 2 if synchrotron else fraction
    q[part] = np.nan_to_num(degree * np.cos(2 * chi[part]))
    u[part] = np.nan_to_num(degree * np.sin(2 * chi[part]))


def _polarization_of(rays: Rays, flow: FlowLike, field: MagneticField) -> list[Array]:
    """Give κ₁, κ₂, the EVPA and the pitch angle, as flat arrays on the backend."""
    backend = rays._backend
    emitters = emitters_of(rays, as_flow(flow))
    b_r, b_theta, b_phi = field_at(rays, field, emitters)
    out = [backend.xp.empty(rays.r.size, dtype=np.float64) for _ in range(4)]
    polarize(backend, rays.r.size, geometry_of(rays), emitters, b_r, b_theta, b_phi, *out)
    return out


def polarize_rays(rays: Rays, flow: FlowLike, field: MagneticField) -> PolarizedRays:
    """Compute the polarization of light emitted at right angles to a magnetic field.

    `field` is "radial", "toroidal", "vertical", the contravariant (B^r, B^θ, B^φ), a function of (r, φ) that
    returns them, or a `FluidField`. Results are NaN for rays that miss, and where the photon runs along the field.
    """
    with validation.instance("rays", rays, Rays)._backend.active():
        kappa1, kappa2, chi, pitch = _polarization_of(rays, flow, checked_field(field))
        return PolarizedRays(shaped_like(rays, chi), shaped_like(rays, kappa1 + 1j * kappa2), shaped_like(rays, pitch))


def evpa(rays: Rays, flow: FlowLike, field: MagneticField) -> np.ndarray:
    """Compute the electric vector position angle in radians, from +β toward -α. See `polarize_rays`."""
    return polarize_rays(rays, flow, field).evpa


@dataclass(frozen=True)
class Polarization:
    """Light polarized to the degree `fraction` across a magnetic `field` (see `polarize_rays`).

    With `synchrotron`, the degree is also weighted by sin² of the pitch angle. Stokes I stays as it is.
    A synchrotron source has a field of its own, which is taken if none is given.
    """

    field: MagneticField | None = None
    fraction: float = 0.7
    synchrotron: bool = False

    def __post_init__(self) -> None:
        validation.store(
            self,
            field=None if self.field is None else checked_field(self.field),
            fraction=validation.real("fraction", self.fraction, 0, 1),
            synchrotron=validation.flag("synchrotron", self.synchrotron),
        )


def with_source_field(polarization: Polarization, source_fields: Sequence[MagneticField]) -> Polarization:
    """Give the polarization its source's field if it has none, and warn if it has another."""
    if polarization.field is None:
        if not source_fields or not all(are_parallel(source_fields[0], field) for field in source_fields):
            how_many = "several" if source_fields else "none"
            raise InputError(f"the polarization needs a field: its source has {how_many}")
        return replace(polarization, field=source_fields[0])
    if not all(are_parallel(polarization.field, field) for field in source_fields):
        warn("the light is polarized across another field than the one that emits it: give the polarization none")
    return polarization


def fill_stokes(polarization: Polarization, rays: Rays, flow: BaseFlow, q: Array, u: Array) -> None:
    """Write Q / I and U / I of each ray."""
    assert polarization.field is not None
    _, _, chi, pitch = _polarization_of(rays, flow, polarization.field)
    stokes_fractions(rays._backend, chi.size, polarization.fraction, int(polarization.synchrotron), chi, pitch, q, u)
