"""The reports that samplers make as they work, from which a camera estimates the error of every frame."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .structure import Profile


class BoundaryRays(NamedTuple):
    """Where direct rays on and beyond the edge of the field of view cross the disk.

    The arrays are shaped (distance, angle), and row 0 is the edge itself.
    """

    r: np.ndarray
    phi: np.ndarray
    t: np.ndarray


class NullMonitor:
    """A monitor that ignores every report. A camera's `AccuracyMonitor` extends it."""

    is_monitoring = False  # whether it is worth doing more work only to report on it
    measures = False  # whether it checks a rough sum against finer nodes, so that even slight roughness is of use

    def summed(self, flux: Array, steady: bool, profile: Profile | None = None) -> None:
        """Receive the flux of each node from one part of the source, whose structure shows only in those values."""

    def outside(self, brightest: Callable[[BoundaryRays], float]) -> None:
        """Receive a function that gives one part's greatest intensity outside the field of view, over its peak."""
