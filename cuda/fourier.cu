// The two gridding steps of a type-3 non-uniform FFT (Barnett, Magland & af Klinteberg 2019).
// Nodes are sorted by tile once; each batch of nodes is then spread onto a private patch, so that no two blocks
// write the same memory. `taps` holds the spreading function as polynomials, highest power first.
#include "lanes.cuh"

constexpr int kTile = 32;
constexpr int kFractionBits = 27;  // a place is a cell of the tile, and a fraction of a cell, in fixed point

template <int Width> constexpr int kTerms = Width + 2;

AG_KERNEL bin_nodes(AG_RANGE, double scale, double origin, int tiles, const double* alpha, const double* beta,
                    int* tile, unsigned* place_x, unsigned* place_y) {
  AG_EACH_ITEM(i) {
    const i64 x = i64((alpha[i] * scale + origin) * (1 << kFractionBits)),
              y = i64((beta[i] * scale + origin) * (1 << kFractionBits));
    tile[i] = int(y >> 32) * tiles + int(x >> 32);
    place_x[i] = unsigned(x);
    place_y[i] = unsigned(y);
  }
}

template <class T> AG_FN T centred_fraction(unsigned place) {
  return T(int(place & ((1u << kFractionBits) - 1)) - (1 << (kFractionBits - 1))) * T(2.0 / (1 << kFractionBits));
}

template <int Width, class T> AG_FN void tap_weights(const T* taps, T z, T* weight) {
  AG_UNROLL for (int k = 0; k < Width; ++k) weight[k] = taps[k];
  for (int term = 1; term < kTerms<Width>; ++term)
    AG_UNROLL for (int k = 0; k < Width; ++k) weight[k] = weight[k] * z + taps[term * Width + k];
}

struct Batch {
  const int* order;
  const unsigned *place_x, *place_y;
  const float* flux;
  int count;

  template <int Width> AG_FN int corner(int k) const {
    return (place_y[k] >> kFractionBits) * (kTile + Width) + (place_x[k] >> kFractionBits);
  }
};

#ifdef AG_NATIVE
// Weights for a few nodes first, then their sums: one loop is arithmetic and the other memory, and neither waits.
template <int Width, class T> AG_FN void spread_nodes(const T* taps, const Batch& batch, T* patch) {
  constexpr int kGroup = 32, kLanes = Width * sizeof(T) < kRegisterBytes ? Width : kRegisterBytes / sizeof(T);
  typedef Vector<T, kLanes> Line;
  for (int first = 0; first < batch.count; first += kGroup) {
    const int count = batch.count - first < kGroup ? batch.count - first : kGroup;
    alignas(64) T z[2][kGroup] = {}, weight[2][kGroup][Width];
    for (int k = 0; k < count; ++k) {
      z[0][k] = centred_fraction<T>(batch.place_x[first + k]);
      z[1][k] = centred_fraction<T>(batch.place_y[first + k]);
    }
    for (int k = first + kGroup; k < first + 2 * kGroup && k < batch.count; k += 4) __builtin_prefetch(batch.flux + batch.order[k]);
    for (int k = 0; k < count; k += 4)
      for (int part = 0; part < Width; part += kLanes) {
        Line value[8];
        AG_UNROLL for (int j = 0; j < 8; ++j) value[j] = read_vector<Line>(taps + part);
        AG_UNROLL for (int term = 1; term < kTerms<Width>; ++term)
          AG_UNROLL for (int j = 0; j < 8; ++j) value[j] = value[j] * z[j / 4][k + j % 4] + read_vector<Line>(taps + term * Width + part);
        AG_UNROLL for (int j = 0; j < 8; ++j) write_vector(weight[j / 4][k + j % 4] + part, value[j]);
      }
    for (int k = 0; k < count; ++k) {
      T* corner = patch + batch.corner<Width>(first + k);
      const T flux = batch.flux[batch.order[first + k]];
      AG_UNROLL for (int part = 0; part < Width; part += kLanes) {
        const Line across = flux * read_vector<Line>(weight[0][k] + part);
        AG_UNROLL for (int row = 0; row < Width; ++row) {
          T* line = corner + row * (kTile + Width) + part;
          write_vector(line, read_vector<Line>(line) + across * weight[1][k][row]);
        }
      }
    }
  }
}
#else
template <int Width, class T> AG_FN void spread_nodes(const T* taps, const Batch& batch, T* patch) {
  AG_EACH_THREAD(k, batch.count) {
    T across[Width], down[Width], *corner = patch + batch.corner<Width>(k);
    const T flux = batch.flux[batch.order[k]];
    tap_weights<Width>(taps, centred_fraction<T>(batch.place_x[k]), across);
    tap_weights<Width>(taps, centred_fraction<T>(batch.place_y[k]), down);
    AG_UNROLL for (int row = 0; row < Width; ++row)
      AG_UNROLL for (int j = 0; j < Width; ++j) atomicAdd(corner + row * (kTile + Width) + j, flux * down[row] * across[j]);
  }
}
#endif

template <int Width, class T>
AG_FN void spread_batch(i64 batch, const T* __restrict__ taps, const i64* start, const int* order,
                        const unsigned* place_x, const unsigned* place_y, const float* flux, T* patches) {
  constexpr int kSide = kTile + Width;
  AG_SHARED T patch[kSide * kSide];
  AG_EACH_THREAD(k, kSide * kSide) patch[k] = 0;
  barrier();
  const i64 first = start[batch];
  spread_nodes<Width>(taps, {order + first, place_x + first, place_y + first, flux, int(start[batch + 1] - first)}, patch);
  barrier();
  AG_EACH_THREAD(k, kSide * kSide) patches[batch * (kSide * kSide) + k] = patch[k];
  barrier();
}

