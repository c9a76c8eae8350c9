// The Matern operator and its multigrid preconditioner, for eight frequencies at once. See _matern/multigrid.py.
// For each frequency the operator is
//   symmetric stencil + i * `odd` * skew stencil + `even` * diagonal,
// where the stencils serve all frequencies. A vector may hold several batches, one below the other, `rows` rows each.
#include "matern/stencil.cuh"
#include "matern/vectors.cuh"

// One row of the operator, for the frequencies of this thread. `symbols` is (batch, `odd` or `even`, frequency).
template <class T> struct OperatorRow {
  const Stencil* own;
  const Stencil* above;
  const T* x_above;
  const T* x_here;
  const T* x_below;
  Batch<T> odd;
  Batch<T> even;
  i64 start;
  int columns;

  AG_FN OperatorRow(i64 stacked_row, int rows, int columns_, const float* table, const float* symbols, const T* x)
      : start(stacked_row * columns_), columns(columns_) {
    const i64 batch = int(stacked_row) / rows;
    const i64 row = stacked_row - batch * rows;
    const i64 before = (row ? row - 1 : rows - 1) * columns;
    const i64 after = (row + 1 < rows ? row + 1 : 0) * columns;
    own = reinterpret_cast<const Stencil*>(table) + row * columns;
    above = reinterpret_cast<const Stencil*>(table) + before;
    x += 2 * kBatch * batch * rows * columns + first_lane();
    symbols += 2 * kBatch * batch + first_lane();
    x_above = x + 2 * kBatch * before;
    x_here = x + 2 * kBatch * row * columns;
    x_below = x + 2 * kBatch * after;
    odd = read_batch<T>(symbols);
    even = read_batch<T>(symbols + kBatch);
  }

  // The operator times x at one column, and the operator's diagonal there.
  AG_FN ComplexBatch<T> apply(i64 column, Batch<T>& diagonal) const {
    if (column > 0 && column + 1 < columns) return apply(column - 1, column, column + 1, diagonal);
    return apply(column ? column - 1 : columns - 1, column, column + 1 < columns ? column + 1 : 0, diagonal);
  }

  // Differences are taken first: the couplings reach 1e8 and nearly cancel, which float32 could not bear.
  AG_FN ComplexBatch<T> apply(i64 left, i64 column, i64 right, Batch<T>& diagonal) const {
    const Stencil& here = own[column];
    const ComplexBatch<T> centre = ComplexBatch<T>::read(x_here, column);
    const Batch<T> mass = T(here.row_sum) + T(here.time) * even;
    ComplexBatch<T> ahead = mass * centre;
    ComplexBatch<T> behind{};
    ComplexBatch<T> skew{};
    T couplings = 0;
    const auto add_pair = [&](int k, ComplexBatch<T> next, ComplexBatch<T> last, const Stencil& other) {
      ahead = ahead + T(here.symmetric[k]) * (next - centre);
      behind = behind + T(other.symmetric[k]) * (last - centre);
      skew = skew + (T(here.skew[k]) * next - T(other.skew[k]) * last);
      couplings += T(here.symmetric[k]) + T(other.symmetric[k]);
    };
    add_pair(3, ComplexBatch<T>::read(x_below, right), ComplexBatch<T>::read(x_above, left), above[left]);
    add_pair(2, ComplexBatch<T>::read(x_below, column), ComplexBatch<T>::read(x_above, column), above[column]);
    add_pair(1, ComplexBatch<T>::read(x_below, left), ComplexBatch<T>::read(x_above, right), above[right]);
    add_pair(0, ComplexBatch<T>::read(x_here, right), ComplexBatch<T>::read(x_here, left), own[left]);
    diagonal = mass - couplings;
    return ahead + behind + odd * skew.times_i();
  }
};

// out = A x.
AG_KERNEL apply_operator(AG_RANGE, int rows, int columns, const float* stencil, const float* symbols, const float* x,
                         float* out) {
  AG_EACH_BLOCK(i) {
    const OperatorRow<float> row(i, rows, columns, stencil, symbols, x);
    AG_EACH_CELL_AND_LANE(column, lane, columns) {
      Batch<float> diagonal;
      row.apply(column, diagonal).write(out + lane, row.start + column);
    }
  }
}

