// What the two kernels of DualConeModel share: the steps from a model's nodes to its chi-square against closure data,
// all within one block. docs/methods.md describes them, and _inference/kernel_common.py is the reference
// implementation.
//
// Every array in the scratch has a line of the screen as its last axis, and the number of lines is a multiple of 16. So
// a pack of lanes lies within one row, and finds its place in another array by an offset.
#pragma once

#include "backend/bisection.cuh"
#include "fluid/frames.cuh"
#include "geodesics/radial.cuh"
#include "sources/sources.cuh"

// One row of the array of models.
struct PackedModel {
  Observer observer;
  double rotation_cosine;  // of the position angle, times the radians per M of a baseline of one giga-wavelength
  double rotation_sine;
  double peak;
  double rise;
  double fall;
  double cutoff;
  double lorentz_factor;   // of the fluid, past the ZAMO
  double radial_velocity;  // the proper velocity past the ZAMO
  double azimuthal_velocity;
  double field_radial;  // the direction of the magnetic field in the fluid's frame
  double field_azimuthal;
  double field_vertical;
  double spectral_index;
  double longest_path;
  double outer_radius;  // beyond which nothing is emitted
  double squeeze;       // by which radial lines crowd toward the alpha axis
  Cone northern_cone;
  double asymptote;  // the angle of the asymptotes of the hyperbolas that stand in for lines
};

// The quadrature that the models of one launch share. A piece is the part of every line within one lensing band.
struct ScreenRule {
  int lines;
  int piece_count;
  const int* pieces;          // a row for each, which ends with its number of nodes
  const double* gauss_rules;  // the node in (0, 1) and the weight, for every node of one piece after another
  int terms;                  // of the Chebyshev series of a line's Fourier transform
  const double* chebyshev;    // the points at which that is sampled, and then the matrix from samples to coefficients
};

// A matrix in compressed sparse rows.
struct SparseMatrix {
  const int* row_starts;
  const int* columns;
  const double* values;

  AG_FN double row_times(int row, const double* vector) const {
    double sum = 0;
    for (int k = row_starts[row]; k < row_starts[row + 1]; ++k) sum += values[k] * vector[columns[k]];
    return sum;
  }
};

// The observations. `projections` holds three matrices, one below the other: from the rows' phases to closure phases,
// from those to independent residuals, and from the rows' log amplitudes to independent residuals.
struct ClosureArrays {
  int rows;
  double longest_baseline;
  const double* east;  // each row's baseline, in giga-wavelengths
  const double* north;
  const double* phase;
  const double* log_amplitude;
  int phase_terms;
  int amplitude_terms;
  SparseMatrix projections;
};

// The steps that find the edges of a lensing band. Each order is thinner than the last, and needs more.
AG_FN int bisection_steps(int order) { return 18 + 4 * order; }

// The intensity of a crossing for a path of unit length (Palumbo et al. 2022, ApJ 939, 107):
//     I = J(r) g^(3 + index) |sin theta|^(1 + index) = J(r) g^2 (g^2 sin^2 theta)^((1 + index) / 2).
// J is the double power law, g the redshift, and theta the angle between the photon and the magnetic field in the
// fluid's frame. The cosine of the angle of emission is |k_vertical|, whose inverse is the length of the path.
AG_FN Real observed_intensity(const PackedModel& model, const Cone& cone, const Photon& ray,
                              const RadialMotion& crossing, Real pass, Real& cos_emission_angle) {
  const double a = model.observer.spin;
  const Mask missed = crossing.captured || crossing.escaped;
  const Real r = select(missed, 3.0, crossing.r);
  const FluidFrame fluid{Zamo(a, cone, r), model.lorentz_factor, model.radial_velocity, model.azimuthal_velocity};
  const Light light = fluid.light(photon_momentum(a, cone, ray, r, crossing.sign, cone.sign_at(model.observer, pass)));
  const Real g2 = square(light.redshift);
  const Real g2_sine2 =
      g2 * sine_squared_between(light.direction,
                                field_on_cone(cone, model.field_radial, model.field_azimuthal, model.field_vertical));
  const Real beaming = g2 * ag::exp(0.5 * (1 + model.spectral_index) * ag::log(ag::max(g2_sine2, Real(kTiny300))));
  cos_emission_angle = select(missed, 1.0, ag::abs(light.direction.vertical));
  return select(missed, 0.0, power_law(r, model.peak, model.rise, model.fall, 1, model.cutoff) * beaming);
}

// Crowd even angles toward the alpha axis. Give the unit vector (x, y) of a radial line, and its weight in angle.
AG_FN void squeezed_direction(const PackedModel& model, Real angle, Real& x, Real& y, Real& weight) {
  ag::sincos(angle, y, x);
  weight = ag::recip(square(x) + square(model.squeeze * y));
  const Real norm = ag::sqrt(weight);
  x *= norm;
  y *= model.squeeze * norm;
}

// The comparison of one model with the data, and its part of the scratch.
struct ClosureComparison {
  ScreenRule rule;
  ClosureArrays data;
  double* samples;  // of each line's transform at the Chebyshev points. The other arrays follow it

