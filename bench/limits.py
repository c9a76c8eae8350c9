"""How far each kernel is from what this machine can do, on one thread."""

import ctypes
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from measure import ANGLES, BASELINES, FOV, INCLINATION, SPACING, SPIN, duration, isolated, row, table, timed

import aartgpu as ag
from aartgpu._backend.kernel_source import module_source, modules
from aartgpu._backend.select import get_backend
from aartgpu._core.resources import thread_count

ARITHMETIC = (
    "trace_rays",
    "flow_velocity",
    "redshift",
    "redshift_weights",
    "johnson_profile",
    "polarize",
    "stokes_fractions",
    "hot_spot",
    "locate",
)
# Bytes that must move for each ray, node or pixel.
BYTES = {
    "trace_rays": 44, "flow_velocity": 32, "redshift": 60, "redshift_weights": 16, "johnson_profile": 16,
    "polarize": 108, "stokes_fractions": 24, "hot_spot": 32, "locate": 40, "sample_linear": 20, "sample_cubic": 20,
    "bin_nodes": 28, "spread_single": 16, "assemble_single": 10, "interpolate_single": 544, "count_overlaps": 28,
    "list_overlaps": 38, "deposit": 22, "first_moments": 20,
}  # fmt: skip
# And for each cell of eight frequencies.
FIELD_BYTES = {
    "relax": 232, "apply_operator": 168, "exact_residual": 296, "restrict_residual": 576, "add_prolonged": 144,
    "row_products": 128, "update_residual": 192, "update_direction": 320, "add_correction": 320,
}  # fmt: skip


def machine():
    text = Path(__file__).with_name("machine.cpp").read_text().replace('#include "../cuda/backend/lanes.cuh"', "")
    library = get_backend("native")._compiler.load(
        "machine", module_source("imaging/pixels").partition("// From the screen")[0] + text
    )
    count, rates = 30_000_000, {}
    arrays, span = np.ones((3, count)), [ctypes.c_int64(0), ctypes.c_int64(count)]
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
    rates["byte"] = timed(lambda: library.stream(*span, *pointers), 5)[0] / (24 * count)
    for name in "divide", "square_root", "multiply_add":
        rates[name] = timed(lambda name=name: library[name](*span, ctypes.c_double(1.7), pointers[0]), 5)[0] / count
    with ThreadPoolExecutor(thread_count()) as pool:
        longer, spare = [ctypes.c_int64(0), ctypes.c_int64(200 * count), ctypes.c_double(1.7)], np.ones(1).ctypes
        times = [
            timed(lambda n=n: list(pool.map(lambda _: library.multiply_add(*longer, spare), range(n))), 5)[0]
            for n in (1, thread_count())
        ]
    return {**rates, "scaling": thread_count() * times[0] / times[1]}


def operations():
    """Divisions, square roots and other float64 operations for one item, counted by a build that tallies them."""
    tally = 'extern "C" { __attribute__((visibility("default"))) long long tally[3]; }\n'
    marks = {
        "AG_PARTS(a.part[k] op## = b.part[k]);": "tally[#op[0] == '/' ? 0 : 2] += kLanes;",
        "AG_FN Real sqrt(Real x) {": "tally[1] += Real::kLanes;",
    }
    backend, counts, totals = get_backend("native"), {}, defaultdict(lambda: np.zeros(4))
    for module in "geodesics/trace", "fluid/flows", "sources/sources":
        source = module_source(module).replace("defined(__AVX512F__) && defined(__AVX512DQ__)", "0")
        for mark, counted in marks.items():
            assert mark in source
            source = source.replace(mark, mark + counted)
        library = backend._compiler.load(f"counting-{module}", tally + source)
        counts[module] = np.ctypeslib.as_array((ctypes.c_int64 * 3).in_dll(library, "tally"))
        backend.bind(module, library)
    launch = backend.launch

    def counting_launch(kernel, count, arguments):
        before = sum(counts.values())
        launch(kernel, count, arguments)
        totals[kernel.name] += *(sum(counts.values()) - before), count

    backend.launch = counting_launch
    camera = ag.Camera(ag.View(SPIN, INCLINATION), FOV, [0.1] * 3, "native")
    source = ag.JohnsonSU() + ag.HotSpot(5) + ag.GriddedSource(np.ones((2, 2, 2)), 1, 1)
    camera.render(source, ag.Flow(), polarization=ag.Polarization("radial"))
    return {name: totals[name][:3] / totals[name][3] for name in ARITHMETIC}


def _units(name, count, arguments):
    """Kernels whose items are rows or batches are counted by what those hold."""
    if name in FIELD_BYTES:
        return count * (
            arguments[4]
            if name == "relax"
            else arguments[1]
            if name.endswith(("operator", "exact_residual", "correction"))
            else arguments[0]
        )
    special = {
        "spread_single": lambda: arguments[2].size,
        "assemble_single": lambda: 1024 * count,
        "first_moments": lambda: arguments[0],
    }
    return special[name]() if name in special else count


def kernels():
    backend, totals = get_backend("native"), defaultdict(lambda: np.zeros(2))
    backend.prepare(modules())
    launch = backend.launch

    def timed_launch(kernel, count, arguments):
        start = time.perf_counter()
        launch(kernel, count, arguments)
        totals[kernel.name] += time.perf_counter() - start, _units(kernel.name, count, arguments)

    backend.launch = timed_launch
    view, flow = ag.View(SPIN, INCLINATION), ag.Flow()
    field, camera = (
        ag.matern_field(view, flow, (30, 256, 256), 240, 50, backend="native"),
        ag.Camera(view, FOV, SPACING, "native"),
    )
    disks = [ag.FluctuatingDisk(ag.JohnsonSU(), field, interpolation=kind) for kind in ("linear", "cubic")]
    for source in (*disks, ag.HotSpot(5)):
        for image in camera.movie(source, flow, [0, 1], polarization=ag.Polarization("radial")):
            image.visibility(BASELINES, ANGLES), image.to_grid(256), image.centroid
    return {name: seconds / units for name, (seconds, units) in totals.items()}


def main(_):
    rates, costs = isolated(machine), isolated(kernels, AARTGPU_THREADS="1")
    table("This machine, on one core", "memory", "divide", "square root", "multiply-add", "all cores against one")
    counted = isolated(operations, AARTGPU_THREADS="1")
    row(
        f"{1e-9 / rates['byte']:.1f} GB/s",
        *(f"{1e-9 / rates[name]:.2g} G/s" for name in ("divide", "square_root", "multiply_add")),
        f"{rates['scaling']:.2f}×",
    )
    table("Each kernel on one core, for one ray, pixel or cell", "kernel", "time", "floor", "set by", "time over floor")
    for name, size in {**BYTES, **FIELD_BYTES}.items():
        work = np.dot(counted.get(name, (0, 0, 0)), [rates["divide"], rates["square_root"], rates["multiply_add"] / 2])
        floor, cause = max((size * rates["byte"], "memory"), (work, "arithmetic"))
        row(f"`{name}`", duration(costs[name]), duration(floor), cause, f"{costs[name] / floor:.1f}")
