"""A user's `Model`: its likelihood, its fits, its files, and what is refused."""

import csv
import json
import pickle
import signal
from dataclasses import replace
from types import MappingProxyType

import h5py
import numpy as np
import pytest
from astropy import units

import aartgpu as ag
from aartgpu import DualConeModel, Model, Parameter
from aartgpu._cli.info import inference_rows
from aartgpu._inference import posterior
from aartgpu._pipeline import infer
from aartgpu._pipeline.infer_data import TRUTH, simulated

RING = {"theta_g": 3.8, "radius": 4.5, "position_angle": 108}
BLOBS = {"separation": 30, "angle": 40}
SAMPLING = {"live_points": 100, "effective_samples": 100}
ROWS = ag.coverage("eht2017", ag.Schedule(8, 3600))


class Ring(Model):
    """It defines only what a model must."""

    parameters = MappingProxyType(
        {
            "theta_g": Parameter((3, 4), unit="μas"),
            "radius": Parameter((3, 7), limits=(0, 15), unit="M"),
            "position_angle": Parameter(108, unit="°", periodic=True),
        }
    )

    def __init__(self, width=1.2):
        self.width = width

    def build(self, values):
        source = ag.CustomSource(lambda r, phi, t: np.exp(-(((r - values["radius"]) / self.width) ** 2) / 2))
        return ag.View(0.5, 160, values["theta_g"]), source, ag.Flow()

    def field_of_view(self, values):
        return 32


class TwoBlobs(Model):
    """Two points on the sky, whose visibilities need no camera."""

    parameters = MappingProxyType(
        {"separation": Parameter((0, 40), unit="μas"), "angle": Parameter((0, 360), unit="°", periodic=True)}
    )
    polar_pairs = (("separation", "angle"),)

    def build(self, values):
        raise NotImplementedError

    def visibilities(self, values, u, v):
        place = np.radians(values["separation"] / 3.6) * np.exp(1j * np.radians(values["angle"]))  # in nanoradians
        return 1 + 0.4 * np.exp(2j * np.pi * (np.multiply.outer(place.imag, u) + np.multiply.outer(place.real, v)))

    def residuals(self, values, data):
        return data.residuals(self.visibilities(values, data.u, data.v))


class ThroughCamera(DualConeModel):
    def build(self, values):
        return super().build(values)


@pytest.fixture(scope="module")
def data():
    view, source, flow = Ring().build(RING)
    image = ag.Camera.for_baselines(view, 10, 1, source=source).render(source, flow)
    sky = ag.Sky(position_angle=108)
    return ag.observe(image, ROWS, sky, gain_error=0.1, phase_error=90).select(baselines=(0.1, 99))


@pytest.fixture(scope="module")
def blobs():
    noise = ROWS.sigma * (np.random.default_rng(0).normal(size=(len(ROWS), 2)) @ [1, 1j])
    return replace(ROWS, visibility=TwoBlobs().visibilities(BLOBS, ROWS.u, ROWS.v) + noise)


def fit(data, folder, model, priors=None, posterior=False, **options):
    keys = {"layers": 1, "starts": 4, "posterior": posterior} | (SAMPLING if posterior else {})
    options = {"progress": False, "figures": False} | options
    return ag.infer(data, folder, {"fit": keys, "priors": priors or {}}, model=model, **options)


def assert_recovered(truth, best, sampled):
    for name, error in best.errors.items():
        assert abs(best.parameters[name] - truth[name]) < 3 * error < 0.1 * truth[name]
        low, middle, high = sampled.quantiles(name, (0.16, 0.5, 0.84))
        assert middle == pytest.approx(best.parameters[name], abs=0.5 * error)
        assert (high - low) / 2 == pytest.approx(error, rel=0.35)


@pytest.mark.parametrize("cone", [90, 60])
def test_the_default_model_through_a_camera_agrees_with_its_kernel(cone):
    truth = TRUTH | {"cone": cone}
    seen = simulated(truth, 2, 0, "auto").select(mjd=(0, 57854.19), baselines=(0.1, np.inf))
    models = truth | {"theta_g": [3.8, 3.82], "position_angle": [108, 109]}
    fused = ag.Likelihood(seen).chi_square(**models)
    assert (ag.Likelihood(seen, model=DualConeModel()).chi_square(**models) == fused).all()
    by_camera = ag.Likelihood(seen, model=ThroughCamera()).chi_square(**models)
    assert by_camera == pytest.approx(fused, abs=0.3) and (by_camera != fused).all()


