import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator
from support.helpers import M87, PAPER_FLOW, blob, coarse_on_purpose, small_on_purpose

import aartgpu as ag
from aartgpu._backend.select import get_backend
from aartgpu._sources import grid_sampling
from aartgpu._sources.base import intensity_at


def sampled(backend, source, r, phi, time=0.0, flow=PAPER_FLOW):
    chosen = get_backend(backend)
    return chosen.to_host(intensity_at(chosen, source, M87, flow, np.asarray(r, float), np.asarray(phi, float))(time))


def assert_same_picture(camera, first, second, tolerance=2e-5, **settings):
    got, want = (camera.render(source, PAPER_FLOW, **settings).to_grid(120) for source in (first, second))
    np.testing.assert_allclose(got, want, atol=tolerance * want.max())


def test_johnson_su_is_the_papers_formula(backend):
    r = np.linspace(1.4, 20, 200)
    bare = np.exp(-((np.arcsinh((r - 3) / 0.4) - 1) ** 2) / 2) / np.hypot(r - 3, 0.4)
    np.testing.assert_allclose(sampled(backend, ag.JohnsonSU(3, 0.4, -1, None), r, 0), bare, rtol=2e-7)
    np.testing.assert_allclose(
        sampled(backend, ag.JohnsonSU(3, 0.4, -1, 15, 0.5), r, 0), bare * (1 - np.tanh((r - 15) / 2)) / 2, rtol=2e-7
    )


@coarse_on_purpose
@pytest.mark.parametrize("light", ["slow", "fast"])
@pytest.mark.parametrize("time", [-1234.5, 7.0, 1e9 + 3])
def test_a_grid_is_sampled_as_scipy_interpolates_it(camera, time, light):
    values = blob()
    axes = 5 + 10 * np.arange(7), -9 + np.arange(20), -10 + np.arange(16)
    interpolate = RegularGridInterpolator(axes, np.concatenate([values, values[:1]]), bounds_error=False, fill_value=0)
    source = ag.GriddedSource(values, 60, (20, 16), start=5, centre=(1, -2))
    assert_same_picture(
        camera,
        source,
        lambda r, phi, t: interpolate((5 + (t - 5) % 60, r * np.cos(phi), r * np.sin(phi))),
        time=time,
        light=light,
    )


@coarse_on_purpose
def test_slow_light_samples_at_time_plus_t(camera):
    rays, image = (
        camera.rays(0),
        camera.render(lambda r, phi, t: (r < 6) * (1000 + t), ag.Flow(), 20.0, redshift_power=2),
    )
    want = ((rays.r < 6) * (1020 + rays.t) * ag.Flow().redshift(rays) ** 2).sum() * 0.2**2
    assert image.layer(0).flux == pytest.approx(want, rel=1e-6)


@pytest.mark.filterwarnings("ignore:the source is still")
def test_cubic_interpolation_is_exact_for_a_quadratic(backend):
    def quadratic(t, x, y):
        return 200 + t * t / 9 + x * y - y * y / 2 + t * x / 5

    source = ag.GriddedSource(quadratic(*np.ogrid[0:20:2, -8:8, -8:8]), 20, 16, interpolation="cubic")
    r, phi = np.random.default_rng(0).uniform(0, 5.9, (2, 100))
    np.testing.assert_allclose(
        sampled(backend, source, r, phi, 7.3), quadratic(7.3, r * np.cos(phi), r * np.sin(phi)), rtol=1e-6
    )


class Counted:
    def __init__(self, values):
        self.values, self.shape, self.dtype, self.reads = values, values.shape, values.dtype, 0

    def __getitem__(self, index):
        self.reads += 1
        return self.values[index]


@coarse_on_purpose
@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
@pytest.mark.parametrize("room", [5, 80])
def test_a_source_larger_than_memory_is_read_by_windows(camera, monkeypatch, interpolation, room):
    values, times = blob((400, 20, 16)), [0, 2, 4, 797, -300]
    want = camera.movie(ag.GriddedSource(values, 800, 20, interpolation=interpolation), PAPER_FLOW, times).light_curve()
    monkeypatch.setattr(grid_sampling, "_HOST_SHARE", 0)
    monkeypatch.setattr(camera._nodes.backend, "free_memory", lambda: 3 * room * 4 * 20 * 16)
    movie = camera.movie(
        ag.GriddedSource(counted := Counted(values), 800, 20, interpolation=interpolation), PAPER_FLOW, times
    )
    np.testing.assert_allclose(movie.light_curve(), want, rtol=1e-6)
    assert len(movie._renderer._sampler._frame_in_slot) <= room
    if room != 5:
        assert counted.reads < 130


