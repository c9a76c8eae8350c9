"""A configuration as Python objects. Making it checks every table but [field], and computes nothing."""

from collections.abc import Mapping
from functools import reduce
from operator import add
from pathlib import Path

import numpy as np

from .._core import validation
from .._core.errors import InputError
from .._core.hdf5 import file_version
from .._core.schema import (
    PATH_KEYS,
    TABLES,
    CameraKeys,
    Config,
    FlowKeys,
    MovieKeys,
    PolarizationKeys,
    RingKeys,
    SourceKeys,
    SpectrumKeys,
)
from .._core.types import STOKES
from .._fluid.flows import BaseFlow, BoostedFlow, Flow, check_flow, on_cones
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
from .build_cuts import RadialCuts
from .build_film import ConfiguredFilm
from .build_observation import ConfiguredObservation, real_rows
from .build_pictures import PictureSettings
from .build_sky import completed_sky, sky_and_view, warn_of_defaults_left
from .sources import THERMAL, Fluctuating, made, magnetic_field, needs_field
from .table_errors import in_table

MOST_FRAMES, _MOST_FREQUENCIES = 1_000_000, 100
# Fitted nodes lie about a pixel apart when the longest baseline has this many cycles a pixel. Pictures alone ask for
# no more than so many cycles across the field of view, which is about 5 M rays.
_CYCLES_A_PIXEL, _MOST_CYCLES = 0.4, 1000


def _flow(keys: FlowKeys) -> BaseFlow:
    orbiting = Flow(keys["xi"], keys["beta_r"], keys["beta_phi"])
    if keys["speed"] is None:
        if keys["direction"] != TABLES["flow"]["direction"].default:
            raise InputError("direction belongs with speed: give that too")
        return orbiting
    if orbiting != Flow():
        raise InputError("speed takes the place of xi, beta_r and beta_phi: leave those at 1, or set speed to false")
    return BoostedFlow(keys["speed"], keys["direction"])


def _polarization(keys: PolarizationKeys) -> Polarization:
    field = keys["field"]
    own = None if field == "source" else field
    given = own if keys["fluid_field"] is None else magnetic_field(own or "toroidal", keys["fluid_field"])
    return Polarization(given, keys["fraction"], keys["synchrotron"])


def _frequencies(keys: SpectrumKeys, sources: list[SourceKeys]) -> list[float]:
    if sources[0]["kind"] != THERMAL:
        raise InputError(f'needs a source of kind "{THERMAL}", since no other depends on the frequency')
    given = [
        validation.real("a frequency", each, 1e-3, 1e6)
        for each in validation.vector("frequencies", keys["frequencies"])
    ]
    if not 0 < len(given) <= _MOST_FREQUENCIES:
        raise InputError(f"frequencies must hold from 1 to {_MOST_FREQUENCIES} numbers, not {len(given)}")
    return sorted(set(given))


def _times(keys: MovieKeys) -> np.ndarray:
    frames = validation.integer("frames", keys["frames"], 1, MOST_FRAMES)
    start, duration = (validation.real(name, keys[name], -4e11, 4e11) for name in ("start", "duration"))
    return start + duration * np.arange(frames) / frames


def _layout(keys: CameraKeys, view: View, pictures: PictureSettings, baselines: list[float]) -> CameraSettings:
    layers = 3 if keys["layers"] is None else keys["layers"]
    if (spacing := keys["spacing"]) is not None:
        if not isinstance(spacing, list):
            spacing = [spacing] * validation.integer("layers", layers, 1, 100)
        if keys["layers"] not in (None, len(spacing)):
            raise InputError(f"layers is {keys['layers']!r}, but spacing has {len(spacing)} entries")
        return CameraSettings.cartesian(keys["fov"], spacing, keys["tracer"], keys["cones"])
    for_pictures = min(_CYCLES_A_PIXEL * pictures.pixels_per_m, _MOST_CYCLES / keys["fov"]) / cycles_per_m(view)
    needed = max([*baselines, for_pictures])
    longest = needed if keys["max_baseline"] is None else keys["max_baseline"]
    return CameraSettings(
        keys["fov"], layers, keys["tracer"], None, longest, keys["tolerance"], checked_cones(keys["cones"])
    )


def _ring_counts(keys: RingKeys, cuts: RadialCuts | None, frames: int) -> list[int]:
    """The numbers of frames whose average is fitted."""
    if cuts is None:
        raise InputError("needs visibilities: switch them on, or set ring = false")
    window_indices(cuts.baselines, keys["window"], validation.positive("max_diameter", keys["max_diameter"]))
    counts = [validation.integer("after", count, 1) for count in validation.vector("after", keys["after"])]
    if validation.choice("method", keys["method"], METHODS) == "mcmc":
        validation.optional_module("emcee", "mcmc", "MCMC")
    if keys["diameter_hint"] is not None:
        validation.positive("diameter_hint", keys["diameter_hint"])
    return sorted({count for count in counts if count < frames} | {frames})


