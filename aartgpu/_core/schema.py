"""The tables of a configuration: every key, with its type, default, meaning and unit.

The tables mirror the Python objects that are made from them. They are TypedDicts, so that an editor knows the keys of
`Result.config`. `keys` says how a key is declared, and holds the registries of the kinds of [source] and [flow].
"""

from typing import Annotated, Literal, TypeAlias, TypedDict, get_args, get_type_hints

from .keys import SOURCE_FLUX, Key, Value, keys_of
from .types import ArrayName, Codec, ColorBy, Edges, FitMethod, Light, NamedField, Overlay, Stretch, Tracer
from .units import (
    DATE,
    DAYS,
    DEGREES,
    FRAME_RATE,
    GIGA_WAVELENGTHS,
    GIGAHERTZ,
    HOURS,
    JANSKYS,
    LENGTH_IN_M,
    MICROARCSECONDS,
    OF_LIGHT_SPEED,
    PARSECS,
    SECONDS,
    SUNS,
    TIME_IN_M,
)


class ViewKeys(TypedDict):
    spin: Annotated[
        float, Key(0.94, "from -1 to 1; negative is a retrograde disk, unless flow.direction turns it round")
    ]
    inclination: Annotated[float, Key(17.0, "degrees, from 0 to 180", unit=DEGREES)]
    theta_g: Annotated[
        float | None,
        Key(
            None,
            "μas per M; unset, it follows from sky.distance or Sgr A*'s, or else is 3.889",
            3.889,
            unit=MICROARCSECONDS,
        ),
    ]


class FlowKeys(TypedDict):
    """The keys of the standard flow. A [flow] of another kind has `kind` and that kind's keys in their place."""

    xi: Annotated[float, Key(1.0, "share of the Keplerian angular momentum")]
    beta_r: Annotated[float, Key(1.0, "share of the orbit, against free fall, in the radial velocity")]
    beta_phi: Annotated[float, Key(1.0, "the same, in the angular velocity")]
    speed: Annotated[
        float | None, Key(None, "in place of those three: one speed past the ZAMO, over c", 0.4, unit=OF_LIGHT_SPEED)
    ]
    direction: Annotated[float, Key(90.0, "of that speed, in degrees from outward toward +φ", unit=DEGREES)]


class CameraKeys(TypedDict):
    fov: Annotated[float, Key(50.0, "full width, in M", unit=LENGTH_IN_M)]
    layers: Annotated[int | None, Key(None, "number of layers; 3, or as many as there are spacings", 3)]
    spacing: Annotated[
        float | list[float] | None,
        Key(
            None,
            "M between pixels in each layer; unset, nodes are fitted to the bands",
            [0.05, 0.025, 0.0125],
            unit=LENGTH_IN_M,
        ),
    ]
    max_baseline: Annotated[
        float | None,
        Key(None, "Gλ that fitted nodes resolve; unset, what the results need", 500.0, unit=GIGA_WAVELENGTHS),
    ]
    tolerance: Annotated[float, Key(1e-6, "of fitted nodes, relative to the flux")]
    tracer: Annotated[Tracer, Key("exact", 'or "beloborodov" for layer 0')]
    cones: Annotated[
        float | list[float],
        Key(90.0, "polar angles of the cones that shine, in degrees; 90 is the equator", unit=DEGREES),
    ]


class FieldKeys(TypedDict):
    path: Annotated[str | None, Key(None, "an existing field or inoisy file, in place of the other keys", "field.h5")]
    shape: Annotated[list[int], Key([500, 512, 512], "cells in t, x and y")]
    duration: Annotated[float, Key(1000.0, "the period, in M", unit=TIME_IN_M)]
    size: Annotated[float, Key(100.0, "full width, in M", unit=LENGTH_IN_M)]
    seed: Annotated[int, Key(0, "one seed gives one field")]
    lambda0: Annotated[float, Key(1.0, "correlation time, in orbital periods")]
    lambda1: Annotated[float, Key(5.0, "correlation length along the spirals, over r")]
    lambda2: Annotated[float, Key(0.1, "correlation length across them, over λ₁")]
    opening_angle: Annotated[float, Key(20.0, "of the spirals, in degrees", unit=DEGREES)]
    edges: Annotated[Edges, Key("zero", 'or "periodic"')]
    tolerance: Annotated[float, Key(1e-6, "relative residual of the solve")]
    keep: Annotated[bool, Key(False, "leave the field in the result folder as field.h5")]


