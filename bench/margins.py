"""What each margin of the fitted camera buys: errors and rays when it alone is weakened."""

import warnings
from unittest.mock import patch

import numpy as np
from accuracy import DISK, FLOW, VIEWS
from measure import row, table

import aartgpu as ag
from aartgpu._imaging import quadrature

WEAKER = {
    "_TRANSITION": 0.25,
    "_LEAST_NODES": 0,
    "_LINES_PER_RADIAN": 10,
    "_NODES_PER_DIGIT": 0.7,
    "_BRIGHT_SPAN": 3,
    "_SPARE_PER_DIGIT": 0,
    "_BRIGHT_SHARE": 0.3,
    "_ZONE_EDGES": (),
    "_NODES_FOR_WINDING": 0,
}
LONGEST, ANGLES = (10, 200), np.arange(0, 180, 30)


def arms(r, phi, t):
    return np.exp(-r * r / 50) * (2 + np.cos(8 * phi + 4 * r - t / 10))


def visibilities(camera, longest):
    baselines = np.linspace(0, longest, 41)
    return np.array([camera.render(each, FLOW).visibility(baselines, ANGLES, tolerance=1e-7) for each in (DISK, arms)])


def measured(exact, backend):
    """The worst error for each longest baseline and source, and the rays for the longest."""
    errors, rays = np.zeros((len(LONGEST), 2)), 0
    for (view, longest), want in exact.items():
        camera, k = ag.Camera.for_baselines(view, longest, backend=backend), LONGEST.index(longest)
        error = (abs(visibilities(camera, longest) - want) / abs(want[:, :1, :1])).max(axis=(1, 2))
        errors[k], rays = np.maximum(errors[k], error), rays + sum(camera.ray_counts) * (longest == LONGEST[-1])
    return errors.ravel(), rays


def main(backend):
    columns = [f"{name}, {longest} Gλ" for longest in LONGEST for name in ("disk", "arms")]
    table("The worst error over the flux, for a tolerance of 1e-6", "margin", "weakened to", *columns, "rays")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ag.AccuracyWarning)
        exact = {}
        for view in VIEWS:
            finer = ag.Camera.for_baselines(view, 400, backend=backend, tolerance=1e-8, source=arms)
            exact |= {(view, longest): visibilities(finer, longest) for longest in LONGEST}
        errors, usual = measured(exact, backend)
        row("none", "", *(f"{error:.0e}" for error in errors), "")
        for name, value in WEAKER.items():
            with patch.object(quadrature, name, value):
                errors, rays = measured(exact, backend)
            row(f"`{name}`", str(value), *(f"{error:.0e}" for error in errors), f"{rays / usual - 1:+.0%}")
