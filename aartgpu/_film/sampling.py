"""How closely rays must follow one another through a source, as a table by radius for cuda/film/tile_plan.cu.

Samples Δ apart miss a pixel's mean by Δ²/24 of the intensity's second derivative. So for an error of ε times the
picture's peak, a source needs √(|I″| / 24 ε peak) of them in each M.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._sources.base import Source
from .._sources.probe import probe_structures
from .._sources.structure import (
    GaussianStructure,
    GridStructure,
    Pattern,
    Profile,
    RenderContext,
    Structure,
    UnknownStructure,
)

BINS = 512  # the table's rows are bins of u = 1/r, from 0 to 1. Its columns follow
PER_U = 0  # samples for each unit of u
PER_PHI = 1  # for each radian
PER_TIME = 2  # for each M of time
PER_BOOST = 3  # for each e-fold of g^power
REDSHIFT_FACTOR = 4  # the estimate of g^power that the table assumes
PER_EDGE = 5  # rays in a pixel across a jump of the intensity
PER_INNER_EDGE = 6  # the same, without the two jumps that bound the light
FROM_HERE_OUT = 7  # the most samples for each M at this radius or beyond

_ERROR = 0.004  # of the peak, for each direction and layer. Together they stay within 1%: `bench/run.py pictures`
_SAMPLES_PER_SIGMA = 1 / math.sqrt(24 * _ERROR)  # in the standard deviation of a Gaussian
_DARK = 1e-7  # of the peak: beyond the reach of the deepest stretch
_FARTHEST = 1e3  # M
# Of the holes in an opaque plasma. Measured: `bench/run.py physics`.
_LEAST_SHARE = 1e-5
_HOLE_DEPTH = 0.05
_EDGE_SPAN = 0.2  # M: the least of the disk that a pixel holds where it is too thin for a tile's probes
# A grid's second derivative, over its roughness and the square of a cell, where that is worst among a picture's
# pixels; linear interpolation has kinks besides. The flow carries the pattern past several cells from one frame to the
# next, so it is rougher in time. Measured: `bench/run.py pictures`.
_CUBIC_CURVATURE = 0.8
_LINEAR_CURVATURE = 2.0
_ROUGHER_IN_TIME = 1.5


class SamplingRates(NamedTuple):
    """All that the planning of a picture's rays needs to know of the source."""

    table: np.ndarray  # shaped (bin, column)
    r_inner: float  # the radii between which the source shines
    r_outer: float
    finest: float  # the standard deviation of the narrowest spot or ring, in M
    steady_brightness: np.ndarray  # by bin, the least that it shines at all times, over the peak that the table assumes


class _StructureRates(NamedTuple):
    """What one structure needs at each radius, for a ray that is neither dimmed nor boosted."""

    brightness: np.ndarray  # over the peak
    radial: np.ndarray  # samples in each M of the disk
    around: np.ndarray
    speed: np.ndarray | float  # at which it changes, in M per M of time
    jump: np.ndarray | float = 0.0  # to the next radius

    @property
    def is_axisymmetric(self) -> bool:
        return not self.around.any()


def _profile_rates(profile: Profile, r: np.ndarray, redshift_factor: np.ndarray) -> _StructureRates:
    values = profile.intensity(r)
    values = values / ((values * redshift_factor).max() or 1)
    slopes = np.diff(values) / np.diff(r)
    spans_edge = np.diff(np.searchsorted(np.sort(profile.edges), r)) > 0
    is_smooth = ~(spans_edge[1:] | spans_edge[:-1])
    curvature = abs(2 * np.diff(slopes) / (r[2:] - r[:-2])).max(axis=0) * is_smooth
    jump = np.append(abs(np.diff(values)).max(axis=0) * spans_edge, 0)
    radial = _SAMPLES_PER_SIGMA * np.sqrt(np.pad(curvature, 1, mode="edge"))
    return _StructureRates(values.max(axis=0), radial, np.zeros(r.size), 0.0, jump)


