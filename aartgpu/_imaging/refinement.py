"""Measuring the error of a camera's nodes against finer ones, and choosing nodes that meet its tolerance.

A camera is built before the flow is known. But the flow decides where the light is beamed, where the photon runs along
the magnetic field, at which |sin θ|^(1 + index) has a cusp, and where `longest_path` leaves a kink. Gauss rules
converge slowly across such places, and their own terms do not show by how much, so the sum is repeated on finer nodes.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._backend.arrays import Array
from .._backend.reductions import total
from .._core.errors import ResourceError
from .._core.types import STOKES, Stokes
from .._geodesics.view import cycles_per_m
from .._sources.base import DIMMEST
from .cache import CameraCache
from .gauss import ErrorEstimate
from .sums import direct_sums

# Gives the flux of each node, for the source that is to be resolved.
FluxOn: TypeAlias = Callable[[CameraCache], Array]
StokesFractions: TypeAlias = dict[Stokes, Array]  # Q / I and U / I of each node

FINEST_CHECKED = 1e-7  # of the flux. Frames are float32, so their rounding would pass for roughness below this
WORST_MISS = 1.5  # times the tolerance
# A frame is measured if the highest Legendre terms of its rules pass this many times the tolerance. In the trials of
# bench/sources.py a miss was at most 0.4 of those terms, where a kink ran all round a disk that was seen face-on.
_ROUGH = 2.0
_SURELY_MET = 0.5  # times the tolerance. The rest is left for the error of the finer nodes
_PROBES = 12  # baselines
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


class Refinement(NamedTuple):
    """The nodes that were chosen, and their error."""

    cache: CameraCache
    error: float | None  # over the flux; None if there was no room for finer nodes to measure it with


def is_rough(estimate: ErrorEstimate, tolerance: float) -> bool:
    """Tell whether a sum is so rough that it may miss the tolerance. A dark one is rough only by its rounding."""
    return estimate.roughness > _ROUGH * tolerance and estimate.total > DIMMEST


def _probe_visibilities(cache: CameraCache, flux: Array) -> np.ndarray:
    """Give V on a spiral of baselines that covers the camera's range evenly. The first is the flux."""
    nodes = cache.nodes
    index = np.arange(_PROBES)
    length = min(cache.resolved) * cycles_per_m(nodes.view) * np.sqrt(index / (_PROBES - 1))
    u = length * np.cos(_GOLDEN_ANGLE * index)
    v = length * np.sin(_GOLDEN_ANGLE * index)
    sums = direct_sums(nodes.backend, flux, nodes.columns["alpha"], nodes.columns["beta"], u, v, single=True)
    return nodes.backend.fetch(sums)


def _probed_if_room(finer: CameraCache | None, flux_on: FluxOn) -> np.ndarray | None:
    """Give the visibilities on finer nodes, or None if there is no room for those or for the source on them."""
    try:
        return None if finer is None else _probe_visibilities(finer, flux_on(finer))
    except ResourceError:
        return None


def _difference(coarse: np.ndarray, fine: np.ndarray, least_flux: float) -> float:
    """Give the largest change between two sets of probes, over the flux or over `least_flux` if that is more."""
    return float(abs(coarse - fine).max() / (max(abs(fine[0]), least_flux) or 1))


def measured_error(cache: CameraCache, finer: CameraCache | None, flux_on: FluxOn, least_flux: float) -> float | None:
    """Give the largest change of a visibility on `finer` nodes, over the flux or over `least_flux` if that is more."""
    fine = _probed_if_room(finer, flux_on)
    if fine is None:
        return None
    return _difference(_probe_visibilities(cache, flux_on(cache)), fine, least_flux)


def polarized_error(
    cache: CameraCache,
    flux: Array,
    fractions: StokesFractions,
    finer: CameraCache,
    fine_flux: Array,
    fine_fractions: StokesFractions,
) -> float:
    """Give the largest change of a visibility of Q or U on `finer` nodes, over the flux in Stokes I."""
    total_flux = cache.nodes.backend.fetch(total(cache.nodes.backend, flux))
    changes = []
    for name in STOKES[1:]:
        coarse = _probe_visibilities(cache, flux * fractions[name])
        fine = _probe_visibilities(finer, fine_flux * fine_fractions[name])
        changes.append(_difference(coarse, fine, total_flux))
    return max(changes)


def refine(cache: CameraCache, flux_on: FluxOn, tolerance: float, least_flux: float) -> Refinement:
    """Take finer and finer nodes until the visibilities stop changing, or until there is no room for more.

    The error is the last change. That is about the error of the coarser nodes, so it is on the safe side for the finer.
    """
    chosen = Refinement(cache, None)
    coarse = _probe_visibilities(cache, flux_on(cache))
    while True:
        finer = chosen.cache.finer()
        fine = _probed_if_room(finer, flux_on)
        if finer is None or fine is None:
            break
        change = _difference(coarse, fine, least_flux)
        if change <= _SURELY_MET * tolerance:
            return Refinement(chosen.cache, change)
        chosen = Refinement(finer, change)
        if change <= tolerance:
            break
        coarse = fine
    return chosen
