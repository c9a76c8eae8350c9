"""The gas's four-velocity and frame, and the redshift that follows."""
