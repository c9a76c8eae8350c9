// Sums over a camera's nodes. Those with `sums` work on runs of `length` nodes, and `sums` must start at zero.
#include "backend/lanes.cuh"

AG_FN i64 end_of_run(i64 run, int length, i64 count) { return (run + 1) * length < count ? (run + 1) * length : count; }

// The flux, and the flux times alpha and times beta.
AG_KERNEL first_moments(AG_RANGE, i64 count, int length, const float* flux, const double* alpha, const double* beta,
                        double* sums) {
  AG_EACH_BLOCK(run) {
    Real total = 0.0, along_alpha = 0.0, along_beta = 0.0;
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

// The visibility at (u, v) in cycles per M. An item is one target of one run, and neighbours share the run's cache.
// With `single` the terms are float32, though not their phases or the whole sum.
AG_KERNEL direct_sum(AG_RANGE, i64 count, int length, int targets, int single, const double* u, const double* v,
                     const float* flux, const double* alpha, const double* beta, double* sums) {
  AG_EACH_BLOCK(item) {
    const i64 run = item / targets, last = end_of_run(run, length, count);
    const double across = -u[item % targets], up = -v[item % targets];
    Real re = 0.0, im = 0.0;
    if (single) {
      for (i64 first = run * length; first < last; first += kSingleTerms) {
        Float some_re = 0.0f, some_im = 0.0f;
        AG_EACH_LANE(Float, at, first, first + kSingleTerms < last ? first + kSingleTerms : last) {
          Float sine, cosine;
          ag::sincos_of_turns(across * as_real(at).load(alpha) + up * as_real(at).load(beta), sine, cosine);
          const Float weight = at.load_or_zero(flux);
          some_re += weight * cosine;
          some_im += weight * sine;
        }
        re += widened(some_re);
        im += widened(some_im);
      }
    } else {
      AG_EACH_LANE(Real, at, run * length, last) {
        Real sine, cosine;
        ag::sincos(2 * kPi * (across * at.load(alpha) + up * at.load(beta)), sine, cosine);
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
    const float *term = terms + rules[3 * i], *row = table + rules[3 * i + 2];
    double total = 0, coefficient[4] = {0, 0, 0, 0};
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
