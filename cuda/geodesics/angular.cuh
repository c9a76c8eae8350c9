// The angular integrals of App. A, in forms that stay regular at a = 0, lambda = 0 and a polar observer.
// With cos(theta) = ag::sqrt(u) sin(psi), Mino time runs as d psi / ag::sqrt(c^2 + a^2 u sin^2 psi), c^2 = eta / u.
#pragma once

#include "geodesics/elliptic.cuh"
#include "geodesics/photon.cuh"

struct PolarMotion {
  Real mino_time, azimuth, delay;  // G_theta, lambda G_phi and a^2 G_t
};

template <bool Full> AG_FN PolarMotion polar_motion(const Observer& o, const Photon& ray, int n) {
  const double a2 = o.spin * o.spin;
  const Real eta = ag::max(ray.eta, Real(1e-100)), q = eta + square(ray.lambda) - a2;
  const Real larger = 0.5 * (ag::abs(q) + ag::sqrt(q * q + 4 * a2 * eta));
  const Real c2 = select(q >= 0.0, larger, a2 * eta * ag::recip(larger)), inverse_c2 = ag::recip(c2);
  const Real u = eta * inverse_c2, inverse_u = ag::recip(u), nu = a2 * inverse_c2;

  // beta gives cos(psi) directly; 1 - sin^2 would lose half the digits near the line beta = 0.
  const Real sin2 = o.cos_theta_o * o.cos_theta_o * inverse_u, y = 1.0 + nu * (o.cos_theta_o * o.cos_theta_o);
  const Real cos2 = square(ray.beta * o.sin_theta_o) * inverse_u * inverse_c2 * ag::recip(y);
  const Carlson part = carlson<Full>(cos2, y, 1.0, 1.0 + nu * sin2);
  const Carlson whole = complete_carlson<Full>(1.0 + nu * u, 1.0 + nu);

  const Mask turns_first = ray.beta > 0.0;
  const Real quarters = select(turns_first, 2.0 * n + 2, 2.0 * n), rate = ag::sqrt(inverse_c2);
  const Real sine = select(turns_first, -1.0, 1.0) * ag::sqrt(sin2), sine3 = sine * sin2;

  // Pi(u) = F - Pi(-nu) + an arctangent, which is the flat-space azimuth and holds the jump across the pole.
  const Real flat =
      select(ray.alpha < 0.0, 1.0, -1.0) * (n * kPi + ag::atan2(ag::abs(ray.alpha) * o.cos_theta_o, -ray.beta));
  return {rate * (quarters * whole.rf + sine * part.rf),
          flat + ray.lambda * nu * rate * (1.0 / 3) * (quarters * whole.rj + sine3 * part.rj),
          a2 / 3 * u * rate * (quarters * whole.rd + sine3 * part.rd)};
}
