"""A setup on a backend: whether it fits there, and its field, camera and movie."""

import hashlib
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
from .._imaging.movie import Movie
from .._imaging.nodes import require_room
from .._imaging.nufft import grid_size, memory_needed, spreader_for
from .._imaging.scaling import density_factor
from .._imaging.spectrum import at_frequencies
from .._io.fields import read_field
from .._matern.field import Field
from .._matern.generate import generate_in_memory
from .._sources.base import Source
from .._sources.structure import RenderContext
from .._transfer.thermal import ThermalSynchrotron
from .._vlbi.sky import days_per_m
from .field_build import on_disk

_QUICK_FIELD = 1 << 23  # cells, which take a few seconds
_LARGEST_IN_MEMORY = 1 << 28  # cells, which take minutes
_FLUX_TOLERANCE = 1e-5  # of the small camera with which a density is scaled
_MOST_FLUX_TIMES = 64  # at which an observation's mean flux is sampled
_SAME_FLUX = 0.1  # relative, which is about how well an array's amplitudes are calibrated

# Kept, because a survey hands a worker the cases of one geometry in a row.
_last_camera: list[tuple[object, Camera]] = []


@contextmanager
def dropping_camera() -> Iterator[None]:
    """Let the kept camera go at the end of this, since a user has no way to free its memory."""
    try:
        yield
    finally:
        _last_camera.clear()


