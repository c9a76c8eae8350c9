"""Which rows of an observation belong together: those of one baseline, of one integration, and of one scan."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._core.constants import EARTH_RADIUS, LIGHT_SPEED

SECONDS_A_DAY = 86400
SAME_TIME = 0.02  # seconds: a UVFITS file holds times to 5 ms
_SCAN_GAP = 59.4  # seconds between the dates of rows, as eht-imaging has it
_SCAN_PAUSE = _SCAN_GAP - 10  # seconds without data, which is that gap between the EHT's integrations of 10 s
_LONGEST_SCAN = 1200  # seconds: twice the longest scan that we found in the EHT's releases, which is of Sgr A*
CLOCK_SCAN = 600  # seconds, which is that longest scan
USUAL_SCAN = 300  # seconds, about as long as the EHT's scans of M87*
_LONGEST_ASSUMED = 60  # seconds. Rows that are further apart are in different scans, so their spacing tells nothing
_EARTH_ROTATION = 7.292115e-5  # radians a second
_LEAST_DECLINATION = 2  # degrees. Nearer to the equator, v changes too little to tell the time


class Rows(Protocol):
    """The columns of an `Observation`, for the modules that it is built on."""

    @property
    def mjd(self) -> np.ndarray: ...
    @property
    def duration(self) -> np.ndarray: ...
    @property
    def first(self) -> np.ndarray: ...
    @property
    def second(self) -> np.ndarray: ...
    @property
    def u(self) -> np.ndarray: ...
    @property
    def v(self) -> np.ndarray: ...
    @property
    def visibility(self) -> np.ndarray: ...
    @property
    def sigma(self) -> np.ndarray: ...
    @property
    def frequency(self) -> float: ...
    @property
    def dec(self) -> float | None: ...


class Integrations(NamedTuple):
    """The sets of rows that were recorded together, in order of time."""

    of_row: np.ndarray  # the number of each row's integration
    seconds: np.ndarray  # the middle of each, from the start of the first day
    duration: np.ndarray  # of its longest row, in seconds


def greatest_of(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Find the greatest value in each of the groups, which are numbered from 0 without a gap."""
    greatest = np.full(group.max() + 1, -np.inf)
    np.maximum.at(greatest, group, values)
    return greatest


