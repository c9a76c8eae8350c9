// Where along a spoke crossing n passes a source radius, by halving the ratio of two screen distances `steps` times.
#include "geodesics/radii.cuh"

AG_KERNEL trace_contours(AG_RANGE, double spin, double sine, double cosine, double side, int n, int steps,
                         double nearest, double farthest, const double* along_alpha, const double* along_beta,
                         const double* level, double* distance) {
  AG_EACH(Real, at) {
    const Real x = at.load(along_alpha), y = at.load(along_beta), wanted = at.load(level);
    Real low = nearest, high = farthest;
    for (int step = 0; step < steps; ++step) {
      const Real middle = clamp(ag::sqrt(low * high), low, high);
      const Mask beyond = crossing_radius({spin, sine, cosine, side}, n, middle * x, middle * y) > wanted;
      low = select(beyond, low, middle), high = select(beyond, middle, high);
    }
    at.store(distance, high);
  }
}
