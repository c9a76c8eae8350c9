"""r, φ and t of single rays, beside AART's tracer and kerrz."""

import ctypes
import importlib.util
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from measure import COMPARISON, INCLINATION, SPIN, compare, isolated, table, timed

import aartgpu as ag

SHARED = 100_000  # rays that the peers trace too


def screen(count):
    generator = np.random.default_rng(0)
    radius, angle = np.sqrt(generator.uniform(3.5**2, 25**2, 2_000_000)), generator.uniform(0, 2 * np.pi, 2_000_000)
    return (radius * np.cos(angle))[:count], (radius * np.sin(angle))[:count]


def ours(backend, count):
    view, (alpha, beta) = ag.View(SPIN, INCLINATION), screen(count)
    ag.trace(view, 5, 5, backend=backend)
    seconds, rays = timed(lambda: ag.trace(view, alpha, beta, backend=backend), 3 if backend == "numpy" else 11)
    return {"seconds": seconds / count, "r": rays.r[:SHARED]}


def aart():
    from aart.raytracing_f import calculate_observables

    grid, mask = np.column_stack(screen(SHARED)), np.ones(SHARED, bool)
    seconds, found = timed(lambda: calculate_observables(grid, mask, np.radians(INCLINATION), SPIN, 0, 1e7), 3)
    return {"seconds": seconds / SHARED, "r": found[0]}


def kerrz():
    library = Path(importlib.util.find_spec("kerrz_lib").origin).parent
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("kerrz_loop.c"), f"{folder}/loop.so"
        linking = [f"-I{library}", f"-L{library}", "-lkerrz", f"-Wl,-rpath,{library}"]
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", built, *linking], check=True)
        loop = ctypes.CDLL(built).trace_all
    loop.argtypes = [ctypes.c_double, ctypes.c_double, ctypes.c_long, *[np.ctypeslib.ndpointer(float)] * 3]
    (alpha, beta), r = screen(SHARED), np.empty(SHARED)
    seconds, _ = timed(lambda: loop(SPIN, np.radians(INCLINATION), SHARED, alpha, beta, r), 3)
    return {"seconds": seconds / SHARED, "r": r}


def main(backend):
    table("One ray of the direct image (difference: the median, in r)", *COMPARISON)
    single, every = isolated(ours, backend, 2_000_000, AARTGPU_THREADS="1"), isolated(ours, backend, 2_000_000)
    peers = {"aart": isolated(aart), "kerrz from C": isolated(kerrz)}
    runs = [("one thread", single, "aart"), ("one thread", single, "kerrz from C"), ("all threads", every, "aart")]
    runs.append(("numpy backend, one thread", isolated(ours, "numpy", 300_000, AARTGPU_THREADS="1"), "aart"))
    for work, result, peer in runs:
        compare(work, result, peer, peers[peer], np.nanmedian(abs(peers[peer]["r"] / result["r"] - 1)))
