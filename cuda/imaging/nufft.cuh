// The two gridding steps of a type-3 non-uniform FFT (Barnett, Magland & af Klinteberg 2019):
// spreading the nodes onto a grid, and interpolating its spectrum. _imaging/nufft.py describes the whole sum.
// Nodes are sorted by tile once; each batch of nodes is then spread onto a private patch, so that no two blocks
// write the same memory. `taps` holds the spreading function as polynomials, highest power first.
#pragma once

#include "backend/lanes.cuh"

constexpr int kTile = 32;
constexpr int kFractionBits = 27;  // a place is a cell of the tile, and a fraction of a cell, in fixed point

// The number of terms in each polynomial of `taps`.
template <int Width> constexpr int kTerms = Width + 2;

// The fraction of a cell in a place, mapped from [0, 1) to [-1, 1).
template <class T> AG_FN T centred_fraction(unsigned place) {
  return T(int(place & ((1u << kFractionBits) - 1)) - (1 << (kFractionBits - 1))) * T(2.0 / (1 << kFractionBits));
}

// The spreading function on the Width cells round a point whose centred fraction is z, by Horner's rule.
template <int Width, class T> AG_FN void tap_weights(const T* taps, T z, T* weight) {
  AG_UNROLL
  for (int k = 0; k < Width; ++k) weight[k] = taps[k];
  for (int term = 1; term < kTerms<Width>; ++term) {
    AG_UNROLL
    for (int k = 0; k < Width; ++k) weight[k] = weight[k] * z + taps[term * Width + k];
  }
}

// Some nodes of one tile, which are spread onto one patch. `order` holds their indices into `flux`.
struct NodeBatch {
  const int* order;
  const unsigned* place_x;
  const unsigned* place_y;
  const float* flux;
  int count;

  // The first cell of the patch that node k touches.
  template <int Width> AG_FN int corner(int k) const {
    return (place_y[k] >> kFractionBits) * (kTile + Width) + (place_x[k] >> kFractionBits);
  }
};

#ifdef AG_NATIVE
template <int Width> constexpr int kTeams = 1;

// Weights for a few nodes first, then their sums: one loop is arithmetic and the other memory, and neither waits.
template <int Width, class T> AG_FN void spread_nodes(const T* taps, const NodeBatch& batch, T* patch) {
  constexpr int kGroup = 32;
  constexpr int kLanes = Width * sizeof(T) < kRegisterBytes ? Width : kRegisterBytes / sizeof(T);
  typedef Vector<T, kLanes> Lanes;
  for (int first = 0; first < batch.count; first += kGroup) {
    const int count = batch.count - first < kGroup ? batch.count - first : kGroup;
    alignas(64) T z[2][kGroup] = {};
    alignas(64) T weight[2][kGroup][Width];
    for (int k = 0; k < count; ++k) {
      z[0][k] = centred_fraction<T>(batch.place_x[first + k]);
      z[1][k] = centred_fraction<T>(batch.place_y[first + k]);
    }
    for (int k = first + kGroup; k < first + 2 * kGroup && k < batch.count; k += 4)
      __builtin_prefetch(batch.flux + batch.order[k]);
    for (int k = 0; k < count; k += 4)
      for (int part = 0; part < Width; part += kLanes) {
        Lanes value[8];
        AG_UNROLL
        for (int j = 0; j < 8; ++j) value[j] = read_vector<Lanes>(taps + part);
        AG_UNROLL
        for (int term = 1; term < kTerms<Width>; ++term) {
          AG_UNROLL
          for (int j = 0; j < 8; ++j)
            value[j] = value[j] * z[j / 4][k + j % 4] + read_vector<Lanes>(taps + term * Width + part);
        }
        AG_UNROLL
        for (int j = 0; j < 8; ++j) write_vector(weight[j / 4][k + j % 4] + part, value[j]);
      }
    for (int k = 0; k < count; ++k) {
      T* corner = patch + batch.corner<Width>(first + k);
      const T flux = batch.flux[batch.order[first + k]];
      AG_UNROLL
      for (int part = 0; part < Width; part += kLanes) {
        const Lanes across = flux * read_vector<Lanes>(weight[0][k] + part);
        AG_UNROLL
        for (int row = 0; row < Width; ++row) {
          T* line = corner + row * (kTile + Width) + part;
          write_vector(line, read_vector<Lanes>(line) + across * weight[1][k][row]);
        }
      }
    }
  }
}
#else
// A node covers exactly one cell of each pair of remainders modulo Width. So a thread that owns one such pair adds one
// term for every node, and no other thread touches its cells. A team of Width^2 threads has a patch of its own.
template <int Width> constexpr int kTeams = Width == 8 ? 2 : 1;