class Job:
    """Making one refuses whatever is wrong or too large, and computes nothing."""

    def __init__(self, config: Config, backend: str) -> None:
        self.given = config  # before the setup fills in what is known of the source
        self.setup = setup = Setup(config)
        self._shown: list[Source] = []
        self.density_factor: float | None = None
        self.backend = trusted_backend(backend)
        self.backend_for_workers = self.backend.name if resolve_name(backend) == "auto" else resolve_name(backend)
        self._require_room()
        with in_table("field"):
            self.keeps_field, path = validation.flag("keep", config["field"]["keep"]), config["field"]["path"]
            self._given_field = read_field(path) if setup.fluctuates and path is not None else None
            self.problem = setup.field_problem(self.backend.request) if setup.fluctuates and path is None else None

    def _require_room(self) -> None:
        setup, layout, (width, height) = self.setup, self.setup.layout, self.setup.pictures.pixels
        layout.require_room(self.backend, setup.view)
        if setup.convergence_window:
            layout.refined().require_room(self.backend, setup.view)
        if cuts := setup.cuts:
            spreader = spreader_for(cuts.tolerance)
            size = grid_size(spreader, layout.fov / 2, cuts.longest * cycles_per_m(setup.view))
            what = f"baselines of {cuts.longest:g} Gλ"
            self.backend.require_memory(memory_needed(self.backend, spreader, size, 0), what, "shorten them")
        planes = (layout.layers + len(setup.frequencies)) * len(setup.stokes) + 2
        require_memory(24 * planes * width * height, f"images of {width} × {height} pixels", "use fewer")

    @property
    def modules(self) -> list[str]:
        """Of kernels that it will need, in about the order of that need."""
        cuts, solver = self.setup.cuts, ["matern/operator", "matern/multigrid", "matern/solver"] * bool(self.problem)
        measures = [
            *({"imaging/nufft", spreader_for(cuts.tolerance).module} if cuts else ()),
            "imaging/pixels",
            *["imaging/radon"] * bool(cuts and cuts.radon),
        ]
        physical = ["fluid/photons", "transfer/synchrotron"] * any(
            "field" in keys for keys in self.setup.config["source"]
        )
        return [
            "fluid/flows",
            *solver,
            "geodesics/lensing_bands",
            "imaging/nodes",
            "sources/sources",
            "imaging/sums",
            *physical,
            *["geodesics/cone"] * (not self.setup.layout.is_equatorial),
            *measures,
        ]

    @property
    def field_key(self) -> str:
        """The same for all jobs that can share a field."""
        config = self.setup.config
        keys = {name: value for name, value in config["field"].items() if name != "keep"}
        settings = [self.setup.view.spin, as_first_released(config)["flow"], keys]
        return hashlib.sha256(canonical_json(settings).encode()).hexdigest()[:12]

    @property
    def field_needs_disk(self) -> bool:
        """A CPU builds a large field in a file even where it would fit, so that an interruption does not lose it."""
        problem = self.problem
        return problem is not None and (
            self.keeps_field
            or (
                (math.prod(problem.shape) > _LARGEST_IN_MEMORY or 2 * problem.memory_to_hold() > free_memory())
                and not problem.fits_on_device()
            )
        )

    def builds_field_in(self, work: WorkDirectory) -> bool:
        """Tell whether the field belongs on the disk, as it does if an attempt with less memory has begun it there."""
        return self.field_needs_disk or work.is_begun or work.title.exists()

    def field(self, work: WorkDirectory | None, progress: bool) -> Field | None:
        """Build the field by way of its `field_work`, unless its file is there already, or in memory for None."""
        if self.problem is None:
            return self._given_field
        if work is None:
            return generate_in_memory(self.problem, progress)
        if work.title.exists() and not work.is_begun:  # without a lock, since many workers read it at once
            return read_field(work.title)
        return on_disk(self.problem, work, progress)

    def source(self, work: WorkDirectory | None = None, progress: bool = False) -> Source:
        return self.source_on(self.field(work, progress))

    def source_on(self, field: Field | None) -> Source:
        """A plasma gets the density that gives it the flux that was asked for."""
        setup, source, keys = self.setup, self.setup.source(field), self.setup.config["source"][0]
        if not isinstance(source, ThermalSynchrotron) or keys["flux"] is None:
            return source
        seen, layout = source.at(validation.real("flux_frequency", keys["flux_frequency"])), setup.layout
        small = CameraSettings(layout.fov, layout.layers, layout.tracer, None, 1.0, _FLUX_TOLERANCE)
        camera = camera_of(plan_and_trace(setup.view, small, self.backend.request, [seen]))
        with in_table("source"):
            flux = validation.positive("flux", keys["flux"])
            self.density_factor = density_factor(seen, camera, setup.flow, flux, setup.times, setup.rendering.light)
        if setup.observing and not source.is_stationary:
            self._compare_observed_flux(replace(seen, density=self.density_factor * seen.density), camera, flux)
        return replace(source, density=self.density_factor * source.density)

    def _compare_observed_flux(self, plasma: ThermalSynchrotron, camera: Camera, flux: float) -> None:
        """Warn if a plasma that has the flux in the movie's frames has another at the times that are observed."""
        setup = self.setup
        assert setup.observing
        dates = np.unique(setup.observing.rows.mjd)
        times = (dates[:: -(-len(dates) // _MOST_FLUX_TIMES)] - setup.sky.mjd) / days_per_m(setup.sky)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the run's own camera will give them
            movie = camera.movie(plasma, setup.flow, times, light=setup.rendering.light)
            observed = movie.light_curve().sum(axis=1).mean()
        if abs(observed / flux - 1) > _SAME_FLUX:
            warn(
                f"source.flux gives the frames of [movie] a mean of {flux:g} Jy, but at the times observed the mean "
                f"is {observed:.3g} Jy. To scale those, give the movie many frames from {times[0]:.4g} to "
                f"{times[-1]:.4g} M"
            )

    def require_room_for_camera(self) -> None:
        """Refuse one that is too large even for a smooth source, before a long wait for the field."""
        if self.problem and math.prod(self.problem.shape) > _QUICK_FIELD:
            layers = self.setup.layout.planned(self.backend, RenderContext(self.setup.view), ())
            require_room(self.backend, sum(layer.estimate for layer in layers))

    def camera(self) -> Camera:
        """Fitted nodes resolve the movie's source in every frame, and at every time of a table or an observation."""
        setup, layout, cuts = self.setup, self.setup.layout, self.setup.cuts
        times = np.append(setup.times, cuts.table[:, 2] if cuts and cuts.table is not None else [])
        times = np.append(times, setup.observing.times if setup.observing else [])
        slow = setup.rendering.light == "slow"
        seen = layout.sampled_times(times.min(), times.max(), slow)
        scene = RenderContext(
            setup.view, on_cones(setup.flow, layout.cones), seen, setup.rendering.redshift_power, slow
        )
        layers = layout.planned(self.backend, scene, self._shown)
        plan = setup.view, layout, self.backend.request, [layer.plan for layer in layers]
        if not (_last_camera and _last_camera[0][0] == plan):
            _last_camera.clear()  # the last one goes before the next is traced
            camera = camera_of(trace_layers(self.backend, layout, layers))
            _last_camera[:] = [(plan, camera)]
            return camera
        return _last_camera[0][1]

    def movie(self, source: Source) -> Movie:
        self._shown = [source, *at_frequencies(source, self.setup.frequencies)]
        return Movie(self.camera()._plans, source, self.setup.flow, self.setup.times, self.setup.rendering)
