"""A camera either resolves a source or says that it does not."""

import threading
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from support.helpers import CYCLES_PER_M, DATA, M87, PAPER_FLOW, small_on_purpose

import aartgpu as ag
from aartgpu._backend.select import get_backend
from aartgpu._imaging.sums import direct_sums

CUTS = np.arange(0, 21, 2.0), [0, 50, 90]
ANNULUS = ag.CustomSource(lambda r, phi, t: (r > 4) & (r < 7.5), stationary=True)
THIN = {
    "ring": ag.JohnsonSU(6, 0.02, 0, 10),
    "steep cutoff": ag.JohnsonSU(cutoff=8, steepness=50),
    "inner edge": ag.TabulatedProfile([1, 5.99, 6, 8, 12], [0, 0, 1, 0.5, 0]),
    "spike": ag.TabulatedProfile([1, 4, 7, 7.001, 7.002, 12], [0, 1, 0.3, 300, 0.3, 0]),
    "annulus": ANNULUS,
}


def orbiting_function(width):
    return lambda r, phi, t: np.exp(-(abs(r * np.exp(1j * phi) - 8 * np.exp(0.04j * t)) ** 2) / (2 * width**2))


@contextmanager
def said():
    """Yields a list that afterwards holds the texts of all warnings."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield texts
    texts += [str(warning.message) for warning in caught]


def visibilities(camera, source, times=(0,)):
    return np.array([frame.visibility(*CUTS, tolerance=1e-7) for frame in camera.movie(source, PAPER_FLOW, times)])


def error(got, want):
    return (abs(got - want) / abs(want[:, :1, :1])).max()


@pytest.mark.parametrize("name", THIN)
def test_a_sharp_profile_seen_face_on_matches_a_sum_along_one_radial_line(name):
    """Face-on, a layer's flux is one integral along a radial line, here a sum over far more rays of its own."""
    view, source = ag.View(0.5, 0), THIN[name]
    camera = ag.Camera.for_baselines(view, 10, 2, 40, source=source)
    profile = source._profile(view).intensity if name != "annulus" else lambda r: [source.function(r, 0, 0)]
    for n, (low, high) in enumerate([(2.7, 20), (np.hypot(*edge)[0] for edge in ag.band_edges(view, 1, [0]))]):
        b = np.linspace(low, high, 20001)
        r = ag.trace(view, b, 0.0, n).r
        breaks = np.interp([view.isco, 4, 5.99, 6, 7, 7.001, 7.002, 7.5, 8], r[r > 0], b[r > 0])
        edges, (x, weight) = np.union1d(b, breaks), np.polynomial.legendre.leggauss(4)
        half = np.diff(edges)[:, None] / 2
        rays = ag.trace(view, edges[:-1, None] + half * (1 + x), 0.0, n)
        hit = rays.r > 0
        terms = (2 * np.pi * rays.alpha * half * weight * PAPER_FLOW.redshift(rays) ** 3)[hit]
        want = terms @ profile(rays.r[hit])[0]
        assert camera.render(source, PAPER_FLOW, zeta=1).layer(n).flux == pytest.approx(want, rel=5e-6)


@pytest.mark.parametrize("name", THIN)
def test_a_sharp_profile_is_warned_of_or_given_its_own_panels(name):
    view, source = ag.View(0.9, 65), THIN[name]
    want = visibilities(ag.Camera.for_baselines(view, 60, 2, 40, tolerance=1e-7, source=source), source)
    assert error(visibilities(ag.Camera.for_baselines(view, 20, 2, 40, source=source), source), want) < 1e-6
    with pytest.warns(ag.AccuracyWarning, match="does not resolve the source.*source= to Camera.for_baselines"):
        assert error(visibilities(ag.Camera.for_baselines(view, 20, 2, 40), source), want) > 1e-5


@pytest.mark.parametrize("light", ["slow", "fast"])
def test_a_foreshortened_spot_matches_a_far_finer_camera_that_never_saw_it(light):
    view, spot, times = ag.View(0.5, 80), ag.HotSpot(8, 0.25), np.arange(0, 140, 20)

    def curve(camera):
        return camera.movie(spot, ag.Flow(), times, light=light).light_curve().sum(axis=1)

    with small_on_purpose():
        want = curve(ag.Camera.for_baselines(view, 700, 2, 24, tolerance=1e-8))
    np.testing.assert_allclose(curve(ag.Camera.for_baselines(view, 10, 2, 24, source=spot)), want, rtol=2e-6)
    with pytest.warns(ag.AccuracyWarning, match="a hot spot of width 0.25 M"):
        assert abs(curve(ag.Camera.for_baselines(view, 10, 2, 24)) / want - 1).max() > 0.05


