"""The tables [sky] and [view], completed from what is known of the source and checked against each other.

A configuration holds every key, so a key of [sky] counts as given if it differs from its default, which is M87*'s.
"""

import math

from .._core.errors import InputError, warn
from .._core.schema import Config, SkyKeys
from .._geodesics.view import View
from .._vlbi.known_sources import M87, SGR_A, is_same_place, known_source
from .._vlbi.observation import Observation
from .._vlbi.sky import Sky, has_own_place, theta_g, with_observed_source
from .table_errors import in_table

_SAME_SCALE = 1e-3  # relative, which allows for numbers that are typed with four digits
_SAME_BLACK_HOLE = 2  # a factor. Measurements of M87*'s mass range from 3.5 to 7.2 billion suns


def _sky_from(keys: SkyKeys) -> Sky:
    place = keys["position_angle"], keys["frequency"], keys["ra"], keys["dec"]
    return Sky(keys["flux"], *place, keys["mass"], keys["mjd"], keys["name"])


def _take_source(keys: SkyKeys, sky: Sky) -> None:
    """Record the name, the place and the mass with which a `Sky` has completed itself."""
    keys["name"] = sky.name
    keys["ra"] = sky.ra
    keys["dec"] = sky.dec
    keys["mass"] = float(sky.mass)


def _take_from_observation(keys: SkyKeys, rows: Observation) -> None:
    """Fill in the keys that were not given from a real observation, and ask for a place that nothing tells."""
    if keys["frequency"] == Sky.frequency:
        keys["frequency"] = rows.frequency
    if keys["mjd"] == Sky.mjd:
        keys["mjd"] = float(math.floor(rows.mjd.min()))
    sky = with_observed_source(_sky_from(keys), rows.name, rows.ra, rows.dec)
    _take_source(keys, sky)
    if has_own_place(sky) or (rows.ra is not None and rows.dec is not None):
        return
    if not known_source(keys["name"], None, None):
        raise InputError(
            f"the observation does not say where {keys['name']} is, and only M87* and Sgr A* are known by name: give "
            "sky.ra and sky.dec, with sky.mass and sky.distance"
        )
    if not rows.name and keys["name"] == Sky.name:
        warn(
            "the observation names no source, so it is given the place, mass and distance of M87*. For another "
            "source give sky.name, or sky.ra, sky.dec, sky.mass and sky.distance",
            UserWarning,
        )


def completed_sky(config: Config, rows: Observation | None) -> SkyKeys:
    """Complete [sky] from the `rows` of any real observation, and with Sgr A*'s values if that is the source."""
    keys = config["sky"].copy()
    with in_table("sky"):
        _take_source(keys, _sky_from(keys))
        if rows is not None:
            _take_from_observation(keys, rows)
    if known_source(keys["name"], keys["ra"], keys["dec"]) is not SGR_A:
        return keys
    if keys["distance"] is None and config["view"]["theta_g"] is None:
        keys["distance"] = SGR_A.distance
    return keys


def sky_and_view(config: Config) -> tuple[Sky, View]:
    keys = config["sky"]
    given_scale = config["view"]["theta_g"]
    with in_table("sky"):
        sky = _sky_from(keys)
        scale = View.theta_g if keys["distance"] is None else theta_g(sky.mass, keys["distance"])
    with in_table("view"):
        view = View(
            config["view"]["spin"], config["view"]["inclination"], scale if given_scale is None else given_scale
        )
    if keys["distance"] is not None and not math.isclose(view.theta_g, scale, rel_tol=_SAME_SCALE):
        raise InputError(
            f"[sky] distance and view.theta_g both set the angular scale, to {scale:.4g} and {view.theta_g:.4g} μas "
            "per M: give one, or set the other to false"
        )
    return sky, view


def _is_far_from(value: float, known: float) -> bool:
    return not 1 / _SAME_BLACK_HOLE < value / known < _SAME_BLACK_HOLE


def warn_of_defaults_left(config: Config, mass_matters: bool) -> None:
    """Warn where M87*'s mass or angular scale is left at its default, though the black hole is plainly another.

    `mass_matters` says whether the source changes in time or is a plasma.
    """
    keys = config["sky"]
    observation = config["observation"]
    has_mass = keys["mass"] != Sky.mass
    has_scale = keys["distance"] is not None or config["view"]["theta_g"] is not None
    is_unknown = False
    if observation and not known_source(keys["name"], keys["ra"], keys["dec"]):
        # A schedule for another name at M87*'s place has its own warning, from `coverage`.
        is_unknown = bool(observation["path"]) or not is_same_place(keys["ra"], keys["dec"], M87.ra, M87.dec)
    if not has_mass and keys["distance"] is not None and _is_far_from(keys["distance"], M87.distance):
        warn(
            f"sky.distance is {keys['distance']:.4g} pc, but the mass is still M87*'s {Sky.mass:.2g} suns, and the "
            "angular scale and the clock follow from it: give sky.mass"
        )
    elif not has_mass and is_unknown and mass_matters:
        warn(
            f"the mass of {keys['name']} is not known, so M87*'s {Sky.mass:.2g} suns set the clock and a plasma's "
            "depth: give sky.mass"
        )
    if not has_scale and observation and (is_unknown or _is_far_from(keys["mass"], M87.mass)):
        warn(
            f"the black hole is not M87*, but it is observed at M87*'s angular scale of {View.theta_g} μas per M: "
            "give sky.mass and sky.distance, or view.theta_g"
        )
