"""A configuration that is given as a mapping may hold Astropy's quantities."""

import astropy.constants as constants
import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time

import aartgpu as ag
from aartgpu._config.build import Setup
from aartgpu._config.load import flattened, read_settings, resolve

MASS = 4e6 * u.solMass
LENGTH = constants.G * MASS / constants.c**2
TIME = LENGTH / constants.c
ANGLE = (LENGTH / (8 * u.kpc)).to(u.mas, u.dimensionless_angles())
PAIRS = {
    "sky.mass": (MASS.to(u.kg), 4e6),
    "sky.distance": (8 * u.kpc, 8000),
    "sky.frequency": (0.3 * u.THz, 300),
    "sky.flux": (500 * u.mJy, 0.5),
    "sky.mjd": (Time("2017-04-07T12:00"), 57850.5),
    "view.inclination": (np.pi / 3 * u.rad, 60),
    "flow.speed": (constants.c / 4, 0.25),
    "camera.fov": (30 * ANGLE, 30),
    "camera.spacing": ([0.2, 0.1] * LENGTH.to(u.km), [0.2, 0.1]),
    "movie.duration": ((200 * TIME).to(u.min), 200),
    "visibility.max_baseline": ((2e10 * constants.c / (300 * u.GHz)).to(u.km), 20),
    "observation.hours": (90 * u.min, 1.5),
    "source.kind": ("hot_spot", "hot_spot"),
    "source.radius": ((7 * LENGTH).to(u.au), 7),
    "source.angular_velocity": ((0.05 * u.rad / TIME).to(u.deg / u.min), 0.05),
}


def test_each_key_converts_a_quantity_to_its_own_unit():
    found, plain = (resolve(read_settings({key: pair[k] for key, pair in PAIRS.items()})) for k in (0, 1))
    found, plain = (dict(flattened({**each, "source": each["source"][0]})) for each in (found, plain))
    for key, value in plain.items():
        assert found[key] == (pytest.approx(value, rel=1e-6) if key in PAIRS and key != "source.kind" else value), key


@pytest.mark.parametrize(("name", "mass"), [("M87*", 6.5e9), ("Sgr A*", 4.154e6)])
def test_a_time_converts_by_the_mass_that_the_run_will_have(name, mass):
    config = resolve(read_settings({"sky.name": name, "movie.duration": 2 * u.h}))
    assert Setup(config).sky.mass == mass
    assert config["movie"]["duration"] == pytest.approx(7200 / (mass * 4.925491e-6))


def test_one_angle_is_no_count_and_a_plasmas_noise_is_in_janskys():
    settings = {"visibility": {"angles": 30 * u.deg, "noise": 10 * u.mJy}, "source.kind": "thermal_synchrotron"}
    cuts = resolve(read_settings(settings))["visibility"]
    assert cuts["angles"] == [30] and cuts["noise"] == pytest.approx(0.01)


def test_a_mass_that_converted_a_quantity_is_not_called_unused(tmp_path, recwarn):
    settings = {"sky.mass": 4e6, "movie.start": 20 * u.min, "video": {"pixels": 8, "layers": 1}}
    ag.render(settings, tmp_path / "a.png", progress=False)
    assert not [each for each in recwarn if "no effect" in str(each.message)]


def test_a_keyframe_converts_its_quantities():
    config = resolve(read_settings({"video.keyframes": [{"at": 1, "roll": np.pi * u.rad, "fov": 38.89 * u.uas}]}))
    assert config["video"]["keyframes"] == [pytest.approx({"at": 1, "roll": 180, "fov": 10})]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"view.inclination": 3 * u.m}, "view.inclination is in degrees"),
        ({"view.spin": 0.5 * u.s}, "view.spin is in pure numbers"),
        ({"visibility.noise": 2 * u.Jy}, "visibility.noise is in pure numbers"),
    ],
)
def test_a_quantity_that_cannot_be_converted_is_refused(settings, message):
    with pytest.raises(ag.InputError, match=message):
        resolve(read_settings(settings))


def test_a_film_converts_its_quantities(tmp_path):
    def written(name, fov, roll, fps):
        film = ag.Film(ag.View(0.5, 40), ag.HotSpot(5, 2), ag.Flow(), [0, 9], 8, fov, roll=roll, layers=1)
        return film.write(tmp_path / name, fps=fps)[0].read_bytes()

    assert written("a.gif", 20 * 3.889 * u.uas, np.pi / 2 * u.rad, 600 / u.min) == written("b.gif", 20, 90, 10)
