import warnings
from contextlib import suppress
from itertools import product

import numpy as np
import pytest
from scipy.special import j0
from support.helpers import M87, PAPER_FLOW

import aartgpu as ag

ANGLES, PER_UAS = np.arange(0, 180, 5.0), np.pi / 648


def thin_ring(baselines, shape, angles=ANGLES, noise=0.0, seed=0):
    """Amplitudes by the direct sum round a lopsided, off-centre curve whose projected diameters are a circlipse."""
    r0, r1, r2, phi0 = shape
    normal = np.linspace(0, 2 * np.pi, 1500, endpoint=False)
    turned = normal - np.radians(phi0)
    oval = np.hypot(r1 * np.sin(turned), r2 * np.cos(turned))
    points = (
        r0 * np.exp(1j * normal)
        + np.exp(1j * np.radians(phi0)) * (r2**2 * np.cos(turned) + 1j * r1**2 * np.sin(turned)) / oval
    ) / 2 + 1.3
    brightness = (1 + 0.5 * np.cos(normal - 1)) / len(normal)
    projections = (points * np.exp(-1j * np.radians(angles))[:, None]).real
    visibilities = np.array([np.exp(-2j * np.pi * PER_UAS * np.outer(baselines, x)) @ brightness for x in projections])
    turned = np.radians(angles - phi0)
    return abs(ag.add_noise(visibilities, noise * abs(visibilities).mean(), seed)), r0 + np.hypot(
        r1 * np.sin(turned), r2 * np.cos(turned)
    )


@pytest.mark.parametrize(
    ("shape", "window", "noise"),
    [
        ((36, 2.3, 1.9, 0), (425, 445), 0),
        ((36, 2.3, 1.9, 30), (425, 445), 0.05),
        ((45, 7, 6, -60), (200, 230), 0.02),
        ((15, 3, 2.5, 80), (900, 1000), 0.1),
        ((28, 11, 7, 10), (425, 445), 0),
    ],
)
def test_thin_rings_of_known_shape_are_recovered(shape, window, noise):
    baselines = np.linspace(*window, 101)
    amplitudes, want = thin_ring(baselines, shape, noise=noise)
    fit = ag.fit_ring(baselines, ANGLES, amplitudes, window)
    assert abs(fit.diameters - want).max() < 0.003 + 0.15 * noise
    assert abs(fit.circlipse.diameter(ANGLES) - want).max() < 0.003 + 0.05 * noise
    assert fit.circlipse.phi0 == pytest.approx(shape[3], abs=0.5) and fit.circlipse.rmse < 3e-5 + 3e-3 * noise
    assert (fit.envelopes[0] >= fit.model - 1e-9).all() and (fit.model >= fit.envelopes[1] - 1e-9).all()
    if noise:
        assert 0.5 < np.std((fit.diameters - want) / fit.errors) < 1.6


def test_mcmc_agrees_with_least_squares():
    baselines, angles = np.linspace(400, 470, 141), np.array([20.0])
    amplitudes, want = thin_ring(baselines, (36, 2.3, 1.9, 0), angles, 0.03)
    plain, sampled = (
        ag.fit_ring(baselines, angles, amplitudes, (400, 470), method=name) for name in ("least_squares", "mcmc")
    )
    assert plain.circlipse is None and plain.diameters == pytest.approx(want, abs=0.005)
    assert sampled.errors == pytest.approx(plain.errors, rel=0.3)


def test_the_mean_disk_gives_the_papers_table_and_the_diameters_seen_in_the_image():
    camera, baselines = ag.Camera.for_baselines(M87, 450), np.arange(425, 445.1, 0.25)
    image = camera.render(ag.JohnsonSU(), PAPER_FLOW)
    fit = ag.fit_ring(baselines, ANGLES, abs(image.visibility(baselines, ANGLES)), (425, 445))
    turned = np.radians(ANGLES - 0.202)
    np.testing.assert_allclose(
        fit.diameters, 36.115 + np.hypot(2.219 * np.sin(turned), 1.830 * np.cos(turned)), atol=0.02
    )
    rays, flux = camera.rays(2), camera._nodes.backend.to_host(image.layer(2)._frame.flux)
    for k in 0, 9, 18:
        # The flux-weighted radius of the n = 2 ring where its normal points along the cut, on either side.
        along, spoke = (
            (rays.alpha + 1j * rays.beta) * np.exp(-1j * np.radians(ANGLES[k])),
            np.round(np.arctan2(rays.beta, rays.alpha), 9),
        )
        index = np.unique(spoke, return_inverse=True)[1]
        curve = np.bincount(index, flux * along.real) / np.bincount(index, flux)
        assert fit.diameters[k] == pytest.approx(np.ptp(curve) * M87.theta_g, abs=0.1)


BASELINES = np.arange(400, 470, 0.25)


@pytest.mark.parametrize(
    "amplitude",
    [BASELINES**-1.5, np.exp(-((BASELINES / 90) ** 2)), 0 * BASELINES, 1 + 0 * BASELINES, None],
    ids=["power law", "gaussian", "dark", "point", "noise"],
)
def test_amplitudes_that_do_not_ring_give_no_diameter(amplitude):
    amplitudes = (
        abs(ag.add_noise(np.ones((36, len(BASELINES))), 0.2)) if amplitude is None else np.tile(amplitude, (36, 1))
    )
    with pytest.raises(ag.RingFitError, match="ringing"):
        ag.fit_ring(BASELINES, ANGLES, amplitudes, (425, 445))