  AG_FN double* series() const { return samples + 2 * rule.terms * rule.lines; }
  AG_FN double* phase_differences() const { return series() + 2 * rule.terms * rule.lines; }
  AG_FN double* log_amplitude_differences() const { return phase_differences() + data.rows; }
  AG_FN double* closure_phases() const { return log_amplitude_differences() + data.rows; }

  // The wavevector of each row on the screen, in radians per M along alpha and beta.
  AG_FN void wavevector(const PackedModel& model, const Lanes<Real>& at, Real& u, Real& v) const {
    u = model.rotation_cosine * at.load(data.east) - model.rotation_sine * at.load(data.north);
    v = -(model.rotation_sine * at.load(data.east) + model.rotation_cosine * at.load(data.north));
  }

  // Store the data's phase and log amplitude, less those of the model's visibility re + i im.
  AG_FN void store_differences(const Lanes<Real>& at, Real re, Real im) const {
    const Real power = re * re + im * im;
    at.store(phase_differences(), at.load(data.phase) - ag::atan2(im, select(power > kTiny300, re, 1.0)));
    at.store(log_amplitude_differences(), at.load(data.log_amplitude) - 0.5 * ag::log(ag::max(power, Real(kTiny300))));
  }

  // Turn both sets of samples into the coefficients of their Chebyshev series.
  AG_FN void fit_series() const {
    const int lines = rule.lines;
    const int terms = rule.terms;
    AG_EACH_LANE(Real, at, 0, 2 * terms * lines) {
      const int term = int(at.index) / lines % terms;
      Real sum = 0.0;
      for (int k = 0; k < terms; ++k)
        sum += rule.chebyshev[(term + 1) * terms + k] * at.load(samples + (k - term) * lines);
      at.store(series(), sum);
    }
  }

  // Compare the data with `nodes` nodes on each line through the origin, at the signed distances s.
  // A line's transform, the sum of flux exp(-i k s), has a real part that is even in k and an imaginary part that is
  // odd. So with x = k / k_max, both the first and the second over x are Chebyshev series in 2 x^2 - 1.
  AG_FN void compare_radial_lines(const PackedModel& model, const double* line_x, const double* line_y, int nodes,
                                  const double* distances, const double* fluxes) const {
    const int lines = rule.lines;
    const int terms = rule.terms;
    const double k_max = data.longest_baseline * ag::sqrt(square(model.rotation_cosine) + square(model.rotation_sine));
    AG_EACH_LANE(Real, at, 0, terms * lines) {
      const int term = int(at.index) / lines;
      Real even = 0.0;
      Real odd = 0.0;
      for (int row = -term; row < nodes - term; ++row) {
        Real sine;
        Real cosine;
        ag::sincos(k_max * rule.chebyshev[term] * at.load(distances + row * lines), sine, cosine);
        const Real flux = at.load(fluxes + row * lines);
        even += flux * cosine;
        odd += flux * sine;
      }
      at.store(samples, even);
      at.store(samples + terms * lines, odd * (1 / rule.chebyshev[term]));
    }
    barrier();
    fit_series();
    barrier();
    const double* const coefficients = series();
    AG_EACH_LANE(Real, at, 0, data.rows) {
      Real u;
      Real v;
      wavevector(model, at, u, v);
      u *= 1 / k_max;
      v *= 1 / k_max;
      Real re = 0.0;
      Real im = 0.0;
      for (int line = 0; line < lines; ++line) {
        const Real x = u * line_x[line] + v * line_y[line];
        const Real twice_argument = 4.0 * x * x - 2.0;
        Real even = 0.0;
        Real odd = 0.0;
        Real even_before = 0.0;
        Real odd_before = 0.0;
        for (int k = terms - 1; k >= 0; --k) {  // Clenshaw's recurrence
          const Real next_even = twice_argument * even + (coefficients[k * lines + line] - even_before);
          const Real next_odd = twice_argument * odd + (coefficients[(terms + k) * lines + line] - odd_before);
          even_before = even;
          odd_before = odd;
          even = next_even;
          odd = next_odd;
        }
        re += even - 0.5 * twice_argument * even_before;
        im -= x * (odd - 0.5 * twice_argument * odd_before);
      }
      store_differences(at, re, im);
    }
  }

  // Project the differences onto independent residuals, and add their squares to `chi_square`.
  AG_FN void write_residuals(double* residuals, double* chi_square) const {
    const int phases = data.phase_terms;
    double* closure = closure_phases();
    barrier();
    AG_EACH_THREAD(k, phases) {
      const double turns = data.projections.row_times(k, phase_differences()) * (0.5 / kPi);
      closure[k] = 2 * kPi * (turns - ag::floor(turns + 0.5));
    }
    barrier();
    AG_EACH_THREAD(k, phases + data.amplitude_terms) {
      residuals[k] = data.projections.row_times(phases + k, k < phases ? closure : log_amplitude_differences());
      accumulate(chi_square, square(residuals[k]));
    }
  }
};
