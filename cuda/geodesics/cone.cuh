// The motion in theta from the observer back to a cone.
#pragma once

#include "geodesics/angular.cuh"
#include "geodesics/radial.cuh"

constexpr double kTiny120 = 1e-120;
constexpr double kShortestMinoTime = 1e-13;  // after which a ray is still so far out that it counts as escaped

// The angular integrals from the turning point nearest the pole, so that one form serves the rays that cross the
// equator and the vortical ones (eta <= 0), which do not. With cos(theta) = sqrt(u) cos(omega), Mino time runs as
//     dtau = domega / sqrt(c^2 + a^2 u cos^2(omega)),
// where c^2 = eta / u is negative for a vortical ray. Without `Full`, only the Mino time is right.
template <bool Full> struct FromTurningPoint {
  double a2;
  Mask vortical;
  Real lambda;
  Real u;
  Real c2;
  Real at_top;   // c^2 + a^2 cos^2(theta) at the turning point, found without cancellation
  Real at_pole;  // and at the pole

  AG_FN FromTurningPoint(const Observer& observer, const Photon& ray)
      : a2(observer.spin * observer.spin), vortical(ray.eta <= 0.0), lambda(ray.lambda) {
    const Real beta2 = square(ray.beta);
    const Real q = ray.eta + square(lambda) - a2;
    const double shift = observer.spin * observer.sin_theta_o;
    at_top =
        ag::sqrt(ag::max((beta2 + square(ray.alpha + shift)) * (beta2 + square(ray.alpha - shift)), Real(kTiny120)));
    at_pole = 0.5 * (square(ray.alpha) + beta2 + shift * shift + at_top);
    const Real larger_root = 0.5 * (ag::abs(q) + at_top);
    u = ag::max(select(q >= 0.0, ray.eta * ag::recip(larger_root), larger_root * (1 / ag::max(a2, kTiny100))),
                Real(kTiny100));
    c2 = select(q >= 0.0, larger_root, ray.eta * ag::recip(u));
  }

  // The fourth argument of Carlson's R_J, for a stretch that ends at this sin^2(omega).
  AG_FN Real fourth_argument(Real sin2) const { return 1.0 + a2 * square(lambda) * sin2 * ag::recip(at_pole * at_top); }

  // G_theta, |lambda| G_phi and a^2 G_t of a stretch. `flat_azimuth` is the size of its azimuth in flat space.
  AG_FN PolarMotion from_integrals(const Carlson& integrals, Real sin2, Real flat_azimuth) const {
    const Real inverse_top = ag::recip(at_top);
    const Real prefactor = ag::sqrt(sin2 * inverse_top);
    const Real third_sin2 = (1.0 / 3) * sin2;
    return {prefactor * integrals.rf,
            flat_azimuth + ag::abs(lambda) * a2 * inverse_top * prefactor * third_sin2 * integrals.rj,
            a2 * u * prefactor * (integrals.rf - third_sin2 * integrals.rd)};
  }

  // The stretch to the equator, or to a vortical ray's other turning point.
  AG_FN PolarMotion whole_stretch() const {
    const Real inverse = ag::recip(ag::max(at_top, a2 * u));
    const Real sin2 = at_top * inverse;
    return from_integrals(complete_carlson<Full>(ag::max(ag::abs(c2) * inverse, Real(kTiny100)), fourth_argument(sin2)),
                          sin2, kPi / 2);
  }

  // The stretch to the polar angle with this sine and cosine, at which p_theta^2 is `potential`.
  AG_FN PolarMotion stretch_to(double sine, double cosine, Real potential, Real lambda_over_sine) const {
    const Real at_end = select(vortical, at_pole - a2 * sine * sine, c2 + a2 * cosine * cosine);
    // The potential has a factor for each turning point. The larger is found directly, and the smaller from it.
    const Mask is_near_top = at_end >= 0.5 * at_top;
    const Real larger = select(is_near_top, at_end, (at_top - at_end) * (1 / ag::max(a2 * sine * sine, kTiny100)));
    const Real smaller = ag::max(potential, Real(0.0)) * ag::recip(larger);
    const Real from_top = select(is_near_top, smaller, larger);
    const Real from_bottom = select(is_near_top, larger, smaller);

    const Real inverse_u = ag::recip(u);
    const Real sin2 = ag::min(from_top * (sine * sine) * inverse_u, Real(1.0));
    const Real cos2 = ag::min(cosine * cosine * inverse_u, Real(1.0));
    const Real delta2 = ag::min(from_bottom * ag::recip(at_top), Real(1.0));
    const Real flat_azimuth =
        Full ? ag::atan2(at_pole * ag::sqrt(from_top), lambda_over_sine * cosine * ag::sqrt(from_bottom) + kTiny200)
             : Real(0.0);
    return from_integrals(carlson<Full>(ag::min(cos2, delta2), ag::max(cos2, delta2), 1.0, fourth_argument(sin2)), sin2,
                          flat_azimuth);
  }
};

// The motion to one pass of a cone. It is a sum of three stretches, each taken a whole number of times.
template <bool Full>
AG_FN PolarMotion cone_motion(const Observer& observer, const Cone& cone, const Photon& ray, Real pass) {
  const FromTurningPoint<Full> motion(observer, ray);
  const PolarMotion whole = motion.whole_stretch();
  const PolarMotion start =
      motion.stretch_to(observer.sin_theta_o, observer.cos_theta_o, square(ray.beta), ag::abs(ray.alpha));
  const PolarMotion end = motion.stretch_to(cone.sine, ag::abs(cone.cosine), cone.potential(observer.spin, ray),
                                            ag::abs(ray.lambda) * (1 / cone.sine));
  const Real pair = ag::floor(0.5 * pass);
  const Real wholes = pair * select(motion.vortical, 2.0, 4.0) + (cone.is_near(observer) ? 0.0 : 2.0);
  const Real start_sign = select(ray.beta > 0.0, 1.0, -1.0);
  const Real end_sign = 2.0 * (pass - 2.0 * pair) - 1.0;
  return {wholes * whole.mino_time + start_sign * start.mino_time + end_sign * end.mino_time,
          select(ray.alpha < 0.0, 1.0, -1.0) *
              (wholes * whole.lambda_G_phi + start_sign * start.lambda_G_phi + end_sign * end.lambda_G_phi),
          wholes * whole.a2_G_t + start_sign * start.a2_G_t + end_sign * end.a2_G_t};
}

// The radial motion until a pass. One at the observer takes no time, and counts as an escape.
template <bool NearExtremal>
AG_FN RadialMotion radial_motion_to_cone(double a, const Photon& ray, Real tau, Mask lost) {
  return radial_motion<NearExtremal>(a, horizon_gap(a), ray, ag::max(tau, Real(kShortestMinoTime)), lost);
}
