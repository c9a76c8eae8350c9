"""Measuring the photon ring's diameter and shape from the ringing of visibility amplitudes on long baselines.

The method is that of Cárdenas-Avendaño, Lupsasca & Zhu (2023), Sec. VI. docs/methods.md lists its steps.
"""
