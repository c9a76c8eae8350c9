"""The convergence test of the paper's Sec. V."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._errors import AccuracyWarning
from .camera import Camera


class Convergence(NamedTuple):
    """The relative root-mean-square change in |V| at twice the resolution, and with 1.5 times the field of view."""

    resolution: float
    fov: float


def check_convergence(
    camera: Camera, source: Any, flow: Any, window: tuple[float, float], angles: Any = (0, 45, 90, 135), **settings: Any
) -> Convergence:
    """How much the amplitudes between the baselines `window` (Gλ) change on finer and on wider grids.

    `settings` go to `Camera.render`. It tests the camera: a gridded source stays as it is.
    """
    layout, baselines = _checks.instance("camera", camera, Camera)._layout, np.linspace(*_checks.window(window), 101)

    def amplitudes(of: Camera) -> np.ndarray:
        return abs(of.render(source, flow, **settings).visibility(baselines, angles))

    base, changes = amplitudes(camera), []
    for other in layout.refined(), replace(layout, fov=1.5 * layout.fov):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the camera itself has given them
            better = amplitudes(Camera._with_layout(camera.view, other, camera._nodes.backend.request))
        changes.append(float(np.linalg.norm(base - better) / (np.linalg.norm(better) or np.nan)))
    return Convergence(*changes)
