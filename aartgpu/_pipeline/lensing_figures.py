"""The pictures that need only a configuration."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, get_args

from .. import plot
from .._config.build import Setup
from .._core.types import Coordinate
from .._fluid.base_flow import on_cones
from .._sources.base import Source
from .figure_canvas import panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Subject(NamedTuple):
    setup: Setup
    backend: str
    source: Callable[[], Source]  # only one figure needs it, and it may take a field


def _bands(shown: Subject) -> Figure:
    figure, ((ax,),) = panels(1, 1, 5.5, 5.5)
    plot.lensing_bands(shown.setup.view, shown.setup.layout.layers, backend=shown.backend, ax=ax)
    return figure


def _transfer(shown: Subject) -> Figure:
    figure, axes = panels(min(shown.setup.layout.layers, 3), 3, 4.6)
    for n, row in enumerate(axes):
        for quantity, ax in zip(get_args(Coordinate), row, strict=True):
            plot.transfer_function(shown.setup.view, quantity, n, unrolled=n > 1, backend=shown.backend, ax=ax)
    return figure


def _redshift(shown: Subject) -> Figure:
    figure, (axes,) = panels(1, min(shown.setup.layout.layers, 3), 4.6)
    for n, ax in enumerate(axes):
        plot.redshift(shown.setup.view, shown.setup.flow, n, unrolled=n > 1, backend=shown.backend, ax=ax)
    return figure


def _beloborodov(shown: Subject) -> Figure:
    figure, ((ax,),) = panels(1, 1, 5.5, 5.5)
    plot.beloborodov(shown.setup.view, backend=shown.backend, ax=ax)
    return figure


def _source(shown: Subject) -> Figure:
    figure, ((ax,),) = panels(1, 1, 6, 5)
    setup = shown.setup
    plot.source_plane(
        shown.source(),
        setup.view,
        on_cones(setup.flow, setup.cones),
        setup.times[0],
        setup.pictures.fov,
        backend=shown.backend,
        ax=ax,
    )
    return figure


LENSING_FIGURES: dict[str, Callable[[Subject], Figure]] = {
    "bands": _bands,
    "transfer": _transfer,
    "redshift": _redshift,
    "beloborodov": _beloborodov,
    "source": _source,
}
