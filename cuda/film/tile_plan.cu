// How many rays each tile of a picture needs in each layer, from a few probes of how fast the disk passes there.
// _film/tile_plan.py is the reference implementation, and says where the constants come from.
#include "fluid/flows.cuh"
#include "film/tiles.cuh"

constexpr int kBins = 512;
constexpr int kPlanSteps = 22;
constexpr double kFirstDepth = 1.0 / 30;
constexpr double kDepthStep = (1 - 2 * kFirstDepth) / (kProbes - 1);
constexpr double kMostPerAxis = 128;
constexpr double kMostInPixel = 2048;
constexpr double kMostOnLines = 64;
constexpr double kMostInBand = 512;
constexpr double kEdgeRule = 10;
constexpr double kCusp = 1.5;
constexpr double kLeastCoverage = 0.05;
constexpr double kLineCost = 1.3;
constexpr double kThinnestInPixels = 0.002;
constexpr double kThinnestInM = 3e-4;

// The columns of the table of sampling rates, whose rows are bins of u = 1/r. _film/sampling.py describes them.
enum { kPerU, kPerPhi, kPerTime, kPerBoost, kRedshiftFactor, kPerEdge, kPerInnerEdge, kFromHereOut, kColumns };

// What a probe finds: u = 1/r, which is negative for a miss; phi; t; and the boost g^power.
enum { kU, kPhi, kTime, kBoost };
struct Probe {
  double value[4];
};

// The sampling that one tile needs in one layer.
struct RayDensities {
  double x = 0;         // rays for each pixel of length in x
  double y = 0;         // and in y
  double across = 0;    // rays in all, across the band
  double along = 0;     // rays for each pixel of length along it
  double for_edge = 0;  // rays for each pixel of length across it, at an edge within the light
  double widest = 0;    // the band's greatest width
  double farthest = 0;  // and its greatest distance from the origin
  double lean = 0;      // its steepest slope against a circle round the origin
  bool is_seen = false;
  bool has_both_edges = false;
};

AG_FN double rounded_up(double x) { return -ag::floor(-x); }
AG_FN double with_edge_rule(double density) { return ag::max(density, ag::sqrt(kEdgeRule * density)); }
AG_FN int bin_of(double u) { return int(clamp(u * kBins, 0.0, kBins - 1.0)); }

