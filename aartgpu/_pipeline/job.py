"""A configuration on a backend: whether it fits there, and how its field, source, camera and movie are made."""

import hashlib
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from .._backend.select import resolve_name
from .._config.build import Setup
from .._config.load import as_first_released, canonical_json
from .._core import validation
from .._core.errors import AccuracyWarning, warn
from .._core.keys import in_table
from .._core.resources import free_memory, require_memory
from .._core.resume import WorkDirectory
from .._core.schema import Config
from .._fluid.base_flow import on_cones
from .._geodesics.self_check import trusted_backend
from .._geodesics.view import cycles_per_m
from .._imaging.camera import Camera, camera_of, plan_and_trace, trace_layers
from .._imaging.layout import CameraSettings
from .._imaging.movie import Movie, at_frequencies
from .._imaging.nodes import require_room
from .._imaging.nufft import grid_size, memory_needed, spreader_for
from .._imaging.scaling import density_factor
from .._io.fields import read_field
from .._matern.field import Field
from .._matern.generate import generate_in_memory
from .._sources.base import Source
from .._sources.structure import RenderContext
from .._transfer.thermal import ThermalSynchrotron
from .._vlbi.sky import days_per_m
from .field import build_on_disk

_QUICK_FIELD_CELLS = 1 << 23  # which take a few seconds
_MAX_CELLS_IN_MEMORY = 1 << 28  # which take minutes
_FLUX_CAMERA_TOLERANCE = 1e-5  # of the small camera with which a density is scaled
_MAX_FLUX_SAMPLES = 64  # the times at which an observation's mean flux is sampled
_FLUX_MISMATCH = 0.1  # relative, which is about how well an array's amplitudes are calibrated
_logger = logging.getLogger(__name__)

# The latest camera, if any, after what it was planned from. A survey hands a worker the cases of one geometry in a row.
_last_camera: list[tuple[object, Camera]] = []


@contextmanager
def releasing_camera() -> Iterator[None]:
    """Let the latest camera go at the end of this block, since a user has no way to free its memory."""
    try:
        yield
    finally:
        _last_camera.clear()