class RenderKeys(TypedDict):
    zeta: Annotated[float, Key(1.5, "the factor ζ of light that has made half an orbit, as layers beyond 0 have")]
    redshift_power: Annotated[float, Key(3.0, "the power of g")]
    light: Annotated[Light, Key("slow", 'or "fast"')]


class MovieKeys(TypedDict):
    frames: Annotated[int, Key(1, "number of frames")]
    start: Annotated[float, Key(0.0, "time of the first, in M", unit=TIME_IN_M)]
    duration: Annotated[float, Key(1000.0, "frame k is at start + k duration / frames", unit=TIME_IN_M)]


class ImageKeys(TypedDict):
    pixels: Annotated[int | list[int], Key(256, "of stored images: a count, or [width, height]")]
    fov: Annotated[float | None, Key(None, "their width in M; unset, the camera's", 30.0, unit=LENGTH_IN_M)]
    frames: Annotated[bool, Key(True, "store every frame; the mean and four snapshots always are")]


class VisibilityKeys(TypedDict):
    angles: Annotated[
        int | list[float], Key(36, "degrees from +α as a list, or a count to spread over 180", unit=DEGREES)
    ]
    min_baseline: Annotated[float, Key(0.0, "Gλ", unit=GIGA_WAVELENGTHS)]
    max_baseline: Annotated[float, Key(500.0, "Gλ", unit=GIGA_WAVELENGTHS)]
    step: Annotated[float, Key(0.5, "Gλ", unit=GIGA_WAVELENGTHS)]
    tolerance: Annotated[float, Key(1e-6, "of the Fourier sum, relative to the flux")]
    by_layer: Annotated[bool, Key(False, "also store each layer's")]
    radon: Annotated[bool, Key(False, "also store the Radon profile at each angle")]
    noise: Annotated[float, Key(0.0, "standard deviation of thermal noise in each of Re V and Im V", unit=SOURCE_FLUX)]
    seed: Annotated[int, Key(0, "of the noise")]
    table: Annotated[str | None, Key(None, "a text file of further points (u, v, time)", "baselines.csv")]


class RingKeys(TypedDict):
    window: Annotated[list[float], Key([425.0, 445.0], "Gλ", unit=GIGA_WAVELENGTHS)]
    after: Annotated[list[int], Key([], "also fit the average of the first N frames, for each N here")]
    method: Annotated[FitMethod, Key("least_squares", 'or "mcmc", for the errors')]
    diameter_hint: Annotated[float | None, Key(None, "μas; decides between aliases", 38.1, unit=MICROARCSECONDS)]
    max_diameter: Annotated[
        float, Key(100.0, "μas; the largest ring that the sampling must rule out", unit=MICROARCSECONDS)
    ]


# Synchrotron sources have these two keys as well.
MAGNETIC_FIELD_KEY = Key("toroidal", '"radial", "toroidal", "vertical", or [B^r, B^θ, B^φ]')
FLUID_FIELD_KEY = Key(None, "in its place: [radial, azimuthal, vertical] in the fluid's frame", [0.0, 0.6, 0.8])


class PolarizationKeys(TypedDict):
    field: Annotated[NamedField | Literal["source"] | list[float], MAGNETIC_FIELD_KEY]
    fluid_field: Annotated[list[float] | None, FLUID_FIELD_KEY]
    fraction: Annotated[float, Key(0.7, "degree of polarization")]
    synchrotron: Annotated[bool, Key(False, "weight it by sin² of the pitch angle")]


