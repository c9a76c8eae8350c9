import mpmath
import numpy as np
from scipy import special

from aartgpu._backend.select import get_backend
from aartgpu._geodesics.elliptic import complete_integrals, incomplete_integrals, jacobi_functions


def evaluate(name, kernel, *arguments):
    backend = get_backend(name)
    out = [backend.xp.empty(len(arguments[0]), dtype=np.float64) for _ in range(3)]
    kernel(backend, len(arguments[0]), *map(backend.to_device, arguments), *out)
    return np.array([backend.to_host(array) for array in out])


def test_carlson_integrals_match_scipy_and_mpmath(compiled):
    generator = np.random.default_rng(0)
    x, y = generator.random(2000) ** 4, 1 + 10 ** generator.uniform(-12, 8, 2000)
    p = 1 + (y - 1) * 10 ** generator.uniform(0, 3, 2000)
    for first, got in (
        (x, evaluate(compiled, incomplete_integrals, x, y, p)),
        (0 * x, evaluate(compiled, complete_integrals, y, p)),
    ):
        np.testing.assert_allclose(
            got,
            [special.elliprf(first, y, 1), special.elliprd(first, y, 1), special.elliprj(first, y, 1, p)],
            rtol=1e-13,
        )
        with mpmath.workdps(30):
            exact = [
                [mpmath.elliprf(a, b, 1), mpmath.elliprd(a, b, 1), mpmath.elliprj(a, b, 1, c)]
                for a, b, c in zip(first[:20], y, p, strict=False)
            ]
        np.testing.assert_allclose(got[:, :20], np.array(exact, float).T, rtol=2e-14)


def test_jacobi_functions_match_scipy_and_mpmath(compiled):
    generator = np.random.default_rng(1)
    m = generator.uniform(0, 0.999, 2000)
    u = generator.uniform(0.001, 1.9, 2000) * special.ellipk(m)
    got = evaluate(compiled, jacobi_functions, u, m)
    assert (abs(got - special.ellipj(u, m)[:3]) < 1e-12 + 1e-13 / (1 - m)).all()  # the period diverges as m → 1
    exact = [[mpmath.ellipfun(kind, a, b).real for a, b in zip(u[:20], m, strict=False)] for kind in ("sn", "cn", "dn")]
    np.testing.assert_allclose(got[:, :20], np.array(exact, float), atol=1e-12, rtol=0)
