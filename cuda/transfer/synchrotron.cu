// Synchrotron light, from what `meet_field` found for each crossing. docs/physics.md has the formulas.
#include "backend/lanes.cuh"

AG_KERNEL beam_power_law(AG_RANGE, double index, double longest_path, const float* g, const float* pitch_sine,
                         const float* slant, const float* area, float* weight) {
  AG_EACH(Real, at) {
    const Real shift = at.load(g), both = shift * at.load(pitch_sine);
    const Real light = shift * shift * ag::exp((1 + index) * ag::log(ag::max(both, Real(1e-300))));
    at.store(weight, select(both > 0.0, at.load(area) * light * ag::min(at.load(slant), Real(longest_path)), 0.0));
  }
}

AG_KERNEL take_logarithm(AG_RANGE, float* values) {
  AG_EACH(Real, at) at.store(values, ag::log(at.load(values)));
}

// `mean` times exp(gain F + bias). F is exactly 0 off its grid, where the factor is 1.
AG_KERNEL fluctuate(AG_RANGE, float gain, float bias, const float* noise, const float* mean, float* out) {
  AG_EACH(Float, at) {
    const Float value = at.load(noise);
    at.store(out, at.load(mean) * select(value * value > 0.0f, ag::exp(gain * value + bias), Float(1.0f)));
  }
}

// The optical depth of a crossing, and exp(h nu / kT) - 1. _transfer/plasma.py works out the three constants.
struct Slab {
  Real depth, planck;

  AG_FN Slab(double to_x, double to_depth, double to_energy, Real g, Real pitch_sine, Real path, Real density,
             Real kelvin, Real gauss) {
    const Real warm = ag::max(kelvin, Real(1.0)), shift = ag::max(g, Real(1e-30)), per_both = ag::recip(shift * warm);
    const Real energy = ag::min(to_energy * per_both, Real(300.0));
    planck = energy * (1.0 + energy * (0.5 + energy * (1.0 / 6)));
    if (any(energy > 1e-3)) planck = select(energy > 1e-3, ag::exp(energy) - 1.0, planck);
    const Real per_x = shift * warm * warm * ag::max(gauss * pitch_sine, Real(1e-30)) * (1 / to_x);
    const Real inverse = ag::cbrt(per_x), third = ag::recip(inverse);
    const Real fit = (1.0 + inverse * (1.92 + 0.9977 * inverse)) * ag::exp(-1.8899 * third);
    depth = to_depth * density * square(g * shift * per_both) * path * fit * planck;
  }
};

// Adds the depth of these crossings to that in front of later ones.
AG_KERNEL absorb(AG_RANGE, double to_x, double to_depth, double to_energy, const float* g, const float* pitch_sine,
                 const float* path, const float* density, const float* kelvin, const float* gauss, int add,
                 float* in_front) {
  AG_EACH(Real, at) {
    const Slab slab(to_x, to_depth, to_energy, at.load(g), at.load(pitch_sine), at.load(path), at.load(density),
                    at.load(kelvin), at.load(gauss));
    at.store(in_front, ag::min(add ? at.load(in_front) + slab.depth : slab.depth, Real(1e30)));
  }
}

// `weight` times g^3 B_nu (1 - exp(-depth)), dimmed by `in_front` if it is `behind`. Only plasma below `hottest`
// counts.
AG_KERNEL glow(AG_RANGE, double to_x, double to_depth, double to_energy, const float* g, const float* pitch_sine,
               const float* path, const float* density, const float* kelvin, const float* gauss, double to_janskys,
               double hottest, const float* weight, int behind, const float* in_front, int add, float* out) {
  AG_EACH(Real, at) {
    const Real temperature = at.load(kelvin);
    const Slab slab(to_x, to_depth, to_energy, at.load(g), at.load(pitch_sine), at.load(path), at.load(density),
                    temperature, at.load(gauss));
    const Real opacity = select(slab.depth < 1e-5, slab.depth * (1.0 - 0.5 * slab.depth), 1.0 - ag::exp(-slab.depth));
    Real flux = select(temperature < hottest, to_janskys * at.load(weight) * opacity * ag::recip(slab.planck), 0.0);
    if (behind) flux *= ag::exp(-at.load(in_front));
    at.store(out, add ? at.load(out) + flux : flux);
  }
}
