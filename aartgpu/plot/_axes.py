"""The axes, units and colour bars that all plots share.

Labels are plain text, since Matplotlib takes half a second to set its first formula.
"""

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


def labelled_axes(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    """Label the axes, which are those of a new figure if `ax` is None."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    ax.set(xlabel=x_label, ylabel=y_label)
    return ax


def screen_axes(ax: Axes | None, units: Units, view: View | None) -> tuple[Axes, float]:
    """Give axes for the observer's screen, and the length of one M in their units."""
    if validation.choice("units", units, ("M", "uas")) == "M":
        scale = 1.0
        unit = "M"
    else:
        scale = validation.instance("with units='uas', view", view, View).theta_g
        unit = "μas"
    ax = labelled_axes(ax, f"α ({unit})", f"β ({unit})")
    ax.set_aspect("equal")
    return ax, scale


def screen_unit(view: View | None) -> Unit:
    """Give the unit M on the screen, to which an angle converts only if there is a view."""
    return LENGTH_IN_M if view is None else screen_length(validation.instance("view", view, View).theta_g)


def colour_bar(ax: Axes, artist: ScalarMappable, label: str) -> None:
    """Add a colour bar beside the axes, as tall as they are."""
    ax.figure.colorbar(artist, cax=ax.inset_axes((1.02, 0, BAR_WIDTH, 1)), label=label)
