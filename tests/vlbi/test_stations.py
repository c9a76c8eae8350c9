"""The names, places and durations that stations and schedules accept."""

import pytest
from astropy import units
from astropy.coordinates import EarthLocation
from astropy.time import TimeDelta

import aartgpu as ag

ALMA = 2225060.8, -5440059.6, -2481681.2


@pytest.mark.parametrize("name", ["PICO VEL", "Pico Veleta 30 m", "Onsala-Ö"])
def test_a_station_takes_any_printable_name(name):
    assert ag.Station(name, ALMA).name == name


@pytest.mark.parametrize("name", ["", "  ", "A\nB", "A\0"])
def test_a_blank_or_unprintable_name_is_refused(name):
    with pytest.raises(ag.InputError, match="printable and not blank"):
        ag.Station(name, ALMA)


def test_an_earth_location_is_a_place():
    place = EarthLocation.from_geocentric(*(ALMA * units.m).to(units.km))
    assert ag.Station("A", place, 100).place == pytest.approx(ALMA)


def test_a_time_delta_is_a_duration():
    schedule = ag.Schedule(
        TimeDelta(0.25, format="jd"),
        integration=TimeDelta(30, format="sec"),
        days=TimeDelta([0, 48] * units.h),
    )
    assert (schedule.hours, schedule.integration, *schedule.days) == pytest.approx((6, 30, 0, 2))
    with pytest.raises(ag.InputError, match="GHz"):
        ag.Schedule(bandwidth=TimeDelta(30, format="sec"))
