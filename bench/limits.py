"""How far each kernel is from what this machine can do, on one thread."""

import ctypes
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from measure import ANGLES, BASELINES, FOV, INCLINATION, SPACING, SPIN, duration, isolated, row, table, timed

import aartgpu as ag
from aartgpu._backend.choose import get_backend
from aartgpu._backend.sources import module_source

# Counted from the source, for a ray of the direct image: divisions, square roots and other float64 instructions.
ARITHMETIC = {
    "trace_rays": (46, 27, 1050),
    "flow_velocity": (6, 4, 45),
    "redshift": (2, 1, 20),
    "beam": (1, 0, 50),
    "johnson_profile": (2, 1, 85),
    "polarize": (12, 4, 230),
    "hot_spot": (1, 0, 75),
    "locate": (0, 0, 55),
}
# Bytes that must move for each ray, node or pixel.
BYTES = {
    "trace_rays": 44, "flow_velocity": 32, "redshift": 60, "beam": 16, "johnson_profile": 16, "polarize": 108,
    "stokes_fractions": 24, "hot_spot": 32, "locate": 40, "sample_linear": 20, "sample_cubic": 20, "bin_nodes": 28,
    "spread_single": 16, "assemble_single": 10, "interpolate_single": 544, "count_overlaps": 28, "list_overlaps": 38,
    "deposit": 22, "first_moments": 20,
}  # fmt: skip
# And for each cell of eight frequencies.
FIELD_BYTES = {
    "relax": 232, "apply_operator": 168, "exact_residual": 296, "restrict_residual": 576, "add_prolonged": 144,
    "row_products": 128, "descend": 192, "turn_direction": 320, "add_correction": 320,
}  # fmt: skip


def machine():
    text = Path(__file__).with_name("machine.cpp").read_text().replace('#include "../cuda/lanes.cuh"', "")
    library = get_backend("native")._compiler.load("machine", module_source("pixels").partition("// From the screen")[0] + text)
    count, rates = 30_000_000, {}
    arrays, span = np.ones((3, count)), [ctypes.c_int64(0), ctypes.c_int64(count)]
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
    rates["byte"] = timed(lambda: library.stream(*span, *pointers), 5)[0] / (24 * count)
    for name in "divide", "square_root", "multiply_add":
        rates[name] = timed(lambda name=name: library[name](*span, ctypes.c_double(1.7), pointers[0]), 5)[0] / count
    return rates


def _units(name, count, arguments):
    """Kernels whose items are rows or batches are counted by what those hold."""
    if name in FIELD_BYTES:
        return count * (arguments[4] if name == "relax" else arguments[1] if name.endswith(("operator", "exact_residual")) else arguments[0])
    special = {"spread_single": lambda: arguments[2].size, "assemble_single": lambda: 1024 * count, "first_moments": lambda: arguments[0]}
    return special[name]() if name in special else count


def kernels():
    backend, totals = get_backend("native"), defaultdict(lambda: np.zeros(2))
    backend.prepare(["emission", "sources", "pixels", "fourier", "field", "krylov"])
    launch = backend.launch

    def timed_launch(kernel, count, arguments):
        start = time.perf_counter()
        launch(kernel, count, arguments)
        totals[kernel.name] += time.perf_counter() - start, _units(kernel.name, count, arguments)

    backend.launch = timed_launch
    view, flow = ag.View(SPIN, INCLINATION), ag.Flow()
    field, camera = ag.matern_field(view, flow, (30, 256, 256), 240, 50, backend="native"), ag.Camera(view, FOV, SPACING, "native")
    disks = [ag.FluctuatingDisk(ag.JohnsonSU(), field, interpolation=kind) for kind in ("linear", "cubic")]
    for source in (*disks, ag.HotSpot(5)):
        for image in camera.movie(source, flow, [0, 1], polarization=ag.Polarization("radial")):
            image.visibility(BASELINES, ANGLES), image.to_grid(256), image.centroid
    return {name: seconds / units for name, (seconds, units) in totals.items()}


def main(_):
    rates, costs = isolated(machine), isolated(kernels, AARTGPU_THREADS="1")
    table("This machine, on one core", "memory", "divide", "square root", "multiply-add")
    row(f"{1e-9 / rates['byte']:.1f} GB/s", *(f"{1e-9 / rates[name]:.2g} G/s" for name in ("divide", "square_root", "multiply_add")))
    table("Each kernel on one core, for one ray, pixel or cell", "kernel", "time", "floor", "set by", "time over floor")
    for name, size in {**BYTES, **FIELD_BYTES}.items():
        work = np.dot(ARITHMETIC.get(name, (0, 0, 0)), [rates["divide"], rates["square_root"], rates["multiply_add"]])
        floor, cause = max((size * rates["byte"], "memory"), (work, "arithmetic"))
        row(f"`{name}`", duration(costs[name]), duration(floor), cause, f"{costs[name] / floor:.1f}")
