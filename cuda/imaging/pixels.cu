// Pictures: a node shares its flux among pixels by their overlap with its cell. See _imaging/pixels.py.
#include "imaging/cell.cuh"

// From the screen to pixel coordinates: x = xa alpha + xb beta + x0, and y = ya alpha + yb beta + y0.
struct Canvas {
  double xa;
  double xb;
  double x0;
  double ya;
  double yb;
  double y0;
  int width;
  int height;
};

// The cell of one node, in pixel coordinates.
struct CellOnCanvas {
  double x[4];
  double y[4];
  // The pixels that it may touch.
  int left;
  int top;
  int columns;
  int rows;
  bool is_in_one_pixel;

  AG_FN CellOnCanvas(const Canvas& canvas, const NodeCells& cells, i64 node) {
    const double alpha = cells.alpha[node];
    const double beta = cells.beta[node];
    const double area = cells.area[node];
    const auto shape_row = [&](int row) { return double(cells.shape[row * cells.stride + node]); };
    double low_x = infinity();
    double high_x = -infinity();
    double low_y = infinity();
    double high_y = -infinity();
    AG_UNROLL
    for (int k = 0; k < 4; ++k) {
      double corner_alpha;
      double corner_beta;
      cell_corner(k, cells.shape_rows, shape_row, alpha, beta, area, corner_alpha, corner_beta);
      corner_alpha += alpha;
      corner_beta += beta;
      x[k] = canvas.xa * corner_alpha + canvas.xb * corner_beta + canvas.x0;
      y[k] = canvas.ya * corner_alpha + canvas.yb * corner_beta + canvas.y0;
      low_x = ag::min(low_x, x[k]);
      high_x = ag::max(high_x, x[k]);
      low_y = ag::min(low_y, y[k]);
      high_y = ag::max(high_y, y[k]);
    }
    low_x = ag::floor(low_x);
    high_x = ag::floor(high_x) + 1;
    low_y = ag::floor(low_y);
    high_y = ag::floor(high_y) + 1;
    is_in_one_pixel = high_x - low_x == 1 && high_y - low_y == 1;
    left = int(clamp(low_x, 0.0, double(canvas.width)));
    top = int(clamp(low_y, 0.0, double(canvas.height)));
    columns = int(clamp(high_x, 0.0, double(canvas.width))) - left;
    rows = int(clamp(high_y, 0.0, double(canvas.height))) - top;
  }

  // The share of its area that lies in one pixel. By Green's theorem that area is minus the integral of
  // clamp(y, 0, 1) dx round the cell, with x and y measured from the pixel's corner and each side cut to 0 < x < 1.
  AG_FN double share_of(int column, int row) const {
    double sum = 0;
    AG_UNROLL
    for (int k = 0; k < 4; ++k) {
      const int next = (k + 1) % 4;
      const double from = clamp(x[k] - column, 0.0, 1.0);
      const double to = clamp(x[next] - column, 0.0, 1.0);
      if (from == to) continue;
      const double slope = (y[next] - y[k]) / (x[next] - x[k]);
      const double y_from = y[k] - row + slope * (from - (x[k] - column));
      const double y_to = y_from + slope * (to - from);
      const double low = ag::min(y_from, y_to);
      const double high = ag::max(y_from, y_to);
      const double low_inside = clamp(low, 0.0, 1.0);
      const double high_inside = clamp(high, 0.0, 1.0);
      const double integral =
          0.5 * (high_inside - low_inside) * (high_inside + low_inside) + ag::max(high - ag::max(low, 1.0), 0.0);
      sum += (from - to) * (high > low ? integral / (high - low) : low_inside);
    }
    return ag::max(2 * sum / ((x[2] - x[0]) * (y[3] - y[1]) - (x[3] - x[1]) * (y[2] - y[0])), 0.0);
  }
};

// Count the pixels that each cell may touch.
AG_KERNEL count_overlaps(AG_RANGE, Canvas canvas, NodeCells cells, i64* count) {
  AG_EACH_ITEM(i) {
    const CellOnCanvas cell(canvas, cells, i);
    count[i] = i64(cell.columns) * cell.rows;
  }
}

// List the pixel and the share of each overlap of cell i, from `start[i]` on. This and `deposit` take only each cell's
// overlaps from `first` up to `last`, since one cell may cover a whole picture.
AG_KERNEL list_overlaps(AG_RANGE, Canvas canvas, NodeCells cells, const i64* start, int first, int last, int* pixel,
                        float* share) {
  AG_EACH_ITEM(i) {
    // The counts came from another kernel, whose rounding may differ for a corner on a pixel's edge.
    const int stop = ag::min(int(start[i + 1] - start[i]), last);
    if (first >= stop) continue;
    const CellOnCanvas cell(canvas, cells, i);
    for (int k = first; k < ag::min(stop, cell.columns * cell.rows); ++k) {
      const int row = cell.top + k / cell.columns;
      const int column = cell.left + k % cell.columns;
      pixel[start[i] + k] = row * canvas.width + column;
      share[start[i] + k] = cell.is_in_one_pixel ? 1.0f : float(cell.share_of(column, row));
    }
  }
}

// Add each node's flux to the pixels that `list_overlaps` gave it.
AG_KERNEL deposit(AG_RANGE, const i64* start, int first, int last, const int* pixel, const float* share,
                  const float* flux, double* picture) {
  AG_EACH_ITEM(i) {
    const i64 stop = start[i] + ag::min(int(start[i + 1] - start[i]), last);
    for (i64 entry = start[i] + first; entry < stop; ++entry)
      accumulate(picture + pixel[entry], double(share[entry]) * flux[i]);
  }
}
