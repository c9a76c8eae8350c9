"""Several observations as one set of data, in which nothing counts twice."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._errors import warn
from .observation import COLUMNS, Observation, without_repeats
from .repeats import overlap_of

_ROUNDED_FREQUENCY = 5e-4  # of the frequency, which a table may give to four digits
_LEAST_BAND_STEP = 1.0  # GHz. The EHT's bands are 2 GHz apart, and its two pipelines label one band 0.9 GHz apart


def _are_of_one_band(one: Observation, other: Observation) -> bool:
    half_width = min(max(one.bandwidth, other.bandwidth) / 2, _LEAST_BAND_STEP)
    tolerance = half_width or _ROUNDED_FREQUENCY * one.frequency
    return one.stokes_parameter == other.stokes_parameter and abs(one.frequency - other.frequency) < tolerance


def _joined(one: Observation, other: Observation, added: np.ndarray) -> Observation:
    """Add these rows of the `other`, with whatever it knows of the source. Fits use no further Stokes parameters."""
    columns = {name: np.r_[getattr(one, name), getattr(other, name)[added]] for name in COLUMNS}
    placed = other if one.ra is None else one
    return replace(one, **columns, polarized={}, name=one.name or other.name, ra=placed.ra, dec=placed.dec)


def counted_once(observations: Sequence[Observation]) -> list[Observation]:
    """Leave out the rows that are given again, and join the observations that shared them.

    They are joined because what is left of one may close only with the rows of the other. Of raw data and their
    averages, the raw data are kept.
    """
    kept: dict[int, Observation] = {}
    for given_number, given in enumerate(observations, 1):
        number = given_number
        data = without_repeats(given)
        for earlier_number, earlier in sorted(kept.items()):
            if not _are_of_one_band(earlier, data):
                continue
            overlap = overlap_of(data, earlier)
            shared = f"{overlap.rows.sum()} rows of observation {given_number}"
            if overlap.is_same_data:
                warn(f"{shared} are the same data as in observation {earlier_number}, so they count once", UserWarning)
                del kept[earlier_number]
                if overlap.is_finer:
                    data = _joined(data, earlier, ~overlap_of(earlier, data).rows)
                else:
                    data = _joined(earlier, data, ~overlap.rows)
                number = min(number, earlier_number)
            elif overlap.rows.any():
                warn(
                    f"{shared} have the same baselines, times and band as in observation {earlier_number}, but other "
                    "values, so both count. If they are two calibrations of the same data, that makes the errors too "
                    "small: give only one",
                    UserWarning,
                )
        kept[number] = data
    return [kept[number] for number in sorted(kept)]
