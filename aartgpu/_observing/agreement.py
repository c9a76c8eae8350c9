"""Checks that a source and its `Sky` agree on the black hole's mass, its angular scale and its clock."""

import math
from dataclasses import replace

import numpy as np

from .._emission.source import Nature
from .._errors import InputError, warn
from .._geometry.view import View
from .known_sources import SGR_A, known_source
from .sky import Sky, days_per_m, theta_g

_SAME_MASS = 1e-3  # relative, which allows for a mass that is typed with three digits in one place and four in another


def sky_for_source(sky: Sky, nature: Nature, is_timed: bool) -> Sky:
    """Give the sky with which a source of this nature is shown, and refuse one whose mass is not the plasma's.

    A sky whose mass was left at its default takes the plasma's. `is_timed` says whether times in M become dates.
    """
    if nature.mass is not None and not math.isclose(nature.mass, sky.mass, rel_tol=_SAME_MASS):
        if sky.mass != Sky.mass:
            raise InputError(
                f"the plasma has a mass of {nature.mass:.4g} suns, which sets its depth and so its flux, but the sky "
                f"of {sky.name} has {sky.mass:.4g} suns. Give ThermalSynchrotron and Sky the same `mass`"
            )
        sky = replace(sky, mass=nature.mass)
    mass_matters = is_timed or nature.mass is not None
    if mass_matters and sky.mass == Sky.mass and known_source(sky.name, sky.ra, sky.dec) is SGR_A:
        warn(
            f"the sky is that of Sgr A*, but the mass is still M87*'s {Sky.mass:.2g} suns, so times and a plasma's "
            f"depth are {Sky.mass / SGR_A.mass:.0f} times too long. Give Sky, and any plasma, mass={SGR_A.mass:.4g}"
        )
    return sky


def warn_of_default_scale(sky: Sky, view: View) -> None:
    """Warn if Sgr A* is shown at the angular scale that a view has by default, which is M87*'s."""
    if view.theta_g == View.theta_g and known_source(sky.name, sky.ra, sky.dec) is SGR_A:
        warn(
            f"the source is Sgr A*, but the view has M87*'s angular scale of {View.theta_g} μas per M, so the picture "
            f"is too small. Give the view its theta_g, which is {theta_g(SGR_A.mass, SGR_A.distance):.3g} for "
            f"{SGR_A.mass:.4g} suns at {SGR_A.distance:g} pc",
            UserWarning,
        )


def warn_of_repetition(nature: Nature, times: np.ndarray, sky: Sky, what: str) -> None:
    """Warn if these times in M span the period of the source's field, so that the same fluctuations are seen again."""
    span = float(np.ptp(times))
    if nature.period is not None and span >= nature.period * (1 - 1e-9):
        warn(
            f"{what} spans {span:.4g} M, but the source repeats with a period of {nature.period:.4g} M "
            f"({24 * nature.period * days_per_m(sky):.3g} hours at {sky.mass:.3g} suns), so its fluctuations come "
            f"round again and are not independent. Give the field a duration (field.duration) of over {span:.4g} M, "
            "or observe for less time"
        )
