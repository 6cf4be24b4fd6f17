"""The distribution: against scikit-learn and the dense formula, exact and at low rank."""

import tracemalloc

import cloudpickle
import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as peer

from gpcbo.domain.grid import Grid
from gpcbo.gp import GP, covariance, factor
from gpcbo.gp.kernels import Matern, SquaredExponential


def cube(n, dim=1):
    return Grid(*[np.linspace(0, 1, n)] * dim)


def dense_covariance(gp):
    prior, rows = gp.kernel(gp.domain.points), gp.equations[0].toarray()
    return prior - prior @ rows.T @ np.linalg.solve(rows @ prior @ rows.T, rows @ prior)


class Identity(np.random.Generator):
    """Hands out columns of an identity matrix, so that draws are the factor itself."""

    def __init__(self, size):
        super().__init__(np.random.PCG64(0))
        self.blocks = iter([np.eye(2 * size, size), np.eye(size, 2 * size, size)])

    def standard_normal(self, shape):
        return next(self.blocks).reshape(shape)


def sampled_covariance(gp):
    draws = gp.noise(2 * gp.size, Identity(gp.size)).reshape(-1, gp.size)
    return draws.T @ draws


@pytest.mark.parametrize("nu", [0.5, 1.2, 2.5, np.inf])
@pytest.mark.parametrize("grid", [Grid(np.linspace(0, 1, 40) ** 2), cube(9, 2), cube(5, 3)])
def test_posterior_equals_scikit_learn(grid, nu):
    points, values = grid.points[[0, 17, 26, -1]], np.array([1, -1, 0.5, 2])
    gp = GP(grid, Matern(nu, 0.4, 2), mean=3).condition(points, values)
    regressor = GaussianProcessRegressor(2 * peer.Matern(0.4, nu=nu), alpha=0, optimizer=None)
    mean, expected = regressor.fit(points, values - 3).predict(grid.points, return_cov=True)
    np.testing.assert_allclose(gp.mean.ravel(), mean + 3, atol=1e-10)
    np.testing.assert_allclose(gp.modes.T @ gp.modes, expected, atol=1e-10)
    np.testing.assert_allclose(sampled_covariance(gp), expected, atol=1e-10)
    np.testing.assert_allclose(gp.std.ravel() ** 2, np.diag(expected), atol=1e-10)
    assert gp.unresolved == 0


def test_samples_have_the_stated_moments():
    gp = GP(cube(20), Matern(1.5, 0.3)).condition(0, 1).condition(1, 2, derivative=1).integral(0)
    u = gp.sample(40_000, rng=0)
    np.testing.assert_allclose(u.mean(axis=0), gp.mean, atol=0.02)
    np.testing.assert_allclose(np.cov(u.T), dense_covariance(gp), atol=0.02)


def test_the_mean_may_be_a_number_an_array_or_a_function():
    grid = cube(5, 2)
    x, y = grid.coordinates
    for mean in x - y, lambda x, y: x - y:
        np.testing.assert_array_equal(GP(grid, Matern(), mean).mean, x - y)
    vector = GP(grid, Matern(), lambda x, y: (y, 2), components=2).mean
    np.testing.assert_array_equal(vector, np.stack([y, 2 + 0 * y], axis=-1))
    assert GP(grid, Matern(), [1, 2], components=2).mean[3, 4].tolist() == [1, 2]


@pytest.mark.parametrize(
    "kernel", [Matern(), Matern(2.5, 1e3), Matern(150), SquaredExponential(1e3)]
)
def test_the_mean_is_smooth_however_stiff_the_kernel(kernel):
    line, square = cube(700), cube(30, 2)
    mean = GP(line, kernel).condition(np.linspace(0, 1, 9), lambda x: np.sin(3 * x)).mean
    assert np.abs(line.derivative(mean, 2)).max() < 11  # sin 3x has 9
    assert np.abs(np.diff(line.derivative(mean, 2))).max() < 0.5
    mean = GP(square, kernel).condition("boundary", lambda x, y: x**2 + 2 * y**2).mean
    assert np.abs(square.laplacian(mean)).max() < 12  # the data have 6; a kink would give 1000


def test_squared_exponential_samples_are_smooth_on_a_fine_grid():
    grid = cube(700)
    gp = GP(grid, SquaredExponential()).condition([0, 1], [0, 2])
    assert len(gp.modes) == 698
    assert np.abs(np.diff(grid.derivative(gp.sample(5, rng=0), 2))).max() < 0.2