// Combine the changes of u, phi, t and the boost between neighbouring probes with the source's sampling rates.
// `directions` holds the cosine and the sine of each radial line, and `cusp` is the u of a plunge's start, or -1.
AG_FN RayDensities densities_of(const Tile& tile, double zeta, double gain, double cusp, const float* rates,
                                const double* edges, const double* directions, const Probe* probes) {
  const double bracket = (tile.outer - tile.inner) / (1 << kPlanSteps);
  const auto width = [&](int line) { return edges[2 * line + 1] - edges[2 * line]; };
  // Bits: the band reaches the sector's inner end; it reaches the outer end; it is empty.
  const auto clipping = [&](int line) {
    return (edges[2 * line] <= tile.inner) + 2 * (edges[2 * line + 1] >= tile.outer) +
           4 * (width(line) < 2.5 * bracket);
  };
  RayDensities needs;
  for (int line = 0; line < kProbes; ++line) {
    needs.has_both_edges |= clipping(line) % 4 == 0;
    if (clipping(line) >= 4) continue;
    needs.widest = ag::max(needs.widest, width(line));
    needs.farthest = ag::max(needs.farthest, edges[2 * line + 1]);
    // Only a line that is clipped alike has its probes at corresponding depths.
    int other = line;
    if (line + 1 < kProbes && clipping(line + 1) == clipping(line))
      other = line + 1;
    else if (line > 0 && clipping(line - 1) == clipping(line))
      other = line - 1;
    for (int q = 0; q + 1 < kProbes; ++q) {
      const double* here = probes[line * kProbes + q].value;
      const double* next = probes[line * kProbes + q + 1].value;
      const double* neighbour = probes[other * kProbes + q].value;
      if (here[kU] < 0 || next[kU] < 0) continue;
      const bool paired = other != line && neighbour[kU] >= 0;
      const double depth = kFirstDepth + q * kDepthStep;
      const double distance = edges[2 * line] + width(line) * depth;
      const double arc = paired ? (other - line) * distance * tile.angle / (kProbes - 1) : 1;
      const double lean = paired ? (edges[2 * other] + width(other) * depth - distance) / arc : 0;

      // The changes across the band and along it.
      double outward[4];
      double onward[4];
      for (int k = 0; k < 4; ++k) {
        outward[k] = next[k] - here[k];
        onward[k] = paired ? neighbour[k] - here[k] : 0;
        if (k == kPhi) onward[k] -= 2 * kPi * ag::floor(onward[k] / (2 * kPi) + 0.5);
      }

      // The greatest rates over the radii that this cell of probes may hold.
      const double reach = 0.5 * (ag::abs(outward[kU]) + ag::abs(onward[kU]));
      const int last_bin = bin_of(ag::max(here[kU], next[kU]) + reach);
      float most[kColumns - 1] = {};
      for (int bin = bin_of(ag::min(here[kU], next[kU]) - reach); bin <= last_bin; ++bin) {
        AG_UNROLL
        for (int k = 0; k < kColumns - 1; ++k) most[k] = ag::max(most[k], rates[bin * kColumns + k]);
      }
      const double boost = ag::max(ag::max(here[kBoost], next[kBoost]), 1e-30);
      const double relative_boost =
          ag::min(ag::max(boost, 0.3 * most[kRedshiftFactor]) / gain, 2.0 * most[kRedshiftFactor]);

      const auto slope = [&](int k, double by_outward, double by_onward) {
        return by_outward * outward[k] / (width(line) * kDepthStep) + by_onward * onward[k] / arc;
      };
      const auto density = [&](double by_outward, double by_onward) {
        double rate[4];
        for (int k = 0; k < 4; ++k) rate[k] = ag::abs(slope(k, by_outward, by_onward));
        const double around = most[kPerPhi] * rate[kPhi] + most[kPerTime] * rate[kTime];
        return ag::sqrt(
            zeta * relative_boost *
            (square(most[kPerU] * rate[kU]) + square(around) + square(most[kPerBoost] * rate[kBoost] / boost)));
      };
      const double cosine = directions[2 * line];
      const double sine = directions[2 * line + 1];
      needs.x = ag::max(needs.x, density(cosine + lean * sine, -sine));
      needs.y = ag::max(needs.y, density(sine - lean * cosine, cosine));
      needs.across = ag::max(needs.across, density(1, 0) * width(line));
      needs.along = ag::max(needs.along, density(0, 1));

      // An edge needs as many rays across it wherever it lies. Radial lines end on those that bound the light.
      const double normal_x = ag::abs(slope(kU, cosine + lean * sine, -sine));
      const double normal_y = ag::abs(slope(kU, sine - lean * cosine, cosine));
      const bool at_cusp = ag::abs(cusp - 0.5 * (here[kU] + next[kU])) < reach + 0.5 * ag::abs(outward[kU]);
      const double cusp_size =
          kCusp * zeta * relative_boost * square(most[kPerBoost]) * ag::abs(outward[kBoost]) / boost;
      const double for_cusp =
          at_cusp ? any_lane(ag::exp(2.0 / 3 * ag::log(Real(cusp_size / ag::sqrt(width(line) * kDepthStep) + 1e-9))))
                  : 0;
      const double for_edge =
          (zeta * relative_boost * most[kPerEdge] + for_cusp) / ag::max(ag::max(normal_x, normal_y), kTiny300);
      needs.x = ag::max(needs.x, for_edge * normal_x);
      needs.y = ag::max(needs.y, for_edge * normal_y);
      needs.for_edge = ag::max(needs.for_edge, zeta * relative_boost * most[kPerInnerEdge] + for_cusp);
      needs.lean = ag::max(needs.lean, ag::abs(lean));
      needs.is_seen = true;
    }
  }
  return needs;
}

// The probes' lines between which the band comes near the tile itself. Both are 0 if it does not.
struct LineRange {
  int first;
  int last;
};

AG_FN LineRange lines_near_tile(const Framing& framing, const Tile& tile, const double* edges,
                                const double* directions) {
  int first = kProbes;
  int last = 0;
  for (int line = 0; line + 1 < kProbes; ++line) {
    // The box round the band's piece between this line and the next, from the tile's corner.
    double low[2] = {infinity(), infinity()};
    double high[2] = {-infinity(), -infinity()};
    for (int end = 2 * line; end < 2 * line + 4; ++end)
      for (int axis = 0; axis < 2; ++axis) {
        const double place = edges[end] * directions[end / 2 * 2 + axis] +
                             (axis ? framing.origin_y - tile.bottom : framing.origin_x - tile.left);
        low[axis] = ag::min(low[axis], place);
        high[axis] = ag::max(high[axis], place);
      }
    const double room = kMargin + 0.5 * tile.outer * square(tile.angle / (kProbes - 1));  // for its bulge
    if (high[0] > -room && high[1] > -room && low[0] < tile.columns + room && low[1] < tile.rows + room) {
      first = ag::min(first, line);
      last = line + 1;
    }
  }
  return {first % kProbes, last};
}

