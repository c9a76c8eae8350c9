"""The gas's four-velocity and rest frame, and the redshift and the direction of a photon in that frame.

"The paper" is Cárdenas-Avendaño, Lupsasca & Zhu (2023). Units are G = c = M = 1.
"""
