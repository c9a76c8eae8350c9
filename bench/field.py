"""The Matérn field, beside SuperLU and PyAMG on the same systems."""

import shutil
import tempfile

import numpy as np
import scipy
from measure import COMPARISON, INCLINATION, SPIN, compare, duration, isolated, row, table, timed

import aartgpu as ag
from aartgpu._matern.equation import MaternEquation, forcing, white_noise
from aartgpu._matern.multigrid import as_complex
from aartgpu._matern.operator import TIME, matrix_entries, time_symbols

SHAPE, PAPER_SHAPE = (128, 256, 256), (512, 2048, 2048)


def disk():
    return ag.View(SPIN, INCLINATION), ag.Flow(0.95, 0.95, 0.95)


def ours(backend, shape, length=1000, repeats=1):
    ag.matern_field(*disk(), (2, 16, 16), backend=backend)
    seconds, info = timed(lambda: ag.matern_field(*disk(), shape, length, backend=backend).info, repeats)
    return {"seconds": seconds, **info}


def superlu(matrix, b):
    return scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve(b)


def pyamg(matrix, b):
    from pyamg import smoothed_aggregation_solver

    matrix = scipy.sparse.csr_matrix((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)))
    return smoothed_aggregation_solver(matrix, symmetry="hermitian").solve(b, tol=1e-6, accel="cg", maxiter=500)


def peer(solver):
    """Five frequencies, evenly spread, stand for all."""
    problem = MaternEquation(*disk(), SHAPE, 1000, 100, 0, "numpy", None, "zero", 1e-6)
    problem.discretise(backend := problem.backend)
    stencil, seconds = scipy.sparse.csr_array(matrix_entries(problem._table)), []
    for frequency in np.linspace(0, SHAPE[0] // 2, 5).astype(int):
        odd, even = time_symbols(np.array([[frequency]]), SHAPE[0], 1000 / SHAPE[0])[0, :, 0].tolist()
        matrix = (
            stencil.real + 1j * odd * stencil.imag + scipy.sparse.diags_array(even * problem._table[..., TIME].ravel())
        )
        noise = white_noise(backend, 0, SHAPE[1:], batches := [range(frequency, frequency + 1)])
        b = as_complex(forcing(backend, noise, problem._amplitude, SHAPE[0], batches))[..., 0].ravel().astype(complex)
        seconds.append(timed(lambda matrix=matrix, b=b: solver(matrix.tocsr(), b))[0])
    return {"seconds": np.mean(seconds) * (SHAPE[0] // 2 + 1)}


def main(backend):
    table("A field of 128 × 256 × 256 cells (difference: our worst residual)", *COMPARISON)
    found = isolated(ours, backend, SHAPE, 1000, 5)
    for name, solver in ("SuperLU, one thread", superlu), ("PyAMG, one thread", pyamg):
        compare("all 65 frequencies", found, name, isolated(peer, solver), found["residual"])
    table("Iterations to a residual of 1e-6, for 8 frequencies that span the paper's range", "grid", "iterations")
    for side in 128, 256, 512, 1024, 2048:
        row(f"{side}²", isolated(ours, backend, (14, side, side), 14 * 1000 / 512)["iterations"])


def on_disk(backend, folder, shape):
    seconds, field = timed(lambda: ag.build_field(f"{folder}/field.h5", *disk(), shape, backend=backend))
    sample = field.values[:: shape[0] // 16]
    return {"seconds": seconds, "std": sample.std(dtype=float), **field.info}


def paper_size(backend):
    with tempfile.TemporaryDirectory(dir=".") as folder:
        shape = PAPER_SHAPE
        while 8.1 * np.prod(shape, dtype=float) > shutil.disk_usage(folder).free:
            shape = (shape[0] // 2, *shape[1:])
        found = isolated(on_disk, backend, folder, shape)
    table(
        "The paper's field, built on disk",
        "cells",
        "time",
        "memory",
        "iterations",
        "residual",
        "deviation of 16 frames",
    )
    size = " × ".join(map(str, shape)) + ("" if shape == PAPER_SHAPE else " (the most that this disk holds)")
    row(
        size,
        duration(found["seconds"]),
        f"{found['mb']:.0f} MB",
        found["iterations"],
        f"{found['residual']:.1e}",
        f"{found['std']:.2f}",
    )
