"""A disk whose stationary profile is modulated by a Matérn field, and the checks that the field's grid suits it."""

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
from .._sources.base import Fluctuation, Source, intensity_at
from .._sources.grid import frames_of, period_of, steps_of, widths_of
from .._sources.grid_sampling import TAPS, GridSampler, check_interpolation
from .._sources.points import EmissionPoints, Sampler
from .._sources.profiles import FAINT
from .._sources.radiative_properties import RadiativeProperties
from .._sources.structure import Profile, RenderContext, Structure
from .._sources.terms import GridTerm, SourceTerm
from .field import Field, annuli_of, standardised_by_rings

STANDARDISATIONS = get_args(Standardisation)
# A coarse step in time slows the pattern. The paper's 2 M counts as resolved, and so does any step in which the flow
# turns by under 0.2 radians: either leaves the pattern within a tenth of its speed at 1 M (`bench/run.py accuracy`).
_RESOLVED_STEP = 2.0
_RESOLVED_TURN = 0.2


@dataclass(frozen=True, eq=False)
class FluctuatingDisk(Source):
    """A disk of intensity J exp(σF - σ²/2), for a stationary `profile` J and a standardised `field` F.

    This is the source of Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. III F, eq:VariableSource.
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
        validation.instance("field", self.field, Field)
        check_interpolation(self.field, validation.choice("interpolation", self.interpolation, TAPS))

    def prepare(self, points: EmissionPoints) -> Sampler:
        envelope = points.blank()
        grid, interpolation, response = self._grid
        sample_profile = self.profile.prepare(points)
        sample_profile(0.0, envelope, False)
        return GridSampler(grid, replace(points, weight=envelope), interpolation, response)

    @property
    def _grid(self) -> GridTerm:
        """The field, with the slope σ and the offset -σ²/2 that turn it into the logarithm of the modulation."""
        return GridTerm(fluctuations_of(self), self.interpolation, (self.sigma, -(self.sigma**2) / 2))

    def _terms(self, view: View, flow: BaseFlow) -> list[SourceTerm] | None:
        terms = self.profile._terms(view, flow)
        if terms is None:
            return None
        return [term._replace(grid=self._grid) for term in terms]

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

    def _envelope(self, context: RenderContext) -> tuple[np.ndarray, np.ndarray]:
        """Give some radii, and the brightest that J is at each."""
        horizon = context.view.outer_horizon
        profiles = [structure for structure in self.profile.structure(context) if isinstance(structure, Profile)]
        marks = [mark for profile in profiles for mark in profile.marks]
        r = np.unique(np.clip([*horizon * np.geomspace(1, 1e3, 400), *marks], horizon * (1 + 1e-6), 1e6))
        phi = np.arange(8) * np.pi / 4
        at_time = intensity_at(
            get_backend("numpy"), self.profile, context.view, context.flow_or_default, r[:, None], phi
        )
        return r, at_time(0.0).reshape(len(r), -1).max(axis=1)

    def structure(self, context: RenderContext) -> list[Structure]:
        structures = self.profile.structure(context)
        if not self.sigma:
            return structures
        r, envelope = self._envelope(context)
        annuli = annuli_of(fluctuations_of(self))
        variance = min(np.average(annuli.variance, weights=1 / (annuli.r + 1)), 2)
        rms_over_mean = math.exp(self.sigma**2 * variance / 2)  # of a lognormal factor
        roughness = self.sigma * rms_over_mean * envelope * np.interp(r, annuli.r, annuli.roughness, right=0)
        return [*structures, *grid_structures(context, self.field, r, envelope, roughness, self.interpolation)]

    def accuracy_warnings(self, context: RenderContext) -> list[str]:
        messages = self.profile.accuracy_warnings(context)
        if not self.sigma:
            return messages
        r, envelope = self._envelope(context)
        bright_radii = r[envelope >= 0.1 * envelope.max()]
        return [
            *messages,
            *self._warnings_of_narrow_field(r, envelope),
            *self._warnings_of_coarse_grid(bright_radii),
            *self._warnings_of_slow_pattern(context, bright_radii),
        ]

    def _why_dark(self, context: RenderContext) -> str | None:
        return self.profile._why_dark(context)

    def _warnings_of_narrow_field(self, r: np.ndarray, envelope: np.ndarray) -> list[str]:
        """Check that the disk has faded where its field ends."""
        widths = widths_of(self.field)
        reach = min(width / 2 - abs(middle) for width, middle in zip(widths, self.field.centre, strict=True))
        beyond = envelope[r > reach].max(initial=0)
        if not beyond > FAINT * envelope.max():
            return []
        return [
            f"the disk is still {beyond / envelope.max():.1g} of its peak at the edge of its field, r = {reach:g}, "
            "where the fluctuations stop: use a wider field, or a cutoff"
        ]

    def _warnings_of_coarse_grid(self, bright_radii: np.ndarray) -> list[str]:
        """Check that the field has two steps in its correlation length and time, wherever the disk is bright."""
        scales = self.field.info.get("shortest_scales")
        if not (scales and scales["r"]):
            return []
        dt, dx, dy = steps_of(self.field)
        checks = [("length", "x and y", max(dx, dy), max(widths_of(self.field)))]
        if frames_of(self.field).shape[0] > 1:
            checks.append(("time", "t", dt, self.field.duration))
        messages = []
        for name, axes, step, span in checks:
            shortest = np.interp(bright_radii, scales["r"], scales[name]).min()
            if shortest < 2 * step:
                needed = math.ceil(2 * span / max(shortest, 1e-9))
                messages.append(
                    f"the field's step of {step:.3g} M does not resolve its correlation {name}, which falls to "
                    f"{shortest:.3g} M where the disk is bright: use {needed} cells in {axes}"
                )
        return messages

    def _warnings_of_slow_pattern(self, context: RenderContext, bright_radii: np.ndarray) -> list[str]:
        """Check that the field's step in time follows the flow, wherever the disk is bright."""
        nt = frames_of(self.field).shape[0]
        step, _, _ = steps_of(self.field)
        if nt == 1 or step <= _RESOLVED_STEP * (1 + 1e-9):
            return []
        try:
            omega, infall = velocity_of(context.flow_or_default, context.view, bright_radii)
        except InputError:  # a user's flow need only exist where rays meet it
            omega = 1 / (bright_radii**1.5 + abs(context.view.spin))
            infall = np.zeros_like(bright_radii)
        rate = np.hypot(omega, infall / bright_radii).max()
        if rate * step <= _RESOLVED_TURN:
            return []
        needed = math.ceil(self.field.duration / max(_RESOLVED_STEP, _RESOLVED_TURN / rate))
        return [
            f"the flow turns by {rate * step:.2g} radians in the field's time step of {step:.3g} M where the disk is "
            f"bright, so the pattern turns too slowly: use {needed} cells in t, not {nt}"
        ]


def fluctuations_of(disk: FluctuatingDisk) -> Field:
    """Give the disk's field F, standardised as the disk asks."""
    return standardised_by_rings(disk.field) if disk.standardise == "rings" else disk.field