@pytest.mark.parametrize(
    ("seed", "named_as", "plain_camera_resolves_it"),
    [
        (0, "a hot spot", True),
        (1, "the source's profile", False),
        (2, "a hot spot", False),
        (3, "the source function", True),
    ],
)
def test_no_miss_is_silent_and_a_source_that_was_given_is_met(seed, named_as, plain_camera_resolves_it):
    generator = np.random.default_rng(seed)
    view = ag.View(generator.uniform(-0.9, 0.98), generator.uniform(0, 80))
    radius, width = generator.uniform(3, 9), 10 ** generator.uniform(-0.8, 0)
    source = [
        ag.HotSpot(radius, width, generator.uniform(0, 360)),
        ag.JohnsonSU(radius, width / 3, 0, 10),
        ag.HotSpot(radius, width, motion="flow", lifetime=60),
        orbiting_function(width),
    ][seed]
    times = [0, 29]
    want = visibilities(ag.Camera.for_baselines(view, 40, 2, 40, tolerance=1e-7, source=source), source, times)
    given = ag.Camera.for_baselines(view, 20, 2, 40, tolerance=1e-5, source=source)
    assert error(visibilities(given, source, times), want) < 1e-5

    warning = f"the camera does not resolve {named_as}"
    plain = ag.Camera.for_baselines(view, 20, 2, 40)
    if plain_camera_resolves_it:
        assert error(visibilities(plain, source, times), want) < 1e-5
    else:
        with pytest.warns(ag.AccuracyWarning, match=warning):
            visibilities(plain, source, times)
    cartesian = ag.Camera(view, 40, [0.1, 0.05])
    with pytest.warns(ag.AccuracyWarning, match=warning):
        visibilities(cartesian, source, times)


@pytest.mark.parametrize("view", [M87, ag.View(0, 0), ag.View(-0.9, 120), ag.View(0.99, 80)])
def test_a_smooth_source_draws_no_warning_and_costs_no_more(view):
    plain, given = (ag.Camera.for_baselines(view, 30, source=source) for source in (None, ag.JohnsonSU()))
    assert sum(given.ray_counts) < 1.03 * sum(plain.ray_counts)
    for source in ag.JohnsonSU(), ag.JohnsonSU(4, 2, 0), lambda r, phi, t: np.exp(-r * r / 20) * (2 + np.cos(phi) / r):
        assert plain.render(source, PAPER_FLOW).flux > 0


def test_an_edge_at_the_isco_needs_nothing_more():
    truncated = ag.CustomSource(lambda r, phi, t: (r > M87.isco) * np.exp(-r * r / 20))
    assert ag.Camera.for_baselines(M87, 10).render(truncated, PAPER_FLOW).flux > 0


def test_a_function_is_checked_in_every_frame_and_can_state_its_scale():
    def flare(r, phi, t):
        return np.exp(-r * r / 20) + 30 * (t > 100) * orbiting_function(0.1)(r, phi, t)

    movie = ag.Camera.for_baselines(M87, 10, 1, 40, source=flare).movie(flare, PAPER_FLOW, [0, 300], light="fast")
    with pytest.warns(ag.AccuracyWarning, match="finest_scale"):
        movie[1]
    stated = ag.CustomSource(flare, finest_scale=0.1, extent=(8, 8))
    camera = ag.Camera.for_baselines(M87, 10, 1, 40, source=stated)
    fluxes = camera.movie(stated, PAPER_FLOW, [0, 300], light="fast").light_curve()[:, 0]
    spot = ag.HotSpot(8, 0.1, angular_velocity=0.04)
    want = ag.Camera(M87, 24, [0.02]).render(spot, PAPER_FLOW, 300, light="fast").flux
    assert fluxes[1] - fluxes[0] == pytest.approx(30 * want, rel=1e-4)
    for options, message in ({"finest_scale": 0}, "finest_scale"), ({"extent": (1, 2)}, "give that too"):
        with pytest.raises(ag.InputError, match=message):
            ag.CustomSource(flare, **options)


