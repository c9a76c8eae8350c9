"""What a film shows, prepared once for all its frames, and the plan of one frame's rays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import Backend
from .._backend.reductions import greatest
from .._core.errors import InputError, warn
from .._fluid.base_flow import BaseFlow, check_flow, on_cones
from .._fluid.flows import Flow, FlowParameters
from .._geodesics.view import View, observer_of
from .._imaging.layout import refuse_absorption
from .._imaging.renderer import Rendering
from .._sources.base import Source, intensity_at
from .._sources.darkness import warn_if_dark
from .._sources.structure import RenderContext
from .camera_path import CameraPose
from .sampling import BINS, sampling_rates_of
from .tile_plan import plan_tiles, trace_probes
from .tiles import JOB_LENGTH, Framing, Shading

_FINEST_PIXEL = 1e-10  # M. Screen positions are float64, and a ray must be placed to 1e-5 of a pixel
_SMALLEST_SPOT = 0.05  # pixels, which the most rays that a pixel can have still resolve
# A source that depends on the photon may follow g more steeply than its least power, by about this much.
_STEEPER = 2.0  # measured: `bench/run.py physics`
_PEAK_PROBES = 33  # rays a side, from which the picture's peak is estimated
_RESOLVED = 2  # the pixels that a ring must span for its peak to be a pixel's too
_COST_OF_PLANNING = 3000  # rays, for a tile in one layer, at the most. Counted: `bench/run.py gpu_estimates`


class TilePlan(NamedTuple):
    """The rays of every tile and subimage, for one pose of the camera."""

    pose: CameraPose
    framing: Framing
    jobs: Array  # shaped (tile, layer, field), on the backend
    quality: float


def check_poses(poses: Sequence[CameraPose], flow: BaseFlow, width: int) -> None:
    """Refuse pixels that are too fine, or a flow that cannot exist in one of the views."""
    pixel = min(pose.fov for pose in poses) / width
    if pixel < _FINEST_PIXEL:
        raise InputError(f"pixels of {pixel:.2g} M are too fine for float64: keep them above {_FINEST_PIXEL:g} M")
    for view in {pose.view for pose in poses}:
        check_flow(flow, view)


class PreparedScene:
    """A source and a flow, checked and made ready on a backend.

    `poses` stand for all that the camera will take. `times` are those of the first and the last frame, and `width` is
    the film's, in pixels.
    """

    def __init__(
        self,
        backend: Backend,
        source: Source,
        flow: BaseFlow,
        rendering: Rendering,
        layers: int,
        poses: Sequence[CameraPose],
        times: tuple[float, float],
        width: int,
        cones: tuple[float, ...],
    ) -> None:
        refuse_absorption(source, cones)
        self.backend = backend
        self.source = source
        self.flow = on_cones(flow, cones)
        self.cones = cones
        self.layers = layers
        self.rendering = rendering.of(source)
        self.radiative_properties = source.radiative_properties
        self.slow_light = rendering.light == "slow"
        self.resident: dict[int, Array] = {}  # as in `EmissionPoints`
        self._times = times
        self._has_checked_darkness = False
        check_poses(poses, self.flow, width)

        contexts = self._contexts_of(poses, self.radiative_properties.power(rendering.redshift_power))
        self.context = contexts[0]
        self._issue_accuracy_warnings(contexts)
        self._rates = sampling_rates_of(source, contexts)
        self.finest = self._rates.finest
        self._warn_of_flicker(max(pose.fov for pose in poses), width)
        with backend.active():
            self._rates_on_backend = backend.to_device(self._rates.table)
            # A sampler of no rays at all checks the source's grids, and puts those that fit on the backend.
            intensity_at(backend, source, poses[0].view, self.flow, np.zeros(0), np.zeros(0), resident=self.resident)

    def _contexts_of(self, poses: Sequence[CameraPose], power: float) -> list[RenderContext]:
        """Describe how the source is seen in each of the views."""
        reach = max(pose.fov + np.hypot(*pose.centre) for pose in poses) + 10
        first, last = self._times
        if self.slow_light:  # light crosses the visible disk, and each subimage lags by up to 20 M more
            first -= reach + 20 * min(self.layers, 8)
            last += reach
        views = dict.fromkeys(pose.view for pose in poses)
        return [RenderContext(view, self.flow, (first, last), power, self.slow_light, reach) for view in views]

    def _issue_accuracy_warnings(self, contexts: Sequence[RenderContext]) -> None:
        # Estimates that stand in for measuring the frames would differ a little from view to view, so one is enough.
        contexts = [contexts[0]._replace(measured=False), *contexts[1:]]
        messages = [message for context in contexts for message in self.source.accuracy_warnings(context)]
        for message in dict.fromkeys(messages):
            warn(message)

    def _warn_of_flicker(self, fov: float, width: int) -> None:
        pixel = fov / width
        if self.finest < _SMALLEST_SPOT * pixel:
            warn(
                f"the source's smallest feature ({self.finest:g} M) is under 1/20 of a pixel ({pixel:.2g} M), so it "
                f"will flicker between frames. Raise `pixels` to a width of at least "
                f"{math.ceil(_SMALLEST_SPOT * fov / self.finest)}, or reduce `fov`"
            )

    def warn_once_if_dark(self, picture: Array) -> None:
        """Warn if the first picture to be rendered is dark because its source is. Later ones cost no wait on a GPU."""
        if not self._has_checked_darkness:
            self._has_checked_darkness = True
            peak = self.backend.fetch(greatest(self.backend, picture.ravel()))
            warn_if_dark(self.source, self.context._replace(times=self._times), peak)

    def lit_radii(self, pose: CameraPose) -> tuple[float, float]:
        """Give the radii between which the source shines."""
        r_inner = max(self._rates.r_inner, pose.view.outer_horizon * (1 + 1e-9))
        return r_inner, max(self._rates.r_outer, 1.001 * r_inner)

    def flow_parameters(self, view: View) -> FlowParameters:
        """Give the flow as the kernels take it. One that they cannot evaluate is planned for as a Keplerian one."""
        below_extremal = View(float(np.clip(view.spin, -0.9999, 0.9999)), view.inclination)
        parameters = self.flow._kernel_parameters(view) or Flow()._kernel_parameters(below_extremal)
        assert parameters
        return FlowParameters(observer_of(view).spin, *parameters[1:])

    def shading(self, pose: CameraPose) -> Shading:
        rendering = self.rendering
        return Shading(rendering.redshift_power, rendering.zeta, int(self.slow_light), math.radians(pose.azimuth))

    def _peak_gain(self, framing: Framing, flow: FlowParameters, shading: Shading) -> float:
        """Find how much brighter the picture must be than the sampling rates assume, from a few direct rays."""
        brightness = self._rates.steady_brightness
        if (
            not brightness.any()
            or self.radiative_properties.own_power is not None
            or self.finest < _RESOLVED * framing.pixel
            or self.flow._kernel_parameters(self.context.view) is None
        ):
            return 1.0
        x = np.linspace(0, framing.width, _PEAK_PROBES)
        y = np.linspace(0, framing.height, _PEAK_PROBES)
        u, _, _, boost = trace_probes(framing, 0, flow, shading, x[:, None] + 1j * y - framing.origin)
        hit = u > 0
        observed = brightness[(BINS * u[hit]).astype(int)] * boost[hit]
        return max(float(observed.max(initial=0)), 1.0)

    def plan(self, pose: CameraPose, pixels: tuple[int, int], quality: float) -> TilePlan:
        """Plan one frame's rays. The plan stays on the backend, so a frame need not wait for it."""
        framing = Framing.of(pose, pixels, *self.lit_radii(pose))
        jobs = self.backend.xp.zeros((framing.tile_count, self.layers, JOB_LENGTH), dtype=np.int32)
        flow = self.flow_parameters(pose.view)
        shading = self.shading(pose)
        properties = self.radiative_properties
        if properties.own_power is not None:
            zeta = max(shading.zeta, 1) if properties.beamed else 1
            shading = shading._replace(redshift_power=properties.own_power + _STEEPER, zeta=zeta)
        gain = self._peak_gain(framing, flow, shading)
        plan_tiles.costing(_COST_OF_PLANNING * self.layers)(
            self.backend,
            framing.tile_count,
            framing,
            flow,
            shading,
            gain,
            quality,
            self.layers,
            self._rates_on_backend,
            jobs,
        )
        return TilePlan(pose, framing, jobs, quality)
