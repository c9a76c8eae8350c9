"""From a picture on the backend to the bytes of a frame. The kernel is in cuda/film/colours.cu.

Pictures run from the bottom row up, and frames from the top down.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple, TypeAlias

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend, kernel
from .._backend.results import copy_of
from .look import Look, level_of

PendingFrame: TypeAlias = Callable[[], np.ndarray]  # waits for a frame's bytes

# The colour table is indexed by the bits of a float32 intensity: 2^_STEP_BITS steps in each of _OCTAVES below the peak.
_OCTAVES = 48
_STEP_BITS = 6
_REST_BITS = 23 - _STEP_BITS
_DARKEST = (127 - _OCTAVES) << 23  # the bits of 2^-_OCTAVES
_TINTS = {
    "layer": [[1.0, 0.5, 0.12], [0.25, 0.75, 1.0], [1.0, 1.0, 0.75]],
    "redshift": [[1.0, 0.15, 0.05], [1.0, 1.0, 1.0], [0.2, 0.45, 1.0]],
}


class PixelFormat(IntEnum):
    """How a frame's colours lie in its bytes."""

    YUV8 = 0
    YUV10 = 1
    RGB8 = 2
    RGB16 = 3
    INDEXED = 4

    def size(self, pixels: tuple[int, int]) -> tuple[int, int]:
        """Give the width and height of the frame. YUV has one colour for four pixels, so its sides are made even."""
        width, height = pixels
        if self in (PixelFormat.YUV8, PixelFormat.YUV10):
            return width + width % 2, height + height % 2
        return pixels

    def bytes_for(self, pixels: tuple[int, int]) -> int:
        width, height = self.size(pixels)
        return width * height * _BITS_PER_PIXEL[self] // 8


_BITS_PER_PIXEL = {
    PixelFormat.YUV8: 12,
    PixelFormat.YUV10: 24,
    PixelFormat.RGB8: 24,
    PixelFormat.RGB16: 48,
    PixelFormat.INDEXED: 8,
}


class ColouredPicture(NamedTuple):
    """A picture with all that decides its colours, as the struct of this name in cuda/film/colours.cu."""

    width: int
    height: int
    planes: int
    has_overlay: int
    scale: float  # 1 / peak
    picture: Array  # shaped (plane, row, column)
    table: Array  # red, green, blue and the level in the colour map, for each step
    tints: Array  # the red, green and blue of each plane
    overlay: Array  # shaped (row, column, shadow or light)


