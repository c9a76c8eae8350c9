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


def _checked_array(name: str, values: ArrayLike, dimensions: int) -> np.ndarray:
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


def _draw_picture(
    ax: Axes, values: np.ndarray, width: float, peak: float | None, gamma: float, colormap: str, label: str | None
) -> None:
    """Draw an array [β, α] that is `width` wide about the origin, with a colour bar if there is a `label`.

    An array with negative values, such as Stokes Q or U, gets a linear, two-sided scale.
    """
    from matplotlib.colors import Normalize, PowerNorm

    top = peak or abs(values).max() or 1.0
    if values.min() < 0:
        norm = Normalize(-top, top)
        colormap = "RdBu_r"
    else:
        norm = PowerNorm(gamma, 0, top)
    half_width = width / 2
    half_height = values.shape[0] / values.shape[1] * width / 2
    extent = -half_width, half_width, -half_height, half_height
    artist = ax.imshow(values, origin="lower", extent=extent, norm=norm, cmap=colormap)
    if label:
        colour_bar(ax, artist, label)


def draw_screen_panel(ax: Axes, values: np.ndarray, fov: float, peak: float | None, with_bar: bool) -> None:
    """Draw an array as `image` does by default, for panels that may share one colour bar."""
    screen_axes(ax, "M", None)
    _draw_picture(ax, values, fov, peak, 0.5, "afmhot", "intensity" if with_bar else None)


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
    """Draw an `Image`, or an array [β, α] that is `fov` M wide.

    `units` is "M" or "uas", which for an array needs `view`. The colour is (intensity / `peak`) ** `gamma`, but Stokes
    Q and U get a linear, two-sided scale.
    """
    view, fov = _view_and_fov(picture, view, fov)
    if isinstance(picture, Image):
        picture = picture.to_grid(pixels, fov)
    values = _checked_array("picture", picture, 2)
    if peak is not None:
        peak = validation.real("peak", peak, 0, unit=JANSKYS)
    gamma = validation.positive("gamma", gamma)
    ax, scale = screen_axes(ax, units, view)
    _draw_picture(ax, values, fov * scale, peak, gamma, colormap, "intensity")
    return ax


def _block_means(values: np.ndarray, block: int) -> np.ndarray:
    """Average a picture over squares of `block` pixels a side, and drop the pixels that are left over."""
    rows = values.shape[0] // block
    columns = values.shape[1] // block
    return values[: rows * block, : columns * block].reshape(rows, block, columns, block).mean(axis=(1, 3))


def _block_centres(pixels: int, block: int) -> np.ndarray:
    """Give the centres of the blocks along one side of a picture, in pixels from its middle."""
    return block * (np.arange(pixels // block) + 0.5) - pixels / 2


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
    """Draw about `count` ticks across the picture, along the electric vector position angle (EVPA).

    Their lengths go as the square root of the polarized intensity. `picture` is a polarized `Image`, or the arrays
    (I, Q, U), `fov` M wide. Draw the ticks on the axes of `image`.
    """
    count = validation.integer("count", count, 1, 1000)
    view, fov = _view_and_fov(picture, view, fov)
    if isinstance(picture, Image):
        picture = [picture.stokes(name).to_grid(count, fov) for name in STOKES]
    planes = _checked_array("picture", picture, 3)
    ax, scale = screen_axes(ax, units, view)
    _, height, width = planes.shape
    block = max(1, min(width // count, height))  # pixels on a side of the square that one tick stands for
    pixel_size = fov * scale / width
    polarized = _block_means(planes[1] + 1j * planes[2], block)  # Q + iU = |P| exp(2iχ)
    evpa = np.angle(polarized) / 2  # χ, from +β toward -α
    brightest = abs(polarized).max() or 1
    relative_length = np.sqrt(abs(polarized) / brightest)
    length = np.ma.masked_less(relative_length, 0.1) * pixel_size * block
    ax.quiver(
        pixel_size * _block_centres(width, block),
        pixel_size * _block_centres(height, block),
        -length * np.sin(evpa),
        length * np.cos(evpa),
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
    """Draw the disk from above at its own `time`, over a square `size` M wide, with the horizon and the ISCO."""
    view = validation.instance("view", view, View)
    time = validation.real("time", time, unit=TIME_IN_M)
    size = validation.positive("size", size, unit=LENGTH_IN_M)
    pixels = validation.integer("pixels", pixels, 2, 8192)
    gamma = validation.positive("gamma", gamma)
    chosen = trusted_backend(backend)
    source = as_source(source)
    flow = as_flow(flow)

    centres = size * ((np.arange(pixels) + 0.5) / pixels - 0.5)
    x, y = np.meshgrid(centres, centres)
    r = np.hypot(x, y)
    is_outside = r > view.outer_horizon
    r = np.maximum(r, view.outer_horizon)
    with chosen.active():
        intensity = intensity_at(chosen, source, view, flow, r, np.arctan2(y, x), is_outside)
        values = chosen.to_host(intensity(time)).reshape(r.shape)
    context = RenderContext(view, flow, (time, time))
    observable = values * context.approximate_redshift_factor(r)
    warn_if_undersampled(observable, size / pixels, source.structure(context), "use more pixels")

    ax = labelled_axes(ax, "$x$ (M)", "$y$ (M)")
    _draw_picture(ax, values, size, None, gamma, colormap, "emitted intensity")
    angle = np.linspace(0, 2 * np.pi, 200)
    for radius, name, style in (view.outer_horizon, "horizon", "-"), (view.isco, "ISCO", "--"):
        ax.plot(radius * np.cos(angle), radius * np.sin(angle), style, color="deepskyblue", linewidth=0.8, label=name)
    ax.legend(loc="upper right")
    return ax
