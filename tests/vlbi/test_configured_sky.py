"""The place, the mass, the distance and the clock that a configuration ends up with."""

from dataclasses import replace

import numpy as np
import pytest

import aartgpu as ag
from aartgpu._cli.info import result_rows
from aartgpu._config.build import Setup
from aartgpu._config.load import read_settings, resolve
from aartgpu._pipeline.figures import observation_figure
from aartgpu._pipeline.survey import is_our_table

SGR_A = ag.Sky(ra=266.41684, dec=-29.00781, mjd=57850, frequency=228)
ROWS = ag.coverage("eht2017", ag.Schedule(4, 3600, days=[0.3]), SGR_A)
SGR_A_SCALE = 5.0137  # μas per M, for 4.154e6 suns at 8178 pc
SMALL_RUN = {
    "camera": {"layers": 1, "fov": 24, "tolerance": 1e-3},
    "source": {"cutoff": 5, "steepness": 2},
    "image": {"pixels": 8},
    "visibility": False,
}


def setup_of(**tables):
    return Setup(resolve(read_settings({"visibility": False, **tables})))


def table_of(folder, source, codes=None):
    """Write the rows as the EHT's CSV files have them."""
    codes = codes or {}
    lines = [
        f"#{f'SRC:{source},' if source else ''}DATE(MJD):57850,FREQ:228.0GHz",
        "#time(UTC),T1,T2,U(lambda),V(lambda),Iamp(Jy),Iphase(d),Isigma(Jy)",
    ]
    for mjd, first, second, u, v in zip(ROWS.mjd, ROWS.first, ROWS.second, ROWS.u, ROWS.v, strict=True):
        stations = f"{codes.get(first, first)},{codes.get(second, second)}"
        lines.append(f"{24 * (mjd - 57850):.8f},{stations},{1e9 * u:.1f},{1e9 * v:.1f},0.5,0.0,0.01")
    path = folder / "data.csv"
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.mark.parametrize("given", ["table", "uvfits", "uvfits without a name", "name", "place"])
def test_sgr_a_brings_its_own_place_mass_and_distance(tmp_path, given):
    if given == "table":
        tables = {"observation": {"path": table_of(tmp_path, "SGRA")}}
    elif given.startswith("uvfits"):
        ag.write_uvfits(replace(ROWS, name="Sgr A*" if given == "uvfits" else ""), tmp_path / "a.uvfits")
        tables = {"observation": {"path": tmp_path / "a.uvfits"}}
    else:
        tables = {"sky": {"name": "Sgr A*"} if given == "name" else {"ra": 266.41684, "dec": -29.00781}}
    setup = setup_of(**tables, source={"kind": "thermal_synchrotron"})
    sky = setup.sky
    assert (sky.ra, sky.dec, sky.mass) == pytest.approx((266.41684, -29.00781, 4.154e6))
    assert setup.view.theta_g == pytest.approx(SGR_A_SCALE, rel=1e-4)
    plasma = setup.source(None)
    assert (plasma.mass, plasma.frequency) == (sky.mass, sky.frequency)
    if setup.observing:
        assert (setup.observing.rows.dec, sky.mjd, sky.frequency) == pytest.approx((-29.00781, 57850, 228))
    # A stored result is set up again from its configuration, for exports and plots.
    again = Setup({**setup.config, "observation": False})
    assert (again.sky, again.view) == (sky, setup.view)


def test_what_the_user_gives_is_kept(tmp_path):
    like = {"path": table_of(tmp_path, "SGRA")}
    heavier = setup_of(observation=like, sky={"mass": 2 * 4.154e6})
    assert (heavier.sky.mass, heavier.view.theta_g) == pytest.approx((2 * 4.154e6, 2 * SGR_A_SCALE), rel=1e-4)
    assert setup_of(observation=like, sky={"distance": 2 * 8178}).view.theta_g == pytest.approx(SGR_A_SCALE / 2, 1e-4)
    assert setup_of(observation=like, view={"theta_g": 4.5}).view.theta_g == 4.5
    assert setup_of(observation=like, sky={"ra": 266, "dec": -29}).observing.rows.ra == 266
    assert setup_of(observation=like, sky={"distance": 8178}, view={"theta_g": 5.014}).view.theta_g == 5.014
    with pytest.raises(ag.InputError, match=r"angular scale, to 5\.014 and 4\.5"):
        setup_of(observation=like, sky={"distance": 8178}, view={"theta_g": 4.5})
    assert (setup_of().sky, setup_of().view.theta_g) == (ag.Sky(), 3.889)


