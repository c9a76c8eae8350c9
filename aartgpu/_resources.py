"""What the machine has: threads, memory and disk."""

import os
import shutil
from functools import cache
from pathlib import Path

import psutil

from ._errors import InputError, ResourceError


def _whole_setting(name: str) -> int | None:
    text = os.environ.get(name, "").strip()
    if not text:
        return None
    if not (text.isdecimal() and int(text) > 0):
        raise InputError(f"{name} must be a positive whole number, not {text!r}")
    return int(text)


def thread_count() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(_whole_setting("AARTGPU_THREADS") or allowed or 1, 1024)


@cache
def _cgroup_limit() -> int | None:
    """Batch schedulers and containers cap memory below what the machine reports."""
    try:
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return None
    limits = []
    for _, controller, path in groups:
        name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
        for level in (Path(path), *Path(path).parents) if name else ():
            try:
                limits.append(int(Path(f"/sys/fs/cgroup/{controller}/{level}/{name}").read_text()))
            except (OSError, ValueError):
                continue
    return min(limits, default=None)


def free_memory() -> int:
    """Bytes that this process may still take."""
    free = psutil.virtual_memory().available
    setting = _whole_setting("AARTGPU_MEMORY_MB")
    for limit in (_cgroup_limit(), setting and setting * 10**6):
        if limit:
            free = min(free, max(0, limit - psutil.Process().memory_info().rss))
    return free


def size_text(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9)):
        if size >= scale:
            return f"{size / scale:.3g} {unit}"
    return f"{size / 1e6:.3g} MB"


def require(needed: float, free: float, resource: str, what: str, advice: str) -> None:
    if not needed <= free:
        raise ResourceError(
            f"{what} needs about {size_text(needed)} of {resource}, but {size_text(free)} is free: {advice}"
        )


def require_memory(needed: float, what: str, advice: str) -> None:
    require(needed, free_memory(), "memory", what, advice)


def require_disk(needed: float, folder: Path, what: str, advice: str) -> None:
    existing = next(place for place in (folder.absolute(), *folder.absolute().parents) if place.exists())
    require(needed, shutil.disk_usage(existing).free, f"disk in {existing}", what, advice)
