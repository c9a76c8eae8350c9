// The plan of the Fourier sum, and its steps in float32. See nufft.cuh.
#include "imaging/nufft.cuh"

// Find each node's tile of the grid, and its place within that tile in fixed point.
AG_KERNEL bin_nodes(AG_RANGE, double scale, double origin, int tiles, const double* alpha, const double* beta,
                    int* tile, unsigned* place_x, unsigned* place_y) {
  AG_EACH_ITEM(i) {
    const i64 x = i64((alpha[i] * scale + origin) * (1 << kFractionBits));
    const i64 y = i64((beta[i] * scale + origin) * (1 << kFractionBits));
    tile[i] = int(y >> 32) * tiles + int(x >> 32);
    place_x[i] = unsigned(x);
    place_y[i] = unsigned(y);
  }
}

// Find by binary search where each tile starts among the nodes, once `order` has sorted them by tile.
AG_KERNEL find_tiles(AG_RANGE, i64 nodes, const int* tile, const int* order, i64* start) {
  AG_EACH_ITEM(i) {
    i64 low = 0;
    i64 high = nodes;
    while (low < high) {
      const i64 middle = (low + high) / 2;
      if (tile[order[middle]] < i)
        low = middle + 1;
      else
        high = middle;
    }
    start[i] = low;
  }
}

AG_KERNEL spread_single(AG_RANGE, const float* taps, const i64* start, const int* order, const unsigned* place_x,
                        const unsigned* place_y, const float* flux, float* patches) {
  AG_EACH_BLOCK(batch) spread_batch<8>(batch, taps, start, order, place_x, place_y, flux, patches);
}

AG_KERNEL assemble_single(AG_RANGE, int tiles, const i64* first_batch, const float* patches, const double* correction,
                          float* grid) {
  AG_EACH_BLOCK(tile) assemble_tile<8>(tile, tiles, first_batch, patches, correction, grid);
}

AG_KERNEL interpolate_single(AG_RANGE, const double* taps, const complex64* spectrum, int size, int columns,
                             const double* u, const double* v, complex128* out) {
  AG_EACH_ITEM(i) out[i] = read_spectrum<8>(taps, spectrum, size, columns, u[i], v[i]);
}
