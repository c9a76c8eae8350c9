// How many rays each tile of a picture needs in each layer, from a few probes of how fast the disk passes there.
// _film/tile_plan.py is its twin, and says where the constants come from.
#include "fluid/flows.cuh"
#include "film/tiles.cuh"

constexpr int kBins = 512, kPlanSteps = 22;
constexpr double kFirstDepth = 1.0 / 30, kDepthStep = (1 - 2 * kFirstDepth) / (kProbes - 1);
constexpr double kMostAPixel = 128, kMostInAPixel = 2048, kMostOnSpokes = 64, kMostInABand = 512, kEdgeRule = 10,
                 kCusp = 1.5;
constexpr double kLeastCoverage = 0.05;

// The rows of `demand`, by bins of 1/r.
enum { kPerU, kPerPhi, kPerTime, kPerBoost, kDimming, kPerEdge, kPerInnerEdge, kFromHereOut, kRows };

struct Probe {
  double value[4];  // 1/r, phi, t and g^power. The first is negative for a miss
};

struct Needs {
  double x = 0, y = 0, across = 0, along = 0, for_edge = 0, widest = 0, farthest = 0, lean = 0;
  bool seen = false, whole_width = false;
};

AG_FN double rounded_up(double x) { return -ag::floor(-x); }
AG_FN double with_edges(double density) { return ag::max(density, ag::sqrt(kEdgeRule * density)); }
AG_FN int bin_of(double u) { return int(clamp(u * kBins, 0.0, kBins - 1.0)); }

AG_FN Needs needs_of(const Tile& tile, double zeta, double gain, double cusp, const float* demand, const double* edges,
                     const double* spokes, const Probe* probes) {
  const double bracket = (tile.outer - tile.inner) / (1 << kPlanSteps);
  const auto width = [&](int p) { return edges[2 * p + 1] - edges[2 * p]; };
  const auto clipping = [&](int p) {
    return (edges[2 * p] <= tile.inner) + 2 * (edges[2 * p + 1] >= tile.outer) + 4 * (width(p) < 2.5 * bracket);
  };
  Needs needs;
  for (int p = 0; p < kProbes; ++p) {
    needs.whole_width |= clipping(p) % 4 == 0;
    if (clipping(p) >= 4) continue;
    needs.widest = ag::max(needs.widest, width(p)), needs.farthest = ag::max(needs.farthest, edges[2 * p + 1]);
    const int other = p + 1 < kProbes && clipping(p + 1) == clipping(p) ? p + 1
                      : p && clipping(p - 1) == clipping(p)             ? p - 1
                                                                        : p;
    for (int q = 0; q + 1 < kProbes; ++q) {
      const double *here = probes[p * kProbes + q].value, *next = probes[p * kProbes + q + 1].value;
      const double* beside = probes[other * kProbes + q].value;
      if (here[0] < 0 || next[0] < 0) continue;
      const bool paired = other != p && beside[0] >= 0;
      const double depth = kFirstDepth + q * kDepthStep, distance = edges[2 * p] + width(p) * depth;
      const double arc = paired ? (other - p) * distance * tile.angle / (kProbes - 1) : 1;
      const double lean = paired ? (edges[2 * other] + width(other) * depth - distance) / arc : 0;
      double outward[4], onward[4];
      for (int k = 0; k < 4; ++k) {
        outward[k] = next[k] - here[k], onward[k] = paired ? beside[k] - here[k] : 0;
        if (k == 1) onward[k] -= 2 * kPi * ag::floor(onward[k] / (2 * kPi) + 0.5);
      }
      const double reach = 0.5 * (ag::abs(outward[0]) + ag::abs(onward[0]));
      float most[kRows - 1] = {};
      for (int bin = bin_of(ag::min(here[0], next[0]) - reach); bin <= bin_of(ag::max(here[0], next[0]) + reach); ++bin)
        AG_UNROLL
      for (int k = 0; k < kRows - 1; ++k) most[k] = ag::max(most[k], demand[bin * kRows + k]);
      const double boost = ag::max(ag::max(here[3], next[3]), 1e-30),
                   held = ag::min(ag::max(boost, 0.3 * most[kDimming]) / gain, 2.0 * most[kDimming]);
      const auto slope = [&](int k, double by_outward, double by_onward) {
        return by_outward * outward[k] / (width(p) * kDepthStep) + by_onward * onward[k] / arc;
      };
      const auto density = [&](double by_outward, double by_onward) {
        double rate[4];
        for (int k = 0; k < 4; ++k) rate[k] = ag::abs(slope(k, by_outward, by_onward));
        const double round = most[kPerPhi] * rate[1] + most[kPerTime] * rate[2];
        return ag::sqrt(zeta * held *
                        (square(most[kPerU] * rate[0]) + square(round) + square(most[kPerBoost] * rate[3] / boost)));
      };
      const double cosine = spokes[2 * p], sine = spokes[2 * p + 1];
      needs.x = ag::max(needs.x, density(cosine + lean * sine, -sine)),
      needs.y = ag::max(needs.y, density(sine - lean * cosine, cosine));
      needs.across = ag::max(needs.across, density(1, 0) * width(p)), needs.along = ag::max(needs.along, density(0, 1));
      // An edge needs as many rays across it wherever it lies. Spokes end on those that bound the light.
      const double by_x = ag::abs(slope(0, cosine + lean * sine, -sine)),
                   by_y = ag::abs(slope(0, sine - lean * cosine, cosine));
      const bool at_cusp = ag::abs(cusp - 0.5 * (here[0] + next[0])) < reach + 0.5 * ag::abs(outward[0]);
      const double cusp_size = kCusp * zeta * held * square(most[kPerBoost]) * ag::abs(outward[3]) / boost;
      const double for_cusp =
          at_cusp ? any_lane(ag::exp(2.0 / 3 * ag::log(Real(cusp_size / ag::sqrt(width(p) * kDepthStep) + 1e-9)))) : 0;
      const double for_edge = (zeta * held * most[kPerEdge] + for_cusp) / ag::max(ag::max(by_x, by_y), 1e-300);
      needs.x = ag::max(needs.x, for_edge * by_x), needs.y = ag::max(needs.y, for_edge * by_y);
      needs.for_edge = ag::max(needs.for_edge, zeta * held * most[kPerInnerEdge] + for_cusp);
      needs.lean = ag::max(needs.lean, ag::abs(lean)), needs.seen = true;
    }
  }
  return needs;
}

