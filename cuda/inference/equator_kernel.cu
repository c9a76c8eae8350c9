// From the parameters of a model on the equator to its chi-square.
#include "inference/likelihood.cuh"
#include "geodesics/radii.cuh"

AG_CALLED_FN Real light_at(const Model& m, int n, Real alpha, Real beta) {
  const Photon ray(m.observer, alpha, beta);
  const double a = m.observer.spin;
  const Real tau = select(ray.eta > 0.0, polar_motion<false>(m.observer, ray, n).mino_time, 1e-6);
  Real steepness;
  const Real light = shine(
      m, equator(), ray, radial_motion<false>(a, ag::sqrt((1 - a) * (1 + a)), ray, tau, ray.eta <= 0.0), n, steepness);
  return light * ag::recip(ag::max(steepness, Real(1 / m.longest_path)));
}

// `orders` and `rules` are the sizes, and the nodes and weights, of each layer's Gauss rule.
AG_KERNEL chi_squares(AG_RANGE, const double* models, int layers, int lines, const int* orders, const double* rules,
                      int terms, const double* waves, int rows, double longest, const double* east, const double* north,
                      const double* data_phase, const double* data_size, int phases, int amplitudes,
                      const int* sparse_starts, const int* sparse_columns, const double* sparse_values, i64 room,
                      double* scratch, double* residuals, double* sums) {
  const int spokes = 2 * lines;
  int nodes = 0;
  for (int n = 0; n < layers; ++n) nodes += orders[n];
  AG_EACH_BLOCK(item) {
    const Model& m = reinterpret_cast<const Model*>(models)[item];
    double *along_x = scratch + item * room, *along_y = along_x + spokes, *width = along_y + spokes,
           *edges = width + spokes;
    double *place = edges + 2 * spokes * layers, *flux = place + nodes * spokes;
    const Comparison data{lines,
                          terms,
                          waves,
                          rows,
                          longest,
                          east,
                          north,
                          data_phase,
                          data_size,
                          phases,
                          amplitudes,
                          {sparse_starts, sparse_columns, sparse_values},
                          flux + nodes * spokes};

    AG_EACH_LANE(Real, at, 0, spokes) {
      Real x, y, share;
      squeezed_spoke(m, kPi / lines * (at.indices() + 0.5), x, y, share);
      at.store(along_x, x), at.store(along_y, y), at.store(width, share);
    }
    barrier();
    AG_EACH_LANE(Real, at, 0, 2 * spokes * layers) {
      const int row = int(at.index) / spokes, n = row / 2;
      const Real x = at.load(along_x - row * spokes), y = at.load(along_y - row * spokes);
      Real low = n ? 1 : 0.3 * ag::max(m.observer.cos_theta_o, 1e-3), high = m.farthest + 3;
      for (int step = 0; step < 18 + 4 * n; ++step) {
        const Real middle = ag::sqrt(low * high);
        const Mask beyond = crossing_radius(m.observer, n, middle * x, middle * y) > (row % 2 ? m.farthest : 0);
        low = select(beyond, low, middle), high = select(beyond, middle, high);
      }
      at.store(edges, 0.5 * ag::log(low * high));
    }
    barrier();
    AG_EACH_LANE(Real, at, 0, nodes * spokes) {
      const int node = int(at.index) / spokes, back = node * spokes;
      int n = 0;
      for (int before = orders[0]; node >= before; before += orders[n]) ++n;
      const Real inner = at.load(edges + 2 * n * spokes - back),
                 span = at.load(edges + (2 * n + 1) * spokes - back) - inner;
      const Real distance = ag::exp(inner + span * rules[2 * node]);
      const Real light = light_at(m, n, distance * at.load(along_x - back), distance * at.load(along_y - back));
      at.store(flux, light * distance * distance * span * rules[2 * node + 1] * at.load(width - back));
      at.store(place, int(at.index) - back < lines ? distance : -distance);
    }
    barrier();
    data.compare_spokes(m, along_x, along_y, 2 * nodes, place, flux);
    data.close(residuals + item * (phases + amplitudes), sums + item);
  }
}