// Choose the cheaper of the two kinds of job: a grid in each pixel, or radial lines.
AG_FN Job cheaper_job(const Framing& framing, const Tile& tile, RayDensities needs, double coverage, double edge_on,
                      bool is_direct, double quality, LineRange near) {
  const double least = needs.is_seen ? 1 : 4;  // an unseen band only grazes the tile, or passes between the probes
  double x = ag::max(ag::max(needs.x, edge_on * ag::abs(framing.sin_roll)), least);
  double y = ag::max(ag::max(needs.y, edge_on * ag::abs(framing.cos_roll)), least);
  const double rays_in_pixels = x * y * tile.columns * tile.rows;

  const double wanted = needs.across * ag::sqrt(coverage);
  const double angle = tile.angle * (near.last - near.first) / (kProbes - 1);
  const double across = ag::max(
      ag::max(with_edge_rule(wanted / ag::max(needs.widest, 1e-9)), ag::max(needs.for_edge, 3.4)) * needs.widest, 6.0);
  const double along = ag::max(with_edge_rule(ag::max(needs.along, edge_on) * ag::sqrt(ag::sqrt(coverage))),
                               2 * clamp(needs.lean, 1.0, 8.0));
  const double length = angle * ag::min(1.2 * needs.farthest, tile.outer);
  const double lines = ag::max(along * length, 16 * angle);
  if (needs.is_seen && !near.last && edge_on <= 0) return {};
  if (needs.is_seen && near.last && kLineCost * across * lines < rays_in_pixels && needs.lean < 8 &&
      !(is_direct && edge_on > 0)) {
    const int rays = int(rounded_up(quality * ag::min(across, ag::max(kMostOnLines * needs.widest, kMostInBand))));
    const int count = int(rounded_up(quality * ag::min(lines, ag::max(kMostOnLines * length, 16 * angle))));
    int steps = 1;
    while (steps < 30 && (tile.outer - tile.inner) > ag::min(0.002 * needs.widest, 0.002) * (1 << steps)) ++steps;
    return {rays * count, rays, count, near.first, near.last, steps};
  }
  x = ag::min(x, kMostPerAxis);
  y = ag::min(y, kMostPerAxis);
  const double scale = quality * ag::sqrt(ag::min(kMostInPixel / (x * y), 1.0));
  const int columns = int(rounded_up(scale * x));
  const int rows = int(rounded_up(scale * y));
  return {columns * rows * tile.columns * tile.rows, columns, rows, 0, 0, 0};
}

// Seen nearly edge-on, the whole near side of the disk lies in a strip along the alpha axis, which probes could miss.
AG_FN bool is_on_edge_on_strip(const Framing& framing, const Tile& tile) {
  const double strip = ag::min(framing.r_outer, 30.0) * framing.observer.cos_theta_o / framing.pixel;
  const double height = framing.cos_roll * (tile.bottom + 0.5 * tile.rows - framing.origin_y) -
                        framing.sin_roll * (tile.left + 0.5 * tile.columns - framing.origin_x);
  return strip < 2 * framing.tile_side &&
         ag::abs(height) <
             strip + 1 + 0.5 * (ag::abs(framing.cos_roll) * tile.rows + ag::abs(framing.sin_roll) * tile.columns);
}

// The rays for each pixel of length across that strip.
AG_FN double edge_on_density(const Framing& framing, const Tile& tile, const float* rates) {
  const int bin = bin_of(1 / ag::max(tile.inner * framing.pixel - 2, 1.0));
  return ag::min(rates[bin * kColumns + kFromHereOut] * framing.pixel / framing.observer.cos_theta_o, kMostPerAxis);
}

