"""The anisotropic Matérn field."""
