"""The data of a fit: read or simulated, and made ready."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._config.fit_settings import DataKeys, FitSettings
from .._core import validation
from .._core.errors import InputError, warn
from .._core.keys import in_table
from .._core.types import PathLike
from .._core.units import PARSECS, SECONDS, giga_wavelengths_at
from .._imaging.camera import Camera
from .._imaging.image import Image
from .._inference.dual_cone import DEFAULT_MODEL
from .._inference.likelihood import require_intensity
from .._inference.model import Model, build_checked
from .._io.observation_tables import read_observation
from .._vlbi.combining import counted_once, different_sources
from .._vlbi.known_sources import SGR_A, known_source
from .._vlbi.observation import Observation, averaged, names_in
from .._vlbi.schedule import Schedule, coverage
from .._vlbi.simulate import observe
from .._vlbi.sky import Sky

Data: TypeAlias = PathLike | Observation

# The parameters from which the preset's data are simulated.
TRUTH = {
    "spin": 0.6,
    "inclination": 158.0,
    "theta_g": 3.8,
    "position_angle": 108.0,
    "peak": 4.5,
    "rise": 2.0,
    "fall": 5.0,
    "speed": 0.4,
    "direction": 120.0,
    "field_tilt": 50.0,
    "field_azimuth": 30.0,
    "index": 1.0,
    "cone": 90.0,
    "cutoff": 15.0,
}
_USUAL_ERROR = 0.01  # for what is left after calibration, such as leakage between the hands
# Data count as scan averages already if averaging by scan keeps more than this share of their rows. Two rows a scan
# leave a half, and scan averages leave all but the odd pair of short scans.
_KEPT_OF_AVERAGES = 0.75


def image_of(
    values: Mapping[str, float],
    layers: int,
    longest: float,
    backend: str,
    tolerance: float = 1e-5,
    model: Model = DEFAULT_MODEL,
) -> Image:
    """Render a model for baselines up to `longest` Gλ, with a camera that shares no nodes with the likelihood."""
    view, source, flow, cones = build_checked(model, values)
    fov = model.field_of_view(values)
    camera = Camera.for_baselines(view, longest, layers, fov, backend, tolerance=tolerance, source=source, cones=cones)
    return camera.render(source, flow)


def simulated(values: Mapping[str, float], layers: int, seed: int, backend: str) -> Observation:
    """Observe the default model for a night with the EHT of 2017, with 1% of further noise, and random gains."""
    sky = Sky(position_angle=values["position_angle"])
    rows = coverage("eht2017", Schedule(8, 1200, 150), sky)
    image = image_of(values, layers, 10, backend)
    exact = observe(image, rows, sky, noise=False).add_error(_USUAL_ERROR)
    noisy = observe(image, exact, sky, seed=seed)
    with_gains = observe(image, exact, sky, noise=False, gain_error=0.2, phase_error=1e3, seed=seed)
    gain = with_gains.visibility / exact.visibility
    return replace(noisy, visibility=noisy.visibility * gain, sigma=noisy.sigma * abs(gain))


def _station_key(name: str) -> str:
    return name.strip().lower().replace("-", "_")


def _stations_named(given: object, observations: Sequence[Observation]) -> list[str]:
    """Find the stations that `data.without` names in any of the observations, whatever their case and hyphens."""
    known = sorted({name for data in observations for name in names_in(data)})
    found = []
    for typed in map(str, given if isinstance(given, list) else [given]):
        matches = [typed] if typed in known else [name for name in known if _station_key(name) == _station_key(typed)]
        if not matches:
            raise InputError(f"without names {typed!r}, which no observation has: choose from {', '.join(known)}")
        found += matches
    return found


def _average_as_asked(data: Observation, keys: DataKeys) -> tuple[Observation, list[str], bool]:
    """Give the averages, what was done, and whether the data were raw and not scan averages already."""
    by_scan, loss = averaged(data, "scan")
    is_raw = len(by_scan) <= _KEPT_OF_AVERAGES * len(data)
    if keys["average"] is False:
        return data, [], is_raw
    if keys["average"] != "scan":
        seconds = validation.positive('average, if it is not "scan" or false,', keys["average"], unit=SECONDS)
        return data.average(seconds), [f"averaged over {seconds:g} s"], is_raw
    if loss:
        warn(f"the data were not averaged by scan, because {loss}. Set data.average to fewer seconds, or to false")
        return data, [], is_raw
    if len(by_scan) == len(data):
        # Nothing was averaged, but the rows of each scan now have one date.
        return by_scan, [], is_raw
    return by_scan, ["averaged by scan"], is_raw


def _prepared(data: Observation, keys: DataKeys, without: Sequence[str]) -> tuple[Observation, str]:
    """Make an observation ready to be fitted `without` some stations, and say what was done to it."""
    steps = [f"{len(data)} rows"]
    left_out = [name for name in names_in(data) if name in without]
    if left_out:
        data = data.select(without=left_out)
        steps.append(f"without {' '.join(left_out)}")
    data, averaging, is_raw = _average_as_asked(data, keys)
    shortest = validation.real("min_baseline", keys["min_baseline"], 0, unit=giga_wavelengths_at(data.frequency))
    data = data.select(baselines=(shortest, np.inf))
    usual_error = _USUAL_ERROR if is_raw else 0.0
    error = usual_error if keys["error"] is None else validation.real("error", keys["error"], 0, 1)
    steps += [*averaging, f"{len(data)} kept from {shortest:g} Gλ on", f"{100 * error:g}% added to their errors"]
    return data.add_error(error), f"{data.name or 'a source'} at {data.frequency:.4g} GHz: {', '.join(steps)}"


def distance_to(data: Observation, keys: DataKeys) -> float | None:
    """Give the distance in parsecs that was asked for, or else that of a source that is known."""
    if keys["distance"] is not None:
        return validation.positive("distance", keys["distance"], unit=PARSECS)
    source = known_source(data.name, data.ra, data.dec)
    return source.distance if source else None


def _of_one_source(observations: Sequence[Observation]) -> list[Observation]:
    """Refuse observations of different sources, and give those without a name that of the others."""
    sources = different_sources(observations)
    if sources:
        raise InputError(f"the observations are of different sources: {sources}")
    known_by_place = filter(None, (known_source("", data.ra, data.dec) for data in observations))
    names = [data.name for data in observations if data.name] + [source.name for source in known_by_place]
    name = names[0] if names else ""
    return [data if data.name else replace(data, name=name) for data in observations]


def observations_to_fit(
    given: Sequence[Data], settings: FitSettings, is_preset: bool, backend: str
) -> tuple[list[Observation], list[str]]:
    """Read or simulate the data, count each row once, and prepare them. Give also what was done to each."""
    keys = settings["data"]
    if is_preset:
        layers = validation.integer("layers", settings["fit"]["layers"], 1, 3)
        given = [simulated(TRUTH, layers, validation.integer("seed", settings["fit"]["seed"]), backend)]
    if not given:
        raise InputError("data must hold at least one observation")
    read = _of_one_source([data if isinstance(data, Observation) else read_observation(data) for data in given])
    require_intensity(read)
    if not keys["scattering"] and any(known_source(data.name, data.ra, data.dec) is SGR_A for data in read):
        warn("Sgr A* is blurred by scattering, which needs data.scattering = true, and it varies within a night")
    # Repeats go before averaging, after which the averages of overlapping selections would no longer be equal.
    read = counted_once(read)
    with in_table("data"):
        without = _stations_named(keys["without"], read)
        # One observation of several may have no baseline left, and then the others are fitted.
        remaining = [data for data in read if len(set(names_in(data)) - set(without)) > 1] or read
        if len(remaining) < len(read):
            warn(f"data.without leaves no baseline in {len(read) - len(remaining)} of the observations", UserWarning)
        ready, described = zip(*(_prepared(data, keys, without) for data in remaining), strict=True)
    return list(ready), list(described)
