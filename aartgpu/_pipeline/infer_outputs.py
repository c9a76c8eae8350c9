"""What a fit leaves in its folder."""

import warnings
from pathlib import Path

import numpy as np

from .._core.errors import AccuracyWarning
from .._geodesics.view import cycles_per_m
from .._inference.likelihood import Engine
from .._inference.orbit import orbit_sense
from .._inference.parameters import PARAMETERS
from .._io.inference import FILE_NAME, Inference, write_inference
from .._io.tables import save_csv
from .._vlbi.simulate import observe
from .._vlbi.sky import Sky, theta_g
from .best_toml import best_toml
from .canvas import encode_figure, plain_style
from .infer_data import image_of
from .inference_figures import PIXELS, corner_figure, image_figure, residuals_figure

FAMILY = r"corner\.png|image\.png|residuals\.png"
COLUMNS = "best", "2.5%", "16%", "50%", "84%", "97.5%"
_WIDTH = 26.0  # of the picture, in M
_FLUX_TOLERANCE = 1e-4  # of the camera that finds the flux, which is far finer than any station is calibrated


def names_of(posterior: bool, figures: bool) -> list[str]:
    return [
        "best.toml",
        "table.csv",
        *["corner.png"] * (posterior and figures),
        *["image.png", "residuals.png"] * figures,
        FILE_NAME,
    ]


def unit_of(name: str) -> str:
    return "suns" if name == "mass" else PARAMETERS[name].unit


def _matching_flux(found: Inference, engine: Engine) -> float:
    """Find the total flux in Jy that gives the best model the data's amplitudes, in the median."""
    values = found.best.parameters
    longest = max(data.baseline.max() for data in engine.data)
    image = image_of(values, engine.layers, longest, engine.backend.request, _FLUX_TOLERANCE)
    sky = Sky(flux=1, position_angle=values["position_angle"])
    ratios = []
    for data in engine.data:
        model = observe(image, data, sky, noise=False, scattering=engine.scattering)
        ratios.append(abs(data.visibility / model.visibility))
    return float(np.median(np.concatenate(ratios)))


def _table_columns(found: Inference) -> dict[str, np.ndarray]:
    """Give the columns of table.csv. What holds for the whole fit stands in every row, so that no row lacks it."""
    table = found.table()
    columns = {"parameter": np.array(list(table)), "unit": np.array([unit_of(name) for name in table])}
    columns |= dict(zip(COLUMNS, np.transpose(list(table.values())), strict=True))
    columns["chi_square"] = np.array(found.best.chi_square)
    columns["orbit"] = np.array(found.best.orbit)
    columns["warnings"] = np.array("; ".join(found.warnings))
    for number, mode in enumerate(found.best.modes[1:], 2):
        values = found.best.parameters | mode
        if found.distance:
            values["mass"] = values["theta_g"] / theta_g(1, found.distance)
        columns[f"mode_{number}"] = np.array([values[name] for name in table])
        columns[f"mode_{number}_chi_square"] = np.array(mode["chi_square"])
        columns[f"mode_{number}_orbit"] = np.array(orbit_sense(values))
    return columns


def _draw(found: Inference, engine: Engine, drafts: dict[str, Path]) -> None:
    values, longest = found.best.parameters, max(each.baseline.max() for each in engine.data)
    for_pixels, sky = (
        0.4 * PIXELS / _WIDTH / cycles_per_m(found.best.model()[0]),
        Sky(position_angle=values["position_angle"]),
    )
    image = image_of(values, engine.layers, max(longest, for_pixels), engine.backend.request)
    pairs = [(each, observe(image, each, sky, noise=False, scattering=engine.scattering)) for each in engine.data]
    independent = engine.evaluated({name: np.array([value]) for name, value in values.items()}, residuals=True)[0]
    with plain_style():
        figures = {
            "image.png": image_figure(image, sky.position_angle, _WIDTH),
            "residuals.png": residuals_figure(pairs, independent),
        }
        if found.posterior:
            figures["corner.png"] = corner_figure(found.posterior, found.truth or values)
        for name, figure in figures.items():
            drafts[name].write_bytes(encode_figure(figure, "png"))


def write_outputs(found: Inference, engine: Engine, drafts: dict[str, Path]) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # of cameras that only draw and scale
        drafts["best.toml"].write_text(best_toml(found, engine, _matching_flux(found, engine)), encoding="utf-8")
        if "image.png" in drafts:
            _draw(found, engine, drafts)
    save_csv(drafts["table.csv"], _table_columns(found))
    write_inference(found, drafts[FILE_NAME])
