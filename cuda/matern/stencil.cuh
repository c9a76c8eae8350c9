// A cell of the Matern operator's table. Indices always wrap; a zero edge has zero coefficients.
// See _matern/operator.py.
#pragma once

// Couplings to the neighbours (0, 1), (1, -1), (1, 0) and (1, 1). The other four are those neighbours' own.
struct Stencil {
  float symmetric[4];
  float skew[4];
  float row_sum;  // of the symmetric stencil, from which its diagonal follows
  float time;     // Lambda_tt
};
