// The orthonormal frames of the observer with zero angular momentum (the ZAMO) and of the fluid, which is a pure boost
// away.
#pragma once

#include "fluid/flows.cuh"

constexpr double kSmallestDelta = 1e-40;  // keeps the lapse above 0 on the horizon

// A spatial vector in either frame, along r, phi and -theta.
struct Direction {
  Real radial;
  Real azimuthal;
  Real vertical;
};

AG_FN Real dot(const Direction& p, const Direction& q) {
  return p.radial * q.radial + p.azimuthal * q.azimuthal + p.vertical * q.vertical;
}

// |p x q|^2 / (|p|^2 |q|^2), which stays exact where the two are nearly parallel.
AG_FN Real sine_squared_between(const Direction& p, const Direction& q) {
  const Real cross_squared = square(p.azimuthal * q.vertical - p.vertical * q.azimuthal) +
                             square(p.vertical * q.radial - p.radial * q.vertical) +
                             square(p.radial * q.azimuthal - p.azimuthal * q.radial);
  return cross_squared * ag::recip(ag::max(dot(p, p) * dot(q, q), Real(kTiny300)));
}

// The Kerr metric, in the form that gives the ZAMO's frame. With Sigma = r^2 + a^2 cos^2(theta),
//     ds^2 = -lapse^2 dt^2 + g_rr dr^2 + g_thth dtheta^2 + g_phph (dphi - dragging dt)^2,
//     g_thth = Sigma,   g_rr = Sigma / Delta,   g_phph = G sin^2(theta),   G = r^2 + a^2 + 2 a^2 r sin^2(theta) /
//     Sigma, lapse^2 = Delta / G,   dragging = 2 a r / (Sigma G).
struct Zamo {
  Real sqrt_g_thth;
  Real lapse;
  Real dragging;
  Real sqrt_g_rr;
  Real sqrt_g_phph;

  AG_FN Zamo(double a, const Cone& cone, Real r) {
    const Real sigma = r * r + square(a * cone.cosine);
    const Real r_over_sigma = r * ag::recip(sigma);
    const Real G = r * r + a * a * (1.0 + 2 * cone.sine * cone.sine * r_over_sigma);
    const Real inverse_G = ag::recip(G);
    const Real sqrt_G = ag::sqrt(G);
    const Real sqrt_delta = ag::sqrt(ag::max(kerr_delta(a, r), Real(kSmallestDelta)));
    sqrt_g_thth = cone.is_equator() ? r : ag::sqrt(sigma);
    sqrt_g_phph = cone.sine * sqrt_G;
    sqrt_g_rr = sqrt_g_thth * ag::recip(sqrt_delta);
    lapse = sqrt_delta * sqrt_G * inverse_G;
    dragging = 2 * a * r_over_sigma * inverse_G;
  }
};

// A constant field in the fluid's frame. South of the equator it is mirrored as axial vectors are.
AG_FN Direction field_on_cone(const Cone& cone, double radial, double azimuthal, double vertical) {
  const double sign = cone.cosine < 0 ? -1 : 1;
  return {sign * radial, sign * azimuthal, vertical};
}

// A photon as the fluid sees it.
struct Light {
  Real redshift;
  Direction direction;  // a unit vector
};

// The rest frame of the fluid. `radial` and `azimuthal` are its proper velocity w = gamma v past the ZAMO.
struct FluidFrame {
  Zamo zamo;
  Real gamma;
  Real radial;
  Real azimuthal;

  // gamma = lapse u^t, and w = (sqrt(g_rr) u^r, sqrt(g_phph) u^t (Omega - dragging), 0).
  static AG_FN FluidFrame of(const Zamo& zamo, const Velocity& u) {
    return {zamo, zamo.lapse * u.u_t, zamo.sqrt_g_rr * u.u_r, zamo.sqrt_g_phph * u.u_t * (u.omega - zamo.dragging)};
  }

  // Boosts a four-vector from the ZAMO's frame into this one, or back if `sign` is -1. `time` is changed in place:
  //     t' = gamma t - sign w.x,   x' = x + (w.x / (gamma + 1) - sign t) w.
  AG_FN Direction boosted(Real& time, const Direction& space, double sign = 1) const {
    const Real along = radial * space.radial + azimuthal * space.azimuthal;
    const Real shift = along * ag::recip(gamma + 1.0) - sign * time;
    time = gamma * time - sign * along;
    return {space.radial + shift * radial, space.azimuthal + shift * azimuthal, space.vertical};
  }

  // The redshift and the direction of a photon with the covariant momentum `p`.
  AG_FN Light light(const FourVector& p) const {
    Real energy = (1.0 - zamo.dragging * p.phi) * ag::recip(zamo.lapse);
    const Direction k = boosted(energy, {p.r * ag::recip(zamo.sqrt_g_rr), p.phi * ag::recip(zamo.sqrt_g_phph),
                                         -p.theta * ag::recip(zamo.sqrt_g_thth)});
    const Real g = ag::recip(energy);
    return {g, {g * k.radial, g * k.azimuthal, g * k.vertical}};
  }

  // The spatial part, in this frame, of the contravariant vector (0, B^r, B^theta, B^phi).
  AG_FN Direction field(Real b_r, Real b_theta, Real b_phi) const {
    Real time = 0.0;
    return boosted(time, {zamo.sqrt_g_rr * b_r, zamo.sqrt_g_phph * b_phi, -zamo.sqrt_g_thth * b_theta});
  }
};
