// The steps from a model's nodes to its chi-square against closure data, in one block. docs/methods.md describes them.
// Every array in the scratch has a line as its last axis, and `lines` is a multiple of 16. So a pack of lanes lies
// within one row, and finds its place in another array by an offset.
#pragma once

#include "fluid/frames.cuh"
#include "geodesics/radial.cuh"
#include "sources/sources.cuh"

// As _inference/equator_kernel.py lays it out. The two of the position angle hold the radians per M of a
// giga-wavelength too.
struct Model {
  Observer observer;
  double turn_cosine, turn_sine, peak, rise, fall, cutoff, gamma, radial, azimuthal, field[3], index, longest_path,
      farthest, squeeze;
  Cone northern;
  double asymptote;
};

struct Sparse {
  const int *starts, *columns;
  const double* values;

  AG_FN double times(int row, const double* vector) const {
    double sum = 0;
    for (int k = starts[row]; k < starts[row + 1]; ++k) sum += values[k] * vector[columns[k]];
    return sum;
  }
};

// The intensity but for the path length, and |k_vertical|.
AG_FN Real shine(const Model& m, const Cone& cone, const Photon& ray, const RadialMotion& met, Real pass,
                 Real& steepness) {
  const double a = m.observer.spin;
  const Mask missed = met.captured || met.escaped;
  const Real r = select(missed, 3.0, met.r);
  const FluidFrame fluid{Zamo(a, cone, r), m.gamma, m.radial, m.azimuthal};
  const Light light = fluid.light(photon_momentum(a, cone, ray, r, met.sign, cone.sign_at(m.observer, pass)));
  const Real g2 = square(light.redshift),
             across =
                 g2 * sine_squared_between(light.direction, field_on_cone(cone, m.field[0], m.field[1], m.field[2]));
  const Real beamed = g2 * ag::exp(0.5 * (1 + m.index) * ag::log(ag::max(across, Real(1e-300))));
  steepness = select(missed, 1.0, ag::abs(light.direction.vertical));
  return select(missed, 0.0, power_law(r, m.peak, m.rise, m.fall, 1, m.cutoff) * beamed);
}

// The direction of a spoke, and its share of the angle. They crowd toward the alpha axis.
AG_FN void squeezed_spoke(const Model& m, Real angle, Real& x, Real& y, Real& width) {
  ag::sincos(angle, y, x);
  width = ag::recip(square(x) + square(m.squeeze * y));
  const Real norm = ag::sqrt(width);
  x *= norm, y *= m.squeeze * norm;
}

// `waves` is the `terms` Chebyshev points of a line's transform, and then the matrix from values there to coefficients.
// `sparse` holds three matrices one below the other: `phases` cycles, their whitening, and the amplitudes' rows.
struct Comparison {
  int lines, terms;
  const double* waves;
  int rows;
  double longest;
  const double *east, *north, *data_phase, *data_size;
  int phases, amplitudes;
  Sparse sparse;
  double* samples;  // the start of its scratch

  AG_FN double* series() const { return samples + 2 * terms * lines; }
  AG_FN double* phase() const { return series() + 2 * terms * lines; }
  AG_FN double* size() const { return phase() + rows; }

  // Radians per M along alpha and beta.
  AG_FN void wave_of(const Model& m, const Lanes<Real>& at, Real& u, Real& v) const {
    u = m.turn_cosine * at.load(east) - m.turn_sine * at.load(north),
    v = -(m.turn_sine * at.load(east) + m.turn_cosine * at.load(north));
  }

  AG_FN void compare(const Lanes<Real>& at, Real re, Real im) const {
    const Real power = re * re + im * im;
    at.store(phase(), at.load(data_phase) - ag::atan2(im, select(power > 1e-300, re, 1.0)));
    at.store(size(), at.load(data_size) - 0.5 * ag::log(ag::max(power, Real(1e-300))));
  }

  // Of `nodes` on each line through the origin, where the transform's real part is even in the wavenumber, and its
  // other part odd.
  AG_FN void compare_spokes(const Model& m, const double* along_x, const double* along_y, int nodes,
                            const double* place, const double* flux) const {
    const double fastest = longest * ag::sqrt(square(m.turn_cosine) + square(m.turn_sine));
    double* const series = this->series();
    AG_EACH_LANE(Real, at, 0, terms * lines) {
      const int term = int(at.index) / lines;
      Real even = 0.0, odd = 0.0;
      for (int row = -term; row < nodes - term; ++row) {
        Real sine, cosine;
        ag::sincos(fastest * waves[term] * at.load(place + row * lines), sine, cosine);
        const Real weight = at.load(flux + row * lines);
        even += weight * cosine, odd += weight * sine;
      }
      at.store(samples, even), at.store(samples + terms * lines, odd * (1 / waves[term]));
    }
    barrier();
    AG_EACH_LANE(Real, at, 0, 2 * terms * lines) {
      const int term = int(at.index) / lines % terms;
      Real sum = 0.0;
      for (int k = 0; k < terms; ++k) sum += waves[(term + 1) * terms + k] * at.load(samples + (k - term) * lines);
      at.store(series, sum);
    }
    barrier();
    AG_EACH_LANE(Real, at, 0, rows) {
      Real u, v;
      wave_of(m, at, u, v);
      u *= 1 / fastest, v *= 1 / fastest;
      Real re = 0.0, im = 0.0;
      for (int line = 0; line < lines; ++line) {
        const Real x = u * along_x[line] + v * along_y[line], twice = 4.0 * x * x - 2.0;
        Real even = 0.0, odd = 0.0, even_before = 0.0, odd_before = 0.0;
        for (int k = terms - 1; k >= 0; --k) {  // Clenshaw's recurrence
          const Real next_even = twice * even + (series[k * lines + line] - even_before);
          const Real next_odd = twice * odd + (series[(terms + k) * lines + line] - odd_before);
          even_before = even, odd_before = odd, even = next_even, odd = next_odd;
        }
        re += even - 0.5 * twice * even_before, im -= x * (odd - 0.5 * twice * odd_before);
      }
      compare(at, re, im);
    }
  }

  AG_FN void close(double* residuals, double* total) const {
    double* closure = size() + rows;
    barrier();
    AG_EACH_THREAD(k, phases) {
      const double turns = sparse.times(k, phase()) * (0.5 / kPi);
      closure[k] = 2 * kPi * (turns - ag::floor(turns + 0.5));
    }
    barrier();
    AG_EACH_THREAD(k, phases + amplitudes) {
      residuals[k] = sparse.times(phases + k, k < phases ? closure : size());
      accumulate(total, square(residuals[k]));
    }
  }
};