@coarse_on_purpose
def test_sources_add_and_scale(camera):
    disk, spot = ag.JohnsonSU(cutoff=3), ag.HotSpot(5)
    parts = [camera.render(source, PAPER_FLOW, 9).flux for source in (disk, spot)]
    assert camera.render(sum([np.float64(2) * disk, spot * 0.5]), PAPER_FLOW, 9).flux == pytest.approx(
        np.dot([2, 0.5], parts), rel=1e-6
    )
    with pytest.raises(ag.InputError, match="not -1"):
        -1 * disk


def test_a_table_gives_the_profile_that_it_samples(camera):
    r, disk = np.linspace(1, 14, 600), ag.JohnsonSU(cutoff=3)
    assert_same_picture(camera, ag.TabulatedProfile(r, sampled("numpy", disk, r, 0)), disk)


@coarse_on_purpose
def test_a_hot_spot_is_a_gaussian_on_a_keplerian_orbit(camera):
    def spot(r, phi, t):
        distance = abs(r * np.exp(1j * phi) - 6 * np.exp(1j * (np.radians(40) + 0.05 * (t - 3))))
        return np.exp(-(distance**2) / (2 * 0.7**2) - (t - 3) ** 2 / (2 * 30**2))

    assert_same_picture(camera, ag.HotSpot(6, 0.7, 40, 3, angular_velocity=0.05, lifetime=30), spot, 1e-6, time=11)
    assert sampled(camera.backend, ag.HotSpot(6), 6, 100 / (6**1.5 + 0.94), 100, ag.Flow()) == pytest.approx(1)


@pytest.mark.parametrize("time", [-200, 60, 140])
def test_a_spot_carried_by_the_flow_follows_it(backend, time):
    def rates(_, state):
        omega, iota = PAPER_FLOW.velocity(M87, max(state[0], M87.outer_horizon + 1e-9))
        return -iota, omega

    r, phi = solve_ivp(rates, (0, time), [6, 0], rtol=1e-9, atol=1e-10).y[:, -1]
    assert sampled(backend, ag.HotSpot(6, 0.01, motion="flow"), r, phi, time) == pytest.approx(1, abs=1e-4)


def test_echoes_of_a_flare_come_tau_apart():
    view, times = ag.View(0.94, 0), np.arange(0, 90, 0.5)
    with small_on_purpose():
        camera = ag.Camera.for_baselines(view, 20, layers=5, fov=16, tolerance=1e-3)
    curves = camera.movie(ag.HotSpot(4, lifetime=1.5), ag.Flow(), times).light_curve()
    arrival = times @ curves / curves.sum(axis=0)
    gamma, _, tau = ag.critical_exponents(view, 0)
    assert arrival[4] - arrival[3] == pytest.approx(tau, abs=0.02)
    assert np.log(curves[:, 3].sum() / curves[:, 4].sum()) == pytest.approx(gamma, abs=0.03)


@coarse_on_purpose
def test_bright_edges_draw_warnings(camera):
    with pytest.warns(ag.AccuracyWarning, match="edge of the field of view"):
        camera.render(ag.JohnsonSU(cutoff=None), PAPER_FLOW)
    with pytest.warns(ag.AccuracyWarning, match="edge of its own grid"):
        camera.render(ag.GriddedSource(np.ones((2, 4, 4)), 10, 10), PAPER_FLOW)
    with pytest.warns(ag.AccuracyWarning, match="table ends at r = 6"):
        camera.render(ag.TabulatedProfile([1, 6], [1, 1]), PAPER_FLOW)
    with pytest.warns(ag.AccuracyWarning, match="float32"):
        camera.render(1e-25 * ag.JohnsonSU(cutoff=3), PAPER_FLOW)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda r, phi, t: -r, "from 0 to 1e30"),
        (lambda r, phi, t: r * np.nan, "must be finite"),
        (lambda r, phi, t: r[:3], "shape"),
        (lambda r, phi, t: None, "real numbers"),
        ("disk", "must be a Source"),
        (ag.HotSpot(1), "inside the horizon"),
    ],
)
def test_bad_sources_are_named(source, message):
    with pytest.raises(ag.InputError, match=message):
        ag.Camera(M87, 24, [0.5]).render(source, PAPER_FLOW)
