// The vector steps of a solve, from its noise to its spectra, with one scalar for each frequency.
// See _matern/solver.py and _matern/equation.py. Sums come by row, so they do not depend on the number of threads.
#include "matern/vectors.cuh"

// Threads that share a frequency add their parts of a row's sum.
AG_FN void add_to_row(double* sums, Batch<float> part) {
#ifdef AG_NATIVE
  write_batch(sums, __builtin_convertvector(part, Batch<double>));
#else
  atomicAdd(sums + first_lane(), double(part));
#endif
}

// The inner product of a and b. `sums` is (row, frequency), and must start at zero.
AG_KERNEL row_products(AG_RANGE, int columns, const float* a, const float* b, double* sums) {
  AG_EACH_BLOCK(row) {
    Batch<float> sum{};
    AG_EACH_CELL_AND_LANE(column, lane, columns) {
      sum += ComplexBatch<float>::read(a + lane, row * columns + column)
                 .dot(ComplexBatch<float>::read(b + lane, row * columns + column));
    }
    add_to_row(sums + row * kBatch, sum);
  }
}

// x += scale * step, in float64. `scale` is (batch, frequency).
AG_KERNEL add_correction(AG_RANGE, int rows, int columns, const double* scale, const float* step, double* x) {
  AG_EACH_BLOCK(row) AG_EACH_CELL_AND_LANE(column, lane, columns) {
      const i64 cell = row * columns + column;
      (ComplexBatch<double>::read(x + lane, cell) +
       read_batch<double>(scale + row / rows * kBatch + lane) * ComplexBatch<double>::read(step + lane, cell))
          .write(x + lane, cell);
    }
}

// residual -= alpha * product, and its squared norm by row.
AG_KERNEL update_residual(AG_RANGE, int columns, const float* alpha, const float* product, float* residual,
                          double* sums) {
  AG_EACH_BLOCK(row) {
    Batch<float> sum{};
    AG_EACH_CELL_AND_LANE(column, lane, columns) {
      const i64 cell = row * columns + column;
      const ComplexBatch<float> updated =
          ComplexBatch<float>::read(residual + lane, cell) -
          read_batch<float>(alpha + lane) * ComplexBatch<float>::read(product + lane, cell);
      updated.write(residual + lane, cell);
      sum += updated.dot(updated);
    }
    add_to_row(sums + row * kBatch, sum);
  }
}

// x += alpha * direction, then direction = preconditioned + beta * direction.
AG_KERNEL update_direction(AG_RANGE, int columns, const float* alpha, const float* beta, const float* preconditioned,
                           float* direction, float* x) {
  AG_EACH_BLOCK(row) AG_EACH_CELL_AND_LANE(column, lane, columns) {
      const i64 cell = row * columns + column;
      const ComplexBatch<float> previous = ComplexBatch<float>::read(direction + lane, cell);
      (ComplexBatch<float>::read(x + lane, cell) + read_batch<float>(alpha + lane) * previous).write(x + lane, cell);
      (ComplexBatch<float>::read(preconditioned + lane, cell) + read_batch<float>(beta + lane) * previous)
          .write(direction + lane, cell);
    }
}

// b = noise * amplitude * factor. `noise` is (batch, frequency, row, column, re or im), `amplitude` has one more ring
// of nodes, and `factors` is (batch, re or im, frequency).
AG_KERNEL scale_noise(AG_RANGE, int rows, int columns, const float* noise, const float* amplitude, const float* factors,
                      float* b) {
  AG_EACH_BLOCK(stacked_row) {
    const i64 batch = stacked_row / rows;
    const i64 row = stacked_row % rows;
    const i64 plane = 2 * i64(rows) * columns;
    AG_EACH_THREAD(task, 2 * kBatch * columns) {
      const int column = task / (2 * kBatch);
      const int part = task / kBatch % 2;
      const int lane = task % kBatch;
      const float drawn = noise[(batch * kBatch + lane) * plane + 2 * (row * columns + column) + part];
      b[2 * kBatch * stacked_row * columns + task] =
          drawn * amplitude[(row + 1) * (columns + 2) + column + 1] * factors[2 * kBatch * batch + task % (2 * kBatch)];
    }
  }
}

// The first `kept` frequencies of one batch as (frequency, re or im, row, column). `sums` is (row, frequency, 2), for
// the real part and the squared size, and must start at zero.
AG_KERNEL store_spectra(AG_RANGE, int rows, int columns, int kept, const double* x, float* spectra, double* sums) {
  AG_EACH_BLOCK(row)
    for (int lane = 0; lane < kept; ++lane) {
      double real = 0;
      double power = 0;
      AG_EACH_THREAD(column, columns) {
        const double* cell = x + 2 * kBatch * (row * columns + column) + lane;
        spectra[(2 * i64(lane) * rows + row) * columns + column] = float(cell[0]);
        spectra[((2 * i64(lane) + 1) * rows + row) * columns + column] = float(cell[kBatch]);
        real += cell[0];
        power += square(cell[0]) + square(cell[kBatch]);
      }
      accumulate(sums + 2 * (row * kept + lane), real);
      accumulate(sums + 2 * (row * kept + lane) + 1, power);
    }
}
