"""Null geodesics of the Kerr spacetime, from the observer's screen back to the source.

"The paper" is Cárdenas-Avendaño, Lupsasca & Zhu (2023). Units are G = c = M = 1, and docs/methods.md derives the forms
that differ from the paper's.
"""
