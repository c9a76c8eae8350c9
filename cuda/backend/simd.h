// SIMD packs for the CPU, on the vector extensions that gcc and clang share.
#pragma once

// No system header is included: <immintrin.h> and <math.h> take longer to read than most modules take to compile.
// The few instructions that the extensions cannot spell are written out.

#define AG_FN inline __attribute__((always_inline))
#define AG_CALLED_FN __attribute__((noinline))  // a long function with several callers, compiled only once
#define AG_KERNEL extern "C" __attribute__((visibility("default"))) void
#define AG_UNROLL _Pragma("GCC unroll 16")
#define AG_NO_UNROLL _Pragma("GCC unroll 1")
// Put AG_APART before a loop whose iterations write to different places, so that it can be vectorised.
#ifdef __clang__
#define AG_APART _Pragma("clang loop vectorize(assume_safety)")
#else
#define AG_APART _Pragma("GCC ivdep")
#endif
#define AG_RANGE i64 first_item, i64 last_item
#define AG_EACH_ITEM(i)            \
  if (FlushSubnormals flush; true) \
    for (i64 i = first_item; i < last_item; ++i)
#define AG_EACH(Number, at)        \
  if (FlushSubnormals flush; true) \
    for (Lanes<Number> at{first_item, last_item}; at.index < at.end; at.index += Number::kLanes)

#define AG_EACH_BLOCK(i) AG_EACH_ITEM(i)
#define AG_EACH_THREAD(k, count) for (int k = 0; k < (count); ++k)
// The elements from `first` up to `last`, shared among a block's threads. See `load_or_zero` and `lane_sum`.
#define AG_EACH_LANE(Number, at, first, last) \
  for (Lanes<Number> at{first, last}; at.index < at.end; at.index += Number::kLanes)
#define AG_EACH_CELL(row, column, rows, columns) \
  AG_EACH_THREAD(row, rows)                      \
    AG_EACH_THREAD(column, columns)
#define AG_SHARED alignas(64)
AG_FN void barrier() {}

#if defined(__AVX512F__) && defined(__AVX512DQ__)
#define AG_AVX512
constexpr int kRegisterBytes = 64;
#elif defined(__AVX__)
constexpr int kRegisterBytes = 32;
#else
constexpr int kRegisterBytes = 16;
#endif

// The faint outskirts of a disk underflow float32, and x86 is a hundred times slower on subnormals.
struct FlushSubnormals {
#if defined(__x86_64__)
  unsigned saved = __builtin_ia32_stmxcsr();
  FlushSubnormals() { __builtin_ia32_ldmxcsr(saved | 0x8040); }
  ~FlushSubnormals() { __builtin_ia32_ldmxcsr(saved); }
#endif
};

template <class T, int N> struct VectorOf {
  typedef T type __attribute__((vector_size(N * sizeof(T))));
};
template <class T, int N> using Vector = typename VectorOf<T, N>::type;

template <class V> AG_FN V read_vector(const void* from) {
  V value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}
template <class V> AG_FN void write_vector(void* to, V value) { __builtin_memcpy(to, &value, sizeof value); }

// Runs a statement for each register k of a pack. As a loop, it would take gcc ten times as long to compile.
#define AG_FOR_PARTS(count, ...) \
  do {                           \
    {                            \
      constexpr int k = 0;       \
      __VA_ARGS__;               \
    }                            \
    if constexpr (count > 1) {   \
      constexpr int k = 1;       \
      __VA_ARGS__;               \
    }                            \
  } while (false)
#define AG_PARTS(...) AG_FOR_PARTS(Parts, __VA_ARGS__)
#define AG_REAL_PARTS(...) AG_FOR_PARTS(Real::kParts, __VA_ARGS__)

template <class Bits, int Parts> struct PackMask {
  Bits part[Parts];
  friend AG_FN PackMask operator&&(PackMask a, PackMask b) {
    AG_PARTS(a.part[k] &= b.part[k]);
    return a;
  }
  friend AG_FN PackMask operator||(PackMask a, PackMask b) {
    AG_PARTS(a.part[k] |= b.part[k]);
    return a;
  }
  friend AG_FN PackMask operator!(PackMask a) {
    AG_PARTS(a.part[k] = ~a.part[k]);
    return a;
  }
  friend AG_FN bool any(PackMask a) {
    Bits merged = a.part[0];
    AG_PARTS(merged |= a.part[k]);
#if defined(AG_AVX512)
    unsigned short set;
    asm("vptestmd %1, %1, %0" : "=k"(set) : "v"(merged));
    return set;
#elif defined(__AVX__)
    int set;
    asm("vmovmskps %1, %0" : "=r"(set) : "x"(merged));
    return set;
#else
    const auto halves = Vector<i64, 2>(merged);
    return halves[0] | halves[1];
#endif
  }
};

