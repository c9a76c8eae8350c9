// Elementary functions on SIMD packs, good to a few units in the last place.
#pragma once

#include "backend/simd.h"

AG_FN double not_a_number() { return __builtin_nan(""); }
AG_FN double infinity() { return __builtin_inf(); }

AG_FN double select(bool test, double yes, double no) { return test ? yes : no; }

namespace ag {

// Where an argument is NaN, min and max give the second.
AG_FN double min(double a, double b) { return a < b ? a : b; }
AG_FN double max(double a, double b) { return a > b ? a : b; }
AG_FN float min(float a, float b) { return a < b ? a : b; }
AG_FN float max(float a, float b) { return a > b ? a : b; }
AG_FN int min(int a, int b) { return a < b ? a : b; }
AG_FN int max(int a, int b) { return a > b ? a : b; }
template <class T, int Parts> AG_FN Pack<T, Parts> min(Pack<T, Parts> a, Pack<T, Parts> b) {
  AG_PARTS(a.part[k] = a.part[k] < b.part[k] ? a.part[k] : b.part[k]);
  return a;
}
template <class T, int Parts> AG_FN Pack<T, Parts> max(Pack<T, Parts> a, Pack<T, Parts> b) {
  AG_PARTS(a.part[k] = a.part[k] > b.part[k] ? a.part[k] : b.part[k]);
  return a;
}
AG_FN double abs(double x) { return __builtin_fabs(x); }
AG_FN double sqrt(double x) { return __builtin_sqrt(x); }
AG_FN double floor(double x) { return __builtin_floor(x); }

AG_FN Real abs(Real x) { return max(x, -x); }

// For finite, non-zero x. With AVX-512, refining a 14-bit estimate is quicker than the divider.
AG_FN Real recip(Real x) {
#if defined(AG_AVX512)
  Real guess;
  AG_REAL_PARTS(asm("vrcp14pd %1, %0" : "=v"(guess.part[k]) : "v"(x.part[k])));
  const Real miss = 1.0 - x * guess;
  const Real half_way = guess + guess * miss;
  return half_way + half_way * (1.0 - x * half_way);
#else
  return 1.0 / x;
#endif
}

// For finite x >= 0.
AG_FN Real sqrt(Real x) {
#if defined(AG_AVX512)
  Real guess = max(x, Real(kTiny300));
  AG_REAL_PARTS(asm("vrsqrt14pd %0, %0" : "+v"(guess.part[k])));
  const Real rough = x * guess;
  const Real half = 0.5 * guess;
  const Real miss = 0.5 - rough * half;
  const Real better = rough + rough * miss;
  return better + (x - better * better) * (half + half * miss);
#elif defined(__AVX__)
  AG_REAL_PARTS(asm("vsqrtpd %0, %0" : "+x"(x.part[k])));
#elif defined(__x86_64__)
  AG_REAL_PARTS(asm("sqrtpd %0, %0" : "+x"(x.part[k])));
#elif defined(__aarch64__)
  AG_REAL_PARTS(asm("fsqrt %0.2d, %0.2d" : "+w"(x.part[k])));
#else
  AG_REAL_PARTS(for (int j = 0; j < Real::kWidth; ++j) x.part[k][j] = __builtin_sqrt(x.part[k][j]));
#endif
  return x;
}

// Adding this pushes the fraction out of the significand, and leaves the integer in its low bits.
template <class T> constexpr T kRounder = sizeof(T) == 8 ? T(0x1.8p52) : T(0x1.8p23);

template <class T, int Parts> AG_FN Pack<T, Parts> nearest(Pack<T, Parts> x) { return (x + kRounder<T>)-kRounder<T>; }

template <class T, int Parts> AG_FN Pack<T, Parts> floor(Pack<T, Parts> x) {
  const auto whole = nearest(x);
  return select(whole > x, whole - T(1), whole);
}

// The sum of coefficient(k) x^k over k < Terms. Even and odd powers are two chains, which run side by side.
template <int Terms, class Number, class Coefficient> AG_FN Number power_series(Number x, Coefficient coefficient) {
  static_assert(Terms % 2 == 0);
  const Number x2 = x * x;
  Number even = coefficient(Terms - 2);
  Number odd = coefficient(Terms - 1);
  AG_UNROLL
  for (int k = Terms - 4; k >= 2; k -= 2) {
    even = even * x2 + coefficient(k);
    odd = odd * x2 + coefficient(k + 1);
  }
  return coefficient(0) + x * (coefficient(1) + x * (even + x * odd));
}

struct InverseFactorials {
  double of[20] = {1};
  constexpr InverseFactorials() {
    for (int k = 1; k < 20; ++k) of[k] = of[k - 1] / k;
  }
};
constexpr InverseFactorials kInverseFactorial;

// exp(x) = 2^n exp(x - n ln 2), for the nearest whole n. ln 2 is in two parts, so that the first product is exact.
template <class T, int Parts> AG_FN Pack<T, Parts> exp(Pack<T, Parts> x) {
  typedef Pack<T, Parts> Number;
  typedef typename Number::Bits Bits;
  constexpr bool kDouble = sizeof(T) == 8;
  constexpr T kLimit = kDouble ? 708 : 87;
  const Number bounded = min(Number(kLimit), max(Number(-kLimit), x));
  const Number shifted = bounded * T(1.4426950408889634) + kRounder<T>;
  const Number twos = shifted - kRounder<T>;
  const Number rest = (bounded - twos * T(0.693359375)) + twos * T(2.1219444005469058e-4);
  Number scale;
  AG_PARTS(scale.part[k] =
               typename Number::Register((Bits(shifted.part[k]) + (kDouble ? 1023 : 127)) << (kDouble ? 52 : 23)));
  const Number series = power_series<kDouble ? 14 : 8>(rest, [](int k) { return T(kInverseFactorial.of[k]); });
  return select(x < -kLimit, Number(0), series * scale);
}

// For finite x > 0. With x = 2^n m, ln x = n ln 2 + 2 artanh((m - 1) / (m + 1)).
AG_FN Real log(Real x) {
  constexpr i64 kSqrtHalfBits = 0x3fe6a09e667f3bcdLL;
  constexpr i64 kRounderBits = 0x4338000000000000LL;
  Real twos;
  Real mantissa;
  AG_REAL_PARTS(const Real::Bits bits = Real::Bits(x.part[k]); const Real::Bits exponent = (bits - kSqrtHalfBits) >> 52;
                mantissa.part[k] = Real::Register(bits - (exponent << 52));
                twos.part[k] = Real::Register(exponent + kRounderBits) - kRounder<double>);
  const Real ratio = (mantissa - 1.0) * recip(mantissa + 1.0);
  return twos * 0.6931471805599453 + ratio * power_series<10>(ratio * ratio, [](int k) { return 2.0 / (2 * k + 1); });
}

// For finite x > 0. A third of the exponent's bits is within 4%, and each of Newton's steps squares the error.
AG_FN Real cbrt(Real x) {
  Real inverse;
  AG_REAL_PARTS(const Real::Bits bits = Real::Bits(x.part[k]); const Real::Bits first = (bits >> 2) + (bits >> 4);
                const Real::Bits second = first + (first >> 4); const Real::Bits third = second + (second >> 8);
                inverse.part[k] = Real::Register(0x553ef0ff289dd796LL - (third + (third >> 16))));
  AG_UNROLL
  for (int step = 0; step < 4; ++step) inverse *= 4.0 / 3 - (1.0 / 3) * x * inverse * inverse * inverse;
  return x * inverse * inverse;
}

// For (x, y) other than the origin. The series of arctan starts from the nearest multiple of pi / 8.
AG_FN Real atan2(Real y, Real x) {
  const Real across = abs(x);
  const Real up = abs(y);
  const Real small = min(across, up);
  const Real large = max(across, up);
  const Mask past_first = small > 0.198912367379658 * large;
  const Mask past_second = small > 0.668178637919299 * large;
  const Real pivot = select(past_second, 1.0, select(past_first, 0.41421356237309505, 0.0));
  const Real base = select(past_second, kPi / 4, select(past_first, kPi / 8, 0.0));
  const Real rest = (small - pivot * large) * recip(large + pivot * small);
  Real angle = base + rest * power_series<12>(-rest * rest, [](int k) { return 1.0 / (2 * k + 1); });
  angle = select(up > across, kPi / 2 - angle, angle);
  angle = select(x < 0.0, kPi - angle, angle);
  return select(y < 0.0, -angle, angle);
}

// Taylor series about the nearest quarter of a turn.
AG_FN void sincos(Real x, Real& sine, Real& cosine) {
  const Real turns = x * (0.5 / kPi);
  const Real within = turns - nearest(turns);
  const Real quarters = nearest(4.0 * within);
  const Real rest = (within - 0.25 * quarters) * (2 * kPi);
  const Real minus_square = -rest * rest;
  const Real s = rest * power_series<10>(minus_square, [](int k) { return kInverseFactorial.of[2 * k + 1]; });
  const Real c = power_series<10>(minus_square, [](int k) { return kInverseFactorial.of[2 * k]; });
  const Real quarter_cosine = 1.0 - abs(quarters);
  const Real quarter_sine = quarters * (1.0 + quarter_cosine);
  sine = s * quarter_cosine + c * quarter_sine;
  cosine = c * quarter_cosine - s * quarter_sine;
}

// Within 5e-7, from half the angle, which needs no quadrants.
AG_FN void sincos_of_turns(Real turns, Float& sine, Float& cosine) {
  const Float half = narrowed((turns - nearest(turns)) * kPi);
  const Float minus_square = -half * half;
  const Float s = half * power_series<6>(minus_square, [](int k) { return float(kInverseFactorial.of[2 * k + 1]); });
  const Float c =
      1.0f + minus_square * power_series<6>(minus_square, [](int k) { return float(kInverseFactorial.of[2 * k + 2]); });
  sine = 2.0f * s * c;
  cosine = (c - s) * (c + s);
}

}  // namespace ag
