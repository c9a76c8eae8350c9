"""The noise, the flux, the clock and the Stokes parameter of a simulated observation."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.time import Time
from support.helpers import small_on_purpose

import aartgpu as ag

SECONDS_PER_SUN = 4.925490947e-6  # GM/c³
SGR_A = ag.Sky(2.4, 30, ra=266.41684, dec=-29.00781, mass=4.154e6, mjd=57850.35, name="SGRA")
SKY = ag.Sky(0.7, 37)
ROWS = ag.coverage("eht2017", ag.Schedule(8, 3600, 300), SKY)
SGR_A_ROWS = ag.coverage("eht2017", ag.Schedule(1, 300), SGR_A)
DISK = ag.JohnsonSU(cutoff=5, steepness=2)


@pytest.fixture(autouse=True)
def _small_cameras():
    with small_on_purpose():
        yield


@pytest.fixture(scope="module")
def camera():
    return ag.Camera(ag.View(0.6, 150, 5.0), 24, [0.4, 0.2])


@pytest.fixture
def polarized(camera):
    return camera.render(DISK, ag.Flow(), polarization=ag.Polarization((0.5, 0.2, 0.1)))


def plasma(**keys):
    return ag.ThermalSynchrotron(1e5 * ag.PowerLaw(-0.7, 5, cutoff=6), 8e10, 10, ag.FluidField(0.6, 0, 0.8), **keys)


def direct_sum(image, rows, sky):
    return image.visibility_at(*sky.screen_baselines(rows.u, rows.v))


@pytest.mark.parametrize("seed", range(2))
def test_thermal_noise_and_written_weights_are_those_of_eht_imaging(seed, tmp_path):
    ehtim = pytest.importorskip("ehtim")
    ground = ag.named_array("eht2017")[:6]
    right, left = np.random.default_rng(seed).uniform(100, 9000, (2, len(ground))).round()
    left = left if seed else right
    table = np.zeros(len(ground), ehtim.const_def.DTARR)
    table["site"] = [station.name for station in ground]
    table["x"], table["y"], table["z"] = np.transpose([station.place for station in ground])
    table["sefdr"] = right
    table["sefdl"] = left
    theirs = ehtim.array.Array(table).obsdata(SKY.ra / 15, SKY.dec, 230e9, 2e9, 60, 7200, 0, 8, mjd=57854).data
    wanted = {frozenset([row["t1"], row["t2"]]): (row["sigma"], row["qsigma"]) for row in theirs}

    ehtim.array.Array(table).save_txt(str(tmp_path / "array.txt"))
    array = ag.read_stations(tmp_path / "array.txt")
    rows = ag.coverage(array, ag.Schedule(8, 7200, 60), SKY)
    sigma, crossed = np.transpose([wanted[frozenset(pair)] for pair in zip(rows.first, rows.second, strict=True)])
    assert rows.sigma == pytest.approx(sigma)
    assert (rows.polarized["Q"][1] if seed else rows.sigma) == pytest.approx(crossed)
    ag.write_uvfits(rows, tmp_path / "a.uvfits")
    # A weight is 1/σ² of its own hand, which has twice the variance of Stokes I.
    weights = fits.getdata(tmp_path / "a.uvfits").data.reshape(len(rows), -1, 3)[:, :2, 2]
    assert weights == pytest.approx(np.transpose([0.5 / sigma**2] * 2), rel=1e-5)


@pytest.mark.parametrize("frames", [[0.0], [180.0], [0.0, 90.0, 900.0]])
def test_a_flare_has_the_skys_flux_over_the_times_observed_whatever_the_movies_frames(camera, frames):
    flare = ag.HotSpot(6, 1.5, time=120, lifetime=40)
    movie = camera.movie(flare, ag.Flow(), frames)
    seen = ag.observe(movie, SGR_A_ROWS, SGR_A, noise=False)
    times = (np.unique(SGR_A_ROWS.mjd) - SGR_A.mjd) * 86400 / (SGR_A.mass * SECONDS_PER_SUN)
    curve = camera.movie(flare, ag.Flow(), times).light_curve().sum(axis=1)
    short = seen.select(pairs=[("AA", "AP")])
    assert abs(short.visibility) == pytest.approx(2.4 * curve / curve.mean(), rel=1e-3)
    # Other baselines at the same times leave the scale alone, and so does the order of the rows.
    alone = ag.observe(movie, short, SGR_A, noise=False)
    assert alone.visibility == pytest.approx(short.visibility, rel=1e-5)
    assert ag.chi_square(movie, seen.select(without=["LM"]), SGR_A, gains="calibrated").total < 1e-2


def test_a_steady_movie_is_observed_as_its_image(camera):
    movie = camera.movie(DISK, ag.Flow(), [0, 50])
    wanted = 0.7 * direct_sum(movie[0], ROWS, SKY) / movie[0].flux
    assert ag.observe(movie, ROWS, SKY, noise=False).visibility == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("kind", ["image", "mean", "pickled"])
def test_layers_keep_their_share_of_the_flux(camera, kind, tmp_path):
    movie = camera.movie(DISK + ag.HotSpot(5, 1.5), ag.Flow(), [0, 30])
    image = movie.mean_image() if kind == "mean" else movie[1]
    layers = [image.layer(n) for n in range(2)]
    if kind == "pickled":
        layers = pickle.loads(pickle.dumps(layers))
    parts = [ag.observe(layer, ROWS, SKY, noise=False).visibility for layer in layers]
    assert sum(parts) == pytest.approx(0.7 * direct_sum(image, ROWS, SKY) / image.flux, abs=1e-5)
    ag.write_fits(layers[1], tmp_path / "ring.fits", SKY, 16)
    assert fits.getdata(tmp_path / "ring.fits").sum() == pytest.approx(0.7 * layers[1].flux / image.flux, rel=1e-3)


@pytest.mark.parametrize("name", "QU")
def test_stokes_q_and_u_keep_their_share_and_their_name(polarized, name, tmp_path):
    q, u = (0.7 * direct_sum(polarized.stokes(each), ROWS, SKY) / polarized.flux for each in "QU")
    turn = np.radians(2 * 37)
    wanted = q * np.cos(turn) - u * np.sin(turn) if name == "Q" else q * np.sin(turn) + u * np.cos(turn)
    part = polarized.stokes(name)
    seen = ag.observe(part, ROWS, SKY, noise=False)
    assert seen.stokes_parameter == name and f"Stokes {name}" in repr(seen)
    assert seen.visibility == pytest.approx(wanted, abs=1e-5)
    again = ag.observe(polarized, seen, SKY, noise=False)
    assert again.stokes_parameter == name and again.visibility == pytest.approx(wanted, abs=1e-5)
    layers = [part.layer(0), polarized.layer(1).stokes(name)]
    assert sum(ag.observe(each, ROWS, SKY, noise=False).visibility for each in layers) == pytest.approx(
        wanted, abs=1e-5
    )
    ag.write_fits(part, tmp_path / "part.fits", SKY, 16)
    ag.write_fits(polarized, tmp_path / "whole.fits", SKY, 16)
    assert fits.getval(tmp_path / "part.fits", "STOKES") == name
    assert fits.getdata(tmp_path / "part.fits") == pytest.approx(
        fits.getdata(tmp_path / "whole.fits", "IQU".index(name))
    )

    noisy = ag.observe(polarized, ROWS, SKY, seed=3).stokes(name)
    direct = (abs((noisy.visibility - wanted) / noisy.sigma) ** 2).sum()
    for picture in polarized, part:
        assert ag.chi_square(picture, noisy, SKY, gains="calibrated").total == pytest.approx(direct, rel=1e-3)
    assert noisy.average().stokes_parameter == noisy.select(without="AA").stokes_parameter == name


def test_what_needs_another_stokes_parameter_says_so(camera, polarized, tmp_path):
    seen = ag.observe(polarized, ROWS, SKY)
    q = seen.stokes("Q")
    plain = camera.render(DISK, ag.Flow())
    for refused in (
        lambda: ag.Likelihood([seen, q]),
        lambda: ag.infer(q, tmp_path / "fit"),
        lambda: ag.observe(plain, q, SKY),
        lambda: ag.chi_square(plain, q, SKY),
        lambda: ag.chi_square(polarized.stokes("Q"), seen, SKY),
        lambda: ag.chi_square(polarized.stokes("U"), q, SKY),
    ):
        with pytest.raises(ag.InputError, match="Stokes Q"):
            refused()
    with pytest.warns(ag.AccuracyWarning, match="add_error before"):
        assert q.add_error(0.1).sigma == pytest.approx(np.hypot(q.sigma, 0.1 * abs(q.visibility)))
    with pytest.warns(ag.AccuracyWarning, match="Stokes Q"), pytest.raises(ag.RingFitError):
        ag.fit_observed_ring(q, (7, 8))


def test_a_plasma_and_a_sky_must_have_one_mass(camera, tmp_path):
    movie = camera.movie(plasma(), ag.Flow(), [0, 1])
    for picture in movie, movie.mean_image().layer(0), pickle.loads(pickle.dumps(movie[0])):
        with pytest.raises(ag.InputError, match="same `mass`"):
            ag.observe(picture, SGR_A_ROWS, SGR_A)
        with pytest.raises(ag.InputError, match="same `mass`"):
            ag.chi_square(picture, SGR_A_ROWS)
        with pytest.raises(ag.InputError, match="same `mass`"):
            ag.write_fits(picture, tmp_path / "no", SGR_A, 8)
    with pytest.warns(ag.AccuracyWarning, match="still M87"):
        ag.observe(movie, SGR_A_ROWS, replace(SGR_A, mass=ag.Sky.mass))


def test_sgr_a_at_the_default_angular_scale_is_warned_of(tmp_path):
    image = ag.Camera(ag.View(0.6, 150), 24, [0.8]).render(DISK, ag.Flow())
    for use in lambda: ag.observe(image, SGR_A_ROWS), lambda: ag.write_fits(image, tmp_path / "a.fits", SGR_A, 8):
        with pytest.warns(UserWarning, match=r"theta_g, which is 5\.01"):
            use()


def test_the_rows_tell_that_the_angular_scale_is_of_another_source():
    image = ag.Camera(ag.View(0.6, 150), 24, [0.8]).render(DISK, ag.Flow())
    with pytest.warns(UserWarning, match=r"theta_g, which is 5\.01"):
        ag.observe(image, SGR_A_ROWS, ag.Sky(position_angle=20))


def test_a_sky_that_names_sgr_a_has_its_place_and_mass(camera, tmp_path):
    sky = ag.Sky(2.4, 30, mjd=57850.35, name="SGRA")
    assert sky == SGR_A == replace(ag.Sky(2.4, 30, mjd=57850.35), ra=266.41684, dec=-29.00781)
    assert ag.coverage("eht2017", ag.Schedule(1, 300), sky).v == pytest.approx(SGR_A_ROWS.v)
    assert ag.Sky(mass=sky.mass).mass == 4.154e6
    # A mass that was not given still yields to a plasma's.
    ag.write_fits(camera.render(plasma(mass=4e6), ag.Flow(), 1000), tmp_path / "a.fits", replace(sky, flux=1), 8)
    header = fits.getheader(tmp_path / "a.fits")
    assert (header["CRVAL1"], header["CRVAL2"]) == pytest.approx((266.41684, -29.00781))
    assert header["MJD"] - sky.mjd == pytest.approx(1000 * 4e6 * SECONDS_PER_SUN / 86400)


def test_a_sky_without_a_source_takes_that_of_the_rows(camera):
    movie = camera.movie(DISK + ag.HotSpot(5, 1.5), ag.Flow(), [0])
    rows = SGR_A_ROWS.select(mjd=(0, 57850.36))
    wanted = ag.observe(movie, rows, SGR_A, noise=False).visibility
    for keys in {}, {"mass": 4.154e6}, {"name": "Sgr A*", "mass": 4.154e6}:
        sky = ag.Sky(2.4, 30, mjd=57850.35, **keys)
        assert ag.observe(movie, rows, sky, noise=False).visibility == pytest.approx(wanted)
    with pytest.warns(ag.AccuracyWarning, match="another source"):
        ag.observe(movie, replace(rows, name="M87", ra=ag.Sky.ra, dec=ag.Sky.dec), SGR_A)


def test_a_sky_without_a_mass_of_its_own_keeps_the_plasmas_clock(camera, tmp_path):
    ag.write_fits(camera.render(plasma(mass=1e8), ag.Flow(), 1000), tmp_path / "a.fits", SKY, 8)
    assert fits.getval(tmp_path / "a.fits", "MJD") - SKY.mjd == pytest.approx(1000 * 1e8 * SECONDS_PER_SUN / 86400)


def test_rows_of_sgr_a_are_timed_by_its_mass_when_no_sky_is_given(camera):
    movie = camera.movie(DISK + ag.HotSpot(5, 1.5), ag.Flow(), [0])
    wanted = ag.observe(movie, SGR_A_ROWS, ag.Sky(mass=4.154e6, dec=-29, mjd=57850), noise=False).visibility
    for rows in SGR_A_ROWS, replace(SGR_A_ROWS, name="Sgr A*", ra=None, dec=None):
        assert ag.observe(movie, rows, noise=False).visibility == pytest.approx(wanted)
    with pytest.warns(ag.AccuracyWarning, match="another source"):
        ag.observe(movie, replace(SGR_A_ROWS, name="3C279", ra=None, dec=None))


@pytest.mark.parametrize(("days", "repeats"), [([0, 20], False), ([0, 20, 40], True)])
def test_days_that_outlast_the_period_of_a_grid_are_warned_of(camera, recwarn, days, repeats):
    grid = ag.GriddedSource(np.random.default_rng(0).uniform(1, 2, (4, 8, 8)), 100, 12)  # 37 days for M87*
    ag.observe(camera.movie(DISK + grid, ag.Flow(), [0]), ag.coverage("eht2017", ag.Schedule(4, 7200, days=days)))
    assert any("period of 100 M" in str(each.message) for each in recwarn) == repeats


def test_quantities_in_other_units_give_the_same_rows():
    sky = ag.Sky(
        700 * units.mJy,
        np.radians(37) * units.rad,
        0.23 * units.THz,
        SKY.ra / 15 * units.hourangle,
        60 * SKY.dec * units.arcmin,
        (6.5e9 * units.Msun).to(units.kg),
        Time("2017-04-11"),
    )
    assert list(vars(sky).values())[:-1] == pytest.approx(list(vars(SKY).values())[:-1])
    assert ag.theta_g(sky.mass * units.Msun, 16.8 * units.Mpc) == pytest.approx(ag.theta_g(6.5e9, 16.8e6))
    schedule = ag.Schedule(
        480 * units.min,
        1 * units.h,
        5 * units.min,
        days=[0, 48] * units.h,
        bandwidth=2000 * units.MHz,
        elevations=np.radians([10, 85]) * units.rad,
    )
    assert np.hstack(list(vars(schedule).values())) == pytest.approx([8, 3600, 300, 0, 2, 2, 10, 85, 0])
    orbit = ag.Orbit(2e7 * units.m, inclination=np.pi / 4 * units.rad, mjd=Time(57854, format="mjd"))
    assert (orbit.semi_major_axis, orbit.inclination, orbit.mjd) == pytest.approx((2e4, 45, 57854))
    station = ag.Station("A", [6378, 0, 0] * units.km, 2 * units.kJy)
    assert (*station.place, station.sefd) == pytest.approx((6378e3, 0, 0, 2000))
    assert ag.named_array("eht", 345e9 * units.Hz) == ag.named_array("eht", 345)

    kilometres = 1e6 * 299792458 / 230e9 * units.km  # in a Gλ
    rows = replace(
        ROWS,
        mjd=Time(ROWS.mjd, format="mjd"),
        u=ROWS.u * kilometres,
        v=ROWS.v * kilometres,
        visibility=500j * units.mJy,
        sigma=1e3 * ROWS.sigma * units.mJy,
        frequency=230e3 * units.MHz,
        polarized={"Q": (20 * units.mJy, 3 * units.mJy)},
        duration=5 * units.min,
        bandwidth=2e9 * units.Hz,
        dec=np.radians(ROWS.dec) * units.rad,
    )
    for name in "mjd", "u", "v", "sigma", "frequency", "duration", "bandwidth", "dec":
        assert getattr(rows, name) == pytest.approx(getattr(ROWS, name), rel=1e-12)
    assert [rows.visibility[0], *(each[0] for each in rows.polarized["Q"])] == pytest.approx([0.5j, 0.02, 0.003])
    chosen = rows.select(mjd=Time(["2017-04-11T02:30", "2017-04-11T05:30"]), baselines=[1, np.inf] * kilometres)
    assert chosen.u == pytest.approx(ROWS.select(mjd=(57854.1, 57854.23), baselines=(1, np.inf)).u)
    blurring = ag.scattering_kernel(8 * kilometres, 0 * kilometres, 0.23 * units.THz)
    assert blurring == pytest.approx(0.212224, abs=1e-6)
    assert SKY.screen_baselines(2 * kilometres, 3 * kilometres) == pytest.approx(SKY.screen_baselines(2, 3))


def test_quantities_in_other_units_give_the_same_measurements(camera):
    kilometres = 1e6 * 299792458 / 230e9 * units.km  # in a Gλ
    hours = 1e8 * SECONDS_PER_SUN / 3600 * units.h  # in one M
    source = replace(plasma(mass=1e8), density=plasma().density + 1e5 * ag.HotSpot(5, 1.5))
    movie = camera.movie(source, ag.Flow(), [0, 20] * hours)
    assert movie.times == pytest.approx([0, 20])
    image = movie[1]
    right_angle = np.pi / 2 * units.rad
    width = 20 * image.view.theta_g / 1000 * units.mas
    for got, wanted in (
        (image.visibility(3 * kilometres, right_angle), image.visibility(3, 90)),
        (image.visibility_at(3 * kilometres, 2e9 / units.rad), image.visibility_at(3, 2)),
        (image.to_grid(8, width, rotation=right_angle), image.to_grid(8, 20, rotation=90)),
        (image.radon(right_angle, 8, width)[1], image.radon(90, 8, 20)[1]),
        (movie.visibility_at(3 * kilometres, 0, 20 * hours), image.visibility_at(3, 0)),
        (movie.mean_amplitudes(3, 0, noise=50 * units.mJy), movie.mean_amplitudes(3, 0, noise=0.05)),
        (
            ag.observe(image, ROWS, phase_error=right_angle).visibility,
            ag.observe(image, ROWS, phase_error=90).visibility,
        ),
    ):
        assert got == pytest.approx(wanted, rel=1e-4)
    with pytest.raises(ag.InputError, match="no frequency is known"):
        camera.render(DISK, ag.Flow()).visibility(3 * kilometres, 0)
