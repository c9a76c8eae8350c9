"""Movies, whose frames are rendered on demand so that memory does not grow with their number, and averages of them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.results import DeviceResult, gather
from .._core import validation
from .._core.errors import InputError
from .._core.types import Stokes
from .._core.units import JANSKYS, PURE_NUMBER, bare, giga_wavelengths_at, time_for_mass
from .._fluid.flows import FlowLike, as_flow
from .._sources.base import Source, SourceLike, as_source
from .._transfer.thermal import ThermalSynchrotron
from .cache import CameraCache
from .image import Image
from .nufft import FINEST_TOLERANCE
from .renderer import Renderer, Rendering

_FRAMES_PER_WAIT = 64  # on the device
_BYTES_PER_NODE = 20  # of each frequency: a frame, a steady image, and their sum in float64


def checked_times(times: object, mass: float | None = None) -> np.ndarray:
    """Check the times of a movie, and give a copy in M. `mass`, in suns, converts any that have units."""
    checked = validation.vector("times", times, unit=time_for_mass(mass)).copy()
    if not checked.size or abs(checked).max() > 1e12:
        raise InputError(f"times must hold at least one time, all within ±1e12 M, not {str(times)[:60]}")
    return checked


def add_noise(visibilities: ArrayLike, sigma: float, seed: int = 0, *, frame: int = 0) -> np.ndarray:
    """Add Gaussian noise of standard deviation `sigma`, in the units of V, to the real and the imaginary parts.

    Each (`seed`, `frame`) has its own stream, so frames can be done in any order. Astropy quantities are taken in Jy.
    """
    sigma = validation.real("the noise", sigma, 0, unit=JANSKYS)
    visibilities = np.asarray(bare("visibilities", visibilities, JANSKYS), complex)
    seed = validation.integer("seed", seed)
    frame = validation.integer("frame", frame)
    if not sigma:
        return visibilities
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1, frame)))
    real, imaginary = generator.standard_normal((2, *visibilities.shape))
    return visibilities + sigma * (real + 1j * imaginary)


class Movie:
    """The frames of a source at `times`: iterate over it or index it. Made by `Camera.movie`."""

    def __init__(
        self,
        cache: CameraCache,
        source: SourceLike,
        flow: FlowLike,
        times: ArrayLike,
        rendering: Rendering,
        sibling: "Movie | None" = None,
    ) -> None:
        source = as_source(source)
        self.times = checked_times(times, source.radiative_properties.mass)
        shared = sibling._renderer if sibling else None
        self._renderer: Renderer = Renderer(cache, source, as_flow(flow), self.times, rendering, shared)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> Image:
        index = validation.integer("the index of a frame", index, -len(self), len(self) - 1)
        time = float(self.times[index])
        return Image(time, self._renderer.frame(time))

    def __iter__(self) -> Iterator[Image]:
        return (self[index] for index in range(len(self)))

    def light_curve(self, stokes: Stokes = "I") -> np.ndarray:
        """Compute the observed flux, shaped (frame, layer)."""
        layers = range(self._renderer.cache.layout.layers)
        frames = (image.stokes(stokes)._frame for image in self)
        return self._fetch_all(gather([frame.layer(n).total() for n in layers]) for frame in frames)

    def _fetch_all(self, by_frame: Iterable[DeviceResult[ArrayLike]]) -> np.ndarray:
        """Fetch a result for each frame, with many frames for each wait on the device."""
        backend = self._renderer.cache.nodes.backend
        remaining = iter(by_frame)
        results: list[ArrayLike] = []
        while batch := list(islice(remaining, _FRAMES_PER_WAIT)):
            results += backend.fetch(gather(batch))
        return np.array(results)

    def visibility_at(
        self, u: ArrayLike, v: ArrayLike, time: ArrayLike, *, stokes: Stokes = "I", tolerance: float = 1e-6
    ) -> np.ndarray:
        """Compute visibilities as `Image.visibility_at` does, but each in a frame of its own `time`.

        Those times need not be among the movie's `times`.
        """
        properties = self._renderer.radiative_properties
        arrays = {
            "u": validation.reals("u", u, unit=giga_wavelengths_at(properties.frequency)),
            "v": validation.reals("v", v, unit=giga_wavelengths_at(properties.frequency)),
            "time": validation.reals("time", time, unit=time_for_mass(properties.mass)),
        }
        shape = validation.broadcast_shape(**arrays)
        tolerance = validation.real("tolerance", tolerance, FINEST_TOLERANCE, 1)
        u, v, time = (array.ravel() for array in np.broadcast_arrays(*arrays.values()))
        return self._renderer.visibilities_at(u, v, time, [stokes], tolerance).reshape(shape)

    def centroid_track(self) -> np.ndarray:
        """Compute the centroid (α, β) in M, shaped (frame, 2)."""
        return self._fetch_all(image._frame.centroid() for image in self)

    def emitted_light_curve(self) -> np.ndarray:
        """Compute ∫ I dx dy over the disk, from the horizon out to r = fov, with `times` taken as the source's own."""
        return self._fetch_all(map(self._renderer.emitted_flux, self.times.tolist()))

    def mean_image(self) -> Image:
        """Average all frames. Its visibilities are the coherent average."""
        total = ImageSum()
        for frame in self:
            total.add(frame)
        return total.mean()

    def mean_amplitudes(
        self, baselines: ArrayLike, angles: ArrayLike, *, noise: float = 0.0, seed: int = 0, tolerance: float = 1e-6
    ) -> np.ndarray:
        """Average |V| over the frames, shaped (angle, baseline), with `add_noise` applied to each frame first.

        That is the incoherent average.
        """
        noise = validation.real(
            "the noise", noise, 0, unit=JANSKYS if self._renderer.radiative_properties.frequency else PURE_NUMBER
        )
        total: Array = 0.0
        for index, image in enumerate(self):
            visibilities = image.visibility(baselines, angles, tolerance=tolerance)
            total = total + abs(add_noise(visibilities, noise, seed, frame=index))
        return total / len(self)


