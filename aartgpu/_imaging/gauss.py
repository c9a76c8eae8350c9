"""Gauss–Legendre rules, and estimates of their error from their own terms."""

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

LARGEST_RULE = 96  # nodes. A longer rule is made of equal pieces


def pieces_of(order: int) -> tuple[int, int]:
    """Give the number of equal pieces that make up a rule of at least `order` nodes, and the nodes of each."""
    pieces = -(-int(order) // LARGEST_RULE)
    return pieces, -(-int(order) // max(pieces, 1))


@cache
def _legendre_rules() -> list[np.ndarray]:
    """Give the nodes and weights on [-1, 1] of the rules of every size up to `LARGEST_RULE`, indexed by size.

    The nodes are the roots of the Legendre polynomial P_m, and the weights are 2 / ((1 - x²) P_m′(x)²). Newton's method
    finds them for all sizes at once, in the time that a library takes for five.
    """
    size, index = np.tril_indices(LARGEST_RULE + 1, -1)
    x = -np.cos(np.pi * (index + 0.75) / (size + 0.5))
    starts = np.searchsorted(size, range(1, LARGEST_RULE + 1))
    for _ in range(5):
        value = np.ones_like(x)
        previous = np.zeros_like(x)
        # This is the recurrence (k + 1) P_(k+1) = (2k + 1) x P_k - k P_(k-1), which each rule leaves at its own size.
        for degree, start in enumerate(starts):
            following = ((2 * degree + 1) * x[start:] * value[start:] - degree * previous[start:]) / (degree + 1)
            previous[start:] = value[start:]
            value[start:] = following
        slope = size * (previous - x * value) / (1 - x * x)
        x = x - value / slope
    weights = 2 / ((1 - x * x) * slope**2)
    return np.split(np.array([x, weights]), starts, axis=1)


@cache
def gauss(order: int) -> np.ndarray:
    """Give a rule on [0, 1] as four rows: its nodes, their weights, and the start and the end of each node's cell."""
    pieces, size = pieces_of(order)
    x, w = _legendre_rules()[size]
    nodes = ((np.arange(pieces)[:, None] + (x + 1) / 2) / pieces).ravel()
    weights = np.tile(w / (2 * pieces), pieces)
    ends = np.cumsum(weights)
    return np.array([nodes, weights, ends - weights, ends])


def exact_degree(size: ArrayLike, phase: ArrayLike) -> np.ndarray:
    """Give the degree of polynomial that a rule of `size` nodes integrates, times a wave that turns by `phase`."""
    return np.maximum(np.multiply(2, size) - np.divide(phase, 2), 1).astype(int)


def piece_table(order: int, phase: float) -> np.ndarray:
    """Give the nodes and the `exact_degree` of each piece of a rule, across all of which a wave turns by `phase`."""
    pieces, size = pieces_of(order)
    return np.tile([size, int(exact_degree(size, phase / pieces))], (pieces, 1))


def _tested_degrees(order: np.ndarray, degree: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the highest degree up to `degree` that the nodes can show, and a lower one to find the rate of decay."""
    high = np.maximum(np.minimum(order - 2, degree), 1)
    return high, np.maximum(3 * high // 5, 1)


@cache
def _null_rule_table(order: int, high: int) -> np.ndarray:
    """Tabulate four Legendre polynomials at a rule's nodes, each scaled so that it gives the error it would make.

    They are the two `_tested_degrees`, each with the next, since symmetry can empty either the even or the odd terms.
    """
    if not order:
        return np.zeros(4, np.float32)
    low = max(3 * high // 5, 1)
    degrees = np.array([high, high + 1, low, low + 1])
    values = scipy.special.eval_legendre(degrees, 2 * gauss(order)[0][:, None] - 1)
    return (values * np.sqrt(np.pi * degrees / 2)).astype(np.float32).ravel()


class _NullRules:
    """An estimator of the errors of many Gauss rules, after Berntsen & Espelid (1991).

    It finds the Legendre coefficients of each rule's terms at two degrees, and carries their decay on to the `degree`
    at which the rule stops being exact. Rule k has the `order[k]` terms from `first[k]` on.
    """

    def __init__(self, backend: Backend, first: np.ndarray, order: np.ndarray, degree: np.ndarray) -> None:
        self._backend = backend
        self._has_estimate = (degree > 0) & (order >= 4)
        high, low = _tested_degrees(order, degree)
        self._decays_left = (degree - high) / np.maximum(high - low, 1)
        # Rules with the same order and the same high degree share a table.
        kinds, kind = np.unique(order * 256 + high, return_inverse=True)
        tables = [_null_rule_table(*divmod(code, 256)) for code in kinds.tolist()]
        starts = np.array([0, *accumulate(map(len, tables))])
        self._rules = backend.to_device(np.transpose([first, order, starts[kind]]), np.int64)
        self._table = backend.to_device(np.concatenate([np.zeros(0, np.float32), *tables]))

    def __call__(self, terms: Array) -> tuple[np.ndarray, np.ndarray]:
        """Give the sum of each rule; and its error and the size of its highest terms, as two rows."""
        sizes = self._backend.xp.empty((len(self._has_estimate), 3), dtype=np.float32)
        null_rules(self._backend, len(sizes), self._rules, self._table, terms, sizes)
        total, high, low = self._backend.to_host(sizes).T
        decay = np.divide(high, low, out=np.ones_like(high), where=high < low)
        error = high * np.maximum(decay, 1e-30) ** np.maximum(self._decays_left, 0)
        return total, self._has_estimate * np.array([error, high])


class ErrorEstimate(NamedTuple):
    """What the terms of a sum show of its accuracy. The first two fields are relative to the sum."""

    error: float  # if the Legendre coefficients go on falling as they do, which they do not at a kink
    roughness: float  # the size of the highest ones, which is the error if they fall no further
    total: float


@dataclass(frozen=True, eq=False)
class Rules:
    """How a camera's nodes make up Gauss rules, along the radial lines of the screen and round its origin.

    Each row of `lines` is a rule along part of a radial line, as (nodes, degree, index of the radial line). Each row of
    `arcs` is a rule in angle, as (radial lines, degree). In both, a rule starts where the last one ended. The degree is
    that of `piece_table`, or 0 for a line that lost a ray and so is no longer a rule.
    """

    backend: Backend
    lines: np.ndarray
    arcs: np.ndarray

    @classmethod
    def joined(cls, backend: Backend, parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> "Rules":
        """Join several pairs of (lines, arcs), each of which numbers its radial lines from 0."""
        all_lines = [np.zeros((0, 3), int)]
        all_arcs = [np.zeros((0, 2), int)]
        first_radial_line = 0
        for lines, arcs in parts:
            all_lines.append(lines + np.array([0, 0, first_radial_line]))
            all_arcs.append(arcs)
            first_radial_line += int(arcs[:, 0].sum())
        return cls(backend, np.vstack(all_lines), np.vstack(all_arcs))

    @cached_property
    def _first_nodes(self) -> np.ndarray:
        return np.cumsum(self.lines[:, 0]) - self.lines[:, 0]

    @cached_property
    def _radial_estimator(self) -> _NullRules:
        order, degree, _ = self.lines.T
        return _NullRules(self.backend, self._first_nodes, order, degree)

    @cached_property
    def _angular_estimator(self) -> _NullRules:
        order, degree = self.arcs.T
        return _NullRules(get_backend("numpy"), np.cumsum(order) - order, order, degree)

    def estimate(self, terms: Array, least_total: float = 0.0) -> ErrorEstimate:
        """Estimate the error of the sum of `terms`. It counts against `least_total` if that is more than the sum."""
        line_totals, radial_errors = self._radial_estimator(terms)
        by_radial_line = np.bincount(self.lines[:, 2], line_totals, self.arcs[:, 0].sum())
        total = float(by_radial_line.sum())
        if not total > 0:
            return ErrorEstimate(0.0, 0.0, 0.0)
        _, angular_errors = self._angular_estimator((by_radial_line / total).astype(np.float32))
        error, roughness = (radial_errors.sum(axis=1) + total * angular_errors.sum(axis=1)) / max(total, least_total)
        return ErrorEstimate(float(error), float(roughness), total)

    def angular_neighbours(self, node: np.ndarray) -> np.ndarray:
        """Give the node at the same place on the next radial line, or the node itself where that line is unlike."""
        order, _, radial_line = self.lines.T
        rule = np.searchsorted(self._first_nodes, node, "right") - 1
        rule_counts = np.bincount(radial_line, minlength=radial_line.max() + 2)
        other = np.minimum(rule + rule_counts[radial_line[rule]], len(order) - 1)
        is_alike = radial_line[other] == radial_line[rule] + 1
        is_alike &= rule_counts[radial_line[other]] == rule_counts[radial_line[rule]]
        is_alike &= order[other] == order[rule]
        is_alike &= ~np.isin(radial_line[other], np.cumsum(self.arcs[:, 0]))  # it must not start a new arc
        return np.where(is_alike, node + self._first_nodes[other] - self._first_nodes[rule], node)
