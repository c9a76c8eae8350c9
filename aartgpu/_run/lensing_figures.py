"""The pictures that need only a configuration."""

from collections.abc import Callable
from typing import Any

from .. import plot
from .figures import panels
from .job import Job


def _bands(job: Job) -> Any:
    figure, ((ax,),) = panels(1, 1, 5.5, 5.5)
    plot.lensing_bands(job.view, job.layout.layers, backend=job.backend.request, ax=ax)
    return figure


def _transfer(job: Job) -> Any:
    figure, axes = panels(min(job.layout.layers, 3), 3, 4.6)
    for n, row in enumerate(axes):
        for quantity, ax in zip(("r", "phi", "t"), row, strict=True):
            plot.transfer_function(job.view, quantity, n, unrolled=n > 1, backend=job.backend.request, ax=ax)
    return figure


def _redshift(job: Job) -> Any:
    figure, (axes,) = panels(1, min(job.layout.layers, 3), 4.6)
    for n, ax in enumerate(axes):
        plot.redshift(job.view, job.flow, n, unrolled=n > 1, backend=job.backend.request, ax=ax)
    return figure


def _beloborodov(job: Job) -> Any:
    figure, ((ax,),) = panels(1, 1, 5.5, 5.5)
    plot.beloborodov(job.view, backend=job.backend.request, ax=ax)
    return figure


def _source(job: Job) -> Any:
    figure, ((ax,),) = panels(1, 1, 6, 5)
    source = job.source(job.field(None, progress=False))
    plot.source_plane(source, job.view, job.flow, job.times[0], job.image_fov, backend=job.backend.request, ax=ax)
    return figure


LENSING_FIGURES: dict[str, Callable[[Job], Any]] = {
    "bands": _bands,
    "transfer": _transfer,
    "redshift": _redshift,
    "beloborodov": _beloborodov,
    "source": _source,
}
