// The paper's family of flows, which mixes sub-Keplerian orbits with radial infall.
#pragma once

#include "fluid/momentum.cuh"

// The orbits have ell = xi ell_Kepler(r), and inside the ISCO they plunge with its energy and angular momentum:
//     ell_Kepler = (r^2 + a^2 - 2 a sqrt(r)) / (sqrt(r) (r - 2) + a),
//     plunge^2 = c1 x + c2 x^2 + c3 x^3,   x = max(1/r - 1/r_ms, 0),     fall = sqrt(2 r (r^2 + a^2)) / r^2,
//     u^r = -beta_r plunge - (1 - beta_r) fall,
//     Omega = (2a/r + w Delta) / g_phph,   w = beta_phi ell / (g_phph - 2 a ell / r),
//     u^t = sqrt[(Delta + (r u^r)^2) g_phph / (1 - w^2 Delta)] / Delta.
// Cardenas-Avendano, Lupsasca & Zhu (2023), App. B: eq:KeplerianAngularMomentum, eq:SubKeplerianOutsideISCO,
// eq:SubKeplerianInsideISCO, eq:RadialInflow and eq:ur. A radius at which the flow cannot exist gets u^t = NaN.
struct Flow {
  double a;
  double isco;
  double xi;
  double beta_r;
  double beta_phi;
  double c1;
  double c2;
  double c3;

  AG_FN Velocity at(Real r) const {
    const Real inverse_r = ag::recip(r);
    const Real orbit = ag::max(Real(isco), r);
    const Real sqrt_orbit = ag::sqrt(orbit);
    const Real ell = xi * (orbit * orbit + a * a - 2 * a * sqrt_orbit) * ag::recip(sqrt_orbit * (orbit - 2.0) + a);

    const Real x = select(r < isco, (isco - r) * inverse_r * (1 / isco), 0.0);
    const Real plunge2 = x * (c1 + x * (c2 + x * c3));
    const Real u_r = -beta_r * ag::sqrt(ag::max(plunge2, Real(0.0))) -
                     (1 - beta_r) * ag::sqrt(2.0 * inverse_r * (1.0 + a * a * inverse_r * inverse_r));

    // w sqrt(Delta) is the orbital speed past the ZAMO, so that Delta factors out of the normalization.
    const Real delta = kerr_delta(a, r);
    const Real g_phph = r * r + a * a * (1.0 + 2.0 * inverse_r);
    const Real w = beta_phi * ell * ag::recip(g_phph - 2 * a * ell * inverse_r);
    const Real one_less_speed2 = 1.0 - w * w * delta;
    const Real u_t = ag::sqrt((delta + square(r * u_r)) * g_phph * ag::recip(one_less_speed2)) * ag::recip(delta);
    const Mask is_timelike = one_less_speed2 > 0.0 && plunge2 >= 0.0 && delta > 0.0;
    return {select(is_timelike, u_t, not_a_number()), u_r, (2 * a * inverse_r + w * delta) * ag::recip(g_phph)};
  }
};
