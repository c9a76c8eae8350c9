// The flow of App. B, and what it does to light: redshift and polarization.
#include "fluid/flows.cuh"

AG_KERNEL flow_velocity(AG_RANGE, Flow flow, const double* radius, double* u_t, double* u_r, double* omega) {
  AG_EACH(Real, at) {
    const Velocity u = flow.at(at.load(radius));
    at.store(u_t, u.time), at.store(u_r, u.radial), at.store(omega, u.omega);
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

AG_KERNEL redshift_weights(AG_RANGE, double power, double zeta, const double* g, const float* area, float* weight) {
  AG_EACH(Real, at) at.store(weight, zeta * at.load(area) * ag::exp(power * ag::log(at.load(g))));
}

AG_FN FourVector lowered(double a, const Cone& cone, Real r, const FourVector& v) {
  const double sin2 = cone.sine * cone.sine;
  const Real sigma = r * r + square(a * cone.cosine), x = r * ag::recip(sigma), drag = -2 * a * sin2 * x;
  return {(2.0 * x - 1.0) * v.t + drag * v.phi, sigma * ag::recip(kerr_delta(a, r)) * v.r, sigma * v.theta,
          drag * v.t + sin2 * (r * r + a * a * (1.0 + 2 * sin2 * x)) * v.phi};
}

AG_FN Real contract(const FourVector& low, const FourVector& up) {
  return low.t * up.t + low.r * up.r + low.theta * up.theta + low.phi * up.phi;
}

// The contravariant vector that three covariant ones all annihilate.
AG_FN FourVector normal_to(const FourVector& p, const FourVector& u, const FourVector& b) {
  const Real tr = u.t * b.r - u.r * b.t, th = u.t * b.theta - u.theta * b.t, tp = u.t * b.phi - u.phi * b.t;
  const Real rh = u.r * b.theta - u.theta * b.r, rp = u.r * b.phi - u.phi * b.r, hp = u.theta * b.phi - u.phi * b.theta;
  return {p.r * hp - p.theta * rp + p.phi * rh, -(p.t * hp - p.theta * tp + p.phi * th),
          p.t * rp - p.r * tp + p.phi * tr, -(p.t * rh - p.r * th + p.theta * tr)};
}

// The Penrose-Walker constant of a unit vector normal to photon, flow and field (eq:PenroseWalker), the EVPA
// that follows (eq:EVPA), and the angle between photon and field in the emitter's frame.
AG_KERNEL polarize(AG_RANGE, double a, double sine, double cosine, double side, double cone_sine, double cone_cosine,
                   double opening, int n, const double* alpha, const double* beta, const double* radius,
                   const float* sign_r, const double* u_t, const double* u_r, const double* omega, const double* b_r,
                   const double* b_theta, const double* b_phi, double* kappa1, double* kappa2, double* chi,
                   double* pitch) {
  const Observer o{a, sine, cosine, side};
  const Cone cone{cone_sine, cone_cosine, opening};
  AG_EACH(Real, at) {
    const Photon ray(o, at.load(alpha), at.load(beta));
    const Real r = at.load(radius), time = at.load(u_t);
    const FourVector p = photon_momentum(a, cone, ray, r, at.load(sign_r), cone.sign_at(o, cone.pass_of(o, ray, n)));
    const FourVector u{time, at.load(u_r), 0.0, time * at.load(omega)},
        b{0.0, at.load(b_r), at.load(b_theta), at.load(b_phi)};
    const FourVector u_low = lowered(a, cone, r, u),
                     f = lowered(a, cone, r, normal_to(p, u_low, lowered(a, cone, r, b)));
    // kappa is (radial + i polar) (r - i a cos(theta)).
    const Real sigma = r * r + square(a * cone.cosine), inverse = ag::recip(sigma);
    const Real radial = (a * (p.r * f.phi - p.phi * f.r) - (r * r + a * a) * (p.t * f.r - f.t * p.r)) * inverse;
    const Real polar =
        ((p.theta * f.phi - p.phi * f.theta) * (1 / cone.sine) - a * cone.sine * (p.t * f.theta - p.theta * f.t)) *
        inverse;
    const Real k1 = radial * r + polar * (a * cone.cosine), k2 = polar * r - radial * (a * cone.cosine);

    const Real nu = -(ray.alpha + a * sine), up = side * ray.beta;
    const Real size =
        ag::sqrt((k1 * k1 + k2 * k2) * ag::recip(square(p.theta) + square(p.phi * (1 / cone.sine) - a * cone.sine)));
    const Real energy = -contract(p, u), along = contract(p, b) - energy * contract(u_low, b);
    const Real across = nu * k1 - up * k2, upward = up * k1 + nu * k2;
    const Mask defined = size > 0.0;
    at.store(kappa1, select(defined, k1 / size, not_a_number()));
    at.store(kappa2, select(defined, k2 / size, not_a_number()));
    at.store(chi, select(defined, ag::atan2(select(upward < 0.0, -across, across), ag::abs(upward)), not_a_number()));
    at.store(pitch, select(size + ag::abs(along) > 0.0, ag::atan2(size, along * sigma * cone.sine), not_a_number()));
  }
}

// Q / I and U / I. Where the direction is undefined the light is unpolarized.
AG_KERNEL stokes_fractions(AG_RANGE, double fraction, int synchrotron, const double* chi, const double* pitch, float* q,
                           float* u) {
  AG_EACH(Real, at) {
    const Real angle = at.load(chi);
    Real sine, cosine, degree = fraction;
    if (synchrotron) {
      ag::sincos(at.load(pitch), sine, cosine);
      degree *= sine * sine;
    }
    ag::sincos(2.0 * angle, sine, cosine);
    at.store(q, select(angle < 2.0, degree * cosine, 0.0));
    at.store(u, select(angle < 2.0, degree * sine, 0.0));
  }
}
