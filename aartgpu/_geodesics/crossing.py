"""Where a null geodesic crosses the equator or a cone: the kernels that trace, with their reference implementations.

They are in cuda/geodesics/trace.cu, which every run compiles, and in other_tracers.cu and cone.cu beside it.
"""

from typing import get_args

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend, Kernel, kernel
from .._core.types import Tracer
from .angular import PolarMotion, conserved_quantities
from .cone import EQUATOR, Cone, ConeMotion, CrossingGeometry
from .kerr import horizon_gap
from .radial import RadialMotion, radial_motion
from .view import Observer, View, observer_of

TRACERS: tuple[Tracer, ...] = get_args(Tracer)

_NEARLY_EXTREMAL = 0.1  # the √(1 - a²) below which the tracer must carry divided differences between the horizons


def _store_crossing(
    radial: RadialMotion, lambda_G_phi: np.ndarray, a2_G_t: np.ndarray, r: Array, phi: Array, t: Array, sign_r: Array
) -> None:
    """Write the coordinates of a crossing, or NaN for a ray that has ended before it. With φ_o = t_o = 0,

        φ = -I_φ - λG_φ,    t = -I_t - a²G_t.

    See Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. II C, eq:rs to eq:ts.
    """
    missed = radial.captured | radial.escaped
    r[:] = np.where(missed, np.nan, radial.r)
    phi[:] = np.where(missed, np.nan, -(radial.I_phi + lambda_G_phi))
    t[:] = np.where(missed, np.nan, -(radial.I_t + a2_G_t))
    sign_r[:] = np.where(missed, np.nan, radial.sign)


@kernel("geodesics/trace")
def trace_rays(
    part: slice, observer: Observer, n: int, alpha: Array, beta: Array, r: Array, phi: Array, t: Array, sign_r: Array
) -> None:
    """Trace to crossing n of the equator. The polar motion gives its Mino time, and the radial motion the rest."""
    polar = PolarMotion(observer, alpha[part], beta[part], n)
    radial = radial_motion(observer.spin, polar.lam, polar.eta, polar.mino_time(), polar.eta <= 0)
    lambda_G_phi, a2_G_t = polar.phi_and_t_integrals()
    _store_crossing(radial, lambda_G_phi, a2_G_t, r[part], phi[part], t[part], sign_r[part])


trace_extremal_rays = Kernel("geodesics/other_tracers", "trace_extremal_rays", trace_rays.reference)


@kernel("geodesics/cone")
def trace_cone_rays(
    part: slice, geometry: CrossingGeometry, alpha: Array, beta: Array, r: Array, phi: Array, t: Array, sign_r: Array
) -> None:
    """Trace to a crossing of a cone."""
    observer, cone, n = geometry
    polar = ConeMotion(observer, cone, alpha[part], beta[part], cone.pass_of(observer, beta[part], n))
    never_reaches = cone.potential(observer, alpha[part], beta[part]) <= 0
    if not cone.is_near(observer):
        never_reaches |= polar.eta <= 0  # a vortical ray stays on the observer's side of the equator
    mino_time = polar.mino_time()
    radial = polar.radial_motion(mino_time, never_reaches)
    lambda_G_phi, a2_G_t = polar.phi_and_t_integrals(mino_time)
    _store_crossing(radial, lambda_G_phi, a2_G_t, r[part], phi[part], t[part], sign_r[part])


