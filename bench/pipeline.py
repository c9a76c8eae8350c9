"""Bands, rays, frames and cuts on the reference grid, beside AART and FINUFFT."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from measure import (
    ANGLES,
    BASELINES,
    COMPARISON,
    FOV,
    INCLINATION,
    SPACING,
    SPIN,
    compare,
    duration,
    isolated,
    row,
    table,
    timed,
)

import aartgpu as ag
from aartgpu._geodesics.view import cycles_per_m

AART_FRAMES = 8
FINUFFT_WAYS = [
    ("type 3", 3, np.float64, 1e-6),
    ("type 2", 2, np.float64, 1e-6),
    ("type 2, float32 at 1e-3", 2, np.float32, 1e-3),
]


def write_source(folder):
    view = ag.View(SPIN, INCLINATION)
    field = ag.matern_field(view, ag.Flow(), (64, 64, 64), 200, 50)
    ag.write_inoisy(ag.FluctuatingDisk(ag.JohnsonSU(), field), view, Path(folder) / "inoisy.h5")
    return {}


def reference_camera(backend, spacing=SPACING):
    return ag.Camera(ag.View(SPIN, INCLINATION), FOV, spacing, backend)


def warm_up(backend, folder):
    """So that no measurement includes compiling."""
    image = reference_camera(backend, [0.5] * 3).render(ag.read_inoisy(f"{folder}/inoisy.h5"), ag.Flow())
    return {"sum": image.visibility(1, 0).sum() + image.to_grid(8).sum()}


def our_rays(backend):
    ag.trace(ag.View(0, 0), 5, 5, backend=backend)
    return {"seconds": timed(lambda: reference_camera(backend).ray_counts, 5)[0]}


def our_image_and_two_cuts(backend):
    return {
        "seconds": timed(
            lambda: reference_camera(backend).render(ag.JohnsonSU(), ag.Flow()).visibility(BASELINES, [0, 90])
        )[0]
    }


def our_frames(backend, folder):
    movie = reference_camera(backend).movie(ag.read_inoisy(f"{folder}/inoisy.h5"), ag.Flow(), np.arange(100.0))
    sync = (lambda image: image.flux) if backend.startswith("cuda") else (lambda image: None)
    return {"seconds": timed(lambda: [sync(image) for image in movie])[0] / len(movie)}


def _frame_and_direct_sum(backend, folder):
    camera = reference_camera(backend)
    image = camera.render(ag.read_inoisy(f"{folder}/inoisy.h5"), ag.Flow())
    rays, flux = [camera.rays(n) for n in range(3)], camera._nodes.backend.to_host(image._frame.flux)
    alpha, beta = (np.concatenate([getattr(layer, name) for layer in rays]) for name in ("alpha", "beta"))
    u, v = (
        np.outer(part(np.radians(ANGLES)), BASELINES).ravel() * cycles_per_m(camera.view) for part in (np.cos, np.sin)
    )
    probes = np.r_[0, 3, 1010, 18050, 20880, 36035]
    exact = [flux @ np.exp(-2j * np.pi * (u[k] * alpha + v[k] * beta)) for k in probes]
    return image, (alpha, beta, flux, u, v), lambda got: abs(np.ravel(got)[probes] - exact).max() / image.flux


def our_cuts(backend, folder):
    image = reference_camera(backend).render(ag.read_inoisy(f"{folder}/inoisy.h5"), ag.Flow())
    image.visibility(BASELINES, ANGLES)
    seconds, visibilities = timed(lambda: image.visibility(BASELINES, ANGLES), 11)
    return {"seconds": seconds, "visibilities": visibilities}


def finufft_cuts(backend, folder, ours):
    """Planned beforehand: type 3 on the nodes, and type 2 on their common grid.

    At this size it refuses 1e-6 in float32, so that is also tried at the looser 1e-3.
    """
    import finufft

    _, (alpha, beta, flux, u, v), error = _frame_and_direct_sum(backend, folder)
    step, count, found = SPACING[0], round(FOV / SPACING[0]), {}
    grid = np.zeros((count, count))
    np.add.at(grid, tuple(np.floor(position / step).astype(int) + count // 2 for position in (alpha, beta)), flux)
    for name, kind, real, eps in FINUFFT_WAYS:
        dtype = np.result_type(real, 1j)
        plan = finufft.Plan(kind, 2 if kind == 3 else grid.shape, eps=eps, isign=-1, dtype=dtype.name)
        if kind == 3:
            plan.setpts(*real([alpha, beta]), None, *real([2 * np.pi * u, 2 * np.pi * v]))
        else:
            plan.setpts(*real([2 * np.pi * step * u, 2 * np.pi * step * v]))
        seconds, got = timed(partial(plan.execute, (flux if kind == 3 else grid).astype(dtype)), 3)
        found[name] = seconds, error(got if kind == 3 else got * np.exp(-1j * np.pi * step * (u + v)))
    return {"ways": found, "our error": error(ours)}


def command(backend, folder, frames, spacing=SPACING):
    config = Path(folder) / "run.toml"
    config.write_text(
        f"view = {{spin = {SPIN}, inclination = {INCLINATION}}}\ncamera = {{fov = {FOV}, spacing = {spacing}}}\n"
        f"source = {{kind = 'inoisy', path = 'inoisy.h5'}}\nmovie.frames = {frames}\nimage.frames = false\n"
    )
    words = [sys.executable, "-m", "aartgpu", "run", config, "-o", f"{folder}/out", "--overwrite", "--backend", backend]
    return {"seconds": timed(lambda: subprocess.run(words, check=True, capture_output=True))[0]}


def _aart_settings(folder):
    from aart.parameters import generate_dict

    grids = {"limits": FOV // 2, **{f"dx{n}": step for n, step in enumerate(SPACING)}}
    movie = {"i_fname": f"{folder}/inoisy.h5", "snapshots": AART_FRAMES, "nthreads": 2, "radonangles": ANGLES.tolist()}
    return generate_dict([SPIN], [INCLINATION], [1.5], path=f"{folder}/aart/", **grids, **movie)


def aart_rays(folder):
    from aart.lensingbands import clb
    from aart.raytracing import raytrace

    return {"seconds": sum(timed(lambda step=step: step(**_aart_settings(folder)))[0] for step in (clb, raytrace))}


def aart_frames(folder):
    from aart.iMovies import movie

    return {"seconds": timed(lambda: movie(**_aart_settings(folder)))[0] / AART_FRAMES}


def aart_cuts(folder):
    from aart.visamp_f import radon_cut

    with h5py.File(next(Path(folder).glob("aart/Images*"))) as file:
        layers = [file[f"bghts{n}"][0] for n in range(3)]
    corner = np.full((1, 2), FOV / 2)
    return {
        "seconds": timed(
            lambda: radon_cut(*layers, corner, corner, corner, SPIN, INCLINATION, 0, **_aart_settings(folder))
        )[0]
    }


def main(backend):
    with tempfile.TemporaryDirectory() as folder:
        isolated(write_source, folder)
        isolated(warm_up, backend, folder)
        table("The reference grid (difference: from the direct sum, over the flux; ours, then the peer's)", *COMPARISON)
        rays, frames, cuts = (isolated(step, folder) for step in (aart_rays, aart_frames, aart_cuts))
        compare("bands and rays", isolated(our_rays, backend), "AART", rays)
        compare("a slow-light frame", isolated(our_frames, backend, folder), "AART, 2 processes", frames)
        ours = isolated(our_cuts, backend, folder)
        peer = isolated(finufft_cuts, backend, folder, ours["visibilities"])
        compare("36 cuts of a frame", ours, "AART", cuts, peer["our error"])
        for way, (seconds, error) in peer["ways"].items():
            compare("36 cuts of a frame", ours, f"FINUFFT {way}", {**peer, "seconds": seconds}, error)
        whole = {
            "seconds": rays["seconds"] + 100 * (frames["seconds"] + cuts["seconds"]),
            "mb": max(rays["mb"], frames["mb"]),
        }
        compare(
            "100 frames with cuts, whole command",
            isolated(command, backend, folder, 100),
            "AART, summed from above",
            whole,
        )
        small = isolated(our_image_and_two_cuts, backend)
        row("bands, rays, image and two cuts", duration(small["seconds"]), f"{small['mb']:.0f} MB", *[""] * 5)
