"""The baselines of a Fourier sum, under a key that is quick to make, so that each frame finds their plan at once."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from .._core.resources import require_memory


class UVPoints(NamedTuple):
    key: Hashable
    longest: float
    points: Callable[[], tuple[np.ndarray, np.ndarray]]  # flat u and v in Gλ, needed only for a new plan

    @classmethod
    def scattered(cls, u: np.ndarray, v: np.ndarray) -> "UVPoints":
        return cls(
            ("scattered", u.tobytes(), v.tobytes()), float(np.sqrt((u * u + v * v).max(initial=0))), lambda: (u, v)
        )

    @classmethod
    def radial(cls, baselines: np.ndarray, angles: np.ndarray) -> "UVPoints":
        """`angles` are in degrees from +α."""

        def points() -> tuple[np.ndarray, np.ndarray]:
            what, turn = f"{angles.size} × {baselines.size} visibilities", np.radians(angles)
            require_memory(120 * baselines.size * angles.size, what, "ask for fewer")
            return np.outer(np.cos(turn), baselines).ravel(), np.outer(np.sin(turn), baselines).ravel()

        return cls(("radial", baselines.tobytes(), angles.tobytes()), float(abs(baselines).max(initial=0)), points)
