#pragma once

#include "backend/lanes.cuh"

// A line of the screen toward the unit vector (x, y): a spoke that starts `hollow` from the origin, or a hyperbola.
template <class Number> struct LineOf {
  Number x, y, hollow2;

  AG_FN Number reach(Number distance) const { return ag::sqrt(distance * distance + hollow2); }
  AG_FN void point(bool curved, Number distance, Number& alpha, Number& beta) const {
    const Number far = reach(distance);
    alpha = x * far, beta = y * (curved ? distance : far);
  }
};

typedef LineOf<Real> Line;
