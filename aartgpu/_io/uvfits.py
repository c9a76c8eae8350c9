"""Reading UVFITS, the random groups of AIPS Memo 117.

The modules named uvfits_* each read one part of a file. They raise InputError for what cannot be read, and add to the
list `accuracy_warnings` whatever the user should be warned of. Both are worded to follow the file's name.
"""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core import validation
from .._core.constants import FORMAT_VERSION
from .._core.errors import Error, FileError, InputError, warn
from .._core.files import as_path, reason
from .._core.resources import require_memory
from .._core.types import PathLike
from .._vlbi.observation import Observation
from .._vlbi.stations import Station
from .fits import astropy_fits
from .uvfits_antennas import antenna_tables, merged_stations, with_handedness_of_baselines
from .uvfits_flags import apply_flags, note_unapplied_tables
from .uvfits_groups import Groups, Hdu, keyword, tables_named
from .uvfits_source import in_j2000, read_channels, read_target
from .uvfits_stokes import rotate_polarization, stokes_parameters

_WIDEST_BAND = 0.05  # over which a ring of 40 μas turns by a tenth of a fringe at 10 Gλ


def is_fits(path: Path) -> bool:
    """Tell by its first bytes whether a file is FITS, or is compressed and so may be."""
    try:
        with path.open("rb") as file:
            return file.read(6).startswith((b"SIMPLE", b"\x1f\x8b"))  # or gzip's mark
    except OSError as error:
        raise FileError(f"cannot read {path}: {reason(error)}") from None


def _require_random_groups(hdus: Hdu, path: Path) -> None:
    if isinstance(hdus[0], astropy_fits().GroupsHDU):
        return
    if tables_named(hdus, "AIPS UV") or tables_named(hdus, "UV_DATA"):
        raise FileError(
            f"{path} holds its visibilities in a table, as FITAB and FITS-IDI do, and is not UVFITS: "
            "write it with AIPS's FITTP or CASA's exportuvfits"
        )
    raise FileError(f"{path} is a FITS image or table, not UVFITS: it has no random groups")


@contextmanager
def _open_uvfits(path: Path) -> Iterator[Hdu]:
    """Open a file, and turn whatever goes wrong in reading it into one line that names it."""
    fits = astropy_fits()
    if not is_fits(path):
        raise FileError(f"{path} is not a FITS file")
    require_memory(10 * path.stat().st_size, f"reading {path}", "average or split it first")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="astropy")
            warnings.filterwarnings("error", ".*(truncated|Error validating header)")
            with fits.open(path, memmap=False, lazy_load_hdus=False) as hdus:
                _require_random_groups(hdus, path)
                yield hdus
    except InputError as error:
        raise FileError(f"{path}: {error}") from None
    except Error:
        raise
    except Exception as error:  # Astropy meets a damaged file with errors of any kind
        raise FileError(f"{path} is damaged or incomplete: {' '.join(str(error).split())[:200]}") from None


def _selection_mask(name: str, given: Collection[int] | None, count: int) -> np.ndarray:
    """Mark the IFs or channels that the user listed, or else all."""
    if given is None:
        return np.ones(count, bool)
    numbers = [validation.integer(f"each of {name}", k, 0, count - 1) for k in validation.vector(name, list(given))]
    return np.isin(range(count), numbers)


class _RowOrigins(NamedTuple):
    """When and by which stations some rows were recorded."""

    mjd: np.ndarray  # in UTC
    names: np.ndarray  # shaped (end, row)
    is_linear: np.ndarray  # whether the feeds are, shaped (end, row)
    stations: list[Station]
    states_handedness: bool


def _read_row_origins(hdus: Hdu, groups: Groups, rows: np.ndarray, accuracy_warnings: list[str]) -> _RowOrigins:
    """Look each row up in the antenna table of its own subarray."""
    ends, subarrays = groups.stations_and_subarrays()
    ends = ends[:, rows]
    subarrays = subarrays[rows]
    mjd = groups.mjd()[rows]
    names = np.empty(ends.shape, object)
    is_linear = np.empty(ends.shape, bool)
    stations = []
    tables = antenna_tables(hdus, np.unique(subarrays).tolist())
    for subarray, table in tables.items():
        own = subarrays == subarray
        entries = table.entries_of(ends[:, own])
        names[:, own] = np.array(table.names)[entries]
        is_linear[:, own] = table.is_linear[entries]
        if (table.is_linear & (table.feed_angles != 0))[entries].any() and min(groups.stokes_codes()) < 0:
            accuracy_warnings.append(
                "its linear feeds are turned (POLAA is not 0), and Q and U are not corrected for that"
            )
        start = float(mjd[own].min())
        clock_offset = table.seconds_ahead_of_utc(start, accuracy_warnings)
        mjd[own] -= clock_offset / 86400
        stations += table.stations(entries, start, clock_offset, accuracy_warnings)
    states_handedness = any(table.handedness in ("L", "R") for table in tables.values())
    return _RowOrigins(mjd, names.astype(str), is_linear, merged_stations(stations), states_handedness)