class Job:
    """A configuration on a backend. Making one refuses whatever is wrong or too large, and computes nothing.

    `given` is the configuration before `setup` fills in what is known of the source. `problem` is the equation of the
    Matérn field, or None if there is no field to build.
    """

    def __init__(self, config: Config, backend: str) -> None:
        self.given = config
        self.setup = Setup(config)
        self.density_factor: float | None = None  # set once a plasma has been scaled to a flux
        self._sources_to_resolve: list[Source] = []
        self.backend = trusted_backend(backend)
        requested = resolve_name(backend)
        self.backend_for_workers = self.backend.name if requested == "auto" else requested
        self._require_memory()
        with in_table("field"):
            self.keeps_field = validation.flag("keep", config["field"]["keep"])
            path = config["field"]["path"]
            fluctuates = self.setup.fluctuates
            self._field_from_file = read_field(path) if fluctuates and path is not None else None
            self.problem = self.setup.field_problem(self.backend.request) if fluctuates and path is None else None

    def _require_memory(self) -> None:
        """Refuse a camera, a Fourier grid or images that would not fit in memory."""
        setup = self.setup
        layout = setup.layout
        layout.require_room(self.backend, setup.view)
        if setup.convergence_window:
            layout.refined().require_room(self.backend, setup.view)
        if setup.cuts:
            longest = setup.cuts.longest
            spreader = spreader_for(setup.cuts.tolerance)
            size = grid_size(spreader, layout.fov / 2, longest * cycles_per_m(setup.view))
            needed_bytes = memory_needed(self.backend, spreader, size, 0)
            self.backend.require_memory(needed_bytes, f"baselines of {longest:g} Gλ", "shorten them")
        width, height = setup.pictures.pixels
        planes = (layout.layers + len(setup.frequencies)) * len(setup.stokes) + 2
        require_memory(24 * planes * width * height, f"images of {width} × {height} pixels", "use fewer")

    @property
    def kernel_modules(self) -> list[str]:
        """The kernel files that the job will need, in about the order in which it will need them."""
        cuts = self.setup.cuts
        modules = ["fluid/flows"]
        if self.problem:
            modules += ["matern/operator", "matern/multigrid", "matern/solver"]
        modules += ["geodesics/lensing_bands", "imaging/nodes", "sources/sources", "imaging/sums"]
        if any("field" in source for source in self.setup.config["source"]):  # a magnetic field, so synchrotron light
            modules += ["fluid/photons", "transfer/synchrotron"]
        if not self.setup.layout.is_equatorial:
            modules.append("geodesics/cone")
        if cuts:
            modules.extend({"imaging/nufft", spreader_for(cuts.tolerance).module})
        modules.append("imaging/pixels")
        if cuts and cuts.radon:
            modules.append("imaging/radon")
        return modules

    # The field

    @property
    def field_key(self) -> str:
        """A short hash that is the same for all jobs that can share a field."""
        config = self.setup.config
        keys = {name: value for name, value in config["field"].items() if name != "keep"}
        settings = [self.setup.view.spin, as_first_released(config)["flow"], keys]
        return hashlib.sha256(canonical_json(settings).encode()).hexdigest()[:12]

    @property
    def field_needs_disk(self) -> bool:
        """Whether the field must be built in a file.

        A CPU builds a large field there even where it would fit in memory, so that an interruption does not lose it.
        """
        if self.problem is None:
            return False
        if self.keeps_field:
            return True
        is_slow = math.prod(self.problem.shape) > _MAX_CELLS_IN_MEMORY
        if is_slow or 2 * self.problem.memory_to_hold() > free_memory():
            return not self.problem.fits_on_device()
        return False

    def builds_field_in(self, work: WorkDirectory) -> bool:
        """Tell whether the field belongs on the disk, as it does if an attempt with less memory has begun it there."""
        return self.field_needs_disk or work.is_begun or work.title.exists()

    def field(self, work: WorkDirectory | None, progress: bool) -> Field | None:
        """Give the field, if the source has one. It is built in the file of `work`, or in memory if that is None."""
        if self.problem is None:
            return self._field_from_file
        if work is None:
            _logger.info("building a field of %d × %d × %d cells in memory", *self.problem.shape)
            return generate_in_memory(self.problem, progress)
        if work.title.exists() and not work.is_begun:  # without a lock, since many workers read it at once
            return read_field(work.title)
        return build_on_disk(self.problem, work, progress)

    # The source

    def source(self, work: WorkDirectory | None = None, progress: bool = False) -> Source:
        """Make the source, after building any field that it needs."""
        return self.source_on(self.field(work, progress))

    def source_on(self, field: Field | None) -> Source:
        """Make the source from its field. A plasma gets the density that gives it the flux that was asked for."""
        setup = self.setup
        source = setup.source(field)
        keys = setup.config["source"][0]
        if not isinstance(source, ThermalSynchrotron) or keys["flux"] is None:
            return source
        plasma = source.at(validation.real("flux_frequency", keys["flux_frequency"]))
        layout = setup.layout
        small_layout = CameraSettings(layout.fov, layout.layers, layout.tracer, None, 1.0, _FLUX_CAMERA_TOLERANCE)
        camera = camera_of(plan_and_trace(setup.view, small_layout, self.backend.request, [plasma]))
        with in_table("source"):
            flux = validation.positive("flux", keys["flux"])
            self.density_factor = density_factor(plasma, camera, setup.flow, flux, setup.times, setup.rendering.light)
        if setup.observing and not source.is_stationary:
            self._compare_observed_flux(replace(plasma, density=self.density_factor * plasma.density), camera, flux)
        return replace(source, density=self.density_factor * source.density)

    def _compare_observed_flux(self, plasma: ThermalSynchrotron, camera: Camera, flux: float) -> None:
        """Warn if a plasma that has the flux in the movie's frames has another at the times that are observed."""
        setup = self.setup
        assert setup.observing
        dates = np.unique(setup.observing.rows.mjd)
        stride = math.ceil(len(dates) / _MAX_FLUX_SAMPLES)
        times = (dates[::stride] - setup.sky.mjd) / days_per_m(setup.sky)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the run's own camera will give them
            movie = camera.movie(plasma, setup.flow, times, light=setup.rendering.light)
            observed = movie.light_curve().sum(axis=1).mean()
        if abs(observed / flux - 1) > _FLUX_MISMATCH:
            warn(
                f"source.flux gives the frames of [movie] a mean of {flux:g} Jy, but at the times observed the mean "
                f"is {observed:.3g} Jy. To scale those, give the movie many frames from {times[0]:.4g} to "
                f"{times[-1]:.4g} M"
            )

    # The camera and the movie

    def require_room_for_camera(self) -> None:
        """Refuse a camera that is too large even for a smooth source, before a long wait for the field."""
        if self.problem and math.prod(self.problem.shape) > _QUICK_FIELD_CELLS:
            layers = self.setup.layout.planned(self.backend, RenderContext(self.setup.view), ())
            require_room(self.backend, sum(layer.estimate for layer in layers))

    def _rendered_times(self) -> np.ndarray:
        """Give the times of the frames, and of the rows of any table of baselines or observation."""
        setup = self.setup
        times = setup.times
        if setup.cuts and setup.cuts.table is not None:
            times = np.append(times, setup.cuts.table[:, 2])
        if setup.observing:
            times = np.append(times, setup.observing.times)
        return times

    def camera(self) -> Camera:
        """Trace the camera, or reuse the latest. Quadrature nodes resolve the movie's source whenever it is seen."""
        setup = self.setup
        layout = setup.layout
        times = self._rendered_times()
        is_slow_light = setup.rendering.light == "slow"
        sampled_times = layout.sampled_times(times.min(), times.max(), is_slow_light)
        flow = on_cones(setup.flow, layout.cones)
        context = RenderContext(setup.view, flow, sampled_times, setup.rendering.redshift_power, is_slow_light)
        layers = layout.planned(self.backend, context, self._sources_to_resolve)
        key = (setup.view, layout, self.backend.request, [layer.plan for layer in layers])
        if _last_camera and _last_camera[0][0] == key:
            return _last_camera[0][1]
        _last_camera.clear()  # the last one goes before the next is traced
        camera = camera_of(trace_layers(self.backend, layout, layers))
        _last_camera[:] = [(key, camera)]
        return camera

    def movie(self, source: Source) -> Movie:
        """Make the movie of a source, through a camera that resolves it at every frequency of the spectrum."""
        setup = self.setup
        self._sources_to_resolve = [source, *at_frequencies(source, setup.frequencies)]
        return Movie(self.camera()._cache, source, setup.flow, setup.times, setup.rendering)
