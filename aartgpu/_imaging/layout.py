"""The settings of a camera, and the layers of nodes that follow from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike

from .._backend.base import Backend
from .._core import validation
from .._core.errors import InputError, warn
from .._core.types import Tracer
from .._geodesics.band_coordinates import band_coordinates_of
from .._geodesics.cone import EQUATOR, checked_cones
from .._geodesics.trace import LAST_LAYER, check_tracer
from .._geodesics.view import View, cycles_per_m
from .._sources.base import Source
from .._sources.probe import probe_structures
from .._sources.radiative_properties import RadiativeProperties
from .._sources.structure import Pattern, Profile, RenderContext
from .cartesian import CartesianLayer, cartesian_layers
from .nodes import CORNER_ROWS, SECTOR_ROWS, Layer, require_room
from .panels import panels_for
from .quadrature import QuadratureLayer, QuadratureSpec, quadrature_layers

_BELOBORODOV_LIMIT = 55  # degrees from the axis, where its error in the flux passes 5%: `bench/run.py accuracy`


def refuse_absorption(source: Source, cones: Sequence[float]) -> None:
    """Raise an `InputError` if the source absorbs and would shine anywhere but on the equator."""
    off_equator = [cone for cone in cones if cone != EQUATOR]
    if source.radiative_properties.absorbs and off_equator:
        raise InputError(
            f"a thermal plasma absorbs, which is defined only on the equator, not on a cone of {off_equator[0]:g}°: "
            "use a PowerLawSynchrotron"
        )


def _has_kink_at_horizon(properties: RadiativeProperties, tolerance: float) -> bool:
    """Tell whether the light needs a panel of its own beside the horizon.

    In plunging gas a photon's path through the disk grows as 1 / g, until `longest_path` caps it at g of about 0.01.
    That kink could lie before the first node, where no sum shows it. It changes the flux as g^(1 + power), and by up to
    5 times that in `bench/run.py tolerances`; the factor here leaves room for disks that are brighter at the horizon.
    """
    if properties.own_power is None or properties.absorbs:
        return False
    return bool(50 * 0.01 ** (1 + properties.own_power) > tolerance)


def quadrature_spec_for(
    context: RenderContext, sources: Sequence[Source], fov: float, max_frequency: float, tolerance: float
) -> QuadratureSpec:
    """Collect what a quadrature camera needs to resolve all of `sources`, up to `max_frequency` in cycles per M."""
    all_properties = [source.radiative_properties for source in sources]
    powers = [properties.power(context.redshift_power) for properties in all_properties]
    context = context._replace(redshift_power=min(powers, default=context.redshift_power))
    stated = [structure for source in sources for structure in source.structure(context)]
    structures = probe_structures(stated, context, tolerance)
    kink_at_horizon = any(_has_kink_at_horizon(properties, tolerance) for properties in all_properties)
    panels = panels_for(structures, context, fov, tolerance, kink_at_horizon)

    shadows: tuple[float, ...] = ()
    if any(properties.absorbs for properties in all_properties):
        # Seen at a slant, much of the disk lies in front of one ring, and each of its panels dims it differently.
        edges = {edge for structure in structures if isinstance(structure, Profile) for edge in structure.edges}
        shadows = tuple(sorted({*edges, *panels.radii[panels.isco : -1]}))
    patterns = [structure for structure in structures if isinstance(structure, Pattern)]
    return QuadratureSpec(context, fov, max_frequency, tolerance, panels, patterns, shadows)


@dataclass(frozen=True)
class CameraSettings:
    """The checked settings of a camera, which its file stores under these names.

    A Cartesian camera has `spacing`, and a quadrature camera has `max_baseline` and `tolerance`.
    """

    fov: float
    layers: int
    tracer: Tracer
    spacing: tuple[float, ...] | None = None
    max_baseline: float | None = None
    tolerance: float | None = None
    cones: tuple[float, ...] = (EQUATOR,)
    refines: bool = False  # whether it takes finer nodes where it must, as a camera that was given its source does

    def __post_init__(self) -> None:
        validation.store(
            self,
            fov=validation.real("fov", self.fov, 1e-3, 1e5),
            layers=validation.integer("the number of layers", self.layers, 1, LAST_LAYER + 1),
            refines=validation.flag("refines", self.refines),
            cones=checked_cones(self.cones),
        )
        validation.store(self, tracer=check_tracer(self.tracer, self.cones))
        if self.spacing is None:
            validation.store(
                self,
                max_baseline=validation.positive("max_baseline", self.max_baseline, 1e12),
                tolerance=validation.real("tolerance", self.tolerance, 1e-8, 0.1),
            )
        else:
            spacing = tuple(validation.real("spacing", step, 1e-12, self.fov / 2) for step in self.spacing)
            validation.store(self, spacing=spacing)

    @classmethod
    def cartesian(cls, fov: float, spacing: ArrayLike, tracer: Tracer, cones: ArrayLike = EQUATOR) -> "CameraSettings":
        steps = tuple(validation.vector("spacing", spacing).tolist())
        return cls(fov, len(steps), tracer, steps, cones=checked_cones(cones))

    @property
    def is_equatorial(self) -> bool:
        return self.cones == (EQUATOR,)

    @property
    def shape_rows(self) -> int:
        """The number of rows that the shapes of its cells have. See cuda/imaging/cell.cuh."""
        if self.spacing:
            return 0
        return SECTOR_ROWS if self.is_equatorial else CORNER_ROWS

    def refined(self) -> "CameraSettings":
        """Give the settings for twice the resolution."""
        if self.spacing is not None:
            return replace(self, spacing=tuple(step / 2 for step in self.spacing))
        assert self.max_baseline and self.tolerance
        return replace(self, max_baseline=2 * self.max_baseline, tolerance=max(self.tolerance / 100, 1e-8))

    def resolved(self, view: View) -> tuple[float, ...]:
        """Give the longest baseline that each layer resolves, in Gλ. For a Cartesian grid it is the Nyquist limit."""
        if self.spacing is None:
            assert self.max_baseline
            return (self.max_baseline,) * self.layers
        return tuple(0.5 / (step * cycles_per_m(view)) for step in self.spacing)

    @property
    def farthest(self) -> float:
        """About the source radius that the corners of the field of view show, face-on."""
        return self.fov / 2**0.5

    def sampled_times(self, first: float, last: float, slow_light: bool) -> tuple[float, float]:
        """Give the earliest and latest times of the source that frames from `first` to `last` can show."""
        if not slow_light:
            return first, last
        # Each half orbit takes about 16 M.
        return first - (1.5 * self.fov + 20 * self.layers), last + self.fov

    def require_room(self, backend: Backend, view: View) -> None:
        """Refuse at once a camera that is far too large, by a lower bound on the nodes of its direct image."""
        step = self.spacing[0] if self.spacing else 1 / (self.resolved(view)[0] * cycles_per_m(view))
        share = max(math.sin(math.radians(cone)) for cone in self.cones)  # that the widest cone fills, at the least
        require_room(backend, share**2 * max(self.fov**2 / 2 - 100, 0) / step**2)

    def planned(
        self, backend: Backend, context: RenderContext, sources: Sequence[Source], format_1: bool = False
    ) -> Sequence[Layer]:
        """Plan the layers, without tracing them. Those of a quadrature camera also resolve `sources`.

        With `format_1` they are the layers that a camera's file of that format holds.
        """
        view = context.view
        self.require_room(backend, view)
        if self.tracer != "exact" and _BELOBORODOV_LIMIT < view.inclination < 180 - _BELOBORODOV_LIMIT:
            warn(f"at {view.inclination:g}°, Beloborodov's approximation is over 5% off in flux: use the exact tracer")
        if self.spacing is None:
            return self._quadrature_layers(backend, context._replace(farthest=self.farthest), sources, format_1)
        return self._cartesian_layers(backend, view, self.spacing)

    def _quadrature_layers(
        self, backend: Backend, context: RenderContext, sources: Sequence[Source], format_1: bool
    ) -> list[QuadratureLayer]:
        assert self.max_baseline and self.tolerance
        view = context.view
        for source in sources:
            refuse_absorption(source, self.cones)
        spec = quadrature_spec_for(context, sources, self.fov, self.max_baseline * cycles_per_m(view), self.tolerance)
        spec = spec._replace(for_winding=not format_1, corners=not self.is_equatorial, for_sources=bool(sources))
        charts = [
            chart for n in range(self.layers) for cone in self.cones for chart in band_coordinates_of(view, cone, n)
        ]
        return quadrature_layers(backend, spec, charts)

    def _cartesian_layers(self, backend: Backend, view: View, spacing: Sequence[float]) -> list[CartesianLayer]:
        layers = cartesian_layers(backend, view, self.cones, self.fov, spacing)
        for layer in layers:
            if layer.narrowest < layer.spacing:
                warn(
                    f"band {layer.chart.n} is only {layer.narrowest:.2g} M wide in places, which a spacing of "
                    f"{layer.spacing:g} cannot resolve: refine it, or use Camera.for_baselines"
                )
        return layers
