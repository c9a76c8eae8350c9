// The PTX instructions that take more than a C++ operator. Their rules are those of NVIDIA's "PTX ISA" manual.
#pragma once
#include "machine.h"

// Registers and memory.

// A register holds bits. A wider one is cut, and a narrower value is extended by its own sign.
template <class To, class From> INLINE To bits_as(From value) {
  if constexpr (__is_same(To, From))
    return value;
  else if constexpr (__is_same(From, f32))
    return bits_as<To>(__builtin_bit_cast(u32, value));
  else if constexpr (__is_same(From, f64))
    return bits_as<To>(__builtin_bit_cast(u64, value));
  else if constexpr (__is_same(To, f32))
    return __builtin_bit_cast(f32, u32(value));
  else if constexpr (__is_same(To, f64))
    return __builtin_bit_cast(f64, u64(value));
  else
    return To(value);
}

template <class Register, class T> INLINE void assign(Register& target, T value) { target = bits_as<Register>(value); }

template <class T> INLINE T load(const char* place) {
  T value;
  __builtin_memcpy(&value, place, sizeof value);
  return value;
}

template <class T> INLINE void store(char* place, T value) { __builtin_memcpy(place, &value, sizeof value); }

// Floating point.

// The modifier .ftz, which leaves float64 alone.
INLINE f32 flush_subnormal(f32 x) { return __builtin_fabsf(x) < 0x1p-126f ? __builtin_copysignf(0, x) : x; }
INLINE f64 flush_subnormal(f64 x) { return x; }

// The modifier .sat, which also turns NaN into 0.
template <class T> INLINE T saturate(T x) { return x > 0 ? (x < 1 ? x : 1) : 0; }

// Hide a value from g++, so that it cannot fuse a product and a sum across it.
template <class T> INLINE T unfused(T x) {
  asm("" : "+x"(x));
  return x;
}

// These two drop a NaN.
template <class T> INLINE T minimum(T a, T b) { return a != a || b < a ? b : a; }
template <class T> INLINE T maximum(T a, T b) { return a != a || b > a ? b : a; }

// Two things are left to the GPU: which products its assembler fuses with a sum, and the tables behind its approximate
// instructions. With a rounding seed, both get errors at least as large as NVIDIA allows. Each error depends on the
// seed and the value alone, so the same computation always gives the same result.
INLINE u32 noise_for(u64 bits) {
  return (bits + running.rounding_seed * 0x9e3779b97f4a7c15ull) * 0xbf58476d1ce4e5b9ull >> 40;
}

// A product that may be fused. With a seed it is rounded up or down at random, an error twice what fusing changes.
template <class T> INLINE T product(T a, T b) {
#ifdef ROUND_AT_RANDOM
  const T nearest = a * b;
  const T error = sizeof(T) == 4 ? T(f64(a) * b - nearest) : T(__builtin_fma(a, b, -nearest));
  const u64 bits = bits_as<u64>(nearest);
  if (error == 0 || !__builtin_isnormal(nearest) || noise_for(bits) % 2) return nearest;
  return bits_as<T>((error > 0) == (nearest > 0) ? bits + 1 : bits - 1);
#else
  return a * b;
#endif
}

// Move a value by up to `most` units in its last place.
INLINE u32 jittered(u32 bits, u32 most) { return bits + noise_for(bits) % (2 * most + 1) - most; }

// ex2.approx, div.full and their like are stated to be good to 2 units in the last place.
INLINE f32 approximate(f32 x) {
  if (!running.rounding_seed || !__builtin_isnormal(x)) return x;
  return bits_as<f32>(jittered(bits_as<u32>(x), 2));
}
INLINE f64 approximate(f64 x) { return x; }

// rcp.approx.ftz.f64 and rsqrt.approx.ftz.f64 read and write the top 32 bits only.
INLINE f64 top_half(f64 x) { return bits_as<f64>(bits_as<u64>(x) >> 32 << 32); }
INLINE f64 approximate_top_half(f64 x) {
  if (!running.rounding_seed || !__builtin_isnormal(x)) return top_half(x);
  return bits_as<f64>(u64(jittered(bits_as<u64>(x) >> 32, 1)) << 32);
}

// Round an exact result toward minus infinity ('m'), plus infinity ('p') or zero ('z').
template <class T> INLINE T round_directed(__float128 exact, char mode) {
  const T nearest = T(exact);
  const bool down = mode == 'm' || (mode == 'z' && exact > 0);
  if (down ? nearest <= exact : nearest >= exact) return nearest;
  if constexpr (sizeof(T) == 4)
    return __builtin_nextafterf(nearest, down ? -__builtin_inff() : __builtin_inff());
  else
    return __builtin_nextafter(nearest, down ? -__builtin_inf() : __builtin_inf());
}

