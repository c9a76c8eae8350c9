// The loops and the mathematics of a kernel on the GPU, where each thread is one lane. simd.h is the same for the CPU.
// NVRTC has no standard library, so only built-in functions appear here.
#pragma once

#define AG_FN __device__ __forceinline__
#define AG_CALLED_FN AG_FN
#define AG_KERNEL extern "C" __global__ void
#define AG_UNROLL _Pragma("unroll")
#define AG_APART
#define AG_RANGE i64 first_item, i64 last_item
#define AG_EACH_ITEM(i) \
  for (i64 i = first_item + i64(blockIdx.x) * blockDim.x + threadIdx.x; i < last_item; i += i64(gridDim.x) * blockDim.x)
#define AG_EACH(Number, at) \
  AG_EACH_ITEM(item)        \
    if (const Lanes<Number> at{item}; true)

// For large items: a block takes one, and its threads share the work inside it.
#define AG_EACH_BLOCK(i) for (i64 i = first_item + blockIdx.x; i < last_item; i += gridDim.x)
#define AG_EACH_THREAD(k, count) for (int k = threadIdx.x; k < (count); k += blockDim.x)
#define AG_EACH_LANE(Number, at, first, last) \
  for (Lanes<Number> at{(first) + threadIdx.x}; at.index < (last); at.index += blockDim.x)
// At most 32 columns. A cell always goes to the same thread, so successive loops need no barrier.
#define AG_EACH_CELL(row, column, rows, columns)                         \
  for (int row = threadIdx.x / 32; row < (rows); row += blockDim.x / 32) \
    if (const int column = threadIdx.x % 32; column < (columns))
#define AG_SHARED __shared__
AG_FN void barrier() { __syncthreads(); }

typedef double Real;
typedef float Float;
typedef bool Mask;

template <class Number> struct Lanes {
  i64 index;
  AG_FN Number indices() const { return Number(index); }
  template <class T> AG_FN Number load(const T* array) const { return Number(array[index]); }
  template <class T> AG_FN Number load_or_zero(const T* array) const { return load(array); }
  template <class T> AG_FN void store(T* array, Number value) const { array[index] = T(value); }
};

AG_FN double not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }
AG_FN double infinity() { return __longlong_as_double(0x7ff0000000000000LL); }

AG_FN bool any(bool mask) { return mask; }
AG_FN double select(bool mask, double yes, double no) { return mask ? yes : no; }
AG_FN float select(bool mask, float yes, float no) { return mask ? yes : no; }

namespace ag {

// Where an argument is NaN, min and max give the second.
template <class T> AG_FN T min(T a, T b) { return a < b ? a : b; }
template <class T> AG_FN T max(T a, T b) { return a > b ? a : b; }

AG_FN double abs(double x) { return ::fabs(x); }
AG_FN double recip(double x) { return 1.0 / x; }
AG_FN double sqrt(double x) { return ::sqrt(x); }
AG_FN double floor(double x) { return ::floor(x); }
AG_FN float floor(float x) { return ::floorf(x); }
AG_FN double cbrt(double x) { return ::cbrt(x); }
AG_FN double log(double x) { return ::log(x); }
AG_FN double exp(double x) { return ::exp(x); }
AG_FN float exp(float x) { return ::expf(x); }
AG_FN double atan2(double y, double x) { return ::atan2(y, x); }
// CUDA's sincos() keeps a table on the stack for huge arguments, and its sincospi() needs none.
AG_FN void sincos(double x, double& sine, double& cosine) { sincospi(x * (1 / kPi), &sine, &cosine); }
AG_FN void sincos_of_turns(double turns, float& sine, float& cosine) {
  sincospif(float(2 * (turns - rint(turns))), &sine, &cosine);
}

}  // namespace ag

// The sum over a block of Taps^3 values of a (slot, row, column) table, weighted along each axis.
template <int Taps> AG_FN float blend_block(const float* table, i64 plane, i64 stride, const float* slot, float row,
                                            float column, const float* by_slot, const float* by_row,
                                            const float* by_column) {
  float sum = 0;
  AG_UNROLL
  for (int k = 0; k < Taps; ++k) AG_UNROLL
  for (int i = 0; i < Taps; ++i) {
    const float* line = table + i64(slot[k]) * plane + (i64(row) + i) * stride + i64(column);
    float along = 0;
    AG_UNROLL
    for (int j = 0; j < Taps; ++j) along += by_column[j] * line[j];
    sum += by_slot[k] * by_row[i] * along;
  }
  return sum;
}

AG_FN double gather(const double* table, double index) { return table[i64(index)]; }

AG_FN double lane_sum(double x) { return x; }
AG_FN double any_lane(double x) { return x; }
AG_FN float narrowed(double x) { return float(x); }
AG_FN double widened(float x) { return x; }
AG_FN Lanes<Real> as_real(const Lanes<Float>& at) { return {at.index}; }
AG_FN int bits_of(float x) { return __float_as_int(x); }
AG_FN void accumulate(double* total, double term) { atomicAdd(total, term); }
AG_FN void accumulate(float* total, float term) { atomicAdd(total, term); }
template <class T> AG_FN void accumulate_at(T* table, double index, double term) {
  accumulate(table + i64(index), T(term));
}