@pytest.mark.parametrize("kernel", [Matern(), SquaredExponential(), SquaredExponential(1e3)])
def test_leading_modes_approximate_smooth_functions_on_uneven_nodes(kernel):
    grid = Grid(np.linspace(0, 1, 150) ** 1.5)
    x, gp = grid.axes[0], GP(grid, kernel).condition([0, 1], 0)
    norms = grid.norm(gp.modes)
    assert (norms[1:] < 1.05 * norms[:-1]).all()
    basis, target = (gp.modes / norms[:, None])[:30].T, np.sin(np.pi * x) * np.exp(x)
    assert np.abs(basis @ np.linalg.lstsq(basis, target)[0] - target).max() < 1e-4


@pytest.mark.parametrize("kernel", [Matern(), Matern(0.5), SquaredExponential(0.5)])
@pytest.mark.parametrize("dense", [True, False])
def test_round_off_in_the_covariance_moves_neither_draws_nor_modes(kernel, dense, monkeypatch):
    if not dense:
        low_rank(monkeypatch, 100)
    before = GP(cube(16, 2), kernel).condition("boundary", 0)  # symmetry makes eigenvalues tie
    draws, exact = before.sample(5, rng=0), covariance.Covariance.block

    def perturbed(self, i, j):
        return exact(self, i, j) * (1 + 1e-15 * np.sin(np.outer(i + 1, j + 1)))

    monkeypatch.setattr(covariance.Covariance, "block", perturbed)
    after = GP(cube(16, 2), kernel).condition("boundary", 0)
    tolerance = 1e-5 if isinstance(kernel, SquaredExponential) else 1e-8
    assert 0 < np.abs(after.sample(5, rng=0) - draws).max() < tolerance
    np.testing.assert_allclose(after.modes[:10], before.modes[:10], atol=tolerance)


def test_modes_of_components_interleave():
    scalar = GP(cube(30), Matern(variance=4)).condition(0, 0).modes
    modes = GP(cube(30), Matern(variance=4), components=3).condition(0, [1, 2, 3]).modes
    assert modes.flags.c_contiguous and not modes.flags.writeable
    np.testing.assert_array_equal(modes, np.kron(scalar, np.eye(3)))


def test_projection_is_orthogonal():
    gp = GP(cube(20), Matern()).condition([0, 0.42], [1, 2]).integral(0)
    u, (rows, values) = np.random.default_rng(0).normal(size=(2, 3, 20)), gp.equations
    expected = u - (u @ rows.toarray().T - values) @ np.linalg.pinv(rows.toarray()).T
    np.testing.assert_allclose(gp.project(u), expected, atol=1e-13)
    assert gp.violation(gp.project(u)) < 1e-14 < 0.1 < gp.violation(u)


def test_seeds_pickles_and_fingerprints():
    def make(n=200, nu=2.5, mean=0, point=0.3, value=1):
        return GP(cube(n), Matern(nu), mean).condition(point, value)

    gp = make()
    u, stored = gp.sample(2, rng=0), cloudpickle.dumps(gp)
    assert len(stored) < gp.modes.nbytes / 10
    np.testing.assert_array_equal(cloudpickle.loads(stored).sample(2, rng=0), u)
    assert not np.array_equal(gp.sample(2, rng=1), u)
    assert make(value=1 + 2e-16).fingerprint == gp.fingerprint
    others = make(n=201), make(nu=1.5), make(mean=1), make(point=0.4), make(value=1.000001)
    assert len({other.fingerprint for other in (gp, *others)}) == 6


def low_rank(monkeypatch, rank):
    monkeypatch.setattr(factor, "DENSE_NODES", rank)
    monkeypatch.setattr(factor, "MAX_RANK", rank)


