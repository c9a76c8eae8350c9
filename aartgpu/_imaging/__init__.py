"""Integrals over the observer's screen: images, movies and visibilities."""
