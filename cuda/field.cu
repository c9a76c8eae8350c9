// The Matern operator and its multigrid preconditioner, for eight frequencies at once.
// For each frequency the operator is
//   symmetric stencil + i * `odd` * skew stencil + `even` * diagonal,
// where the stencils serve all frequencies. Indices always wrap; a zero edge has zero coefficients.
#include "waves.cuh"

// Couplings to the neighbours (0, 1), (1, -1), (1, 0) and (1, 1). The other four are those neighbours' own.
struct Stencil {
  float symmetric[4], skew[4], row_sum, time;
};

template <class T> struct Row {
  const Stencil* stencil;
  i64 above, here, below;
  int columns;

  AG_FN Row(const float* table, i64 row, int rows, int columns_)
      : stencil(reinterpret_cast<const Stencil*>(table)), above((row ? row - 1 : rows - 1) * columns_),
        here(row * columns_), below((row + 1 < rows ? row + 1 : 0) * columns_), columns(columns_) {}

  // Differences are taken first: the couplings reach 1e8 and nearly cancel, which float32 could not bear.
  AG_FN Wave<T> apply(const T* x, int column, Batch<T> odd, Batch<T> even, Batch<T>& diagonal) const {
    const int left = column ? column - 1 : columns - 1, right = column + 1 < columns ? column + 1 : 0;
    const i64 ahead[4] = {here + right, below + left, below + column, below + right};
    const i64 behind[4] = {here + left, above + right, above + column, above + left};
    const Stencil& own = stencil[here + column];
    const Wave<T> centre = Wave<T>::at(x, here + column);
    const Batch<T> mass = T(own.row_sum) + T(own.time) * even;
    Wave<T> spread = mass * centre, drift{};
    T couplings = 0;
    AG_UNROLL for (int k = 3; k >= 0; --k) {
      const Stencil& other = stencil[behind[k]];
      const Wave<T> next = Wave<T>::at(x, ahead[k]), last = Wave<T>::at(x, behind[k]);
      spread = spread + (T(own.symmetric[k]) * (next - centre) + T(other.symmetric[k]) * (last - centre));
      drift = drift + (T(own.skew[k]) * next - T(other.skew[k]) * last);
      couplings += T(own.symmetric[k]) + T(other.symmetric[k]);
    }
    diagonal = mass - couplings;
    return {spread.re - odd * drift.im, spread.im + odd * drift.re};
  }
};

// `symbols` holds `odd` for the eight frequencies, then `even`.
template <class T> AG_FN Wave<T> product(const Row<T>& row, const float* symbols, const T* x, int column, Batch<T>& diagonal) {
  return row.apply(x, column, read_batch<T>(symbols), read_batch<T>(symbols + kBatch), diagonal);
}

AG_KERNEL apply_operator(AG_RANGE, int rows, int columns, const float* stencil, const float* symbols, const float* x,
                         float* out) {
  AG_EACH_BLOCK(i) {
    const Row<float> row(stencil, i, rows, columns);
    AG_EACH_WAVE(column, lane, columns) {
      Batch<float> diagonal;
      product(row, symbols + lane, x + lane, column, diagonal).put(out + lane, row.here + column);
    }
  }
}

AG_KERNEL exact_residual(AG_RANGE, int rows, int columns, const float* stencil, const float* symbols, const float* b,
                         const double* x, float* out) {
  AG_EACH_BLOCK(i) {
    const Row<double> row(stencil, i, rows, columns);
    AG_EACH_WAVE(column, lane, columns) {
      Batch<double> diagonal;
      const Wave<double> rest = Wave<double>::at(b + lane, row.here + column) - product(row, symbols + lane, x + lane, column, diagonal);
      Wave<float>{narrow(rest.re), narrow(rest.im)}.put(out + lane, row.here + column);
    }
  }
}

// Gauss-Seidel on rows first, first + 2, ...: even columns, odd ones, then the last of an odd number, which
// would otherwise share a colour with its neighbour across the edge. `backward` is the exact reverse.
AG_KERNEL relax(AG_RANGE, int first, int backward, int rows, int columns, const float* stencil, const float* symbols,
                const float* b, float* x) {
  AG_EACH_BLOCK(i) {
    const Row<float> row(stencil, first + 2 * i, rows, columns);
    for (int turn = 0; turn < 3; ++turn) {
      const int colour = backward ? 2 - turn : turn, start = colour < 2 ? colour : columns - 1;
      AG_EACH_WAVE(k, lane, colour < 2 ? columns / 2 : columns % 2) {
        const i64 cell = row.here + start + 2 * k;
        Batch<float> diagonal;
        const Wave<float> rest = Wave<float>::at(b + lane, cell) - product(row, symbols + lane, x + lane, start + 2 * k, diagonal);
        (Wave<float>::at(x + lane, cell) + (1.0f / diagonal) * rest).put(x + lane, cell);
      }
      barrier();
    }
  }
}

// Along each axis, a transfer between grids lists `Taps` indices and weights for every node that it fills.
template <int Taps, class Read>
AG_FN Wave<float> transferred(const int* row_index, const float* row_weight, const int* column_index,
                              const float* column_weight, i64 row, int column, Read read) {
  Wave<float> sum{};
  AG_UNROLL for (int i = 0; i < Taps; ++i)
    AG_UNROLL for (int j = 0; j < Taps; ++j) {
      const float weight = row_weight[Taps * row + i] * column_weight[Taps * column + j];
      sum = sum + weight * read(row_index[Taps * row + i], column_index[Taps * column + j]);
    }
  return sum;
}

// coarse = restriction of (b - product).
AG_KERNEL restrict_residual(AG_RANGE, int columns, int fine_columns, const int* row_index, const float* row_weight,
                            const int* column_index, const float* column_weight, const float* b, const float* product,
                            float* coarse) {
  AG_EACH_BLOCK(row) AG_EACH_WAVE(column, lane, columns) {
    const auto read = [&](i64 i, int j) { return Wave<float>::at(b + lane, i * fine_columns + j) - Wave<float>::at(product + lane, i * fine_columns + j); };
    transferred<3>(row_index, row_weight, column_index, column_weight, row, column, read).put(coarse + lane, row * columns + column);
  }
}

AG_KERNEL add_prolonged(AG_RANGE, int columns, int coarse_columns, const int* row_index, const float* row_weight,
                        const int* column_index, const float* column_weight, const float* coarse, float* x) {
  AG_EACH_BLOCK(row) AG_EACH_WAVE(column, lane, columns) {
    const auto read = [&](i64 i, int j) { return Wave<float>::at(coarse + lane, i * coarse_columns + j); };
    const Wave<float> correction = transferred<2>(row_index, row_weight, column_index, column_weight, row, column, read);
    (Wave<float>::at(x + lane, row * columns + column) + correction).put(x + lane, row * columns + column);
  }
}

// x = inverse b on the coarsest grid, where `inverse` is (cell, cell, re or im, frequency).
AG_KERNEL solve_coarsest(AG_RANGE, int cells, const float* inverse, const float* b, float* x) {
  AG_EACH_BLOCK(whole) AG_EACH_WAVE(i, lane, cells) {
    Wave<float> sum{};
    for (int j = 0; j < cells; ++j) {
      const Wave<float> m = Wave<float>::at(inverse + lane, i64(i) * cells + j), v = Wave<float>::at(b + lane, j);
      sum = sum + Wave<float>{m.re * v.re - m.im * v.im, m.re * v.im + m.im * v.re};
    }
    sum.put(x + lane, i);
  }
}
