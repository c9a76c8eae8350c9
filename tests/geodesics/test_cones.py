import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support.helpers import DATA, turn

import aartgpu as ag

ORACLE = np.genfromtxt(DATA / "cone_rays.csv", delimiter=",", names=True, dtype=None, encoding=None)


def test_rays_match_the_oracle(backend):
    for spin, inclination, cone, n in dict.fromkeys(keys := ORACLE[["spin", "inclination", "cone", "n"]].tolist()):
        want = ORACLE[[key == (spin, inclination, cone, n) for key in keys]]
        got, hit = (
            ag.trace(ag.View(spin, inclination), want["alpha"], want["beta"], n, backend, cone=cone),
            want["r"] > 0,
        )
        delay = (got.t - want["t"]) / np.maximum(want["r"], abs(want["t"]))
        signs = got.sign_r - want["sign_r"], got.sign_theta - want["sign_theta"]
        errors = np.array([got.r / want["r"] - 1, got.phi - want["phi"], delay, *signs])
        assert np.isnan([got.r, got.sign_theta])[:, ~hit].all()
        assert abs(errors[:, hit]).max(initial=0) < 1e-9, (spin, inclination, cone, n)


@pytest.mark.parametrize("seed", range(6))
def test_a_flat_cone_is_the_equator_and_a_mirror_changes_only_the_polar_sign(backend, seed):
    random = np.random.default_rng(seed)
    spin, inclination, cone, n = random.uniform(-1, 1), *random.uniform(5, 175, 2), seed % 3

    def traced(inclination, cone, up=1):
        rays = ag.trace(ag.View(spin, inclination), alpha, up * beta, n, backend, cone=cone)
        return np.array([1 / rays.r, np.cos(rays.phi), rays.t / rays.r, rays.sign_r, up * rays.sign_theta])

    alpha, beta = random.uniform(-7, 7, (2, 3000))
    np.testing.assert_allclose(traced(inclination, 90 + 1e-11), traced(inclination, 90), atol=1e-7)
    np.testing.assert_allclose(traced(180 - inclination, 180 - cone, -1), traced(inclination, cone), atol=1e-7)
    assert np.isfinite(traced(inclination, cone)).any()


def metric(a, r, theta):
    sigma, sin2 = r * r + (a * np.cos(theta)) ** 2, np.sin(theta) ** 2
    g = np.diag([2 * r / sigma - 1, sigma / (r * r - 2 * r + a * a), sigma, sin2 * (r * r + a * a)])
    g[0, 3] = g[3, 0] = -2 * a * r * sin2 / sigma
    g[3, 3] += 2 * r * (a * sin2) ** 2 / sigma
    return g


def carried_away(a, start):
    """A place, a momentum and a polarization vector, by parallel transport."""

    def rates(_, state):
        (r, theta), p, slopes = state[1:3], state[4:8], np.zeros((4, 4, 4))
        slopes[1], slopes[2] = (
            metric(a, *at).imag * 1e30 for at in [(r + 1e-30j, theta + 0j), (r + 0j, theta + 1e-30j)]
        )
        first_kind = (slopes.transpose(1, 0, 2) + slopes.transpose(1, 2, 0) - slopes) / 2
        return np.r_[p, np.linalg.solve(-metric(a, r, theta), first_kind @ p @ state[4:].reshape(2, 4).T).T.ravel()]

    return solve_ivp(rates, (0, 1e6), start, "DOP853", rtol=1e-11, atol=1e-18).y[:, -1]


@pytest.mark.parametrize(
    ("spin", "inclination", "cone", "n", "alpha", "beta"),
    [(0.9, 17, 50, 0, 2, -3), (-0.95, 70, 140, 1, 1, -4), (0.99, 150, 147, 0, 0.3, 0.4), (0.8, 30, 120, 1, 4.5, 3.2)],
)
def test_redshift_and_polarization_are_those_of_parallel_transport(backend, spin, inclination, cone, n, alpha, beta):
    rays = ag.trace(ag.View(spin, inclination), alpha, beta, n, backend, cone=cone)
    a, r, theta, (sine, cosine) = (
        spin,
        float(rays.r),
        np.radians(cone),
        np.sin(np.radians([inclination, 90 - inclination])),
    )
    lam, eta, delta, g = (
        -alpha * sine,
        (alpha**2 - a * a) * cosine**2 + beta**2,
        r * r - 2 * r + a * a,
        metric(a, r, theta),
    )
    p_r = rays.sign_r * np.sqrt((r * r + a * a - a * lam) ** 2 - delta * (eta + (lam - a) ** 2)) / delta
    p = np.array([-1, p_r, rays.sign_theta * np.sqrt(eta + (a * np.cos(theta)) ** 2 - (lam / np.tan(theta)) ** 2), lam])
    zamo = np.array([[1, 0, 0, -g[0, 3] / g[3, 3]], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, -1, 0]])
    zamo /= np.sqrt(abs(np.diag(zamo @ g @ zamo.T)))[:, None]
    motion, boost = np.array([-0.45, 0.6, 0]), np.eye(4)  # γ = 1.25
    boost[0, 0], boost[0, 1:], boost[1:, 0], boost[1:, 1:] = (
        1.25,
        motion,
        motion,
        np.eye(3) + np.outer(motion, motion) / 2.25,
    )
    (energy, *k), field = boost @ zamo @ p, np.array([1, 2, 3]) * ([1, 1, 1] if cone < 90 else [-1, -1, 1])
    end = carried_away(a, np.r_[0, r, theta, 0, np.linalg.solve(g, p), np.cross(k, field) @ (boost @ zamo)[1:]])
    across = end[8:] - end[8] / end[4] * end[4:8]

    flow = ag.BoostedFlow(0.6, np.degrees(np.arctan2(0.6, -0.45)))
    got = ag.polarize_rays(rays, flow, ag.FluidField(1, 2, 3))
    assert np.degrees(end[2]) == pytest.approx(inclination, abs=1e-3)
    assert flow.redshift(rays) == pytest.approx(-1 / energy, rel=1e-10)
    assert np.cos(got.pitch_angle) == pytest.approx(field @ k / 14**0.5 / -energy, abs=1e-10)
    assert turn(got.evpa - np.arctan2(-sine * across[3], -across[2]), np.pi) < 1e-4


@pytest.mark.parametrize("cone", [0, 180, np.nan, "60", [60, 120]])
def test_a_bad_cone_is_an_error(cone):
    with pytest.raises(ag.InputError, match="cone"):
        ag.trace(ag.View(0.5, 20), 1, 5, cone=cone)
