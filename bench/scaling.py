"""Time and memory against pixels, frames and threads; and the cost of starting."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pipeline
import tracing
from measure import ANGLES, BASELINES, INCLINATION, SPIN, duration, isolated, row, table, timed

import aartgpu as ag
from aartgpu._core.resources import thread_count


def start_up(*words):
    return timed(lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True), 5)[0]


def thread_ratios(backend, folder):
    """One thread and all take turns in one process, so that a machine's drifting speed cancels."""
    view, screen = ag.View(SPIN, INCLINATION), tracing.screen(2_000_000)
    movie = pipeline.reference_camera(backend).movie(ag.read_inoisy(f"{folder}/inoisy.h5"), ag.Flow(), [0, 1])
    image, ratios, every = movie[0], {}, str(thread_count())
    stages = {
        "tracing": lambda: ag.trace(view, *screen, backend=backend),
        "bands and rays": lambda: pipeline.reference_camera(backend),
        "a frame": lambda: movie[1],
        "36 cuts": lambda: image.visibility(BASELINES, ANGLES),
    }
    for name, stage in stages.items():
        seconds = []
        for threads in ["1", every] * 11:
            os.environ["AARTGPU_THREADS"] = threads
            seconds.append(timed(stage)[0])
        ratios[name] = np.percentile(np.divide(seconds[::2], seconds[1::2]), [50, 25, 75])
    return {"ratios": ratios}


def threads(backend):
    with tempfile.TemporaryDirectory() as folder:
        isolated(pipeline.write_source, folder)
        table("All threads against one", "work", "median of 11", "quartiles")
        for name, (median, low, high) in isolated(thread_ratios, backend, folder)["ratios"].items():
            row(name, f"{median:.2f}×", f"{low:.2f} to {high:.2f}")


def main(backend):
    with tempfile.TemporaryDirectory() as folder:
        isolated(pipeline.write_source, folder)
        isolated(pipeline.warm_up, backend, folder)
        table("The whole command at ten times the pixels and ten times the frames", "rays", "frames", "time", "memory")
        for rays, step, frames in ("0.63 M", 0.0632, 20), ("6.3 M", 0.02, 20), ("0.63 M", 0.0632, 200):
            found = isolated(pipeline.command, backend, folder, frames, [step] * 3)
            row(rays, frames, duration(found["seconds"]), f"{found['mb']:.0f} MB")
    table("Starting", "command", "time")
    row("`import numpy, scipy`", duration(start_up("-c", "import numpy, scipy")))
    row("`import aartgpu`", duration(start_up("-c", "import aartgpu")))
    row("`aartgpu --help`", duration(start_up("-m", "aartgpu", "--help")))
    row("`from aartgpu import *`", duration(start_up("-c", "from aartgpu import *")))
    with tempfile.TemporaryDirectory() as folder:
        demo = "-m", "aartgpu", "run", "demo", "-o", f"{folder}/out", "--overwrite", "--backend", backend
        cold = os.environ | {"AARTGPU_CACHE": f"{folder}/cache"}
        first, _ = timed(lambda: subprocess.run([sys.executable, *demo], check=True, capture_output=True, env=cold))
        row("`aartgpu run demo`, compiling its kernels", duration(first))
        row("`aartgpu run demo`", duration(start_up(*demo)))
