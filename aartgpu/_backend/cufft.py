"""Fourier transforms on a GPU, whose plans go when their owner does.

A cuFFT plan holds a work area that can be as large as its data. CuPy's own cache would keep up to 16 of them for each
thread until the process ends.
"""

import threading
import weakref
from contextlib import AbstractContextManager, suppress
from typing import TypeAlias

from .arrays import Array, on_gpu
from .base import Transforms
from .cupy_access import library

_Plans: TypeAlias = dict[tuple[object, ...], AbstractContextManager[object]]
_VALUE_TYPES = {"fft": "C2C", "rfft": "R2C", "irfft": "C2R"}


def _destroy(plans: _Plans, device: int) -> None:
    """Destroy plans with their own GPU current, since CuPy opens the current one as it does so."""
    with suppress(RuntimeError), on_gpu(device):  # a GPU that has failed has no plans left to free
        plans.clear()


class CufftTransforms(Transforms):
    """Keep a plan for each shape that has been transformed."""

    def __init__(self, device: int) -> None:
        self._plans: _Plans = {}
        self._in_use = threading.Lock()  # cuFFT lets only one thread at a time use a plan
        weakref.finalize(self, _destroy, self._plans, device).atexit = False

    def __call__(self, name: str, array: Array, size: int, axis: int) -> Array:
        array = library("cupy").ascontiguousarray(array)
        key = name, array.shape, array.dtype, size, axis
        with self._in_use:
            if key not in self._plans:
                self._plans[key] = library("cupyx.scipy.fftpack").get_fft_plan(array, size, axis, _VALUE_TYPES[name])
            with self._plans[key]:  # as an argument, CuPy's real transforms would ignore it and cache their own
                return getattr(library("cupyx.scipy.fft"), name)(array, n=size, axis=axis, overwrite_x=True)
