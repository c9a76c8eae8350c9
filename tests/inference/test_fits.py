"""Best fits, posteriors, and their folders."""

import dataclasses
import signal
from types import SimpleNamespace

import numpy as np
import pytest
import scipy

import aartgpu as ag
from aartgpu._config.fit_settings import load_fit_settings
from aartgpu._inference import optimize, posterior
from aartgpu._inference.likelihood import ClosureLikelihood
from aartgpu._inference.priors import Priors, UnitCubeTransform
from aartgpu._pipeline import infer
from aartgpu._pipeline.infer_data import TRUTH, observations_to_fit, simulated
from aartgpu._vlbi.gains import projections_of

TWO = TRUTH | {"theta_g": (3, 5), "position_angle": (110, 470)}  # the peak lies across the ends of that
SMALL = {"priors": TWO, "fit": {"starts": 6, "live_points": 100, "effective_samples": 400, "quality": 0.5}}


@pytest.fixture(scope="module")
def data():
    return simulated(TRUTH, 2, 1, "auto").select(mjd=(57854.1, 57854.17), baselines=(0.1, np.inf))


def test_the_truth_is_found_within_its_errors_and_a_normal_prior_narrows_them(data):
    likelihood, priors = ag.Likelihood(data), TWO | {"peak": (2, 8), "speed": (0, 0.9)}
    fit = ag.best_fit(likelihood, priors, starts=8)
    assert all(
        abs((fit.parameters[name] - TRUTH[name] + 180) % 360 - 180) < 3 * error < 9
        for name, error in fit.errors.items()
    )
    assert fit.chi_square == likelihood.chi_square(**fit.parameters) <= likelihood.chi_square(**TRUTH)
    held = ag.best_fit(likelihood, priors | {"theta_g": {"mean": 3.8, "sigma": fit.errors["theta_g"]}}, starts=8)
    assert held.errors["theta_g"] == pytest.approx(fit.errors["theta_g"] / 2**0.5, rel=0.1)
    assert held.parameters["theta_g"] == pytest.approx(
        (3.8 + fit.parameters["theta_g"]) / 2, abs=0.1 * fit.errors["theta_g"]
    )
    with pytest.warns(ag.AccuracyWarning, match="theta_g at the edge"), pytest.warns(match="poor fit"):
        ag.best_fit(likelihood, TWO | {"peak": 2}, starts=8)


def test_errors_follow_a_bent_valley_as_a_grid_does():
    def residuals(values):
        x, y = values["theta_g"] - 4, values["peak"] - 5
        return np.stack([4 * np.tanh(x / 0.4), (y - 0.5 * x - 10 * x**2) / 0.05], axis=-1)

    likelihood = SimpleNamespace(residuals=residuals, is_fused=True, most_threads=None)
    priors = Priors(TRUTH | {"theta_g": (3, 5), "peak": (2, 8)})
    best = optimize.minimize(likelihood, priors, np.array([0.52, 0.52]), 100)
    x, y = np.meshgrid(np.linspace(-1, 1, 800), np.linspace(-3, 3, 2000))
    within = (residuals({"theta_g": 4 + x, "peak": 5 + y}) ** 2).sum(axis=-1) < 9
    want = [abs(each[within]).max() / 3 for each in (x, y)]
    np.testing.assert_allclose(optimize.profile_likelihood_errors(likelihood, priors, best) * [2, 6], want, rtol=0.05)


def test_a_posterior_and_its_evidence_are_those_of_a_grid(data):
    likelihood, priors = ag.Likelihood(data, quality=0.5), TWO | {"theta_g": {"mean": 3.9, "sigma": 0.1}}
    found = ag.sample_posterior(likelihood, priors, live_points=150, effective_samples=1000)
    size, turn = np.meshgrid(np.linspace(3.7, 3.9, 41), np.linspace(100, 116, 41))
    mass = np.exp(-likelihood.chi_square(**TRUTH | {"theta_g": size, "position_angle": turn}) / 2) * scipy.stats.norm(
        3.9, 0.1
    ).pdf(size)
    assert found.converged and found.log_evidence == pytest.approx(np.log(mass.sum() * 0.005 * 0.4 / 360), abs=0.1)
    for name, grid in ("theta_g", size), ("position_angle", turn):
        mean = np.average(grid, weights=mass)
        spread = np.average((grid - mean) ** 2, weights=mass) ** 0.5
        assert found.quantiles(name, (0.16, 0.5, 0.84)) % 360 == pytest.approx(
            mean + spread * np.array([-1, 0, 1]), abs=0.2 * spread
        )


