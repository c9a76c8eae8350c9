"""A picture on the rows of an observation: what they would record, and how well it fits what they did."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core import validation
from .._core.errors import InputError, warn
from .._core.types import STOKES, ObservedStokes
from .._core.units import DEGREES, bare
from .._imaging.image import Image
from .._imaging.movie import Movie
from .._imaging.renderer import visibilities_of
from .agreement import sky_for_source, warn_of_default_scale, warn_of_other_band, warn_of_repetition
from .gains import projections_of
from .janskys import janskys_per_unit, radiative_properties_in, scale_to_sky, view_of
from .known_sources import known_source
from .observation import Observation, names_in, only_rows
from .repeats import distinct_rows
from .rows import rows_by_time, scans
from .scattering import scattering_kernel
from .sky import Sky, days_per_m, has_own_mass, referred_to_north, with_observed_source

_SAME_SOURCE = 1.0  # degrees of declination
_TOLERANCE = 1e-6  # of the visibilities, as a fraction of the flux


def _default_sky(rows: Observation) -> Sky:
    """Give the sky of the observation's source if that is known, or else M87*'s, from the start of its first day."""
    source = known_source(rows.name, rows.ra, rows.dec)
    return Sky(mass=source.mass if source else Sky.mass, mjd=math.floor(rows.mjd.min()))


def _is_of_another_source(rows: Observation, sky: Sky) -> bool:
    """Tell whether the rows were observed of another source than the sky's."""
    if rows.dec is not None:
        return abs(rows.dec - sky.dec) > _SAME_SOURCE
    # A table has only a name to go by.
    if not rows.name or rows.name == sky.name:
        return False
    return known_source(rows.name, None, None) is not known_source(sky.name, sky.ra, sky.dec)


def _sky_for(picture: Image | Movie, rows: Observation, sky: Sky | None) -> Sky:
    """Check the picture, the rows and the sky against each other, and give the sky to use."""
    validation.instance("observation", rows, Observation)
    given = validation.instance("sky", sky or _default_sky(rows), Sky)
    sky = with_observed_source(given, rows.name, rows.ra, rows.dec)
    if not isinstance(picture, Image | Movie):
        raise InputError(f"the picture must be an Image or a Movie, not {type(picture).__name__}")
    properties = radiative_properties_in(picture)
    warn_of_other_band(properties.frequency, rows)
    moves = isinstance(picture, Movie) and not picture._renderer.source.is_stationary
    # The rows tell the mass only if their source is known. Otherwise it is still that of the sky that was given.
    owner_of_mass = sky if has_own_mass(sky) or known_source(rows.name, rows.ra, rows.dec) else given
    if properties.mass in (None, sky.mass) and _is_of_another_source(rows, owner_of_mass):
        if moves:
            warn(
                f"the movie is timed by the mass of {owner_of_mass.name}, but the observation is of another source: "
                "give its Sky"
            )
        elif properties.mass == Sky.mass:
            warn(
                "the plasma's depth and flux are for the mass of M87*, but the observation is of another source: "
                "give ThermalSynchrotron and Sky its `mass`"
            )
    warn_of_default_scale(sky, view_of(picture))
    return sky_for_source(sky, properties, moves)


def _stokes_parameter_of(picture: Image | Movie) -> ObservedStokes:
    return picture._frame.stokes_parameter if isinstance(picture, Image) else "I"


def _movie_visibilities(movie: Movie, rows: Observation, sky: Sky, polarized: bool) -> np.ndarray:
    """Give I, and any Q and U on the screen, in Jy and shaped (Stokes, row)."""
    renderer = movie._renderer
    stokes = STOKES if polarized and "Q" in renderer.stokes else STOKES[:1]
    u, v = sky.screen_baselines(rows.u, rows.v)
    times = (rows.mjd - sky.mjd) / days_per_m(sky)
    warn_of_repetition(renderer.radiative_properties, times, sky, "the observation")
    if renderer.radiative_properties.frequency or renderer.source.is_stationary:
        scale = janskys_per_unit(sky, movie[0])
        return scale * renderer.visibilities_at(u, v, times, stokes, _TOLERANCE)
    # One more baseline, of length 0, gives the total flux in each integration from the frame that is rendered anyway.
    flux_times = times[[members[0] for members in rows_by_time(rows)]]
    zeros = np.zeros(len(flux_times))
    values = renderer.visibilities_at(np.r_[u, zeros], np.r_[v, zeros], np.r_[times, flux_times], stokes, _TOLERANCE)
    mean_flux = float(values[0, len(rows) :].real.mean())
    return scale_to_sky(sky, mean_flux) * values[:, : len(rows)]


