"""Films: the cost of a frame, and its error against a much finer picture."""

import time
import warnings

import numpy as np
from measure import duration, isolated, row, table

import aartgpu as ag
from aartgpu._film.colours import PixelFormat
from aartgpu._film.film import processor_of
from aartgpu._film.stored import StoredRays

FLOW = ag.Flow(0.95, 0.95, 0.95)
FIELD = (32, 512, 512), 64, 50


def _rays(film, index=0):
    sequence = film._sequence
    plan = sequence.scene.plan(sequence.pose_and_time(index)[0], sequence.pixels, sequence.quality)
    return StoredRays(sequence.scene, plan, "intensity").count


def frames(backend, pixels, fov, moving, interpolation):
    """From a frame's time to its bytes for the encoder."""
    view = ag.View(0.94, 75)
    disk = ag.FluctuatingDisk(
        ag.JohnsonSU(), ag.matern_field(view, FLOW, *FIELD, backend=backend), interpolation=interpolation
    )
    keyframes = [ag.Keyframe(1, inclination=75.5, azimuth=5)] * moving
    film = ag.Film(view, disk, FLOW, np.arange(6), pixels, fov, backend, keyframes=keyframes)
    frame, seconds = processor_of(film, ag.Look(), ag.Sky()).frames(PixelFormat.YUV8, 1.0), []
    for index in range(len(film)):
        start = time.process_time()
        frame(index)()
        seconds.append(time.process_time() - start)
    return {"seconds": float(np.median(seconds[1:])), "first": seconds[0], "rays": _rays(film)}


def speed(backend):
    header = (
        "pixels",
        "width",
        "camera",
        "field",
        "rays a pixel",
        "CPU time a frame",
        "the first",
        "memory beside the field",
    )
    table("A Matérn disk at a = 0.94 and 75°, on one thread and without the encoder", *header)
    cases = [((3840, 2160), 50, "linear"), ((3840, 2160), 30, "cubic"), ((7680, 4320), 50, "linear")]
    for moving in False, True:
        isolated(frames, backend, (64, 36), 50, moving, "linear")  # compiles the kernels
        for pixels, fov, interpolation in cases:
            found = isolated(frames, backend, pixels, fov, moving, interpolation, AARTGPU_THREADS="1")
            times = duration(found["seconds"]), duration(found["first"])
            memory = found["mb"] - 4 * np.prod(FIELD[0]) / 1e6
            camera, rays = "moving" if moving else "fixed", f"{found['rays'] / np.prod(pixels):.2f}"
            row(f"{pixels[0]} × {pixels[1]}", f"{fov} M", camera, interpolation, rays, *times, f"{memory:.0f} MB")


def _sources(view, backend):
    field = ag.matern_field(view, FLOW, (32, 256, 256), 64, 40, backend=backend)
    smooth = ag.JohnsonSU(cutoff=11)
    return {
        "the mean disk": smooth,
        "Matérn, cubic": ag.FluctuatingDisk(smooth, field, interpolation="cubic"),
        "Matérn, linear": ag.FluctuatingDisk(smooth, field),
        "a spot of 0.3 M": ag.HotSpot(7, 0.3, phase=150),
        "a thin ring": ag.JohnsonSU(6, 0.05, 0, cutoff=8, steepness=3),
        "a disk with sharp edges": ag.TabulatedProfile([4, 6, 9], [1, 0.6, 0.3]),
    }


# Spin and inclination, and the picture.
SHOTS = [
    (0.94, 17, {"pixels": (320, 180), "fov": 30}),
    (0.94, 75, {"pixels": (320, 180), "fov": 30, "roll": 25}),
    (0.94, 75, {"pixels": (320, 180), "fov": 2.5, "centre": (-3, 1.5)}),
    (0.94, 89, {"pixels": (320, 180), "fov": 30}),
    (-0.9, 120, {"pixels": (60, 60), "fov": 40}),
    (0.998, 85, {"pixels": (200, 120), "fov": 20, "roll": -10}),
    (0.0, 0, {"pixels": (40, 30), "fov": 200}),
    (0.94, 75, {"pixels": (384, 216), "fov": 5, "centre": (-1, 4)}),  # the pixels of 4K
    (0.94, 45, {"pixels": (200, 120), "keyframes": [ag.Keyframe(0, fov=0.003, on_ring=130)]}),
]


def miss(view, source, backend, pixels, flow=FLOW, **shot):
    """Against twice the pixels each way, with at least twice the rays each way in each."""
    film = ag.Film(view, source, flow, 0, pixels, backend=backend, **shot)
    fine = ag.Film(view, source, flow, 0, 2 * np.array(pixels), backend=backend, quality=2, **shot)[0]
    got, want = film[0], fine.reshape(pixels[1], 2, pixels[0], 2).mean(axis=(1, 3), dtype=float)
    peak, flux = want.max() or 1, want.sum() or 1
    return abs(got - want).max() / peak, abs(got.sum(dtype=float) - want.sum()) / flux, _rays(film) / got.size


def accuracy(backend):
    found = {}
    for spin, inclination, shot in SHOTS:
        for name, source in _sources(view := ag.View(spin, inclination), backend).items():
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always", ag.AccuracyWarning)
                errors = miss(view, source, backend, **shot)
            if not any("flicker" in str(each.message) for each in said):
                found.setdefault(name, []).append(errors)
    header = "source", "shots without a warning", "a pixel, over the peak", "flux"
    table(f"The worst of {len(SHOTS)} shots, against a much finer picture", *header)
    for name, misses in found.items():
        row(name, len(misses), f"{np.max(misses, axis=0)[0]:.2%}", f"{np.max(misses, axis=0)[1]:.0e}")
