"""Find rows that are given more than once, within one observation or in two, so that they count once.

A row can repeat others in two ways:

- A *copy* has the baseline, the date and the value of another row, to within the rounding of a file.
- An *average* covers the time of shorter rows on its baseline. The shorter rows are the ones that are kept.

`distinct_rows` looks for both within one observation, and `overlap_of` between two. The hard part is to tell when an
average was recorded, since eht-imaging may date it minutes away from its data. Its u and v are those of the data,
though. So its time is also read off the *track* of its baseline, the curve along which the Earth's rotation moves u, v.
"""

from typing import NamedTuple

import numpy as np

from .._core.errors import warn
from .rows import (
    CLOCK_SCAN,
    SAME_TIME,
    SECONDS_A_DAY,
    USUAL_SCAN,
    Rows,
    baseline_numbers,
    date_numbers,
    durations_of,
    in_alphabetical_order,
    seconds_of,
)

# Two copies of a number differ by the rounding of their files: float32 at best, and four digits in a typed table.
_FINEST_ROUNDING = 1e-6
_COARSEST_ROUNDING = 1e-3
_WITHIN_NOISE = 0.1  # of σ. One pair in 400 of independent measurements agrees so well
_ROUNDED_DATE = 0.5  # seconds, which covers hours that are typed with four decimals
_OTHER_AVERAGING = 1.5  # the ratio of durations beyond which two rows are not the same integration


class Overlap(NamedTuple):
    """How the rows of one observation lie against those of another in the same band."""

    rows: np.ndarray  # whether each has the baseline and the time of a row of the other
    is_same_data: bool  # whether those are mostly its values, or other averages of them


class _TimedRows(NamedTuple):
    """When and where some rows were recorded, with each pair of stations in alphabetical order."""

    baseline: np.ndarray  # the number of the pair of stations
    seconds: np.ndarray  # the date
    duration: np.ndarray
    uv: np.ndarray  # u + iv

    def subset(self, chosen: np.ndarray) -> "_TimedRows":
        return _TimedRows(*(column[chosen] for column in self))


# Comparing two sets of rows


