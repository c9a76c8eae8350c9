"""Checks that a source and its `Sky` agree on the mass, the angular scale and the clock, and its data on the band."""

import math
from dataclasses import replace

import numpy as np

from .._core.errors import InputError, warn
from .._geodesics.view import View
from .._sources.radiative_properties import RadiativeProperties
from .known_sources import SGR_A, known_source
from .observation import Observation
from .sky import Sky, days_per_m, has_own_mass, has_own_place, theta_g

_SAME_BAND = 0.05  # of the frequency, which spans the EHT's sidebands
_SAME_MASS = 1e-3  # relative, which allows for a mass that is typed with three digits in one place and four in another


def sky_for_source(sky: Sky, properties: RadiativeProperties, is_timed: bool) -> Sky:
    """Give the sky with which a source of these properties is shown, and refuse one whose mass is not the plasma's.

    A sky whose mass was left at its default takes the plasma's. `is_timed` says whether times in M become dates.
    """
    if properties.mass is None or math.isclose(properties.mass, sky.mass, rel_tol=_SAME_MASS):
        return sky
    if has_own_mass(sky):
        raise InputError(
            f"the plasma has a mass of {properties.mass:.4g} suns, which sets its depth and so its flux, but the sky "
            f"of {sky.name} has {sky.mass:.4g} suns. Give ThermalSynchrotron and Sky the same `mass`"
        )
    if properties.mass == Sky.mass:
        clock = ", and does not match the clock, which is Sgr A*'s" if is_timed else ""
        warn(
            f"the sky is that of Sgr A*, but the plasma's mass is still M87*'s {Sky.mass:.2g} suns, so its depth is "
            f"{Sky.mass / SGR_A.mass:.0f} times too long{clock}. Give ThermalSynchrotron mass={SGR_A.mass:.4g}"
        )
        return sky
    return replace(sky, mass=properties.mass)


def warn_of_default_place(sky: Sky) -> None:
    """Warn if a source that is not known by its name is left at M87*'s place."""
    if not has_own_place(sky) and not known_source(sky.name, sky.ra, sky.dec):
        warn(
            f"only M87* and Sgr A* are known by name, so {sky.name} is observed at M87*'s place, which sets the "
            "baselines and the times at which stations see it: give sky.ra and sky.dec, with its mass and angular scale"
        )


def warn_of_default_scale(sky: Sky, view: View) -> None:
    """Warn if Sgr A* is shown at the angular scale that a view has by default, which is M87*'s."""
    if view.theta_g == View.theta_g and known_source(sky.name, sky.ra, sky.dec) is SGR_A:
        warn(
            f"the source is Sgr A*, but the view has M87*'s angular scale of {View.theta_g} μas per M, so the picture "
            f"is too small. Give the view its theta_g, which is {theta_g(SGR_A.mass, SGR_A.distance):.3g} for "
            f"{SGR_A.mass:.4g} suns at {SGR_A.distance:g} pc",
            UserWarning,
        )


def warn_of_repetition(
    properties: RadiativeProperties, times: np.ndarray, sky: Sky, what: str, remedy: str = "observe for less time"
) -> None:
    """Warn if these times in M span the period of the source's field, so that the same fluctuations are seen again."""
    span = float(np.ptp(times))
    if properties.period is not None and span >= properties.period * (1 - 1e-9):
        warn(
            f"{what} spans {span:.4g} M, but the source repeats with a period of {properties.period:.4g} M "
            f"({24 * properties.period * days_per_m(sky):.3g} hours at {sky.mass:.3g} suns), so its fluctuations come "
            f"round again and are not independent. Give the field a duration (field.duration) of over {span:.4g} M, "
            f"or {remedy}"
        )


def warn_of_other_band(frequency: float | None, rows: Observation) -> None:
    """Warn if a picture has a frequency, in GHz, and it is not that of the observation."""
    if frequency and abs(frequency / rows.frequency - 1) > _SAME_BAND:
        warn(f"the picture is of {frequency:g} GHz, but the observation is of {rows.frequency:g} GHz")
