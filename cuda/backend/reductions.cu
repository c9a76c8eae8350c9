// Sums and extremes on a GPU. Strand i takes every `strands`-th value from i, so neighbouring threads read neighbours.
#include "backend/lanes.cuh"

enum Fold { kSum, kLeast, kGreatest };

// As in NumPy, a NaN anywhere gives NaN.
template <class T> AG_FN double fold_strand(i64 strand, int strands, i64 count, int how, const T* values) {
  double result = values[strand];
  for (i64 i = strand + strands; i < count; i += strands) {
    const double value = values[i];
    if (how == kSum)
      result += value;
    else if (value != value || (how == kLeast ? value < result : value > result))
      result = value;
  }
  return result;
}

AG_KERNEL fold_single(AG_RANGE, int strands, i64 count, int how, const float* values, double* out) {
  AG_EACH_ITEM(i) out[i] = fold_strand(i, strands, count, how, values);
}

AG_KERNEL fold_double(AG_RANGE, int strands, i64 count, int how, const double* values, double* out) {
  AG_EACH_ITEM(i) out[i] = fold_strand(i, strands, count, how, values);
}
