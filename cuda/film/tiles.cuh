// A picture is rendered tile by tile, and one subimage (layer n) at a time. The rays of one tile and layer are a job.
// They lie either on a regular grid in each pixel, or on radial lines of the screen: see "Films" in docs/methods.md.
// Lengths are in pixels here, and angles are taken round the screen's origin in the picture's own axes.
// _film/tiles.py is the reference implementation.
#pragma once

#include "backend/bisection.cuh"
#include "geodesics/crossing.cuh"
#include "geodesics/radii.cuh"

constexpr int kProbes = 8;        // radial lines across a tile, and points along each
constexpr double kMargin = 0.75;  // a cell whose ray lies this far outside a tile cannot reach into it

// How a picture lies on the screen, and how it is cut into tiles.
struct Framing {
  Observer observer;
  double pixel;  // its width, in M
  double cos_roll;
  double sin_roll;
  double origin_x;  // where alpha = beta = 0, from the picture's bottom left corner
  double origin_y;
  double r_inner;  // the radii between which the source shines, in M
  double r_outer;
  int width;
  int height;
  int tile_side;

  // Bardeen's screen coordinates, in M, of the point (x, y) from the origin.
  AG_FN Real alpha(Real x, Real y) const { return pixel * (cos_roll * x + sin_roll * y); }
  AG_FN Real beta(Real x, Real y) const { return pixel * (cos_roll * y - sin_roll * x); }
};

// A ray brings zeta g^redshift_power times the emitted intensity, where zeta applies only for n > 0.
struct Shading {
  double redshift_power;
  double zeta;
  int slow_light;  // 1 if a ray sees the source at its own time of emission, and 0 if at the time of the frame
  double azimuth;  // of the observer, in radians
};

// In pixels, a job has `across` by `along` rays in each. On radial lines, it has `along` lines from probe `first` to
// probe `last`, each with `across` rays between the two edges of the lit band, which `steps` bisections find.
struct Job {
  int rays;
  int across;
  int along;
  int first;
  int last;
  int steps;
  AG_FN bool is_on_lines() const { return last > 0; }
};

// A tile, and the sector of an annulus round the origin that holds it with its margin.
struct Tile {
  int left;
  int bottom;
  int columns;
  int rows;
  double start;  // the angle at which the sector begins
  double angle;  // that it spans
  double inner;
  double outer;

  AG_FN Tile(const Framing& framing, i64 index) {
    const int side = framing.tile_side;
    const int tiles_in_row = (framing.width + side - 1) / side;
    left = int(index % tiles_in_row) * side;
    bottom = int(index / tiles_in_row) * side;
    columns = ag::min(side, framing.width - left);
    rows = ag::min(side, framing.height - bottom);
    const double half_x = 0.5 * columns + kMargin;
    const double x = left + 0.5 * columns - framing.origin_x;
    const double half_y = 0.5 * rows + kMargin;
    const double y = bottom + 0.5 * rows - framing.origin_y;
    inner = ag::sqrt(square(ag::max(ag::abs(x) - half_x, 0.0)) + square(ag::max(ag::abs(y) - half_y, 0.0)));
    outer = ag::sqrt(square(ag::abs(x) + half_x) + square(ag::abs(y) + half_y));
    // No ray that passes further out comes within r_outer.
    outer = ag::min(outer, (ag::max(framing.r_outer, 6.0) + 3) / framing.pixel);
    start = 0;
    angle = 2 * kPi;
    if (inner <= 0) return;  // it holds the origin
    double low = 0;
    double high = 0;
    for (int corner = 0; corner < 4; ++corner) {
      const double dx = corner & 1 ? half_x : -half_x;
      const double dy = corner & 2 ? half_y : -half_y;
      const double turn = any_lane(ag::atan2(Real(x * dy - y * dx), Real(x * (x + dx) + y * (y + dy))));
      low = ag::min(low, turn);
      high = ag::max(high, turn);
    }
    start = any_lane(ag::atan2(Real(y), Real(x))) + low;
    angle = high - low;
  }
};

// The radius of crossing n of the ray at this distance along a radial line.
AG_CALLED_FN Real radius_on_line(const Framing& framing, int n, Real distance, Real cosine, Real sine) {
  return crossing_radius(framing.observer, n, distance * framing.alpha(cosine, sine),
                         distance * framing.beta(cosine, sine));
}

