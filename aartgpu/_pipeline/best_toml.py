"""best.toml: the best fit of the default model, as a configuration that `run` and `observe` take."""

import json
import re
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np

from .._inference.closure_data import ClosureData
from .._inference.dual_cone import DEFAULT_MODEL, fluid_field
from .._io.inference import Inference
from .._vlbi.observation import Observation
from .._vlbi.sky import theta_g


def _toml_value(value: object) -> str:
    """Write a value as JSON does, but without what TOML forbids: halves of surrogate pairs, and a bare DEL."""
    text = json.dumps(value, ensure_ascii=False)
    return re.sub("[\ud800-\udfff]", "\ufffd", text).replace("\x7f", "\\u007f")


def _comment(text: str) -> list[str]:
    """Wrap any text into lines of a TOML comment."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return textwrap.wrap(printable, 120, initial_indent="# ", subsequent_indent="#   ")


def _sky_table(found: Inference, data: Sequence[Observation], flux: float) -> dict[str, object]:
    values = found.best.parameters
    table: dict[str, object] = {
        "flux": flux,
        "position_angle": values["position_angle"],
        "frequency": data[0].frequency,
        "mjd": float(np.floor(data[0].mjd.min())),
    }
    placed = [rows for rows in data if rows.ra is not None and rows.dec is not None]
    if placed:
        table |= {"ra": placed[0].ra, "dec": placed[0].dec}
    if data[0].name:
        table["name"] = data[0].name
    if found.distance:
        table["mass"] = values["theta_g"] / theta_g(1, found.distance)
    return table


def best_toml(found: Inference, data: ClosureData, flux: float) -> str:
    """Write the configuration. `flux` is the total in Jy with which the model matches the data's amplitudes."""
    values = found.best.parameters
    source = {name: values[name] for name in ("peak", "rise", "fall", "cutoff", "index")}
    tables: dict[str, Mapping[str, object]] = {
        "view": {name: values[name] for name in ("spin", "inclination", "theta_g")},
        "flow": {name: values[name] for name in ("speed", "direction")},
        "source": {"kind": "power_law_synchrotron", **source, "fluid_field": fluid_field(values)},
        "camera": {"fov": DEFAULT_MODEL.field_of_view(values), "layers": data.layers, "cones": found.best.cones},
        "sky": _sky_table(found, data._observations, flux),
    }
    if data._scattering:
        tables["observation"] = {"scattering": True}

    orbit = "neither prograde nor retrograde" if found.best.orbit == "neither" else found.best.orbit
    comments = [
        f"The best fit, with χ² = {found.best.chi_square:.1f}. Render it with: aartgpu run best.toml -o out",
        f"The orbit is {orbit}, which follows from both view.spin and flow.direction.",
        "Free gains leave the flux open, so sky.flux only matches the model to the data's amplitudes in the median.",
    ]
    if found.distance:
        comments.append(f"sky.mass is that of view.theta_g at a distance of {found.distance:.5g} pc.")
    comments += [f"Warning: {warning}" for warning in found.warnings]
    lines = [line for comment in comments for line in _comment(comment)]
    for name, keys in tables.items():
        lines += ["", f"[{name}]", *(f"{key} = {_toml_value(value)}" for key, value in keys.items())]
    return "\n".join(lines) + "\n"
