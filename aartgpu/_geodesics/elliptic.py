"""The entry points of cuda/geodesics/elliptic.cu. Their twins are SciPy's functions."""

import scipy

from .._backend.arrays import Array
from .._backend.base import kernel


@kernel("geodesics/elliptic")
def incomplete_integrals(part: slice, x: Array, y: Array, p: Array, rf: Array, rd: Array, rj: Array) -> None:
    x, y, special = x[part], y[part], scipy.special
    rf[part], rd[part], rj[part] = special.elliprf(x, y, 1), special.elliprd(x, y, 1), special.elliprj(x, y, 1, p[part])


@kernel("geodesics/elliptic")
def complete_integrals(part: slice, y: Array, p: Array, rf: Array, rd: Array, rj: Array) -> None:
    assert incomplete_integrals.reference
    incomplete_integrals.reference(part, 0 * y, y, p, rf, rd, rj)


@kernel("geodesics/elliptic")
def jacobi_functions(part: slice, u: Array, m: Array, sn: Array, cn: Array, dn: Array) -> None:
    sn[part], cn[part], dn[part], _ = scipy.special.ellipj(u[part], m[part])
