"""A night's observation of a movie beside eht-imaging's, and the ring that BHEX would measure."""

import contextlib
import dataclasses
import io
import tempfile
import warnings
from functools import partial

import numpy as np
from measure import duration, row, table, timed

import aartgpu as ag
from aartgpu._ring.observed import true_diameters
from aartgpu._vlbi.sky import days_per_m

FLOW, DISK = ag.Flow(0.95, 0.95, 0.95), ag.JohnsonSU(cutoff=11)


def _in_order(times, u, v, visibility):
    """Amplitudes by time and length, since eht-imaging sorts and turns its rows."""
    return abs(visibility)[np.lexsort([np.hypot(u, v), np.round((times - times.min()) * 86400)])]


def night(backend):
    """Sgr A* turns in minutes, so every time needs its own frame. Those of eht-imaging are made beforehand."""
    import ehtim

    warnings.simplefilter("ignore")
    view, sky = ag.View(0.94, 30, 5.0), ag.Sky(2.4, 40, 230, 266.4168, -29.0078, 4.15e6, 57850, "SGRA")
    rows = ag.coverage("eht2017", ag.Schedule(5, 20, 20, days=[0.35]), sky)
    disk = ag.FluctuatingDisk(DISK, ag.matern_field(view, FLOW, (64, 128, 128), 256, 40, backend=backend))

    def movie(camera, step=60):
        return camera.movie(disk, FLOW, (0.35 * 86400 + np.arange(-60, 5 * 3600 + 61, step)) / 20.44)

    def observed(camera):
        return _in_order(rows.mjd, rows.u, rows.v, ag.observe(movie(camera), rows, sky, noise=False).visibility)

    fine = ag.Camera.for_baselines(view, 10, 3, 32, backend, tolerance=1e-4, source=disk)
    times_observed = (np.unique(rows.mjd) - sky.mjd) / days_per_m(sky)
    flux_observed = fine.movie(disk, FLOW, times_observed).light_curve().sum(axis=1).mean()
    want, header = observed(fine), ("eht-imaging's frames", "its error", "it loads", "it observes")
    table(
        f"{len(rows)} rows at {len(np.unique(rows.mjd))} times, of a Matérn movie. Errors are the worst, over the flux",
        *header,
        *("our rays", "our error", "we render and observe", "ratio", "with its loading"),
    )
    for pixels, step, spacing in (128, 60, [0.5, 0.25]), (256, 20, [0.25, 0.06, 0.03]):
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            ag.write_uvfits(rows, f"{folder}/rows.uvfits")
            film = movie(fine, step)
            # Files are scaled by the mean of their frames, and an observation by the mean over its times.
            flux_of_frames = sky.flux * film.light_curve().sum(axis=1).mean() / flux_observed
            ag.write_fits(film, f"{folder}/frames", dataclasses.replace(sky, flux=flux_of_frames), pixels, 32)
            loading, frames = timed(partial(ehtim.movie.load_fits, f"{folder}/frames/frame", len(film)))
            template = ehtim.obsdata.load_uvfits(f"{folder}/rows.uvfits")
            theirs, seen = timed(partial(frames.observe_same_nonoise, template, ttype="direct"))  # its quickest
        camera, data = ag.Camera(view, 32, spacing, backend), seen.data
        ours, got = timed(partial(observed, camera), 3)
        amplitudes = _in_order(data["time"] / 24, data["u"], data["v"], data["vis"]), got
        errors = [f"{abs(each - want).max() / sky.flux:.0e}" for each in amplitudes]
        ratios = [f"{each / ours:.0f}×" for each in (theirs, theirs + loading)]
        its = f"{pixels}², every {step} s", errors[0], duration(loading), duration(theirs)
        row(*its, sum(camera.ray_counts), errors[1], duration(ours), *ratios)


def _outcome(seen, truth):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            ring = ag.fit_observed_ring(seen, (21, 36))
        except ag.RingFitError:
            return None
    return None if said else (ring.diameter - truth, ring.error)


def rings(backend, seeds=8):
    """Each seed has its own noise, and for a Matérn disk its own field."""
    sky = ag.Sky(frequency=320, position_angle=108)
    rows = ag.coverage("bhex", ag.Schedule(24, 3700, 300, days=range(0, 120, 8), bandwidth=8), sky).select(
        baselines=(20, 40)
    )
    header = (
        "spin, inclination",
        "disk",
        "warned or refused",
        "true less layer 1",
        "mean less true",
        "scatter",
        "stated error",
        "worst miss",
    )
    table(f"The diameter in μas from {len(rows)} rows of BHEX at 320 GHz, over {seeds} seeds", *header)
    for view, varies in [
        (ag.View(0.94, 163), 0),
        (ag.View(0, 5), 0),
        (ag.View(-0.5, 30), 0),
        (ag.View(0.5, 45), 0),
        (ag.View(0.9, 70), 0),
        (ag.View(0.94, 163), 1),
    ]:
        camera, found = ag.Camera.for_baselines(view, 36, 3, 40, backend, tolerance=1e-3), []
        middle = true_diameters(image := camera.render(DISK, FLOW), sky, np.arange(0, 180, 10.0)).mean()
        clean = dataclasses.replace(ag.observe(image, rows, sky, noise=False), sigma=1e-3 * rows.sigma)
        truth = middle
        with contextlib.suppress(ag.RingFitError):
            truth = ag.fit_observed_ring(clean, (21, 36), diameter_hint=middle).diameter
        for seed in range(seeds):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ag.AccuracyWarning)
                if varies:
                    field = ag.matern_field(view, FLOW, (90, 160, 160), 360, 32, seed, backend)
                    image = camera.movie(
                        ag.FluctuatingDisk(DISK, field, standardise="rings"), FLOW, np.arange(0, 320, 40)
                    )
                seen = ag.observe(image, rows, sky, seed=seed)
            found.append(_outcome(seen, truth))
        miss, error = np.reshape([each for each in found if each] or [np.nan] * 4, (-1, 2)).T
        figures = truth - middle, miss.mean(), miss.std(ddof=1), np.median(error), abs(miss).max()
        row(
            f"{view.spin:g}, {view.inclination:g}°",
            "Matérn" if varies else "steady",
            found.count(None),
            *(f"{each:.3f}" for each in figures),
        )
