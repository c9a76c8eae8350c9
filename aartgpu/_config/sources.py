"""The built-in kinds of [source]. Each is a factory, under the declaration of its keys.

`_core/keys.py` says how to declare a new kind beside its class, which needs no change here.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

from .._core import validation
from .._core.errors import InputError
from .._core.keys import REQUIRED, SOURCES, Key, Table, Unused
from .._core.schema import FLUID_FIELD_KEY, MAGNETIC_FIELD_KEY
from .._core.types import Interpolation, Standardisation
from .._core.units import (
    DEGREES,
    GAUSS,
    GIGAHERTZ,
    JANSKYS,
    KELVINS,
    LENGTH_IN_M,
    PER_CUBIC_CENTIMETRE,
    PER_M,
    RADIANS_PER_M,
    TIME_IN_M,
)
from .._fluid.magnetic import FluidField, MagneticField
from .._io.inoisy import read_inoisy
from .._io.tables import read_profile
from .._matern.disk import STANDARDISATIONS, FluctuatingDisk
from .._matern.field import Field
from .._sources.base import Source
from .._sources.grid_sampling import TAPS
from .._sources.hot_spot import HotSpot
from .._sources.profiles import STEEPEST, DoublePowerLaw, JohnsonSU, PowerLaw
from .._transfer.power_law import PowerLawSynchrotron
from .._transfer.thermal import PLASMA_PROPERTIES, ThermalSynchrotron
from .._vlbi.sky import Sky

THERMAL = "thermal_synchrotron"
Cutoff: TypeAlias = float | Literal[False]


class PendingSource(NamedTuple):
    """A fluctuating source that still waits for its field, which takes long to make."""

    mean: Source  # the source without its fluctuations
    with_field: Callable[[Field], Source]


# Keys and steps that several kinds share.

_CUTOFF_KEY = Key(15.0, "radius of the tanh window in M, or false for none", unit=LENGTH_IN_M)
_INTERPOLATION_KEY = Key("linear", 'or "cubic"')
_FIELD_SAMPLING_KEYS = {
    "interpolation": _INTERPOLATION_KEY,
    "standardise": Key("grid", 'the paper\'s; or "rings", for unit variance at every radius'),
}
_MAGNETIC_KEYS = {"field": MAGNETIC_FIELD_KEY, "fluid_field": FLUID_FIELD_KEY}
_WITHOUT_FLUCTUATIONS = Unused("interpolation standardise", "the source has no sigma")


def _cutoff_radius(cutoff: Cutoff) -> float | None:
    """Turn `false`, which TOML has in place of None, into None."""
    return None if cutoff is False else cutoff


def _fluctuating_disk(
    profile: Source, sigma: float, interpolation: Interpolation, standardise: Standardisation
) -> PendingSource:
    """Check the keys of a `FluctuatingDisk` now, so that a mistake is found before its field is built."""
    validation.real("sigma", sigma, 0, 5)
    validation.choice("interpolation", interpolation, TAPS)
    validation.choice("standardise", standardise, STANDARDISATIONS)
    with_field = partial(FluctuatingDisk, profile, sigma=sigma, interpolation=interpolation, standardise=standardise)
    return PendingSource(profile, with_field)


def magnetic_field(field: MagneticField, fluid_field: Sequence[float] | None) -> MagneticField:
    """Give the magnetic field from whichever of the keys `field` and `fluid_field` is set."""
    if fluid_field is None:
        return field
    if field not in (MAGNETIC_FIELD_KEY.default, "source"):
        raise InputError(f"field = {field!r} and fluid_field both give the magnetic field: leave one out")
    return FluidField(*validation.vector("fluid_field", fluid_field, 3))


# kind = "johnson_su"

_JOHNSON_SU_KEYS = {
    "mu": Key(None, "place of the peak, in M; unset, the inner horizon", 0.659, unit=LENGTH_IN_M),
    "width": Key(0.5, "the paper's ϑ, in M", unit=LENGTH_IN_M),
    "gamma": Key(-1.5, "asymmetry"),
    "cutoff": _CUTOFF_KEY,
    "steepness": Key(1.0, "of the window, per M", unit=PER_M),
}


def _unused_in_johnson_su(table: Table) -> Iterator[Unused]:
    if table["cutoff"] is False:
        yield Unused("steepness", "the source has no cutoff")


@SOURCES.declare("johnson_su", _JOHNSON_SU_KEYS, unused=_unused_in_johnson_su, position=0)
def _johnson_su(mu: float | None, width: float, gamma: float, cutoff: Cutoff, steepness: float) -> Source:
    return JohnsonSU(mu, width, gamma, _cutoff_radius(cutoff), steepness)


# kind = "matern"

_MATERN_KEYS = {
    "sigma": Key(0.4, "strength of the fluctuations of [field]"),
    **_FIELD_SAMPLING_KEYS,
    "profile": Key(None, "a text file of r and intensity, in place of the Johnson SU keys", "profile.txt"),
    **_JOHNSON_SU_KEYS,
}


def _unused_in_matern(table: Table) -> Iterator[Unused]:
    if table["profile"]:
        yield Unused(" ".join(_JOHNSON_SU_KEYS), "source.profile takes the place of the Johnson SU keys")
    yield from _unused_in_johnson_su(table)


@SOURCES.declare("matern", _MATERN_KEYS, needs_field=lambda table: True, unused=_unused_in_matern, position=1)
def _matern(
    sigma: float, interpolation: Interpolation, standardise: Standardisation, profile: str | None, **johnson_su: float
) -> PendingSource:
    mean = _johnson_su(**johnson_su) if profile is None else read_profile(profile)
    return _fluctuating_disk(mean, sigma, interpolation, standardise)


# kind = "inoisy"

_INOISY_KEYS = {"path": Key(REQUIRED, "the HDF5 file", "inoisy.h5"), "interpolation": _INTERPOLATION_KEY}
SOURCES.declare("inoisy", _INOISY_KEYS, position=2)(read_inoisy)


# kind = "profile"

_PROFILE_KEYS = {"path": Key(REQUIRED, "a text file of r and intensity", "profile.txt")}
SOURCES.declare("profile", _PROFILE_KEYS, position=3)(read_profile)


# kind = "hot_spot"

_HOT_SPOT_KEYS = {
    "radius": Key(REQUIRED, "in M", 8.0, unit=LENGTH_IN_M),
    "width": Key(0.5, "standard deviation, in M", unit=LENGTH_IN_M),
    "phase": Key(0.0, "degrees", unit=DEGREES),
    "time": Key(0.0, "when it is at that radius and phase, and brightest", unit=TIME_IN_M),
    "motion": Key("circular", 'or "flow"'),
    "angular_velocity": Key(None, "radians per M; unset, the flow's", 0.04, unit=RADIANS_PER_M),
    "lifetime": Key(None, "standard deviation of a flare, in M; unset, it lasts", 20.0, unit=TIME_IN_M),
}
SOURCES.declare("hot_spot", _HOT_SPOT_KEYS, position=4)(HotSpot)


# kind = "power_law"

_POWER_LAW_KEYS = {
    "slope": Key(-2.0, "power of r"),
    "radius": Key(1.0, "at which it is 1, in M", unit=LENGTH_IN_M),
    "cutoff": _CUTOFF_KEY,
}


@SOURCES.declare("power_law", _POWER_LAW_KEYS, position=5)
def _power_law(slope: float, radius: float, cutoff: Cutoff) -> Source:
    return PowerLaw(slope, radius, _cutoff_radius(cutoff))


# kind = "double_power_law"

_DOUBLE_POWER_LAW_KEYS = {
    "peak": Key(5.0, "radius at which it turns over, in M", unit=LENGTH_IN_M),
    "rise": Key(2.0, "power of r within that"),
    "fall": Key(5.0, "power of 1/r beyond it"),
    "cutoff": _CUTOFF_KEY,
}


@SOURCES.declare("double_power_law", _DOUBLE_POWER_LAW_KEYS, position=6)
def _double_power_law(peak: float, rise: float, fall: float, cutoff: Cutoff) -> Source:
    return DoublePowerLaw(peak, rise, fall, _cutoff_radius(cutoff))


# kind = "power_law_synchrotron"

_POWER_LAW_SYNCHROTRON_KEYS = {
    **_DOUBLE_POWER_LAW_KEYS,
    **_MAGNETIC_KEYS,
    "index": Key(1.0, "spectral index: the emission falls as this power of the frequency"),
    "longest_path": Key(100.0, "through the disk, over its thickness"),
    "sigma": Key(0.0, "strength of the fluctuations of [field]"),
    **_FIELD_SAMPLING_KEYS,
}


def _unused_in_power_law_synchrotron(table: Table) -> Iterator[Unused]:
    if not table["sigma"]:
        yield _WITHOUT_FLUCTUATIONS


@SOURCES.declare(
    "power_law_synchrotron",
    _POWER_LAW_SYNCHROTRON_KEYS,
    needs_field=lambda table: bool(table["sigma"]),
    unused=_unused_in_power_law_synchrotron,
    position=7,
)
def _power_law_synchrotron(
    field: MagneticField,
    fluid_field: list[float] | None,
    index: float,
    longest_path: float,
    sigma: float,
    interpolation: Interpolation,
    standardise: Standardisation,
    **double_power_law: float,
) -> Source | PendingSource:
    disk = _fluctuating_disk(_double_power_law(**double_power_law), sigma, interpolation, standardise)
    mean = PowerLawSynchrotron(disk.mean, magnetic_field(field, fluid_field), index, longest_path)
    if not sigma:
        return mean
    return PendingSource(mean, lambda fluctuations: replace(mean, profile=disk.with_field(fluctuations)))


# kind = "thermal_synchrotron"

_THERMAL_KEYS = {
    "density": Key(5000.0, "of electrons at that radius, in cm⁻³", unit=PER_CUBIC_CENTIMETRE),
    "temperature": Key(8e10, "of electrons there, in K", unit=KELVINS),
    "strength": Key(8.0, "of the magnetic field there, in G", unit=GAUSS),
    "radius": Key(5.0, "at which those three are given, in M", unit=LENGTH_IN_M),
    "density_slope": Key(-0.7, "its power of r"),
    "temperature_slope": Key(-1.0, "its power of r"),
    "strength_slope": Key(-1.5, "its power of r"),
    "density_sigma": Key(0.0, "the strength of its fluctuations, from [field]"),
    "temperature_sigma": Key(0.0, "the strength of its fluctuations, from [field]"),
    "strength_sigma": Key(0.0, "the strength of its fluctuations, from [field]"),
    "cutoff": Key(15.0, "radius of the density's tanh window in M, or false for none", unit=LENGTH_IN_M),
    **_MAGNETIC_KEYS,
    "height": Key(0.5, "thickness of the slab, over r"),
    "flux": Key(None, "Jy; the density is scaled until the movie has this mean flux", 0.6, unit=JANSKYS),
    "flux_frequency": Key(230.0, "GHz at which it has that flux", unit=GIGAHERTZ),
    **_FIELD_SAMPLING_KEYS,
}


def _plasma_fluctuates(table: Table) -> bool:
    return any(table[f"{name}_sigma"] for name in PLASMA_PROPERTIES)


def _unused_in_thermal_synchrotron(table: Table) -> Iterator[Unused]:
    if not _plasma_fluctuates(table):
        yield _WITHOUT_FLUCTUATIONS
    if table["flux"] is None:
        yield Unused("flux_frequency", "source.flux is not set")


@SOURCES.declare(
    THERMAL,
    _THERMAL_KEYS,
    needs_sky=True,
    needs_field=_plasma_fluctuates,
    unused=_unused_in_thermal_synchrotron,
    position=8,
)
def _thermal_synchrotron(
    sky: Sky,
    field: MagneticField,
    fluid_field: list[float] | None,
    cutoff: Cutoff,
    interpolation: Interpolation,
    standardise: Standardisation,
    flux: float | None,
    **keys: float,
) -> Source | PendingSource:
    """Make a plasma whose density, temperature and magnetic strength are power laws, each with its own fluctuations.

    `flux` and `flux_frequency` are only checked here. The job scales the density to them, since that needs a camera.
    """
    validation.real("flux_frequency", keys["flux_frequency"], 1e-3, 1e6)
    if flux is not None:
        validation.positive("flux", flux)
    disks = {}
    for name in PLASMA_PROPERTIES:
        slope = validation.real(f"{name}_slope", keys[f"{name}_slope"], -STEEPEST, STEEPEST)
        power_law = PowerLaw(slope, keys["radius"], _cutoff_radius(cutoff) if name == "density" else None)
        sigma = validation.real(f"{name}_sigma", keys[f"{name}_sigma"], 0, 5)
        value_at_radius = validation.positive(name, keys[name], 1e30)
        disks[name] = _fluctuating_disk(value_at_radius * power_law, sigma, interpolation, standardise)

    def plasma(fluctuations: Field | None) -> Source:
        profiles = []
        for name, disk in disks.items():
            if fluctuations is not None and keys[f"{name}_sigma"]:
                profiles.append(disk.with_field(fluctuations))
            else:
                profiles.append(disk.mean)
        density, temperature, strength = profiles
        direction = magnetic_field(field, fluid_field)
        return ThermalSynchrotron(density, temperature, strength, direction, keys["height"], sky.mass, sky.frequency)

    mean = plasma(None)
    return PendingSource(mean, plasma) if _plasma_fluctuates(keys) else mean
