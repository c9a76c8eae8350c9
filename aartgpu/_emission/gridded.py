"""A source given on a grid."""

from dataclasses import dataclass, field

import numpy as np

from .. import _checks
from .._geometry.view import View
from .cube import Cube
from .cube_sampler import TAPS, CubeSampler, check_interpolation
from .flows import AnyFlow
from .profiles import FAINT
from .source import Points, Sampler, Source


@dataclass(frozen=True, eq=False)
class GriddedSource(Cube, Source):
    """Intensities `values[t, x, y]`, periodic over `duration` and dark beyond a square of width `size`.

    `values` is an array, or anything sliceable with a shape, which is then read by windows of time.
    Frame k is at `start` + k `duration` / nt, and node i at `centre` - `size` / 2 + i `size` / nx.
    `interpolation` is "linear" or "cubic".
    """

    interpolation: str = field(default="linear", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_interpolation(self, _checks.choice("interpolation", self.interpolation, TAPS))

    def _sampler(self, points: Points) -> Sampler:
        return CubeSampler(self, points, self.interpolation, None)

    def _doubts(self, view: View, flow: AnyFlow) -> list[str]:
        nt = self.values.shape[0]
        brightest = np.max([self._frame(index, 0) for index in {0, nt // 3, 2 * nt // 3}], axis=0)
        edge = max(brightest[[0, -1]].max(), brightest[:, [0, -1]].max())
        if edge <= FAINT * brightest.max():
            return []
        return [
            f"the source is still {edge / brightest.max():.1g} of its peak at the edge of its own grid, "
            "and that edge spoils long baselines: taper it, or use a wider grid"
        ]
