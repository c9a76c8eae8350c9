"""The figures of a result, or of a run that has not yet written one.

Each function in `RESULT_FIGURES` gives None for a run to which its figure does not apply.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import plot
from .._core.types import STOKES
from .._io.results import Result, observed_stokes
from .._ring.fit import RingFit
from ..plot._axes import labelled_axes
from ..plot._images import draw_screen_panel
from .canvas import PanelColumn, encode_figure, finish_layout, fixed_grid, plain_style, show_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL_INCHES = 3.0  # the width of an image
_VLBI_BANDS_GHZ = (86, 230, 345)  # of the GMVA and the EHT
_MAX_LAYERS_SHOWN = 4
_MAX_FRAMES_SHOWN = 20  # behind the mean amplitudes
_MAX_ROWS_SHOWN = 20_000  # of an observation


class FigureData(NamedTuple):
    """What the figures of a run are drawn from."""

    arrays: Mapping[str, Any]  # by their names in a result. Those with a frame axis need only give single frames
    fov: float
    ring_fits: Mapping[str, RingFit]

    @classmethod
    def of(cls, result: Result) -> FigureData:
        fov = result.config["image"]["fov"] or result.config["camera"]["fov"]
        return cls(result, fov, result.ring_fits)


def _draw_image(
    data: FigureData, intensity: np.ndarray, ax: Axes, title: str, peak: float | None = None, has_bar: bool = True
) -> None:
    draw_screen_panel(ax, intensity, data.fov, peak, has_bar)
    ax.set_title(title)


def _aspect_ratio(images: np.ndarray) -> float:
    """Give the height over the width of a panel for a stack of images, within limits that leave room for labels."""
    _, height, width = images.shape
    return float(np.clip(height / width, 0.7, 2))


def _label_only_leftmost(axes: np.ndarray) -> None:
    for ax in axes[1:]:
        ax.set_ylabel("")
        ax.tick_params(labelleft=False)


def _share_log_scale(axes: np.ndarray, *others: Axes) -> None:
    """Give `axes` one logarithmic y scale that spans them all, and give it to the `others` too."""
    limits = [ax.get_ylim() for ax in axes if ax.get_yscale() == "log"]  # a dark frame has no such scale
    if not limits:
        return
    for ax in (*axes, *others):
        ax.set(ylim=(np.min(limits), np.max(limits)), yscale="log")


def _cuts_to_show(angles: np.ndarray) -> list[int]:
    """Give the indices of the first baseline angle and of the one nearest to 90°."""
    return sorted({0, int(abs(angles - 90).argmin())})


# Images


def _subimages_figure(data: FigureData, layers: np.ndarray, title: str) -> Figure:
    """Draw an image, and to its right its first few subimages."""
    count = min(len(layers), _MAX_LAYERS_SHOWN) + 1
    columns = [PanelColumn(_PANEL_INCHES, has_labels=k == 0, has_bar=True) for k in range(count)]
    figure, (axes,) = fixed_grid(columns, [_PANEL_INCHES * _aspect_ratio(layers)])
    _draw_image(data, layers.sum(axis=0), axes[0], title)
    for n, ax in enumerate(axes[1:]):
        _draw_image(data, layers[n], ax, f"n = {n}")
    _label_only_leftmost(axes)
    return finish_layout(figure)


def _first_image_figure(data: FigureData) -> Figure | None:
    return _subimages_figure(data, data.arrays["image/snapshots"][0], f"t = {data.arrays['times'][0]:g} M")


def _mean_image_figure(data: FigureData) -> Figure | None:
    frame_count = len(data.arrays["times"])
    if frame_count <= 1:
        return None
    return _subimages_figure(data, data.arrays["image/mean/I"], f"mean of {frame_count} frames")


def _snapshots_figure(data: FigureData) -> Figure | None:
    """Draw a few frames on one colour scale, and under them their visibility amplitudes on one scale."""
    arrays = data.arrays
    frames = arrays["image/snapshot_frames"]
    count = len(frames)
    if count == 1:
        return None
    has_cuts = "visibility/I" in arrays
    images = np.array([arrays["image/snapshots"][k].sum(axis=0) for k in range(count)])
    width = 1.15 * _PANEL_INCHES
    columns = [PanelColumn(width, has_labels=k == 0, has_bar=k == count - 1) for k in range(count)]
    heights = [width * _aspect_ratio(images)]
    if has_cuts:
        heights.append(_PANEL_INCHES)
    figure, axes = fixed_grid(columns, heights)
    for k, frame in enumerate(frames):
        title = f"t = {arrays['times'][frame]:g} M"
        _draw_image(data, images[k], axes[0, k], title, images.max(), columns[k].has_bar)
        if has_cuts:
            angles = arrays["visibility/angles"]
            cuts = _cuts_to_show(angles)
            visibilities = arrays["visibility/I"][frame][cuts]
            plot.amplitudes(arrays["visibility/baselines"], angles[cuts], visibilities, ax=axes[1, k])
    _share_log_scale(axes[1:].ravel())
    for row in axes:
        _label_only_leftmost(row)
    return finish_layout(figure)


def _polarization_figure(data: FigureData) -> Figure | None:
    """Draw the mean image with its polarization ticks, and the loop of the total Q and U."""
    arrays = data.arrays
    if "image/mean/Q" not in arrays:
        return None
    figure, (axes,) = fixed_grid([PanelColumn(3.4, has_bar=True)] * 2, [3.4])
    planes = [arrays[f"image/mean/{name}"].sum(axis=0) for name in STOKES]
    _draw_image(data, planes[0], axes[0], "mean image")
    plot.polarization_ticks(planes, fov=data.fov, ax=axes[0])
    total_q = arrays["light_curve/Q"].sum(axis=1)
    total_u = arrays["light_curve/U"].sum(axis=1)
    plot.qu_loop(arrays["times"], total_q, total_u, ax=axes[1])
    return finish_layout(figure)


# Curves


def _amplitudes_figure(data: FigureData) -> Figure | None:
    """Draw the incoherent mean of the visibility amplitudes, over faint lines for single frames."""
    from matplotlib.collections import LineCollection

    arrays = data.arrays
    if "visibility/I" not in arrays:
        return None
    figure, ((ax,),) = fixed_grid([PanelColumn(8)], [3.7])
    baselines = arrays["visibility/baselines"]
    angles = arrays["visibility/angles"]
    frame_count = len(arrays["times"])
    cuts = _cuts_to_show(angles)
    single_frames = []
    title = ""
    if frame_count > 1:
        stride = math.ceil(frame_count / _MAX_FRAMES_SHOWN)
        single_frames = [abs(arrays["visibility/I"][frame][cuts]) for frame in range(0, frame_count, stride)]
        title = f"incoherent mean of {frame_count} frames, with single frames behind"
    for colour, amplitudes in enumerate(zip(*single_frames, strict=True)):
        lines = np.stack(np.broadcast_arrays(baselines, amplitudes), axis=-1)
        ax.add_collection(LineCollection(list(lines), colors=f"C{colour}", alpha=0.08, linewidths=0.6), autolim=False)
    plot.amplitudes(baselines, angles[cuts], arrays["visibility/incoherent_mean"][cuts], ax=ax)
    if single_frames and ax.get_yscale() == "log":
        bottom, top = ax.get_ylim()
        ax.set_ylim(bottom / 10, max(top, 1.2 * np.max(single_frames)))
    ax.set_title(title)
    return finish_layout(figure)


def _light_curve_figure(data: FigureData) -> Figure | None:
    arrays = data.arrays
    figure, (axes,) = fixed_grid([PanelColumn(5), PanelColumn(3.2, has_bar=True)], [3.2])
    plot.light_curve(arrays["times"], arrays["light_curve/I"], arrays["light_curve/emitted"], ax=axes[0])
    plot.centroid_track(arrays["times"], arrays["centroid"], ax=axes[1])
    return finish_layout(figure)


def _frequencies_to_show(frequencies: np.ndarray) -> list[int]:
    """Give the indices of the frequencies that are nearest to the VLBI bands, or of all if there are no more."""
    if len(frequencies) <= len(_VLBI_BANDS_GHZ):
        return list(range(len(frequencies)))
    return sorted({int(abs(np.log(frequencies / band)).argmin()) for band in _VLBI_BANDS_GHZ})


def _draw_amplitudes_by_frequency(arrays: Mapping[str, Any], chosen: list[int], axes: np.ndarray) -> None:
    """Draw each chosen frequency's amplitudes in a panel of its own, and compare them all in the first panel."""
    frequencies = arrays["spectrum/frequencies"]
    baselines = arrays["visibility/baselines"]
    angles = arrays["visibility/angles"]
    amplitudes = arrays["spectrum/visibility/incoherent_mean"]
    cuts = _cuts_to_show(angles)
    for rank, k in enumerate(chosen):
        plot.amplitudes(baselines, angles[cuts], amplitudes[k][cuts], ax=axes[1 + rank])
        axes[0].plot(baselines, amplitudes[k][0], linewidth=0.9, label=f"{frequencies[k]:g} GHz", color=f"C{2 + rank}")
    _share_log_scale(axes[1:], axes[0])
    for ax in axes:
        ax.set(xlabel=axes[1].get_xlabel(), ylabel="|V| (Jy)", xlim=axes[1].get_xlim())
    axes[0].legend(title=f"at {angles[0]:g}°", loc="upper right")


