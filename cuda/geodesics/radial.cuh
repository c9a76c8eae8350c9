// The radial motion in Weierstrass form. docs/methods.md derives it.
// Along a ray from infinity, r^2 - dr/dtau = 2 wp(tau) - A/6, for motions of type (2) and (3) alike.
#pragma once

#include "geodesics/photon.cuh"
#include "geodesics/weierstrass.cuh"

// A quantity at the two horizons, with its divided difference (outer - inner) / (r+ - r-), which
// stays exact as the horizons merge.
struct AtHorizons {
  Real outer, inner, slope;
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

struct RadialMotion {
  Real r, sign, azimuth, delay;  // r_s, sign of p^r, I_phi, and I_t less r_o + 2 ln r_o
  Mask captured, escaped;        // the ray ended before this Mino time
};

// `gap` is (r+ - r-) / 2. Only NearExtremal uses the divided differences; otherwise they compile away.
// Rays that are `lost` count as captured.
template <bool NearExtremal>
AG_FN RadialMotion radial_motion(double a, double gap, const Photon& ray, Real tau, Mask lost) {
  const Real b2 = ray.eta + square(ray.lambda), A = a * a - b2, K = ray.eta + square(ray.lambda - a),
             C = -a * a * ray.eta;
  const Real g2 = A * A * (1.0 / 12) + C, g3 = A * (C * (1.0 / 6) - A * A * (1.0 / 216)) - 0.25 * K * K;

  // The points of the curve at which an ingoing ray would meet each horizon.
  const AtHorizons horizon{1 + gap, 1 - gap, 1.0};
  const Real mixed = a * (ray.lambda + a);
  const AtHorizons pole = horizon * Real(2.0) + (A * (1.0 / 12) - 0.5 * mixed);
  const AtHorizons pole_slope = horizon * (8.0 - mixed + 0.5 * A) + (0.5 * K - 4 * a * a);

  // Such a ray has fallen in by a Mino time of 1.2. Following it further would cost its neighbours digits.
  lost = lost || (b2 < 1.0 && tau > 1.5);
  Real step = select(lost, 1e-6, tau);
  const int halvings = halve_for_series(step, ag::sqrt(ag::abs(b2) + 20.0));
  const Laurent series(g2, g3, step);
  Weierstrass curve(g2, g3, series, step);
  AtHorizons lame = lame_series(series, pole * square(step), pole_slope * (square(step) * step)) * ag::recip(step);

  // Phi at the outer horizon changes sign when the ray falls in; wp' does so after half a period.
  Mask captured = lost, flying = !captured;
  for (int k = 0; k < halvings; ++k) {
    flying = flying && curve.slope < 0.0;
    const AtHorizons chord = (curve.slope - pole_slope) * (curve.wp - pole).inverse();
    const AtHorizons shifted_less_wp = chord * chord * Real(0.25) + (-2.0 * curve.wp - pole);
    const AtHorizons growth = shifted_less_wp * curve.double_argument();
    lame = lame * lame * growth;
    captured = captured || (flying && growth.outer <= 0.0);
    flying = flying && !captured;
  }

  const Real u = 2.0 * curve.wp - A * (1.0 / 6), r = (u * u - C) * ag::recip(K - 2.0 * curve.slope);
  captured = captured || (flying && r > 0.0 && r <= 1 + gap);
  const Mask escaped = !captured && !(flying && r > 0.0 && r < 1e12);

  const AtHorizons inverse_lame = lame.inverse(), argument = (r - horizon) * inverse_lame * inverse_lame;
  const Real log_outer = ag::log(argument.outer), log_inner = ag::log(argument.inner);
  Real log_slope = (log_outer - log_inner) * (0.5 / ag::max(gap, 1e-100));
  if (NearExtremal) {
    const Real ratio = argument.slope * ag::recip(argument.outer + argument.inner), x = square(2 * gap * ratio);
    const Real atanh_ratio = 1.0 + x * (1.0 / 3 + x * (1.0 / 5 + x * (1.0 / 7 + x * (1.0 / 9))));
    log_slope = select(x < 1e-3, 2.0 * ratio * atanh_ratio, log_slope);
  }
  return {r,
          select(u > r * r, 1.0, -1.0),
          a * (tau + log_slope),
          r - 2.0 * curve.zeta + (8.0 - A * (1.0 / 6)) * tau + 2.0 * log_slope + log_outer + log_inner,
          captured,
          escaped};
}