def _have_same_value(values: np.ndarray, others: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Tell which visibilities differ by no more than a file's rounding, and by much less than their noise."""
    tolerance = np.clip(_WITHIN_NOISE * sigma, _FINEST_ROUNDING * abs(values), _COARSEST_ROUNDING * abs(values))
    return np.asarray(abs(values - others) <= tolerance)


def _nearest_index(rising: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Find for each of the values the index of the nearest in a rising array."""
    midpoints = (rising[1:] + rising[:-1]) / 2
    return np.searchsorted(midpoints, values)


def _seconds_on_track(rows: _TimedRows, track: _TimedRows) -> np.ndarray:
    """Give the times at which the `track` of one baseline passes the u and v of some rows of that baseline.

    Each is a step of Newton's method from the nearest row of the track, t = t₀ + Re[(uv - uv₀) / (d uv / dt)]. A row
    keeps its own date if it lies off the track, or if that time is more than a scan away.
    """
    has_new_date = np.diff(track.seconds, prepend=-np.inf) > SAME_TIME
    track = track.subset(has_new_date)
    if len(track.seconds) < 2:
        return rows.seconds
    velocities = np.gradient(track.uv, track.seconds)
    seconds = rows.seconds
    for _ in range(2):  # the second step starts from a row that is nearer, so the track's curvature matters less
        nearest = _nearest_index(track.seconds, seconds)
        velocity = velocities[nearest]
        offset = rows.uv - track.uv[nearest]
        delay = np.divide(offset, velocity, out=np.zeros_like(offset), where=velocity != 0).real
        seconds = track.seconds[nearest] + delay
    is_on_track = abs(offset - velocity * delay) <= _COARSEST_ROUNDING * abs(rows.uv)
    is_credible = is_on_track & (velocity != 0) & (abs(seconds - rows.seconds) < CLOCK_SCAN)
    return np.where(is_credible, seconds, rows.seconds)


def _nearest_on_baseline(rows: _TimedRows, others: _TimedRows, by_track: bool) -> tuple[np.ndarray, np.ndarray]:
    """Find for each row the index of the nearest in time of `others` on its baseline, and the seconds between them.

    Those are infinite if the others lack its baseline. A row's time is its date, or with `by_track` its time on the
    others' track.
    """
    nearest = np.zeros(len(rows.seconds), int)
    seconds_apart = np.full(len(rows.seconds), np.inf)
    for baseline in np.intersect1d(rows.baseline, others.baseline):
        on_baseline = rows.baseline == baseline
        track = np.flatnonzero(others.baseline == baseline)
        track = track[np.argsort(others.seconds[track])]
        if by_track:
            seconds = _seconds_on_track(rows.subset(on_baseline), others.subset(track))
        else:
            seconds = rows.seconds[on_baseline]
        nearest[on_baseline] = track[_nearest_index(others.seconds[track], seconds)]
        seconds_apart[on_baseline] = abs(seconds - others.seconds[nearest[on_baseline]])
    return nearest, seconds_apart


def _overlap_by_date(rows: _TimedRows, others: _TimedRows) -> np.ndarray:
    """Tell which rows have the date of one of `others` on their baseline, or share more than an instant with it."""
    nearest, seconds_apart = _nearest_on_baseline(rows, others, by_track=False)
    apart_if_adjoining = (rows.duration + others.duration[nearest]) / 2
    return np.asarray(seconds_apart < np.maximum(apart_if_adjoining - SAME_TIME, SAME_TIME))


def _overlap_by_track(rows: _TimedRows, others: _TimedRows) -> np.ndarray:
    """Tell which rows overlap one of `others`, by their time on its track.

    That time is rough, so the middle of one of the two must lie within the other.
    """
    nearest, seconds_apart = _nearest_on_baseline(rows, others, by_track=True)
    return np.asarray(seconds_apart < np.maximum(rows.duration, others.duration[nearest]) / 2)


def _overlap_in_time(rows: _TimedRows, others: _TimedRows) -> np.ndarray:
    return np.asarray(_overlap_by_date(rows, others) | _overlap_by_track(rows, others))


def _lie_in_short_pause(rows: _TimedRows, others: _TimedRows) -> np.ndarray:
    """Tell which rows are dated between two of `others` on their baseline that are under five minutes apart."""
    in_pause = np.zeros(len(rows.seconds), bool)
    for baseline in np.intersect1d(rows.baseline, others.baseline):
        on_baseline = rows.baseline == baseline
        dates = np.r_[-np.inf, np.sort(others.seconds[others.baseline == baseline]), np.inf]
        following = np.searchsorted(dates, rows.seconds[on_baseline])
        in_pause[on_baseline] = dates[following] - dates[following - 1] < USUAL_SCAN
    return in_pause


def _are_averages_of(long_rows: _TimedRows, short_rows: _TimedRows) -> np.ndarray:
    """Tell which of the long rows are averages that hold any of the short ones.

    Those are the ones that overlap them. If there are any, so are the ones that lie in a short pause, because a bin of
    the clock may join the rows on both sides of it.
    """
    overlaps = _overlap_in_time(long_rows, short_rows)
    if not overlaps.any():
        return overlaps
    return np.asarray(overlaps | _lie_in_short_pause(long_rows, short_rows))


# Repeats within one observation


def _copies_within(rows: Rows) -> np.ndarray:
    """Tell which rows have the baseline, the date and the value of another that is kept."""
    baseline = baseline_numbers(rows.first, rows.second)
    date = date_numbers(rows)
    uv, values = in_alphabetical_order(rows)
    # In this order, a copy comes directly after its original.
    order = np.lexsort([values.real, date, baseline])
    previous = order[:-1]
    current = order[1:]
    is_simultaneous = (baseline[previous] == baseline[current]) & (date[previous] == date[current])
    has_same_uv = abs(uv[previous] - uv[current]) <= _COARSEST_ROUNDING * abs(uv[previous])
    has_same_value = _have_same_value(values[previous], values[current], rows.sigma[previous])
    is_copy = np.zeros(len(order), bool)
    is_copy[current] = is_simultaneous & has_same_uv & has_same_value
    return is_copy


def _rows_inside_a_neighbour(rows: _TimedRows, stated_duration: np.ndarray) -> np.ndarray:
    """List the rows that lie wholly within the previous or the next row of their baseline, at another date.

    Such rows are the sign of a table that mixes raw data with their averages.
    """
    order = np.lexsort([rows.seconds, rows.baseline])
    earlier = order[:-1]
    later = order[1:]
    is_earlier_shorter = rows.duration[earlier] < rows.duration[later]
    shorter = np.where(is_earlier_shorter, earlier, later)
    longer = np.where(is_earlier_shorter, later, earlier)
    seconds_apart = rows.seconds[later] - rows.seconds[earlier]
    most_apart = (stated_duration[longer] - rows.duration[shorter]) / 2
    is_same_baseline = rows.baseline[earlier] == rows.baseline[later]
    return np.asarray(
        shorter[is_same_baseline & (seconds_apart > SAME_TIME) & (seconds_apart < most_apart + SAME_TIME)]
    )


def _averages_within(rows: Rows) -> np.ndarray:
    """Tell which rows are averages of shorter rows of the same observation."""
    uv, _ = in_alphabetical_order(rows)
    timed = _TimedRows(baseline_numbers(rows.first, rows.second), seconds_of(rows), durations_of(rows), uv)
    raw_rows = _rows_inside_a_neighbour(timed, rows.duration)
    is_average = np.zeros(len(uv), bool)
    if raw_rows.size:
        is_long = rows.duration > _OTHER_AVERAGING * np.median(timed.duration[raw_rows])
        is_average[is_long] = _are_averages_of(timed.subset(is_long), timed.subset(~is_long))
    return is_average


def distinct_rows(rows: Rows) -> np.ndarray:
    """Tell which rows to keep so that each counts once, and warn if any is a repeat."""
    is_copy = _copies_within(rows)
    is_average = _averages_within(rows) & ~is_copy
    of_all = f"of the observation's {len(is_copy)} rows"
    if is_copy.any():
        warn(f"{is_copy.sum()} {of_all} repeat others, so each counts once", UserWarning)
    if is_average.any():
        warn(f"{is_average.sum()} {of_all} are averages of others, so they are left out to count once", UserWarning)
    return np.asarray(~(is_copy | is_average))


# Repeats between two observations


def is_coarser(rows: Rows, others: Rows) -> bool:
    """Tell whether the rows are, in the median, averaged over clearly more time than the others."""
    duration = np.median(durations_of(rows, USUAL_SCAN))
    other_duration = np.median(durations_of(others, USUAL_SCAN))
    return bool(duration > _OTHER_AVERAGING * other_duration)


def _timed_together(rows: Rows, others: Rows, assume_durations: bool) -> tuple[_TimedRows, _TimedRows]:
    """Describe two observations with one clock, and one numbering of their baselines."""
    baselines = baseline_numbers(np.r_[rows.first, others.first], np.r_[rows.second, others.second])

    def timed(data: Rows, baseline: np.ndarray) -> _TimedRows:
        duration = durations_of(data, USUAL_SCAN) if assume_durations else data.duration
        uv, _ = in_alphabetical_order(data)
        return _TimedRows(baseline, SECONDS_A_DAY * (data.mjd - others.mjd.min()), duration, uv)

    count = len(rows.mjd)
    return timed(rows, baselines[:count]), timed(others, baselines[count:])


def overlap_of(rows: Rows, others: Rows) -> Overlap:
    """Find the rows that share a baseline and some time with `others`, which must not be the coarser of the two.

    They are the same data, unless most of them are the very integrations of the others with other values.
    """
    are_averages = is_coarser(rows, others)
    # Between like rows only stated durations count, or alternate rows of one table would seem to overlap.
    timed, other_timed = _timed_together(rows, others, assume_durations=are_averages)
    _, values = in_alphabetical_order(rows)
    _, other_values = in_alphabetical_order(others)
    nearest, seconds_apart = _nearest_on_baseline(timed, other_timed, by_track=False)
    has_same_date = seconds_apart < _ROUNDED_DATE
    is_copy = has_same_date & _have_same_value(values, other_values[nearest], rows.sigma)
    if are_averages:
        is_shared = is_copy | _are_averages_of(timed, other_timed)
        return Overlap(is_shared, bool(is_shared.any()))
    is_shared = is_copy | _overlap_in_time(timed, other_timed)
    has_other_value = is_shared & has_same_date & ~is_copy
    return Overlap(is_shared, bool(has_other_value.sum() < is_shared.sum() / 2))