def test_chi_square_takes_keywords_and_is_that_of_the_picture(data):
    likelihood = ag.Likelihood(data, 1, scattering=True, model=Ring())
    view, source, flow = Ring().build(RING)
    image = ag.Camera.for_baselines(view, 10, 1, source=source).render(source, flow)
    want = ag.chi_square(image, data, ag.Sky(position_angle=108), scattering=True)
    found = likelihood.chi_square(theta_g=[[0.0038], [0.003]] * units.mas, radius=[4, 4.5, 5])
    assert found.shape == (2, 3) and found[0, 1] == pytest.approx(want.total, rel=1e-4)
    assert likelihood.terms == want.terms
    assert pickle.loads(pickle.dumps(likelihood)).chi_square(**RING) == pytest.approx(found[0, 1], rel=1e-5)
    with pytest.raises(TypeError, match="Ring has no parameter 'spin'"):
        likelihood.chi_square(0.5, **RING)
    with pytest.raises(TypeError, match="needs a value for radius"):
        likelihood.chi_square(theta_g=3)
    with pytest.raises(ag.InputError, match=r"radius must be .* from 0 to 15"):
        likelihood.chi_square(theta_g=3, radius=16)
    with pytest.raises(ag.InputError, match="a parameter cannot be 'peak'"):
        ag.best_fit(likelihood, {"peak": 4})


def test_differences_through_a_camera_find_the_inclination_with_the_kernels_error():
    seen = simulated(TRUTH, 1, 1, "auto").select(mjd=(57854.1, 57854.17), baselines=(0.1, np.inf))
    priors = TRUTH | {"inclination": (150, 170)}
    fused, by_camera = (ag.best_fit(ag.Likelihood(seen, 1, model=m), priors, starts=1) for m in (None, ThroughCamera()))
    error = fused.errors["inclination"]
    assert by_camera.parameters["inclination"] == pytest.approx(fused.parameters["inclination"], abs=0.05 * error)
    assert by_camera.errors["inclination"] == pytest.approx(error, rel=0.02)


def test_best_fit_and_sample_posterior_recover_a_new_model(data):
    likelihood = ag.Likelihood(data, 1, model=Ring())
    best = ag.best_fit(likelihood, starts=4)
    assert_recovered(RING, best, ag.sample_posterior(likelihood, best=best, **SAMPLING))
    assert best.orbit is None and best.cones == [90] and best.model()[0].theta_g == best.parameters["theta_g"]
    with pytest.raises(ag.InputError, match="best is a fit of Ring"):
        ag.sample_posterior(ag.Likelihood(data, 1), best=best)
    with pytest.raises(ag.InputError, match="best belongs to another likelihood"):
        ag.sample_posterior(ag.Likelihood(data, 1, model=Ring(2)), best=best)