// out = b - A x, worked out in float64.
AG_KERNEL exact_residual(AG_RANGE, int rows, int columns, const float* stencil, const float* symbols, const float* b,
                         const double* x, float* out) {
  AG_EACH_BLOCK(i) {
    const OperatorRow<double> row(i, rows, columns, stencil, symbols, x);
    AG_EACH_CELL_AND_LANE(column, lane, columns) {
      Batch<double> diagonal;
      const ComplexBatch<double> residual =
          ComplexBatch<double>::read(b + lane, row.start + column) - row.apply(column, diagonal);
      ComplexBatch<float>{narrow(residual.re), narrow(residual.im)}.write(out + lane, row.start + column);
    }
  }
}

// Over-relaxed Gauss-Seidel on the listed rows: even columns, odd ones, then the last of an odd number, which
// would otherwise share a colour with its neighbour across the edge. `backward` is the exact reverse.
AG_KERNEL relax(AG_RANGE, const int* listed, float factor, int backward, int rows, int columns, const float* stencil,
                const float* symbols, const float* b, float* x) {
  AG_EACH_BLOCK(i) {
    const OperatorRow<float> row(listed[i], rows, columns, stencil, symbols, x);
    for (int turn = 0; turn < 3; ++turn) {
      const int colour = backward ? 2 - turn : turn;
      const int first = colour < 2 ? colour : columns - 1;
      AG_EACH_CELL_AND_LANE(k, lane, colour < 2 ? columns / 2 : columns % 2) {
        const i64 column = first + 2 * i64(k);
        const i64 cell = row.start + column;
        Batch<float> diagonal;
        const ComplexBatch<float> residual = ComplexBatch<float>::read(b + lane, cell) - row.apply(column, diagonal);
        (ComplexBatch<float>::read(x + lane, cell) + (factor / diagonal) * residual).write(x + lane, cell);
      }
      barrier();
    }
  }
}

// Along each axis, a transfer between grids lists `Taps` indices and weights for every node that it fills.
template <int Taps, class Read>
AG_FN ComplexBatch<float> transferred(const int* row_index, const float* row_weight, const int* column_index,
                                      const float* column_weight, i64 row, int column, Read read) {
  ComplexBatch<float> sum{};
  AG_UNROLL
  for (int i = 0; i < Taps; ++i) {
    AG_UNROLL
    for (int j = 0; j < Taps; ++j) {
      const float weight = row_weight[Taps * row + i] * column_weight[Taps * column + j];
      sum = sum + weight * read(row_index[Taps * row + i], column_index[Taps * column + j]);
    }
  }
  return sum;
}

// coarse = restriction of (b - product).
AG_KERNEL restrict_residual(AG_RANGE, int columns, int fine_columns, const int* row_index, const float* row_weight,
                            const int* column_index, const float* column_weight, const float* b, const float* product,
                            float* coarse) {
  AG_EACH_BLOCK(row) AG_EACH_CELL_AND_LANE(column, lane, columns) {
      const auto read = [&](i64 i, int j) {
        return ComplexBatch<float>::read(b + lane, i * fine_columns + j) -
               ComplexBatch<float>::read(product + lane, i * fine_columns + j);
      };
      transferred<3>(row_index, row_weight, column_index, column_weight, row, column, read)
          .write(coarse + lane, row * columns + column);
    }
}

// x += interpolation of `coarse`.
AG_KERNEL add_prolonged(AG_RANGE, int columns, int coarse_columns, const int* row_index, const float* row_weight,
                        const int* column_index, const float* column_weight, const float* coarse, float* x) {
  AG_EACH_BLOCK(row) AG_EACH_CELL_AND_LANE(column, lane, columns) {
      const auto read = [&](i64 i, int j) { return ComplexBatch<float>::read(coarse + lane, i * coarse_columns + j); };
      const ComplexBatch<float> correction =
          transferred<2>(row_index, row_weight, column_index, column_weight, row, column, read);
      (ComplexBatch<float>::read(x + lane, row * columns + column) + correction)
          .write(x + lane, row * columns + column);
    }
}

// x = inverse b on the coarsest grid, where `inverse` is (batch, cell, cell, re or im, frequency).
AG_KERNEL solve_coarsest(AG_RANGE, int cells, const float* inverse, const float* b, float* x) {
  AG_EACH_BLOCK(batch) AG_EACH_CELL_AND_LANE(i, lane, cells) {
      ComplexBatch<float> sum{};
      for (int j = 0; j < cells; ++j) {
        const float* entry = inverse + lane + 2 * kBatch * ((batch * cells + i) * cells + j);
        const ComplexBatch<float> v = ComplexBatch<float>::read(b + lane, batch * cells + j);
        sum = sum + read_batch<float>(entry) * v + read_batch<float>(entry + kBatch) * v.times_i();
      }
      sum.write(x + lane, batch * cells + i);
    }
}
