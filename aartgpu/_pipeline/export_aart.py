"""The files of AART (Cárdenas-Avendaño, Lupsasca & Zhu 2023)."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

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


class _Grids:
    """AART's nodes are linspace(-limit, limit, N) with N even: a Cartesian camera of slightly wider spacing."""

    def __init__(self, model: CameraCache) -> None:
        assert model.layout.spacing
        self.limit, self.model_steps = model.fov / 2, model.layout.spacing
        self.counts = [2 * math.ceil(self.limit / step) for step in model.layout.spacing]
        require_memory(
            48 * max(self.counts) ** 2, f"a grid of {max(self.counts)} pixels a side", "use a coarser spacing"
        )
        self.steps = [2 * self.limit / (count - 1) for count in self.counts]
        layout = replace(model.layout, fov=model.fov + min(self.steps), spacing=tuple(self.steps))
        self._backend = model.nodes.backend
        self.camera = camera_of(plan_and_trace(model.nodes.view, layout, self._backend.request))
        self.rays = [self.camera.rays(n) for n in range(len(self.steps))]

    def filled(self, n: int, values: np.ndarray, outside: float = np.nan) -> np.ndarray:
        """Indexed [α, β]."""
        rays, count = self.rays[n], self.counts[n]
        grid = np.full((count, count), outside, values.dtype)
        grid[
            tuple(np.floor(position / self.steps[n]).astype(int) + count // 2 for position in (rays.alpha, rays.beta))
        ] = values
        return grid

    def brightness(self, n: int, image: Image) -> np.ndarray:
        flux = self._backend.to_host(image._frame.layer(n).flux)
        return self.filled(n, flux.astype(np.float64) / self.steps[n] ** 2, 0).T

    def write_bands(self, file: h5py.File) -> None:
        view, limit = self.camera.view, self.limit
        file["alpha"], file["beta"] = critical_curve(view, np.linspace(180, 0, 100))
        for n, count in enumerate(self.counts):
            inner, outer = band_edges(view, n, backend=self._backend.request)
            to_frame = limit * inner / abs(inner).max(axis=0)
            file[f"hull_{n}i"], file[f"hull_{n}e"] = inner.T, np.where(np.isnan(outer), to_frame, outer).T
            axis = np.linspace(-limit, limit, count)
            file[f"grid{n}"] = np.column_stack([np.repeat(axis, count), np.tile(axis, count)])
            file[f"mask{n}"] = np.isfinite(self.filled(n, self.rays[n].r)).ravel()
            file[f"N{n}"], file[f"lim{n}"] = [count], [limit]

    def write_rays(self, file: h5py.File) -> None:
        delay = OBSERVER_DISTANCE + 2 * math.log(OBSERVER_DISTANCE)
        for n, rays in enumerate(self.rays):
            for name, values in {
                "rs": rays.r,
                "sign": rays.sign_r,
                "t": rays.t - delay,
                "phi": rays.phi - np.pi / 2,
            }.items():
                file[f"{name}{n}"] = self.filled(n, values.astype(np.float64)).ravel()


def write_aart(
    folder: Path, movie: Movie, sky: Sky, cuts: tuple[np.ndarray, np.ndarray] | None, radon: bool, overwrite: bool
) -> None:
    made = movie._renderer
    grids, flow, polarization, view = _Grids(made.plans), made.flow, made.rendering.polarization, made.plans.nodes.view
    unscaled = replace(made.rendering, zeta=1.0, polarization=None)
    plain = Movie(grids.camera._plans, made.source, flow, movie.times, unscaled)
    layers = range(len(grids.counts))

    def write_intensity(file: h5py.File) -> None:
        file.update({f"bghts{n}": grids.brightness(n, plain[0]) for n in layers})

    def write_images(file: h5py.File) -> None:
        stacks = [
            file.create_dataset(f"bghts{n}", (len(plain), count, count), float) for n, count in enumerate(grids.counts)
        ]
        for index, image in enumerate(plain):
            for n, stack in enumerate(stacks):
                stack[index] = grids.brightness(n, image)
        file["tc"], file["limits"] = [np.ptp(plain.times[:2]) * days_per_m(sky)], [grids.limit]

    def write_polarization(file: h5py.File) -> None:
        assert polarization and polarization.field is not None
        light = polarize_rays(grids.rays[0], flow, polarization.field)
        for name, values in {"PK": light.kappa, "EVPA_x": -np.sin(light.evpa), "EVPA_y": np.cos(light.evpa)}.items():
            file[name] = grids.filled(0, values, 0).T

    files: dict[str, Callable[[h5py.File], None]] = {
        "LensingBands_{}": grids.write_bands,
        "Rays_{}": grids.write_rays,
        "Intensity_{}": write_intensity,
    }
    if not made.source.is_stationary:
        files["Images_{}"] = write_images
    if polarization:
        files["Polarization_{}"] = write_polarization
    if cuts:
        first = movie[0]

        def write_cut(angle: float, amplitude: np.ndarray, file: h5py.File) -> None:
            file.update(freqs=cuts[0], visamp=amplitude)
            if radon:  # on AART's positions, which run the other way for the mirrored angle
                step = min(grids.model_steps)
                bins = round(2 * grids.limit / step) + 1
                position, profile = first.radon(-mirrored_angle(angle), bins, bins * step)
                file.update(x_radon=position, radon=profile * cycles_per_m(view) / 2e9)

        for angle, amplitude in zip(cuts[1], abs(first.visibility(*cuts)) / (first.flux or np.nan), strict=True):
            files[f"Visamp_{mirrored_angle(angle):g}_{{}}_0"] = partial(write_cut, angle, amplitude)
    case = f"a_{view.spin:.15g}_i_{view.inclination:.15g}"
    writers = {f"{name.format(case)}.h5": write for name, write in files.items()}
    pixels = sum(count**2 for count in grids.counts)
    require_disk(
        8.0 * pixels * (12 + len(plain) * ("Images_{}" in files)), folder, "AART's files", "use fewer frames or pixels"
    )
    family = rf"(Images|Polarization|Visamp_[^_]+)_{re.escape(case)}(_0)?\.h5"
    with file_set(folder, "aart", list(writers), family, overwrite) as drafts:
        for name, write in writers.items():
            with writing(drafts[name], "export for AART", overwrite=True) as file:
                write(file)
