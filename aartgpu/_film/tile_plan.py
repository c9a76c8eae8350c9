"""How many rays each tile of a picture needs in each layer. The twin of cuda/film/tile_plan.cu."""

from typing import NamedTuple

import numpy as np

from .._backend.arrays import Array
from .._backend.base import kernel
from .._fluid.flows import FlowParameters, flow_velocity
from .._fluid.momentum import redshift
from .._geodesics.cone import Cone, CrossingGeometry
from .._geodesics.view import Observer
from .sampling import BINS, DIMMING, FROM_HERE_OUT, PER_BOOST, PER_EDGE, PER_INNER_EDGE, PER_PHI, PER_TIME, PER_U
from .tiles import JOB, MARGIN, PROBES, Framing, Tiles, find_edges

_STEPS = 22  # halvings, which place an edge to 1e-5 pixels
_DEPTHS = np.linspace(1 / 30, 29 / 30, PROBES)  # of the probes across a band
# However sharp an edge, k rays across it miss by at most 1/2k. So a pixel never needs more than the first along one
# axis. The others bound the cost of a slanting edge, of an edge along a ring, and of a ring within one pixel.
_MOST_A_PIXEL, _MOST_IN_A_PIXEL, _MOST_ON_SPOKES, _MOST_IN_A_BAND = 128, 2048, 64, 512
# A flat cell h pixels thick that straddles a pixel's edge misplaces h²/8 of the slope. With the slope that a density
# a implies, that stays within the same error if 1/h is at least √(10 a).
_EDGE_RULE = 10
# A sub-Keplerian plunge starts as a square root, across which k rays miss by a share of its rise over k^1.5. This is
# that share over 24 ε, with the rise taken from a whole cell of probes. Measured: `bench/run.py pictures`.
_CUSP = 1.5
_LEAST_COVERAGE = 0.05  # of a pixel. A thinner band is sampled as if it covered this much
_SPOKE_COST = 1.3  # of a ray on a spoke, against one in a pixel
THINNEST = 0.002, 3e-4  # pixels and M: a band thinner than both changes no pixel by 0.5%, nor the flux by 3e-4


class _Needs(NamedTuple):
    """For each tile. Rays for each pixel in x and y and along the band, and in all across it."""

    x: np.ndarray
    y: np.ndarray
    across: np.ndarray
    along: np.ndarray
    for_edge: np.ndarray  # across it too, but for each pixel
    lean: np.ndarray
    seen: np.ndarray
    widest: np.ndarray
    farthest: np.ndarray
    whole_width: np.ndarray  # whether both edges of the band were found


def _bin_of(u: np.ndarray) -> np.ndarray:
    return np.clip(u * BINS, 0, BINS - 1).astype(int)


