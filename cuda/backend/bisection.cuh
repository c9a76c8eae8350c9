// Bisection, with the same steps as `bisect` in _core/numerics.py.
#pragma once

#include "backend/lanes.cuh"

struct Bracket {
  Real low;
  Real high;
};

struct ArithmeticMean {
  AG_FN Real operator()(Real low, Real high) const { return 0.5 * (low + high); }
};

struct GeometricMean {
  AG_FN Real operator()(Real low, Real high) const { return ag::sqrt(low * high); }
};

// Narrow a bracket round the point at which is_beyond(x) turns true.
template <class Mean, class IsBeyond> AG_FN Bracket bisect(Bracket bracket, int steps, IsBeyond is_beyond) {
  for (int step = 0; step < steps; ++step) {
    const Real middle = Mean()(bracket.low, bracket.high);
    const Mask beyond = is_beyond(middle);
    bracket.low = select(beyond, bracket.low, middle);
    bracket.high = select(beyond, middle, bracket.high);
  }
  return bracket;
}
