"""Maps of how the black hole lenses the equatorial plane."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._core import validation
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

_ANGLE = np.linspace(0, 2 * np.pi, 721)
_LABELS = {"r": "$r_s$ (M)", "phi": r"$\phi_s$ (rad)", "t": "$t_s$ (M)"}


def _checked_fov(view: View, fov: float) -> float:
    return validation.positive("fov", fov, 1e5, unit=screen_length(validation.instance("view", view, View).theta_g))


def _framed(view: View, fov: float, units: Units, ax: Axes | None) -> tuple[Axes, float]:
    ax, scale = screen_axes(ax, units, view)
    half = fov * scale / 2
    ax.set(xlim=(-half, half), ylim=(-half, half))
    return ax, scale


def _curves(view: View, n: int, levels: ArrayLike, fov: float, backend: str) -> np.ndarray:
    """(level, α or β, angle), kept within reach of the frame."""
    chosen = trusted_backend(backend)
    radius = np.minimum(chosen.fetch(contours(chosen, view, n, _ANGLE, levels, bits=40)), 0.75 * fov)
    return radius[:, None] * np.array([np.cos(_ANGLE), np.sin(_ANGLE)])


def _band_mesh(
    view: View, n: int, fov: float, unrolled: bool, units: Units, backend: str, ax: Axes | None
) -> tuple[Axes, Rays, tuple[np.ndarray, np.ndarray]]:
    """Axes, rays that fill the band however thin it is, and their places on the axes."""
    inner, outer = _curves(view, check_layer(n), [0, OUTER_EDGE], fov, backend)
    across = (1 - np.cos(np.pi * (np.arange(240) + 0.5) / 240))[:, None] / 2
    alpha, beta = inner[:, None] + across * (outer - inner)[:, None]
    if unrolled:
        ax = labelled_axes(ax, r"screen angle from $+\alpha$ (°)", "from the inner edge to the outer")
        x, y = np.meshgrid(np.degrees(_ANGLE), across)
    else:
        ax, scale = _framed(view, fov, units, ax)
        x, y = scale * alpha, scale * beta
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
    """The lensing bands, with the critical curve and the apparent horizon."""
    fov = _checked_fov(view, fov)
    ax, scale = _framed(view, fov, units, ax)
    for n in range(validation.integer("layers", layers, 1, 10)):
        inner, outer = scale * _curves(view, n, [0, OUTER_EDGE], fov, backend)
        colour = ("#fdebd0", "#85c1e9", "#c0392b", "#27ae60")[min(n, 3)]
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
    """Contours of "r", "phi" or "t" at crossing `n`. A band too thin to see can be `unrolled` into a strip."""
    label = _LABELS[validation.choice("quantity", quantity, _LABELS)]
    fov = _checked_fov(view, fov)
    ax, rays, mesh = _band_mesh(view, n, fov, unrolled, units, backend, ax)
    values = np.ma.masked_invalid(getattr(rays, quantity))
    shading: ScalarMappable
    if quantity == "phi":
        # Wrapped angles jump, so they are shaded cell by cell, and their contours are the zeros of a sine.
        wrapped = (values[:-1, :-1] + np.pi) % (2 * np.pi) - np.pi
        shading = ax.pcolormesh(*mesh, wrapped, cmap="twilight", vmin=-np.pi, vmax=np.pi, rasterized=True)
        ax.contour(*mesh, np.ma.sin(4 * values), [0], colors="black", linewidths=0.3)
    else:
        from matplotlib.ticker import MaxNLocator

        seen = values[(np.maximum(abs(rays.alpha), abs(rays.beta)) < fov / 2) & (rays.r < fov)].compressed()
        levels = MaxNLocator(12).tick_values(*np.percentile(seen, [3, 100])) if seen.size else [0, 1]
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
    """The redshift factor g of layer `n`, drawn as `transfer_function` draws."""
    from matplotlib.colors import TwoSlopeNorm

    fov = _checked_fov(view, fov)
    ax, rays, mesh = _band_mesh(view, n, fov, unrolled, units, backend, ax)
    g = np.ma.masked_invalid(as_flow(flow).redshift(rays))
    norm = TwoSlopeNorm(1, 0, max(1.2, g.filled(0).max()))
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
    """The direct images of rings of `radii`, exact and in Beloborodov's approximation."""
    fov = _checked_fov(view, fov)
    ax, scale = _framed(view, fov, units, ax)
    radii = np.unique(validation.vector("radii", radii, unit=LENGTH_IN_M))
    for k, curve in enumerate(_curves(view, 0, radii, fov, backend)):
        ax.plot(*scale * curve, color=f"C{k}", label=f"$r_s$ = {radii[k]:g} M")
    alpha, beta = np.meshgrid(*[np.linspace(-fov / 2, fov / 2, 600)] * 2)
    approximate = np.ma.masked_invalid(trace(view, alpha, beta, 0, backend, tracer="beloborodov").r)
    ax.contour(scale * alpha, scale * beta, approximate, radii, colors="black", linestyles="dashed", linewidths=0.8)
    ax.plot([], [], "k--", linewidth=0.8, label="Beloborodov")
    ax.legend(loc="lower center", ncols=2, fontsize="small")
    return ax