@pytest.mark.parametrize(
    ("kernel", "tolerance"),
    [
        (SquaredExponential(0.5), 1e-6),
        (Matern(), 1e-3),
        (Matern(0.5), 0.15),  # the error sits on the seams between patches
        (Matern(0.1), 0.15),
        (Matern(2.5, 1e-3), 1e-6),
    ],
)
def test_low_rank_samples_against_the_dense_formula(kernel, tolerance, monkeypatch):
    low_rank(monkeypatch, 150)
    gp = GP(cube(26, 2), kernel).condition("boundary", 0).condition([0.5, 0.5], 1)
    expected, actual = dense_covariance(gp), sampled_covariance(gp)
    assert len(gp.modes) <= 150
    assert np.abs(actual - expected).max() < tolerance * expected.max()
    np.testing.assert_allclose(gp.std.ravel() ** 2, np.diag(actual), atol=1e-8)
    assert np.trace(actual) == pytest.approx(np.trace(expected), rel=1e-4)
    assert gp.unresolved == pytest.approx(1 - np.sum(gp.modes**2) / np.trace(expected), abs=1e-6)
    assert gp.violation(gp.sample(3, rng=0)) < 1e-13


def test_a_stiff_kernel_still_leaves_modes_to_search(monkeypatch):
    low_rank(monkeypatch, 60)
    grid = cube(400)
    modes = GP(grid, SquaredExponential(1e3)).condition([0, 0.5, 1], 0).modes
    basis, target = modes.T / grid.norm(modes), np.sin(2 * np.pi * grid.axes[0])
    assert np.abs(basis @ np.linalg.lstsq(basis, target)[0] - target).max() < 1e-4


def test_a_slope_leaves_no_kink_on_a_fine_grid():
    grid = cube(4000)
    u = GP(grid, Matern()).condition(0, 0).condition(0, 1, derivative=1).sample(20, rng=0)
    assert np.abs(np.diff(grid.derivative(u, 2))).max() < 2  # u'' itself is about 5


def test_twenty_thousand_nodes():
    grid = cube(20_000)
    gp = GP(grid, Matern()).condition([0, 1], [0, 2])
    u, few = gp.sample(20, rng=0), np.r_[0, 19_999, 100:20_000:1000]
    np.testing.assert_array_equal(u[:, [0, -1]], [[0, 2]] * 20)
    prior = gp.kernel(grid.points[few])
    expected = prior - prior[:, :2] @ np.linalg.solve(prior[:2, :2], prior[:2])
    np.testing.assert_allclose(gp.modes[:, few].T @ gp.modes[:, few], expected, atol=1e-10)


def test_a_huge_domain_is_refused_before_anything_is_allocated():
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit is 100,000"):
            GP(cube(2000, 3), Matern())
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()
    with pytest.raises(ValueError, match="too many conditions"):
        GP(cube(40, 3), Matern()).condition("boundary", 0)


