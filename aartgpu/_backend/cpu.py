"""The two backends whose arrays are NumPy's."""

import ctypes
import math
import threading
from collections.abc import Callable, Iterable

import numpy as np
import scipy
from numpy.typing import DTypeLike

from .arguments import Argument, Packer, c_type_of
from .arrays import Array
from .base import Backend, Kernel, Transforms, chunks
from .compiler import Compiler
from .kernel_source import module_source, signatures
from .threads import parallel_for, usable_threads

_LANES_A_CALL = 16384  # of a reference implementation, which bounds the size of its temporaries
_BLOCKS_A_CALL = 16
_CACHE_LINE = 64  # bytes
_WIDEST_PACK = 64  # a multiple of the lanes of every SIMD pack
_PIECES_A_THREAD = 8  # so that a thread that finishes early can take over from a slow one
_PACKER = Packer(np.ndarray, lambda array: array.ctypes.data)


class ScipyTransforms(Transforms):
    def __call__(self, name: str, array: Array, size: int, axis: int) -> Array:
        return getattr(scipy.fft, name)(array, n=size, axis=axis, overwrite_x=True, workers=usable_threads())


class CpuBackend(Backend):
    xp = np

    def aligned_zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        raw = np.zeros(size + _CACHE_LINE, np.uint8)
        start = -raw.ctypes.data % _CACHE_LINE
        return raw[start : start + size].view(dtype).reshape(shape)

    def transforms(self) -> Transforms:
        return ScipyTransforms()


class NumpyBackend(CpuBackend):
    """The backend that runs each kernel's reference implementation, and so needs no compiler."""

    name = "numpy"

    def describe(self) -> str:
        return f"NumPy {np.__version__}, SciPy {scipy.__version__}"

    def launch(self, kernel: Kernel, count: int, arguments: tuple[Argument, ...]) -> None:
        reference = kernel.reference
        assert reference is not None, f"{kernel.name} has no reference implementation"
        items_a_call = kernel.batch or (_BLOCKS_A_CALL if kernel.style == "blocks" else _LANES_A_CALL)
        most_threads = 1 if kernel.style == "serial" else None
        parallel_for(lambda part: reference(part, *arguments), chunks(count, items_a_call), most_threads)


class NativeBackend(CpuBackend):
    """The backend that compiles the kernels' own source for this CPU."""

    name = "native"

    def __init__(self) -> None:
        self._compiler = Compiler.find()
        self._functions: dict[str, Callable[..., None]] = {}
        self._loading = threading.Lock()
        self._load("geodesics/trace")

    def describe(self) -> str:
        return f"{self._compiler.describe()}, {usable_threads()} threads"

    def prepare(self, modules: Iterable[str]) -> None:
        parallel_for(self._load, modules)

    def _load(self, module: str) -> None:
        self.bind(module, self._compiler.load(module, module_source(module)))

    def bind(self, module: str, library: ctypes.CDLL) -> None:
        """Take a module's kernels from a compiled library."""
        for name, parameters in signatures(module).items():
            function = library[name]
            function.argtypes = [ctypes.c_int64, ctypes.c_int64, *map(c_type_of, parameters)]
            function.restype = None
            self._functions[name] = function

    def function(self, module: str, name: str) -> Callable[..., None]:
        """Give a compiled kernel, which takes its range of items and then its own arguments."""
        if name not in self._functions:
            with self._loading:
                self._load(module)
        return self._functions[name]

    def launch(self, kernel: Kernel, count: int, arguments: tuple[Argument, ...]) -> None:
        function = self.function(kernel.module, kernel.name)
        values = [_PACKER.c_value(kernel.name, *pair) for pair in kernel.paired_with_parameters(arguments)]
        # Pieces start at multiples of every SIMD width, so results do not depend on the number of threads.
        smallest_piece = 1 if kernel.style == "blocks" else _WIDEST_PACK * max(int(64 // kernel.cost), 1)
        if kernel.style == "serial" or count <= smallest_piece or usable_threads() == 1:
            function(0, count, *values)
            return
        size = smallest_piece * math.ceil(count / (smallest_piece * _PIECES_A_THREAD * usable_threads()))
        parallel_for(lambda part: function(part.start, part.stop, *values), chunks(count, size))