def test_guides_weigh_unlike_modes_as_a_closed_form_does(data, monkeypatch):
    """Three narrow Gaussians, of which one lies across the ends of an angle and one on the edge of the prior."""
    places, widths = np.array([[3.5, 110], [4.2, 300], [5, 200]]), np.array([[0.002, 3], [0.03, 0.4], [0.01, 1]])
    floors = np.array([0, 2, 1])

    def residuals(self, values):
        steps = np.stack([values["theta_g"], values["position_angle"]], -1)[:, None] - places
        pulls = ((steps + 180) % 360 - 180) / widths
        pulls = np.dstack([pulls, np.sqrt(floors) + 0 * pulls[..., 0]])
        return pulls[np.arange(len(pulls)), (pulls**2).sum(axis=2).argmin(axis=1)]

    monkeypatch.setattr(ClosureLikelihood, "residuals", residuals)
    monkeypatch.setattr(ClosureLikelihood, "chi_square", lambda self, values: (self.residuals(values) ** 2).sum(axis=1))
    with pytest.warns(ag.AccuracyWarning, match="other modes fit nearly as well"):
        best = ag.best_fit(likelihood := ag.Likelihood(data), TWO, starts=32)
    with pytest.raises(ag.InputError, match=r"prior of \[3.0, 5.0\] for theta_g"):
        ag.sample_posterior(likelihood, TWO | {"theta_g": (2, 6)}, best=best)
    modes = [{"theta_g": size, "position_angle": turn, "found": 1 + (size < 5)} for size, turn in places]
    with pytest.warns(ag.AccuracyWarning) as said:
        found = ag.sample_posterior(
            likelihood, TWO, best=dataclasses.replace(best, modes=modes), live_points=100, effective_samples=2000
        )
    masses = 2 * np.pi * widths.prod(axis=1) * np.exp(-floors / 2) * [1, 1, 0.5] / (2 * 360)
    assert found.log_evidence == pytest.approx(np.log(masses.sum()), abs=0.07)
    shares = np.histogram(found.samples["theta_g"], [3, 4, 4.6, 5], weights=found.weights)[0]
    assert shares == pytest.approx(masses / masses.sum(), abs=0.03)
    assert any(
        f"{shares[2]:.0%} of the posterior is in modes that just one start" in str(each.message) for each in said
    )


def test_the_samplers_cube_keeps_the_prior_and_has_no_seam():
    cube, random = UnitCubeTransform(Priors(None)), np.random.default_rng(0)
    unit = cube.to_priors_cube(points := random.random((20000, cube.dimensions)))
    np.testing.assert_allclose([cube.from_priors_cube(each) for each in unit[:99]], points[:99])
    for size, angle in np.flatnonzero((unit != points).any(axis=0)).reshape(2, 2):
        counts = np.histogram2d(unit[:, size], unit[:, angle], 8, [(0, 1)] * 2)[0]
        assert counts.sum() == len(unit) and scipy.stats.chisquare(counts.ravel()).pvalue > 0.01
        here, near = (
            each[:, size] * np.exp(2j * np.pi * each[:, angle]) for each in (unit, cube.to_priors_cube(points + 1e-3))
        )
        assert abs(here - near).max() < 0.02


def test_what_the_priors_decide_is_said():
    priors, random = (
        Priors(TRUTH | {"spin": (0, 1), "peak": (1, 9), "rise": (0, 9)}),
        np.random.default_rng(0),
    )
    samples = {"spin": random.random(999), "peak": 9 - abs(random.normal(0, 1, 999)), "rise": random.normal(4, 1, 999)}
    found, best = (
        ag.Posterior(samples, np.full(999, 1 / 999), np.full(999, 50.0), 0, 999, True),
        ag.BestFit({}, 20, 9, {}, 3),
    )
    missed, spin, peak = posterior.posterior_warnings(found, priors, best)
    samples["spin"] = random.normal(np.resize([0.2, 0.8], 999), 0.03)
    assert list(posterior.posterior_warnings(found, priors, best)) == [missed, peak]
    assert (
        "not converged" in missed and "spin is unconstrained" in spin and "peak is at the edge of its prior, 9" in peak
    )


