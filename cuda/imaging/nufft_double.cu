// The steps of the Fourier sum in float64, which only tolerances under 1e-6 need.
#include "imaging/nufft.cuh"

AG_KERNEL spread_double(AG_RANGE, const double* taps, const i64* start, const int* order, const unsigned* place_x,
                        const unsigned* place_y, const float* flux, double* patches) {
  AG_EACH_BLOCK(batch) spread_batch<16>(batch, taps, start, order, place_x, place_y, flux, patches);
}

AG_KERNEL assemble_double(AG_RANGE, int tiles, const i64* first_batch, const double* patches, const double* correction,
                          double* grid) {
  AG_EACH_BLOCK(tile) assemble_tile<16>(tile, tiles, first_batch, patches, correction, grid);
}

AG_KERNEL interpolate_double(AG_RANGE, const double* taps, const complex128* spectrum, int size, int columns,
                             const double* u, const double* v, complex128* out) {
  AG_EACH_ITEM(i) out[i] = read_spectrum<16>(taps, spectrum, size, columns, u[i], v[i]);
}
