"""Dask workers, over which runs and surveys spread their work: a cluster of our own on loopback, or the user's."""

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
_BACKEND_VARIABLE = "AARTGPU_WORKER_BACKEND"  # set in the environment of each worker that we start with a GPU
_BYTES_PER_CPU_WORKER = 4 << 30  # by default, no more workers start than free memory gives this much to


class Client(Protocol):
    """The part of `distributed.Client` that we use. Dask is optional, so its own type cannot be named."""

    loop: object
    status: str

    def submit(self, task: Callable[[T], object], item: T, /, *, pure: bool, priority: int) -> object: ...

    def cancel(self, futures: list[object], /) -> None: ...

    def run(self, function: Callable[[], T], /) -> dict[str, T]: ...

    def retire_workers(self, workers: list[str], /, *, close_workers: bool) -> object: ...


def _import_distributed() -> ModuleType:
    return validation.optional_module("distributed", "survey", "running on several workers")


def worker_backend(backend: str) -> str:
    """Give the backend that this worker is to use when `backend` was asked for.

    A worker that we started sees one GPU, if any. Elsewhere, the scheduler's job decides what is visible.
    """
    return os.environ.get(_BACKEND_VARIABLE, backend)


def granted_gpus(backend: str) -> list[str]:
    """List the GPUs that local workers may take, as CUDA_VISIBLE_DEVICES names them, without opening any."""
    name = resolve_name(backend)
    if name in ("native", "numpy"):
        return []
    try:
        count = device_count()
    except BackendError:
        count = 0
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if visible is None:
        gpus = [str(index) for index in range(count)]
    else:
        gpus = [word.strip() for word in visible.split(",")][:count]
    if ":" in name:
        index = int(name.removeprefix("cuda:"))
        gpus = gpus[index : index + 1]
    if not gpus:
        get_backend(name)  # this raises an error that says why there is none, unless the name is "auto"
    return gpus


def _worker_environments(gpus: list[str], workers: int | None) -> list[dict[str, str]]:
    """Give each local worker's environment variables, which share out the threads and the GPUs."""
    if workers is not None:
        count = validation.integer("workers", workers, 1, 4 * thread_count() + len(gpus))
    elif gpus:
        count = len(gpus)
    else:
        count = max(1, min(thread_count() // 2, free_memory() // _BYTES_PER_CPU_WORKER))
    threads = {"AARTGPU_THREADS": str(max(1, thread_count() // count))}
    if not gpus:
        return [threads] * count
    return [{**threads, "CUDA_VISIBLE_DEVICES": gpus[k % len(gpus)], _BACKEND_VARIABLE: "cuda:0"} for k in range(count)]


def _gpu_fault() -> str:
    """Open this worker's GPU. Return why that fails, or an empty string if it works."""
    try:
        get_backend("cuda:0")
    except BackendError as error:
        reason = str(error).partition(": ")[2]
        return reason.replace("GPU 0", f"GPU {os.environ['CUDA_VISIBLE_DEVICES']}")
    return ""


@contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Hide the main script from new processes, which would run it again and so start surveys of their own."""
    script = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def check_cluster_arguments(workers: int | None, scheduler: str | None) -> None:
    """Refuse a scheduler's address that is not text, or that comes together with a number of local workers."""
    if scheduler is None:
        return
    validation.instance("scheduler", scheduler, str)
    if workers is not None:
        raise InputError(f"workers={workers} starts a cluster here, so it cannot go with scheduler={scheduler!r}")


@contextmanager
def _local_client(environments: list[dict[str, str]]) -> Iterator[Client]:
    """Start a cluster on loopback, with one worker for each environment, and connect to it."""
    distributed = _import_distributed()
    # The script stays hidden to the end, since a worker that dies is started again.
    with _main_script_hidden(), tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        common_options = {
            "host": _LOOPBACK,
            "dashboard": False,
            "dashboard_address": f"{_LOOPBACK}:0",
            "local_directory": scratch,
        }
        worker_options = {**common_options, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
        workers = {
            index: {"cls": distributed.Nanny, "options": {**worker_options, "env": environment}}
            for index, environment in enumerate(environments)
        }
        scheduler = {"cls": distributed.Scheduler, "options": {**common_options, "port": 0}}
        with (
            distributed.SpecCluster(workers, scheduler, silence_logs=logging.CRITICAL) as cluster,
            distributed.Client(cluster, timeout=10, set_as_default=False) as client,
        ):
            yield client


def _retire_workers_without_gpu(client: Client) -> str:
    """Retire the workers that cannot open their GPU. If none can, retire none and return the reason instead."""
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
    """Connect to the user's scheduler, or else start a local cluster, on the GPUs if any of them can be opened."""
    check_cluster_arguments(workers, scheduler)
    distributed = _import_distributed()
    if scheduler is not None:
        try:
            client = distributed.Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise BackendError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
        with client:
            yield client
        return
    hidden_gpus = {}
    gpus = granted_gpus(backend)
    if gpus:
        with _local_client(_worker_environments(gpus, workers)) as client:
            fault = _retire_workers_without_gpu(client)
            if not fault:
                yield client
                return
        if resolve_name(backend) != "auto":
            raise BackendError(f"no worker can have a GPU, because {fault}")
        warn(f"the workers use the CPU, because {fault}", BackendWarning)
        hidden_gpus = {"CUDA_VISIBLE_DEVICES": ""}
    environments = [environment | hidden_gpus for environment in _worker_environments([], workers)]
    with _local_client(environments) as client:
        yield client


def run_on_workers(client: Client, task: Callable[[T], object], items: Sequence[T]) -> Iterator[tuple[T, Error | None]]:
    """Call `task` on each item, earlier ones first, and yield each item with its error, if any, as it ends.

    Dask runs again whatever a worker was doing when it died.
    """
    futures = {client.submit(task, item, pure=False, priority=-rank): item for rank, item in enumerate(items)}
    try:
        for future in _import_distributed().as_completed(list(futures), loop=client.loop):
            error = BackendError("the scheduler cancelled it") if future.cancelled() else future.exception()
            if error is not None and not isinstance(error, Error):
                error = BackendError(f"a worker failed with {type(error).__name__}: {error}")
            yield futures[future], error
    finally:
        if client.status == "running":
            client.cancel(list(futures))
