"""UVFITS against AIPS Memo 117. The files that are read are put together here, without the package's writer."""

from dataclasses import replace
from itertools import combinations

import erfa
import numpy as np
import pytest
from astropy.io import fits

import aartgpu as ag

DAY = 57849
RA = 187.7
DEC = 12.4
HERTZ = 230e9
LIGHT_SPEED = 299792458.0
NAMES = ["AA", "LM", "PV"]
PLACES = np.array(
    [[2225061.0, -5440060, -2481681], [-768716, -5988507, 2063355], [5088968, -301681, 3825012]],
)
# Three baselines at four times.
FIRST = np.tile([1, 1, 2], 4)
SECOND = np.tile([2, 3, 3], 4)
DAYS = np.repeat([0.125, 0.15, 0.2, 1.1], 3)
STOKES = np.array([2 + 1j, 0.3 - 0.1j, 0.2j, 0.05])
I, Q, U, V = STOKES  # noqa: E741
CIRCULAR = np.array([I + V, I - V, Q + 1j * U, Q - 1j * U])


def equatorial_baselines():
    """In light seconds, toward the source's hour circle, the east and the pole."""
    x, y, z = (PLACES[FIRST - 1] - PLACES[SECOND - 1]).T / LIGHT_SPEED
    turned = (x + 1j * y) * np.exp(1j * (erfa.gmst82(2400000.5 + DAY, DAYS) - np.radians(RA)))
    return turned.real, turned.imag, z


TOWARD, EAST, POLAR = equatorial_baselines()
NORTH = POLAR * np.cos(np.radians(DEC)) - TOWARD * np.sin(np.radians(DEC))


def table(name, columns, version=1, **keywords):
    made = [fits.Column(title, kind, array=np.array(values)) for title, (kind, values) in columns.items()]
    unit = fits.BinTableHDU.from_columns(made, name=name, ver=version)
    unit.header.update(keywords)
    return unit


def antennas(names=NAMES, places=PLACES, feeds="RRR", version=1, more=None, **keywords):
    columns = {
        "ANNAME": ("8A", names),
        "STABXYZ": ("3D", places),
        "NOSTA": ("1J", [1, 2, 3]),
        "POLTYA": ("1A", list(feeds)),
        **(more or {}),
    }
    return table("AIPS AN", columns, version, **{"RDATE": "2017-04-06", "XYZHAND": "RIGHT", **keywords})


def setups(*offsets):
    count = len(offsets)
    columns = {
        "FRQSEL": ("1J", range(1, count + 1)),
        "IF FREQ": ("2D", [[offset - 1e9, offset + 1e9] for offset in offsets]),
        "CH WIDTH": ("2E", [[1e8, 1e8]] * count),
    }
    return table("AIPS FQ", columns)


def sources(epoch=2000.0, offset=0.0):
    columns = {
        "ID. NO.": ("1J", [4, 2]),
        "SOURCE": ("16A", ["3C279", "M87"]),
        "RAEPO": ("1D", [194.0, RA - 360]),
        "DECEPO": ("1D", [-5.8, DEC]),
        "EPOCH": ("1D", [2000.0, epoch]),
        "FREQOFF": ("2D", [[0, 0], [offset, offset]]),
    }
    return table("AIPS SU", columns)


def flags(*entries, version=1, kind="4X"):
    everything = {
        "SOURCE": ("1J", 0),
        "SUBARRAY": ("1J", 0),
        "FREQ ID": ("1J", -1),
        "ANTS": ("2J", [0, 0]),
        "TIME RANGE": ("2E", [0, 9999]),
        "IFS": ("2J", [0, 0]),
        "CHANS": ("2J", [0, 0]),
        "PFLAGS": (kind, [True] * 4),
    }
    columns = {
        title: (form, [entry.get(title, value) for entry in entries]) for title, (form, value) in everything.items()
    }
    return table("AIPS FG", columns, version)