def _spectrum_figure(data: FigureData) -> Figure | None:
    """Draw the spectrum, and side by side the mean images and amplitudes at a few of its frequencies."""
    arrays = data.arrays
    if "spectrum/frequencies" not in arrays:
        return None
    frequencies = arrays["spectrum/frequencies"]
    has_cuts = "visibility/angles" in arrays
    chosen = _frequencies_to_show(frequencies)
    images = arrays["spectrum/image/mean/I"]
    columns = [PanelColumn(_PANEL_INCHES), *(PanelColumn(_PANEL_INCHES, has_bar=True) for _ in chosen)]
    heights = [_PANEL_INCHES * _aspect_ratio(images)]
    if has_cuts:
        heights.append(_PANEL_INCHES)
    figure, axes = fixed_grid(columns, heights)
    plot.spectrum(frequencies, arrays["spectrum/light_curve/I"], ax=axes[0, 0])
    for k, ax in zip(chosen, axes[0, 1:], strict=True):
        _draw_image(data, images[k], ax, f"{frequencies[k]:g} GHz")
    if has_cuts:
        _draw_amplitudes_by_frequency(arrays, chosen, axes[1])
    return finish_layout(figure)


def ring_figure(fits: Mapping[str, RingFit]) -> Figure:
    """Draw the ring's fit to the amplitudes of the most frames, and every fit's diameters with their residuals."""
    figure, axes = fixed_grid([PanelColumn(7)], [2.3, 3, 1.5])
    longest = fits[max(fits, key=lambda name: int(name) if name.isdecimal() else 0)]
    plot.ring_fit(longest, longest.angles[_cuts_to_show(longest.angles)], ax=axes[0, 0])
    for name in sorted(fits, key=lambda name: (len(name), name)):
        label = f"N = {name}" if name.isdecimal() else "mean disk"
        plot.diameters(fits[name], label=label, ax=axes[1, 0], residual_ax=axes[2, 0])
    return finish_layout(figure)


