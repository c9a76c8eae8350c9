"""Letters and lines, light with a dark edge, drawn on the backend. The twins of the rest of cuda/film/colours.cu."""

import math
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend, kernel

if TYPE_CHECKING:
    from PIL import ImageFont

_TYPICAL = "0123456789.−×⁻⁰¹²³⁴⁵⁶⁷⁸⁹"  # whatever may first appear in a later frame


def _apply(ink: np.ndarray, left: int, bottom: int, marks: np.ndarray) -> None:
    marks = marks[max(-bottom, 0) :, max(-left, 0) :]
    place = ink[max(bottom, 0) :, max(left, 0) :][: marks.shape[0], : marks.shape[1]]
    np.maximum(place, marks[: place.shape[0], : place.shape[1]], out=place)


@kernel("film/colours", "blocks", batch=1 << 14)
def stamp(
    part: slice, width: int, height: int, left: int, bottom: int, columns: int, more: int, *arrays: Array
) -> None:
    sprite, ink = arrays
    _apply(ink, left, bottom + part.start, sprite[part].repeat(1 + more * (np.arange(columns) == columns // 2), axis=1))


@kernel("film/colours", "blocks", batch=1 << 14)
def draw_lines(part: slice, width: int, height: int, half: float, halo: float, lines: Array, ink: Array) -> None:
    for ends in lines[part].reshape(-1, 2, 2):
        first, stop = np.clip([ends.min(axis=0) - halo - 1, ends.max(axis=0) + halo + 2], 0, [width, height]).astype(
            int
        )
        if span := complex(*(ends[1] - ends[0])):
            y, x = np.ogrid[first[1] : stop[1], first[0] : stop[0]]
            place = x + 0.5 + 1j * (y + 0.5) - complex(*ends[0])
            away = abs(place - np.clip((place / span).real, 0, 1) * span)[..., None]
            _apply(
                ink, first[0], first[1], (255 * np.clip([halo + 0.5, half + 0.5] - away, 0, 1) + 0.5).astype(np.uint8)
            )


@kernel("film/colours")
def place_ticks(
    part: slice, columns: int, rows: int, left: float, bottom: float, cell: float, scale: float, *rest: Array
) -> None:
    roll_cosine, roll_sine, stokes, lines = rest
    (q, u), (row, column) = (
        scale * stokes.reshape(2, -1)[:, part].astype(np.float64),
        np.divmod(np.arange(part.start, part.stop), columns),
    )
    length = 0.35 * cell * np.sqrt(np.minimum(np.hypot(q, u), 1)) * (np.hypot(q, u) >= 0.01)
    half = length * 1j * np.exp(0.5j * np.arctan2(u, q)) * complex(roll_cosine, roll_sine)
    middle = left + cell * (column + 0.5) + 1j * (bottom + cell * (row + 0.5))
    lines[part] = np.array([middle - half, middle + half]).T.copy().view(np.float64)


class OverlayRasterizer:
    """Letters are set by FreeType at the frame's own size, and each goes to the backend once."""

    def __init__(self, backend: Backend, pixels: tuple[int, int]) -> None:
        self._backend, self._pixels = backend, pixels
        self.em = max(round(min(pixels[1], 0.75 * pixels[0]) / 30), 9)
        self.line, self._edge = max(self.em / 18, 1.0), math.ceil(self.em / 18)
        self.plane = backend.xp.zeros((pixels[1], pixels[0], 2), dtype=np.uint8)
        self._letters: dict[str, tuple[Array, int, int]] = {}

    @cached_property
    def _font(self) -> "ImageFont.FreeTypeFont":
        import matplotlib
        from PIL import ImageFont

        return ImageFont.truetype(Path(matplotlib.get_data_path()) / "fonts/ttf/DejaVuSans.ttf", self.em)

    def _set(self, letter: str) -> tuple[Array, int, int]:
        """Its sprite, and the place of that sprite's corner from the start of the baseline."""
        from PIL import Image, ImageDraw

        left, top, right, bottom = map(int, self._font.getbbox(letter, anchor="ls", stroke_width=self._edge))
        masks = [Image.new("L", (max(right - left, 1), max(bottom - top, 1))) for _ in range(2)]
        for mask, edge in zip(masks, (self._edge, 0), strict=True):
            ImageDraw.Draw(mask).text((-left, -top), letter, 255, self._font, "ls", stroke_width=edge)
        sprite = np.maximum.accumulate(np.stack([np.asarray(mask) for mask in masks[::-1]], axis=-1), axis=-1)[
            ::-1, :, ::-1
        ]
        return self._backend.to_device(sprite), left, -bottom

    def _stamp(self, sprite: Array, left: float, bottom: float, more: int = 0) -> None:
        place = round(left), round(bottom), sprite.shape[1], more
        stamp(self._backend, len(sprite), *self._pixels, *place, sprite, self.plane)

    def width_of(self, text: str) -> float:
        return sum(map(self._font.getlength, text))

    def write(self, text: str, x: float, y: float, share_before: float = 0.0) -> None:
        """With its baseline at y, and this share of it to the left of x."""
        self._letters.update({letter: self._set(letter) for letter in {*text, *_TYPICAL} - self._letters.keys()})
        x -= share_before * self.width_of(text)
        for letter in text:
            sprite, left, bottom = self._letters[letter]
            self._stamp(sprite, x + left, y + bottom)
            x += self._font.getlength(letter)

    @cached_property
    def _bar(self) -> Array:
        light = np.pad(np.full((round(2 * self.line), 1), 255, np.uint8), self._edge)
        return self._backend.to_device(np.stack([np.full_like(light, 255), light], axis=-1))

    def bar(self, left: float, bottom: float, length: float) -> None:
        self._stamp(self._bar, left - self._edge, bottom - self._edge, max(round(length) - 1, 0))

    def lines(self, ends: Array) -> None:
        """Shaped (line, 4), on the backend. None may touch another."""
        draw_lines(
            self._backend, len(ends), *self._pixels, self.line / 2, self.line / 2 + 0.7 * self._edge, ends, self.plane
        )
