// Setting up the Matern operator: its tensor, its stencil, and the stencils of the coarser grids.
// See _matern/tensor.py and _matern/operator.py.
#include "backend/lanes.cuh"
#include "matern/stencil.cuh"

AG_FN Real eighth_power(Real x) { return square(square(square(x))); }

// These two are described in _matern/tensor.py.
struct TensorSettings {
  double edge;
  double omega_slope;
  double iota_slope;
  int given;
  double periods;
  double along;
  double across;
  double opening;
};

struct Tensor {
  double* lambda0;
  double* lambda1;
  double* lambda2;
  double* angle;
  double* vx;
  double* vy;
  double* shortest;
};

// The tensor Lambda = sum over k of lambda_k^2 u_k u_k^T, with u_0 = (1, vx, vy) and u_1 at `angle` from +x:
// Cardenas-Avendano, Lupsasca & Zhu (2023), Sec. III E, eq:Metric. Outside the horizon, with iota = -u^r / u^t,
//     lambda0 = periods 2 pi / (Omega^8 + (iota / r)^8 + (Omega_K / 4)^8)^(1/8),   Omega_K = 1 / (r^1.5 + 1),
//     lambda1 = along r,   lambda2 = across lambda1,   angle = phi - 90 degrees + opening.
// u^t, u^r and Omega are the flow's at the greater of r and `edge`, inside which they go on with the given slopes to a
// flat, isotropic centre. Bit k of `given` says that field k of `out` holds a user's values already.
AG_KERNEL tensor_at(AG_RANGE, TensorSettings settings, const double* xs, const double* ys, const double* u_t,
                    const double* u_r, const double* omegas, Tensor out) {
  const double edge = settings.edge;
  AG_EACH(Real, at) {
    const Real x = at.load(xs);
    const Real y = at.load(ys);
    const Real r = ag::sqrt(x * x + y * y);
    const Real s2 = square(ag::min(r * (1 / edge), Real(1.0)));
    const Real radius = select(r < edge, edge / 8 * (3.0 + s2 * (6.0 - s2)), r);
    const Real fade = s2 * (2.0 - s2);
    const Real depth = ag::min(r - edge, Real(0.0)) * s2 * s2;
    const Real omega = at.load(omegas) + settings.omega_slope * depth;
    const Real infall_rate = (settings.iota_slope * depth - at.load(u_r) / at.load(u_t)) * fade / radius;
    const Real slowest = 0.25 / (radius * ag::sqrt(radius) + 1.0);
    const Real rate =
        ag::sqrt(ag::sqrt(ag::sqrt(eighth_power(omega) + eighth_power(infall_rate) + eighth_power(slowest))));
    const Real major = settings.given & 2 ? at.load(out.lambda1) : settings.along * radius;
    const Real minor = settings.given & 4 ? at.load(out.lambda2) : settings.across * major;
    const Real opening = settings.given & 8 ? at.load(out.angle) : Real(settings.opening);
    if (!(settings.given & 1)) at.store(out.lambda0, settings.periods * 2 * kPi / rate);
    at.store(out.lambda1, ag::sqrt(fade * major * major + (1.0 - fade) * minor * minor));
    at.store(out.lambda2, minor);
    at.store(out.angle, ag::atan2(y, select(r > 0.0, x, 1.0)) + (opening - 90.0) * (kPi / 180));
    at.store(out.vx, -x * infall_rate - y * omega);
    at.store(out.vy, -y * infall_rate + x * omega);
    at.store(out.shortest, ag::min(major, minor));
  }
}

// `components` is (tt, tx, ty, xx, xy, yy), each `count` long. The amplitude of the noise in eq:inoisy is
// N |Lambda|^(1/4) / sqrt(cell_volume), with N^2 = 8 pi.
AG_KERNEL tensor_components(AG_RANGE, i64 count, double cell_volume, const double* lambda0, const double* lambda1,
                            const double* lambda2, const double* angle, const double* vx, const double* vy,
                            double* components, float* amplitude) {
  AG_EACH(Real, at) {
    const Real time = at.load(lambda0);
    const Real along = at.load(lambda1);
    const Real across = at.load(lambda2);
    const Real tt = time * time;
    const Real major = along * along;
    const Real minor = across * across;
    const Real v_x = at.load(vx);
    const Real v_y = at.load(vy);
    Real sine;
    Real cosine;
    ag::sincos(at.load(angle), sine, cosine);
    at.store(components, tt);
    at.store(components + count, tt * v_x);
    at.store(components + 2 * count, tt * v_y);
    at.store(components + 3 * count, tt * v_x * v_x + major * cosine * cosine + minor * sine * sine);
    at.store(components + 4 * count, tt * v_x * v_y + (major - minor) * cosine * sine);
    at.store(components + 5 * count, tt * v_y * v_y + major * sine * sine + minor * cosine * cosine);
    at.store(amplitude, ag::sqrt(8 * kPi / cell_volume * time * along * across));
  }
}

AG_FN int wrapped(int index, int count) { return index < 0 ? index + count : index < count ? index : index - count; }

