"""An image without light says why, in cameras and in films."""

import numpy as np
import pytest

import aartgpu as ag

VIEW, FLOW = ag.View(0.5, 30), ag.Flow()
SHAPE = ag.PowerLaw(-1, 5, cutoff=6)
FLARE = ag.HotSpot(6, 1, time=5000, lifetime=10)


def plasma(density=1e5 * SHAPE, temperature=1e11, strength=8, field="toroidal", **options):
    return ag.ThermalSynchrotron(density, temperature, strength, field, **options)


def no_field(r, phi):
    return 0 * r, 0, 0


DARK = {
    "Θ for kelvins": (plasma(temperature=10), "too cold.*10 K.*`temperature`"),
    "cold, with a flare": (plasma(1e5 * SHAPE + 1e5 * FLARE, temperature=1e6), "too cold"),
    "cold, as a function": (2 * plasma(temperature=lambda r, phi, t: 30 / r), "too cold"),
    "no density": (plasma(0 * SHAPE), "`density` is 0"),
    "no strength": (plasma(strength=lambda r, phi, t: 0 * r), "no magnetic field.*`strength`"),
    "no direction": (plasma(field=no_field), r"`field` returns \(0, 0, 0\)"),
    "too high a frequency": (plasma(strength=1e-3, frequency=1e6), "critical frequency.*`frequency`"),
    "grams for particles": (plasma(1e-19 * SHAPE), "too thin.*`density`"),
    "below float32": (plasma(1e-60 * SHAPE), "too thin"),
    "a power law without a field": (ag.PowerLawSynchrotron(SHAPE, no_field, 1), "`field` returns"),
    "a factor of 0": (0 * SHAPE, "multiplied by 0"),
    "a factor below float32": (1e-60 * SHAPE + 0 * SHAPE, "multiplied by 1e-60"),
    "factors that underflow together": (1e-17 * (1e-17 * (1e-17 * SHAPE)), "at most .e-51"),
    "inside the horizon": (ag.TabulatedProfile([0.2, 0.5, 1], [0, 1, 0]), "is 0 wherever.*horizon"),
    "a faint function": (lambda r, phi, t: 1e-70 * np.exp(-r * r), "at most .e-72"),
    "an empty grid": (ag.GriddedSource(np.zeros((2, 8, 8)), 10, 20), "is 0 wherever"),
    "a flare at another time": (FLARE, "its own time, 5000 M"),
}


@pytest.fixture(scope="module")
def small():
    return ag.Camera.for_baselines(VIEW, 1, 1, 30, tolerance=1e-2)


@pytest.mark.filterwarnings("ignore:.*of the light at .* comes from plasma below")
@pytest.mark.parametrize(("source", "cause"), DARK.values(), ids=DARK)
def test_a_dark_image_names_its_cause(small, source, cause):
    with pytest.warns(ag.AccuracyWarning, match=cause):
        assert small.movie(source, FLOW, [0, 10])[0].flux < 1e-15
    with pytest.warns(ag.AccuracyWarning, match=cause):
        assert ag.Film(VIEW, source, FLOW, [0, 10], 16, layers=1)[0].max() < 1e-18


@pytest.mark.filterwarnings("ignore:the camera does not resolve", "ignore:.*comes from plasma below")
def test_cold_plasma_warns_on_every_backend(backend):
    with pytest.warns(ag.AccuracyWarning, match="too cold"):
        ag.Camera(VIEW, 30, [1], backend).render(plasma(temperature=10), FLOW)
    with pytest.warns(ag.AccuracyWarning, match="too cold"):
        ag.Film(VIEW, plasma(temperature=10), FLOW, 0, 8, backend=backend, layers=1)[0]


def test_a_film_warns_of_light_from_plasma_that_is_too_cold_for_the_fit():
    with pytest.warns(ag.AccuracyWarning, match="100% of the light .* below 5.9e.09 K"):
        ag.Film(VIEW, plasma(temperature=3e9), FLOW, 0, 16)


def test_a_frame_that_is_dark_by_design_draws_no_warning(small):
    assert small.render(FLARE, FLOW).flux == 0
    assert small.movie(ag.HotSpot(6, 2, time=300, lifetime=10), FLOW, [0, 300])[0].flux == 0
    assert small.movie(lambda r, phi, t: np.exp(-r * r / 8 - (t - 200) ** 2 / 50), FLOW, [0, 220, 1000])[0].flux == 0
    assert ag.Film(VIEW, plasma(), FLOW, 0, 8, fov=0.5)[0].max() == 0  # a view of the shadow alone


def test_scaling_a_cold_plasma_says_why_it_fails(small):
    with pytest.raises(ag.InputError, match="too cold"):
        ag.scale_to_flux(plasma(temperature=10), small, FLOW)