// Write to `edges` the inner and the outer end of the lit band within the tile's sector, for each radial line in turn.
// The lines lie `step` apart from the angle `start`. The crossing's radius rises along each.
AG_FN void find_edges(const Framing& framing, const Tile& tile, int n, double start, double step, int lines, int steps,
                      double* edges) {
  AG_EACH_LANE(Real, at, 0, 2 * lines) {
    const Real line = ag::floor(0.5 * at.indices() + 0.25);
    const Mask is_outer = at.indices() > 2.0 * line;
    Real sine;
    Real cosine;
    ag::sincos(start + step * line, sine, cosine);
    const Bracket edge = bisect<ArithmeticMean>({tile.inner, tile.outer}, steps, [&](Real distance) {
      return radius_on_line(framing, n, distance, cosine, sine) > select(is_outer, framing.r_outer, framing.r_inner);
    });
    // The bracket's outer end would widen every band, and so add to the flux of one whose edges are sharp.
    const Mask is_clipped = select(is_outer, tile.outer - edge.high, edge.low - tile.inner) <= 0.0;
    at.store(edges, select(is_clipped, select(is_outer, edge.high, edge.low), 0.5 * (edge.low + edge.high)));
  }
}

// Crossing n of a ray, which counts as missed if the source does not shine at its radius.
AG_FN Crossing lit_crossing(const Framing& framing, int n, const Photon& ray) {
  const Observer& observer = framing.observer;
  const double gap = ag::sqrt((1 - observer.spin) * (1 + observer.spin));  // half the distance between the horizons
  Crossing found = gap < 0.1 ? crossing_of<true>(observer, gap, n, ray) : crossing_of<false>(observer, gap, n, ray);
  found.missed = found.missed || !(found.r > framing.r_inner && found.r < framing.r_outer);
  return found;
}

// A ray at (x, y) from the origin, and the area of its cell within each of up to four pixels.
struct RayCell {
  Real x;
  Real y;
  Real pixel[4];
  Real share[4];
};

// Ray `index` of a job that has a regular grid in each pixel.
AG_FN RayCell cell_in_pixel(const Framing& framing, const Tile& tile, const Job& job, Real index) {
  const double rays_in_row = tile.columns * job.across;
  const Real row = ag::floor((index + 0.5) * (1 / rays_in_row));
  const Real x = (index - row * rays_in_row + 0.5) * (1.0 / job.across);
  const Real y = (row + 0.5) * (1.0 / job.along);
  const Real pixel = (ag::floor(y) + tile.bottom) * framing.width + (ag::floor(x) + tile.left);
  return {x + (tile.left - framing.origin_x),
          y + (tile.bottom - framing.origin_y),
          {pixel},
          {1.0 / (job.across * job.along)}};
}

// The area of a quadrilateral to the left of x = right and below y = top, by Green's theorem.
AG_CALLED_FN Real area_before(const Real* x, const Real* y, Real right, Real top) {
  Real sum = 0.0;
  AG_UNROLL
  for (int k = 0; k < 4; ++k) {
    const int next = (k + 1) % 4;
    const Real rise = y[next] - y[k];
    const Real slope = (x[next] - x[k]) * ag::recip(select(ag::abs(rise) > 1e-30, rise, 1.0));
    const Real y_from = ag::min(y[k], top);
    const Real y_to = ag::min(y[next], top);
    const Real from = x[k] + slope * (y_from - y[k]) - right;
    const Real to = x[next] + slope * (y_to - y[next]) - right;
    const Real low = ag::min(ag::min(from, to), Real(0.0));
    const Real high = ag::max(from, to);
    sum += (y_to - y_from) * select(high > 0.0, -low * low * ag::recip(ag::max(high - low, Real(1e-30))), from + to);
  }
  return 0.5 * sum;
}

