"""What a run measures on each frame: fluxes, centroids, images, visibilities and Radon profiles.

Each measurement is queued on the backend as a `DeviceResult`, so that a GPU hands over a whole block of frames at once.
Measurements bear the names of the result's datasets. In a block, "7:name" is that of frame 7, and "sum:name" is a sum
over the block's frames.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._backend.base import Backend
from .._backend.results import DeviceResult, gather
from .._config.build import Setup
from .._core.errors import AccuracyWarning
from .._imaging.image import Frame, Image
from .._imaging.movie import ImageSum, Movie

RADON_BINS = 1024
_MAX_PENDING_BYTES = 1 << 28  # blocks of large images come to the host in parts, so that memory stays bounded

_Measurements: TypeAlias = Iterator[tuple[str, DeviceResult[ArrayLike]]]
WaitForArrays: TypeAlias = Callable[[], dict[str, ArrayLike]]  # waits until they are on the host, and gives them


def snapshot_frames(frame_count: int) -> list[int]:
    """Choose up to four evenly spaced frames, whose subimages the result stores."""
    return sorted({k * frame_count // 4 for k in range(4)})


def visibility_dtype(tolerance: float) -> np.dtype:
    """Choose the smallest type that holds visibilities to a relative `tolerance`."""
    return np.dtype(np.complex64 if tolerance >= 1e-6 else np.complex128)


def _as_float32(values: ArrayLike) -> np.ndarray:
    return np.asarray(values, np.float32)


def _pixels(setup: Setup, frame: Frame) -> DeviceResult[np.ndarray]:
    return frame.picture(setup.pictures.pixels, setup.pictures.fov)


def _visibilities(setup: Setup, frame: Frame) -> DeviceResult[np.ndarray]:
    """Measure the visibilities along the run's radial cuts, shaped (angle, baseline)."""
    assert setup.cuts
    dtype = visibility_dtype(setup.cuts.tolerance)
    visibilities = frame.cuts(setup.cuts.baselines, setup.cuts.angles, setup.cuts.tolerance)
    return visibilities.then(lambda values: values.astype(dtype, copy=False))


def _by_layer(frame: Frame, measure: Callable[[Frame], DeviceResult[ArrayLike]]) -> DeviceResult[np.ndarray]:
    """Measure each subimage of a frame, and stack the results."""
    return gather([measure(frame.layer(n)) for n in frame.layers]).then(np.array)


def _measure_stokes(setup: Setup, image: Image) -> _Measurements:
    """Measure what is kept of each Stokes parameter, at one frequency."""
    for name in setup.stokes:
        frame = image.stokes(name)._frame
        yield f"light_curve/{name}", _by_layer(frame, Frame.total)
        if setup.pictures.stores_frames:
            yield f"image/frames/{name}", _pixels(setup, frame).then(_as_float32)
        if setup.cuts:
            yield f"visibility/{name}", _visibilities(setup, frame)


def _measure_spectrum(setup: Setup, images: Sequence[Image]) -> _Measurements:
    """Measure one frame at every frequency of the spectrum, and stack each quantity over the frequencies."""
    for same_quantity in zip(*(_measure_stokes(setup, image) for image in images), strict=True):
        name = same_quantity[0][0]
        yield f"spectrum/{name}", gather([result for _, result in same_quantity]).then(np.array)


def _measure_frame(setup: Setup, movie: Movie, index: int, image: Image) -> _Measurements:
    """Measure `image`, which is the movie's frame `index`, at the run's main frequency."""
    cuts = setup.cuts
    frame = image._frame
    yield "centroid", frame.centroid()
    yield "light_curve/emitted", movie._renderer.emitted_flux(image.time)
    yield from _measure_stokes(setup, image)
    if index in snapshot_frames(len(movie)):
        yield "image/snapshots", _by_layer(frame, partial(_pixels, setup)).then(_as_float32)
    if cuts and cuts.by_layer:
        yield "visibility/layers", _by_layer(frame, partial(_visibilities, setup))
    if cuts and cuts.radon:
        step = math.sqrt(2) * setup.layout.fov / RADON_BINS  # the bins span the screen's diagonal
        yield "radon/profiles", frame.profiles(cuts.angles, RADON_BINS, step).then(_as_float32)


