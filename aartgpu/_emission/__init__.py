"""What shines: flows, sources and polarization."""