def _most_between(demand: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The greatest of each row over the bins of these ranges of 1/r, from the greatest over runs of 2ᵏ bins."""
    runs, (first, last) = [demand], (_bin_of(low), _bin_of(high))
    while 2 ** len(runs) <= BINS:
        runs.append(np.maximum(runs[-1], np.roll(runs[-1], -(2 ** (len(runs) - 1)), axis=0)))
    level, table = np.log2(last - first + 1).astype(int), np.array(runs, np.float64)
    return np.moveaxis(np.maximum(table[level, first], table[level, last + 1 - 2**level]), -1, 0)


def _needs(
    tiles: Tiles,
    zeta: float,
    gain: float,
    cusp: float,
    demand: np.ndarray,
    edges: np.ndarray,
    spokes: np.ndarray,
    probes: np.ndarray,
) -> _Needs:
    """`edges` is (inner or outer, tile, spoke), and `probes` (1/r, φ, t or g^power; tile; spoke; depth)."""
    (low, high), inner, outer = edges, tiles.inner[:, None], tiles.outer[:, None]
    width, (tile, own) = high - low, np.indices(low.shape)
    clipping = (low <= inner) + 2 * (high >= outer) + 4 * (width < 2.5 * (outer - inner) / 2**_STEPS)
    same, is_open = np.pad(np.diff(clipping) == 0, [(0, 0), (1, 1)]), clipping < 4
    other = np.where(same[:, 1:], own + 1, own - same[:, :-1])
    here, following, beside = probes[..., :-1], probes[..., 1:], probes[:, tile, other, :-1]
    valid = is_open[..., None] & (here[0] >= 0) & (following[0] >= 0)
    paired = valid & (other != own)[..., None] & (beside[0] >= 0)
    distance = low[..., None] + width[..., None] * _DEPTHS[:-1]
    arc = np.where(paired, ((other - own) * tiles.angle[:, None] / (PROBES - 1))[..., None] * distance, 1)
    lean, outward, onward = (
        paired * (distance[tile, other] - distance) / arc,
        valid * (following - here),
        paired * (beside - here),
    )
    onward[1] -= 2 * np.pi * np.floor(onward[1] / (2 * np.pi) + 0.5)
    reach = (abs(outward[0]) + abs(onward[0])) / 2
    most = _most_between(demand, np.minimum(here[0], following[0]) - reach, np.maximum(here[0], following[0]) + reach)
    boost = np.maximum(np.maximum(here[3], following[3]), 1e-30)
    # A probe may miss the brightest of its cell; and where a ray is boosted more, the picture's peak is higher too.
    held = np.minimum(np.maximum(boost, 0.3 * most[DIMMING]) / gain, 2 * most[DIMMING])
    at_cusp = abs(cusp - (here[0] + following[0]) / 2) < reach + abs(outward[0]) / 2
    cell = np.maximum(width[..., None] * (_DEPTHS[1] - _DEPTHS[0]), 1e-30)
    outward, onward = outward / cell, onward / arc

    def density(by_outward: Array, by_onward: Array) -> np.ndarray:
        rate = abs(by_outward * outward + by_onward * onward)
        around = most[PER_PHI] * rate[1] + most[PER_TIME] * rate[2]
        return np.sqrt(
            zeta * held * ((most[PER_U] * rate[0]) ** 2 + around**2 + (most[PER_BOOST] * rate[3] / boost) ** 2)
        )

    cosine, sine = spokes.real[..., None], spokes.imag[..., None]
    x, y = density(cosine + lean * sine, -sine), density(sine - lean * cosine, cosine)
    # An edge needs as many rays across it wherever it lies. Spokes end on those that bound the light.
    normal = abs(
        np.array([cosine + lean * sine, sine - lean * cosine]) * outward[0] + np.array([-sine, cosine]) * onward[0]
    )
    for_cusp = at_cusp * (
        _CUSP * zeta * held * most[PER_BOOST] ** 2 * abs(outward[3]) / boost * np.sqrt(cell) + 1e-9
    ) ** (2 / 3)
    x, y = np.maximum(
        [x, y], (zeta * held * most[PER_EDGE] + for_cusp) * normal / np.maximum(normal.max(axis=0), 1e-300)
    )
    for_edge = valid * (zeta * held * most[PER_INNER_EDGE] + for_cusp)
    by_cell = x, y, density(1, 0) * width[..., None], density(0, 1), for_edge, abs(lean), valid
    by_spoke = is_open * width, is_open * high, clipping % 4 == 0
    return _Needs._make([*(each.max(axis=(1, 2)) for each in by_cell), *(each.max(axis=1) for each in by_spoke)])


def _touching_probes(f: Framing, tiles: Tiles, edges: np.ndarray, spokes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ends = edges * spokes + f.origin - tiles.corner[:, None]
    ends, size = np.concatenate([ends[..., :-1], ends[..., 1:]]), tiles.size[:, None]
    room = (MARGIN + 0.5 * tiles.outer * (tiles.angle / (PROBES - 1)) ** 2)[:, None]
    near = np.all(
        [
            (part(ends).max(axis=0) > -room) & (part(ends).min(axis=0) < part(size) + room)
            for part in (np.real, np.imag)
        ],
        axis=0,
    )
    return near.argmax(axis=1), near.any(axis=1) * (PROBES - 1 - near[:, ::-1].argmax(axis=1))


def _cheaper_jobs(
    f: Framing,
    tiles: Tiles,
    needs: _Needs,
    coverage: np.ndarray,
    edge_on: np.ndarray,
    direct: bool,
    quality: float,
    probes: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    def with_edges(density: np.ndarray) -> np.ndarray:
        return np.maximum(density, np.sqrt(_EDGE_RULE * density))

    (first, last), unseen, pixels = probes, np.where(needs.seen, 1, 4), tiles.size.real * tiles.size.imag
    x, y = (
        np.max([each, edge_on * abs(part), unseen], axis=0)
        for each, part in ((needs.x, f.roll_sine), (needs.y, f.roll_cosine))
    )
    # A cell on a spoke is at most 0.3 pixels thick and 0.5 long. A band that covers little of a pixel may be sampled
    # more coarsely, though less so along it, since a faint echo can be all that a close-up shows.
    density = with_edges(needs.across * np.sqrt(coverage) / np.maximum(needs.widest, 1e-9))
    across, angle = (
        np.maximum(np.maximum(density, np.maximum(needs.for_edge, 3.4)) * needs.widest, 6),
        tiles.angle * (last - first) / (PROBES - 1),
    )
    along = np.maximum(with_edges(np.maximum(needs.along, edge_on) * coverage**0.25), 2 * np.clip(needs.lean, 1, 8))
    length = angle * np.minimum(1.2 * needs.farthest, tiles.outer)
    spokes = np.maximum(along * length, 16 * angle)
    on_spokes = needs.seen & (last > 0) & (_SPOKE_COST * across * spokes < x * y * pixels) & (needs.lean < 8)
    on_spokes &= ~(direct & (edge_on > 0))  # spokes would run along the disk's near side

    rays = np.ceil(quality * np.minimum(across, np.maximum(_MOST_ON_SPOKES * needs.widest, _MOST_IN_A_BAND)))
    count = np.ceil(quality * np.minimum(spokes, np.maximum(_MOST_ON_SPOKES * length, 16 * angle)))
    steps = np.clip(np.ceil(np.log2((tiles.outer - tiles.inner) / np.clip(0.002 * needs.widest, 1e-30, 0.002))), 1, 30)
    x, y = np.minimum([x, y], _MOST_A_PIXEL)
    x, y = np.ceil(quality * np.sqrt(np.minimum(_MOST_IN_A_PIXEL / (x * y), 1)) * np.array([x, y]))
    jobs = np.where(on_spokes, [rays * count, rays, count, first, last, steps], [x * y * pixels, x, y, *[0 * x] * 3])
    return (jobs * ~(needs.seen & (last == 0) & (edge_on <= 0))).T


def probes_at(
    f: Framing, n: int, flow: tuple[float, ...], power: float, slow_light: int, places: np.ndarray
) -> np.ndarray:
    alpha, beta, r, phi, t, sign_r = f.lit_crossings(n, places.ravel())
    *velocity, g = np.empty((4, r.size))
    assert flow_velocity.reference and redshift.reference
    flow_velocity.reference(slice(None), FlowParameters(f.spin, *flow), r, *velocity)
    redshift.reference(slice(None), CrossingGeometry(Observer(*f[:4]), Cone(), n), alpha, beta, r, sign_r, *velocity, g)
    found = (
        np.nan_to_num(1 / r, nan=-1),
        np.nan_to_num(phi),
        np.nan_to_num(t) * slow_light,
        np.where(g > 0, g, 1) ** power,
    )
    return np.reshape(found, (4, *places.shape))


def _edge_on(f: Framing, tiles: Tiles, demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which tiles hold the near side of a disk that is too thin for the probes, and the rays a pixel then needs."""
    strip, up = min(f.far, 30) * f.cosine / f.pixel, f.screen(tiles.corner + tiles.size / 2 - f.origin).imag / f.pixel
    reach = (abs(f.roll_cosine) * tiles.size.imag + abs(f.roll_sine) * tiles.size.real) / 2
    on_strip = (strip < 2 * f.tile_side) & (abs(up) < strip + 1 + reach)
    needed = demand[_bin_of(1 / np.maximum(tiles.inner * f.pixel - 2, 1)), FROM_HERE_OUT].astype(np.float64)
    return on_strip, on_strip * np.minimum(needed * f.pixel / f.cosine, _MOST_A_PIXEL)


@kernel("film/tile_plan", "blocks", batch=1024)
def plan_tiles(part: slice, *arguments: Array) -> None:
    f, flow, (power, zeta, slow_light, gain, quality, layers, demand, jobs) = (
        Framing(*arguments[:14]),
        arguments[14:21],
        arguments[21:],
    )
    whole_over_lit = 1 / ((1 + np.sqrt(1 - f.spin**2)) * (1 / f.near - 1 / f.far))
    isco, _, beta_r, _, c1 = flow[:5]
    cusp = 1 / isco if c1 * beta_r > 0 else -1
    index = np.arange(part.start, part.stop)
    index = index[np.less(*Tiles.of(f, index)[-2:])]
    for n in range(layers):
        if not index.size:
            break
        on_strip, edge_on = _edge_on(f, tiles := Tiles.of(f, index), demand)
        spokes = np.exp(1j * (tiles.start[:, None] + tiles.angle[:, None] * np.arange(PROBES) / (PROBES - 1)))
        edges = np.array([np.maximum(tiles.inner, 1e-9), tiles.outer])[..., None].repeat(PROBES, axis=2)
        ends = f.radius(n, edges * spokes)
        least, most = ends[0].min(axis=1), ends[1].max(axis=1)
        going = (n == 0) | on_strip | (most > 0) & (least < np.inf)
        if (lit := going & ((most > f.near) & (least < f.far) | on_strip & (n == 0))).any():
            cut = lit & ~((least > f.near) & (most < f.far))
            bounds = (each[cut].repeat(PROBES) for each in (tiles.inner, tiles.outer, np.full(len(cut), _STEPS)))
            edges[:, cut] = find_edges(f, n, spokes[cut].ravel(), *bounds).reshape(2, -1, PROBES)
            tiles, edges, spokes = tiles.only(lit), edges[:, lit], spokes[lit]
            places = (edges[0, ..., None] + np.diff(edges, axis=0)[0, ..., None] * _DEPTHS) * spokes[..., None]
            needs = _needs(
                tiles,
                zeta if n else 1,
                gain,
                cusp,
                demand,
                edges,
                spokes,
                probes_at(f, n, flow, power, slow_light, places),
            )
            whole = needs.widest * whole_over_lit
            coverage = np.where(needs.whole_width, np.minimum(whole * max(2 * f.pixel, 1), 1), 1)
            going[lit] = (n == 0) | (coverage >= THINNEST[0]) | (whole * f.pixel >= THINNEST[1])
            found = _cheaper_jobs(
                f,
                tiles,
                needs,
                np.maximum(coverage, _LEAST_COVERAGE),
                edge_on[lit],
                n == 0,
                quality,
                _touching_probes(f, tiles, edges, spokes),
            )
            jobs.reshape(-1, layers, JOB)[index[lit], n] = found * going[lit, None]
        index = index[going]
