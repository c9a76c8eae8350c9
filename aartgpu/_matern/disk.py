"""The paper's fluctuating disk."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import get_args

import numpy as np

from .._backend.select import get_backend
from .._core import validation
from .._core.errors import InputError
from .._core.types import Interpolation, Standardisation
from .._fluid.base_flow import BaseFlow, velocity_of
from .._geodesics.view import View
from .._sources.annuli import grid_structures
from .._sources.base import EmissionPoints, Fluctuation, RadiativeProperties, Sampler, Source, intensity_at
from .._sources.grid import frames_of, period_of, steps_of, widths_of
from .._sources.grid_sampling import TAPS, GridSampler, check_interpolation
from .._sources.profiles import FAINT
from .._sources.structure import Profile, RenderContext, Structure
from .._sources.terms import GridTerm, SourceTerm
from .field import Field, rings_of, standardised_by_rings

STANDARDISATIONS = get_args(Standardisation)
# A coarse step in time slows the pattern. The paper's 2 M counts as resolved, and so does any step in which the flow
# turns by under 0.2 radians: either leaves the pattern within a tenth of its speed at 1 M (`bench/run.py accuracy`).
_RESOLVED_STEP, _RESOLVED_TURN = 2.0, 0.2


@dataclass(frozen=True, eq=False)
class FluctuatingDisk(Source):
    """J exp(σF - σ²/2) of eq:VariableSource, for a stationary `profile` J and a standardised `field` F.

    J is taken exactly at each ray, and only F is interpolated, "linear" or "cubic". Beyond the field's grid it is J.
    As in the paper, F has unit variance over its whole grid, and more where the disk is bright. With
    `standardise="rings"` it has zero mean and unit variance at every radius, so that σ means the same everywhere.
    """

    profile: Source
    field: Field
    sigma: float = 0.4
    _: KW_ONLY
    interpolation: Interpolation = "linear"
    standardise: Standardisation = "grid"

    def __post_init__(self) -> None:
        if not validation.instance("profile", self.profile, Source).is_stationary:
            raise InputError(
                f"the profile of a fluctuating disk must be stationary, which this {type(self.profile).__name__} is not"
            )
        validation.store(self, sigma=validation.real("sigma", self.sigma, 0, 5))
        validation.choice("standardise", self.standardise, STANDARDISATIONS)
        check_interpolation(
            validation.instance("field", self.field, Field),
            validation.choice("interpolation", self.interpolation, TAPS),
        )

    def prepare(self, points: EmissionPoints) -> Sampler:
        envelope, (cube, interpolation, response) = points.blank(), self._grid
        self.profile.prepare(points)(0.0, envelope, False)
        return GridSampler(cube, replace(points, weight=envelope), interpolation, response)

    @property
    def _grid(self) -> GridTerm:
        return GridTerm(fluctuations_of(self), self.interpolation, (self.sigma, -(self.sigma**2) / 2))

    def _terms(self, view: View, flow: BaseFlow) -> list[SourceTerm] | None:
        terms = self.profile._terms(view, flow)
        return terms and [term._replace(grid=self._grid) for term in terms]

    @property
    def radiative_properties(self) -> RadiativeProperties:
        period = period_of(self.field) if self.sigma else None
        return self.profile.radiative_properties._replace(period=period)

    def _fluctuations(self) -> list[Fluctuation]:
        return [Fluctuation(self.sigma, lambda profile, sigma: replace(self, profile=profile, sigma=min(sigma, 5)))]

    def _lognormal_grid(self) -> GridTerm:
        return self._grid

    def without_fluctuations(self) -> Source:
        return self.profile

    def _envelope(self, scene: RenderContext) -> tuple[np.ndarray, np.ndarray]:
        """Radii, and the brightest that J is at each."""
        profiles = [detail for detail in self.profile.structure(scene) if isinstance(detail, Profile)]
        marks, horizon = [mark for profile in profiles for mark in profile.marks], scene.view.outer_horizon
        r = np.unique(np.clip([*horizon * np.geomspace(1, 1e3, 400), *marks], horizon * (1 + 1e-6), 1e6))
        phi = np.arange(8) * np.pi / 4
        at = intensity_at(get_backend("numpy"), self.profile, scene.view, scene.flow_or_default, r[:, None], phi)
        return r, at(0.0).reshape(len(r), -1).max(axis=1)

    def structure(self, scene: RenderContext) -> list[Structure]:
        details = self.profile.structure(scene)
        if not self.sigma:
            return details
        (r, envelope), rings = self._envelope(scene), rings_of(fluctuations_of(self))
        # A lognormal factor's root mean square exceeds its mean by this much.
        spikiness = math.exp(self.sigma**2 * min(np.average(rings.variance, weights=1 / (rings.r + 1)), 2) / 2)
        roughness = self.sigma * spikiness * envelope * np.interp(r, rings.r, rings.roughness, right=0)
        return [*details, *grid_structures(scene, self.field, r, envelope, roughness, self.interpolation)]

    def accuracy_warnings(self, scene: RenderContext) -> list[str]:
        doubts = self.profile.accuracy_warnings(scene)
        if not self.sigma:
            return doubts
        reach = min(
            width / 2 - abs(middle) for width, middle in zip(widths_of(self.field), self.field.centre, strict=True)
        )
        r, profile = self._envelope(scene)
        if (beyond := profile[r > reach].max(initial=0)) > FAINT * profile.max():
            doubts.append(
                f"the disk is still {beyond / profile.max():.1g} of its peak at the edge of its field, r = {reach:g}, "
                "where the fluctuations stop: use a wider field, or a cutoff"
            )
        bright = r[profile >= 0.1 * profile.max()]
        return doubts + self._coarse_correlations(bright) + self._slow_pattern(scene, bright)

    def _why_dark(self, scene: RenderContext) -> str | None:
        return self.profile._why_dark(scene)

    def _coarse_correlations(self, bright: np.ndarray) -> list[str]:
        scales, (dt, dx, dy), doubts = self.field.info.get("shortest_scales"), steps_of(self.field), []
        for name, step, span in ("length", max(dx, dy), max(widths_of(self.field))), ("time", dt, self.field.duration):
            if scales and scales["r"] and (name == "length" or frames_of(self.field).shape[0] > 1):
                shortest = np.interp(bright, scales["r"], scales[name]).min()
                if shortest < 2 * step:
                    doubts.append(
                        f"the field's step of {step:.3g} M does not resolve its correlation {name}, which falls to "
                        f"{shortest:.3g} M where the disk is bright: use {math.ceil(2 * span / max(shortest, 1e-9))} "
                        f"cells in {'x and y' if name == 'length' else 't'}"
                    )
        return doubts

    def _slow_pattern(self, scene: RenderContext, bright: np.ndarray) -> list[str]:
        nt, step = frames_of(self.field).shape[0], steps_of(self.field)[0]
        if nt == 1 or step <= _RESOLVED_STEP * (1 + 1e-9):
            return []
        try:
            omega, infall = velocity_of(scene.flow_or_default, scene.view, bright)
        except InputError:  # a user's flow need only exist where rays meet it
            omega, infall = 1 / (bright**1.5 + abs(scene.view.spin)), 0 * bright
        rate = np.hypot(omega, infall / bright).max()
        if rate * step <= _RESOLVED_TURN:
            return []
        needed = math.ceil(self.field.duration / max(_RESOLVED_STEP, _RESOLVED_TURN / rate))
        return [
            f"the flow turns by {rate * step:.2g} radians in the field's time step of {step:.3g} M where the disk is "
            f"bright, so the pattern turns too slowly: use {needed} cells in t, not {nt}"
        ]


def fluctuations_of(disk: FluctuatingDisk) -> Field:
    return standardised_by_rings(disk.field) if disk.standardise == "rings" else disk.field
