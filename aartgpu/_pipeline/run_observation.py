"""A run's observation: its UVFITS file, and what the result keeps of it."""

import warnings
from contextlib import suppress
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np

from .._config.build import Setup
from .._core.errors import AccuracyWarning, RingFitError, warn
from .._imaging.movie import Movie
from .._io.uvfits_writer import write_uvfits
from .._ring.array_measurement import fit_observed_ring, true_diameters
from .._ring.observed import ObservedRing
from .._vlbi.observation import Observation
from .._vlbi.simulate import observe

FILE_NAME = "observation.uvfits"
_MOST_TRIANGLES, _MOST_CLOSING_ROWS = 4, 20_000  # that are kept for the figure, and that are looked at to choose them


def _closure_phases(seen: Observation) -> dict[str, np.ndarray]:
    """Of the first day, on the long-lived triangles with the smallest errors that are not trivial."""
    start = seen.mjd.min()
    day = seen.select(mjd=(start, min(start + 1 - 1e-9, np.sort(seen.mjd)[:_MOST_CLOSING_ROWS][-1])))
    found = day.select(baselines=(0.02 * day.baseline.max(), np.inf)).closure_phases()
    names, triangle = np.unique(found.stations, axis=0, return_inverse=True)
    best = np.argsort(-np.bincount(triangle.ravel(), np.hypot(found.sigma, 5) ** -2.0))[:_MOST_TRIANGLES]
    kept = np.isin(triangle.ravel(), best)
    return {
        "observation/closure/triangle": np.array(["-".join(each).encode() for each in names], "S")[
            triangle.ravel()[kept]
        ],
        "observation/closure/mjd": found.mjd[kept],
        "observation/closure/phase": np.transpose([found.values[kept], found.sigma[kept]]),
    }


def _true_ring(setup: Setup, movie: Movie, seen: Observation, ring: ObservedRing) -> np.ndarray:
    """At its angles: the same fit to the mean source without noise, and the diameters of layer 1 itself.

    They differ by a part of the layer's thickness, since a baseline weighs its sharp side most.
    """
    assert setup.observing and setup.observing.window
    held, truth = movie._renderer, np.full((2, len(ring.angles)), np.nan)
    with warnings.catch_warnings(), suppress(RingFitError):
        warnings.simplefilter("ignore", AccuracyWarning)  # the frames have given them
        times = movie.times[:: -(-len(movie) // 16)]
        mean = Movie(held.plans, held.source.without_fluctuations(), held.flow, times, held.rendering).mean_image()
        truth[1] = true_diameters(mean, setup.sky, ring.angles) if setup.layout.layers > 1 else np.nan
        clean = observe(mean, seen.select(baselines=setup.observing.window), setup.sky, noise=False)
        hint = float(np.nan_to_num(truth[1].mean(), nan=ring.diameter))
        truth[0] = fit_observed_ring(
            replace(clean, sigma=1e-3 * clean.sigma), setup.observing.window, diameter_hint=hint
        ).diameters
    return truth


def _ring(setup: Setup, movie: Movie, seen: Observation) -> dict[str, np.ndarray]:
    assert setup.observing
    ring, why_not = setup.observing.ring_in(seen)
    if ring is None:
        if why_not:
            warn(f"no ring could be fitted to the observation: {why_not}")
        return {}
    truth = _true_ring(setup, movie, seen, ring)
    model = np.full(len(seen), np.nan)
    model[ring.rows] = ring.model
    arrays = {"mean": np.array([ring.diameter, ring.error, *truth.mean(axis=1)]), "angles": ring.angles, "model": model}
    arrays["diameters"] = np.transpose([ring.diameters, ring.errors, *truth])
    if ring.circlipse:
        arrays["circlipse"] = np.transpose([astuple(ring.circlipse)[:4], ring.circlipse.errors])
    return {f"observation/ring/{name}": values for name, values in arrays.items()}


def observed(setup: Setup, movie: Movie, folder: Path) -> dict[str, np.ndarray]:
    if not setup.observing:
        return {}
    write_uvfits(seen := setup.observing.of(movie), folder / FILE_NAME, overwrite=True)
    rows = {f"observation/{name}": getattr(seen, name) for name in ("mjd", "u", "v", "visibility", "sigma")}
    if seen.stokes_parameter != "I":
        rows["observation/stokes"] = np.array([seen.stokes_parameter], "S")
    return rows | _closure_phases(seen) | _ring(setup, movie, seen)
