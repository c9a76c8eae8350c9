"""Ring fits over spins, inclinations, windows and noise, judged by the widths of the layers themselves."""

import warnings
from collections import Counter
from itertools import product
from typing import NamedTuple

import numpy as np
from measure import row, table

import aartgpu as ag

SPINS, INCLINATIONS = (-0.9, 0, 0.5, 0.94, 0.998), (0, 1, 3, 8, 17, 30, 45, 60, 80)
WINDOWS = (15, 35), (20, 40), (40, 70), (80, 110), (140, 170), (220, 240), (285, 315), (350, 400), (425, 445)
NOISES = 0, 0.03, 0.1  # of the mean amplitude in the window
BASELINES, ANGLES, PER_UAS = np.arange(0, 450.1, 0.5), np.arange(0, 180, 10), np.pi / 648


class Layers(NamedTuple):
    visibilities: np.ndarray  # (layer, angle, baseline)
    widths: np.ndarray  # (layer, least or greatest, angle), in μas


def projected_widths(camera, image, n):
    """Of the two curves that hold the middle 80% of a layer's flux between them, in every direction."""
    rays, flux = camera.rays(n), camera._nodes.backend.to_host(image.layer(n)._frame.flux).astype(float)
    position, turn = rays.alpha + 1j * rays.beta, (np.arange(360) + 0.5) * np.pi / 180

    def critical(angle):
        return np.interp(angle, turn, np.hypot(*ag.critical_curve(camera.view, np.degrees(turn))), period=2 * np.pi)

    offset, sector = (
        abs(position) - critical(np.angle(position)),
        np.floor(np.angle(position, deg=True) % 360).astype(int),
    )
    order = np.lexsort((offset, sector))
    share = np.cumsum(flux[order] / np.bincount(sector, flux)[sector[order]])
    radii = [critical(turn) + offset[order][np.searchsorted(share, np.arange(360) + part)] for part in (0.1, 0.9)]
    along = np.cos(turn - np.radians(ANGLES)[:, None])
    return [np.ptp(radius * along, axis=1) * camera.view.theta_g for radius in radii]


def layers(view, backend, source=None, flow=None):
    source, flow = source or ag.JohnsonSU(cutoff=12), flow or ag.Flow(0.95, 0.95, 0.95)
    camera = ag.Camera.for_baselines(view, 450, 3, 44, backend, source=source)
    image = camera.render(source, flow)
    values = [image.layer(n).visibility(BASELINES, ANGLES) for n in range(3)]
    return Layers(np.array(values), np.array([projected_widths(camera, image, n) for n in (1, 2)]))


def own_ringing(seen, inside):
    """The width and strength of each ring alone, from the two sharpest features of its complex visibilities.

    A ring that shows on one side only does not ring, however bright it is.
    """
    baselines, x = BASELINES[inside], np.arange(5, 45, 0.01)
    waves = np.hanning(len(baselines) + 2)[1:-1, None] * np.exp(2j * np.pi * PER_UAS * np.outer(baselines, x))
    sides = abs(np.array([seen.visibilities[1:, :, inside] @ side for side in (waves, waves.conj())]))
    return x[sides.argmax(axis=3)].sum(axis=0), np.sqrt(sides.max(axis=3).prod(axis=0))


def aliases_off(diameters, seen, inside):
    """At each angle, the distance in aliases from the nearest ring that has a fair share of the ringing."""
    sharpest, strength = own_ringing(seen, inside)
    low, high = np.minimum(seen.widths[:, 0], sharpest), np.maximum(seen.widths[:, 1], sharpest)
    distance = np.where(strength > 0.5 * strength.max(axis=0), np.maximum(low - diameters, diameters - high), np.inf)
    return distance.min(axis=0) * PER_UAS * BASELINES[inside].mean()


def outcome(seen, window, noise, seed):
    """What became of one fit, and at what share of the angles it answered."""
    inside = (window[0] <= BASELINES) & (window[1] >= BASELINES)
    values = seen.visibilities.sum(axis=0)[:, inside]
    amplitudes = abs(ag.add_noise(values, noise * abs(values).mean(), seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = ag.fit_ring(BASELINES[inside], ANGLES, amplitudes, window)
        except ag.RingFitError:
            return "refused", 0
    warned, wrong = (
        any("alias" in str(each.message) for each in caught),
        (aliases_off(fit.diameters, seen, inside) > 0.5).any(),
    )
    return ("warned" if warned else "unwarned alias" if wrong else "right"), np.isfinite(fit.diameters).mean()


def main(backend):
    counts, at_20_40 = Counter(), []
    for seed, (spin, inclination) in enumerate(product(SPINS, INCLINATIONS)):
        seen = layers(ag.View(spin, inclination), backend)
        for window, noise in product(WINDOWS, NOISES):
            verdict, answered = outcome(seen, window, noise, seed)
            counts[window, bool(noise), verdict] += 1
            if window == (20, 40) and inclination <= 45 and not noise:
                at_20_40.append(answered)
    verdicts = "right", "warned", "refused", "unwarned alias"
    table("Ring fits, without noise / with it", "window (Gλ)", *verdicts)
    for window in WINDOWS:
        cells = (f"{counts[window, False, each]} / {counts[window, True, each]}" for each in verdicts)
        row(f"{window[0]}–{window[1]}", *cells)
    print(
        f"\nAt 20–40 Gλ and up to 45°, without noise, every view answers at {min(at_20_40):.0%} of its angles or more."
    )