def _dither(column: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Give offsets from 0 to 1 that are even over any few pixels (Roberts 2018), and the same in every frame."""
    return ((column * 3242174889 + row * 2447445414) % 2**32 >> 16) * (0.98 / 65536) + 0.01


def _colours_of(image: ColouredPicture, rows: slice) -> np.ndarray:
    """Give the red, green, blue and level of these rows, which are counted from the top."""
    values = image.picture[:, ::-1][:, rows]
    total = values.sum(axis=0)
    place = np.maximum(np.clip(total * np.float32(image.scale), 0, 1).view(np.int32) - _DARKEST, 0)
    step = place >> _REST_BITS
    fraction = (place % 2**_REST_BITS / 2**_REST_BITS)[..., None]
    colours = image.table[step] + fraction * (image.table[step + 1] - image.table[step])
    if len(values) > 1:
        level_per_intensity = colours[..., 3] / np.maximum(total, 1e-37)
        colours[..., :3] = level_per_intensity[..., None] * np.einsum("pij,pk->ijk", values, image.tints)
    if image.has_overlay:
        overlay = image.overlay[::-1][rows]
        shadow = overlay[..., :1] / 255
        light = overlay[..., 1:] / 255
        colours[..., :3] = (1 - 0.75 * shadow) * (1 - light) * colours[..., :3] + light
    return np.asarray(colours)


@kernel("film/colours", "blocks")
def colour_frame(part: slice, pixel_format: int, image: ColouredPicture, frame: Array) -> None:
    """Pack the bytes of a frame. An item is a pair of rows."""
    width = image.width
    height = image.height
    rows = slice(2 * part.start, 2 * part.stop)
    frame_width, frame_height = PixelFormat(pixel_format).size((width, height))
    colours = _colours_of(image, rows)
    row, column = np.ogrid[rows.start : min(rows.stop, frame_height), :frame_width]
    if pixel_format == PixelFormat.INDEXED:
        frame.reshape(height, width)[rows] = 255 * colours[..., 3] + _dither(column, row)
    elif pixel_format == PixelFormat.RGB8:
        frame.reshape(height, width, 3)[rows] = 255 * colours[..., :3] + _dither(column, row)[..., None]
    elif pixel_format == PixelFormat.RGB16:
        frame.view(">u2").reshape(height, width, 3)[rows] = np.minimum(65535 * colours[..., :3] + 0.5, 65535)
    else:  # BT.709 in its limited range: a plane of luma, and two of colour with one value for each four pixels
        is_wide = pixel_format == PixelFormat.YUV10
        unit = 4 if is_wide else 1
        codes = frame.view(np.uint16) if is_wide else frame
        luma_plane = codes[: frame_width * frame_height].reshape(-1, frame_width)
        blue_plane, red_plane = codes[frame_width * frame_height :].reshape(2, -1, frame_width // 2)
        colours = np.pad(colours[..., :3], [(0, len(row) - len(colours)), (0, frame_width - width), (0, 0)])
        luma = colours @ [0.2126, 0.7152, 0.0722]
        luma_plane[rows] = unit * (16 + 219 * luma) + _dither(column, row)
        differences = (colours - luma[..., None]).reshape(-1, 2, frame_width // 2, 2, 3).sum(axis=(1, 3))
        pair, k = np.ogrid[part, : frame_width // 2]
        blue_plane[part] = unit * (128 + 56 / 1.8556 * differences[..., 2]) + _dither(k, pair)
        red_plane[part] = unit * (128 + 56 / 1.5748 * differences[..., 0]) + _dither(pair, k)


def palette_of(look: Look) -> np.ndarray:
    """Give the red, green and blue of the colour map at 256 levels."""
    import matplotlib

    return matplotlib.colormaps[look.colormap](np.linspace(0, 1, 256))[:, :3]


class ColourMapper:
    """A stretch and a colour map as one table on the backend, so that a pixel costs the same whichever they are."""

    def __init__(self, backend: Backend, look: Look, peak: float, pixel_format: PixelFormat) -> None:
        self._backend = backend
        self._pixel_format = pixel_format
        self._scale = float(np.clip(1 / (peak or 1), 1e-37, 1e37))
        steps = (_DARKEST + (np.arange((_OCTAVES << _STEP_BITS) + 2, dtype=np.int32) << _REST_BITS)).view(np.float32)
        level = level_of(look, np.minimum(np.append(0.0, steps[1:]), 1))
        colours = [np.interp(level, np.linspace(0, 1, 256), channel) for channel in palette_of(look).T]
        with backend.active():
            self._table = backend.to_device(np.transpose([*colours, level]), np.float32)
            self._tints = backend.to_device(_TINTS.get(look.color_by, np.eye(3)), np.float32)
            self._no_overlay = backend.xp.empty(1, dtype=np.uint8)

    def __call__(self, picture: Array, overlay: Array | None = None) -> PendingFrame:
        """Start to colour a float32 picture, shaped (plane, y, x), and return a function that waits for the frame."""
        backend = self._backend
        planes, height, width = picture.shape
        image = ColouredPicture(
            width,
            height,
            planes,
            has_overlay=int(overlay is not None),
            scale=self._scale,
            picture=picture,
            table=self._table,
            tints=self._tints,
            overlay=self._no_overlay if overlay is None else overlay,
        )
        with backend.active():
            frame = backend.xp.empty(self._pixel_format.bytes_for((width, height)), dtype=np.uint8)
            colour_frame(backend, (height + 1) // 2, int(self._pixel_format), image, frame)
            return backend.start_fetching(copy_of(frame))
