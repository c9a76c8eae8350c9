"""A run's simulated observation: its UVFITS file, and the datasets that the result keeps of it."""

import logging
import math
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._config.build import Setup
from .._core.errors import AccuracyWarning, RingFitError, warn
from .._imaging.movie import Movie
from .._io.uvfits_writer import write_uvfits
from .._ring.observed import ObservedRing, fit_observed_ring, true_diameters
from .._vlbi.observation import Observation
from .._vlbi.simulate import observe
from .run_folder import OBSERVATION_NAME

_MAX_TRIANGLES = 4  # whose closure phases are kept for the figure
_MAX_ROWS_SEARCHED = 20_000  # in order to choose them
_MAX_FRAMES_AVERAGED = 16  # for the mean image of the source without its fluctuations
_logger = logging.getLogger(__name__)


def _closure_phase_datasets(observation: Observation) -> dict[str, np.ndarray]:
    """Give the first day's closure phases on a few triangles, which last long and have small errors.

    Triangles with a very short side are left out, since their closure phases are trivial.
    """
    start = observation.mjd.min()
    end = min(start + 1 - 1e-9, np.sort(observation.mjd)[:_MAX_ROWS_SEARCHED][-1])
    first_day = observation.select(mjd=(start, end))
    closures = first_day.select(baselines=(0.02 * first_day.baseline.max(), np.inf)).closure_phases()
    triangles, triangle_of_row = np.unique(closures.stations, axis=0, return_inverse=True)
    triangle_of_row = triangle_of_row.ravel()
    # A floor of 5° on the errors keeps a few very precise rows from outweighing a long track.
    weights = np.bincount(triangle_of_row, np.hypot(closures.sigma, 5) ** -2.0)
    is_kept = np.isin(triangle_of_row, np.argsort(-weights)[:_MAX_TRIANGLES])
    names = np.array(["-".join(stations).encode() for stations in triangles], "S")
    return {
        "observation/closure/triangle": names[triangle_of_row[is_kept]],
        "observation/closure/mjd": closures.mjd[is_kept],
        "observation/closure/phase": np.transpose([closures.values[is_kept], closures.sigma[is_kept]]),
    }


def _true_ring_diameters(setup: Setup, movie: Movie, observation: Observation, ring: ObservedRing) -> np.ndarray:
    """Give two rows of diameters to compare with those of `ring`, at its angles, with NaN where they cannot be found.

    The first is the same fit to the mean source without noise, and the second is the diameter of the n = 1 subimage
    itself. They differ by a part of that subimage's thickness, since a baseline weighs its sharp side most.
    """
    assert setup.observing and setup.observing.window
    window = setup.observing.window
    renderer = movie._renderer
    diameters = np.full((2, len(ring.angles)), np.nan)
    with warnings.catch_warnings(), suppress(RingFitError):
        warnings.simplefilter("ignore", AccuracyWarning)  # the frames have given them
        times = movie.times[:: math.ceil(len(movie) / _MAX_FRAMES_AVERAGED)]
        mean_source = renderer.source.without_fluctuations()
        mean_image = Movie(renderer.cache, mean_source, renderer.flow, times, renderer.rendering).mean_image()
        if setup.layout.layers > 1:
            diameters[1] = true_diameters(mean_image, setup.sky, ring.angles)
        noiseless = observe(mean_image, observation.select(baselines=window), setup.sky, noise=False)
        noiseless = replace(noiseless, sigma=1e-3 * noiseless.sigma)
        hint = float(np.nan_to_num(diameters[1].mean(), nan=ring.diameter))
        diameters[0] = fit_observed_ring(noiseless, window, diameter_hint=hint).diameters
    return diameters


def _ring_datasets(setup: Setup, movie: Movie, observation: Observation) -> dict[str, np.ndarray]:
    """Fit the photon ring to the observation, if the configuration asks for that, and give the fit's datasets."""
    assert setup.observing
    ring, reason = setup.observing.ring_in(observation)
    if ring is None:
        if reason:
            warn(f"no ring could be fitted to the observation: {reason}")
        return {}
    truth = _true_ring_diameters(setup, movie, observation, ring)
    model = np.full(len(observation), np.nan)
    model[ring.rows] = ring.model
    arrays = {
        "observation/ring/mean": np.array([ring.diameter, ring.error, *truth.mean(axis=1)]),
        "observation/ring/angles": ring.angles,
        "observation/ring/model": model,
        "observation/ring/diameters": np.transpose([ring.diameters, ring.errors, *truth]),
    }
    shape = ring.circlipse
    if shape:
        arrays["observation/ring/circlipse"] = np.transpose([(shape.r0, shape.r1, shape.r2, shape.phi0), shape.errors])
    return arrays


def simulate_observation(setup: Setup, movie: Movie, folder: Path) -> dict[str, np.ndarray]:
    """Observe the movie if the configuration asks for that, write the UVFITS file, and give the result's datasets."""
    if not setup.observing:
        return {}
    _logger.info("simulating the observation")
    observation = setup.observing.of(movie)
    write_uvfits(observation, folder / OBSERVATION_NAME, overwrite=True)
    rows = {f"observation/{name}": getattr(observation, name) for name in ("mjd", "u", "v", "visibility", "sigma")}
    if observation.stokes_parameter != "I":
        rows["observation/stokes"] = np.array([observation.stokes_parameter], "S")
    return rows | _closure_phase_datasets(observation) | _ring_datasets(setup, movie, observation)
