// The tracer that nearly every run needs: null geodesics to the equator of a hole that is not nearly extremal.
#include "geodesics/crossing.cuh"

AG_KERNEL trace_rays(AG_RANGE, Observer observer, int n, const double* alpha, const double* beta, double* r,
                     double* phi, double* t, float* sign_r) {
  const double gap = horizon_gap(observer.spin);
  AG_EACH(Real, at) trace_lanes<false>(at, observer, gap, n, alpha, beta, r, phi, t, sign_r);
}
