// The observer and the constants of motion of a ray (paper, eq:BardeenCoordinates).
#pragma once

#include "backend/lanes.cuh"

// An observer below the equator sees the mirror image: `cos_theta_o` is never negative, and `hemisphere` is its sign.
struct Observer {
  double spin;
  double sin_theta_o;
  double cos_theta_o;
  double hemisphere;
};

struct Photon {
  Real alpha, beta, lambda, eta;
  AG_FN Photon(const Observer& o, Real alpha_, Real beta_)
      : alpha(alpha_),
        beta(o.hemisphere * beta_),
        lambda(-o.sin_theta_o * alpha_),
        eta((alpha_ - o.spin) * (alpha_ + o.spin) * (o.cos_theta_o * o.cos_theta_o) + beta_ * beta_) {}
};

// The surface of one polar angle. `opening` is its sine squared less the observer's: positive if the observer is
// nearer the axis. Only the equator has a cosine of 0.
struct Cone {
  double sine;
  double cosine;
  double opening;

  AG_FN bool is_equator() const { return cosine == 0; }
  AG_FN bool is_near(const Observer& o) const { return o.hemisphere * cosine > 0; }

  // p_theta squared there, which is 0 for a ray that grazes it.
  AG_FN Real potential(double a, const Photon& ray) const {
    if (is_equator()) return ray.eta;
    return square(ray.beta) + opening * (ray.alpha * (1 / sine) - a) * (ray.alpha * (1 / sine) + a);
  }

  // Passes of a cone come in pairs, round a turning point. They are numbered from the first pair on the cone's side,
  // part of which may lie behind the observer.
  AG_FN Real pass_of(const Observer& o, const Photon& ray, int n) const {
    if (!is_near(o)) return Real(n);
    return Real(n) + select(ray.beta > 0.0, opening < 0 ? 0.0 : 1.0, opening > 0 ? 1.0 : 2.0);
  }

  // The sign of p^theta.
  AG_FN Real sign_at(const Observer& o, Real pass) const {
    return (is_near(o) ? o.hemisphere : -o.hemisphere) * (1.0 - 2.0 * (pass - 2.0 * ag::floor(0.5 * pass)));
  }
};

AG_FN Cone equator() { return {1, 0, 0}; }

// Which crossing of which surface a kernel works on. It is the (n + 1)-th, counted back from the observer.
struct CrossingGeometry {
  Observer observer;
  Cone cone;
  int n;
};

// Delta(r), without cancellation at the horizon of a nearly extremal hole.
AG_FN Real kerr_delta(double a, Real r) { return square(r - 1.0) - (1 - a) * (1 + a); }
