// Rays to a cone, and the contours of their radius on it.
#include "geodesics/crossing.cuh"
#include "geodesics/band_coordinates.cuh"

AG_KERNEL trace_cone_rays(AG_RANGE, double spin, double sine, double cosine, double side, double cone_sine,
                          double cone_cosine, double opening, int n, const double* alpha, const double* beta, double* r,
                          double* phi, double* t, float* sign_r) {
  const Observer o{spin, sine, cosine, side};
  const Cone cone{cone_sine, cone_cosine, opening};
  AG_EACH(Real, at) {
    const Photon ray(o, at.load(alpha), at.load(beta));
    const PolarMotion polar = cone_motion<true>(o, cone, ray, cone.pass_of(o, ray, n));
    const Mask passes_by = cone.potential(spin, ray) <= 0.0;
    const RadialMotion radial =
        flight<true>(spin, ray, polar.mino_time, cone.is_near(o) ? passes_by : passes_by || ray.eta <= 0.0);
    const Crossing found{radial.r, -(radial.azimuth + polar.azimuth), -(radial.delay + polar.delay), radial.sign,
                         radial.captured || radial.escaped};
    store_crossing(at, found, r, phi, t, sign_r);
  }
}

// As in contours.cu. A sheet that folds starts beyond a distance of -1.
AG_KERNEL trace_sheet_contours(AG_RANGE, double spin, double sine, double cosine, double side, double cone_sine,
                               double cone_cosine, double opening, int pass, int folds, int steps, double nearest,
                               double farthest, const double* x, const double* y, const double* hollow2,
                               const double* level, double* distance) {
  const ConeBand sheet{{spin, sine, cosine, side}, {cone_sine, cone_cosine, opening}, pass, folds};
  AG_EACH(Real, at) {
    const Line line{at.load(x), at.load(y), at.load(hollow2)};
    Real low = nearest, high = farthest + folds;
    for (int step = 0; step < steps; ++step) {
      const Real middle = clamp(ag::sqrt(low * high), low, high);
      const Mask beyond = sheet.radius(line, middle - folds) > at.load(level);
      low = select(beyond, low, middle), high = select(beyond, middle, high);
    }
    at.store(distance, high - folds);
  }
}
