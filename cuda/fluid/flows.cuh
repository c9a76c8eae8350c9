// The flow of App. B, and the redshift that follows.
#pragma once

#include "geodesics/photon.cuh"

struct Velocity {
  Real time, radial, omega;  // u^t, u^r and d phi / dt
};

// The plunge keeps the energy and angular momentum of the ISCO. There (u^r)^2 is a cubic in 1/r - 1/r_ms,
// with coefficients c1, c2, c3. A radius at which the flow cannot exist gets u^t = NaN.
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
    const Real x = ag::recip(r), orbit = ag::max(Real(isco), r), root_orbit = ag::sqrt(orbit);
    const Real ell = xi * (orbit * orbit + a * a - 2 * a * root_orbit) * ag::recip(root_orbit * (orbit - 2.0) + a);
    const Real depth = select(r < isco, (isco - r) * x * (1 / isco), 0.0),
               plunge2 = depth * (c1 + depth * (c2 + depth * c3));
    const Real radial =
        -beta_r * ag::sqrt(ag::max(plunge2, Real(0.0))) - (1 - beta_r) * ag::sqrt(2.0 * x * (1.0 + a * a * x * x));
    // The speed relative to a frame-dragged observer, so that Delta factors out of the normalisation.
    const Real delta = kerr_delta(a, r), g_phi = r * r + a * a * (1.0 + 2.0 * x);
    const Real turning = beta_phi * ell * ag::recip(g_phi - 2 * a * ell * x), room = 1.0 - turning * turning * delta;
    const Real time = ag::sqrt((delta + square(r * radial)) * g_phi * ag::recip(room)) * ag::recip(delta);
    return {select(room > 0.0 && plunge2 >= 0.0 && delta > 0.0, time, not_a_number()), radial,
            (2 * a * x + turning * delta) * ag::recip(g_phi)};
  }
};

struct FourVector {
  Real t, r, theta, phi;
};

// The covariant momentum of a photon of unit energy. An approximate tracer can put a ray where no photon has its
// angular momenta, and g would be wild or negative; they then shrink to the most that a photon there can have.
AG_FN FourVector photon_momentum(double a, const Cone& cone, const Photon& ray, Real r, Real sign_r, Real sign_theta) {
  const Real polar = ag::max(cone.potential(a, ray), Real(0.0));
  const Real delta = kerr_delta(a, r), eta = cone.is_equator() ? polar : ray.eta, lambda = ray.lambda;
  const Real potential = square(r * r + a * a - a * lambda) - delta * (eta + square(lambda - a));
  // With both scaled by s, the potential is c0 - c1 s - c2 s^2.
  const Real c0 = square(r * r + a * a) - a * a * delta, c1 = 4 * a * lambda * r;
  const Real c2 = delta * (eta + lambda * lambda) - square(a * lambda);
  const Real excess = (c1 + ag::sqrt(ag::max(c1 * c1 + 4.0 * c0 * c2, Real(0.0)))) * ag::recip(2.0 * c0);
  const Real scale = ag::recip(ag::max(excess, Real(1.0)));
  const Real p_r = select(excess > 1.0, 0.0, sign_r * ag::sqrt(ag::max(Real(0.0), potential)) * ag::recip(delta));
  return {-1.0, p_r, sign_theta * scale * ag::sqrt(polar), scale * lambda};
}

// eq:ObservedRedshift.
AG_FN Real redshift_of(double a, const Photon& ray, Real r, Real sign_r, const Velocity& u,
                       const Cone& cone = equator()) {
  const FourVector p = photon_momentum(a, cone, ray, r, sign_r, 1.0);
  return 1.0 / (u.time * (1.0 - p.phi * u.omega) - p.r * u.radial);
}
