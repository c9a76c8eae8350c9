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
from .._sources.structure import GaussianStructure, GridStructure, Pattern, Profile, RenderContext, UnknownStructure

BINS = 512  # of 1/r, from 0 to 1
PER_U, PER_PHI, PER_TIME, PER_BOOST, DIMMING, PER_EDGE, PER_INNER_EDGE, FROM_HERE_OUT = range(8)
_ERROR = 0.004  # of the peak, for each direction and layer. Together they stay within 1%: `bench/run.py pictures`
_A_SCALE = 1 / math.sqrt(24 * _ERROR)  # samples in the standard deviation of a Gaussian
_DARK = 1e-7  # of the peak: beyond the reach of the deepest stretch
_FARTHEST = 1e3
_LEAST_SHARE, _HOLE_DEPTH = 1e-5, 0.05  # measured: `bench/run.py physics`
_EDGE_SPAN = 0.2  # M: the least of the disk that a pixel holds where it is too thin for a tile's probes
# A grid's second derivative, over its roughness and the square of a cell, where that is worst among a picture's
# pixels; linear interpolation has kinks besides. The flow carries the pattern past several cells from one frame to the
# next, so it is rougher in time. Measured: `bench/run.py pictures`.
_BEND = {True: 0.8, False: 2.0}
_ROUGHER_IN_TIME = 1.5


class SamplingRates(NamedTuple):
    table: np.ndarray  # (bin, row)
    near: float  # the radii between which the source shines
    far: float
    finest: float  # the standard deviation of the narrowest spot or ring, in M
    steady: np.ndarray  # by bin, the least that it shines at all times, over the peak that the table assumes


class _Rates(NamedTuple):
    """At each radius, for a ray that is neither dimmed nor boosted."""

    brightness: np.ndarray  # over the peak
    radial: np.ndarray  # samples in each M of the disk
    around: np.ndarray
    speed: np.ndarray | float  # at which it changes, in M per M of time
    jump: np.ndarray | float = 0.0  # to the next radius


def _of_profile(profile: Profile, r: np.ndarray, approximate_redshift_factor: np.ndarray) -> _Rates:
    values = profile.intensity(r)
    values = values / ((values * approximate_redshift_factor).max() or 1)
    slopes = np.diff(values) / np.diff(r)
    at_edge = np.diff(np.searchsorted(np.sort(profile.edges), r)) > 0
    bend = abs(2 * np.diff(slopes) / (r[2:] - r[:-2])).max(axis=0) * ~(at_edge[1:] | at_edge[:-1])
    jump = np.append(abs(np.diff(values)).max(axis=0) * at_edge, 0)
    return _Rates(values.max(axis=0), _A_SCALE * np.sqrt(np.pad(bend, 1, mode="edge")), 0 * r, 0.0, jump)


def _of_blob(blob: GaussianStructure, r: np.ndarray, scene: RenderContext) -> _Rates:
    away = np.minimum(abs(r - np.clip(r, blob.track[0], blob.track[-1])) / blob.width, 30)
    brightness = np.exp(-(away**2) / 2) / scene.approximate_redshift_factor(blob.home + blob.width)
    if blob.share < 1:  # a hole is no brighter than the disk round it, and a pixel needs it less exactly than a sum
        brightness = _HOLE_DEPTH * np.exp(-(away**2) / 2)
    needed = _A_SCALE * np.sqrt(brightness * (1 + away**2)) / blob.width
    omega, infall = (np.interp(r, blob.track, np.abs(values)) for values in (blob.omega, blob.infall))
    return _Rates(brightness, needed, needed, r * omega + infall + blob.width / blob.lifetime)


def _of_texture(texture: GridStructure, r: np.ndarray, approximate_redshift_factor: np.ndarray) -> _Rates:
    brightness, roughness = (
        np.interp(r, texture.rings, each, right=0) for each in (texture.brightness, texture.roughness)
    )
    peak = (brightness * approximate_redshift_factor).max() or 1
    needed = _A_SCALE * np.sqrt(_BEND[texture.cubic] * roughness / peak) / texture.cell
    return _Rates(brightness / peak, needed, needed, _ROUGHER_IN_TIME * texture.speed)