@pytest.fixture(scope="module")
def ring():
    return thin_ring(BASELINES, (36, 2.3, 1.9, 0))


def test_poor_windows_are_reported(ring):
    for step, window, message in [
        (1, (430, 438), "too few periods"),
        (1, (600, 700), "holds 0 baselines"),
        (16, (400, 470), "too coarse"),
    ]:
        with pytest.raises(ag.RingFitError, match=message):
            ag.fit_ring(BASELINES[::step], ANGLES, ring[0][:, ::step], window)
    with pytest.raises(ag.InputError, match="shaped"):
        ag.fit_ring(BASELINES, ANGLES, ring[0].T, (425, 445))


def test_an_angle_that_does_not_ring_is_nan(ring):
    amplitudes = np.where(ANGLES[:, None] == 15, BASELINES**-0.5, ring[0])
    with pytest.warns(ag.AccuracyWarning, match=r"angles \[15.0\]"):
        fit = ag.fit_ring(BASELINES, ANGLES, amplitudes, (425, 445))
    np.testing.assert_allclose(fit.diameters, np.where(ANGLES == 15, np.nan, ring[1]), atol=0.003)


def test_an_undecided_alias_is_an_error_until_it_is_hinted():
    baselines, angles = np.linspace(2000, 2040, 73), np.array([0.0, 90])
    amplitudes, want = thin_ring(baselines, (18, 2.3, 1.9, 0), angles, 0.1)
    with pytest.raises(ag.RingFitError, match="alias cannot be decided"):
        ag.fit_ring(baselines, angles, amplitudes, (2000, 2040))
    np.testing.assert_allclose(
        ag.fit_ring(baselines, angles, amplitudes, (2000, 2040), diameter_hint=want + 0.03).diameters, want, atol=0.01
    )


@pytest.mark.filterwarnings("ignore::aartgpu.AccuracyWarning")
def test_noise_never_yields_a_confident_wrong_alias(ring):
    outcomes = []
    for seed in range(24):
        step, noise = (1, 3, 12)[seed % 3], (0.05, 0.15, 0.3, 0.5)[seed % 4]
        amplitudes = abs(ag.add_noise(ring[0][::step], noise * ring[0].mean(), seed))
        try:
            outcomes.append(
                np.nanmax(
                    abs(ag.fit_ring(BASELINES, ANGLES[::step], amplitudes, (425, 445)).diameters - ring[1][::step])
                )
            )
        except ag.RingFitError:
            continue
    assert len(outcomes) >= 6 and max(outcomes) < 0.15


def disk_amplitudes(view, window, angles):
    camera = ag.Camera.for_baselines(view, window[1], fov=44, tolerance=1e-5)
    baselines = np.arange(window[0], window[1] + 0.1, 0.5)
    return baselines, abs(camera.render(ag.JohnsonSU(cutoff=12), PAPER_FLOW).visibility(baselines, angles))


def test_face_on_a_second_ring_never_passes_for_certainty():
    baselines, all_amplitudes = disk_amplitudes(ag.View(0, 1), (220, 445), ANGLES)
    # Twelve angles are linked into one curve, and two stand alone.
    for step, window in product((3, 18), [(220, 240), (285, 315), (425, 445)]):
        angles, amplitudes = ANGLES[::step], all_amplitudes[::step]
        with pytest.raises((ag.AccuracyWarning, ag.RingFitError), match=r"second ring may have|cannot be decided"):
            ag.fit_ring(baselines, angles, amplitudes, window)
        # The n = 2 ring, which dominates, lies within 0.1 μas of the critical curve.
        hinted = ag.fit_ring(baselines, angles, amplitudes, window, diameter_hint=2 * np.sqrt(27) * 3.889)
        np.testing.assert_allclose(hinted.diameters, 40.477, atol=0.03)


@pytest.mark.parametrize("seed", range(10))
def test_two_thin_circles_give_the_brighter_ones_diameter_or_say_so(seed):
    generator = np.random.default_rng(seed)
    low, share, gap, noise = generator.uniform([150, 0.05, 1, 0], [450, 0.5, 3.5, 0.03])
    baselines, angles = np.arange(low, low + 25, 0.5), ANGLES[::3]
    values = np.tile([1, share] @ j0(np.pi * PER_UAS * np.outer([40, 40 + gap], baselines)), (len(angles), 1))
    amplitudes = abs(ag.add_noise(values, noise * abs(values).mean(), seed))
    with warnings.catch_warnings(), suppress(ag.RingFitError):
        warnings.simplefilter("ignore", ag.AccuracyWarning)
        fit = ag.fit_ring(baselines, angles, amplitudes, (low, low + 25))
        assert (abs(fit.diameters - 40) < np.maximum(0.3 / (PER_UAS * low), 2.5 * fit.errors)).all()


@pytest.mark.parametrize(
    ("spin", "inclination", "window"),
    [(0.5, 1, (15, 35)), (0.5, 17, (15, 35)), (0.94, 17, (20, 40)), (0.5, 45, (20, 40))],
)
def test_the_short_baselines_of_bhex_give_the_first_rings_diameter(spin, inclination, window):
    view, angles = ag.View(spin, inclination), ANGLES[::2]
    fit = ag.fit_ring((data := disk_amplitudes(view, window, angles))[0], angles, data[1], window)
    # The n = 1 ring lies a little outside the critical curve, and an alias would be 7 μas away.
    middle = 2 * view.theta_g * np.hypot(*ag.critical_curve(view)).mean()
    assert (fit.diameters > middle - 0.5).all() and (fit.diameters < middle + 3).all()
