// Photons and magnetic fields as the fluid sees them.
#include "fluid/frames.cuh"

AG_KERNEL boosted_velocity(AG_RANGE, double a, double cone_sine, double cone_cosine, double gamma, double radial,
                           double azimuthal, const double* radius, double* u_t, double* u_r, double* omega) {
  AG_EACH(Real, at) {
    const Real r = at.load(radius);
    const Zamo z(a, {cone_sine, cone_cosine}, r);
    at.store(u_t, select(r > 0.0, gamma * ag::recip(z.lapse), not_a_number())),
        at.store(u_r, radial * ag::recip(z.depth));
    at.store(omega, z.dragging + azimuthal / gamma * z.lapse * ag::recip(z.girth));
  }
}

AG_KERNEL see_photons(AG_RANGE, double a, double sine, double cosine, double side, double cone_sine, double cone_cosine,
                      double opening, int n, const double* alpha, const double* beta, const double* radius,
                      const float* sign_r, const double* u_t, const double* u_r, const double* omega, double* g,
                      double* radial, double* azimuthal, double* vertical) {
  const Observer o{a, sine, cosine, side};
  const Cone cone{cone_sine, cone_cosine, opening};
  AG_EACH(Real, at) {
    const Photon ray(o, at.load(alpha), at.load(beta));
    const Real r = at.load(radius);
    const FluidFrame fluid = FluidFrame::of(Zamo(a, cone, r), {at.load(u_t), at.load(u_r), at.load(omega)});
    const Light light =
        fluid.light(photon_momentum(a, cone, ray, r, at.load(sign_r), cone.sign_at(o, cone.pass_of(o, ray, n))));
    at.store(g, light.redshift), at.store(radial, light.direction.radial);
    at.store(azimuthal, light.direction.azimuthal), at.store(vertical, light.direction.vertical);
  }
}

// g, the sine of the angle from photon to field, and 1 / |k_vertical|; all 0 for a miss. With `in_fluid` the field is
// (first, second, third) in that frame. Otherwise the arrays hold its contravariant components.
AG_KERNEL meet_field(AG_RANGE, double a, double sine, double cosine, double side, double cone_sine, double cone_cosine,
                     double opening, int n, int in_fluid, double first, double second, double third, const double* b_r,
                     const double* b_theta, const double* b_phi, const double* alpha, const double* beta,
                     const double* radius, const float* sign_r, const double* u_t, const double* u_r,
                     const double* omega, float* g, float* pitch_sine, float* slant) {
  const Observer o{a, sine, cosine, side};
  const Cone cone{cone_sine, cone_cosine, opening};
  AG_EACH(Real, at) {
    const Photon ray(o, at.load(alpha), at.load(beta));
    const Real r = at.load(radius);
    const FluidFrame fluid = FluidFrame::of(Zamo(a, cone, r), {at.load(u_t), at.load(u_r), at.load(omega)});
    const Light light =
        fluid.light(photon_momentum(a, cone, ray, r, at.load(sign_r), cone.sign_at(o, cone.pass_of(o, ray, n))));
    const Direction field = in_fluid ? field_on_cone(cone, first, second, third)
                                     : fluid.field(at.load(b_r), at.load(b_theta), at.load(b_phi));
    const Mask hit = light.redshift > 0.0 && r > 0.0;
    at.store(g, select(hit, light.redshift, 0.0));
    at.store(pitch_sine, select(hit, ag::sqrt(sine_squared_between(light.direction, field)), 0.0));
    at.store(slant, select(hit, ag::recip(ag::max(ag::abs(light.direction.vertical), Real(1e-20))), 0.0));
  }
}

// The contravariant (0, B^r, B^theta, B^phi) that has this direction in the fluid's frame.
AG_KERNEL field_in_coordinates(AG_RANGE, double a, double cone_sine, double cone_cosine, double radial,
                               double azimuthal, double vertical, const double* radius, const double* u_t,
                               const double* u_r, const double* omega, double* b_r, double* b_theta, double* b_phi) {
  const Cone cone{cone_sine, cone_cosine};
  AG_EACH(Real, at) {
    const Zamo z(a, cone, at.load(radius));
    const FluidFrame fluid = FluidFrame::of(z, {at.load(u_t), at.load(u_r), at.load(omega)});
    Real time = 0.0;
    const Direction b = fluid.boosted(time, field_on_cone(cone, radial, azimuthal, vertical), -1);
    const Real share = time * ag::recip(fluid.gamma);  // of the four-velocity, which takes the time part away
    at.store(b_r, (b.radial - share * fluid.radial) * ag::recip(z.depth)),
        at.store(b_theta, -b.vertical * ag::recip(z.width));
    at.store(b_phi, (b.azimuthal - share * fluid.azimuthal) * ag::recip(z.girth));
  }
}
