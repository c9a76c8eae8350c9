"""Why a thermal plasma gives no light, and how much of its light comes from gas that is too cold for the model."""

from collections.abc import Sequence

import numpy as np

from .._sources.base import Source, exact_intensity, sample_events
from .._sources.structure import RenderContext
from .thin_disk import RELATIVISTIC_TEMPERATURE, SlabConstants, SlabCrossings, emitted, optical_depth

# Beyond this x the emissivity's factor exp(-1.8899 x^(1/3)) is under 1e-8, and is the main reason for a dark image.
_FAR_ABOVE_CRITICAL = 1e3
_TRANSPARENT = 1e-12  # an optical depth at which a plasma like that of M87* gives about 1e-13 Jy per M²


def _sample_mean_plasma(properties: Sequence[Source], context: RenderContext) -> list[np.ndarray]:
    """Give r, and the mean density, temperature and strength, at some events all over the disk."""
    r, phi, t = sample_events(context, *properties)
    flow = context.flow_or_default
    means = [exact_intensity(source.without_fluctuations(), context.view, flow, r, phi, t) for source in properties]
    return [r, *means]


def cold_share(properties: Sequence[Source], constants: SlabConstants, context: RenderContext) -> float:
    """Estimate the share of the light that comes from gas with Θ < 1, as seen face-on."""
    r, density, temperature, strength = _sample_mean_plasma(properties, context)
    g = np.cbrt(context._replace(redshift_power=3.0).approximate_redshift_factor(r))
    crossings = SlabCrossings(g, np.ones(1), r, density, temperature, strength)
    flux = r * r * emitted(constants, crossings)  # the radii are even in ln r
    return float(flux[temperature < RELATIVISTIC_TEMPERATURE].sum() / (flux.sum() or 1))


def why_plasma_is_dark(
    properties: Sequence[Source], constants: SlabConstants, frequency: float, context: RenderContext
) -> str | None:
    """Name the first of the plasma's properties that keeps it from shining at this `frequency` in GHz."""
    r, density, temperature, strength = _sample_mean_plasma(properties, context)
    # A flare may be yet to come, so nothing is said of a property that has one.
    steady_density, steady_temperature, steady_strength = (not source._fades for source in properties)
    if steady_temperature and temperature.max() < RELATIVISTIC_TEMPERATURE:
        return (
            f"the plasma is too cold to shine: it is at most {temperature.max():.3g} K. Give `temperature` in kelvins, "
            f"which is {RELATIVISTIC_TEMPERATURE:.3g} times the dimensionless Θ"
        )
    if steady_density and not density.any():
        return "the plasma's `density` is 0 everywhere outside the horizon: give it one in cm⁻³"
    if steady_strength and not strength.any():
        return "the plasma has no magnetic field outside the horizon: give it a `strength` in gauss"
    if not (steady_temperature and steady_strength and density.any()):
        return None
    # x = ν / ν_critical, where ν_critical = 3 e B Θ² / (4π m c), across the field and without redshift.
    critical = frequency * (strength * temperature**2)[density > 0].max() / constants.to_x
    if frequency > _FAR_ABOVE_CRITICAL * critical:
        return (
            f"{frequency:g} GHz is far above the plasma's critical frequency, which is at most {critical:.2g} GHz: "
            "lower `frequency` (GHz), or raise `strength` (G) or `temperature` (K)"
        )
    at_rest = SlabCrossings(np.ones(1), np.ones(1), r, density, temperature, strength)
    depth = optical_depth(constants, at_rest).max()
    if steady_density and depth < _TRANSPARENT:
        return (
            f"the plasma is too thin to shine, with an optical depth of at most {depth:.1g}: raise `density` (cm⁻³), "
            "`height` or `mass` (suns)"
        )
    return None
