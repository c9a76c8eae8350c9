// The frame of an observer without angular momentum (the ZAMO), and that of the fluid, which is a pure boost away.
#pragma once

#include "fluid/flows.cuh"

// Along r, phi and -theta.
struct Direction {
  Real radial, azimuthal, vertical;
};

AG_FN Real dot(const Direction& p, const Direction& q) {
  return p.radial * q.radial + p.azimuthal * q.azimuthal + p.vertical * q.vertical;
}

// As a cross product, which stays exact where the two are nearly parallel.
AG_FN Real sine_squared_between(const Direction& p, const Direction& q) {
  const Real across = square(p.azimuthal * q.vertical - p.vertical * q.azimuthal) +
                      square(p.vertical * q.radial - p.radial * q.vertical) +
                      square(p.radial * q.azimuthal - p.azimuthal * q.radial);
  return across * ag::recip(ag::max(dot(p, p) * dot(q, q), Real(1e-300)));
}

// `depth`, `width` and `girth` are the lengths of a unit of r, of theta and of phi.
struct Zamo {
  Real width, lapse, dragging, depth, girth;

  AG_FN Zamo(double a, const Cone& cone, Real r) {
    const Real sigma = r * r + square(a * cone.cosine), x = r * ag::recip(sigma);
    const Real g_phi = r * r + a * a * (1.0 + 2 * cone.sine * cone.sine * x), inverse = ag::recip(g_phi),
               around = ag::sqrt(g_phi);
    const Real root_delta = ag::sqrt(ag::max(kerr_delta(a, r), Real(1e-40)));
    width = cone.is_equator() ? r : ag::sqrt(sigma), girth = cone.sine * around, depth = width * ag::recip(root_delta);
    lapse = root_delta * around * inverse, dragging = 2 * a * x * inverse;
  }
};

// A constant field in the fluid's frame is the mirror image, south of the equator, of an axial vector.
AG_FN Direction field_on_cone(const Cone& cone, double radial, double azimuthal, double vertical) {
  const double north = cone.cosine < 0 ? -1 : 1;
  return {north * radial, north * azimuthal, vertical};
}

struct Light {
  Real redshift;
  Direction direction;
};

// `radial` and `azimuthal` are gamma times the fluid's velocity past the ZAMO.
struct FluidFrame {
  Zamo zamo;
  Real gamma, radial, azimuthal;

  static AG_FN FluidFrame of(const Zamo& z, const Velocity& u) {
    return {z, z.lapse * u.time, z.depth * u.radial, z.girth * u.time * (u.omega - z.dragging)};
  }

  // The spatial part in this frame of a vector in the ZAMO's, whose time part is changed in place. `way` -1 goes back.
  AG_FN Direction boosted(Real& time, const Direction& d, double way = 1) const {
    const Real along = radial * d.radial + azimuthal * d.azimuthal, shift = along * ag::recip(gamma + 1.0) - way * time;
    time = gamma * time - way * along;
    return {d.radial + shift * radial, d.azimuthal + shift * azimuthal, d.vertical};
  }

  AG_FN Light light(const FourVector& p) const {
    Real energy = (1.0 - zamo.dragging * p.phi) * ag::recip(zamo.lapse);
    const Direction k =
        boosted(energy, {p.r * ag::recip(zamo.depth), p.phi * ag::recip(zamo.girth), -p.theta * ag::recip(zamo.width)});
    const Real g = ag::recip(energy);
    return {g, {g * k.radial, g * k.azimuthal, g * k.vertical}};
  }

  // Of the contravariant (0, B^r, B^theta, B^phi).
  AG_FN Direction field(Real b_r, Real b_theta, Real b_phi) const {
    Real time = 0.0;
    return boosted(time, {zamo.depth * b_r, zamo.girth * b_phi, -zamo.width * b_theta});
  }
};