def test_components_that_look_like_an_axis_are_flagged():
    with pytest.warns(UserWarning, match="read a function as a batch"):
        GP(cube(4), Matern(), components=4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GP(np.linspace(0, 1, 5), Matern()), "wrap arrays of nodes"),
        (lambda: GP(cube(5), Matern), "kernel must be"),
        (lambda: GP(cube(5), peer.Matern()), "gpcbo's Matern"),
        (lambda: GP(cube(5), Matern(), mean=np.ones(4)), r"mean has shape \(4,\)"),
        (lambda: GP(cube(5), Matern(), mean=np.nan), "mean contains NaN"),
        (lambda: GP(cube(5), Matern(), components=0), "components must be at least 1"),
        (lambda: GP(cube(5), Matern()).sample(-1), "n must be at least 0"),
        (lambda: GP(cube(5), Matern()).sample(1, rng=0.5), "rng must be"),
        (lambda: GP(cube(5), Matern()).project(np.ones(10)), "u has shape"),
        (lambda: GP(cube(5), Matern()).norm(np.ones(10)), r"must end in \(5,\)"),
        (lambda: GP(cube(5), Matern(), components=2).norm(np.ones((2, 5))), r"\(5, 2\) or 10"),
        (lambda: GP(cube(5), Matern()).norm(np.ones(5), "h1"), "did you mean 'H1'"),
        (lambda: GP(cube(5), Matern()).mean_square_norm(["L2"]), "unknown norm"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("x", [np.linspace(0, 1, 9), np.linspace(0, 1, 9) ** 1.5])
def test_each_component_may_have_its_own_kernel(x, tied):
    kernels = [Matern(0.5, 0.3, 1e4), Matern(2.5, 0.5, 1e-2)]
    gp = GP(Grid(x), kernels, components=2).condition(0, [50, 0.1])
    if tied:
        gp = gp.linear(np.eye(18)[16] - 1e3 * np.eye(18)[9], 7.0)
    prior = sum(np.kron(kernel(x), np.diag(np.arange(2) == c)) for c, kernel in enumerate(kernels))
    rows, values = gp.equations[0].toarray(), gp.equations[1]
    gain = np.linalg.solve(rows @ prior @ rows.T, rows @ prior).T
    units = np.tile([100, 0.1], 9)
    exact = (prior - gain @ rows @ prior) / np.outer(units, units)
    np.testing.assert_allclose(gp.mean.ravel(), gain @ values, rtol=1e-8)
    np.testing.assert_allclose((gp.modes / units).T @ (gp.modes / units), exact, atol=1e-9)
    draws = gp.noise(20_000, rng=0).reshape(-1, 18) / units
    np.testing.assert_allclose(np.cov(draws.T), exact, atol=0.04)


def test_a_wrong_number_of_kernels_is_named():
    with pytest.raises(ValueError, match="pass components=2"):
        GP(Grid([0, 1, 2]), [Matern(), Matern()])


def test_norms_of_a_scalar_function_against_calculus():
    gp = GP(cube(101), Matern())
    u = np.sin(np.pi * gp.domain.axes[0])
    squares = np.cumsum([1, np.pi**2, np.pi**4]) / 2
    for kind, square in zip(["L2", "H1", "H2"], squares, strict=True):
        assert gp.norm(u, kind) == pytest.approx(np.sqrt(square), rel=1e-5)
    assert gp.norm(u).shape == ()


@pytest.mark.parametrize("flat", [False, True])
def test_a_norm_takes_the_components_together_and_keeps_the_batch(flat):
    gp = GP(cube(7, 2), Matern(), components=2)
    x, y = gp.domain.coordinates
    factors = np.arange(6.0).reshape(2, 3)
    u = np.multiply.outer(factors, np.stack([x, 2 * y], axis=-1))
    if flat:
        u = u.reshape(2, 3, gp.size)
    np.testing.assert_allclose(gp.norm(u), factors * np.sqrt(5 / 3))
    np.testing.assert_allclose(gp.norm(u, "H1"), factors * np.sqrt(5 / 3 + 5))


def test_a_norm_does_not_mistake_components_for_nodes():
    with pytest.warns(UserWarning, match="read a function as a batch"):
        gp = GP(cube(4), Matern(), components=4)
    assert gp.norm(np.tile([1, 2, 2, 4], (4, 1))) == pytest.approx(5)


def test_the_mean_square_norm_of_a_brownian_bridge():
    # With a long length scale l and the variance l / 2, Matérn 1/2 is Brownian motion.
    gp = GP(cube(101), Matern(0.5, 1e4, 5e3)).condition([0, 1], [3, 4])
    assert gp.mean_square_norm() == pytest.approx(1 / 6, rel=1e-4)  # the integral of x (1 - x)


def test_the_mean_square_norm_is_a_trace_for_each_kind():
    gp = GP(cube(30), Matern(2.5, 0.4, 3)).condition(0, 1).integral(2)
    values, slope = dense_covariance(gp), gp.domain.derivative(np.eye(30)).T
    l2 = gp.domain.weights @ np.diag(values)
    h1 = l2 + gp.domain.weights @ np.diag(slope @ values @ slope.T)
    assert [gp.mean_square_norm(kind) for kind in ("L2", "H1", "L2")] == pytest.approx([l2, h1, l2])
    assert gp.condition(1, 0).mean_square_norm() < 0.9 * l2  # a copy does not inherit the value


def test_the_mean_square_norm_of_a_large_gp_counts_the_patches(monkeypatch):
    low_rank(monkeypatch, 20)
    gp = GP(cube(400), Matern(0.5, 0.005, 3))
    assert gp.unresolved > 0.5
    assert gp.mean_square_norm() == pytest.approx(3, rel=0.03)


def test_the_mean_square_norm_is_zero_if_every_value_is_fixed():
    gp = GP(Grid([0, 1, 2]), Matern()).condition([0, 1, 2], 1)
    assert gp.mean_square_norm("H1") == 0
    with pytest.raises(ValueError, match="unknown norm"):
        gp.mean_square_norm("H3")


def test_an_absurd_count_of_draws_is_refused_by_name():
    gp = GP(Grid(np.linspace(0, 1, 100)), Matern())
    with pytest.raises(ValueError, match="n must be at most 2,000,000"):
        gp.sample(10**12)
