// Each node of a camera owns a four-sided cell, and together the cells tile its band.
//
// A camera's `shape` array describes them, in one of three ways:
//   no rows:    squares, whose side is the root of the node's area;
//   four rows:  sectors of rings, by the inner and outer radius over the node's, and the angles to the two sides;
//   eight rows: the corners themselves, as pairs of alpha and beta.
// Corners go counter-clockwise, and are measured from the node.
#pragma once

#include "backend/lanes.cuh"

constexpr int kCornerRows = 8;

// The cells of some nodes. See `NodeCells` in _imaging/pixels.py.
struct NodeCells {
  const double* alpha;
  const double* beta;
  const float* area;
  int shape_rows;
  i64 stride;  // from one row of `shape` to the next
  const float* shape;
};

template <class Number> AG_FN void square_corner(int k, Number side, Number& d_alpha, Number& d_beta) {
  d_alpha = (k == 1 || k == 2 ? 0.5 : -0.5) * side;
  d_beta = (k >= 2 ? 0.5 : -0.5) * side;
}

// The rows of `shape` that hold the radius and the angle of a sector's corner k.
AG_FN int radius_row_of_corner(int k) { return k == 1 || k == 2; }
AG_FN int angle_row_of_corner(int k) { return k >= 2 ? 3 : 2; }

// The node's position times (scale exp(i turn) - 1). The turn is small, so short series give its cosine and sine.
template <class Number>
AG_FN void sector_corner(Number alpha, Number beta, Number scale, Number turn, Number& d_alpha, Number& d_beta) {
  const Number turn2 = turn * turn;
  const Number cosine = 1.0 - 0.5 * turn2 * (1.0 - turn2 * (1.0 / 12));
  const Number outward = scale * cosine - 1.0;
  const Number onward = scale * turn * (1.0 - turn2 * (1.0 / 6));
  d_alpha = alpha * outward - beta * onward;
  d_beta = alpha * onward + beta * outward;
}

// Corner k of a cell of any kind. `row(j)` reads row j of its shape.
template <class Number, class Row> AG_FN void cell_corner(int k, int shape_rows, Row row, Number alpha, Number beta,
                                                          Number area, Number& d_alpha, Number& d_beta) {
  if (shape_rows == kCornerRows) {
    d_alpha = row(2 * k);
    d_beta = row(2 * k + 1);
  } else if (shape_rows) {
    sector_corner(alpha, beta, row(radius_row_of_corner(k)), row(angle_row_of_corner(k)), d_alpha, d_beta);
  } else {
    square_corner(k, ag::sqrt(area), d_alpha, d_beta);
  }
}