def test_what_is_not_known_of_a_source_is_asked_for(tmp_path):
    like = {"path": table_of(tmp_path, "3C279")}
    place = {"ra": 194.0465, "dec": -5.7893}
    with pytest.raises(ag.InputError, match=r"where 3C279 is.*sky\.ra and sky\.dec"):
        setup_of(observation=like)
    with pytest.warns(ag.AccuracyWarning, match="angular scale"):
        setup_of(observation=like, sky=place)
    with pytest.warns(ag.AccuracyWarning, match="mass of 3C279"):
        setup_of(observation=like, sky=place, view={"theta_g": 1}, source={"kind": "hot_spot", "radius": 8})
    assert setup_of(observation=like, sky=place | {"mass": 8e8, "distance": 1e9}).observing.rows.dec == -5.7893
    with pytest.warns(UserWarning, match="names no source"):
        setup_of(observation={"path": table_of(tmp_path, "")})
    with pytest.warns(ag.AccuracyWarning, match="angular scale"):
        setup_of(observation=True, sky={"mass": 4e6})
    with pytest.warns(ag.AccuracyWarning, match=r"give sky\.mass"):
        setup_of(sky={"distance": 3.8e6})


def test_a_schedule_asks_for_what_is_not_known_of_its_source():
    cen_a = {"name": "Cen A", "ra": 201.365, "dec": -43.02}
    spot = {"kind": "hot_spot", "radius": 8}
    with pytest.warns(ag.AccuracyWarning, match="angular scale"):
        setup_of(observation=True, sky=cen_a)
    with pytest.warns(ag.AccuracyWarning, match="mass of Cen A"):
        setup_of(observation=True, sky=cen_a, view={"theta_g": 0.15}, source=spot)
    with pytest.warns(ag.AccuracyWarning, match="3C279 is observed at M87.* place"):
        setup_of(observation=True, sky={"name": "3C279"})
    assert setup_of(observation=True, sky=cen_a | {"mass": 5.5e7, "distance": 3.8e6}).observing.rows.dec == -43.02
    for sky in cen_a, {"name": "3C279"}:
        assert setup_of(sky=sky, source=spot).sky.name == sky["name"]


def test_a_run_whose_frames_outlast_the_field_is_warned_of_but_not_a_film(tmp_path, recwarn):
    field = ag.Field(np.random.default_rng(0).normal(size=(4, 8, 8)), 120, 40)

    def is_warned_of(duration, visibility):
        recwarn.clear()
        movie = {"frames": 4, "duration": duration}
        setup_of(source={"kind": "matern"}, movie=movie, visibility=visibility).source(field)
        return any("[movie] spans" in str(each.message) for each in recwarn)

    assert is_warned_of(400, visibility=True)
    assert not is_warned_of(120, visibility=True)
    assert not is_warned_of(400, visibility=False)
    config = SMALL_RUN | {"source": {"kind": "matern", "cutoff": 5}, "movie": {"frames": 2, "duration": 400}}
    config["field"] = {"shape": [8, 16, 16], "duration": 100, "size": 24}
    result = ag.run(config, tmp_path, progress=False, figures=False)
    assert any("[movie] spans 200 M" in each for each in result.warnings)


@pytest.mark.parametrize("stokes", "IQ")
def test_a_result_says_which_stokes_parameter_was_observed(tmp_path, stokes):
    ag.write_uvfits(replace(ROWS, stokes_parameter=stokes), tmp_path / "like.uvfits")
    config = SMALL_RUN | {"polarization": True, "observation": {"path": tmp_path / "like.uvfits"}}
    result = ag.run(config, tmp_path / "out", progress=False, figures=False)
    assert ("Stokes Q" in dict(result_rows(result))["observation"]) == (stokes == "Q")
    assert ("Stokes Q" in observation_figure(result).axes[1].get_ylabel()) == (stokes == "Q")


