"""Rows that are given more than once, within one observation or in several.

A row is a repeat if it overlaps, in time, a row on its baseline that is kept. The shorter rows are those kept.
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
    one_way_round,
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


class _Samples(NamedTuple):
    """What is compared of some rows."""

    baseline: np.ndarray  # its number
    seconds: np.ndarray
    duration: np.ndarray
    place: np.ndarray  # u + iv

    def at(self, chosen: np.ndarray) -> "_Samples":
        return _Samples(*(column[chosen] for column in self))


def _are_copies(values: np.ndarray, others: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Tell which visibilities differ by no more than a file's rounding, and by much less than their noise."""
    tolerance = np.clip(_WITHIN_NOISE * sigma, _FINEST_ROUNDING * abs(values), _COARSEST_ROUNDING * abs(values))
    return np.asarray(abs(values - others) <= tolerance)


def _nearest(rising: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Find for each of the values the index of the nearest in a rising array."""
    return np.searchsorted((rising[1:] + rising[:-1]) / 2, values)


def _seconds_on_track(samples: _Samples, track: _Samples) -> np.ndarray:
    """Give the times at which the track of one baseline passes the samples' u and v, or else their own dates.

    eht-imaging dates an average at the start of its scan or at the middle of its bin, which may be minutes from its
    data. But it has their mean u and v.
    """
    track = track.at(np.diff(track.seconds, prepend=-np.inf) > SAME_TIME)
    if len(track.seconds) < 2:
        return samples.seconds
    velocities = np.gradient(track.place, track.seconds)
    seconds = samples.seconds
    for _ in range(2):  # the second step starts from a row that is nearer, so the track's curvature matters less
        nearest = _nearest(track.seconds, seconds)
        velocity = velocities[nearest]
        offset = samples.place - track.place[nearest]
        delay = np.divide(offset, velocity, out=np.zeros_like(offset), where=velocity != 0).real
        seconds = track.seconds[nearest] + delay
    is_on_track = abs(offset - velocity * delay) <= _COARSEST_ROUNDING * abs(samples.place)
    is_credible = is_on_track & (velocity != 0) & (abs(seconds - samples.seconds) < CLOCK_SCAN)
    return np.where(is_credible, seconds, samples.seconds)


def _nearest_on_baseline(samples: _Samples, others: _Samples, by_track: bool) -> tuple[np.ndarray, np.ndarray]:
    """Find for each sample the nearest of `others` on its baseline, and the seconds between them, or infinity."""
    nearest = np.zeros(len(samples.seconds), int)
    apart = np.full(len(samples.seconds), np.inf)
    for number in np.intersect1d(samples.baseline, others.baseline):
        own = samples.baseline == number
        track = np.flatnonzero(others.baseline == number)
        track = track[np.argsort(others.seconds[track])]
        seconds = _seconds_on_track(samples.at(own), others.at(track)) if by_track else samples.seconds[own]
        nearest[own] = track[_nearest(others.seconds[track], seconds)]
        apart[own] = abs(seconds - others.seconds[nearest[own]])
    return nearest, apart


def _overlap_in_time(samples: _Samples, others: _Samples) -> np.ndarray:
    """Tell which samples overlap one of `others` on their baseline, by their dates or by their places on its track."""
    nearest, apart = _nearest_on_baseline(samples, others, by_track=False)
    reach = (samples.duration + others.duration[nearest]) / 2
    by_date = apart < np.maximum(reach - SAME_TIME, SAME_TIME)
    # A time that comes from u and v is rough, so the middle of one row must then lie within the other.
    nearest, apart = _nearest_on_baseline(samples, others, by_track=True)
    by_track = apart < np.maximum(samples.duration, others.duration[nearest]) / 2
    return np.asarray(by_date | by_track)


def _are_averages_of(averages: _Samples, others: _Samples) -> np.ndarray:
    """Tell which averages hold any of the shorter rows of `others`.

    Those are the ones that overlap them. If there are any, so are the ones that lie in a pause of under five minutes,
    because a bin of the clock may join the rows on both sides of it.
    """
    found = _overlap_in_time(averages, others)
    if not found.any():
        return found
    for number in np.intersect1d(averages.baseline, others.baseline):
        own = averages.baseline == number
        dates = np.r_[-np.inf, np.sort(others.seconds[others.baseline == number]), np.inf]
        after = np.searchsorted(dates, averages.seconds[own])
        found[own] |= dates[after] - dates[after - 1] < USUAL_SCAN
    return found


def _copies_within(rows: Rows) -> np.ndarray:
    """Tell which rows have the baseline, the date and the value of another that is kept."""
    baseline = baseline_numbers(rows.first, rows.second)
    date = date_numbers(rows)
    place, values = one_way_round(rows)
    order = np.lexsort([values.real, date, baseline])
    earlier = order[:-1]
    later = order[1:]
    repeats = (baseline[earlier] == baseline[later]) & (date[earlier] == date[later])
    repeats &= abs(place[earlier] - place[later]) <= _COARSEST_ROUNDING * abs(place[earlier])
    repeats &= _are_copies(values[earlier], values[later], rows.sigma[earlier])
    is_copy = np.zeros(len(order), bool)
    is_copy[later[repeats]] = True
    return is_copy


def _averages_within(rows: Rows) -> np.ndarray:
    """Tell which rows are averages of shorter rows that stand beside them."""
    baseline = baseline_numbers(rows.first, rows.second)
    samples = _Samples(baseline, seconds_of(rows), durations_of(rows), one_way_round(rows)[0])
    order = np.lexsort([samples.seconds, baseline])
    earlier = order[:-1]
    later = order[1:]
    # The sign of a mixture is a row that lies wholly within a longer neighbour, at another date.
    shorter = np.where(samples.duration[earlier] < samples.duration[later], earlier, later)
    longer = earlier + later - shorter
    apart = samples.seconds[later] - samples.seconds[earlier]
    room = (rows.duration[longer] - samples.duration[shorter]) / 2
    is_inside = (baseline[earlier] == baseline[later]) & (apart > SAME_TIME) & (apart < room + SAME_TIME)
    is_average = np.zeros(len(order), bool)
    if is_inside.any():
        is_long = rows.duration > _OTHER_AVERAGING * np.median(samples.duration[shorter[is_inside]])
        is_average[is_long] = _are_averages_of(samples.at(is_long), samples.at(~is_long))
    return is_average


def distinct_rows(rows: Rows) -> np.ndarray:
    """Tell which rows to keep so that each counts once, and say so if any is a repeat."""
    is_copy = _copies_within(rows)
    is_average = _averages_within(rows) & ~is_copy
    of_all = f"of the observation's {len(is_copy)} rows"
    if is_copy.any():
        warn(f"{is_copy.sum()} {of_all} repeat others, so each counts once", UserWarning)
    if is_average.any():
        warn(f"{is_average.sum()} {of_all} are averages of others, so they are left out to count once", UserWarning)
    return np.asarray(~(is_copy | is_average))


def is_coarser(rows: Rows, others: Rows) -> bool:
    """Tell whether the rows are, in the median, averaged over clearly more time than the others."""
    own, other = (np.median(durations_of(each, USUAL_SCAN)) for each in (rows, others))
    return bool(own > _OTHER_AVERAGING * other)


def overlap_of(rows: Rows, others: Rows) -> Overlap:
    """Find the rows that share a baseline and some time with `others`, which must not be the coarser of the two.

    They are the same data, unless most of them are the very integrations of the others with other values.
    """
    are_averages = is_coarser(rows, others)
    baselines = baseline_numbers(np.r_[rows.first, others.first], np.r_[rows.second, others.second])
    baseline, other_baseline = np.split(baselines, [len(rows.mjd)])

    def samples_of(data: Rows, numbers: np.ndarray) -> _Samples:
        # Between like rows only stated durations count, or alternate rows of one table would seem to overlap.
        duration = durations_of(data, USUAL_SCAN) if are_averages else data.duration
        return _Samples(numbers, SECONDS_A_DAY * (data.mjd - others.mjd.min()), duration, one_way_round(data)[0])

    samples = samples_of(rows, baseline)
    other_samples = samples_of(others, other_baseline)
    nearest, apart = _nearest_on_baseline(samples, other_samples, by_track=False)
    has_same_date = apart < _ROUNDED_DATE
    is_copy = has_same_date & _are_copies(one_way_round(rows)[1], one_way_round(others)[1][nearest], rows.sigma)
    shared = is_copy | (_are_averages_of if are_averages else _overlap_in_time)(samples, other_samples)
    has_other_value = shared & has_same_date & ~is_copy
    is_same_data = shared.any() and (are_averages or has_other_value.sum() < shared.sum() / 2)
    return Overlap(shared, bool(is_same_data))
