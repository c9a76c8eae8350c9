"""The limits that batch schedulers and containers set below what the machine reports. Both versions of cgroups."""

import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")
_UNLIMITED = 1 << 60  # version 1 says "no limit" with a huge number


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _number(path: Path) -> int | None:
    words = _words(path)
    return int(words[0]) if words and words[0].isdecimal() else None


def _groups(controller: str) -> Iterator[Path]:
    """List the folders of our cgroup and of all above it, since each of their limits binds."""
    for line in _words(_MEMBERSHIP):
        controllers, _, path = line.partition(":")[2].partition(":")
        if path and (not controllers or controller in controllers.split(",")):
            # Version 2 has one tree. Version 1 has one for each controller, or for several together.
            trees = {controllers, controller} if controllers else {""}
            for level in Path(path), *Path(path).parents:
                yield from (_MOUNT / tree / str(level).lstrip("/") for tree in trees)


@cache
def _memory_limits() -> list[tuple[Path, int]]:
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    found = ((group, _number(group / name)) for group in _groups("memory") for name in names)
    return [(group, limit) for group, limit in found if limit is not None and limit < _UNLIMITED]


def memory_left(own: int) -> float:
    """Count the bytes left under the tightest limit, of which this process uses `own`.

    Every process of a group counts against its limit. Cached files do not, since the kernel drops them at need.
    """
    left = math.inf
    for group, limit in _memory_limits():
        used = _number(group / "memory.current") or _number(group / "memory.usage_in_bytes") or 0
        words = _words(group / "memory.stat")
        counts = dict(zip(words[::2], words[1::2], strict=False))
        cached = sum(int(counts.get(f"total_{name}", counts.get(name, 0))) for name in ("inactive_file", "active_file"))
        left = min(left, limit - (used - cached if used else own))
    return max(left, 0)


@cache
def cpu_quota() -> float:
    """Give the tightest quota, in cores. More threads than this only make the kernel stop them all in turn."""
    quota = math.inf
    for group in _groups("cpu"):
        words = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            quota = min(quota, int(words[0]) / int(words[1]))
    return quota
