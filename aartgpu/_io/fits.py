"""FITS files of images and movies, in the forms that eht-imaging loads."""

import re
from contextlib import AbstractContextManager
from pathlib import Path
from types import ModuleType

import numpy as np

from .._core import validation
from .._core.constants import FORMAT_VERSION
from .._core.files import as_path, atomic_write
from .._core.manifest import file_set
from .._core.types import STOKES, PathLike, Pixels, Stokes
from .._core.units import screen_length
from .._imaging.image import Image, pixel_counts
from .._imaging.movie import Movie
from .._version import __version__
from .._vlbi.janskys import janskys_per_unit, sky_of
from .._vlbi.sky import Sky, days_per_m, referred_to_north

_MICROARCSECONDS_PER_DEGREE = 3.6e9


def astropy_fits() -> ModuleType:
    """Import `astropy.io.fits`, or say how to install it."""
    return validation.optional_module("astropy.io.fits", "fits", "FITS")


def _sky_planes(image: Image, sky: Sky, pixels: Pixels, fov: float | None) -> np.ndarray:
    """Give an image's intensity on the sky, shaped (Stokes, north, west), with Q and U referred to north.

    An image of Q or of U gives that plane alone.
    """
    frame = image._frame
    if frame.stokes_parameter != "I":
        # Turning to north mixes Q with U, so both are taken from the image that this one came from.
        all_planes = _sky_planes(Image(image.time, frame.intensity()), sky, pixels, fov)
        return all_planes[[STOKES.index(frame.stokes_parameter)]]
    parts = [image.stokes(name) for name in STOKES] if "Q" in frame.stokes else [image]
    planes = np.array([part.to_grid(pixels, fov, rotation=sky.position_angle) for part in parts])
    if len(parts) > 1:
        planes[1:] = referred_to_north(sky, planes[1], planes[2])
    return planes


def card_text(text: str) -> str:
    """Escape text for a header's card, so that `codecs.decode(text, "unicode_escape")` restores it.

    FITS holds only printable ASCII, drops trailing spaces, and gives ' and & a meaning where a value spans cards.
    """
    escaped = text.encode("unicode_escape").decode()
    may_span_cards = len(escaped) + escaped.count("'") > 60
    risky = "['&]| $" if may_span_cards else "[ &]$|'(?= */)"
    return re.sub(risky, lambda match: f"\\x{ord(match[0]):02x}", escaped)


def typed_text(card: str) -> str:
    """Undo `card_text`. A value that it cannot have written, since someone has edited it, is returned as it is."""
    if not re.fullmatch(r"([ -\[\]-~]|\\[\\ntr]|\\x[0-9a-f]{2}|\\u[0-9a-f]{4}|\\U00(0[0-9a-f]|10)[0-9a-f]{4})*", card):
        return card
    return card.encode().decode("unicode_escape")


def _save_planes(path: Path, janskys: np.ndarray, pixel_uas: float, sky: Sky, time: float, first: Stokes = "I") -> None:
    """Write the Stokes parameter `first` in the primary HDU, and any later ones in extensions."""
    fits = astropy_fits()
    _, height, width = janskys.shape
    pixel_degrees = pixel_uas / _MICROARCSECONDS_PER_DEGREE
    cards = {
        "OBJECT": card_text(sky.name),
        "CTYPE1": "RA---SIN",
        "CRVAL1": sky.ra,
        "CRPIX1": (width + 1) / 2,
        "CDELT1": -pixel_degrees,  # east is to the left
        "CUNIT1": "deg",
        "CTYPE2": "DEC--SIN",
        "CRVAL2": sky.dec,
        "CRPIX2": (height + 1) / 2,
        "CDELT2": pixel_degrees,
        "CUNIT2": "deg",
        "OBSRA": sky.ra,
        "OBSDEC": sky.dec,
        "FREQ": sky.frequency * 1e9,
        "MJD": sky.mjd + time * days_per_m(sky),
        "TIME_M": time,
        "TELESCOP": "VLBI",
        "BUNIT": "JY/PIXEL",
        "ORIGIN": f"aartgpu {__version__}",
        "AGFORMAT": FORMAT_VERSION,
    }
    hdus = []
    for name, plane in zip(STOKES[STOKES.index(first) :], janskys, strict=False):
        hdu_type = fits.PrimaryHDU if name == first else fits.ImageHDU
        hdus.append(hdu_type(plane, fits.Header({**cards, "STOKES": name})))
    fits.HDUList(hdus).writeto(path)


def _is_our_fits(path: Path) -> bool:
    """Tell whether a file is one of our frames of format 1, which no manifest lists."""
    try:
        return not path.is_symlink() and astropy_fits().getval(path, "AGFORMAT") == 1
    except (OSError, KeyError):
        return False


def frame_set(folder: Path, count: int, overwrite: bool) -> AbstractContextManager[dict[str, Path]]:
    """Write the files of `count` frames as one set, under the names that ehtim.movie.load_fits expects."""
    names = [f"frame{index:05d}.fits" for index in range(count)]
    return file_set(folder, "fits", names, r"frame\d{5,}\.fits", overwrite, _is_our_fits)


def write_fits(
    picture: Image | Movie,
    path: PathLike,
    sky: Sky | None = None,
    pixels: Pixels = 512,
    fov: float | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write an image as one FITS file, or a movie as a folder of them, with north up and east to the left.

    Stokes Q and U are included if it is polarized. `pixels` and `fov` are those of `Image.to_grid`.
    A picture in janskys keeps them, and its own frequency. Any other is scaled to the flux of `sky`.
    """
    astropy_fits()
    sky = validation.instance("sky", sky or Sky(), Sky)
    first = picture[0] if isinstance(picture, Movie) else validation.instance("picture", picture, Image)
    if fov is not None:
        fov = validation.positive("fov", fov, unit=screen_length(first.view.theta_g))
    pixel_size = (first.fov if fov is None else fov) / pixel_counts(pixels)[0]  # in M
    pixel_uas = pixel_size * first.view.theta_g
    sky = sky_of(first, sky)
    if isinstance(picture, Movie):
        with frame_set(as_path(path), len(picture), overwrite) as drafts:
            scale = janskys_per_unit(sky, picture) * pixel_size**2
            for frame, draft in zip(picture, drafts.values(), strict=True):
                _save_planes(draft, scale * _sky_planes(frame, sky, pixels, fov), pixel_uas, sky, frame.time)
    else:
        with atomic_write(path, overwrite) as draft:
            janskys = _sky_planes(first, sky, pixels, fov) * janskys_per_unit(sky, first) * pixel_size**2
            _save_planes(draft, janskys, pixel_uas, sky, first.time, first._frame.stokes_parameter)
