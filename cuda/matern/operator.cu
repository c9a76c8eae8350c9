// Setting up the Matern operator: its tensor, its stencil, and the stencils of the coarser grids.
#include "backend/lanes.cuh"
#include "matern/stencil.cuh"

AG_FN Real eighth_power(Real x) { return square(square(square(x))); }

// Lambda of eq:inoisy. u^t, u^r and Omega are the flow's at the greater of r and `edge`, inside which they go on with
// the given slopes. Bit k of `given` says that the k-th of the four results holds a user's values already.
AG_KERNEL tensor_at(AG_RANGE, double edge, double omega_slope, double iota_slope, int given, double periods,
                    double along, double across, double opening, const double* xs, const double* ys, const double* u_t,
                    const double* u_r, const double* omegas, double* lambda0, double* lambda1, double* lambda2,
                    double* angle, double* vx, double* vy, double* shortest) {
  AG_EACH(Real, at) {
    const Real x = at.load(xs), y = at.load(ys), r = ag::sqrt(x * x + y * y),
               s2 = square(ag::min(r * (1 / edge), Real(1.0)));
    const Real radius = select(r < edge, edge / 8 * (3.0 + s2 * (6.0 - s2)), r), fade = s2 * (2.0 - s2);
    const Real depth = ag::min(r - edge, Real(0.0)) * s2 * s2, omega = at.load(omegas) + omega_slope * depth;
    const Real inward = (iota_slope * depth - at.load(u_r) / at.load(u_t)) * fade / radius;
    const Real slowest = 0.25 / (radius * ag::sqrt(radius) + 1.0);
    const Real rate = ag::sqrt(ag::sqrt(ag::sqrt(eighth_power(omega) + eighth_power(inward) + eighth_power(slowest))));
    const Real major = given & 2 ? at.load(lambda1) : along * radius,
               minor = given & 4 ? at.load(lambda2) : across * major;
    const Real tilt = given & 8 ? at.load(angle) : Real(opening);
    if (!(given & 1)) at.store(lambda0, periods * 2 * kPi / rate);
    at.store(lambda1, ag::sqrt(fade * major * major + (1.0 - fade) * minor * minor));
    at.store(lambda2, minor);
    at.store(angle, ag::atan2(y, select(r > 0.0, x, 1.0)) + (tilt - 90.0) * (kPi / 180));
    at.store(vx, -x * inward - y * omega);
    at.store(vy, -y * inward + x * omega);
    at.store(shortest, ag::min(major, minor));
  }
}

// `parts` is (tt, tx, ty, xx, xy, yy), each `count` long.
AG_KERNEL tensor_parts(AG_RANGE, i64 count, double cell, const double* lambda0, const double* lambda1,
                       const double* lambda2, const double* angle, const double* vxs, const double* vys, double* parts,
                       float* amplitude) {
  AG_EACH(Real, at) {
    const Real time = at.load(lambda0), along = at.load(lambda1), across = at.load(lambda2);
    const Real tt = time * time, major = along * along, minor = across * across, vx = at.load(vxs), vy = at.load(vys);
    Real sine, cosine;
    ag::sincos(at.load(angle), sine, cosine);
    at.store(parts, tt);
    at.store(parts + count, tt * vx);
    at.store(parts + 2 * count, tt * vy);
    at.store(parts + 3 * count, tt * vx * vx + major * cosine * cosine + minor * sine * sine);
    at.store(parts + 4 * count, tt * vx * vy + (major - minor) * cosine * sine);
    at.store(parts + 5 * count, tt * vy * vy + major * sine * sine + minor * cosine * cosine);
    at.store(amplitude, ag::sqrt(8 * kPi / cell * time * along * across));
  }
}

AG_FN int wrapped(int index, int count) { return index < 0 ? index + count : index < count ? index : index - count; }
AG_FN int row_ahead(int k) { return k > 0; }
AG_FN int column_ahead(int k) { return k ? k - 2 : 1; }

// `parts` covers the grid and one more ring of nodes.
AG_KERNEL fill_stencil(AG_RANGE, int rows, int columns, int periodic, double dx, double dy, const double* parts,
                       float* table) {
  enum { tt, tx, ty, xx, xy, yy };
  AG_EACH_BLOCK(row)
    AG_EACH_THREAD(column, columns) {
      const auto at = [&](int part, int i, int j) {
        i += int(row), j += column;
        if (periodic) i = wrapped(i, rows), j = wrapped(j, columns);
        return parts[(i64(part) * (rows + 2) + i + 1) * (columns + 2) + j + 1];
      };
      const auto coupling = [&](int i, int j) {
        if (i && j) return -i * j * (at(xy, i, 0) + at(xy, 0, j)) / (4 * dx * dy);
        return -(at(i ? xx : yy, 0, 0) + at(i ? xx : yy, i, j)) / (2 * square(i ? dx : dy));
      };
      const auto inside = [&](int i, int j) {
        return periodic || (row + i >= 0 && row + i < rows && column + j >= 0 && column + j < columns);
      };
      Stencil& cell = reinterpret_cast<Stencil*>(table)[row * columns + column];
      double row_sum = 1;
      AG_UNROLL
      for (int k = 0; k < 4; ++k) {
        const int i = row_ahead(k), j = column_ahead(k), drift = i ? tx : ty;
        const double ahead = coupling(i, j);
        cell.symmetric[k] = inside(i, j) ? float(ahead) : 0.0f;
        cell.skew[k] =
            (i && j) || !inside(i, j) ? 0.0f : float(-(at(drift, 0, 0) + at(drift, i, j)) / (2 * (i ? dx : dy)));
        row_sum -= (inside(i, j) ? 0.0 : ahead) + (inside(-i, -j) ? 0.0 : coupling(-i, -j));
      }
      cell.row_sum = float(row_sum), cell.time = float(at(tt, 0, 0));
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
      double symmetric[4] = {0, 0, 0, 0}, skew[4] = {0, 0, 0, 0}, row_sum = 0, time = 0;
      for (int child = 0; child < 9; ++child) {
        const int i = row_children[3 * row + child / 3], j = column_children[3 * column + child % 3];
        const double *down = row_shares + 12 * (3 * row + child / 3),
                     *across = column_shares + 12 * (3 * column + child % 3);
        const auto add = [&](int di, int dj, double real, double imaginary) {
          const double *by_row = down + 4 * (di + 1), *by_column = across + 4 * (dj + 1);
          AG_UNROLL
          for (int k = 0; k < 4; ++k) {
            const double share = by_row[row_ahead(k) + 1] * by_column[column_ahead(k) + 1];
            symmetric[k] += share * real, skew[k] += share * imaginary;
          }
          row_sum += by_row[3] * by_column[3] * real;
        };
        const Stencil& here = fine[i64(i) * fine_columns + j];
        double diagonal = here.row_sum;
        for (int k = 0; k < 4; ++k) {
          const int di = row_ahead(k), dj = column_ahead(k);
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
      for (int k = 0; k < 4; ++k) cell.symmetric[k] = float(symmetric[k]), cell.skew[k] = float(skew[k]);
      cell.row_sum = float(row_sum), cell.time = float(time);
    }
}
