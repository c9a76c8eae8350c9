// The motion in theta from the observer back to the equator. The integrals are those of the paper's App. A 1, in
// Carlson's forms, which stay regular at a = 0, at lambda = 0 and for an observer on the axis.
#pragma once

#include "geodesics/elliptic.cuh"
#include "geodesics/photon.cuh"

struct PolarMotion {
  Real mino_time;     // G_theta, the integral of dtheta / sqrt(Theta): eq:Gtheta
  Real lambda_G_phi;  // lambda times the integral of dtau / sin^2(theta): eq:Gphi
  Real a2_G_t;        // a^2 times the integral of cos^2(theta) dtau: eq:Gt
};

// The motion to crossing n. It consists of whole quarters of an oscillation, plus or minus the stretch from the equator
// to the observer. Without `Full`, only the Mino time is right.
//
// With cos(theta) = sqrt(u) sin(psi), Mino time runs as dpsi / sqrt(c^2 + a^2 u sin^2(psi)), where c^2 = eta / u is the
// positive root of c^4 - (eta + lambda^2 - a^2) c^2 - a^2 eta. From the equator to psi, with s = sin(psi),
// nu = a^2 / c^2 and y = 1 + nu u s^2,
//     G_theta = (s / c) R_F(1 - s^2, y, 1),   a^2 G_t = a^2 u (s^3 / 3c) R_D(1 - s^2, y, 1),
//     lambda G_phi = the azimuth in flat space + lambda nu (s^3 / 3c) R_J(1 - s^2, y, 1, 1 + nu s^2).
template <bool Full> AG_FN PolarMotion polar_motion(const Observer& observer, const Photon& ray, int n) {
  const double a2 = observer.spin * observer.spin;
  const Real eta = ag::max(ray.eta, Real(kTiny100));
  const Real q = eta + square(ray.lambda) - a2;
  const Real larger_root = 0.5 * (ag::abs(q) + ag::sqrt(q * q + 4 * a2 * eta));  // in size; the other would cancel
  const Real c2 = select(q >= 0.0, larger_root, a2 * eta * ag::recip(larger_root));
  const Real inverse_c2 = ag::recip(c2);
  const Real u = eta * inverse_c2;
  const Real inverse_u = ag::recip(u);
  const Real nu = a2 * inverse_c2;

  // The observer's phase. beta gives cos(psi) directly; 1 - sin^2 would lose half the digits near the line beta = 0.
  const Real sin2 = observer.cos_theta_o * observer.cos_theta_o * inverse_u;
  const Real y = 1.0 + nu * (observer.cos_theta_o * observer.cos_theta_o);
  const Real cos2 = square(ray.beta * observer.sin_theta_o) * inverse_u * inverse_c2 * ag::recip(y);
  const Carlson to_observer = carlson<Full>(cos2, y, 1.0, 1.0 + nu * sin2);
  const Carlson quarter = complete_carlson<Full>(1.0 + nu * u, 1.0 + nu);

  const Mask turns_first = ray.beta > 0.0;
  const Real quarters = select(turns_first, 2.0 * n + 2, 2.0 * n);
  const Real inverse_c = ag::sqrt(inverse_c2);
  const Real sine = select(turns_first, -1.0, 1.0) * ag::sqrt(sin2);
  const Real sine3 = sine * sin2;

  // Pi(u) = F - Pi(-nu) + an arctangent, which is the flat-space azimuth and holds the jump across the pole.
  const Real flat_azimuth =
      select(ray.alpha < 0.0, 1.0, -1.0) * (n * kPi + ag::atan2(ag::abs(ray.alpha) * observer.cos_theta_o, -ray.beta));
  return {inverse_c * (quarters * quarter.rf + sine * to_observer.rf),
          flat_azimuth + ray.lambda * nu * inverse_c * (1.0 / 3) * (quarters * quarter.rj + sine3 * to_observer.rj),
          a2 / 3 * u * inverse_c * (quarters * quarter.rd + sine3 * to_observer.rd)};
}