@pytest.fixture
def build(tmp_path):
    """Write 12 rows of 2 IFs and 3 channels with unit weights. A parameter that is set to None is left out."""

    def write(*tables, products=CIRCULAR, parameters=None, history=None, **keywords):
        values = np.broadcast_to(np.reshape(products, (-1, 1, 1, np.shape(products)[-1])), (12, 2, 3, 4))
        data = np.stack([values.real, values.imag, np.ones(values.shape)], axis=-1)[:, None, None]
        named = {"DATE": DAYS, "UU": EAST, "VV": NORTH, "WW": 0, "BASELINE": 256 * FIRST + SECOND, **(parameters or {})}
        named = {name: np.broadcast_to(each, 12) for name, each in named.items() if each is not None}
        unit = fits.GroupsHDU(fits.GroupData(data, bitpix=-32, parnames=list(named), pardata=list(named.values())))
        axes = [
            ("COMPLEX", 1, 1),
            ("STOKES", -1, -1),
            ("FREQ", HERTZ, 1e8),
            ("IF", 1, 1),
            ("RA", RA, 1),
            ("DEC", DEC, 1),
        ]
        for k, (name, value, step) in enumerate(axes, 2):
            unit.header.update({f"CTYPE{k}": name, f"CRVAL{k}": value, f"CDELT{k}": step, f"CRPIX{k}": 1})
        unit.header.update(OBJECT="M87", CRPIX4=2)
        given = {each.name for each in tables}
        defaults = [each for each in (antennas(), setups(0)) if each.name not in given]
        path = tmp_path / "data.uvfits"
        fits.HDUList([unit, *defaults, *tables]).writeto(path, overwrite=True)
        # The header is edited as bytes, since Astropy would rescale the data to suit it.
        content = path.read_bytes()
        with path.open("rb") as file:
            header = fits.Header.fromfile(file)
            start = file.tell()
        header.update(PZERO1=2400000.5 + DAY, **keywords)
        if history:
            header.add_history(history)
        path.write_bytes(header.tostring().encode() + content[start:])
        return path

    return write


def stokes_of(data):
    return np.transpose([data.stokes(name).visibility for name in "IQUV"])


def assert_is_whole(data):
    assert data.first.tolist() == [NAMES[k - 1] for k in FIRST]
    assert data.second.tolist() == [NAMES[k - 1] for k in SECOND]
    assert (data.name, data.ra, data.dec) == ("M87", pytest.approx(RA), pytest.approx(DEC))
    np.testing.assert_allclose(86400 * (data.mjd - DAY - DAYS), 0, atol=0.01)
    np.testing.assert_allclose([data.u, data.v], 230 * np.array([EAST, NORTH]), atol=1e-5)
    np.testing.assert_allclose(stokes_of(data), np.tile(STOKES, (12, 1)), atol=1e-6)
    np.testing.assert_allclose(data.sigma, 12**-0.5, rtol=1e-6)
    places = {station.name: station.place for station in data.stations}
    np.testing.assert_allclose([places[name] for name in NAMES], PLACES, atol=1e-3)


def test_a_station_with_a_space_in_its_name_keeps_its_place(build, tmp_path):
    data = ag.read_uvfits(build(antennas(["AA", "LM", "PICO VEL"])))
    assert data.stations[2] == ag.Station("PICO VEL", PLACES[2])
    for name in "PICO VEL", "Pico Veleta (30 m) Ø":
        second = np.where(data.second == "PICO VEL", name, data.second)
        renamed = replace(data, second=second, stations=[*data.stations[:2], ag.Station(name, PLACES[2])])
        ag.write_uvfits(renamed, tmp_path / "again.uvfits", overwrite=True)
        assert ag.read_uvfits(tmp_path / "again.uvfits").stations == renamed.stations


