// Half of one whole image of a cone, covered by lines along which r only grows. See _geodesics/band_coordinates.py.
#pragma once

#include "geodesics/cone.cuh"
#include "geodesics/line.cuh"

// Only the direct image of the near cone `folds`: it goes on to negative distances, where its rays are vortical.
struct ConeBand {
  Observer observer;
  Cone cone;
  int first_pass;
  int folds;

  AG_FN Photon ray_at(const Line& line, Real distance) const {
    Real alpha;
    Real beta;
    line.point(cone.opening < 0, distance, alpha, beta);
    return Photon(observer, alpha, beta);
  }

  // The pass of the cone that a ray makes, which is a later one at negative distances.
  AG_FN Real pass_at(Real distance) const {
    return Real(first_pass) + select(distance < 0.0, cone.opening < 0 ? 2.0 : 1.0, 0.0);
  }

  // The radial motion until the ray meets the cone.
  AG_FN RadialMotion meeting(const Photon& ray, Real distance) const {
    // Only vortical rays belong to the part beyond a fold, and none to a band that has no fold.
    const Mask lost = folds ? distance < 0.0 && ray.eta > 0.0 : ray.eta <= 0.0;
    const Real mino_time = cone_motion<false>(observer, cone, ray, pass_at(distance)).mino_time;
    return radial_motion_to_cone<false>(observer.spin, ray, mino_time, lost);
  }

  // The radius of that crossing: 0 where the ray falls in first, and infinity where it escapes first.
  AG_FN Real radius(const Line& line, Real distance) const {
    const RadialMotion radial = meeting(ray_at(line, distance), distance);
    return select(radial.captured, 0.0, select(radial.escaped, infinity(), radial.r));
  }
};
