import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.ndimage import map_coordinates
from scipy.sparse.linalg import spsolve
from support.helpers import M87, PAPER_FLOW, small_on_purpose

import aartgpu as ag
from aartgpu._backend.select import get_backend
from aartgpu._matern import equation, generate, solver
from aartgpu._matern.equation import MaternEquation
from aartgpu._matern.multigrid import Hierarchy, Multigrid, as_complex, as_planes
from aartgpu._matern.operator import discretise, time_symbols
from aartgpu._matern.tensor import Tensor, disk_tensor
from aartgpu._sources.base import intensity_at

NUMPY = get_backend("numpy")


def full_operator(shape, steps, tensor, periodic):
    """1 - ∇·Λ∇ on the whole three-dimensional grid, from the textbook differences. Λ has a ring of ghost nodes."""
    parts = tensor.components()
    if periodic:
        parts = {name: np.pad(array[1:-1, 1:-1], 1, "wrap") for name, array in parts.items()}

    def along(axis, matrix):
        factors = [matrix if k == axis else sparse.eye(count) for k, count in enumerate(shape)]
        return sparse.kron(sparse.kron(factors[0], factors[1]), factors[2])

    def coefficient(name, axis=0, shift=0):
        plane = np.roll(parts[name], -shift, axis - 1) if axis else parts[name]
        return sparse.diags(np.broadcast_to(plane[1:-1, 1:-1], shape).ravel())

    ahead = [along(k, np.roll(np.eye(n), 1, 1) if periodic or k == 0 else np.eye(n, k=1)) for k, n in enumerate(shape)]
    central, one = [(step - step.T) / (2 * h) for step, h in zip(ahead, steps, strict=True)], sparse.eye(np.prod(shape))
    operator = one
    for i, name in enumerate("txy"):
        for shift, step in (1, ahead[i]), (-1, ahead[i].T):
            operator = operator - (coefficient(2 * name) + coefficient(2 * name, i, shift)) @ (step - one) / (
                2 * steps[i] ** 2
            )
        for j in range(i + 1, 3):
            mixed = coefficient(name + "txy"[j])
            operator = operator - central[i] @ mixed @ central[j] - central[j] @ mixed @ central[i]
    return operator.tocsc()


