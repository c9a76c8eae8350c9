// From the parameters of a model on the equator to its chi-square. _inference/equator_kernel.py is the reference.
#include "inference/kernel_common.cuh"
#include "geodesics/radii.cuh"

// The intensity of the subimage of order n at a point of the screen.
AG_CALLED_FN Real intensity_at(const PackedModel& model, int n, Real alpha, Real beta) {
  const Photon ray(model.observer, alpha, beta);
  const double a = model.observer.spin;
  const Real mino_time = select(ray.eta > 0.0, polar_motion<false>(model.observer, ray, n).mino_time, 1e-6);
  const RadialMotion crossing = radial_motion<false>(a, ag::sqrt((1 - a) * (1 + a)), ray, mino_time, ray.eta <= 0.0);
  Real cos_emission_angle;
  const Real intensity = observed_intensity(model, equator(), ray, crossing, n, cos_emission_angle);
  return intensity * ag::recip(ag::max(cos_emission_angle, Real(1 / model.longest_path)));
}

// Each subimage is one piece of the rule. Each line is a pair of opposite half-lines from the origin.
AG_KERNEL chi_squares(AG_RANGE, const double* models, ScreenRule rule, ClosureArrays data, i64 scratch_size,
                      double* scratch, double* residuals, double* sums) {
  const int half_lines = 2 * rule.lines;
  const int layers = rule.piece_count;
  const int* nodes_of_layer = rule.pieces;
  int nodes = 0;
  for (int n = 0; n < layers; ++n) nodes += nodes_of_layer[n];
  AG_EACH_BLOCK(item) {
    const PackedModel& model = reinterpret_cast<const PackedModel*>(models)[item];
    double* line_x = scratch + item * scratch_size;
    double* line_y = line_x + half_lines;
    double* line_weights = line_y + half_lines;
    double* log_edges = line_weights + half_lines;
    double* distances = log_edges + 2 * half_lines * layers;
    double* fluxes = distances + nodes * half_lines;
    const ClosureComparison comparison{rule, data, fluxes + nodes * half_lines};

    AG_EACH_LANE(Real, at, 0, half_lines) {
      Real x;
      Real y;
      Real weight;
      squeezed_direction(model, kPi / rule.lines * (at.indices() + 0.5), x, y, weight);
      at.store(line_x, x);
      at.store(line_y, y);
      at.store(line_weights, weight);
    }
    barrier();

    // The edges of each lensing band: the inner in an even row, and the outer in an odd one.
    AG_EACH_LANE(Real, at, 0, 2 * half_lines * layers) {
      const int row = int(at.index) / half_lines;
      const int n = row / 2;
      const Real x = at.load(line_x - row * half_lines);
      const Real y = at.load(line_y - row * half_lines);
      const double nearest = n ? 1 : 0.3 * ag::max(model.observer.cos_theta_o, 1e-3);
      const double edge_radius = row % 2 ? model.outer_radius : 0;
      const auto is_beyond = [&](Real distance) {
        return crossing_radius(model.observer, n, distance * x, distance * y) > edge_radius;
      };
      const Bracket edge =
          bisect<GeometricMean>(Bracket{Real(nearest), Real(model.outer_radius + 3)}, bisection_steps(n), is_beyond);
      at.store(log_edges, 0.5 * ag::log(edge.low * edge.high));
    }
    barrier();

    // Gauss nodes in the logarithm of the distance rho, so that dA = rho^2 d(ln rho) d(phi).
    AG_EACH_LANE(Real, at, 0, nodes * half_lines) {
      const int node = int(at.index) / half_lines;
      const int row_start = node * half_lines;
      int n = 0;
      for (int end = nodes_of_layer[0]; node >= end; end += nodes_of_layer[n]) ++n;
      const Real inner = at.load(log_edges + 2 * n * half_lines - row_start);
      const Real span = at.load(log_edges + (2 * n + 1) * half_lines - row_start) - inner;
      const Real distance = ag::exp(inner + span * rule.gauss_rules[2 * node]);
      const Real intensity =
          intensity_at(model, n, distance * at.load(line_x - row_start), distance * at.load(line_y - row_start));
      at.store(fluxes, intensity * distance * distance * span * rule.gauss_rules[2 * node + 1] *
                           at.load(line_weights - row_start));
      at.store(distances, int(at.index) - row_start < rule.lines ? distance : -distance);
    }
    barrier();

    comparison.compare_radial_lines(model, line_x, line_y, 2 * nodes, distances, fluxes);
    comparison.write_residuals(residuals + item * (data.phase_terms + data.amplitude_terms), sums + item);
  }
}
