from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.helpers import DATA, M87, turn

import aartgpu as ag

ORACLE = np.genfromtxt(DATA / "rays.csv", delimiter=",", names=True, dtype=None, encoding=None)


def test_rays_redshifts_and_polarization_match_the_oracle(backend):
    for spin, inclination, n in dict.fromkeys(ORACLE[["spin", "inclination", "n"]].tolist()):
        want = ORACLE[(ORACLE["spin"] == spin) & (ORACLE["inclination"] == inclination) & (ORACLE["n"] == n)]
        got, hit = ag.trace(ag.View(spin, inclination), want["alpha"], want["beta"], n, backend), np.isfinite(want["r"])
        errors = [
            got.r / want["r"] - 1,
            got.phi - want["phi"],
            (got.t - want["t"]) / np.maximum(want["r"], abs(want["t"])),
            got.sign_r - want["sign_r"],
        ]
        if abs(spin) < 1:
            mixed = ag.Flow(0.95, 0.9, 0.85)
            errors += [ag.Flow().redshift(got) / want["g_kepler"] - 1, mixed.redshift(got) / want["g_mixed"] - 1]
            errors.append(turn(ag.evpa(got, mixed, (0.7, 0.3, 0.2)) - want["evpa"], np.pi) / 10)
        assert np.isnan(errors)[:, ~hit].all()
        assert np.abs(errors)[:, hit].max() < 1e-10 * 30 ** max(0, n - 2), (spin, inclination, n)


@cache
def integrate(a, inclination, alpha, beta):
    """The crossings (r, φ), from the equations of motion in Mino time for 1/r and cos θ."""
    sine, cosine = np.sin(np.radians(inclination)), np.cos(np.radians(inclination))
    lam, eta = -alpha * sine, (alpha**2 - a * a) * cosine**2 + beta**2
    A, B, C = a * a - eta - lam**2, 2 * (eta + (lam - a) ** 2), -a * a * eta

    def rates(_, state):
        x, dx, mu, dmu, _ = state
        drift = a * x * (2 - a * lam * x) / (1 - 2 * x + (a * x) ** 2) + lam / (1 - mu * mu)
        return dx, A * x + 1.5 * B * x * x + 2 * C * x**3, dmu, A * mu - 2 * a * a * mu**3, -drift

    def ends(tau, state):
        return (state[0] + 1e-9) * (1 / (1 + 1e-5 + np.sqrt(1 - a * a)) - state[0])

    ends.terminal = True
    path = solve_ivp(
        rates,
        (0, 50),
        [0, 1, cosine, beta * sine, 0],
        "DOP853",
        events=[lambda _, s: s[2], ends],
        rtol=1e-11,
        atol=1e-13,
    )
    return [(1 / state[0], state[4]) for state in path.y_events[0]]


@pytest.mark.parametrize("seed", range(4))
def test_random_rays_match_direct_integration(backend, seed):
    generator = np.random.default_rng(seed)
    view = ag.View(generator.uniform(-1, 1), generator.uniform(5, 175))
    points = ag.critical_curve(view, generator.uniform(0, 360, 8)) * (
        1 + generator.choice([-1, 1], 8) * np.geomspace(1e-4, 0.7, 8)
    )
    for alpha, beta in points.T:
        want = integrate(view.spin, view.inclination, alpha, beta)
        assert ag.count_crossings(view, alpha, beta, backend) == len(want)
        for n, (r, phi) in enumerate(want):
            got = ag.trace(view, alpha, beta, n, backend)
            assert (got.r, got.phi) == pytest.approx((r, phi), rel=1e-5, abs=1e-5)


