"""What a table states beside its rows: its source, date, frequency and units."""

import numpy as np
import pytest

import aartgpu as ag
from aartgpu._io.tables import read_baselines

STATED = "#SRC:M87,DATE(MJD):57853,FREQ:230GHz\n"
HEADER = "time(UTC),T1,T2,U(Glambda),V(Glambda),Iamp(Jy),Iphase(d),Isigma(Jy)\n"
EARLY = "3,AA,PV,1,2,0.5,0,0.25\n"
LATE = "6,AA,PV,1,2,0.5,0,0.25\n"
TABLE = STATED + HEADER + EARLY + LATE


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.txt").write_text(text, encoding="utf-8")
        return tmp_path / "table.txt"

    return save


@pytest.mark.parametrize(
    "layout",
    [
        "#SRC:{},DATE(MJD):57853,FREQ:230GHz",
        "# SRC:{} DATE(MJD):57853 FREQ:230GHz",
        "# SRC: {} \n# RA: 12 h 30 m 49.4234 s\n# MJD: 57853 \n# RF: 230.0000 GHz ",
        "# MJD = 57853; FREQ = 230 GHz; SRC = {}",
    ],
)
def test_a_sources_name_is_read_whole(saved, layout):
    for name in "M87", "Sgr A*", '"Sgr A*"', "M 87", "3C 279", "J1924-2914", "":
        data = ag.read_observation(saved(f"{layout.format(name)}\n{HEADER}{EARLY}"))
        assert (data.name, data.mjd[0], data.frequency) == (name.strip('"'), 57853.125, 230)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("57853", "5.7853e4"),
        ("57853", "57853.0896"),
        ("57853", "57853,0896"),
        ("230GHz", "2.3e11 Hz"),
        ("230GHz", "230000 MHz"),
        ("#SRC", "# SRC: m87, started on MJD: 57853.125, FREQ: 0.23 THz\n#SRC"),
        (LATE, f"{LATE}# reprocessed on MJD: 58500\n"),
    ],
)
def test_statements_mean_the_same_however_they_are_written(saved, old, new):
    data = ag.read_observation(saved(TABLE.replace(old, new)))
    assert data.mjd.tolist() == [57853.125, 57853.25]
    assert data.frequency == pytest.approx(230, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# reprocessed on MJD: 58500\n" + TABLE, "line 2: .*MJD 57853, but as MJD 58500 on line 1"),
        ("# FREQ: 228 GHz\n" + TABLE, "line 2: .*230 GHz, but as 228 GHz on line 1"),
        ("# SRC: Sgr A*\n" + TABLE, r"line 2: .*M87, but as Sgr A\* on line 1"),
        (TABLE.replace("M87", "3C 279") + TABLE.replace("M87", "3C 273"), "line 5: .*from 3C 279 to 3C 273"),
        (TABLE + "# reprocessed on MJD: 58500\n" + LATE, "line 5: MJD 58500 may be a remark"),
        (TABLE + "# MJD: 57854\n" + TABLE, "line 6: .*MJD 57853, but as MJD 57854 on line 5"),
        (TABLE.replace("57853", "57853.99"), "line 1: MJD 57853.99 is over 12 hours"),
        *(
            (TABLE.replace("57853", date), f"line 1: '{date}' is not an MJD")
            for date in ("57,853", "57 853", "2017-04-10", "57853-57854", "2457853.5")
        ),
        (TABLE.replace("230GHz", "227,070 MHz"), "line 1: .*decimals or thousands"),
        (TABLE.replace("(Jy)", "(MJY)"), "line 2: .*may be mJy or MJy"),
        (TABLE.replace("Iamp(Jy)", "Iamp(mJy)").replace("(Jy)", ""), "line 2: only one of Iamp and Isigma"),
        ("# fluxes in MJy\n" + TABLE.replace("(Jy)", ""), "line 1: this may give iamp the unit 'MJy'"),
        (TABLE.replace("(Jy)", "(mJy)").replace(EARLY, ",,,,,MJy,,MJy\n"), "line 3: the unit 'MJy' contradicts"),
    ],
)
def test_statements_that_conflict_or_are_ambiguous_are_refused(saved, text, message):
    with pytest.raises(ag.FileError, match=message):
        ag.read_observation(saved(text))


def test_a_joined_table_whose_date_has_a_fraction_keeps_its_day(saved):
    data = ag.read_observation(saved(TABLE + TABLE.replace("57853", "57856.125")))
    assert data.mjd.tolist() == [57853.125, 57853.25, 57856.125, 57856.25]


def test_hours_that_are_not_utc_count_from_the_stated_instant(saved):
    with pytest.warns(ag.AccuracyWarning, match="from the instant MJD 57853.5"):
        data = ag.read_observation(saved(TABLE.replace("57853", "57853.5").replace("UTC", "h")))
    assert data.mjd.tolist() == [57853.625, 57853.75]


def test_a_date_for_only_the_later_baselines_is_refused(saved):
    with pytest.raises(ag.FileError, match=r"line 3: .*those above have no date"):
        read_baselines(saved("u v UTC\n1 2 3\n# MJD: 57854\n1 2 4\n"))


@pytest.mark.parametrize(("unit", "janskys"), [("JY", 1), ("mJy", 1e-3), ("mjy", 1e-3), ("MJy", 1e6), ("μJy", 1e-6)])
def test_flux_densities_keep_the_case_of_their_prefix(saved, unit, janskys):
    data = ag.read_observation(saved(TABLE.replace("Jy", unit)))
    assert (data.visibility[0], data.sigma[0]) == (0.5 * janskys, 0.25 * janskys)
    for header in f"name x y z SEFD({unit})", f"# name x y z SEFD\n# - m m m {unit}":
        assert ag.read_stations(saved(f"{header}\nONE 6378000 0 0 2\n"))[0].sefd == 2 * janskys


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("SEFDR SEFDL", "100 700"),
        ("SEFDL SEFDR", "700 100"),
        ("SEFDL dish SEFDR", "700 12 100"),
        ("SEFDR(Jy) SEFDL(kJy)", "100 0.7"),
    ],
)
def test_each_hands_sefd_is_found_by_its_name(saved, names, cells):
    (station,) = ag.read_stations(saved(f"# name x y z {names}\nONE 6378000 0 0 {cells}\n"))
    np.testing.assert_allclose([station.sefd, station.sefd_ratio], [500, 1 / 7])


def test_an_sefd_of_both_hands_is_not_taken_for_one_hands(saved):
    (station,) = ag.read_stations(saved("name x y z SEFD SEFDR SEFDL\nONE 6378000 0 0 500 100 700\n"))
    assert station.sefd == 500
