"""A grid's statistics in annuli round the black hole, and the structure that a camera infers from them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.types import Interpolation
from .._geodesics.view import observer_of
from .grid import DeviceFrames, SpacetimeGrid, checked_frame, corner_of, frames_of, steps_of
from .structure import GridStructure, RenderContext

# Turns the grid's own roughness into the largest error of any baseline. Measured: `bench/run.py accuracy`.
_NOISE_FACTOR = 0.7
_UNSEEN_FLARE = 0.01  # of the peak: what is assumed of every annulus, in the frames that were not read
_SPOTTY_POWER = 0.5  # the worst places and frames seldom coincide: `bench/run.py sources`


class AnnulusStatistics(NamedTuple):
    """Averages over azimuth and time, in annuli of mean radius `r`."""

    r: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    roughness: np.ndarray  # the root-mean-square difference between a node and the mean of its four neighbours


def node_radii(cube: SpacetimeGrid) -> np.ndarray:
    """Give the radius of each node, indexed [x, y]."""
    _, nx, ny = frames_of(cube).shape
    _, dx, dy = steps_of(cube)
    x0, y0 = corner_of(cube)
    return np.hypot(x0 + dx * np.arange(nx)[:, None], y0 + dy * np.arange(ny))


def _moments_on_device(values: DeviceFrames, frames: Sequence[int]) -> np.ndarray:
    """Do the work of `_moments`, without the roughness, on the GPU that holds the values."""
    with values.backend.active():
        sums = values.backend.xp.zeros((3, *values.shape[1:]), dtype=np.float64)
        total = sums[0]
        total_of_squares = sums[1]
        for index in frames:
            frame = values.array[index].astype(np.float64)
            total += frame
            total_of_squares += frame * frame
        return values.backend.to_host(sums)


def _moments(cube: SpacetimeGrid, frames: Sequence[int], lowest: float, roughness: bool) -> np.ndarray:
    """Sum over these frames, for each node, its values, their squares, and the squares of their roughness."""
    values = frames_of(cube)
    if isinstance(values, DeviceFrames) and not roughness:
        return _moments_on_device(values, frames)
    sums = np.zeros((3, *values.shape[1:]))
    for index in frames:
        frame = checked_frame(cube, index, lowest).astype(np.float64)
        sums[0] += frame
        sums[1] += frame * frame
        if roughness:
            neighbours = frame[2:, 1:-1] + frame[:-2, 1:-1] + frame[1:-1, 2:] + frame[1:-1, :-2]
            sums[2, 1:-1, 1:-1] += (frame[1:-1, 1:-1] - neighbours / 4) ** 2
    return sums


def annulus_statistics(
    cube: SpacetimeGrid, frames: Sequence[int], lowest: float, roughness: bool = True
) -> AnnulusStatistics:
    """Average these frames in annuli one cell wide. Values below `lowest` are refused."""
    sums = _moments(cube, frames, lowest, roughness)
    r = node_radii(cube).ravel()
    annulus = ((r - r.min()) / max(steps_of(cube)[1:])).astype(np.int64)
    count = np.bincount(annulus)

    def averaged(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(annulus, values.ravel())[count > 0] / count[count > 0])

    mean, mean_square, mean_square_roughness = map(averaged, sums / len(frames))
    return AnnulusStatistics(averaged(r), mean, np.maximum(mean_square - mean**2, 0), np.sqrt(mean_square_roughness))


def sampled_annuli(cube: SpacetimeGrid, lowest: float, most_frames: int, also: Sequence[int] = ()) -> AnnulusStatistics:
    """Average the frames `also`, and others spread over the period that are few enough to cost less than a camera."""
    nt, nx, ny = frames_of(cube).shape
    count = min(nt, most_frames, max(2, (1 << 22) // (nx * ny)))
    spread = [k * nt // count for k in range(count)]
    return annulus_statistics(cube, sorted({*also, *spread}), lowest)


def grid_structures(
    context: RenderContext,
    cube: SpacetimeGrid,
    r: np.ndarray,
    mean: np.ndarray,
    roughness: np.ndarray,
    interpolation: Interpolation,
    spotty: bool = False,
    may_flare: bool = False,
) -> list[GridStructure]:
    """Describe a source on this grid whose intensity has that `mean` and `roughness` at the radii `r`.

    The list has one entry, or none if the source is dark.
    """
    dt, dx, dy = steps_of(cube)
    redshift_factor = context.approximate_redshift_factor(r) * (r > context.view.outer_horizon)
    flux = np.trapezoid(2 * np.pi * r * mean * redshift_factor, r)
    if not flux > 0:
        return []
    noise = _NOISE_FACTOR * roughness * redshift_factor * r * np.sqrt(2 * np.pi * dx * dy) / flux
    observer = observer_of(context.view)
    if spotty:  # its faintest frames show it dimmed, and flattened on the near side
        flattening = 1 + 0.3 * observer.sin_theta_o**2 / max(observer.cos_theta_o, 0.05)
        noise = noise * (context.beaming * flattening) ** _SPOTTY_POWER
    else:  # beaming leaves less of the disk to average over: `bench/run.py accuracy`
        noise = noise * (1 + min(observer.sin_theta_o**4, 0.35))
    speed = min(dx, dy) / dt if frames_of(cube).shape[0] > 1 else 0.0
    if may_flare:  # anywhere on the grid, in frames that were not looked at
        mean = np.maximum(mean, _UNSEEN_FLARE * mean.max())
        roughness = mean if spotty else np.maximum(roughness, _UNSEEN_FLARE * roughness.max())
    return [GridStructure(r, noise, min(dx, dy), speed, interpolation == "cubic", spotty, mean, roughness)]
