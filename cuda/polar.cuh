// The angular integrals of App. A, in forms that stay regular at a = 0, lambda = 0 and a polar observer.
// With cos(theta) = sqrt(u) sin(psi), Mino time runs as d psi / sqrt(c^2 + a^2 u sin^2 psi), c^2 = eta / u.
#pragma once

#include "elliptic.cuh"
#include "photon.cuh"

struct PolarMotion {
  Real mino_time, azimuth, delay;  // G_theta, lambda G_phi and a^2 G_t
};

template <bool Full> AG_FN PolarMotion polar_motion(const Observer& o, const Photon& ray, int n) {
  const double a2 = o.spin * o.spin;
  const Real eta = greater(ray.eta, Real(1e-100)), q = eta + square(ray.lambda) - a2;
  const Real larger = 0.5 * (magnitude(q) + root(q * q + 4 * a2 * eta));
  const Real c2 = select(q >= 0.0, larger, a2 * eta * recip(larger)), inverse_c2 = recip(c2);
  const Real u = eta * inverse_c2, inverse_u = recip(u), nu = a2 * inverse_c2;

  // beta gives cos(psi) directly; 1 - sin^2 would lose half the digits near the line beta = 0.
  const Real sin2 = o.cosine * o.cosine * inverse_u, y = 1.0 + nu * (o.cosine * o.cosine);
  const Real cos2 = square(ray.beta * o.sine) * inverse_u * inverse_c2 * recip(y);
  const Carlson part = carlson<Full>(cos2, y, 1.0, 1.0 + nu * sin2);
  const Carlson whole = complete_carlson<Full>(1.0 + nu * u, 1.0 + nu);

  const Mask turns_first = ray.beta > 0.0;
  const Real quarters = select(turns_first, 2.0 * n + 2, 2.0 * n), rate = root(inverse_c2);
  const Real sine = select(turns_first, -1.0, 1.0) * root(sin2), sine3 = sine * sin2;

  // Pi(u) = F - Pi(-nu) + an arctangent, which is the flat-space azimuth and holds the jump across the pole.
  const Real flat =
      select(ray.alpha < 0.0, 1.0, -1.0) * (n * kPi + angle_of(-ray.beta, magnitude(ray.alpha) * o.cosine));
  return {rate * (quarters * whole.rf + sine * part.rf),
          flat + ray.lambda * nu * rate * (1.0 / 3) * (quarters * whole.rj + sine3 * part.rj),
          a2 / 3 * u * rate * (quarters * whole.rd + sine3 * part.rd)};
}
