// What a thin slab of thermal plasma emits and absorbs where a ray crosses it. The model is that of Desire,
// Cardenas-Avendano & Chael, arXiv:2411.17884. With theta the pitch angle, and nu the observed frequency over g,
//     Theta = k_B T / (m c^2),   x = 4 pi m c nu / (3 e B Theta^2 sin(theta)),
//     j = n e^2 nu / (2 sqrt(3) c Theta^2) 2.5651 (1 + 1.92 x^(-1/3) + 0.9977 x^(-2/3)) exp(-1.8899 x^(1/3)),
//     tau = (j / B_nu(T)) height r (G M / c^2) / |k_vertical|.
#pragma once

#include "backend/lanes.cuh"

constexpr double kLeastSlabFactor = 1e-30;  // of g, which is 0 for a ray that misses, and of B sin(theta)
constexpr double kLargestExponent = 300;    // of h nu / kT, which keeps its exponential finite

// The factors that all crossings share at one observed frequency. _transfer/thin_disk.py works them out.
struct SlabConstants {
  double to_x;       // x = to_x / (g B T^2 sin(theta))
  double to_depth;   // tau = to_depth n (g / T)^2 path (exp(h nu / kT) - 1) times the fit in x
  double to_energy;  // h nu / kT = to_energy / (g T)
};

// The photon and the plasma at each of some crossings.
struct SlabCrossings {
  const float* g;
  const float* pitch_sine;
  const float* path;         // r / |k_vertical|
  const float* density;      // in cm^-3
  const float* temperature;  // in K
  const float* b_field;      // in gauss
};

struct Slab {
  Real depth;   // tau
  Real planck;  // exp(h nu / kT) - 1, the denominator of Planck's function

  AG_FN Slab(const Lanes<Real>& at, const SlabConstants& constants, const SlabCrossings& crossings) {
    const Real g = at.load(crossings.g);
    const Real pitch_sine = at.load(crossings.pitch_sine);
    const Real path = at.load(crossings.path);
    const Real density = at.load(crossings.density);
    const Real temperature = ag::max(at.load(crossings.temperature), Real(1.0));
    const Real b_field = at.load(crossings.b_field);

    const Real nonzero_g = ag::max(g, Real(kLeastSlabFactor));
    const Real inverse_gT = ag::recip(nonzero_g * temperature);
    const Real energy = ag::min(constants.to_energy * inverse_gT, Real(kLargestExponent));
    planck = energy * (1.0 + energy * (0.5 + energy * (1.0 / 6)));  // the series does not cancel
    if (any(energy > 1e-3)) planck = select(energy > 1e-3, ag::exp(energy) - 1.0, planck);

    const Real inverse_x = nonzero_g * temperature * temperature *
                           ag::max(b_field * pitch_sine, Real(kLeastSlabFactor)) * (1 / constants.to_x);
    const Real inverse_cbrt_x = ag::cbrt(inverse_x);
    const Real cbrt_x = ag::recip(inverse_cbrt_x);
    const Real fit = (1.0 + inverse_cbrt_x * (1.92 + 0.9977 * inverse_cbrt_x)) * ag::exp(-1.8899 * cbrt_x);
    depth = constants.to_depth * density * square(g * nonzero_g * inverse_gT) * path * fit * planck;
  }
};
