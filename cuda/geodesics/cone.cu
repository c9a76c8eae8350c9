// Null geodesics to a cone, and the contours of their radius on it.
#include "geodesics/band_coordinates.cuh"
#include "geodesics/contours.cuh"
#include "geodesics/crossing.cuh"

AG_KERNEL trace_cone_rays(AG_RANGE, CrossingGeometry geometry, const double* alpha, const double* beta, double* r,
                          double* phi, double* t, float* sign_r) {
  const Observer observer = geometry.observer;
  const Cone cone = geometry.cone;
  AG_EACH(Real, at) {
    const Photon ray(observer, at.load(alpha), at.load(beta));
    const PolarMotion polar = cone_motion<true>(observer, cone, ray, cone.pass_of(observer, ray, geometry.n));
    const Mask turns_before = cone.potential(observer.spin, ray) <= 0.0;
    // A vortical ray stays on the observer's side of the equator.
    const Mask never_reaches = cone.is_near(observer) ? turns_before : turns_before || ray.eta <= 0.0;
    const RadialMotion radial = radial_motion_to_cone<true>(observer.spin, ray, polar.mino_time, never_reaches);
    store_crossing(at, crossing_from(radial, polar), r, phi, t, sign_r);
  }
}

// The distance along each line at which the band's crossing passes the radius `level`. A band that folds starts beyond
// a distance of -1, so 1 is added to keep the bracket positive.
AG_KERNEL trace_cone_contours(AG_RANGE, ConeBand band, int steps, double nearest, double farthest, const double* x,
                              const double* y, const double* offset2, const double* level, double* distance) {
  AG_EACH(Real, at) {
    const Line line{at.load(x), at.load(y), at.load(offset2)};
    const auto is_beyond = [&](Real middle) { return band.radius(line, middle - band.folds) > at.load(level); };
    const Bracket bracket = bisect<ClampedGeometricMean>({nearest, farthest + band.folds}, steps, is_beyond);
    at.store(distance, bracket.high - band.folds);
  }
}
