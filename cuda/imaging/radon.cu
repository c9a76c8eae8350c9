// Radon profiles: a node shares its flux among parallel strips by their overlap with its cell. They need no plan.
// See _imaging/radon.py.
#include "imaging/cell.cuh"

// A cell, with x across the strips and y along them. By Green's theorem, its area to the left of a line is the integral
// of min(x - line, 0) dy round it.
struct CellOnStrips {
  // For each side: its least and greatest x, half its change in y, and one over its extent in x.
  Real low[4];
  Real high[4];
  Real half_rise[4];
  Real inverse_run[4];
  Real area;
  Real left;
  Real right;

  AG_FN CellOnStrips(const Real* x, const Real* y) : area(0.0), left(x[0]), right(x[0]) {
    AG_UNROLL
    for (int k = 0; k < 4; ++k) {
      const int next = (k + 1) % 4;
      low[k] = ag::min(x[k], x[next]);
      high[k] = ag::max(x[k], x[next]);
      half_rise[k] = 0.5 * (y[next] - y[k]);
      inverse_run[k] = ag::recip(ag::max(high[k] - low[k], Real(kTiny100)));
      area += (low[k] + high[k]) * half_rise[k];
      left = ag::min(left, x[k]);
      right = ag::max(right, x[k]);
    }
  }

  // The share of its area that has x < line.
  AG_FN Real share_before(Real line) const {
    Real sum = 0.0;
    AG_UNROLL
    for (int k = 0; k < 4; ++k) {
      const Real from = ag::min(low[k] - line, Real(0.0));
      const Real to = high[k] - line;
      sum += half_rise[k] * select(to > 0.0, -from * from * inverse_run[k], from + to);
    }
    return select(line < right, clamp(sum * ag::recip(ag::max(area, Real(kTiny200))), Real(0.0), Real(1.0)), 1.0);
  }
};

// An item is a run of `length` nodes. `directions` is (angle, cosine or sine) over the width of a bin, and `profiles`
// is (copy, angle, bin). On the CPU every run needs a copy of its own.
AG_KERNEL project_cells(AG_RANGE, i64 count, i64 length, int copies, int angles, int bins, const double* directions,
                        const float* flux, NodeCells cells, double* profiles) {
  AG_EACH_BLOCK(run)
    AG_EACH_LANE(Real, at, run * length, (run + 1) * length < count ? (run + 1) * length : count) {
      const Real alpha = at.load(cells.alpha);
      const Real beta = at.load(cells.beta);
      const Real weight = at.load_or_zero(flux);
      const auto shape_row = [&](int row) { return at.load(cells.shape + row * cells.stride); };
      Real d_alpha[4];
      Real d_beta[4];
      for (int k = 0; k < 4; ++k)
        cell_corner(k, cells.shape_rows, shape_row, alpha, beta, at.load(cells.area), d_alpha[k], d_beta[k]);
      for (int angle = 0; angle < angles; ++angle) {
        const double cosine = directions[2 * angle];
        const double sine = directions[2 * angle + 1];
        double* profile = profiles + (run % copies * angles + angle) * bins;
        Real x[4];
        Real y[4];
        AG_UNROLL
        for (int k = 0; k < 4; ++k) {
          x[k] = cosine * d_alpha[k] + sine * d_beta[k];
          y[k] = cosine * d_beta[k] - sine * d_alpha[k];
        }
        const CellOnStrips cell(x, y);
        const Real centre = cosine * alpha + sine * beta + 0.5 * bins;
        const Real last = ag::min(ag::floor(centre + cell.right), Real(bins - 1.0));
        Real bin = ag::floor(centre + cell.left);
        Real before = 0.0;
        if (any(bin < 0.0)) {  // the part before the first bin is lost
          bin = ag::max(bin, Real(0.0));
          before = cell.share_before(bin - centre);
        }
        for (; any(bin <= last); bin += 1.0) {
          const Real through = cell.share_before(bin + 1.0 - centre);
          accumulate_at(profile, ag::min(bin, Real(bins - 1.0)),
                        select(bin <= last, weight * ag::max(through - before, Real(0.0)), 0.0));
          before = through;
        }
      }
    }
}
