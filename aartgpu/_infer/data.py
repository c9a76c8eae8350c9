"""The data of a fit: read or simulated, and made ready."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .. import _checks
from .._errors import InputError, warn
from .._imaging.camera import Camera
from .._imaging.image import Image
from .._inference.parameters import cones_of, objects_of
from .._io.observation_tables import read_observation
from .._observing.observation import Observation, names_in
from .._observing.rows import scans
from .._observing.schedule import Schedule, coverage
from .._observing.simulate import observe
from .._observing.sky import Sky
from .._setup.naming import in_table
from .._types import PathLike
from .settings import DataKeys, Settings

Data: TypeAlias = PathLike | Observation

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
_DISTANCES = {"M87": 16.8e6, "SGRA": 8178.0}  # parsecs: the EHT's (ApJL 875, L6), and GRAVITY's (A&A 625, L10)


def image_of(values: Mapping[str, float], layers: int, longest: float, backend: str) -> Image:
    """By the usual camera, which shares no nodes with the likelihood."""
    view, source, flow = objects_of(values)
    camera = Camera.for_baselines(
        view, longest, layers, 2 * values["cutoff"] + 22, backend, tolerance=1e-5, source=source, cones=cones_of(values)
    )
    return camera.render(source, flow)


def simulated(values: Mapping[str, float], layers: int, seed: int, backend: str) -> Observation:
    """A night of the EHT of 2017, with 1% of noise beside the thermal, and random gains."""
    sky = Sky(position_angle=values["position_angle"])
    rows, image = coverage("eht2017", Schedule(8, 1200, 300), sky), image_of(values, layers, 10, backend)
    rows = observe(image, rows, sky, noise=False).add_error(_USUAL_ERROR)
    seen, gains = (
        observe(image, rows, sky, seed=seed),
        observe(image, rows, sky, noise=False, gain_error=0.2, phase_error=1e3, seed=seed),
    )
    gain = gains.visibility / rows.visibility
    return replace(seen, visibility=seen.visibility * gain, sigma=seen.sigma * abs(gain))


def prepared(data: Observation, keys: DataKeys) -> tuple[Observation, str]:
    """And what was done to it."""
    scan, steps = scans(data.mjd), [f"{len(data)} rows"]
    is_raw = len(np.unique(data.mjd)) > scan.max() + 1
    given = keys["without"] if isinstance(keys["without"], list) else [keys["without"]]
    # Words in a configuration are read in lower case.
    data = data.select(
        without=[next((name for name in names_in(data) if name.lower() == each), each) for each in given]
    )
    if keys["average"] is not False and is_raw:
        data = data.average(keys["average"])
        steps.append("averaged by scan" if keys["average"] == "scan" else f"averaged over {keys['average']:g} s")
    data = data.select(baselines=(_checks.real("min_baseline", keys["min_baseline"], 0), np.inf))
    data = data.add_error(error := _USUAL_ERROR * is_raw if keys["error"] is None else keys["error"])
    steps += [f"{len(data)} kept from {keys['min_baseline']:g} Gλ on", f"{100 * error:g}% added to their errors"]
    return data, f"{data.name or 'a source'} at {data.frequency:.4g} GHz: {', '.join(steps)}"


def known_name(data: Observation) -> str:
    return re.sub(r"[\s_*]|STAR$", "", data.name.upper())


def distance_to(data: Observation, keys: DataKeys) -> float | None:
    return (
        _DISTANCES.get(known_name(data)) if keys["distance"] is None else _checks.positive("distance", keys["distance"])
    )


def observations_to_fit(
    given: Sequence[Data], settings: Settings, is_preset: bool, backend: str
) -> tuple[list[Observation], list[str]]:
    keys = settings["fit"]
    if is_preset:
        given = [
            simulated(
                TRUTH, _checks.integer("layers", keys["layers"], 1, 3), _checks.integer("seed", keys["seed"]), backend
            )
        ]
    read = [each if isinstance(each, Observation) else read_observation(each) for each in given]
    if len(names := {known_name(each) for each in read} - {""}) > 1:
        raise InputError(f"the observations are of different sources: {', '.join(sorted(names))}")
    if "SGRA" in names and not settings["data"]["scattering"]:
        warn("Sgr A* is blurred by scattering, which needs data.scattering = true, and it varies within a night")
    with in_table("data"):
        ready, described = zip(*(prepared(each, settings["data"]) for each in read), strict=True)
    return list(ready), list(described)
