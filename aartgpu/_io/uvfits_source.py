"""What a UVFITS file observed: its source (AIPS Memo 117, sections 3.1.1 and 4.17) and frequencies (section 4.7)."""

import re
from typing import NamedTuple

import numpy as np

from .._core import validation
from .._core.errors import InputError
from .fits import typed_text
from .uvfits_groups import Groups, Hdu, column, has_column, keyword, latest_table, text_column

_FIRST_JULIAN_EQUINOX = 1984  # without a stated frame, the FITS standard takes an earlier equinox to be of FK4


class Target(NamedTuple):
    """The source, with its coordinates in degrees at the file's own equinox."""

    name: str
    ra: float | None
    dec: float | None
    equinox: str  # such as 2000.0 or B1950, or empty
    frequency_offsets: np.ndarray  # in Hz, for each IF or for all


def _target_in_header(groups: Groups, equinox: str) -> Target:
    header = groups.header
    name = str(header.get("OBJECT") or "")
    if "AGFORMAT" in header:
        name = typed_text(name)
    place = (groups.card("CRVAL", "RA", np.nan), groups.card("CRVAL", "DEC", np.nan))
    if np.isnan(place).any() or place == (0, 0):
        # OBSRA and OBSDEC are where the telescopes pointed, so they only stand in for a missing phase centre.
        place = (float(header.get("OBSRA", place[0])), float(header.get("OBSDEC", place[1])))
    if np.isnan(place).any() or (place == (0, 0) and name.upper() == "MULTI"):
        return Target(name, None, None, equinox, np.zeros(1))
    return Target(name, *place, equinox, np.zeros(1))


def read_target(hdus: Hdu, groups: Groups, rows: np.ndarray) -> Target:
    """Identify the one source of these rows, by the AIPS SU table or else by the header."""
    equinox = keyword(groups.header, "EQUINOX") or keyword(groups.header, "EPOCH")
    in_header = _target_in_header(groups, equinox)
    numbers = np.unique(groups.numbers("SOURCE", 0)[rows]).tolist()
    table = latest_table(hdus, "AIPS SU")
    listed = [] if table is None else column(table, "ID. NO.").tolist()
    names = [] if table is None else text_column(table, "SOURCE")
    if len(numbers) > 1:
        known = [names[listed.index(number)] if number in listed else str(number) for number in numbers]
        raise InputError(f"it has several sources ({', '.join(known)[:200]}): split it first")
    if not listed:
        return in_header
    if numbers[0] in listed:
        entry = listed.index(numbers[0])
    elif groups.has("SOURCE"):
        raise InputError(f"its rows are of source {numbers[0]}, which its AIPS SU table lacks")
    elif in_header.ra is not None and (in_header.ra, in_header.dec) != (0, 0):
        return in_header  # the table is left over from the file that this one was split from
    elif len(listed) == 1:
        entry = 0
    else:
        raise InputError("its AIPS SU table lists several sources, and no parameter SOURCE says which the rows are of")
    if has_column(table, "EPOCH") and column(table, "EPOCH")[entry]:
        equinox = str(column(table, "EPOCH")[entry])
    offsets = column(table, "FREQOFF")[entry] if has_column(table, "FREQOFF") else 0
    ra = float(column(table, "RAEPO")[entry])
    dec = float(column(table, "DECEPO")[entry])
    return Target(names[entry], ra, dec, equinox, np.ravel(offsets))


