"""Plain sums over a camera's nodes: the centroid, a few visibilities, and the null rules that estimate their error.

The kernels are in cuda/imaging/sums.cu, and their reference implementations are here. The first two cut the nodes into
runs of `length`, and give a sum for each run.
"""

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend, kernel
from .._backend.results import DeviceResult

_RUN_LENGTH = 1 << 13  # nodes, whose positions and fluxes stay in a core's cache while every baseline is summed
_COST_OF_A_RUN = 200  # rays, for one baseline: a node's sine and cosine are about 30 float64 instructions


@kernel("imaging/sums", "blocks")
def first_moments(part: slice, count: int, length: int, flux: Array, alpha: Array, beta: Array, sums: Array) -> None:
    """Sum the flux, the flux times α and the flux times β."""
    for run in range(part.start, part.stop):
        nodes = slice(run * length, (run + 1) * length)
        sums[run, 0] = flux[nodes].sum(dtype=np.float64)
        sums[run, 1] = (flux[nodes] * alpha[nodes]).sum()
        sums[run, 2] = (flux[nodes] * beta[nodes]).sum()


@kernel("imaging/sums", "blocks", cost=_COST_OF_A_RUN)
def direct_sum(
    part: slice,
    count: int,
    length: int,
    baselines: int,
    single: int,
    u: Array,
    v: Array,
    flux: Array,
    alpha: Array,
    beta: Array,
    sums: Array,
) -> None:
    """Sum the real and imaginary parts of flux exp(-2πi (uα + vβ)). An item is one baseline of one run."""
    for item in range(part.start, part.stop):
        run, baseline = divmod(item, baselines)
        nodes = slice(run * length, (run + 1) * length)
        turns = -(u[baseline] * alpha[nodes] + v[baseline] * beta[nodes])
        phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32 if single else np.float64)
        sums[run, baseline, 0] = (flux[nodes] * np.cos(phase)).sum(dtype=np.float64)
        sums[run, baseline, 1] = (flux[nodes] * np.sin(phase)).sum(dtype=np.float64)


@kernel("imaging/sums")
def null_rules(part: slice, rules: Array, table: Array, terms: Array, sizes: Array) -> None:
    """Give the sum of each Gauss rule's terms, and the size of their Legendre coefficients at two degrees.

    A rule is (first term, number of terms, start in `table`). The table holds four polynomials at each of its nodes.
    """
    first, order, table_start = rules[part].T
    for start in np.unique(table_start):
        alike = np.flatnonzero(table_start == start)
        count = order[alike[0]]
        values = terms[first[alike, None] + np.arange(count)].astype(np.float64)
        coefficients = np.einsum("rj,jk->kr", values, table[start : start + 4 * count].reshape(-1, 4))
        high, low = np.hypot(coefficients[::2], coefficients[1::2])
        sizes[part][alike] = np.transpose([values.sum(axis=1), high, low])


def _run_count(nodes: int) -> int:
    return -(-nodes // _RUN_LENGTH)


def flux_moments(backend: Backend, flux: Array, alpha: Array, beta: Array) -> DeviceResult[np.ndarray]:
    """Give Σ flux, Σ flux α and Σ flux β."""
    sums = backend.xp.zeros((_run_count(flux.size), 3), dtype=np.float64)
    first_moments(backend, len(sums), flux.size, _RUN_LENGTH, flux, alpha, beta, sums)
    return DeviceResult((sums,), lambda by_run: by_run.sum(axis=0))


def direct_sums(
    backend: Backend, flux: Array, alpha: Array, beta: Array, u: np.ndarray, v: np.ndarray, single: bool = False
) -> DeviceResult[np.ndarray]:
    """Give Σ flux exp(-2πi (uα + vβ)) term by term, which for a few baselines is quicker than the non-uniform FFT.

    `u` and `v` are in cycles per M. With `single` the terms are float32, though their phases and their sum are not.
    """
    device_u = backend.to_device(u)
    device_v = backend.to_device(v)
    sums = backend.xp.zeros((_run_count(flux.size), u.size, 2), dtype=np.float64)
    items = len(sums) * u.size
    direct_sum(backend, items, flux.size, _RUN_LENGTH, u.size, int(single), device_u, device_v, flux, alpha, beta, sums)
    return DeviceResult((sums,), lambda by_run: by_run.sum(axis=0) @ [1, 1j])