def _image_visibilities(image: Image, rows: Observation, sky: Sky, polarized: bool) -> np.ndarray:
    """Give I, and any Q and U on the screen, in Jy and shaped (Stokes, row)."""
    frame = image._frame.intensity()
    stokes = STOKES if polarized and "Q" in frame.stokes else STOKES[:1]
    u, v = sky.screen_baselines(rows.u, rows.v)
    values = frame.backend.fetch(visibilities_of(Image(image.time, frame), u, v, stokes, _TOLERANCE, 0.0))
    return janskys_per_unit(sky, image) * values


def _true_visibilities(
    picture: Image | Movie, rows: Observation, sky: Sky, scattering: bool, polarized: bool
) -> np.ndarray:
    """Give I, and Q and U referred to north if they are asked for and known, in Jy and shaped (Stokes, row)."""
    if isinstance(picture, Movie):
        values = _movie_visibilities(picture, rows, sky, polarized)
    else:
        values = _image_visibilities(picture, rows, sky, polarized)
    if len(values) > 1:
        values[1:] = referred_to_north(sky, *values[1:])
    if validation.flag("scattering", scattering):
        values *= scattering_kernel(rows.u, rows.v, rows.frequency)
    return values


def _require_stokes_parameter(picture: Image | Movie, name: ObservedStokes) -> None:
    """Refuse a picture that cannot give this Stokes parameter of an observation."""
    own = _stokes_parameter_of(picture)
    if own not in ("I", name):
        raise InputError(f"the image is of Stokes {own}, but the observation is of Stokes {name}: give the whole image")
    if name == "V":
        raise InputError("the observation is of Stokes V, which no picture has: give one of Stokes I, Q or U")
    rendered = picture._renderer.stokes if isinstance(picture, Movie) else picture._frame.intensity().stokes
    if name not in rendered:
        raise InputError(f"the observation is of Stokes {name}, so the picture must be rendered with polarization")


def checked_errors(gain_error: float, phase_error: float) -> tuple[float, float]:
    """Give the spreads of a gain's logarithm and of its phase, in radians."""
    degrees = validation.real("phase_error", phase_error, 0, 1e4, unit=DEGREES)
    return validation.real("gain_error", gain_error, 0, 3), math.radians(degrees)


def _random_gains(rows: Observation, spreads: tuple[float, float], random: np.random.Generator) -> np.ndarray:
    """Give g₁ g₂* of each row, with a new gain for each station in each scan."""
    log_amplitude_spread, phase_spread = spreads
    scan = scans(rows)
    names = names_in(rows)
    gains = np.exp(random.standard_normal((scan.max() + 1, len(names), 2)) @ [log_amplitude_spread, 1j * phase_spread])
    first = gains[scan, np.searchsorted(names, rows.first)]
    second = gains[scan, np.searchsorted(names, rows.second)]
    return np.asarray(first * second.conj())


def _errors_of(rows: Observation, name: ObservedStokes) -> np.ndarray:
    """Give each row's σ in a Stokes parameter. Where it has none of its own, that is the σ of its `visibility`."""
    if name not in rows.polarized:
        return rows.sigma
    own = rows.polarized[name][1]
    return np.where(np.isfinite(own) & (own > 0), own, rows.sigma)


