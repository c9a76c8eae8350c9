// The intensities of the built-in sources.
#pragma once

#include "backend/lanes.cuh"

// The Johnson SU profile, times a window that ends it smoothly at `cutoff`:
//     J = exp(-[gamma + arcsinh((r - mu) / width)]^2 / 2) / sqrt((r - mu)^2 + width^2),
//     window = [1 - tanh(steepness (r - cutoff))] / 2 = 1 / [1 + exp(2 steepness (r - cutoff))].
// Cardenas-Avendano, Lupsasca & Zhu (2023), Sec. III C, eq:JonhnsonSU, and Sec. V B, eq:Cutoff.
AG_FN Real johnson(Real r, double mu, double width, double gamma, double cutoff, double steepness) {
  const Real z = (r - mu) * (1 / width);
  const Real norm = ag::sqrt(1.0 + z * z);
  const Real arcsinh = select(z < 0.0, -1.0, 1.0) * ag::log(ag::abs(z) + norm);
  const Real inverse_window = 1.0 + ag::exp(ag::min(2 * steepness * (r - cutoff), Real(400.0)));
  return ag::exp(-0.5 * square(gamma + arcsinh)) * ag::recip(width * norm * inverse_window);
}

// x^rise / (1 + knee x^(rise + fall)) with x = r / scale, times the same window with a steepness of 1.
AG_FN Real power_law(Real r, double scale, double rise, double fall, double knee, double cutoff) {
  const Real log_x = ag::log(r * (1 / scale));
  const Real limit = 300.0;  // of an exponent, so that the product of two exponentials is finite
  const Real turnover = ag::exp(clamp(-rise * log_x, -limit, limit)) + knee * ag::exp(ag::min(fall * log_x, limit));
  return ag::recip(turnover * (1.0 + ag::exp(ag::min(2.0 * (r - cutoff), limit))));
}

// A Gaussian hot spot. Its track has rows of radius, phase less omega t, and peak intensity, which are tabulated at
// even steps of t / (|t| + track_scale).
struct SpotParameters {
  double omega;
  double sharpness;  // 1 / (2 width^2)
  double fading;     // 1 / (2 lifetime^2)
  int steps;
  double track_scale;
  const double* track;

  // Interpolate one row of the track. A track of one step is a circular orbit, and needs no look-up.
  AG_FN Real interpolate(int row, Real node, Real fraction) const {
    const double* values = track + row * (steps + 1);
    if (steps == 1) return values[0];
    return (1.0 - fraction) * gather(values, node) + fraction * gather(values + 1, node);
  }

  // I = peak exp(-sharpness d^2 - fading t^2), at the flat distance d from its centre and the time t from its own.
  AG_FN Real intensity(Real r, Real phi, Real t) const {
    const Real column = 0.5 * steps * (1.0 + t * ag::recip(ag::abs(t) + track_scale));
    const Real node = clamp(ag::floor(column), Real(0.0), Real(steps - 1.0));
    const Real fraction = column - node;
    const Real centre = interpolate(0, node, fraction);
    const Real peak = interpolate(2, node, fraction);
    const Real phase = interpolate(1, node, fraction) + omega * t;
    Real sine;
    Real cosine;
    ag::sincos(0.5 * (phi - phase), sine, cosine);
    const Real distance_squared = square(r - centre) + 4.0 * r * centre * sine * sine;
    return peak * ag::exp(-sharpness * distance_squared - fading * t * t);
  }
};

// In cells of a (t, x, y) grid, with time folded into one period. x = -1 marks a ray that is dark or off the grid.
struct GridPosition {
  Real t;
  Real x;
  Real y;
};

// The counts and places of a grid's nodes.
struct GridGeometry {
  int nt;
  int nx;
  int ny;
  double margin;  // the cells at each edge in which the interpolation would lack a node
  double dt;
  double x0;
  double dx;
  double y0;
  double dy;

  AG_FN GridPosition position_of(Real r, Real phi, Real t, Mask lit) const {
    Real sine;
    Real cosine;
    ag::sincos(phi, sine, cosine);
    const Real x = (r * cosine - x0) * (1 / dx);
    const Real y = (r * sine - y0) * (1 / dy);
    const Real frame = t * (1 / dt);
    const Real folded = frame - double(nt) * ag::floor(frame * (1.0 / nt) + 0.5);
    const Mask inside = x >= margin && x <= nx - 1 - margin && y >= margin && y <= ny - 1 - margin && lit;
    return {select(inside, folded, 0.0), select(inside, x, -1.0), select(inside, y, 0.0)};
  }
};

// The nodes' weights at a fraction f of a cell: linear ones, or the cubic convolution of Keys (1981).
template <int Taps> struct InterpolationWeights {
  Float weight[Taps];
  AG_FN InterpolationWeights(Float f) {
    if constexpr (Taps == 2) {
      weight[0] = 1.0f - f;
      weight[1] = f;
    } else {
      const Float g = 1.0f - f;
      const Float bump = -0.5f * f * g;
      weight[0] = bump * g;
      weight[1] = g + bump * (3.0f * f - 2.0f);
      weight[2] = f + bump * (3.0f * g - 2.0f);
      weight[3] = bump * f;
    }
  }
};

// A circular buffer of a grid's frames, which are counted from the one at or before the time of the image. Only rays
// whose frame lies in [first, last) are sampled, so that a long source can pass through a short buffer.
struct FrameBuffer {
  const float* frames;
  int slots;
  int nx;
  int ny;
  int base;  // the slot of frame 0
  int first;
  int last;
  float fraction;  // of a step, by which the image is later than frame 0
};

// With `lognormal` set, the intensity is exp(gain * value + bias), and 1 off the grid. Otherwise it is the value.
struct GridResponse {
  int lognormal;
  float gain;
  float bias;
};

// Interpolate the intensity at a position in cells, from Taps nodes along each axis.
template <int Taps>
AG_FN Float sample_grid(const FrameBuffer& buffer, const GridResponse& response, Float t, Float x, Float y) {
  constexpr float kBefore = Taps / 2 - 1;  // the nodes that are needed before the cell's own
  const Float now = t + buffer.fraction;
  const Float frame = ag::floor(now);
  const Float row = clamp(ag::floor(x), Float(kBefore), Float(buffer.nx - 2 - kBefore));
  const Float column = clamp(ag::floor(y), Float(kBefore), Float(buffer.ny - 2 - kBefore));
  const InterpolationWeights<Taps> in_t(now - frame);
  const InterpolationWeights<Taps> in_x(x - row);
  const InterpolationWeights<Taps> in_y(y - column);
  const float slots = buffer.slots;
  Float slot[Taps];
  slot[0] = frame + (buffer.base - kBefore);
  slot[0] -= slots * ag::floor((slot[0] + 0.5f) * (1.0f / slots));
  AG_UNROLL
  for (int k = 1; k < Taps; ++k) slot[k] = select(slot[k - 1] < slots - 1.5f, slot[k - 1] + 1.0f, Float(0.0f));
  Float value = blend_block<Taps>(buffer.frames, i64(buffer.nx) * buffer.ny, buffer.ny, slot, row - kBefore,
                                  column - kBefore, in_t.weight, in_x.weight, in_y.weight);
  value = response.lognormal ? ag::exp(response.gain * value + response.bias) : ag::max(value, Float(0.0f));
  value = select(x < 0.0f, Float(float(response.lognormal)), value);
  return select(frame >= float(buffer.first) && frame < float(buffer.last), value, Float(0.0f));
}