@pytest.mark.parametrize("centre", [0, 6378000])
@pytest.mark.parametrize(
    ("place", "more", "cause"),
    [
        ([1e8, 0, 0], {}, "from the Earth's centre"),
        ([np.nan, 0, 0], {}, "finite"),
        ([0, 0, 0], {"MNTSTA": ("1J", [0, 0, 2])}, "ORBPARM"),
        ([0, 0, 0], {"MNTSTA": ("1J", [0, 0, 2]), "ORBPARM": ("6D", np.eye(3, 6, -2))}, "meets the ground"),
    ],
)
def test_a_place_that_is_lost_is_warned_of_and_spoils_no_other(build, centre, place, more, cause):
    path = build(antennas(places=[*PLACES[:2], place], more=more, ARRAYX=centre))
    with pytest.warns(ag.AccuracyWarning, match=f"station 'PV' is left unknown .*{cause}"):
        data = ag.read_uvfits(path)
    assert list(data.stations) == [ag.Station("AA", PLACES[0]), ag.Station("LM", PLACES[1])]


def relative_to(centre):
    """The places as the memo gives them with an array's centre: relative to it, and turned to its longitude."""
    return (PLACES - centre) @ erfa.rz(np.arctan2(centre[1], centre[0]), np.eye(3)).T


MIRROR = np.array([1, -1, 1])
CENTRE = dict(zip(("ARRAYX", "ARRAYY", "ARRAYZ"), PLACES[0], strict=True))
IN_TAI = {"DATE": DAYS + 37 / 86400}
LATE = DAYS > 0.16
OTHER_ARRAY = {"names": ["A", "B", "C"], "places": PLACES[::-1]}
# Each says the same as the plain file, in another way that the memo allows.
EQUIVALENT = {
    "plain": ([], {}),
    "source table": ([sources()], dict(parameters={"SOURCE": 2}, OBJECT="MULTI", CRVAL6=0.0, CRVAL7=0.0)),
    "source table left over": ([sources()], {}),
    "source's frequency": ([sources(offset=5e9)], dict(parameters={"SOURCE": 2}, CRVAL4=HERTZ - 5e9)),
    "other source flagged": ([sources(), flags({"SOURCE": 4})], dict(parameters={"SOURCE": 2})),
    "second set-up": ([setups(-9e9, 0)], dict(parameters={"FREQSEL": 2})),
    "DATUTC": ([antennas(TIMSYS="IAT", DATUTC=37.0)], dict(parameters=IN_TAI)),
    "IATUTC": ([antennas(TIMESYS="IAT", IATUTC=37.0)], dict(parameters=IN_TAI)),
    "leap seconds": ([antennas(TIMSYS="IAT")], dict(parameters=IN_TAI)),
    "IATUTC in UTC": ([antennas(TIMSYS="UTC", IATUTC=37.0)], {}),
    "left-handed": ([antennas(places=PLACES * MIRROR, XYZHAND="LEFT")], {}),
    "left-handed, unsaid": ([antennas(places=PLACES * MIRROR, XYZHAND="")], {}),
    "right-handed, unsaid": ([antennas(XYZHAND="")], {}),
    "array centre": ([antennas(places=relative_to(PLACES[0]), **CENTRE)], {}),
    "SUBARRAY": ([antennas(**OTHER_ARRAY), antennas(version=2)], dict(parameters={"SUBARRAY": 2})),
    "subarray in BASELINE": (
        [antennas(**OTHER_ARRAY), antennas(version=3)],
        dict(parameters={"BASELINE": 256 * FIRST + SECOND + 0.02}),
    ),
    "two subarrays": (
        [antennas(), antennas(NAMES[::-1], PLACES[::-1], version=2)],
        dict(parameters={"BASELINE": np.where(LATE, 256 * (4 - FIRST) + 4 - SECOND + 0.01, 256 * FIRST + SECOND)}),
    ),
    "NCP": ([], dict(parameters={"VV": -TOWARD, "WW": POLAR}, PTYPE2="UU---NCP", PTYPE3="VV---NCP", PTYPE4="WW---NCP")),
    "scaled baselines": ([], dict(parameters={"UU": EAST * HERTZ}, PSCAL2=1 / HERTZ, PTYPE2="UU-L-SIN")),
    "BSCALE and BZERO": (
        [],
        dict(products=(CIRCULAR - 3 - 3j) / 2, BSCALE=2.0, BZERO=3.0, history="AIPS WTSCAL = 2.0E-01 / weights"),
    ),
    "mJy": ([], dict(products=1e3 * CIRCULAR, BUNIT="mJy", history="AIPS WTSCAL = 1.0E-06")),
    "reference pixel of RA": ([], dict(CRPIX6=0.0, EQUINOX="J2000")),
    "flags taken back": ([flags({"ANTS": [9, 0]}, version=2), flags({}, version=1)], {}),
    "flags of others": (
        [flags({"SUBARRAY": 2}, {"FREQ ID": 2}, {"TIME RANGE": [0, 0]}, {"PFLAGS": [False] * 4})],
        dict(parameters={"FREQSEL": 1}),
    ),
}


