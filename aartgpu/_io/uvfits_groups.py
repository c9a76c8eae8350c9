"""The random groups of a UVFITS file (AIPS Memo 117, section 3.1), and access to the tables that follow them."""

import re
from typing import Any

import numpy as np

from .._core.constants import MJD_ZERO
from .._core.errors import InputError

Hdu = Any  # Astropy has no types

_AXES = "IF", "FREQ", "STOKES", "COMPLEX"
_AXIS_UNITS = {"FREQ": ("HZ",), "RA": ("DEG", "DEGREES"), "DEC": ("DEG", "DEGREES")}
_JANSKYS = {"Jy": 1.0, "mJy": 1e-3, "uJy": 1e-6, "kJy": 1e3, "MJy": 1e6}
_LONGEST_BASELINE = 100  # light seconds, which is 20 times the distance to L2


def tables_named(hdus: Hdu, name: str) -> dict[int, Hdu]:
    """Find the tables of one kind, by their version numbers."""
    return {int(hdu.ver): hdu for hdu in hdus[1:] if hdu.name == name}


def latest_table(hdus: Hdu, name: str) -> Hdu:
    """Find the highest version of a table, which is the one that AIPS uses, or None."""
    tables = tables_named(hdus, name)
    return tables[max(tables)] if tables else None


def has_column(table: Hdu, name: str) -> bool:
    return name in (title.upper() for title in table.columns.names)


def column(table: Hdu, name: str) -> np.ndarray:
    if not has_column(table, name):
        raise InputError(f"its {table.name} table has no column {name}")
    return np.asarray(table.data[name])


def text_column(table: Hdu, name: str) -> list[str]:
    """Read a column of strings. Each ends at its first NUL (FITS standard, section 7.3.3.1), whatever follows."""
    texts = []
    for cell in column(table, name).tolist():
        content = (cell if isinstance(cell, bytes) else str(cell).encode()).partition(b"\0")[0]
        try:
            texts.append(content.decode().strip())
        except UnicodeDecodeError:
            texts.append(content.decode("latin-1").strip())
    return texts


def keyword(header: Hdu, name: str) -> str:
    """Read a keyword's value as text in upper case. It is empty if the keyword is absent."""
    value = header.get(name)
    return "" if value is None else str(value).strip().upper()


