// The paper's flow, and what any flow does to light: redshift and polarization.
#include "fluid/flows.cuh"
#include "transfer/polarization.cuh"

AG_KERNEL flow_velocity(AG_RANGE, Flow flow, const double* radius, double* u_t, double* u_r, double* omega) {
  AG_EACH(Real, at) {
    const Velocity u = flow.at(at.load(radius));
    at.store(u_t, u.u_t);
    at.store(u_r, u.u_r);
    at.store(omega, u.omega);
  }
}

AG_KERNEL redshift(AG_RANGE, CrossingGeometry geometry, const double* alpha, const double* beta, const double* r,
                   const float* sign_r, const double* u_t, const double* u_r, const double* omega, double* g) {
  AG_EACH(Real, at) {
    const Photon ray(geometry.observer, at.load(alpha), at.load(beta));
    const Velocity u{at.load(u_t), at.load(u_r), at.load(omega)};
    at.store(g, redshift_of(geometry.observer.spin, ray, at.load(r), at.load(sign_r), u, geometry.cone));
  }
}

// weight = zeta area g^power: what multiplies a source's intensity in the sum over a camera's nodes.
// Cardenas-Avendano, Lupsasca & Zhu (2023), Sec. III A, eq:ObservedIntensity.
AG_KERNEL redshift_weights(AG_RANGE, double power, double zeta, const double* g, const float* area, float* weight) {
  AG_EACH(Real, at) at.store(weight, zeta * at.load(area) * ag::exp(power * ag::log(at.load(g))));
}

// The kernels of polarization stand here so that a run need not compile another file for them.
AG_KERNEL polarize(AG_RANGE, CrossingGeometry geometry, Emitters emitters, const double* b_r, const double* b_theta,
                   const double* b_phi, double* kappa1, double* kappa2, double* chi, double* pitch) {
  AG_EACH(Real, at) {
    const Photon ray(geometry.observer, at.load(emitters.alpha), at.load(emitters.beta));
    const Real r = at.load(emitters.r);
    const Real u_t = at.load(emitters.u_t);
    const FourVector p = momentum_at_crossing(geometry, ray, r, at.load(emitters.sign_r));
    const FourVector u{u_t, at.load(emitters.u_r), 0.0, u_t * at.load(emitters.omega)};
    const FourVector b{0.0, at.load(b_r), at.load(b_theta), at.load(b_phi)};
    const PolarizedRay polarized = polarization_of(geometry.observer, geometry.cone, ray, r, p, u, b);
    at.store(kappa1, polarized.kappa1);
    at.store(kappa2, polarized.kappa2);
    at.store(chi, polarized.evpa);
    at.store(pitch, polarized.pitch_angle);
  }
}

// Q / I = m cos(2 chi) and U / I = m sin(2 chi). The degree m is `fraction`, times sin^2 of the pitch angle if
// `synchrotron` is set. Where chi is undefined the light is unpolarized.
AG_KERNEL stokes_fractions(AG_RANGE, double fraction, int synchrotron, const double* chi, const double* pitch, float* q,
                           float* u) {
  AG_EACH(Real, at) {
    const Real angle = at.load(chi);
    Real sine;
    Real cosine;
    Real degree = fraction;
    if (synchrotron) {
      ag::sincos(at.load(pitch), sine, cosine);
      degree *= sine * sine;
    }
    ag::sincos(2.0 * angle, sine, cosine);
    const Mask is_defined = angle < 2.0;  // chi lies within pi / 2 of 0, unless it is NaN
    at.store(q, select(is_defined, degree * cosine, 0.0));
    at.store(u, select(is_defined, degree * sine, 0.0));
  }
}