// Fill `jobs`, which is indexed (tile, layer) and must start at zero. An item is a tile. `gain` says how much brighter
// the picture's peak is than the table of `rates` assumes.
AG_KERNEL plan_tiles(AG_RANGE, Framing framing, Flow flow, Shading shading, double gain, double quality, int layers,
                     const float* rates, int* jobs) {
  const double spin = framing.observer.spin;
  const double horizon = 1 + ag::sqrt((1 - spin) * (1 + spin));
  // The width of a whole lensing band over that of its lit part, if it is even in 1/r.
  const double whole_over_lit = 1 / (horizon * (1 / framing.r_inner - 1 / framing.r_outer));
  const double cusp = flow.c1 * flow.beta_r > 0 ? 1 / flow.isco : -1;
  AG_SHARED double end_radii[2 * kProbes];
  AG_SHARED double edges[2 * kProbes];
  AG_SHARED double directions[2 * kProbes];
  AG_SHARED double found[4][kProbes * kProbes];
  AG_SHARED Probe probes[kProbes * kProbes];
  AG_EACH_BLOCK(index) {
    const Tile tile(framing, index);
    if (tile.inner >= tile.outer) continue;
    const double step = tile.angle / (kProbes - 1);
    const bool on_strip = is_on_edge_on_strip(framing, tile);
    const double edge_on = on_strip ? edge_on_density(framing, tile, rates) : 0;
    for (int n = 0; n < layers; ++n) {
      // Find the crossings' radii at both ends of each radial line, and from them whether the tile holds any light.
      barrier();
      AG_EACH_LANE(Real, at, 0, 2 * kProbes) {
        const Real line = ag::floor(0.5 * at.indices() + 0.25);
        const Mask is_outer = at.indices() > 2.0 * line;
        const Real distance = select(is_outer, tile.outer, ag::max(tile.inner, 1e-9));
        Real sine;
        Real cosine;
        ag::sincos(tile.start + step * line, sine, cosine);
        at.store(end_radii, radius_on_line(framing, n, distance, cosine, sine));
        at.store(directions, select(is_outer, sine, cosine));
        at.store(edges, distance);
      }
      barrier();
      double least = infinity();  // at the inner ends
      double most = 0;            // at the outer ends
      for (int line = 0; line < kProbes; ++line) {
        least = ag::min(least, end_radii[2 * line]);
        most = ag::max(most, end_radii[2 * line + 1]);
      }
      if (n > 0 && !on_strip && !(most > 0 && least < infinity())) break;  // each band lies within the last
      const bool is_partly_lit = most > framing.r_inner && least < framing.r_outer;
      const bool is_wholly_lit = least > framing.r_inner && most < framing.r_outer;
      if (!is_partly_lit && !(on_strip && n == 0)) continue;
      if (!is_wholly_lit) find_edges(framing, tile, n, tile.start, step, kProbes, kPlanSteps, edges);

      // Trace the probes, between the band's edges.
      barrier();
      AG_EACH_LANE(Real, at, 0, kProbes * kProbes) {
        const Real offset = 2.0 * ag::floor((at.indices() + 0.5) * (1.0 / kProbes));  // twice the line's number
        const Real low = gather(edges, offset);
        const Real distance = low + (gather(edges + 1, offset) - low) *
                                        (kFirstDepth + kDepthStep * (at.indices() - 0.5 * kProbes * offset));
        const Real x = distance * gather(directions, offset);
        const Real y = distance * gather(directions + 1, offset);
        const Photon ray(framing.observer, framing.alpha(x, y), framing.beta(x, y));
        const Crossing crossing = lit_crossing(framing, n, ray);
        const Real g = redshift_of(spin, ray, crossing.r, crossing.sign_r, flow.at(crossing.r));
        at.store(found[kU], select(crossing.missed, -1.0, 1.0 / crossing.r));
        at.store(found[kPhi], crossing.phi);
        at.store(found[kTime], crossing.t * shading.slow_light);
        at.store(found[kBoost], ag::exp(shading.redshift_power * ag::log(select(g > 0.0, g, 1.0))));
      }
      barrier();
      AG_EACH_THREAD(k, kProbes * kProbes) probes[k] = {{found[0][k], found[1][k], found[2][k], found[3][k]}};
      barrier();

      const RayDensities needs = densities_of(tile, n ? shading.zeta : 1, gain, cusp, rates, edges, directions, probes);
      const double coverage =
          needs.has_both_edges ? ag::min(needs.widest * whole_over_lit * ag::max(2 * framing.pixel, 1.0), 1.0) : 1;
      if (n > 0 && coverage < kThinnestInPixels && needs.widest * whole_over_lit * framing.pixel < kThinnestInM) break;
      const Job job = cheaper_job(framing, tile, needs, ag::max(coverage, kLeastCoverage), edge_on, n == 0, quality,
                                  lines_near_tile(framing, tile, edges, directions));
      AG_EACH_THREAD(k, 1) reinterpret_cast<Job*>(jobs)[index * layers + n] = job;
    }
  }
}
