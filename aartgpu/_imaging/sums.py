"""Sums over a camera's nodes. The twin of cuda/imaging/sums.cu."""

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend, Kernel, kernel
from .._backend.results import DeviceResult

_RUN = 1 << 13  # nodes: their positions and fluxes stay in a core's cache while every target is summed
_COST_OF_A_RUN = 200  # rays, for one target: a node's sine and cosine are about 30 float64 instructions


@kernel("imaging/sums", "blocks")
def first_moments(part: slice, count: int, length: int, flux: Array, alpha: Array, beta: Array, sums: Array) -> None:
    for run in range(part.start, part.stop):
        nodes = slice(run * length, (run + 1) * length)
        sums[run] = (
            flux[nodes].sum(dtype=np.float64),
            (flux[nodes] * alpha[nodes]).sum(),
            (flux[nodes] * beta[nodes]).sum(),
        )


@kernel("imaging/sums", "blocks", cost=_COST_OF_A_RUN)
def direct_sum(part: slice, count: int, length: int, targets: int, single: int, *arrays: Array) -> None:
    u, v, flux, alpha, beta, sums = arrays
    for item in range(part.start, part.stop):
        run, target = divmod(item, targets)
        nodes = slice(run * length, (run + 1) * length)
        turns = -(u[target] * alpha[nodes] + v[target] * beta[nodes])
        phase = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32 if single else np.float64)
        sums[run, target] = [(flux[nodes] * wave(phase)).sum(dtype=np.float64) for wave in (np.cos, np.sin)]


@kernel("imaging/sums")
def null_rules(part: slice, rules: Array, table: Array, terms: Array, sizes: Array) -> None:
    first, order, start = rules[part].T
    for offset in np.unique(start):
        same = np.flatnonzero(start == offset)
        count = order[same[0]]
        values = terms[first[same, None] + np.arange(count)].astype(np.float64)
        coefficients = np.einsum("rj,jk->kr", values, table[offset : offset + 4 * count].reshape(-1, 4))
        sizes[part][same] = np.transpose([values.sum(axis=1), *np.hypot(coefficients[::2], coefficients[1::2])])


def summed(backend: Backend, by_runs: Kernel, shape: tuple[int, ...], *arguments: Array) -> DeviceResult[np.ndarray]:
    """The sums, of this `shape`, that a kernel makes of (…, flux, α, β). It has an item for each row and run."""
    count = arguments[-3].size
    sums = backend.xp.zeros((-(-count // _RUN), *shape), dtype=np.float64)
    by_runs(backend, sums.size // shape[-1], count, _RUN, *arguments, sums)
    return DeviceResult((sums,), lambda by_run: by_run.sum(axis=0))


def direct_sums(
    backend: Backend, flux: Array, alpha: Array, beta: Array, u: np.ndarray, v: np.ndarray, single: bool = False
) -> DeviceResult[np.ndarray]:
    """Σ flux exp(-2πi (uα + vβ)) with no plan: for a few baselines it beats the Fourier grid."""
    sums = summed(
        backend,
        direct_sum,
        (u.size, 2),
        u.size,
        int(single),
        backend.to_device(u),
        backend.to_device(v),
        flux,
        alpha,
        beta,
    )
    return sums.then(lambda parts: parts @ [1, 1j])
