// The solver's complex vectors, which hold eight frequencies at once, laid out as (row, column, re or im, frequency).
#pragma once

#include "backend/lanes.cuh"

constexpr int kBatch = 8;

// A GPU thread takes one frequency of a cell, and the CPU all eight.
#ifdef AG_NATIVE
constexpr int kThreadsPerCell = 1;
AG_FN int first_lane() { return 0; }
template <class T> using Batch = Vector<T, kBatch>;
template <class T, class Stored> AG_FN Batch<T> read_batch(const Stored* from) {
  return __builtin_convertvector(read_vector<Batch<Stored>>(from), Batch<T>);
}
AG_FN void write_batch(float* to, Batch<float> value) { write_vector(to, value); }
AG_FN void write_batch(double* to, Batch<double> value) { write_vector(to, value); }
AG_FN Batch<float> narrow(Batch<double> value) { return __builtin_convertvector(value, Batch<float>); }
#else
constexpr int kThreadsPerCell = kBatch;
AG_FN int first_lane() { return threadIdx.x % kBatch; }  // blocks are a multiple of eight threads
template <class T> using Batch = T;
template <class T, class Stored> AG_FN T read_batch(const Stored* from) { return *from; }
template <class T> AG_FN void write_batch(T* to, T value) { *to = value; }
AG_FN float narrow(double value) { return float(value); }
#endif

// `cell` counts `count` cells, and `lane` is the frequency at which this thread starts.
#define AG_EACH_CELL_AND_LANE(cell, lane, count)  \
  AG_EACH_THREAD(task, (count) * kThreadsPerCell) \
    if (const int cell = task / kThreadsPerCell, lane = first_lane(); true)

// The complex values of one cell, at the frequencies of this thread.
template <class T> struct ComplexBatch {
  Batch<T> re;
  Batch<T> im;
  template <class Stored> static AG_FN ComplexBatch read(const Stored* vector, i64 cell) {
    return {read_batch<T>(vector + 2 * kBatch * cell), read_batch<T>(vector + 2 * kBatch * cell + kBatch)};
  }
  AG_FN void write(T* vector, i64 cell) const {
    write_batch(vector + 2 * kBatch * cell, re);
    write_batch(vector + 2 * kBatch * cell + kBatch, im);
  }
  AG_FN ComplexBatch times_i() const { return {-im, re}; }
  AG_FN Batch<T> dot(ComplexBatch other) const { return re * other.re + im * other.im; }
  friend AG_FN ComplexBatch operator+(ComplexBatch a, ComplexBatch b) { return {a.re + b.re, a.im + b.im}; }
  friend AG_FN ComplexBatch operator-(ComplexBatch a, ComplexBatch b) { return {a.re - b.re, a.im - b.im}; }
  template <class Factor> friend AG_FN ComplexBatch operator*(Factor c, ComplexBatch a) { return {c * a.re, c * a.im}; }
};

#ifdef AG_AVX512
// Both parts fit one register, which halves the work of the smoother.
template <> struct ComplexBatch<float> {
  typedef Vector<float, 2 * kBatch> Both;
  Both both;
  ComplexBatch() = default;
  AG_FN ComplexBatch(Both parts) : both(parts) {}
  AG_FN ComplexBatch(Batch<float> re, Batch<float> im) : both(joined(re, im)) {}
  static AG_FN ComplexBatch read(const float* vector, i64 cell) {
    return read_vector<Both>(vector + 2 * kBatch * cell);
  }
  AG_FN void write(float* vector, i64 cell) const { write_vector(vector + 2 * kBatch * cell, both); }
  AG_FN ComplexBatch times_i() const {
    Both swapped;
    asm("vshuff32x4 $0x4e, %1, %1, %0" : "=v"(swapped) : "v"(both));
    return swapped * Both{-1, -1, -1, -1, -1, -1, -1, -1, 1, 1, 1, 1, 1, 1, 1, 1};
  }
  AG_FN Batch<float> dot(ComplexBatch other) const {
    const Both terms = both * other.both;
    Batch<float> im;
    asm("vextractf32x8 $1, %1, %0" : "=v"(im) : "v"(terms));
    return read_vector<Batch<float>>(&terms) + im;
  }
  friend AG_FN ComplexBatch operator+(ComplexBatch a, ComplexBatch b) { return a.both + b.both; }
  friend AG_FN ComplexBatch operator-(ComplexBatch a, ComplexBatch b) { return a.both - b.both; }
  friend AG_FN ComplexBatch operator*(float c, ComplexBatch a) { return c * a.both; }
  friend AG_FN ComplexBatch operator*(Batch<float> c, ComplexBatch a) { return ComplexBatch(c, c).both * a.both; }
};
#endif
