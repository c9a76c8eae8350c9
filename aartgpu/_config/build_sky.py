"""The tables [sky] and [view], completed from what is known of the source and checked against each other.

A configuration holds every key, so a key of [sky] counts as given if it differs from its default, which is M87*'s.
"""

import math

from .._core.errors import InputError, warn
from .._core.keys import in_table
from .._core.schema import Config, SkyKeys
from .._geodesics.view import View
from .._vlbi.known_sources import M87, SGR_A, is_same_place, known_source
from .._vlbi.observation import Observation
from .._vlbi.sky import Sky, has_own_place, theta_g, with_observed_source

_SAME_SCALE = 1e-3  # relative, which allows for numbers that are typed with four digits
_SAME_BLACK_HOLE = 2  # a factor. Measurements of M87*'s mass range from 3.5 to 7.2 billion suns


def _sky_from(keys: SkyKeys) -> Sky:
    return Sky(
        flux=keys["flux"],
        position_angle=keys["position_angle"],
        frequency=keys["frequency"],
        ra=keys["ra"],
        dec=keys["dec"],
        mass=keys["mass"],
        mjd=keys["mjd"],
        name=keys["name"],
    )


def _copy_source(keys: SkyKeys, sky: Sky) -> None:
    """Copy into `keys` the name, the place and the mass with which a `Sky` has completed itself."""
    keys["name"] = sky.name
    keys["ra"] = sky.ra
    keys["dec"] = sky.dec
    keys["mass"] = float(sky.mass)


def _fill_from_observation(keys: SkyKeys, rows: Observation) -> None:
    """Fill in the keys that were not given from a real observation."""
    if keys["frequency"] == Sky.frequency:
        keys["frequency"] = rows.frequency
    if keys["mjd"] == Sky.mjd:
        keys["mjd"] = float(math.floor(rows.mjd.min()))
    _copy_source(keys, with_observed_source(_sky_from(keys), rows.name, rows.ra, rows.dec))


def completed_sky(config: Config, rows: Observation | None) -> SkyKeys:
    """Complete [sky] from the `rows` of any real observation, and with Sgr A*'s values if that is the source."""
    keys = config["sky"].copy()
    with in_table("sky"):
        _copy_source(keys, _sky_from(keys))
        if rows is not None:
            _fill_from_observation(keys, rows)
    has_scale = keys["distance"] is not None or config["view"]["theta_g"] is not None
    if is_sgr_a(keys) and not has_scale:
        keys["distance"] = SGR_A.distance
    return keys


def is_sgr_a(keys: SkyKeys) -> bool:
    """Tell whether the source's name or place brings Sgr A*'s mass and distance with it."""
    return known_source(keys["name"], keys["ra"], keys["dec"]) is SGR_A


def check_observed_place(keys: SkyKeys, rows: Observation) -> None:
    """Ask for the source's place if neither the completed [sky] nor the real observation tells it."""
    if has_own_place(_sky_from(keys)) or (rows.ra is not None and rows.dec is not None):
        return
    if not known_source(keys["name"], None, None):
        raise InputError(
            f"[sky] the observation does not say where {keys['name']} is, and only M87* and Sgr A* are known by name: "
            "give sky.ra and sky.dec, with sky.mass and sky.distance"
        )
    if not rows.name and keys["name"] == Sky.name:
        warn(
            "the observation names no source, so it is given the place, mass and distance of M87*. For another "
            "source give sky.name, or sky.ra, sky.dec, sky.mass and sky.distance",
            UserWarning,
        )


def angular_scale(keys: SkyKeys, given_theta_g: float | None) -> float:
    """Give θ_g = GM / (c² D) in μas: view.theta_g if it is set, or else that of the completed [sky], or the default."""
    if given_theta_g is not None:
        return given_theta_g
    if keys["distance"] is None:
        return View.theta_g
    with in_table("sky"):
        return theta_g(keys["mass"], keys["distance"])


def sky_and_view(config: Config) -> tuple[Sky, View]:
    """Make the `Sky` and the `View` of a configuration whose [sky] is completed."""
    keys = config["sky"]
    view_keys = config["view"]
    with in_table("sky"):
        sky = _sky_from(keys)
    scale_of_sky = angular_scale(keys, None)
    scale = angular_scale(keys, view_keys["theta_g"])
    with in_table("view"):
        view = View(view_keys["spin"], view_keys["inclination"], scale)
    if keys["distance"] is not None and not math.isclose(view.theta_g, scale_of_sky, rel_tol=_SAME_SCALE):
        raise InputError(
            f"[sky] distance and view.theta_g both set the angular scale, to {scale_of_sky:.4g} and "
            f"{view.theta_g:.4g} μas per M: give one, or set the other to false"
        )
    return sky, view


def _is_far_from(value: float, known: float) -> bool:
    """Tell whether a mass or a distance is too far from the known one to belong to the same black hole."""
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
