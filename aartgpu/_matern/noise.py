"""The right-hand side of eq:inoisy, Fourier transformed in time, and drawn from one stream for each frequency."""

import math
from collections.abc import Sequence

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend
from .._backend.threads import parallel_for
from .solver_kernels import BATCH, shape_noise


def is_real(frequency: int, nt: int) -> bool:
    return 2 * frequency % nt == 0


def white_noise(backend: Backend, seed: int, frame: tuple[int, ...], batches: Sequence[range]) -> np.ndarray:
    """On the host, shaped (batch, frequency, x, y, re or im). These draws are what a seed means, and never change."""
    noise = backend.staging((len(batches), BATCH, *frame, 2), np.float32)

    def draw(place: tuple[int, ...]) -> None:
        if place[1] < len(batch := batches[place[0]]):
            stream = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, batch[place[1]])))
            stream.standard_normal(out=noise[place], dtype=np.float32)
        else:
            noise[place] = 0

    parallel_for(draw, np.ndindex(len(batches), BATCH))
    return noise


def forcing(backend: Backend, noise: np.ndarray, amplitude: Array, nt: int, batches: Sequence[range]) -> Array:
    """As a vector of the solver. The transform is unitary."""
    real = np.array([[is_real(batch.start + lane, nt) for lane in range(BATCH)] for batch in batches])
    factors = backend.to_device(np.where(real[:, None], [[1], [0]], math.sqrt(0.5)), np.float32)
    rows, columns = noise.shape[2:4]
    b = backend.aligned_zeros((len(batches) * rows, columns, 2, BATCH), np.float32)
    shape_noise(backend, len(b), rows, columns, backend.upload_staged(noise), amplitude, factors, b)
    return b
