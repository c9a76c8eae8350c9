"""The GPU backend, through CuPy."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from .._core.errors import BackendError, Error
from .arguments import Argument, Packer
from .arrays import Array, device_of, on_host, uploaded
from .base import Backend, Kernel, Transforms
from .cufft import CufftTransforms
from .cupy_access import FORKED, announce_compilations, device_count, explained, import_cupy, library
from .kernel_source import Number, Parameter, Pointer, module_source
from .results import DeviceResult
from .user_code import at_work_on
from .watchdog import launch_ranges

T = TypeVar("T")
OPTIONS = ("--std=c++17",)
BLOCK = 128
_MOST_PINNED = 1 << 22  # bytes of a result. Pinned memory is kept for reuse, so larger ones do without


class _WithoutCub:
    """Keep CuPy's reductions from compiling CUB, which takes half a minute, while any thread is inside this.

    The setting belongs to the whole process, so only the last thread to leave puts it back.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._before: list[int] = []

    def __enter__(self) -> None:
        core = library("cupy._core")
        with self._lock:
            if not self._inside:
                self._before = core.get_reduction_accelerators()
                core.set_reduction_accelerators([])
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                library("cupy._core").set_reduction_accelerators(self._before)


_without_cub = _WithoutCub()


class CudaBackend(Backend):
    """One GPU, whose kernels NVRTC compiles at their first use."""

    name = "cuda"
    on_device = True

    def __init__(self, device: int) -> None:
        count = device_count()
        self.xp = import_cupy()
        self.device = device
        if device >= count:
            raise BackendError(f"there is no GPU {device}: this machine has {count}, numbered from 0")
        self._modules: dict[str, Any] = {}
        self._functions: dict[str, Callable[..., None]] = {}
        self._packer = Packer(self.xp.ndarray, lambda array: array.data.ptr)
        self._process = os.getpid()
        self._fragments = 0  # the bytes that the pool could not give back when it was last emptied
        announce_compilations(self.xp)
        with self.active():
            attribute = self.xp.cuda.runtime.deviceGetAttribute
            self._multiprocessors = attribute(self.xp.cuda.runtime.cudaDevAttrMultiProcessorCount, device)
            self.has_watchdog = bool(attribute(self.xp.cuda.runtime.cudaDevAttrKernelExecTimeout, device))
            self._function("geodesics/trace", "trace_rays")

    @property
    def request(self) -> str:
        return f"cuda:{self.device}"

    @property
    def is_inherited(self) -> bool:
        """Tell whether this process is a fork of the one that opened the GPU."""
        return os.getpid() != self._process

    def describe(self) -> str:
        with self.active():
            runtime = self.xp.cuda.runtime
            model = runtime.getDeviceProperties(self.device)["name"].decode()
            return f"GPU {self.device}: {model}, CuPy {self.xp.__version__}, driver {runtime.driverGetVersion()}"

    @contextmanager
    def active(self) -> Iterator[None]:
        if self.is_inherited:
            raise BackendError(FORKED)
        try:
            with at_work_on(self.device):
                yield
        except Exception as error:
            plain = explained(error, self.device)
            if plain is None:
                raise
            raise plain from None

    def _function(self, module: str, name: str) -> Callable[..., None]:
        if name not in self._functions:
            if module not in self._modules:
                self._modules[module] = self.xp.RawModule(code=module_source(module), options=OPTIONS)
            self._functions[name] = self._modules[module].get_function(name)
        return self._functions[name]

    def _as_cupy_takes(self, kernel: str, parameter: Parameter, value: Argument) -> object:
        """Convert an argument. CuPy passes each as the type that it has, without a look at the kernel's signature."""
        if isinstance(parameter, Number):
            return parameter.dtype.type(value)
        if isinstance(parameter, Pointer):
            return self._packer.checked_array(kernel, parameter, value)
        packed = bytes(self._packer.packed_struct(kernel, parameter, value))
        return np.frombuffer(packed, [("bytes", np.uint8, len(packed))])  # a NumPy array of one element goes by value

    def launch(self, kernel: Kernel, count: int, arguments: tuple[Argument, ...]) -> None:
        values = [self._as_cupy_takes(kernel.name, *pair) for pair in kernel.paired_with_parameters(arguments)]
        function = self._function(kernel.module, kernel.name)
        is_block_each = kernel.style == "blocks"
        cost = np.maximum(kernel.cost, BLOCK) if is_block_each else kernel.cost  # a ray for each thread, at the least
        for items in launch_ranges(count, cost, self._multiprocessors):
            blocks = len(items) if is_block_each else -(-len(items) // BLOCK)
            function((blocks,), (BLOCK,), (np.int64(items.start), np.int64(items.stop), *values))

    def recorded(self, action: Callable[[], object]) -> Callable[[], object]:
        @cache
        def graph() -> Any:
            # Nothing runs while it is captured, so this stream needs no ordering against the current one.
            with self.xp.cuda.Stream(non_blocking=True) as stream:
                stream.begin_capture()
                try:
                    action()
                finally:
                    captured = stream.end_capture()
            return captured

        has_run = False

        def replay() -> object:
            nonlocal has_run
            if has_run:
                return graph().launch()
            has_run = True
            return action()  # directly, since it loads the kernels, which a capture must not do

        return replay

    def transforms(self) -> Transforms:
        return CufftTransforms(self.device)

    @contextmanager
    def sparse_solvers(self) -> Iterator[Any]:
        """Give CuPy's solvers, which call its `sum`."""
        with _without_cub:
            yield library("cupyx.scipy.sparse.linalg")

    def to_device(self, array: Array, dtype: DTypeLike | None = None) -> Array:
        if device_of(array) != self.device:
            return uploaded(np.asarray(on_host(array), dtype=dtype))
        return self.xp.asarray(array, dtype=dtype, order="C")

    def staging(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        with self.active():
            return library("cupyx").empty_pinned(shape, dtype=dtype)

    def upload_staged(self, staged: np.ndarray) -> Array:
        array = self.xp.empty(staged.shape, dtype=staged.dtype)
        array.set(staged, stream=self.xp.cuda.get_current_stream())
        return array

    @contextmanager
    def releasing_staging(self) -> Iterator[None]:
        try:
            yield
        finally:
            with suppress(Error), self.active():  # a GPU that has failed has already said so
                self.xp.get_default_pinned_memory_pool().free_all_blocks()

    def _start_download(self, array: Array) -> np.ndarray:
        if not array.size:
            return np.empty(array.shape, array.dtype)
        copy = self.staging(array.shape, array.dtype)
        array.get(out=copy, blocking=False)
        return copy

    def start_fetching(self, result: DeviceResult[T]) -> Callable[[], T]:
        finish = result.finish  # and not `result`, whose arrays may go as soon as they are copied
        with self.active():
            copies = [self._start_download(array) for array in result.arrays]
            arrived = self.xp.cuda.Event(block=True, disable_timing=True)  # so that waiting leaves a core free
            arrived.record(self.xp.cuda.get_current_stream())

        def wait() -> T:
            with self.active():
                arrived.synchronize()
            return finish(*copies)

        return wait

    def fetch(self, result: DeviceResult[T]) -> T:
        if len(result.arrays) > 1 and result.nbytes <= _MOST_PINNED:
            return self.start_fetching(result)()
        return super().fetch(result)

    def to_host(self, array: Array) -> np.ndarray:
        with self.active():
            return on_host(array)

    def _memory_outside_pool(self) -> int:
        """Count the bytes by which CuPy's pool can still grow."""
        pool = self.xp.get_default_memory_pool()
        free = self.xp.cuda.runtime.memGetInfo()[0]
        if limit := pool.get_limit():
            free = min(free, max(limit - pool.total_bytes(), 0))
        return int(free)

    def _empty_pool(self) -> None:
        """Give the pool's whole blocks back to the driver, which makes the host wait for the GPU.

        Its fragments stay. They lie between arrays in use and may fit no new one, so they never count as free.
        """
        pool = self.xp.get_default_memory_pool()
        pool.free_all_blocks()
        self._fragments = pool.free_bytes()

    def free_memory(self) -> int:
        """Count the bytes outside CuPy's pool. The pool is emptied first only if it holds more than that for reuse."""
        with self.active():
            if self.xp.get_default_memory_pool().free_bytes() - self._fragments > self._memory_outside_pool():
                self._empty_pool()
            return self._memory_outside_pool()

    def make_room(self, needed: float) -> bool:
        with self.active():
            lacking = needed - self._memory_outside_pool()
            if 0 < lacking <= self.xp.get_default_memory_pool().free_bytes():
                self._empty_pool()
            return needed <= self._memory_outside_pool()

    def require_memory(self, needed: float, what: str, advice: str) -> None:
        if not self.make_room(needed):
            with self.active():
                self._empty_pool()  # so that the message says how much there could be
            super().require_memory(needed, what, advice)
