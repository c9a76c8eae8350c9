"""Gauss–Legendre rules, and their error as their own terms show it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import Backend
from .._backend.select import get_backend
from .sums import null_rules

LARGEST_RULE = 96


def pieces_of(order: int) -> tuple[int, int]:
    """A long rule is made of equal pieces: how many, and the nodes of each."""
    pieces = -(-int(order) // LARGEST_RULE)
    return pieces, -(-int(order) // max(pieces, 1))


@cache
def _legendre_rules() -> list[np.ndarray]:
    """Nodes and weights on [-1, 1], by size. Newton's method finds them all in the time a library takes for five."""
    size, place = np.tril_indices(LARGEST_RULE + 1, -1)
    x, edges = -np.cos(np.pi * (place + 0.75) / (size + 0.5)), np.searchsorted(size, range(1, LARGEST_RULE + 1))
    for _ in range(5):
        value, before = np.ones_like(x), np.zeros_like(x)
        for degree, start in enumerate(edges):
            following = ((2 * degree + 1) * x[start:] * value[start:] - degree * before[start:]) / (degree + 1)
            before[start:], value[start:] = value[start:], following
        slope = size * (before - x * value) / (1 - x * x)
        x = x - value / slope
    return np.split(np.array([x, 2 / ((1 - x * x) * slope**2)]), edges, axis=1)


@cache
def gauss(order: int) -> np.ndarray:
    """Nodes, weights, and the start and end of each node's share of [0, 1]."""
    pieces, size = pieces_of(order)
    x, w = _legendre_rules()[size]
    x, w = ((np.arange(pieces)[:, None] + (x + 1) / 2) / pieces).ravel(), np.tile(w / (2 * pieces), pieces)
    return np.array([x, w, np.cumsum(w) - w, np.cumsum(w)])


def exact_degree(size: ArrayLike, phase: ArrayLike) -> np.ndarray:
    """To which a rule of `size` nodes is exact, beside a wave that turns by `phase` across it."""
    return np.maximum(np.multiply(2, size) - np.divide(phase, 2), 1).astype(int)


def piece_table(order: int, phase: float) -> np.ndarray:
    """For each piece: its nodes, and its `exact_degree` where the wave turns by `phase` in all."""
    pieces, size = pieces_of(order)
    return np.tile([size, int(exact_degree(size, phase / pieces))], (pieces, 1))


