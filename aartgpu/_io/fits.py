"""Images and movies in the forms that eht-imaging loads."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import _checks
from .._errors import InputError
from .._imaging.image import Image, pixel_counts
from .._imaging.movie import Movie
from .._version import __version__
from .atomic import as_path, refuse_existing, replacing
from .hdf5 import FORMAT_VERSION
from .sky import Sky


def astropy_fits() -> Any:
    return _checks.optional_module("astropy.io.fits", "fits", "writing FITS")


def sky_planes(image: Image, sky: Sky, pixels: Any, fov: float | None) -> np.ndarray:
    """Intensity (Stokes, north, west), with Q and U referred to north."""
    parts = [image.stokes(name) for name in "IQU"] if "Q" in image._stokes else [image]
    planes = np.array([part.to_grid(pixels, fov, rotation=sky.position_angle) for part in parts])
    if len(parts) > 1:
        planes[1:] = sky._referred_to_north(planes[1], planes[2])
    return planes


def write_planes(path: Any, janskys: np.ndarray, pixel_uas: float, sky: Sky, time: float, overwrite: bool) -> None:
    """Stokes I in the primary HDU, and Q and U in extensions."""
    fits, (_, height, width), degrees = astropy_fits(), janskys.shape, pixel_uas / 3.6e9
    mjd = sky.mjd + time * sky._days_per_m
    cards = {
        "OBJECT": sky.name.encode("ascii", "replace").decode(),
        "CTYPE1": "RA---SIN", "CRVAL1": sky.ra, "CRPIX1": (width + 1) / 2, "CDELT1": -degrees, "CUNIT1": "deg",
        "CTYPE2": "DEC--SIN", "CRVAL2": sky.dec, "CRPIX2": (height + 1) / 2, "CDELT2": degrees, "CUNIT2": "deg",
        "OBSRA": sky.ra, "OBSDEC": sky.dec, "FREQ": sky.frequency * 1e9, "MJD": mjd, "TIME_M": time,
        "TELESCOP": "VLBI", "BUNIT": "JY/PIXEL", "ORIGIN": f"aartgpu {__version__}", "AGFORMAT": FORMAT_VERSION,
    }  # fmt: skip
    units = [
        (fits.ImageHDU if name != "I" else fits.PrimaryHDU)(plane, fits.Header({**cards, "STOKES": name}))
        for name, plane in zip("IQU", janskys, strict=False)
    ]
    with replacing(path, overwrite) as draft:
        fits.HDUList(units).writeto(draft)


def write_frames(
    folder: Any, planes: Callable[[int], np.ndarray], times: Sequence[float], scale: float, pixel_uas: float, sky: Sky,
    overwrite: bool,
) -> None:  # fmt: skip
    """`planes(k)` × `scale` is frame k in Jy. The names are those that ehtim.movie.load_fits expects."""
    paths = [as_path(folder) / f"frame{index:05d}.fits" for index in range(len(times))]
    for path in paths:
        refuse_existing(path, overwrite)
    for index, (path, time) in enumerate(zip(paths, times, strict=True)):
        write_planes(path, scale * planes(index), pixel_uas, sky, time, overwrite)


def janskys_per_unit(sky: Sky, flux: float) -> float:
    if not flux > 0:
        raise InputError(f"an image of flux {flux:g} cannot be scaled to {sky.flux:g} Jy")
    return sky.flux / flux


def write_fits(
    picture: Image | Movie, path: Any, sky: Sky | None = None, pixels: Any = 512, fov: float | None = None, *,
    overwrite: bool = False,
) -> None:  # fmt: skip
    """Write an image as one FITS file, or a movie as a folder of them, with north up and east to the left.

    Stokes Q and U are included if it is polarized. `pixels` and `fov` are those of `Image.to_grid`.
    """
    astropy_fits()
    sky = _checks.instance("sky", sky or Sky(), Sky)
    first = picture[0] if isinstance(picture, Movie) else _checks.instance("picture", picture, Image)
    side = (first.fov if fov is None else _checks.positive("fov", fov)) / pixel_counts(pixels)[0]
    if isinstance(picture, Movie):
        movie, scale = picture, janskys_per_unit(sky, picture.light_curve().sum(axis=1).mean()) * side**2
        times, pixel_uas = movie.times.tolist(), side * first.view.theta_g
        write_frames(path, lambda k: sky_planes(movie[k], sky, pixels, fov), times, scale, pixel_uas, sky, overwrite)
    else:
        janskys = sky_planes(first, sky, pixels, fov) * janskys_per_unit(sky, first.flux) * side**2
        write_planes(path, janskys, side * first.view.theta_g, sky, first.time, overwrite)
