"""Plots. Each draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from ._curves import amplitudes, centroid_track, diameters, light_curve, qu_loop, ring_fit, spectrum
from ._images import image, polarization_ticks, source_plane
from ._lensing import beloborodov, lensing_bands, redshift, transfer_function

__all__ = [
    "amplitudes",
    "beloborodov",
    "centroid_track",
    "diameters",
    "image",
    "lensing_bands",
    "light_curve",
    "polarization_ticks",
    "qu_loop",
    "redshift",
    "ring_fit",
    "source_plane",
    "spectrum",
    "transfer_function",
]
