"""Which rows a coherent average may take together, and what such an average loses."""

from collections.abc import Sequence

import numpy as np

from .._core.errors import warn
from .rows import (
    CLOCK_SCAN,
    SAME_TIME,
    Integrations,
    Rows,
    baseline_numbers,
    clock_scans,
    greatest_of,
    in_alphabetical_order,
    integrations,
    least_of,
    numbered,
    scans_of,
    seconds_of,
    unbroken_runs,
)

# The mean along a length L of a track differs from the visibility at its middle by at most (2π R L)² / 24 of the flux,
# for light within R of the phase centre. With this L in Gλ and R = 25 μas, the radius of the EHT's rings, that is 0.1%.
_LONGEST_TRACK = 0.2
# Smaller arrays look at larger sources, so L is also held to this share of the longest baseline. The Earth turns by
# that many radians in 11 minutes, so it leaves whole scans alone.
_LONGEST_SHARE = 0.05
# Noise of 5σ makes a mean seem to lose 2% of its amplitude, so a loss of 10% in such rows is the phases' own.
_STRONG_SIGNAL = 5
_LOST_AMPLITUDE = 0.1
_MOST_INCOHERENT = 0.1  # of the strong averages. None of the EHT's releases comes near it
# Light within 25 μas of the phase centre changes the visibility by at most this share of the flux in 1 Gλ.
_STEEPEST_SLOPE = 0.76
_CURVATURE = 2e-3  # of the flux, which bounds the visibility's departure from a straight line along the longest track
_FAR_BEYOND_NOISE = 5  # in χ² for each degree of freedom. Noise gives two rows as much once in 150 times
_MOST_SCATTERED = 1 / 3  # of the averages. The EHT's releases reach 11%, and 21% with a station left out


def _longest_track(rows: Rows) -> float:
    """Give the length in Gλ of the longest track that may be averaged."""
    return min(_LONGEST_TRACK, _LONGEST_SHARE * float(np.hypot(rows.u, rows.v).max()))


def _fastest_speeds(rows: Rows, interval_of_row: np.ndarray) -> np.ndarray:
    """Give the speed of the fastest baseline in each interval, in Gλ a second."""
    track = numbered(interval_of_row, baseline_numbers(rows.first, rows.second))
    sign = np.where(rows.first < rows.second, 1, -1)

    def extent(values: np.ndarray) -> np.ndarray:
        return np.asarray(greatest_of(track, values) - least_of(track, values))

    length = np.hypot(extent(sign * rows.u), extent(sign * rows.v))
    seconds = extent(seconds_of(rows))
    speed = length / np.where(seconds > SAME_TIME, seconds, np.inf)
    return greatest_of(interval_of_row, speed[track])


def _cut_to_short_tracks(rows: Rows, times: Integrations, interval: np.ndarray) -> np.ndarray:
    """Cut the intervals, which number the integrations, into equal parts in which no baseline moves too far."""
    longest = _longest_track(rows)
    while True:
        start = least_of(interval, times.seconds)
        span = greatest_of(interval, times.seconds) - start
        speed = _fastest_speeds(rows, interval[times.of_row])
        allowed = np.divide(longest, speed, out=np.full(len(speed), np.inf), where=speed > 0)
        # The first and the last row reach half their duration beyond their dates.
        allowed_span = np.maximum(allowed - greatest_of(interval, times.duration), SAME_TIME)
        parts = np.maximum(np.ceil(span / allowed_span), 1)
        if (parts == 1).all():
            return interval
        share = (times.seconds - start[interval]) / np.maximum(span, SAME_TIME)[interval]
        interval = numbered(interval, np.minimum(np.floor(share * parts[interval]), parts[interval] - 1))


