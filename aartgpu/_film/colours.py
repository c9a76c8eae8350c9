"""From a picture on the backend to the bytes of a frame. The twin of `colour_frame` in cuda/film/colours.cu."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend, kernel
from .._backend.results import copy_of
from .look import Look, level_of

_OCTAVES, _STEP_BITS = 48, 6
_REST_BITS, _DARKEST = 23 - _STEP_BITS, (127 - _OCTAVES) << 23
TINTS = {
    "layer": [[1.0, 0.5, 0.12], [0.25, 0.75, 1.0], [1.0, 1.0, 0.75]],
    "redshift": [[1.0, 0.15, 0.05], [1.0, 1.0, 1.0], [0.2, 0.45, 1.0]],
}


class PixelFormat(IntEnum):
    YUV8 = 0
    YUV10 = 1
    RGB8 = 2
    RGB16 = 3
    INDEXED = 4

    def size(self, pixels: tuple[int, int]) -> tuple[int, int]:
        """One colour for four pixels needs even sides."""
        return pixels if self >= PixelFormat.RGB8 else (pixels[0] + pixels[0] % 2, pixels[1] + pixels[1] % 2)

    def bytes_for(self, pixels: tuple[int, int]) -> int:
        width, height = self.size(pixels)
        return width * height * (3, 6, 6, 12, 2)[self] // 2


def _dither(column: np.ndarray, row: np.ndarray) -> np.ndarray:
    return ((column * 3242174889 + row * 2447445414) % 2**32 >> 16) * (0.98 / 65536) + 0.01


def _colours(
    values: np.ndarray, scale: float, table: np.ndarray, tints: np.ndarray, ink: np.ndarray | None
) -> np.ndarray:
    total = values.sum(axis=0)
    place = np.maximum(np.clip(total * np.float32(scale), 0, 1).view(np.int32) - _DARKEST, 0)
    step, rest = place >> _REST_BITS, (place % 2**_REST_BITS / 2**_REST_BITS)[..., None]
    colours = table[step] + rest * (table[step + 1] - table[step])
    if len(values) > 1:
        colours[..., :3] = (colours[..., 3] / np.maximum(total, 1e-37))[..., None] * np.einsum(
            "pij,pk->ijk", values, tints
        )
    if ink is not None:
        shadow, light = ink[..., :1] / 255, ink[..., 1:] / 255
        colours[..., :3] = (1 - 0.75 * shadow) * (1 - light) * colours[..., :3] + light
    return colours


@kernel("film/colours", "blocks")
def colour_frame(part: slice, layout: int, width: int, height: int, planes: int, scale: float, *arrays: Array) -> None:
    picture, table, tints, inked, ink, frame = arrays
    rows, (columns, all_rows) = slice(2 * part.start, 2 * part.stop), PixelFormat(layout).size((width, height))
    colours = _colours(picture[:, ::-1][:, rows], scale, table, tints, ink[::-1][rows] if inked else None)
    row, column = np.ogrid[rows.start : min(rows.stop, all_rows), :columns]
    if layout == PixelFormat.INDEXED:
        frame.reshape(height, width)[rows] = 255 * colours[..., 3] + _dither(column, row)
    elif layout == PixelFormat.RGB8:
        frame.reshape(height, width, 3)[rows] = 255 * colours[..., :3] + _dither(column, row)[..., None]
    elif layout == PixelFormat.RGB16:
        frame.view(">u2").reshape(height, width, 3)[rows] = np.minimum(65535 * colours[..., :3] + 0.5, 65535)
    else:
        unit, codes = (4, frame.view(np.uint16)) if layout == PixelFormat.YUV10 else (1, frame)
        colours = np.pad(colours[..., :3], [(0, len(row) - len(colours)), (0, columns - width), (0, 0)])
        luma = colours @ [0.2126, 0.7152, 0.0722]
        codes[: columns * all_rows].reshape(-1, columns)[rows] = unit * (16 + 219 * luma) + _dither(column, row)
        red, _, blue = (
            (colours - luma[..., None]).reshape(-1, 2, columns // 2, 2, 3).sum(axis=(1, 3)).transpose(2, 0, 1)
        )
        chroma, (pair, k) = codes[columns * all_rows :].reshape(2, -1, columns // 2), np.ogrid[part, : columns // 2]
        chroma[0, part] = unit * (128 + 56 / 1.8556 * blue) + _dither(k, pair)
        chroma[1, part] = unit * (128 + 56 / 1.5748 * red) + _dither(pair, k)


def palette_of(look: Look) -> np.ndarray:
    import matplotlib

    return matplotlib.colormaps[look.colormap](np.linspace(0, 1, 256))[:, :3]


class ColourMapper:
    """Every stretch and colour map is one table, so a pixel costs the same whichever they are."""

    def __init__(self, backend: Backend, look: Look, peak: float, layout: PixelFormat) -> None:
        self._backend, self._layout, self._scale = backend, layout, float(np.clip(1 / (peak or 1), 1e-37, 1e37))
        steps = (_DARKEST + (np.arange((_OCTAVES << _STEP_BITS) + 2, dtype=np.int32) << _REST_BITS)).view(np.float32)
        level = level_of(look, np.minimum(np.append(0.0, steps[1:]), 1))
        colours = [np.interp(level, np.linspace(0, 1, 256), channel) for channel in palette_of(look).T]
        with backend.active():
            self._table = backend.to_device(np.transpose([*colours, level]), np.float32)
            self._tints = backend.to_device(TINTS.get(look.color_by, np.eye(3)), np.float32)
            self._no_ink = backend.xp.empty(1, dtype=np.uint8)

    def __call__(self, picture: Array, ink: Array | None = None) -> Callable[[], np.ndarray]:
        """`picture` is (plane, y, x) in float32. Returns at once, with a function that waits for the frame."""
        backend, (planes, height, width) = self._backend, picture.shape
        with backend.active():
            frame = backend.xp.empty(self._layout.bytes_for((width, height)), dtype=np.uint8)
            arrays = (
                picture,
                self._table,
                self._tints,
                int(ink is not None),
                self._no_ink if ink is None else ink,
                frame,
            )
            colour_frame(backend, (height + 1) // 2, int(self._layout), width, height, planes, self._scale, *arrays)
            return backend.start_fetching(copy_of(frame))
