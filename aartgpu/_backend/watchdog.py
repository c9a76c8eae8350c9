"""Split a kernel's items into launches that end before a display's watchdog stops them, which takes about 2 s."""

from collections.abc import Iterator

import numpy as np

from .base import Cost

# Costs are counted in rays, and a ray is about this many float64 instructions: `bench/run.py gpu_estimates`.
INSTRUCTIONS_OF_A_RAY = 1500
# The work of one multiprocessor in one launch. The slowest do 2 instructions in each ns, so this is an estimated 0.4 s.
# That leaves room for a kernel whose cost is too low by half, as a test allows.
RAYS_A_MULTIPROCESSOR = 1 << 19


def launch_ranges(count: int, cost: Cost, multiprocessors: int) -> Iterator[range]:
    """Give the items of each launch. Each has at least one for every multiprocessor, as fewer would end no sooner."""
    budget = RAYS_A_MULTIPROCESSOR * multiprocessors
    work_before = np.append(0, np.cumsum(cost)) if isinstance(cost, np.ndarray) else None
    first = 0
    while first < count:
        if work_before is None:
            affordable = int(budget // cost)
        else:
            affordable = int(np.searchsorted(work_before, work_before[first] + budget, side="right")) - 1 - first
        last = min(first + max(affordable, multiprocessors), count)
        yield range(first, last)
        first = last
