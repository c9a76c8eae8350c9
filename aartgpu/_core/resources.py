"""What the machine has: threads, memory and disk."""

import math
import os
import shutil
from pathlib import Path

import psutil

from .cgroups import cpu_quota, memory_left
from .errors import InputError, ResourceError


def _whole_setting(name: str) -> int | None:
    """Read a positive whole number from an environment variable, or give None if it is unset."""
    text = os.environ.get(name, "").strip()
    if not text:
        return None
    if not (text.isdecimal() and int(text) > 0):
        raise InputError(f"{name} must be a positive whole number, not {text!r}")
    return int(text)


def thread_count() -> int:
    """Count the threads to use: AARTGPU_THREADS, or else all that the affinity mask and a cgroup allow."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(_whole_setting("AARTGPU_THREADS") or math.ceil(min(allowed, cpu_quota())), 1024)


def free_memory() -> int:
    """Count the bytes that this process may still take."""
    own = psutil.Process().memory_info().rss
    setting = _whole_setting("AARTGPU_MEMORY_MB")
    allowed = max(0, setting * 10**6 - own) if setting else math.inf
    return int(min(psutil.virtual_memory().available, memory_left(own), allowed))


def size_text(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9)):
        if size >= scale:
            return f"{size / scale:.3g} {unit}"
    return f"{size / 1e6:.3g} MB"


def require(needed: float, free: float, resource: str, what: str, advice: str) -> None:
    """Refuse a request, described by `what`, that needs more bytes of a resource than are free."""
    if not needed <= free:
        raise ResourceError(
            f"{what} needs about {size_text(needed)} of {resource}, but {size_text(free)} is free: {advice}"
        )


def require_memory(needed: float, what: str, advice: str) -> None:
    require(needed, free_memory(), "memory", what, advice)


def require_disk(needed: float, folder: Path, what: str, advice: str) -> None:
    existing = next(place for place in (folder.absolute(), *folder.absolute().parents) if place.exists())
    require(needed, shutil.disk_usage(existing).free, f"disk in {existing}", what, advice)
