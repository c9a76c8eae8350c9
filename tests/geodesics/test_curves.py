import numpy as np
import pytest
from support.helpers import M87, turn

import aartgpu as ag

VIEWS = [M87, ag.View(0.99, 85), ag.View(-0.7, 120), ag.View(0, 0), ag.View(1, 60)]


def test_horizons_and_isco():
    assert [ag.View(a, 0).isco for a in (0, 1, -1)] == pytest.approx([6, 1, 9])
    assert (ag.View(0.6, 0).outer_horizon, ag.View(0.6, 0).inner_horizon) == pytest.approx((1.8, 0.2))
    for a in (*np.random.default_rng(0).uniform(-1, 1, 20), 1e-9):
        r = ag.View(a, 0).isco
        assert r * r - 6 * r + 8 * a * np.sqrt(r) - 3 * a * a == pytest.approx(0, abs=1e-13)


def test_the_critical_curve_is_bardeens():
    a, theta, r = 0.9, np.radians(70), np.linspace(1.8, 3.6, 9)
    delta = r * r - 2 * r + a * a
    lam, eta = a + r / a * (r - 2 * delta / (r - 1)), r**3 / a**2 * (4 * delta / (r - 1) ** 2 - r)
    want = -lam / np.sin(theta), np.sqrt(eta + (a * np.cos(theta)) ** 2 - (lam / np.tan(theta)) ** 2)
    np.testing.assert_allclose(
        ag.critical_curve(ag.View(a, 70), np.degrees(np.arctan2(want[1], want[0]))), want, atol=1e-12
    )
    np.testing.assert_allclose(np.hypot(*ag.critical_curve(ag.View(0, 33))), np.sqrt(27), rtol=1e-14)
    np.testing.assert_allclose(ag.critical_curve(ag.View(1, 90), [0, 170, 180])[0], [7, -2, -2], atol=1e-7)


def test_schwarzschild_exponents():
    np.testing.assert_allclose(np.ravel(ag.critical_exponents(ag.View(0, 40), 70)), [np.pi, np.pi, np.sqrt(27) * np.pi])


@pytest.mark.parametrize("view", [M87, ag.View(-0.6, 60)])
def test_the_exponents_describe_successive_crossings(view):
    angles = np.array([30.0, 140, 250])
    gamma, delta, tau = ag.critical_exponents(view, angles)
    point = ag.critical_curve(view, angles)
    first, second = (ag.trace(view, *point, n) for n in (5, 6))
    np.testing.assert_allclose(first.t - second.t, tau, rtol=1e-4)
    assert turn(first.phi - second.phi - delta, 2 * np.pi).max() < 1e-3
    widths = [np.hypot(*np.subtract(*ag.band_edges(view, n, angles))) for n in (5, 6)]
    np.testing.assert_allclose(np.log(widths[0] / widths[1]), gamma, rtol=1e-3)


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("n", [1, 3])
def test_band_edges_are_where_the_count_of_crossings_changes(view, n):
    angles = np.arange(3, 360, 10)
    inner, outer = ag.band_edges(view, n, angles)
    for edge, inward in (inner, 1 + 1e-9), (outer, 1 - 1e-9):
        assert (ag.count_crossings(view, *edge * inward) > n).all()
        assert (ag.count_crossings(view, *edge / inward) <= n).all()
    critical = np.hypot(*ag.critical_curve(view, angles))
    assert (np.hypot(*inner) < critical).all() and (critical < np.hypot(*outer)).all()


def test_the_apparent_horizon_shows_the_horizon_and_the_direct_band_is_unbounded(backend):
    edge = ag.apparent_horizon(M87, np.arange(0, 360, 30), backend)
    np.testing.assert_allclose(ag.trace(M87, *edge * (1 + 1e-9), backend=backend).r, M87.outer_horizon, rtol=1e-7)
    assert np.isnan(ag.band_edges(M87, 0, [10], backend)[1]).all()


def test_edge_on_is_the_limit_from_above():
    alpha, beta = np.random.default_rng(0).uniform(-8, 8, (2, 3000))
    exact, near = (ag.count_crossings(ag.View(0.9, i), alpha, beta) for i in (90, 90 - 1e-7))
    assert (exact[near > 1] == near[near > 1]).all()
