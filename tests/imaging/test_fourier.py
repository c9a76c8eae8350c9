import finufft
import numpy as np
import pytest
from support.helpers import CYCLES_PER_M, PAPER_FLOW, coarse_on_purpose

import aartgpu as ag
from aartgpu._backend.select import get_backend
from aartgpu._imaging.nufft import Gridder, NufftPlan, grid_size, spreader_for


def fourier_sum(name, points, flux, frequencies, tolerance):
    backend, spreader, half = get_backend(name), spreader_for(tolerance), abs(points).max()
    gridder = Gridder(
        backend, *map(backend.to_device, points), half, spreader, grid_size(spreader, half, abs(frequencies).max())
    )
    return backend.fetch(NufftPlan(gridder, *frequencies)(backend.to_device(flux, np.float32)))


@pytest.mark.parametrize("tolerance", [1e-6, 1e-7])
@pytest.mark.parametrize("count", [1, 37, 9000])
def test_the_sum_is_within_its_tolerance_even_for_a_lone_point_in_the_corner(backend, tolerance, count):
    generator = np.random.default_rng(count)
    points, flux = (
        generator.normal(3, 0.05 if count > 100 else 3, (2, count)),
        generator.random(count).astype(np.float32),
    )
    frequencies = generator.uniform(-1, 1, (2, 300)) * 24.9 / abs(points).max()
    want = np.exp(-2j * np.pi * frequencies.T @ points) @ flux
    assert abs(fourier_sum(backend, points, flux, frequencies, tolerance) - want).max() < tolerance * flux.sum()


@coarse_on_purpose
def test_an_image_matches_finufft_by_layer_and_summed(camera):
    image = camera.render(ag.JohnsonSU(cutoff=3) + ag.HotSpot(6), PAPER_FLOW)
    u, v = np.random.default_rng(0).uniform(-90, 90, (2, 5, 40))
    total = 0
    for n in 0, 1:
        rays, flux = camera.rays(n), camera._nodes.backend.to_host(image.layer(n)._frame.flux).astype(complex)
        want = finufft.nufft2d3(
            rays.alpha, rays.beta, flux, *(2 * np.pi * CYCLES_PER_M * f.ravel() for f in (u, v)), isign=-1, eps=1e-12
        )
        total += want.reshape(u.shape)
        np.testing.assert_allclose(
            image.layer(n).visibility_at(u, v).ravel(), want, atol=1e-6 * image.layer(n).flux, rtol=0
        )
    np.testing.assert_allclose(image.visibility_at(u, v), total, atol=1e-6 * image.flux, rtol=0)
    np.testing.assert_allclose(
        image.visibility([0, 30], [90]), image.visibility_at([[0, 0]], [0, 30]), atol=1e-6 * image.flux
    )
    assert image.visibility([], [0, 90]).shape == (2, 0)


def test_noise_is_seeded_and_has_its_deviation():
    noise = ag.add_noise(np.zeros(40_000), 0.3, seed=1, frame=2)
    assert (noise.real.std(), noise.imag.std(), (noise.real * noise.imag).mean()) == pytest.approx(
        (0.3, 0.3, 0), abs=0.005
    )
    assert (noise == ag.add_noise(np.zeros(40_000), 0.3, seed=1, frame=2)).all()
    assert (noise != ag.add_noise(np.zeros(40_000), 0.3, seed=1, frame=3)).all()
