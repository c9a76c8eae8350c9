"""The photon ring as an array measures it, and as it is."""

import numpy as np

from .._core import validation
from .._core.errors import warn
from .._core.types import Numbers
from .._core.units import MICROARCSECONDS, giga_wavelengths_at
from .._imaging.image import Image
from .._vlbi.observation import Observation
from .._vlbi.repeats import distinct_rows
from .._vlbi.sky import Sky
from .observed import ObservedRing, ring_from

_EPOCHS, _SPOKES = 8, 180


def fit_observed_ring(
    observation: Observation, window: Numbers, *, diameter_hint: float | None = None, max_diameter: float = 100.0
) -> ObservedRing:
    """Fit a ring to the amplitudes of the rows whose baselines lie within `window` (Gλ), at whatever angles and times.

    It raises `RingFitError`, and takes `diameter_hint` and `max_diameter`, as `fit_ring` does. Where the amplitudes
    scatter by more than their noise, as those of a varying source do, the errors come from that scatter.
    """
    data = validation.instance("observation", observation, Observation)
    low, high = validation.window(window, giga_wavelengths_at(data.frequency))
    hint = (
        None
        if diameter_hint is None
        else validation.positive("diameter_hint", diameter_hint, 1e3, unit=MICROARCSECONDS)
    )
    largest = validation.real("max_diameter", max_diameter, 20, 1e3, unit=MICROARCSECONDS)
    if data.stokes_parameter != "I":
        warn(
            f"the observation is of Stokes {data.stokes_parameter}, whose sign may differ between the ring's two "
            "sides. That moves its ringing by half a period, and the diameter with it: fit Stokes I"
        )
    rows = np.flatnonzero((data.baseline >= low) & (data.baseline <= high) & (data.baseline > 0) & distinct_rows(data))
    days = np.unique(np.floor(data.mjd[rows] - data.mjd.min()), return_inverse=True)[1]
    epoch = days * _EPOCHS // (days.max(initial=0) + 1)
    given = data.baseline[rows], np.arctan2(data.u, data.v)[rows], abs(data.visibility[rows]), data.sigma[rows]
    return ring_from(rows, *given, epoch, hint, largest)


def true_diameters(image: Image, sky: Sky, angles: np.ndarray) -> np.ndarray:
    """In μas along baselines at these degrees east of north: the widths of the curve on which layer 1 is centred."""
    frame = image.layer(1)._frame
    nodes = frame.plans.nodes
    with nodes.backend.active():
        flux = nodes.backend.to_host(frame.flux).astype(float)
        alpha, beta = (
            nodes.backend.to_host(nodes.columns[name][nodes.span(frame.layers)]) for name in ("alpha", "beta")
        )
    spoke = (np.arctan2(beta, alpha) % (2 * np.pi) * _SPOKES / (2 * np.pi)).astype(int) % _SPOKES
    total, x, y = (np.bincount(spoke, flux * each, _SPOKES) for each in (1, alpha, beta))
    across, up = sky.screen_baselines(np.sin(np.radians(angles)), np.cos(np.radians(angles)))
    reach = (np.outer(across, x[total > 0]) + np.outer(up, y[total > 0])) / total[total > 0]
    return np.asarray(np.ptp(reach, axis=1) * image.view.theta_g if total.any() else np.nan * angles)
