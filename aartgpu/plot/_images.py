"""Pictures of the screen and of the disk."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._core import validation
from .._core.errors import InputError
from .._core.types import STOKES, BackendName, Pixels, Units
from .._core.units import JANSKYS, LENGTH_IN_M, TIME_IN_M
from .._fluid.flows import FlowLike, as_flow
from .._geodesics.self_check import trusted_backend
from .._geodesics.view import View
from .._imaging.emitted import warn_if_undersampled
from .._imaging.image import Image
from .._sources.base import SourceLike, as_source, intensity_at
from .._sources.structure import RenderContext
from ._axes import colour_bar, labelled_axes, screen_axes, screen_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _array(name: str, values: ArrayLike, dimensions: int) -> np.ndarray:
    array = validation.reals(name, values, unit=JANSKYS)
    if array.ndim != dimensions:
        raise InputError(f"{name} must be an Image or have {dimensions} dimensions, not shape {array.shape}")
    return array


def _view_and_fov(picture: Image | ArrayLike, view: View | None, fov: float | None) -> tuple[View | None, float]:
    """Take the view of an image, and its field of view unless one is given. An array has neither."""
    if not isinstance(picture, Image):
        return view, validation.positive("with an array, fov", fov, unit=screen_unit(view))
    if fov is None:
        return picture.view, picture.fov
    return picture.view, validation.positive("fov", fov, unit=screen_unit(picture.view))


def _show(
    ax: Axes, values: np.ndarray, width: float, peak: float | None, gamma: float, colormap: str, label: str | None
) -> None:
    from matplotlib.colors import Normalize, PowerNorm

    top, half = peak or abs(values).max() or 1.0, np.array([1, values.shape[0] / values.shape[1]]) * width / 2
    norm, colormap = (Normalize(-top, top), "RdBu_r") if values.min() < 0 else (PowerNorm(gamma, 0, top), colormap)
    artist = ax.imshow(values, origin="lower", extent=(-half[0], half[0], -half[1], half[1]), norm=norm, cmap=colormap)
    if label:
        colour_bar(ax, artist, label)


def draw_screen_panel(ax: Axes, values: np.ndarray, fov: float, peak: float | None, with_bar: bool) -> None:
    """`image` in its usual look, for panels that may share one colour bar."""
    _show(screen_axes(ax, "M", None)[0], values, fov, peak, 0.5, "afmhot", "intensity" if with_bar else None)


def image(
    picture: Image | ArrayLike,
    fov: float | None = None,
    *,
    pixels: Pixels = 512,
    units: Units = "M",
    view: View | None = None,
    peak: float | None = None,
    gamma: float = 0.5,
    colormap: str = "afmhot",
    ax: Axes | None = None,
) -> Axes:
    """An `Image`, or an array [β, α] that is `fov` M wide. `units` is "M" or "uas", which for an array needs `view`.

    The colour is (intensity / `peak`) ** `gamma`; Stokes Q and U get a linear, two-sided scale.
    """
    view, fov = _view_and_fov(picture, view, fov)
    if isinstance(picture, Image):
        picture = picture.to_grid(pixels, fov)
    values = _array("picture", picture, 2)
    if peak is not None:
        peak = validation.real("peak", peak, 0, unit=JANSKYS)
    gamma = validation.positive("gamma", gamma)
    ax, scale = screen_axes(ax, units, view)
    _show(ax, values, fov * scale, peak, gamma, colormap, "intensity")
    return ax


def polarization_ticks(
    picture: Image | ArrayLike,
    fov: float | None = None,
    *,
    count: int = 24,
    units: Units = "M",
    view: View | None = None,
    color: str = "deepskyblue",
    ax: Axes | None = None,
) -> Axes:
    """About `count` ticks across, along the EVPA, with lengths that go as the square root of the polarized intensity.

    `picture` is a polarized `Image`, or the arrays (I, Q, U), `fov` M wide. Draw them on the axes of `image`.
    """
    count = validation.integer("count", count, 1, 1000)
    view, fov = _view_and_fov(picture, view, fov)
    if isinstance(picture, Image):
        picture = [picture.stokes(name).to_grid(count, fov) for name in STOKES]
    planes = _array("picture", picture, 3)
    ax, scale = screen_axes(ax, units, view)
    (_, height, width), block = planes.shape, max(1, min(planes.shape[2] // count, planes.shape[1]))
    rows, columns, side = height // block, width // block, fov * scale / width
    polarized = (
        (planes[1] + 1j * planes[2])[: rows * block, : columns * block]
        .reshape(rows, block, columns, block)
        .mean(axis=(1, 3))
    )
    x, y = (
        side * (block * (np.arange(cells) + 0.5) - pixels / 2) for cells, pixels in ((columns, width), (rows, height))
    )
    length, chi = np.sqrt(abs(polarized) / (abs(polarized).max() or 1)), np.angle(polarized) / 2
    length = np.ma.masked_less(length, 0.1) * side * block
    ax.quiver(
        x,
        y,
        -length * np.sin(chi),
        length * np.cos(chi),
        color=color,
        angles="xy",
        scale_units="xy",
        scale=1,
        pivot="middle",
        width=0.005,
        headwidth=1,
        headlength=0,
        headaxislength=0,
    )
    return ax


def source_plane(
    source: SourceLike,
    view: View,
    flow: FlowLike,
    time: float = 0.0,
    size: float = 30.0,
    *,
    pixels: int = 512,
    gamma: float = 0.5,
    colormap: str = "afmhot",
    backend: BackendName = "auto",
    ax: Axes | None = None,
) -> Axes:
    """The disk from above at its own `time`, over a square `size` M wide, with the horizon and the ISCO."""
    view = validation.instance("view", view, View)
    time = validation.real("time", time, unit=TIME_IN_M)
    size = validation.positive("size", size, unit=LENGTH_IN_M)
    pixels = validation.integer("pixels", pixels, 2, 8192)
    gamma = validation.positive("gamma", gamma)
    x, y = np.meshgrid(*[size * ((np.arange(pixels) + 0.5) / pixels - 0.5)] * 2)
    chosen = trusted_backend(backend)
    r = np.hypot(x, y)
    source, flow = as_source(source), as_flow(flow)
    with chosen.active():
        place = np.maximum(r, view.outer_horizon), np.arctan2(y, x), r > view.outer_horizon
        values = chosen.to_host(intensity_at(chosen, source, view, flow, *place)(time)).reshape(r.shape)
    scene = RenderContext(view, flow, (time, time))
    warn_if_undersampled(
        values * scene.approximate_redshift_factor(place[0]), size / pixels, source.structure(scene), "use more pixels"
    )
    ax = labelled_axes(ax, "$x$ (M)", "$y$ (M)")
    _show(ax, values, size, None, gamma, colormap, "emitted intensity")
    turn = np.linspace(0, 2 * np.pi, 200)
    for radius, name, style in (view.outer_horizon, "horizon", "-"), (view.isco, "ISCO", "--"):
        ax.plot(radius * np.cos(turn), radius * np.sin(turn), style, color="deepskyblue", linewidth=0.8, label=name)
    ax.legend(loc="upper right")
    return ax
