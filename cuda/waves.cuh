// Complex vectors for eight frequencies at once, laid out as (row, column, re or im, frequency).
#pragma once

#include "lanes.cuh"

constexpr int kBatch = 8;

// A GPU thread takes one frequency of a cell, and the CPU all eight.
#ifdef AG_NATIVE
constexpr int kThreadsPerCell = 1;
template <class T> using Batch = Vector<T, kBatch>;
template <class T, class Stored> AG_FN Batch<T> read_batch(const Stored* from) {
  return __builtin_convertvector(read_vector<Batch<Stored>>(from), Batch<T>);
}
AG_FN void write_batch(float* to, Batch<float> value) { write_vector(to, value); }
AG_FN void write_batch(double* to, Batch<double> value) { write_vector(to, value); }
AG_FN Batch<float> narrow(Batch<double> value) { return __builtin_convertvector(value, Batch<float>); }
#else
constexpr int kThreadsPerCell = kBatch;
template <class T> using Batch = T;
template <class T, class Stored> AG_FN T read_batch(const Stored* from) { return *from; }
template <class T> AG_FN void write_batch(T* to, T value) { *to = value; }
AG_FN float narrow(double value) { return float(value); }
#endif

// `cell` counts `count` cells, and `lane` is the frequency at which this thread starts.
#define AG_EACH_WAVE(cell, lane, count)         \
  AG_EACH_THREAD(task, (count) * kThreadsPerCell) \
  if (const int cell = task / kThreadsPerCell, lane = task % kThreadsPerCell; true)

template <class T> struct Wave {
  Batch<T> re, im;
  template <class Stored> static AG_FN Wave at(const Stored* vector, i64 cell) {
    return {read_batch<T>(vector + 2 * kBatch * cell), read_batch<T>(vector + 2 * kBatch * cell + kBatch)};
  }
  AG_FN void put(T* vector, i64 cell) const {
    write_batch(vector + 2 * kBatch * cell, re);
    write_batch(vector + 2 * kBatch * cell + kBatch, im);
  }
  friend AG_FN Wave operator+(Wave a, Wave b) { return {a.re + b.re, a.im + b.im}; }
  friend AG_FN Wave operator-(Wave a, Wave b) { return {a.re - b.re, a.im - b.im}; }
  template <class Factor> friend AG_FN Wave operator*(Factor c, Wave a) { return {c * a.re, c * a.im}; }
};
