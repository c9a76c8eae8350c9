"""Where the picture lies on the real sky."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._core import validation
from .._core.constants import LIGHT_SPEED, PARSEC, RADIANS_PER_MICROARCSECOND, SUN_LENGTH
from .._core.units import DATE, DEGREES, GIGAHERTZ, JANSKYS, PARSECS, SUNS, bare, giga_wavelengths_at
from .known_sources import M87, SGR_A, known_source
from .rows import SECONDS_A_DAY


def theta_g(mass: float, distance: float) -> float:
    """Compute the angular scale GM/(c²D) in μas per M, for a mass in suns at a distance in parsecs."""
    length = validation.positive("mass", mass, unit=SUNS) * SUN_LENGTH
    return length / (validation.positive("distance", distance, unit=PARSECS) * PARSEC) / RADIANS_PER_MICROARCSECOND


class _AssumedMass(float):
    """A mass in suns that a sky was not given, but took from the name or the place of its source.

    The mark is on the number, because only then does `dataclasses.replace` keep it when it copies the mass, and drop it
    when it is given one, even an equal one. A flag among the fields of `Sky` would be copied in both cases.
    """


@dataclass(frozen=True)
class Sky:
    """What a telescope needs to know beyond the view. The defaults are M87*'s.

    If the name or the place is that of Sgr A*, then whichever of `name`, `ra`, `dec` and `mass` is left at its default
    becomes Sgr A*'s.

    Parameters
    ----------
    flux : float
        The total flux in Jy of a source that is not in janskys already. For a movie it is the mean over the times that
        are observed, or in `write_fits` over its frames. A layer, or Stokes Q or U, keeps its share of it.
    position_angle : float
        That of +β, in degrees east of north.
    frequency : float
        In GHz.
    ra, dec : float
        The place of the source, in degrees.
    mass : float
        In suns. It turns times in M into seconds. If it is left at its default, a plasma's own mass takes its place;
        otherwise the two must agree.
    mjd : float
        The modified Julian date of time 0.
    name : str
        The name of the source.
    """

    flux: float = 0.6
    position_angle: float = 0.0
    frequency: float = 230.0
    ra: float = M87.ra
    dec: float = M87.dec
    mass: float = M87.mass
    mjd: float = 57854.0
    name: str = M87.name

    def __post_init__(self) -> None:
        was_assumed = isinstance(self.mass, _AssumedMass)  # as in a copy of a sky of Sgr A*
        validation.store(
            self,
            flux=validation.positive("flux", self.flux, unit=JANSKYS),
            position_angle=validation.real("position_angle", self.position_angle, unit=DEGREES),
            frequency=validation.positive("frequency", self.frequency, 1e6, unit=GIGAHERTZ),
            ra=validation.real("ra", self.ra, 0, 360, unit=DEGREES),
            dec=validation.real("dec", self.dec, -90, 90, unit=DEGREES),
            mass=float(validation.positive("mass", self.mass, unit=SUNS)),
            mjd=validation.real("mjd", self.mjd, 0, 1e7, unit=DATE),
            name=validation.instance("name", self.name, str),
        )
        if known_source(self.name, self.ra, self.dec) is SGR_A:
            self._replace_defaults_with_sgr_a(was_assumed)

    def _replace_defaults_with_sgr_a(self, mass_was_assumed: bool) -> None:
        """Give Sgr A*'s name, place and mass to whichever of them are still M87*'s."""
        for key in "name", "ra", "dec":
            if getattr(self, key) == getattr(M87, key):
                validation.store(self, **{key: getattr(SGR_A, key)})
        if mass_was_assumed or self.mass == M87.mass:
            validation.store(self, mass=_AssumedMass(SGR_A.mass))

    def screen_baselines(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn baselines east and north, in the EHT's sign convention, into the arguments of `Image.visibility_at`.

        That convention is V = ∫ I exp(+2πi (u east + v north)), and east is to the left.
        """
        u = np.asarray(bare("u", u, giga_wavelengths_at(self.frequency)))
        v = np.asarray(bare("v", v, giga_wavelengths_at(self.frequency)))
        cosine = math.cos(math.radians(self.position_angle))
        sine = math.sin(math.radians(self.position_angle))
        return u * cosine - v * sine, -(u * sine + v * cosine)


def has_own_mass(sky: Sky) -> bool:
    """Tell whether the sky was given its mass."""
    return sky.mass != Sky.mass and not isinstance(sky.mass, _AssumedMass)


def has_own_place(sky: Sky) -> bool:
    """Tell whether the sky is anywhere but at its default place, which is M87*'s."""
    return (sky.ra, sky.dec) != (Sky.ra, Sky.dec)


def with_observed_source(sky: Sky, name: str, ra: float | None, dec: float | None) -> Sky:
    """Give the sky the name and the place of an observation's source, unless it has its own."""
    name = name if name and sky.name == Sky.name else sky.name
    if has_own_place(sky) or ra is None or dec is None:
        return replace(sky, name=name)
    return replace(sky, name=name, ra=ra, dec=dec)


def days_per_m(sky: Sky) -> float:
    """Give the unit of time GM/c³, in days."""
    return sky.mass * SUN_LENGTH / LIGHT_SPEED / SECONDS_A_DAY


def referred_to_north(sky: Sky, q: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn Stokes Q and U from the screen's +β to north: Q + iU is multiplied by exp(2i position_angle)."""
    cosine = math.cos(math.radians(2 * sky.position_angle))
    sine = math.sin(math.radians(2 * sky.position_angle))
    return q * cosine - u * sine, q * sine + u * cosine