class Groups:
    """The primary HDU: for each row, some parameters and an array of correlations.

    Scales and offsets are applied here, in float64, since Astropy leaves out the offset of the array.
    """

    def __init__(self, hdu: Hdu) -> None:
        self.header = hdu.header
        self._axes = {keyword(self.header, f"CTYPE{k}").split("-")[0]: k for k in range(2, self.header["NAXIS"] + 1)}
        for name in _AXES[1:]:
            if name not in self._axes:
                raise InputError(f"it has no {name} axis")
        for name, allowed in _AXIS_UNITS.items():
            stated = keyword(self.header, f"CUNIT{self._axes.get(name)}")
            if stated and stated not in allowed:
                raise InputError(f"its {name} axis has the unit (CUNIT) {stated}, where UVFITS requires {allowed[0]}")
        if hdu.data is None or not len(hdu.data):
            raise InputError("it holds no rows")
        self._stored = np.ndarray.view(hdu.data, np.ndarray)
        self._fields = list(self._stored.dtype.names or ())
        self._parameters = [keyword(self.header, f"PTYPE{k}") for k in range(1, len(self._fields))]

    def __len__(self) -> int:
        return len(self._stored)

    def card(self, key: str, axis: str, default: float) -> float:
        """Read one of an axis's keywords, such as CRVAL."""
        if axis not in self._axes:
            return default
        return float(self.header.get(f"{key}{self._axes[axis]}", default))

    def steps(self, axis: str) -> np.ndarray:
        """Count each of an axis's pixels from its reference pixel."""
        return np.arange(self.card("NAXIS", axis, 0)) + 1 - self.card("CRPIX", axis, 1)

    def stokes_codes(self) -> list[int]:
        """Read the code of each product along the Stokes axis."""
        codes = self.card("CRVAL", "STOKES", 0) + self.steps("STOKES") * self.card("CDELT", "STOKES", 1)
        return [round(code) for code in codes]

    def _indices_of(self, name: str) -> list[int]:
        """Find the parameters of a name, whatever suffix they have, as UU---SIN has."""
        return [k for k, title in enumerate(self._parameters) if re.split(r"[- ]", title.strip("_"))[0] == name]

    def has(self, name: str) -> bool:
        return bool(self._indices_of(name))

    def parameter(self, name: str, default: float | None = None) -> np.ndarray:
        """Read a parameter of every row. Parameters of one name add, as the two parts of a date do."""
        if not self.has(name):
            if default is None:
                raise InputError(f"it has no parameter {name}")
            return np.full(len(self), default)
        total = np.zeros(len(self))
        for k in self._indices_of(name):
            stored = self._stored[self._fields[k]].astype(np.float64)
            total += stored * self.header.get(f"PSCAL{k + 1}", 1) + self.header.get(f"PZERO{k + 1}", 0)
        return total

    def numbers(self, name: str, default: int | None = None) -> np.ndarray:
        """Read a parameter that holds whole numbers."""
        return np.rint(np.nan_to_num(self.parameter(name, default))).astype(int)

    def mjd(self) -> np.ndarray:
        """Read the dates, which are in the time system of each row's antenna table."""
        return self.parameter("DATE") - MJD_ZERO

    def stations_and_subarrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Read the numbers of each row's stations, shaped (end, row), and of its subarray."""
        # BASELINE is 256 × first + second + (subarray − 1) / 100. MIRIAD has 2048 × first + second + 65536.
        code = np.nan_to_num(self.parameter("BASELINE", 0 if self.has("ANTENNA1") else None))
        pair = np.floor(code + 0.005).astype(int)
        subarray = np.maximum(1 + np.rint(100 * (code - pair)).astype(int), self.numbers("SUBARRAY", 1))
        if self.has("ANTENNA1"):
            return np.array([self.numbers("ANTENNA1"), self.numbers("ANTENNA2")]), subarray
        return np.where(pair > 65536, np.divmod(pair - 65536, 2048), np.divmod(pair, 256)), subarray

    def baselines(self, rows: np.ndarray, dec: float | None) -> tuple[np.ndarray, np.ndarray]:
        """Read u and v of some rows in light seconds, east and north as seen from a source at `dec` degrees."""
        u = self.parameter("UU")[rows]
        v = self.parameter("VV")[rows]
        names = [self._parameters[k] for axis in ("UU", "VV", "WW") for k in self._indices_of(axis)]
        # AIPS's own name is UU-L, for wavelengths, which it scales to seconds in a file.
        if names[0][2:4] == "-L" and np.hypot(u, v).max() > _LONGEST_BASELINE:
            raise InputError(f"its parameter {names[0]} seems to be in wavelengths, where UVFITS requires seconds")
        projections = {re.sub(r"^..(-L)?", "", name).strip("- ") or "SIN" for name in names}
        if projections == {"SIN"}:
            return u, v
        if projections != {"NCP"}:
            raise InputError(f"the projection of its parameters {', '.join(names)} must be SIN in all, or NCP in all")
        if dec is None:
            raise InputError("its baselines are in the NCP projection, which needs the source's declination")
        # Here w points to the pole, and v lies in the equator and points away from the source.
        return u, v * np.sin(np.radians(dec)) + self.parameter("WW")[rows] * np.cos(np.radians(dec))

    def _janskys_per_unit(self, accuracy_warnings: list[str]) -> float:
        stated = str(self.header.get("BUNIT") or "Jy").strip()
        if stated in _JANSKYS:
            return _JANSKYS[stated]
        if stated.upper() in ("", "JY", "JY/BEAM", "JANSKY", "JANSKYS"):
            return 1.0
        if stated.upper().startswith("UNCAL"):
            # AIPS and CASA leave this on calibrated data too.
            accuracy_warnings.append(
                f"its BUNIT is {stated}, so its amplitudes and errors are in Jy only if they were calibrated"
            )
            return 1.0
        raise InputError(f"its BUNIT is {stated!r}, which cannot be converted to janskys: it must be Jy, mJy or uJy")

    def _weight_scale(self) -> float:
        """Read the factor on the weights, which AIPS and Difmap record in the history."""
        history = "\n".join(self.header.get("HISTORY", []))
        stated = re.findall(r"^\s*AIPS\s+WTSCAL\s*=\s*([-+]?[\d.]+(?:[ED][-+]?\d+)?)", history, re.M | re.I)
        if not stated:
            return 1.0
        return float(stated[-1].upper().replace("D", "E")) or 1.0

    def correlations(self, accuracy_warnings: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Read values in Jy and their weights, shaped (row, IF, channel, product). Both are 0 where flagged."""
        stored = self._stored[self._fields[-1]]
        values = stored.astype(np.float64)
        if stored.dtype.kind in "iu" and "BLANK" in self.header:
            values[stored == self.header["BLANK"]] = np.nan
        values *= self.header.get("BSCALE", 1)
        values += self.header.get("BZERO", 0)
        present = [self.header["NAXIS"] + 1 - self._axes[name] for name in _AXES if name in self._axes]
        values = np.moveaxis(values, present, range(-len(present), 0))
        if values.size != len(values) * np.prod(values.shape[-len(present) :]):
            raise InputError("it has more axes than those of IF, frequency, Stokes and complex")
        values = values.reshape(len(values), -1, *values.shape[-3:])
        if values.shape[-1] != 3:
            raise InputError("it has no weights, so its errors are unknown")
        janskys = self._janskys_per_unit(accuracy_warnings)
        values *= (janskys, janskys, self._weight_scale() / janskys**2)
        is_good = np.isfinite(values).all(axis=-1) & (values[..., 2] > 0)
        values[~is_good] = 0
        return values[..., 0] + 1j * values[..., 1], values[..., 2]
