"""Scans, averages, closures across dates, and rows that are given twice, on a ring whose visibility is known."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy
from astropy import units

import aartgpu as ag
from aartgpu._vlbi.combining import counted_once
from aartgpu._vlbi.observation import COLUMNS
from aartgpu._vlbi.rows import baseline_numbers, integrations, numbered

MODEL = {"spin": 0.6, "inclination": 158, "theta_g": 3.8, "position_angle": 0, "peak": 4.5, "rise": 2, "fall": 5}
MODEL |= {"speed": 0.4, "direction": 120, "field_tilt": 90, "field_azimuth": 90, "index": 1}
SCAN_STARTS = 0.1 + np.arange(4) / 48


def ring_visibility(rows):
    """Give that of a thin ring of 1 Jy and a radius of 25 μas."""
    return scipy.special.j0(2 * np.pi * rows.baseline * 25e9 * np.pi / 648e9)


def ring_on(schedule, array="eht2017", seed=None):
    rows = ag.coverage(array, schedule)
    noise = 0 if seed is None else np.random.default_rng(seed).normal(size=(len(rows), 2)) @ [1, 1j]
    return replace(rows, visibility=ring_visibility(rows) + rows.sigma * noise)


def rows_of(data, indices):
    return replace(data, **{name: getattr(data, name)[indices] for name in COLUMNS})


@pytest.fixture(scope="module")
def image():
    return ag.Camera.for_baselines(ag.View(0.6, 158), 10, 1, 24, tolerance=1e-3).render(
        ag.JohnsonSU(cutoff=5, steepness=2), ag.Flow()
    )


@pytest.fixture(scope="module")
def raw():
    """Four scans of four minutes, in integrations of 10 s."""
    return ring_on(ag.Schedule(240 / 3600, 10, 10, days=SCAN_STARTS), seed=0)


@pytest.fixture(scope="module")
def by_scan(raw):
    return raw.average().add_error(0.02)


@pytest.mark.parametrize(("array", "hours", "step"), [("eht2017", 8, 30), ("eht2017", 0.3, 10), ("bhex", 0.5, 5)])
@pytest.mark.parametrize("seconds", ["scan", 3600])
def test_no_average_changes_the_visibility_by_over_a_thousandth_of_the_flux(array, hours, step, seconds, recwarn):
    night = ring_on(ag.Schedule(hours, step, step, days=[0.15]), array)
    averages = night.average(seconds)
    assert any("shorter intervals" in str(each.message) for each in recwarn) == (seconds != "scan")
    assert len(averages) < len(night) / 5 and averages.duration.sum() == night.duration.sum()
    for data in averages, averages.average():
        assert abs(data.visibility - ring_visibility(data)).max() < 1e-3


@pytest.mark.parametrize("knows_durations", [True, False])
@pytest.mark.parametrize(("first", "then"), [(20, "scan"), (60, "scan"), (120, "scan"), (60, 2 * units.min)])
def test_averages_can_be_averaged_further(raw, first, then, knows_durations):
    raw = raw if knows_durations else replace(raw, duration=0)
    twice = raw.average(first).average(then)
    once = raw.average(then)
    assert len(once) == len(raw) // (24 if isinstance(then, str) else 12)
    for name in "mjd", "u", "visibility", "sigma", "duration":
        assert getattr(twice, name) == pytest.approx(getattr(once, name), rel=1e-6)


def test_scans_stay_apart_unless_seconds_are_asked_of_lone_rows(raw, by_scan):
    assert len(by_scan.average()) == len(by_scan) == len(raw.average(3600))
    sparse = ring_on(ag.Schedule(1, 100, 10, days=[0.125]))
    assert len(sparse.average()) == len(sparse) == pytest.approx(3 * len(sparse.average(300)), rel=0.03)


@pytest.mark.parametrize("seconds", ["scan", 240])
def test_an_unbroken_night_gets_new_gains_that_its_averages_do_not_straddle(image, seconds):
    rows = ag.coverage("eht2017", ag.Schedule(2, 30, 30, days=[0.1234]))
    clean = ag.observe(image, rows, noise=False)
    seen = ag.observe(image, rows, noise=False, phase_error=100)
    gains = (seen.visibility / clean.visibility)[(rows.first == "AA") & (rows.second == "LM")]
    assert np.count_nonzero(abs(np.diff(gains)) > 1e-6) == 12
    seen, clean = (each.select(without=["PV"], mjd=(57854.13, 57855)).average(seconds) for each in (seen, clean))
    assert abs(seen.visibility) == pytest.approx(abs(clean.visibility))


def test_an_average_over_changing_phases_warns_and_a_fit_does_without_it(raw, tmp_path):
    random = np.random.default_rng(0)
    scrambled = replace(raw, visibility=raw.visibility * np.exp(2j * np.pi * random.random(len(raw))))
    with pytest.warns(ag.AccuracyWarning, match="phases change"):
        scrambled.average()
    config = {"priors": MODEL | {"peak": [4, 5]}, "fit": {"layers": 1, "starts": 1, "posterior": False}}
    with pytest.warns(ag.AccuracyWarning, match="not averaged by scan|poor fit|twice the nodes|edge of its prior"):
        found = ag.infer(scrambled.select(mjd=(0, 57854.11)), tmp_path, config, progress=False, figures=False)
    assert "not averaged" in found.warnings[0] and "averaged" not in found.data[0]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("interval", "integration"), [(1200, 300), (10, 10)])
def test_rows_close_though_their_dates_differ(image, seed, interval, integration):
    random = np.random.default_rng(seed)
    schedule = ag.Schedule(8 * interval / 3600, interval, integration, days=[0.15])
    whole = ag.observe(image, ag.coverage("eht2017", schedule))
    common = rows_of(whole, random.permutation(len(whole))[: int(0.8 * len(whole))]).add_error(0.01)
    shifts = integration * random.uniform(-0.24, 0.24, len(common))
    own = replace(common, mjd=common.mjd + shifts / 86400)
    assert np.array_equal(integrations(own).of_row, np.unique(common.mjd, return_inverse=True)[1])
    assert own.closure_phases().values == pytest.approx(common.closure_phases().values)
    assert own.closure_amplitudes().values == pytest.approx(common.closure_amplitudes().values)
    assert ag.chi_square(image, own) == pytest.approx(ag.chi_square(image, common))
    assert ag.Likelihood(own).terms == ag.Likelihood(common).terms
    assert own.average(4 * interval).visibility == pytest.approx(common.average(4 * interval).visibility, abs=1e-3)


def test_consecutive_integrations_of_other_baselines_do_not_close():
    def triangle(seconds, duration):
        mjd = 57854 + np.array(seconds) / 86400
        return ag.Observation(mjd, [*"ABC"], [*"BCA"], 1, 1, 1, 0.1, 230, duration=duration)

    assert not triangle([0, 10, 20], 10).closure_phases().values.size
    assert not triangle([0, 6, 12], 10).closure_phases().values.size
    assert not triangle([150, 150, 330], [300, 300, 60]).closure_phases().values.size
    assert triangle([150, 280, 290], [300, 40, 20]).closure_phases().values.size == 1


def test_dates_that_only_a_duration_could_join_are_warned_of(by_scan):
    late = (by_scan.first == "LM") | (by_scan.second == "LM")
    table = replace(by_scan, duration=0)
    assert ag.Likelihood(replace(table, mjd=table.mjd + 20 * late / 86400)).terms == ag.Likelihood(by_scan).terms
    with pytest.warns(ag.AccuracyWarning, match="have no duration"):
        ag.Likelihood(replace(table, mjd=table.mjd + 90 * late / 86400))


def as_a_table(data):
    """Round the numbers as a text file does, turn every baseline round, and forget what a table does not hold."""
    values = data.visibility.conj().round(6)
    mjd = 57854 + (24 * (data.mjd - 57854)).round(5) / 24
    return ag.Observation(mjd, data.second, data.first, -data.u, -data.v, values, data.sigma, data.frequency + 0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_same_data_count_once_however_they_are_given(by_scan, seed):
    random = np.random.default_rng(seed)
    wanted = ag.Likelihood(by_scan, 1)
    order = random.permutation(len(by_scan))
    third = len(order) // 3
    left, right, bridge = (rows_of(by_scan, each) for each in (order[:third], order[third:], order[third - 5 :: 2]))
    for given in (
        [by_scan, by_scan],
        [as_a_table(by_scan), by_scan, by_scan],
        [
            by_scan.select(without="PV"),
            by_scan.select(without="LM"),
            by_scan.select(pairs=[("LM", "PV"), ("AA", "LM")]),
        ],
        [left, right, bridge],
        rows_of(by_scan, np.r_[order, order[:third], order[:5]]),
    ):
        with pytest.warns(UserWarning, match="once"):
            found = ag.Likelihood(given, 1)
        assert found.terms == wanted.terms
        assert found.chi_square(**MODEL) == pytest.approx(wanted.chi_square(**MODEL), rel=1e-3)


def test_a_repeated_row_counts_once_in_averages_and_chi_square(image, raw, by_scan):
    with pytest.warns(UserWarning, match="counts once"):
        assert rows_of(raw, np.tile(np.arange(len(raw)), 2)).average().sigma == pytest.approx(raw.average().sigma)
    doubled = rows_of(by_scan, np.repeat(np.arange(len(by_scan)), 2))
    for gains in "free", "calibrated", {"LM": 1.1j}:
        with pytest.warns(UserWarning, match="counts once"):
            found = ag.chi_square(image, doubled, gains=gains)
        assert found[:2] == pytest.approx(ag.chi_square(image, by_scan, gains=gains)[:2])


def test_other_bands_times_and_noise_all_count_but_other_averages_do_not(raw, by_scan):
    terms = ag.Likelihood(by_scan).terms
    for other in replace(by_scan, frequency=232), replace(by_scan, mjd=by_scan.mjd + 1):
        assert ag.Likelihood([by_scan, other]).terms == 2 * terms
    with pytest.warns(UserWarning, match="so both count"):
        assert ag.Likelihood([by_scan, replace(by_scan, visibility=1.05 * by_scan.visibility)]).terms == 2 * terms
    dated_at_start = replace(by_scan, mjd=by_scan.mjd - 115 / 86400, duration=220)
    for finer, rows_a_scan in (raw, 24), (as_a_table(raw), 24), (raw.average(60), 4):
        for coarser in by_scan, dated_at_start, as_a_table(by_scan):
            for pair in itertools.permutations([finer, coarser]):
                with pytest.warns(UserWarning, match="count once"):
                    assert ag.Likelihood(pair).terms == rows_a_scan * terms
    odd = integrations(raw).of_row % 2 == 1
    for data in raw, as_a_table(raw):
        halves = [rows_of(data, each).add_error(0.02) for each in (odd, ~odd)]
        assert ag.Likelihood(halves).terms == 24 * terms


def test_overlapping_selections_of_raw_data_are_fitted_as_the_whole(raw, tmp_path):
    config = {"priors": MODEL | {"peak": [4, 5]}, "fit": {"layers": 1, "starts": 1, "posterior": False}}
    early, late = 57854 + SCAN_STARTS[1:3] + 100 / 86400  # each is within a scan
    parts = [raw.select(mjd=(0, late)), raw.select(mjd=(early, 1e6))]
    found = []
    for number, given in enumerate([raw, *itertools.permutations(parts)]):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            found.append(ag.infer(given, tmp_path / str(number), config, progress=False, figures=False).best)
        assert any("so they count once" in str(warning.message) for warning in said) == (given is not raw)
    assert [(best.terms, best.chi_square) for best in found[1:]] == [
        pytest.approx((found[0].terms, found[0].chi_square))
    ] * 2


@pytest.mark.parametrize("minutes", [(150, 168), (158, 163)])
def test_a_selection_of_an_unbroken_night_is_not_averaged_across_its_gains(image, minutes):
    rows = ag.coverage("eht2017", ag.Schedule(1, 20, 20, days=[0.1]))
    seen = ag.observe(image, rows, noise=False, gain_error=0.3, phase_error=10)
    part = seen.select(mjd=57854 + np.array(minutes) / 1440).select(without="AP")
    assert ag.chi_square(image, part.average()).total < 0.01
    # Rows that come back from a file no longer know the night from which they are.
    forgetful = ag.Observation(*(getattr(part, name) for name in COLUMNS[:-1]), 230, duration=20)
    with pytest.warns(ag.AccuracyWarning, match="change within the intervals"):
        forgetful.average()


@pytest.mark.parametrize("seconds", [240, 600])
def test_joining_scans_that_have_different_gains_warns(image, seconds):
    rows = ag.coverage("eht2017", ag.Schedule(2, 120, 30, days=[0.1]))
    with pytest.warns(ag.AccuracyWarning, match="scatter far beyond their noise"):
        ag.observe(image, rows, gain_error=0.2, phase_error=5).average(seconds)
    precise = ag.observe(image, replace(rows, sigma=1e-6))
    assert ag.chi_square(image, precise.average(seconds).add_error(0.01)).total < 10


def in_bins(data, seconds):
    """Average as eht-imaging's avg_coherent does, which dates each mean at the middle of its bin of the clock."""
    bins = (86400 * (data.mjd - 57854) + 0.01) // seconds
    group = numbered(bins, baseline_numbers(data.first, data.second))
    first_row = np.unique(group, return_index=True)[1]
    count = np.bincount(group)

    def mean(values):
        return np.bincount(group, values) / count

    return replace(
        rows_of(data, first_row),
        mjd=57854 + (bins[first_row] + 0.5) * seconds / 86400,
        u=mean(data.u),
        v=mean(data.v),
        visibility=mean(data.visibility.real) + 1j * mean(data.visibility.imag),
        sigma=mean(data.sigma) / np.sqrt(count),
        duration=count * mean(data.duration),
    )


