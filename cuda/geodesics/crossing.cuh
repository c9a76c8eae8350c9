// r, phi, t and the radial sign where a null geodesic crosses the equator or a cone.
#pragma once

#include "geodesics/angular.cuh"
#include "geodesics/radial.cuh"

struct Crossing {
  Real r;
  Real phi;
  Real t;
  Real sign_r;
  Mask missed;  // the ray ended before this crossing
};

// With phi_o = t_o = 0,   phi = -I_phi - lambda G_phi   and   t = -I_t - a^2 G_t.
// The paper, Sec. II C, eq:rs to eq:ts.
AG_FN Crossing crossing_from(const RadialMotion& radial, const PolarMotion& polar) {
  return {radial.r, -(radial.I_phi + polar.lambda_G_phi), -(radial.I_t + polar.a2_G_t), radial.sign,
          radial.captured || radial.escaped};
}

// Crossing n of the equator. The polar motion gives its Mino time, and the radial motion the rest.
template <bool NearExtremal>
AG_FN Crossing crossing_of(const Observer& observer, double gap, int n, const Photon& ray) {
  const PolarMotion polar = polar_motion<true>(observer, ray, n);
  const Real tau = select(ray.eta > 0.0, polar.mino_time, kHarmlessMinoTime);
  const RadialMotion radial = radial_motion<NearExtremal>(observer.spin, gap, ray, tau, ray.eta <= 0.0);
  return crossing_from(radial, polar);
}

AG_FN void store_crossing(const Lanes<Real>& at, const Crossing& crossing, double* r, double* phi, double* t,
                          float* sign_r) {
  at.store(r, select(crossing.missed, not_a_number(), crossing.r));
  at.store(phi, select(crossing.missed, not_a_number(), crossing.phi));
  at.store(t, select(crossing.missed, not_a_number(), crossing.t));
  at.store(sign_r, select(crossing.missed, not_a_number(), crossing.sign_r));
}

// The body of the two kernels that trace to the equator.
template <bool NearExtremal> AG_FN void trace_lanes(const Lanes<Real>& at, const Observer& observer, double gap, int n,
                                                    const double* alpha, const double* beta, double* r, double* phi,
                                                    double* t, float* sign_r) {
  const Photon ray(observer, at.load(alpha), at.load(beta));
  store_crossing(at, crossing_of<NearExtremal>(observer, gap, n, ray), r, phi, t, sign_r);
}
