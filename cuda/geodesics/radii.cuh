#pragma once

#include "geodesics/angular.cuh"
#include "geodesics/radial.cuh"

// The radius of crossing n; 0 where the ray falls in first and infinity where it escapes first.
AG_FN Real crossing_radius(const Observer& o, int n, Real alpha, Real beta) {
  const Photon ray(o, alpha, beta);
  const Real tau = select(ray.eta > 0.0, polar_motion<false>(o, ray, n).mino_time, 1e-6);
  const RadialMotion radial =
      radial_motion<false>(o.spin, ag::sqrt((1 - o.spin) * (1 + o.spin)), ray, tau, ray.eta <= 0.0);
  return select(radial.captured, 0.0, select(radial.escaped, infinity(), radial.r));
}
