"""An image, and what can be measured on it."""

import io
import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._core import validation
from .._core.errors import InputError
from .._core.types import STOKES, Pixels, Stokes
from .._core.units import DEGREES, giga_wavelengths_at, screen_length
from .._geodesics.view import View
from .frame import Frame
from .nufft import FINEST_TOLERANCE
from .pixels import MOST_PIXELS

_PREVIEW_PIXELS = 400


def pixel_counts(pixels: Pixels) -> tuple[int, int]:
    """Width and height, from one count or a pair."""
    pair = [pixels] * 2 if np.ndim(pixels) == 0 else validation.vector("pixels", pixels, 2)
    return validation.integer("pixels", pair[0], 1, MOST_PIXELS), validation.integer("pixels", pair[1], 1, MOST_PIXELS)


@dataclass(frozen=True, eq=False)
class Image:
    """What a camera saw at `time`. It stays on the backend's device; everything measured on it is NumPy."""

    time: float
    _frame: Frame = field(repr=False)

    @property
    def view(self) -> View:
        """The view of the camera that took it."""
        return self._frame.plans.nodes.view

    @property
    def fov(self) -> float:
        """The full width of the camera's field of view, in M."""
        return self._frame.plans.fov

    @property
    def frequency(self) -> float | None:
        """In GHz, if its flux and visibilities are in janskys; None if they are in its source's own units."""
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
        """Layer `n` alone, with its factor ζ."""
        n = validation.integer("layer", n, self._frame.layers.start, self._frame.layers.stop - 1)
        return Image(self.time, self._frame.layer(n))

    def stokes(self, name: Stokes) -> "Image":
        """Stokes "I", "Q" or "U" of a polarized image. Q > 0 is along β, and U > 0 is 45° from it toward -α."""
        if validation.choice("the Stokes parameter", name, STOKES) not in self._frame.stokes:
            raise InputError(f"Stokes {name} needs an intensity image that was rendered with polarization=")
        return self if name == "I" else Image(self.time, self._frame.polarized_part(name))

    def visibility(self, baselines: ArrayLike, angles: ArrayLike, *, tolerance: float = 1e-6) -> np.ndarray:
        """Complex visibilities shaped (angle, baseline), for `baselines` in Gλ and `angles` in degrees from +α."""
        baselines = validation.vector("baselines", baselines, unit=giga_wavelengths_at(self.frequency))
        angles = validation.vector("angles", angles, unit=DEGREES)
        tolerance = validation.real("tolerance", tolerance, FINEST_TOLERANCE, 1)
        return self._frame.backend.fetch(self._frame.cuts(baselines, angles, tolerance))

    def visibility_at(self, u: ArrayLike, v: ArrayLike, *, tolerance: float = 1e-6) -> np.ndarray:
        """Complex visibilities at baselines `u` along +α and `v` along +β, in Gλ.

        They are eq:ComplexVisibility as a sum over the camera's nodes, to within `tolerance` times the total flux.
        """
        u = validation.reals("u", u, unit=giga_wavelengths_at(self.frequency))
        v = validation.reals("v", v, unit=giga_wavelengths_at(self.frequency))
        shape, tolerance = (
            validation.broadcast_shape(u=u, v=v),
            validation.real("tolerance", tolerance, FINEST_TOLERANCE, 1),
        )
        u, v = (np.broadcast_to(array, shape) for array in (u, v))
        return self._frame.backend.fetch(self._frame.gridded_visibilities(u, v, tolerance))

    def to_grid(self, pixels: Pixels = 512, fov: float | None = None, *, rotation: float = 0.0) -> np.ndarray:
        """The mean intensity in square pixels, indexed [β, α] with both rising. Flux is conserved.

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
        """Positions in M along the direction `angle` (degrees from +α), and the flux per M projected onto them.

        They span `fov`, by default the diagonal of the camera's field of view.
        """
        bins = validation.integer("bins", bins, 1, 1 << 20)
        step = (math.sqrt(2) * self.fov if fov is None else self._checked_fov(fov)) / bins
        profiles = self._frame.profiles(np.array([validation.real("angle", angle, unit=DEGREES)]), bins, step)
        return (np.arange(bins) - (bins - 1) / 2) * step, self._frame.backend.fetch(profiles)[0]

    def _repr_png_(self) -> bytes:
        """What a notebook shows: the whole field of view, in the colours of `plot.image`."""
        from matplotlib.image import imsave

        values, file = self.to_grid(_PREVIEW_PIXELS), io.BytesIO()
        level = values / (abs(values).max() or 1)
        if level.min() < 0:  # Stokes Q or U
            imsave(file, level, vmin=-1, vmax=1, cmap="RdBu_r", origin="lower", format="png")
        else:
            imsave(file, np.sqrt(level), vmin=0, vmax=1, cmap="afmhot", origin="lower", format="png")
        return file.getvalue()