// Ray `index` of a job on radial lines. `edges` begins with the line before `first`. The ray's cell is a parallelogram
// that leans as the band does.
AG_FN RayCell cell_on_line(const Framing& framing, const Tile& tile, const Job& job, Real index, double start,
                           double step, int first, const double* edges) {
  const Real line = ag::floor((index + 0.5) * (1.0 / job.across));
  const Real depth = (index - line * job.across + 0.5) * (1.0 / job.across);  // from 0 to 1 across the band
  const Real offset = 2.0 * (line - first);
  Real distance[3];  // at this depth on the previous line, its own and the next
  Real width;
  AG_UNROLL
  for (int turn = 0; turn < 3; ++turn) {
    const int k = (turn + 2) % 3;  // its own line last, so that `width` ends as that line's
    const Real low = gather(edges + 2 * k, offset);
    width = gather(edges + 2 * k + 1, offset) - low;
    distance[k] = low + width * depth;
  }
  Real sine;
  Real cosine;
  ag::sincos(start + step * line, sine, cosine);
  RayCell cell{distance[1] * cosine, distance[1] * sine};
  const Real thickness = width * (1.0 / job.across);
  const Real area = distance[1] * step * thickness;

  // Halves of its sides, a along the band and b across it, bounded so that it lies within two pixels each way.
  const Real half_thickness = clamp(0.5 * thickness, Real(1e-3), Real(0.15));
  const Real half_length = clamp(0.5 * step * distance[1], Real(1e-3), Real(0.25));
  const Real lean = clamp(0.25 * (distance[2] - distance[0]), Real(-0.25), Real(0.25));
  const Real ax = lean * cosine - half_length * sine;
  const Real ay = lean * sine + half_length * cosine;
  const Real bx = half_thickness * cosine;
  const Real by = half_thickness * sine;
  const Real xs[4] = {-bx - ax, bx - ax, bx + ax, ax - bx};
  const Real ys[4] = {-by - ay, by - ay, by + ay, ay - by};

  // Its area in each pixel of the two-by-two block from (left, bottom).
  const Real x = cell.x + (framing.origin_x - tile.left);
  const Real y = cell.y + (framing.origin_y - tile.bottom);
  const Real left = ag::floor(x - 0.5);
  const Real bottom = ag::floor(y - 0.5);
  const Real scale = area * ag::recip(4.0 * half_thickness * half_length);
  const Real in_corner = scale * area_before(xs, ys, left + 1.0 - x, bottom + 1.0 - y);
  const Real in_left = scale * area_before(xs, ys, left + 1.0 - x, 1.0);
  const Real in_bottom = scale * area_before(xs, ys, 1.0, bottom + 1.0 - y);
  const Real shares[4] = {in_corner, in_bottom - in_corner, in_left - in_corner,
                          area - in_left - in_bottom + in_corner};
  AG_UNROLL
  for (int k = 0; k < 4; ++k) {
    const Real column = left + k % 2;
    const Real row = bottom + k / 2;
    const Real clamped_column = clamp(column, Real(0.0), Real(tile.columns - 1.0));
    const Real clamped_row = clamp(row, Real(0.0), Real(tile.rows - 1.0));
    const Mask is_in_tile = ag::abs(column - clamped_column) + ag::abs(row - clamped_row) < 0.5;
    cell.pixel[k] = (clamped_row + tile.bottom) * framing.width + (clamped_column + tile.left);
    cell.share[k] = select(is_in_tile, ag::max(shares[k], Real(0.0)), 0.0);
  }
  return cell;
}

// Call visit(at, is_real, cell) for a job's rays from `first_ray` up to `last_ray`. Lanes past the end repeat the last
// ray, and are not real.
template <class Visit> AG_FN void for_each_ray(const Framing& framing, const Tile& tile, int n, const Job& job,
                                               int first_ray, int last_ray, Visit visit) {
  constexpr int kLines = 62;  // at a time. With a neighbour on each side, their edges fill a block of threads
  AG_SHARED double edges[2 * (kLines + 2)];
  const double between_probes = tile.angle / (kProbes - 1);
  const double step = between_probes * (job.last - job.first) / job.along;
  const double start = tile.start + between_probes * job.first + 0.5 * step;
  for (int first = 0; first < (job.is_on_lines() ? job.along : 1); first += kLines) {
    const int lines = ag::min(kLines, job.along - first);
    const int begin = ag::max(first * job.across, first_ray);
    const int stop = ag::min(job.is_on_lines() ? (first + lines) * job.across : job.rays, last_ray);
    if (begin >= stop) continue;
    if (job.is_on_lines()) {
      barrier();
      find_edges(framing, tile, n, start + step * (first - 1), step, lines + 2, job.steps, edges);
      barrier();
    }
    AG_EACH_LANE(Real, at, i64(begin), stop) {
      const Real index = ag::min(at.indices(), Real(stop - 1.0));
      visit(at, at.indices() < stop - 0.5,
            job.is_on_lines() ? cell_on_line(framing, tile, job, index, start, step, first, edges)
                              : cell_in_pixel(framing, tile, job, index));
    }
  }
}

// A tinted picture has three planes, and a ray's hue from 0 to 2 shares its light among them. Subimages take the planes
// in turn. With a negative n, the planes stand instead for g = 1/2, 1 and 3/2.
AG_FN Real hue_of(int n, Real g) { return n < 0 ? clamp(2.0 * g - 1.0, Real(0.0), Real(2.0)) : Real(n % 3); }
AG_FN Real share_in_plane(int plane, Real hue) { return ag::max(1.0 - ag::abs(hue - plane), Real(0.0)); }
