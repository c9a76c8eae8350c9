"""Cones: their cost beside the equator's, and the errors of fitted nodes, of films and of the likelihood."""

import os
import warnings
from unittest import mock

import numpy as np
from measure import duration, row, table, timed

import aartgpu as ag
from aartgpu._pipeline.infer_data import TRUTH, image_of, simulated

PROFILE, FLOW = ag.DoublePowerLaw(4, 1, 3, 9), ag.BoostedFlow(0.4, 120)
PLASMA = ag.PowerLawSynchrotron(PROFILE, ag.FluidField(0.5, -0.6, 0.6), 1)
SIGHTS = {"inside": (158, 60), "outside": (60, 40), "5° inside": (140, 45), "1° inside": (140, 41), "on": (140, 40)}


def speed(backend):
    warnings.simplefilter("ignore", ag.AccuracyWarning)
    data = simulated(TRUTH, 2, 0, backend).select(baselines=(0.1, np.inf))
    likelihood, grid = ag.Likelihood(data, backend=backend), np.linspace(-10, 10, 700)
    header = "the observer", "a ray", "a fitted camera", "a film's first 540p frame", "a model's χ²"
    table("The time for two cones over that for the equator; a ray is to one of them", *header)
    for name, (inclination, cone) in SIGHTS.items():
        view, model = ag.View(0.6, inclination), TRUTH | {"inclination": inclination, "peak": np.full(100, 4.5)}

        def seconds(cone, view=view, model=model):
            cones = sorted({cone, 180 - cone})
            works = [
                lambda: ag.trace(view, grid[:, None], grid, 0, backend, cone=cone),
                lambda: ag.Camera.for_baselines(view, 100, 3, 40, backend, cones=cones),
                lambda: ag.Film(view, PLASMA, FLOW, 0, (960, 540), 30, backend, cones=cones)[0],
                lambda: likelihood.chi_square(**model | {"cone": cone}),
            ]
            with mock.patch.dict(os.environ, AARTGPU_THREADS="1"):
                return np.array([timed(work, 3)[0] for work in works])  # the median leaves out compiling

        ours, flat = seconds(cone), seconds(90)
        times = ours / [grid.size**2, 1, 1, 100]
        row(name, *(f"{ratio:.1f}× ({duration(each)})" for ratio, each in zip(ours / flat, times, strict=True)))


def _visibility_errors(view, cones, random, backend):
    """Of a plain profile and of a plasma, at the default tolerance, and whether each warned."""
    flow, baselines = ag.BoostedFlow(random.uniform(0, 0.7), random.uniform(0, 360)), np.linspace(0, 30, 16)
    usual, fine = (
        ag.Camera.for_baselines(view, longest, 3, 40, backend, tolerance=tolerance, source=PROFILE, cones=cones)
        for longest, tolerance in ((30, 1e-6), (200, 1e-8))
    )
    for source in PROFILE, ag.PowerLawSynchrotron(PROFILE, ag.FluidField(*random.normal(size=3)), random.uniform(0, 2)):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            got = usual.render(source, flow).visibility(baselines, [0, 50, 110], tolerance=1e-7)
        want = fine.render(source, flow).visibility(baselines, [0, 50, 110], tolerance=1e-7)
        yield abs(got - want).max() / abs(want).max(), bool(said)


def accuracy(backend, seeds=4):
    warnings.simplefilter("ignore", ag.AccuracyWarning)
    header = "the observer", "fitted: a profile", "a plasma", "warned", "worst unwarned", "a film's pixel", "χ²"
    table(f"The worst errors on two cones, over {seeds} spins and flows", *header)
    for name, (inclination, cone) in SIGHTS.items():
        cones, found, pixels, misfits = [cone, 180 - cone], [], [], []
        for seed in range(seeds):
            random = np.random.default_rng(seed)
            view = ag.View((0.99, -0.9, 0, 0.5)[seed % 4], inclination)
            found.append(list(_visibility_errors(view, cones, random, backend)))
            source, size = PLASMA + 0.3 * ag.HotSpot(5, 0.4) * (seed % 2), (64, 400)[seed // 2 % 2]
            got, want = (ag.Film(view, source, FLOW, 0, size, 24, backend, quality=q, cones=cones)[0] for q in (1, 4))
            pixels.append(abs(got - want).max() / want.max())
            model = TRUTH | {"spin": view.spin, "inclination": inclination, "cone": cone}
            data = simulated(model, 2, seed, backend).select(baselines=(0.1, np.inf))
            exact = ag.chi_square(image_of(model, 2, 100, backend), data, ag.Sky(position_angle=108)).total
            misfits.append(abs(ag.Likelihood(data, backend=backend).chi_square(**model) - exact))
        errors, warned = np.moveaxis(found, -1, 0)
        figures = [f"{each:.0e}" for each in (*errors.max(axis=0), (errors * (warned == 0)).max())]
        row(
            name,
            *figures[:2],
            f"{warned.sum():.0f} of {warned.size}",
            figures[2],
            f"{max(pixels):.2%}",
            f"{max(misfits):.2f}",
        )
