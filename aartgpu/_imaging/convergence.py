"""The convergence test of the paper's Sec. V."""

import warnings
from dataclasses import replace
from typing import NamedTuple, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._core import validation
from .._core.errors import AccuracyWarning
from .._core.types import Light, Numbers
from .._core.units import DEGREES, giga_wavelengths_at
from .._fluid.flows import FlowLike
from .._sources.base import SourceLike, as_source
from .._transfer.polarization import Polarization
from .camera import Camera, plan_and_trace, with_plans
from .layout import CameraSettings


class Convergence(NamedTuple):
    """The relative root-mean-square change in |V| at twice the resolution, and with 1.5 times the field of view."""

    resolution: float
    fov: float


class _RenderSettings(TypedDict, total=False):
    time: float
    zeta: float
    redshift_power: float
    light: Light
    polarization: Polarization | None


def check_convergence(
    camera: Camera,
    source: SourceLike,
    flow: FlowLike,
    window: Numbers,
    angles: ArrayLike = (0, 45, 90, 135),
    **settings: Unpack[_RenderSettings],
) -> Convergence:
    """How much the amplitudes between the baselines `window` (Gλ) change on finer and on wider grids.

    `settings` go to `Camera.render`. It tests the camera: a gridded source stays as it is.
    """
    plans = validation.instance("camera", camera, Camera)._plans
    frequency = as_source(source).radiative_properties.frequency
    baselines = np.linspace(*validation.window(window, giga_wavelengths_at(frequency)), 101)
    angles = validation.vector("angles", angles, unit=DEGREES)
    layout, backend = plans.layout, plans.nodes.backend.request

    def amplitudes(of: Camera) -> np.ndarray:
        return abs(of.render(source, flow, **settings).visibility(baselines, angles))

    def made_for_it(other: CameraSettings) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the camera itself has given them
            return amplitudes(with_plans(camera, plan_and_trace(camera.view, other, backend, [as_source(source)])))

    def change(first: np.ndarray, better: np.ndarray) -> float:
        return float(np.linalg.norm(first - better) / (np.linalg.norm(better) or np.nan))

    base = amplitudes(camera)
    # A fitted camera may have been made for another source, and that must not count as the effect of its width.
    narrow = base if layout.spacing else made_for_it(layout)
    wide = made_for_it(replace(layout, fov=1.5 * layout.fov))
    return Convergence(change(base, made_for_it(layout.refined())), change(narrow, wide))
