"""A source carries the mass of its plasma and the period of its grids through every combination."""

import numpy as np
import pytest

import aartgpu as ag

VERTICAL = ag.FluidField(0, 0, 1)


def grid(frames, duration):
    return ag.GriddedSource(np.ones((frames, 4, 4)), duration, 10)


def disk(frames, duration, sigma=0.4):
    noise = np.random.default_rng(0).normal(size=(frames, 4, 4))
    return ag.FluctuatingDisk(ag.JohnsonSU(), ag.Field(noise, duration, 10), sigma)


def plasma(density=1e5, temperature=1e11, **options):
    return ag.ThermalSynchrotron(density, temperature, 5, VERTICAL, **options)


@pytest.mark.parametrize(
    ("source", "period"),
    [
        (ag.JohnsonSU(), None),
        (grid(1, 30), None),
        (grid(2, 30), 30),
        (disk(1, 40), None),
        (disk(4, 40, sigma=0), None),
        (2 * disk(4, 40) + ag.JohnsonSU(), 40),
        (disk(4, 40) + grid(2, 30) + grid(1, 5), 30),
        (ag.PowerLawSynchrotron(disk(4, 40), VERTICAL, 1), 40),
        (plasma(1e5 * disk(4, 40), 1e11 * grid(2, 30)), 30),
    ],
)
def test_the_period_is_the_shortest_of_the_grids_that_change(source, period):
    assert source.radiative_properties.period == period


def test_only_a_plasma_has_a_mass():
    assert ag.JohnsonSU().radiative_properties.mass is None
    assert (2 * plasma(mass=4e6) + plasma(mass=4e6)).radiative_properties.mass == 4e6


def test_plasmas_of_different_masses_cannot_be_added():
    with pytest.raises(ag.InputError, match="different masses"):
        plasma(mass=4e6) + plasma()
