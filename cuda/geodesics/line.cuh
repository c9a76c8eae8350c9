// The lines of the screen along which the source radius only grows. See _geodesics/band_coordinates.py.
#pragma once

#include "backend/lanes.cuh"

// A line toward the unit vector (x, y). At the distance d along it, with reach = sqrt(d^2 + offset2), a straight one
// is at (x, y) reach, and so starts sqrt(offset2) from the origin. A curved one is the hyperbola (x reach, y d).
template <class Number> struct LineOf {
  Number x;
  Number y;
  Number offset2;

  AG_FN Number reach(Number distance) const { return ag::sqrt(distance * distance + offset2); }

  AG_FN void point(bool curved, Number distance, Number& alpha, Number& beta) const {
    const Number along = reach(distance);
    alpha = x * along;
    beta = y * (curved ? distance : along);
  }
};

typedef LineOf<Real> Line;
