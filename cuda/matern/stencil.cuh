// A cell of the Matern operator. Indices always wrap; a zero edge has zero coefficients.
#pragma once

// Couplings to the neighbours (0, 1), (1, -1), (1, 0) and (1, 1). The other four are those neighbours' own.
struct Stencil {
  float symmetric[4], skew[4], row_sum, time;
};
