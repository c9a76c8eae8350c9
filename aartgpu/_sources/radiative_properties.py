"""What a camera must know of a source's light, besides its intensity."""

from typing import NamedTuple

from .._core.units import INTENSITY
from .._fluid.magnetic import MagneticField


class RadiativeProperties(NamedTuple):
    """How a source's light reaches the camera. The defaults describe a transparent disk in arbitrary units."""

    beamed: bool = True  # whether any of it takes the factor ζ g^power
    own_power: float | None = None  # about the least power of g in the rest, which depends on the photon
    frequency: float | None = None  # in GHz, if it is in janskys
    fields: tuple[MagneticField, ...] = ()
    absorbs: bool = False
    mass: float | None = None  # in suns, if it is a plasma, whose depth depends on it
    period: float | None = None  # in M, the shortest after which one of its fields or grids repeats in time
    gridded: bool = False  # whether any of it is a `GriddedSource`
    unit: str = INTENSITY.name  # of its values, if they were given as a density, a temperature or a magnetic strength

    def power(self, redshift_power: float) -> float:
        """Give the least power of the redshift g with which any part of the source is seen."""
        powers = []
        if self.beamed:
            powers.append(redshift_power)
        if self.own_power is not None:
            powers.append(self.own_power)
        return min(powers)

    def units(self) -> str:
        """Name the units of an image of the source, for a message."""
        return "arbitrary units" if self.frequency is None else f"janskys at {self.frequency:g} GHz"
