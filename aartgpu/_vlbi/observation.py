"""An interferometer's data: one row for each time and baseline."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, get_args

import numpy as np

from .._core import validation
from .._core.errors import InputError, warn
from .._core.types import Numbers, ObservedStokes
from .._core.units import DATE, DEGREES, GIGAHERTZ, JANSKYS, SECONDS, Unit, bare, giga_wavelengths_at
from .averaging import incoherence, intervals_to_average
from .closures import Closures, closure_amplitudes, closure_phases
from .repeats import distinct_rows
from .rows import baseline_numbers, durations_of, greatest_of, least_of, long_runs, numbered
from .stations import Station

COLUMNS = "mjd", "first", "second", "u", "v", "visibility", "sigma", "duration"


@dataclass(frozen=True, eq=False, repr=False)
class Observation:
    """An interferometer's visibilities at one frequency, with one row for each time and baseline.

    Parameters
    ----------
    mjd : array_like
        The date of the middle of each row, as a modified Julian date in UTC.
    first, second : array_like of str
        The names of each row's stations.
    u, v : array_like
        The baseline from `second` to `first`, east and north, in Gλ.
    visibility : array_like of complex
        In Jy, with the EHT's sign: V = ∫ I exp(+2πi (u east + v north)).
    sigma : array_like
        The error of each of its real and imaginary parts, in Jy.
    frequency : float
        In GHz.
    polarized : mapping, optional
        For "Q", "U" or "V", the visibilities and their errors, with NaN where a row has none.
    duration : array_like, optional
        The time over which each row was integrated, in seconds. 0 is unknown.
    bandwidth : float, optional
        In GHz. 0 is unknown.
    name : str, optional
        The name of the source.
    ra, dec : float, optional
        Its place, in degrees.
    stations : sequence of Station, optional
        Those stations whose places are known.
    stokes_parameter : {"I", "Q", "U", "V"}, optional
        The Stokes parameter that `visibility` and `sigma` hold.
    """

    mjd: np.ndarray
    first: np.ndarray
    second: np.ndarray
    u: np.ndarray
    v: np.ndarray
    visibility: np.ndarray
    sigma: np.ndarray
    frequency: float
    _: KW_ONLY
    polarized: Mapping[ObservedStokes, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    duration: np.ndarray = field(default_factory=lambda: np.zeros(1))
    bandwidth: float = 0.0
    name: str = ""
    ra: float | None = None
    dec: float | None = None
    stations: Sequence[Station] = ()
    stokes_parameter: ObservedStokes = "I"
    # The `long_runs` of the data from which these rows were selected, whose scans the rows alone may no longer show.
    _selected_from: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        count = len(validation.vector("mjd", self.mjd, unit=DATE))
        if not count:
            raise InputError("an observation needs at least one row")
        frequency = validation.positive("frequency in GHz", self.frequency, 1e6, unit=GIGAHERTZ)
        wavelengths = giga_wavelengths_at(frequency)
        units = {"mjd": DATE, "u": wavelengths, "v": wavelengths, "sigma": JANSKYS, "duration": SECONDS}
        columns = {
            name: _column(name, validation.reals(name, getattr(self, name), unit=unit), count, float)
            for name, unit in units.items()
        }
        columns |= {name: _column(name, getattr(self, name), count, str) for name in ("first", "second")}
        columns["visibility"] = _column("visibility", bare("visibility", self.visibility, JANSKYS), count, complex)
        _check_rows(columns)
        polarized = {
            validation.choice("a key of polarized", name, "QUV"): (
                _column(name, bare(name, values, JANSKYS), count, complex),
                _column(name, bare(name, errors, JANSKYS), count, float),
            )
            for name, (values, errors) in self.polarized.items()
        }
        validation.store(
            self,
            **columns,
            polarized={name: pair for name, pair in polarized.items() if np.isfinite(pair[0]).any()},
            frequency=frequency,
            bandwidth=validation.real("bandwidth in GHz", self.bandwidth, 0, 1e6, unit=GIGAHERTZ),
            name=validation.instance("name", self.name, str),
            stokes_parameter=validation.choice("stokes_parameter", self.stokes_parameter, get_args(ObservedStokes)),
            ra=None if self.ra is None else validation.real("ra", self.ra, 0, 360, unit=DEGREES),
            dec=None if self.dec is None else validation.real("dec", self.dec, -90, 90, unit=DEGREES),
            stations=tuple(validation.instance("a station", station, Station) for station in self.stations),
        )

    def __len__(self) -> int:
        return len(self.mjd)

    def __repr__(self) -> str:
        rows = f"{len(self)} rows, {' '.join(names_in(self))}"
        stokes = "" if self.stokes_parameter == "I" else f"Stokes {self.stokes_parameter} of "
        return f"<Observation of {stokes}{self.name or 'a source'} at {self.frequency:g} GHz: {rows}>"

    @property
    def baseline(self) -> np.ndarray:
        """The length of each row's baseline, in Gλ."""
        return np.asarray(np.hypot(self.u, self.v))

    def stokes(self, name: ObservedStokes) -> "Observation":
        """Give the rows that have this Stokes parameter, with it as their `visibility`. Q and U refer to north."""
        if validation.choice("the Stokes parameter", name, get_args(ObservedStokes)) == self.stokes_parameter:
            return self
        if name not in self.polarized:
            present = ", ".join([self.stokes_parameter, *self.polarized])
            raise InputError(f"this observation has no Stokes {name}, only {present}")
        known = only_rows(self, np.isfinite(self.polarized[name][0]))
        visibility, sigma = known.polarized[name]
        return replace(known, visibility=visibility, sigma=sigma, polarized={}, stokes_parameter=name)

    def _checked_stations(self, names: Collection[str]) -> list[str]:
        """Check that one name, or each of several, is that of a station of these rows."""
        given = [names] if isinstance(names, str) else names
        known = names_in(self)
        return [validation.choice("a station", name, known) for name in given]

    def select(
        self,
        *,
        stations: Collection[str] | None = None,
        without: Collection[str] = (),
        pairs: Collection[tuple[str, str]] | None = None,
        mjd: Numbers | None = None,
        baselines: Numbers | None = None,
    ) -> "Observation":
        """Keep the rows that meet all the conditions that are given.

        Both of a row's stations must be among `stations`, neither among `without`, and the two must be one of the
        `pairs`. `mjd` and `baselines` are ranges (low, high) of its date, and of its length in Gλ.
        """
        ends = np.array([self.first, self.second])
        kept = np.asarray(~np.isin(ends, self._checked_stations(without)).any(axis=0))
        if stations is not None:
            kept &= np.isin(ends, self._checked_stations(stations)).all(axis=0)
        if pairs is not None:
            kept &= np.any([np.isin(ends, self._checked_stations(pair)).all(axis=0) for pair in pairs], axis=0)
        if mjd is not None:
            kept &= _is_within("mjd", self.mjd, mjd, DATE)
        if baselines is not None:
            kept &= _is_within("baselines", self.baseline, baselines, giga_wavelengths_at(self.frequency))
        selected_from = tuple(sorted({*self._selected_from, *long_runs(self)}))
        return replace(only_rows(self, kept), _selected_from=selected_from)

    def add_error(self, fraction: float) -> "Observation":
        """Add a systematic error in quadrature to all the errors of each row.

        Parameters
        ----------
        fraction : float
            The error, as a fraction of the row's amplitude of Stokes I. An observation of Q, U or V alone has no I.
            It takes that fraction of its own amplitude, and warns.

        Returns
        -------
        Observation
            The same rows, with larger errors.
        """
        fraction = validation.real("the fractional error", fraction, 0, 1)
        if fraction and self.stokes_parameter != "I":
            name = self.stokes_parameter
            warn(
                f"this observation holds Stokes {name} alone, so the error that is added is a fraction of |{name}|, "
                f'which is less than that of |I|. For a fraction of |I|, call add_error before stokes("{name}")'
            )
        systematic = fraction * abs(self.visibility)
        polarized = {name: (values, np.hypot(error, systematic)) for name, (values, error) in self.polarized.items()}
        return replace(self, sigma=np.hypot(self.sigma, systematic), polarized=polarized)

    def average(self, seconds: float | Literal["scan"] = "scan") -> "Observation":
        """Average each baseline coherently, with the weights 1/σ².

        A pause of about a minute ends a scan, and a night without pauses is cut at every ten minutes of UTC. An
        interval is cut into equal parts if a baseline would move by over 0.2 Gλ in it, or by over a twentieth of the
        longest baseline. It warns if changing phases lose amplitude, or if the rows scatter far beyond their noise.

        Parameters
        ----------
        seconds : float or "scan", optional
            The length of the intervals into which each scan is divided. The default is the whole scan.

        Returns
        -------
        Observation
            One row for each baseline and interval. All rows of an interval have the same date.
        """
        averages, loss = averaged(self, seconds)
        if loss:
            warn(f"{loss}. Average over fewer seconds, or calibrate the gains first")
        return averages

    def closure_phases(self) -> Closures:
        """Compute arg(V₁₂ V₂₃ V₃₁) in degrees, of every triangle at every time. They are not independent."""
        return closure_phases(self)

    def closure_amplitudes(self) -> Closures:
        """Compute |V₁₂ V₃₄| / |V₁₃ V₂₄| in all three orders of every four stations at every time, not debiased."""
        return closure_amplitudes(self)