def test_infer_recovers_a_new_model_and_its_files_are_read_without_it(data, tmp_path):
    found = fit(data, tmp_path, Ring(), posterior=True, figures=True)
    assert_recovered(RING, found.best, found.posterior)
    written = sorted(path.name for path in tmp_path.glob("[a-z]*"))
    assert written == ["corner.png", "image.png", "inference.h5", "residuals.png", "table.csv"]
    with (tmp_path / "table.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["parameter"]: row["unit"] for row in rows} == {"theta_g": "μas", "radius": "M", "mass": "suns"}
    assert "orbit" not in rows[0]
    read = ag.read_inference(tmp_path)
    assert read.best == found.best and read.best.orbit is None
    np.testing.assert_equal(read.table(), found.table())
    with pytest.raises(ag.InputError, match="does not hold the code of its model Ring"):
        read.best.model()


def test_a_fit_resumes_only_with_the_same_model(data, tmp_path, monkeypatch):
    class Renamed(Ring):
        pass

    found = fit(data, tmp_path, Ring())
    monkeypatch.setattr(infer, "search", None)
    again = fit(data, tmp_path, Ring(), resume=True)
    assert again.best == found.best and again.best.model()[0] == found.best.model()[0]
    for other, reason in [
        (None, "the model was Ring, and is now the default"),
        (Renamed(), "the model was Ring, and is now Renamed"),
        (Ring(1.21), "the model Ring has changed"),
    ]:
        with pytest.raises(ag.FileError, match=f"cannot resume .*{reason}"):
            fit(data, tmp_path, other, resume=True)


def test_info_describes_a_fit_of_another_model(cli, blobs, tmp_path):
    found = fit(blobs, tmp_path, TwoBlobs())
    printed = cli("info", tmp_path)
    assert "separation" in printed and "μas" in printed
    assert "orbit" not in printed and "mass" not in printed
    rival = {"separation": 12.0, "angle": 200.0, "chi_square": 99.0, "found": 1}
    with_rival = replace(found, best=replace(found.best, modes=[found.best.modes[0], rival]))
    assert dict(inference_rows(with_rival))["mode 2"] == "χ² = 99.0, with separation 12, angle 200"


def test_a_model_with_its_own_residuals_resumes_to_the_same_samples(blobs, tmp_path, monkeypatch):
    priors = {"separation": (0, 35)}
    with monkeypatch.context() as patch:
        patch.setattr(posterior, "check_signals", lambda: signal.raise_signal(signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            fit(blobs, tmp_path / "broken", TwoBlobs(), priors, posterior=True)
    with pytest.raises(ag.FileError, match="the model was TwoBlobs, and is now Ring"):
        fit(blobs, tmp_path / "broken", Ring(), posterior=True, resume=True)
    resumed = fit(blobs, tmp_path / "broken", TwoBlobs(), priors, posterior=True, resume=True)
    unbroken = fit(blobs, tmp_path / "unbroken", TwoBlobs(), priors, posterior=True)
    np.testing.assert_equal(resumed.posterior.samples, unbroken.posterior.samples)
    assert_recovered(BLOBS, resumed.best, resumed.posterior)
    assert resumed.distance is None and list(resumed.table()) == list(BLOBS)


def test_only_another_model_is_recorded_and_it_leaves_no_stale_best_toml(blobs, tmp_path):
    seen = simulated(TRUTH, 1, 1, "auto").select(mjd=(57854.1, 57854.17))
    fit(seen, tmp_path, DualConeModel(), TRUTH | {"theta_g": (3, 5)})
    with h5py.File(tmp_path / "inference.h5") as file:
        assert "model" not in file.attrs and "the model" not in file.attrs["settings"]
        fields = list(json.loads(file.attrs["best"]))
    assert fields == ["parameters", "chi_square", "terms", "errors", "found", "modes", "priors"]
    with pytest.raises(ag.FileError, match="the model was the default, and is now TwoBlobs"):
        fit(seen, tmp_path, TwoBlobs(), resume=True)
    assert (tmp_path / "best.toml").exists()
    with pytest.warns(UserWarning, match="no mass is derived for TwoBlobs"):
        fit(blobs, tmp_path, TwoBlobs(), overwrite=True, overrides={"data.distance": 1e7})
    assert not (tmp_path / "best.toml").exists()
    with h5py.File(tmp_path / "inference.h5", "r+") as file:
        file.attrs["model"] = "[]"
    with pytest.raises(ag.FileError, match="its model cannot be read"):
        ag.read_inference(tmp_path)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"parameters": {}}, "parameters must map"),
        ({"parameters": {"radius": (1, 2)}}, "must be a Parameter"),
        ({"parameters": {"found": Parameter(1)}}, "cannot have a parameter named 'found'"),
        ({"parameters": {"a/b": Parameter(1)}}, "cannot have a parameter named 'a/b'"),
        ({"polar_pairs": [("radius", "theta_g")]}, "a size and then a periodic angle"),
        ({"polar_pairs": ("radius", "position_angle")}, "a size and then a periodic angle"),
        ({"build": lambda self, values: None}, r"build must return \(view, source, flow\)"),
        ({"field_of_view": lambda self, values: -1}, "field_of_view must be a positive number"),
        ({"residuals": lambda self, values, data: np.zeros(3)}, r"must be shaped \(model, term\)"),
        ({"residuals": lambda self, values, data: np.full((1, data.terms), np.nan)}, "residuals must .*finite"),
        ({"residuals": lambda self, values, data: data.residuals(data.u)}, "visibilities must be shaped"),
    ],
)
def test_a_faulty_model_is_refused(data, members, message):
    with pytest.raises(ag.InputError, match=message):
        ag.Likelihood(data, 1, model=type("Faulty", (Ring,), members)()).chi_square(**RING)


