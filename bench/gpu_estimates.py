"""Instructions counted while the real PTX runs on the emulator, and ESTIMATES of a GPU's time. None is a timing.

A warp's instruction takes the same time however few of its lanes are active. A launch takes at least as long as its
float64 instructions spread over all multiprocessors, and at least as long as its heaviest block on one. Memory,
latency, the host and the fusing of products and sums are left out.
"""

from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
from emulated import emulator, on_emulator
from measure import duration, row, table

import aartgpu as ag
from aartgpu._backend.kernel_source import modules, signatures
from aartgpu._backend.nvrtc import compile_module


class Gpu(NamedTuple):
    """By NVIDIA's data sheets."""

    multiprocessors: int
    float64_lanes: int  # of each
    hertz: float

    def seconds_for(self, counts):
        warps = max(counts.float64_by_warps / self.multiprocessors, counts.float64_of_heaviest_block)
        return warps * 32 / self.float64_lanes / self.hertz


GPUS = {"RTX 4090": Gpu(128, 2, 2.52e9), "A100": Gpu(108, 32, 1.41e9), "H100": Gpu(132, 64, 1.98e9)}
LEAST_SHARE = 0.02  # of a job's float64 instructions, for a kernel to be listed
TRUE_MODEL = np.array([0.6, 158, 3.8, 0, 4.5, 2, 5, 0.4, 120, 90, 90, 1])
LOWEST_MODEL = -1, 100, 1.5, -180, 1, 0.1, 0.1, 0, -180, 0, -180, -1
HIGHEST_MODEL = 1, 180, 7, 180, 10, 10, 10, 0.9, 180, 90, 180, 3


# Each job gives the work to count, as a function, and its number of items.


def rays():
    alpha, beta = np.meshgrid(*[np.linspace(-15, 15, 1000)] * 2)
    return partial(ag.trace, ag.View(0.94, 17), alpha, beta, 0, "cuda"), alpha.size


def moving_frame(pixels):
    view, flow = ag.View(0.94, 60), ag.Flow(0.95, 0.95, 0.95)
    field = ag.matern_field(view, flow, (16, 256, 256), 32, 40, backend="native")
    disk = ag.FluctuatingDisk(ag.JohnsonSU(cutoff=11), field, interpolation="cubic")
    film = ag.Film(view, disk, flow, [0, 1, 2], pixels, 34, "cuda", keyframes=[ag.Keyframe(1, inclination=61)])
    return partial(film.__getitem__, 1), pixels[0] * pixels[1]


def likelihood(models):
    source = ag.PowerLawSynchrotron(ag.DoublePowerLaw(4.5, 2, 5, 15), ag.FluidField(0, 1, 0), index=1)
    camera = ag.Camera.for_baselines(ag.View(0.6, 158, theta_g=3.8), 10, layers=2, source=source, backend="native")
    data = ag.observe(camera.render(source, ag.BoostedFlow(0.4, 120)), ag.coverage("eht2017", ag.Schedule(8, 1800)))
    return partial(ag.Likelihood(data, backend="cuda").chi_square, *models.T), len(models)


def jobs():
    random = np.random.default_rng(0)
    return {
        "a million rays": rays,
        "a moving frame of 640 × 360": partial(moving_frame, (640, 360)),
        "a moving 4K frame": partial(moving_frame, (3840, 2160)),
        "256 models near the best fit": partial(likelihood, TRUE_MODEL + random.normal(0, 1e-3, (256, 12))),
        "2000 models from the priors": partial(likelihood, random.uniform(LOWEST_MODEL, HIGHEST_MODEL, (2000, 12))),
    }


def counted(title):
    work, items = jobs()[title]()
    ag.trace(ag.View(0, 0), 5, 5, backend="cuda")  # so that the self-check is not counted
    emulator.workstation.clear_records()
    work()
    by_kernel = defaultdict(list)
    for launch in emulator.workstation.launches:
        by_kernel[launch.name].append(launch.instructions)
    return {"items": items, "kernels": dict(by_kernel)}


def registers_of(kernel):
    (module,) = [module for module in modules() if kernel in signatures(module)]
    (usage,) = [usage for usage in compile_module(module, "sm_89")[0] if usage.kernel == kernel]
    return usage.registers


def main(_):
    counts = "launches", "float64 instructions an item", "active lanes", "registers"
    estimates = [f"{name}, estimated" for name in GPUS]
    table("Counted instructions, and estimates that follow from them", "work", "kernel", *counts, *estimates)
    for title in jobs():
        # Launches are split by the number of multiprocessors, so the emulator has that of the first GPU.
        found = on_emulator(counted, title, count_instructions=True, late=False, multiprocessors=128)
        total = sum(each.float64_by_warps for launches in found["kernels"].values() for each in launches)
        for kernel, launches in found["kernels"].items():
            by_threads = sum(each.float64_by_threads for each in launches)
            by_warps = sum(each.float64_by_warps for each in launches)
            if by_warps >= LEAST_SHARE * total:
                work = f"{by_threads / found['items']:.0f}", f"{by_threads / by_warps / 32:.0%}", registers_of(kernel)
                seconds = [duration(sum(map(gpu.seconds_for, launches))) for gpu in GPUS.values()]
                row(title, f"`{kernel}`", len(launches), *work, *seconds)
