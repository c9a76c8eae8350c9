"""How many rays each tile of a picture needs in each subimage: the reference implementation of cuda/film/tile_plan.cu.

Probes on a few radial lines find how fast r, φ, t and g change over the screen. The source's table of sampling rates
turns that into rays for each pixel, and the tile takes the cheaper of the two kinds of job.
"""

from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._fluid.flows import FlowParameters, flow_velocity
from .._fluid.momentum import redshift
from .._geodesics.cone import Cone, CrossingGeometry
from .sampling import (
    BINS,
    FROM_HERE_OUT,
    PER_BOOST,
    PER_EDGE,
    PER_INNER_EDGE,
    PER_PHI,
    PER_TIME,
    PER_U,
    REDSHIFT_FACTOR,
)
from .tiles import JOB_LENGTH, MARGIN, PROBES, Framing, Shading, Tiles, find_edges

_U, _PHI, _TIME, _BOOST = range(4)  # what a probe finds: u = 1/r, which is -1 for a miss; φ; t; and g^power
_STEPS = 22  # bisections, which place an edge to 1e-5 pixels
_DEPTHS = np.linspace(1 / 30, 29 / 30, PROBES)  # of the probes across a band
# However sharp an edge, k rays across it miss by at most 1/2k. So a pixel never needs more than this along one axis.
_MOST_PER_AXIS = 128
_MOST_IN_PIXEL = 2048  # bounds the cost of a slanting edge
_MOST_ON_LINES = 64  # for each pixel of length: bounds that of an edge along a ring
_MOST_IN_BAND = 512  # bounds that of a ring within one pixel
# A flat cell h pixels thick that straddles a pixel's edge misplaces h²/8 of the slope. With the slope that a density
# a implies, that stays within the same error if 1/h is at least √(10 a).
_EDGE_RULE = 10
# A sub-Keplerian plunge starts as a square root, across which k rays miss by a share of its rise over k^1.5. This is
# that share over 24 ε, with the rise taken from a whole cell of probes. Measured: `bench/run.py pictures`.
_CUSP = 1.5
_LEAST_COVERAGE = 0.05  # of a pixel. A thinner band is sampled as if it covered this much
_LINE_COST = 1.3  # of a ray on a radial line, against one in a pixel
# A band that is thinner than both of these changes no pixel by 0.5%, nor the flux by 3e-4.
THINNEST_IN_PIXELS = 0.002
THINNEST_IN_M = 3e-4


class _RayDensities(NamedTuple):
    """The sampling that each tile needs in one subimage."""

    x: np.ndarray  # rays for each pixel of length in x
    y: np.ndarray  # and in y
    across: np.ndarray  # rays in all, across the band
    along: np.ndarray  # rays for each pixel of length along it
    for_edge: np.ndarray  # rays for each pixel of length across it, at an edge within the light
    lean: np.ndarray  # the band's steepest slope against a circle round the origin
    is_seen: np.ndarray
    widest: np.ndarray  # the band's greatest width
    farthest: np.ndarray  # and its greatest distance from the origin
    has_both_edges: np.ndarray


def _bin_of(u: np.ndarray) -> np.ndarray:
    return np.clip(u * BINS, 0, BINS - 1).astype(int)


