"""Linear polarization, carried to the screen by the Penrose–Walker constant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._core import validation
from .._core.errors import InputError, warn
from .._fluid.flows import BaseFlow, FlowLike, as_flow, momentum_of, velocity_at
from .._fluid.magnetic import MagneticField, are_parallel, checked_field, field_at
from .._geodesics import kerr
from .._geodesics.cone import Cone
from .._geodesics.trace import Rays, flat_arrays, geometry_of, shaped_like


class PolarizedRays(NamedTuple):
    """For each ray: the EVPA, κ of a unit polarization vector, and the angle from field to photon at the emitter.

    Angles are in radians. The EVPA runs from +β toward -α, within ±π/2.
    """

    evpa: np.ndarray
    kappa: np.ndarray
    pitch_angle: np.ndarray


def _lowered(a: float, cone: Cone, r: np.ndarray, v: np.ndarray | Sequence[np.ndarray]) -> np.ndarray:
    sigma, sin2 = r * r + (a * cone.cosine) ** 2, cone.sine**2
    drag, g_phi = -2 * a * sin2 * r / sigma, sin2 * (r * r + a * a * (1 + 2 * sin2 * r / sigma))
    t, phi = (2 * r / sigma - 1) * v[0] + drag * v[3], drag * v[0] + g_phi * v[3]
    return np.array([t, sigma / kerr.delta(a, r) * v[1], sigma * v[2], phi])


@kernel("fluid/flows")
def polarize(part: slice, *arguments: Array) -> None:
    (a, sine), cone = arguments[:2], Cone(*arguments[4:7])
    alpha, beta, r, sign_r, u_t, u_r, omega, *b, kappa1, kappa2, chi, pitch = (array[part] for array in arguments[8:])
    p, sigma = momentum_of(arguments[:8], alpha, beta, r, sign_r), r * r + (a * cone.cosine) ** 2
    u, field = np.array([u_t, u_r, 0 * r, u_t * omega]), np.array([0 * r, *b])
    rows = p, _lowered(a, cone, r, u), _lowered(a, cone, r, field)
    minors = ([np.delete(row, mu, axis=0) for row in rows] for mu in range(4))
    normal = [(-1) ** mu * (x * np.cross(y, z, axis=0)).sum(axis=0) for mu, (x, y, z) in enumerate(minors)]
    f = _lowered(a, cone, r, normal)  # f ∝ ε u p B, times √-g = Σ sin θ: it meets eq:PolarizationConditions
    # κ of eq:PenroseWalker, which is (radial + i polar) (r - i a cos θ), and then the angle of eq:EVPA.
    radial = (a * (p[1] * f[3] - p[3] * f[1]) - (r * r + a * a) * (p[0] * f[1] - f[0] * p[1])) / sigma
    polar = ((p[2] * f[3] - p[3] * f[2]) / cone.sine - a * cone.sine * (p[0] * f[2] - p[2] * f[0])) / sigma
    k1, k2 = radial * r + polar * a * cone.cosine, polar * r - radial * a * cone.cosine

    nu = -(alpha + a * sine)
    size = np.hypot(k1, k2) / np.hypot(p[2], p[3] / cone.sine - a * cone.sine)
    along = (p * field).sum(axis=0) + (p * u).sum(axis=0) * (rows[1] * field).sum(axis=0)
    kappa1[:], kappa2[:] = np.array([k1, k2]) / np.where(size > 0, size, np.nan)
    across, upward = nu * kappa1 - beta * kappa2, beta * kappa1 + nu * kappa2
    chi[:] = np.arctan2(np.where(upward < 0, -across, across), abs(upward))
    pitch[:] = np.where(size + abs(along) > 0, np.arctan2(size, along * sigma * cone.sine), np.nan)


@kernel("fluid/flows")
def stokes_fractions(
    part: slice, fraction: float, synchrotron: int, chi: Array, pitch: Array, q: Array, u: Array
) -> None:
    degree = fraction * np.sin(pitch[part]) ** 2 if synchrotron else fraction
    q[part], u[part] = np.nan_to_num([degree * np.cos(2 * chi[part]), degree * np.sin(2 * chi[part])])


def _solve(rays: Rays, flow: FlowLike, field: MagneticField) -> list[Array]:
    """κ₁, κ₂, the EVPA and the pitch angle, as flat arrays on the backend."""
    backend = rays._backend
    alpha, beta, r, sign_r = flat_arrays(rays, "alpha", "beta", "r", "sign_r")
    velocity = velocity_at(as_flow(flow), rays, r)
    emitter = *velocity, *field_at(rays, field, velocity)
    out = [backend.xp.empty(r.size, dtype=np.float64) for _ in range(4)]
    polarize(backend, r.size, *geometry_of(rays), alpha, beta, r, sign_r, *emitter, *out)
    return out


def polarize_rays(rays: Rays, flow: FlowLike, field: MagneticField) -> PolarizedRays:
    """The polarization of light emitted at right angles to a magnetic field.

    `field` is "radial", "toroidal", "vertical", the contravariant (B^r, B^θ, B^φ), a function of (r, φ) that
    returns them, or a `FluidField`. Results are NaN for rays that miss, and where the photon runs along the field.
    """
    with validation.instance("rays", rays, Rays)._backend.active():
        kappa1, kappa2, chi, pitch = _solve(rays, flow, checked_field(field))
        return PolarizedRays(shaped_like(rays, chi), shaped_like(rays, kappa1 + 1j * kappa2), shaped_like(rays, pitch))


def evpa(rays: Rays, flow: FlowLike, field: MagneticField) -> np.ndarray:
    """The electric vector position angle in radians, from +β toward -α. See `polarize_rays`."""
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


def with_source_field(polarization: Polarization, own_fields: Sequence[MagneticField]) -> Polarization:
    """With the field of its source, if it has none."""
    if polarization.field is None:
        if not own_fields or not all(are_parallel(own_fields[0], each) for each in own_fields):
            raise InputError(f"the polarization needs a field: its source has {'several' if own_fields else 'none'}")
        return replace(polarization, field=own_fields[0])
    if not all(are_parallel(polarization.field, each) for each in own_fields):
        warn("the light is polarized across another field than the one that emits it: give the polarization none")
    return polarization


def fill_stokes(polarization: Polarization, rays: Rays, flow: BaseFlow, q: Array, u: Array) -> None:
    """Write Q / I and U / I of each ray."""
    assert polarization.field is not None
    _, _, chi, pitch = _solve(rays, flow, polarization.field)
    stokes_fractions(rays._backend, chi.size, polarization.fraction, int(polarization.synchrotron), chi, pitch, q, u)
