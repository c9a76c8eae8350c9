"""The traced nodes of a camera: one array a quantity, layer after layer, and within each layer cone after cone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Protocol

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend, chunks
from .._backend.results import DeviceResult, gather
from .._backend.unpickling import rebuilt_by
from .._core.errors import ResourceError
from .._core.types import Tracer
from .._geodesics.band_coordinates import BandCoordinates
from .._geodesics.trace import Rays
from .._geodesics.tracing_kernels import crossings
from .._geodesics.view import View
from .gauss import Rules
from .lines import Lines, close_gaps, count_hits

COLUMNS = {
    "alpha": np.float64,
    "beta": np.float64,
    "area": np.float32,
    "r": np.float64,
    "phi": np.float64,
    "t": np.float64,
    "sign_r": np.float32,
}
MOST_NODES = 2**31 - 1
_BYTES_A_NODE = 140  # with a source, a frame and its Fourier plan


class Layer(Protocol):
    """All or part of one cone's layer."""

    chart: BandCoordinates

    @property
    def estimate(self) -> float: ...

    @property
    def plan(self) -> Sequence[object]: ...

    def lines(self) -> DeviceResult[Lines]:
        """Asked for once the estimate has been found affordable. No line is empty."""


def require_room(backend: Backend, count: float, rows: int = 4) -> None:
    advice = "use a coarser spacing or tolerance, a shorter longest baseline or a smaller field of view"
    backend.require_memory((_BYTES_A_NODE + 4 * max(rows - 4, 0)) * count, f"a camera of {count:.3g} rays", advice)
    if count > MOST_NODES:
        raise ResourceError(f"a camera holds at most {MOST_NODES} rays, not {count:.3g}: {advice}")


def _running(counts: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(counts, dtype=np.int64))


def _rules_of(backend: Backend, layers: Sequence[Lines], hits: np.ndarray) -> Rules:
    whole = Rules.joined(backend, [lines.rules for lines in layers if lines.rules])
    order, degree, spoke = whole.lines.T
    return Rules(backend, np.transpose([hits, degree * (hits == order), spoke])[hits > 0], whole.arcs)


@dataclass(frozen=True, eq=False)
class Nodes:
    backend: Backend
    view: View
    cones: tuple[float, ...]
    bounds: tuple[int, ...]  # of each cone's part of each layer
    columns: dict[str, Array]
    shape: Array  # (rows, at least the count), as cuda/imaging/cell.cuh takes it
    rules: Rules | None = None

    @classmethod
    def uploaded(
        cls,
        backend: Backend,
        view: View,
        cones: tuple[float, ...],
        bounds: tuple[int, ...],
        columns: dict[str, np.ndarray],
        shape: np.ndarray,
        rules: tuple[np.ndarray, np.ndarray] | None,
    ) -> "Nodes":
        with backend.active():
            held = {name: backend.to_device(columns[name], dtype) for name, dtype in COLUMNS.items()}
            cells = backend.to_device(shape if shape.size else np.zeros((0, 0)), np.float32)
            return cls(backend, view, cones, bounds, held, cells, rules and Rules(backend, *rules))

    def __reduce__(self) -> tuple[object, ...]:
        """Through the host, since a pickled CuPy array forgets its device."""
        with self.backend.active():
            columns = {name: self.backend.to_host(column) for name, column in self.columns.items()}
            shape = self.backend.to_host(self.shape[:, : self.count])
        rules = self.rules and (self.rules.lines, self.rules.arcs)
        return rebuilt_by(Nodes.uploaded, self.backend, self.view, self.cones, self.bounds, columns, shape, rules)

    @classmethod
    def trace(
        cls, backend: Backend, cones: tuple[float, ...], layers: Sequence[Layer], tracer: Tracer, rows: int
    ) -> "Nodes":
        """`layers` are in the order of the nodes, and their cells' shapes have so many `rows`."""
        require_room(backend, sum(layer.estimate for layer in layers), rows)
        charts = [layer.chart for layer in layers]
        xp, found = backend.xp, backend.fetch(gather([layer.lines() for layer in layers]))
        starts = _running(np.concatenate([lines.counts for lines in found]))
        edges, first = _running(np.array([len(lines.counts) for lines in found])).tolist(), backend.to_device(starts)
        columns = {name: xp.empty(int(starts[-1]), dtype=dtype) for name, dtype in COLUMNS.items()}
        shape = xp.empty((rows, int(starts[-1]) * bool(rows)), dtype=np.float32)
        for k, (chart, lines) in enumerate(zip(charts, found, strict=True)):
            lines.place(first[edges[k] :], columns["alpha"], columns["beta"], columns["area"], shape)
            alpha, beta, _, *out = (column[starts[edges[k]] : starts[edges[k + 1]]] for column in columns.values())
            crossings(backend, chart.view, chart.n, alpha, beta, "exact" if chart.n else tracer, out, chart.cone)
        hits = xp.empty(edges[-1], dtype=np.int32)
        count_hits(backend, hits.size, first, columns["sign_r"], hits)
        kept = _running(hits := backend.to_host(hits))
        if kept[-1] < starts[-1]:
            others = [*(columns[name] for name in COLUMNS if name != "sign_r"), *(shape[k] for k in range(rows))]
            close_gaps(backend, first, backend.to_device(kept), columns["sign_r"], others)
        columns = {name: column[: kept[-1]] for name, column in columns.items()}
        rules = _rules_of(backend, found, hits) if rows else None
        parts = [chart.n * len(cones) + cones.index(chart.cone) for chart in charts]
        bounds = kept[edges][np.searchsorted(parts, range((charts[-1].n + 1) * len(cones) + 1))]
        return cls(backend, charts[0].view, cones, tuple(bounds.tolist()), columns, shape, rules)

    @property
    def offsets(self) -> tuple[int, ...]:
        """Layer n is offsets[n]:offsets[n + 1]."""
        return self.bounds[:: len(self.cones)]

    @property
    def parts(self) -> dict[tuple[int, float], slice]:
        """By layer and cone."""
        keys = product(range(len(self.offsets) - 1), self.cones)
        return {key: slice(*ends) for key, ends in zip(keys, pairwise(self.bounds), strict=True)}

    @property
    def count(self) -> int:
        return self.bounds[-1]

    def span(self, layers: range) -> slice:
        return slice(self.offsets[layers.start], self.offsets[layers.stop])

    def rays(self, n: int, cone: float, part: slice) -> Rays:
        alpha, beta, r, phi, t, sign_r = (self.columns[name][part] for name in COLUMNS if name != "area")
        return Rays(self.view, n, alpha, beta, r, phi, t, sign_r, self.backend, cone)

    def pieces(self) -> Iterator[tuple[slice, Rays]]:
        """All rays, few enough at a time that temporaries stay small."""
        size = min(max(self.backend.free_memory() // 500, 1 << 12), 1 << 24) if self.backend.on_device else 1 << 18
        for (n, cone), whole in self.parts.items():
            for piece in chunks(whole.stop - whole.start, size):
                part = slice(whole.start + piece.start, whole.start + piece.stop)
                yield part, self.rays(n, cone, part)
