"""Which rows of an observation belong together: those of one baseline, of one integration, and of one scan."""

from typing import NamedTuple, Protocol

import numpy as np

SECONDS_A_DAY = 86400
SAME_TIME = 0.02  # seconds: a UVFITS file holds times to 5 ms
_SCAN_GAP = 59.4  # seconds between the dates of rows, as eht-imaging has it
_SCAN_PAUSE = _SCAN_GAP - 10  # seconds without data, which is that gap between the EHT's integrations of 10 s
_LONGEST_SCAN = 1200  # seconds: twice the longest scan that we found in the EHT's releases, which is of Sgr A*
CLOCK_SCAN = 600  # seconds, which is that longest scan
USUAL_SCAN = 300  # seconds, about as long as the EHT's scans of M87*
_LONGEST_ASSUMED = 60  # seconds. Rows that are further apart are in different scans, so their spacing tells nothing


class Rows(Protocol):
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


def baseline_numbers(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the pairs of stations from 0, whichever way round a row has them."""
    ends = np.unique(np.concatenate([first, second]), return_inverse=True)[1].reshape(2, -1)
    return numbered(ends.min(axis=0), ends.max(axis=0))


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


def _overlap(seconds: np.ndarray, duration: np.ndarray) -> bool:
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
            if before.isdisjoint(after) and _overlap(seconds[start:stop], duration[start:stop]):
                joined[gap] = True
                other_end[start] = stop - 1
                other_end[stop - 1] = start
    of_date = np.r_[0, np.cumsum(~joined)]
    of_row = of_date[date]
    middle = (least_of(of_row, row_seconds) + greatest_of(of_row, row_seconds)) / 2
    return Integrations(of_row, middle, greatest_of(of_date, duration))


def moments(rows: Rows) -> list[np.ndarray]:
    """List the rows of each integration."""
    of_row = integrations(rows).of_row
    return np.split(np.argsort(of_row, kind="stable"), np.cumsum(np.bincount(of_row))[:-1])


def clock_scans(times: Integrations) -> np.ndarray:
    """Number the integrations by the ten minutes of UTC in which they lie."""
    return numbered((times.seconds + SAME_TIME) // CLOCK_SCAN)


def unbroken_runs(times: Integrations) -> np.ndarray:
    """Number the integrations by the run in which they lie. A pause of about a minute ends one."""
    gaps = np.diff(times.seconds)
    pauses = gaps - (times.duration[1:] + times.duration[:-1]) / 2
    return np.r_[0, np.cumsum((gaps > _SCAN_GAP) & (pauses > _SCAN_PAUSE))]


def scans_of(times: Integrations) -> np.ndarray:
    """Give the number of each integration's scan.

    A pause ends a scan. Data that run on without one for longer than any scan are cut at every ten minutes of UTC.
    The clock decides that, and not the rows, so that a selection of the rows has the same scans as the whole.
    """
    unbroken = unbroken_runs(times)
    length = greatest_of(unbroken, times.seconds) - least_of(unbroken, times.seconds)
    return numbered(unbroken, np.where(length[unbroken] > _LONGEST_SCAN, clock_scans(times), 0))


def scans(rows: Rows) -> np.ndarray:
    """Give the number of each row's scan."""
    times = integrations(rows)
    return np.asarray(scans_of(times)[times.of_row])
