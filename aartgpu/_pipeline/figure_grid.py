"""Panels at fixed places. Matplotlib's own layouts measure every tick many times, which is most of a figure's cost.

So room is left for the longest labels that a tick can have, and a test holds that nothing overlaps or is cut off.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from ..plot._axes import BAR_WIDTH
from .figure_canvas import blank

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

# In inches, for text of 10 points.
_BELOW, _ABOVE, _EDGE = 0.55, 0.4, 0.2
_LABELLED = 1.1  # beside an axis, for its ticks and its label
_DIGIT, _TICK = 0.089, 0.1
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Column(NamedTuple):
    width: float
    labelled: bool = True  # on its left
    has_bar: bool = False  # on its right


def grid(columns: Sequence[Column], heights: Sequence[float]) -> tuple[Figure, np.ndarray]:
    """The axes are shaped (row, column), from the top."""
    lefts, width = [], 0.0
    for column in columns:
        lefts.append(width := width + (_LABELLED if column.labelled else _EDGE))
        width += column.width + column.has_bar * (0.06 * column.width + _LABELLED - _EDGE)
    width, tops = width + 1.5 * _EDGE, np.cumsum(np.add(heights, _BELOW + _ABOVE))
    figure, axes = blank(width, tops[-1]), np.empty((len(heights), len(columns)), object)
    for row, k in np.ndindex(axes.shape):
        place = lefts[k], tops[-1] - tops[row] + _BELOW, columns[k].width, heights[row]
        axes[row, k] = figure.add_axes(tuple(np.divide(place, [width, tops[-1]] * 2)))
    return figure, axes


def _decades(ax: Axes) -> None:
    """The minor ticks are one line of markers, not an object each."""
    from matplotlib.ticker import MaxNLocator, NullLocator

    low, high = np.log10(ax.get_ylim())
    powers = [int(k) for k in MaxNLocator(8, integer=True).tick_values(low, high) if low <= k <= high]
    if high - low < 2:
        ax.set_yscale("linear")
        return
    ax.yaxis.set_minor_locator(NullLocator())
    ax.set_yticks(10.0 ** np.array(powers), [f"10{str(power).translate(_RAISED)}" for power in powers])
    minor = np.outer(10 ** np.arange(np.floor(low), high), range(2, 10)).ravel()
    minor = minor[(minor > 10**low) & (minor < 10**high) & (high - low < 9)]
    look: dict[str, Any] = {
        "marker": 0,
        "markersize": 2,
        "markeredgewidth": 0.6,
        "color": "k",
        "linestyle": "",
        "clip_on": False,
    }
    ax.plot(0 * minor, minor, transform=ax.get_yaxis_transform(), scalex=False, scaley=False, **look)


def _place_label(ax: Axes, axis: Axis, inches: np.ndarray) -> None:
    if axis is ax.xaxis:
        axis.set_label_coords(0.5, -0.3 / inches[1])
        return
    low, high = sorted(axis.get_view_interval())
    ticks = axis.get_majorticklocs()
    texts = [
        text
        for tick, text in zip(ticks, axis.get_major_formatter().format_ticks(list(ticks)), strict=True)
        if low <= tick <= high
    ]
    away = (_TICK + _DIGIT * max(map(len, texts), default=0) + 0.04) / inches[0]
    axis.set_label_coords(1 + away if axis.get_label_position() == "right" else -away, 0.5)


def _settle(ax: Axes, axis: Axis, inches: np.ndarray, crowded: bool = False) -> None:
    """If another panel is close by, a tick at the very end is left out."""
    from matplotlib.ticker import MaxNLocator, ScalarFormatter

    if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
        formatter.set_powerlimits((-4, 5))
        count = int(np.clip(2.2 * inches[int(axis is ax.yaxis)], 4, 8))
        axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 2.5, 5, 10], prune="upper" if crowded else None))
    _place_label(ax, axis, inches)


def settled(figure: Figure) -> Figure:
    """Once all is plotted: with short tick labels, and every label placed, so that drawing measures nothing."""
    last = max(panel.get_position(original=True).x0 for panel in figure.axes)
    for panel in figure.axes:
        if panel.get_yscale() == "log":
            _decades(panel)
        panel.apply_aspect()
        panel.set_title(panel.get_title(), y=1.0)
        inches, bars = figure.get_size_inches() * panel.get_position().size, cast("list[Axes]", panel.child_axes)
        _settle(panel, panel.xaxis, inches, not bars and panel.get_position(original=True).x0 < last)
        _settle(panel, panel.yaxis, inches)
        for bar in bars:
            bar.set_title("", y=1.0)
            bar.xaxis.set_visible(False)
            _settle(bar, bar.yaxis, inches * [BAR_WIDTH, 1])
    return figure