// A tile of the grid: its own patches and the margins of three neighbours', times the next step's correction.
template <int Width, class T>
AG_FN void assemble_tile(i64 tile, int tiles, const i64* first_batch, const T* patches, const double* correction, T* grid) {
  constexpr int kSide = kTile + Width;
  AG_SHARED double sum[kTile * kTile];
  const int tile_y = int(tile / tiles), tile_x = int(tile % tiles);
  AG_EACH_CELL(row, column, kTile, kTile) sum[row * kTile + column] = 0;
  AG_UNROLL for (int up = 0; up < 2; ++up)
    AG_UNROLL for (int back = 0; back < 2; ++back) {
      if (up > tile_y || back > tile_x) continue;
      const i64 owner = tile - up * tiles - back;
      for (i64 batch = first_batch[owner]; batch < first_batch[owner + 1]; ++batch) {
        const T* patch = patches + batch * (kSide * kSide) + up * kTile * kSide + back * kTile;
        AG_EACH_CELL(row, column, up ? Width : kTile, back ? Width : kTile) sum[row * kTile + column] += patch[row * kSide + column];
      }
    }
  const i64 top = tile_y * kTile, left = tile_x * kTile;
  AG_EACH_CELL(row, column, kTile, kTile)
    grid[(top + row) * tiles * kTile + left + column] = T(sum[row * kTile + column] * correction[top + row] * correction[left + column]);
}

// The taps round x, times i^k: the grid was transformed with its centre a quarter period from the origin.
template <int Width> AG_FN int turned_taps(const double* taps, double x, double* re, double* im) {
  const double shifted = x - (Width / 2 - 1), first = round_down(shifted);
  tap_weights<Width>(taps, 2 * (shifted - first) - 1, re);
  AG_UNROLL for (int k = 0; k < Width; ++k) {
    const int quarter = (int(first) + k) & 3;
    const double value = quarter & 2 ? -re[k] : re[k];
    re[k] = quarter & 1 ? 0 : value;
    im[k] = quarter & 1 ? value : 0;
  }
  return int(first);
}

// `spectrum` has `size` rows and the first `columns` non-negative frequencies of a real grid.
template <int Width, class Complex>
AG_FN complex128 read_spectrum(const double* taps, const Complex* spectrum, int size, int columns, double u, double v) {
  const double side = u < 0 ? -1 : 1;
  double x_re[Width], x_im[Width], y_re[Width], y_im[Width], re = 0, im = 0;
  const int left = turned_taps<Width>(taps, side * u, x_re, x_im), top = turned_taps<Width>(taps, side * v, y_re, y_im);
  AG_UNROLL for (int j = 0; j < Width; ++j) {
    const int row = top + j;
    const Complex* line = spectrum + i64(row < 0 ? row + size : row) * columns;
    const Complex* mirror = spectrum + i64(row > 0 ? size - row : -row) * columns;
    double line_re = 0, line_im = 0;
    AG_UNROLL for (int k = 0; k < Width; ++k) {
      const int column = left + k;
      const Complex value = column < 0 ? mirror[-column] : line[column];
      const double value_im = column < 0 ? -value.im : value.im;
      line_re += x_re[k] * value.re - x_im[k] * value_im;
      line_im += x_re[k] * value_im + x_im[k] * value.re;
    }
    re += y_re[j] * line_re - y_im[j] * line_im;
    im += y_re[j] * line_im + y_im[j] * line_re;
  }
  return {re, side * im};
}

AG_KERNEL spread_single(AG_RANGE, const float* taps, const i64* start, const int* order, const unsigned* place_x,
                        const unsigned* place_y, const float* flux, float* patches) {
  AG_EACH_BLOCK(batch) spread_batch<8>(batch, taps, start, order, place_x, place_y, flux, patches);
}

AG_KERNEL spread_double(AG_RANGE, const double* taps, const i64* start, const int* order, const unsigned* place_x,
                        const unsigned* place_y, const float* flux, double* patches) {
  AG_EACH_BLOCK(batch) spread_batch<16>(batch, taps, start, order, place_x, place_y, flux, patches);
}

AG_KERNEL assemble_single(AG_RANGE, int tiles, const i64* first_batch, const float* patches, const double* correction,
                          float* grid) {
  AG_EACH_BLOCK(tile) assemble_tile<8>(tile, tiles, first_batch, patches, correction, grid);
}

AG_KERNEL assemble_double(AG_RANGE, int tiles, const i64* first_batch, const double* patches, const double* correction,
                          double* grid) {
  AG_EACH_BLOCK(tile) assemble_tile<16>(tile, tiles, first_batch, patches, correction, grid);
}

AG_KERNEL interpolate_single(AG_RANGE, const double* taps, const complex64* spectrum, int size, int columns,
                             const double* u, const double* v, complex128* out) {
  AG_EACH_ITEM(i) out[i] = read_spectrum<8>(taps, spectrum, size, columns, u[i], v[i]);
}

AG_KERNEL interpolate_double(AG_RANGE, const double* taps, const complex128* spectrum, int size, int columns,
                             const double* u, const double* v, complex128* out) {
  AG_EACH_ITEM(i) out[i] = read_spectrum<16>(taps, spectrum, size, columns, u[i], v[i]);
}
