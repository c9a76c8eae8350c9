"""The pictures of a result, or of a run that has not yet written one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import plot
from .._core.types import STOKES
from .._io.results import Result
from .._ring.fit import RingFit
from ..plot._images import draw_screen_panel
from .figure_canvas import encoded, plain_style
from .figure_grid import Column, grid, settled
from .observation_figure import observation_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIDE = 3.0  # of a picture, in inches
_BANDS = 86, 230, 345  # GHz


class Shown(NamedTuple):
    arrays: Mapping[str, Any]  # by their names in a result. Those with a frame axis need only give single frames
    fov: float
    ring_fits: Mapping[str, RingFit]

    @classmethod
    def of(cls, result: Result) -> Shown:
        return cls(result, result.config["image"]["fov"] or result.config["camera"]["fov"], result.ring_fits)


def _draw(
    shown: Shown, intensity: np.ndarray, ax: Axes, title: str, peak: float | None = None, bar: bool = True
) -> None:
    draw_screen_panel(ax, intensity, shown.fov, peak, bar)
    ax.set_title(title)


def _share_left_axis(axes: np.ndarray) -> None:
    for ax in axes[1:]:
        ax.set_ylabel("")
        ax.tick_params(labelleft=False)


def _share_scale(axes: np.ndarray, *others: Axes) -> None:
    limits = [ax.get_ylim() for ax in axes if ax.get_yscale() == "log"]  # a dark frame has no such scale
    for ax in (*axes, *others) if limits else ():
        ax.set(ylim=(np.min(limits), np.max(limits)), yscale="log")


def _with_layers(shown: Shown, layers: np.ndarray, title: str) -> Figure:
    count = min(len(layers), 4) + 1
    figure, (axes,) = grid(
        [Column(_SIDE, k == 0, has_bar=True) for k in range(count)], [_SIDE * np.divide(*layers.shape[1:]).clip(0.7, 2)]
    )
    _draw(shown, layers.sum(axis=0), axes[0], title)
    for n, ax in enumerate(axes[1:]):
        _draw(shown, layers[n], ax, f"n = {n}")
    _share_left_axis(axes)
    return settled(figure)


def _image(shown: Shown) -> Figure | None:
    return _with_layers(shown, shown.arrays["image/snapshots"][0], f"t = {shown.arrays['times'][0]:g} M")


def _average(shown: Shown) -> Figure | None:
    frames = len(shown.arrays["times"])
    return _with_layers(shown, shown.arrays["image/mean/I"], f"mean of {frames} frames") if frames > 1 else None


def _shown_angles(angles: np.ndarray) -> list[int]:
    return sorted({0, int(abs(angles - 90).argmin())})


def _snapshots(shown: Shown) -> Figure | None:
    """All on one colour scale, and one scale of amplitude."""
    arrays, frames = shown.arrays, shown.arrays["image/snapshot_frames"]
    if len(frames) == 1:
        return None
    pictures = np.array([arrays["image/snapshots"][k].sum(axis=0) for k in range(len(frames))])
    columns = [Column(1.15 * _SIDE, k == 0, has_bar=k == len(frames) - 1) for k in range(len(frames))]
    heights = [1.15 * _SIDE * np.divide(*pictures.shape[1:]).clip(0.7, 2), *[_SIDE] * ("visibility/I" in arrays)]
    figure, axes = grid(columns, heights)
    for column, frame, picture, place in zip(axes.T, frames, pictures, columns, strict=True):
        _draw(shown, picture, column[0], f"t = {arrays['times'][frame]:g} M", pictures.max(), place.has_bar)
        if len(column) > 1:
            angles = arrays["visibility/angles"]
            cuts = _shown_angles(angles)
            plot.amplitudes(
                arrays["visibility/baselines"], angles[cuts], arrays["visibility/I"][frame][cuts], ax=column[1]
            )
    _share_scale(axes[1:].ravel())
    for row in axes:
        _share_left_axis(row)
    return settled(figure)


def _amplitudes(shown: Shown) -> Figure | None:
    from matplotlib.collections import LineCollection

    if "visibility/I" not in (arrays := shown.arrays):
        return None
    figure, ((ax,),) = grid([Column(8)], [3.7])
    baselines, angles, frames = arrays["visibility/baselines"], arrays["visibility/angles"], len(arrays["times"])
    cuts = _shown_angles(angles)
    behind = [abs(arrays["visibility/I"][frame][cuts]) for frame in range(0, frames, -(-frames // 20)) if frames > 1]
    for colour, amplitudes in enumerate(zip(*behind, strict=True)):
        lines = np.stack(np.broadcast_arrays(baselines, amplitudes), axis=-1)
        ax.add_collection(LineCollection(list(lines), colors=f"C{colour}", alpha=0.08, linewidths=0.6), autolim=False)
    plot.amplitudes(baselines, angles[cuts], arrays["visibility/incoherent_mean"][cuts], ax=ax)
    if behind and ax.get_yscale() == "log":
        ax.set_ylim(ax.get_ylim()[0] / 10, max(ax.get_ylim()[1], 1.2 * np.max(behind)))
    ax.set_title(f"incoherent mean of {frames} frames, with single frames behind" if frames > 1 else "")
    return settled(figure)


def _light_curve(shown: Shown) -> Figure | None:
    arrays, (figure, (axes,)) = shown.arrays, grid([Column(5), Column(3.2, has_bar=True)], [3.2])
    plot.light_curve(arrays["times"], arrays["light_curve/I"], arrays["light_curve/emitted"], ax=axes[0])
    plot.centroid_track(arrays["times"], arrays["centroid"], ax=axes[1])
    return settled(figure)


def _polarization(shown: Shown) -> Figure | None:
    if "image/mean/Q" not in (arrays := shown.arrays):
        return None
    figure, (axes,) = grid([Column(3.4, has_bar=True)] * 2, [3.4])
    planes = [arrays[f"image/mean/{name}"].sum(axis=0) for name in STOKES]
    _draw(shown, planes[0], axes[0], "mean image")
    plot.polarization_ticks(planes, fov=shown.fov, ax=axes[0])
    plot.qu_loop(arrays["times"], *(arrays[f"light_curve/{name}"].sum(axis=1) for name in "QU"), ax=axes[1])
    return settled(figure)


def _spectrum(shown: Shown) -> Figure | None:
    """The spectrum, and then side by side the frequencies that are nearest to those of the EHT and the GMVA."""
    if "spectrum/frequencies" not in (arrays := shown.arrays):
        return None
    frequencies, has_cuts = arrays["spectrum/frequencies"], "visibility/angles" in arrays
    chosen = (
        sorted({int(abs(np.log(frequencies / each)).argmin()) for each in _BANDS})
        if len(frequencies) > 3
        else range(len(frequencies))
    )
    pictures = arrays["spectrum/image/mean/I"]
    heights = [_SIDE * np.divide(*pictures.shape[1:]).clip(0.7, 2), *[_SIDE] * has_cuts]
    figure, axes = grid([Column(_SIDE), *(Column(_SIDE, has_bar=True) for _ in chosen)], heights)
    plot.spectrum(frequencies, arrays["spectrum/light_curve/I"], ax=axes[0, 0])
    for k, column in zip(chosen, axes.T[1:], strict=True):
        _draw(shown, pictures[k], column[0], f"{frequencies[k]:g} GHz")
        if has_cuts:
            baselines, angles = arrays["visibility/baselines"], arrays["visibility/angles"]
            cuts, amplitudes = _shown_angles(angles), arrays["spectrum/visibility/incoherent_mean"]
            plot.amplitudes(baselines, angles[cuts], amplitudes[k][cuts], ax=column[1])
            axes[1, 0].plot(
                baselines,
                amplitudes[k][0],
                linewidth=0.9,
                label=f"{frequencies[k]:g} GHz",
                color=f"C{2 + list(chosen).index(k)}",
            )
    if has_cuts:
        _share_scale(axes[1, 1:], axes[1, 0])
        for ax in axes[1]:
            ax.set(xlabel=axes[1, 1].get_xlabel(), ylabel="|V| (Jy)", xlim=axes[1, 1].get_xlim())
        axes[1, 0].legend(title=f"at {angles[0]:g}°", loc="upper right")
    return settled(figure)


def ring_figure(fits: Mapping[str, RingFit]) -> Figure:
    """The fit over the amplitudes for the most frames, and every fit's diameters with their residuals."""
    figure, axes = grid([Column(7)], [2.3, 3, 1.5])
    main = fits[max(fits, key=lambda name: int(name) if name.isdecimal() else 0)]
    plot.ring_fit(main, main.angles[_shown_angles(main.angles)], ax=axes[0, 0])
    for name, fit in sorted(fits.items(), key=lambda item: (len(item[0]), item[0])):
        label = f"N = {name}" if name.isdecimal() else "mean disk"
        plot.diameters(fit, label=label, ax=axes[1, 0], residual_ax=axes[2, 0])
    return settled(figure)


RESULT_FIGURES: dict[str, Callable[[Shown], Figure | None]] = {
    "image": _image,
    "snapshots": _snapshots,
    "average": _average,
    "amplitudes": _amplitudes,
    "light_curve": _light_curve,
    "polarization": _polarization,
    "spectrum": _spectrum,
    "observation": lambda shown: observation_figure(shown.arrays),
    "ring": lambda shown: ring_figure(shown.ring_fits) if shown.ring_fits else None,
}


def as_png(name: str, shown: Shown) -> bytes | None:
    with plain_style():
        figure = RESULT_FIGURES[name](shown)
        return encoded(figure, "png") if figure else None


def warm_up() -> None:
    """Load Matplotlib and its fonts."""
    figure, ((ax,),) = grid([Column(1, has_bar=True)], [1])
    draw_screen_panel(ax, np.ones((2, 2)), 1, None, True)
    encoded(figure, "png")