@pytest.mark.parametrize("case", EQUIVALENT)
def test_every_way_of_saying_the_same_reads_the_same(build, case):
    tables, options = EQUIVALENT[case]
    assert_is_whole(ag.read_uvfits(build(*tables, **options)))


@pytest.mark.parametrize("kind", ["4X", "4L"])
@pytest.mark.parametrize(
    ("entry", "is_flagged"),
    [
        ({"ANTS": [2, 0]}, (FIRST == 2) | (SECOND == 2)),
        ({"ANTS": [0, 3]}, SECOND == 3),
        ({"ANTS": [3, 1]}, (FIRST == 1) & (SECOND == 3)),
        ({"TIME RANGE": [0.15, 0.2]}, (DAYS == 0.15) | (DAYS == 0.2)),
        ({"TIME RANGE": [1, 2], "ANTS": [1, 0], "SUBARRAY": 1, "SOURCE": 1}, (DAYS > 1) & (FIRST == 1)),
    ],
)
def test_flags_take_away_their_rows(build, entry, is_flagged, kind):
    data = ag.read_uvfits(build(flags(entry, kind=kind)))
    assert data.u == pytest.approx(230 * EAST[~is_flagged], abs=1e-5)


def test_flags_choose_ifs_channels_and_products(build):
    path = build(flags({"IFS": [2, 0], "CHANS": [0, 2]}, {"ANTS": [1, 2], "PFLAGS": [False, True, False, False]}))
    data = ag.read_uvfits(path)
    one_hand = SECOND == 2
    assert data.sigma == pytest.approx(np.where(one_hand, 4**-0.5, 8**-0.5))
    assert data.visibility == pytest.approx(np.where(one_hand, I + V, I))
    assert data.u == pytest.approx(np.mean([228.9, 229, 229.1, 231.1]) * EAST, abs=1e-5)
    with pytest.raises(ag.FileError, match="are flagged"):
        ag.read_uvfits(path, ifs=[1], channels=[0, 1])


def test_flags_leave_one_source_and_count_from_the_reference_date(build):
    flagged = flags({"SOURCE": 4}, {"TIME RANGE": [2.19, 2.21]})
    data = ag.read_uvfits(build(sources(), antennas(RDATE="2017-04-04"), flagged, parameters={"SOURCE": 4 - 2 * LATE}))
    assert (data.name, data.mjd - DAY) == ("M87", pytest.approx([1.1] * 3))


def test_b1950_becomes_j2000_with_its_north(build):
    def precessed(ra, dec):
        return erfa.fk45z(np.radians(ra), np.radians(dec), 1950.0)

    ra, dec = precessed(90, 60)
    north = erfa.pas(ra, dec, *precessed(90, 60.001))
    data = ag.read_uvfits(build(CRVAL6=90.0, CRVAL7=60.0, EPOCH=1950.0))
    assert (data.ra, data.dec) == pytest.approx(np.degrees([ra, dec]), abs=1e-5)
    assert abs(north) > 0.009
    assert data.v + 1j * data.u == pytest.approx(230 * (NORTH + 1j * EAST) * np.exp(1j * north), abs=1e-4)
    _, q, u, _ = stokes_of(data)[0]
    assert q + 1j * u == pytest.approx((Q + 1j * U) * np.exp(2j * north), abs=1e-5)
    assert ag.read_uvfits(build(sources(epoch=1950), parameters={"SOURCE": 2})).ra == pytest.approx(
        np.degrees(precessed(RA, DEC)[0]), abs=1e-5
    )


