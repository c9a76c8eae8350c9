// Elliptic integrals in Carlson's symmetric form (Carlson 1995, Numer. Algorithms 10, 13; DLMF 19.36),
// and complete ones by Gauss's transformation (Bulirsch 1969, Numer. Math. 13, 305).
#pragma once

#include "backend/lanes.cuh"

// The integrals R_F, R_D and R_J.
struct Carlson {
  Real rf;
  Real rd;
  Real rj;
};

// R_C(1, 1 + e) = arctan(sqrt(e)) / sqrt(e), for e >= 0.
AG_FN Real arctangent_ratio(Real e) {
  const Real series = 1.0 + e * (-1.0 / 3 + e * (1.0 / 5 + e * (-1.0 / 7 + e * (1.0 / 9 - e * (1.0 / 11)))));
  const Mask large = e > 3e-3;
  if (!any(large)) return series;
  const Real tangent = ag::sqrt(ag::max(e, Real(3e-3)));
  return select(large, ag::atan2(tangent, 1.0) * ag::recip(tangent), series);
}

// R_F for nearly equal arguments, DLMF 19.36.1.
AG_FN Real first_kind_series(Real x, Real y, Real z) {
  const Real mean = (x + y + z) * (1.0 / 3);
  const Real inverse = ag::recip(mean);
  const Real dx = (mean - x) * inverse;
  const Real dy = (mean - y) * inverse;
  const Real dz = -(dx + dy);
  const Real e2 = dx * dy - dz * dz;
  const Real e3 = dx * dy * dz;
  const Real tail = e2 * (-1.0 / 10 + e2 * (1.0 / 24 - 5.0 / 208 * e2)) +
                    e3 * (1.0 / 14 + e2 * (-3.0 / 44 + 1.0 / 16 * e2) + 3.0 / 104 * e3);
  return (1.0 + tail) * ag::sqrt(inverse);
}

// R_J for nearly equal arguments, DLMF 19.36.2.
AG_FN Real third_kind_series(Real x, Real y, Real z, Real p) {
  const Real mean = (x + y + z + 2.0 * p) * 0.2;
  const Real inverse = ag::recip(mean);
  const Real dx = (mean - x) * inverse;
  const Real dy = (mean - y) * inverse;
  const Real dz = (mean - z) * inverse;
  const Real dp = -0.5 * (dx + dy + dz);
  const Real dp2 = dp * dp;
  const Real triple = dx * dy * dz;
  const Real e2 = dx * dy + (dx + dy) * dz - 3.0 * dp2;
  const Real e3 = triple + dp * (2.0 * e2 + 4.0 * dp2);
  const Real e4 = (2.0 * triple + dp * (e2 + 3.0 * dp2)) * dp;
  const Real e5 = triple * dp2;
  const Real tail = e2 * (-3.0 / 14 + e2 * (9.0 / 88 - 1.0 / 16 * e2)) +
                    e3 * (1.0 / 6 + e2 * (-9.0 / 52 + 45.0 / 272 * e2) + 3.0 / 40 * e3) +
                    e4 * (-3.0 / 22 + 3.0 / 20 * e2 - 9.0 / 68 * e3) + e5 * (3.0 / 26 - 9.0 / 68 * e2);
  return (1.0 + tail) * inverse * ag::sqrt(inverse);
}

// R_F(x, y, z), R_D(x, y, z) and R_J(x, y, z, p) from one duplication sequence, for x <= y, z <= p.
// Each step brings the arguments four times closer together, until the series above hold. Without `AllKinds`, only R_F
// is right.
template <bool AllKinds> AG_FN Carlson carlson(Real x, Real y, Real z, Real p) {
  Real spread = (AllKinds ? p : ag::max(y, z)) - x;
  Real cubic = (p - x) * (p - y) * (p - z);
  Real sum_d = 0.0;
  Real sum_j = 0.0;
  double weight = 1;
  for (int step = 0; step < 200 && any(spread * weight > 0.03 * x); ++step) {
    const Real sqrt_x = ag::sqrt(x);
    const Real sqrt_y = ag::sqrt(y);
    const Real sqrt_z = ag::sqrt(z);
    const Real shift = sqrt_x * (sqrt_y + sqrt_z) + sqrt_y * sqrt_z;
    if (AllKinds) {
      const Real sqrt_p = ag::sqrt(p);
      const Real inverse = ag::recip((sqrt_p + sqrt_x) * (sqrt_p + sqrt_y) * (sqrt_p + sqrt_z));
      sum_d += weight * ag::recip(sqrt_z * (z + shift));
      sum_j += weight * inverse * arctangent_ratio(cubic * inverse * inverse);
      cubic *= 1.0 / 64;
      p = 0.25 * (p + shift);
    }
    x = 0.25 * (x + shift);
    y = 0.25 * (y + shift);
    z = 0.25 * (z + shift);
    weight *= 0.25;
  }
  return {first_kind_series(x, y, z), 3.0 * sum_d + weight * third_kind_series(x, y, z, z),
          6.0 * sum_j + weight * third_kind_series(x, y, z, p)};
}

// The integral of (a cos^2 + b p sin^2) / ((cos^2 + p^2 sin^2) sqrt(m^2 cos^2 + k^2 sin^2)) keeps
// its form when (m, k) go to their arithmetic and geometric means.
struct GaussTerm {
  Real a;
  Real b;
  Real p;

  // One transformation, given m k.
  AG_FN void step(Real product) {
    const Real inverse = ag::recip(p);
    const Real ratio = product * inverse;
    const Real old_a = a;
    a += b * inverse;
    b = 2.0 * (b + old_a * ratio);
    p += ratio;
  }

  // The integral over pi / 2, once m and k have both become `mean`.
  AG_FN Real limit(Real mean) const { return (a * mean + b) * ag::recip(mean * (mean + p)); }
};

// The complete integrals R_F(0, y, 1), R_D(0, y, 1) and R_J(0, y, 1, p), from one sequence of means.
template <bool AllKinds> AG_FN Carlson complete_carlson(Real y, Real p) {
  const Real sqrt_p = ag::sqrt(p);
  GaussTerm second{0.0, 1.0, 1.0};
  GaussTerm third{0.0, ag::recip(sqrt_p), sqrt_p};
  Real arithmetic = 1.0;
  Real geometric = ag::sqrt(y);
  double doubling = 1;
  for (int step = 0; step < 40; ++step) {
    const Real product = arithmetic * geometric;
    const bool is_last = !any(ag::abs(arithmetic - geometric) > 1e-8 * arithmetic);
    if (AllKinds) {
      second.step(product);
      third.step(product);
    }
    arithmetic += geometric;
    doubling *= 2;
    if (is_last) break;
    geometric = 2.0 * ag::sqrt(product);
  }
  return {kPi / 2 * doubling * ag::recip(arithmetic), 1.5 * kPi * second.limit(arithmetic),
          1.5 * kPi * third.limit(arithmetic)};
}
