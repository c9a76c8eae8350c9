"""The picture of a run's observation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from .._io.results import observed_stokes
from ..plot._axes import labelled_axes
from .figure_grid import Column, grid, settled
from .figure_names import show_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_DOTS = 20_000


def _closure_phases(ax: Axes, arrays: Mapping[str, np.ndarray]) -> None:
    triangle, mjd, phase = (arrays[f"observation/closure/{name}"] for name in ("triangle", "mjd", "phase"))
    day = np.floor(arrays["observation/mjd"].min())
    labelled_axes(ax, f"hours from MJD {day:.0f}", "closure phase (°)").set_ylim(-190, 250)
    names = np.unique(triangle)
    for name in names:
        values, errors = phase[triangle == name].T
        ax.errorbar(24 * (mjd[triangle == name] - day), values, errors, fmt=".", linewidth=0.6, label="triangle")
    if triangle.size:
        # The names go in afterwards, since a legend leaves out any label that starts with an underscore.
        legend = ax.legend(ncols=2, loc="upper center", fontsize="x-small")
        for text, name in zip(legend.get_texts(), names, strict=True):
            show_name(text, name.decode(errors="backslashreplace"))


def _ring(axes: np.ndarray, arrays: Mapping[str, np.ndarray]) -> None:
    baseline, model = np.hypot(arrays["observation/u"], arrays["observation/v"]), arrays["observation/ring/model"]
    used, squares = (
        np.isfinite(model),
        abs(arrays["observation/visibility"]) ** 2 - 2 * arrays["observation/sigma"] ** 2,
    )
    weight = 1 / (arrays["observation/sigma"][used] ** 2 + np.median(model[used]) ** 2) ** 2
    place = np.unique(
        np.digitize(baseline[used], np.histogram_bin_edges(baseline[used], 40)[:-1]), return_inverse=True
    )[1]
    middle, data, fit = (
        np.bincount(place, weight * each[used]) / np.bincount(place, weight) for each in (baseline, squares, model**2)
    )
    ax = labelled_axes(axes[0], "baseline (Gλ)", "root-mean-square |V| (mJy)")
    ax.plot(middle, 1e3 * np.sqrt(np.maximum(data, 0)), ".", label="observed, without the noise's bias")
    ax.plot(middle, 1e3 * np.sqrt(fit), "k", linewidth=0.8, label="fit")
    ax.legend(fontsize="small")
    ax, angles = (
        labelled_axes(axes[1], "baseline angle (° east of north)", "diameter (μas)"),
        arrays["observation/ring/angles"],
    )
    (measured, error, true, middle), mean = arrays["observation/ring/diameters"].T, arrays["observation/ring/mean"]
    ax.fill_between(angles, measured - error, measured + error, alpha=0.3, linewidth=0)
    ax.plot(angles, measured, label=f"measured: {mean[0]:.2f} ± {mean[1]:.2f}")
    ax.plot(angles, true, "k--", linewidth=0.8, label=f"the mean disk, without noise: {mean[2]:.2f}")
    ax.plot(angles, middle, "k:", linewidth=0.8, label=f"the middle of layer 1: {mean[3]:.2f}")
    ax.legend(fontsize="small")


def observation_figure(arrays: Mapping[str, np.ndarray]) -> Figure | None:
    """The coverage, the amplitudes, some closure phases, and any ring."""
    if "observation/u" not in arrays:
        return None
    has_ring, step = "observation/ring/mean" in arrays, -(-len(arrays["observation/u"]) // _MOST_DOTS)
    figure, axes = grid([Column(4.2)] * 3, [3.6] * (1 + has_ring))
    u, v, values, sigma = (arrays[f"observation/{name}"][::step] for name in ("u", "v", "visibility", "sigma"))
    ax, (_, amplitudes, closures, *others) = labelled_axes(axes[0, 0], "u (Gλ)", "v (Gλ)"), axes.ravel()
    ax.plot(np.r_[u, -u], np.r_[v, -v], ".", markersize=1.5)
    ax.set_aspect("equal", adjustable="datalim")
    ax.invert_xaxis()
    labelled_axes(amplitudes, "baseline (Gλ)", "|V| (Jy)").scatter(
        np.hypot(u, v), abs(values), 3, np.where(abs(values) > 3 * sigma, "C0", "0.75"), linewidths=0
    )
    amplitudes.set(yscale="log", title="grey: under 3σ")
    amplitudes.set_ylim(np.quantile(abs(values), 0.01) / 2 + 1e-12, 1.5 * abs(values).max() + 2e-12)
    _closure_phases(closures, arrays)
    stokes = observed_stokes(arrays)
    if stokes != "I":
        amplitudes.set_ylabel(f"|V| of Stokes {stokes} (Jy)")
        closures.set_ylabel(f"closure phase of Stokes {stokes} (°)")
    if has_ring:
        _ring(np.array(others), arrays)
        others[-1].remove()
    return settled(figure)
