import imageio_ffmpeg
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image, ImageSequence
from support.helpers import M87, PAPER_FLOW, turn

import aartgpu as ag
from aartgpu._vlbi.sky import referred_to_north

SKY = ag.Sky(flux=0.7, position_angle=288, frequency=345)


@pytest.fixture(scope="module")
def movie():
    source = ag.HotSpot(6, 1, 30) + 0.5 * ag.JohnsonSU(cutoff=3)
    return ag.Camera(M87, 26, [0.05, 0.05]).movie(
        source, PAPER_FLOW, [0, 15, 30], polarization=ag.Polarization((0.7, 0.3, 0.2))
    )


def test_theta_g_of_m87():
    assert ag.theta_g(6.5e9, 16.8e6) == pytest.approx(3.82, abs=0.005)


def test_fits_has_the_flux_and_puts_beta_at_the_position_angle(tmp_path):
    image = ag.Camera(ag.View(0, 0), 26, [0.1]).render(ag.HotSpot(8, phase=180, angular_velocity=0), ag.Flow())
    assert image.centroid[1] > 8
    ag.write_fits(image, tmp_path / "spot.fits", SKY, 200)
    with fits.open(tmp_path / "spot.fits") as (unit,):
        wcs, (row, column) = WCS(unit.header, fix=False), np.unravel_index(unit.data.argmax(), unit.data.shape)
        assert unit.data.sum() == pytest.approx(0.7)
    centre, spot = wcs.pixel_to_world(99.5, 99.5), wcs.pixel_to_world(column, row)
    assert centre.position_angle(spot).deg == pytest.approx(288, abs=2)
    assert centre.separation(spot).uas == pytest.approx(3.889 * image.centroid[1], rel=0.03)


@pytest.mark.filterwarnings("ignore")
def test_ehtim_finds_our_visibilities_and_evpa(movie, tmp_path):
    ehtim, image = pytest.importorskip("ehtim"), movie[0]
    ag.write_fits(image, tmp_path / "image.fits", SKY, 400)
    theirs, (u, v) = (
        ehtim.image.load_fits(str(tmp_path / "image.fits")),
        np.random.default_rng(0).uniform(-6, 6, (2, 12)),
    )
    theirs.pulse = ehtim.observing.pulses.deltaPulse2D
    got = theirs.sample_uv(np.transpose([u, v]) * 1e9, ttype="direct", verbose=False)
    i, q, stokes_u = (
        0.7 / image.flux * image.stokes(name).visibility_at(*SKY.screen_baselines(u, v)) for name in "IQU"
    )
    np.testing.assert_allclose(got[:3], [i, *referred_to_north(SKY, q, stokes_u)], atol=1e-4)
    evpa = np.arctan2(image.stokes("U").flux, image.stokes("Q").flux) / 2 + np.radians(288)
    assert turn(theirs.evpa() - evpa, np.pi) < 1e-4
    assert (theirs.total_flux(), theirs.rf, theirs.ra * 15, theirs.dec) == pytest.approx((0.7, 345e9, SKY.ra, SKY.dec))


@pytest.mark.filterwarnings("ignore")
def test_ehtim_loads_our_movie(movie, tmp_path):
    ehtim = pytest.importorskip("ehtim")
    ag.write_fits(movie, tmp_path, SKY, 32)
    theirs, flux = ehtim.movie.load_fits(str(tmp_path / "frame"), 3), movie.light_curve().sum(axis=1)
    np.testing.assert_allclose(theirs.lightcurve, 0.7 * flux / flux.mean(), rtol=1e-5)
    np.testing.assert_allclose(np.diff(theirs.times), 15 * 6.5e9 * 4.925491e-6 / 3600, rtol=1e-5)


def test_a_gif_has_one_colour_scale_and_beta_upward(movie, tmp_path):
    ag.write_video(movie, tmp_path / "movie.gif", (61, 40), colormap="gray", gamma=1)
    want = np.array([frame.to_grid((61, 40))[::-1] for frame in movie])
    with Image.open(tmp_path / "movie.gif") as gif:
        got = [np.array(frame.convert("L")) for frame in ImageSequence.Iterator(gif)]
    np.testing.assert_allclose(got, 255 * want / want.max(), atol=1.6)


def test_an_mp4_shows_the_frames(movie, tmp_path):
    ag.write_video(movie, tmp_path / "a movie: 1.mp4", (320, 180), colormap="gray", peak=0.3)
    about, *frames = imageio_ffmpeg.read_frames(f"file:{tmp_path}/a movie: 1.mp4")
    assert about["size"] == (320, 180) and len(frames) == 3
    want = 255 * np.minimum(movie[2].to_grid((320, 180))[::-1] / 0.3, 1) ** 0.5
    assert abs(np.frombuffer(frames[2], np.uint8).reshape(180, 320, 3)[..., 0] - want).mean() < 2


def test_bad_videos_are_refused(movie, tmp_path):
    for name, options, message in (
        ("a.avi", {}, "file type"),
        ("a.mp4", {"pixels": 5000}, "4096"),
        ("a.gif", {"colormap": "fire"}, "colormap"),
    ):
        with pytest.raises(ag.InputError, match=message):
            ag.write_video(movie, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_an_mp4_names_its_colour_matrix_and_keeps_its_colours(movie, tmp_path):
    for name in "movie.mp4", "movie.gif":
        ag.write_video(movie, tmp_path / name, 320, colormap="viridis")
    about, first, *_ = imageio_ffmpeg.read_frames(str(tmp_path / "movie.mp4"))
    with Image.open(tmp_path / "movie.gif") as gif:
        want = np.array(gif.convert("RGB"), int)
    assert "bt709" in about["pix_fmt"]
    assert np.median(abs(np.frombuffer(first, np.uint8).reshape(want.shape) - want)) <= 2
