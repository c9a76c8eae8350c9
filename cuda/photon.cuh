// The observer and the constants of motion of a ray (paper, eq:BardeenCoordinates).
#pragma once

#include "lanes.cuh"

// An observer below the equator sees the mirror image: `cosine` is |cos(theta_o)|, and `side` its sign.
struct Observer {
  double spin, sine, cosine, side;
};

struct Photon {
  Real alpha, beta, lambda, eta;
  AG_FN Photon(const Observer& o, Real alpha_, Real beta_)
      : alpha(alpha_),
        beta(o.side * beta_),
        lambda(-o.sine * alpha_),
        eta((alpha_ - o.spin) * (alpha_ + o.spin) * (o.cosine * o.cosine) + beta_ * beta_) {}
};

// Delta(r), without cancellation at the horizon of a nearly extremal hole.
AG_FN Real kerr_delta(double a, Real r) { return square(r - 1.0) - (1 - a) * (1 + a); }
