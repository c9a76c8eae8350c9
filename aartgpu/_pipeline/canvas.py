"""Making, laying out and saving Matplotlib figures without a display.

Matplotlib's own layouts measure every tick many times, which is most of a figure's cost. So `fixed_grid` puts panels at
fixed places, with room for the longest labels that a tick can have, and a test holds that nothing overlaps or is cut
off. Matplotlib is imported only inside functions, since loading it is slow.
"""

from __future__ import annotations

import io
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from .._core.files import atomic_write
from ..plot._axes import BAR_WIDTH

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.text import Text

_DPI = 130
_DEFAULT_FONT = "DejaVu Sans"  # which comes with Matplotlib
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

# In inches, for text of 10 points.
_MARGIN_BELOW = 0.55
_MARGIN_ABOVE = 0.4
_PLAIN_MARGIN = 0.2
_LABEL_MARGIN = 1.1  # beside an axis, for its ticks and its label
_DIGIT_WIDTH = 0.089
_TICK_ROOM = 0.1


# New figures


def plain_style() -> AbstractContextManager[None]:
    """Use Matplotlib's default style, for whose sizes our figures are laid out. Importing eht-imaging changes them."""
    import matplotlib.style

    return matplotlib.style.context("default")


def blank_figure(width: float, height: float) -> Figure:
    """Make a figure of a size in inches, without axes or an automatic layout."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = FigureCanvasAgg(Figure(figsize=(width, height), dpi=_DPI)).figure
    figure.set_layout_engine("none")  # whatever the user's settings say
    return figure


def automatic_grid(rows: int, columns: int, width: float = 4.2, height: float = 3.8) -> tuple[Figure, np.ndarray]:
    """Make a grid of panels that Matplotlib lays out. That is slower than `fixed_grid`, but suits any content."""
    figure = blank_figure(columns * width, rows * height)
    figure.set_layout_engine("constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


class PanelColumn(NamedTuple):
    """One column of a `fixed_grid`."""

    width: float  # in inches
    has_labels: bool = True  # on its left
    has_bar: bool = False  # a colour bar, on its right


def fixed_grid(columns: Sequence[PanelColumn], heights: Sequence[float]) -> tuple[Figure, np.ndarray]:
    """Make a grid of panels at fixed places, with axes shaped (row, column) from the top. End with `finish_layout`."""
    lefts = []
    width = 0.0
    for column in columns:
        width += _LABEL_MARGIN if column.has_labels else _PLAIN_MARGIN
        lefts.append(width)
        bar_room = 0.06 * column.width + _LABEL_MARGIN - _PLAIN_MARGIN if column.has_bar else 0.0
        width += column.width + bar_room
    width += 1.5 * _PLAIN_MARGIN
    row_ends = np.cumsum(np.add(heights, _MARGIN_BELOW + _MARGIN_ABOVE))  # measured down from the top
    height = row_ends[-1]
    figure = blank_figure(width, height)
    axes = np.empty((len(heights), len(columns)), object)
    for row, k in np.ndindex(axes.shape):
        bottom = height - row_ends[row] + _MARGIN_BELOW
        box = (lefts[k] / width, bottom / height, columns[k].width / width, heights[row] / height)
        axes[row, k] = figure.add_axes(box)
    return figure, axes


# The ticks and labels of a fixed grid


def _set_logarithmic_ticks(ax: Axes) -> None:
    """Give a logarithmic y axis ticks that are cheap to draw, or make it linear if it spans under two decades."""
    from matplotlib.ticker import MaxNLocator, NullLocator

    low, high = np.log10(ax.get_ylim())
    powers = [int(k) for k in MaxNLocator(8, integer=True).tick_values(low, high) if low <= k <= high]
    if high - low < 2:
        ax.set_yscale("linear")
        return
    ax.yaxis.set_minor_locator(NullLocator())
    ax.set_yticks(10.0 ** np.array(powers), [f"10{str(power).translate(_SUPERSCRIPTS)}" for power in powers])
    # The minor ticks are one line of markers, since Matplotlib's own are an object each.
    minor = np.outer(10 ** np.arange(np.floor(low), high), range(2, 10)).ravel()
    minor = minor[(minor > 10**low) & (minor < 10**high)]
    if high - low >= 9:  # they would be too dense
        minor = minor[:0]
    ax.plot(
        np.zeros_like(minor),
        minor,
        transform=ax.get_yaxis_transform(),
        scalex=False,
        scaley=False,
        marker=0,
        markersize=2,
        markeredgewidth=0.6,
        color="k",
        linestyle="",
        clip_on=False,
    )


def _place_label(ax: Axes, axis: Axis, inches: np.ndarray) -> None:
    """Put an axis's label just beyond its longest tick label. `inches` is the panel's width and height."""
    if axis is ax.xaxis:
        axis.set_label_coords(0.5, -0.3 / inches[1])
        return
    low, high = sorted(axis.get_view_interval())
    ticks = axis.get_majorticklocs()
    texts = axis.get_major_formatter().format_ticks(list(ticks))
    longest = max((len(text) for tick, text in zip(ticks, texts, strict=True) if low <= tick <= high), default=0)
    offset = (_TICK_ROOM + _DIGIT_WIDTH * longest + 0.04) / inches[0]
    axis.set_label_coords(1 + offset if axis.get_label_position() == "right" else -offset, 0.5)


def _finish_axis(ax: Axes, axis: Axis, inches: np.ndarray, has_neighbour: bool = False) -> None:
    """Choose an axis's ticks and place its label. If another panel is close by, a tick at the very end is left out."""
    from matplotlib.ticker import MaxNLocator, ScalarFormatter

    formatter = axis.get_major_formatter()
    if isinstance(formatter, ScalarFormatter):
        formatter.set_powerlimits((-4, 5))
        length = inches[1] if axis is ax.yaxis else inches[0]
        count = int(np.clip(2.2 * length, 4, 8))
        axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 2.5, 5, 10], prune="upper" if has_neighbour else None))
    _place_label(ax, axis, inches)


