"""Hours of the day in a table, which may pass through midnight."""

import re

import numpy as np

from .._errors import warn
from .table_layout import Layout
from .table_lines import Line

_LONGEST_NIGHT = 12  # hours. A longer pause within one date may be the day between the two ends of a night.
_ROUNDING = 1e-3  # hours, by which two gaps between rows may differ and still be equal


def _date_in(line: Line) -> float | None:
    stated = re.search(r"\bMJD\)?\s*[:=]\s*(\d+\.?\d*)", line.text, re.IGNORECASE)
    return float(stated[1]) if stated else None


def stated_date(layout: Layout) -> float | None:
    """Find the MJD that a line above the rows states."""
    return next((date for date in map(_date_in, layout.above) if date is not None), None)


def _steps_back(before: np.ndarray, after: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """For each hour at which the night could start, count the steps from `before` to `after` that then go back."""

    def straddling(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.sort(low), starts) - np.searchsorted(np.sort(high), starts)

    # Hours before the start move to the next day, which turns round just those steps that straddle it.
    rises = after > before
    falls = after < before
    return np.asarray(falls.sum() + straddling(before[rises], after[rises]) - straddling(after[falls], before[falls]))


def _past_midnight(hours: np.ndarray, baselines: np.ndarray, path: object, is_clock: bool) -> np.ndarray:
    """Add 24 to the hours that the order of the rows puts after midnight. `baselines` numbers each row's."""
    if hours.min() < 0 or hours.max() > 24:
        return hours
    advice = "To settle it, write the hours after midnight as 24 and more, or give the times as MJD."
    order = np.argsort(baselines, kind="stable")
    is_same = np.diff(baselines[order]) == 0
    before = hours[order][:-1][is_same]
    after = hours[order][1:][is_same]

    # The first start is the reading without a midnight. No other may make the observation longer than that does.
    starts = np.unique(hours)
    gaps = np.diff(starts, prepend=starts[-1] - 24)
    is_allowed = gaps >= gaps[0] - _ROUNDING
    starts = starts[is_allowed]
    gaps = gaps[is_allowed]
    back_in_baselines = _steps_back(before, after, starts)
    back_in_file = _steps_back(hours[:-1], hours[1:], starts)
    best = np.lexsort([-gaps.round(3), back_in_file, back_in_baselines])[0]
    night = np.where(hours < starts[best], hours + 24, hours)
    if best and (not back_in_file[best] or back_in_baselines[best] == 0 < back_in_baselines[0]):
        return night

    steps = np.diff(hours)
    is_by_baseline = np.count_nonzero(np.diff(baselines)) == baselines.max()
    if back_in_baselines[best] and not is_by_baseline and (steps[steps < 0] < -_LONGEST_NIGHT).all():
        nights = np.concatenate([[0], np.cumsum(steps < 0)])
        warn(f"{path}: the hours start again {nights[-1]} times, and each is taken to be a midnight. {advice}")
        return np.asarray(hours + 24 * nights)
    if gaps[best] > gaps[0] + 1 and (gaps[best] > _LONGEST_NIGHT or back_in_baselines[best] < back_in_baselines[0]):
        warn(
            f"{path}: the hours seem to pass through midnight, so those before {starts[best]:g} are taken to be of "
            f"the next day. The order of the rows does not prove it. {advice}"
        )
        return night
    if is_clock and gaps[1:].max(initial=0) > _LONGEST_NIGHT:
        warn(
            f"{path}: the hours are all taken to be of one date, with a pause of {gaps.max():.3g} hours, but they "
            f"may be one night that passes through midnight. {advice}"
        )
    elif (after - before < -_LONGEST_NIGHT).any() and baselines.max():
        warn(f"{path}: a baseline's hours jump back, as at midnight, but all are taken to be of one date. {advice}")
    return hours


def days_of_hours(layout: Layout, hours: np.ndarray, baselines: np.ndarray, is_utc: bool) -> np.ndarray:
    """Convert each row's hours to days since the stated date. `baselines` has a label for each row's baseline.

    Where tables were joined, a later date among the rows holds for those below it.
    """
    first_date = stated_date(layout)
    dates = np.zeros(len(hours))
    for line in layout.among:
        date = _date_in(line)
        if first_date is None or date is None or not date.is_integer():
            continue
        is_below = np.array(layout.numbers) > line.number
        if date != first_date and is_below.any() and hours[is_below].min() >= 24:
            raise layout.error(line.number, f"the hours below are 24 or more, so they may not count from MJD {date:g}")
        dates[is_below] = date - first_date
    days = dates.copy()
    for date in np.unique(dates):
        rows = dates == date
        numbered = np.unique(baselines[rows], return_inverse=True)[1]
        days[rows] += _past_midnight(hours[rows], numbered, layout.path, is_utc or first_date is not None) / 24
    return days