def test_a_cartesian_grid_says_what_spacing_would_do():
    view, spot = ag.View(0.5, 75), ag.HotSpot(8, 0.2)
    with pytest.warns(ag.AccuracyWarning, match="spacings of") as caught:
        ag.Camera(view, 24, [0.2]).render(spot, PAPER_FLOW)
    spacing = float(str(caught[0].message).partition("[")[2].partition("]")[0])
    want = ag.Camera.for_baselines(view, 10, 1, 24, source=spot).render(spot, PAPER_FLOW).flux
    assert ag.Camera(view, 24, [spacing]).render(spot, PAPER_FLOW).flux == pytest.approx(want, rel=1e-3)
    with pytest.warns(ag.AccuracyWarning, match="the source's profile"):
        ag.Camera(ag.View(0, 0), 40, [0.2]).render(THIN["ring"], PAPER_FLOW)


@pytest.mark.parametrize(("view", "interpolation"), [(M87, "linear"), (ag.View(0.6, 50), "cubic")])
def test_a_matern_frame_reaches_a_thousandth_in_the_window(view, interpolation):
    field, window = ag.matern_field(view, PAPER_FLOW, (8, 160, 160), 16, 16), (np.arange(425, 446.0), [0, 60, 120])
    disk = ag.FluctuatingDisk(ag.JohnsonSU(cutoff=3.5, steepness=3), field, interpolation=interpolation)

    def amplitudes(longest, **options):
        camera = ag.Camera.for_baselines(view, longest, fov=16, **options)
        return abs(camera.render(disk, PAPER_FLOW).visibility(*window))

    want = amplitudes(650, tolerance=1e-8, source=disk)
    assert np.linalg.norm(amplitudes(450, source=disk) - want) < 1e-3 * np.linalg.norm(want)
    with pytest.warns(ag.AccuracyWarning, match="a source on a grid of 0.1 M"):
        assert np.linalg.norm(amplitudes(450) - want) > 5e-4 * np.linalg.norm(want)


def moving_blob():
    """Inside a field of view of 20 M at first, and 14 M out in its third frame."""
    x = np.arange(-24, 24, 0.5)
    frames = [np.exp(-((x[:, None] ** 2 + (x - y) ** 2) / 2)) for y in (3, 3, 14, 3, 3, 3)]
    return ag.GriddedSource(frames, 600, 48, interpolation="cubic")


@pytest.mark.parametrize(
    ("source", "times"),
    [
        (ag.HotSpot(12, 0.3), [0, 60]),
        (ag.HotSpot(16, 0.05, phase=90), [0]),
        (ag.TabulatedProfile([1, 3, 5, 20, 20.1, 20.2], [0, 1, 0, 0, 1, 0]), [0]),
        (lambda r, phi, t: np.exp(-(abs(r * np.exp(1j * phi) - 4j - 12j * (t > 100)) ** 2)), [0, 200]),
        (moving_blob(), [0, 200]),
    ],
    ids=["spot leaves", "spot outside", "ring outside", "function", "grid"],
)
def test_light_beyond_the_field_of_view_is_warned_of_in_any_frame(source, times):
    with said() as texts:
        ag.Camera.for_baselines(ag.View(0.5, 60), 10, 1, 20).movie(source, ag.Flow(), times).light_curve()
    assert sum("edge of the field of view" in text for text in texts) == 1


def test_a_spot_that_stays_in_view_draws_no_such_warning():
    spot = ag.HotSpot(12, 0.3)
    camera = ag.Camera.for_baselines(ag.View(0.5, 60), 10, 1, 20, source=spot)
    assert camera.render(spot, ag.Flow(), light="fast").flux > 0.1


def test_the_edge_of_a_grid_is_checked_in_every_frame():
    values = np.zeros((7, 8, 8))
    values[:, 4, 4], values[1, 0, 3] = 1, 1
    with said() as texts:
        ag.Camera(M87, 24, [0.1]).render(ag.GriddedSource(values, 70, 8), PAPER_FLOW)
    assert any("edge of its own grid" in text for text in texts)


