// What one core can do: stream memory, and divide, take square roots and multiply-add in float64 vectors.
#include "../cuda/backend/lanes.cuh"

AG_KERNEL stream(AG_RANGE, const double* a, const double* b, double* out) {
  AG_EACH(Real, at) at.store(out, at.load(a) + 3.0 * at.load(b));
}

template <class Step> static double repeat(i64 count, Step step) {
  Real x[6] = {1.1, 1.2, 1.3, 1.4, 1.5, 1.6};
  for (i64 i = 0; i < count; i += 6 * Real::kLanes) AG_UNROLL
  for (Real& value : x) value = step(value);
  return (x[0] + x[1] + x[2] + x[3] + x[4] + x[5]).part[0][0] + (x[0] + x[1] + x[2] + x[3] + x[4] + x[5]).part[1][0];
}

AG_KERNEL divide(AG_RANGE, double c, double* out) {
  *out = repeat(last_item, [=](Real x) { return c * ag::recip(x); });
}
AG_KERNEL square_root(AG_RANGE, double c, double* out) {
  *out = repeat(last_item, [=](Real x) { return ag::sqrt(x + c); });
}
AG_KERNEL multiply_add(AG_RANGE, double c, double* out) {
  *out = repeat(last_item, [=](Real x) { return x * (1 / c) + c; });
}
