// Sums and extremes on a GPU. Item i reduces every `stride`-th value from i, so neighbouring threads read neighbours.
#include "backend/lanes.cuh"

enum Reduction { kSum, kLeast, kGreatest };

// As in NumPy, a NaN anywhere gives NaN.
template <class T> AG_FN double reduce_from(i64 first, int stride, i64 count, int reduction, const T* values) {
  double result = values[first];
  for (i64 i = first + stride; i < count; i += stride) {
    const double value = values[i];
    if (reduction == kSum)
      result += value;
    else if (value != value || (reduction == kLeast ? value < result : value > result))
      result = value;
  }
  return result;
}

AG_KERNEL reduce_single(AG_RANGE, int stride, i64 count, int reduction, const float* values, double* out) {
  AG_EACH_ITEM(i) out[i] = reduce_from(i, stride, count, reduction, values);
}

AG_KERNEL reduce_double(AG_RANGE, int stride, i64 count, int reduction, const double* values, double* out) {
  AG_EACH_ITEM(i) out[i] = reduce_from(i, stride, count, reduction, values);
}
