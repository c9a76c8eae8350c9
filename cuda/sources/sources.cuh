// The intensities of the built-in sources.
#pragma once

#include "backend/lanes.cuh"

// eq:JonhnsonSU times the window eq:Cutoff.
AG_FN Real johnson(Real r, double mu, double width, double gamma, double cutoff, double steepness) {
  const Real z = (r - mu) * (1 / width), norm = ag::sqrt(1.0 + z * z);
  const Real arcsinh = select(z < 0.0, -1.0, 1.0) * ag::log(ag::abs(z) + norm);
  const Real window = 1.0 + ag::exp(ag::min(2 * steepness * (r - cutoff), Real(400.0)));
  return ag::exp(-0.5 * square(gamma + arcsinh)) * ag::recip(width * norm * window);
}

// x^rise / (1 + knee x^(rise + fall)) with x = r / scale, times the same window with a steepness of 1.
AG_FN Real power_law(Real r, double scale, double rise, double fall, double knee, double cutoff) {
  const Real log_x = ag::log(r * (1 / scale)), most = 300.0;
  const Real turnover = ag::exp(clamp(-rise * log_x, -most, most)) + knee * ag::exp(ag::min(fall * log_x, most));
  return ag::recip(turnover * (1.0 + ag::exp(ag::min(2.0 * (r - cutoff), most))));
}

// The track is tabulated at even steps of s = t / (|t| + track_scale): rows of radius, phase less omega t, and peak.
struct Spot {
  double omega, sharpness, fading;
  int steps;
  double track_scale;
  const double* track;

  // A track of one step is a circular orbit, and needs no look-up.
  AG_FN Real follow(int row, Real node, Real rest) const {
    const double* values = track + row * (steps + 1);
    if (steps == 1) return values[0];
    return (1.0 - rest) * gather(values, node) + rest * gather(values + 1, node);
  }

  AG_FN Real at(Real r, Real phi, Real now) const {
    const Real place = 0.5 * steps * (1.0 + now * ag::recip(ag::abs(now) + track_scale));
    const Real node = clamp(ag::floor(place), Real(0.0), Real(steps - 1.0)), rest = place - node;
    const Real centre = follow(0, node, rest), peak = follow(2, node, rest),
               phase = follow(1, node, rest) + omega * now;
    Real sine, cosine;
    ag::sincos(0.5 * (phi - phase), sine, cosine);
    const Real distance2 = square(r - centre) + 4.0 * r * centre * sine * sine;
    return peak * ag::exp(-sharpness * distance2 - fading * now * now);
  }
};

// In cells of a (t, x, y) grid, with time folded into one period. x = -1 marks a ray that is dark or off the grid.
struct GridPlace {
  Real t, x, y;
};

struct Grid {
  int nt, nx, ny;
  double margin, dt, x0, dx, y0, dy;

  AG_FN GridPlace place_of(Real r, Real phi, Real t, Mask lit) const {
    Real sine, cosine;
    ag::sincos(phi, sine, cosine);
    const Real x = (r * cosine - x0) * (1 / dx), y = (r * sine - y0) * (1 / dy);
    const Real frame = t * (1 / dt), folded = frame - double(nt) * ag::floor(frame * (1.0 / nt) + 0.5);
    const Mask inside = x >= margin && x <= nx - 1 - margin && y >= margin && y <= ny - 1 - margin && lit;
    return {select(inside, folded, 0.0), select(inside, x, -1.0), select(inside, y, 0.0)};
  }
};

// Linear weights, or the cubic convolution of Keys (1981).
template <int Taps> struct Blend {
  Float weight[Taps];
  AG_FN Blend(Float f) {
    if constexpr (Taps == 2) {
      weight[0] = 1.0f - f;
      weight[1] = f;
    } else {
      const Float g = 1.0f - f, bump = -0.5f * f * g;
      weight[0] = bump * g;
      weight[1] = g + bump * (3.0f * f - 2.0f);
      weight[2] = f + bump * (3.0f * g - 2.0f);
      weight[3] = bump * f;
    }
  }
};

// `frames` is a ring of `slots` frames, in which relative frame 0 has slot `base`. Only rays whose frame lies in
// [first, last) are sampled, so that a long source can pass through a short ring. With `lognormal` set, the
// intensity is exp(gain * value + bias), and 1 off the grid.
struct Ring {
  const float* frames;
  int slots, nx, ny, base, first, last;
  float fraction;
  int lognormal;
  float gain, bias;
};

template <int Taps> AG_FN Float sample(const Ring& ring, Float t, Float x, Float y) {
  constexpr float kBefore = Taps / 2 - 1;
  const Float now = t + ring.fraction, frame = ag::floor(now);
  const Float row = clamp(ag::floor(x), Float(kBefore), Float(ring.nx - 2 - kBefore));
  const Float column = clamp(ag::floor(y), Float(kBefore), Float(ring.ny - 2 - kBefore));
  const Blend<Taps> in_t(now - frame), in_x(x - row), in_y(y - column);
  const float slots = ring.slots;
  Float slot[Taps];
  slot[0] = frame + (ring.base - kBefore);
  slot[0] -= slots * ag::floor((slot[0] + 0.5f) * (1.0f / slots));
  AG_UNROLL
  for (int k = 1; k < Taps; ++k) slot[k] = select(slot[k - 1] < slots - 1.5f, slot[k - 1] + 1.0f, Float(0.0f));
  Float value = blend_block<Taps>(ring.frames, i64(ring.nx) * ring.ny, ring.ny, slot, row - kBefore, column - kBefore,
                                  in_t.weight, in_x.weight, in_y.weight);
  value = ring.lognormal ? ag::exp(ring.gain * value + ring.bias) : ag::max(value, Float(0.0f));
  value = select(x < 0.0f, Float(float(ring.lognormal)), value);
  return select(frame >= float(ring.first) && frame < float(ring.last), value, Float(0.0f));
}