def test_a_table_of_baselines_that_outlasts_the_field_is_warned_of(tmp_path):
    (tmp_path / "points.csv").write_text("u,v,time (h)\n1,2,0\n1,2,1\n")  # an hour is 176 M
    setup = setup_of(sky={"name": "SGRA"}, source={"kind": "matern"}, visibility={"table": tmp_path / "points.csv"})
    field = ag.Field(np.random.default_rng(0).normal(size=(4, 8, 8)), 120, 40)
    with pytest.warns(ag.AccuracyWarning, match=r"visibility\.table spans 17\d.* period of 120 M"):
        setup.source(field)


def test_stations_of_unknown_place_are_observed_on(tmp_path):
    path = table_of(tmp_path, "SGRA", {"AP": "AX", "AZ": "MG"})
    config = {"camera": {"layers": 1, "fov": 24, "tolerance": 1e-3}, "source": {"cutoff": 5, "steepness": 2}}
    config |= {"image": {"pixels": 8}, "visibility": False, "observation": {"path": path}}
    with pytest.warns(ag.AccuracyWarning, match="AX, MG are unknown"):
        result = ag.run(config, tmp_path / "out", progress=False, figures=False)
    seen = ag.read_uvfits(tmp_path / "out/observation.uvfits")
    assert np.sort(seen.baseline) == pytest.approx(np.sort(ROWS.baseline), abs=1e-5)
    assert (seen.name, seen.dec, result.config["sky"]["mass"]) == ("SGRA", pytest.approx(-29.00781), 4.154e6)


def test_a_surveys_table_carries_the_observed_ring(tmp_path, monkeypatch):
    from aartgpu._pipeline import survey as survey_table
    from aartgpu._pipeline.survey import expand_cases

    class Stored(dict):
        warnings = ()
        ring_notes = ring_fits = {}  # noqa: RUF012

    stored = Stored({"times": [0.0], "observation/ring/mean": np.array([38.5, 0.25, 38.0, 38.125])})
    monkeypatch.setattr(survey_table, "read_result", lambda _: stored)
    path = tmp_path / "survey.csv"
    for window, ending in ([21, 36], ",,38.5,0.25,38.0,38.125,"), (False, "done,,,,,,,"):
        cases = expand_cases({"observation": {"window": window}, "survey": {"grid": {"view": {"spin": [0.5]}}}})
        survey_table.write_table(tmp_path, cases, tmp_path / survey_table.TABLE_NAME)
        header, row = path.read_text().splitlines()
        assert row.endswith(ending) and is_our_table(path)
        assert ("rmse,observed_diameter_uas," in header) == bool(window)


@pytest.mark.filterwarnings("ignore::aartgpu.AccuracyWarning")
def test_a_plasma_whose_flux_differs_at_the_times_observed_says_by_how_much(tmp_path):
    source = {"kind": "thermal_synchrotron", "flux": 0.5, "temperature_sigma": 0.6, "cutoff": 5}
    settings = SMALL_RUN | {"source": source, "field": {"shape": [16, 16, 16], "duration": 400, "size": 24}}
    for day, is_far in (0, False), (70, True):
        settings["observation"] = {"hours": 4, "interval": 3600, "days": [day], "noise": False}
        result = ag.run(settings, tmp_path / str(day), progress=False, figures=False)
        seen = ag.read_uvfits(tmp_path / str(day) / "observation.uvfits").select(baselines=(0, 0.01))
        said = [each for each in result.warnings if "at the times observed" in each]
        assert bool(said) == is_far == (abs(abs(seen.visibility).mean() / 0.5 - 1) > 0.1)
    assert float(said[0].split("the mean is ")[1].split()[0]) == pytest.approx(abs(seen.visibility).mean(), rel=0.02)
