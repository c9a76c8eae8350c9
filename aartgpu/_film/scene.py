"""What a picture shows, prepared once for all its frames, and the plan of one frame's rays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend
from .._backend.reductions import greatest
from .._core.errors import InputError, warn
from .._fluid.base_flow import BaseFlow, check_flow, on_cones
from .._fluid.flows import Flow
from .._geodesics.view import View
from .._imaging.layout import refuse_absorption
from .._imaging.renderer import Rendering
from .._sources.base import Source, intensity_at
from .._sources.darkness import warn_if_dark
from .._sources.structure import RenderContext
from .camera_path import CameraPose
from .sampling import BINS, demand_of
from .tile_plan import plan_tiles, probes_at
from .tiles import JOB, Framing

_FINEST_PIXEL = 1e-10  # M. Screen positions are float64, and a ray must be placed to 1e-5 of a pixel
_SMALLEST_SPOT = 0.05  # pixels, which the most rays that a pixel can have still resolve
# A source that depends on the photon may follow g more steeply than its least power, by about this much.
_STEEPER = 2.0  # measured: `bench/run.py physics`
_GLANCE, _RESOLVED = 33, 2  # rays a side; and the pixels that a ring must span for its peak to be a pixel's too
_COST_OF_PLANNING = 3000  # rays, for a tile in one layer, at the most. Counted: `bench/run.py gpu_estimates`


class Plan(NamedTuple):
    shot: CameraPose
    framing: Framing
    jobs: Array  # (tile, layer, number), on the backend
    quality: float


def check_poses(shots: Sequence[CameraPose], flow: BaseFlow, width: int) -> None:
    if (pixel := min(shot.fov for shot in shots) / width) < _FINEST_PIXEL:
        raise InputError(f"pixels of {pixel:.2g} M are too fine for float64: keep them above {_FINEST_PIXEL:g} M")
    for view in {shot.view for shot in shots}:
        check_flow(flow, view)


class PreparedScene:
    """`shots` stand for all that the camera will take, and `times` are the first and the last frame's."""

    def __init__(
        self,
        backend: Backend,
        source: Source,
        flow: BaseFlow,
        rendering: Rendering,
        layers: int,
        shots: Sequence[CameraPose],
        times: tuple[float, float],
        width: int,
        cones: tuple[float, ...],
    ) -> None:
        refuse_absorption(source, cones)
        self.cones, flow = cones, on_cones(flow, cones)
        self.backend, self.source, self.flow, self.layers = backend, source, flow, layers
        self.rendering, self.nature = rendering.of(source), source.radiative_properties
        self.slow_light, self.resident = rendering.light == "slow", dict[int, Array]()
        check_poses(shots, flow, width)
        reach = max(shot.fov + np.hypot(*shot.centre) for shot in shots) + 10
        seen = times[0] - self.slow_light * (reach + 20 * min(layers, 8)), times[1] + self.slow_light * reach
        views = dict.fromkeys(shot.view for shot in shots)
        power = self.nature.power(rendering.redshift_power)
        scenes = [RenderContext(view, flow, seen, power, self.slow_light, reach) for view in views]
        self.scene = scenes[0]
        self._times = times
        self._judged = False
        # Estimates that stand in for measuring the frames would differ a little from view to view, so one is enough.
        for doubt in dict.fromkeys(
            doubt
            for scene in [self.scene._replace(measured=False), *scenes[1:]]
            for doubt in source.accuracy_warnings(scene)
        ):
            warn(doubt)
        self._demand = demand_of(source, scenes)
        self.finest = self._demand.finest
        if self.finest < _SMALLEST_SPOT * (pixel := max(shot.fov for shot in shots) / width):
            warn(f"a feature of {self._demand.finest:g} M will flicker in pixels of {pixel:.2g} M: use more")
        with backend.active():
            self._table = backend.to_device(self._demand.table)
            # A sampler of no rays at all checks the source's grids, and puts those that fit on the backend.
            intensity_at(backend, source, shots[0].view, flow, np.zeros(0), np.zeros(0), resident=self.resident)

    def judge_first(self, picture: Array) -> None:
        """Warn if the first picture to be painted is dark because its source is. Later ones cost no wait on a GPU."""
        if not self._judged:
            self._judged = True
            peak = self.backend.fetch(greatest(self.backend, picture.ravel()))
            warn_if_dark(self.source, self.scene._replace(times=self._times), peak)

    def lit(self, shot: CameraPose) -> tuple[float, float]:
        """The radii between which the source shines."""
        near = max(self._demand.near, shot.view.outer_horizon * (1 + 1e-9))
        return near, max(self._demand.far, 1.001 * near)

    def flow_numbers(self, view: View) -> tuple[float, ...]:
        """A user's flow is planned for as if it were Keplerian."""
        below_extremal = View(float(np.clip(view.spin, -0.9999, 0.9999)), view.inclination)
        parameters = self.flow._kernel_parameters(view) or Flow()._kernel_parameters(below_extremal)
        assert parameters
        return parameters[1:]

    @property
    def shading(self) -> tuple[float, float, int]:
        return self.rendering.redshift_power, self.rendering.zeta, int(self.slow_light)

    def _gain(self, f: Framing, flow: tuple[float, ...]) -> float:
        """How much brighter than the demand assumes the picture is known to be, by a few direct rays on the host."""
        if (
            not self._demand.steady.any()
            or self.nature.own_power is not None
            or self._demand.finest < _RESOLVED * f.pixel
            or self.flow._kernel_parameters(self.scene.view) is None
        ):
            return 1.0
        places = np.linspace(0, f.width, _GLANCE)[:, None] + 1j * np.linspace(0, f.height, _GLANCE) - f.origin
        u, _, _, boost = probes_at(f, 0, flow, self.rendering.redshift_power, 0, places)
        return max(float((self._demand.steady[(BINS * u[u > 0]).astype(int)] * boost[u > 0]).max(initial=0)), 1.0)

    def plan(self, shot: CameraPose, pixels: tuple[int, int], quality: float) -> Plan:
        """It stays on the backend, so a frame need not wait for it."""
        framing = Framing.of(shot, pixels, *self.lit(shot))
        jobs = self.backend.xp.zeros((framing.tiles, self.layers, JOB), dtype=np.int32)
        flow = self.flow_numbers(shot.view)
        power, zeta, slow_light = self.shading
        if self.nature.own_power is not None:
            power, zeta = self.nature.own_power + _STEEPER, max(zeta * self.nature.beamed, 1)
        settings = *flow, power, zeta, slow_light, self._gain(framing, flow), quality, self.layers
        planning = plan_tiles.costing(_COST_OF_PLANNING * self.layers)
        planning(self.backend, framing.tiles, *framing, *settings, self._table, jobs)
        return Plan(shot, framing, jobs, quality)
