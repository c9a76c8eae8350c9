"""Runs of physical sources."""

import h5py
import numpy as np
import pytest
from astropy.io import fits

import aartgpu as ag
from aartgpu._config.load import resolve
from aartgpu._pipeline.survey import Case

pytestmark = pytest.mark.filterwarnings("ignore::aartgpu.AccuracyWarning")
SMALL = {
    "camera": {"fov": 24, "spacing": [0.3, 0.1]},
    "source.flux": False,
    "field.shape": [4, 24, 24],
    "movie.frames": 2,
    "image.pixels": 16,
    "visibility.max_baseline": 10,
    "spectrum.frequencies": [345, 86, 230],
    "polarization": True,
}


def test_each_frequency_is_stored_as_a_run_at_that_frequency_would_give_it(cli, tmp_path):
    result = ag.run("spectrum", tmp_path / "all", overrides=SMALL, progress=False)
    keys = {**SMALL, "spectrum": False, "sky.frequency": 86}
    alone = ag.run("spectrum", tmp_path / "one", overrides=keys, progress=False, figures=False)
    assert result["spectrum/frequencies"].tolist() == [86, 230, 345] and (tmp_path / "all/spectrum.png").exists()
    for name in "light_curve/I", "light_curve/Q", "image/frames/U", "visibility/I":
        np.testing.assert_array_equal(result[f"spectrum/{name}"][:][:, 0], alone[name][:])
        np.testing.assert_array_equal(result[f"spectrum/{name}"][:][:, 1], result[name][:])
    np.testing.assert_allclose(result["spectrum/image/mean/I"][0], alone["image/mean/I"].sum(axis=0), atol=1e-8)
    np.testing.assert_allclose(result["spectrum/visibility/incoherent_mean"][0], alone["visibility/incoherent_mean"])
    with h5py.File(result.path) as file:
        assert [file[name].attrs["units"] for name in ("visibility/I", "spectrum/image/mean/Q")] == ["Jy", "Jy / M^2"]
    assert "Jy at 86 GHz" in cli("info", tmp_path / "all")
    for kind in "fits", "csv":
        cli("export", tmp_path / "all", "--format", kind, "-o", tmp_path / "out")
    data, header = fits.getdata(tmp_path / "out/86GHz/frames/frame00001.fits", header=True)
    assert (data.sum(), header["FREQ"]) == (pytest.approx(alone["light_curve/I"][1].sum(), 1e-4), 86e9)
    assert len(np.loadtxt(tmp_path / "out/spectrum.csv", delimiter=",", skiprows=1)) == 6


def test_the_flux_holds_at_its_own_frequency_whichever_is_shown(tmp_path):
    source = {"kind": "thermal_synchrotron", "cutoff": 5, "flux": 0.3, "fluid_field": [1, 2, 0]}
    config = {"source": source, "camera": {"fov": 28, "tolerance": 1e-4}, "visibility": False, "image.pixels": 16}
    config |= {"flow": {"speed": 0.4, "direction": 100}, "sky.frequency": 345, "spectrum.frequencies": 230}
    result = ag.run(config, tmp_path, progress=False, figures=False)
    assert result["spectrum/light_curve/I"].sum() == pytest.approx(0.3, rel=1e-4)
    assert result["light_curve/I"].sum() < 0.29 and result["density_factor"][0] != 1


def test_the_keys_of_a_power_law_reach_their_objects(tmp_path):
    source = {"kind": "power_law_synchrotron", "peak": 4, "rise": 1, "fall": 3, "index": 0.5, "fluid_field": [1, 2, 3]}
    config = {"source": source, "flow": {"speed": 0.3, "direction": 140}, "camera": {"fov": 20, "spacing": [0.4]}}
    result = ag.run({**config, "visibility": False, "polarization": True}, tmp_path, progress=False, figures=False)
    made = ag.PowerLawSynchrotron(ag.DoublePowerLaw(4, 1, 3), ag.FluidField(1, 2, 3), 0.5)
    image = ag.Camera(result.view, 20, 0.4).render(made, ag.BoostedFlow(0.3, 140), polarization=ag.Polarization())
    assert result["light_curve/U"].sum() == image.stokes("U").flux


@pytest.mark.parametrize(
    ("preset", "setting", "message"),
    [
        ("demo", "spectrum=true", "needs a source of kind"),
        ("demo", "polarization.field=source", "needs a field"),
        ("spectrum", "source.scale=2", "takes no scale"),
        ("spectrum", "source.fluid_field=[1,0,0]", "leave one out"),
        ("spectrum", "source.density_sigma=9", "density_sigma"),
        ("spectrum", "spectrum.frequencies=[230e9]", "a frequency must be"),
        ("spectrum", "flow.speed=0.3", "takes the place of xi"),
        ("spectrum", "flow.direction=3", "belongs with speed"),
    ],
)
def test_bad_keys_are_refused(cli, tmp_path, preset, setting, message):
    assert message in cli("run", preset, "-o", tmp_path / "out", "--set", setting, status=2)


def test_a_case_keeps_the_name_that_the_first_release_gave_it():
    case = Case(
        {},
        resolve(
            {"source": {"kind": "matern"}, "polarization": True, "video": True, "field": {"shape": [128, 512, 512]}}
        ),
    )
    case.inspect("numpy")
    assert (case.name, case.field_key) == ("b39c8284ec12", "684afed565b3")
