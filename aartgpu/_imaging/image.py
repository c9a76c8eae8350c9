"""An image, and what can be measured on it.

`Image` is the public face, which checks its arguments and gives NumPy arrays. It holds a `Frame`, whose results stay on
the device until they are fetched, so that a run can wait once for many of them.
"""

import io
import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.base import Backend
from .._backend.reductions import total
from .._backend.results import DeviceResult, ready_result
from .._backend.unpickling import rebuilt_by
from .._core import validation
from .._core.errors import InputError, warn
from .._core.types import STOKES, Pixels, Stokes
from .._core.units import DEGREES, giga_wavelengths_at, screen_length
from .._geodesics.view import View, cycles_per_m
from .accuracy import with_blockiness_check
from .cache import CameraCache
from .nufft import FINEST_TOLERANCE, SINGLE, UVPoints, spreader_for
from .pixels import MOST_PIXELS, Canvas
from .radon import projected_flux
from .sums import direct_sums, flux_moments

_PREVIEW_PIXELS = 400


@dataclass(frozen=True, eq=False)
class Frame:
    """The flux of a camera's nodes at one time, on the backend."""

    cache: CameraCache
    layers: range
    flux: Array  # of each node of those layers
    stokes: dict[Stokes, Array]  # its parameters, with Q / I and U / I of all the camera's nodes
    frequency: float | None = None  # in GHz, if the flux is in janskys
    mass: float | None = None  # in suns, if it shows a plasma
    stokes_parameter: Stokes = "I"  # which of them `flux` holds
    whole: "Frame | None" = None  # Stokes I of all layers, if this is only a part of that

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle through the host, since a pickled CuPy array forgets its device."""
        with self.backend.active():
            stokes = {name: self.backend.to_host(array) for name, array in self.stokes.items()}
            flux = self.backend.to_host(self.flux)
        rest = (self.frequency, self.mass, self.stokes_parameter, self.whole)
        return rebuilt_by(_uploaded_frame, self.cache, self.layers, flux, stokes, *rest)

    @property
    def backend(self) -> Backend:
        return self.cache.nodes.backend

    @property
    def _span(self) -> slice:
        return self.cache.nodes.span(self.layers)

    def layer(self, n: int) -> "Frame":
        """Give the subimage of order n alone."""
        offsets = self.cache.nodes.offsets
        start = self._span.start
        flux = self.flux[offsets[n] - start : offsets[n + 1] - start]
        return replace(self, layers=range(n, n + 1), flux=flux, whole=self.whole or self)

    def polarized_part(self, name: Stokes) -> "Frame":
        """Give Stokes Q or U of this frame of Stokes I."""
        with self.backend.active():
            flux = self.flux * self.stokes[name][self._span]
        return replace(self, flux=flux, stokes={}, stokes_parameter=name, whole=self.whole or self)

    def intensity(self) -> "Frame":
        """Give Stokes I of the same layers, from which both Q and U can be had."""
        if self.whole is None or self.stokes_parameter == "I":
            return self
        return self.whole if self.layers == self.whole.layers else self.whole.layer(self.layers.start)

    def total(self) -> DeviceResult[float]:
        with self.backend.active():
            return total(self.backend, self.flux)

    def centroid(self) -> DeviceResult[np.ndarray]:
        """Give Σ flux (α, β) / Σ flux, or NaN if the frame is dark."""
        with self.backend.active():
            alpha, beta = self.cache.nodes.positions(self._span)
            sums = flux_moments(self.backend, self.flux, alpha, beta)
        return sums.then(lambda sums: sums[1:] / (sums[0] or np.nan))

    def _warn_if_unresolved(self, longest: float) -> None:
        resolved = min(self.cache.resolved[n] for n in self.layers)
        if longest > resolved * (1 + 1e-9):
            warn(
                f"the camera resolves baselines up to {resolved:.4g} Gλ, so those up to {longest:.4g} Gλ are unreliable"
            )

    def _nufft(self, uv_points: UVPoints, shape: tuple[int, ...], tolerance: float) -> DeviceResult[np.ndarray]:
        if not (math.prod(shape) and self.flux.size):
            return ready_result(np.zeros(shape, complex))
        self._warn_if_unresolved(uv_points.longest)
        with self.backend.active():
            plan = self.cache.nufft_plan(self.layers, uv_points, tolerance)
            return plan(self.flux).then(lambda visibilities: visibilities.reshape(shape))

    def gridded_visibilities(self, u: np.ndarray, v: np.ndarray, tolerance: float) -> DeviceResult[np.ndarray]:
        """Give the visibilities at baselines in Gλ, which have one shape, by the non-uniform FFT."""
        return self._nufft(UVPoints.scattered(u.ravel(), v.ravel()), u.shape, tolerance)

    def cuts(self, baselines: np.ndarray, angles: np.ndarray, tolerance: float) -> DeviceResult[np.ndarray]:
        """Give the visibilities along radial cuts, shaped (angle, baseline), by the non-uniform FFT."""
        return self._nufft(UVPoints.radial(baselines, angles), (angles.size, baselines.size), tolerance)

    def direct_sums(self, u: np.ndarray, v: np.ndarray, tolerance: float) -> DeviceResult[np.ndarray]:
        """Give the visibilities at flat arrays of baselines in Gλ, term by term, which is quicker for a few."""
        self._warn_if_unresolved(np.hypot(u, v).max())
        scale = cycles_per_m(self.cache.nodes.view)
        single = spreader_for(tolerance) is SINGLE
        with self.backend.active():
            alpha, beta = self.cache.nodes.positions(self._span)
            return direct_sums(self.backend, self.flux, alpha, beta, u * scale, v * scale, single)

    def profiles(self, angles: np.ndarray, bins: int, step: float) -> DeviceResult[np.ndarray]:
        """Give the flux per M projected onto each direction, in bins `step` M wide."""
        with self.backend.active():
            by_bin = projected_flux(self.cache.nodes, self._span, self.flux, angles, bins, step)
        return by_bin.then(lambda flux: flux / step)

    def picture(self, pixels: tuple[int, int], fov: float, rotation: float = 0.0) -> DeviceResult[np.ndarray]:
        """Give the mean intensity in square pixels, with a warning if the nodes are too coarse for them."""
        width, height = pixels
        side = fov / width
        canvas = Canvas.centred(width, height, side, side, rotation)
        with self.backend.active():
            by_pixel = self.cache.compositor(canvas)(self._span, self.flux)
            intensity = by_pixel.then(lambda flux: np.divide(flux, side**2, out=flux))
            return with_blockiness_check(self.cache, self.layers, canvas, self.flux, intensity)


def _uploaded_frame(
    cache: CameraCache,
    layers: range,
    flux: np.ndarray,
    stokes: dict[Stokes, Array],
    frequency: float | None,
    mass: float | None = None,
    stokes_parameter: Stokes = "I",
    whole: Frame | None = None,
) -> Frame:
    """Rebuild a pickled frame on its backend."""
    backend = cache.nodes.backend
    with backend.active():
        fractions = {name: None if array is None else backend.to_device(array) for name, array in stokes.items()}
        return Frame(cache, layers, backend.to_device(flux), fractions, frequency, mass, stokes_parameter, whole)


def pixel_counts(pixels: Pixels) -> tuple[int, int]:
    """Check one count of pixels or a pair, and give the width and the height."""
    pair = [pixels, pixels] if np.ndim(pixels) == 0 else validation.vector("pixels", pixels, 2)
    width = validation.integer("pixels", pair[0], 1, MOST_PIXELS)
    height = validation.integer("pixels", pair[1], 1, MOST_PIXELS)
    return width, height


@dataclass(frozen=True, eq=False)
class Image:
    """What a camera saw at `time`. It stays on the backend's device; everything measured on it is NumPy."""

    time: float
    _frame: Frame = field(repr=False)

    @property
    def view(self) -> View:
        """The view of the camera that took it."""
        return self._frame.cache.nodes.view

    @property
    def fov(self) -> float:
        """The full width of the camera's field of view, in M."""
        return self._frame.cache.fov

    @property
    def frequency(self) -> float | None:
        """The frequency in GHz, if its flux and visibilities are in janskys; None if they are in the source's units."""
        return self._frame.frequency

    @property
    def flux(self) -> float:
        """The integral of the intensity over the screen, with areas in M²."""
        return self._frame.backend.fetch(self._frame.total())

    @property
    def centroid(self) -> np.ndarray:
        """The flux-weighted mean of (α, β) in M; NaN for a dark image."""
        return self._frame.backend.fetch(self._frame.centroid())

    def layer(self, n: int) -> "Image":
        """Give the subimage of order `n` alone, with its factor ζ."""
        n = validation.integer("layer", n, self._frame.layers.start, self._frame.layers.stop - 1)
        return Image(self.time, self._frame.layer(n))

    def stokes(self, name: Stokes) -> "Image":
        """Give Stokes "I", "Q" or "U" of a polarized image. Q > 0 is along β, and U > 0 is 45° from it toward -α."""
        if validation.choice("the Stokes parameter", name, STOKES) not in self._frame.stokes:
            raise InputError(f"Stokes {name} needs an intensity image that was rendered with polarization=")
        return self if name == "I" else Image(self.time, self._frame.polarized_part(name))

    def visibility(self, baselines: ArrayLike, angles: ArrayLike, *, tolerance: float = 1e-6) -> np.ndarray:
        """Compute complex visibilities along radial cuts, shaped (angle, baseline).

        `baselines` are in Gλ, and `angles` in degrees from +α.
        """
        baselines = validation.vector("baselines", baselines, unit=giga_wavelengths_at(self.frequency))
        angles = validation.vector("angles", angles, unit=DEGREES)
        tolerance = validation.real("tolerance", tolerance, FINEST_TOLERANCE, 1)
        return self._frame.backend.fetch(self._frame.cuts(baselines, angles, tolerance))

    def visibility_at(self, u: ArrayLike, v: ArrayLike, *, tolerance: float = 1e-6) -> np.ndarray:
        """Compute complex visibilities at baselines `u` along +α and `v` along +β, in Gλ.

        They are V(u, v) = ∫ I(α, β) exp(-2πi (uα + vβ)) dα dβ (Cárdenas-Avendaño, Lupsasca & Zhu 2023, Sec. IV C,
        eq:ComplexVisibility), as a sum over the camera's nodes that is within `tolerance` times the total flux.
        """
        u = validation.reals("u", u, unit=giga_wavelengths_at(self.frequency))
        v = validation.reals("v", v, unit=giga_wavelengths_at(self.frequency))
        shape = validation.broadcast_shape(u=u, v=v)
        tolerance = validation.real("tolerance", tolerance, FINEST_TOLERANCE, 1)
        u = np.broadcast_to(u, shape)
        v = np.broadcast_to(v, shape)
        return self._frame.backend.fetch(self._frame.gridded_visibilities(u, v, tolerance))

    def to_grid(self, pixels: Pixels = 512, fov: float | None = None, *, rotation: float = 0.0) -> np.ndarray:
        """Compute the mean intensity in square pixels, indexed [β, α] with both rising. Flux is conserved.

        `pixels` is a count or (width, height), and `fov` is the width in M, by default the camera's.
        `rotation` turns the picture counter-clockwise, in degrees.
        """
        counts = pixel_counts(pixels)
        width = self.fov if fov is None else self._checked_fov(fov)
        rotation = validation.real("rotation", rotation, unit=DEGREES)
        return self._frame.backend.fetch(self._frame.picture(counts, width, rotation))

    def _checked_fov(self, fov: float) -> float:
        return validation.real("fov", fov, 1e-6, 1e7, unit=screen_length(self.view.theta_g))

    def radon(self, angle: float, bins: int = 1024, fov: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Project the image onto the direction `angle`, in degrees from +α.

        It returns positions in M along that direction, and the flux per M at each.
        They span `fov`, by default the diagonal of the camera's field of view.
        """
        bins = validation.integer("bins", bins, 1, 1 << 20)
        width = math.sqrt(2) * self.fov if fov is None else self._checked_fov(fov)
        angle = validation.real("angle", angle, unit=DEGREES)
        step = width / bins
        positions = (np.arange(bins) - (bins - 1) / 2) * step
        profiles = self._frame.profiles(np.array([angle]), bins, step)
        return positions, self._frame.backend.fetch(profiles)[0]

    def _repr_png_(self) -> bytes:
        """Draw what a notebook shows: the whole field of view, in the colours of `plot.image`."""
        from matplotlib.image import imsave

        file = io.BytesIO()
        values = self.to_grid(_PREVIEW_PIXELS)
        level = values / (abs(values).max() or 1)
        if level.min() < 0:  # Stokes Q or U
            imsave(file, level, vmin=-1, vmax=1, cmap="RdBu_r", origin="lower", format="png")
        else:
            imsave(file, np.sqrt(level), vmin=0, vmax=1, cmap="afmhot", origin="lower", format="png")
        return file.getvalue()