def test_a_class_in_place_of_a_model_a_faulty_parameter_and_the_preset_are_refused(data, tmp_path):
    with pytest.raises(ag.InputError, match="an instance of a subclass of Model"):
        ag.Likelihood(data, model=Ring)
    with pytest.raises(ag.InputError, match="limits must be two rising numbers"):
        Parameter(1, limits=(2, 0))
    with pytest.raises(ag.InputError, match="from 0 to 2"):
        Parameter((1, 3), limits=(0, 2))
    with pytest.raises(ag.InputError, match="the data and the priors of the default model"):
        fit("simulated", tmp_path, Ring())


@pytest.mark.parametrize(("name", "unit"), [("theta_g", "mas"), ("position_angle", "rad")])
def test_a_parameter_that_the_package_reads_must_have_its_unit(data, name, unit):
    model = Ring()
    model.parameters = {**Ring.parameters, name: Parameter(1, unit=unit)}
    with pytest.raises(ag.InputError, match=f"the unit of Ring's {name} must be .* not '{unit}'"):
        ag.Likelihood(data, model=model)
    with pytest.raises(ag.InputError, match="a periodic parameter is an angle in degrees"):
        Parameter(1, unit=unit, periodic=True)


def test_a_view_with_another_angular_scale_than_the_parameter_is_refused(data):
    class Forgetful(Ring):
        def build(self, values):
            return super().build({**values, "theta_g": 3.0})

    with pytest.raises(ag.InputError, match=r"was given theta_g = 3\.8 μas, but returned a view with 3 μas"):
        ag.Likelihood(data, 1, model=Forgetful()).chi_square(**RING)


def test_a_parameter_that_changes_nothing_is_warned_of(blobs):
    model = TwoBlobs()
    model.parameters = {**TwoBlobs.parameters, "idle": Parameter({"mean": 1, "sigma": 0.1})}
    with pytest.warns(ag.AccuracyWarning) as caught:
        ag.best_fit(ag.Likelihood(blobs, model=model), starts=8)
    idle = [str(warning.message) for warning in caught if "does not depend" in str(warning.message)]
    assert len(idle) == 1
    assert "does not depend on idle" in idle[0]


def test_a_plasma_of_another_band_than_the_data_is_warned_of(data):
    class Plasma(Ring):
        def build(self, values):
            gas = 5e5 * ag.PowerLaw(-1, cutoff=12), 5e10 * ag.PowerLaw(-0.5), 10 * ag.PowerLaw(-1)
            plasma = ag.ThermalSynchrotron(*gas, ag.FluidField(0, 1, 0), height=0.5, mass=6.5e9, frequency=86)
            return ag.View(0.5, 160, values["theta_g"]), plasma, ag.Flow()

    with pytest.warns(ag.AccuracyWarning) as caught:
        ag.Likelihood(data, 1, model=Plasma()).chi_square(**RING)
    assert any("the picture is of 86 GHz, but the observation" in str(warning.message) for warning in caught)


def test_a_narrower_field_of_view_of_the_default_model_takes_effect(data):
    class Narrow(DualConeModel):
        def field_of_view(self, values):
            return 14

    class NarrowThroughCamera(Narrow, ThroughCamera):
        pass

    with pytest.warns(ag.AccuracyWarning, match="field of view"):
        found, expected = (
            ag.Likelihood(data, 1, model=model()).chi_square(**TRUTH) for model in (Narrow, NarrowThroughCamera)
        )
    assert found == expected


@pytest.mark.parametrize("quality", [1, 3])
def test_a_source_with_edges_fits_its_own_noiseless_data(quality):
    class TopHat(Ring):
        def build(self, values):
            radius = values["radius"]
            source = ag.CustomSource(lambda r, phi, t: abs(r - radius) < 1, True, edges=[radius - 1, radius + 1])
            return ag.View(0.5, 160, values["theta_g"]), source, ag.Flow()

    view, source, flow = TopHat().build(RING)
    image = ag.Camera.for_baselines(view, 40, 1, source=source).render(source, flow)
    noiseless = ag.observe(image, ROWS, ag.Sky(position_angle=108), noise=False)
    assert ag.Likelihood(noiseless, 1, quality=quality, model=TopHat()).chi_square(**RING) < 0.1


def test_a_best_fit_keeps_the_model_as_it_was(data):
    model = Ring()
    best = ag.best_fit(ag.Likelihood(data, 1, model=model), {"theta_g": 3.8}, starts=1)
    model.width = 3
    _, source, _ = best.model()
    assert source.evaluate(best.parameters["radius"] + 1.2, 0, 0) == pytest.approx(np.exp(-0.5))
