"""What a run measures on each frame. It all waits on the backend, and a GPU hands over a whole block at once."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._backend.results import DeviceResult, gather
from .._config.build import Setup
from .._core.errors import AccuracyWarning
from .._imaging.frame import Frame
from .._imaging.image import Image
from .._imaging.movie import ImageSum, Movie

RADON_BINS = 1024
_MOST_WAITING = 1 << 28  # bytes of results. Blocks of large pictures come over in parts, so that memory stays bounded


def snapshot_frames(frames: int) -> list[int]:
    return sorted({k * frames // 4 for k in range(4)})


def _single(values: ArrayLike) -> np.ndarray:
    return np.asarray(values, np.float32)


def _picture(setup: Setup, frame: Frame) -> DeviceResult[np.ndarray]:
    return frame.picture(setup.pictures.pixels, setup.pictures.fov)


def _by_layer(frame: Frame, measure: Callable[[Frame], DeviceResult[ArrayLike]]) -> DeviceResult[np.ndarray]:
    return gather([measure(frame.layer(n)) for n in frame.layers]).then(np.array)


def visibilities(setup: Setup, frame: Frame) -> DeviceResult[np.ndarray]:
    assert setup.cuts
    dtype = np.complex64 if setup.cuts.tolerance >= 1e-6 else np.complex128
    values = frame.cuts(setup.cuts.baselines, setup.cuts.angles, setup.cuts.tolerance)
    return values.then(lambda each: each.astype(dtype, copy=False))


def _of_each_frequency(setup: Setup, image: Image) -> Iterator[tuple[str, DeviceResult[ArrayLike]]]:
    for name in setup.stokes:
        part = image.stokes(name)._frame
        yield f"light_curve/{name}", _by_layer(part, Frame.total)
        if setup.pictures.stores_frames:
            yield f"image/frames/{name}", _picture(setup, part).then(_single)
        if setup.cuts:
            yield f"visibility/{name}", visibilities(setup, part)


def _of_spectrum(setup: Setup, images: Sequence[Image]) -> Iterator[tuple[str, DeviceResult[ArrayLike]]]:
    for alike in zip(*(_of_each_frequency(setup, image) for image in images), strict=True):
        yield f"spectrum/{alike[0][0]}", gather([later for _, later in alike]).then(np.array)


def _of_frame(setup: Setup, movie: Movie, index: int, image: Image) -> Iterator[tuple[str, DeviceResult[ArrayLike]]]:
    cuts, frame = setup.cuts, image._frame
    yield "centroid", frame.centroid()
    yield "light_curve/emitted", movie._renderer.emitted_flux(image.time)
    yield from _of_each_frequency(setup, image)
    if index in snapshot_frames(len(movie)):
        yield "image/snapshots", _by_layer(frame, partial(_picture, setup)).then(_single)
    if cuts and cuts.by_layer:
        yield "visibility/layers", _by_layer(frame, partial(visibilities, setup))
    if cuts and cuts.radon:
        step = math.sqrt(2) * setup.layout.fov / RADON_BINS
        yield "radon/profiles", frame.profiles(cuts.angles, RADON_BINS, step).then(_single)


def measured(
    setup: Setup, movie: Movie, spectrum: Sequence[Movie], block: range, advance: Callable[[], object]
) -> Iterator[tuple[Callable[[], dict[str, ArrayLike]], bool]]:
    """A block's arrays in parts: a function that waits for each, and whether it is the last."""
    total, sums = ImageSum(), [ImageSum() for _ in spectrum]
    backend, waiting = movie._renderer.plans.nodes.backend, dict[str, DeviceResult[ArrayLike]]()

    def sent() -> Callable[[], dict[str, ArrayLike]]:
        names, parts = list(waiting), gather(list(waiting.values()))
        waiting.clear()
        return backend.start_fetching(parts.then(lambda arrays: dict(zip(names, arrays, strict=True))))

    for index in block:
        total.add(image := movie[index])
        images = [image if each is movie else each[index] for each in spectrum]
        for running, each in zip(sums, images, strict=True):
            running.add(each)
        found = *_of_frame(setup, movie, index, image), *_of_spectrum(setup, images)
        waiting.update((f"{index}:{name}", later) for name, later in found)
        advance()
        if not backend.on_device or sum(later.nbytes for later in waiting.values()) > _MOST_WAITING:
            yield sent(), False
    mean = total.mean()
    for name in setup.stokes:
        layers = _by_layer(mean.stokes(name)._frame, partial(_picture, setup))
        waiting[f"sum:image/mean/{name}"] = layers.then(lambda pictures: len(block) * pictures)
        if sums:
            means = gather([_picture(setup, each.mean().stokes(name)._frame) for each in sums])
            waiting[f"sum:spectrum/image/mean/{name}"] = means.then(lambda pictures: len(block) * np.array(pictures))
    yield sent(), True


def axes(setup: Setup) -> dict[str, np.ndarray]:
    side = setup.pictures.fov / setup.pictures.pixels[0]
    arrays = {
        f"image/{name}": side * (np.arange(count) - (count - 1) / 2)
        for name, count in zip(("alpha", "beta"), setup.pictures.pixels, strict=True)
    }
    arrays |= {"times": setup.times, "image/snapshot_frames": np.array(snapshot_frames(len(setup.times)))}
    if setup.frequencies:
        arrays["spectrum/frequencies"] = np.array(setup.frequencies)
    if setup.cuts:
        arrays |= {"visibility/baselines": setup.cuts.baselines, "visibility/angles": setup.cuts.angles}
        if setup.cuts.radon:
            arrays["radon/position"] = (
                np.sqrt(2) * setup.layout.fov * ((np.arange(RADON_BINS) + 0.5) / RADON_BINS - 0.5)
            )
    return arrays


def mean_disk_visibilities(setup: Setup, movie: Movie) -> np.ndarray | None:
    """Of a fluctuating source without its fluctuations."""
    held = movie._renderer
    mean = held.source.without_fluctuations()
    if not (setup.cuts and setup.fluctuates and mean.is_stationary):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the frames will give them
        frame = Movie(held.plans, mean, setup.flow, [0.0], replace(setup.rendering, polarization=None))[0]._frame
        return frame.backend.fetch(visibilities(setup, frame))