def crossing_radius(observer: Observer, n: int, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Compute the radius of crossing n: 0 where the ray falls in first, and infinity where it escapes first."""
    polar = PolarMotion(observer, alpha, beta, n)
    radial = radial_motion(observer.spin, polar.lam, polar.eta, polar.mino_time(), polar.eta <= 0)
    return np.select([radial.captured, radial.escaped], [0, np.inf], radial.r)


@kernel("geodesics/other_tracers")
def trace_radii(part: slice, observer: Observer, n: int, alpha: Array, beta: Array, r: Array) -> None:
    r[part] = crossing_radius(observer, n, alpha[part], beta[part])


@kernel("geodesics/other_tracers")
def trace_beloborodov(
    part: slice, observer: Observer, n: int, alpha: Array, beta: Array, r: Array, phi: Array, t: Array, sign_r: Array
) -> None:
    """Approximate the direct crossing as Beloborodov (2002) does, by a ray in the Schwarzschild spacetime.

    With b² = α² + β², and ψ the angle at the hole between the source and the observer,

        cos ψ = -β sin θ_o / √(b² cos²θ_o + β² sin²θ_o),
        r = √(D² + b² / sin²ψ) - D,    D = (1 - cos ψ) / (1 + cos ψ),
        sign_r = sign[cos ψ - 1 / (1 - (3b/√27) cos(arccos(-√27/b) / 3))].

    See Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. II H, eq:BeloborodovApproximation and eq:BeloborodovSign. φ is
    that of a planar orbit, and t is the flat-space delay with Shapiro's term.
    """
    spin, sin_theta_o, cos_theta_o, hemisphere = observer
    alpha = alpha[part]
    beta = hemisphere * beta[part]
    b2 = alpha**2 + beta**2
    norm2 = np.maximum(b2 * cos_theta_o**2 + (beta * sin_theta_o) ** 2, 1e-200)
    cos_psi = -beta * sin_theta_o / np.sqrt(norm2)
    sin2_psi = np.maximum(b2 * cos_theta_o**2 / norm2, 1e-60)
    one_plus_cos = np.where(cos_psi < 0, sin2_psi / (1 + abs(cos_psi)), 1 + cos_psi)  # without cancellation
    D = sin2_psi / one_plus_cos**2
    radius = b2 / sin2_psi / (np.sqrt(D**2 + b2 / sin2_psi) + D)
    _, eta = conserved_quantities(observer, alpha, beta)
    hit = (radius > 1 + horizon_gap(spin)) & (radius < 1e12) & (eta > 0) & (n == 0)

    b = np.sqrt(np.maximum(b2, 27))
    critical_b = np.sqrt(27)
    tau_b = cos_psi - 1 / (1 - 3 * b / critical_b * np.cos(np.arccos(-critical_b / b) / 3))
    azimuth = np.where(alpha < 0, -1, 1) * np.arctan2(abs(alpha) * cos_theta_o, -beta)
    time = radius * cos_psi + 2 * np.log(np.where(hit, radius * one_plus_cos / 2, 1))
    r[part] = np.where(hit, radius, np.nan)
    phi[part] = np.where(hit, azimuth, np.nan)
    t[part] = np.where(hit, time, np.nan)
    sign_r[part] = np.where(hit, np.where(tau_b < 0, -1, 1), np.nan)


def crossings(
    backend: Backend,
    view: View,
    n: int,
    alpha: Array,
    beta: Array,
    tracer: Tracer = "exact",
    out: list[Array] | None = None,
    cone: float = EQUATOR,
) -> list[Array]:
    """Give r, φ, t and the radial sign at crossing n, for flat arrays of rays that the backend holds."""
    if not out:
        out = [backend.xp.empty(alpha.size, dtype=dtype) for dtype in (np.float64, np.float64, np.float64, np.float32)]
    observer = observer_of(view)
    if cone != EQUATOR:
        trace_cone_rays(backend, alpha.size, CrossingGeometry(observer, Cone.of(view, cone), n), alpha, beta, *out)
    elif tracer != "exact":
        trace_beloborodov(backend, alpha.size, observer, n, alpha, beta, *out)
    elif horizon_gap(observer.spin) < _NEARLY_EXTREMAL:
        trace_extremal_rays(backend, alpha.size, observer, n, alpha, beta, *out)
    else:
        trace_rays(backend, alpha.size, observer, n, alpha, beta, *out)
    return out


def crossing_radii(backend: Backend, observer: Observer, n: int, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Compute `crossing_radius` on a backend, for arrays on the host."""
    with backend.active():
        r = backend.xp.empty(alpha.size, dtype=np.float64)
        trace_radii(
            backend, alpha.size, observer, n, backend.to_device(alpha.ravel()), backend.to_device(beta.ravel()), r
        )
        return backend.to_host(r).reshape(alpha.shape)