// A conversion saturates. NaN gives 0, but the top bit alone where either type has 64 bits.
template <class Integer, class Real> INLINE Integer to_integer(Real x) {
  constexpr Integer top_bit = Integer(Integer(1) << (8 * sizeof(Integer) - 1));
  constexpr Integer lowest = Integer(-1) < 0 ? top_bit : 0;
  constexpr Integer highest = Integer(~lowest);
  if (x != x) return sizeof(Integer) == 8 || sizeof(Real) == 8 ? top_bit : 0;
  if (x <= Real(lowest)) return lowest;
  if (x >= Real(highest)) return highest;
  return Integer(x);
}

// Integers and bits. Where C++ would trap or leave the result undefined, PTX gives one.

template <class T> constexpr u32 kBits = 8 * sizeof(T);

template <class T> INLINE T quotient(T a, T b) {
  if (b == 0) return T(-1);
  return T(-1) < 0 && b == T(-1) ? T(-a) : T(a / b);
}

template <class T> INLINE T remainder_of(T a, T b) { return a - quotient(a, b) * b; }

template <class T> INLINE T shift_left(T a, u32 count) { return count < kBits<T> ? T(u64(a) << count) : 0; }

template <class T> INLINE T shift_right(T a, u32 count) {
  if (count < kBits<T>) return a >> count;
  return a < 0 ? -1 : 0;
}

template <class T> INLINE u32 leading_zeros(T a) { return a ? __builtin_clzll(a) - (64 - kBits<T>) : kBits<T>; }

// bfe
template <class T> INLINE T extract_bits(T a, u32 first, u32 count) {
  first &= 255;
  count &= 255;
  if (count == 0) return 0;
  if (first >= kBits<T>) return a < 0 ? -1 : 0;
  count = minimum(count, kBits<T> - first);
  return T(u64(a) << (kBits<T> - first - count)) >> (kBits<T> - count);
}

// bfi
template <class T> INLINE T insert_bits(T field, T into, u32 first, u32 count) {
  first &= 255;
  if (first >= kBits<T>) return into;
  const T mask = T(((u128(1) << minimum(count & 255, 64u)) - 1) << first);
  return (into & ~mask) | (T(field << first) & mask);
}

// prmt: each four bits of `selector` choose one of the eight bytes, and the highest asks for its sign instead.
INLINE u32 permute_bytes(u32 low, u32 high, u32 selector) {
  u32 result = 0;
  for (int i = 0; i < 4; ++i) {
    const u32 choice = selector >> 4 * i;
    const u8 byte = (u64(high) << 32 | low) >> 8 * (choice & 7);
    result |= u32(choice & 8 ? u8(s8(byte) >> 7) : byte) << 8 * i;
  }
  return result;
}

// brev
template <class T> INLINE T reverse_bits(T a) {
  T result = 0;
  for (u32 i = 0; i < kBits<T>; ++i) result = result << 1 | (a >> i & 1);
  return result;
}

// Warps.

INLINE u32 lane() { return running.index % kWarpSize; }

// shfl, whose mode is up ('u'), down ('d'), butterfly ('b') or index ('i'). `limits` packs a segment mask and a clamp.
INLINE u32 shuffle(char mode, u32 value, u32 operand, u32 limits, u32 mask, bool& in_range) {
  const int own = lane();
  const int step = operand & 31;
  const int segment = limits >> 8 & 31;
  const int bound = (own & segment) | (limits & 31 & ~segment);
  int source = (own & segment) | (step & ~segment);
  if (mode == 'u') source = own - step;
  if (mode == 'd') source = own + step;
  if (mode == 'b') source = own ^ step;
  in_range = mode == 'u' ? source >= bound : source <= bound;
  return warp_exchange(mask, value)[in_range ? source : own];
}

// vote and match: a bit for each lane of `mask` that brought `wanted`.
INLINE u32 lanes_with(u64 wanted, u64 value, u32 mask) {
  const u64* values = warp_exchange(mask, value);
  u32 lanes = 0;
  for (u32 i = 0; i < kWarpSize; ++i) lanes |= u32((mask >> i & 1) && values[i] == wanted) << i;
  return lanes;
}

// redux
template <class T, class Combine> INLINE T reduce_warp(T value, u32 mask, Combine combine) {
  const u64* values = warp_exchange(mask, u32(value));
  for (u32 i = 0; i < kWarpSize; ++i)
    if (i != lane() && values[i] != kAbsentLane) value = combine(value, T(values[i]));
  return value;
}
