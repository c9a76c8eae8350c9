// The special functions by themselves, so that they can be checked apart from the tracer.
#include "geodesics/elliptic.cuh"
#include "geodesics/weierstrass.cuh"

// R_F(x, y, 1), R_D(x, y, 1) and R_J(x, y, 1, p).
AG_KERNEL incomplete_integrals(AG_RANGE, const double* x, const double* y, const double* p, double* rf, double* rd,
                               double* rj) {
  AG_EACH(Real, at) {
    const Carlson value = carlson<true>(at.load(x), at.load(y), 1.0, at.load(p));
    at.store(rf, value.rf);
    at.store(rd, value.rd);
    at.store(rj, value.rj);
  }
}

// The same at x = 0.
AG_KERNEL complete_integrals(AG_RANGE, const double* y, const double* p, double* rf, double* rd, double* rj) {
  AG_EACH(Real, at) {
    const Carlson value = complete_carlson<true>(at.load(y), at.load(p));
    at.store(rf, value.rf);
    at.store(rd, value.rd);
    at.store(rj, value.rj);
  }
}

// sn, cn and dn for 0 < u < 2K, from wp on the lattice with e1 - e3 = 1 (DLMF 23.6.21).
AG_KERNEL jacobi_functions(AG_RANGE, const double* u, const double* m, double* sn, double* cn, double* dn) {
  AG_EACH(Real, at) {
    const Real parameter = at.load(m);
    const Real e3 = -(1.0 + parameter) * (1.0 / 3);
    const Real e2 = e3 + parameter;
    const Real e1 = e3 + 1.0;
    const Real g2 = 2.0 * (e1 * e1 + e2 * e2 + e3 * e3);
    const Real g3 = 4.0 * e1 * e2 * e3;
    Real step = at.load(u);
    const int halvings = halve_for_series(step, 2.0);
    Weierstrass curve(g2, g3, Laurent(g2, g3, step), step);
    for (int k = 0; k < halvings; ++k) curve.double_argument();
    const Real sine = ag::sqrt(ag::recip(curve.wp - e3));
    const Real delta = ag::sqrt(curve.wp - e2) * sine;
    at.store(sn, sine);
    at.store(cn, -0.5 * curve.wp_prime * sine * sine * sine * ag::recip(delta));
    at.store(dn, delta);
  }
}
