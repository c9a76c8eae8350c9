// The radial motion of a null geodesic that reaches infinity, in Weierstrass form. It is the solution of the paper's
// App. A 2, but needs no roots of R(r) and has one case for its types (2) and (3). docs/methods.md derives it.
#pragma once

#include "geodesics/photon.cuh"
#include "geodesics/weierstrass.cuh"

constexpr double kHarmlessMinoTime = 1e-6;  // for a ray that is known to miss
constexpr double kLargestRadius = 1e12;     // a ray beyond it has escaped

// A quantity at the two horizons, with its divided difference (outer - inner) / (r+ - r-) as `slope`. The arithmetic
// carries that along, so that it stays exact as the horizons merge.
struct AtHorizons {
  Real outer;
  Real inner;
  Real slope;

  friend AG_FN AtHorizons operator+(AtHorizons f, AtHorizons g) {
    return {f.outer + g.outer, f.inner + g.inner, f.slope + g.slope};
  }
  friend AG_FN AtHorizons operator+(AtHorizons f, Real c) { return {f.outer + c, f.inner + c, f.slope}; }
  friend AG_FN AtHorizons operator*(AtHorizons f, Real c) { return {f.outer * c, f.inner * c, f.slope * c}; }
  friend AG_FN AtHorizons operator-(Real c, AtHorizons f) { return {c - f.outer, c - f.inner, -f.slope}; }
  friend AG_FN AtHorizons operator*(AtHorizons f, AtHorizons g) {
    return {f.outer * g.outer, f.inner * g.inner, f.outer * g.slope + f.slope * g.inner};
  }
  AG_FN AtHorizons inverse() const {
    const Real both = ag::recip(outer * inner);
    return {inner * both, outer * both, -slope * both};
  }
};

// Where a ray is after some Mino time, traced back from the observer.
struct RadialMotion {
  Real r;         // eq:SourceRadius2 and eq:SourceRadius3, in one form
  Real sign;      // of p^r
  Real I_phi;     // eq:Iphi
  Real I_t;       // eq:It, less r_o + 2 ln r_o as in eq:RenormalizedTime
  Mask captured;  // the ray reached the horizon before this Mino time
  Mask escaped;   // or it reached infinity
};

// Write eq:RadialPotential as R = r^4 + A r^2 + 2 K r + C. With the invariants g2 = A^2/12 + C and
// g3 = A C/6 - A^3/216 - K^2/4,
//     u = r^2 - dr/dtau = 2 wp(tau) - A/6,   r = (u^2 - C) / (K - 2 wp'(tau)),
//     I_phi = a (tau + [L]),   I_t - r_o - 2 ln r_o = r - 2 zeta(tau) + (8 - A/6) tau + 2 [L] + L+ + L-,
// where L = ln((r - r_horizon) / Phi^2) at each horizon, and [L] = (L+ - L-) / (r+ - r-). The functions start from
// their series at tau / 2^k, and their argument is then doubled k times, with
//     Phi(2 tau) = Phi(tau)^2 (wp(tau + p) - wp(tau)) / wp'(tau).
//
// `gap` is (r+ - r-) / 2. Only NearExtremal uses the divided differences; otherwise they compile away.
// Rays that are `lost` count as captured.
template <bool NearExtremal>
AG_FN RadialMotion radial_motion(double a, double gap, const Photon& ray, Real tau, Mask lost) {
  const Real b2 = ray.eta + square(ray.lambda);
  const Real A = a * a - b2;
  const Real K = ray.eta + square(ray.lambda - a);
  const Real C = -a * a * ray.eta;
  const Real g2 = A * A * (1.0 / 12) + C;
  const Real g3 = A * (C * (1.0 / 6) - A * A * (1.0 / 216)) - 0.25 * K * K;

  // wp and wp' at the points p of the curve at which an ingoing ray would meet each horizon.
  const AtHorizons horizon{1 + gap, 1 - gap, 1.0};
  const Real spin_term = a * (ray.lambda + a);
  const AtHorizons pole = horizon * Real(2.0) + (A * (1.0 / 12) - 0.5 * spin_term);
  const AtHorizons pole_prime = horizon * (8.0 - spin_term + 0.5 * A) + (0.5 * K - 4 * a * a);

  // Such a ray has fallen in by a Mino time of 1.2. Following it further would cost its neighbours digits.
  lost = lost || (b2 < 1.0 && tau > 1.5);
  Real step = select(lost, kHarmlessMinoTime, tau);
  const int halvings = halve_for_series(step, ag::sqrt(ag::abs(b2) + 20.0));
  const Laurent series(g2, g3, step);
  Weierstrass curve(g2, g3, series, step);
  AtHorizons lame = lame_series(series, pole * square(step), pole_prime * (square(step) * step)) * ag::recip(step);

  // Phi at the outer horizon changes sign when the ray falls in; wp' does so after half a period.
  Mask captured = lost;
  Mask flying = !captured;
  for (int k = 0; k < halvings; ++k) {
    flying = flying && curve.wp_prime < 0.0;
    const AtHorizons chord = (curve.wp_prime - pole_prime) * (curve.wp - pole).inverse();
    const AtHorizons shifted_less_wp = chord * chord * Real(0.25) + (-2.0 * curve.wp - pole);  // wp(tau + p) - wp(tau)
    const AtHorizons growth = shifted_less_wp * curve.double_argument();
    lame = lame * lame * growth;
    captured = captured || (flying && growth.outer <= 0.0);
    flying = flying && !captured;
  }

  const Real u = 2.0 * curve.wp - A * (1.0 / 6);
  const Real r = (u * u - C) * ag::recip(K - 2.0 * curve.wp_prime);
  captured = captured || (flying && r > 0.0 && r <= 1 + gap);
  const Mask escaped = !captured && !(flying && r > 0.0 && r < kLargestRadius);

  const AtHorizons inverse_lame = lame.inverse();
  const AtHorizons exp_L = (r - horizon) * inverse_lame * inverse_lame;
  const Real L_outer = ag::log(exp_L.outer);
  const Real L_inner = ag::log(exp_L.inner);
  Real L_slope = (L_outer - L_inner) * (0.5 / ag::max(gap, kTiny100));
  if (NearExtremal) {
    // Where the two logarithms are close, their difference comes from the series of artanh.
    const Real ratio = exp_L.slope * ag::recip(exp_L.outer + exp_L.inner);
    const Real x = square(2 * gap * ratio);
    const Real atanh_ratio = 1.0 + x * (1.0 / 3 + x * (1.0 / 5 + x * (1.0 / 7 + x * (1.0 / 9))));
    L_slope = select(x < 1e-3, 2.0 * ratio * atanh_ratio, L_slope);
  }
  return {r,
          select(u > r * r, 1.0, -1.0),
          a * (tau + L_slope),
          r - 2.0 * curve.zeta + (8.0 - A * (1.0 / 6)) * tau + 2.0 * L_slope + L_outer + L_inner,
          captured,
          escaped};
}