class ImageSum:
    """A running sum of images from one camera, in float64 on its backend."""

    def __init__(self) -> None:
        self._total: Array = None
        self._times: list[float] = []

    def add(self, image: Image) -> None:
        frame = image._frame
        self._last_frame = frame
        self._times.append(image.time)
        with frame.backend.active():
            if self._total is None:
                self._total = frame.flux.astype(np.float64)
            else:
                self._total += frame.flux

    def mean(self) -> Image:
        with self._last_frame.backend.active():
            flux = (self._total / len(self._times)).astype(np.float32)
        return Image(float(np.mean(self._times)), replace(self._last_frame, flux=flux))


def at_frequencies(source: Source, frequencies: Sequence[float]) -> list[Source]:
    """Give a thermal plasma at each of these frequencies in GHz. Any other source has no spectrum, and gives none."""
    if not isinstance(source, ThermalSynchrotron):
        return []
    return [source.at(frequency) for frequency in frequencies]


def movies_at(movie: Movie, frequencies: Sequence[float]) -> list[Movie]:
    """Give the movie of a thermal plasma at several frequencies, which share its rays and the sampling of its gas."""
    renderer = movie._renderer
    nodes = renderer.cache.nodes
    what = f"{len(frequencies)} frequencies of {nodes.count:.3g} rays"
    nodes.backend.require_memory(_BYTES_PER_NODE * nodes.count * len(frequencies), what, "use fewer")
    movies = []
    for frequency, source in zip(frequencies, at_frequencies(renderer.source, frequencies), strict=True):
        if frequency == renderer.radiative_properties.frequency:
            movies.append(movie)
        else:
            movies.append(Movie(renderer.cache, source, renderer.flow, movie.times, renderer.rendering, movie))
    return movies
