"""Two small numerical steps that many packages need: bisection, and the wrapping of angles."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

Angle = TypeVar("Angle", float, np.ndarray)


def arithmetic_mean(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (low + high) / 2


def geometric_mean(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.sqrt(low * high)


def bisect(
    is_beyond: Callable[[np.ndarray], np.ndarray],
    low: np.ndarray,
    high: np.ndarray,
    steps: int | np.ndarray,
    middle_of: Callable[[np.ndarray, np.ndarray], np.ndarray] = arithmetic_mean,
) -> tuple[np.ndarray, np.ndarray]:
    """Narrow each bracket round the point at which `is_beyond` turns true, and return its two ends.

    `steps` may differ from bracket to bracket. The kernels use the same steps, in cuda/backend/bisection.cuh.
    """
    for step in range(int(np.max(steps, initial=0))):
        middle = middle_of(low, high)
        beyond = is_beyond(middle)
        is_unfinished = step < steps
        low = np.where(is_unfinished & ~beyond, middle, low)
        high = np.where(is_unfinished & beyond, middle, high)
    return low, high


def wrap_angle(angle: Angle, period: float = 2 * math.pi) -> Angle:
    """Add whole periods to an angle, so that it lies from -period/2 up to period/2."""
    return (angle + period / 2) % period - period / 2
