"""Radiative transfer: how light is emitted, absorbed and polarized along a null geodesic."""
