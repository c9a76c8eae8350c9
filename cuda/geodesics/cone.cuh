// The angular integrals to a cone. They start at the turning point nearest the pole, so that one form serves rays that
// cross the equator and vortical ones. With cos(theta) = ag::sqrt(u) cos(omega), Mino time runs as
// d omega / ag::sqrt(c^2 + a^2 u cos^2 omega), where c^2 = eta / u is negative for a vortical ray.
#pragma once

#include "geodesics/angular.cuh"
#include "geodesics/radial.cuh"

template <bool Full> struct Swing {
  double a2;
  Mask vortical;
  Real lambda, u, c2, at_top, at_pole;  // the last two are c^2 + a^2 cos^2(theta) there, found without cancellation

  AG_FN Swing(const Observer& o, const Photon& ray)
      : a2(o.spin * o.spin), vortical(ray.eta <= 0.0), lambda(ray.lambda) {
    const Real beta2 = square(ray.beta), q = ray.eta + square(lambda) - a2;
    const double shift = o.spin * o.sin_theta_o;
    at_top = ag::sqrt(ag::max((beta2 + square(ray.alpha + shift)) * (beta2 + square(ray.alpha - shift)), Real(1e-120)));
    at_pole = 0.5 * (square(ray.alpha) + beta2 + shift * shift + at_top);
    const Real larger = 0.5 * (ag::abs(q) + at_top);
    u = ag::max(select(q >= 0.0, ray.eta * ag::recip(larger), larger * (1 / ag::max(a2, 1e-100))), Real(1e-100));
    c2 = select(q >= 0.0, larger, ray.eta * ag::recip(u));
  }

  AG_FN Real third_pole(Real sin2) const { return 1.0 + a2 * square(lambda) * sin2 * ag::recip(at_pole * at_top); }

  // `flat` is the size of the flat-space azimuth.
  AG_FN PolarMotion scaled(const Carlson& c, Real sin2, Real flat) const {
    const Real inverse = ag::recip(at_top), rate = ag::sqrt(sin2 * inverse), third = (1.0 / 3) * sin2;
    return {rate * c.rf, flat + ag::abs(lambda) * a2 * inverse * rate * third * c.rj,
            a2 * u * rate * (c.rf - third * c.rd)};
  }

  // To the equator, or to a vortical ray's other turning point.
  AG_FN PolarMotion whole() const {
    const Real inverse = ag::recip(ag::max(at_top, a2 * u)), sin2 = at_top * inverse;
    return scaled(complete_carlson<Full>(ag::max(ag::abs(c2) * inverse, Real(1e-100)), third_pole(sin2)), sin2,
                  kPi / 2);
  }

  // To a polar angle at which p_theta^2 is `potential`, and |lambda| / sin(theta) is `lever`. The potential has a
  // factor for each turning point, and gives the smaller one exactly.
  AG_FN PolarMotion until(double sine, double cosine, Real potential, Real lever) const {
    const Real lower = select(vortical, at_pole - a2 * sine * sine, c2 + a2 * cosine * cosine);
    const Mask high = lower >= 0.5 * at_top;
    const Real larger = select(high, lower, (at_top - lower) * (1 / ag::max(a2 * sine * sine, 1e-100)));
    const Real smaller = ag::max(potential, Real(0.0)) * ag::recip(larger);
    const Real from_top = select(high, smaller, larger), from_bottom = select(high, larger, smaller),
               inverse_u = ag::recip(u);
    const Real sin2 = ag::min(from_top * (sine * sine) * inverse_u, Real(1.0)),
               cos2 = ag::min(cosine * cosine * inverse_u, Real(1.0));
    const Real delta2 = ag::min(from_bottom * ag::recip(at_top), Real(1.0));
    const Real flat =
        Full ? ag::atan2(at_pole * ag::sqrt(from_top), lever * cosine * ag::sqrt(from_bottom) + 1e-200) : Real(0.0);
    return scaled(carlson<Full>(ag::min(cos2, delta2), ag::max(cos2, delta2), 1.0, third_pole(sin2)), sin2, flat);
  }
};

template <bool Full> AG_FN PolarMotion cone_motion(const Observer& o, const Cone& cone, const Photon& ray, Real pass) {
  const Swing<Full> swing(o, ray);
  const PolarMotion whole = swing.whole(),
                    start = swing.until(o.sin_theta_o, o.cos_theta_o, square(ray.beta), ag::abs(ray.alpha));
  const PolarMotion end =
      swing.until(cone.sine, ag::abs(cone.cosine), cone.potential(o.spin, ray), ag::abs(ray.lambda) * (1 / cone.sine));
  const Real pair = ag::floor(0.5 * pass),
             wholes = pair * select(swing.vortical, 2.0, 4.0) + (cone.is_near(o) ? 0.0 : 2.0);
  const Real starts = select(ray.beta > 0.0, 1.0, -1.0), ends = 2.0 * (pass - 2.0 * pair) - 1.0;
  return {wholes * whole.mino_time + starts * start.mino_time + ends * end.mino_time,
          select(ray.alpha < 0.0, 1.0, -1.0) * (wholes * whole.azimuth + starts * start.azimuth + ends * end.azimuth),
          wholes * whole.delay + starts * start.delay + ends * end.delay};
}

// A pass at the observer takes no time, and counts as an escape.
template <bool NearExtremal> AG_FN RadialMotion flight(double a, const Photon& ray, Real tau, Mask lost) {
  return radial_motion<NearExtremal>(a, ag::sqrt((1 - a) * (1 + a)), ray, ag::max(tau, Real(1e-13)), lost);
}
