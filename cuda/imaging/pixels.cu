// A node shares its flux among pixels by their overlap with its cell.
#include "imaging/cell.cuh"

// From the screen to pixel coordinates.
struct Canvas {
  double xa, xb, x0, ya, yb, y0;
  int width, height;
};

struct Cell {
  double x[4], y[4];
  int left, top, columns, rows;  // the pixels that it may touch
  bool single;

  // The rows of `shape` are `stride` apart.
  AG_FN Cell(const Canvas& c, double alpha, double beta, double area, int shape_rows, const float* shape, i64 stride) {
    double low_x = infinity(), high_x = -infinity(), low_y = infinity(), high_y = -infinity();
    AG_UNROLL
    for (int k = 0; k < 4; ++k) {
      double a, b;
      cell_corner(k, shape_rows, [&](int row) { return double(shape[row * stride]); }, alpha, beta, area, a, b);
      a += alpha, b += beta;
      x[k] = c.xa * a + c.xb * b + c.x0;
      y[k] = c.ya * a + c.yb * b + c.y0;
      low_x = ag::min(low_x, x[k]), high_x = ag::max(high_x, x[k]);
      low_y = ag::min(low_y, y[k]), high_y = ag::max(high_y, y[k]);
    }
    low_x = ag::floor(low_x), high_x = ag::floor(high_x) + 1, low_y = ag::floor(low_y), high_y = ag::floor(high_y) + 1;
    single = high_x - low_x == 1 && high_y - low_y == 1;
    left = int(clamp(low_x, 0.0, double(c.width)));
    top = int(clamp(low_y, 0.0, double(c.height)));
    columns = int(clamp(high_x, 0.0, double(c.width))) - left;
    rows = int(clamp(high_y, 0.0, double(c.height))) - top;
  }

  // By Green's theorem, with each side clipped to the pixel.
  AG_FN double share_of(int column, int row) const {
    double sum = 0;
    AG_UNROLL
    for (int k = 0; k < 4; ++k) {
      const int next = (k + 1) % 4;
      const double from = clamp(x[k] - column, 0.0, 1.0), to = clamp(x[next] - column, 0.0, 1.0);
      if (from == to) continue;
      const double slope = (y[next] - y[k]) / (x[next] - x[k]);
      const double y_from = y[k] - row + slope * (from - (x[k] - column)), y_to = y_from + slope * (to - from);
      const double low = ag::min(y_from, y_to), high = ag::max(y_from, y_to);
      const double low_in = clamp(low, 0.0, 1.0), high_in = clamp(high, 0.0, 1.0);
      const double swept = 0.5 * (high_in - low_in) * (high_in + low_in) + ag::max(high - ag::max(low, 1.0), 0.0);
      sum += (from - to) * (high > low ? swept / (high - low) : low_in);
    }
    return ag::max(2 * sum / ((x[2] - x[0]) * (y[3] - y[1]) - (x[3] - x[1]) * (y[2] - y[0])), 0.0);
  }
};

AG_KERNEL count_overlaps(AG_RANGE, double xa, double xb, double x0, double ya, double yb, double y0, int width,
                         int height, const double* alpha, const double* beta, const float* area, int rows, i64 stride,
                         const float* shape, i64* count) {
  AG_EACH_ITEM(i) {
    const Cell cell({xa, xb, x0, ya, yb, y0, width, height}, alpha[i], beta[i], area[i], rows, rows ? shape + i : shape,
                    stride);
    count[i] = i64(cell.columns) * cell.rows;
  }
}

// This and `deposit` take only each cell's overlaps from `first` up to `last`, since one cell may cover a whole
// picture.
AG_KERNEL list_overlaps(AG_RANGE, double xa, double xb, double x0, double ya, double yb, double y0, int width,
                        int height, const double* alpha, const double* beta, const float* area, int rows, i64 stride,
                        const float* shape, const i64* start, int first, int last, int* pixel, float* share) {
  AG_EACH_ITEM(i) {
    // The counts came from another kernel, whose rounding may differ for a corner on a pixel's edge.
    const int stop = ag::min(int(start[i + 1] - start[i]), last);
    if (first >= stop) continue;
    const Cell cell({xa, xb, x0, ya, yb, y0, width, height}, alpha[i], beta[i], area[i], rows, rows ? shape + i : shape,
                    stride);
    for (int k = first; k < ag::min(stop, cell.columns * cell.rows); ++k) {
      const int row = cell.top + k / cell.columns;
      const int column = cell.left + k % cell.columns;
      pixel[start[i] + k] = row * width + column;
      share[start[i] + k] = cell.single ? 1.0f : float(cell.share_of(column, row));
    }
  }
}

AG_KERNEL deposit(AG_RANGE, const i64* start, int first, int last, const int* pixel, const float* share,
                  const float* flux, double* picture) {
  AG_EACH_ITEM(i) {
    const i64 stop = start[i] + ag::min(int(start[i + 1] - start[i]), last);
    for (i64 entry = start[i] + first; entry < stop; ++entry)
      accumulate(picture + pixel[entry], double(share[entry]) * flux[i]);
  }
}
