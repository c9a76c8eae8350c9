"""Hours of the day in a table, which may pass through midnight."""

import bisect
import math
import re

import numpy as np

from .._core.errors import warn
from .table_layout import TableLayout
from .table_statements import StatedDate, dates_in

_LONGEST_NIGHT = 12  # hours. A longer pause within one date may be the day between the two ends of a night.
_ROUNDING = 1e-3  # hours, by which two gaps between rows may differ and still be equal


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


def _is_like_a_header(date: StatedDate, first: StatedDate) -> bool:
    """Tell whether a date stands as a key of its own or is worded as the first one, and so is not part of a remark."""
    is_key = re.search(r"[:=]|(^|[^\w\s])\s*$", date.lead)
    return bool(is_key) or re.sub(r"\d", "", date.lead) == re.sub(r"\d", "", first.lead)


def _dates_by_first_row(layout: TableLayout, is_utc: bool) -> dict[int, StatedDate]:
    """Find each stated date under the index of the first row below it. Those above the same row must agree."""
    dates: dict[int, StatedDate] = {}
    for date in dates_in(layout, [line for line in layout.above + layout.among if line.number < layout.numbers[-1]]):
        row = bisect.bisect(layout.numbers, date.line)
        stated = f"MJD {date.mjd:.12g}"
        if row and 0 not in dates:
            raise layout.error(date.line, f"the rows below are of {stated}, but those above have no date: state it")
        other = dates[max(dates)] if dates else date
        is_same = math.floor(date.mjd) == math.floor(other.mjd) if is_utc else date.mjd == other.mjd
        if not is_same and row in dates:
            raise layout.error(
                date.line,
                f"the date is stated as {stated}, but as MJD {other.mjd:.12g} on line {other.line}: "
                "remove the one that is not the date of the rows",
            )
        if not is_same and not _is_like_a_header(date, dates[0]):
            raise layout.error(
                date.line,
                f"{stated} may be a remark, or the date of the rows below: remove it, or write '# MJD: "
                f"{date.mjd:.12g}' on a line of its own",
            )
        dates.setdefault(row, date)
    return dates


def _start_of_hours(layout: TableLayout, date: StatedDate, days: np.ndarray, is_utc: bool) -> float:
    """Find the MJD at which the hours are 0. `days` are the rows' hours over 24, and the date may have a fraction."""
    midnight = math.floor(date.mjd)
    fraction = date.mjd - midnight
    if not fraction:
        return midnight
    if not is_utc:
        warn(
            f"{layout.path}, line {date.line}: the hours are taken to count from the instant MJD {date.mjd:.12g}. "
            "If they are hours of the day, give the column the unit UTC."
        )
        return date.mjd
    if not days.min() - 0.5 <= fraction <= days.max() + 0.5:
        raise layout.error(
            date.line,
            f"MJD {date.mjd:.12g} is over 12 hours from every row of that day, so the rows may be of another: "
            "state the day on which they start as a whole number",
        )
    return midnight


def days_of_hours(
    layout: TableLayout, hours: np.ndarray, baselines: np.ndarray, is_utc: bool, start: float
) -> np.ndarray:
    """Convert each row's hours to days since the MJD `start`. `baselines` has a label for each row's baseline.

    The hours count from the stated date, or else from `start`. Where tables were joined, a later date among the rows
    holds for those below it.
    """

    def days_of(rows: np.ndarray, is_clock: bool) -> np.ndarray:
        numbered = np.unique(baselines[rows], return_inverse=True)[1]
        return _past_midnight(hours[rows], numbered, layout.path, is_clock) / 24

    dates = _dates_by_first_row(layout, is_utc)
    if not dates:
        return days_of(np.ones(len(hours), bool), is_utc)
    stated = np.zeros(len(hours))
    for row, date in dates.items():
        if row and date.mjd != dates[0].mjd and hours[row:].min() >= 24:
            message = f"the hours below are 24 or more, so they may not count from MJD {date.mjd:.12g}"
            raise layout.error(date.line, message)
        stated[row:] = date.mjd
    distinct_dates = {date.mjd: date for date in dates.values()}
    days = np.zeros(len(hours))
    for date in distinct_dates.values():
        rows = stated == date.mjd
        since_date = days_of(rows, is_clock=True)
        days[rows] = _start_of_hours(layout, date, since_date, is_utc) - start + since_date
    return days
