"""Divide the rays of a picture's tiles into rounds, so that no tile alone can outlast a display's watchdog."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._backend.base import Cost
from .._backend.watchdog import RAYS_A_MULTIPROCESSOR
from .tiles import ALONG, LAST, RAYS, STEPS

COST_OF_A_RAY = 2  # with its cell and its shading, in bare rays. Counted: `bench/run.py gpu_estimates`
_ALL_RAYS = 2**31 - 1


class LaunchRound(NamedTuple):
    """The rays of every job from `first_ray` up to `last_ray`, and their cost for each tile."""

    cost: Cost
    first_ray: int = 0
    last_ray: int = _ALL_RAYS


def rounds_for(jobs: np.ndarray) -> Iterator[LaunchRound]:
    """Give the rounds for these jobs, which are shaped (tile, layer, field). Only a sharp edge makes more than one."""
    rays = jobs[..., RAYS].astype(np.int64)
    # Each radial line also finds its two ends by bisection, and a step takes half a ray's work.
    bisections = np.where(jobs[..., LAST] > 0, jobs[..., ALONG].astype(np.int64) * jobs[..., STEPS], 0)
    cost = COST_OF_A_RAY * rays + bisections
    cost_by_ray = cost / np.maximum(rays, 1)
    is_heavy = cost.sum(axis=1) > RAYS_A_MULTIPROCESSOR
    if not is_heavy.any():
        yield LaunchRound(cost.sum(axis=1))
        return
    length = int(RAYS_A_MULTIPROCESSOR / cost_by_ray[is_heavy].sum(axis=1).max())
    for first in range(0, rays.max(), length):
        yield LaunchRound((cost_by_ray * np.clip(rays - first, 0, length)).sum(axis=1), first, first + length)