template <int Width, class T> AG_FN void spread_nodes(const T* taps, const NodeBatch& batch, T* patches) {
  constexpr int kSide = kTile + Width;
  constexpr int kGroup = 1024 / Width;       // as many as leave it all within 48 kB
  AG_SHARED T weight[2][kGroup][Width + 1];  // by remainder. The odd length spreads the banks
  AG_SHARED int first_cell[2][kGroup];
  for (int first = 0; first < batch.count; first += kGroup) {
    const int count = ag::min(batch.count - first, kGroup);
    AG_EACH_THREAD(task, 2 * count) {
      const int axis = task >= count;
      const int k = task - axis * count;
      const unsigned place = (axis ? batch.place_y : batch.place_x)[first + k];
      const unsigned cell = place >> kFractionBits;
      const T scale = axis ? batch.flux[batch.order[first + k]] : 1.0f;
      T along[Width];
      tap_weights<Width>(taps, centred_fraction<T>(place), along);
      AG_UNROLL
      for (int j = 0; j < Width; ++j) weight[axis][k][(cell + j) % Width] = scale * along[j];
      first_cell[axis][k] = cell;
    }
    barrier();
    AG_EACH_THREAD(owner, kTeams<Width> * Width * Width) {
      const int team = owner / (Width * Width);
      const int i = owner / Width % Width;
      const int j = owner % Width;
      for (int k = team; k < count; k += kTeams<Width>) {
        const int top = first_cell[1][k];
        const int left = first_cell[0][k];
        const int row = top + ((i - top) & (Width - 1));
        const int column = left + ((j - left) & (Width - 1));
        patches[(team * kSide + row) * kSide + column] += weight[1][k][i] * weight[0][k][j];
      }
    }
    barrier();
  }
}
#endif

// Spread one batch of nodes onto its own patch, which is a tile with a margin of Width cells.
template <int Width, class T> AG_FN void spread_batch(i64 batch, const T* __restrict__ taps, const i64* start,
                                                      const int* order, const unsigned* place_x,
                                                      const unsigned* place_y, const float* flux, T* patches) {
  constexpr int kSide = kTile + Width;
  AG_SHARED T patch[kTeams<Width> * kSide * kSide];
  AG_EACH_THREAD(k, kTeams<Width> * kSide * kSide) patch[k] = 0;
  barrier();
  const i64 first = start[batch];
  spread_nodes<Width>(taps, {order + first, place_x + first, place_y + first, flux, int(start[batch + 1] - first)},
                      patch);
  AG_EACH_THREAD(k, kSide * kSide)
    patches[batch * (kSide * kSide) + k] = kTeams<Width> > 1 ? patch[k] + patch[k + kSide * kSide] : patch[k];
  barrier();
}

// A tile of the grid: its own patches and the margins of three neighbours', times the next step's correction.
template <int Width, class T> AG_FN void assemble_tile(i64 tile, int tiles, const i64* first_batch, const T* patches,
                                                       const double* correction, T* grid) {
  constexpr int kSide = kTile + Width;
  AG_SHARED double sum[kTile * kTile];
  const int tile_y = int(tile / tiles);
  const int tile_x = int(tile % tiles);
  AG_EACH_CELL(row, column, kTile, kTile) sum[row * kTile + column] = 0;
  AG_UNROLL
  for (int up = 0; up < 2; ++up) {
    AG_UNROLL
    for (int back = 0; back < 2; ++back) {
      if (up > tile_y || back > tile_x) continue;
      const i64 owner = tile - up * tiles - back;
      for (i64 batch = first_batch[owner]; batch < first_batch[owner + 1]; ++batch) {
        const T* patch = patches + batch * (kSide * kSide) + up * kTile * kSide + back * kTile;
        AG_EACH_CELL(row, column, up ? Width : kTile, back ? Width : kTile)
          sum[row * kTile + column] += patch[row * kSide + column];
      }
    }
  }
  const i64 top = tile_y * kTile;
  const i64 left = tile_x * kTile;
  AG_EACH_CELL(row, column, kTile, kTile)
    grid[(top + row) * tiles * kTile + left + column] =
        T(sum[row * kTile + column] * correction[top + row] * correction[left + column]);
}

// The taps round x, times i^k: the grid was transformed with its centre a quarter period from the origin.
template <int Width> AG_FN int phased_taps(const double* taps, double x, double* re, double* im) {
  const double shifted = x - (Width / 2 - 1);
  const double first = ag::floor(shifted);
  tap_weights<Width>(taps, 2 * (shifted - first) - 1, re);
  AG_UNROLL
  for (int k = 0; k < Width; ++k) {
    const int quarter = (int(first) + k) & 3;
    const double value = quarter & 2 ? -re[k] : re[k];
    re[k] = quarter & 1 ? 0 : value;
    im[k] = quarter & 1 ? value : 0;
  }
  return int(first);
}

// Interpolate the spectrum at (u, v), in its own cells. It has `size` rows and the first `columns` non-negative
// frequencies of a real grid, so the rest is the complex conjugate at (-u, -v).
template <int Width, class Complex>
AG_FN complex128 read_spectrum(const double* taps, const Complex* spectrum, int size, int columns, double u, double v) {
  const double side = u < 0 ? -1 : 1;
  double x_re[Width];
  double x_im[Width];
  double y_re[Width];
  double y_im[Width];
  double re = 0;
  double im = 0;
  const int left = phased_taps<Width>(taps, side * u, x_re, x_im);
  const int top = phased_taps<Width>(taps, side * v, y_re, y_im);
  AG_UNROLL
  for (int j = 0; j < Width; ++j) {
    const int row = top + j;
    const Complex* line = spectrum + i64(row < 0 ? row + size : row) * columns;
    const Complex* mirror = spectrum + i64(row > 0 ? size - row : -row) * columns;
    double line_re = 0;
    double line_im = 0;
    AG_UNROLL
    for (int k = 0; k < Width; ++k) {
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
