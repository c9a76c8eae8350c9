// r, phi, t and the radial sign where a ray crosses the equator for the n-th time.
#pragma once

#include "geodesics/angular.cuh"
#include "geodesics/radial.cuh"

struct Crossing {
  Real r, phi, t, sign_r;
  Mask missed;
};

template <bool NearExtremal> AG_FN Crossing crossing_of(const Observer& o, double gap, int n, const Photon& ray) {
  const PolarMotion polar = polar_motion<true>(o, ray, n);
  const RadialMotion radial =
      radial_motion<NearExtremal>(o.spin, gap, ray, select(ray.eta > 0.0, polar.mino_time, 1e-6), ray.eta <= 0.0);
  return {radial.r, -(radial.azimuth + polar.azimuth), -(radial.delay + polar.delay), radial.sign,
          radial.captured || radial.escaped};
}

AG_FN void store_crossing(const Lanes<Real>& at, const Crossing& found, double* r, double* phi, double* t,
                          float* sign_r) {
  at.store(r, select(found.missed, not_a_number(), found.r));
  at.store(phi, select(found.missed, not_a_number(), found.phi));
  at.store(t, select(found.missed, not_a_number(), found.t));
  at.store(sign_r, select(found.missed, not_a_number(), found.sign_r));
}

template <bool NearExtremal> AG_FN void trace_lanes(const Lanes<Real>& at, const Observer& o, double gap, int n,
                                                    const double* alpha, const double* beta, double* r, double* phi,
                                                    double* t, float* sign_r) {
  store_crossing(at, crossing_of<NearExtremal>(o, gap, n, Photon(o, at.load(alpha), at.load(beta))), r, phi, t, sign_r);
}