// Several registers a pack: the tracer is a long chain of dependent steps, and this hides their latency.
template <class T, int Parts> struct Pack {
  static_assert(Parts <= 2);
  static constexpr int kWidth = kRegisterBytes / sizeof(T);
  static constexpr int kLanes = kWidth * Parts;
  static constexpr int kParts = Parts;
  typedef Vector<T, kWidth> Register;
  typedef decltype(Register{} < Register{}) Bits;
  typedef PackMask<Bits, Parts> Test;

  Register part[Parts];

  Pack() = default;
  AG_FN Pack(T value) { AG_PARTS(part[k] = value - Register{}); }

#define AG_ARITHMETIC(op)                         \
  friend AG_FN Pack operator op(Pack a, Pack b) { \
    AG_PARTS(a.part[k] op## = b.part[k]);         \
    return a;                                     \
  }                                               \
  AG_FN Pack& operator op## = (Pack b) { return *this = *this op b; }
  AG_ARITHMETIC(+);
  AG_ARITHMETIC(-);
  AG_ARITHMETIC(*);
  AG_ARITHMETIC(/);

#define AG_COMPARISON(op)                            \
  friend AG_FN Test operator op(Pack a, Pack b) {    \
    Test test;                                       \
    AG_PARTS(test.part[k] = a.part[k] op b.part[k]); \
    return test;                                     \
  }
  AG_COMPARISON(<);
  AG_COMPARISON(>);
  AG_COMPARISON(<=);
  AG_COMPARISON(>=);

  friend AG_FN Pack operator-(Pack a) {
    AG_PARTS(a.part[k] = -a.part[k]);
    return a;
  }
  static AG_FN Pack choose(Test test, Pack yes, Pack no) {
    AG_PARTS(yes.part[k] = Register((test.part[k] & Bits(yes.part[k])) | (~test.part[k] & Bits(no.part[k]))));
    return yes;
  }
};

typedef Pack<double, 2> Real;
typedef Pack<float, 1> Float;
typedef Real::Test Mask;

AG_FN Real select(Mask test, Real yes, Real no) { return Real::choose(test, yes, no); }
AG_FN Float select(Float::Test test, Float yes, Float no) { return Float::choose(test, yes, no); }

// A run of array elements. A short last run repeats its final element and stores only what exists.
template <class Number> struct Lanes {
  static constexpr int Parts = Number::kParts;
  static constexpr int kWidth = Number::kWidth;
  static constexpr int kLanes = Number::kLanes;
  i64 index;
  i64 end;

  template <class T> static __attribute__((noinline)) const T* pad(const T* from, i64 count, T* padded) {
    for (int k = 0; k < kLanes; ++k) padded[k] = from[k < count ? k : count - 1];
    return padded;
  }

  // These go on past the end of a short run.
  AG_FN Number indices() const {
    Number value;
    AG_PARTS(for (int j = 0; j < kWidth; ++j) value.part[k][j] = k * kWidth + j);
    return value + double(index);
  }

  template <class T> AG_FN Number load(const T* array) const {
    T padded[kLanes];
    const T* from =
        __builtin_expect(index + kLanes <= end, 1) ? array + index : pad(array + index, end - index, padded);
    Number value;
    AG_PARTS(value.part[k] =
                 __builtin_convertvector(read_vector<Vector<T, kWidth>>(from + k * kWidth), typename Number::Register));
    return value;
  }

  // For sums, to which the repeats of a short run must add nothing.
  template <class T> AG_FN Number load_or_zero(const T* array) const {
    if (__builtin_expect(index + kLanes <= end, 1)) return load(array);
    T padded[kLanes] = {};
    __builtin_memcpy(padded, array + index, (end - index) * sizeof(T));
    return Lanes{0, kLanes}.load(padded);
  }

  template <class T> AG_FN void store(T* array, Number value) const {
    T padded[kLanes];
    const bool whole = __builtin_expect(index + kLanes <= end, 1);
    T* to = whole ? array + index : padded;
    AG_PARTS(write_vector(to + k * kWidth, __builtin_convertvector(value.part[k], Vector<T, kWidth>)));
    if (!whole) __builtin_memcpy(array + index, padded, (end - index) * sizeof(T));
  }
};

// The sum over a block of Taps^3 values of a (slot, row, column) table, weighted along each axis.
// Each lane reads its rows as short vectors, which is several times quicker than gather instructions.
template <int Taps> AG_FN Float blend_block(const float* table, i64 plane, i64 stride, const Float* slot, Float row,
                                            Float column, const Float* by_slot, const Float* by_row,
                                            const Float* by_column) {
  constexpr int kLanes = Float::kLanes;
  typedef Vector<float, Taps> Line;
  typedef Vector<double, kLanes> Wide;
  const auto widen = [](Float x) { return __builtin_convertvector(x.part[0], Wide); };
  const Wide cell = widen(row) * double(stride) + widen(column);
  i64 corner[Taps][kLanes];
  float weight[2][Taps][kLanes];
  float blended[kLanes][Taps];
  AG_UNROLL
  for (int k = 0; k < Taps; ++k) {
    write_vector(corner[k], __builtin_convertvector(widen(slot[k]) * double(plane) + cell, Vector<i64, kLanes>));
    write_vector(weight[0][k], by_slot[k].part[0]);
    write_vector(weight[1][k], by_row[k].part[0]);
  }
  for (int lane = 0; lane < kLanes; ++lane) {
    Line total = {};
    AG_UNROLL
    for (int k = 0; k < Taps; ++k) {
      const float* first = table + corner[k][lane];
      Line frame = weight[1][0][lane] * read_vector<Line>(first);
      AG_UNROLL
      for (int i = 1; i < Taps; ++i) frame += weight[1][i][lane] * read_vector<Line>(first + i * stride);
      total += weight[0][k][lane] * frame;
    }
    write_vector(blended[lane], total);
  }
  float across[Taps][kLanes];
  float sum[kLanes];
  AG_UNROLL
  for (int j = 0; j < Taps; ++j) write_vector(across[j], by_column[j].part[0]);
  for (int lane = 0; lane < kLanes; ++lane) {
    sum[lane] = 0;
    AG_UNROLL
    for (int j = 0; j < Taps; ++j) sum[lane] += across[j][lane] * blended[lane][j];
  }
  Float result;
  result.part[0] = read_vector<Float::Register>(sum);
  return result;
}

// Give table[index] for each lane.
AG_FN Real gather(const double* table, Real index) {
  AG_UNROLL
  for (int k = 0; k < Real::kParts; ++k) {
    AG_UNROLL
    for (int j = 0; j < Real::kWidth; ++j) index.part[k][j] = table[i64(index.part[k][j])];
  }
  return index;
}

AG_FN double lane_sum(Real x) {
  double sum = 0;
  AG_REAL_PARTS(for (int j = 0; j < Real::kWidth; ++j) sum += x.part[k][j]);
  return sum;
}

// Take the one value that all the lanes hold.
AG_FN double any_lane(Real x) { return x.part[0][0]; }

static_assert(Real::kLanes == Float::kLanes);
template <class To, class From> AG_FN To converted(From x) {
  float values[Real::kLanes];
  Lanes<From>{0, Real::kLanes}.store(values, x);
  return Lanes<To>{0, Real::kLanes}.load(values);
}
#ifdef __AVX__
typedef Vector<float, Real::kWidth> HalfRegister;
// Through memory, the load would wait for two stores.
AG_FN Float::Register joined(HalfRegister low, HalfRegister high) {
  Float::Register both;
#ifdef AG_AVX512
  asm("vinsertf32x8 $1, %2, %g1, %0" : "=v"(both) : "v"(low), "v"(high));
#else
  asm("vinsertf128 $1, %2, %t1, %0" : "=x"(both) : "x"(low), "x"(high));
#endif
  return both;
}
AG_FN Float narrowed(Real x) {
  const auto low = __builtin_convertvector(x.part[0], HalfRegister);
  const auto high = __builtin_convertvector(x.part[1], HalfRegister);
  Float both;
  both.part[0] = joined(low, high);
  return both;
}
#else
AG_FN Float narrowed(Real x) { return converted<Float>(x); }
#endif
AG_FN Real widened(Float x) { return converted<Real>(x); }
AG_FN Lanes<Real> as_real(const Lanes<Float>& at) { return {at.index, at.end}; }
AG_FN int bits_of(float x) { return read_vector<int>(&x); }

// On the CPU no two threads add to one place, so a plain sum stands for the GPU's atomic one.
AG_FN void accumulate(double* total, double term) { *total += term; }
AG_FN void accumulate(float* total, float term) { *total += term; }

template <class T> AG_FN void accumulate_at(T* table, Real index, Real term) {
  int places[Real::kLanes];
  T terms[Real::kLanes];
  const Lanes<Real> all{0, Real::kLanes};
  all.store(places, index);
  all.store(terms, term);
  for (int j = 0; j < Real::kLanes; ++j) table[places[j]] += terms[j];
}