def test_the_emitted_light_curve_is_exact_for_thin_sources_or_warns():
    camera = ag.Camera(M87, 24, [0.5])

    def emitted(source):
        with small_on_purpose():
            movie = camera.movie(source, PAPER_FLOW, [0, 7, 31])
        return movie.emitted_light_curve()

    np.testing.assert_allclose(emitted(ag.HotSpot(9, 0.02)), 2 * np.pi * 0.02**2, rtol=1e-5)
    np.testing.assert_allclose(emitted(ANNULUS), np.pi * (7.5**2 - 4**2), rtol=1e-5)
    spike = ag.TabulatedProfile([7, 7.001, 7.002], [0, 1, 0])
    np.testing.assert_allclose(emitted(spike), 2 * np.pi * 7.001 * spike._cubics.integrate(7, 7.002), rtol=1e-5)
    with pytest.warns(ag.AccuracyWarning, match="emitted light curve may be off"):
        emitted(lambda r, phi, t: (abs(t - 7) < 1) * orbiting_function(0.05)(r, phi, t))


def test_pictures_of_the_disk_warn_of_what_they_cannot_show(tmp_path):
    for source in ag.HotSpot(8, 0.01), ag.JohnsonSU(6, 0.01, 0):
        with pytest.warns(ag.AccuracyWarning, match="use more pixels"):
            ag.plot.source_plane(source, M87, PAPER_FLOW, pixels=128)
    disk = ag.FluctuatingDisk(THIN["ring"], ag.Field(np.zeros((1, 64, 64)), 1, 30))
    with pytest.warns(ag.AccuracyWarning, match="use a finer field"):
        ag.write_inoisy(disk, M87, tmp_path / "disk.h5")


def test_a_picture_finer_than_the_cells_is_warned_of_with_the_baseline_that_mends_it():
    spot = ag.HotSpot(8, 0.5)
    want = ag.Camera(M87, 24, [0.01]).render(spot, PAPER_FLOW).to_grid(400)

    def miss(longest):
        picture = ag.Camera.for_baselines(M87, longest, 1, 24, source=spot).render(spot, PAPER_FLOW).to_grid(400)
        return abs(picture - want).max() / want.max()

    with pytest.warns(ag.AccuracyWarning, match="blocky.*max_baseline=442"):
        assert miss(5) > 0.1
    assert miss(442) < 0.05


def test_run_fits_its_camera_to_the_source(cli, tmp_path, no_figures):
    (tmp_path / "spot.toml").write_text(
        "view = {spin = 0.5, inclination = 80}\ncamera = {fov = 24, layers = 2}\nimage.pixels = 16\n"
        "movie = {frames = 4, duration = 140}\nvisibility = false\n"
        "source = {kind = 'hot_spot', radius = 8, width = 0.25}"
    )
    cli("run", tmp_path / "spot.toml", "-o", tmp_path)
    result, spot = ag.read_result(tmp_path), ag.HotSpot(8, 0.25)
    want = ag.Camera.for_baselines(result.view, 60, 2, 24, source=spot).movie(spot, ag.Flow(), result["times"])
    np.testing.assert_allclose(result["light_curve/I"].sum(axis=1), want.light_curve().sum(axis=1), rtol=2e-6)
    assert result.warnings == []


@pytest.mark.filterwarnings("ignore:the source is still")
def test_stored_cameras_check_sources_too(tmp_path):
    ag.write_camera(ag.Camera.for_baselines(M87, 10, 2, 40, source=ANNULUS), tmp_path / "camera.h5")
    camera = ag.read_camera(tmp_path / "camera.h5")
    assert camera.render(ANNULUS, PAPER_FLOW).flux > 0
    released = [ag.read_camera(DATA / f"format_{version}/fitted_camera.h5") for version in (1, 2, 3)]
    for stored in released:
        assert stored.render(ag.JohnsonSU(cutoff=3), PAPER_FLOW).flux > 0
    for stored in camera, *released:
        with pytest.warns(ag.AccuracyWarning, match="does not resolve the source's profile"):
            stored.render(ag.JohnsonSU(1.9, 0.005, 0, 4), PAPER_FLOW)


