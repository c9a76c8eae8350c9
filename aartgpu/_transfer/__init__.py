"""The emission, absorption and polarization of light along a ray."""