class SpectrumKeys(TypedDict):
    frequencies: Annotated[
        list[float], Key([86.0, 230.0, 345.0], "GHz at which a thermal source is also rendered", unit=GIGAHERTZ)
    ]


class ObservationKeys(TypedDict):
    path: Annotated[
        str | None, Key(None, "a real observation, whose rows take the place of the next nine keys", "a.uvfits")
    ]
    array: Annotated[ArrayName, Key("eht2017", 'or "eht" or "bhex"')]
    stations: Annotated[str | None, Key(None, "a text file of stations, in its place", "array.txt")]
    hours: Annotated[float, Key(24.0, "observed on each day", unit=HOURS)]
    days: Annotated[list[float], Key([0.0], "when each begins, counted from sky.mjd", unit=DAYS)]
    interval: Annotated[float, Key(600.0, "seconds from one integration to the next", unit=SECONDS)]
    integration: Annotated[float, Key(60.0, "seconds", unit=SECONDS)]
    bandwidth: Annotated[float, Key(2.0, "GHz", unit=GIGAHERTZ)]
    elevations: Annotated[
        list[float], Key([10.0, 85.0], "degrees between which a station on the ground sees", unit=DEGREES)
    ]
    precession: Annotated[bool, Key(False, "of the Earth's axis, which the EHT's HOPS files leave out")]
    noise: Annotated[bool, Key(True, "add thermal noise")]
    gain_error: Annotated[float, Key(0.0, "standard deviation of the logarithm of each station's gain in each scan")]
    phase_error: Annotated[float, Key(0.0, "that of its phase, in degrees", unit=DEGREES)]
    scattering: Annotated[bool, Key(False, "blur it as Sgr A* is")]
    seed: Annotated[int, Key(0, "of the noise and the gains")]
    window: Annotated[
        list[float] | None, Key(None, "Gλ; fit the ring to the amplitudes there", [20.0, 35.0], unit=GIGA_WAVELENGTHS)
    ]
    diameter_hint: Annotated[float | None, Key(None, "μas; decides between aliases", 38.1, unit=MICROARCSECONDS)]


class ConvergenceKeys(TypedDict):
    window: Annotated[
        list[float] | None,
        Key(
            None, "Gλ; unset, the ring's, or else the top tenth of the baselines", [425.0, 445.0], unit=GIGA_WAVELENGTHS
        ),
    ]


_KEYFRAME_UNITS = {
    "inclination": DEGREES,
    "azimuth": DEGREES,
    "roll": DEGREES,
    "on_ring": DEGREES,
    "fov": LENGTH_IN_M,
    "centre": LENGTH_IN_M,
}


class VideoKeys(TypedDict):
    format: Annotated[Literal["mp4", "gif"], Key("mp4", 'or "gif"')]
    pixels: Annotated[int | list[int], Key(1080, "a count, or [width, height], up to 8192")]
    fov: Annotated[float | None, Key(None, "width in M; unset, that of [image]", 30.0, unit=LENGTH_IN_M)]
    fps: Annotated[float, Key(24.0, "frames a second", unit=FRAME_RATE)]
    colormap: Annotated[str, Key("afmhot", "any of Matplotlib's")]
    gamma: Annotated[float, Key(0.5, "colour goes as intensity to this power")]
    stretch: Annotated[Stretch, Key("power", 'or "log" or "asinh"')]
    dynamic_range: Annotated[float, Key(100.0, "of those two")]
    percentile: Annotated[float, Key(99.5, "of the lit pixels in the brightest frame, which is the top of the scale")]
    peak: Annotated[float | None, Key(None, "the intensity at the top of the scale, in its place", 0.3)]
    color_by: Annotated[ColorBy, Key("intensity", 'or "layer" or "redshift"')]
    overlays: Annotated[list[Overlay], Key([], 'any of "time", "scale", "colorbar", "ticks" and "critical_curve"')]
    units: Annotated[Literal["m", "M", "sky"], Key("M", 'of the overlays; or "sky", for hours or days and μas')]
    codec: Annotated[Codec, Key("h264", 'of an MP4; or "hevc", with 10 bits')]
    centre: Annotated[list[float], Key([0.0, 0.0], "of the picture, as [α, β] in M", unit=LENGTH_IN_M)]
    roll: Annotated[float, Key(0.0, "degrees by which the picture is turned counter-clockwise", unit=DEGREES)]
    azimuth: Annotated[float, Key(0.0, "of the observer round the spin axis, in degrees", unit=DEGREES)]
    layers: Annotated[int | None, Key(None, "number of layers; unset, all that can be seen", 3)]
    quality: Annotated[float, Key(1.0, "multiplies the rays in each direction")]
    keyframes: Annotated[
        list[dict[str, Value]],
        Key([], "such as [{at = 1, inclination = 80}]; they move the camera", unit=_KEYFRAME_UNITS),
    ]


