// The vector steps of conjugate gradients with one scalar for each frequency, fused to pass over memory once.
// Sums come by row, so they do not depend on the number of threads.
#include "waves.cuh"

// Threads that share a frequency add their parts of a row's sum.
AG_FN void add_to_row(double* sums, Batch<float> part) {
#ifdef AG_NATIVE
  write_batch(sums, __builtin_convertvector(part, Batch<double>));
#else
  atomicAdd(sums + first_lane(), double(part));
#endif
}

// `sums` is (row, frequency), and must start at zero.
AG_KERNEL row_products(AG_RANGE, int columns, const float* a, const float* b, double* sums) {
  AG_EACH_BLOCK(row) {
    Batch<float> sum{};
    AG_EACH_WAVE(column, lane, columns) {
      sum += Wave<float>::at(a + lane, row * columns + column).dot(Wave<float>::at(b + lane, row * columns + column));
    }
    add_to_row(sums + row * kBatch, sum);
  }
}

// x += scale * step, in float64.
AG_KERNEL add_correction(AG_RANGE, int columns, const double* scale, const float* step, double* x) {
  AG_EACH_BLOCK(row)
    AG_EACH_WAVE(column, lane, columns) {
      const i64 cell = row * columns + column;
      (Wave<double>::at(x + lane, cell) + read_batch<double>(scale + lane) * Wave<double>::at(step + lane, cell))
          .put(x + lane, cell);
    }
}

// residual -= length * product, and its squared norm by row.
AG_KERNEL descend(AG_RANGE, int columns, const float* length, const float* product, float* residual, double* sums) {
  AG_EACH_BLOCK(row) {
    Batch<float> sum{};
    AG_EACH_WAVE(column, lane, columns) {
      const i64 cell = row * columns + column;
      const Wave<float> rest = Wave<float>::at(residual + lane, cell) -
                               read_batch<float>(length + lane) * Wave<float>::at(product + lane, cell);
      rest.put(residual + lane, cell);
      sum += rest.dot(rest);
    }
    add_to_row(sums + row * kBatch, sum);
  }
}

// x += length * direction, then direction = guess + keep * direction.
AG_KERNEL turn_direction(AG_RANGE, int columns, const float* length, const float* keep, const float* guess,
                         float* direction, float* x) {
  AG_EACH_BLOCK(row)
    AG_EACH_WAVE(column, lane, columns) {
      const i64 cell = row * columns + column;
      const Wave<float> old = Wave<float>::at(direction + lane, cell);
      (Wave<float>::at(x + lane, cell) + read_batch<float>(length + lane) * old).put(x + lane, cell);
      (Wave<float>::at(guess + lane, cell) + read_batch<float>(keep + lane) * old).put(direction + lane, cell);
    }
}
