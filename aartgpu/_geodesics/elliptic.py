"""The entry points of cuda/geodesics/elliptic.cu, which let the tracer's special functions be checked by themselves.

Their reference implementations are SciPy's functions.
"""

import scipy

from .._backend.arrays import Array
from .._backend.base import kernel


@kernel("geodesics/elliptic")
def incomplete_integrals(part: slice, x: Array, y: Array, p: Array, rf: Array, rd: Array, rj: Array) -> None:
    """Write Carlson's R_F(x, y, 1), R_D(x, y, 1) and R_J(x, y, 1, p)."""
    rf[part] = scipy.special.elliprf(x[part], y[part], 1)
    rd[part] = scipy.special.elliprd(x[part], y[part], 1)
    rj[part] = scipy.special.elliprj(x[part], y[part], 1, p[part])


@kernel("geodesics/elliptic")
def complete_integrals(part: slice, y: Array, p: Array, rf: Array, rd: Array, rj: Array) -> None:
    """Write the same integrals at x = 0."""
    assert incomplete_integrals.reference
    incomplete_integrals.reference(part, 0 * y, y, p, rf, rd, rj)


@kernel("geodesics/elliptic")
def jacobi_functions(part: slice, u: Array, m: Array, sn: Array, cn: Array, dn: Array) -> None:
    """Write Jacobi's elliptic functions, which the kernel derives from its Weierstrass function ℘."""
    sn[part], cn[part], dn[part], _ = scipy.special.ellipj(u[part], m[part])