@pytest.fixture(scope="module", params=[10, 60, 230])
def straddling(request):
    """Give three scans of four minutes, each of which starts so many seconds before a bin of 300 s ends."""
    starts = (np.array([9000, 10800, 12600]) - request.param) / 86400
    return ring_on(ag.Schedule(240 / 3600, 10, 10, days=starts), seed=0)


def test_partly_filled_bins_count_once_beside_their_raw_data(straddling):
    binned = in_bins(straddling, 300)
    in_one = replace(binned, **{name: np.r_[getattr(binned, name), getattr(straddling, name)] for name in COLUMNS})
    wanted = straddling.average()
    # Within one observation, nothing tells the average of a single row from a raw row.
    in_one = rows_of(in_one, np.r_[binned.duration > 10, np.ones(len(straddling), bool)])
    for given in [straddling, binned], [binned, straddling], [in_one]:
        with pytest.warns(UserWarning, match="count once"):
            (counted,) = counted_once(given)
        assert len(counted) == len(straddling)
        assert counted.average().sigma == pytest.approx(wanted.sigma)
    early = straddling.select(mjd=(0, 57854.11))
    with pytest.warns(UserWarning, match="count once"):
        (counted,) = counted_once([binned, early])
    assert counted.duration.sum() == straddling.duration.sum()


