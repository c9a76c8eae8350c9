"""One plasma at several frequencies, which share its rays and the sampling of its gas."""

from collections.abc import Sequence

from .._sources.base import Source
from .._transfer.thermal import ThermalSynchrotron
from .movie import Movie

_BYTES_A_NODE = 20  # of each frequency: a frame, a steady image, and their sum in float64


def at_frequencies(source: Source, frequencies: Sequence[float]) -> list[Source]:
    return [source.at(each) for each in frequencies if isinstance(source, ThermalSynchrotron)]


def movies_at(movie: Movie, frequencies: Sequence[float]) -> list[Movie]:
    held, nodes = movie._renderer, movie._renderer.plans.nodes
    what = f"{len(frequencies)} frequencies of {nodes.count:.3g} rays"
    nodes.backend.require_memory(_BYTES_A_NODE * nodes.count * len(frequencies), what, "use fewer")
    return [
        movie
        if frequency == held.nature.frequency
        else Movie(held.plans, source, held.flow, movie.times, held.rendering, movie)
        for frequency, source in zip(frequencies, at_frequencies(held.source, frequencies), strict=True)
    ]
