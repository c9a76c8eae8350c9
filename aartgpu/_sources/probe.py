"""Sampling of a user's function, to find the structure that it does not state."""

import math
from collections.abc import Iterable

import numpy as np

from .structure import Pattern, Profile, RenderContext, Structure, UnknownStructure, orbiting_gaussians

# With this many samples, a spot of 0.05 M at r = 8 is still seen.
_RADII = 256
_AZIMUTHS = 1024


def _azimuthal_patterns(r: np.ndarray, values: np.ndarray, context: RenderContext, tolerance: float) -> list[Pattern]:
    """Describe the azimuthal modes of `values[time, azimuth, r]` that matter at this tolerance."""
    modes = abs(np.fft.rfft(values, axis=1)).max(axis=0) * r * r * context.approximate_redshift_factor(r)
    is_strong = modes > tolerance * modes[0].max()
    highest_mode = np.where(is_strong, np.arange(len(modes))[:, None], 0).max(axis=0)
    wavenumber = highest_mode / r
    if not wavenumber.any():
        return []
    # Each of the top three octaves of wavenumber stands as Gaussians that fall to the tolerance a little beyond it.
    patterns: list[Pattern] = []
    for top in wavenumber.max() / 2.0 ** np.arange(3):
        radii = r[(wavenumber <= top) & (wavenumber > top / 2)]
        if radii.size:
            width = math.sqrt(2 * math.log(1 / tolerance)) / (1.3 * top)
            extent = radii[0], radii[-1]
            patterns += orbiting_gaussians(context, "the source function", width, extent, radii[-1], falls=False)
    return patterns


def _probe(source: UnknownStructure, context: RenderContext, tolerance: float) -> list[Profile | Pattern]:
    """Describe a function by its radial profiles and, unless its finest scale was stated, by its azimuthal modes."""
    times = np.linspace(*context.times, 3) if context.times and not source.is_stationary else np.zeros(1)

    def on_radial_lines(r: np.ndarray, phi: np.ndarray) -> np.ndarray:
        t, phi, r = np.meshgrid(times, phi, r, indexing="ij")
        return source.intensity(r.ravel(), phi.ravel(), t.ravel()).reshape(-1, r.shape[2])

    # The lines lie at unrelated angles, so that no symmetry of the source makes them all dark.
    profile = Profile(lambda r: on_radial_lines(r, np.linspace(-3, 3, 7)), edges=source.edges)
    if source.has_stated_scale:
        return [profile]
    horizon = context.view.outer_horizon
    r = np.geomspace(horizon, max(context.farthest, 2 * horizon), _RADII + 1)[1:]
    phi = np.linspace(-np.pi, np.pi, _AZIMUTHS, endpoint=False)
    values = on_radial_lines(r, phi).reshape(len(times), _AZIMUTHS, -1)
    return [profile, *_azimuthal_patterns(r, values, context, tolerance)]


def probe_structures(
    structures: Iterable[Structure], context: RenderContext, tolerance: float
) -> list[Profile | Pattern]:
    """Replace each unknown structure by what sampling it shows."""
    known: list[Profile | Pattern] = []
    for structure in structures:
        if isinstance(structure, UnknownStructure):
            known += _probe(structure, context, tolerance)
        else:
            known.append(structure)
    return known
