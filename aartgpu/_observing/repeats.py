"""Rows that are given more than once, within one observation or in several."""

from typing import NamedTuple

import numpy as np

from .._errors import warn
from .rows import SAME_TIME, SECONDS_A_DAY, USUAL_SCAN, Rows, baseline_numbers, date_numbers, durations_of, greatest_of

# Two copies of a number differ by the rounding of their files: float32 at best, and four digits in a typed table.
_FINEST_ROUNDING = 1e-6
_COARSEST_ROUNDING = 1e-3
_WITHIN_NOISE = 0.1  # of σ. One pair in 400 of independent measurements agrees so well
_ROUNDED_DATE = 0.5  # seconds, which covers hours that are typed with four decimals
_OTHER_AVERAGING = 1.5  # the ratio of durations beyond which two rows are not the same integration
# eht-imaging dates an average at the start of its scan, and gives it the time for which it had data. So its rows reach
# this many durations from its date. The EHT's scans of 350 s have 325 s of data in the median.
_REACH_OF_AVERAGE = 1.25


class Overlap(NamedTuple):
    """How the rows of one observation lie against those of another in the same band."""

    rows: np.ndarray  # whether each has the baseline and the time of a row of the other
    is_same_data: bool  # whether those are mostly its values, or other averages of them
    is_finer: bool  # whether they are other averages, and more of them


def _one_way_round(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Give u + iv and the visibility, with each pair of stations in alphabetical order."""
    in_order = rows.first < rows.second
    place = np.where(in_order, 1, -1) * (rows.u + 1j * rows.v)
    return place, np.where(in_order, rows.visibility, rows.visibility.conj())


def _are_copies(values: np.ndarray, others: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Tell which visibilities differ by no more than a file's rounding, and by much less than their noise."""
    tolerance = np.clip(_WITHIN_NOISE * sigma, _FINEST_ROUNDING * abs(values), _COARSEST_ROUNDING * abs(values))
    return np.asarray(abs(values - others) <= tolerance)


def distinct_rows(rows: Rows) -> np.ndarray:
    """Tell which rows to keep so that each counts once, and say so if any is a repeat."""
    baseline = baseline_numbers(rows.first, rows.second)
    date = date_numbers(rows)
    place, values = _one_way_round(rows)
    order = np.lexsort([values.real, date, baseline])
    earlier = order[:-1]
    later = order[1:]
    repeats = (baseline[earlier] == baseline[later]) & (date[earlier] == date[later])
    repeats &= abs(place[earlier] - place[later]) <= _COARSEST_ROUNDING * abs(place[earlier])
    repeats &= _are_copies(values[earlier], values[later], rows.sigma[earlier])
    kept = np.ones(len(order), bool)
    kept[later[repeats]] = False
    if repeats.any():
        warn(f"{repeats.sum()} of the observation's {len(kept)} rows repeat others, so each counts once", UserWarning)
    return kept


def _longest_at_each_date(rows: Rows) -> np.ndarray:
    """Give each row the duration of the longest row that has its date."""
    date = date_numbers(rows)
    return np.asarray(greatest_of(date, rows.duration)[date])


def _nearest_on_baseline(rows: Rows, others: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Find for each row the one of `others` on its baseline that is nearest in time, and whether there is any."""
    baselines = baseline_numbers(np.r_[rows.first, others.first], np.r_[rows.second, others.second])
    baseline, other_baseline = np.split(baselines, [len(rows.mjd)])
    nearest = np.zeros(len(baseline), int)
    for number in np.intersect1d(baseline, other_baseline):
        candidates = np.flatnonzero(other_baseline == number)
        candidates = candidates[np.argsort(others.mjd[candidates])]
        midpoints = (others.mjd[candidates[1:]] + others.mjd[candidates[:-1]]) / 2
        nearest[baseline == number] = candidates[np.searchsorted(midpoints, rows.mjd[baseline == number])]
    return nearest, baseline == other_baseline[nearest]


def overlap_of(rows: Rows, others: Rows) -> Overlap:
    """Find the rows that cover the same baselines and times as `others`, and judge whether they are the same data."""
    nearest, has_baseline = _nearest_on_baseline(rows, others)
    apart = SECONDS_A_DAY * abs(rows.mjd - others.mjd[nearest])
    is_copy = _are_copies(_one_way_round(rows)[1], _one_way_round(others)[1][nearest], rows.sigma)
    is_copy &= apart < _ROUNDED_DATE

    assumed = np.array([durations_of(rows, USUAL_SCAN), durations_of(others, USUAL_SCAN)[nearest]])
    durations_differ = assumed.max(axis=0) > _OTHER_AVERAGING * assumed.min(axis=0)
    # Like durations count only as far as they are stated, or alternate rows of one table would seem to overlap.
    durations = np.where(durations_differ, assumed, [rows.duration, others.duration[nearest]])
    at_same_time = apart < np.maximum(durations.mean(axis=0) - SAME_TIME, SAME_TIME)
    shared = has_baseline & (is_copy | at_same_time)
    if not shared.any():
        return Overlap(shared, is_same_data=False, is_finer=False)
    if np.mean(is_copy[shared]) > 0.5:
        return Overlap(shared, is_same_data=True, is_finer=False)
    averaged_otherwise = (apart > _ROUNDED_DATE) | durations_differ
    if np.mean((is_copy | averaged_otherwise)[shared]) <= 0.5:
        return Overlap(shared, is_same_data=False, is_finer=False)

    scan_length = np.maximum(_longest_at_each_date(rows), _longest_at_each_date(others)[nearest])
    shared |= has_baseline & (apart < _REACH_OF_AVERAGE * scan_length)
    is_finer = shared.sum() > _OTHER_AVERAGING * len(np.unique(nearest[shared]))
    return Overlap(shared, is_same_data=True, is_finer=bool(is_finer))
