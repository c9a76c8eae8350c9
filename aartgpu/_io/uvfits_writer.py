"""Writing UVFITS as AIPS Memo 117 defines it, with one source, one subarray and one channel."""

import datetime
import math
import re

import numpy as np

from .._core import validation
from .._core.constants import FORMAT_VERSION, LIGHT_SPEED, MJD_ZERO
from .._core.errors import InputError, warn
from .._core.files import atomic_write
from .._core.types import PathLike
from .._version import __version__
from .._vlbi.observation import Observation, names_in
from .._vlbi.stations import Orbit, Station, mean_anomaly, toward_source
from .fits import astropy_fits, card_text
from .uvfits_antennas import IN_ORBIT, MJD_EPOCH
from .uvfits_groups import Hdu

_MAX_STATIONS = 255  # the parameter BASELINE is 256 × first + second
_NAME_LENGTH = 8  # of the column ANNAME
_DEGREES_PER_DAY = 360.98564736629  # the rate of Greenwich mean sidereal time
_SAME_ERROR = 0.01  # the fraction by which two errors may differ and still share a weight


def stations_of(data: Observation) -> list[Station]:
    """List the stations of the rows whose places are known, and refuse an observation that UVFITS cannot hold."""
    lacking = []
    if data.ra is None or data.dec is None:
        lacking.append("ra and dec")
    if not data.bandwidth:
        lacking.append("its bandwidth")
    if lacking:
        raise InputError(
            f"UVFITS needs what this observation lacks ({', '.join(lacking)}): add them with dataclasses.replace"
        )
    names = names_in(data)
    if len(names) > _MAX_STATIONS:
        raise InputError(f"UVFITS holds at most {_MAX_STATIONS} stations, not {len(names)}")
    known = {station.name: station for station in data.stations}
    return [known[name] for name in names if name in known]


def _numbered_stations(data: Observation) -> tuple[list[str], np.ndarray]:
    """Order the stations so that every row has the earlier one first, wherever an order allows that.

    Return their names, and the indices of each row's two stations, shaped (end, row).
    """
    names, ends = np.unique([data.first, data.second], return_inverse=True)
    ends = ends.reshape(2, -1)
    rows_of_pair = np.zeros((len(names), len(names)), int)
    np.add.at(rows_of_pair, (ends[0], ends[1]), 1)
    remaining = list(range(len(names)))
    order = []
    while remaining:
        rows_as_second = rows_of_pair[np.ix_(remaining, remaining)].sum(axis=0)
        order.append(remaining.pop(int(rows_as_second.argmin())))
    return names[order].tolist(), np.argsort(order)[ends]


def _fits_circular_feeds(data: Observation) -> bool:
    """Tell whether RR, LL, RL and LR can hold the data. They give V the error of I, and U the error of Q."""
    if data.stokes_parameter != "I":
        return False
    absent = (np.full(len(data), np.nan), np.full(len(data), np.nan))
    q, q_error = data.polarized.get("Q", absent)
    u, u_error = data.polarized.get("U", absent)
    v, v_error = data.polarized.get("V", absent)
    has_q = np.isfinite(q)
    has_v = np.isfinite(v)
    return (
        np.array_equal(has_q, np.isfinite(u))
        and np.allclose(q_error[has_q], u_error[has_q], rtol=_SAME_ERROR, atol=0)
        and np.allclose(v_error[has_v], data.sigma[has_v], rtol=_SAME_ERROR, atol=0)
    )


