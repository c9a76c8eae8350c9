"""Several observations as one set of data, in which nothing counts twice."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._core.errors import warn
from .known_sources import is_same_place, known_source, plain_name
from .observation import COLUMNS, Observation, without_repeats
from .repeats import is_coarser, overlap_of
from .rows import integrations

_ROUNDED_FREQUENCY = 5e-4  # of the frequency, which a table may give to four digits
_LEAST_BAND_STEP = 1.0  # GHz. The EHT's bands are 2 GHz apart, and its two pipelines label one band 0.9 GHz apart


def _are_of_one_band(one: Observation, other: Observation) -> bool:
    """Tell whether two observations have the same Stokes parameter, and frequencies within half a band."""
    half_width = min(max(one.bandwidth, other.bandwidth) / 2, _LEAST_BAND_STEP)
    tolerance = half_width if half_width > 0 else _ROUNDED_FREQUENCY * one.frequency
    return one.stokes_parameter == other.stokes_parameter and abs(one.frequency - other.frequency) < tolerance


def _source_name(data: Observation) -> str:
    source = known_source(data.name, data.ra, data.dec)
    return source.name if source else plain_name(data.name)


def different_sources(observations: Sequence[Observation]) -> str | None:
    """List the sources of the observations if their names or their places show that there are several."""
    names = sorted(set(map(_source_name, observations)) - {""})
    if len(names) > 1:
        return ", ".join(names)
    if all(known_source(data.name, data.ra, data.dec) for data in observations):
        return None
    places = [(data.ra, data.dec) for data in observations if data.ra is not None and data.dec is not None]
    if all(is_same_place(*place, *places[0]) for place in places):
        return None
    return ", ".join(f"one at RA {ra:.2f}°, Dec {dec:.2f}°" for ra, dec in sorted(set(places)))


def _joined(one: Observation, other: Observation, added: np.ndarray) -> Observation:
    """Add these rows of the `other`, with whatever it knows of the source. Fits use no further Stokes parameters."""
    columns = {name: np.r_[getattr(one, name), getattr(other, name)[added]] for name in COLUMNS}
    placed = other if one.ra is None else one
    return replace(one, **columns, polarized={}, name=one.name or other.name, ra=placed.ra, dec=placed.dec)


def _share_an_integration(joined: Observation, first_count: int) -> bool:
    """Tell whether any of the first rows was recorded together with any of the rest."""
    of_row = integrations(joined).of_row
    return bool(np.isin(of_row[:first_count], of_row[first_count:]).any())


def _join_if_related(
    earlier: Observation, later: Observation, earlier_number: int, later_number: int
) -> Observation | None:
    """Join two observations if they repeat each other or are parts of the same integrations. Otherwise give None."""
    if not _are_of_one_band(earlier, later) or different_sources([earlier, later]):
        return None
    if is_coarser(earlier, later):
        return _join_if_related(later, earlier, later_number, earlier_number)
    overlap = overlap_of(later, earlier)
    joined = _joined(earlier, later, ~overlap.rows)
    shared = f"{overlap.rows.sum()} rows of observation {later_number}"
    if overlap.is_same_data:
        warn(f"{shared} are the same data as in observation {earlier_number}, so they count once", UserWarning)
        return joined
    if overlap.rows.any():
        warn(
            f"{shared} have the same baselines, times and band as in observation {earlier_number}, but other "
            "values, so both count. If they are two calibrations of the same data, that makes the errors too "
            "small: give only one",
            UserWarning,
        )
        return None
    return joined if _share_an_integration(joined, len(earlier)) else None


def counted_once(observations: Sequence[Observation]) -> list[Observation]:
    """Leave out the rows that are given again, and join the observations that share rows or integrations.

    They are joined because the rows of one may close only with those of the other. Of raw data and their averages, the
    raw data are kept.
    """
    kept: dict[int, Observation] = {}
    for given_number, given in enumerate(observations, 1):
        number = given_number
        data = without_repeats(given)
        for earlier_number, earlier in sorted(kept.items()):
            joined = _join_if_related(earlier, data, earlier_number, given_number)
            if joined is not None:
                del kept[earlier_number]
                data = joined
                number = min(number, earlier_number)
        kept[number] = data
    return [kept[number] for number in sorted(kept)]
