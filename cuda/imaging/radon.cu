// Radon profiles: each node's flux, shared among parallel strips by their overlap with its cell. They need no plan.
#include "imaging/cell.cuh"

// The area of a cell to the left of a line, by Green's theorem: the integral of min(x - line, 0) dy round it.
struct Outline {
  Real low[4], high[4], rise[4], inverse_run[4], area, left, right;

  AG_FN Outline(const Real* x, const Real* y) : area(0.0), left(x[0]), right(x[0]) {
    AG_UNROLL
    for (int k = 0; k < 4; ++k) {
      const int next = (k + 1) % 4;
      low[k] = ag::min(x[k], x[next]), high[k] = ag::max(x[k], x[next]), rise[k] = 0.5 * (y[next] - y[k]);
      inverse_run[k] = ag::recip(ag::max(high[k] - low[k], Real(1e-100)));
      area += (low[k] + high[k]) * rise[k], left = ag::min(left, x[k]), right = ag::max(right, x[k]);
    }
  }

  AG_FN Real share_before(Real line) const {
    Real sum = 0.0;
    AG_UNROLL
    for (int k = 0; k < 4; ++k) {
      const Real from = ag::min(low[k] - line, Real(0.0)), to = high[k] - line;
      sum += rise[k] * select(to > 0.0, -from * from * inverse_run[k], from + to);
    }
    return select(line < right, clamp(sum * ag::recip(ag::max(area, Real(1e-200))), Real(0.0), Real(1.0)), 1.0);
  }
};

// An item is a run of `length` nodes. `directions` is (angle, cosine or sine) over the width of a bin, and `profiles`
// is (copy, angle, bin). On the CPU every run needs a copy of its own.
AG_KERNEL project_cells(AG_RANGE, i64 count, i64 length, int copies, int angles, int bins, const double* directions,
                        const float* flux, const double* alphas, const double* betas, const float* area, int rows,
                        i64 stride, const float* shape, double* profiles) {
  AG_EACH_BLOCK(run)
    AG_EACH_LANE(Real, at, run * length, (run + 1) * length < count ? (run + 1) * length : count) {
      const Real alpha = at.load(alphas), beta = at.load(betas), weight = at.load_or_zero(flux);
      Real a[4], b[4];
      for (int k = 0; k < 4; ++k)
        cell_corner(
            k, rows, [&](int row) { return at.load(shape + row * stride); }, alpha, beta, at.load(area), a[k], b[k]);
      for (int angle = 0; angle < angles; ++angle) {
        const double cosine = directions[2 * angle], sine = directions[2 * angle + 1];
        double* profile = profiles + (run % copies * angles + angle) * bins;
        Real x[4], y[4];
        AG_UNROLL
        for (int k = 0; k < 4; ++k) x[k] = cosine * a[k] + sine * b[k], y[k] = cosine * b[k] - sine * a[k];
        const Outline cell(x, y);
        const Real centre = cosine * alpha + sine * beta + 0.5 * bins;
        const Real last = ag::min(ag::floor(centre + cell.right), Real(bins - 1.0));
        Real bin = ag::floor(centre + cell.left), before = 0.0;
        if (any(bin < 0.0)) bin = ag::max(bin, Real(0.0)), before = cell.share_before(bin - centre);
        for (; any(bin <= last); bin += 1.0) {
          const Real through = cell.share_before(bin + 1.0 - centre);
          accumulate_at(profile, ag::min(bin, Real(bins - 1.0)),
                        select(bin <= last, weight * ag::max(through - before, Real(0.0)), 0.0));
          before = through;
        }
      }
    }
}
