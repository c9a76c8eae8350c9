"""The pictures of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy

from .._core import validation
from .._imaging.image import Image
from .._inference.parameters import PARAMETERS
from .._inference.posterior import Posterior
from .._vlbi.observation import Observation
from ..plot._axes import labelled_axes
from .canvas import automatic_grid, blank_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PIXELS, _BEAM = 256, 20.0  # and the full width in μas with which the EHT shows its images


def corner_figure(posterior: Posterior, marked: Mapping[str, float]) -> Figure:
    """With contours round 68% and 95%."""
    corner, names = validation.optional_module("corner", "infer", "a corner plot"), list(posterior.samples)
    spans = [posterior.quantiles(name, (0.001, 0.999)) + np.array([-1e-9, 1e-9]) for name in names]
    middles = np.mean(spans, axis=1)
    marks = [
        marked[name] - 360 * PARAMETERS[name].periodic * round((marked[name] - middle) / 360)
        for name, middle in zip(names, middles, strict=True)
    ]
    return corner.corner(
        np.transpose(list(posterior.samples.values())),
        weights=posterior.weights,
        range=spans,
        truths=marks,
        bins=30,
        smooth=1,
        labels=[f"{name} ({unit})" if (unit := PARAMETERS[name].unit) else name for name in names],
        levels=(0.68, 0.95),
        plot_datapoints=False,
        max_n_ticks=3,
        quiet=True,
        fig=blank_figure(*[2 + 1.5 * len(names)] * 2),
    )


def image_figure(image: Image, position_angle: float, fov: float) -> Figure:
    """North is up, and east to the left."""
    figure, (axes,) = automatic_grid(1, 2, 4.6, 4.4)
    sharp, half = image.to_grid(PIXELS, fov, rotation=position_angle), fov / 2 * image.view.theta_g
    blurred = scipy.ndimage.gaussian_filter(
        sharp, _BEAM / np.sqrt(8 * np.log(2)) * PIXELS / (2 * half), mode="constant"
    )
    for ax, values, title in zip(
        axes, (np.sqrt(sharp), blurred), ("the best fit, as √I", f"blurred by {_BEAM:g} μas"), strict=True
    ):
        labelled_axes(ax, "east (μas)", "north (μas)").imshow(
            values, "afmhot", vmin=0, origin="lower", extent=(half, -half, -half, half)
        )
        ax.set_title(title)
    return figure


def residuals_figure(pairs: Sequence[tuple[Observation, Observation]], independent: np.ndarray) -> Figure:
    """For each observation and its model. `independent` are the residuals whose squares add up to χ²."""
    figure, (axes,) = automatic_grid(1, 3, 4.6, 3.8)
    for data, model in pairs:
        ratio = replace(data, visibility=data.visibility / model.visibility, sigma=data.sigma / abs(model.visibility))
        phases, amplitudes, day = ratio.closure_phases(), ratio.closure_amplitudes(), np.floor(data.mjd.min())
        axes[0].plot(24 * (phases.mjd - day), phases.values / phases.sigma, ".", markersize=4)
        axes[1].plot(
            24 * (amplitudes.mjd - day),
            np.log(amplitudes.values) * amplitudes.values / amplitudes.sigma,
            ".",
            markersize=4,
        )
    for ax, name in zip(axes, ("closure phase", "log closure amplitude"), strict=False):
        labelled_axes(ax, "time (hours, UTC)", f"{name}: data less model (σ)").axhspan(-1, 1, color="0.9", zorder=0)
    reach = np.linspace(-(most := max(abs(independent).max(), 4)), most, 200)
    labelled_axes(axes[2], "independent residuals (σ)", "density").hist(
        independent, 30, range=(-most, most), density=True, color="0.7"
    )
    axes[2].plot(reach, np.exp(-(reach**2) / 2) / np.sqrt(2 * np.pi), "k", linewidth=1)
    axes[2].set_title(f"χ² = {independent @ independent:.1f} for {len(independent)} quantities")
    return figure