@pytest.mark.parametrize(("shape", "edges"), [((6, 12, 10), "zero"), ((5, 13, 9), "periodic"), ((1, 4, 23), "zero")])
def test_the_field_is_the_direct_solution_of_the_whole_system(backend, shape, edges):
    (nt, nx, ny), problem = shape, MaternEquation(M87, PAPER_FLOW, shape, 90, 30, 4, "numpy", None, edges, 1e-6)
    problem.discretise(NUMPY)
    drawn = equation.white_noise(NUMPY, 4, (nx, ny), problem.batches)
    spectra = as_complex(equation.forcing(NUMPY, drawn, problem._amplitude, nt, problem.batches))[..., : nt // 2 + 1]
    forcing = np.fft.irfft(spectra.transpose(2, 0, 1), nt, axis=0, norm="ortho")
    x, y = np.meshgrid(np.arange(-1, nx + 1) * 30 / nx - 15, np.arange(-1, ny + 1) * 30 / ny - 15, indexing="ij")
    operator = full_operator(
        shape,
        (90 / nt, 30 / nx, 30 / ny),
        disk_tensor(NUMPY, M87, PAPER_FLOW, ag.Correlations(), x, y),
        edges == "periodic",
    )
    want = spsolve(operator, forcing.ravel().astype(float)).reshape(shape)
    got = ag.matern_field(M87, PAPER_FLOW, shape, 90, 30, 4, backend, edges=edges, tolerance=1e-8)
    np.testing.assert_allclose(got.values, (want - want.mean()) / want.std(), atol=2e-5)
    assert got.info["raw_std"] == pytest.approx(want.std(), rel=1e-5)


def test_a_manufactured_solution_converges_at_second_order():
    def tensor(x, y):
        return Tensor(
            1 + np.sin(x) / 3, 1 + np.cos(y) / 4, 0.4 + 0 * x, x + np.sin(y), np.cos(y) / 2, np.sin(x + y) / 3, x
        )

    def exact(point):
        return np.exp(1j * point[0] + np.sin(point[1]) * np.cos(point[2]))

    def derivative(function, axis):
        step = 1e-4 * np.eye(3)[axis][:, None, None]
        return lambda point: (function(point + step) - function(point - step)) / 2e-4

    def flux(i):
        return lambda p: sum(
            tensor(*p[1:]).components()["".join(sorted("txy"[i] + "txy"[j]))] * derivative(exact, j)(p)
            for j in range(3)
        )

    backend, errors = get_backend("auto"), []
    for n in 32, 64, 128:
        h = 2 * np.pi / n
        x, y = np.meshgrid(*[np.arange(-1, n + 1) * h] * 2, indexing="ij")
        point = np.array([0 * x, x, y])[:, 1:-1, 1:-1]
        b = exact(point) - sum(derivative(flux(i), i)(point) for i in range(3))
        table, _ = discretise(backend, Tensor(*map(backend.to_device, tensor(x, y))), h, h, 1, True)
        grid = Multigrid(Hierarchy(backend, table, (1, 1), True), time_symbols(np.ones((1, 8)), n, h))
        solution = solver.solve(grid, backend.to_device(as_planes(np.repeat(b[..., None], 8, 2)), np.float32), 1e-8)
        errors.append(abs(as_complex(backend.to_host(solution.vector))[..., 0] - exact(point)).max())
    np.testing.assert_allclose(np.log2(errors[:-1]) - np.log2(errors[1:]), 2, atol=0.15)


def test_a_homogeneous_field_has_the_matern_covariance(monkeypatch):
    lengths, angle, velocity = (4.0, 6.0, 3.0), 0.5, (0.5, -0.25)
    monkeypatch.setattr(
        "aartgpu._matern.equation.disk_tensor",
        lambda *a: Tensor(
            *(a[0].xp.full(a[4].shape, value, np.float64) for value in (*lengths, angle, *velocity, 3.0))
        ),
    )
    field = ag.matern_field(M87, PAPER_FLOW, (256, 128, 128), 256, 128, edges="periodic", tolerance=1e-3)
    covariance = np.fft.irfftn(abs(np.fft.rfftn(field.values)) ** 2) / field.values.size * field.info["raw_std"] ** 2
    for lag in (4, 2, -1), (4, -2, 1), (0, 4, 2), (0, -2, 4), (8, 4, -2), (0, 9, 0):
        x, y = np.subtract(lag[1:], np.multiply(velocity, lag[0]))
        along = lag[0], x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        assert covariance[lag] == pytest.approx(np.exp(-np.linalg.norm(np.divide(along, lengths))), abs=0.03)
    assert covariance[0, 0, 0] == pytest.approx(1, abs=0.1)


@pytest.fixture(scope="module")
def field():
    return ag.matern_field(M87, PAPER_FLOW, (160, 96, 96), 320, 24, tolerance=1e-4)


def test_the_pattern_turns_with_the_flow_and_its_spirals_trail(field):
    x, y = np.meshgrid(*[np.arange(96) / 4 - 12] * 2, indexing="ij")
    r, (by_x, by_y) = np.hypot(x, y), np.gradient(field.values, 0.25, axis=(1, 2))
    ring = (r > 5) & (r < 7)
    by_phi, by_r = (x * by_y - y * by_x)[:, ring] / r[ring], (x * by_x + y * by_y)[:, ring] / r[ring]
    circle = 4 * (12 + 6 * np.array([np.cos(angles := np.radians(np.arange(360))), np.sin(angles)]))
    modes = np.fft.rfft([map_coordinates(frame, circle, order=1) for frame in field.values])
    turned = np.fft.irfft((np.roll(modes, -8, axis=0) * modes.conj()).sum(axis=0)).argmax()
    # Trailing arms that drift inward pass a fixed radius more slowly than the gas goes round.
    omega, iota = map(float, PAPER_FLOW.velocity(M87, 6.0))
    assert np.radians(turned) / 16 == pytest.approx(omega - iota / (6 * np.tan(np.radians(20))), rel=0.1)
    # The field changes least along its arms, which lead outward and backward.
    arm = np.linalg.eigh(np.cov(by_r.ravel(), by_phi.ravel()))[1][:, 0]
    assert np.degrees(np.arctan(-arm[0] / arm[1])) == pytest.approx(20, abs=8)


def test_the_field_is_standardised_and_the_mean_of_the_source_is_the_profile(field):
    assert (field.values.mean(), field.values.std()) == pytest.approx((0, 1), abs=1e-5)
    x, y = np.meshgrid(*[np.arange(96) / 4 - 12] * 2, indexing="ij")
    place = M87, PAPER_FLOW, np.hypot(x, y), np.arctan2(y, x)
    disk, profile = (
        intensity_at(get_backend("numpy"), source, *place)
        for source in (ag.FluctuatingDisk(ag.JohnsonSU(), field), ag.JohnsonSU())
    )
    ratio = np.array([disk(time) / profile(0) for time in range(0, 320, 2)]).reshape(field.values.shape)[:, 1:-1, 1:-1]
    np.testing.assert_allclose(ratio, np.exp(0.4 * field.values[:, 1:-1, 1:-1] - 0.08), rtol=1e-4)
    assert ratio.mean() == pytest.approx(1, abs=0.01)


def test_one_seed_gives_one_field_whatever_the_threads_and_batches(monkeypatch):
    def make(seed=3):
        return ag.matern_field(M87, PAPER_FLOW, (36, 150, 131), seed=seed, tolerance=1e-7).values

    monkeypatch.setenv("AARTGPU_THREADS", "2")  # a batch for each
    want = make()
    assert abs(make(seed=4) - want).max() > 1
    monkeypatch.setenv("AARTGPU_THREADS", "5")  # more than there are batches, so they share each
    np.testing.assert_allclose(make(), want, atol=2e-5)
    monkeypatch.setenv("AARTGPU_THREADS", "1")
    problem = MaternEquation(M87, PAPER_FLOW, (36, 150, 131), 1000, 100, 3, "auto", None, "zero", 1e-7)
    problem.batches = [range(0, 3), range(3, 11), range(11, 12), range(12, 19)]
    np.testing.assert_allclose(generate.generate_in_memory(problem).values, want, atol=2e-5)


@pytest.mark.parametrize(
    ("view", "flow"),
    [(ag.View(0, 9), ag.Flow(1, 0, 0)), (ag.View(-0.9, 9), ag.Flow()), (ag.View(0.9999, 9), ag.Flow())],
)
def test_the_tensor_is_finite_and_smooth_through_the_horizon(view, flow):
    x = np.arange(0, 12, 1e-3)[None]
    for name, values in disk_tensor(NUMPY, view, flow, ag.Correlations(), 0.6 * x, 0.8 * x).components().items():
        near = values[0, abs(x[0] - view.outer_horizon) < 0.1]
        assert np.isfinite(values).all() and abs(np.diff(near)).max() <= 0.03 * abs(near).max() + 1e-9, name
    assert ag.matern_field(view, flow, (8, 40, 40), 100, 30).info["iterations"] < 60


def test_the_papers_lengths_and_users_functions():
    x, y = np.array([[8.0]]), np.array([[6.0]])
    tensor = disk_tensor(NUMPY, M87, ag.Flow(), ag.Correlations(), x, y)
    assert np.ravel(tensor[:3]) == pytest.approx([2 * np.pi * (10**1.5 + 0.94), 50, 5], rel=1e-5)
    own = ag.Correlations(lambda x, y: 3, lambda x, y: x, lambda x, y: y, lambda x, y: 90)
    assert np.ravel(disk_tensor(NUMPY, M87, ag.Flow(), own, x, y)[:4]) == pytest.approx([3, 8, 6, np.arctan2(6, 8)])


def test_a_solve_that_does_not_converge_is_an_error(backend, monkeypatch):
    monkeypatch.setattr(solver, "MOST_ITERATIONS", 2)
    with pytest.raises(ag.ConvergenceError, match="after 2 iterations"):
        ag.matern_field(M87, PAPER_FLOW, (4, 32, 32), backend=backend)


def test_a_coarse_or_narrow_field_draws_warnings():
    camera, coarse = ag.Camera(M87, 50, [0.5]), ag.matern_field(M87, PAPER_FLOW, (4, 16, 16), size=20)
    with pytest.warns(ag.AccuracyWarning) as caught:
        camera.render(ag.FluctuatingDisk(ag.JohnsonSU(), coarse), PAPER_FLOW)
    for words in "correlation length", "correlation time", "edge of its field":
        assert any(words in str(warning.message) for warning in caught)
    with small_on_purpose():
        calm = camera.render(ag.FluctuatingDisk(ag.JohnsonSU(), coarse, sigma=0), PAPER_FLOW)
    assert calm.flux == pytest.approx(camera.render(ag.JohnsonSU(), PAPER_FLOW).flux, rel=1e-6)


def test_bad_requests_are_refused():
    with pytest.raises(ag.ResourceError, match="on disk"):
        ag.matern_field(M87, PAPER_FLOW, (1 << 20, 1024, 1024))
    with pytest.raises(ag.InputError, match="x cells"):
        ag.matern_field(M87, PAPER_FLOW, (8, 2, 8))
    with pytest.raises(ag.InputError, match="lambda1 must return a length"):
        ag.matern_field(M87, PAPER_FLOW, (8, 8, 8), correlations=ag.Correlations(lambda1=lambda x, y: x))