def finish_layout(figure: Figure) -> Figure:
    """Once all is plotted, shorten the tick labels and place every label, so that drawing has nothing to measure."""
    last_left = max(panel.get_position(original=True).x0 for panel in figure.axes)
    for panel in figure.axes:
        if panel.get_yscale() == "log":
            _set_logarithmic_ticks(panel)
        panel.apply_aspect()
        panel.set_title(panel.get_title(), y=1.0)
        inches = figure.get_size_inches() * panel.get_position().size
        bars = cast("list[Axes]", panel.child_axes)
        has_neighbour = not bars and panel.get_position(original=True).x0 < last_left
        _finish_axis(panel, panel.xaxis, inches, has_neighbour)
        _finish_axis(panel, panel.yaxis, inches)
        for bar in bars:
            bar.set_title("", y=1.0)
            bar.xaxis.set_visible(False)
            _finish_axis(bar, bar.yaxis, inches * [BAR_WIDTH, 1])
    return figure


# Users' names, drawn as they were typed


@cache
def _font_with(character: str) -> str | None:
    """Find an installed font that can draw a character, or None."""
    from matplotlib import font_manager

    if not character.isprintable():
        return None
    regular = [font for font in font_manager.fontManager.ttflist if font.style == "normal" and font.weight == 400]
    for font in sorted(regular, key=lambda font: (font.name != _DEFAULT_FONT, font.name)):
        # The Last Resort font has only a box for each script, and cm* are TeX's, with other glyphs at these codes.
        if font.name.startswith(("Last Resort", "cm")):
            continue
        with suppress(OSError, RuntimeError):  # a font that was removed, or that has only bitmaps
            if font_manager.get_font(font.fname).get_char_index(ord(character)):
                return str(font.name)
    return None


def show_name(text: Text, name: str) -> None:
    """Put a name into a label, never as mathematics. A character that no font has is shown as Python's escape."""
    fonts = [_font_with(character) for character in name]
    drawn = (
        character if font else character.encode("unicode_escape").decode()
        for character, font in zip(name, fonts, strict=True)
    )
    text.set_text("".join(drawn))
    text.set_parse_math(False)
    text.set_usetex(False)
    text.set_fontfamily(list(dict.fromkeys([_DEFAULT_FONT, *filter(None, fonts)])))


# Files


def encode_figure(figure: Figure, kind: str) -> bytes:
    """Draw a figure, and give the bytes of its file in the format `kind`, such as "png" or "pdf"."""
    # Left to savefig, the layout would cost a second drawing of the whole figure.
    engine = figure.get_layout_engine()
    if engine:
        engine.execute(figure)
    figure.set_layout_engine(None)
    file = io.BytesIO()
    if kind == "png":
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from PIL import Image

        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        picture = Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba())
        # Without the alpha channel, and with less compression, it takes a third of the time and is a sixth larger.
        picture.convert("RGB").save(file, "png", compress_level=2, dpi=(_DPI, _DPI))
    else:
        figure.savefig(file, format=kind, dpi=_DPI)
    return file.getvalue()


def write_encoded_figure(content: bytes, path: Path, overwrite: bool) -> None:
    with atomic_write(path, overwrite) as draft:
        draft.write_bytes(content)


def save_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    """Write a figure in the format that the suffix of `path` names."""
    write_encoded_figure(encode_figure(figure, path.suffix[1:]), path, overwrite)
