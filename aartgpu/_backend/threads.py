"""Work shared among the CPU's threads."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from .._core.resources import thread_count

T = TypeVar("T")
R = TypeVar("R")
_state = threading.local()


@cache
def _pool(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="aartgpu")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a forked child inherits the pool but not its threads


def usable_threads() -> int:
    """Count the threads that new work may use. Within a `parallel_for` that is one, since the others are busy."""
    return 1 if getattr(_state, "busy", False) else thread_count()


def parallel_for(task: Callable[[T], None], items: Iterable[T], most: int | None = None) -> None:
    """Run `task` on every item, on up to `most` threads, this one included. The first error stops the rest."""
    queue = list(items)[::-1]
    threads = usable_threads()
    workers = min(threads, len(queue), most or threads)
    if workers <= 1:
        while queue:
            task(queue.pop())
        return

    def work_through_queue() -> None:
        _state.busy = True
        try:
            while True:
                try:
                    item = queue.pop()
                except IndexError:
                    return
                task(item)
        finally:
            queue.clear()
            _state.busy = False

    futures = [_pool(threads - 1).submit(work_through_queue) for _ in range(workers - 1)]
    try:
        work_through_queue()
    finally:
        wait(futures)
    for future in futures:
        future.result()


def parallel_map(task: Callable[[T], R], items: Sequence[T], most: int | None = None) -> list[R]:
    """Do as `parallel_for` does, and return the results in the order of the items."""
    results: dict[int, R] = {}

    def run_one(index: int) -> None:
        results[index] = task(items[index])

    parallel_for(run_one, range(len(items)), most)
    return [results[index] for index in range(len(items))]


@contextmanager
def prefetched(make: Callable[[T], R], items: Sequence[T]) -> Iterator[Iterator[R]]:
    """Give the results in order, each made on another thread while the one before is in use."""
    maker = ThreadPoolExecutor(1, thread_name_prefix="aartgpu-ahead")
    under_way = []
    if items:
        under_way.append(maker.submit(make, items[0]))  # at once, and not when the first result is asked for

    def results() -> Iterator[R]:
        for following in range(1, len(items) + 1):
            if following < len(items):
                under_way.append(maker.submit(make, items[following]))
            yield under_way.pop(0).result()

    try:
        yield results()
    finally:
        maker.shutdown(cancel_futures=True)
