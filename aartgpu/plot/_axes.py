"""What all plots share. Labels are plain text, since Matplotlib takes half a second to set its first formula."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._core import validation
from .._core.types import Units
from .._core.units import LENGTH_IN_M, Unit, screen_length
from .._geodesics.view import View

if TYPE_CHECKING:  # Matplotlib loads only when something is drawn
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

BAR_WIDTH = 0.04  # of the axes that a colour bar stands beside


def labelled_axes(ax: Axes | None, x: str, y: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    return ax


def screen_axes(ax: Axes | None, units: Units, view: View | None) -> tuple[Axes, float]:
    """Axes for the observer's screen, and the length of one M on them."""
    in_m = validation.choice("units", units, ("M", "uas")) == "M"
    scale, unit = (1.0, "M") if in_m else (validation.instance("with units='uas', view", view, View).theta_g, "μas")
    ax = labelled_axes(ax, f"α ({unit})", f"β ({unit})")
    ax.set_aspect("equal")
    return ax, scale


def screen_unit(view: View | None) -> Unit:
    """Give the unit M on the screen, to which an angle converts only if there is a view."""
    return LENGTH_IN_M if view is None else screen_length(validation.instance("view", view, View).theta_g)


def colour_bar(ax: Axes, artist: ScalarMappable, label: str) -> None:
    ax.figure.colorbar(artist, cax=ax.inset_axes((1.02, 0, BAR_WIDTH, 1)), label=label)