def test_a_bin_that_joins_the_ends_of_two_scans_counts_once():
    two_scans = ring_on(ag.Schedule(240 / 3600, 10, 10, days=np.array([8800, 9260]) / 86400), seed=0)
    with pytest.warns(UserWarning, match="count once"):
        (counted,) = counted_once([two_scans, in_bins(two_scans, 300)])
    assert len(counted) == len(two_scans)


def test_partly_filled_bins_are_averaged_by_scan(straddling):
    found = in_bins(straddling, 300).average()
    wanted = straddling.average()
    assert found.duration == pytest.approx(wanted.duration)
    assert found.visibility == pytest.approx(wanted.visibility)


def test_parts_of_the_same_integrations_close_together(by_scan):
    whole = ag.Likelihood(by_scan, 1)
    parts = ag.Likelihood([by_scan.select(baselines=each) for each in ((0, 2), (5, 99), (2, 5))], 1)
    assert parts.terms == whole.terms
    assert parts.chi_square(**MODEL) == pytest.approx(whole.chi_square(**MODEL))


@pytest.mark.parametrize("other", [{"name": "SGRA"}, {"name": "", "dec": -5.8}])
def test_observations_of_different_sources_are_warned_of_and_stay_apart(by_scan, other, tmp_path):
    both = [by_scan, replace(by_scan, **other)]
    with pytest.warns(ag.AccuracyWarning, match="different sources"):
        assert ag.Likelihood(both).terms == 2 * ag.Likelihood(by_scan).terms
    with pytest.raises(ag.InputError, match="different sources"):
        ag.infer(both, tmp_path)
