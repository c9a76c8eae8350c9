"""Cameras, images and movies."""
