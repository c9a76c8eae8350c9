"""Compile kernels, and launch them on a GPU or a CPU."""
