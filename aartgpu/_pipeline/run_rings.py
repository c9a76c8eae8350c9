"""The ring fits of a run. They have a module of their own so that a background process need import little else."""

import importlib
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core import validation
from .._core.errors import RingFitError
from .._core.schema import RingKeys
from .._ring.fit import DoubtfulAliasWarning, RingFit, RingFitter, UndecidedAliasError, checked_hint


class RingOutcome(NamedTuple):
    """A fit, or None, with a note on why it is missing or qualified."""

    fit: RingFit | None
    note: str


def fit_or_explain(
    baselines: np.ndarray, angles: np.ndarray, amplitudes: np.ndarray, keys: RingKeys, of_mean_disk: RingOutcome | None
) -> RingOutcome:
    """Fit the ring to averaged amplitudes, as the table [ring] asks, or say why that fails.

    A few frames often leave the alias undecided. It is then taken from the fit to the mean disk, and the note says so.
    """
    mean_disk = of_mean_disk.fit if of_mean_disk else None
    uses_mcmc = keys["method"] == "mcmc"
    try:
        amplitudes = validation.reals("amplitudes", amplitudes)
        fit_from_hint = RingFitter(baselines, angles, amplitudes, keys["window"], keys["max_diameter"], uses_mcmc)
        try:
            with warnings.catch_warnings():
                if mean_disk:
                    warnings.simplefilter("error", DoubtfulAliasWarning)
                return RingOutcome(fit_from_hint(checked_hint(keys["diameter_hint"], len(angles))), "")
        except (UndecidedAliasError, DoubtfulAliasWarning):
            if mean_disk is None:
                raise
            fit = fit_from_hint(np.nan_to_num(mean_disk.diameters, nan=np.nanmean(mean_disk.diameters)))
            # If the mean disk's own alias is uncertain, its errors show that, and they then apply to this fit too.
            inherited_errors = mean_disk.errors + 0 * fit.errors  # NaN wherever this fit has no error
            fit = replace(fit, errors=np.fmax(fit.errors, inherited_errors))
            return RingOutcome(fit, "these frames do not decide the alias, so it is taken from the mean disk")
    except RingFitError as error:
        return RingOutcome(None, str(error))


def load_scipy() -> None:
    """Import the optimizer before it is needed."""
    importlib.import_module("scipy.optimize")
