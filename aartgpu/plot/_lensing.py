"""Maps of how the black hole lenses the equatorial plane."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._core import validation
from .._core.numerics import wrap_angle
from .._core.types import BackendName, Coordinate, Units
from .._core.units import LENGTH_IN_M, screen_length
from .._fluid.flows import FlowLike, as_flow
from .._geodesics.critical_curve import critical_curve
from .._geodesics.lensing_bands import OUTER_EDGE, contours
from .._geodesics.self_check import trusted_backend
from .._geodesics.trace import Rays, check_layer, trace
from .._geodesics.view import View
from ._axes import colour_bar, labelled_axes, screen_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_SCREEN_ANGLES = np.linspace(0, 2 * np.pi, 721)
_COORDINATE_LABELS = {"r": "$r_s$ (M)", "phi": r"$\phi_s$ (rad)", "t": "$t_s$ (M)"}
_BAND_COLOURS = "#fdebd0", "#85c1e9", "#c0392b", "#27ae60"  # the last serves all higher orders
_RAYS_ACROSS_A_BAND = 240


def _checked_fov(view: View, fov: float) -> float:
    theta_g = validation.instance("view", view, View).theta_g
    return validation.positive("fov", fov, 1e5, unit=screen_length(theta_g))


def _framed_screen_axes(view: View, fov: float, units: Units, ax: Axes | None) -> tuple[Axes, float]:
    """Give axes that show `fov` of the screen, and the length of one M in their units."""
    ax, scale = screen_axes(ax, units, view)
    half = fov * scale / 2
    ax.set(xlim=(-half, half), ylim=(-half, half))
    return ax, scale


def _isoradial_curves(view: View, n: int, levels: ArrayLike, fov: float, backend: str) -> np.ndarray:
    """Find the curves of the screen whose crossing `n` is at the radii `levels`, shaped (level, α or β, angle).

    The levels 0 and OUTER_EDGE give the edges of the lensing band. A curve is kept just beyond the corners of the
    frame, since the direct image has no outer edge.
    """
    chosen = trusted_backend(backend)
    radius = chosen.fetch(contours(chosen, view, n, _SCREEN_ANGLES, levels, bits=40))
    radius = np.minimum(radius, 0.75 * fov)
    return radius[:, None] * np.array([np.cos(_SCREEN_ANGLES), np.sin(_SCREEN_ANGLES)])


def _band_mesh(
    view: View, n: int, fov: float, unrolled: bool, units: Units, backend: str, ax: Axes | None
) -> tuple[Axes, Rays, tuple[np.ndarray, np.ndarray]]:
    """Give axes, a mesh of rays that fills the lensing band however thin it is, and the rays' places on the axes."""
    inner, outer = _isoradial_curves(view, check_layer(n), [0, OUTER_EDGE], fov, backend)
    # Chebyshev nodes from 0 to 1 crowd toward the edges, where the crossing moves fastest.
    node_angles = np.pi * (np.arange(_RAYS_ACROSS_A_BAND) + 0.5) / _RAYS_ACROSS_A_BAND
    across = (1 - np.cos(node_angles))[:, None] / 2
    alpha, beta = inner[:, None] + across * (outer - inner)[:, None]
    if unrolled:
        ax = labelled_axes(ax, r"screen angle from $+\alpha$ (°)", "from the inner edge to the outer")
        x, y = np.meshgrid(np.degrees(_SCREEN_ANGLES), across)
    else:
        ax, scale = _framed_screen_axes(view, fov, units, ax)
        x = scale * alpha
        y = scale * beta
    ax.set_title(f"n = {n}")
    return ax, trace(view, alpha, beta, n, backend), (x, y)


def lensing_bands(
    view: View,
    layers: int = 3,
    fov: float = 20.0,
    *,
    units: Units = "M",
    backend: BackendName = "auto",
    ax: Axes | None = None,
) -> Axes:
    """Draw the lensing bands, with the critical curve and the apparent horizon."""
    fov = _checked_fov(view, fov)
    ax, scale = _framed_screen_axes(view, fov, units, ax)
    for n in range(validation.integer("layers", layers, 1, 10)):
        inner, outer = scale * _isoradial_curves(view, n, [0, OUTER_EDGE], fov, backend)
        colour = _BAND_COLOURS[min(n, len(_BAND_COLOURS) - 1)]
        ax.fill(*np.hstack([outer, inner[:, ::-1]]), color=colour, linewidth=0, label=f"n = {n}")
        if n == 0:
            ax.fill(*inner, color="black", label="apparent horizon")
    ax.plot(*scale * critical_curve(view), "k--", linewidth=0.6, label="critical curve")
    ax.legend(loc="lower center", ncols=2, fontsize="small")
    return ax