def _measure_sums(setup: Setup, total: ImageSum, spectrum_totals: Sequence[ImageSum], count: int) -> _Measurements:
    """Measure the pixels of the sums of `count` frames, by subimage and by frequency."""
    mean = total.mean()
    for name in setup.stokes:
        layers = _by_layer(mean.stokes(name)._frame, partial(_pixels, setup))
        yield f"sum:image/mean/{name}", layers.then(lambda pixels: count * pixels)
        if spectrum_totals:
            means = gather([_pixels(setup, running.mean().stokes(name)._frame) for running in spectrum_totals])
            yield f"sum:spectrum/image/mean/{name}", means.then(lambda pixels: count * np.array(pixels))


def _start_fetching(backend: Backend, pending: dict[str, DeviceResult[ArrayLike]]) -> WaitForArrays:
    """Start to copy the pending measurements to the host, and empty `pending`."""
    names = list(pending)
    results = gather(list(pending.values()))
    pending.clear()
    return backend.start_fetching(results.then(lambda arrays: dict(zip(names, arrays, strict=True))))


def measure_block(
    setup: Setup, movie: Movie, spectrum: Sequence[Movie], block: range, on_frame: Callable[[], object]
) -> Iterator[tuple[WaitForArrays, bool]]:
    """Render and measure a block of frames. Yield its arrays in parts, each with whether it is the last.

    `spectrum` holds the movie at each frequency of the run's spectrum. `on_frame` is called after every frame.
    """
    backend = movie._renderer.cache.nodes.backend
    total = ImageSum()
    spectrum_totals = [ImageSum() for _ in spectrum]
    pending: dict[str, DeviceResult[ArrayLike]] = {}
    for index in block:
        image = movie[index]
        total.add(image)
        spectrum_images = [image if other is movie else other[index] for other in spectrum]
        for running, spectrum_image in zip(spectrum_totals, spectrum_images, strict=True):
            running.add(spectrum_image)
        measurements = [*_measure_frame(setup, movie, index, image), *_measure_spectrum(setup, spectrum_images)]
        pending.update((f"{index}:{name}", result) for name, result in measurements)
        on_frame()
        if not backend.on_device or sum(result.nbytes for result in pending.values()) > _MAX_PENDING_BYTES:
            yield _start_fetching(backend, pending), False
    pending.update(_measure_sums(setup, total, spectrum_totals, len(block)))
    yield _start_fetching(backend, pending), True


def coordinate_arrays(setup: Setup) -> dict[str, np.ndarray]:
    """Give the result's datasets that are the axes of the others, such as the times and the pixels' centres."""
    width, height = setup.pictures.pixels
    pixel_size = setup.pictures.fov / width
    arrays = {
        "image/alpha": pixel_size * (np.arange(width) - (width - 1) / 2),
        "image/beta": pixel_size * (np.arange(height) - (height - 1) / 2),
        "times": setup.times,
        "image/snapshot_frames": np.array(snapshot_frames(len(setup.times))),
    }
    if setup.frequencies:
        arrays["spectrum/frequencies"] = np.array(setup.frequencies)
    if setup.cuts:
        arrays["visibility/baselines"] = setup.cuts.baselines
        arrays["visibility/angles"] = setup.cuts.angles
        if setup.cuts.radon:
            diagonal = np.sqrt(2) * setup.layout.fov
            arrays["radon/position"] = diagonal * ((np.arange(RADON_BINS) + 0.5) / RADON_BINS - 0.5)
    return arrays


def mean_disk_visibilities(setup: Setup, movie: Movie) -> np.ndarray | None:
    """Measure the visibilities of a fluctuating source without its fluctuations, if that leaves it stationary."""
    renderer = movie._renderer
    mean_source = renderer.source.without_fluctuations()
    if not (setup.cuts and setup.fluctuates and mean_source.is_stationary):
        return None
    unpolarized = replace(setup.rendering, polarization=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the frames will give them
        frame = Movie(renderer.cache, mean_source, setup.flow, [0.0], unpolarized)[0]._frame
        return frame.backend.fetch(_visibilities(setup, frame))