class Setup:
    def __init__(self, config: Config) -> None:
        with in_table("observation"):
            rows = real_rows(config["observation"]) if config["observation"] else None
        # A result stores this configuration, so it records the sky that was used.
        config = config.copy()
        config["sky"] = completed_sky(config, rows)
        self.config = config
        self.sky, self.view = sky_and_view(config)
        ring = config["ring"]
        convergence = config["convergence"]
        with in_table("camera"):
            self.cones = checked_cones(config["camera"]["cones"])
        with in_table("flow"):
            self.flow = _flow(config["flow"])
            check_flow(flow := on_cones(self.flow, self.cones), self.view)
        with in_table("polarization"):
            polarization = _polarization(config["polarization"]) if config["polarization"] else None
            self.stokes = STOKES if polarization else STOKES[:1]
        with in_table("render"):
            self.rendering = Rendering(**config["render"], polarization=polarization)
        with in_table("movie"):
            self.times = _times(config["movie"])
        with in_table("visibility"):
            self.cuts = RadialCuts(config["visibility"], self.sky) if config["visibility"] else None
        with in_table("observation"):
            self.observing = (
                ConfiguredObservation(config["observation"], self.sky, rows) if config["observation"] else None
            )
            if rows is not None and rows.stokes_parameter not in self.stokes:
                raise InputError(
                    f"the observation is of Stokes {rows.stokes_parameter}, but only Stokes {', '.join(self.stokes)} "
                    "is rendered: Q and U need a [polarization] table, and no source has V"
                )
        self.pictures = PictureSettings(config)
        with in_table("video"):
            self.filming = (
                ConfiguredFilm(self, config["video"]) if config["video"] and not self.pictures.video else None
            )
        with in_table("camera"):
            baselines = [each.longest for each in (self.cuts, self.observing) if each]
            self.layout = _layout(config["camera"], self.view, self.pictures, baselines)
        with in_table("ring"):
            self.ring_counts = _ring_counts(ring, self.cuts, len(self.times)) if ring else []
        with in_table("convergence"):
            self.convergence_window: tuple[float, float] | None = None
            if convergence:
                top = self.cuts.baselines[-1] if self.cuts else min(self.layout.resolved(self.view))
                usual = ring["window"] if ring else [0.9 * top, top]
                self.convergence_window = validation.window(convergence["window"] or usual)
        with in_table("source"):
            self._parts = [
                (made(keys, self.sky), validation.real("scale", keys["scale"], 0)) for keys in config["source"]
            ]
            means = [part.mean if isinstance(part, Fluctuating) else part for part, _ in self._parts]
            mean = reduce(add, means)
            mean.accuracy_warnings(RenderContext(self.view, flow))  # for the errors that it raises
            refuse_absorption(mean, self.cones)
            if mean.radiative_properties.absorbs and [scale for _, scale in self._parts] != [1]:
                raise InputError("a thermal source is in janskys and absorbs, so it stands alone and takes no scale")
        with in_table("polarization"):
            self.rendering = self.rendering.of(mean)
        with in_table("spectrum"):
            self.frequencies = _frequencies(config["spectrum"], config["source"]) if config["spectrum"] else []
        self.in_janskys = mean.radiative_properties.frequency is not None
        self.fluctuates = any(map(needs_field, config["source"]))
        warn_of_defaults_left(config, mass_matters=self.in_janskys or self.fluctuates or not mean.is_stationary)

    def source(self, field: Field | None) -> Source:
        sources = []
        for part, scale in self._parts:
            source = part.on(validation.instance("field", field, Field)) if isinstance(part, Fluctuating) else part
            sources.append(source if scale == 1 else scale * source)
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
        keys = self.config["field"]
        correlations = Correlations(keys["lambda0"], keys["lambda1"], keys["lambda2"], keys["opening_angle"])
        grid = keys["shape"], keys["duration"], keys["size"]
        return MaternEquation(
            self.view, self.flow, *grid, keys["seed"], backend, correlations, keys["edges"], keys["tolerance"]
        )

    def input_files(self) -> dict[str, tuple[int, int]]:
        """The size and date of each, by path."""
        config = self.config
        tables: list[Mapping[str, object]] = [
            *config["source"],
            config["visibility"] or {},
            config["observation"] or {},
        ]
        tables += [config["field"]] * self.fluctuates
        paths = [str(path) for table in tables for key in PATH_KEYS if (path := table.get(key))]
        return {path: file_version(Path(path)) for path in paths}
