"""Sampling of a user's Python function of (r, φ, t), which runs on the host whatever the backend."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import chunks
from .._backend.user_code import call_users
from .._core import validation
from .._core.errors import InputError
from .._core.numerics import wrap_angle
from .._core.units import Unit, unit_of_source
from .._fluid.photons import Photons, photons_of
from .monitor import BoundaryRays
from .points import EmissionPoints, Sampler, write_or_add

# intensity(r, phi, t, photon, unit), where `photon` has a row for g and three for the photon's direction.
CheckedIntensity: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Unit | None], np.ndarray]

# Where there are no rays, a function gets a photon that is not shifted, and lies along none of the axes.
PLACEHOLDER_PHOTON = np.array([[1.0], [0.36], [0.48], [0.8]])
_POINTS_PER_CALL = 1 << 16


def call_and_check(
    name: str,
    function: Callable[..., ArrayLike],
    r: np.ndarray,
    phi: np.ndarray,
    t: np.ndarray,
    unit: Unit | None,
    *more_arguments: object,
) -> np.ndarray:
    """Call a user's function at flat arrays of events, and refuse a result that is not an intensity at each.

    It gets copies of r and φ, which are kept from frame to frame, so it may change them. Errors call it `name`.
    """
    result = call_users(function, r.copy(), phi.copy(), t, *more_arguments)
    intensity = validation.returned(name, result, r.shape, unit or unit_of_source(result))
    if intensity.min(initial=0) < 0:
        worst = intensity.argmin()
    elif intensity.max(initial=0) > 1e30:
        worst = intensity.argmax()
    else:
        return intensity
    raise InputError(f"{name} must return intensities from 0 to 1e30, not {intensity[worst]:g} at r = {r[worst]:g}")


def call_at_events(
    name: str, function: Callable[..., ArrayLike], r: np.ndarray, phi: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """Call a user's function at events of any one shape, which it gets as flat arrays with φ from -π to π."""
    phi = np.where(abs(phi) > np.pi, wrap_angle(phi), phi)
    return call_and_check(name, function, r.ravel(), phi.ravel(), t.flatten(), None).reshape(r.shape)


def _brightest_beyond(intensity: CheckedIntensity, boundary: BoundaryRays, time: float) -> float:
    """Find the greatest intensity on and beyond the edge of the field of view."""
    r, phi, t = (array.ravel() for array in boundary)
    try:
        with np.errstate(all="ignore"):
            return float(intensity(r, wrap_angle(phi), t + time, PLACEHOLDER_PHOTON, None).max())
    except (ArithmeticError, LookupError, ValueError):  # it need only be defined where the camera's rays meet it
        return 0.0


def _weights_and_photons(points: EmissionPoints, photons: Photons) -> tuple[np.ndarray, np.ndarray]:
    """Give the weights without the factor ζ g^power, and each point's photon in the frame of the fluid."""
    weight = photons.scale * points.backend.to_host(photons.area)
    photon = np.empty((4, points.r.size))
    for part, rays in photons.pieces():
        photon[:, part] = photons_of(rays, points.flow)
    return weight, np.where(weight > 0, photon, PLACEHOLDER_PHOTON)


def function_sampler(
    intensity: CheckedIntensity, points: EmissionPoints, is_stationary: bool, with_photon: bool
) -> Sampler:
    """Make a sampler that evaluates a function on the host: for every frame, or only once if it is stationary."""
    backend = points.backend
    r = backend.to_host(points.r)
    phi = wrap_angle(backend.to_host(points.phi))
    t = backend.to_host(points.t)
    if with_photon and points.photons:
        weight, photons = _weights_and_photons(points, points.photons)
    else:
        weight = backend.to_host(points.weight)
        photons = None
    peak = 1e-300  # the greatest intensity in any frame so far

    def flux_at(time: float) -> Array:
        nonlocal peak
        values = np.empty(r.size, weight.dtype)
        for part in chunks(r.size, _POINTS_PER_CALL):
            photon = PLACEHOLDER_PHOTON if photons is None else photons[:, part]
            emitted = intensity(r[part], phi[part], t[part] + time, photon, points.unit)
            values[part] = emitted * weight[part]
            peak = max(peak, float(emitted.max()))
        points.monitor.outside(lambda boundary: _brightest_beyond(intensity, boundary, time) / peak)
        flux = backend.to_device(values)
        points.monitor.summed(flux, is_stationary)
        return flux

    if is_stationary:
        stationary_flux = flux_at(0.0)
        return lambda time, out, add: write_or_add(stationary_flux, out, add)
    return lambda time, out, add: write_or_add(flux_at(time), out, add)
