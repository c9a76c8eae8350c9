"""The entry points of cuda/geodesics/trace.cu, cuda/geodesics/other_tracers.cu and
cuda/geodesics/cone.cu that trace, each with its NumPy twin.
"""

from typing import get_args

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend, Kernel, kernel
from .._core.types import Tracer
from .angular import PolarMotion, conserved_quantities
from .cone import EQUATOR, Cone, ConeMotion
from .kerr import horizon_gap
from .radial import radial_motion
from .view import Observer, View, observer_of

TRACERS: tuple[Tracer, ...] = get_args(Tracer)


@kernel("geodesics/trace")
def trace_rays(part: slice, observer: Observer, n: int, alpha: Array, beta: Array, *out: Array) -> None:
    polar = PolarMotion(observer, alpha[part], beta[part], n)
    radial = radial_motion(observer.spin, polar.lam, polar.eta, polar.mino_time(), polar.eta <= 0)
    azimuth, delay = polar.azimuth_and_delay()
    crossing = radial.r, -(radial.azimuth + azimuth), -(radial.delay + delay), radial.sign  # eq:rs to eq:ts
    for array, value in zip(out, crossing, strict=True):
        array[part] = np.where(radial.captured | radial.escaped, np.nan, value)


trace_extremal_rays = Kernel("geodesics/other_tracers", "trace_extremal_rays", trace_rays.reference)


@kernel("geodesics/cone")
def trace_cone_rays(part: slice, *arguments: Array) -> None:
    o, cone, n = Observer(*arguments[:4]), Cone(*arguments[4:7]), arguments[7]
    alpha, beta, *out = (array[part] for array in arguments[8:])
    polar = ConeMotion(o, cone, alpha, beta, cone.pass_of(o, beta, n))
    passes_by = (cone.potential(o, alpha, beta) <= 0) | (polar.eta <= 0) & (not cone.is_near(o))
    radial = polar.flight(time := polar.mino_time(), passes_by)
    azimuth, delay = polar.azimuth_and_delay(time)
    crossing = radial.r, -(radial.azimuth + azimuth), -(radial.delay + delay), radial.sign
    for array, value in zip(out, crossing, strict=True):
        array[:] = np.where(radial.captured | radial.escaped, np.nan, value)


def crossing_radius(o: Observer, n: int, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    polar = PolarMotion(o, alpha, beta, n)
    radial = radial_motion(o.spin, polar.lam, polar.eta, polar.mino_time(), polar.eta <= 0)
    return np.select([radial.captured, radial.escaped], [0, np.inf], radial.r)


@kernel("geodesics/other_tracers")
def trace_radii(part: slice, observer: Observer, n: int, alpha: Array, beta: Array, r: Array) -> None:
    r[part] = crossing_radius(observer, n, alpha[part], beta[part])


@kernel("geodesics/other_tracers")
def trace_beloborodov(part: slice, observer: Observer, n: int, alpha: Array, beta: Array, *out: Array) -> None:
    spin, sine, cosine, side = observer
    alpha, beta = alpha[part], side * beta[part]
    b2 = alpha**2 + beta**2
    norm2 = np.maximum(b2 * cosine**2 + (beta * sine) ** 2, 1e-200)
    cos_psi, sin2_psi = -beta * sine / np.sqrt(norm2), np.maximum(b2 * cosine**2 / norm2, 1e-60)
    one_plus = np.where(cos_psi < 0, sin2_psi / (1 + abs(cos_psi)), 1 + cos_psi)
    bend = sin2_psi / one_plus**2
    r = b2 / sin2_psi / (np.sqrt(bend**2 + b2 / sin2_psi) + bend)  # eq:BeloborodovApproximation
    _, eta = conserved_quantities(observer, alpha, beta)
    hit = (r > 1 + horizon_gap(spin)) & (r < 1e12) & (eta > 0) & (n == 0)

    b, critical = np.sqrt(np.maximum(b2, 27)), np.sqrt(27)
    tau_b = cos_psi - 1 / (1 - 3 * b / critical * np.cos(np.arccos(-critical / b) / 3))  # eq:BeloborodovSign
    phi = np.where(alpha < 0, -1, 1) * np.arctan2(abs(alpha) * cosine, -beta)
    t = r * cos_psi + 2 * np.log(np.where(hit, r * one_plus / 2, 1))
    for array, value in zip(out, (r, phi, t, np.where(tau_b < 0, -1, 1)), strict=True):
        array[part] = np.where(hit, value, np.nan)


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
    """r, φ, t and the radial sign of flat arrays of rays that the backend holds."""
    out = out or [
        backend.xp.empty(alpha.size, dtype=dtype) for dtype in (np.float64, np.float64, np.float64, np.float32)
    ]
    o = observer_of(view)
    if cone != EQUATOR:
        trace_cone_rays(backend, alpha.size, *o, *Cone.of(view, cone), n, alpha, beta, *out)
        return out
    exact = trace_extremal_rays if horizon_gap(o.spin) < 0.1 else trace_rays
    (exact if tracer == "exact" else trace_beloborodov)(backend, alpha.size, o, n, alpha, beta, *out)
    return out


def radii(backend: Backend, o: Observer, n: int, alpha: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """The radius of crossing n: 0 where the ray falls in first, and infinity where it escapes first."""
    with backend.active():
        r = backend.xp.empty(alpha.size, dtype=np.float64)
        trace_radii(backend, alpha.size, o, n, backend.to_device(alpha.ravel()), backend.to_device(beta.ravel()), r)
        return backend.to_host(r).reshape(alpha.shape)
