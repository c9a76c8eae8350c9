"""The names and places that a station accepts."""

import pytest

import aartgpu as ag

ALMA = 2225060.8, -5440059.6, -2481681.2


@pytest.mark.parametrize("name", ["PICO VEL", "Pico Veleta 30 m", "Onsala-Ö"])
def test_a_station_takes_any_printable_name(name):
    assert ag.Station(name, ALMA).name == name


@pytest.mark.parametrize("name", ["", "  ", "A\nB", "A\0"])
def test_a_blank_or_unprintable_name_is_refused(name):
    with pytest.raises(ag.InputError, match="printable and not blank"):
        ag.Station(name, ALMA)
