"""Visibilities and the ring fit."""
