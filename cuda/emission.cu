// The flow of App. B, and what it does to light: redshift and polarization.
#include "photon.cuh"

// The plunge keeps the energy and angular momentum of the ISCO. There (u^r)^2 is a cubic in 1/r - 1/r_ms,
// with coefficients c1, c2, c3. A radius at which the flow cannot exist gets u^t = NaN.
AG_KERNEL flow_velocity(AG_RANGE, double a, double isco, double xi, double beta_r, double beta_phi, double c1,
                        double c2, double c3, const double* radius, double* u_t, double* u_r, double* omega) {
  AG_EACH(Real, at) {
    const Real r = at.load(radius), x = recip(r), orbit = greater(Real(isco), r), root_orbit = root(orbit);
    const Real ell = xi * (orbit * orbit + a * a - 2 * a * root_orbit) * recip(root_orbit * (orbit - 2.0) + a);
    const Real depth = select(r < isco, (isco - r) * x * (1 / isco), 0.0),
               plunge2 = depth * (c1 + depth * (c2 + depth * c3));
    const Real radial =
        -beta_r * root(greater(plunge2, Real(0.0))) - (1 - beta_r) * root(2.0 * x * (1.0 + a * a * x * x));
    // The speed relative to a frame-dragged observer, so that Delta factors out of the normalisation.
    const Real delta = kerr_delta(a, r), g_phi = r * r + a * a * (1.0 + 2.0 * x);
    const Real turning = beta_phi * ell * recip(g_phi - 2 * a * ell * x), room = 1.0 - turning * turning * delta;
    const Real time = root((delta + square(r * radial)) * g_phi * recip(room)) * recip(delta);
    at.store(u_t, select(room > 0.0 && plunge2 >= 0.0 && delta > 0.0, time, not_a_number()));
    at.store(u_r, radial);
    at.store(omega, (2 * a * x + turning * delta) * recip(g_phi));
  }
}

struct FourVector {
  Real t, r, theta, phi;
};

// The covariant momentum of a photon of unit energy. An approximate tracer can put a ray where no photon has its
// angular momenta, and g would be wild or negative; they then shrink to the most that a photon there can have.
AG_FN FourVector momentum(double a, const Photon& ray, Real r, Real sign_r, double sign_theta) {
  const Real delta = kerr_delta(a, r), eta = greater(ray.eta, Real(0.0)), lambda = ray.lambda;
  const Real potential = square(r * r + a * a - a * lambda) - delta * (eta + square(lambda - a));
  // With both scaled by s, the potential is c0 - c1 s - c2 s^2.
  const Real c0 = square(r * r + a * a) - a * a * delta, c1 = 4 * a * lambda * r;
  const Real c2 = delta * (eta + lambda * lambda) - square(a * lambda);
  const Real excess = (c1 + root(greater(c1 * c1 + 4.0 * c0 * c2, Real(0.0)))) * recip(2.0 * c0);
  const Real scale = recip(greater(excess, Real(1.0)));
  const Real p_r = select(excess > 1.0, 0.0, sign_r * root(greater(Real(0.0), potential)) * recip(delta));
  return {-1.0, p_r, sign_theta * scale * root(eta), scale * lambda};
}

AG_KERNEL redshift(AG_RANGE, double spin, double sine, double cosine, double side, const double* alpha,
                   const double* beta, const double* r, const float* sign_r, const double* u_t, const double* u_r,
                   const double* omega, double* g) {
  AG_EACH(Real, at) {
    const Photon ray({spin, sine, cosine, side}, at.load(alpha), at.load(beta));
    const FourVector p = momentum(spin, ray, at.load(r), at.load(sign_r), 1);
    at.store(g, 1.0 / (at.load(u_t) * (1.0 - p.phi * at.load(omega)) - p.r * at.load(u_r)));
  }
}

AG_KERNEL beam(AG_RANGE, double power, double zeta, const double* g, const float* area, float* weight) {
  AG_EACH(Real, at) at.store(weight, zeta * at.load(area) * exponential(power * logarithm(at.load(g))));
}

AG_FN FourVector lowered(double a, Real r, const FourVector& v) {
  const Real x = recip(r), drag = -2 * a * x;
  return {(2.0 * x - 1.0) * v.t + drag * v.phi, r * r * recip(kerr_delta(a, r)) * v.r, r * r * v.theta,
          drag * v.t + (r * r + a * a * (1.0 + 2.0 * x)) * v.phi};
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
AG_KERNEL polarize(AG_RANGE, double a, double sine, double cosine, double side, double sign_theta, const double* alpha,
                   const double* beta, const double* radius, const float* sign_r, const double* u_t, const double* u_r,
                   const double* omega, const double* b_r, const double* b_theta, const double* b_phi, double* kappa1,
                   double* kappa2, double* chi, double* pitch) {
  AG_EACH(Real, at) {
    const Photon ray({a, sine, cosine, side}, at.load(alpha), at.load(beta));
    const Real r = at.load(radius), time = at.load(u_t);
    const FourVector p = momentum(a, ray, r, at.load(sign_r), sign_theta);
    const FourVector u{time, at.load(u_r), 0.0, time * at.load(omega)},
        b{0.0, at.load(b_r), at.load(b_theta), at.load(b_phi)};
    const FourVector u_low = lowered(a, r, u), f = lowered(a, r, normal_to(p, u_low, lowered(a, r, b)));
    const Real k1 = (a * (p.r * f.phi - p.phi * f.r) - (r * r + a * a) * (p.t * f.r - f.t * p.r)) * recip(r);
    const Real k2 = (p.theta * f.phi - p.phi * f.theta - a * (p.t * f.theta - p.theta * f.t)) * recip(r);

    const Real nu = -(ray.alpha + a * sine), up = side * ray.beta;
    const Real size = root((k1 * k1 + k2 * k2) * recip(square(p.theta) + square(p.phi - a)));
    const Real energy = -contract(p, u), along = contract(p, b) - energy * contract(u_low, b);
    const Real across = nu * k1 - up * k2, upward = up * k1 + nu * k2;
    const Mask defined = size > 0.0;
    at.store(kappa1, select(defined, k1 / size, not_a_number()));
    at.store(kappa2, select(defined, k2 / size, not_a_number()));
    at.store(chi, select(defined, angle_of(magnitude(upward), select(upward < 0.0, -across, across)), not_a_number()));
    at.store(pitch, select(size + magnitude(along) > 0.0, angle_of(along * r * r, size), not_a_number()));
  }
}

// Q / I and U / I. Where the direction is undefined the light is unpolarized.
AG_KERNEL stokes_fractions(AG_RANGE, double fraction, int synchrotron, const double* chi, const double* pitch, float* q,
                           float* u) {
  AG_EACH(Real, at) {
    const Real angle = at.load(chi);
    Real sine, cosine, degree = fraction;
    if (synchrotron) {
      sine_cosine(at.load(pitch), sine, cosine);
      degree *= sine * sine;
    }
    sine_cosine(2.0 * angle, sine, cosine);
    at.store(q, select(angle < 2.0, degree * cosine, 0.0));
    at.store(u, select(angle < 2.0, degree * sine, 0.0));
  }
}
