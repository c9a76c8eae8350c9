"""The likelihood's own nodes, against the usual camera."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import aartgpu as ag
from aartgpu._pipeline.infer_data import TRUTH, image_of, simulated


@pytest.fixture(scope="module")
def data():
    return simulated(TRUTH, 2, 0, "auto").select(mjd=(0, 57854.19), baselines=(0.1, np.inf))


def any_model(random):
    ranges = {
        "spin": (-1, 1),
        "inclination": (0, 180),
        "theta_g": (2, 5),
        "peak": (2, 8),
        "rise": (0, 8),
        "fall": (2, 8),
    }
    ranges |= {"speed": (0, 0.8), "field_tilt": (0, 180), "index": (0, 3), "cutoff": (6, 15)}
    angles = dict.fromkeys(("position_angle", "direction", "field_azimuth"), (-400, 400))
    return {name: random.uniform(*each) for name, each in (ranges | angles).items()} | {"cone": 90}


@pytest.mark.filterwarnings("ignore::aartgpu.AccuracyWarning")  # BHEX's baselines are faint
@pytest.mark.parametrize(
    ("seed", "array", "layers"), [(0, "eht", 1), (1, "eht2017", 2), (2, "bhex", 3), (3, "eht", 2), (5, "eht", 3)]
)
def test_chi_square_is_that_of_a_fine_camera(backend, seed, array, layers):
    model = any_model(np.random.default_rng(seed)) | ({"inclination": 89, "spin": 1} if seed == 5 else {})
    rows, sky = (
        ag.coverage(array, ag.Schedule(6, 7200, 600, days=[0.1])),
        ag.Sky(position_angle=model["position_angle"]),
    )
    image = image_of(model, layers, 40, "auto")
    rows = ag.observe(image, rows, sky, noise=False).add_error(0.01)
    seen = ag.observe(
        image, rows, replace(sky, position_angle=sky.position_angle + 0.5), gain_error=0.1, phase_error=99
    )
    want = ag.chi_square(image, seen, sky, scattering=seed == 3)
    for use in "phases", "amplitudes":
        got = ag.Likelihood(seen, layers, [use], backend, scattering=seed == 3).chi_square(**model)
        assert got == pytest.approx(getattr(want, use), abs=0.1, rel=1e-3)


@pytest.mark.filterwarnings("ignore::aartgpu.AccuracyWarning")
@pytest.mark.parametrize(
    ("cone", "inclination", "layers"), [(60, 158, 2), (35, 30, 1), (40, 60, 2), (25, 110, 3), (30, 150, 2)]
)
def test_chi_square_on_cones_is_that_of_a_fine_camera(compiled, cone, inclination, layers):
    model = TRUTH | {"cone": cone, "inclination": inclination, "spin": 0.9}
    seen = simulated(model, layers, 0, "auto").select(mjd=(0, 57854.19), baselines=(0.1, np.inf))
    want = ag.chi_square(image_of(model, layers, 10, "auto"), seen, ag.Sky(position_angle=108)).total
    assert ag.Likelihood(seen, layers, backend=compiled).chi_square(**model) == pytest.approx(want, abs=0.3)


def test_chi_square_is_continuous_up_to_the_equator(data):
    flat, nearly = ag.Likelihood(data).chi_square(**TRUTH | {"cone": [90, 90 - 1e-6], "field_tilt": 0})
    assert nearly == pytest.approx(flat, rel=1e-4)


def test_arrays_broadcast_observations_add_and_copies_agree(data):
    likelihood, (early, late) = ag.Likelihood(data), (data.select(mjd=each) for each in ((0, 57854.1), (57854.1, 1e6)))
    models = TRUTH | {"theta_g": np.array([[2], [3.8], [9]]), "inclination": [20, 100, 158, 179]}
    found = likelihood.chi_square(**models)
    assert found[1, 2] == likelihood.chi_square(**TRUTH) == found.min() and found.shape == (3, 4)
    assert abs(found.min() - likelihood.terms) < 4 * (2 * likelihood.terms) ** 0.5
    assert pickle.loads(pickle.dumps(ag.Likelihood([late, early]))).chi_square(**models) == pytest.approx(found)
    over = {"spin": -0.6, "inclination": 22, "position_angle": 288, "direction": -120, "field_azimuth": 150}
    assert likelihood.chi_square(**TRUTH | over) == pytest.approx(found[1, 2], rel=1e-6)
    assert likelihood.chi_square(**TRUTH | {"spin": []}).shape == (0,)


@pytest.mark.parametrize(("cone", "azimuth", "other_azimuth"), [(90, 150, -30), (60, -30, 150)])
def test_turning_over_changes_the_fields_azimuth_as_the_manual_says(data, cone, azimuth, other_azimuth):
    likelihood = ag.Likelihood(data, 1)
    model = TRUTH | {"cone": cone}
    turned = model | {"spin": -0.6, "inclination": 22, "position_angle": 288, "direction": -120}
    same, other = likelihood.chi_square(**turned | {"field_azimuth": [azimuth, other_azimuth]})
    assert same == pytest.approx(likelihood.chi_square(**model), rel=1e-6)
    assert other != pytest.approx(same, rel=0.01)


@pytest.mark.parametrize("name", TRUTH)
def test_chi_square_is_smooth_enough_for_differences(data, name):
    model = TRUTH | {"cone": 60 if name == "cone" else 90}
    if name == "cone":
        data = simulated(model, 2, 0, "auto").select(mjd=(0, 57854.19), baselines=(0.1, np.inf))
    values = ag.Likelihood(data).chi_square(**model | {name: model[name] * (1 + 1e-5 * np.arange(12))})
    assert abs(np.diff(values, 3)).max() < 1e-5


@pytest.mark.parametrize(
    ("name", "value"), [("spin", [0, 1.1]), ("speed", 1), ("theta_g", 0), ("peak", np.nan), ("cone", 91), ("index", -2)]
)
def test_a_parameter_out_of_range_is_an_error(data, name, value):
    with pytest.raises(ag.InputError, match=name):
        ag.Likelihood(data).chi_square(**TRUTH | {name: value})


def test_data_that_do_not_close_are_refused(data):
    with pytest.raises(ag.InputError, match="no three stations"):
        ag.Likelihood(data.select(stations=["AA", "PV"]))
    with pytest.raises(ag.InputError, match="no closure amplitudes"):
        ag.Likelihood(data.select(stations=["AA", "PV", "LM"]), use=["amplitudes"])