def names_in(observation: Observation) -> list[str]:
    """List the stations that have any row, in alphabetical order."""
    return list(np.unique([observation.first, observation.second]).tolist())


def only_rows(data: Observation, kept: np.ndarray) -> Observation:
    """Keep the rows that a mask selects."""
    if not kept.any():
        raise InputError(f"that leaves none of the observation's {len(data)} rows")
    columns = {name: getattr(data, name)[kept] for name in COLUMNS}
    polarized = {name: (values[kept], error[kept]) for name, (values, error) in data.polarized.items()}
    return replace(data, **columns, polarized=polarized)


def without_repeats(data: Observation) -> Observation:
    """Keep one of each set of rows that repeat each other."""
    kept = distinct_rows(data)
    return data if kept.all() else only_rows(data, kept)


def averaged(data: Observation, seconds: float | Literal["scan"]) -> tuple[Observation, str | None]:
    """Do what `Observation.average` does, and describe any loss of coherence in place of warning of it."""
    by_scan = isinstance(seconds, str) and seconds == "scan"
    length = None if by_scan else validation.positive('seconds, if it is not "scan",', seconds, unit=SECONDS)
    data = without_repeats(data)
    interval = intervals_to_average(data, length, data._selected_from)
    average_of_row = numbered(interval, baseline_numbers(data.first, data.second))
    _, first_row = np.unique(average_of_row, return_index=True)
    sign = np.where(data.first == data.first[first_row][average_of_row], 1, -1)

    def mean(values: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the weighted mean of each average and its error. A row that runs the other way is conjugated."""
        weight = np.where(np.isfinite(values), error**-2.0, 0)
        total = np.bincount(average_of_row, weight)
        total[total == 0] = np.nan
        real = np.bincount(average_of_row, weight * np.nan_to_num(values.real)) / total
        imaginary = np.bincount(average_of_row, weight * np.nan_to_num(sign * values.imag)) / total
        return real + 1j * imaginary, total**-0.5

    visibility, sigma = mean(data.visibility, data.sigma)
    middle = (least_of(interval, data.mjd) + greatest_of(interval, data.mjd)) / 2
    # An average of rows whose durations are unknown still has to say how long it is, to be averaged further.
    is_alone = np.bincount(average_of_row) == 1
    duration = np.where(is_alone, data.duration[first_row], np.bincount(average_of_row, durations_of(data)))
    averages = replace(
        data,
        mjd=middle[interval[first_row]],
        first=data.first[first_row],
        second=data.second[first_row],
        u=mean(sign * data.u, data.sigma)[0].real,
        v=mean(sign * data.v, data.sigma)[0].real,
        visibility=visibility,
        sigma=sigma,
        polarized={name: mean(*pair) for name, pair in data.polarized.items()},
        duration=duration,
    )
    return averages, incoherence(data, average_of_row, visibility)


def _is_within(name: str, values: np.ndarray, limits: Numbers, unit: Unit) -> np.ndarray:
    """Tell which values lie between two limits, either of which may be infinite."""
    finite_limits = np.clip(validation.reals(name, limits, finite=False, unit=unit), -1e99, 1e99)
    low, high = validation.vector(name, finite_limits, 2)
    return np.asarray((values >= low) & (values <= high))


def _check_rows(columns: Mapping[str, np.ndarray]) -> None:
    """Refuse the first row that breaks a rule."""
    rules = {
        "sigma must be positive": columns["sigma"] <= 0,
        "duration must not be negative": columns["duration"] < 0,
        "visibility must be finite": ~np.isfinite(columns["visibility"]),
        "first and second must differ": columns["first"] == columns["second"],
        "mjd must be a modified Julian date, from 0 to 1e6": abs(columns["mjd"] - 5e5) > 5e5,
    }
    for rule, breaks_it in rules.items():
        if breaks_it.any():
            raise InputError(f"{rule}, which row {breaks_it.argmax()} breaks")


def _column(name: str, values: object, count: int, kind: type) -> np.ndarray:
    """Give a read-only copy with one value for each row."""
    try:
        column: np.ndarray = np.broadcast_to(np.asarray(values, kind), count).copy()
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold one value for each of the {count} rows, not {str(values)[:60]}") from None
    column.flags.writeable = False
    return column
