"""Turn a loaded configuration into Python objects. This checks every table but [field], and computes nothing."""

from collections.abc import Mapping
from functools import reduce
from operator import add
from pathlib import Path

import numpy as np

from .._core import validation
from .._core.errors import InputError
from .._core.hdf5 import file_version
from .._core.keys import FLOWS, PATH_KEYS, SOURCES, in_table
from .._core.schema import CameraKeys, Config, MovieKeys, PolarizationKeys, RingKeys, SourceKeys, SpectrumKeys
from .._core.types import STOKES
from .._fluid.base_flow import BaseFlow, check_flow, on_cones
from .._geodesics.cone import checked_cones
from .._geodesics.view import View, cycles_per_m
from .._imaging.layout import CameraSettings, refuse_absorption
from .._imaging.renderer import Rendering
from .._matern.equation import MaternEquation
from .._matern.field import Field
from .._matern.tensor import Correlations
from .._ring.fit import METHODS, window_indices
from .._sources.base import Source
from .._sources.structure import RenderContext
from .._transfer.polarization import Polarization
from .._vlbi.agreement import warn_of_repetition
from .._vlbi.observation import Observation
from .build_observation import ConfiguredObservation, RadialCuts, read_real_observation
from .build_pictures import ConfiguredFilm, PictureSettings
from .build_sky import check_observed_place, completed_sky, sky_and_view, warn_of_defaults_left
from .kinds import needs_field
from .sources import THERMAL, PendingSource, magnetic_field

MOST_FRAMES = 1_000_000
_MOST_FREQUENCIES = 100
_DEFAULT_LAYERS = 3
# A quadrature camera's nodes lie about a pixel apart when its longest baseline has this many cycles per pixel.
_CYCLES_PER_PIXEL = 0.4
# Pictures alone ask for no more than this many cycles across the field of view, which takes about 5 million rays.
_MOST_CYCLES = 1000


def _polarization_from(keys: PolarizationKeys) -> Polarization:
    named = keys["field"]
    field = None if named == "source" else named  # None stands for the source's own
    if keys["fluid_field"] is None:
        return Polarization(field, keys["fraction"], keys["synchrotron"])
    fluid_field = magnetic_field(field or "toroidal", keys["fluid_field"])
    return Polarization(fluid_field, keys["fraction"], keys["synchrotron"])


def _spectrum_frequencies(keys: SpectrumKeys, sources: list[SourceKeys]) -> list[float]:
    """Give the frequencies of [spectrum] in GHz, in rising order and without repeats."""
    if sources[0]["kind"] != THERMAL:
        raise InputError(f'needs a source of kind "{THERMAL}", since no other depends on the frequency')
    given = validation.vector("frequencies", keys["frequencies"])
    frequencies = [validation.real("a frequency", frequency, 1e-3, 1e6) for frequency in given]
    if not 0 < len(frequencies) <= _MOST_FREQUENCIES:
        raise InputError(f"frequencies must hold from 1 to {_MOST_FREQUENCIES} numbers, not {len(frequencies)}")
    return sorted(set(frequencies))


def _frame_times(keys: MovieKeys) -> np.ndarray:
    frames = validation.integer("frames", keys["frames"], 1, MOST_FRAMES)
    start = validation.real("start", keys["start"], -4e11, 4e11)
    duration = validation.real("duration", keys["duration"], -4e11, 4e11)
    return start + duration * np.arange(frames) / frames


def _camera_settings(keys: CameraKeys, view: View, pictures: PictureSettings, baselines: list[float]) -> CameraSettings:
    """Describe Cartesian grids if there is a spacing, or else a quadrature camera.

    Unless camera.max_baseline is set, the latter resolves the longest of the `baselines` and the pixels of `pictures`.
    """
    layers = _DEFAULT_LAYERS if keys["layers"] is None else keys["layers"]
    spacing = keys["spacing"]
    if spacing is not None:
        if not isinstance(spacing, list):
            spacing = [spacing] * validation.integer("layers", layers, 1, 100)
        if keys["layers"] not in (None, len(spacing)):
            raise InputError(f"layers is {keys['layers']!r}, but spacing has {len(spacing)} entries")
        return CameraSettings.cartesian(keys["fov"], spacing, keys["tracer"], keys["cones"])

    longest = keys["max_baseline"]
    if longest is None:
        spatial_frequency = min(_CYCLES_PER_PIXEL * pictures.pixels_per_m, _MOST_CYCLES / keys["fov"])  # cycles per M
        longest = max([*baselines, spatial_frequency / cycles_per_m(view)])
    cones = checked_cones(keys["cones"])
    return CameraSettings(keys["fov"], layers, keys["tracer"], None, longest, keys["tolerance"], cones)


