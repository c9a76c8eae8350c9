"""Figures show names as they were typed, and plots and FITS images take Astropy's quantities."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy import units
from astropy.io import fits

import aartgpu as ag
from aartgpu._pipeline.canvas import encode_figure, plain_style
from aartgpu._pipeline.figures import observation_figure

VIEW = ag.View(0, 20, theta_g=4)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def image():
    source = ag.HotSpot(6, angular_velocity=0)
    return ag.Camera(VIEW, 24, [0.2]).render(source, ag.Flow(), polarization=ag.Polarization("toroidal"))


@pytest.mark.filterwarnings("error")
def test_stations_are_drawn_as_they_were_typed():
    # No font has the last code point, which Unicode keeps from ever being a character.
    names = ["A$-B_-C^$", "A\\$-B-C", "_A-B-C", "Ø-★-⌚", "\U0010ffff-B-C"]
    arrays = {f"observation/{name}": np.arange(1.0, 6) for name in ("mjd", "u", "v", "visibility", "sigma")}
    arrays["observation/closure/triangle"] = np.array([name.encode() for name in names])
    arrays["observation/closure/mjd"] = np.ones(5)
    arrays["observation/closure/phase"] = np.ones((5, 2))
    with plain_style():
        figure = observation_figure(arrays)
        assert encode_figure(figure, "png").startswith(b"\x89PNG")
    texts = figure.axes[2].get_legend().get_texts()
    assert [text.get_text() for text in texts] == [*names[:4], "\\U0010ffff-B-C"]
    assert not any(text.get_parse_math() for text in texts)


@pytest.mark.parametrize(
    "draw",
    [
        lambda image, fov: ag.plot.image(image, fov, pixels=32),
        lambda image, fov: ag.plot.image(np.ones((2, 2)), fov, view=VIEW),
        lambda image, fov: ag.plot.lensing_bands(VIEW, 1, fov),
        lambda image, fov: ag.plot.transfer_function(VIEW, "r", fov=fov),
        lambda image, fov: ag.plot.redshift(VIEW, ag.Flow(), fov=fov),
        lambda image, fov: ag.plot.beloborodov(VIEW, fov=fov),
    ],
)
def test_a_field_of_view_may_be_an_angle(image, draw):
    assert draw(image, 0.08 * units.mas).get_xlim() == pytest.approx((-10, 10))


def test_ticks_and_fits_images_take_an_angle(image, tmp_path):
    (ticks,) = ag.plot.polarization_ticks(image, 0.08 * units.mas, count=20).collections
    assert ticks.X.max() == pytest.approx(9.5)
    ag.write_fits(image, tmp_path / "a.fits", ag.Sky(flux=2), 40, 0.08 * units.mas)
    assert 3.6e9 * fits.getval(tmp_path / "a.fits", "CDELT2") == pytest.approx(2)
    assert fits.getdata(tmp_path / "a.fits").sum() == pytest.approx(2, rel=0.01)


def test_an_image_of_stokes_u_is_written_as_the_u_of_its_whole_image(image, tmp_path):
    sky = ag.Sky(flux=2, position_angle=30)
    ag.write_fits(image, tmp_path / "whole.fits", sky, 32)
    ag.write_fits(image.stokes("U"), tmp_path / "u.fits", sky, 32)
    assert fits.getval(tmp_path / "u.fits", "STOKES") == "U"
    assert fits.getdata(tmp_path / "u.fits") == pytest.approx(fits.getdata(tmp_path / "whole.fits", 2), abs=1e-7)


def test_curves_convert_their_quantities():
    ax = ag.plot.amplitudes([1e9, 2e9] / units.rad, [np.pi / 2] * units.rad, [300j, 400] * units.mJy)
    np.testing.assert_allclose(ax.lines[0].get_data(), [[1, 2], [0.3, 0.4]])
    assert ax.lines[0].get_label() == "φ = 90°"
    ax = ag.plot.spectrum([0.1, 0.2] * units.THz, [500, 600] * units.mJy)
    np.testing.assert_allclose(ax.lines[0].get_data(), [[100, 200], [0.5, 0.6]])
    ax = ag.plot.centroid_track([0, 1], [[4, 8], [12, 16]] * units.uas, view=VIEW)
    np.testing.assert_allclose(ax.lines[0].get_data(), [[1, 3], [2, 4]])
    ax = ag.plot.qu_loop([0, 1], [1, 2] * units.Jy, [3e3, 4e3] * units.mJy)
    np.testing.assert_allclose(ax.lines[0].get_data(), [[1, 2], [3, 4]])


@pytest.mark.parametrize(
    ("name", "draw"),
    [
        ("times", lambda: ag.plot.light_curve([0, 1] * units.h, [1, 1])),
        ("fov", lambda: ag.plot.image(np.ones((2, 2)), 80 * units.uas)),
        ("radii", lambda: ag.plot.beloborodov(VIEW, [3, 6] * units.au)),
        ("size", lambda: ag.plot.source_plane(ag.HotSpot(5), VIEW, ag.Flow(), size=30 * units.au)),
    ],
)
def test_a_quantity_that_needs_a_mass_or_a_view_is_refused(name, draw):
    with pytest.raises(ag.InputError, match=f"{name} is in M"):
        draw()
