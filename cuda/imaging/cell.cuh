// Each node of a camera owns a four-sided cell.
#pragma once

#include "backend/lanes.cuh"

// Corner k of a square, counter-clockwise and measured from the node.
template <class Number> AG_FN void square_corner(int k, Number side, Number& a, Number& b) {
  a = (k == 1 || k == 2 ? 0.5 : -0.5) * side, b = (k >= 2 ? 0.5 : -0.5) * side;
}

// A sector of a ring has four arrays: the inner and outer radius over the node's, and the angles to its two sides.
AG_FN int radius_of_corner(int k) { return k == 1 || k == 2; }
AG_FN int side_of_corner(int k) { return k >= 2 ? 3 : 2; }

template <class Number>
AG_FN void sector_corner(Number alpha, Number beta, Number scale, Number turn, Number& a, Number& b) {
  const Number turn2 = turn * turn, cosine = 1.0 - 0.5 * turn2 * (1.0 - turn2 * (1.0 / 12));
  const Number outward = scale * cosine - 1.0, onward = scale * turn * (1.0 - turn2 * (1.0 / 6));
  a = alpha * outward - beta * onward, b = alpha * onward + beta * outward;
}

// By the `rows` of a camera's shapes: none for squares, four for sectors, and eight for the corners themselves.
template <class Number, class Row>
AG_FN void cell_corner(int k, int rows, Row row, Number alpha, Number beta, Number area, Number& a, Number& b) {
  if (rows == 8)
    a = row(2 * k), b = row(2 * k + 1);
  else if (rows)
    sector_corner(alpha, beta, row(radius_of_corner(k)), row(side_of_corner(k)), a, b);
  else
    square_corner(k, ag::sqrt(area), a, b);
}
