"""Judging a picture whose pixels are finer than the camera's cells, each of which it draws as one flat tile."""

from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.results import DeviceResult, copy_of, gather
from .._core.errors import warn
from .._geodesics.view import cycles_per_m
from .cache import CameraCache
from .pixels import Canvas

_WORST = 0.05  # of the picture's peak. For the true misses, see `bench/run.py sources`
_COARSE = 1.5  # pixels a cell, below which no pixel lies wholly on one side of its middle
_FOUR_WAYS = np.array([[0, 1], [0, -1], [1, 0], [-1, 0]])[..., None]


class _Tiles(NamedTuple):
    """Coarse cells in a picture, each beside a neighbour."""

    nodes: Array  # (the cell or its neighbour, cell), on the backend
    areas: np.ndarray
    shows: np.ndarray  # the share of the step between the two that is an error in some pixel
    pixel: np.ndarray  # (row or column, cell)
    shift: np.ndarray  # in pixels: a tile is an arc of a circle, from which a slanting ring strays by this much


def _coarse_tiles(plans: CameraCache, layers: range, canvas: Canvas) -> _Tiles | None:
    backend, width, parts = plans.nodes.backend, canvas.pixel_width, []
    for cells in (each for each in plans.cells if each.n in layers):
        pixel = canvas.pixel_of(cells.position)
        inside = (pixel >= 0).all(axis=0) & (pixel[0] < canvas.height) & (pixel[1] < canvas.width)
        for axis, (side, other) in enumerate([cells.steps, cells.steps[::-1]]):
            if (coarse := inside & (side > _COARSE * width)).any():
                half = (1 - width / side) / 2
                shift = np.minimum(axis * half * cells.slant / width, 1)
                columns = [cells.index, cells.neighbours[axis]], half * np.minimum(other / width, 1), pixel, shift
                parts.append([np.asarray(column)[..., coarse] for column in columns])
    if not parts:
        return None
    nodes, shows, pixel, shift = (np.concatenate(column, axis=-1) for column in zip(*parts, strict=True))
    areas = backend.to_host(plans.nodes.columns["area"][backend.to_device(nodes, np.int64)])
    nodes = backend.to_device(nodes - plans.nodes.offsets[layers.start], np.int64)
    return _Tiles(nodes, np.maximum(areas, 1e-30), shows, pixel, shift)


def _estimated_miss(tiles: _Tiles, flux: np.ndarray, picture: np.ndarray) -> float:
    """Of the worst pixel, over the peak. `flux` is that of the tiles' nodes."""
    if not (peak := max(picture.max(), -picture.min())):
        return 0.0
    here, beside = flux / tiles.areas
    around = np.clip(tiles.pixel + _FOUR_WAYS, 0, np.array(picture.shape)[:, None] - 1)
    slope = abs(picture[around[:, 0], around[:, 1]] - picture[tuple(tiles.pixel)]).max(axis=0)
    return float((abs(here - beside) * tiles.shows + slope * tiles.shift).max() / peak)


def judged(
    plans: CameraCache, layers: range, canvas: Canvas, flux: Array, picture: DeviceResult[np.ndarray]
) -> DeviceResult[np.ndarray]:
    """`picture`, which warns as it is fetched if it is blocky."""
    (tiles,) = plans.pictures.get((layers, canvas), lambda: [_coarse_tiles(plans, layers, canvas)])
    if tiles is None:
        return picture

    def judge(found: list[np.ndarray]) -> np.ndarray:
        _report(plans, canvas, _estimated_miss(tiles, *found))
        return found[1]

    # The picture goes to the user, and so is copied out of the pinned memory in which a GPU delivers it.
    own = picture.then(np.copy) if plans.nodes.backend.on_device else picture
    return gather([copy_of(flux[tiles.nodes]), own]).then(judge)


def _report(plans: CameraCache, canvas: Canvas, miss: float) -> None:
    if miss > _WORST:
        pixel = canvas.pixel_width
        finer = (
            f"a spacing of {pixel:.2g}"
            if plans.layout.spacing
            else f"max_baseline={0.5 / (pixel * cycles_per_m(plans.nodes.view)):.0f}"
        )
        warn(
            f"pixels of {pixel:.2g} M are finer than the camera's cells, so the picture is blocky by over "
            f"{_WORST:.0%} of its peak: use fewer pixels, or a camera with {finer}"
        )
