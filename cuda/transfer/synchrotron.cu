// Synchrotron light, from what `pitch_angle_and_path` found for each crossing. The reference implementations are in
// _transfer/power_law.py, _transfer/plasma.py and _transfer/thin_disk.py.
#include "transfer/thin_disk.cuh"

constexpr double kLargestDepth = 1e30;  // float32 still holds it

// weight = area g^(3 + index) |sin(theta)|^(1 + index) min(path, longest_path), for the pitch angle theta.
// Palumbo et al. (2022), ApJ 939, 107.
AG_KERNEL power_law_weights(AG_RANGE, double index, double longest_path, const float* g, const float* pitch_sine,
                            const float* path, const float* area, float* weight) {
  AG_EACH(Real, at) {
    const Real redshift = at.load(g);
    const Real g_sine = redshift * at.load(pitch_sine);
    const Real beaming = redshift * redshift * ag::exp((1 + index) * ag::log(ag::max(g_sine, Real(kTiny300))));
    at.store(weight, select(g_sine > 0.0, at.load(area) * beaming * ag::min(at.load(path), Real(longest_path)), 0.0));
  }
}

AG_KERNEL take_logarithm(AG_RANGE, float* values) {
  AG_EACH(Real, at) at.store(values, ag::log(at.load(values)));
}

// `mean` times exp(gain F + bias). The `noise` F is exactly 0 off its grid, where the factor is 1.
AG_KERNEL lognormal_fluctuation(AG_RANGE, float gain, float bias, const float* noise, const float* mean, float* out) {
  AG_EACH(Float, at) {
    const Float value = at.load(noise);
    at.store(out, at.load(mean) * select(value * value > 0.0f, ag::exp(gain * value + bias), Float(1.0f)));
  }
}

// Adds the depth of these crossings to that in front of later ones, or starts it if `add` is 0.
AG_KERNEL add_optical_depth(AG_RANGE, SlabConstants constants, SlabCrossings crossings, int add,
                            float* foreground_depth) {
  AG_EACH(Real, at) {
    const Slab slab(at, constants, crossings);
    at.store(foreground_depth, ag::min(add ? at.load(foreground_depth) + slab.depth : slab.depth, Real(kLargestDepth)));
  }
}

// Writes or adds `weight` times g^3 B_nu (1 - exp(-tau)) exp(-foreground_depth). Only plasma below `hottest` counts.
AG_KERNEL slab_intensity(AG_RANGE, SlabConstants constants, SlabCrossings crossings, double janskys, double hottest,
                         const float* weight, int has_foreground, const float* foreground_depth, int add, float* out) {
  AG_EACH(Real, at) {
    const Slab slab(at, constants, crossings);
    const Real absorbed = select(slab.depth < 1e-5, slab.depth * (1.0 - 0.5 * slab.depth), 1.0 - ag::exp(-slab.depth));
    const Mask counts = at.load(crossings.temperature) < hottest;
    Real flux = select(counts, janskys * at.load(weight) * absorbed * ag::recip(slab.planck), 0.0);
    if (has_foreground) flux *= ag::exp(-at.load(foreground_depth));
    at.store(out, add ? at.load(out) + flux : flux);
  }
}
