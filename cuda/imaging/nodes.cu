// A camera's nodes, a line at a time. Line i holds the nodes from `first[i]` up to `first[i + 1]`.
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

// A Gauss rule along a spoke. A line's `span` is where its panel starts, and its length, and its `place` is its row of
// `spokes` and its first row of `rules`. A spoke is its cosine, sine and weight, and the angles to the sides of its
// cells. A rule's row is a node, its weight and the ends of its cell. `shape` is that of pixels.cu.
AG_KERNEL place_sectors(AG_RANGE, const i64* first, const double* span, const int* place, const double* spokes,
                        const double* rules, double* alpha, double* beta, float* area, i64 stride, float* shape) {
  AG_EACH_ITEM(i) {
    const double inner = span[2 * i], length = span[2 * i + 1];
    const double *spoke = spokes + 5 * i64(place[2 * i]), *rule = rules + 4 * i64(place[2 * i + 1]);
    for (i64 node = first[i]; node < first[i + 1]; ++node, rule += 4) {
      const double radius = inner + length * rule[0], scale = 1 / radius;
      alpha[node] = radius * spoke[0], beta[node] = radius * spoke[1];
      area[node] = float(radius * (length * rule[1]) * spoke[2]);
      // A cell is never drawn thinner than float32 can tell.
      shape[node] = float(ag::min((inner + length * rule[2]) * scale, 1 - 1e-6));
      shape[stride + node] = float(ag::max((inner + length * rule[3]) * scale, 1 + 1e-6));
      shape[2 * stride + node] = float(spoke[3]), shape[3 * stride + node] = float(spoke[4]);
    }
  }
}

// The same on a chart's lines, with the corners of each cell, counter-clockwise. `span` and `spokes` hold three lines:
// the nodes' own, and those along the two sides of their cells. A row of `spokes` ends with its weight.
AG_KERNEL place_on_lines(AG_RANGE, int curved, const i64* first, const double* span, const int* place,
                         const double* spokes, const double* rules, double* alpha, double* beta, float* area,
                         i64 stride, float* shape) {
  AG_EACH_ITEM(i) {
    const double *spoke = spokes + 10 * i64(place[2 * i]), *rule = rules + 4 * i64(place[2 * i + 1]),
                 *ends = span + 6 * i;
    const auto point = [&](int line, double share, double& x, double& y) {
      LineOf<double>{spoke[3 * line], spoke[3 * line + 1], spoke[3 * line + 2]}.point(
          curved, ends[2 * line] + ends[2 * line + 1] * share, x, y);
    };
    for (i64 node = first[i]; node < first[i + 1]; ++node, rule += 4) {
      double a, b, x[4], y[4];
      point(0, rule[0], a, b);
      alpha[node] = a, beta[node] = b;
      area[node] =
          float(ag::sqrt(square(ends[0] + ends[1] * rule[0]) + curved * spoke[2]) * (ends[1] * rule[1]) * spoke[9]);
      AG_UNROLL
      for (int k = 0; k < 4; ++k) point(1 + k / 2, rule[k == 1 || k == 2 ? 3 : 2], x[k], y[k]), x[k] -= a, y[k] -= b;
      const double run = x[2] - x[0] + 1e-14, rise = y[2] - y[0], twice = run * (y[3] - y[1]) - (x[3] - x[1]) * rise;
      // A cell is never drawn thinner than float32 can tell.
      const bool thin = ag::abs(twice) <= 2e-5 * (run * run + rise * rise);
      AG_UNROLL
      for (int k = 0; k < 4; ++k) {
        const double onward = k == 1 || k == 2 ? 1 : 0, aside = k < 2 ? -5e-6 : 5e-6;
        shape[2 * k * stride + node] = float(thin ? x[0] + onward * run - aside * rise : twice < 0 ? x[3 - k] : x[k]);
        shape[(2 * k + 1) * stride + node] = float(thin        ? y[0] + onward * rise + aside * run
                                                   : twice < 0 ? y[3 - k]
                                                               : y[k]);
      }
    }
  }
}

// A ray that misses has NaN for its sign.
AG_KERNEL count_hits(AG_RANGE, const i64* first, const float* sign_r, int* hits) {
  AG_EACH_ITEM(i) {
    int count = 0;
    for (i64 node = first[i]; node < first[i + 1]; ++node) count += sign_r[node] == sign_r[node];
    hits[i] = count;
  }
}

// Lines that are taken in order may be moved within one array.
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
