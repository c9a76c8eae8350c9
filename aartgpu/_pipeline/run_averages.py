"""Sums over a run's frames, kept up as its blocks are finished."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from .._config.build import Setup
from .._imaging.noise import add_noise
from . import run_blocks
from .measure import snapshot_frames
from .run_folder import Folder

TALLIED = r"sum:|\d+:(centroid|(spectrum/)?light_curve/)"  # the arrays of a block that a result takes from here
_NOT_NEEDED = rf"(?!{TALLIED}|\d+:(spectrum/)?visibility/I$)"


def as_observed(setup: Setup, frame: int, visibilities: np.ndarray) -> np.ndarray:
    assert setup.cuts
    return add_noise(visibilities, setup.cuts.noise, setup.cuts.seed, frame=frame).astype(visibilities.dtype)


class Tally:
    """Blocks are read back and added in order, so the sums are the same however the run was broken up or spread.

    `averaged` gets each number of frames that the ring is fitted to, and their incoherent average.
    """

    def __init__(self, setup: Setup, folder: Folder, averaged: Callable[[int, np.ndarray], object]) -> None:
        self._setup, self._folder, self._averaged = setup, folder, averaged
        self._blocks, self._finished = run_blocks.split(len(setup.times)), set[range]()
        self._sums, self._curves = dict[str, np.ndarray](), defaultdict[str, list[np.ndarray]](list)
        self.frames = 0  # that have been added

    def _add(self, name: str, values: np.ndarray) -> None:
        self._sums[name] = self._sums[name] + values if name in self._sums else values

    def _add_visibilities(self, frame: int, values: np.ndarray) -> None:
        seen = as_observed(self._setup, frame, values).astype(complex)
        self._add("visibility/coherent_mean", seen)
        self._add("visibility/incoherent_mean", abs(seen))
        if frame + 1 in self._setup.ring_counts:
            self._averaged(frame + 1, self._sums["visibility/incoherent_mean"] / (frame + 1))

    def finished(self, block: range) -> None:
        self._finished.add(block)
        for following in self._blocks[-(-self.frames // len(self._blocks[0])) :]:
            if following not in self._finished:
                break
            for frame, name, values in run_blocks.read_block(self._folder, following, skip=_NOT_NEEDED):
                if frame == "sum":
                    self._add(name, values)
                elif name == "visibility/I":
                    self._add_visibilities(int(frame), values)
                elif name == "spectrum/visibility/I":
                    self._add("spectrum/visibility/incoherent_mean", abs(values.astype(complex)))
                else:
                    self._curves[name].append(values)
            self.frames = following.stop

    def means(self) -> dict[str, np.ndarray]:
        return {name: total / self.frames for name, total in self._sums.items()}

    def curves(self) -> dict[str, np.ndarray]:
        return {name: np.array(values) for name, values in self._curves.items()}

    def stacks(self) -> dict[str, run_blocks.Stack]:
        """Of the arrays that are too large to keep. Only frames that have been added can be read."""
        count = len(self._setup.times)
        frames = {
            "image/snapshots": snapshot_frames(count),
            **({"visibility/I": range(count)} if self._setup.cuts else {}),
        }
        folder = self._folder
        return {
            name: run_blocks.Stack(folder.work, folder.stamp, name, each, self._blocks) for name, each in frames.items()
        }
