// A picture is rendered tile by tile and layer by layer. docs/methods.md describes the two kinds of job.
// Lengths are in pixels here, and angles are taken round the screen's origin in the picture's own axes.
#pragma once

#include "geodesics/crossing.cuh"
#include "geodesics/radii.cuh"

constexpr int kProbes = 8;        // spokes across a tile, and points along each
constexpr double kMargin = 0.75;  // a cell whose ray lies this far outside a tile cannot reach into it

struct Framing {
  Observer observer;
  double pixel, roll_cosine, roll_sine, origin_x, origin_y;  // the first in M
  double near, far;                                          // the radii between which the source shines
  int width, height, side;

  AG_FN Real alpha(Real x, Real y) const { return pixel * (roll_cosine * x + roll_sine * y); }
  AG_FN Real beta(Real x, Real y) const { return pixel * (roll_cosine * y - roll_sine * x); }
};

// Pixels: `across` by `along` rays in each. Spokes: `along` of them, from probe `first` to probe `last`, with `across`
// rays between the two edges of the lit band, which `steps` halvings find.
struct Job {
  int rays, across, along, first, last, steps;
  AG_FN bool on_spokes() const { return last > 0; }
};

// A tile, and the sector of a ring that holds it with its margin.
struct Tile {
  int left, bottom, columns, rows;
  double start, angle, inner, outer;

  AG_FN Tile(const Framing& f, i64 index) {
    const int in_a_row = (f.width + f.side - 1) / f.side;
    left = int(index % in_a_row) * f.side, bottom = int(index / in_a_row) * f.side;
    columns = ag::min(f.side, f.width - left), rows = ag::min(f.side, f.height - bottom);
    const double half_x = 0.5 * columns + kMargin, x = left + 0.5 * columns - f.origin_x;
    const double half_y = 0.5 * rows + kMargin, y = bottom + 0.5 * rows - f.origin_y;
    inner = ag::sqrt(square(ag::max(ag::abs(x) - half_x, 0.0)) + square(ag::max(ag::abs(y) - half_y, 0.0)));
    outer = ag::sqrt(square(ag::abs(x) + half_x) + square(ag::abs(y) + half_y));
    outer = ag::min(outer, (ag::max(f.far, 6.0) + 3) / f.pixel);  // no ray that passes further out comes within `far`
    start = 0, angle = 2 * kPi;
    if (inner <= 0) return;
    double low = 0, high = 0;
    for (int corner = 0; corner < 4; ++corner) {
      const double dx = corner & 1 ? half_x : -half_x, dy = corner & 2 ? half_y : -half_y;
      const double turn = any_lane(ag::atan2(Real(x * dy - y * dx), Real(x * (x + dx) + y * (y + dy))));
      low = ag::min(low, turn), high = ag::max(high, turn);
    }
    start = any_lane(ag::atan2(Real(y), Real(x))) + low, angle = high - low;
  }
};

AG_CALLED_FN Real radius_on_spoke(const Framing& f, int n, Real distance, Real cosine, Real sine) {
  return crossing_radius(f.observer, n, distance * f.alpha(cosine, sine), distance * f.beta(cosine, sine));
}

// `edges` gets the inner and the outer end of the lit band within the tile's sector, for each spoke in turn.
AG_FN void find_edges(const Framing& f, const Tile& tile, int n, double start, double step, int spokes, int steps,
                      double* edges) {
  AG_EACH_LANE(Real, at, 0, 2 * spokes) {
    const Real spoke = ag::floor(0.5 * at.indices() + 0.25);
    const Mask outer = at.indices() > 2.0 * spoke;
    Real sine, cosine, low = tile.inner, high = tile.outer;
    ag::sincos(start + step * spoke, sine, cosine);
    for (int k = 0; k < steps; ++k) {
      const Real middle = 0.5 * (low + high);
      const Mask beyond = radius_on_spoke(f, n, middle, cosine, sine) > select(outer, f.far, f.near);
      low = select(beyond, low, middle), high = select(beyond, middle, high);
    }
    // The bracket's outer end would widen every band, and so add to the flux of one whose edges are sharp.
    const Mask clipped = select(outer, tile.outer - high, low - tile.inner) <= 0.0;
    at.store(edges, select(clipped, select(outer, high, low), 0.5 * (low + high)));
  }
}

// A ray that meets no light counts as missed.
AG_FN Crossing lit_crossing(const Framing& f, int n, const Photon& ray) {
  const double gap = ag::sqrt((1 - f.observer.spin) * (1 + f.observer.spin));
  Crossing found = gap < 0.1 ? crossing_of<true>(f.observer, gap, n, ray) : crossing_of<false>(f.observer, gap, n, ray);
  found.missed = found.missed || !(found.r > f.near && found.r < f.far);
  return found;
}

// A ray at (x, y) from the origin, and the area of its cell within each of up to four pixels.
struct Cell {
  Real x, y, pixel[4], share[4];
};

AG_FN Cell cell_in_pixel(const Framing& f, const Tile& tile, const Job& job, Real index) {
  const double in_a_row = tile.columns * job.across;
  const Real row = ag::floor((index + 0.5) * (1 / in_a_row));
  const Real x = (index - row * in_a_row + 0.5) * (1.0 / job.across), y = (row + 0.5) * (1.0 / job.along);
  const Real pixel = (ag::floor(y) + tile.bottom) * f.width + (ag::floor(x) + tile.left);
  return {x + (tile.left - f.origin_x), y + (tile.bottom - f.origin_y), {pixel}, {1.0 / (job.across * job.along)}};
}