def test_rows_at_their_own_times_are_direct_sums_and_a_steady_source_is_rendered_once(backend, monkeypatch):
    camera, spot = ag.Camera(M87, 24, [0.1], backend), ag.HotSpot(5, 1)
    u, v = np.random.default_rng(0).uniform(-9, 9, (2, 150))
    time = np.r_[np.arange(50) // 10, np.full(100, 30)]
    movie, rays = camera.movie(spot, PAPER_FLOW, [0]), camera.rays(0)
    got, single = movie.visibility_at(u, v, time, tolerance=1e-7), movie.visibility_at(u, v, time)
    for moment in np.unique(time):
        flux, now = (
            camera._nodes.backend.to_host(camera.render(spot, PAPER_FLOW, moment)._frame.flux),
            time == moment,
        )
        want = np.exp(-2j * np.pi * CYCLES_PER_M * (np.outer(u[now], rays.alpha) + np.outer(v[now], rays.beta))) @ flux
        assert abs(got[now] - want).max() < (1e-6 if moment == 30 else 1e-12) * flux.sum()
        assert abs(single[now] - want).max() < (1e-6 if moment == 30 else 2e-7) * flux.sum()
    steady, rendered = camera.movie(ag.JohnsonSU(cutoff=3), PAPER_FLOW, [0]), []
    render = steady._renderer._render
    monkeypatch.setattr(steady._renderer, "_render", lambda moment: rendered.append(moment) or render(moment))
    np.testing.assert_allclose(steady.visibility_at(u, v, time), steady[0].visibility_at(u, v), atol=1e-6)
    assert len(rendered) == 1


def test_a_lone_node_meets_the_tolerance_of_a_direct_sum_in_float32(backend):
    chosen, (u, v) = get_backend(backend), np.random.default_rng(0).uniform(-40, 40, (2, 2000))
    with chosen.active():
        node = [chosen.to_device(np.array([x]), kind) for x, kind in ((1, np.float32), (24.9, float), (-17.3, float))]
        got = chosen.fetch(direct_sums(chosen, *node, u, v, single=True))
    assert abs(got - np.exp(-2j * np.pi * (24.9 * u - 17.3 * v))).max() < 6e-7


def test_many_times_give_the_same_rows_on_any_threads_and_a_function_stays_on_its_own(monkeypatch):
    camera, threads = ag.Camera(M87, 24, [0.2]), set()
    u, v, time = np.random.default_rng(0).uniform(-9, 9, (3, 100))
    movie, found = camera.movie(ag.HotSpot(5, 1), PAPER_FLOW, [0]), []
    for count in "12":
        monkeypatch.setenv("AARTGPU_THREADS", count)
        found.append(movie.visibility_at(u, v, time))
    np.testing.assert_array_equal(*found)

    def flicker(r, phi, t):
        threads.add(threading.get_ident())
        return np.exp(-((r - 4) ** 2)) * (2 + np.sin(t / 9))

    camera.movie(flicker, PAPER_FLOW, [0]).visibility_at(u, v, time)
    assert threads == {threading.get_ident()}


def test_a_flare_in_one_frame_of_a_grid_is_noticed():
    x = np.arange(-12, 12, 0.1)
    values = np.tile(np.exp(-(x[:, None] ** 2 + x**2) / 8), (40, 1, 1))
    camera = ag.Camera(M87, 28, [0.25])
    assert camera.render(ag.GriddedSource(values, 400, 24), PAPER_FLOW).flux > 0
    values[13, 60, 60] = 1000
    with pytest.warns(ag.AccuracyWarning, match="a source on a grid"):
        camera.render(ag.GriddedSource(values, 400, 24), PAPER_FLOW)


@pytest.mark.parametrize("view", [ag.View(0, 40), ag.View(0.9, 0)])
def test_a_grid_with_a_node_on_the_singularity_is_checked_without_dividing_by_zero(view):
    x = np.arange(-12, 12, 0.25)
    source = ag.GriddedSource(np.exp(-(x[:, None] ** 2 + x**2) / 8)[None], 1, 24, interpolation="cubic")
    exact = ag.CustomSource(lambda r, phi, t: np.exp(-r * r / 8), stationary=True)
    camera = ag.Camera.for_baselines(view, 10, 2, 30, source=source)
    assert camera.render(source, PAPER_FLOW).flux == pytest.approx(camera.render(exact, PAPER_FLOW).flux, rel=1e-4)
