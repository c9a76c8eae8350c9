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
def _helpers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix="aartgpu")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)  # a forked child inherits the pool but not its threads


def usable_threads() -> int:
    """One inside a shared task, since the others are then busy."""
    return 1 if getattr(_state, "busy", False) else thread_count()


def parallel_for(task: Callable[[T], None], items: Iterable[T], most: int | None = None) -> None:
    """Run `task` on every item, on up to `most` threads. The first error stops the rest."""
    queue = list(items)[::-1]
    threads = usable_threads()
    workers = min(threads, len(queue), most or threads)
    if workers <= 1:
        while queue:
            task(queue.pop())
        return

    def drain() -> None:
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

    futures = [_helpers(threads - 1).submit(drain) for _ in range(workers - 1)]
    try:
        drain()
    finally:
        wait(futures)
    for future in futures:
        future.result()


def parallel_map(task: Callable[[T], R], items: Sequence[T], most: int | None = None) -> list[R]:
    """`parallel_for`, with the results in order."""
    results: dict[int, R] = {}
    parallel_for(lambda index: results.update({index: task(items[index])}), range(len(items)), most)
    return [results[index] for index in range(len(items))]


@contextmanager
def prefetched(make: Callable[[T], R], items: Sequence[T]) -> Iterator[Iterator[R]]:
    """The results in order, each made on another thread while the one before is in use. The first begins at once."""

    def results() -> Iterator[R]:
        for following in range(1, len(items) + 1):
            under_way.extend(maker.submit(make, item) for item in items[following : following + 1])
            yield under_way.pop(0).result()

    maker = ThreadPoolExecutor(1, thread_name_prefix="aartgpu-ahead")
    under_way = [maker.submit(make, item) for item in items[:1]]
    try:
        yield results()
    finally:
        maker.shutdown(cancel_futures=True)
