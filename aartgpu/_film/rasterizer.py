"""Letters and lines, light with a dark edge, drawn on the backend. The kernels are in cuda/film/rasterizer.cuh.

An overlay is an array of bytes, indexed [row, column, shadow or light] from the bottom left.
"""

import math
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend, kernel

if TYPE_CHECKING:
    from PIL import ImageFont

_NUMERALS = "0123456789.−×⁻⁰¹²³⁴⁵⁶⁷⁸⁹"  # whatever may first appear in a later frame


def _mark(overlay: np.ndarray, left: int, bottom: int, marks: np.ndarray) -> None:
    """Raise the overlay to at least `marks`, whose corner is at (left, bottom), as far as they lie within it."""
    marks = marks[max(-bottom, 0) :, max(-left, 0) :]
    covered = overlay[max(bottom, 0) :, max(left, 0) :][: marks.shape[0], : marks.shape[1]]
    np.maximum(covered, marks[: covered.shape[0], : covered.shape[1]], out=covered)


@kernel("film/colours", "blocks", batch=1 << 14)
def stamp(
    part: slice,
    width: int,
    height: int,
    left: int,
    bottom: int,
    columns: int,
    repeats: int,
    sprite: Array,
    overlay: Array,
) -> None:
    """Copy rows of a sprite. Its middle column is repeated `repeats` more times, which makes a bar of any length."""
    copies = np.ones(columns, int)
    copies[columns // 2] += repeats
    _mark(overlay, left, bottom + part.start, sprite[part].repeat(copies, axis=1))


@kernel("film/colours", "blocks", batch=1 << 14)
def draw_lines(
    part: slice, width: int, height: int, half_width: float, halo: float, lines: Array, overlay: Array
) -> None:
    """Draw lines from (x0, y0) to (x1, y1), with light out to `half_width` on each side and a shadow out to `halo`."""
    for ends in lines[part].reshape(-1, 2, 2):
        span = complex(*(ends[1] - ends[0]))
        if not span:
            continue
        left, bottom = np.clip(ends.min(axis=0) - halo - 1, 0, [width, height]).astype(int)
        right, top = np.clip(ends.max(axis=0) + halo + 2, 0, [width, height]).astype(int)
        y, x = np.ogrid[bottom:top, left:right]
        from_start = x + 0.5 + 1j * (y + 0.5) - complex(*ends[0])
        distance = abs(from_start - np.clip((from_start / span).real, 0, 1) * span)[..., None]
        coverage = np.clip([halo + 0.5, half_width + 0.5] - distance, 0, 1)
        _mark(overlay, left, bottom, (255 * coverage + 0.5).astype(np.uint8))


@kernel("film/colours")
def place_ticks(
    part: slice,
    columns: int,
    rows: int,
    left: float,
    bottom: float,
    cell: float,
    scale: float,
    cos_roll: float,
    sin_roll: float,
    stokes: Array,
    lines: Array,
) -> None:
    """Give the ends of a tick in each cell of a coarse picture of Q and U.

    It lies at the angle atan2(U, Q) / 2 from the β axis, and its length goes as the root of the polarized intensity.
    """
    q, u = scale * stokes.reshape(2, -1)[:, part].astype(np.float64)
    row, column = np.divmod(np.arange(part.start, part.stop), columns)
    strength = np.hypot(q, u)
    half_length = np.where(strength >= 0.01, 0.35 * cell * np.sqrt(np.minimum(strength, 1)), 0)
    half = half_length * 1j * np.exp(0.5j * np.arctan2(u, q)) * complex(cos_roll, sin_roll)
    middle = left + cell * (column + 0.5) + 1j * (bottom + cell * (row + 0.5))
    lines[part] = np.column_stack([middle - half, middle + half]).view(np.float64)


class OverlayRasterizer:
    """An overlay and the means to draw on it. FreeType sets each letter once, at the frame's own size."""

    def __init__(self, backend: Backend, pixels: tuple[int, int]) -> None:
        width, height = pixels
        self._backend = backend
        self._pixels = pixels
        self.em = max(round(min(height, 0.75 * width) / 30), 9)  # the size of the font, in pixels
        self.line_width = max(self.em / 18, 1.0)
        self._shadow_width = math.ceil(self.em / 18)
        self.overlay = backend.xp.zeros((height, width, 2), dtype=np.uint8)
        self._letters: dict[str, tuple[Array, int, int]] = {}

    @cached_property
    def _font(self) -> "ImageFont.FreeTypeFont":
        import matplotlib
        from PIL import ImageFont

        return ImageFont.truetype(Path(matplotlib.get_data_path()) / "fonts/ttf/DejaVuSans.ttf", self.em)

    def _typeset(self, letter: str) -> tuple[Array, int, int]:
        """Give a letter's sprite, and the place of that sprite's corner from the start of the baseline."""
        from PIL import Image, ImageDraw

        left, top, right, bottom = map(int, self._font.getbbox(letter, anchor="ls", stroke_width=self._shadow_width))

        def mask(stroke_width: int) -> np.ndarray:
            image = Image.new("L", (max(right - left, 1), max(bottom - top, 1)))
            ImageDraw.Draw(image).text((-left, -top), letter, 255, self._font, "ls", stroke_width=stroke_width)
            return np.asarray(image)[::-1]

        light = mask(0)
        shadow = np.maximum(light, mask(self._shadow_width))
        return self._backend.to_device(np.stack([shadow, light], axis=-1)), left, -bottom

    def _stamp(self, sprite: Array, left: float, bottom: float, repeats: int = 0) -> None:
        rows, columns, _ = sprite.shape
        stamp(self._backend, rows, *self._pixels, round(left), round(bottom), columns, repeats, sprite, self.overlay)

    def draw_text(self, text: str, x: float, y: float, share_before: float = 0.0) -> None:
        """Draw text with its baseline at y, and with this share of its width to the left of x."""
        for letter in {*text, *_NUMERALS} - self._letters.keys():
            self._letters[letter] = self._typeset(letter)
        x -= share_before * sum(map(self._font.getlength, text))
        for letter in text:
            sprite, left, bottom = self._letters[letter]
            self._stamp(sprite, x + left, y + bottom)
            x += self._font.getlength(letter)

    @cached_property
    def _bar_sprite(self) -> Array:
        light = np.pad(np.full((round(2 * self.line_width), 1), 255, np.uint8), self._shadow_width)
        return self._backend.to_device(np.stack([np.full_like(light, 255), light], axis=-1))

    def draw_bar(self, left: float, bottom: float, length: float) -> None:
        repeats = max(round(length) - 1, 0)
        self._stamp(self._bar_sprite, left - self._shadow_width, bottom - self._shadow_width, repeats)

    def draw_lines(self, ends: Array) -> None:
        """Draw lines whose ends are shaped (line, 4), on the backend. None may touch another."""
        half_width = self.line_width / 2
        halo = half_width + 0.7 * self._shadow_width
        draw_lines(self._backend, len(ends), *self._pixels, half_width, halo, ends, self.overlay)
