"""The pictures of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy

from .._core import validation
from .._imaging.image import Image
from .._inference.model import Parameter
from .._inference.posterior import Posterior
from .._io.inference import turned_toward
from .._vlbi.observation import Observation
from ..plot._axes import labelled_axes
from .canvas import automatic_grid, blank_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PIXELS = 256
_BEAM_WIDTH = 20.0  # the full width at half maximum in μas with which the EHT shows its images


def corner_figure(posterior: Posterior, marked: Mapping[str, float], parameters: Mapping[str, Parameter]) -> Figure:
    """Draw every pair of free parameters, with contours round 68% and 95%, and lines at the `marked` values."""
    corner = validation.optional_module("corner", "infer", "a corner plot")
    spans = []
    marks = []
    labels = []
    for name in posterior.samples:
        parameter = parameters[name]
        span = posterior.quantiles(name, (0.001, 0.999)) + np.array([-1e-9, 1e-9])
        spans.append(span)
        marks.append(turned_toward(marked[name], span.mean()) if parameter.periodic else marked[name])
        labels.append(f"{name} ({parameter.unit})" if parameter.unit else name)
    inches = 2 + 1.5 * len(labels)
    return corner.corner(
        np.transpose(list(posterior.samples.values())),
        weights=posterior.weights,
        range=spans,
        truths=marks,
        bins=30,
        smooth=1,
        labels=labels,
        levels=(0.68, 0.95),
        plot_datapoints=False,
        max_n_ticks=3,
        quiet=True,
        fig=blank_figure(inches, inches),
    )


def image_figure(image: Image, position_angle: float, fov: float) -> Figure:
    """Draw an image on the sky, sharp and blurred. North is up, and east to the left."""
    figure, (axes,) = automatic_grid(1, 2, 4.6, 4.4)
    sharp = image.to_grid(PIXELS, fov, rotation=position_angle)
    half_width = fov / 2 * image.view.theta_g
    beam_sigma = _BEAM_WIDTH / np.sqrt(8 * np.log(2)) * PIXELS / (2 * half_width)  # in pixels
    blurred = scipy.ndimage.gaussian_filter(sharp, beam_sigma, mode="constant")
    pictures = {"the best fit, as √I": np.sqrt(sharp), f"blurred by {_BEAM_WIDTH:g} μas": blurred}
    for ax, (title, values) in zip(axes, pictures.items(), strict=True):
        labelled_axes(ax, "east (μas)", "north (μas)")
        ax.imshow(values, "afmhot", vmin=0, origin="lower", extent=(half_width, -half_width, -half_width, half_width))
        ax.set_title(title)
    return figure


def residuals_figure(pairs: Sequence[tuple[Observation, Observation]], independent: np.ndarray) -> Figure:
    """Draw the closure residuals of each observation and its model, and a histogram of the `independent` ones.

    Those are the residuals whose squares add up to χ².
    """
    figure, (axes,) = automatic_grid(1, 3, 4.6, 3.8)
    phase_ax, amplitude_ax, histogram_ax = axes
    for data, model in pairs:
        ratio = replace(data, visibility=data.visibility / model.visibility, sigma=data.sigma / abs(model.visibility))
        day = np.floor(data.mjd.min())
        phases = ratio.closure_phases()
        phase_ax.plot(24 * (phases.mjd - day), phases.values / phases.sigma, ".", markersize=4)
        amplitudes = ratio.closure_amplitudes()
        log_amplitude_pulls = np.log(amplitudes.values) * amplitudes.values / amplitudes.sigma
        amplitude_ax.plot(24 * (amplitudes.mjd - day), log_amplitude_pulls, ".", markersize=4)
    for ax, name in (phase_ax, "closure phase"), (amplitude_ax, "log closure amplitude"):
        labelled_axes(ax, "time (hours, UTC)", f"{name}: data less model (σ)")
        ax.axhspan(-1, 1, color="0.9", zorder=0)

    limit = max(abs(independent).max(), 4)
    sigmas = np.linspace(-limit, limit, 200)
    labelled_axes(histogram_ax, "independent residuals (σ)", "density")
    histogram_ax.hist(independent, 30, range=(-limit, limit), density=True, color="0.7")
    histogram_ax.plot(sigmas, np.exp(-(sigmas**2) / 2) / np.sqrt(2 * np.pi), "k", linewidth=1)
    histogram_ax.set_title(f"χ² = {independent @ independent:.1f} for {len(independent)} quantities")
    return figure
