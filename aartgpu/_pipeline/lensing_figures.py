"""The figures that need only a configuration: lensing bands, transfer functions, redshifts and the source."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, get_args

from .. import plot
from .._config.build import Setup
from .._core.types import Coordinate
from .._fluid.base_flow import on_cones
from .._sources.base import Source
from .canvas import automatic_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LAYERS_SHOWN = 3


class LensingFigureInputs(NamedTuple):
    """What these figures are drawn from."""

    setup: Setup
    backend: str
    make_source: Callable[[], Source]  # a function, since only one figure needs it, and it may have to build a field


def _bands_figure(inputs: LensingFigureInputs) -> Figure:
    figure, axes = automatic_grid(1, 1, width=5.5, height=5.5)
    plot.lensing_bands(inputs.setup.view, inputs.setup.layout.layers, backend=inputs.backend, ax=axes[0, 0])
    return figure


def _transfer_figure(inputs: LensingFigureInputs) -> Figure:
    """Draw the transfer functions, with a row for each subimage and a column for each coordinate."""
    figure, axes = automatic_grid(min(inputs.setup.layout.layers, _MAX_LAYERS_SHOWN), 3, width=4.6)
    for n, row in enumerate(axes):
        for coordinate, ax in zip(get_args(Coordinate), row, strict=True):
            plot.transfer_function(inputs.setup.view, coordinate, n, unrolled=n > 1, backend=inputs.backend, ax=ax)
    return figure


def _redshift_figure(inputs: LensingFigureInputs) -> Figure:
    figure, axes = automatic_grid(1, min(inputs.setup.layout.layers, _MAX_LAYERS_SHOWN), width=4.6)
    for n, ax in enumerate(axes[0]):
        plot.redshift(inputs.setup.view, inputs.setup.flow, n, unrolled=n > 1, backend=inputs.backend, ax=ax)
    return figure


def _beloborodov_figure(inputs: LensingFigureInputs) -> Figure:
    figure, axes = automatic_grid(1, 1, width=5.5, height=5.5)
    plot.beloborodov(inputs.setup.view, backend=inputs.backend, ax=axes[0, 0])
    return figure


def _source_figure(inputs: LensingFigureInputs) -> Figure:
    """Draw the source in its own plane, at the time of the first frame."""
    figure, axes = automatic_grid(1, 1, width=6, height=5)
    setup = inputs.setup
    plot.source_plane(
        inputs.make_source(),
        setup.view,
        on_cones(setup.flow, setup.cones),
        setup.times[0],
        setup.pictures.fov,
        backend=inputs.backend,
        ax=axes[0, 0],
    )
    return figure


LENSING_FIGURES: dict[str, Callable[[LensingFigureInputs], Figure]] = {
    "bands": _bands_figure,
    "transfer": _transfer_figure,
    "redshift": _redshift_figure,
    "beloborodov": _beloborodov_figure,
    "source": _source_figure,
}
