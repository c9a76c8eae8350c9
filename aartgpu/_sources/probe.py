"""Finding the detail of a user's function, which says little of itself."""

import math
from collections.abc import Iterable

import numpy as np

from .structure import Pattern, Profile, RenderContext, Structure, UnknownStructure, orbiting_gaussians

_RADII, _AZIMUTHS = 256, 1024  # a spot of 0.05 M at r = 8 is still seen


def _probed(source: UnknownStructure, scene: RenderContext, tolerance: float) -> list[Profile | Pattern]:
    times = np.linspace(*scene.times, 3) if scene.times and not source.steady else np.zeros(1)

    def on_spokes(r: np.ndarray, phi: np.ndarray) -> np.ndarray:
        t, phi, r = np.meshgrid(times, phi, r, indexing="ij")
        return source.intensity(r.ravel(), phi.ravel(), t.ravel()).reshape(-1, r.shape[2])

    # Spokes at unrelated angles, so that no symmetry of the source makes them all dark.
    found: list[Profile | Pattern] = [Profile(lambda r: on_spokes(r, np.linspace(-3, 3, 7)), edges=source.edges)]
    if source.stated_scale:
        return found
    r = np.geomspace(scene.view.outer_horizon, max(scene.farthest, 2 * scene.view.outer_horizon), _RADII + 1)[1:]
    values = on_spokes(r, np.linspace(-np.pi, np.pi, _AZIMUTHS, endpoint=False)).reshape(len(times), _AZIMUTHS, -1)
    modes = abs(np.fft.rfft(values, axis=1)).max(axis=0) * r * r * scene.approximate_redshift_factor(r)
    strong = modes > tolerance * modes[0].max()
    wavenumber = (np.arange(len(modes))[:, None] * strong).max(axis=0) / r
    # Each octave of wavenumber stands as Gaussians that fall to the tolerance a little beyond it.
    for top in wavenumber.max() / 2.0 ** np.arange(3) if wavenumber.any() else ():
        if (rings := r[(wavenumber <= top) & (wavenumber > top / 2)]).size:
            width = math.sqrt(2 * math.log(1 / tolerance)) / (1.3 * top)
            found += orbiting_gaussians(
                scene, "the source function", width, (rings[0], rings[-1]), rings[-1], falls=False
            )
    return found


def probe_structures(details: Iterable[Structure], scene: RenderContext, tolerance: float) -> list[Profile | Pattern]:
    """With each user's function replaced by what sampling it shows."""
    found: list[Profile | Pattern] = []
    for detail in details:
        found += _probed(detail, scene, tolerance) if isinstance(detail, UnknownStructure) else [detail]
    return found