def _ring_frame_counts(keys: RingKeys, cuts: RadialCuts | None, frames: int) -> list[int]:
    """Check [ring], and give each number N for which the average of the first N frames is fitted."""
    if cuts is None:
        raise InputError("needs visibilities: switch them on, or set ring = false")
    max_diameter = validation.positive("max_diameter", keys["max_diameter"])
    window_indices(cuts.baselines, keys["window"], max_diameter)  # for the errors that it raises
    counts = [validation.integer("after", count, 1) for count in validation.vector("after", keys["after"])]
    if validation.choice("method", keys["method"], METHODS) == "mcmc":
        validation.optional_module("emcee", "mcmc", "MCMC")
    if keys["diameter_hint"] is not None:
        validation.positive("diameter_hint", keys["diameter_hint"])
    return sorted({count for count in counts if count < frames} | {frames})


class Setup:
    """The checked objects that a configuration describes. That of a table which is switched off is None or empty.

    `config` is the configuration with its [sky] completed. `pictures` holds a video that the run's own camera can
    serve, and `filming` one that needs a `Film`. The source is made by `source`, once any field has been built.
    """

    def __init__(self, config: Config) -> None:
        with in_table("observation"):
            real_rows = read_real_observation(config["observation"]) if config["observation"] else None
        # A result stores this configuration, so it records the sky that was used.
        config = config.copy()
        config["sky"] = completed_sky(config, real_rows)
        if real_rows is not None:
            check_observed_place(config["sky"], real_rows)
        self.config = config
        self.sky, self.view = sky_and_view(config)

        with in_table("camera"):
            self.cones = checked_cones(config["camera"]["cones"])
        with in_table("flow"):
            self.flow: BaseFlow = FLOWS.make(config["flow"], self.sky)
            flow_on_cones = on_cones(self.flow, self.cones)
            check_flow(flow_on_cones, self.view)
        with in_table("polarization"):
            polarization = _polarization_from(config["polarization"]) if config["polarization"] else None
            self.stokes = STOKES if polarization else STOKES[:1]
        with in_table("render"):
            self.rendering = Rendering(**config["render"], polarization=polarization)
        with in_table("movie"):
            self.times = _frame_times(config["movie"])

        with in_table("visibility"):
            self.cuts = RadialCuts(config["visibility"], self.sky) if config["visibility"] else None
        with in_table("observation"):
            self.observing = self._configured_observation(real_rows)
        self.pictures = PictureSettings(config)
        self.filming: ConfiguredFilm | None = None
        with in_table("video"):
            if config["video"] and not self.pictures.video:
                self.filming = ConfiguredFilm(self, config["video"])
        with in_table("camera"):
            baselines = [request.longest for request in (self.cuts, self.observing) if request]
            self.layout = _camera_settings(config["camera"], self.view, self.pictures, baselines)
        with in_table("ring"):
            self.ring_counts = _ring_frame_counts(config["ring"], self.cuts, len(self.times)) if config["ring"] else []
        with in_table("convergence"):
            self.convergence_window = self._convergence_window()

        with in_table("source"):
            self._scaled_sources: list[tuple[Source | PendingSource, float]] = [
                (SOURCES.make(keys, self.sky), validation.real("scale", keys["scale"], 0)) for keys in config["source"]
            ]
            mean = self._checked_mean_source(flow_on_cones)
        with in_table("polarization"):
            self.rendering = self.rendering.of(mean)
        with in_table("spectrum"):
            self.frequencies = _spectrum_frequencies(config["spectrum"], config["source"]) if config["spectrum"] else []
        self.in_janskys = mean.radiative_properties.frequency is not None
        self.fluctuates = any(map(needs_field, config["source"]))
        warn_of_defaults_left(config, mass_matters=self.in_janskys or self.fluctuates or not mean.is_stationary)

    def _configured_observation(self, real_rows: Observation | None) -> ConfiguredObservation | None:
        keys = self.config["observation"]
        if not keys:
            return None
        observation = ConfiguredObservation(keys, self.sky, real_rows)
        if real_rows is not None and real_rows.stokes_parameter not in self.stokes:
            raise InputError(
                f"the observation is of Stokes {real_rows.stokes_parameter}, but only Stokes {', '.join(self.stokes)} "
                "is rendered: Q and U need a [polarization] table, and no source has V"
            )
        return observation

    def _convergence_window(self) -> tuple[float, float] | None:
        """Give the window of the convergence test: its own, the ring's, or the top tenth of the baselines."""
        keys = self.config["convergence"]
        ring = self.config["ring"]
        if not keys:
            return None
        if keys["window"]:
            return validation.window(keys["window"])
        if ring:
            return validation.window(ring["window"])
        longest = self.cuts.baselines[-1] if self.cuts else min(self.layout.resolved(self.view))
        return validation.window([0.9 * longest, longest])

    def _checked_mean_source(self, flow: BaseFlow) -> Source:
        """Add up the sources without their fluctuations or scales, and check that the sum can be rendered."""
        means = [part.mean if isinstance(part, PendingSource) else part for part, _ in self._scaled_sources]
        mean = reduce(add, means)
        mean.accuracy_warnings(RenderContext(self.view, flow))  # for the errors that it raises
        refuse_absorption(mean, self.cones)
        scales = [scale for _, scale in self._scaled_sources]
        if mean.radiative_properties.absorbs and scales != [1]:
            raise InputError("a thermal source is in janskys and absorbs, so it stands alone and takes no scale")
        return mean

    def source(self, field: Field | None) -> Source:
        """Add up the scaled sources. Those that fluctuate take their fluctuations from `field`."""
        sources = []
        for part, scale in self._scaled_sources:
            if isinstance(part, PendingSource):
                part = part.with_field(validation.instance("field", field, Field))
            sources.append(part if scale == 1 else scale * part)
        total = reduce(add, sources)
        if self.cuts and self.cuts.table is not None:
            warn_of_repetition(total.radiative_properties, self.cuts.table[:, 2], self.sky, "visibility.table")
        if self.cuts:
            # Only a run has cuts, so it can be told before its frames are rendered. Other runs are told at their end.
            self.warn_of_repeated_frames(total)
        return total

    def warn_of_repeated_frames(self, source: Source) -> None:
        """Warn if a run's frames, which its averages take as independent, outlast the field. A film may loop."""
        warn_of_repetition(source.radiative_properties, self.times, self.sky, "[movie]", "shorten movie.duration")

    def field_problem(self, backend: str) -> MaternEquation:
        """Check [field], and give the equation whose solution it is."""
        keys = self.config["field"]
        correlations = Correlations(keys["lambda0"], keys["lambda1"], keys["lambda2"], keys["opening_angle"])
        return MaternEquation(
            self.view,
            self.flow,
            keys["shape"],
            keys["duration"],
            keys["size"],
            keys["seed"],
            backend,
            correlations,
            keys["edges"],
            keys["tolerance"],
        )

    def input_files(self) -> dict[str, tuple[int, int]]:
        """Give the size and the date of each file that the configuration reads, by its path."""
        config = self.config
        tables: list[Mapping[str, object]] = [
            *config["source"],
            config["flow"],
            config["visibility"] or {},
            config["observation"] or {},
        ]
        if self.fluctuates:
            tables.append(config["field"])
        paths = [str(table[key]) for table in tables for key in PATH_KEYS if table.get(key)]
        return {path: file_version(Path(path)) for path in paths}
