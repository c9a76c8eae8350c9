"""What a fit leaves in its folder: its file, its table, its figures, and for the default model a configuration."""

import warnings
from pathlib import Path

import numpy as np

from .._core.errors import AccuracyWarning
from .._geodesics.view import cycles_per_m
from .._inference.best_fit import fitted_model
from .._inference.dual_cone import DEFAULT_MODEL, is_default, orbit_sense
from .._inference.likelihood import ClosureLikelihood, as_batch
from .._inference.model import Model, position_angle_of
from .._io.inference import FILE_NAME, Inference, write_inference
from .._io.tables import save_csv
from .._vlbi.simulate import observe
from .._vlbi.sky import Sky, theta_g
from .best_toml import best_toml
from .canvas import encode_figure, plain_style
from .infer_data import image_of
from .inference_figures import PIXELS, corner_figure, image_figure, residuals_figure

FAMILY = r"best\.toml|corner\.png|image\.png|residuals\.png"  # the files that only some fits write
COLUMNS = "best", "2.5%", "16%", "50%", "84%", "97.5%"
_PICTURE_WIDTH = 26.0  # M, for the default model. Any other is shown in half of its field of view
_FLUX_TOLERANCE = 1e-4  # of the camera that finds the flux, which is far finer than any station is calibrated


def output_names(model: Model, posterior: bool, figures: bool) -> list[str]:
    """List the files of a fit, in the order in which they arrive."""
    names = ["best.toml"] if is_default(model) else []
    names.append("table.csv")
    if figures and posterior:
        names.append("corner.png")
    if figures:
        names += ["image.png", "residuals.png"]
    return [*names, FILE_NAME]


def unit_of(name: str, model: Model = DEFAULT_MODEL) -> str:
    """Give the unit of a row of `Inference.table`, which is a parameter or else the mass."""
    return model.parameters[name].unit if name in model.parameters else "suns"


def _longest_baseline(likelihood: ClosureLikelihood) -> float:
    return float(max(data.baseline.max() for data in likelihood.data._observations))


def _matching_flux(found: Inference, likelihood: ClosureLikelihood) -> float:
    """Find the total flux in Jy that gives the best model the data's amplitudes, in the median."""
    values = found.best.parameters
    data = likelihood.data
    image = image_of(values, data.layers, _longest_baseline(likelihood), data.backend, _FLUX_TOLERANCE)
    sky = Sky(flux=1, position_angle=values["position_angle"])
    ratios = []
    for observation in data._observations:
        predicted = observe(image, observation, sky, noise=False, scattering=data._scattering)
        ratios.append(abs(observation.visibility / predicted.visibility))
    return float(np.median(np.concatenate(ratios)))


def _table_columns(found: Inference) -> dict[str, np.ndarray]:
    """Give the columns of table.csv. What holds for the whole fit stands in every row, so that no row lacks it."""
    table = found.table()
    model = fitted_model(found.best)
    columns = {"parameter": np.array(list(table)), "unit": np.array([unit_of(name, model) for name in table])}
    columns |= dict(zip(COLUMNS, np.transpose(list(table.values())), strict=True))
    columns["chi_square"] = np.array(found.best.chi_square)
    if is_default(model):
        columns["orbit"] = np.array(found.best.orbit)
    columns["warnings"] = np.array("; ".join(found.warnings))
    for number, mode in enumerate(found.best.modes[1:], 2):
        values = found.best.parameters | mode
        if found.distance:
            values["mass"] = values["theta_g"] / theta_g(1, found.distance)
        columns[f"mode_{number}"] = np.array([values[name] for name in table])
        columns[f"mode_{number}_chi_square"] = np.array(mode["chi_square"])
        if is_default(model):
            columns[f"mode_{number}_orbit"] = np.array(orbit_sense(values))
    return columns


def _write_figures(found: Inference, likelihood: ClosureLikelihood, drafts: dict[str, Path]) -> None:
    model = likelihood.model
    data = likelihood.data
    values = found.best.parameters
    width = _PICTURE_WIDTH if is_default(model) else model.field_of_view(values) / 2
    view, _, _ = found.best.model()
    baseline_of_pixels = 0.4 * PIXELS / width / cycles_per_m(view)
    max_baseline = max(_longest_baseline(likelihood), baseline_of_pixels)
    image = image_of(values, data.layers, max_baseline, data.backend, model=model)
    sky = Sky(position_angle=position_angle_of(values))
    pairs = [
        (observation, observe(image, observation, sky, noise=False, scattering=data._scattering))
        for observation in data._observations
    ]
    independent_residuals = likelihood.residuals(as_batch(values))[0]
    with plain_style():
        figures = {
            "image.png": image_figure(image, sky.position_angle, width),
            "residuals.png": residuals_figure(pairs, independent_residuals),
        }
        if found.posterior:
            figures["corner.png"] = corner_figure(found.posterior, found.truth or values, model.parameters)
        for name, figure in figures.items():
            drafts[name].write_bytes(encode_figure(figure, "png"))


def write_outputs(found: Inference, likelihood: ClosureLikelihood, drafts: dict[str, Path]) -> None:
    """Write each of the `output_names` to its path in `drafts`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # of cameras that only draw and scale
        if "best.toml" in drafts:
            text = best_toml(found, likelihood.data, _matching_flux(found, likelihood))
            drafts["best.toml"].write_text(text, encoding="utf-8")
        if "image.png" in drafts:
            _write_figures(found, likelihood, drafts)
    save_csv(drafts["table.csv"], _table_columns(found))
    write_inference(found, drafts[FILE_NAME])
