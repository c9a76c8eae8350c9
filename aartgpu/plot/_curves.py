"""Plots against time, baseline and angle."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._core import validation
from .._core.types import Units
from .._core.units import DEGREES, GIGA_WAVELENGTHS, GIGAHERTZ, JANSKYS, TIME_IN_M, Unit, bare
from .._geodesics.view import View
from .._ring.fit import RingFit
from ._axes import colour_bar, labelled_axes, screen_axes, screen_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BASELINE_LABEL = "baseline (Gλ)"


def _in_unit(name: str, values: ArrayLike, unit: Unit) -> np.ndarray:
    """Convert any quantity. Complex, masked and missing values pass, since a plot can show them."""
    return np.asanyarray(bare(name, values, unit))


def amplitudes(baselines: ArrayLike, angles: ArrayLike, values: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Plot |V| against baseline, for `values` shaped (angle, baseline), complex or not."""
    baselines = _in_unit("baselines", baselines, GIGA_WAVELENGTHS)
    angles = _in_unit("angles", angles, DEGREES)
    values = _in_unit("values", values, JANSKYS)
    ax = labelled_axes(ax, _BASELINE_LABEL, "|V|")
    cuts = abs(np.atleast_2d(values))
    for k, (angle, cut) in enumerate(zip(np.atleast_1d(angles), cuts, strict=True)):
        ax.plot(baselines, cut, color=f"C{k}", linewidth=0.9, label=f"φ = {angle:g}°")
    ax.set_yscale("log" if np.any(values) else "linear")
    ax.margins(x=0)
    ax.legend(loc="upper right")
    return ax