@pytest.mark.parametrize("feeds", ["XRR", "RXR", "XXR"])
def test_mixed_feeds_give_the_stokes_parameters(build, feeds):
    # From the fields' correlations <XX> = I + Q, <XY> = U + iV, with R and L = (X ± iY) / √2.
    linear_circular = np.array(
        [I + Q + V - 1j * U, U - 1j * V + 1j * (I - Q), I + Q - V + 1j * U, U - 1j * (V + I - Q)]
    )
    circular_linear = np.array(
        [I + Q + V + 1j * U, U + 1j * V - 1j * (I - Q), U + 1j * (V + I - Q), I + Q - V - 1j * U]
    )
    products = {
        "RR": CIRCULAR,
        "XX": [I + Q, I - Q, U + 1j * V, U - 1j * V],
        "XR": linear_circular / np.sqrt(2),
        "RX": circular_linear / np.sqrt(2),
    }
    rows = [products[feeds[first - 1] + feeds[second - 1]] for first, second in zip(FIRST, SECOND, strict=True)]
    with pytest.warns(ag.AccuracyWarning, match="rotation of the feeds"):
        assert_is_whole(ag.read_uvfits(build(antennas(feeds=feeds), products=rows)))


@pytest.mark.parametrize(
    ("tables", "keywords", "message"),
    [
        ([antennas(feeds="XRR")], {}, "taken to have been converted"),
        ([antennas(feeds="XXX")], {}, "as its Stokes axis labels them"),
        ([antennas(TIMSYS="UTC", DATUTC=37.0)], {}, "DATUTC of 37 s"),
        ([table("AIPS SN", {"REAL1": ("1E", [2])})], {}, r"calibration tables \(AIPS SN\)"),
        ([table("AIPS FO", {"DOPPOFF": ("1E", [2e6])})], {}, "AIPS FO"),
        ([], {"BUNIT": "UNCALIB"}, "BUNIT is UNCALIB"),
    ],
)
def test_what_a_file_leaves_in_doubt_is_named(build, tables, keywords, message):
    with pytest.warns(ag.AccuracyWarning, match=message):
        assert_is_whole(ag.read_uvfits(build(*tables, **keywords)))


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ([sources()], dict(parameters={"SOURCE": 2 + 2 * LATE}), r"several sources \(M87, 3C279\)"),
        ([sources()], dict(parameters={"SOURCE": 3}), "source 3, which its AIPS SU table lacks"),
        ([sources(epoch=-1)], dict(parameters={"SOURCE": 2}), "equinox is -1"),
        ([setups(0, 9e9)], dict(parameters={"FREQSEL": 1 + LATE}), "several frequency set-ups"),
        ([setups(0, 9e9)], {}, "no parameter FREQSEL"),
        ([], dict(parameters={"SUBARRAY": 2}), "subarray 2"),
        ([antennas(), antennas(NAMES[::-1], version=2)], dict(parameters={"SUBARRAY": 1 + LATE}), "different places"),
        ([antennas(["AA", "AA", "PV"])], {}, "name 'AA' to several"),
        ([antennas(TIMSYS="GPS")], {}, "time system is GPS"),
        ([antennas(feeds="XRR"), flags({"PFLAGS": [False, False, True, True]})], {}, "needs all four products"),
        ([], dict(BUNIT="K"), "BUNIT is 'K'"),
        ([], dict(PTYPE2="UU---TAN"), "UU---TAN"),
        ([], dict(RADESYS="GAPPT"), "GAPPT"),
        ([], dict(CROTA7=30.0), "CROTA = 30"),
        ([], dict(CUNIT4="GHz"), "GHZ"),
    ],
)
def test_what_is_ambiguous_is_refused_by_name(build, tables, options, message):
    with pytest.raises(ag.FileError, match=message):
        ag.read_uvfits(build(*tables, **options))