def _greatest_rates(rates: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Give the greatest of each column of `rates` over these ranges of 1/r, with the columns as the first axis.

    Two runs of 2ᵏ bins cover any range, so the greatest over all such runs is tabulated first.
    """
    runs = [rates]
    while 2 ** len(runs) <= BINS:
        runs.append(np.maximum(runs[-1], np.roll(runs[-1], -(2 ** (len(runs) - 1)), axis=0)))
    table = np.array(runs, np.float64)
    first = _bin_of(low)
    last = _bin_of(high)
    level = np.log2(last - first + 1).astype(int)
    return np.moveaxis(np.maximum(table[level, first], table[level, last + 1 - 2**level]), -1, 0)


def _neighbouring_lines(clipping: np.ndarray) -> np.ndarray:
    """Choose for each line the next or the previous one that is clipped alike, or else itself.

    Only such a line has its probes at corresponding depths.
    """
    line = np.arange(PROBES)
    is_alike = np.pad(np.diff(clipping) == 0, [(0, 0), (1, 1)])
    return np.where(is_alike[:, 1:], line + 1, np.where(is_alike[:, :-1], line - 1, line))


def _densities_of(
    tiles: Tiles,
    zeta: float,
    gain: float,
    cusp: float,
    rates: np.ndarray,
    edges: np.ndarray,
    directions: np.ndarray,
    probes: np.ndarray,
) -> _RayDensities:
    """Combine the changes between neighbouring probes with the source's sampling rates.

    `edges` is shaped (inner or outer, tile, line), and `probes` (quantity, tile, line, depth). `cusp` is the 1/r at
    which a plunge starts, or -1.
    """
    low, high = edges
    inner = tiles.inner[:, None]
    outer = tiles.outer[:, None]
    width = high - low
    # Bits: the band reaches the sector's inner end; it reaches the outer end; it is empty.
    clipping = (low <= inner) + 2 * (high >= outer) + 4 * (width < 2.5 * (outer - inner) / 2**_STEPS)
    is_open = clipping < 4
    tile, line = np.indices(low.shape)
    other = _neighbouring_lines(clipping)

    # The changes across the band and along it.
    here = probes[..., :-1]
    following = probes[..., 1:]
    neighbour = probes[:, tile, other, :-1]
    valid = is_open[..., None] & (here[_U] >= 0) & (following[_U] >= 0)
    paired = valid & (other != line)[..., None] & (neighbour[_U] >= 0)
    distance = low[..., None] + width[..., None] * _DEPTHS[:-1]
    arc = np.where(paired, ((other - line) * tiles.angle[:, None] / (PROBES - 1))[..., None] * distance, 1)
    lean = paired * (distance[tile, other] - distance) / arc
    outward = valid * (following - here)
    onward = paired * (neighbour - here)
    onward[_PHI] -= 2 * np.pi * np.floor(onward[_PHI] / (2 * np.pi) + 0.5)

    # The greatest rates over the radii that each cell of probes may hold.
    reach = (abs(outward[_U]) + abs(onward[_U])) / 2
    most = _greatest_rates(
        rates, np.minimum(here[_U], following[_U]) - reach, np.maximum(here[_U], following[_U]) + reach
    )
    boost = np.maximum(np.maximum(here[_BOOST], following[_BOOST]), 1e-30)
    # A probe may miss the brightest of its cell; and where a ray is boosted more, the picture's peak is higher too.
    relative_boost = np.minimum(np.maximum(boost, 0.3 * most[REDSHIFT_FACTOR]) / gain, 2 * most[REDSHIFT_FACTOR])
    at_cusp = abs(cusp - (here[_U] + following[_U]) / 2) < reach + abs(outward[_U]) / 2
    thickness = np.maximum(width[..., None] * (_DEPTHS[1] - _DEPTHS[0]), 1e-30)
    outward = outward / thickness
    onward = onward / arc

    def density(by_outward: Array, by_onward: Array) -> np.ndarray:
        """Give the rays for each pixel of length, in the direction with these two components."""
        rate = abs(by_outward * outward + by_onward * onward)
        around = most[PER_PHI] * rate[_PHI] + most[PER_TIME] * rate[_TIME]
        squares = (most[PER_U] * rate[_U]) ** 2 + around**2 + (most[PER_BOOST] * rate[_BOOST] / boost) ** 2
        return np.sqrt(zeta * relative_boost * squares)

    cosine = directions.real[..., None]
    sine = directions.imag[..., None]
    xy_by_outward = np.array([cosine + lean * sine, sine - lean * cosine])
    xy_by_onward = np.array([-sine, cosine])
    smooth_xy = [density(xy_by_outward[axis], xy_by_onward[axis]) for axis in (0, 1)]

    # An edge needs as many rays across it wherever it lies. Radial lines end on those that bound the light.
    normal = abs(xy_by_outward * outward[_U] + xy_by_onward * onward[_U])
    cusp_size = _CUSP * zeta * relative_boost * most[PER_BOOST] ** 2 * abs(outward[_BOOST]) / boost
    for_cusp = at_cusp * (cusp_size * np.sqrt(thickness) + 1e-9) ** (2 / 3)
    edge_xy = (zeta * relative_boost * most[PER_EDGE] + for_cusp) * normal / np.maximum(normal.max(axis=0), 1e-300)
    x, y = np.maximum(smooth_xy, edge_xy)
    for_edge = valid * (zeta * relative_boost * most[PER_INNER_EDGE] + for_cusp)

    cells = 1, 2
    return _RayDensities(
        x=x.max(axis=cells),
        y=y.max(axis=cells),
        across=(density(1, 0) * width[..., None]).max(axis=cells),
        along=density(0, 1).max(axis=cells),
        for_edge=for_edge.max(axis=cells),
        lean=abs(lean).max(axis=cells),
        is_seen=valid.max(axis=cells),
        widest=(is_open * width).max(axis=1),
        farthest=(is_open * high).max(axis=1),
        has_both_edges=(clipping % 4 == 0).max(axis=1),
    )


def _lines_near_tile(
    framing: Framing, tiles: Tiles, edges: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the first and the last line between which the band comes near the tile itself, or 0 and 0 if it does not."""
    ends = edges * directions + framing.origin - tiles.corner[:, None]
    corners = np.concatenate([ends[..., :-1], ends[..., 1:]])  # of the band's piece between each line and the next
    size = tiles.size[:, None]
    room = (MARGIN + 0.5 * tiles.outer * (tiles.angle / (PROBES - 1)) ** 2)[:, None]  # for its bulge
    near_in_x = (corners.real.max(axis=0) > -room) & (corners.real.min(axis=0) < size.real + room)
    near_in_y = (corners.imag.max(axis=0) > -room) & (corners.imag.min(axis=0) < size.imag + room)
    is_near = near_in_x & near_in_y
    last = np.where(is_near.any(axis=1), PROBES - 1 - is_near[:, ::-1].argmax(axis=1), 0)
    return is_near.argmax(axis=1), last


def _with_edge_rule(density: np.ndarray) -> np.ndarray:
    return np.maximum(density, np.sqrt(_EDGE_RULE * density))


def _cheaper_jobs(
    framing: Framing,
    tiles: Tiles,
    needs: _RayDensities,
    coverage: np.ndarray,
    edge_on: np.ndarray,
    is_direct: bool,
    quality: float,
    near_lines: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """Choose for each tile the cheaper kind of job, a grid in each pixel or radial lines. Each row is one job."""
    first, last = near_lines
    pixels = tiles.size.real * tiles.size.imag
    least = np.where(needs.is_seen, 1, 4)  # an unseen band only grazes the tile, or passes between the probes
    x = np.max([needs.x, edge_on * abs(framing.sin_roll), least], axis=0)
    y = np.max([needs.y, edge_on * abs(framing.cos_roll), least], axis=0)

    # A cell on a radial line is at most 0.3 pixels thick and 0.5 long. A band that covers little of a pixel may be
    # sampled more coarsely, though less so along it, since a faint echo can be all that a close-up shows.
    density = _with_edge_rule(needs.across * np.sqrt(coverage) / np.maximum(needs.widest, 1e-9))
    across = np.maximum(np.maximum(density, np.maximum(needs.for_edge, 3.4)) * needs.widest, 6)
    angle = tiles.angle * (last - first) / (PROBES - 1)
    along = np.maximum(
        _with_edge_rule(np.maximum(needs.along, edge_on) * coverage**0.25), 2 * np.clip(needs.lean, 1, 8)
    )
    length = angle * np.minimum(1.2 * needs.farthest, tiles.outer)
    lines = np.maximum(along * length, 16 * angle)
    is_on_lines = needs.is_seen & (last > 0) & (_LINE_COST * across * lines < x * y * pixels) & (needs.lean < 8)
    if is_direct:
        is_on_lines &= ~(edge_on > 0)  # the lines would run along the disk's near side

    rays = np.ceil(quality * np.minimum(across, np.maximum(_MOST_ON_LINES * needs.widest, _MOST_IN_BAND)))
    count = np.ceil(quality * np.minimum(lines, np.maximum(_MOST_ON_LINES * length, 16 * angle)))
    steps = np.clip(np.ceil(np.log2((tiles.outer - tiles.inner) / np.clip(0.002 * needs.widest, 1e-30, 0.002))), 1, 30)
    on_lines = [rays * count, rays, count, first, last, steps]

    x = np.minimum(x, _MOST_PER_AXIS)
    y = np.minimum(y, _MOST_PER_AXIS)
    scale = quality * np.sqrt(np.minimum(_MOST_IN_PIXEL / (x * y), 1))
    columns = np.ceil(scale * x)
    rows = np.ceil(scale * y)
    unused = np.zeros(len(x))
    in_pixels = [columns * rows * pixels, columns, rows, unused, unused, unused]

    misses_tile = needs.is_seen & (last == 0) & (edge_on <= 0)
    return np.where(misses_tile, 0, np.where(is_on_lines, on_lines, in_pixels)).T


def trace_probes(framing: Framing, n: int, flow: FlowParameters, shading: Shading, points: np.ndarray) -> np.ndarray:
    """Trace rays on the host, and give rows of 1/r (or -1 for a miss), φ, t and g^power."""
    alpha, beta, r, phi, t, sign_r = framing.lit_crossings(n, points.ravel())
    u_t, u_r, omega, g = np.empty((4, r.size))
    assert flow_velocity.reference and redshift.reference
    flow_velocity.reference(slice(None), flow, r, u_t, u_r, omega)
    geometry = CrossingGeometry(framing.observer, Cone(), n)
    redshift.reference(slice(None), geometry, alpha, beta, r, sign_r, u_t, u_r, omega, g)
    rows = (
        np.nan_to_num(1 / r, nan=-1),
        np.nan_to_num(phi),
        np.nan_to_num(t) * shading.slow_light,
        np.where(g > 0, g, 1) ** shading.redshift_power,
    )
    return np.reshape(rows, (4, *points.shape))


def _edge_on_strip(framing: Framing, tiles: Tiles, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tell which tiles hold the near side of a disk that is too thin for the probes, and the rays a pixel then needs.

    Seen nearly edge-on, that whole side lies in a strip along the α axis.
    """
    cos_theta_o = framing.observer.cos_theta_o
    strip = min(framing.r_outer, 30) * cos_theta_o / framing.pixel
    height = framing.on_screen(tiles.corner + tiles.size / 2 - framing.origin).imag / framing.pixel
    reach = (abs(framing.cos_roll) * tiles.size.imag + abs(framing.sin_roll) * tiles.size.real) / 2
    on_strip = (strip < 2 * framing.tile_side) & (abs(height) < strip + 1 + reach)
    rate = rates[_bin_of(1 / np.maximum(tiles.inner * framing.pixel - 2, 1)), FROM_HERE_OUT].astype(np.float64)
    return on_strip, on_strip * np.minimum(rate * framing.pixel / cos_theta_o, _MOST_PER_AXIS)


@kernel("film/tile_plan", "blocks", batch=1024)
def plan_tiles(
    part: slice,
    framing: Framing,
    flow: FlowParameters,
    shading: Shading,
    gain: float,
    quality: float,
    layers: int,
    rates: Array,
    jobs: Array,
) -> None:
    """Fill `jobs`, which is indexed (tile, layer) and must start at zero.

    `gain` says how much brighter the picture's peak is than the table of `rates` assumes.
    """
    horizon = 1 + np.sqrt(1 - framing.observer.spin**2)
    # The width of a whole lensing band over that of its lit part, if it is even in 1/r.
    whole_over_lit = 1 / (horizon * (1 / framing.r_inner - 1 / framing.r_outer))
    cusp = 1 / flow.isco if flow.c1 * flow.beta_r > 0 else -1
    index = np.arange(part.start, part.stop)
    tiles = Tiles.of(framing, index)
    index = index[tiles.inner < tiles.outer]
    for n in range(layers):
        if not index.size:
            break
        is_direct = n == 0
        tiles = Tiles.of(framing, index)
        on_strip, edge_on = _edge_on_strip(framing, tiles, rates)

        # Find the crossings' radii at both ends of each radial line, and from them which tiles hold any light.
        directions = np.exp(1j * (tiles.start[:, None] + tiles.angle[:, None] * np.arange(PROBES) / (PROBES - 1)))
        edges = np.array([np.maximum(tiles.inner, 1e-9), tiles.outer])[..., None].repeat(PROBES, axis=2)
        end_radii = framing.crossing_radius(n, edges * directions)
        least = end_radii[0].min(axis=1)
        most = end_radii[1].max(axis=1)
        goes_on = is_direct | on_strip | ((most > 0) & (least < np.inf))  # each band lies within the last
        is_partly_lit = (most > framing.r_inner) & (least < framing.r_outer)
        is_wholly_lit = (least > framing.r_inner) & (most < framing.r_outer)
        lit = goes_on & (is_partly_lit | (on_strip & is_direct))
        if lit.any():
            cut = lit & ~is_wholly_lit
            inner = tiles.inner[cut].repeat(PROBES)
            outer = tiles.outer[cut].repeat(PROBES)
            found = find_edges(framing, n, directions[cut].ravel(), inner, outer, np.full(len(inner), _STEPS))
            edges[:, cut] = found.reshape(2, -1, PROBES)
            tiles = tiles.only(lit)
            edges = edges[:, lit]
            directions = directions[lit]

            # Trace the probes, between the band's edges.
            low, high = edges[..., None]
            probes = trace_probes(framing, n, flow, shading, (low + (high - low) * _DEPTHS) * directions[..., None])
            zeta = 1 if is_direct else shading.zeta
            needs = _densities_of(tiles, zeta, gain, cusp, rates, edges, directions, probes)
            band_width = needs.widest * whole_over_lit
            coverage = np.where(needs.has_both_edges, np.minimum(band_width * max(2 * framing.pixel, 1), 1), 1)
            goes_on[lit] = is_direct | (coverage >= THINNEST_IN_PIXELS) | (band_width * framing.pixel >= THINNEST_IN_M)
            coverage = np.maximum(coverage, _LEAST_COVERAGE)
            near_lines = _lines_near_tile(framing, tiles, edges, directions)
            chosen = _cheaper_jobs(framing, tiles, needs, coverage, edge_on[lit], is_direct, quality, near_lines)
            jobs.reshape(-1, layers, JOB_LENGTH)[index[lit], n] = np.where(goes_on[lit, None], chosen, 0)
        index = index[goes_on]
