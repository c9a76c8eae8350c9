"""What every backend offers, and the declaration of a kernel with its reference implementation in NumPy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Literal, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from .._core import resources
from .._core.signals import check_signals
from .arguments import Argument
from .arrays import Array, on_host
from .kernel_source import Parameter, signatures
from .results import DeviceResult

T = TypeVar("T")
Cost: TypeAlias = float | np.ndarray  # about how many rays' work an item is, or each of the items

# What a kernel's items are.
#   lanes: an item is an element of an array, which takes one thread of a GPU or one SIMD lane of a CPU.
#   blocks: an item is a large piece of work, which takes a block of a GPU's threads.
#   serial: items share their output, so a CPU runs them in order on one thread. A GPU treats them as lanes.
Style: TypeAlias = Literal["lanes", "blocks", "serial"]


@dataclass(frozen=True)
class Kernel:
    """The entry point `name` of cuda/`module`.cu. `reference(part, *arguments)` does the items `part` in NumPy."""

    module: str
    name: str
    reference: Callable[..., None] | None = None
    style: Style = "lanes"
    cost: Cost = 1  # so that a few costly items are still shared among threads, and a GPU's launches stay short
    batch: int = 0  # items for each call of the reference, if the style's usual number does not suit it

    def __call__(self, backend: "Backend", count: int, *arguments: Argument) -> None:
        """Launch it for `count` items."""
        check_signals()
        if count:
            backend.launch(self, int(count), arguments)

    def costing(self, cost: Cost) -> "Kernel":
        """Give the same kernel with the cost of one call's items, where that depends on its arguments."""
        return replace(self, cost=cost)

    def paired_with_parameters(self, arguments: tuple[Argument, ...]) -> Iterator[tuple[Parameter, Argument]]:
        parameters = signatures(self.module)[self.name]
        if len(arguments) != len(parameters):
            raise TypeError(f"{self.name} takes {len(parameters)} arguments, not {len(arguments)}")
        return zip(parameters, arguments, strict=True)


def kernel(
    module: str, style: Style = "lanes", cost: int = 1, batch: int = 0
) -> Callable[[Callable[..., None]], Kernel]:
    """Declare the decorated function to be the reference implementation of the entry point with its name."""
    return lambda reference: Kernel(module, reference.__name__, reference, style, cost, batch)


class Transforms(ABC):
    """Fourier transforms. Whatever speeds up a repeated one is kept as long as this object is."""

    @abstractmethod
    def __call__(self, name: str, array: Array, size: int, axis: int) -> Array:
        """Apply the `scipy.fft` function `name` along one axis, padded to `size`. May overwrite `array`."""


class Backend(ABC):
    """A place to keep arrays and run kernels. `xp` is its module of array functions, NumPy or CuPy."""

    name: str
    xp: ModuleType
    on_device = False
    has_watchdog = False  # whether a launch that takes too long is stopped, as on a GPU that drives a display

    @property
    def request(self) -> str:
        """The name that asks for this very backend again."""
        return self.name

    @abstractmethod
    def launch(self, kernel: Kernel, count: int, arguments: tuple[Argument, ...]) -> None: ...

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def transforms(self) -> Transforms: ...

    def prepare(self, modules: Iterable[str]) -> None:  # noqa: B027
        """Compile these modules side by side now, and not one by one as they are needed."""

    def active(self) -> AbstractContextManager[None]:
        """Make its GPU and stream current. Every public call does its work on arrays inside this."""
        return nullcontext()

    def to_device(self, array: Array, dtype: DTypeLike | None = None) -> Array:
        return np.asarray(on_host(array), dtype=dtype, order="C")

    def to_host(self, array: Array) -> np.ndarray:
        return on_host(array)

    def fetch(self, result: DeviceResult[T]) -> T:
        """Bring a result to the host, with one wait for the device however many arrays it takes."""
        return result.finish(*map(self.to_host, result.arrays))

    def start_fetching(self, result: DeviceResult[T]) -> Callable[[], T]:
        """Return at once, with a function that waits for the result and may be called on any thread."""
        return lambda: self.fetch(result)

    def staging(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """Make an empty array on the host, which `upload_staged` can copy without a wait."""
        return np.empty(shape, dtype)

    def upload_staged(self, staged: np.ndarray) -> Array:
        """Copy a `staging` array to the backend. It must live on, unchanged, until the next result has been fetched."""
        return staged

    def releasing_staging(self) -> AbstractContextManager[None]:
        """At the end of this, however it ends, give back the memory of staged arrays that are no longer in use."""
        return nullcontext()

    def recorded(self, action: Callable[[], object]) -> Callable[[], object]:
        """Turn `action` into a single launch if possible. It may only launch kernels, always on the same arrays."""
        return action

    def aligned_zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Make zeros that start on a cache line, so that no SIMD load straddles two."""
        return self.xp.zeros(shape, dtype=dtype)

    def free_memory(self) -> int:
        """Count the free bytes, for sizing a piece of work. A GPU may have up to twice as many: see `make_room`."""
        return resources.free_memory()

    def make_room(self, needed: float) -> bool:
        """Tell whether so many bytes can be had. If need be, a GPU first gives back what it keeps for reuse."""
        return needed <= self.free_memory()

    def require_memory(self, needed: float, what: str, advice: str) -> None:
        """Refuse a request, described by `what`, that needs more bytes than can be had."""
        kind = "GPU memory" if self.on_device else "memory"
        resources.require(needed, self.free_memory(), kind, what, advice)


def chunks(count: int, size: int) -> Iterator[slice]:
    """Divide `count` items into slices of at most `size`."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
