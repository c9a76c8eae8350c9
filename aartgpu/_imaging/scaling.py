"""The density at which a plasma has a given flux."""

import math
import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._core import validation
from .._core.errors import AccuracyWarning, InputError
from .._core.types import Light
from .._core.units import JANSKYS
from .._fluid.flows import FlowLike
from .._sources.base import time_unit_of
from .._sources.darkness import cause_of_darkness
from .._sources.structure import RenderContext
from .._transfer.thermal import ThermalSynchrotron
from .cache import CameraCache
from .camera import Camera, with_plans
from .movie import checked_times

_TOLERANCE, _MOST_STEPS = 1e-5, 40
_FEW_FRAMES = 8  # which bring it near, before all are rendered
_LONGEST_STEP, _SATURATED = 7.0, 1e-3  # in ln n; and the d ln F / d ln n below which more plasma adds no light


def density_factor(
    source: ThermalSynchrotron, camera: Camera, flow: FlowLike, flux: float, times: np.ndarray, light: Light
) -> float:
    """Find it on the camera's own nodes, and again on finer ones if the camera would take those for the result."""
    plans = camera._plans
    factor = _factor_on(camera, source, flow, flux, times, light)
    if plans.layout.refines:
        denser = replace(source, density=factor * source.density)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # they come again when the result is rendered
            chosen = camera.movie(denser, flow, times, light=light)._renderer.plans
        if chosen is not plans:
            factor *= _factor_on(with_plans(camera, chosen), denser, flow, flux, times, light)
    return factor


def _factor_on(
    camera: Camera, source: ThermalSynchrotron, flow: FlowLike, flux: float, times: np.ndarray, light: Light
) -> float:
    """By secants in the logarithms. Their slope is 1 for thin plasma and falls, so they close in from below."""
    # The nodes must not change from step to step, or the flux would jump by more than is sought.
    plans = camera._plans
    if plans.layout.refines:
        camera = with_plans(camera, CameraCache(plans.nodes, replace(plans.layout, refines=False)))

    def excess(log_factor: float, when: np.ndarray) -> float:
        denser = replace(source, density=math.exp(log_factor) * source.density)
        if not (found := camera.movie(denser, flow, when, light=light).light_curve().sum(axis=1).mean()) > 0:
            message = f"the plasma gives no light at {source.frequency:g} GHz, so no density makes it {flux:g} Jy"
            cause = cause_of_darkness(
                denser, RenderContext(camera.view, times=(when.min(), when.max()), farthest=camera.fov)
            )
            raise InputError(f"{message}, because {cause}" if cause else message)
        return math.log(found / flux)

    place, slope = 0.0, 1.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # they would be of densities that are only tried
        for when in [times[:: -(-len(times) // _FEW_FRAMES)], times][len(times) <= _FEW_FRAMES :]:
            miss = excess(place, when)
            for _ in range(_MOST_STEPS):
                if abs(miss) < _TOLERANCE or (miss < 0 and slope < _SATURATED):
                    break
                step = float(np.clip(-miss / max(slope, _SATURATED), -_LONGEST_STEP, _LONGEST_STEP))
                before, miss = miss, excess(place := place + step, when)
                slope = (miss - before) / step
            if abs(miss) >= _TOLERANCE:
                raise InputError(
                    f"no density gives {flux:g} Jy at {source.frequency:g} GHz: the plasma turns opaque at about "
                    f"{flux * math.exp(miss):.3g} Jy. Make it hotter or larger"
                )
    return math.exp(place)


def scale_to_flux(
    source: ThermalSynchrotron,
    camera: Camera,
    flow: FlowLike,
    flux: float = 0.6,
    times: ArrayLike = 0.0,
    *,
    light: Light = "slow",
) -> ThermalSynchrotron:
    """`source` with its density scaled, so that `camera` sees `flux` Jy at its frequency, on average over `times`.

    The camera may be a small one, since only its flux matters. The default is the compact flux of M87* at 230 GHz.
    """
    validation.instance("source", source, ThermalSynchrotron)
    validation.instance("camera", camera, Camera)
    flux = validation.positive("flux", flux, unit=JANSKYS)
    times = checked_times(validation.vector("times", times, unit=time_unit_of(source)))
    factor = density_factor(source, camera, flow, flux, times, light)
    return replace(source, density=factor * source.density)