def test_an_interrupted_fit_resumes_to_the_same_samples_and_its_best_model_runs(cli, data, tmp_path, monkeypatch):
    (config := tmp_path / "fit.toml").write_text(
        "\n".join(
            f"{table}.{key} = {list(value) if isinstance(value, tuple) else value}"
            for table, keys in SMALL.items()
            for key, value in keys.items()
        )
    )
    ag.write_uvfits(data, path := tmp_path / "data.uvfits")
    words, out = ("infer", path, "--config", config, "-q", "-o"), tmp_path / "fit"
    with monkeypatch.context() as patch:
        patch.setattr(posterior, "check_signals", lambda: signal.raise_signal(signal.SIGINT))
        assert "--resume" in cli(*words, out, status=130)
    assert "unfinished fit" in cli(*words, out, status=2)
    assert "priors.spin was 0.6" in cli(*words, out, "--resume", "--set=priors.spin=0.5", status=2)
    monkeypatch.setattr(infer, "search", None)
    assert "not converged" in cli(*words, out, "--resume", "--no-figures", "--set=fit.most_models=600", status=1)
    printed = cli(*words, out, "--resume")
    assert (
        "best.toml, corner.png, image.png, inference.h5, residuals.png, table.csv\n" in printed
        and "warning" not in printed
    )
    monkeypatch.undo()
    found, unbroken = (
        ag.read_inference(out),
        ag.infer(path, tmp_path / "unbroken", SMALL, progress=False, figures=False),
    )
    np.testing.assert_array_equal(found.posterior.samples["theta_g"], unbroken.posterior.samples["theta_g"])
    assert found.table()["mass"] == pytest.approx(found.table()["theta_g"] / ag.theta_g(1, 16.8e6)) and "mass" in cli(
        "info", out
    )
    assert "exists already" in cli(*words, out, status=2)
    keys = {"movie.frames": 1, "image.pixels": 16, "visibility": False, "observation": {"path": path, "noise": False}}
    model = ag.run(out / "best.toml", tmp_path / "run", overrides=keys, progress=False, figures=False)[
        "observation/visibility"
    ]
    residuals = np.concatenate(projections_of(data).residuals(data.visibility / model))
    assert residuals @ residuals == pytest.approx(found.best.chi_square, abs=0.3)


def test_a_raw_file_is_averaged_and_given_its_error_but_only_once():
    rows = ag.coverage("eht2017", ag.Schedule(0.02, 10, 10, days=[0.15, 0.2]))
    raw = ag.observe(
        ag.Camera.for_baselines(ag.View(0.6, 158), 10, 2, tolerance=1e-3).render(ag.JohnsonSU(), ag.Flow()), rows
    )
    (ready,), (said,) = observations_to_fit(
        [raw], load_fit_settings(None, {"data.without": ["JC"]}, False), False, "auto"
    )
    want = raw.select(without="JC", baselines=(0.1, 99)).average().add_error(0.01)
    assert ready.sigma == pytest.approx(want.sigma) and "1% added" in said
    (again,), _ = observations_to_fit([ready], load_fit_settings(None, (), False), False, "auto")
    assert again.sigma == pytest.approx(want.sigma)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("priors.spinn=0", "did you mean 'spin'"),
        ("priors.spin=[0, 2]", "from -1 to 1"),
        ("priors.peak=[5, 1]", "must rise"),
        ("priors.peak={mean=3}", "mean and sigma"),
        ("fit.layers=4", "layers"),
        ("fit.live_point=4", "did you mean 'live_points'"),
        ("view.spin=0", "a table of a fit"),
        ("data.min_baseline=50", "leaves none"),
    ],
)
def test_bad_settings_are_refused_before_any_search(cli, tmp_path, monkeypatch, setting, message):
    monkeypatch.setattr(infer, "search", None)
    assert message in cli("infer", "simulated", "-o", tmp_path / "out", "--set", setting, status=2)