def _circular_products(data: Observation, stokes: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Compute RR, LL, RL and LR and their weights, each shaped (row, product)."""
    absent = np.full(len(data), np.nan)
    i, q, u, v = (stokes.get(name, absent) for name in "IQUV")
    # Stokes I is the mean of two hands, so each hand has twice its variance.
    right_weight = 0.5 / data.sigma**2
    left_weight = right_weight.copy()
    if "V" in stokes:
        # A row without V among rows that have it had only one hand, which then carries the whole weight.
        right_weight[np.isnan(v)] *= 2
        left_weight[np.isnan(v)] = 0
    cross_weight = np.zeros(len(data))
    if "Q" in stokes:
        cross_variance = data.polarized["Q"][1] ** 2 + data.polarized["U"][1] ** 2
        cross_weight = np.where(np.isfinite(q), 1 / cross_variance, 0)
    v = np.nan_to_num(v)
    values = np.transpose([i + v, i - v, q + 1j * u, q - 1j * u])
    return values, np.transpose([right_weight, left_weight, cross_weight, cross_weight])


def _products(data: Observation, is_reversed: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the first code of the Stokes axis, and Re, Im and the weight, shaped (row, product, 3)."""
    given = {**data.polarized, data.stokes_parameter: (data.visibility, data.sigma)}
    # The sky is real in every Stokes parameter, so reversing a baseline conjugates each. That also exchanges RL and LR.
    stokes: dict[str, np.ndarray] = {
        name: np.where(is_reversed, values.conj(), values) for name, (values, _) in given.items()
    }
    if _fits_circular_feeds(data):
        first_code = -1
        values, weights = _circular_products(data, stokes)
    else:
        first_code = 1 + min(map("IQUV".index, given))
        count = 2 + max(map("IQUV".index, given)) - first_code
        values = np.zeros((len(data), count), complex)
        weights = np.zeros((len(data), count))
        for name, (_, errors) in given.items():
            column = 1 + "IQUV".index(name) - first_code
            values[:, column] = stokes[name]
            weights[:, column] = np.where(np.isfinite(stokes[name]), errors**-2.0, 0)
    return first_code, np.nan_to_num(np.stack([values.real, values.imag, weights], axis=-1))


def _w_in_seconds(data: Observation, stations: list[Station | None], ends: np.ndarray) -> np.ndarray:
    """Compute each baseline's component toward the source. It is 0 where a station's place is unknown."""
    assert data.ra is not None and data.dec is not None
    times, time = np.unique(data.mjd, return_inverse=True)
    depth = np.full((len(stations), len(times)), np.nan)
    placed = [station for station in stations if station is not None]
    if placed:
        is_placed = [station is not None for station in stations]
        depth[is_placed] = toward_source(placed, times, data.ra, data.dec)[0][..., 2] / LIGHT_SPEED
    return np.asarray(np.nan_to_num(depth[ends[0], time] - depth[ends[1], time]))


def _random_groups(data: Observation, stations: list[Station | None], ends: np.ndarray, date: str) -> Hdu:
    """Build the primary HDU, in order of time and with the lower station number first in every row."""
    assert data.ra is not None and data.dec is not None
    fits = astropy_fits()
    is_reversed = ends[0] > ends[1]
    ends = np.sort(ends, axis=0)
    sign = np.where(is_reversed, -1, 1)
    parameters = [
        ("UU---SIN", sign * data.u / data.frequency),
        ("VV---SIN", sign * data.v / data.frequency),
        ("WW---SIN", _w_in_seconds(data, stations, ends)),
        ("BASELINE", 256 * (ends[0] + 1) + ends[1] + 1),
        ("DATE", MJD_ZERO + np.floor(data.mjd)),
        ("DATE", data.mjd % 1),
        ("INTTIM", data.duration),
    ]
    order = np.argsort(data.mjd, kind="stable")
    first_code, products = _products(data, is_reversed)
    groups = fits.GroupData(
        products[order].reshape(len(data), 1, 1, 1, 1, -1, 3).astype(np.float32),
        bitpix=-32,
        parnames=[name for name, _ in parameters],
        pardata=[values[order] for _, values in parameters],
    )
    hdu = fits.GroupsHDU(groups)
    header = hdu.header
    axes = {
        "COMPLEX": (1, 1),
        "STOKES": (first_code, math.copysign(1, first_code)),
        "FREQ": (1e9 * data.frequency, 1e9 * data.bandwidth),
        "IF": (1, 1),
        "RA": (data.ra, 1),
        "DEC": (data.dec, 1),
    }
    for k, (name, (value, step)) in enumerate(axes.items(), 2):
        header.update({f"CTYPE{k}": name, f"CRVAL{k}": float(value), f"CDELT{k}": float(step), f"CRPIX{k}": 1.0})
    for k in range(1, len(parameters) + 1):
        header.update({f"PSCAL{k}": 1.0, f"PZERO{k}": 0.0})
    header.update({"OBJECT": card_text(data.name), "OBSRA": data.ra, "OBSDEC": data.dec, "DATE-OBS": date})
    header.update(TELESCOP="VLBI", INSTRUME="VLBI", BUNIT="Jy", EPOCH=2000.0, EQUINOX=2000.0)
    header.update(RADESYS="icrs")  # in lower case for pyuvdata
    header.update(ORIGIN=f"aartgpu {__version__}", AGFORMAT=FORMAT_VERSION, AGSTOKES=data.stokes_parameter)
    return hdu


def _binary_table(name: str, columns: dict[str, tuple[str, object]]) -> Hdu:
    """Build a table from the FITS format and the values of each column."""
    fits = astropy_fits()
    made = [fits.Column(title, kind, array=values) for title, (kind, values) in columns.items()]
    return fits.BinTableHDU.from_columns(made, name=name, ver=1)


def _short_names(names: list[str]) -> list[str]:
    """Fit each name into the 8 ASCII characters of ANNAME. One that must change ends in its number, to stay unique."""
    short: list[str] = []
    for number, name in enumerate(names, 1):
        fitted = name
        if not (re.fullmatch(r"[!-~]([ -~]*[!-~])?", name) and len(name) <= _NAME_LENGTH):
            letters = re.sub(r"[^A-Za-z0-9]", "", name)
            candidates = (f"{letters[:4]}~{k}" for k in range(number, 1000))
            fitted = next(other for other in candidates if other not in names and other not in short)
        short.append(fitted)
    return short


def _orbital_elements(orbit: Orbit, day: int) -> list[float]:
    """List the elements of the memo's table 11, at 0 h on the reference date."""
    anomaly = math.degrees(mean_anomaly(orbit, np.array(day)))
    return [1e3 * orbit.semi_major_axis, orbit.eccentricity, orbit.inclination, orbit.node, orbit.periapsis, anomaly]


def _antenna_table(names: list[str], stations: list[Station | None], data: Observation, day: int, date: str) -> Hdu:
    """Build the AIPS AN table, with every keyword and column that the memo's tables 8 and 10 make mandatory."""
    erfa = validation.optional_module("erfa", "fits", "writing UVFITS")
    count = len(names)
    places = np.zeros((count, 3))  # the Earth's centre, which no reader can take for a real place
    elements = np.full((count, 6), np.nan)
    sefds = np.zeros(count)
    for k, station in enumerate(stations):
        if station is None:
            continue
        sefds[k] = station.sefd or 0
        if isinstance(station.place, Orbit):
            elements[k] = _orbital_elements(station.place, day)
        else:
            places[k] = station.place
    is_in_orbit = np.isfinite(elements[:, 0])
    element_count = 6 if is_in_orbit.any() else 0
    short_names = _short_names(names)
    columns: dict[str, tuple[str, object]] = {
        "ANNAME": (f"{_NAME_LENGTH}A", short_names),
        "STABXYZ": ("3D", places),
        "ORBPARM": (f"{element_count}D", elements[:, :element_count]),
        "NOSTA": ("1J", np.arange(1, count + 1)),
        "MNTSTA": ("1J", np.where(is_in_orbit, IN_ORBIT, 0)),
        "STAXOF": ("1E", np.zeros(count)),
        "POLTYA": ("1A", ["R"] * count),
        "POLAA": ("1E", np.zeros(count)),
        "POLCALA": ("0E", np.zeros((count, 0))),
        "POLTYB": ("1A", ["L"] * count),
        "POLAB": ("1E", np.zeros(count)),
        "POLCALB": ("0E", np.zeros((count, 0))),
        "SEFD": ("1D", sefds),
    }
    if short_names != names:
        full_names = [card_text(name) for name in names]
        columns["FULLNAME"] = (f"{max(1, *map(len, full_names))}A", full_names)
    table = _binary_table("AIPS AN", columns)
    header = table.header
    header.update(dict.fromkeys(("ARRAYX", "ARRAYY", "ARRAYZ", "POLARX", "POLARY", "UT1UTC", "DATUTC"), 0.0))
    header.update(RDATE=date, GSTIA0=math.degrees(erfa.gst00b(MJD_ZERO, day)), DEGPDY=_DEGREES_PER_DAY)
    # The memo spells this keyword in both ways. AIPS and Difmap read TIMSYS, and assume atomic time without it.
    header.update(TIMSYS="UTC", TIMESYS="UTC")
    header.update(FREQ=1e9 * data.frequency, ARRNAM="VLBI", XYZHAND="RIGHT", FRAME="ITRF", POLTYPE="VLBI")
    header.update(NUMORB=element_count, NO_IF=1, NOPCAL=0, FREQID=1)
    return table


def _frequency_table(width: float) -> Hdu:
    """Build the AIPS FQ table of one band, which is `width` Hz wide."""
    columns: dict[str, tuple[str, object]] = {
        "FRQSEL": ("1J", [1]),
        "IF FREQ": ("1D", [0]),
        "CH WIDTH": ("1E", [width]),
        "TOTAL BANDWIDTH": ("1E", [width]),
        "SIDEBAND": ("1J", [1]),
    }
    table = _binary_table("AIPS FQ", columns)
    table.header["NO_IF"] = 1
    return table


def write_uvfits(observation: Observation, path: PathLike, *, overwrite: bool = False) -> None:
    """Write an observation as UVFITS, for Difmap, eht-imaging, pyuvdata and others.

    Rows are written in order of time and in float32. The format puts the lower station number first, so the stations
    are numbered to suit the rows, and any row that still runs the other way is reversed and conjugated.

    Parameters
    ----------
    observation : Observation
        It must have `ra`, `dec` and `bandwidth`. One of Stokes Q, U or V is written as that parameter.
    path : str or Path
        The file to write.
    overwrite : bool, optional
        Whether to replace a file that exists already.

    Warns
    -----
    AccuracyWarning
        If a station's place is unknown. The file then has 0 for its coordinates, and for w on its baselines.
    """
    data = validation.instance("observation", observation, Observation)
    fits = astropy_fits()
    known = {station.name: station for station in stations_of(data)}
    names, ends = _numbered_stations(data)
    stations = [known.get(name) for name in names]
    day = math.floor(data.mjd.min())
    date = (MJD_EPOCH + datetime.timedelta(day)).isoformat()
    hdus = [
        _random_groups(data, stations, ends, date),
        _antenna_table(names, stations, data, day, date),
        _frequency_table(1e9 * data.bandwidth),
    ]
    unplaced = sorted(set(names) - set(known))
    if unplaced:
        hdus[1].header["COMMENT"] = "STABXYZ = 0 on the ground: the place is unknown, and WW is written as 0."
    with atomic_write(path, overwrite) as draft:
        fits.HDUList(hdus).writeto(draft)
    if unplaced:
        warn(
            f"The places of {', '.join(unplaced)} are unknown, so the UVFITS file has 0 for their coordinates and for "
            "w on their baselines. Its u, v and visibilities are complete, but other programs cannot compute "
            "elevations, feed angles or baselines for these stations."
        )
