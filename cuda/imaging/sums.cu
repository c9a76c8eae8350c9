// Sums over a camera's nodes. Those with `sums` work on runs of `length` nodes, and `sums` must start at zero.
// See _imaging/sums.py.
#include "backend/lanes.cuh"

AG_FN i64 end_of_run(i64 run, int length, i64 count) { return (run + 1) * length < count ? (run + 1) * length : count; }

// The flux, and the flux times alpha and times beta.
AG_KERNEL first_moments(AG_RANGE, i64 count, int length, const float* flux, const double* alpha, const double* beta,
                        double* sums) {
  AG_EACH_BLOCK(run) {
    Real total = 0.0;
    Real along_alpha = 0.0;
    Real along_beta = 0.0;
    AG_EACH_LANE(Real, at, run * length, end_of_run(run, length, count)) {
      const Real weight = at.load_or_zero(flux);
      total += weight;
      along_alpha += weight * at.load(alpha);
      along_beta += weight * at.load(beta);
    }
    accumulate(sums + 3 * run, lane_sum(total));
    accumulate(sums + 3 * run + 1, lane_sum(along_alpha));
    accumulate(sums + 3 * run + 2, lane_sum(along_beta));
  }
}

constexpr int kSingleTerms = 256;  // few enough for a float32 sum: at most 64 a lane

// The visibility V = sum of flux exp(-2 pi i (u alpha + v beta)), at (u, v) in cycles per M.
// An item is one baseline of one run, and neighbours share the run's cache.
// With `single` the terms are float32, though not their phases or the whole sum.
AG_KERNEL direct_sum(AG_RANGE, i64 count, int length, int baselines, int single, const double* u, const double* v,
                     const float* flux, const double* alpha, const double* beta, double* sums) {
  AG_EACH_BLOCK(item) {
    const i64 run = item / baselines;
    const i64 last = end_of_run(run, length, count);
    const double minus_u = -u[item % baselines];
    const double minus_v = -v[item % baselines];
    Real re = 0.0;
    Real im = 0.0;
    if (single) {
      for (i64 first = run * length; first < last; first += kSingleTerms) {
        Float partial_re = 0.0f;
        Float partial_im = 0.0f;
        AG_EACH_LANE(Float, at, first, first + kSingleTerms < last ? first + kSingleTerms : last) {
          Float sine;
          Float cosine;
          ag::sincos_of_turns(minus_u * as_real(at).load(alpha) + minus_v * as_real(at).load(beta), sine, cosine);
          const Float weight = at.load_or_zero(flux);
          partial_re += weight * cosine;
          partial_im += weight * sine;
        }
        re += widened(partial_re);
        im += widened(partial_im);
      }
    } else {
      AG_EACH_LANE(Real, at, run * length, last) {
        Real sine;
        Real cosine;
        ag::sincos(2 * kPi * (minus_u * at.load(alpha) + minus_v * at.load(beta)), sine, cosine);
        const Real weight = at.load_or_zero(flux);
        re += weight * cosine;
        im += weight * sine;
      }
    }
    accumulate(sums + 2 * item, lane_sum(re));
    accumulate(sums + 2 * item + 1, lane_sum(im));
  }
}

// For each Gauss rule, the sum of its terms and the size of their Legendre coefficients at two degrees.
// A rule is (first term, terms, start in `table`), and the table holds four polynomials at each of its nodes.
AG_KERNEL null_rules(AG_RANGE, const i64* rules, const float* table, const float* terms, float* sizes) {
  AG_EACH_ITEM(i) {
    const float* term = terms + rules[3 * i];
    const float* row = table + rules[3 * i + 2];
    double total = 0;
    double coefficient[4] = {0, 0, 0, 0};
    for (int j = 0; j < rules[3 * i + 1]; ++j) {
      total += term[j];
      AG_UNROLL
      for (int k = 0; k < 4; ++k) coefficient[k] += double(term[j]) * row[4 * j + k];
    }
    sizes[3 * i] = float(total);
    AG_UNROLL
    for (int k = 0; k < 2; ++k)
      sizes[3 * i + 1 + k] = float(ag::sqrt(square(coefficient[2 * k]) + square(coefficient[2 * k + 1])));
  }
}
