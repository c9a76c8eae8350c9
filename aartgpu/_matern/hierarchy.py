"""Galerkin coarse grids, for any shape of grid. They serve every frequency."""

from dataclasses import dataclass

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend
from .solver_kernels import as_planes
from .stencil import ENTRIES, TIME, coarsen, matrix_entries

_COARSEST = 64  # cells, solved directly


def _interpolation(position: np.ndarray, length: float, periodic: bool) -> np.ndarray:
    """The weights, (fine, 2), of coarse nodes i // 2 - 1 + i % 2 and the next, where coarse nodes are the odd ones.

    Positions run from a zero edge at 0 to one at `length`, or round a circle of that length.
    """
    count = len(position)
    ends = (position[-1] - length, position[0] + length) if periodic else (0.0, length)
    padded = np.r_[ends[0], position, ends[1]]
    before = (padded[2:] - position) / (padded[2:] - padded[:-2])
    weight = np.where(np.arange(count)[:, None] % 2, [1.0, 0.0], np.transpose([before, 1 - before]))
    if (
        not periodic or count % 2
    ):  # two even nodes meet across an odd periodic edge; each then copies its coarse neighbour
        weight[0] = 0, 1 if periodic else weight[0, 1]
    if count % 2:
        weight[-1] = 1 if periodic else weight[-1, 0], 0
    return weight


@dataclass(frozen=True)
class AxisTransfer:
    prolong: tuple[np.ndarray, np.ndarray]  # indices and weights, (fine, 2)
    restrict: tuple[np.ndarray, np.ndarray]  # (coarse, 3)
    position: np.ndarray  # of the coarse nodes

    @classmethod
    def halving(cls, position: np.ndarray, length: float, periodic: bool) -> "AxisTransfer":
        fine, weight = np.arange(len(position)), _interpolation(position, length, periodic)
        index = ((fine // 2 - 1 + fine % 2)[:, None] + [0, 1]) % (len(fine) // 2)
        children: Array = (fine[1::2, None] + [-1, 0, 1]) % len(fine)
        return cls((index, weight), (children, weight[children, [1, 0, 0]]), position[1::2])

    @classmethod
    def identity(cls, position: np.ndarray) -> "AxisTransfer":
        nodes = np.arange(len(position))[:, None]
        same = [(np.tile(nodes, taps), np.tile(np.eye(taps)[0], (len(nodes), 1))) for taps in (2, 3)]
        return cls(same[0], same[1], position)

    def shares(self) -> np.ndarray:
        """As `coarsen` in cuda/matern/operator.cu takes them."""
        (index, weight), (children, collected) = self.prolong, self.restrict
        near = (children[..., None] + [-1, 0, 1]) % len(index)
        beside = (np.arange(len(children))[:, None] + [-1, 0, 1]) % len(children)
        reaches = index[near][..., None, :] == beside[:, None, None, :, None]
        spread = (weight[near][..., None, :] * reaches).sum(axis=-1)
        return collected[..., None, None] * np.concatenate([spread, weight[near].sum(axis=-1)[..., None]], axis=-1)


@dataclass(frozen=True)
class Level:
    stencil: Array
    axes: list[AxisTransfer]  # to the next grid


class Hierarchy:
    def __init__(self, backend: Backend, table: Array, size: tuple[float, float], periodic: bool) -> None:
        self.backend, self.levels, shape = backend, list[Level](), table.shape[:2]
        positions, lengths = [np.arange(1.0, count + 1) for count in shape], [count + (not periodic) for count in shape]
        while shape[0] * shape[1] > _COARSEST or not self.levels:
            # An axis that is already the coarser one waits, so that cells become square.
            steps = [width / count if count >= 6 else np.inf for width, count in zip(size, shape, strict=True)]
            axes = [
                AxisTransfer.halving(position, length, periodic)
                if step < 1.5 * min(steps)
                else AxisTransfer.identity(position)
                for position, length, step in zip(positions, lengths, steps, strict=True)
            ]
            self.levels.append(Level(table, axes))
            positions, tables = [axis.position for axis in axes], list[Array]()
            for axis in axes:
                tables += backend.to_device(axis.restrict[0], np.int32), backend.to_device(axis.shares())
            fine, shape = table, tuple(map(len, positions))
            table = backend.xp.empty((*shape, ENTRIES), dtype=np.float32)
            coarsen(backend, *shape, *fine.shape[:2], *tables, fine, table)
        table, self._coarsest = backend.to_host(table), np.zeros((shape[0] * shape[1],) * 2, complex)
        values, places = matrix_entries(table)
        np.add.at(self._coarsest, places, values)
        self._coarsest_time = np.diag(table[..., TIME].ravel().astype(np.float64))

    def coarsest_inverse(self, symbols: np.ndarray) -> Array:
        odd, even = symbols.transpose(1, 0, 2)[..., None, None]
        matrices = self._coarsest.real + 1j * odd * self._coarsest.imag + even * self._coarsest_time
        return self.backend.to_device(as_planes(np.linalg.inv(matrices).transpose(0, 2, 3, 1)), np.float32)
