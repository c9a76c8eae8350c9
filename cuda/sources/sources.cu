// Sources sampled where rays cross the disk. Each kernel writes weight * intensity, or adds it if `add` is set.
// The reference implementations have the same names, in _sources/profiles.py, hot_spot.py and grid_sampling.py.
#include "sources/sources.cuh"

template <class Number> AG_FN void write_or_add(const Lanes<Number>& at, int add, float* out, Number value) {
  at.store(out, add ? at.load(out) + value : value);
}

AG_KERNEL johnson_profile(AG_RANGE, double mu, double width, double gamma, double cutoff, double steepness,
                          const double* radius, const float* weight, float* out) {
  AG_EACH(Real, at) at.store(out, at.load(weight) * johnson(at.load(radius), mu, width, gamma, cutoff, steepness));
}

AG_KERNEL power_profile(AG_RANGE, double scale, double rise, double fall, double knee, double cutoff,
                        const double* radius, const float* weight, float* out) {
  AG_EACH(Real, at) at.store(out, at.load(weight) * power_law(at.load(radius), scale, rise, fall, knee, cutoff));
}

// `time` is that of the frame, counted from the spot's own.
AG_KERNEL hot_spot(AG_RANGE, double time, SpotParameters spot, const double* radius, const double* phi, const double* t,
                   const float* weight, int add, float* out) {
  AG_EACH(Real, at) {
    write_or_add(at, add, out, at.load(weight) * spot.intensity(at.load(radius), at.load(phi), time + at.load(t)));
  }
}

// Convert events to positions in a grid's cells, once for all frames.
AG_KERNEL locate(AG_RANGE, GridGeometry grid, const double* radius, const double* phi, const double* t,
                 const float* weight, float* cell_t, float* cell_x, float* cell_y) {
  AG_EACH(Real, at) {
    const GridPosition position = grid.position_of(at.load(radius), at.load(phi), at.load(t), at.load(weight) > 0.0);
    at.store(cell_t, position.t);
    at.store(cell_x, position.x);
    at.store(cell_y, position.y);
  }
}

// Interpolate a grid at the positions that `locate` found.
AG_KERNEL sample_linear(AG_RANGE, FrameBuffer buffer, GridResponse response, const float* t, const float* x,
                        const float* y, const float* weight, int add, float* out) {
  AG_EACH(Float, at) {
    write_or_add(at, add, out, at.load(weight) * sample_grid<2>(buffer, response, at.load(t), at.load(x), at.load(y)));
  }
}

AG_KERNEL sample_cubic(AG_RANGE, FrameBuffer buffer, GridResponse response, const float* t, const float* x,
                       const float* y, const float* weight, int add, float* out) {
  AG_EACH(Float, at) {
    write_or_add(at, add, out, at.load(weight) * sample_grid<4>(buffer, response, at.load(t), at.load(x), at.load(y)));
  }
}
