// Sources sampled where rays cross the disk. Each writes weight * intensity, or adds it if `add` is set.
#include "sources/sources.cuh"

template <class Number> AG_FN void emit(const Lanes<Number>& at, int add, float* out, Number value) {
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

AG_KERNEL hot_spot(AG_RANGE, double time, double omega, double sharpness, double fading, int steps, double track_scale,
                   const double* track, const double* radius, const double* phi, const double* t, const float* weight,
                   int add, float* out) {
  const Spot spot{omega, sharpness, fading, steps, track_scale, track};
  AG_EACH(Real, at) emit(at, add, out, at.load(weight) * spot.at(at.load(radius), at.load(phi), time + at.load(t)));
}

AG_KERNEL locate(AG_RANGE, int nt, int nx, int ny, double margin, double dt, double x0, double dx, double y0, double dy,
                 const double* radius, const double* phi, const double* t, const float* weight, float* cell_t,
                 float* cell_x, float* cell_y) {
  const Grid grid{nt, nx, ny, margin, dt, x0, dx, y0, dy};
  AG_EACH(Real, at) {
    const GridPlace place = grid.place_of(at.load(radius), at.load(phi), at.load(t), at.load(weight) > 0.0);
    at.store(cell_t, place.t), at.store(cell_x, place.x), at.store(cell_y, place.y);
  }
}

AG_KERNEL sample_linear(AG_RANGE, const float* frames, int slots, int nx, int ny, int base, int first, int last,
                        float fraction, int lognormal, float gain, float bias, const float* t, const float* x,
                        const float* y, const float* weight, int add, float* out) {
  const Ring ring{frames, slots, nx, ny, base, first, last, fraction, lognormal, gain, bias};
  AG_EACH(Float, at) emit(at, add, out, at.load(weight) * sample<2>(ring, at.load(t), at.load(x), at.load(y)));
}

AG_KERNEL sample_cubic(AG_RANGE, const float* frames, int slots, int nx, int ny, int base, int first, int last,
                       float fraction, int lognormal, float gain, float bias, const float* t, const float* x,
                       const float* y, const float* weight, int add, float* out) {
  const Ring ring{frames, slots, nx, ny, base, first, last, fraction, lognormal, gain, bias};
  AG_EACH(Float, at) emit(at, add, out, at.load(weight) * sample<4>(ring, at.load(t), at.load(x), at.load(y)));
}