def _read_observation(
    hdus: Hdu, ifs: Collection[int] | None, channels: Collection[int] | None, accuracy_warnings: list[str]
) -> Observation:
    """Read the rows that are not flagged, and average each over the chosen IFs and channels."""
    groups = Groups(hdus[0])
    version = groups.header.get("AGFORMAT", 0)
    if version > FORMAT_VERSION:
        raise InputError(f"it has format version {version}, but this aartgpu reads up to {FORMAT_VERSION}: upgrade it")
    if not tables_named(hdus, "AIPS AN"):
        raise InputError("it has no AIPS AN table of its stations, so it may be cut short")
    values, weights = groups.correlations(accuracy_warnings)
    apply_flags(hdus, groups, weights, accuracy_warnings)
    note_unapplied_tables(hdus, accuracy_warnings)
    band = np.outer(
        _selection_mask("ifs", ifs, values.shape[1]), _selection_mask("channels", channels, values.shape[2])
    )
    values = values[:, band]  # shaped (row, channel, product), as the weights are
    weights = weights[:, band]
    ends, _ = groups.stations_and_subarrays()
    rows = np.flatnonzero(weights.any(axis=(1, 2)) & (ends[0] != ends[1]))
    if not rows.size:
        raise InputError("all its cross-correlations are flagged")
    values = values[rows]
    weights = weights[rows]

    target = read_target(hdus, groups, rows)
    ra, dec, north = in_j2000(target, groups)
    origins = _read_row_origins(hdus, groups, rows, accuracy_warnings)
    hertz, widths = read_channels(hdus, groups, rows, target)
    hertz = hertz[band]
    if np.ptp(hertz) > _WIDEST_BAND * hertz.mean():
        accuracy_warnings.append(f"averaging over {np.ptp(hertz) / 1e9:.3g} GHz smears it: choose ifs or channels")

    total_weights = weights.sum(axis=1).T
    means = (weights * values).sum(axis=1).T * (1 / np.where(total_weights > 0, total_weights, np.nan))
    stokes = stokes_parameters(
        groups.stokes_codes(), means, total_weights, origins.names, origins.is_linear, accuracy_warnings
    )
    stokes = rotate_polarization(stokes, north, accuracy_warnings)
    written_as = keyword(groups.header, "AGSTOKES")
    parameter = next((name for name in stokes if name == written_as), next(iter(stokes)))
    visibility, sigma = stokes.pop(parameter)
    kept = np.isfinite(sigma)
    if not kept.any():
        raise InputError(f"all its cross-correlations of Stokes {parameter} are flagged")
    # Files of Stokes I alone fill the other products with zeros or with copies.
    polarized = {
        name: (column[kept], errors[kept])
        for name, (column, errors) in stokes.items()
        if np.nan_to_num(column[kept]).any()
    }

    # Each row's baseline is measured in wavelengths at the mean frequency of its own unflagged channels.
    channel_weights = weights[kept].sum(axis=2)
    gigahertz = channel_weights @ hertz / channel_weights.sum(axis=1) / 1e9
    u, v = groups.baselines(rows[kept], target.dec)
    observation = Observation(
        origins.mjd[kept],
        origins.names[0, kept],
        origins.names[1, kept],
        gigahertz * (u * np.cos(north) + v * np.sin(north)),
        gigahertz * (v * np.cos(north) - u * np.sin(north)),
        visibility[kept],
        sigma[kept],
        hertz.mean() / 1e9,
        polarized=polarized,
        duration=np.maximum(np.nan_to_num(groups.parameter("INTTIM", 0)[rows[kept]]), 0),
        bandwidth=widths[band].sum() / 1e9,
        name=target.name,
        ra=ra,
        dec=dec,
        stations=origins.stations,
        stokes_parameter=parameter,
    )
    return observation if origins.states_handedness else with_handedness_of_baselines(observation)


def read_uvfits(
    path: PathLike, *, ifs: Collection[int] | None = None, channels: Collection[int] | None = None
) -> Observation:
    """Read the unflagged cross-correlations of one source from a UVFITS file.

    The file may hold the products of circular or linear feeds, or Stokes parameters. Its flag table is applied, and
    its units, times and coordinates are converted to Jy, UTC and J2000. No calibration table is applied, and no
    rotation of the feeds.

    Parameters
    ----------
    path : str or Path
        The file to read.
    ifs, channels : list of int, optional
        The IFs and the channels to average by their weights, numbered from 0. The default is all.

    Returns
    -------
    Observation
        Its `visibility` is Stokes I, the mean of the parallel hands that a row has. A file without Stokes I gives
        the parameter that it does hold, which `stokes_parameter` names.

    Raises
    ------
    FileError
        If the file is damaged or ambiguous, or holds several sources or frequency set-ups.
    """
    path = as_path(path)
    accuracy_warnings: list[str] = []
    with _open_uvfits(path) as hdus:
        observation = _read_observation(hdus, ifs, channels, accuracy_warnings)
    for message in dict.fromkeys(accuracy_warnings):
        warn(f"{path}: {message}")
    return observation
