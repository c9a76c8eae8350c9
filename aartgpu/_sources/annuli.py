"""A cube's statistics in rings round the black hole."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.types import Interpolation
from .._geodesics.view import observer_of
from .grid import DeviceFrames, SpacetimeGrid, checked_frame, corner_of, frames_of, steps_of
from .structure import GridStructure, RenderContext

# Turns the grid's own roughness into the largest error of any baseline. Measured: `bench/run.py accuracy`.
_NOISE_FACTOR = 0.7
_UNSEEN = 0.01
_SPOTTY_POWER = 0.5  # the worst places and frames seldom coincide: `bench/run.py sources`


class AnnulusStatistics(NamedTuple):
    r: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    roughness: np.ndarray  # the root-mean-square difference between a node and the mean of its four neighbours


def node_radii(cube: SpacetimeGrid) -> np.ndarray:
    (_, nx, ny), (_, dx, dy), (x0, y0) = frames_of(cube).shape, steps_of(cube), corner_of(cube)
    return np.hypot(x0 + dx * np.arange(nx)[:, None], y0 + dy * np.arange(ny))


def _moments_on_device(held: DeviceFrames, frames: Sequence[int]) -> np.ndarray:
    with held.backend.active():
        sums = held.backend.xp.zeros((3, *held.shape[1:]), dtype=np.float64)
        first, second = sums[0], sums[1]
        for index in frames:
            frame = held.array[index].astype(np.float64)
            first += frame
            second += frame * frame
        return held.backend.to_host(sums)


def _moments(cube: SpacetimeGrid, frames: Sequence[int], lowest: float, roughness: bool) -> np.ndarray:
    """For each node, the sums of its values, their squares, and the squares of their roughness."""
    if isinstance(held := frames_of(cube), DeviceFrames) and not roughness:
        return _moments_on_device(held, frames)
    sums = np.zeros((3, *held.shape[1:]))
    for index in frames:
        frame = checked_frame(cube, index, lowest).astype(np.float64)
        sums[0] += frame
        sums[1] += frame * frame
        if roughness:
            around = frame[2:, 1:-1] + frame[:-2, 1:-1] + frame[1:-1, 2:] + frame[1:-1, :-2]
            sums[2, 1:-1, 1:-1] += (frame[1:-1, 1:-1] - around / 4) ** 2
    return sums


def annulus_statistics(
    cube: SpacetimeGrid, frames: Sequence[int], lowest: float, roughness: bool = True
) -> AnnulusStatistics:
    """In rings one cell wide. Values below `lowest` are refused."""
    sums = _moments(cube, frames, lowest, roughness)
    r = node_radii(cube).ravel()
    ring = ((r - r.min()) / max(steps_of(cube)[1:])).astype(np.int64)
    count = np.bincount(ring)
    r, mean, square, rough = (
        np.bincount(ring, values.ravel())[count > 0] / count[count > 0] for values in (r, *sums / len(frames))
    )
    return AnnulusStatistics(r, mean, np.maximum(square - mean**2, 0), np.sqrt(rough))


def sampled_annuli(cube: SpacetimeGrid, lowest: float, most_frames: int, also: Sequence[int] = ()) -> AnnulusStatistics:
    """From frames spread over the period: few enough to cost less than a camera."""
    nt, nx, ny = frames_of(cube).shape
    count = min(nt, most_frames, max(2, (1 << 22) // (nx * ny)))
    return annulus_statistics(cube, sorted({*also, *(k * nt // count for k in range(count))}), lowest)


def grid_structures(
    scene: RenderContext,
    cube: SpacetimeGrid,
    r: np.ndarray,
    mean: np.ndarray,
    roughness: np.ndarray,
    interpolation: Interpolation,
    spotty: bool = False,
    may_flare: bool = False,
) -> list[GridStructure]:
    """Of a source on this cube's grid whose intensity has that `mean` and `roughness` at the radii `r`."""
    dt, dx, dy = steps_of(cube)
    approximate_redshift_factor = scene.approximate_redshift_factor(r) * (r > scene.view.outer_horizon)
    flux = np.trapezoid(2 * np.pi * r * mean * approximate_redshift_factor, r)
    if not flux > 0:
        return []
    noise = _NOISE_FACTOR * roughness * approximate_redshift_factor * r * np.sqrt(2 * np.pi * dx * dy) / flux
    _, sine, cosine, _ = observer_of(scene.view)
    if spotty:  # its faintest frames show it dimmed, and flattened on the near side
        noise = noise * (scene.beaming * (1 + 0.3 * sine**2 / max(cosine, 0.05))) ** _SPOTTY_POWER
    else:  # beaming leaves less of the disk to average over: `bench/run.py accuracy`
        noise = noise * (1 + min(sine**4, 0.35))
    speed = min(dx, dy) / dt if frames_of(cube).shape[0] > 1 else 0.0
    if may_flare:  # anywhere on the grid, in frames that were not looked at
        mean = np.maximum(mean, _UNSEEN * mean.max())
        roughness = mean if spotty else np.maximum(roughness, _UNSEEN * roughness.max())
    return [GridStructure(r, noise, min(dx, dy), speed, interpolation == "cubic", spotty, mean, roughness)]