def observe(
    picture: Image | Movie,
    observation: Observation,
    sky: Sky | None = None,
    *,
    noise: bool = True,
    gain_error: float = 0.0,
    phase_error: float = 0.0,
    scattering: bool = False,
    seed: int = 0,
) -> Observation:
    """Simulate what the rows of an observation would record of a picture.

    Parameters
    ----------
    picture : Image or Movie
        A movie is rendered at each row's own time. A layer, or Stokes Q or U, keeps its share of the whole image.
    observation : Observation
        A real one or a `coverage`, which gives the times, the baselines and the errors.
    sky : Sky, optional
        It turns the picture, times it, and scales its mean flux over the times observed, unless it is in janskys
        already. A name or a place that is left at its default is the observation's, so rows of Sgr A* bring its mass.
        Without a sky, time 0 is the start of the first day.
    noise : bool, optional
        Whether to add thermal noise, of each row's σ.
    gain_error, phase_error : float, optional
        The standard deviations of the logarithm of a station's gain, and of its phase in degrees. Each station gets a
        new gain in each scan, as `Observation.average` finds them.
    scattering : bool, optional
        Whether to blur the picture by the mean scattering of Sgr A*.
    seed : int, optional
        Of the noise and the gains.

    Returns
    -------
    Observation
        Stokes I, with Q and U if the picture is polarized. If the picture or the rows are of Q or U alone, so is the
        result. Q and U are referred to north.
    """
    sky = _sky_for(picture, observation, sky)
    spreads = checked_errors(gain_error, phase_error)
    noise_stream, gain_stream = np.random.default_rng(validation.integer("seed", seed)).spawn(2)
    recorded = _stokes_parameter_of(picture) if observation.stokes_parameter == "I" else observation.stokes_parameter
    _require_stokes_parameter(picture, recorded)

    values = _true_visibilities(picture, observation, sky, scattering, True)
    values *= _random_gains(observation, spreads, gain_stream)
    names = STOKES[: len(values)]
    errors = np.array([_errors_of(observation, name) for name in names])
    if validation.flag("noise", noise):
        values += errors * (noise_stream.standard_normal((*values.shape, 2)) @ [1, 1j])
    polarized: dict[ObservedStokes, tuple[np.ndarray, np.ndarray]] = {
        name: (values[k], errors[k]) for k, name in enumerate(names) if name != "I"
    }
    return replace(observation, visibility=values[0], polarized=polarized, stokes_parameter="I").stokes(recorded)


class ChiSquare(NamedTuple):
    """A `total` χ² of this many independent `terms`. With free gains it is the sum of `phases` and `amplitudes`."""

    total: float
    terms: int
    phases: float | None = None
    amplitudes: float | None = None


def _known_gains(gains: Mapping[str, ArrayLike], rows: Observation) -> np.ndarray:
    """Give g₁ g₂* of each row, from the gains that a user knows. Those of the other stations are 1."""
    product = np.ones(len(rows), complex)
    names = names_in(rows)
    for name, given in gains.items():
        validation.choice("a station", name, names)
        gain = np.asarray(bare(f"the gain of {name}", given))
        is_numeric = gain.dtype.kind in "iufc"
        if not is_numeric or gain.shape not in ((), (len(rows),)) or not np.isfinite(gain).all():
            raise InputError(f"the gain of {name} must be a finite number, or one for each row, not {str(given)[:60]}")
        product *= np.where(rows.first == name, gain, np.where(rows.second == name, gain.conj(), 1))
    return product


def chi_square(
    picture: Image | Movie,
    observation: Observation,
    sky: Sky | None = None,
    *,
    gains: Literal["free", "calibrated"] | Mapping[str, ArrayLike] = "free",
    scattering: bool = False,
) -> ChiSquare:
    """Measure how well a picture fits an observation.

    Parameters
    ----------
    picture : Image or Movie
        It must be polarized if the observation is of Stokes Q or U.
    observation : Observation
        Its `visibility` is compared with the same Stokes parameter of the picture. A row that is repeated counts once.
    sky : Sky, optional
        As for `observe`.
    gains : "free", "calibrated" or mapping, optional
        With "free" gains χ² is the least over a phase and a gain for every station in every integration, so the
        picture's flux and place do not matter. "calibrated" takes them as 1, and a mapping gives stations their
        complex gains.
    scattering : bool, optional
        As for `observe`.

    Returns
    -------
    ChiSquare
        The total, and the number of independent terms in it.
    """
    sky = _sky_for(picture, observation, sky)
    name = observation.stokes_parameter
    _require_stokes_parameter(picture, name)
    if not isinstance(gains, Mapping):
        validation.choice("gains", gains, ("free", "calibrated"))
    kept = distinct_rows(observation)
    data = only_rows(observation, kept)
    model = _true_visibilities(picture, data, sky, scattering, name != "I")[STOKES.index(name)]
    if gains != "free":
        if isinstance(gains, Mapping):
            model = model * _known_gains(gains, observation)[kept]
        return ChiSquare(float((abs((data.visibility - model) / data.sigma) ** 2).sum()), 2 * len(data))
    if not model.all():
        raise InputError("the picture is dark, so it has no closure quantities")
    phases, amplitudes = projections_of(data).residuals(data.visibility / model)
    of_phases = float(phases @ phases)
    of_amplitudes = float(amplitudes @ amplitudes)
    return ChiSquare(of_phases + of_amplitudes, len(phases) + len(amplitudes), of_phases, of_amplitudes)