def light_curve(times: ArrayLike, flux: ArrayLike, emitted: ArrayLike | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the observed `flux`, shaped (frame, layer) or (frame,), and the `emitted` one, each over its mean total."""
    times = _in_unit("times", times, TIME_IN_M)
    flux = _in_unit("flux", flux, JANSKYS)
    ax = labelled_axes(ax, "time (M)", "flux / mean")
    layers = np.reshape(flux, (np.size(times), -1))
    total = layers.sum(axis=1)
    mean = total.mean() or 1
    marker = "." if np.size(times) < 30 else ""
    ax.plot(times, total / mean, "k", marker=marker, label="observed")
    if emitted is not None:
        emitted = _in_unit("emitted", emitted, JANSKYS)
        mean_emitted = emitted.mean() or 1
        ax.plot(times, emitted / mean_emitted, color="0.6", linewidth=0.8, marker=marker, label="emitted")
    if layers.shape[1] > 1:
        for n, curve in enumerate(layers.T):
            ax.plot(times, curve / mean, linewidth=0.8, marker=marker, label=f"n = {n}")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, fontsize="small", frameon=False)
    return ax


def spectrum(frequencies: ArrayLike, flux: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Plot the mean of `flux` in Jy, shaped (frame, frequency, layer) or (frequency,), and its range over time."""
    frequencies = validation.vector("frequencies", frequencies, unit=GIGAHERTZ)
    flux = validation.reals("flux", flux, unit=JANSKYS)
    ax = labelled_axes(ax, "frequency (GHz)", "flux (Jy)")
    layer_count = flux.shape[2] if flux.ndim == 3 else 1
    layers = flux.reshape(-1, len(frequencies), layer_count)
    total = layers.sum(axis=2)
    ax.fill_between(frequencies, total.min(axis=0), total.max(axis=0), color="0.85", linewidth=0)
    ax.plot(frequencies, total.mean(axis=0), "k.-", label="all")
    if layer_count > 1:
        for n, curve in enumerate(layers.mean(axis=0).T[:3]):
            ax.plot(frequencies, curve, ".-", linewidth=0.8, markersize=3, label=f"n = {n}")
    ax.set(xscale="log", yscale="log" if total.any() else "linear")
    if total.any():  # a layer behind opaque plasma may be fainter by hundreds of decades
        ax.set_ylim(max(ax.get_ylim()[0], 1e-5 * total.max()), 2 * total.max())
    ticks = frequencies[:: math.ceil(len(frequencies) / 4)]  # at most four
    ax.set_xticks(ticks, [f"{tick:.3g}" if tick < 1000 else f"{tick:.0f}" for tick in ticks])
    ax.set_xticks([], minor=True)
    ax.legend(fontsize="small")
    return ax


def _draw_track(ax: Axes, times: ArrayLike, x: ArrayLike, y: ArrayLike) -> Axes:
    """Draw a path in the plane, with points that are coloured by their time."""
    ax.plot(x, y, color="0.7", linewidth=0.8, zorder=1)
    points = ax.scatter(x, y, c=times, s=14, zorder=2)
    colour_bar(ax, points, "time (M)")
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def centroid_track(
    times: ArrayLike, centroids: ArrayLike, *, units: Units = "M", view: View | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the path of `centroids`, shaped (frame, 2) in M."""
    times = _in_unit("times", times, TIME_IN_M)
    centroids = _in_unit("centroids", centroids, screen_unit(view))
    ax, scale = screen_axes(ax, units, view)
    ax.set_title("centroid")
    alpha, beta = scale * np.transpose(centroids)
    return _draw_track(ax, times, alpha, beta)


def qu_loop(times: ArrayLike, q: ArrayLike, u: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Plot the path of the total Stokes Q and U, each shaped (frame,) or (frame, layer)."""
    times = _in_unit("times", times, TIME_IN_M)
    total_q = _in_unit("q", q, JANSKYS).reshape(times.size, -1).sum(axis=1)
    total_u = _in_unit("u", u, JANSKYS).reshape(times.size, -1).sum(axis=1)
    return _draw_track(labelled_axes(ax, "Q", "U"), times, total_q, total_u)


def ring_fit(fit: RingFit, angles: ArrayLike = (0, 90), *, ax: Axes | None = None) -> Axes:
    """Plot the fit and its envelopes over the amplitudes, at the fitted angles nearest to `angles`."""
    fit = validation.instance("fit", fit, RingFit)
    angles = validation.vector("angles", angles, unit=DEGREES)
    ax = labelled_axes(ax, _BASELINE_LABEL, "|V|")
    nearest_cuts = dict.fromkeys(abs(fit.angles - angle).argmin() for angle in angles)  # in order, and each once
    for number, cut in enumerate(nearest_cuts):
        colour = f"C{number}"
        label = f"φ = {fit.angles[cut]:g}°: {fit.diameters[cut]:.3f} μas"
        model_label = "fit" if number == 0 else "_"  # the legend leaves out "_"
        ax.plot(fit.baselines, fit.amplitudes[cut], color=colour, linewidth=2, label=label)
        ax.plot(fit.baselines, fit.envelopes[:, cut].T, ":", color=colour, linewidth=0.8)
        ax.plot(fit.baselines, fit.model[cut], "k--", linewidth=0.8, label=model_label)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, fontsize="small", frameon=False)
    return ax


def diameters(
    fit: RingFit, *, label: str | None = None, ax: Axes | None = None, residual_ax: Axes | None = None
) -> Axes:
    """Plot the diameter against angle with its circlipse, and on `residual_ax` the difference between them."""
    ax = labelled_axes(ax, "baseline angle φ (°)", "diameter (μas)")
    fit = validation.instance("fit", fit, RingFit)
    bars = ax.errorbar(fit.angles, fit.diameters, fit.errors, fmt=".", linewidth=0.8, label=label)
    colour = bars[0].get_color()
    if fit.circlipse:
        fine_angles = np.linspace(fit.angles.min(), fit.angles.max(), 200)
        ax.plot(fine_angles, fit.circlipse.diameter(fine_angles), color=colour, linewidth=0.8)
        if residual_ax is not None:
            residuals = fit.diameters - fit.circlipse.diameter(fit.angles)
            labelled_axes(residual_ax, ax.get_xlabel(), "residual (μas)")
            residual_ax.axhline(0, color="0.6", linewidth=0.5)
            residual_ax.plot(fit.angles, residuals, ".-", color=colour, linewidth=0.6)
    if label:
        ax.legend(fontsize="small")
    return ax