def test_mirror_symmetries(backend):
    alpha, beta = np.random.default_rng(5).uniform(-7, 7, (2, 500))
    for n in 0, 1:
        rays, below = (
            ag.trace(ag.View(0.8, 40), alpha, beta, n, backend),
            ag.trace(ag.View(0.8, 140), alpha, -beta, n, backend),
        )
        reverse = ag.trace(ag.View(-0.8, 40), -alpha, beta, n, backend)
        np.testing.assert_array_equal([below.r, below.phi, below.t], [rays.r, rays.phi, rays.t])
        np.testing.assert_allclose(
            [reverse.r, -reverse.phi, reverse.t], [rays.r, rays.phi, rays.t], rtol=1e-11, atol=1e-11
        )


def test_nothing_jumps_as_the_spin_reaches_one(backend):
    alpha, beta = np.array([3.0, -4, 0, 6]), np.array([4.0, 2, -5, 0])
    limit = ag.trace(ag.View(1, 60), alpha, beta, backend=backend)
    for gap in 1e-15, 1e-11, 1e-7, 1e-3:
        near = ag.trace(ag.View(1 - gap, 60), alpha, beta, backend=backend)
        np.testing.assert_allclose([near.phi, near.t], [limit.phi, limit.t], atol=1e-11 + 20 * gap, rtol=0)


def test_far_rays_are_straight(backend):
    rays = ag.trace(ag.View(0.9, 60), 3e5, -2e5, backend=backend)
    assert (rays.r * np.cos(rays.phi), rays.r * np.sin(rays.phi)) == pytest.approx((4e5, 3e5), abs=2)
    assert rays.t == pytest.approx(4e5 * np.sin(np.radians(60)) + 2 * np.log(5e5), abs=3)


def test_any_shape_goes_in_and_the_input_is_copied(backend):
    alpha = np.arange(3.0, 9).reshape(3, 2, 1)
    rays = ag.trace(M87, alpha, [1, 2, 3, 4], backend=backend)
    alpha[:] = 0
    assert rays.r.shape == ag.Flow().redshift(rays).shape == (3, 2, 4) and rays.alpha.min() == 3
    assert ag.trace(M87, [], [], backend=backend).r.shape == (0,)
    assert np.isnan(ag.trace(M87, 0, 0, backend=backend).r)


def test_beloborodov_is_close_to_the_exact_direct_image(backend):
    alpha, beta = np.random.default_rng(2).uniform(-15, 15, (2, 2000))
    for view in ag.View(0, 20), ag.View(0, 125):
        exact, rough = (ag.trace(view, alpha, beta, 0, backend, tracer=tracer) for tracer in ("exact", "beloborodov"))
        kept = exact.r > 4
        np.testing.assert_allclose(rough.r[kept], exact.r[kept], rtol=0.06)
        np.testing.assert_allclose(rough.phi[kept], exact.phi[kept], atol=1e-11)  # the orbit is planar
        assert np.mean(rough.sign_r[kept] == exact.sign_r[kept]) > 0.97
        assert np.median(abs(rough.t - exact.t)[kept]) < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ag.View(1.2, 17), "spin must be a finite number from -1 to 1, not 1.2"),
        (lambda: ag.View(float("nan"), 17), "not nan"),
        (lambda: ag.View(0, 181), "inclination"),
        (lambda: ag.View("0.5", 17), "not '0.5'"),
        (lambda: ag.trace(M87, [1, np.nan], 0), "alpha must be finite"),
        (lambda: ag.trace(M87, [1, 2], [1, 2, 3]), "do not match"),
        (lambda: ag.trace(M87, 1j, 1), "real numbers"),
        (lambda: ag.trace(M87, 1, 1, n=1.5), "n must be a whole number"),
        (lambda: ag.trace(M87, 1, 1, n=1, tracer="beloborodov"), "n = 0 only"),
        (lambda: ag.trace((0.9, 17), 1, 1), "must be a View"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ag.InputError, match=message):
        call()


def test_too_many_rays_are_refused_before_allocating():
    with pytest.raises(ag.ResourceError, match="1e\\+12 rays"):
        ag.trace(M87, np.ones((10**6, 1)), np.ones(10**6))