def _gaussian_rates(spot: GaussianStructure, r: np.ndarray, context: RenderContext) -> _StructureRates:
    widths_away = np.minimum(abs(r - np.clip(r, spot.track[0], spot.track[-1])) / spot.width, 30)
    gaussian = np.exp(-(widths_away**2) / 2)
    if spot.share < 1:  # a hole is no brighter than the disk round it, and a pixel needs it less exactly than a sum
        brightness = _HOLE_DEPTH * gaussian
    else:
        brightness = gaussian / context.approximate_redshift_factor(spot.home + spot.width)
    needed = _SAMPLES_PER_SIGMA * np.sqrt(brightness * (1 + widths_away**2)) / spot.width
    omega = np.interp(r, spot.track, np.abs(spot.omega))
    infall = np.interp(r, spot.track, np.abs(spot.infall))
    return _StructureRates(brightness, needed, needed, r * omega + infall + spot.width / spot.lifetime)


def _grid_rates(grid: GridStructure, r: np.ndarray, redshift_factor: np.ndarray) -> _StructureRates:
    brightness = np.interp(r, grid.radii, grid.brightness, right=0)
    roughness = np.interp(r, grid.radii, grid.roughness, right=0)
    peak = (brightness * redshift_factor).max() or 1
    curvature = _CUBIC_CURVATURE if grid.cubic else _LINEAR_CURVATURE
    needed = _SAMPLES_PER_SIGMA * np.sqrt(curvature * roughness / peak) / grid.cell
    return _StructureRates(brightness / peak, needed, needed, _ROUGHER_IN_TIME * grid.speed)


def _marks(structures: Sequence[Profile | Pattern]) -> Iterator[float]:
    """Yield the radii that must be sampled so that no narrow feature is missed."""
    for structure in structures:
        if isinstance(structure, Profile):
            marks = np.array(structure.marks)
            yield from marks
            yield from (marks[1:] + marks[:-1]) / 2
            yield from (edge + side for edge in structure.edges for side in (-1e-6, 1e-6))
        elif isinstance(structure, GaussianStructure):
            for end in structure.track[0], structure.track[-1]:
                yield from (end + structure.width * step for step in range(-7, 8))


def _sample_radii(structures: Sequence[Profile | Pattern], horizon: float) -> np.ndarray:
    marks = [mark for mark in _marks(structures) if horizon < mark < _FARTHEST]
    r = np.sort([*np.geomspace(horizon, _FARTHEST, 3000), *marks])
    edges = [edge for structure in structures if isinstance(structure, Profile) for edge in structure.edges]
    return r[(np.diff(r, prepend=0) > 5e-7) & ~np.isin(r, edges)]  # a value on an edge may belong to either side


def _bins_of(r: np.ndarray) -> np.ndarray:
    return np.minimum((BINS / r).astype(int), BINS - 1)


def _binned(r: np.ndarray, columns: Sequence[np.ndarray]) -> np.ndarray:
    """Make a table of the greatest value of each column in each bin."""
    bins = _bins_of(r)
    table = np.zeros((BINS, len(columns)), np.float32)
    np.maximum.at(table, bins, np.transpose(columns))
    table[bins[0] :] = table[bins[0]]  # within the horizon, which another frame's may be smaller than
    table[1:-1] = np.where(table[1:-1] > 0, table[1:-1], np.minimum(table[2:], table[:-2]))  # a bin between two radii
    return table


def _steady_brightness(stated: Sequence[Structure], rates: Sequence[_StructureRates], r: np.ndarray) -> np.ndarray:
    """Give the least brightness in each bin if the source is one disk, with or without a grid, and otherwise zeros.

    A spot is not always where it is beamed the most, and the parts of a sum do not share a scale.
    """
    profiles = [structure for structure in stated if isinstance(structure, Profile)]
    if len(profiles) != 1 or not all(isinstance(structure, Profile | GridStructure) for structure in stated):
        return np.zeros(BINS)
    brightness = next(rate.brightness for rate in rates if rate.is_axisymmetric)
    least = np.full(BINS, np.inf)
    np.minimum.at(least, _bins_of(r), brightness)
    return np.nan_to_num(least, posinf=0)


