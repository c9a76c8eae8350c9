"""The tables of a UVFITS file that edit its data: flags (AIPS Memo 117, section 4.5) and calibration (section 5)."""

import math

import numpy as np

from .uvfits_antennas import day_of
from .uvfits_groups import Groups, Hdu, column, has_column, keyword, latest_table, tables_named

_CALIBRATION_TABLES = "AIPS CL", "AIPS SN", "AIPS BP", "AIPS BL", "AIPS BD", "AIPS PD"
_DATE_PRECISION = 2.0**-24  # days: the last bit of a fraction of a day in float32


def _reference_day(hdus: Hdu, groups: Groups, accuracy_warnings: list[str]) -> int:
    """Find the MJD from which the times of flags are counted."""
    tables = tables_named(hdus, "AIPS AN")
    of_array = day_of(keyword(tables[min(tables)].header, "RDATE"))
    of_header = day_of(keyword(groups.header, "DATE-OBS"))
    if of_array is None:
        return math.floor(np.nanmin(groups.mjd())) if of_header is None else of_header
    if of_header not in (None, of_array):
        accuracy_warnings.append(
            f"its RDATE and DATE-OBS differ, and the times of its flags are counted from RDATE (MJD {of_array})"
        )
    return of_array


def _selection(limits: np.ndarray) -> slice:
    """Convert the first and last of some IFs or channels, counted from 1. A 0 leaves that end open."""
    return slice(max(limits[0], 1) - 1, limits[1] if limits[1] > 0 else None)


def apply_flags(hdus: Hdu, groups: Groups, weights: np.ndarray, accuracy_warnings: list[str]) -> None:
    """Zero the weights, shaped (row, IF, channel, product), of whatever the highest AIPS FG table flags.

    AIPS copies the earlier flags into each new version, so one that the highest lacks was taken back.
    """
    table = latest_table(hdus, "AIPS FG")
    if table is None or not len(table.data):
        return
    ends, subarrays = groups.stations_and_subarrays()
    lower, higher = np.sort(ends, axis=0)
    # A file without one of these parameters has been split, and AIPS then applies flags whatever they say of it.
    selectors = [(column(table, "SUBARRAY"), subarrays)]
    for title, parameter in ("SOURCE", "SOURCE"), ("FREQ ID", "FREQSEL"):
        if groups.has(parameter) and has_column(table, title):
            selectors.append((column(table, title), groups.numbers(parameter)))
    days = groups.mjd() - _reference_day(hdus, groups, accuracy_warnings)
    order = np.argsort(days)
    ranges = column(table, "TIME RANGE").astype(float)
    # A range includes its ends, which are rounded to float32 as the dates are.
    margins = _DATE_PRECISION * np.maximum(abs(ranges), 1)
    starts = np.searchsorted(days[order], ranges[:, 0] - margins[:, 0], "left")
    stops = np.searchsorted(days[order], ranges[:, 1] + margins[:, 1], "right")
    # The four flags are for I, Q, U, V or RR, LL, RL, LR or XX, YY, XY, YX, whichever of those the file holds.
    products = column(table, "PFLAGS").astype(bool)[:, (np.abs(groups.stokes_codes()) - 1) % 4]
    stations = column(table, "ANTS")
    ifs = column(table, "IFS")
    channels = column(table, "CHANS")
    for k in range(len(ranges)):
        rows = order[starts[k] : stops[k]]
        for wanted, of_rows in selectors:
            if wanted[k] > 0:
                rows = rows[of_rows[rows] == wanted[k]]
        first, second = stations[k]
        if first > 0 and second > 0:
            rows = rows[(lower[rows] == min(first, second)) & (higher[rows] == max(first, second))]
        elif first > 0 or second > 0:
            rows = rows[(ends[:, rows] == max(first, second)).any(axis=0)]
        weights[rows, _selection(ifs[k]), _selection(channels[k])] *= ~products[k]


def note_unapplied_tables(hdus: Hdu, accuracy_warnings: list[str]) -> None:
    """Name the corrections that the file carries beside its data. It does not say whether they were applied."""
    names = [name for name in _CALIBRATION_TABLES if latest_table(hdus, name) is not None]
    if names:
        accuracy_warnings.append(
            f"its calibration tables ({', '.join(names)}) are not applied. Unless the data hold these corrections "
            "already, apply them first, as AIPS's SPLIT does"
        )
    offsets = latest_table(hdus, "AIPS FO")
    if offsets is not None and column(offsets, "DOPPOFF").any():
        accuracy_warnings.append(
            "the Doppler offsets of its AIPS FO table are not applied to its frequency or its baselines"
        )
