"""Bisection and the wrapping of angles, against closed forms."""

import numpy as np
import pytest

from aartgpu._core.numerics import arithmetic_mean, bisect, geometric_mean, wrap_angle


@pytest.mark.parametrize("mean", [arithmetic_mean, geometric_mean])
def test_a_bracket_keeps_its_root_and_halves_at_each_of_its_own_steps(mean):
    random = np.random.default_rng(0)
    squares, steps = random.uniform(1, 64, 50), random.integers(0, 30, 50)
    low, high = bisect(lambda x: x * x > squares, np.full(50, 1.0), np.full(50, 8.0), steps, mean)
    assert (low <= np.sqrt(squares)).all() and (np.sqrt(squares) <= high).all()
    share = (high - low) / 7 if mean is arithmetic_mean else np.log(high / low) / np.log(8)
    np.testing.assert_allclose(share, 0.5**steps, rtol=1e-5)


@pytest.mark.parametrize("period", [2 * np.pi, 360, 1])
def test_a_wrapped_angle_is_the_argument_of_its_phase(period):
    turns = np.random.default_rng(0).uniform(-9, 9, 100)
    expected = np.angle(np.exp(2j * np.pi * turns)) / (2 * np.pi)
    np.testing.assert_allclose(wrap_angle(turns * period, period) / period, expected, atol=1e-12)
