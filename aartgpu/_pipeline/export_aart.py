"""Writing a movie as the HDF5 files of AART (Cárdenas-Avendaño, Lupsasca & Zhu 2023), so that its scripts read them."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeAlias

import h5py
import numpy as np

from .._config.aart_params import mirrored_angle
from .._core.hdf5 import writing
from .._core.manifest import file_set
from .._core.resources import require_disk, require_memory
from .._geodesics.critical_curve import critical_curve
from .._geodesics.lensing_bands import band_edges
from .._geodesics.view import cycles_per_m
from .._imaging.cache import CameraCache
from .._imaging.camera import camera_of, plan_and_trace
from .._imaging.image import Image
from .._imaging.movie import Movie
from .._transfer.polarization import polarize_rays
from .._vlbi.sky import Sky, days_per_m

OBSERVER_DISTANCE = 1e4  # AART's default D_obs, which its scripts take out of t again

_FileWriter: TypeAlias = Callable[[h5py.File], None]


class _AartGrids:
    """AART's grid for each subimage, with its null geodesics traced, for the Cartesian camera `original`.

    AART's nodes are linspace(-limit, limit, N) with N even, which makes a Cartesian camera of slightly wider spacing.
    """

    def __init__(self, original: CameraCache) -> None:
        assert original.layout.spacing
        self.limit = original.fov / 2
        self.original_steps = original.layout.spacing
        self.counts = [2 * math.ceil(self.limit / step) for step in self.original_steps]
        largest = max(self.counts)
        require_memory(48 * largest**2, f"a grid of {largest} pixels a side", "use a coarser spacing")
        self.steps = [2 * self.limit / (count - 1) for count in self.counts]
        layout = replace(original.layout, fov=original.fov + min(self.steps), spacing=tuple(self.steps))
        self._backend = original.nodes.backend
        self.camera = camera_of(plan_and_trace(original.nodes.view, layout, self._backend.request))
        self.rays = [self.camera.rays(n) for n in range(len(self.steps))]

    def on_grid(self, n: int, values: np.ndarray, outside: float = np.nan) -> np.ndarray:
        """Put a value for each ray of subimage n on its whole grid, which is indexed [α, β]."""
        rays = self.rays[n]
        count = self.counts[n]
        alpha_index = np.floor(rays.alpha / self.steps[n]).astype(int) + count // 2
        beta_index = np.floor(rays.beta / self.steps[n]).astype(int) + count // 2
        grid = np.full((count, count), outside, values.dtype)
        grid[alpha_index, beta_index] = values
        return grid

    def intensity(self, n: int, image: Image) -> np.ndarray:
        """Give the intensity of subimage n, indexed [β, α], from an image of these grids' camera."""
        flux = self._backend.to_host(image._frame.layer(n).flux)
        return self.on_grid(n, flux.astype(np.float64) / self.steps[n] ** 2, outside=0).T


def _write_bands(grids: _AartGrids, backend: str, file: h5py.File) -> None:
    """Write the critical curve, and for each lensing band its edges, its grid and the mask of the nodes within it."""
    view = grids.camera.view
    limit = grids.limit
    file["alpha"], file["beta"] = critical_curve(view, np.linspace(180, 0, 100))
    for n, count in enumerate(grids.counts):
        inner, outer = band_edges(view, n, backend=backend)
        screen_edge = limit * inner / abs(inner).max(axis=0)  # which stands in where a band has no outer edge
        file[f"hull_{n}i"] = inner.T
        file[f"hull_{n}e"] = np.where(np.isnan(outer), screen_edge, outer).T
        axis = np.linspace(-limit, limit, count)
        file[f"grid{n}"] = np.column_stack([np.repeat(axis, count), np.tile(axis, count)])
        file[f"mask{n}"] = np.isfinite(grids.on_grid(n, grids.rays[n].r)).ravel()
        file[f"N{n}"] = [count]
        file[f"lim{n}"] = [limit]


def _write_rays(grids: _AartGrids, file: h5py.File) -> None:
    """Write where each null geodesic meets the equator, in AART's conventions.

    AART's t includes the travel time to the observer, D + 2 ln D, and its φ is ours less π/2.
    """
    travel_time = OBSERVER_DISTANCE + 2 * math.log(OBSERVER_DISTANCE)
    for n, rays in enumerate(grids.rays):
        columns = {"rs": rays.r, "sign": rays.sign_r, "t": rays.t - travel_time, "phi": rays.phi - np.pi / 2}
        for name, values in columns.items():
            file[f"{name}{n}"] = grids.on_grid(n, values.astype(np.float64)).ravel()


