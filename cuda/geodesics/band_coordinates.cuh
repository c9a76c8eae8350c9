// Half of one whole image of a cone, covered by lines along which r only grows. _geodesics/band_coordinates.py
// describes them.
#pragma once

#include "geodesics/cone.cuh"
#include "geodesics/line.cuh"

// Only the direct image of the near cone `folds`: it goes on to negative distances, where its rays are vortical.
struct ConeBand {
  Observer observer;
  Cone cone;
  int pass, folds;

  AG_FN Photon ray_at(const Line& line, Real distance) const {
    Real alpha, beta;
    line.point(cone.opening < 0, distance, alpha, beta);
    return Photon(observer, alpha, beta);
  }

  AG_FN Real pass_at(Real distance) const {
    return Real(pass) + select(distance < 0.0, cone.opening < 0 ? 2.0 : 1.0, 0.0);
  }

  AG_FN RadialMotion meeting(const Photon& ray, Real distance) const {
    const Mask lost = folds ? distance < 0.0 && ray.eta > 0.0 : ray.eta <= 0.0;
    return flight<false>(observer.spin, ray, cone_motion<false>(observer, cone, ray, pass_at(distance)).mino_time,
                         lost);
  }

  // 0 where the ray falls in first, and infinity where it escapes first.
  AG_FN Real radius(const Line& line, Real distance) const {
    const RadialMotion met = meeting(ray_at(line, distance), distance);
    return select(met.captured, 0.0, select(met.escaped, infinity(), met.r));
  }
};
