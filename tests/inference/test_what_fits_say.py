"""Priors' edges, rival modes, the sense of the orbit, and what table.csv and best.toml carry."""

import csv
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from astropy import constants, units

import aartgpu as ag
from aartgpu._cli.info import inference_rows
from aartgpu._config.fit_settings import load_fit_settings
from aartgpu._inference.likelihood import closure_likelihood_of
from aartgpu._inference.priors import Priors
from aartgpu._pipeline.best_toml import best_toml
from aartgpu._pipeline.infer_data import TRUTH, image_of, observations_to_fit, simulated
from aartgpu._pipeline.infer_outputs import COLUMNS, write_outputs

ONE_FREE = TRUTH | {"theta_g": (3, 5)}


@pytest.fixture(scope="module")
def data():
    return simulated(TRUTH, 1, 1, "auto").select(mjd=(57854.1, 57854.17), baselines=(0.1, np.inf))


@pytest.fixture(scope="module")
def likelihood(data):
    return ag.Likelihood(data, 1)


@pytest.fixture(scope="module")
def best(likelihood):
    return ag.best_fit(likelihood, TRUTH | {"theta_g": (3, 5), "peak": (3, 6)}, starts=4)


def inference_of(best, posterior=None, warnings=()):
    return ag.Inference(best, posterior, 16.8e6, [], list(warnings), {}, None)


@pytest.mark.parametrize(
    ("name", "prior", "edge"),
    [("theta_g", (3, 3.79), 3.79), ("theta_g", (3.815, 5), 3.815), ("position_angle", (109, 150), 109)],
)
def test_a_best_fit_at_the_edge_of_its_prior_is_warned_of(likelihood, name, prior, edge):
    with pytest.warns(ag.AccuracyWarning) as said:
        fit = ag.best_fit(likelihood, TRUTH | {name: prior}, starts=4)
    assert fit.parameters[name] == pytest.approx(edge)
    assert any(f"{name} at the edge of its prior, {edge}" in str(each.message) for each in said)


def test_the_seam_of_a_whole_turn_is_no_edge(likelihood):
    found = ag.best_fit(likelihood, TRUTH | {"position_angle": (100, 120)}, starts=4).parameters["position_angle"]
    again = ag.best_fit(likelihood, TRUTH | {"position_angle": (found, found + 360)}, starts=8)
    assert (again.parameters["position_angle"] - found + 180) % 360 == pytest.approx(180, abs=0.01)


def test_a_posterior_refuses_the_best_fit_of_another_likelihood(data, best):
    other_noise = simulated(TRUTH, 1, 2, "auto").select(mjd=(57854.1, 57854.17), baselines=(0.1, np.inf))
    for other in (
        ag.Likelihood(other_noise, 1),
        ag.Likelihood(data, 2),
        ag.Likelihood(data, 1, ["phases"]),
        ag.Likelihood(data, 1, scattering=True),
    ):
        with pytest.raises(ag.InputError, match="best belongs to another likelihood"):
            ag.sample_posterior(other, best.priors, best=best)


@pytest.mark.parametrize("seed", range(8))
def test_the_sense_of_the_orbit_is_that_of_the_angular_momentum_and_survives_turning_over(likelihood, best, seed):
    random = np.random.default_rng(seed)
    values = TRUTH | {"spin": random.uniform(-1, 1), "direction": random.uniform(-400, 400)}
    values["inclination"] = random.uniform(0, 180)
    turned = values | {
        "spin": -values["spin"],
        "inclination": 180 - values["inclination"],
        "position_angle": values["position_angle"] + 180,
        "direction": -values["direction"],
        "field_azimuth": 180 - values["field_azimuth"],
    }
    assert likelihood.chi_square(**turned) == pytest.approx(likelihood.chi_square(**values), rel=1e-5)
    texts = []
    for parameters in values, turned:
        fit = replace(best, parameters=parameters)
        view, _, flow = fit.model()
        omega = flow.velocity(view, 1e3)[0]  # far out, where the hole drags nothing along
        assert fit.orbit == ("prograde" if omega * view.spin > 0 else "retrograde")
        texts.append(dict(inference_rows(inference_of(fit)))["orbit"])
        assert ("counter-clockwise" in texts[-1]) == (omega * np.cos(np.radians(view.inclination)) > 0)
    assert texts[0] == texts[1]


def test_an_uncertain_orbit_is_called_so(best):
    for changes in {"spin": 0.0}, {"speed": 0.0}, {"direction": 180.0}:
        assert replace(best, parameters=TRUTH | changes).orbit == "neither"
    loose = replace(best, errors={"spin": 0.4}, priors=TRUTH | {"spin": [-1, 1]})
    assert "other sense lies within two errors of spin" in dict(inference_rows(inference_of(loose)))["orbit"]
    posterior = ag.Posterior({"spin": np.array([0.5, -0.5])}, np.array([0.8, 0.2]), np.zeros(2), 0, 2, True)
    assert "80% of the posterior is prograde" in dict(inference_rows(inference_of(loose, posterior)))["orbit"]