def _write_first_image(grids: _AartGrids, movie: Movie, file: h5py.File) -> None:
    for n in range(len(grids.counts)):
        file[f"bghts{n}"] = grids.intensity(n, movie[0])


def _write_all_images(grids: _AartGrids, movie: Movie, sky: Sky, file: h5py.File) -> None:
    stacks = [
        file.create_dataset(f"bghts{n}", (len(movie), count, count), float) for n, count in enumerate(grids.counts)
    ]
    for index, image in enumerate(movie):
        for n, stack in enumerate(stacks):
            stack[index] = grids.intensity(n, image)
    file["tc"] = [np.ptp(movie.times[:2]) * days_per_m(sky)]  # the time between frames
    file["limits"] = [grids.limit]


def _write_polarization(grids: _AartGrids, movie: Movie, file: h5py.File) -> None:
    """Write the Penrose-Walker constant and the direction of the electric vector, for the direct image."""
    polarization = movie._renderer.rendering.polarization
    assert polarization and polarization.field is not None
    light = polarize_rays(grids.rays[0], movie._renderer.flow, polarization.field)
    columns = {"PK": light.kappa, "EVPA_x": -np.sin(light.evpa), "EVPA_y": np.cos(light.evpa)}
    for name, values in columns.items():
        file[name] = grids.on_grid(0, values, outside=0).T


def _cut_writers(
    grids: _AartGrids, image: Image, baselines: np.ndarray, angles: np.ndarray, with_radon: bool, case: str
) -> dict[str, _FileWriter]:
    """Give a writer for each angle's file of visibility amplitudes, which are divided by the image's flux."""

    def write_cut(angle: float, amplitudes: np.ndarray, file: h5py.File) -> None:
        file.update(freqs=baselines, visamp=amplitudes)
        if with_radon:  # on AART's positions, which run the other way for the mirrored angle
            step = min(grids.original_steps)
            bins = round(2 * grids.limit / step) + 1
            position, profile = image.radon(-mirrored_angle(angle), bins, bins * step)
            file.update(x_radon=position, radon=profile * cycles_per_m(grids.camera.view) / 2e9)

    normalized = abs(image.visibility(baselines, angles)) / (image.flux or np.nan)
    return {
        f"Visamp_{mirrored_angle(angle):g}_{case}_0.h5": partial(write_cut, angle, amplitudes)
        for angle, amplitudes in zip(angles, normalized, strict=True)
    }


def write_aart(
    folder: Path, movie: Movie, sky: Sky, cuts: tuple[np.ndarray, np.ndarray] | None, with_radon: bool, overwrite: bool
) -> None:
    """Write whichever of AART's files apply to a movie of a Cartesian camera. `cuts` are baselines and angles."""
    renderer = movie._renderer
    view = renderer.cache.nodes.view
    grids = _AartGrids(renderer.cache)
    unscaled = replace(renderer.rendering, zeta=1.0, polarization=None)
    on_aart_grids = Movie(grids.camera._cache, renderer.source, renderer.flow, movie.times, unscaled)

    case = f"a_{view.spin:.15g}_i_{view.inclination:.15g}"
    writers: dict[str, _FileWriter] = {
        f"LensingBands_{case}.h5": partial(_write_bands, grids, renderer.cache.nodes.backend.request),
        f"Rays_{case}.h5": partial(_write_rays, grids),
        f"Intensity_{case}.h5": partial(_write_first_image, grids, on_aart_grids),
    }
    values_per_pixel = 12  # in all the files but that of the frames
    if not renderer.source.is_stationary:
        writers[f"Images_{case}.h5"] = partial(_write_all_images, grids, on_aart_grids, sky)
        values_per_pixel += len(on_aart_grids)
    if renderer.rendering.polarization:
        writers[f"Polarization_{case}.h5"] = partial(_write_polarization, grids, movie)
    if cuts:
        baselines, angles = cuts
        writers |= _cut_writers(grids, movie[0], baselines, angles, with_radon, case)

    pixels = sum(count**2 for count in grids.counts)
    require_disk(8.0 * pixels * values_per_pixel, folder, "AART's files", "use fewer frames or pixels")
    optional_names = rf"(Images|Polarization|Visamp_[^_]+)_{re.escape(case)}(_0)?\.h5"
    with file_set(folder, "aart", list(writers), optional_names, overwrite) as drafts:
        for name, write in writers.items():
            with writing(drafts[name], "export for AART", overwrite=True) as file:
                write(file)
