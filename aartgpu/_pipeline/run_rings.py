"""The ring fits of a run."""

import importlib
import warnings
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._core import validation
from .._core.errors import RingFitError
from .._core.schema import RingKeys
from .._ring.fit import DoubtfulAliasWarning, RingFit, UndecidedAliasError, checked_hint, ring_fitter

Outcome: TypeAlias = tuple[RingFit | None, str]  # and a note on why it is missing or qualified


def fit_or_explain(
    baselines: np.ndarray, angles: np.ndarray, amplitudes: np.ndarray, keys: RingKeys, of_mean_disk: Outcome | None
) -> Outcome:
    """Few frames often leave the alias open. It is then taken from the mean disk, and the note says so."""
    mean_disk, mcmc = of_mean_disk[0] if of_mean_disk else None, keys["method"] == "mcmc"
    try:
        amplitudes = validation.reals("amplitudes", amplitudes)
        fitted = ring_fitter(baselines, angles, amplitudes, keys["window"], keys["max_diameter"], mcmc)
        try:
            with warnings.catch_warnings():
                if mean_disk:
                    warnings.simplefilter("error", DoubtfulAliasWarning)
                return fitted(checked_hint(keys["diameter_hint"], len(angles))), ""
        except (UndecidedAliasError, DoubtfulAliasWarning):
            if mean_disk is None:
                raise
            hint = np.nan_to_num(mean_disk.diameters, nan=np.nanmean(mean_disk.diameters))
            fit = fitted(hint)
            # A doubt of the mean disk's alias, which shows in its errors, is then theirs too.
            fit = replace(fit, errors=np.fmax(fit.errors, mean_disk.errors + 0 * fit.errors))
            return fit, "these frames do not decide the alias, so it is taken from the mean disk"
    except RingFitError as error:
        return None, str(error)


def warm_up() -> None:
    importlib.import_module("scipy.optimize")