// The probes between which the band comes near the tile itself, as first + kProbes * last.
AG_FN int touching_probes(const Framing& f, const Tile& tile, const double* edges, const double* spokes) {
  int first = kProbes, last = 0;
  for (int p = 0; p + 1 < kProbes; ++p) {
    double low[2] = {infinity(), infinity()}, high[2] = {-infinity(), -infinity()};
    for (int end = 2 * p; end < 2 * p + 4; ++end)
      for (int axis = 0; axis < 2; ++axis) {
        const double place =
            edges[end] * spokes[end / 2 * 2 + axis] + (axis ? f.origin_y - tile.bottom : f.origin_x - tile.left);
        low[axis] = ag::min(low[axis], place), high[axis] = ag::max(high[axis], place);
      }
    const double room = kMargin + 0.5 * tile.outer * square(tile.angle / (kProbes - 1));  // for its bulge
    if (high[0] > -room && high[1] > -room && low[0] < tile.columns + room && low[1] < tile.rows + room)
      first = ag::min(first, p), last = p + 1;
  }
  return first % kProbes + kProbes * last;
}

AG_FN Job cheaper_job(const Framing& f, const Tile& tile, Needs needs, double coverage, double edge_on, bool direct,
                      double quality, int probes) {
  const int first = probes % kProbes, last = probes / kProbes;
  const double unseen = needs.seen ? 1 : 4;  // the band only grazes the tile, or passes between the probes
  double x = ag::max(ag::max(needs.x, edge_on * ag::abs(f.roll_sine)), unseen);
  double y = ag::max(ag::max(needs.y, edge_on * ag::abs(f.roll_cosine)), unseen);
  const double in_pixels = x * y * tile.columns * tile.rows;

  const double wanted = needs.across * ag::sqrt(coverage), angle = tile.angle * (last - first) / (kProbes - 1);
  const double across = ag::max(
      ag::max(with_edges(wanted / ag::max(needs.widest, 1e-9)), ag::max(needs.for_edge, 3.4)) * needs.widest, 6.0);
  const double along = ag::max(with_edges(ag::max(needs.along, edge_on) * ag::sqrt(ag::sqrt(coverage))),
                               2 * clamp(needs.lean, 1.0, 8.0));
  const double length = angle * ag::min(1.2 * needs.farthest, tile.outer), spokes = ag::max(along * length, 16 * angle);
  if (needs.seen && !last && edge_on <= 0) return {};
  if (needs.seen && last && 1.3 * across * spokes < in_pixels && needs.lean < 8 && !(direct && edge_on > 0)) {
    const int rays = int(rounded_up(quality * ag::min(across, ag::max(kMostOnSpokes * needs.widest, kMostInABand))));
    const int count = int(rounded_up(quality * ag::min(spokes, ag::max(kMostOnSpokes * length, 16 * angle))));
    int steps = 1;
    while (steps < 30 && (tile.outer - tile.inner) > ag::min(0.002 * needs.widest, 0.002) * (1 << steps)) ++steps;
    return {rays * count, rays, count, first, last, steps};
  }
  x = ag::min(x, kMostAPixel), y = ag::min(y, kMostAPixel);
  const double scale = quality * ag::sqrt(ag::min(kMostInAPixel / (x * y), 1.0));
  const int columns = int(rounded_up(scale * x)), rows = int(rounded_up(scale * y));
  return {columns * rows * tile.columns * tile.rows, columns, rows, 0, 0, 0};
}