// The offsets of a cell's k-th forward neighbour, as `Stencil` lists them.
AG_FN int row_ahead(int k) { return k > 0; }
AG_FN int column_ahead(int k) { return k ? k - 2 : 1; }

// The stencil is the gradient of the sum of g^T Lambda g over the nodes, averaged over all one-sided differences g.
// `components` covers the grid and one more ring of nodes.
AG_KERNEL fill_stencil(AG_RANGE, int rows, int columns, int periodic, double dx, double dy, const double* components,
                       float* table) {
  enum { tt, tx, ty, xx, xy, yy };
  AG_EACH_BLOCK(row)
    AG_EACH_THREAD(column, columns) {
      const auto at = [&](int component, int i, int j) {
        i += int(row);
        j += column;
        if (periodic) {
          i = wrapped(i, rows);
          j = wrapped(j, columns);
        }
        return components[(i64(component) * (rows + 2) + i + 1) * (columns + 2) + j + 1];
      };
      const auto coupling = [&](int i, int j) {
        if (i && j) return -i * j * (at(xy, i, 0) + at(xy, 0, j)) / (4 * dx * dy);
        return -(at(i ? xx : yy, 0, 0) + at(i ? xx : yy, i, j)) / (2 * square(i ? dx : dy));
      };
      const auto is_inside = [&](int i, int j) {
        return periodic || (row + i >= 0 && row + i < rows && column + j >= 0 && column + j < columns);
      };
      Stencil& cell = reinterpret_cast<Stencil*>(table)[row * columns + column];
      double row_sum = 1;
      AG_UNROLL
      for (int k = 0; k < 4; ++k) {
        const int i = row_ahead(k);
        const int j = column_ahead(k);
        const int drift = i ? tx : ty;
        const double ahead = coupling(i, j);
        cell.symmetric[k] = is_inside(i, j) ? float(ahead) : 0.0f;
        cell.skew[k] =
            (i && j) || !is_inside(i, j) ? 0.0f : float(-(at(drift, 0, 0) + at(drift, i, j)) / (2 * (i ? dx : dy)));
        row_sum -= (is_inside(i, j) ? 0.0 : ahead) + (is_inside(-i, -j) ? 0.0 : coupling(-i, -j));
      }
      cell.row_sum = float(row_sum);
      cell.time = float(at(tt, 0, 0));
    }
}

// Galerkin's coarse stencil. Along each axis a coarse node has three children, and `shares` is (node, child, the
// child's neighbour, 4): what that coupling adds to the node's own three couplings, and to its row sum.
AG_KERNEL coarsen(AG_RANGE, int columns, int fine_rows, int fine_columns, const int* row_children,
                  const double* row_shares, const int* column_children, const double* column_shares, const float* table,
                  float* coarse_table) {
  const Stencil* fine = reinterpret_cast<const Stencil*>(table);
  AG_EACH_BLOCK(row)
    AG_EACH_THREAD(column, columns) {
      double symmetric[4] = {0, 0, 0, 0};
      double skew[4] = {0, 0, 0, 0};
      double row_sum = 0;
      double time = 0;
      for (int child = 0; child < 9; ++child) {
        const int i = row_children[3 * row + child / 3];
        const int j = column_children[3 * column + child % 3];
        const double* down = row_shares + 12 * (3 * row + child / 3);
        const double* across = column_shares + 12 * (3 * column + child % 3);
        const auto add = [&](int di, int dj, double real, double imaginary) {
          const double* by_row = down + 4 * (di + 1);
          const double* by_column = across + 4 * (dj + 1);
          AG_UNROLL
          for (int k = 0; k < 4; ++k) {
            const double share = by_row[row_ahead(k) + 1] * by_column[column_ahead(k) + 1];
            symmetric[k] += share * real;
            skew[k] += share * imaginary;
          }
          row_sum += by_row[3] * by_column[3] * real;
        };
        const Stencil& here = fine[i64(i) * fine_columns + j];
        double diagonal = here.row_sum;
        for (int k = 0; k < 4; ++k) {
          const int di = row_ahead(k);
          const int dj = column_ahead(k);
          const Stencil& behind = fine[i64(wrapped(i - di, fine_rows)) * fine_columns + wrapped(j - dj, fine_columns)];
          add(di, dj, here.symmetric[k], here.skew[k]);
          add(-di, -dj, behind.symmetric[k], -behind.skew[k]);
          diagonal -= double(here.symmetric[k]) + behind.symmetric[k];
        }
        add(0, 0, diagonal, 0);
        // Lumping the time term keeps it diagonal, and can only make the operator more positive.
        time += down[7] * across[7] * here.time;
      }
      Stencil& cell = reinterpret_cast<Stencil*>(coarse_table)[row * columns + column];
      AG_UNROLL
      for (int k = 0; k < 4; ++k) {
        cell.symmetric[k] = float(symmetric[k]);
        cell.skew[k] = float(skew[k]);
      }
      cell.row_sum = float(row_sum);
      cell.time = float(time);
    }
}
