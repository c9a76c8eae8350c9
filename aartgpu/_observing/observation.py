"""An interferometer's data: one row for each time and baseline."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, get_args

import numpy as np

from .. import _checks
from .._errors import InputError
from .._types import Numbers, ObservedStokes
from .closures import Closures, closure_amplitudes, closure_phases
from .rows import moments, scans
from .stations import Station

_NUMBERS = "mjd", "u", "v", "sigma", "duration"


@dataclass(frozen=True, eq=False, repr=False)
class Observation:
    """Stokes I, as `visibility` ± `sigma` (of each of Re and Im) in Jy, at the dates `mjd` (UTC), for `frequency` GHz.

    `u` and `v` are east and north in Gλ, from the station named `second` to `first`. The sign is the EHT's:
    V = ∫ I exp(+2πi (u east + v north)). `polarized` maps "Q", "U" or "V" to their visibilities and errors, with NaN
    where a row has none. `duration` is in seconds, `bandwidth` in GHz, and `ra` and `dec` in degrees;
    0 or None is unknown.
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
    stations: Sequence[Station] = ()  # those whose places are known
    stokes_parameter: ObservedStokes = "I"  # which of them `visibility` and `sigma` hold

    def __post_init__(self) -> None:
        if not (count := len(_checks.vector("mjd", self.mjd))):
            raise InputError("an observation needs at least one row")
        columns = {name: _column(name, _checks.reals(name, getattr(self, name)), count, float) for name in _NUMBERS}
        columns |= {name: _column(name, getattr(self, name), count, str) for name in ("first", "second")}
        columns["visibility"] = _column("visibility", self.visibility, count, complex)
        problems = {
            "sigma must be positive": columns["sigma"] <= 0,
            "duration must not be negative": columns["duration"] < 0,
            "visibility must be finite": ~np.isfinite(columns["visibility"]),
            "first and second must differ": columns["first"] == columns["second"],
            "mjd must be a modified Julian date, from 0 to 1e6": abs(columns["mjd"] - 5e5) > 5e5,
        }
        for problem in (problem for problem, rows in problems.items() if rows.any()):
            raise InputError(f"{problem}, which row {problems[problem].argmax()} breaks")
        polarized = {
            _checks.choice("a key of polarized", name, "QUV"): (
                _column(name, values, count, complex),
                _column(name, errors, count, float),
            )
            for name, (values, errors) in self.polarized.items()
        }
        _checks.store(
            self,
            **columns,
            polarized={name: pair for name, pair in polarized.items() if np.isfinite(pair[0]).any()},
            frequency=_checks.positive("frequency in GHz", self.frequency, 1e6),
            bandwidth=_checks.real("bandwidth in GHz", self.bandwidth, 0, 1e6),
            name=_checks.instance("name", self.name, str),
            stokes_parameter=_checks.choice("stokes_parameter", self.stokes_parameter, get_args(ObservedStokes)),
            ra=None if self.ra is None else _checks.real("ra", self.ra, 0, 360),
            dec=None if self.dec is None else _checks.real("dec", self.dec, -90, 90),
            stations=tuple(_checks.instance("a station", each, Station) for each in self.stations),
        )

    def __len__(self) -> int:
        return len(self.mjd)

    def __repr__(self) -> str:
        rows = f"{len(self)} rows, {' '.join(names_in(self))}"
        return f"<Observation of {self.name or 'a source'} at {self.frequency:g} GHz: {rows}>"

    @property
    def baseline(self) -> np.ndarray:
        """The length of each, in Gλ."""
        return np.asarray(np.hypot(self.u, self.v))

    def _only(self, kept: np.ndarray) -> "Observation":
        if not kept.any():
            raise InputError(f"that leaves none of the observation's {len(self)} rows")
        columns = {name: getattr(self, name)[kept] for name in (*_NUMBERS, "first", "second", "visibility")}
        return replace(
            self,
            **columns,
            polarized={name: (each[kept], error[kept]) for name, (each, error) in self.polarized.items()},
        )

    def stokes(self, name: ObservedStokes) -> "Observation":
        """The rows that have this parameter, with it as their `visibility`. Q and U are referred to north."""
        if _checks.choice("the Stokes parameter", name, get_args(ObservedStokes)) == self.stokes_parameter:
            return self
        if name not in self.polarized:
            raise InputError(f"this observation has no Stokes {name}")
        known = self._only(np.isfinite(self.polarized[name][0]))
        visibility, sigma = known.polarized[name]
        return replace(known, visibility=visibility, sigma=sigma, polarized={}, stokes_parameter=name)

    def _known(self, names: Collection[str]) -> list[str]:
        known = names_in(self)
        return [_checks.choice("a station", name, known) for name in ([names] if isinstance(names, str) else names)]

    def select(
        self,
        *,
        stations: Collection[str] | None = None,
        without: Collection[str] = (),
        pairs: Collection[tuple[str, str]] | None = None,
        mjd: Numbers | None = None,
        baselines: Numbers | None = None,
    ) -> "Observation":
        """The rows among `stations`, of `pairs`, `without` others, and within (low, high) in `mjd` or in Gλ."""
        ends = np.array([self.first, self.second])
        kept = np.asarray(~np.isin(ends, self._known(without)).any(axis=0))
        if stations is not None:
            kept &= np.isin(ends, self._known(stations)).all(axis=0)
        if pairs is not None:
            kept &= np.any([np.isin(ends, self._known(pair)).all(axis=0) for pair in pairs], axis=0)
        for name, given, values in ("mjd", mjd, self.mjd), ("baselines", baselines, self.baseline):
            if given is not None:
                low, high = _checks.vector(name, np.clip(_checks.reals(name, given, finite=False), -1e99, 1e99), 2)
                kept &= (values >= low) & (values <= high)
        return self._only(kept)

    def add_error(self, fraction: float) -> "Observation":
        """With this `fraction` of each amplitude of Stokes I added in quadrature to all the errors of its row."""
        more = _checks.real("the fractional error", fraction, 0, 1) * abs(self.visibility)
        polarized = {name: (values, np.hypot(error, more)) for name, (values, error) in self.polarized.items()}
        return replace(self, sigma=np.hypot(self.sigma, more), polarized=polarized)

    def average(self, seconds: float | Literal["scan"] = "scan") -> "Observation":
        """The coherent mean of each baseline, weighted by 1/σ², over each scan or each interval of one.

        A gap of a minute ends a scan. All rows of an interval get the same time, so that they close.
        """
        scan = scans(self.mjd)
        start, group = self.mjd[_first_of(scan, self.mjd)][scan], scan
        if seconds != "scan":
            step = (86400 * (self.mjd - start) + 0.01) // _checks.positive('seconds, if it is not "scan",', seconds)
            group = np.unique([scan, step], axis=1, return_inverse=True)[1].ravel()
        names, ends = np.unique([self.first, self.second], return_inverse=True)
        ends, kinds = ends.reshape(2, -1), len(names)
        _, sample, row = np.unique(
            (group * kinds + ends.min(axis=0)) * kinds + ends.max(axis=0), return_index=True, return_inverse=True
        )
        sign = np.where(ends[0] == ends[0][sample][row], 1, -1)

        def mean(values: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            weight = np.where(np.isfinite(values), error**-2.0, 0)
            total = np.where((total := np.bincount(row, weight)) > 0, total, np.nan)
            real, imag = (
                np.bincount(row, weight * np.nan_to_num(part)) / total for part in (values.real, sign * values.imag)
            )
            return real + 1j * imag, total**-0.5

        u, v = (mean(sign * each, self.sigma)[0].real for each in (self.u, self.v))
        visibility, sigma = mean(self.visibility, self.sigma)
        return replace(
            self,
            mjd=(self.mjd[_first_of(group, self.mjd)] + self.mjd[_first_of(group, -self.mjd)])[group[sample]] / 2,
            first=self.first[sample],
            second=self.second[sample],
            u=u,
            v=v,
            visibility=visibility,
            sigma=sigma,
            polarized={name: mean(*pair) for name, pair in self.polarized.items()},
            duration=np.bincount(row, self.duration),
        )

    def closure_phases(self) -> Closures:
        """arg(V₁₂ V₂₃ V₃₁) in degrees, of every triangle at every time. They are not independent."""
        return closure_phases(self, moments(self.mjd))

    def closure_amplitudes(self) -> Closures:
        """|V₁₂ V₃₄| / |V₁₃ V₂₄|, in all three orders of every four stations at every time, and not debiased."""
        return closure_amplitudes(self, moments(self.mjd))


def names_in(observation: Observation) -> list[str]:
    return list(np.unique([observation.first, observation.second]).tolist())


def _first_of(group: np.ndarray, key: np.ndarray) -> np.ndarray:
    """For each group, its row with the least key."""
    order = np.lexsort([key, group])
    return order[np.flatnonzero(np.diff(group[order], prepend=-1))]


def _column(name: str, values: object, count: int, kind: type) -> np.ndarray:
    try:
        column: np.ndarray = np.broadcast_to(np.asarray(values, kind), count).copy()
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold one value for each of the {count} rows, not {str(values)[:60]}") from None
    column.flags.writeable = False
    return column
