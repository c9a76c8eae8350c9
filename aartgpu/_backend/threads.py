"""Work shared among the CPU's threads."""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

from .._resources import thread_count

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


def share(task: Callable[[T], None], items: Iterable[T], most: int | None = None) -> None:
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


def mapped(task: Callable[[T], R], items: Sequence[T], most: int | None = None) -> list[R]:
    """`share`, with the results in order."""
    results: dict[int, R] = {}
    share(lambda index: results.update({index: task(items[index])}), range(len(items)), most)
    return [results[index] for index in range(len(items))]