def _rates_in_context(source: Source, context: RenderContext) -> SamplingRates:
    horizon = context.view.outer_horizon
    stated = source.structure(context)
    structures = probe_structures(stated, context, 1e-4)
    r = _sample_radii(structures, horizon)
    redshift_factor = context.approximate_redshift_factor(r)
    zeros = np.zeros(r.size)

    rates = [_StructureRates(zeros, zeros, zeros, 0.0)]  # so that a source with no structure has rates too
    for structure in structures:
        if isinstance(structure, Profile):
            rates.append(_profile_rates(structure, r, redshift_factor))
        elif isinstance(structure, GaussianStructure) and structure.share > _LEAST_SHARE:
            rates.append(_gaussian_rates(structure, r, context))
        elif isinstance(structure, GridStructure):
            rates.append(_grid_rates(structure, r, redshift_factor))
    if any(isinstance(structure, UnknownStructure) for structure in stated):  # it may shine anywhere, later on
        rates.append(_StructureRates(0.1 + zeros, _SAMPLES_PER_SIGMA / r, _SAMPLES_PER_SIGMA / r, r**-0.5))
    brightness = np.max([rate.brightness for rate in rates], axis=0)
    radial = np.max([rate.radial for rate in rates], axis=0)
    around = np.max([rate.around for rate in rates], axis=0)
    per_time = np.max([rate.around * rate.speed for rate in rates], axis=0)

    lit = np.flatnonzero(brightness > _DARK)
    first = max(lit[0] - 1, 0) if lit.size else 0
    last = lit[-1] + 1 if lit.size else 1
    r_inner = float(r[first]) if r[first] > horizon else 0.0
    r_outer = float(r[last]) if last < len(r) else 1e12

    # k rays across an edge miss by at most 1/2k of its jump, and it has a pixel's whole share of the error.
    per_edge = np.max([rate.jump + zeros for rate in rates], axis=0) / (2 * 2 * _ERROR)
    per_inner_edge = per_edge * ((r > r[first]) & (np.arange(len(r)) < last - 1))
    steepest = np.maximum(
        np.maximum(radial, around) * np.sqrt(redshift_factor), per_edge * redshift_factor / _EDGE_SPAN
    )
    from_here_out = np.maximum.accumulate(steepest[::-1])[::-1]
    per_boost = _SAMPLES_PER_SIGMA * np.sqrt(brightness)
    table = _binned(
        r, [r * r * radial, r * around, per_time, per_boost, redshift_factor, per_edge, per_inner_edge, from_here_out]
    )

    widths = [spot.width for spot in stated if isinstance(spot, GaussianStructure) and spot.share == 1]
    for rate in rates:
        if rate.is_axisymmetric:
            widths.append(_SAMPLES_PER_SIGMA / np.max(rate.radial * np.sqrt(redshift_factor), initial=1e-9))
    return SamplingRates(table, r_inner, r_outer, min(widths), _steady_brightness(stated, rates[1:], r))


def sampling_rates_of(source: Source, contexts: Sequence[RenderContext]) -> SamplingRates:
    """Find rates that suffice in all of these contexts."""
    found = [_rates_in_context(source, context) for context in contexts]
    return SamplingRates(
        table=np.max([rates.table for rates in found], axis=0),
        r_inner=min(rates.r_inner for rates in found),
        r_outer=max(rates.r_outer for rates in found),
        finest=min(rates.finest for rates in found),
        steady_brightness=np.min([rates.steady_brightness for rates in found], axis=0),
    )