def intervals_to_average(rows: Rows, seconds: float | None, selected_from: Sequence[tuple[float, float]]) -> np.ndarray:
    """Number the rows by the interval in which each is averaged: its scan, or so many `seconds` of that."""
    times = integrations(rows)
    scan = scans_of(rows, times, selected_from)
    if seconds is None:
        return np.asarray(_cut_to_short_tracks(rows, times, scan)[times.of_row])
    is_cut_by_clock = scan.max() > unbroken_runs(rows, times).max()
    if scan.max() + 1 == len(scan):
        # Nothing tells scans of one integration from samples of longer scans, and the caller asks to join them.
        scan = clock_scans(times)
        is_cut_by_clock = bool((np.diff(times.seconds) < seconds - SAME_TIME).any())
    elapsed = times.seconds - least_of(scan, times.seconds)[scan]
    asked = numbered(scan, (elapsed + SAME_TIME / 2) // seconds)
    interval = _cut_to_short_tracks(rows, times, asked)
    if interval.max() > asked.max() or (is_cut_by_clock and seconds > CLOCK_SCAN):
        warn(
            f"averaging over {seconds:g} s would run along more than {_longest_track(rows):.2g} Gλ of a baseline's "
            f"track, or beyond a scan of {CLOCK_SCAN} s. That changes the visibility, so shorter intervals were "
            'averaged: ask for fewer seconds, or for "scan"',
            UserWarning,
        )
    return np.asarray(interval[times.of_row])


def _lost_amplitude(rows: Rows, average_of_row: np.ndarray, means: np.ndarray) -> str | None:
    """Describe the amplitude that the `means` have lost to changing phases, if that is much."""
    weight = rows.sigma**-2.0
    mean_amplitude = np.bincount(average_of_row, weight * abs(rows.visibility)) / np.bincount(average_of_row, weight)
    is_strong = least_of(average_of_row, abs(rows.visibility) / rows.sigma) > _STRONG_SIGNAL
    is_tested = is_strong & (np.bincount(average_of_row) > 1)
    if not is_tested.any():
        return None
    share = np.mean(abs(means[is_tested]) < (1 - _LOST_AMPLITUDE) * mean_amplitude[is_tested])
    if share <= _MOST_INCOHERENT:
        return None
    return (
        f"the phases change within the intervals that are averaged, so {share:.0%} of the strong averages lose over "
        f"{_LOST_AMPLITUDE:.0%} of their amplitude"
    )


def _scatter(rows: Rows, average_of_row: np.ndarray) -> str | None:
    """Describe how the rows scatter about their averages, if neither the noise nor their tracks can explain it."""
    count = np.bincount(average_of_row)
    is_tested = count > 1
    if not is_tested.any():
        return None
    flux = abs(rows.visibility).max()
    weight = 1 / (rows.sigma**2 + (_CURVATURE * flux) ** 2)

    def total(values: np.ndarray) -> np.ndarray:
        """Give the weighted sum over the rows of each average."""
        real = np.bincount(average_of_row, weight * values.real)
        return np.asarray(real + 1j * np.bincount(average_of_row, weight * values.imag))

    def about_mean(values: np.ndarray) -> np.ndarray:
        return np.asarray(values - (total(values) / np.bincount(average_of_row, weight))[average_of_row])

    uv, visibility = in_alphabetical_order(rows)
    residual = about_mean(visibility)
    seconds = about_mean(seconds_of(rows)).real
    # A steady drift is not held against an average, as far as the length of its track can explain it.
    drift = abs(total(seconds * residual)) ** 2 / np.maximum(total(seconds**2).real, np.finfo(float).tiny)
    allowed_drift = (_STEEPEST_SLOPE * flux) ** 2 * total(abs(about_mean(uv)) ** 2).real
    chi_square = total(abs(residual) ** 2).real - drift * allowed_drift / (1 + allowed_drift)
    share = np.mean(chi_square[is_tested] > _FAR_BEYOND_NOISE * 2 * (count[is_tested] - 1))
    if share <= _MOST_SCATTERED:
        return None
    return (
        f"the gains or the source change within the intervals that are averaged, so the rows of {share:.0%} of the "
        "averages scatter far beyond their noise, and their closure quantities are spoilt"
    )


def incoherence(rows: Rows, average_of_row: np.ndarray, means: np.ndarray) -> str | None:
    """Say why the `means` do not stand for their rows, if they do not."""
    return _lost_amplitude(rows, average_of_row, means) or _scatter(rows, average_of_row)
