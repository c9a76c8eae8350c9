// Photons and magnetic fields as the fluid sees them, and the flow that is a constant boost past the ZAMO.
#include "fluid/frames.cuh"

constexpr double kLeastVertical = 1e-20;  // of a photon's direction, so that float32 holds the length of its path

// The four-velocity of gas whose proper velocity gamma v past the ZAMO is (`radial`, `azimuthal`):
//     u^t = gamma / lapse,   u^r = gamma v_r / sqrt(g_rr),   Omega = dragging + v_phi lapse / sqrt(g_phph).
AG_KERNEL boosted_velocity(AG_RANGE, double a, Cone cone, double gamma, double radial, double azimuthal,
                           const double* radius, double* u_t, double* u_r, double* omega) {
  AG_EACH(Real, at) {
    const Real r = at.load(radius);
    const Zamo zamo(a, cone, r);
    at.store(u_t, select(r > 0.0, gamma * ag::recip(zamo.lapse), not_a_number()));
    at.store(u_r, radial * ag::recip(zamo.sqrt_g_rr));
    at.store(omega, zamo.dragging + azimuthal / gamma * zamo.lapse * ag::recip(zamo.sqrt_g_phph));
  }
}

// The redshift, and the photon's unit direction in the fluid's frame.
AG_KERNEL photon_in_fluid_frame(AG_RANGE, CrossingGeometry geometry, Emitters emitters, double* g, double* radial,
                                double* azimuthal, double* vertical) {
  AG_EACH(Real, at) {
    const Photon ray(geometry.observer, at.load(emitters.alpha), at.load(emitters.beta));
    const Real r = at.load(emitters.r);
    const FluidFrame fluid =
        FluidFrame::of(Zamo(geometry.observer.spin, geometry.cone, r), load_velocity(at, emitters));
    const Light light = fluid.light(momentum_at_crossing(geometry, ray, r, at.load(emitters.sign_r)));
    at.store(g, light.redshift);
    at.store(radial, light.direction.radial);
    at.store(azimuthal, light.direction.azimuthal);
    at.store(vertical, light.direction.vertical);
  }
}

// A magnetic field: three constants if `is_in_fluid_frame`, or else three arrays of contravariant components.
struct FieldDirection {
  int is_in_fluid_frame;
  double radial;
  double azimuthal;
  double vertical;
  const double* b_r;
  const double* b_theta;
  const double* b_phi;
};

// What synchrotron light depends on, from the photon's unit direction k in the fluid's frame: the redshift g, the sine
// |k x B| / |B| of the pitch angle, and the path 1 / |k_vertical| through a slab of unit thickness. All three are 0 for
// a ray that misses.
AG_KERNEL pitch_angle_and_path(AG_RANGE, CrossingGeometry geometry, FieldDirection field, Emitters emitters, float* g,
                               float* pitch_sine, float* path) {
  AG_EACH(Real, at) {
    const Photon ray(geometry.observer, at.load(emitters.alpha), at.load(emitters.beta));
    const Real r = at.load(emitters.r);
    const FluidFrame fluid =
        FluidFrame::of(Zamo(geometry.observer.spin, geometry.cone, r), load_velocity(at, emitters));
    const Light light = fluid.light(momentum_at_crossing(geometry, ray, r, at.load(emitters.sign_r)));
    const Direction b = field.is_in_fluid_frame
                            ? field_on_cone(geometry.cone, field.radial, field.azimuthal, field.vertical)
                            : fluid.field(at.load(field.b_r), at.load(field.b_theta), at.load(field.b_phi));
    const Mask hit = light.redshift > 0.0 && r > 0.0;
    at.store(g, select(hit, light.redshift, 0.0));
    at.store(pitch_sine, select(hit, ag::sqrt(sine_squared_between(light.direction, b)), 0.0));
    at.store(path, select(hit, ag::recip(ag::max(ag::abs(light.direction.vertical), Real(kLeastVertical))), 0.0));
  }
}

// The contravariant (0, B^r, B^theta, B^phi) that has the given direction in the fluid's frame.
AG_KERNEL field_in_coordinates(AG_RANGE, double a, Cone cone, double radial, double azimuthal, double vertical,
                               Emitters emitters, double* b_r, double* b_theta, double* b_phi) {
  AG_EACH(Real, at) {
    const Zamo zamo(a, cone, at.load(emitters.r));
    const FluidFrame fluid = FluidFrame::of(zamo, load_velocity(at, emitters));
    Real time = 0.0;
    const Direction b = fluid.boosted(time, field_on_cone(cone, radial, azimuthal, vertical), -1);
    // This multiple of the four-velocity takes the time part away, and leaves the direction that the fluid sees.
    const Real multiple = time * ag::recip(fluid.gamma);
    at.store(b_r, (b.radial - multiple * fluid.radial) * ag::recip(zamo.sqrt_g_rr));
    at.store(b_theta, -b.vertical * ag::recip(zamo.sqrt_g_thth));
    at.store(b_phi, (b.azimuthal - multiple * fluid.azimuthal) * ag::recip(zamo.sqrt_g_phph));
  }
}
