// The search along a line of the screen for a contour of the source radius.
#pragma once

#include "backend/bisection.cuh"

// It halves the ratio of two distances. Once they are neighbouring numbers, rounding must not lead out of the bracket.
struct ClampedGeometricMean {
  AG_FN Real operator()(Real low, Real high) const { return clamp(ag::sqrt(low * high), low, high); }
};