def transfer_function(
    view: View,
    quantity: Coordinate,
    n: int = 0,
    fov: float = 20.0,
    *,
    unrolled: bool = False,
    units: Units = "M",
    backend: BackendName = "auto",
    ax: Axes | None = None,
) -> Axes:
    """Draw contours of "r", "phi" or "t" at crossing `n`. A band too thin to see can be `unrolled` into a strip."""
    label = _COORDINATE_LABELS[validation.choice("quantity", quantity, _COORDINATE_LABELS)]
    fov = _checked_fov(view, fov)
    ax, rays, mesh = _band_mesh(view, n, fov, unrolled, units, backend, ax)
    values = np.ma.masked_invalid(getattr(rays, quantity))
    shading: ScalarMappable
    if quantity == "phi":
        # Wrapped angles jump, so they are shaded cell by cell, and their contours are the zeros of a sine.
        wrapped = wrap_angle(values[:-1, :-1])
        shading = ax.pcolormesh(*mesh, wrapped, cmap="twilight", vmin=-np.pi, vmax=np.pi, rasterized=True)
        ax.contour(*mesh, np.ma.sin(4 * values), [0], colors="black", linewidths=0.3)
    else:
        from matplotlib.ticker import MaxNLocator

        is_in_frame = np.maximum(abs(rays.alpha), abs(rays.beta)) < fov / 2
        shown = values[is_in_frame & (rays.r < fov)].compressed()
        levels = MaxNLocator(12).tick_values(*np.percentile(shown, [3, 100])) if shown.size else [0, 1]
        shading = ax.contourf(*mesh, values, levels, cmap="viridis", extend="both")
        ax.contour(*mesh, values, levels, colors="black", linewidths=0.3, linestyles="solid")
    colour_bar(ax, shading, label)
    return ax


def redshift(
    view: View,
    flow: FlowLike,
    n: int = 0,
    fov: float = 20.0,
    *,
    unrolled: bool = False,
    units: Units = "M",
    backend: BackendName = "auto",
    ax: Axes | None = None,
) -> Axes:
    """Draw the redshift factor g of layer `n`, on the same axes as `transfer_function` has."""
    from matplotlib.colors import TwoSlopeNorm

    fov = _checked_fov(view, fov)
    ax, rays, mesh = _band_mesh(view, n, fov, unrolled, units, backend, ax)
    g = np.ma.masked_invalid(as_flow(flow).redshift(rays))
    norm = TwoSlopeNorm(vcenter=1, vmin=0, vmax=max(1.2, g.filled(0).max()))
    shading = ax.pcolormesh(*mesh, g[:-1, :-1], norm=norm, cmap="RdBu", rasterized=True)
    colour_bar(ax, shading, "redshift factor $g$")
    return ax


def beloborodov(
    view: View,
    radii: ArrayLike = (3, 6, 9, 12),
    fov: float = 30.0,
    *,
    units: Units = "M",
    backend: BackendName = "auto",
    ax: Axes | None = None,
) -> Axes:
    """Draw the direct images of rings of `radii`, exact and in Beloborodov's approximation."""
    fov = _checked_fov(view, fov)
    ax, scale = _framed_screen_axes(view, fov, units, ax)
    radii = np.unique(validation.vector("radii", radii, unit=LENGTH_IN_M))
    for k, curve in enumerate(_isoradial_curves(view, 0, radii, fov, backend)):
        ax.plot(*scale * curve, color=f"C{k}", label=f"$r_s$ = {radii[k]:g} M")
    coordinates = np.linspace(-fov / 2, fov / 2, 600)
    alpha, beta = np.meshgrid(coordinates, coordinates)
    approximate = np.ma.masked_invalid(trace(view, alpha, beta, 0, backend, tracer="beloborodov").r)
    ax.contour(scale * alpha, scale * beta, approximate, radii, colors="black", linestyles="dashed", linewidths=0.8)
    ax.plot([], [], "k--", linewidth=0.8, label="Beloborodov")
    ax.legend(loc="lower center", ncols=2, fontsize="small")
    return ax