// `jobs` is (tile, layer), and must start at zero.
AG_KERNEL plan_tiles(AG_RANGE, double spin, double sine, double cosine, double side, double pixel, double roll_cosine,
                     double roll_sine, double origin_x, double origin_y, double near, double far, int width, int height,
                     int tile_side, double isco, double xi, double beta_r, double beta_phi, double c1, double c2,
                     double c3, double power, double zeta, int slow_light, double gain, double quality, int layers,
                     const float* demand, int* jobs) {
  const Framing f{{spin, sine, cosine, side},
                  pixel,
                  roll_cosine,
                  roll_sine,
                  origin_x,
                  origin_y,
                  near,
                  far,
                  width,
                  height,
                  tile_side};
  const Flow flow{spin, isco, xi, beta_r, beta_phi, c1, c2, c3};
  const double horizon = 1 + ag::sqrt((1 - spin) * (1 + spin)), whole_over_lit = 1 / (horizon * (1 / near - 1 / far));
  AG_SHARED double ends[2 * kProbes], edges[2 * kProbes], spokes[2 * kProbes], found[4][kProbes * kProbes];
  AG_SHARED Probe probes[kProbes * kProbes];
  AG_EACH_BLOCK(index) {
    const Tile tile(f, index);
    if (tile.inner >= tile.outer) continue;
    const double step = tile.angle / (kProbes - 1);
    // Nearly edge-on, the whole near side of the disk lies in a strip along the alpha axis, which probes could miss.
    const double strip = ag::min(far, 30.0) * cosine / pixel;
    const double up = roll_cosine * (tile.bottom + 0.5 * tile.rows - origin_y) -
                      roll_sine * (tile.left + 0.5 * tile.columns - origin_x);
    const bool on_strip =
        strip < 2 * tile_side &&
        ag::abs(up) < strip + 1 + 0.5 * (ag::abs(roll_cosine) * tile.rows + ag::abs(roll_sine) * tile.columns);
    const double edge_on =
        on_strip
            ? ag::min(demand[bin_of(1 / ag::max(tile.inner * pixel - 2, 1.0)) * kRows + kFromHereOut] * pixel / cosine,
                      kMostAPixel)
            : 0;
    for (int n = 0; n < layers; ++n) {
      barrier();
      AG_EACH_LANE(Real, at, 0, 2 * kProbes) {
        const Real spoke = ag::floor(0.5 * at.indices() + 0.25);
        const Mask outer = at.indices() > 2.0 * spoke;
        const Real distance = select(outer, tile.outer, ag::max(tile.inner, 1e-9));
        Real along_y, along_x;
        ag::sincos(tile.start + step * spoke, along_y, along_x);
        at.store(ends, radius_on_spoke(f, n, distance, along_x, along_y));
        at.store(spokes, select(outer, along_y, along_x));
        at.store(edges, distance);
      }
      barrier();
      double least[2] = {infinity(), infinity()}, most[2] = {0, 0};
      for (int k = 0; k < 2 * kProbes; ++k)
        least[k % 2] = ag::min(least[k % 2], ends[k]), most[k % 2] = ag::max(most[k % 2], ends[k]);
      if (n && !on_strip && !(most[1] > 0 && least[0] < infinity())) break;  // each band lies within the last
      if (!(most[1] > near && least[0] < far) && !(on_strip && !n)) continue;
      if (!(least[0] > near && most[1] < far)) find_edges(f, tile, n, tile.start, step, kProbes, kPlanSteps, edges);
      barrier();
      AG_EACH_LANE(Real, at, 0, kProbes * kProbes) {
        const Real spoke = 2.0 * ag::floor((at.indices() + 0.5) * (1.0 / kProbes)), low = gather(edges, spoke);
        const Real distance = low + (gather(edges + 1, spoke) - low) *
                                        (kFirstDepth + kDepthStep * (at.indices() - 0.5 * kProbes * spoke));
        const Real x = distance * gather(spokes, spoke), y = distance * gather(spokes + 1, spoke);
        const Photon ray(f.observer, f.alpha(x, y), f.beta(x, y));
        const Crossing met = lit_crossing(f, n, ray);
        const Real g = redshift_of(spin, ray, met.r, met.sign_r, flow.at(met.r));
        at.store(found[0], select(met.missed, -1.0, 1.0 / met.r));
        at.store(found[1], met.phi), at.store(found[2], met.t * slow_light);
        at.store(found[3], ag::exp(power * ag::log(select(g > 0.0, g, 1.0))));
      }
      barrier();
      AG_EACH_THREAD(k, kProbes * kProbes) probes[k] = {{found[0][k], found[1][k], found[2][k], found[3][k]}};
      barrier();
      const Needs needs =
          needs_of(tile, n ? zeta : 1, gain, c1 * beta_r > 0 ? 1 / isco : -1, demand, edges, spokes, probes);
      const double coverage =
          needs.whole_width ? ag::min(needs.widest * whole_over_lit * ag::max(2 * pixel, 1.0), 1.0) : 1;
      if (n && coverage < 0.002 && needs.widest * whole_over_lit * pixel < 3e-4) break;
      const Job job = cheaper_job(f, tile, needs, ag::max(coverage, kLeastCoverage), edge_on, !n, quality,
                                  touching_probes(f, tile, edges, spokes));
      AG_EACH_THREAD(k, 1) reinterpret_cast<Job*>(jobs)[index * layers + n] = job;
    }
  }
}
