// The search along a line of the screen for a contour of the source radius.
#pragma once

#include "backend/lanes.cuh"

struct Bracket {
  Real low;
  Real high;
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

// It halves the ratio of two distances. Once they are neighbouring numbers, rounding must not lead out of the bracket.
struct ClampedGeometricMean {
  AG_FN Real operator()(Real low, Real high) const { return clamp(ag::sqrt(low * high), low, high); }
};