def _marks(details: Sequence[Profile | Pattern]) -> Iterator[float]:
    for each in details:
        if isinstance(each, Profile):
            marks = np.array(each.marks)
            yield from (*marks, *(marks[1:] + marks[:-1]) / 2)
            yield from (edge + side for edge in each.edges for side in (-1e-6, 1e-6))
        elif isinstance(each, GaussianStructure):
            yield from (end + each.width * step for end in (each.track[0], each.track[-1]) for step in range(-7, 8))


def _in_one_scene(source: Source, scene: RenderContext) -> SamplingRates:
    described, horizon = source.structure(scene), scene.view.outer_horizon
    details = probe_structures(described, scene, 1e-4)
    r = np.sort(
        [*np.geomspace(horizon, _FARTHEST, 3000), *(each for each in _marks(details) if horizon < each < _FARTHEST)]
    )
    jumps = [edge for each in details if isinstance(each, Profile) for edge in each.edges]
    r = r[(np.diff(r, prepend=0) > 5e-7) & ~np.isin(r, jumps)]  # a value on an edge may belong to either side
    approximate_redshift_factor, rates = scene.approximate_redshift_factor(r), [_Rates(0 * r, 0 * r, 0 * r, 0.0)]
    for each in details:
        if isinstance(each, Profile):
            rates.append(_of_profile(each, r, approximate_redshift_factor))
        elif isinstance(each, GaussianStructure) and each.share > _LEAST_SHARE:
            rates.append(_of_blob(each, r, scene))
        elif isinstance(each, GridStructure):
            rates.append(_of_texture(each, r, approximate_redshift_factor))
    if any(isinstance(each, UnknownStructure) for each in described):  # it may shine anywhere, later on
        rates.append(_Rates(0.1 + 0 * r, _A_SCALE / r, _A_SCALE / r, r**-0.5))
    brightness, radial, around = np.max([each[:3] for each in rates], axis=0)
    in_time = np.max([each.around * each.speed for each in rates], axis=0)
    lit = np.flatnonzero(brightness > _DARK)
    first, last = (max(lit[0] - 1, 0), lit[-1] + 1) if lit.size else (0, 1)
    near, far = r[first], np.append(r, 1e12)[last]
    # k rays across an edge miss by at most 1/2k of its jump, and it has a pixel's whole share of the error.
    per_edge = np.max([each.jump + 0 * r for each in rates], axis=0) / (2 * 2 * _ERROR)
    steepest = np.maximum(
        np.maximum(radial, around) * np.sqrt(approximate_redshift_factor),
        per_edge * approximate_redshift_factor / _EDGE_SPAN,
    )
    outward = np.maximum.accumulate(steepest[::-1])[::-1]
    edges = per_edge, per_edge * (r > near) * (np.arange(len(r)) < last - 1)
    rows = np.transpose(
        [
            r * r * radial,
            r * around,
            in_time,
            _A_SCALE * np.sqrt(brightness),
            approximate_redshift_factor,
            *edges,
            outward,
        ]
    )

    table, place = np.zeros((BINS, rows.shape[1]), np.float32), np.minimum((BINS / r).astype(int), BINS - 1)
    np.maximum.at(table, place, rows)
    table[place[0] :] = table[place[0]]  # within the horizon, which another frame's may be smaller than
    table[1:-1] = np.where(table[1:-1] > 0, table[1:-1], np.minimum(table[2:], table[:-2]))  # a bin between two radii
    widths = [each.width for each in described if isinstance(each, GaussianStructure) and each.share == 1]
    widths += [
        _A_SCALE / np.max(each.radial * np.sqrt(approximate_redshift_factor), initial=1e-9)
        for each in rates
        if not each.around.any()
    ]
    steady = np.full(BINS, np.inf)
    # A spot is not always where it is beamed the most, and the parts of a sum do not share a scale.
    is_disk = sum(isinstance(each, Profile) for each in described) == 1 and all(
        isinstance(each, Profile | GridStructure) for each in described
    )
    np.minimum.at(
        steady, place, is_disk * next((each.brightness for each in rates[1:] if not each.around.any()), 0 * r)
    )
    return SamplingRates(
        table,
        float(near) * (near > horizon),
        float(far),
        min(widths, default=math.inf),
        np.nan_to_num(steady, posinf=0),
    )


def demand_of(source: Source, scenes: Sequence[RenderContext]) -> SamplingRates:
    """One that serves them all."""
    tables, near, far, finest, steady = zip(*(_in_one_scene(source, scene) for scene in scenes), strict=True)
    return SamplingRates(np.max(tables, axis=0), min(near), max(far), min(finest), np.min(steady, axis=0))