# The observation


def _draw_closure_phases(ax: Axes, arrays: Mapping[str, np.ndarray]) -> None:
    triangles = arrays["observation/closure/triangle"]
    mjd = arrays["observation/closure/mjd"]
    phases = arrays["observation/closure/phase"]
    first_day = np.floor(arrays["observation/mjd"].min())
    labelled_axes(ax, f"hours from MJD {first_day:.0f}", "closure phase (°)")
    ax.set_ylim(-190, 250)
    names = np.unique(triangles)
    for name in names:
        rows = triangles == name
        values, errors = phases[rows].T
        ax.errorbar(24 * (mjd[rows] - first_day), values, errors, fmt=".", linewidth=0.6, label="triangle")
    if triangles.size:
        # The names go in afterwards, since a legend leaves out any label that starts with an underscore.
        legend = ax.legend(ncols=2, loc="upper center", fontsize="x-small")
        for text, name in zip(legend.get_texts(), names, strict=True):
            show_name(text, name.decode(errors="backslashreplace"))


def _draw_ring_amplitudes(ax: Axes, arrays: Mapping[str, np.ndarray]) -> None:
    """Draw the observed and the fitted amplitudes, as weighted root mean squares in 40 bins of baseline length.

    Thermal noise of σ in each of the real and imaginary parts adds 2σ² to the mean of |V|², so that is subtracted.
    """
    is_fitted = np.isfinite(arrays["observation/ring/model"])
    model = arrays["observation/ring/model"][is_fitted]
    sigma = arrays["observation/sigma"][is_fitted]
    baseline = np.hypot(arrays["observation/u"], arrays["observation/v"])[is_fitted]
    debiased_squares = abs(arrays["observation/visibility"][is_fitted]) ** 2 - 2 * sigma**2
    weight = 1 / (sigma**2 + np.median(model) ** 2) ** 2
    bins = np.digitize(baseline, np.histogram_bin_edges(baseline, 40)[:-1])
    _, bins = np.unique(bins, return_inverse=True)  # which leaves out the empty ones

    def binned_mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(bins, weight * values) / np.bincount(bins, weight)

    centres = binned_mean(baseline)
    observed_mjy = 1e3 * np.sqrt(np.maximum(binned_mean(debiased_squares), 0))
    fitted_mjy = 1e3 * np.sqrt(binned_mean(model**2))
    labelled_axes(ax, "baseline (Gλ)", "root-mean-square |V| (mJy)")
    ax.plot(centres, observed_mjy, ".", label="observed, without the noise's bias")
    ax.plot(centres, fitted_mjy, "k", linewidth=0.8, label="fit")
    ax.legend(fontsize="small")


