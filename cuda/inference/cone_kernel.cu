// From the parameters of a model on two cones to its chi-square. _inference/cone_kernel.py is the reference.
//
// The lensing bands of both cones share one family of lines. Those are radial if the observer is nearer to the axis
// than the cones are, and otherwise hyperbolas. See geodesics/band_coordinates.cuh.
#include "inference/kernel_common.cuh"
#include "geodesics/band_coordinates.cuh"

// One lensing band of one cone, as a row of ScreenRule::pieces.
struct ConePiece {
  int is_near;      // whether its cone is in the observer's hemisphere
  int screen_side;  // 1 above the alpha axis and -1 below it, for a northern observer
  int first_pass;
  int folds;
  int reaches_inward;   // whether it has negative distances along the lines
  int reaches_outward;  // whether it has positive ones
  int order;
  int nodes;

  AG_FN ConeBand band(const PackedModel& model) const {
    const Cone& northern = model.northern_cone;
    const Cone cone{northern.sine, (is_near ? 1 : -1) * model.observer.hemisphere * northern.cosine, northern.opening};
    return {model.observer, cone, first_pass, folds};
  }
};

// This is called, and not inlined, so that its two uses share one copy of the code.
AG_CALLED_FN RadialMotion crossing_in(const ConeBand& band, const Photon& ray, Real distance) {
  return band.meeting(ray, distance);
}

// Average the path min(1 / k, longest) over a cell beside a grazing edge, with the weight k.
// Across the cell, the cosine k runs evenly through `spread` of itself each way.
AG_FN Real mean_path(Real cos_emission_angle, double longest, Real spread) {
  const Real middle = ag::max(cos_emission_angle * longest, Real(1e-30));
  const Real half = middle * spread;
  const Real lost =
      (square(ag::max(1.0 - middle + half, Real(0.0))) - square(ag::max(1.0 - middle - half, Real(0.0)))) *
      ag::recip(4.0 * half);
  return longest * select(middle + half < 1.0, 1.0, (1.0 - lost) * ag::recip(middle));
}

// Compare the data with `nodes` nodes on each hyperbola. The flux on each side of one is shared among that side's
// Chebyshev points, which are then summed term by term. `line_table` holds the three rows that describe the hyperbolas.
AG_FN void compare_hyperbolas(const ClosureComparison& comparison, const PackedModel& model, const double* line_table,
                              int nodes, const double* distances, const double* fluxes) {
  const int lines = comparison.rule.lines;
  const int terms = comparison.rule.terms;
  const double reach = model.outer_radius + 3;

  // The Chebyshev moments of the flux on each side.
  AG_EACH_LANE(Real, at, 0, lines) {
    for (int row = 0; row < 2 * terms; ++row) at.store(comparison.samples + row * lines, Real(0.0));
    for (int row = 0; row < 2 * nodes; ++row) {
      const int side = row % 2;
      const Real distance = (side ? -1.0 : 1.0) * at.load(distances + row / 2 * lines);
      const Real x = ag::abs(distance) * (2 / reach) - 1.0;
      if (!any(distance > 0.0)) continue;
      Real term = select(distance > 0.0, at.load(fluxes + row / 2 * lines), 0.0);
      Real before = term * x;
      double* const moments = comparison.samples + side * terms * lines;
      for (double* moment = moments; moment < moments + terms * lines; moment += lines) {
        at.store(moment, at.load(moment) + term);
        const Real next = 2.0 * x * term - before;
        before = term;
        term = next;
      }
    }
  }
  barrier();

  // The flux at each Chebyshev point, by the transpose of the matrix from samples to coefficients.
  const double* const chebyshev = comparison.rule.chebyshev;
  double* const shared_flux = comparison.series();
  AG_EACH_LANE(Real, at, 0, 2 * terms * lines) {
    const int point = int(at.index) / lines % terms;
    Real sum = 0.0;
    for (int k = 0; k < terms; ++k)
      sum += chebyshev[(k + 1) * terms + point] * at.load(comparison.samples + (k - point) * lines);
    at.store(shared_flux, sum);
  }
  barrier();

  // The two sides are mirror images in beta, so they share their sines and cosines.
  AG_EACH_LANE(Real, at, 0, comparison.data.rows) {
    Real u;
    Real v;
    Real re = 0.0;
    Real im = 0.0;
    comparison.wavevector(model, at, u, v);
    for (int line = 0; line < lines; ++line)
      for (int point = 0; point < terms; ++point) {
        const LineOf<double> hyperbola{line_table[line], line_table[lines + line], line_table[2 * lines + line]};
        double alpha;
        double beta;
        hyperbola.point(true, reach * square(chebyshev[point]), alpha, beta);
        Real sin_alpha;
        Real cos_alpha;
        Real sin_beta;
        Real cos_beta;
        ag::sincos(u * alpha, sin_alpha, cos_alpha);
        ag::sincos(v * beta, sin_beta, cos_beta);
        const double above = shared_flux[point * lines + line];
        const double below = shared_flux[(terms + point) * lines + line];
        const Real even = (above + below) * cos_beta;
        const Real odd = (above - below) * sin_beta;
        re += even * cos_alpha - odd * sin_alpha;
        im -= even * sin_alpha + odd * cos_alpha;
      }
    comparison.store_differences(at, re, im);
  }
}

