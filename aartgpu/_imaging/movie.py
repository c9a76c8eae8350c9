"""Frames rendered on demand, so that memory does not grow with their number."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.results import DeviceResult, gather
from .._core import validation
from .._core.errors import InputError
from .._core.types import Stokes
from .._core.units import JANSKYS, PURE_NUMBER, giga_wavelengths_at, time_for_mass
from .._fluid.flows import FlowLike, as_flow
from .._sources.base import SourceLike, as_source
from .cache import CameraCache
from .image import Image
from .noise import add_noise
from .nufft import FINEST_TOLERANCE
from .renderer import Renderer, Rendering

_FRAMES_A_WAIT = 64


def checked_times(times: object, mass: float | None = None) -> np.ndarray:
    checked = validation.vector("times", times, unit=time_for_mass(mass)).copy()
    if not checked.size or abs(checked).max() > 1e12:
        raise InputError(f"times must hold at least one time, all within ±1e12 M, not {str(times)[:60]}")
    return checked


class Movie:
    """The frames of a source at `times`: iterate over it or index it. Made by `Camera.movie`."""

    def __init__(
        self,
        plans: CameraCache,
        source: SourceLike,
        flow: FlowLike,
        times: ArrayLike,
        rendering: Rendering,
        beside: "Movie | None" = None,
    ) -> None:
        source = as_source(source)
        self.times = checked_times(times, source.radiative_properties.mass)
        self._renderer: Renderer = Renderer(
            plans, source, as_flow(flow), self.times, rendering, beside._renderer if beside else None
        )

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> Image:
        time = float(self.times[validation.integer("the index of a frame", index, -len(self), len(self) - 1)])
        return Image(time, self._renderer.frame(time))

    def __iter__(self) -> Iterator[Image]:
        return (self[index] for index in range(len(self)))

    def light_curve(self, stokes: Stokes = "I") -> np.ndarray:
        """The observed flux, shaped (frame, layer)."""
        layers = range(self._renderer.plans.layout.layers)
        frames = (image.stokes(stokes)._frame for image in self)
        return self._fetched(gather([frame.layer(n).total() for n in layers]) for frame in frames)

    def _fetched(self, by_frame: Iterable[DeviceResult[ArrayLike]]) -> np.ndarray:
        """Many frames' results for each wait on the device."""
        backend, results, by_frame = self._renderer.plans.nodes.backend, list[ArrayLike](), iter(by_frame)
        while some := list(islice(by_frame, _FRAMES_A_WAIT)):
            results += backend.fetch(gather(some))
        return np.array(results)

    def visibility_at(
        self, u: ArrayLike, v: ArrayLike, time: ArrayLike, *, stokes: Stokes = "I", tolerance: float = 1e-6
    ) -> np.ndarray:
        """`Image.visibility_at`, each point in a frame rendered at its own `time`, whatever the movie's `times`."""
        nature = self._renderer.nature
        arrays = {
            "u": validation.reals("u", u, unit=giga_wavelengths_at(nature.frequency)),
            "v": validation.reals("v", v, unit=giga_wavelengths_at(nature.frequency)),
            "time": validation.reals("time", time, unit=time_for_mass(nature.mass)),
        }
        shape, tolerance = (
            validation.broadcast_shape(**arrays),
            validation.real("tolerance", tolerance, FINEST_TOLERANCE, 1),
        )
        u, v, time = (array.ravel() for array in np.broadcast_arrays(*arrays.values()))
        return self._renderer.visibilities_at(u, v, time, [stokes], tolerance).reshape(shape)

    def centroid_track(self) -> np.ndarray:
        """The centroid (α, β) in M, shaped (frame, 2)."""
        return self._fetched(image._frame.centroid() for image in self)

    def emitted_light_curve(self) -> np.ndarray:
        """∫ I dx dy over the disk, from the horizon out to r = fov, with `times` taken as the source's own."""
        return self._fetched(map(self._renderer.emitted_flux, self.times.tolist()))

    def mean_image(self) -> Image:
        """The average over all frames. Its visibilities are the coherent average."""
        total = ImageSum()
        for frame in self:
            total.add(frame)
        return total.mean()

    def mean_amplitudes(
        self, baselines: ArrayLike, angles: ArrayLike, *, noise: float = 0.0, seed: int = 0, tolerance: float = 1e-6
    ) -> np.ndarray:
        """The incoherent average of |V| shaped (angle, baseline), with `add_noise` applied to each frame first."""
        noise = validation.real("the noise", noise, 0, unit=JANSKYS if self._renderer.nature.frequency else PURE_NUMBER)
        frames = (frame.visibility(baselines, angles, tolerance=tolerance) for frame in self)
        return reduce(np.add, (abs(add_noise(V, noise, seed, frame=k)) for k, V in enumerate(frames))) / len(self)


class ImageSum:
    def __init__(self) -> None:
        self._total: Array = None
        self._times: list[float] = []

    def add(self, image: Image) -> None:
        self._last = frame = image._frame
        self._times.append(image.time)
        with frame.backend.active():
            if self._total is None:
                self._total = frame.flux.astype(np.float64)
            else:
                self._total += frame.flux

    def mean(self) -> Image:
        with self._last.backend.active():
            flux = (self._total / len(self._times)).astype(np.float32)
        return Image(float(np.mean(self._times)), replace(self._last, flux=flux))
