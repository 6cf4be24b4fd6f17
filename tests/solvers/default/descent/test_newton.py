"""Equations with more unknowns than modes: the root is the discrete one, in few evaluations."""

import numpy as np
import pytest
import skfem
from cases.large import bratu, laplacian, lower_solution
from numpy.testing import assert_allclose
from runs import assert_same
from scipy import sparse
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import spsolve
from skfem.models.poisson import laplace, mass

from gpcbo import GP, Grid, Matern, Mesh, SquaredExponential, least_squares, problems, solve
from gpcbo.gp import factor

pytestmark = pytest.mark.filterwarnings("error")
LOCAL = {"rng": 0, "without": "restarts", "max_evals": 2500}
X = np.linspace(0, 1, 701)
LINE = Grid(X)


@pytest.fixture
def few_modes(monkeypatch):
    """A GP on a few hundred nodes keeps 100 modes, as one on many thousands keeps 1,500."""
    monkeypatch.setattr(factor, "DENSE_NODES", 300)
    monkeypatch.setattr(factor, "MAX_RANK", 100)


def bend(u):
    return LINE.derivative(u, order=2, accuracy=2)


def test_bratu_on_more_nodes_than_the_gp_has_modes():
    residual, gp = bratu(51, 51)
    result = solve(residual, gp, rng=0, max_evals=1000)
    assert result.success and len(gp.modes) < 49**2
    assert_allclose(result.x, lower_solution(51, 51), atol=1e-12)


@pytest.mark.parametrize(
    ("shape", "kernel", "options"),
    [
        ((6000,), None, {}),
        ((10, 10, 10), None, {}),
        ((25, 25), SquaredExponential(), {}),
        ((25, 25), None, {"bounds": (0, 1)}),
        ((25, 25), None, {"x0": 0.1}),
    ],
)
def test_bratu_in_other_settings(few_modes, shape, kernel, options):
    result = solve(*bratu(*shape, kernel=kernel), **LOCAL, **options)
    assert result.success
    assert_allclose(result.x, lower_solution(*shape), atol=1e-9)


def test_neumann_and_robin_conditions_hold_in_every_agent(few_modes):
    grid = Grid(X[::28], X[::28])
    x, y = grid.coordinates
    exact = 1 + x**2 + 2 * y**2
    gp = GP(grid, Matern()).condition("left", lambda x, y: 1 + 2 * y**2)
    gp = gp.neumann("bottom", 0).neumann("top", 4).robin("right", lambda x, y: 4 + 2 * y**2)

    def residual(u):
        assert gp.violation(u) < 1e-12 * np.abs(u).max()
        return (grid.laplacian(u) - 6 - u**3 + exact**3)[:, 1:-1, 1:-1]

    result = solve(residual, gp, **LOCAL)
    assert result.success
    assert_allclose(result.x, exact, atol=1e-10)


def test_a_mesh_with_a_singular_corner(few_modes):
    basis = skfem.Basis(skfem.MeshTri.init_lshaped().refined(4), skfem.ElementTriP1())
    stiffness, load = laplace.assemble(basis), mass.assemble(basis) @ np.ones(basis.N)
    inner = basis.complement_dofs(basis.get_dofs())
    gp = GP(Mesh(basis), Matern()).condition("boundary", 0)
    result = solve(lambda u: (u @ stiffness - load)[:, inner], gp, **LOCAL)
    assert result.success
    assert_allclose(result.x, skfem.solve(*skfem.condense(stiffness, load, I=inner)), atol=1e-12)


def test_rough_components_in_unlike_units(few_modes):
    exact = np.random.default_rng(0).normal(0, 0.01, (701, 2)) + np.c_[np.sin(9 * X), X]
    exact *= [1, 1e4]

    def terms(u):
        first, second = u[..., 0], u[..., 1] / 1e4
        return np.hstack([(bend(first) - first * second)[:, 1:-1], 1e-9 * (second - first**2)])

    gp = GP(LINE, [Matern(), Matern(variance=1e8)], components=2)
    gp = gp.condition([0, 1], exact[[0, -1], 0], component=0)
    result = solve(lambda u: terms(u) - terms(exact[None]), gp, **LOCAL)
    assert result.success
    assert_allclose(result.x / [1, 1e4], exact / [1, 1e4], atol=1e-8)


