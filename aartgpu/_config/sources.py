"""The kinds of source that a configuration can name. A new one is one more entry in `KINDS`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

from .._core import validation
from .._core.errors import InputError
from .._core.schema import FIELD, FLUID_FIELD, REQUIRED, Key, SourceKeys
from .._core.types import Interpolation, Standardisation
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


class Fluctuating(NamedTuple):
    """A source that still waits for its field, which takes long to make."""

    mean: Source
    on: Callable[[Field], Source]


class Kind(NamedTuple):
    make: Callable[..., Source | Fluctuating]  # takes the keys as keywords
    keys: dict[str, Key]
    needs_sky: bool = False  # as one more keyword


def _johnson(mu: float | None, width: float, gamma: float, cutoff: Cutoff, steepness: float) -> Source:
    return JohnsonSU(mu, width, gamma, _or_none(cutoff), steepness)


def _or_none(cutoff: Cutoff) -> float | None:
    return None if cutoff is False else cutoff


def _double_power_law(peak: float, rise: float, fall: float, cutoff: Cutoff) -> Source:
    return DoublePowerLaw(peak, rise, fall, _or_none(cutoff))


def _disk(profile: Source, sigma: float, interpolation: Interpolation, standardise: Standardisation) -> Fluctuating:
    validation.real("sigma", sigma, 0, 5)
    validation.choice("interpolation", interpolation, TAPS)
    validation.choice("standardise", standardise, STANDARDISATIONS)
    on = partial(FluctuatingDisk, profile, sigma=sigma, interpolation=interpolation, standardise=standardise)
    return Fluctuating(profile, on)


def _matern(
    sigma: float, interpolation: Interpolation, standardise: Standardisation, profile: str | None, **johnson: float
) -> Fluctuating:
    return _disk(_johnson(**johnson) if profile is None else read_profile(profile), sigma, interpolation, standardise)


def magnetic_field(field: MagneticField, fluid_field: Sequence[float] | None) -> MagneticField:
    """From the two keys that can give it."""
    if fluid_field is None:
        return field
    if field not in (FIELD.default, "source"):
        raise InputError(f"field = {field!r} and fluid_field both give the magnetic field: leave one out")
    return FluidField(*validation.vector("fluid_field", fluid_field, 3))


def _power_law_synchrotron(
    field: MagneticField,
    fluid_field: list[float] | None,
    index: float,
    longest_path: float,
    sigma: float,
    interpolation: Interpolation,
    standardise: Standardisation,
    **profile: float,
) -> Source | Fluctuating:
    disk = _disk(_double_power_law(**profile), sigma, interpolation, standardise)
    mean = PowerLawSynchrotron(disk.mean, magnetic_field(field, fluid_field), index, longest_path)
    return Fluctuating(mean, lambda values: replace(mean, profile=disk.on(values))) if sigma else mean


def _thermal_synchrotron(
    sky: Sky,
    field: MagneticField,
    fluid_field: list[float] | None,
    cutoff: Cutoff,
    interpolation: Interpolation,
    standardise: Standardisation,
    flux: float | None,
    **keys: float,
) -> Source | Fluctuating:
    validation.real("flux_frequency", keys["flux_frequency"], 1e-3, 1e6)
    validation.positive("flux", 1 if flux is None else flux)
    parts = []
    for name in PLASMA_PROPERTIES:
        slope = validation.real(f"{name}_slope", keys[f"{name}_slope"], -STEEPEST, STEEPEST)
        profile = PowerLaw(slope, keys["radius"], _or_none(cutoff) if name == "density" else None)
        sigma = validation.real(f"{name}_sigma", keys[f"{name}_sigma"], 0, 5)
        parts.append(
            (_disk(validation.positive(name, keys[name], 1e30) * profile, sigma, interpolation, standardise), sigma)
        )

    def on(values: Field | None) -> Source:
        density, kelvin, gauss = (disk.on(values) if values and sigma else disk.mean for disk, sigma in parts)
        direction = magnetic_field(field, fluid_field)
        return ThermalSynchrotron(density, kelvin, gauss, direction, keys["height"], sky.mass, sky.frequency)

    return Fluctuating(on(None), on) if any(sigma for _, sigma in parts) else on(None)


_JOHNSON = {
    "mu": Key(None, "place of the peak, in M; unset, the inner horizon", 0.659),
    "width": Key(0.5, "the paper's ϑ, in M"),
    "gamma": Key(-1.5, "asymmetry"),
    "cutoff": Key(15.0, "radius of the tanh window in M, or false for none"),
    "steepness": Key(1.0, "of the window, per M"),
}
_INTERPOLATION = {"interpolation": Key("linear", 'or "cubic"')}
_SAMPLING = {
    **_INTERPOLATION,
    "standardise": Key("grid", 'the paper\'s; or "rings", for unit variance at every radius'),
}
_DOUBLE_POWER_LAW = {
    "peak": Key(5.0, "radius at which it turns over, in M"),
    "rise": Key(2.0, "power of r within that"),
    "fall": Key(5.0, "power of 1/r beyond it"),
    "cutoff": _JOHNSON["cutoff"],
}
_MAGNETIC = {"field": FIELD, "fluid_field": FLUID_FIELD}

KINDS = {
    "johnson_su": Kind(_johnson, _JOHNSON),
    "matern": Kind(
        _matern,
        {
            "sigma": Key(0.4, "strength of the fluctuations of [field]"),
            **_SAMPLING,
            "profile": Key(None, "a text file of r and intensity, in place of the Johnson SU keys", "profile.txt"),
            **_JOHNSON,
        },
    ),
    "inoisy": Kind(read_inoisy, {"path": Key(REQUIRED, "the HDF5 file", "inoisy.h5"), **_INTERPOLATION}),
    "profile": Kind(read_profile, {"path": Key(REQUIRED, "a text file of r and intensity", "profile.txt")}),
    "hot_spot": Kind(
        HotSpot,
        {
            "radius": Key(REQUIRED, "in M", 8.0),
            "width": Key(0.5, "standard deviation, in M"),
            "phase": Key(0.0, "degrees"),
            "time": Key(0.0, "when it is at that radius and phase, and brightest"),
            "motion": Key("circular", 'or "flow"'),
            "angular_velocity": Key(None, "radians per M; unset, the flow's", 0.04),
            "lifetime": Key(None, "standard deviation of a flare, in M; unset, it lasts", 20.0),
        },
    ),
    "power_law": Kind(
        lambda slope, radius, cutoff: PowerLaw(slope, radius, _or_none(cutoff)),
        {"slope": Key(-2.0, "power of r"), "radius": Key(1.0, "at which it is 1, in M"), "cutoff": _JOHNSON["cutoff"]},
    ),
    "double_power_law": Kind(_double_power_law, _DOUBLE_POWER_LAW),
    "power_law_synchrotron": Kind(
        _power_law_synchrotron,
        {
            **_DOUBLE_POWER_LAW,
            **_MAGNETIC,
            "index": Key(1.0, "spectral index: the emission falls as this power of the frequency"),
            "longest_path": Key(100.0, "through the disk, over its thickness"),
            "sigma": Key(0.0, "strength of the fluctuations of [field]"),
            **_SAMPLING,
        },
    ),
    THERMAL: Kind(
        _thermal_synchrotron,
        {
            "density": Key(5000.0, "of electrons at that radius, in cm⁻³"),
            "temperature": Key(8e10, "of electrons there, in K"),
            "strength": Key(8.0, "of the magnetic field there, in G"),
            "radius": Key(5.0, "at which those three are given, in M"),
            **{
                f"{name}_slope": Key(slope, "its power of r")
                for name, slope in zip(PLASMA_PROPERTIES, (-0.7, -1.0, -1.5), strict=True)
            },
            **{
                f"{name}_sigma": Key(0.0, "the strength of its fluctuations, from [field]")
                for name in PLASMA_PROPERTIES
            },
            "cutoff": Key(15.0, "radius of the density's tanh window in M, or false for none"),
            **_MAGNETIC,
            "height": Key(0.5, "thickness of the slab, over r"),
            "flux": Key(None, "Jy; the density is scaled until the movie has this mean flux", 0.6),
            "flux_frequency": Key(230.0, "GHz at which it has that flux"),
            **_SAMPLING,
        },
        needs_sky=True,
    ),
}
SOURCES = {name: {**kind.keys, "scale": Key(1.0, "multiplies the intensity")} for name, kind in KINDS.items()}


def needs_field(table: SourceKeys) -> bool:
    return table["kind"] == "matern" or any(value for name, value in table.items() if name.endswith("sigma"))


def made(table: SourceKeys, sky: Sky) -> Source | Fluctuating:
    """Not yet scaled."""
    kind = KINDS[str(table["kind"])]
    return kind.make(**{name: table[name] for name in kind.keys}, **{"sky": sky} if kind.needs_sky else {})
