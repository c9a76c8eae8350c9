// From the parameters of a model on two cones to its chi-square. All their sheets share one family of lines.
#include "inference/likelihood.cuh"
#include "geodesics/band_coordinates.cuh"

// A row of the table in _inference/cone_kernel.py. `toward` is its side of the screen for a northern observer.
struct Piece {
  int near, toward, pass, folds, inward, outward, order, nodes;

  AG_FN ConeBand sheet(const Model& m) const {
    return {m.observer,
            {m.northern.sine, (near ? 1 : -1) * m.observer.hemisphere * m.northern.cosine, m.northern.opening},
            pass,
            folds};
  }
};

AG_CALLED_FN RadialMotion meeting_on(const ConeBand& sheet, const Photon& ray, Real distance) {
  return sheet.meeting(ray, distance);
}

// The mean of min(1 / k, longest) over a cell, weighted by k, which runs evenly through `spread` of itself each way.
AG_FN Real mean_path(Real steepness, double longest, Real spread) {
  const Real middle = ag::max(steepness * longest, Real(1e-30)), half = middle * spread;
  const Real lost =
      (square(ag::max(1.0 - middle + half, Real(0.0))) - square(ag::max(1.0 - middle - half, Real(0.0)))) *
      ag::recip(4.0 * half);
  return longest * select(middle + half < 1.0, 1.0, (1.0 - lost) * ag::recip(middle));
}

// The flux on each side of a hyperbola is handed to that side's Chebyshev points, which are then summed term by term.
AG_FN void compare_hyperbolas(const Comparison& c, const Model& m, const double* line_table, int nodes,
                              const double* place, const double* flux) {
  const int lines = c.lines, terms = c.terms;
  const double reach = m.farthest + 3;
  AG_EACH_LANE(Real, at, 0, lines)
    for (int row = -2 * terms; row < 2 * nodes; ++row) {
      if (row < 0) {
        at.store(c.samples + (row + 2 * terms) * lines, Real(0.0));
        continue;
      }
      const Real distance = (row % 2 ? -1.0 : 1.0) * at.load(place + row / 2 * lines),
                 x = ag::abs(distance) * (2 / reach) - 1.0;
      if (!any(distance > 0.0)) continue;
      Real term = select(distance > 0.0, at.load(flux + row / 2 * lines), 0.0), before = term * x;
      for (double* moment = c.samples + row % 2 * terms * lines; moment < c.samples + (row % 2 + 1) * terms * lines;
           moment += lines) {
        at.store(moment, at.load(moment) + term);
        const Real next = 2.0 * x * term - before;
        before = term, term = next;
      }
    }
  barrier();
  AG_EACH_LANE(Real, at, 0, 2 * terms * lines) {
    const int point = int(at.index) / lines % terms;
    Real sum = 0.0;
    for (int k = 0; k < terms; ++k) sum += c.waves[(k + 1) * terms + point] * at.load(c.samples + (k - point) * lines);
    at.store(c.series(), sum);
  }
  barrier();
  AG_EACH_LANE(Real, at, 0, c.rows) {
    Real u, v, re = 0.0, im = 0.0;
    c.wave_of(m, at, u, v);
    for (int line = 0; line < lines; ++line)
      for (int point = 0; point < terms; ++point) {
        double alpha, beta;
        LineOf<double>{line_table[line], line_table[lines + line], line_table[2 * lines + line]}.point(
            true, reach * square(c.waves[point]), alpha, beta);
        Real across_sine, across_cosine, up_sine, up_cosine;
        ag::sincos(u * alpha, across_sine, across_cosine), ag::sincos(v * beta, up_sine, up_cosine);
        const double above = c.series()[point * lines + line], below = c.series()[(terms + point) * lines + line];
        const Real even = (above + below) * up_cosine, odd = (above - below) * up_sine;
        re += even * across_cosine - odd * across_sine, im -= even * across_sine + odd * across_cosine;
      }
    c.compare(at, re, im);
  }
}