class SkyKeys(TypedDict):
    flux: Annotated[
        float, Key(0.6, "Jy; the mean over the times observed, or over the frames of FITS files", unit=JANSKYS)
    ]
    position_angle: Annotated[float, Key(0.0, "of +β, in degrees east of north", unit=DEGREES)]
    frequency: Annotated[float, Key(230.0, "GHz", unit=GIGAHERTZ)]
    ra: Annotated[float, Key(187.70593, "degrees", unit=DEGREES)]
    dec: Annotated[float, Key(12.39112, "degrees", unit=DEGREES)]
    mass: Annotated[float, Key(6.5e9, "suns", unit=SUNS)]
    distance: Annotated[float | None, Key(None, "parsecs; with the mass, it sets view.theta_g", 1.68e7, unit=PARSECS)]
    mjd: Annotated[float, Key(57854.0, "the date of time 0", unit=DATE)]
    name: Annotated[str, Key("M87", "of the object")]


# Its keys depend on its `kind`, and are declared in the registry `keys.SOURCES`.
SourceKeys: TypeAlias = dict[str, Value]


class Config(TypedDict):
    """A loaded configuration, in which every key is present. A table that is switched off is False."""

    view: ViewKeys
    flow: FlowKeys
    camera: CameraKeys
    field: FieldKeys
    render: RenderKeys
    movie: MovieKeys
    image: ImageKeys
    visibility: VisibilityKeys | Literal[False]
    ring: RingKeys | Literal[False]
    polarization: PolarizationKeys | Literal[False]
    spectrum: SpectrumKeys | Literal[False]
    observation: ObservationKeys | Literal[False]
    convergence: ConvergenceKeys | Literal[False]
    video: VideoKeys | Literal[False]
    sky: SkyKeys
    source: list[SourceKeys]


def _declared_tables() -> dict[str, dict[str, Key]]:
    """Collect the keys of every table of `Config` but [source]."""
    tables = {}
    for name, hint in get_type_hints(Config).items():
        if name == "source":
            continue
        alternatives = get_args(hint)  # the table and False, if it can be switched off
        tables[name] = keys_of(alternatives[0] if alternatives else hint)
    return tables


TABLES = _declared_tables()

# Tables that can be switched off with `name = false`, and whether they are on when not mentioned.
OPTIONAL = {
    "visibility": True,
    "ring": False,
    "polarization": False,
    "spectrum": False,
    "observation": False,
    "convergence": False,
    "video": False,
}

# The keys of [video] that a run's own camera can serve. Changing any other makes the video a `Film`.
SIMPLE_VIDEO_KEYS = ("format", "pixels", "fov", "fps", "colormap", "gamma")

# Keys and tables that the first release lacked. At their defaults they change no name that is hashed from a
# configuration.
LATER_KEYS = {
    "camera": ("cones",),
    "flow": ("speed", "direction"),
    "polarization": ("fluid_field",),
    "video": tuple(name for name in TABLES["video"] if name not in SIMPLE_VIDEO_KEYS),
    "source": ("standardise",),
}
LATER_TABLES = "spectrum", "observation"
