// Weierstrass functions by a short series and repeated doubling of the argument (DLMF 23.9, 23.10).
// They need no roots of the cubic, so one formula serves real and complex roots alike.
#pragma once

#include "backend/lanes.cuh"

// Laurent coefficients of wp(z) = 1/z^2 + sum c_k z^(2k-2), each times step^(2k).
struct Laurent {
  Real c2;
  Real c3;
  Real c4;
  Real c5;
  Real c6;

  AG_FN Laurent(Real g2, Real g3, Real step) {
    const Real step2 = step * step;
    const Real step4 = step2 * step2;
    c2 = g2 * step4 * (1.0 / 20);
    c3 = g3 * step4 * step2 * (1.0 / 28);
    c4 = c2 * c2 * (1.0 / 3);
    c5 = c2 * c3 * (3.0 / 11);
    c6 = (2.0 * c2 * c4 + c3 * c3) * (1.0 / 13);
  }
};

// The functions wp, wp' and zeta at one argument, on the lattice with the invariants g2 and g3.
struct Weierstrass {
  Real g2;
  Real g3;
  Real wp;
  Real wp_prime;
  Real zeta;

  // Starts from the series at a small argument `step`.
  AG_FN Weierstrass(Real g2_, Real g3_, const Laurent& c, Real step) : g2(g2_), g3(g3_) {
    const Real inverse = ag::recip(step);
    const Real inverse2 = inverse * inverse;
    wp = inverse2 * (1.0 + (c.c2 + c.c3 + c.c4 + c.c5 + c.c6));
    wp_prime = inverse2 * inverse * (-2.0 + (2.0 * c.c2 + 4.0 * c.c3 + 6.0 * c.c4 + 8.0 * c.c5 + 10.0 * c.c6));
    zeta = inverse *
           (1.0 - (c.c2 * (1.0 / 3) + c.c3 * (1.0 / 5) + c.c4 * (1.0 / 7) + c.c5 * (1.0 / 9) + c.c6 * (1.0 / 11)));
  }

  // Doubles the argument, and returns 1 / wp' at the old one. The cubic stands for wp'^2 throughout:
  // were wp' fed back, its rounding would move the point onto another curve.
  AG_FN Real double_argument() {
    const Real wp2 = wp * wp;
    const Real inverse_cubic = ag::recip((4.0 * wp2 - g2) * wp - g3);
    const Real inverse_wp_prime = wp_prime * inverse_cubic;
    const Real tangent = (6.0 * wp2 - 0.5 * g2) * inverse_wp_prime;  // wp'' / wp'
    const Real doubled_wp = (square(wp2 + 0.25 * g2) + 2.0 * g3 * wp) * inverse_cubic;
    wp_prime = tangent * (wp - doubled_wp) - wp_prime;
    zeta = 2.0 * zeta + 0.5 * tangent;
    wp = doubled_wp;
    return inverse_wp_prime;
  }
};

// Halves `argument` until rate * argument suits the series above. Returns how many times.
AG_FN int halve_for_series(Real& argument, Real rate) {
  int halvings = 0;
  for (; halvings < 60 && any(argument * rate > 0.5); ++halvings) argument *= 0.5;
  return halvings;
}

// step * Phi(step), where Phi(z) = sigma(z + p) exp(-zeta(p) z) / (sigma(z) sigma(p)) solves Lame's equation.
// Its logarithm is the integral of the third kind. `wp` and `wp_prime` are at p, times step^2 and step^3.
template <class Value> AG_FN Value lame_series(const Laurent& c, Value wp, Value wp_prime) {
  const Real c2 = 2.0 * c.c2;
  const Real c3 = 2.0 * c.c3;
  const Real c4 = 2.0 * c.c4;
  const Real c5 = 2.0 * c.c5;
  const Value f2 = wp * Real(-1.0 / 2);
  const Value f3 = wp_prime * Real(-1.0 / 6);
  const Value f4 = (wp * f2 + c2) * Real(1.0 / 4);
  const Value f5 = wp * f3 * Real(1.0 / 10);
  const Value f6 = (wp * f4 + f2 * c2 + c3) * Real(1.0 / 18);
  const Value f7 = (wp * f5 + f3 * c2) * Real(1.0 / 28);
  const Value f8 = (wp * f6 + f4 * c2 + f2 * c3 + c4) * Real(1.0 / 40);
  const Value f9 = (wp * f7 + f5 * c2 + f3 * c3) * Real(1.0 / 54);
  const Value f10 = (wp * f8 + f6 * c2 + f4 * c3 + f2 * c4 + c5) * Real(1.0 / 70);
  const Value f11 = (wp * f9 + f7 * c2 + f5 * c3 + f3 * c4) * Real(1.0 / 88);
  return f11 + f10 + f9 + f8 + f7 + f6 + f5 + f4 + f3 + f2 + Real(1.0);
}