// `rules` are the nodes and weights of each piece's Gauss rule.
AG_KERNEL cone_chi_squares(AG_RANGE, const double* models, int count, int lines, const int* table, const double* rules,
                           int terms, const double* waves, int rows, double longest, const double* east,
                           const double* north, const double* data_phase, const double* data_size, int phases,
                           int amplitudes, const int* sparse_starts, const int* sparse_columns,
                           const double* sparse_values, i64 room, double* scratch, double* residuals, double* sums) {
  const Piece* pieces = reinterpret_cast<const Piece*>(table);
  int nodes = 0;
  for (int k = 0; k < count; ++k) nodes += pieces[k].nodes;
  AG_EACH_BLOCK(item) {
    const Model& m = reinterpret_cast<const Model*>(models)[item];
    double *along_x = scratch + item * room, *along_y = along_x + lines, *hollow2 = along_y + lines,
           *width = hollow2 + lines;
    double *edges = width + lines, *place = edges + 2 * lines * count, *flux = place + nodes * lines;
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
                          flux + nodes * lines};
    const bool curved = m.northern.opening < 0;
    const double gap = square(m.observer.spin) * ag::abs(m.northern.opening);
    const auto line_of = [&](const Lanes<Real>& at, int back, double up) {
      return Line{(curved ? 1 : up) * at.load(along_x - back), up * at.load(along_y - back), at.load(hollow2 - back)};
    };

    AG_EACH_LANE(Real, at, 0, lines) {
      const Real angle = kPi / lines * (at.indices() + 0.5);
      Real x, y, share, cosine;
      if (curved) {
        ag::sincos(angle, share, cosine);
        ag::sincos(m.asymptote * cosine, x, y);
      } else {
        squeezed_spoke(m, angle, x, y, share);
      }
      at.store(along_x, x), at.store(along_y, y), at.store(width, share);
      at.store(hollow2, gap * ag::recip(y * y + ag::max(m.northern.opening, 0.0) * square(x * (1 / m.northern.sine))));
    }
    barrier();
    AG_EACH_LANE(Real, at, 0, 2 * lines * count) {
      const int row = int(at.index) / lines;
      const Piece& piece = pieces[row / 2];
      const ConeBand sheet = piece.sheet(m);
      const Line line = line_of(at, row * lines, piece.toward * m.observer.hemisphere);
      Real low = piece.order ? 1 : piece.folds ? 0.1 : 0.01, high = m.farthest + 3 + piece.folds;
      for (int step = 0; step < 18 + 4 * piece.order; ++step) {
        const Real middle = ag::sqrt(low * high), distance = middle - piece.folds;
        const RadialMotion met = meeting_on(sheet, sheet.ray_at(line, distance), distance);
        const Mask beyond = met.escaped || (!met.captured && met.r > (row % 2 ? m.farthest : 0));
        low = select(beyond, low, middle), high = select(beyond, middle, high);
      }
      at.store(edges, clamp(ag::sqrt(low * high) - piece.folds, Real(-piece.inward), Real(piece.outward * 1e9)));
    }
    barrier();
    AG_EACH_LANE(Real, at, 0, nodes * lines) {
      const int node = int(at.index) / lines, back = node * lines;
      int k = 0;
      for (int before = pieces[0].nodes; node >= before; before += pieces[k].nodes) ++k;
      const double up = pieces[k].toward * m.observer.hemisphere;
      const Real inner = at.load(edges + 2 * k * lines - back),
                 length = at.load(edges + (2 * k + 1) * lines - back) - inner;
      // Evenly in the logarithm of the distance, from an origin that is moved away if the sheet starts near it.
      const Real start = ag::sqrt(square(inner) + square(length * (1.0 / 12)) + 1e-30),
                 span = ag::log(1.0 + length * ag::recip(start));
      const Real grown = start * ag::exp(span * rules[2 * node]), distance = inner - start + grown;
      const ConeBand sheet = pieces[k].sheet(m);
      const Line line = line_of(at, back, up);
      const Photon ray = sheet.ray_at(line, distance);
      Real steepness;
      const Real light =
          shine(m, sheet.cone, ray, meeting_on(sheet, ray, distance), sheet.pass_at(distance), steepness);
      const Real from_start = at.indices() - back + 0.5, reach = line.reach(distance);
      const Real lit = curved ? reach * mean_path(steepness, m.longest_path,
                                                  0.5 * ag::recip(ag::min(from_start, lines - from_start)))
                              : ag::abs(distance) * ag::recip(ag::max(steepness, Real(1 / m.longest_path)));
      at.store(flux, light * lit * grown * span * rules[2 * node + 1] * at.load(width - back));
      at.store(place, up * (curved ? distance : reach));
    }
    barrier();
    if (curved)
      compare_hyperbolas(data, m, along_x, nodes, place, flux);
    else
      data.compare_spokes(m, along_x, along_y, nodes, place, flux);
    data.close(residuals + item * (phases + amplitudes), sums + item);
  }
}
