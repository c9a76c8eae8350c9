// A photon's four-momentum where it is emitted, and the redshift that follows from the gas's four-velocity there.
#pragma once

#include "geodesics/photon.cuh"

// A four-velocity with u^theta = 0.
struct Velocity {
  Real u_t;    // contravariant
  Real u_r;    // contravariant
  Real omega;  // d phi / dt
};

struct FourVector {
  Real t;
  Real r;
  Real theta;
  Real phi;
};

// Flat arrays of rays, and of the four-velocity of the gas at the crossing where each is emitted.
struct Emitters {
  const double* alpha;
  const double* beta;
  const double* r;
  const float* sign_r;
  const double* u_t;
  const double* u_r;
  const double* omega;
};

AG_FN Velocity load_velocity(const Lanes<Real>& at, const Emitters& emitters) {
  return {at.load(emitters.u_t), at.load(emitters.u_r), at.load(emitters.omega)};
}

// The covariant momentum of a photon of unit energy:
//     p = -dt + sign_r sqrt(R(r)) / Delta dr + sign_theta sqrt(Theta(theta)) dtheta + lambda dphi,
//     R = (r^2 + a^2 - a lambda)^2 - Delta [eta + (lambda - a)^2].
// Cardenas-Avendano, Lupsasca & Zhu (2023), Sec. II I, eq:NullMomentum, and Sec. II A, eq:RadialPotential.
//
// An approximate tracer can put a ray where no photon has its angular momenta, and g would be wild or negative.
// They then shrink to the most that a photon there can have.
AG_FN FourVector photon_momentum(double a, const Cone& cone, const Photon& ray, Real r, Real sign_r, Real sign_theta) {
  const Real polar_potential = ag::max(cone.potential(a, ray), Real(0.0));
  const Real delta = kerr_delta(a, r);
  const Real eta = cone.is_equator() ? polar_potential : ray.eta;
  const Real lambda = ray.lambda;
  const Real radial_potential = square(r * r + a * a - a * lambda) - delta * (eta + square(lambda - a));

  // With lambda and sqrt(eta) both scaled by s, R is c0 - c1 s - c2 s^2. `excess` is 1 / s at its root.
  const Real c0 = square(r * r + a * a) - a * a * delta;
  const Real c1 = 4 * a * lambda * r;
  const Real c2 = delta * (eta + lambda * lambda) - square(a * lambda);
  const Real excess = (c1 + ag::sqrt(ag::max(c1 * c1 + 4.0 * c0 * c2, Real(0.0)))) * ag::recip(2.0 * c0);
  const Real scale = ag::recip(ag::max(excess, Real(1.0)));

  const Real p_r =
      select(excess > 1.0, 0.0, sign_r * ag::sqrt(ag::max(Real(0.0), radial_potential)) * ag::recip(delta));
  return {-1.0, p_r, sign_theta * scale * ag::sqrt(polar_potential), scale * lambda};
}

// The same, at the crossing that `geometry` names.
AG_FN FourVector momentum_at_crossing(const CrossingGeometry& geometry, const Photon& ray, Real r, Real sign_r) {
  const Observer& observer = geometry.observer;
  const Cone& cone = geometry.cone;
  const Real sign_theta = cone.sign_at(observer, cone.pass_of(observer, ray, geometry.n));
  return photon_momentum(observer.spin, cone, ray, r, sign_r, sign_theta);
}

// Redshift g = nu_observed / nu_emitted, for a photon with p_t = -1 and a fluid with u^theta = 0:
//     g = 1 / (-p_mu u^mu) = 1 / [u^t (1 - lambda Omega) - p_r u^r],   p_r = sign_r sqrt(R(r)) / Delta(r).
// Cardenas-Avendano, Lupsasca & Zhu (2023), Sec. III A, eq:ObservedRedshift.
AG_FN Real redshift_of(double a, const Photon& ray, Real r, Real sign_r, const Velocity& u,
                       const Cone& cone = equator()) {
  const FourVector p = photon_momentum(a, cone, ray, r, sign_r, 1.0);
  return 1.0 / (u.u_t * (1.0 - p.phi * u.omega) - p.r * u.u_r);
}
