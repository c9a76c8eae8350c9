"""The figures of docs/accuracy.md that are not tests."""

import subprocess
import sys
import tempfile
import warnings

import numpy as np
from measure import duration, row, table, timed

import aartgpu as ag

FLOW, DISK = ag.Flow(0.95, 0.95, 0.95), ag.JohnsonSU()
BASELINES, ANGLES = np.arange(0, 500.1), np.arange(0, 180, 15)


def cameras(backend):
    field = ag.matern_field(ag.View(0.94, 17), FLOW, (62, 512, 512), 240, 50, backend=backend)
    sources, window = (
        (DISK, ag.FluctuatingDisk(DISK, field, interpolation="cubic")),
        (BASELINES > 425) & (BASELINES < 445),
    )
    table(
        "Cameras against a much finer one",
        "spin, inclination",
        "camera",
        "rays",
        "smooth: V",
        "smooth: window",
        "fluctuating: window",
    )
    for view in ag.View(0.94, 17), ag.View(0.6, 50), ag.View(0.99, 80), ag.View(-0.9, 120):

        def measure(camera):
            return sum(camera.ray_counts), [
                camera.render(s, FLOW).visibility(BASELINES, ANGLES, tolerance=1e-7) for s in sources
            ]

        _, wanted = measure(ag.Camera.for_baselines(view, 900, backend=backend, tolerance=1e-8))
        for name in "fitted", "Cartesian":
            fitted = name == "fitted"
            rays, got = measure(
                ag.Camera.for_baselines(view, 500, backend=backend)
                if fitted
                else ag.Camera(view, 50, [0.05, 0.025, 0.0125], backend)
            )
            errors = [
                np.linalg.norm((abs(a) - abs(b))[:, window]) / np.linalg.norm(b[:, window])
                for a, b in zip(got, wanted, strict=True)
            ]
            overall = abs(got[0] - wanted[0]).max() / abs(wanted[0][0, 0])
            row(
                f"{view.spin}, {view.inclination:g}°",
                name,
                f"{rays / 1e6:.1f} M",
                *(f"{error:.0e}" for error in (overall, *errors)),
            )


def beloborodov(backend):
    table(
        "Beloborodov's approximation, for 4 < r < 20",
        "spin, inclination",
        "r: median",
        "r: worst",
        "EVPA: median",
        "flux",
    )
    alpha, beta = np.meshgrid(*[np.linspace(-22, 22, 440)] * 2)
    for view in ag.View(0, 17), ag.View(0.94, 17), ag.View(0.5, 50), ag.View(0.5, 80), ag.View(0.94, 80):
        tracers = "exact", "beloborodov"
        exact, rough = (ag.trace(view, alpha, beta, backend=backend, tracer=tracer) for tracer in tracers)
        kept = (exact.r > 4) & (exact.r < 20) & np.isfinite(rough.r)
        error = abs(rough.r / exact.r - 1)[kept]
        turn = abs((ag.evpa(rough, FLOW, "radial") - ag.evpa(exact, FLOW, "radial") + np.pi / 2) % np.pi - np.pi / 2)[
            kept
        ]
        flux = [ag.Camera(view, 50, [0.05], backend, tracer=tracer).render(DISK, FLOW).flux for tracer in tracers]
        cells = (
            f"{np.median(error):.2%}",
            f"{error.max():.1%}",
            f"{np.degrees(np.median(turn)):.2f}°",
            f"{flux[1] / flux[0] - 1:+.1%}",
        )
        row(f"{view.spin:g}, {view.inclination:g}°", *cells)


def main(backend):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ag.AccuracyWarning)
        cameras(backend)
        beloborodov(backend)


def m87(backend):
    columns = "seed", "N", "R₀", "R₁", "R₂", "φ₀", "d at 0°", "d at 90°", "RMSE", "from the mean disk", "alias"
    table("The preset m87, in μas", *columns)
    curves = []
    for seed in range(3):
        with tempfile.TemporaryDirectory() as folder:
            words = [
                sys.executable,
                "-m",
                "aartgpu",
                "run",
                "m87",
                "-o",
                folder,
                "--set",
                f"field.seed={seed}",
                "--backend",
                backend,
            ]
            seconds, _ = timed(lambda words=words: subprocess.run(words, check=True, capture_output=True))
            result = ag.read_result(folder)
            flux = result["light_curve/I"].sum(axis=1)
        curves.append((seed, f"{flux.max() / flux.min():.2f}", duration(seconds), "; ".join(result.warnings) or "none"))
        for name, fit in result.ring_fits.items():
            shape, gap = fit.circlipse, np.nanmax(abs(fit.diameters - result.ring_fits["mean_disk"].diameters))
            numbers = (f"{value:.3f}" for value in (shape.r0, shape.r1, shape.r2, shape.phi0, *shape.diameter([0, 90])))
            row(
                seed,
                name,
                *numbers,
                f"{shape.rmse:.1e}",
                f"{gap:.3f}",
                "hinted" if name in result.ring_notes else "decided",
            )
    table("Its light curves", "seed", "brightest over faintest frame", "time of the run", "warnings")
    for cells in curves:
        row(*cells)
