"""Frames rendered on demand, so that memory does not grow with their number."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .. import _checks
from .._backend.base import Array
from .._emission.flows import as_flow
from .._emission.polarization import Polarization
from .._emission.profiles import FAINT
from .._emission.source import Points, as_source, intensity_at
from .._errors import InputError, warn
from .._interferometry.noise import add_noise
from .image import Image
from .plans import Plans


@dataclass(frozen=True)
class Rendering:
    """The checked settings of `Camera.render`."""

    zeta: float
    redshift_power: float
    light: str
    polarization: Polarization | None

    def __post_init__(self) -> None:
        power = _checks.real("redshift_power", self.redshift_power, -10, 10)
        _checks.store(self, zeta=_checks.positive("zeta", self.zeta, 1e6), redshift_power=power)
        _checks.choice("light", self.light, ("slow", "fast"))
        if self.polarization is not None:
            _checks.instance("polarization", self.polarization, Polarization)


class Movie:
    """The frames of a source at `times`: iterate over it or index it. Made by `Camera.movie`."""

    def __init__(self, plans: Plans, source: Any, flow: Any, times: Any, rendering: Rendering) -> None:
        self.times = _checks.vector("times", times).copy()
        if not self.times.size or abs(self.times).max() > 1e12:
            raise InputError(f"times must hold at least one time, all within ±1e12 M, not {str(times)[:60]}")
        self._plans, self._source, self._flow, self._rendering = plans, as_source(source), as_flow(flow), rendering
        nodes, self._backend, self._resident = plans.nodes, plans.nodes.backend, dict[int, Array]()
        for doubt in self._source._doubts(nodes.view, self._flow):
            warn(doubt)
        with self._backend.active():
            r, phi, t = (nodes.columns[name] for name in ("r", "phi", "t"))
            t = t if rendering.light == "slow" else self._backend.xp.zeros(nodes.count, dtype=np.float64)
            weight = plans.weights(self._flow, rendering.zeta, rendering.redshift_power)
            points = Points(self._backend, nodes.view, self._flow, r, phi, t, weight, self._resident)
            self._sampler = self._source._sampler(points)
            self._stokes: dict[str, Array] = {"I": None}
            if polarization := rendering.polarization:
                self._stokes.update(Q=points.blank(), U=points.blank())
                for part, rays in nodes.pieces():
                    polarization._fill(rays, self._flow, self._stokes["Q"][part], self._stokes["U"][part])
            self._first: Image | None = self._render(self.times[0])
            self._inspect(self._first._flux)

    def _inspect(self, flux: Array) -> None:
        if not flux.size:
            return
        intensity = flux / self._backend.xp.maximum(self._plans.nodes.columns["area"], 1e-30)
        peak, rim = float(intensity.max()), self._plans.rim
        advice = f"the image peaks at {peak:.1g}, near the limits of float32: scale the source toward 1"
        if not peak < 1e30:
            raise InputError(advice)
        if 0 < peak < 1e-18 and not self._source._fades:
            warn(advice)
        elif rim.size and (edge := float(intensity[rim].max())) > FAINT * peak:
            warn(
                f"the image is still {edge / peak:.1g} of its peak at the edge of the field of view, "
                "and that edge spoils long baselines: widen fov, or give the source a cutoff"
            )

    def _image(self, time: float, flux: Array) -> Image:
        return Image(float(time), self._plans, range(len(self._plans.resolved)), flux, self._stokes)

    def _render(self, time: float) -> Image:
        with self._backend.active():
            flux = self._backend.xp.empty(self._plans.nodes.count, dtype=np.float32)
            self._sampler(float(time), flux, False)
        return self._image(time, flux)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: int) -> Image:
        time = self.times[_checks.integer("the index of a frame", index, -len(self), len(self) - 1)]
        first, self._first = self._first, None
        return first if first is not None and first.time == time else self._render(time)

    def __iter__(self) -> Iterator[Image]:
        return (self[index] for index in range(len(self)))

    def light_curve(self, stokes: str = "I") -> np.ndarray:
        """The observed flux, shaped (frame, layer)."""
        layers = range(len(self._plans.resolved))
        return np.array([[image.layer(n).flux for n in layers] for image in (frame.stokes(stokes) for frame in self)])

    def visibility_at(self, u: Any, v: Any, time: Any, *, stokes: str = "I", tolerance: float = 1e-6) -> np.ndarray:
        """`Image.visibility_at`, each point in a frame rendered at its own `time`, whatever the movie's `times`."""
        arrays = {"u": _checks.reals("u", u), "v": _checks.reals("v", v), "time": _checks.reals("time", time)}
        out = np.zeros(_checks.together(**arrays), complex)
        u, v, time = np.broadcast_arrays(*arrays.values())
        reach = np.maximum(abs(u), abs(v)).max(initial=0)
        for moment in np.unique(time):
            now = time == moment
            # One more point, at the longest baseline, gives every frame the same plan.
            points = np.append(u[now], reach), np.append(v[now], 0)
            out[now] = self._render(moment).stokes(stokes).visibility_at(*points, tolerance=tolerance)[:-1]
        return out

    def centroid_track(self) -> np.ndarray:
        """The centroid (α, β) in M, shaped (frame, 2)."""
        return np.array([frame.centroid for frame in self])

    @cached_property
    def _emitted(self) -> Any:
        view, azimuths = self._plans.nodes.view, 512
        edges = np.geomspace(view.outer_horizon, max(self._plans.fov, 2 * view.outer_horizon), 97)
        x, w = np.polynomial.legendre.leggauss(4)
        r, dr = edges[:-1, None] + np.diff(edges)[:, None] * (x + 1) / 2, np.diff(edges)[:, None] * w / 2
        phi = 2 * np.pi * np.arange(azimuths) / azimuths
        area = (r * dr * 2 * np.pi / azimuths)[..., None]
        return intensity_at(self._backend, self._source, view, self._flow, r[..., None], phi, area, self._resident)

    def _emitted_flux(self, time: float) -> float:
        with self._backend.active():
            return float(self._emitted(time).sum(dtype=np.float64))

    def emitted_light_curve(self) -> np.ndarray:
        """∫ I dx dy over the disk, from the horizon out to r = fov, with `times` taken as the source's own."""
        return np.array([self._emitted_flux(time) for time in self.times.tolist()])

    def mean_image(self) -> Image:
        """The average over all frames. Its visibilities are the coherent average."""
        total = ImageSum()
        for frame in self:
            total.add(frame)
        return total.mean()

    def mean_amplitudes(
        self, baselines: Any, angles: Any, *, noise: float = 0.0, seed: int = 0, tolerance: float = 1e-6
    ) -> np.ndarray:
        """The incoherent average of |V| shaped (angle, baseline), with `add_noise` applied to each frame first."""
        frames = (frame.visibility(baselines, angles, tolerance=tolerance) for frame in self)
        return reduce(np.add, (abs(add_noise(V, noise, seed, frame=k)) for k, V in enumerate(frames))) / len(self)


class ImageSum:
    def __init__(self) -> None:
        self._total: Array = None
        self._times: list[float] = []

    def add(self, image: Image) -> None:
        self._last = image
        self._times.append(image.time)
        with image._plans.nodes.backend.active():
            if self._total is None:
                self._total = image._flux.astype(np.float64)
            else:
                self._total += image._flux

    def mean(self) -> Image:
        with self._last._plans.nodes.backend.active():
            flux = (self._total / len(self._times)).astype(np.float32)
        return replace(self._last, time=float(np.mean(self._times)), _flux=flux)