def in_j2000(target: Target, groups: Groups) -> tuple[float | None, float | None, float]:
    """Convert the source's place to J2000.

    Return its ra and dec in degrees, and the position angle in radians, east of J2000's north, of the file's north.
    """
    rotation = groups.card("CROTA", "DEC", 0) or groups.card("CROTA", "RA", 0)
    if rotation:
        raise InputError(f"its sky is rotated by CROTA = {rotation:g}°, in a sense that UVFITS leaves undefined")
    frame = keyword(groups.header, "RADESYS") or keyword(groups.header, "RADECSYS")
    if frame not in ("", "ICRS", "FK5", "FK4", "FK4-NO-E"):
        raise InputError(f"its coordinates are in the frame (RADESYS) {frame}, not in ICRS, FK5 or FK4")
    stated = re.fullmatch(r"([BJ]?)(\d+\.?\d*)", target.equinox or "0")
    if not stated:
        raise InputError(f"its equinox is {target.equinox}, which is no year, so its coordinates cannot be converted")
    year = float(stated[2]) or (1950 if frame.startswith("FK4") else 2000)
    if target.ra is None or target.dec is None:
        if year != 2000:
            raise InputError(f"its equinox is {target.equinox}, and without the source's place north is unknown")
        return None, None, 0.0
    is_besselian = frame.startswith("FK4") or stated[1] == "B"
    if not stated[1] and frame != "FK5":
        is_besselian |= year < _FIRST_JULIAN_EQUINOX
    if year == 2000 and not is_besselian:
        return target.ra % 360, target.dec, 0.0
    coordinates = validation.optional_module("astropy.coordinates", "fits", "converting an equinox")
    old = coordinates.FK4(equinox=f"B{year}") if is_besselian else coordinates.FK5(equinox=f"J{year}")
    source = coordinates.SkyCoord(target.ra, target.dec, unit="deg", frame=old)
    to_the_north = source.directional_offset_by(coordinates.Angle("0d"), coordinates.Angle("0d0m1s"))
    new = coordinates.FK5(equinox="J2000")
    source = source.transform_to(new)
    angle = source.position_angle(to_the_north.transform_to(new))
    return float(source.ra.deg), float(source.dec.deg), float(angle.rad)


def _setup_entry(table: Hdu, groups: Groups, rows: np.ndarray) -> int:
    """Find the entry of the AIPS FQ table that these rows use."""
    numbers = np.unique(groups.numbers("FREQSEL", 0)[rows]).tolist()
    if len(numbers) > 1:
        raise InputError(f"it has several frequency set-ups (FREQSEL is {numbers}): split it first")
    if len(table.data) == 1 and (numbers[0] <= 1 or not has_column(table, "FRQSEL")):
        return 0
    if not groups.has("FREQSEL"):
        raise InputError("it has several frequency set-ups, and no parameter FREQSEL says which the rows use")
    listed = column(table, "FRQSEL").tolist()
    if numbers[0] not in listed:
        raise InputError(f"its rows have FREQSEL = {numbers[0]}, which its AIPS FQ table lacks")
    return int(listed.index(numbers[0]))


def read_channels(hdus: Hdu, groups: Groups, rows: np.ndarray, target: Target) -> tuple[np.ndarray, np.ndarray]:
    """Compute the frequency and the width of every channel in Hz, each shaped (IF, channel)."""
    count = int(groups.card("NAXIS", "IF", 1))
    step = groups.card("CDELT", "FREQ", 0)
    offsets = np.zeros(count)
    widths = np.full(count, step)
    table = latest_table(hdus, "AIPS FQ")
    if table is not None:
        entry = _setup_entry(table, groups, rows)
        offsets = np.reshape(column(table, "IF FREQ")[entry], count)
        widths = np.reshape(column(table, "CH WIDTH")[entry], count).astype(float)
        # The header has more digits than the table's float32.
        widths = np.where(np.isclose(widths, step, rtol=1e-6) | (widths == 0), step, widths)
        if has_column(table, "SIDEBAND"):
            # Writers mark a lower sideband by either sign or by both, and its channels always fall in frequency.
            widths = np.where(np.reshape(column(table, "SIDEBAND")[entry], count) < 0, -abs(widths), widths)
    elif count > 1:
        raise InputError(f"it has {count} IFs, but no AIPS FQ table of their frequencies")
    elif np.ptp(groups.numbers("FREQSEL", 0)[rows]):
        raise InputError("it has several frequency set-ups (FREQSEL), but no AIPS FQ table of their frequencies")
    starts = groups.card("CRVAL", "FREQ", 0) + offsets
    if target.frequency_offsets.any():
        starts += target.frequency_offsets
    frequencies = starts[:, None] + np.outer(widths, groups.steps("FREQ"))
    return frequencies, np.broadcast_to(abs(widths)[:, None], frequencies.shape)