// The area of a quadrilateral to the left of x = right and below y = top, by Green's theorem.
AG_CALLED_FN Real area_before(const Real* x, const Real* y, Real right, Real top) {
  Real sum = 0.0;
  AG_UNROLL
  for (int k = 0; k < 4; ++k) {
    const int next = (k + 1) % 4;
    const Real rise = y[next] - y[k], slope = (x[next] - x[k]) * ag::recip(select(ag::abs(rise) > 1e-30, rise, 1.0));
    const Real y_from = ag::min(y[k], top), y_to = ag::min(y[next], top);
    const Real from = x[k] + slope * (y_from - y[k]) - right, to = x[next] + slope * (y_to - y[next]) - right;
    const Real low = ag::min(ag::min(from, to), Real(0.0)), high = ag::max(from, to);
    sum += (y_to - y_from) * select(high > 0.0, -low * low * ag::recip(ag::max(high - low, Real(1e-30))), from + to);
  }
  return 0.5 * sum;
}

// `edges` begins with the spoke before `first`. The cell is a parallelogram that leans as the band does.
AG_FN Cell cell_on_spoke(const Framing& f, const Tile& tile, const Job& job, Real index, double start, double step,
                         int first, const double* edges) {
  const Real spoke = ag::floor((index + 0.5) * (1.0 / job.across));
  const Real depth = (index - spoke * job.across + 0.5) * (1.0 / job.across), place = 2.0 * (spoke - first);
  Real distance[3], width, sine, cosine;
  AG_UNROLL
  for (int turn = 0; turn < 3; ++turn) {
    const int k = (turn + 2) % 3;  // its own spoke last
    const Real low = gather(edges + 2 * k, place);
    width = gather(edges + 2 * k + 1, place) - low, distance[k] = low + width * depth;
  }
  ag::sincos(start + step * spoke, sine, cosine);
  Cell cell{distance[1] * cosine, distance[1] * sine};
  const Real thickness = width * (1.0 / job.across), area = distance[1] * step * thickness;
  // Halves of its sides, bounded so that it lies within two pixels each way.
  const Real thick = clamp(0.5 * thickness, Real(1e-3), Real(0.15)),
             wide = clamp(0.5 * step * distance[1], Real(1e-3), Real(0.25));
  const Real lean = clamp(0.25 * (distance[2] - distance[0]), Real(-0.25), Real(0.25));
  const Real ax = lean * cosine - wide * sine, ay = lean * sine + wide * cosine, bx = thick * cosine, by = thick * sine;
  const Real xs[4] = {-bx - ax, bx - ax, bx + ax, ax - bx}, ys[4] = {-by - ay, by - ay, by + ay, ay - by};
  const Real x = cell.x + (f.origin_x - tile.left), y = cell.y + (f.origin_y - tile.bottom);
  const Real left = ag::floor(x - 0.5), bottom = ag::floor(y - 0.5), scale = area * ag::recip(4.0 * thick * wide);
  const Real corner = scale * area_before(xs, ys, left + 1.0 - x, bottom + 1.0 - y);
  const Real leftward = scale * area_before(xs, ys, left + 1.0 - x, 1.0),
             downward = scale * area_before(xs, ys, 1.0, bottom + 1.0 - y);
  const Real shares[4] = {corner, downward - corner, leftward - corner, area - leftward - downward + corner};
  AG_UNROLL
  for (int k = 0; k < 4; ++k) {
    const Real column = left + k % 2, row = bottom + k / 2;
    const Real held_column = clamp(column, Real(0.0), Real(tile.columns - 1.0)),
               held_row = clamp(row, Real(0.0), Real(tile.rows - 1.0));
    const Mask inside = ag::abs(column - held_column) + ag::abs(row - held_row) < 0.5;
    cell.pixel[k] = (held_row + tile.bottom) * f.width + (held_column + tile.left);
    cell.share[k] = select(inside, ag::max(shares[k], Real(0.0)), 0.0);
  }
  return cell;
}

// Calls take(at, real, cell) for a job's rays from `first_ray` up to `last_ray`. Lanes past the end repeat the last
// ray, and are not `real`.
template <class Take>
AG_FN void each_ray(const Framing& f, const Tile& tile, int n, const Job& job, int first_ray, int last_ray, Take take) {
  constexpr int kSpokes = 62;  // at a time. With a neighbour on each side, their edges fill a block of threads
  AG_SHARED double edges[2 * (kSpokes + 2)];
  const double between_probes = tile.angle / (kProbes - 1), step = between_probes * (job.last - job.first) / job.along;
  const double start = tile.start + between_probes * job.first + 0.5 * step;
  for (int first = 0; first < (job.on_spokes() ? job.along : 1); first += kSpokes) {
    const int spokes = ag::min(kSpokes, job.along - first);
    const int begin = ag::max(first * job.across, first_ray);
    const int stop = ag::min(job.on_spokes() ? (first + spokes) * job.across : job.rays, last_ray);
    if (begin >= stop) continue;
    if (job.on_spokes()) {
      barrier();
      find_edges(f, tile, n, start + step * (first - 1), step, spokes + 2, job.steps, edges);
      barrier();
    }
    AG_EACH_LANE(Real, at, i64(begin), stop) {
      const Real index = ag::min(at.indices(), Real(stop - 1.0));
      take(at, at.indices() < stop - 0.5,
           job.on_spokes() ? cell_on_spoke(f, tile, job, index, start, step, first, edges)
                           : cell_in_pixel(f, tile, job, index));
    }
  }
}

// A tinted picture has three planes. Layers take them in turn; or with a negative n, they stand for g = 1/2, 1 and 3/2.
AG_FN Real hue_of(int n, Real g) { return n < 0 ? clamp(2.0 * g - 1.0, Real(0.0), Real(2.0)) : Real(n % 3); }
AG_FN Real part_in(int plane, Real hue) { return ag::max(1.0 - ag::abs(hue - plane), Real(0.0)); }
