// The number types and loops that let one kernel source serve the GPU and the CPU.
// `Real` and `Float` are double and float in a GPU thread, and SIMD packs of them on the CPU.
#pragma once

typedef long long i64;
typedef unsigned char byte;

struct alignas(8) complex64 {
  float re;
  float im;
};
struct alignas(16) complex128 {
  double re;
  double im;
};

constexpr double kPi = 3.14159265358979323846;

// Guards against a division by zero, or the logarithm of it. They differ in how often they may be multiplied together
// before they underflow, and all are zero in float32.
constexpr double kTiny100 = 1e-100;
constexpr double kTiny200 = 1e-200;
constexpr double kTiny300 = 1e-300;

#ifdef AG_NATIVE
#include "backend/simd.h"
#include "backend/simd_math.h"
#else
#include "backend/gpu.cuh"
#endif

template <class T> AG_FN T square(T x) { return x * x; }
template <class T> AG_FN T clamp(T x, T low, T high) { return ag::min(ag::max(x, low), high); }
