// The radius of an equatorial crossing by itself, which costs less than its phi and t.
#pragma once

#include "geodesics/angular.cuh"
#include "geodesics/radial.cuh"

// The radius of crossing n: 0 where the ray falls in first, and infinity where it escapes first.
AG_FN Real crossing_radius(const Observer& observer, int n, Real alpha, Real beta) {
  const Photon ray(observer, alpha, beta);
  const Real tau = select(ray.eta > 0.0, polar_motion<false>(observer, ray, n).mino_time, kHarmlessMinoTime);
  const RadialMotion radial = radial_motion<false>(observer.spin, horizon_gap(observer.spin), ray, tau, ray.eta <= 0.0);
  return select(radial.captured, 0.0, select(radial.escaped, infinity(), radial.r));
}