def test_a_name_ends_at_its_nul(build):
    path = build(sources(), parameters={"SOURCE": 2}, OBJECT="MULTI")
    content = path.read_bytes()
    for clean, dirty in (b"AA\0\0\0\0", b"AA\0\x90\x7fx"), (b"LM\0\0\0", b"LM\0ab"), (b"M87\0\0\0", b"M87\0\xffz"):
        assert clean in content
        content = content.replace(clean, dirty)
    path.write_bytes(content)
    assert_is_whole(ag.read_uvfits(path))


def test_an_orbit_is_of_the_reference_date(build):
    more = {"MNTSTA": ("1J", [0, 0, 2]), "ORBPARM": ("6D", [[np.nan] * 6] * 2 + [[2.6e7, 0.1, 80, 20, 30, 40]])}
    orbit = ag.read_uvfits(build(antennas(more=more, RDATE="2017-04-01"))).stations[2].place
    assert orbit == ag.Orbit(2.6e4, eccentricity=0.1, inclination=80, node=20, periapsis=30, anomaly=40, mjd=DAY - 5)


def point_source(array):
    """A polarized point off the centre, on rows of which a random half are reversed."""
    rows = ag.coverage(array, ag.Schedule(8, 7200))
    is_reversed = np.random.default_rng(0).random(len(rows)) < 0.5
    sign = np.where(is_reversed, -1, 1)
    fringe = np.exp(2j * np.pi * sign * (0.03 * rows.u + 0.05 * rows.v))
    return replace(
        rows,
        first=np.where(is_reversed, rows.second, rows.first),
        second=np.where(is_reversed, rows.first, rows.second),
        u=sign * rows.u,
        v=sign * rows.v,
        visibility=fringe,
        polarized={name: (flux * fringe, rows.sigma) for name, flux in zip("QUV", (0.3, 0.2, 0.1), strict=True)},
    )


@pytest.mark.parametrize("array", ["eht", "bhex"])
def test_a_written_file_is_as_the_memo_requires(tmp_path, array):
    data = point_source(array)
    ag.write_uvfits(data, tmp_path / "a.uvfits")
    with fits.open(tmp_path / "a.uvfits", memmap=False) as units:
        groups = units[0].data
        stations = units["AIPS AN"]
        elements = stations.data["ORBPARM"][stations.data["MNTSTA"] != 2]
    keywords = "EXTVER ARRAYX ARRAYY ARRAYZ GSTIA0 DEGPDY FREQ RDATE POLARX POLARY UT1UTC DATUTC TIMESYS TIMSYS ARRNAM "
    keywords += "XYZHAND FRAME NUMORB NO_IF NOPCAL POLTYPE FREQID"
    columns = "ANNAME STABXYZ ORBPARM NOSTA MNTSTA STAXOF POLTYA POLAA POLCALA POLTYB POLAB POLCALB"
    assert set(keywords.split()) <= set(stations.header)
    assert set(columns.split()) <= set(stations.columns.names)
    assert elements.shape[1] == stations.header["NUMORB"]
    assert np.isnan(elements).all()

    first, second = np.divmod(groups.par("BASELINE").astype(int), 256)
    assert (first < second).all()
    uvw = 230 * np.transpose([groups.par(f"{axis}---SIN") for axis in ("UU", "VV", "WW")])
    held = dict(zip(zip(groups.par("DATE"), first, second, strict=True), uvw, strict=True))
    sums = [
        held[time, a, b] + held[time, b, c] - held[time, a, c]
        for time in np.unique(groups.par("DATE"))
        for a, b, c in combinations(range(1, 13), 3)
        if {(time, a, b), (time, b, c), (time, a, c)} <= held.keys()
    ]
    assert len(sums) > 100
    np.testing.assert_allclose(sums, 0, atol=1e-5)

    real, imaginary, weight = groups.data.reshape(-1, 4, 3).T
    fringe = np.exp(2j * np.pi * uvw[:, :2] @ [0.03, 0.05])
    np.testing.assert_allclose(real + 1j * imaginary, np.outer([1.1, 0.9, 0.3 + 0.2j, 0.3 - 0.2j], fringe), atol=1e-5)
    np.testing.assert_allclose(weight**-0.5, np.tile(np.sqrt(2) * data.sigma, (4, 1)), rtol=1e-6)