def _watched_degrees(order: np.ndarray, degree: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest that the nodes show, up to the one that matters; and a lower one, to give the rate of decay."""
    high = np.maximum(np.minimum(order - 2, degree), 1)
    return high, np.maximum(3 * high // 5, 1)


@cache
def _polynomials(order: int, high: int, low: int) -> np.ndarray:
    """Pairs of degrees, since symmetry can empty either one. Scaled so that each gives the error it would make."""
    degrees = np.array([high, high + 1, low, low + 1])
    values = scipy.special.eval_legendre(degrees, 2 * gauss(order)[0][:, None] - 1)
    return (values * np.sqrt(np.pi * degrees / 2)).astype(np.float32).ravel()


class _NullRules:
    """Estimates errors from the decay of Legendre coefficients, after Berntsen & Espelid (1991)."""

    def __init__(self, backend: Backend, first: np.ndarray, order: np.ndarray, degree: np.ndarray) -> None:
        self._backend, self._judged = backend, (degree > 0) & (order >= 4)
        high, low = _watched_degrees(order, degree)
        self._beyond = (degree - high) / np.maximum(high - low, 1)
        kinds, kind = np.unique(order * 256 + high, return_inverse=True)
        tables = [
            _polynomials(size, top, max(3 * top // 5, 1)) if size else np.zeros(4, np.float32)
            for size, top in np.transpose(np.divmod(kinds, 256)).tolist()
        ]
        starts = np.array([0, *accumulate(map(len, tables))])
        self._rules = backend.to_device(np.transpose([first, order, starts[kind]]), np.int64)
        self._table = backend.to_device(np.concatenate([np.zeros(0, np.float32), *tables]))

    def __call__(self, terms: Array) -> tuple[np.ndarray, np.ndarray]:
        """Give the sum of each rule; and its error and the size of its highest terms, as two rows."""
        sizes = self._backend.xp.empty((len(self._judged), 3), dtype=np.float32)
        null_rules(self._backend, len(sizes), self._rules, self._table, terms, sizes)
        total, high, low = self._backend.to_host(sizes).T
        decay = np.divide(high, low, out=np.ones_like(high), where=high < low)
        error = high * np.maximum(decay, 1e-30) ** np.maximum(self._beyond, 0)
        return total, self._judged * np.array([error, high])


class Estimate(NamedTuple):
    """What the terms of a sum show of its accuracy. The first two are over the sum."""

    error: float  # if the Legendre coefficients go on falling as they do, which they do not at a kink
    roughness: float  # the size of the highest ones, which is the error if they fall no further
    total: float


@dataclass(frozen=True, eq=False)
class Rules:
    """How nodes make up Gauss rules: `lines` of nodes lie along spokes, and `arcs` of spokes go round the origin.

    A line is (nodes, degree, spoke) and an arc (spokes, degree), each following on from the last. The degree is that
    of `piece_table`, or 0 for a line that lost a ray and is no longer a rule.
    """

    backend: Backend
    lines: np.ndarray
    arcs: np.ndarray

    @classmethod
    def joined(cls, backend: Backend, parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> "Rules":
        """From (lines, arcs) that each number their spokes from 0."""
        starts = accumulate((int(arcs[:, 0].sum()) for _, arcs in parts), initial=0)
        lines = [lines + np.array([0, 0, start]) for (lines, _), start in zip(parts, starts, strict=False)]
        arcs = [arcs for _, arcs in parts]
        return cls(backend, np.vstack([np.zeros((0, 3), int), *lines]), np.vstack([np.zeros((0, 2), int), *arcs]))

    @cached_property
    def first(self) -> np.ndarray:
        """The first node of each line."""
        return np.cumsum(self.lines[:, 0]) - self.lines[:, 0]

    @cached_property
    def _estimators(self) -> tuple[_NullRules, _NullRules]:
        spokes = np.cumsum(self.arcs[:, 0]) - self.arcs[:, 0]
        return (
            _NullRules(self.backend, self.first, *self.lines.T[:2]),
            _NullRules(get_backend("numpy"), spokes, *self.arcs.T),
        )

    def estimate(self, terms: Array, least_total: float = 0.0) -> Estimate:
        """Judge the sum of `terms`. Errors count against `least_total` if that is more than the sum."""
        along, around = self._estimators
        totals, radial = along(terms)
        by_spoke = np.bincount(self.lines[:, 2], totals, self.arcs[:, 0].sum())
        total = float(by_spoke.sum())
        if not total > 0:
            return Estimate(0.0, 0.0, 0.0)
        angular = around((by_spoke / total).astype(np.float32))[1]
        error, roughness = (radial.sum(axis=1) + total * angular.sum(axis=1)) / max(total, least_total)
        return Estimate(float(error), float(roughness), total)

    def beside(self, node: np.ndarray) -> np.ndarray:
        """The node at the same place on the next spoke, or the node itself where that spoke is built otherwise."""
        order, _, spoke = self.lines.T
        line = np.searchsorted(self.first, node, "right") - 1
        count = np.bincount(spoke, minlength=spoke.max() + 2)
        other = np.minimum(line + count[spoke[line]], len(order) - 1)
        same = (spoke[other] == spoke[line] + 1) & (count[spoke[other]] == count[spoke[line]])
        same &= (order[other] == order[line]) & ~np.isin(spoke[other], np.cumsum(self.arcs[:, 0]))
        return np.where(same, node + self.first[other] - self.first[line], node)
