// Place a camera's nodes, a line at a time, and drop those whose rays miss. See _imaging/nodes.py.
// Line i holds the nodes from `first[i]` up to `first[i + 1]`.
#include "geodesics/line.cuh"

// A run of pixels up one column, from the row `lowest`.
AG_KERNEL place_pixels(AG_RANGE, double spacing, const i64* first, const i64* column, const i64* lowest, double* alpha,
                       double* beta, float* area) {
  AG_EACH_ITEM(i)
    for (i64 node = first[i]; node < first[i + 1]; ++node) {
      alpha[node] = (column[i] + 0.5) * spacing;
      beta[node] = (lowest[i] + (node - first[i]) + 0.5) * spacing;
      area[node] = float(spacing * spacing);
    }
}

// A Gauss rule along part of a radial line, with cells that are sectors of rings (see cell.cuh). The tables' rows are:
//   span:         for each line, where its panel starts, and that panel's length;
//   table_rows:   for each line, its row of `radial_lines` and its first row of `rules`;
//   radial_lines: the cosine, sine and weight of an angle, and the angles to the two sides of its cells;
//   rules:        a node on [0, 1], its weight, and the two ends of its cell.
AG_KERNEL place_sectors(AG_RANGE, const i64* first, const double* span, const int* table_rows,
                        const double* radial_lines, const double* rules, double* alpha, double* beta, float* area,
                        i64 stride, float* shape) {
  AG_EACH_ITEM(i) {
    const double inner = span[2 * i];
    const double length = span[2 * i + 1];
    const double* radial_line = radial_lines + 5 * i64(table_rows[2 * i]);
    const double* rule = rules + 4 * i64(table_rows[2 * i + 1]);
    for (i64 node = first[i]; node < first[i + 1]; ++node) {
      const double radius = inner + length * rule[0];
      const double scale = 1 / radius;
      alpha[node] = radius * radial_line[0];
      beta[node] = radius * radial_line[1];
      area[node] = float(radius * (length * rule[1]) * radial_line[2]);
      // A cell is never drawn thinner than float32 can tell.
      shape[node] = float(ag::min((inner + length * rule[2]) * scale, 1 - 1e-6));
      shape[stride + node] = float(ag::max((inner + length * rule[3]) * scale, 1 + 1e-6));
      shape[2 * stride + node] = float(radial_line[3]);
      shape[3 * stride + node] = float(radial_line[4]);
      rule += 4;
    }
  }
}

// The same on the lines of a band's coordinates, with cells that are given by their corners. `span` and `radial_lines`
// hold three lines: the nodes' own, and those along the two sides of their cells. A row of `radial_lines` ends with its
// weight.
AG_KERNEL place_on_lines(AG_RANGE, int curved, const i64* first, const double* span, const int* table_rows,
                         const double* radial_lines, const double* rules, double* alpha, double* beta, float* area,
                         i64 stride, float* shape) {
  AG_EACH_ITEM(i) {
    const double* radial_line = radial_lines + 10 * i64(table_rows[2 * i]);
    const double* rule = rules + 4 * i64(table_rows[2 * i + 1]);
    const double* ends = span + 6 * i;
    const auto point = [&](int line, double share, double& x, double& y) {
      LineOf<double>{radial_line[3 * line], radial_line[3 * line + 1], radial_line[3 * line + 2]}.point(
          curved, ends[2 * line] + ends[2 * line + 1] * share, x, y);
    };
    for (i64 node = first[i]; node < first[i + 1]; ++node) {
      double node_alpha;
      double node_beta;
      point(0, rule[0], node_alpha, node_beta);
      alpha[node] = node_alpha;
      beta[node] = node_beta;
      area[node] = float(ag::sqrt(square(ends[0] + ends[1] * rule[0]) + curved * radial_line[2]) * (ends[1] * rule[1]) *
                         radial_line[9]);

      double x[4];
      double y[4];
      AG_UNROLL
      for (int k = 0; k < 4; ++k) {
        point(1 + k / 2, rule[k == 1 || k == 2 ? 3 : 2], x[k], y[k]);
        x[k] -= node_alpha;
        y[k] -= node_beta;
      }
      // The corners must go counter-clockwise. A cell that is thinner than float32 can tell becomes a sliver along its
      // diagonal, which is (run, rise).
      const double run = x[2] - x[0] + 1e-14;
      const double rise = y[2] - y[0];
      const double twice_area = run * (y[3] - y[1]) - (x[3] - x[1]) * rise;
      const bool is_thin = ag::abs(twice_area) <= 2e-5 * (run * run + rise * rise);
      AG_UNROLL
      for (int k = 0; k < 4; ++k) {
        const double onward = k == 1 || k == 2 ? 1 : 0;
        const double aside = k < 2 ? -5e-6 : 5e-6;
        const double ordered_x = twice_area < 0 ? x[3 - k] : x[k];
        const double ordered_y = twice_area < 0 ? y[3 - k] : y[k];
        shape[2 * k * stride + node] = float(is_thin ? x[0] + onward * run - aside * rise : ordered_x);
        shape[(2 * k + 1) * stride + node] = float(is_thin ? y[0] + onward * rise + aside * run : ordered_y);
      }
      rule += 4;
    }
  }
}

// Count the rays of each line that cross the disk. One that misses has NaN for its sign.
AG_KERNEL count_hits(AG_RANGE, const i64* first, const float* sign_r, int* hits) {
  AG_EACH_ITEM(i) {
    int count = 0;
    for (i64 node = first[i]; node < first[i + 1]; ++node) count += sign_r[node] == sign_r[node];
    hits[i] = count;
  }
}

// Copy the values of one line's hits to `out`. Lines that are taken in order may be moved within one array.
template <class T> AG_FN void move_hits(i64 node, i64 stop, const float* sign_r, const T* values, T* out) {
  for (; node < stop; ++node)
    if (sign_r[node] == sign_r[node]) *out++ = values[node];
}

AG_KERNEL keep_single_hits(AG_RANGE, const i64* first, const i64* target, const float* sign_r, const float* values,
                           float* out) {
  AG_EACH_ITEM(i) move_hits(first[i], first[i + 1], sign_r, values, out + target[i]);
}

AG_KERNEL keep_double_hits(AG_RANGE, const i64* first, const i64* target, const float* sign_r, const double* values,
                           double* out) {
  AG_EACH_ITEM(i) move_hits(first[i], first[i + 1], sign_r, values, out + target[i]);
}
