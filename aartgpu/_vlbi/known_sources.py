"""The two black holes that are known by name or by their place on the sky."""

import math
import re
from typing import NamedTuple

from .._core.numerics import wrap_angle

_SAME_PLACE = 0.05  # degrees, which allows for a place that is typed with one decimal


class KnownSource(NamedTuple):
    """A black hole whose place, mass and distance need not be given."""

    name: str
    ra: float  # degrees
    dec: float  # degrees
    mass: float  # suns
    distance: float  # parsecs
    aliases: tuple[str, ...]  # as `plain_name` writes them


# The mass and distance of M87* are the EHT's (ApJL 875, L6), and those of Sgr A* are GRAVITY's (A&A 625, L10).
M87 = KnownSource(
    "M87", 187.70593, 12.39112, 6.5e9, 16.8e6, ("M87", "MESSIER87", "NGC4486", "3C274", "VIRA", "VIRGOA", "J1230+1223")
)
SGR_A = KnownSource("SGRA", 266.41684, -29.00781, 4.154e6, 8178.0, ("SGRA", "SAGITTARIUSA"))


def plain_name(name: str) -> str:
    """Write a source's name without what varies between spellings, so that Sgr A* and SGRA_STAR are both SGRA."""
    return re.sub(r"[\s_*★☆⋆∗-]|STAR$", "", name.strip().upper())


def is_same_place(ra: float, dec: float, other_ra: float, other_dec: float) -> bool:
    east = wrap_angle(ra - other_ra, 360) * math.cos(math.radians(dec))
    return max(abs(east), abs(dec - other_dec)) <= _SAME_PLACE


def known_source(name: str, ra: float | None, dec: float | None) -> KnownSource | None:
    """Find the black hole that has this name or place.

    M87*'s name and place are the defaults of `Sky`, so either may be left over from it. It is taken to be meant only
    if neither says otherwise.
    """
    name = plain_name(name)
    if ra is None or dec is None:
        return next((source for source in (M87, SGR_A) if name in source.aliases), None)
    if name in SGR_A.aliases or is_same_place(ra, dec, SGR_A.ra, SGR_A.dec):
        return SGR_A
    if name in ("", *M87.aliases) and is_same_place(ra, dec, M87.ra, M87.dec):
        return M87
    return None