def test_the_table_keeps_its_rows_and_gains_the_warnings_and_the_other_modes(likelihood, best, tmp_path):
    rival = {"theta_g": 4.5, "peak": 3.5, "chi_square": best.chi_square + 2, "found": 1}
    warnings = ['a "poor", fit', "another\nline"]
    found = inference_of(replace(best, modes=[best.modes[0], rival]), warnings=warnings)
    write_outputs(
        found,
        closure_likelihood_of(likelihood),
        {name: tmp_path / name for name in ("best.toml", "table.csv", "inference.h5")},
    )
    with (tmp_path / "table.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0])[:8] == ["parameter", "unit", *COLUMNS]
    assert {row["parameter"]: [float(row[name]) for name in COLUMNS] for row in rows} == {
        name: values.tolist() for name, values in found.table().items()
    }
    assert [float(row["mode_2"]) for row in rows] == pytest.approx([4.5, 3.5, 4.5 / ag.theta_g(1, 16.8e6)])
    for row in rows:
        assert (row["warnings"], row["orbit"], row["mode_2_orbit"]) == ("; ".join(warnings), "prograde", "prograde")
        assert float(row["mode_2_chi_square"]) - float(row["chi_square"]) == pytest.approx(2)
    assert tomllib.loads((tmp_path / "best.toml").read_text("utf-8"))["view"]["theta_g"] == best.parameters["theta_g"]


def test_best_toml_is_toml_for_any_name(data, best):
    random = np.random.default_rng(0)
    letters = [*map(chr, range(0xA1)), "★", "\U0001f573", "\u2028", "\ufeff"]
    for name in ["".join(letters), *("".join(random.permutation(letters)[:6]) for _ in range(5))]:
        prepared = closure_likelihood_of(ag.Likelihood(replace(data, name=name), 1)).data
        text = best_toml(inference_of(best, warnings=[name]), prepared, 0.6)
        assert tomllib.loads(text.encode().decode())["sky"]["name"] == prepared._observations[0].name


def test_best_toml_observes_as_the_data_that_were_fitted(cli, tmp_path):
    sky = ag.Sky(2.4, 108, 228, 266.41684, -29.00781, mjd=57850, name="SGRA")
    rows = ag.coverage("eht2017", ag.Schedule(6, 3600, 1200, days=[0.3], bandwidth=8), sky)
    seen = ag.observe(image_of(TRUTH, 1, 10, "auto"), rows, sky, noise=False, scattering=True)
    ag.write_uvfits(seen, tmp_path / "data.uvfits")
    config = {"data": {"scattering": True}, "priors": ONE_FREE, "fit": {"layers": 1, "starts": 4, "posterior": False}}
    ag.infer(tmp_path / "data.uvfits", tmp_path / "fit", config, progress=False, figures=False)
    small = "--set=image.pixels=8", "--set=camera.tolerance=1e-4", "--no-figures", "-q"
    like = "--like", tmp_path / "data.uvfits", "--set=observation.noise=false"
    cli("observe", tmp_path / "fit/best.toml", "-o", tmp_path / "again", *like, *small)
    result = ag.read_result(tmp_path / "again")
    assert result["observation/visibility"] == pytest.approx(ag.read_uvfits(like[1]).visibility, abs=2e-3)
    assert ag.theta_g(result.config["sky"]["mass"], 8178) == pytest.approx(result.view.theta_g)
    cli("run", tmp_path / "fit/best.toml", "-o", tmp_path / "run", "--set=visibility=false", *small)


@pytest.mark.parametrize("typed", ["IRAM-30", "iram_30", ["Iram-30", "jc"]])
def test_without_takes_a_name_that_any_of_the_observations_has(data, typed):
    renamed = {end: np.where(getattr(data, end) == "PV", "IRAM-30", getattr(data, end)) for end in ("first", "second")}
    both = [data, replace(data, **renamed, mjd=data.mjd + 1)]
    ready, _ = observations_to_fit(both, load_fit_settings(None, {"data.without": typed}, False), False, "auto")
    others = ["JC"] if isinstance(typed, list) else []
    assert [len(each) for each in ready] == [len(data.select(without=names)) for names in (others, [*others, "PV"])]
    with pytest.raises(ag.InputError, match=r"(?i)'MG', which no observation has"):
        observations_to_fit(both, load_fit_settings(None, {"data.without": "MG"}, False), False, "auto")


def test_an_observation_that_no_longer_closes_adds_nothing(data, likelihood):
    pair = replace(data.select(stations=["AA", "LM"]), frequency=345)
    with pytest.warns(UserWarning, match="adds nothing"):
        assert ag.Likelihood([pair, data], 1).chi_square(**TRUTH) == likelihood.chi_square(**TRUTH)


def test_parameters_and_priors_may_be_quantities(likelihood):
    angles = {name: np.radians(TRUTH[name]) * units.rad for name in ("inclination", "direction", "field_tilt", "cone")}
    given = TRUTH | angles | {"theta_g": 0.0038 * units.mas, "speed": (0.4 * constants.c).to("km/s")}
    assert likelihood.chi_square(**given) == pytest.approx(likelihood.chi_square(**TRUTH), rel=1e-6)
    priors = Priors(
        given
        | {
            "theta_g": {"mean": 0.0038 * units.mas, "sigma": 1e-7 * units.arcsec},
            "inclination": (np.pi / 2 * units.rad, 180 * units.deg),
            "direction": [0.1, 0.1 + 2 * np.pi] * units.rad,
        }
    )
    assert priors.settings["theta_g"] == pytest.approx({"mean": 3.8, "sigma": 0.1})
    assert priors.settings["inclination"] == pytest.approx([90, 180]) and priors.periodic.tolist() == [0, 0, 1]
    assert priors.settings["speed"] == pytest.approx(0.4)
    with pytest.raises(ag.InputError, match="no mass is known"):
        likelihood.chi_square(**TRUTH | {"peak": 4 * units.au})