@pytest.mark.parametrize("normalised_by", ["condition", "constraint", "residual"])
def test_an_eigenvalue_with_an_integral(few_modes, normalised_by):
    def miss(u, a):
        return LINE.integrate(u) - 1

    def residual(u, a):
        inner = (bend(u) + a[:, None] * u)[:, 1:-1]
        return np.c_[inner, miss(u, a)] if normalised_by == "residual" else inner

    gp = GP(LINE, Matern()).condition([0, 1], 0)
    result = solve(
        residual,
        gp.integral(1) if normalised_by == "condition" else gp,
        parameters={"a": 9},
        x0=6 * X * (1 - X),
        constraints=NonlinearConstraint(miss, 0, 0) if normalised_by == "constraint" else (),
        **LOCAL,
    )
    assert result.success
    assert result.parameters["a"] == pytest.approx((1400 * np.sin(np.pi / 1400)) ** 2, rel=1e-9)


def test_a_root_that_all_but_lies_on_its_bound(few_modes):
    """A reactant that is used up: u″ = 2500 u falls by a fixed ratio from node to node."""
    ratio = np.exp(-np.arccosh(1 + 2500 / 700**2 / 2))
    gp = GP(LINE, Matern()).condition([0, 1], [1, 0])
    result = solve(lambda u: (bend(u) - 2500 * u)[:, 1:-1], gp, bounds=(0, None), **LOCAL)
    assert result.success
    assert_allclose(result.x, ratio ** np.arange(701), atol=1e-10)


def test_a_pattern_that_changes_with_the_point(few_modes):
    """Upwind differences follow the sign of u, which is wrong on half of the guess."""
    exact = np.sin(2 * np.pi * X) + 0.01 * np.sin(900 * X) * X * (1 - X)

    def terms(u):
        slopes = np.diff(u) * 700
        inner = u[:, 1:-1]
        return 20 * inner + inner * np.where(inner > 0, slopes[:, :-1], slopes[:, 1:])

    gp = GP(LINE, Matern()).condition([0, 1], 0)
    result = solve(
        lambda u: terms(u) - terms(exact[None]), gp, x0=0.1, **LOCAL | {"max_evals": 9000}
    )
    assert result.success
    assert_allclose(result.x, exact, atol=1e-9)


def test_no_root_beyond_the_fold_and_a_family_without_a_condition(few_modes):
    gp = GP(LINE, Matern()).condition(0, 0)
    beyond = solve(lambda u: (bend(u) + 3.52 * np.exp(u))[:, 1:-1], gp.condition(1, 0), **LOCAL)
    assert not beyond.success and "No solution" in beyond.message
    with pytest.warns(UserWarning, match="one of a family"):
        assert solve(lambda u: (bend(u) + np.exp(u))[:, 1:-1], gp, **LOCAL).success


def test_a_rough_least_sum_of_squares_that_is_not_zero(few_modes):
    data = np.random.default_rng(0).normal(size=699)
    gp = GP(LINE, Matern()).condition([0, 1], 0)
    result = least_squares(lambda u: np.c_[u[:, 1:-1] - data, bend(u)[:, 1:-1] / 1e6], gp, **LOCAL)
    second = laplacian(701) / 1e6
    assert result.success
    assert_allclose(
        result.x[1:-1], spsolve(sparse.eye_array(699) + second @ second, data), atol=1e-6
    )


@pytest.mark.parametrize("solver", [solve, least_squares])
def test_poisson_takes_fewer_evaluations_than_one_dense_jacobian(solver):
    poisson = problems.poisson()
    result = solver(poisson.residual, poisson.gp, **LOCAL)
    assert result.success and result.nfev < 28**2
    assert_allclose(result.x, poisson.exact, atol=1e-12)


def test_a_nonlocal_residual_goes_back_to_the_modes():
    grid = Grid(X[::2])
    exact = np.sign(X[::2] - 0.3)
    result = solve(
        lambda u: u - exact + grid.integrate(u - exact)[:, None], GP(grid, Matern()), **LOCAL
    )
    assert result.success
    assert_allclose(result.x, exact, atol=1e-9)


def test_an_integral_in_every_equation(few_modes):
    """For a linear equation, Δu = -1 - 10 ∫u has a multiple of the solution of Δv = -1."""
    grid = Grid(X[::20], X[::20])
    v = np.pad(spsolve(-laplacian(36, 36), np.ones(34**2)).reshape(34, 34), 1)

    def residual(u):
        source = 1 + 10 * grid.integrate(u)[:, None, None]
        return grid.laplacian(u, accuracy=2)[:, 1:-1, 1:-1] + source

    result = solve(residual, GP(grid, Matern()).condition("boundary", 0), **LOCAL)
    assert result.success
    assert_allclose(result.x, v / (1 - 10 * grid.integrate(v)), atol=1e-11)


def test_a_checkpoint_keeps_the_pattern(tmp_path):
    problem = bratu(20, 20)
    whole = solve(*problem, **LOCAL)
    solve(*problem, **LOCAL | {"max_evals": whole.nfev - 10}, checkpoint=tmp_path / "run.npz")
    assert_same(solve(*problem, **LOCAL, checkpoint=tmp_path / "run.npz"), whole)
