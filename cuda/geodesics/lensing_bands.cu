// The edges of the lensing bands (the paper, Sec. II D, eq:LensingBandBoundaries), and other contours of the source
// radius.
#include "geodesics/contours.cuh"
#include "geodesics/radii.cuh"

// The distance, along the unit vector (x, y) of the screen, at which crossing n passes the radius `level`.
AG_KERNEL trace_contours(AG_RANGE, Observer observer, int n, int steps, double nearest, double farthest,
                         const double* x, const double* y, const double* level, double* distance) {
  AG_EACH(Real, at) {
    const Real along_alpha = at.load(x);
    const Real along_beta = at.load(y);
    const Real wanted = at.load(level);
    const auto is_beyond = [&](Real middle) {
      return crossing_radius(observer, n, middle * along_alpha, middle * along_beta) > wanted;
    };
    at.store(distance, bisect<ClampedGeometricMean>({nearest, farthest}, steps, is_beyond).high);
  }
}
