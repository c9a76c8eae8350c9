"""UVFITS and tables, against eht-imaging, pyuvdata, and files that are put together by hand."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from support.helpers import PAPER_FLOW

import aartgpu as ag

SKY = ag.Sky(0.7, 37, mjd=57849)
SCHEDULE = ag.Schedule(26, 3600, 100, days=[0.05])


@pytest.fixture(scope="module")
def image():
    source = ag.JohnsonSU(cutoff=5, steepness=2) + 0.3 * ag.HotSpot(5, 1, 40)
    camera = ag.Camera.for_baselines(ag.View(0.9, 50), 120, 2, 24, tolerance=1e-4, source=source)
    return camera.render(source, PAPER_FLOW, polarization=ag.Polarization((0.5, 0.2, 0.1)))


def keyed(first, second, mjd, *columns):
    """eht-imaging sorts the rows, and turns some baselines round. So u comes as an imaginary number."""
    order = np.lexsort([*np.sort([first, second], axis=0), np.round(mjd, 5)])
    return np.where(first < second, columns, np.conj(columns))[:, order]


def test_eht_imaging_reads_our_file_and_sees_our_fits_image_as_we_do(image, tmp_path):
    ehtim = pytest.importorskip("ehtim")
    seen = ag.observe(image, ag.coverage("eht2017", SCHEDULE, SKY), SKY, noise=False)
    ag.write_uvfits(seen, tmp_path / "a.uvfits")
    ag.write_fits(image, tmp_path / "a.fits", SKY, 512)
    read = ehtim.obsdata.load_uvfits(str(tmp_path / "a.uvfits"))
    picture = ehtim.image.load_fits(str(tmp_path / "a.fits"), pulse=ehtim.observing.pulses.deltaPulse2D)
    ours = seen.visibility, seen.polarized["Q"][0], seen.polarized["U"][0]
    for theirs, tolerance in (read, 1e-6), (picture.observe_same_nonoise(read, ttype="direct"), 1e-4):
        data = theirs.data
        got = keyed(
            data["t1"],
            data["t2"],
            theirs.mjd + data["time"] / 24,
            data["vis"],
            data["qvis"],
            data["uvis"],
            data["sigma"],
            data["u"] / 1e10j,
        )
        np.testing.assert_allclose(
            got, keyed(seen.first, seen.second, seen.mjd, *ours, seen.sigma, seen.u / 10j), atol=tolerance
        )
    times, u, _ = ehtim.observing.obs_helpers.compute_uv_coordinates(
        ehtim.array.Array(read.tarr),
        "AA",
        "LM",
        24 * ((pair := seen.select(pairs=[("AA", "LM")])).mjd - 57849),
        57849,
        SKY.ra / 15,
        SKY.dec,
        230e9,
        elevmin=0,
        elevmax=90,
    )
    assert len(times) == len(pair) and u / 1e9 == pytest.approx(pair.u, abs=1e-3)


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
def test_eht_imaging_reads_a_file_whose_stations_have_no_places(tmp_path):
    ehtim = pytest.importorskip("ehtim")
    rows = ag.coverage("eht2017", SCHEDULE, SKY)
    rows = replace(rows, visibility=np.exp(1j * rows.u), stations=())
    with pytest.warns(ag.AccuracyWarning, match="places of AA, AP"):
        ag.write_uvfits(rows, tmp_path / "a.uvfits")
    data = ehtim.obsdata.load_uvfits(str(tmp_path / "a.uvfits")).data
    assert data["vis"] == pytest.approx(np.exp(1e-9j * data["u"]), abs=1e-5)
    assert np.sort(data["sigma"]) == pytest.approx(np.sort(rows.sigma))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("array", ["eht2017", "bhex"])
def test_pyuvdata_reads_our_file(image, tmp_path, array):
    pyuvdata = pytest.importorskip("pyuvdata")
    from astropy.utils import iers

    seen = ag.observe(image, ag.coverage(array, SCHEDULE, SKY), SKY)
    ag.write_uvfits(seen, tmp_path / "a.uvfits")
    with iers.conf.set_temp("auto_download", False):
        read = pyuvdata.UVData.from_file(str(tmp_path / "a.uvfits"))
    # It turns each baseline round, and conjugates it.
    assert read.data_array[:, 0, :2].mean(axis=1).conj() == pytest.approx(seen.visibility, abs=1e-6)
    assert -read.uvw_array[:, 0] * 230 / 299792458 == pytest.approx(seen.u, abs=1e-5)
    assert read.data_array[:, 0, 2:].mean(axis=1).conj() == pytest.approx(seen.polarized["Q"][0], abs=1e-6)
    assert read.time_array - 2400000.5 == pytest.approx(seen.mjd, abs=1e-7, rel=0)
    assert read.nsample_array[:, 0, :2].sum(axis=1) ** -0.5 == pytest.approx(seen.sigma)
    assert [read.telescope.antenna_names[k - 1] for k in read.ant_2_array] == seen.second.tolist()


def test_an_orbit_and_a_single_hand_come_back(image, tmp_path):
    seen = ag.observe(image, ag.coverage("bhex", SCHEDULE, SKY), SKY)
    single = np.where(seen.first == "JC", np.nan, 1)
    polarized = {
        name: (single * seen.polarized.get(name, seen.polarized["Q"])[0], single * seen.sigma) for name in "QUV"
    }
    ag.write_uvfits(seen := replace(seen, polarized=polarized), tmp_path / "a.uvfits")
    back = ag.read_observation(tmp_path / "a.uvfits")
    np.testing.assert_allclose(
        [*back.polarized.values(), (back.visibility, back.sigma)],
        [*polarized.values(), (seen.visibility, seen.sigma)],
        atol=1e-6,
    )
    again = ag.coverage(back.stations, SCHEDULE, SKY).select(pairs=[("AA", "BHEX")])
    assert again.u == pytest.approx(seen.select(pairs=[("AA", "BHEX")]).u, abs=1e-6)
    with pytest.raises(ag.FileError, match="exists already"):
        ag.write_uvfits(seen, tmp_path / "a.uvfits")


STOKES = np.array([2 + 1j, 0.3 - 0.1j, 0.2j, 0.05])
FEEDS = {
    1: np.eye(4),
    -1: [[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1j, 0], [0, 1, -1j, 0]],
    -5: [[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, 1, 1j], [0, 0, 1, -1j]],
}


def by_hand(path, code=-1, numbering="256"):
    """Four rows of 2 IFs and 3 channels: whole, with one hand, flagged, and an autocorrelation."""
    values = np.dot(FEEDS[code], STOKES) * np.array([[1, 2, 3], [4, 5, 6]])[..., None]
    data = np.tile(np.stack([values.real, values.imag, np.ones(values.shape)], axis=-1), (4, 1, 1, 1, 1, 1, 1))
    data[1, ..., 1:, 2], data[2, ..., 2], data[0, 0, 0, 1, 2] = 0, -1, np.nan
    first, second = np.array([3, 7, 3, 7]), np.array([7, 3, 7, 7])
    ends = {
        "256": [("BASELINE", 256 * first + second)],
        "2048": [("BASELINE", 65536 + 2048 * first + second)],
        "pair": [("ANTENNA1", first), ("ANTENNA2", second)],
    }
    named = [("UU", np.full(4, 0.01)), ("VV", np.full(4, -0.02)), ("DATE", np.full(4, 0.25)), *ends[numbering]]
    unit = fits.GroupsHDU(
        fits.GroupData(data, bitpix=-32, parnames=[name for name, _ in named], pardata=[each for _, each in named])
    )
    for k, (name, value, step) in enumerate(
        [
            ("COMPLEX", 1, 1),
            ("STOKES", code, np.sign(code)),
            ("FREQ", 200e9, 1e9),
            ("IF", 1, 1),
            ("RA", -10, 1),
            ("DEC", 5, 1),
        ],
        2,
    ):
        unit.header.update({f"CTYPE{k}": name, f"CRVAL{k}": value, f"CDELT{k}": step, f"CRPIX{k}": 1})
    columns = {"ANNAME": ("8A", ["P", "Q"]), "NOSTA": ("1J", [7, 3]), "STABXYZ": ("3D", np.zeros((2, 3)))}
    bands = {"IF FREQ": ("2D", [[0, 6e9]]), "CH WIDTH": ("2E", [[1e9, 1e9]])}
    tables = [
        fits.BinTableHDU.from_columns(
            [fits.Column(key, kind, array=each) for key, (kind, each) in table.items()], name=name
        )
        for name, table in (("AIPS AN", columns), ("AIPS FQ", bands))
    ]
    fits.HDUList([unit, *tables]).writeto(path)
    fits.setval(path, "PZERO3", value=2457849.5)
    return path


@pytest.mark.parametrize(("code", "numbering"), [(-1, "256"), (-5, "2048"), (1, "pair")])
def test_every_kind_of_feed_and_numbering_gives_the_same_stokes_parameters(tmp_path, code, numbering):
    data = ag.read_uvfits(path := by_hand(tmp_path / "a.uvfits", code, numbering))
    assert (data.first.tolist(), data.second.tolist(), data.mjd.tolist(), data.ra) == (
        ["Q", "P"],
        ["P", "Q"],
        [57849.25] * 2,
        350,
    )
    assert [data.stokes(name).visibility[0] for name in "IQUV"] == pytest.approx(3 * STOKES, abs=1e-6)
    assert (
        data.visibility[1] == pytest.approx(3.5 * np.dot(FEEDS[code], STOKES)[0], abs=1e-6)
        and len(data.stokes("U")) == 1
    )
    assert data.sigma == pytest.approx([(5 if code > 0 else 10) ** -0.5, 6**-0.5])
    assert (data.frequency, data.bandwidth, *data.u) == pytest.approx((204, 6, 2.032, 2.04))
    one = ag.read_uvfits(path, ifs=[1], channels=[1])
    assert (one.frequency, one.v[0], one.visibility[0]) == pytest.approx((207, -4.14, 5 * STOKES[0]))


@pytest.mark.parametrize("seed", range(12))
def test_a_damaged_file_is_one_line(tmp_path, seed):
    whole, random = by_hand(path := tmp_path / "a.uvfits").read_bytes(), np.random.default_rng(seed)
    path.write_bytes(whole[: random.integers(0, len(whole) - 2880)])
    with pytest.raises(ag.FileError) as error:
        ag.read_uvfits(path)
    assert "\n" not in str(error.value) and str(path) in str(error.value)


TABLE = """#SRC:M87,DATE(MJD):57853,FREQ:227.0707GHz
#time(UTC),T1,T2,U(lambda),V(lambda),Iamp(Jy),Iphase(d),Isigma(Jy)
06.0,AA,PV,-4e9,5e9,0.2,-90.0,0.003
25.5,AA,AZ,2e9,-1e9,0.1,180.0,0.006
"""


@pytest.mark.parametrize("separator", [",", "  "])
def test_the_ehts_tables_are_observations(cli, tmp_path, separator):
    (path := tmp_path / "a.txt").write_text(TABLE.replace(",", separator))
    data = ag.read_observation(path)
    assert (data.name, data.frequency, data.second.tolist(), data.u.tolist()) == (
        "M87",
        227.0707,
        ["PV", "AZ"],
        [-4, 2],
    )
    assert (data.mjd.tolist(), data.visibility) == ([57853.25, 57854.0625], pytest.approx([-0.2j, -0.1]))
    assert "AA AZ PV" in cli("info", path)
    with pytest.raises(ag.InputError, match="lacks"):
        ag.write_uvfits(data, tmp_path / "a.uvfits")
    for old, new, message in (
        ("FREQ", "F", "frequency"),
        ("MJD", "DAY", "MJD"),
        ("(d)", "", "Iphase"),
        ("0.003", "0", "line 3"),
    ):
        path.write_text(TABLE.replace(old, new))
        with pytest.raises(ag.FileError, match=message):
            ag.read_observation(path)


def test_files_of_another_kind_are_named(cli, image, tmp_path):
    ag.write_fits(image, tmp_path / "image.fits", pixels=8)
    assert "not UVFITS" in cli("info", tmp_path / "image.fits", status=2)
    (tmp_path / "a.uvfits").write_text("<html>")
    with pytest.raises(ag.FileError, match="not a FITS file"):
        ag.read_uvfits(tmp_path / "a.uvfits")


@pytest.mark.parametrize(
    "text",
    [
        "ONE 6378000 0 0 500\nTWO 0 6378000 0 70 #a comment\n",
        "#NAME X Y Z SEFDR SEFDL A B C D E F G\nONE 6378000 0 0 100 700 1 1 0 0 0 0 0\n"
        "TWO 0 6378000 0 70 70 1 1 0 0 0 0 0\n",
        "sefd,z (km),y (km),x (km),name\n500,0,0,6378,ONE\n70,0,6378,0,TWO\n",
    ],
)
def test_tables_of_stations(tmp_path, text):
    (path := tmp_path / "array.txt").write_text(text)
    assert ag.read_stations(path) == [ag.Station("ONE", (6378e3, 0, 0), 500), ag.Station("TWO", (0, 6378e3, 0), 70)]
    path.write_text(text.replace("6378", "0"))
    with pytest.raises(ag.FileError, match=r"line .: ONE is 0 m"):
        ag.read_stations(path)


@pytest.mark.filterwarnings("ignore::aartgpu.AccuracyWarning")
def test_the_command_observes_on_a_schedule_or_like_a_file(cli, tmp_path):
    small = (
        "source.kind=johnson_su",
        "source.cutoff=5",
        "movie.frames=1",
        "camera.fov=24",
        "image.pixels=16",
        "observation.days=[0, 9]",
    )
    keys = [f"--set={each}" for each in small]
    printed = cli("observe", "bhex", "-o", tmp_path / "bhex", "-q", *keys)
    measured, error, true, middle = (result := ag.read_result(tmp_path / "bhex"))["observation/ring/mean"]
    assert "observed ring" in printed and "observation.png" in printed
    assert abs(measured - true) < 3 * error < 1 and abs(true - middle) < 0.5
    path = tmp_path / "bhex/observation.uvfits"
    assert ag.read_uvfits(path).visibility == pytest.approx(result["observation/visibility"], abs=1e-6)
    cli(
        "observe",
        "bhex",
        "-o",
        tmp_path / "like",
        "--like",
        path,
        "--no-figures",
        *keys[:-1],
        "--set=observation.noise=false",
    )
    noise = (result["observation/visibility"] - ag.read_result(tmp_path / "like")["observation/visibility"]) / result[
        "observation/sigma"
    ]
    assert noise.real.std() == pytest.approx(1, abs=0.06) and "BHEX" in cli("info", path)
    assert "would have no effect" in cli(
        "run", "bhex", "-o", tmp_path / "no", f"--set=observation.path={path}", status=2
    )
