"""Figures that are drawn and saved without a display."""

from __future__ import annotations

import io
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._core.files import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 130


def plain_style() -> AbstractContextManager[None]:
    """A result's figures are laid out for Matplotlib's own sizes, which importing eht-imaging, for one, changes."""
    import matplotlib.style

    return matplotlib.style.context("default")


def blank(width: float, height: float) -> Figure:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = FigureCanvasAgg(Figure(figsize=(width, height), dpi=_DPI)).figure
    figure.set_layout_engine("none")  # whatever the user's settings say
    return figure


def panels(rows: int, columns: int, width: float = 4.2, height: float = 3.8) -> tuple[Figure, np.ndarray]:
    """Laid out by Matplotlib, which is slow but needs no telling. See also `grid`."""
    figure = blank(columns * width, rows * height)
    figure.set_layout_engine("constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def encoded(figure: Figure, kind: str) -> bytes:
    # Left to savefig, the layout would cost a second drawing of the whole figure.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    file = io.BytesIO()
    if kind == "png":  # without the alpha channel, and with less of Zlib's effort: a third of the time, a sixth larger
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from PIL import Image

        (canvas := FigureCanvasAgg(figure)).draw()
        picture = Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba())
        picture.convert("RGB").save(file, "png", compress_level=2, dpi=(_DPI, _DPI))
    else:
        figure.savefig(file, format=kind, dpi=_DPI)
    return file.getvalue()


def store(content: bytes, path: Path, overwrite: bool) -> None:
    with atomic_write(path, overwrite) as draft:
        draft.write_bytes(content)


def save(figure: Figure, path: Path, overwrite: bool) -> None:
    store(encoded(figure, path.suffix[1:]), path, overwrite)
