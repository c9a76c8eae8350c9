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
from .camera import Camera, with_cache
from .movie import checked_times

_TOLERANCE = 1e-5  # in ln F
_MOST_STEPS = 40
_FEW_FRAMES = 8  # which bring it near, before all are rendered
_LONGEST_STEP = 7.0  # in ln n
_SATURATED_SLOPE = 1e-3  # the d ln F / d ln n below which more plasma adds no light


def density_factor(
    source: ThermalSynchrotron, camera: Camera, flow: FlowLike, flux: float, times: np.ndarray, light: Light
) -> float:
    """Find the factor on a plasma's density that gives it a mean `flux` in Jy over `times`.

    It is found on the camera's own nodes, and again on finer ones if the camera would take those for the result.
    """
    factor = _factor_on_fixed_nodes(camera, source, flow, flux, times, light)
    if camera._cache.layout.refines:
        scaled = replace(source, density=factor * source.density)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # They come again when the result is rendered.
            chosen = camera.movie(scaled, flow, times, light=light)._renderer.cache
        if chosen is not camera._cache:
            factor *= _factor_on_fixed_nodes(with_cache(camera, chosen), scaled, flow, flux, times, light)
    return factor


def _factor_on_fixed_nodes(
    camera: Camera, source: ThermalSynchrotron, flow: FlowLike, flux: float, times: np.ndarray, light: Light
) -> float:
    """Solve for the factor by the secant method, in the logarithms of the density n and the flux F.

    The slope d ln F / d ln n is 1 for thin plasma and then falls, so the steps close in from below.
    """
    # The nodes must not change from step to step, or the flux would jump by more than is sought.
    cache = camera._cache
    if cache.layout.refines:
        camera = with_cache(camera, CameraCache(cache.nodes, replace(cache.layout, refines=False)))

    def log_flux_ratio(log_factor: float, frame_times: np.ndarray) -> float:
        scaled = replace(source, density=math.exp(log_factor) * source.density)
        mean_flux = camera.movie(scaled, flow, frame_times, light=light).light_curve().sum(axis=1).mean()
        if not mean_flux > 0:
            message = f"the plasma gives no light at {source.frequency:g} GHz, so no density makes it {flux:g} Jy"
            context = RenderContext(camera.view, times=(frame_times.min(), frame_times.max()), farthest=camera.fov)
            cause = cause_of_darkness(scaled, context)
            raise InputError(f"{message}, because {cause}" if cause else message)
        return math.log(mean_flux / flux)

    stages = [times]
    if len(times) > _FEW_FRAMES:
        stages.insert(0, times[:: math.ceil(len(times) / _FEW_FRAMES)])
    log_factor = 0.0
    slope = 1.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # They would be of densities that are only tried.
        for frame_times in stages:
            excess = log_flux_ratio(log_factor, frame_times)
            for _ in range(_MOST_STEPS):
                is_saturated = excess < 0 and slope < _SATURATED_SLOPE
                if abs(excess) < _TOLERANCE or is_saturated:
                    break
                step = float(np.clip(-excess / max(slope, _SATURATED_SLOPE), -_LONGEST_STEP, _LONGEST_STEP))
                log_factor += step
                previous_excess = excess
                excess = log_flux_ratio(log_factor, frame_times)
                slope = (excess - previous_excess) / step
            if abs(excess) >= _TOLERANCE:
                raise InputError(
                    f"no density gives {flux:g} Jy at {source.frequency:g} GHz: the plasma turns opaque at about "
                    f"{flux * math.exp(excess):.3g} Jy. Make it hotter or larger"
                )
    return math.exp(log_factor)


def scale_to_flux(
    source: ThermalSynchrotron,
    camera: Camera,
    flow: FlowLike,
    flux: float = 0.6,
    times: ArrayLike = 0.0,
    *,
    light: Light = "slow",
) -> ThermalSynchrotron:
    """Scale the density of `source`, so that `camera` sees `flux` Jy at its frequency, on average over `times`.

    The camera may be a small one, since only its flux matters. The default is the compact flux of M87* at 230 GHz.
    """
    validation.instance("source", source, ThermalSynchrotron)
    validation.instance("camera", camera, Camera)
    flux = validation.positive("flux", flux, unit=JANSKYS)
    times = checked_times(validation.vector("times", times, unit=time_unit_of(source)))
    factor = density_factor(source, camera, flow, flux, times, light)
    return replace(source, density=factor * source.density)