def test_rows_come_back_as_they_were_if_a_numbering_allows_it(tmp_path):
    rows = replace(ag.coverage("bhex", ag.Schedule(8, 7200)), visibility=np.array(1j))
    ag.write_uvfits(rows, tmp_path / "a.uvfits")
    back = ag.read_uvfits(tmp_path / "a.uvfits")
    assert back.first.tolist() == rows.first.tolist()
    assert back.visibility == pytest.approx(rows.visibility)


@pytest.mark.parametrize("name", "QUV")
def test_a_stokes_parameter_stays_what_it_is(tmp_path, name):
    data = point_source("eht2017").stokes(name)
    ag.write_uvfits(data, tmp_path / "a.uvfits")
    back = ag.read_uvfits(tmp_path / "a.uvfits")
    assert fits.getval(tmp_path / "a.uvfits", "CRVAL3") == 1 + "IQUV".index(name)
    assert (back.stokes_parameter, back.polarized) == (name, {})
    assert back.visibility == pytest.approx(abs(data.visibility) * np.exp(2j * np.pi * (0.03 * back.u + 0.05 * back.v)))
    assert back.sigma == pytest.approx(data.sigma)


@pytest.mark.parametrize("errors", [{"Q": 1}, {"Q": 1, "U": 2}, {"V": 3}])
def test_polarization_that_circular_feeds_cannot_hold_comes_back(tmp_path, errors):
    data = point_source("eht2017")
    polarized = {name: (data.polarized[name][0], factor * data.sigma) for name, factor in errors.items()}
    ag.write_uvfits(replace(data, polarized=polarized), tmp_path / "a.uvfits")
    back = ag.read_uvfits(tmp_path / "a.uvfits")
    assert back.polarized.keys() == polarized.keys()
    for name, pair in polarized.items():
        np.testing.assert_allclose(np.abs(back.polarized[name]), np.abs(pair), rtol=1e-6)


@pytest.mark.parametrize("placed", [0, 3])
def test_stations_need_no_places(tmp_path, placed):
    rows = ag.coverage("eht2017", ag.Schedule(8, 7200))
    with pytest.warns(ag.AccuracyWarning, match="places of .*LM.* are unknown"):
        ag.write_uvfits(replace(rows, stations=rows.stations[:placed]), tmp_path / "a.uvfits")
    back = ag.read_uvfits(tmp_path / "a.uvfits")
    assert set(back.stations) == set(rows.stations[:placed])
    assert back.u == pytest.approx(rows.u)
    has_w = np.isin([rows.first, rows.second], [station.name for station in back.stations]).all(axis=0)
    assert (fits.getdata(tmp_path / "a.uvfits").par("WW---SIN") != 0).tolist() == has_w.tolist()


@pytest.mark.filterwarnings("ignore:The places of")
@pytest.mark.parametrize(
    "name", ["Sgr A★", "a\\b", "\\u2605", " M87 \U0001f573 ", "it's / $x^$ &", "é'&" * 40, "", "a\nb"]
)
def test_names_come_back_as_they_were_typed(tmp_path, name):
    stations = ["A\\n", "Pico Veleta", "Pico Veleta 2", "Pico~2", "Ø", name or "$"]
    data = ag.Observation(
        np.full(5, DAY), stations[:-1], stations[1:], 1, 1, 1, 1, 230, bandwidth=2, name=name, ra=RA, dec=DEC
    )
    ag.write_uvfits(data, tmp_path / "a.uvfits")
    back = ag.read_uvfits(tmp_path / "a.uvfits")
    assert (back.name, [*back.first, back.second[-1]]) == (name, stations)
    assert len(set(fits.getdata(tmp_path / "a.uvfits", "AIPS AN")["ANNAME"])) == 6
