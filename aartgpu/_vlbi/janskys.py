"""Pictures in janskys. Those of a physical source are already; any other is scaled to the flux of a `Sky`."""

from dataclasses import replace

from .._core.errors import InputError
from .._geodesics.view import View
from .._imaging.image import Image
from .._imaging.movie import Movie
from .._sources.radiative_properties import RadiativeProperties
from .agreement import sky_for_source, warn_of_default_scale
from .sky import Sky


def radiative_properties_in(picture: Image | Movie) -> RadiativeProperties:
    """Give the radiative properties of a picture's source. An image keeps only its frequency and its mass."""
    if isinstance(picture, Movie):
        return picture._renderer.radiative_properties
    return RadiativeProperties(frequency=picture.frequency, mass=picture._frame.mass)


def view_of(picture: Image | Movie) -> View:
    return picture._renderer.cache.nodes.view if isinstance(picture, Movie) else picture.view


def sky_of(picture: Image | Movie, sky: Sky) -> Sky:
    """Give the sky at the picture's own frequency and mass, if it has them."""
    properties = radiative_properties_in(picture)
    warn_of_default_scale(sky, view_of(picture))
    is_timed = isinstance(picture, Movie) or picture.time != 0
    return replace(sky_for_source(sky, properties, is_timed), frequency=properties.frequency or sky.frequency)


def scale_to_sky(sky: Sky, flux: float) -> float:
    """Give the factor that turns this flux, in a source's own units, into the sky's."""
    if not flux > 0:
        raise InputError(f"an image of flux {flux:g} cannot be scaled to {sky.flux:g} Jy")
    return sky.flux / flux


def janskys_per_unit(sky: Sky, picture: Image | Movie) -> float:
    """Give the scale of an image, or of a movie's own frames. A layer, Q or U has the scale of its whole image."""
    if radiative_properties_in(picture).frequency:
        return 1.0
    if isinstance(picture, Movie):
        return scale_to_sky(sky, float(picture.light_curve().sum(axis=1).mean()))
    frame = picture._frame
    return scale_to_sky(sky, frame.backend.fetch((frame.whole or frame).total()))