def least_of(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Find the least value in each of the groups, which are numbered from 0 without a gap."""
    return -greatest_of(group, -values)


def numbered(*keys: np.ndarray) -> np.ndarray:
    """Give each distinct combination of the keys a number from 0, in their order."""
    order = np.lexsort(keys[::-1])
    changes = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    numbers = np.zeros(len(order), int)
    numbers[order[1:]] = np.cumsum(changes)
    return numbers


def number_stations(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the names of the stations in alphabetical order, and the index among them of each row's first and second."""
    names, indices = np.unique([first, second], return_inverse=True)
    first_index, second_index = indices.reshape(2, -1)
    return names, first_index, second_index


def baseline_numbers(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the pairs of stations from 0, whichever way round a row has them."""
    _, one, other = number_stations(first, second)
    return numbered(np.minimum(one, other), np.maximum(one, other))


def in_alphabetical_order(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Give u + iv and the visibility, with each pair of stations in alphabetical order."""
    in_order = rows.first < rows.second
    uv = np.where(in_order, 1, -1) * (rows.u + 1j * rows.v)
    return uv, np.where(in_order, rows.visibility, rows.visibility.conj())


def seconds_of(rows: Rows) -> np.ndarray:
    """Give each row's date in seconds from the start of the first day."""
    return np.asarray(SECONDS_A_DAY * (rows.mjd - np.floor(rows.mjd.min())))


def date_numbers(rows: Rows) -> np.ndarray:
    """Number the distinct dates from 0, counting as one those that differ only by a file's rounding."""
    seconds, date_of_row = np.unique(seconds_of(rows), return_inverse=True)
    return np.cumsum(np.diff(seconds, prepend=seconds[0]) > SAME_TIME)[date_of_row]


def usual_spacing(rows: Rows) -> float:
    """Give the median time in seconds from one row of a baseline to its next, or infinity if none has two."""
    baseline = baseline_numbers(rows.first, rows.second)
    order = np.lexsort([rows.mjd, baseline])
    steps = np.diff(seconds_of(rows)[order])
    steps = steps[(np.diff(baseline[order]) == 0) & (steps > SAME_TIME)]
    return float(np.median(steps)) if steps.size else np.inf


def durations_of(rows: Rows, longest_assumed: float = _LONGEST_ASSUMED) -> np.ndarray:
    """Give each row's duration in seconds. One that is unknown is taken as the rows' spacing, up to a limit."""
    if rows.duration.all():
        return rows.duration
    return np.where(rows.duration > 0, rows.duration, min(usual_spacing(rows), longest_assumed))


def _all_overlap(seconds: np.ndarray, duration: np.ndarray) -> bool:
    """Tell whether rows at these rising dates all overlap the longest of them, and lie within its duration."""
    longest = duration.argmax()
    reach = (duration + duration[longest]) / 2 - SAME_TIME
    within_duration = seconds[-1] - seconds[0] < duration[longest] - SAME_TIME
    return bool(within_duration and (abs(seconds - seconds[longest]) <= reach).all())


def integrations(rows: Rows) -> Integrations:
    """Group the rows that share their stations' gains, and so can close.

    They have the same date, or else they overlap in time. The nearest dates are joined first, and never two that have a
    baseline in common, so that consecutive integrations do not chain together.
    """
    date = date_numbers(rows)
    row_seconds = seconds_of(rows)
    seconds = least_of(date, row_seconds)
    duration = greatest_of(date, durations_of(rows))
    gaps = np.diff(seconds)
    joined = np.zeros(len(gaps), bool)
    candidates = np.flatnonzero(gaps < duration.max() - SAME_TIME)
    if candidates.size:
        baselines = baseline_numbers(rows.first, rows.second)[np.argsort(date, kind="stable")]
        first_row = np.r_[0, np.cumsum(np.bincount(date))]
        # For the date at either end of a run of joined dates, this is the date at its other end.
        other_end = np.arange(len(seconds))
        for gap in candidates[np.argsort(gaps[candidates], kind="stable")]:
            start = other_end[gap]
            stop = other_end[gap + 1] + 1
            before = set(baselines[first_row[start] : first_row[gap + 1]].tolist())
            after = baselines[first_row[gap + 1] : first_row[stop]].tolist()
            if before.isdisjoint(after) and _all_overlap(seconds[start:stop], duration[start:stop]):
                joined[gap] = True
                other_end[start] = stop - 1
                other_end[stop - 1] = start
    of_date = np.r_[0, np.cumsum(~joined)]
    of_row = of_date[date]
    middle = (least_of(of_row, row_seconds) + greatest_of(of_row, row_seconds)) / 2
    return Integrations(of_row, middle, greatest_of(of_date, duration))


def rows_by_time(rows: Rows) -> list[np.ndarray]:
    """List the rows of each integration."""
    of_row = integrations(rows).of_row
    return np.split(np.argsort(of_row, kind="stable"), np.cumsum(np.bincount(of_row))[:-1])


def clock_scans(times: Integrations) -> np.ndarray:
    """Number the integrations by the ten minutes of UTC in which they lie."""
    return numbered((times.seconds + SAME_TIME) // CLOCK_SCAN)


def _adjoin_on_their_tracks(rows: Rows, times: Integrations) -> np.ndarray:
    """Tell for each integration but the last whether, by u and v, the data of the next begin where its own end.

    eht-imaging dates an average at the middle of its bin of the clock, even if the data fill only one end of that. But
    its u and v are those of the data, and on the ground v changes at the rate ω u sin(dec), which tells their time.
    """
    adjoin = np.zeros(len(times.seconds) - 1, bool)
    if rows.dec is None or abs(rows.dec) < _LEAST_DECLINATION:
        return adjoin
    baseline = baseline_numbers(rows.first, rows.second)
    order = np.lexsort([times.of_row, baseline])
    is_pair = (np.diff(baseline[order]) == 0) & (np.diff(times.of_row[order]) == 1)
    earlier = order[:-1][is_pair]
    later = order[1:][is_pair]

    uv, _ = in_alphabetical_order(rows)
    rate = _EARTH_ROTATION * math.sin(math.radians(rows.dec)) * (uv[earlier] + uv[later]).real / 2
    may_be_on_ground = abs(uv[earlier]) < 2 * EARTH_RADIUS * rows.frequency / LIGHT_SPEED
    tells_time = may_be_on_ground & (rate != 0)
    seconds_apart = abs((uv[later] - uv[earlier]).imag / np.where(tells_time, rate, 1))
    pause = seconds_apart - (rows.duration[earlier] + rows.duration[later]) / 2
    # Most of the baselines must agree, since one of them may have lost a part of its data.
    votes = np.where(tells_time, np.where(abs(pause) < _SCAN_PAUSE / 2, 1, -1), 0)
    return np.asarray(np.bincount(times.of_row[earlier], votes, len(adjoin)) > 0)


def unbroken_runs(rows: Rows, times: Integrations) -> np.ndarray:
    """Number the integrations by the run in which they lie. A pause of about a minute ends one."""
    gaps = np.diff(times.seconds)
    pauses = gaps - (times.duration[1:] + times.duration[:-1]) / 2
    ends_run = (gaps > _SCAN_GAP) & (pauses > _SCAN_PAUSE)
    may_be_misdated = ends_run & (gaps < CLOCK_SCAN + SAME_TIME)
    if may_be_misdated.any():
        ends_run &= ~(may_be_misdated & _adjoin_on_their_tracks(rows, times))
    return np.r_[0, np.cumsum(ends_run)]


def long_runs(rows: Rows) -> list[tuple[float, float]]:
    """List the first and the last date of each run that is longer than any scan, and so is cut by the clock."""
    times = integrations(rows)
    run_of_row = unbroken_runs(rows, times)[times.of_row]
    spans = zip(least_of(run_of_row, rows.mjd).tolist(), greatest_of(run_of_row, rows.mjd).tolist(), strict=True)
    return [(start, end) for start, end in spans if SECONDS_A_DAY * (end - start) > _LONGEST_SCAN + SAME_TIME]


def scans_of(rows: Rows, times: Integrations, selected_from: Sequence[tuple[float, float]] = ()) -> np.ndarray:
    """Give the number of each integration's scan.

    A pause ends a scan. Data that run on without one for longer than any scan are cut at every ten minutes of UTC, and
    so are rows that were `selected_from` such `long_runs`, however few they are.
    """
    unbroken = unbroken_runs(rows, times)
    length = greatest_of(unbroken, times.seconds) - least_of(unbroken, times.seconds)
    is_cut = length > _LONGEST_SCAN + SAME_TIME
    for start, end in selected_from:
        is_cut[unbroken[times.of_row[(rows.mjd >= start) & (rows.mjd <= end)]]] = True
    return numbered(unbroken, np.where(is_cut[unbroken], clock_scans(times), 0))


def scans(rows: Rows) -> np.ndarray:
    """Give the number of each row's scan."""
    times = integrations(rows)
    return np.asarray(scans_of(rows, times)[times.of_row])
