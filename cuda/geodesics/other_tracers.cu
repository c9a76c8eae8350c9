// The tracers that few runs need, and that the others need not wait to compile.
#include "geodesics/crossing.cuh"
#include "geodesics/radii.cuh"

// Guards against division by zero in Beloborodov's approximation.
constexpr double kLeastSinSquared = 1e-60;
constexpr double kLeastCosine = 1e-30;

// As `trace_rays`, for a hole whose horizons nearly merge.
AG_KERNEL trace_extremal_rays(AG_RANGE, Observer observer, int n, const double* alpha, const double* beta, double* r,
                              double* phi, double* t, float* sign_r) {
  const double gap = horizon_gap(observer.spin);
  AG_EACH(Real, at) trace_lanes<true>(at, observer, gap, n, alpha, beta, r, phi, t, sign_r);
}

AG_KERNEL trace_radii(AG_RANGE, Observer observer, int n, const double* alpha, const double* beta, double* r) {
  AG_EACH(Real, at) at.store(r, crossing_radius(observer, n, at.load(alpha), at.load(beta)));
}

// Beloborodov (2002): the direct ray in the Schwarzschild spacetime, to leading order. With b^2 = alpha^2 + beta^2, and
// psi the angle at the hole between the source and the observer,
//     cos(psi) = -beta sin(theta_o) / sqrt(b^2 cos^2(theta_o) + beta^2 sin^2(theta_o)),
//     r = sqrt(D^2 + b^2 / sin^2(psi)) - D,   D = (1 - cos(psi)) / (1 + cos(psi)).
// The paper, Sec. II H, eq:BeloborodovApproximation and eq:BeloborodovSign. phi is that of a planar orbit, and t is the
// flat-space delay with Shapiro's term.
AG_KERNEL trace_beloborodov(AG_RANGE, Observer observer, int n, const double* alpha, const double* beta, double* r,
                            double* phi, double* t, float* sign_r) {
  const double sine = observer.sin_theta_o;
  const double cosine = observer.cos_theta_o;
  const double horizon = 1 + horizon_gap(observer.spin);
  AG_EACH(Real, at) {
    const Photon ray(observer, at.load(alpha), at.load(beta));
    const Real b2 = square(ray.alpha) + square(ray.beta);
    const Real norm2 = ag::max(b2 * (cosine * cosine) + square(ray.beta * sine), Real(kTiny200));
    const Real cos_psi = -ray.beta * sine * ag::recip(ag::sqrt(norm2));
    const Real sin2_psi = ag::max(b2 * (cosine * cosine) * ag::recip(norm2), Real(kLeastSinSquared));
    const Real one_plus_cos =
        select(cos_psi < 0.0, sin2_psi * ag::recip(1.0 - ag::min(cos_psi, Real(0.0))), 1.0 + cos_psi);
    const Real D = sin2_psi * ag::recip(square(one_plus_cos));
    const Real flat_radius2 = b2 * ag::recip(sin2_psi);
    const Real radius = flat_radius2 * ag::recip(ag::sqrt(D * D + flat_radius2) + D);
    const Mask hit = radius > horizon && radius < kLargestRadius && ray.eta > 0.0 && Real(n) < 1.0;
    // tau_B < 0 says that the periastron exceeds 2 - 2 / cos(psi); the cubic for it is tested, not solved.
    const Real limit = 2.0 - 2.0 * ag::recip(ag::min(cos_psi, Real(-kLeastCosine)));
    const Mask turned = cos_psi < 0.0 && b2 * (limit - 2.0) > limit * limit * limit;
    const Real azimuth = select(ray.alpha < 0.0, -1.0, 1.0) * ag::atan2(ag::abs(ray.alpha) * cosine, -ray.beta);
    at.store(r, select(hit, radius, not_a_number()));
    at.store(phi, select(hit, azimuth, not_a_number()));
    at.store(t, select(hit, radius * cos_psi + 2.0 * ag::log(0.5 * radius * one_plus_cos), not_a_number()));
    at.store(sign_r, select(hit, select(turned, -1.0, 1.0), not_a_number()));
  }
}
