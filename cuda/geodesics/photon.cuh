// The observer, the conserved quantities of a null geodesic, and the surfaces to which it is traced.
// Here and in the rest of this folder, "the paper" is Cardenas-Avendano, Lupsasca & Zhu (2023), and G = c = M = 1.
#pragma once

#include "backend/lanes.cuh"

// An observer below the equator sees the mirror image: `cos_theta_o` is never negative, and `hemisphere` is its sign.
struct Observer {
  double spin;
  double sin_theta_o;
  double cos_theta_o;
  double hemisphere;
};

// The ray at (alpha, beta) on the screen, with its angular momentum and its Carter constant for unit energy:
//     lambda = -alpha sin(theta_o),   eta = (alpha^2 - a^2) cos^2(theta_o) + beta^2.
// The paper, Sec. II A, eq:BardeenCoordinates.
struct Photon {
  Real alpha;
  Real beta;  // mirrored for an observer below the equator
  Real lambda;
  Real eta;

  AG_FN Photon(const Observer& observer, Real screen_alpha, Real screen_beta)
      : alpha(screen_alpha),
        beta(observer.hemisphere * screen_beta),
        lambda(-observer.sin_theta_o * screen_alpha),
        eta((screen_alpha - observer.spin) * (screen_alpha + observer.spin) *
                (observer.cos_theta_o * observer.cos_theta_o) +
            screen_beta * screen_beta) {}
};

// A surface of constant polar angle theta. A ray passes it twice round each turning point on the cone's side of the
// equator. These passes are numbered from the first such pair, part of which may lie behind the observer.
struct Cone {
  double sine;
  double cosine;   // which is 0 for the equator alone
  double opening;  // sin^2(theta) - sin^2(theta_o), which is positive if the observer is nearer the axis

  AG_FN bool is_equator() const { return cosine == 0; }

  // Whether the cone is on the observer's side of the equator.
  AG_FN bool is_near(const Observer& observer) const { return observer.hemisphere * cosine > 0; }

  // The angular potential on the cone (eq:AngularPotential), in a form that stays exact for a ray that grazes it:
  //     Theta = p_theta^2 = beta^2 + (sin^2(theta) - sin^2(theta_o)) (alpha^2 / sin^2(theta) - a^2).
  AG_FN Real potential(double a, const Photon& ray) const {
    if (is_equator()) return ray.eta;
    return square(ray.beta) + opening * (ray.alpha * (1 / sine) - a) * (ray.alpha * (1 / sine) + a);
  }

  // The number of the pass that is the ray's crossing n.
  AG_FN Real pass_of(const Observer& observer, const Photon& ray, int n) const {
    if (!is_near(observer)) return Real(n);
    return Real(n) + select(ray.beta > 0.0, opening < 0 ? 0.0 : 1.0, opening > 0 ? 1.0 : 2.0);
  }

  // The sign of p^theta at a pass, which alternates.
  AG_FN Real sign_at(const Observer& observer, Real pass) const {
    const double first_sign = is_near(observer) ? observer.hemisphere : -observer.hemisphere;
    return first_sign * (1.0 - 2.0 * (pass - 2.0 * ag::floor(0.5 * pass)));
  }
};

AG_FN Cone equator() { return {1, 0, 0}; }

// Which crossing of which surface a kernel works on. It is the (n + 1)-th, counted back from the observer.
struct CrossingGeometry {
  Observer observer;
  Cone cone;
  int n;
};

// Delta = r^2 - 2r + a^2, in a form that does not cancel at the horizon of a nearly extremal hole.
AG_FN Real kerr_delta(double a, Real r) { return square(r - 1.0) - (1 - a) * (1 + a); }

// sqrt(1 - a^2), which is half the distance between the horizons (eq:Horizons).
AG_FN double horizon_gap(double a) { return ag::sqrt((1 - a) * (1 + a)); }