def _draw_ring_diameters(ax: Axes, arrays: Mapping[str, np.ndarray]) -> None:
    angles = arrays["observation/ring/angles"]
    measured, error, noiseless, first_subimage = arrays["observation/ring/diameters"].T
    mean_measured, mean_error, mean_noiseless, mean_first_subimage = arrays["observation/ring/mean"]
    labelled_axes(ax, "baseline angle (° east of north)", "diameter (μas)")
    ax.fill_between(angles, measured - error, measured + error, alpha=0.3, linewidth=0)
    ax.plot(angles, measured, label=f"measured: {mean_measured:.2f} ± {mean_error:.2f}")
    ax.plot(angles, noiseless, "k--", linewidth=0.8, label=f"the mean disk, without noise: {mean_noiseless:.2f}")
    ax.plot(angles, first_subimage, "k:", linewidth=0.8, label=f"the middle of layer 1: {mean_first_subimage:.2f}")
    ax.legend(fontsize="small")


def observation_figure(arrays: Mapping[str, np.ndarray]) -> Figure | None:
    """Draw an observation's (u, v) coverage, its amplitudes, some closure phases, and any ring fitted to it."""
    if "observation/u" not in arrays:
        return None
    has_ring = "observation/ring/mean" in arrays
    figure, axes = fixed_grid([PanelColumn(4.2)] * 3, [3.6, 3.6] if has_ring else [3.6])
    coverage_ax, amplitude_ax, closure_ax = axes[0]
    stride = math.ceil(len(arrays["observation/u"]) / _MAX_ROWS_SHOWN)
    u = arrays["observation/u"][::stride]
    v = arrays["observation/v"][::stride]
    amplitudes = abs(arrays["observation/visibility"][::stride])
    sigma = arrays["observation/sigma"][::stride]

    labelled_axes(coverage_ax, "u (Gλ)", "v (Gλ)")
    coverage_ax.plot(np.r_[u, -u], np.r_[v, -v], ".", markersize=1.5)
    coverage_ax.set_aspect("equal", adjustable="datalim")
    coverage_ax.invert_xaxis()

    labelled_axes(amplitude_ax, "baseline (Gλ)", "|V| (Jy)")
    colours = np.where(amplitudes > 3 * sigma, "C0", "0.75")
    amplitude_ax.scatter(np.hypot(u, v), amplitudes, 3, colours, linewidths=0)
    amplitude_ax.set(yscale="log", title="grey: under 3σ")
    amplitude_ax.set_ylim(np.quantile(amplitudes, 0.01) / 2 + 1e-12, 1.5 * amplitudes.max() + 2e-12)

    _draw_closure_phases(closure_ax, arrays)
    stokes = observed_stokes(arrays)
    if stokes != "I":
        amplitude_ax.set_ylabel(f"|V| of Stokes {stokes} (Jy)")
        closure_ax.set_ylabel(f"closure phase of Stokes {stokes} (°)")
    if has_ring:
        _draw_ring_amplitudes(axes[1, 0], arrays)
        _draw_ring_diameters(axes[1, 1], arrays)
        axes[1, 2].remove()
    return finish_layout(figure)


RESULT_FIGURES: dict[str, Callable[[FigureData], Figure | None]] = {
    "image": _first_image_figure,
    "snapshots": _snapshots_figure,
    "average": _mean_image_figure,
    "amplitudes": _amplitudes_figure,
    "light_curve": _light_curve_figure,
    "polarization": _polarization_figure,
    "spectrum": _spectrum_figure,
    "observation": lambda data: observation_figure(data.arrays),
    "ring": lambda data: ring_figure(data.ring_fits) if data.ring_fits else None,
}


def figure_as_png(name: str, data: FigureData) -> bytes | None:
    """Draw one of `RESULT_FIGURES` as the bytes of a PNG file, or give None if it does not apply."""
    with plain_style():
        figure = RESULT_FIGURES[name](data)
        return encode_figure(figure, "png") if figure else None


def load_matplotlib() -> None:
    """Draw a tiny figure, so that Matplotlib and its fonts are loaded before they are needed."""
    figure, ((ax,),) = fixed_grid([PanelColumn(1, has_bar=True)], [1])
    draw_screen_panel(ax, np.ones((2, 2)), 1, None, True)
    encode_figure(figure, "png")
