"""The settings of a camera, and the nodes that follow from them."""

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
from .._sources.base import RadiativeProperties, Source
from .._sources.probe import probe_structures
from .._sources.structure import Pattern, Profile, RenderContext
from .cartesian import cartesian_layers
from .lines import CORNER_ROWS
from .nodes import Layer, require_room
from .panels import panels_for
from .quadrature import QuadratureSpec, quadrature_layers

_BELOBORODOV_LIMIT = 55  # degrees from the axis, where its error in the flux passes 5%: `bench/run.py accuracy`


def refuse_absorption(source: Source, cones: Sequence[float]) -> None:
    if source.radiative_properties.absorbs and (others := [cone for cone in cones if cone != EQUATOR]):
        raise InputError(
            f"a thermal plasma absorbs, which is defined only on the equator, not on a cone of {others[0]:g}°: "
            "use a PowerLawSynchrotron"
        )


def _has_kink_at_horizon(nature: RadiativeProperties, tolerance: float) -> bool:
    """Tell whether the light needs a panel of its own beside the horizon.

    In plunging gas a photon's path through the disk grows as 1 / g, until `longest_path` caps it at g of about 0.01.
    That kink could lie before the first node, where no sum shows it. It changes the flux as g^(1 + power), and by up to
    5 times that in `bench/run.py tolerances`; the factor here leaves room for disks that are brighter at the horizon.
    """
    if nature.own_power is None or nature.absorbs:
        return False
    return bool(50 * 0.01 ** (1 + nature.own_power) > tolerance)


def quadrature_spec_for(
    scene: RenderContext, sources: Sequence[Source], fov: float, reach: float, tolerance: float
) -> QuadratureSpec:
    natures, power = [source.radiative_properties for source in sources], scene.redshift_power
    scene = scene._replace(redshift_power=min((each.power(power) for each in natures), default=power))
    details = probe_structures([each for source in sources for each in source.structure(scene)], scene, tolerance)
    edges = {edge for each in details if isinstance(each, Profile) for edge in each.edges}
    panels = panels_for(details, scene, fov, tolerance, any(_has_kink_at_horizon(each, tolerance) for each in natures))
    # Seen at a slant, much of the disk lies in front of one ring, and each of its panels dims it differently.
    shadows = tuple(sorted({*edges, *panels.radii[panels.isco : -1]})) * any(each.absorbs for each in natures)
    return QuadratureSpec(
        scene, fov, reach, tolerance, panels, [each for each in details if isinstance(each, Pattern)], shadows
    )


@dataclass(frozen=True)
class CameraSettings:
    """The checked settings of a camera. It has `spacing` if it is Cartesian, and `max_baseline` if it is fitted."""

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
            cones=(cones := checked_cones(self.cones)),
            tracer=check_tracer(self.tracer, cones),
        )
        if self.spacing is None:
            baseline = validation.positive("max_baseline", self.max_baseline, 1e12)
            validation.store(
                self, max_baseline=baseline, tolerance=validation.real("tolerance", self.tolerance, 1e-8, 0.1)
            )
        else:
            validation.store(
                self, spacing=tuple(validation.real("spacing", step, 1e-12, self.fov / 2) for step in self.spacing)
            )

    @classmethod
    def cartesian(cls, fov: float, spacing: ArrayLike, tracer: Tracer, cones: ArrayLike = EQUATOR) -> "CameraSettings":
        steps = tuple(validation.vector("spacing", spacing).tolist())
        return cls(fov, len(steps), tracer, steps, cones=checked_cones(cones))

    @property
    def is_equatorial(self) -> bool:
        return self.cones == (EQUATOR,)

    @property
    def shape_rows(self) -> int:
        """Of its cells, as cuda/imaging/cell.cuh takes them."""
        return 0 if self.spacing else 4 if self.is_equatorial else CORNER_ROWS

    def refined(self) -> "CameraSettings":
        """At twice the resolution."""
        if self.spacing is not None:
            return replace(self, spacing=tuple(step / 2 for step in self.spacing))
        assert self.max_baseline and self.tolerance
        return replace(self, max_baseline=2 * self.max_baseline, tolerance=max(self.tolerance / 100, 1e-8))

    def resolved(self, view: View) -> tuple[float, ...]:
        """The longest baseline of each layer, in Gλ: for a Cartesian grid, its Nyquist limit."""
        if self.spacing is None:
            assert self.max_baseline
            return (self.max_baseline,) * self.layers
        return tuple(0.5 / (step * cycles_per_m(view)) for step in self.spacing)

    @property
    def farthest(self) -> float:
        """About the radius that the corners of the field of view show, face-on."""
        return self.fov / 2**0.5

    def sampled_times(self, first: float, last: float, slow_light: bool) -> tuple[float, float]:
        """The times of the source that frames from `first` to `last` can show. Each half orbit takes about 16 M."""
        return first - slow_light * (1.5 * self.fov + 20 * self.layers), last + slow_light * self.fov

    def require_room(self, backend: Backend, view: View) -> None:
        """A lower bound from the direct image alone, which refuses the hopeless at once."""
        step = self.spacing[0] if self.spacing else 1 / (self.resolved(view)[0] * cycles_per_m(view))
        share = max(math.sin(math.radians(cone)) for cone in self.cones)  # that the widest fills, at the least
        require_room(backend, share**2 * max(self.fov**2 / 2 - 100, 0) / step**2)

    def planned(
        self, backend: Backend, scene: RenderContext, sources: Sequence[Source], format_1: bool = False
    ) -> Sequence[Layer]:
        """The layers, not yet traced. Fitted ones also resolve `sources`."""
        view, scene = scene.view, scene._replace(farthest=self.farthest)
        self.require_room(backend, view)
        if self.tracer != "exact" and _BELOBORODOV_LIMIT < view.inclination < 180 - _BELOBORODOV_LIMIT:
            warn(f"at {view.inclination:g}°, Beloborodov's approximation is over 5% off in flux: use the exact tracer")
        if self.spacing is None:
            assert self.max_baseline and self.tolerance
            for source in sources:
                refuse_absorption(source, self.cones)
            goal = quadrature_spec_for(scene, sources, self.fov, self.max_baseline * cycles_per_m(view), self.tolerance)
            goal = goal._replace(for_winding=not format_1, corners=not self.is_equatorial, for_sources=bool(sources))
            charts = [
                each for n in range(self.layers) for cone in self.cones for each in band_coordinates_of(view, cone, n)
            ]
            return quadrature_layers(backend, goal, charts)
        grids = cartesian_layers(backend, view, self.cones, self.fov, self.spacing)
        for grid in grids:
            if grid.narrowest < grid.spacing:
                warn(
                    f"band {grid.chart.n} is only {grid.narrowest:.2g} M wide in places, which a spacing of "
                    f"{grid.spacing:g} cannot resolve: refine it, or use Camera.for_baselines"
                )
        return grids