AG_KERNEL cone_chi_squares(AG_RANGE, const double* models, ScreenRule rule, ClosureArrays data, i64 scratch_size,
                           double* scratch, double* residuals, double* sums) {
  const int lines = rule.lines;
  const ConePiece* pieces = reinterpret_cast<const ConePiece*>(rule.pieces);
  int nodes = 0;
  for (int k = 0; k < rule.piece_count; ++k) nodes += pieces[k].nodes;
  AG_EACH_BLOCK(item) {
    const PackedModel& model = reinterpret_cast<const PackedModel*>(models)[item];
    const Cone& northern = model.northern_cone;
    double* line_x = scratch + item * scratch_size;
    double* line_y = line_x + lines;
    double* hollow_squared = line_y + lines;
    double* line_weights = hollow_squared + lines;
    double* edges = line_weights + lines;
    double* distances = edges + 2 * lines * rule.piece_count;
    double* fluxes = distances + nodes * lines;
    const ClosureComparison comparison{rule, data, fluxes + nodes * lines};
    const bool is_curved = northern.opening < 0;
    const double gap = square(model.observer.spin) * ag::abs(northern.opening);
    const auto line_of = [&](const Lanes<Real>& at, int row_start, double up) {
      return Line{(is_curved ? 1 : up) * at.load(line_x - row_start), up * at.load(line_y - row_start),
                  at.load(hollow_squared - row_start)};
    };

    AG_EACH_LANE(Real, at, 0, lines) {
      const Real angle = kPi / lines * (at.indices() + 0.5);
      Real x;
      Real y;
      Real weight;
      if (is_curved) {
        Real cosine;
        ag::sincos(angle, weight, cosine);
        ag::sincos(model.asymptote * cosine, x, y);
      } else {
        squeezed_direction(model, angle, x, y, weight);
      }
      at.store(line_x, x);
      at.store(line_y, y);
      at.store(line_weights, weight);
      at.store(hollow_squared,
               gap * ag::recip(y * y + ag::max(northern.opening, 0.0) * square(x * (1 / northern.sine))));
    }
    barrier();

    // The edges of each lensing band: the inner in an even row, and the outer in an odd one.
    AG_EACH_LANE(Real, at, 0, 2 * lines * rule.piece_count) {
      const int row = int(at.index) / lines;
      const ConePiece& piece = pieces[row / 2];
      const ConeBand band = piece.band(model);
      const Line line = line_of(at, row * lines, piece.screen_side * model.observer.hemisphere);
      const double nearest_direct = piece.folds ? 0.1 : 0.01;
      const Bracket start{Real(piece.order ? 1 : nearest_direct), Real(model.outer_radius + 3 + piece.folds)};
      const double edge_radius = row % 2 ? model.outer_radius : 0;
      const auto is_beyond = [&](Real shifted_distance) {
        const Real distance = shifted_distance - piece.folds;
        const RadialMotion crossing = crossing_in(band, band.ray_at(line, distance), distance);
        return crossing.escaped || (!crossing.captured && crossing.r > edge_radius);
      };
      const Bracket edge = bisect<GeometricMean>(start, bisection_steps(piece.order), is_beyond);
      at.store(edges, clamp(ag::sqrt(edge.low * edge.high) - piece.folds, Real(-piece.reaches_inward),
                            Real(piece.reaches_outward * 1e9)));
    }
    barrier();

    AG_EACH_LANE(Real, at, 0, nodes * lines) {
      const int node = int(at.index) / lines;
      const int row_start = node * lines;
      int k = 0;
      for (int end = pieces[0].nodes; node >= end; end += pieces[k].nodes) ++k;
      const double up = pieces[k].screen_side * model.observer.hemisphere;
      const Real inner = at.load(edges + 2 * k * lines - row_start);
      const Real length = at.load(edges + (2 * k + 1) * lines - row_start) - inner;
      // Nodes lie evenly in the logarithm of the distance, from an origin that is moved away if the band starts near
      // it.
      const Real start = ag::sqrt(square(inner) + square(length * (1.0 / 12)) + 1e-30);
      const Real log_span = ag::log(1.0 + length * ag::recip(start));
      const Real from_origin = start * ag::exp(log_span * rule.gauss_rules[2 * node]);
      const Real distance = inner - start + from_origin;
      const ConeBand band = pieces[k].band(model);
      const Line line = line_of(at, row_start, up);
      const Photon ray = band.ray_at(line, distance);
      Real cos_emission_angle;
      const Real intensity = observed_intensity(model, band.cone, ray, crossing_in(band, ray, distance),
                                                band.pass_at(distance), cos_emission_angle);
      const Real line_number = at.indices() - row_start + 0.5;
      const Real reach = line.reach(distance);
      Real jacobian_times_path;
      if (is_curved) {
        const Real spread = 0.5 * ag::recip(ag::min(line_number, lines - line_number));
        jacobian_times_path = reach * mean_path(cos_emission_angle, model.longest_path, spread);
      } else {
        jacobian_times_path = ag::abs(distance) * ag::recip(ag::max(cos_emission_angle, Real(1 / model.longest_path)));
      }
      at.store(fluxes, intensity * jacobian_times_path * from_origin * log_span * rule.gauss_rules[2 * node + 1] *
                           at.load(line_weights - row_start));
      at.store(distances, up * (is_curved ? distance : reach));
    }
    barrier();

    if (is_curved)
      compare_hyperbolas(comparison, model, line_x, nodes, distances, fluxes);
    else
      comparison.compare_radial_lines(model, line_x, line_y, nodes, distances, fluxes);
    comparison.write_residuals(residuals + item * (data.phase_terms + data.amplitude_terms), sums + item);
  }
}
