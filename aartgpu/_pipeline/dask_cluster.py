"""Dask: a cluster of our own on loopback, or the user's."""

import logging
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Protocol, TypeVar

from .._backend.cupy_access import device_count
from .._backend.select import get_backend, resolve_name
from .._core import validation
from .._core.errors import BackendError, BackendWarning, Error, InputError, warn
from .._core.resources import free_memory, thread_count

T = TypeVar("T")
_LOOPBACK = "127.0.0.1"
_SETTLED = "AARTGPU_WORKER_BACKEND"


class Client(Protocol):
    """What we use of Dask's, which is an extra."""

    loop: object
    status: str

    def submit(self, task: Callable[[T], object], item: T, /, *, pure: bool, priority: int) -> object: ...

    def cancel(self, futures: list[object], /) -> None: ...

    def run(self, function: Callable[[], T], /) -> dict[str, T]: ...

    def retire_workers(self, workers: list[str], /, *, close_workers: bool) -> object: ...


def _distributed() -> ModuleType:
    return validation.optional_module("distributed", "survey", "running on several workers")


def worker_backend(backend: str) -> str:
    """A worker that we started sees one GPU, if any. Elsewhere, the scheduler's job decides what is visible."""
    return os.environ.get(_SETTLED, backend)


def granted_gpus(backend: str) -> list[str]:
    """Those that local workers may take, as CUDA_VISIBLE_DEVICES names them. None is opened, so all stay free."""
    if (name := resolve_name(backend)) in ("native", "numpy"):
        return []
    try:
        count = device_count()
    except BackendError:
        count = 0
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = list(map(str, range(count))) if listed is None else [word.strip() for word in listed.split(",")][:count]
    if not (gpus := gpus[int(name[5:]) :][:1] if ":" in name else gpus):
        get_backend(name)  # which says why not, unless it is `auto`
    return gpus


def _environments(gpus: list[str], workers: int | None) -> list[dict[str, str]]:
    """One for each worker."""
    usual = len(gpus) or max(1, min(thread_count() // 2, free_memory() // (4 << 30)))
    count = usual if workers is None else validation.integer("workers", workers, 1, 4 * thread_count() + len(gpus))
    threads = {"AARTGPU_THREADS": str(max(1, thread_count() // count))}
    if not gpus:
        return [threads] * count
    return [{**threads, "CUDA_VISIBLE_DEVICES": gpus[k % len(gpus)], _SETTLED: "cuda:0"} for k in range(count)]


def _gpu_fault() -> str:
    """On a worker."""
    try:
        get_backend("cuda:0")
    except BackendError as error:
        return str(error).partition(": ")[2].replace("GPU 0", f"GPU {os.environ['CUDA_VISIBLE_DEVICES']}")
    return ""


@contextmanager
def _script_hidden() -> Iterator[None]:
    """A new process first runs the main script again, and would start a survey of its own. Workers need none of it."""
    script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def check_place(workers: int | None, scheduler: str | None) -> None:
    if scheduler is not None:
        validation.instance("scheduler", scheduler, str)
        if workers is not None:
            raise InputError(f"workers={workers} starts a cluster here, so it cannot go with scheduler={scheduler!r}")


@contextmanager
def _local_client(environments: list[dict[str, str]]) -> Iterator[Client]:
    distributed = _distributed()
    # The script stays hidden to the end, since a worker that dies is started again.
    with _script_hidden(), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        place = {
            "host": _LOOPBACK,
            "dashboard": False,
            "dashboard_address": f"{_LOOPBACK}:0",
            "local_directory": scratch,
        }
        worker = {**place, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
        specs = {
            k: {"cls": distributed.Nanny, "options": {**worker, "env": each}} for k, each in enumerate(environments)
        }
        scheduler = {"cls": distributed.Scheduler, "options": {**place, "port": 0}}
        with (
            distributed.SpecCluster(specs, scheduler, silence_logs=logging.CRITICAL) as cluster,
            distributed.Client(cluster, timeout=10, set_as_default=False) as client,
        ):
            yield client


def _retire_those_without_gpu(client: Client) -> str:
    """Returns the fault if that leaves none."""
    faults = client.run(_gpu_fault)
    if all(faults.values()):
        return next(iter(faults.values()))
    for worker, fault in faults.items():
        if fault:
            warn(f"one worker is left out, because {fault}", BackendWarning)
            client.retire_workers([worker], close_workers=True)
    return ""


@contextmanager
def connect(backend: str, workers: int | None, scheduler: str | None) -> Iterator[Client]:
    check_place(workers, scheduler)
    distributed = _distributed()
    if scheduler is not None:
        try:
            client = distributed.Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise BackendError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
        with client:
            yield client
        return
    hidden = {}
    if gpus := granted_gpus(backend):
        with _local_client(_environments(gpus, workers)) as client:
            if not (fault := _retire_those_without_gpu(client)):
                yield client
                return
        if resolve_name(backend) != "auto":
            raise BackendError(f"no worker can have a GPU, because {fault}")
        warn(f"the workers use the CPU, because {fault}", BackendWarning)
        hidden = {"CUDA_VISIBLE_DEVICES": ""}
    with _local_client([each | hidden for each in _environments([], workers)]) as client:
        yield client


def completed(client: Client, task: Callable[[T], object], items: Sequence[T]) -> Iterator[tuple[T, Error | None]]:
    """Runs the items, earlier ones first, and yields each as it ends. Dask reruns what a dead worker held."""
    futures = {client.submit(task, item, pure=False, priority=-rank): item for rank, item in enumerate(items)}
    try:
        for future in _distributed().as_completed(list(futures), loop=client.loop):
            error = BackendError("the scheduler cancelled it") if future.cancelled() else future.exception()
            if error is not None and not isinstance(error, Error):
                error = BackendError(f"a worker failed with {type(error).__name__}: {error}")
            yield futures[future], error
    finally:
        if client.status == "running":
            client.cancel(list(futures))
