// Linear polarization, which the Penrose-Walker constant carries from the emitter to the screen.
// The entry points are in fluid/flows.cu.
#pragma once

#include "fluid/momentum.cuh"

// v_mu = g_{mu nu} v^nu, with the Kerr metric.
AG_FN FourVector lower_index(double a, const Cone& cone, Real r, const FourVector& v) {
  const double sin2 = cone.sine * cone.sine;
  const Real sigma = r * r + square(a * cone.cosine);
  const Real r_over_sigma = r * ag::recip(sigma);
  const Real g_tph = -2 * a * sin2 * r_over_sigma;
  return {(2.0 * r_over_sigma - 1.0) * v.t + g_tph * v.phi, sigma * ag::recip(kerr_delta(a, r)) * v.r, sigma * v.theta,
          g_tph * v.t + sin2 * (r * r + a * a * (1.0 + 2 * sin2 * r_over_sigma)) * v.phi};
}

AG_FN Real contract(const FourVector& lower, const FourVector& upper) {
  return lower.t * upper.t + lower.r * upper.r + lower.theta * upper.theta + lower.phi * upper.phi;
}

// The contravariant vector that is orthogonal to three covariant ones, from the minors of their matrix.
AG_FN FourVector normal_to(const FourVector& p, const FourVector& u, const FourVector& b) {
  const Real t_r = u.t * b.r - u.r * b.t;
  const Real t_theta = u.t * b.theta - u.theta * b.t;
  const Real t_phi = u.t * b.phi - u.phi * b.t;
  const Real r_theta = u.r * b.theta - u.theta * b.r;
  const Real r_phi = u.r * b.phi - u.phi * b.r;
  const Real theta_phi = u.theta * b.phi - u.phi * b.theta;
  return {p.r * theta_phi - p.theta * r_phi + p.phi * r_theta, -(p.t * theta_phi - p.theta * t_phi + p.phi * t_theta),
          p.t * r_phi - p.r * t_phi + p.phi * t_r, -(p.t * r_theta - p.r * t_theta + p.theta * t_r)};
}

struct PolarizedRay {
  Real kappa1;  // the Penrose-Walker constant of a unit polarization vector
  Real kappa2;
  Real evpa;
  Real pitch_angle;  // between photon and field, in the emitter's frame
};

// The momentum `p` is covariant, and the four-velocity `u` and the field `b` are contravariant. The polarization
// vector f^mu, which goes as epsilon^{mu nu rho sigma} u_nu p_rho B_sigma, is normal to all three. Then
//     kappa = kappa1 + i kappa2 = (P_A - i P_B) (r - i a cos(theta)),
//     P_A = (p^t f^r - p^r f^t) + a sin^2(theta) (p^r f^phi - p^phi f^r),
//     P_B = [(r^2 + a^2) (p^phi f^theta - p^theta f^phi) - a (p^t f^theta - p^theta f^t)] sin(theta),
//     tan(chi) = (nu kappa1 - beta kappa2) / (beta kappa1 + nu kappa2),   nu = -(alpha + a sin(theta_o)).
// Cardenas-Avendano, Lupsasca & Zhu (2023), Sec. II A, eq:PenroseWalker and eq:EVPA, and Sec. III C,
// eq:PolarizationConditions.
AG_FN PolarizedRay polarization_of(const Observer& observer, const Cone& cone, const Photon& ray, Real r,
                                   const FourVector& p, const FourVector& u, const FourVector& b) {
  const double a = observer.spin;
  const FourVector u_lower = lower_index(a, cone, r, u);
  const FourVector f = lower_index(a, cone, r, normal_to(p, u_lower, lower_index(a, cone, r, b)));

  // P_A and -P_B, from the covariant components.
  const Real sigma = r * r + square(a * cone.cosine);
  const Real inverse_sigma = ag::recip(sigma);
  const Real radial = (a * (p.r * f.phi - p.phi * f.r) - (r * r + a * a) * (p.t * f.r - f.t * p.r)) * inverse_sigma;
  const Real polar =
      ((p.theta * f.phi - p.phi * f.theta) * (1 / cone.sine) - a * cone.sine * (p.t * f.theta - p.theta * f.t)) *
      inverse_sigma;
  const Real k1 = radial * r + polar * (a * cone.cosine);
  const Real k2 = polar * r - radial * (a * cone.cosine);

  const Real nu = -(ray.alpha + a * observer.sin_theta_o);
  const Real beta = observer.hemisphere * ray.beta;  // undoes the mirroring of `Photon`
  // A unit f has |kappa|^2 = eta + (lambda - a)^2, which gives the length of this one. In the fluid's frame that is
  // Sigma sin(theta) |k x B|.
  const Real f_length =
      ag::sqrt((k1 * k1 + k2 * k2) * ag::recip(square(p.theta) + square(p.phi * (1 / cone.sine) - a * cone.sine)));
  const Real energy = -contract(p, u);
  const Real k_dot_b = contract(p, b) - energy * contract(u_lower, b);
  const Real sin_chi = nu * k1 - beta * k2;  // up to a factor, which cos_chi shares
  const Real cos_chi = beta * k1 + nu * k2;
  const Mask is_defined = f_length > 0.0;
  return {select(is_defined, k1 / f_length, not_a_number()), select(is_defined, k2 / f_length, not_a_number()),
          select(is_defined, ag::atan2(select(cos_chi < 0.0, -sin_chi, sin_chi), ag::abs(cos_chi)), not_a_number()),
          select(f_length + ag::abs(k_dot_b) > 0.0, ag::atan2(f_length, k_dot_b * sigma * cone.sine), not_a_number())};
}
