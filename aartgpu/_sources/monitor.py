"""What samplers report as they work, so that a movie can judge every frame."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .structure import Profile


class BoundaryRays(NamedTuple):
    """Direct rays on and beyond the edge of the field of view, shaped (distance, angle). Row 0 is the edge itself."""

    r: np.ndarray
    phi: np.ndarray
    t: np.ndarray


class NullMonitor:
    """This one ignores it all."""

    is_monitoring = False  # whether it is worth doing more work only to report on it
    measures = False  # whether it checks a rough sum against finer nodes, so that even slight roughness is of use

    def summed(self, flux: Array, steady: bool, profile: Profile | None = None) -> None:
        """The flux of each node from one part of the source, whose detail shows only in those values."""

    def outside(self, brightest: Callable[[BoundaryRays], float]) -> None:
        """A way to find the brightest that one part is outside the field of view, over its peak."""
