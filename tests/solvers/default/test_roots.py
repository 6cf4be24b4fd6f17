"""``solve``, and unknown parameters in every solver."""

import numpy as np
import pytest
from cases.roots import vortex
from runs import assert_same
from scipy.optimize import NonlinearConstraint

from gpcbo import GP, Grid, Matern, Optimizer, Parameter, least_squares, load, minimize, solve
from gpcbo.problems.multimodal import BRATU_MIDPOINTS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
X = np.linspace(0, 1, 31)
GRID = Grid(X)
ENDS = GP(GRID, Matern()).condition([0, 1], 0)


def bratu(strength, nodes=slice(1, -1)):
    return lambda u: (GRID.derivative(u, order=2) + strength * np.exp(u.clip(max=200)))[:, nodes]


@pytest.mark.parametrize("units", [1.0, 10.0 ** np.random.default_rng(0).uniform(-15, 15, 29)])
def test_both_solutions_in_any_units_and_the_smaller_first(units):
    result = solve(lambda u: units * bratu(1)(u), ENDS, rng=0)
    assert result.success and "2 solutions" in result.message
    assert [m.x[15] for m in result.minima] == pytest.approx(BRATU_MIDPOINTS, rel=1e-4)


def test_the_search_ends_soon_after_a_root_that_was_hard_to_find():
    residual, gp, wanted = vortex()
    result = solve(residual, gp, rng=0)
    assert result.success and result.nfev < 50_000
    np.testing.assert_allclose(result.x, wanted, atol=2e-3)


def test_the_solution_nearest_to_the_guess_comes_first(tmp_path):
    options = {"x0": 3 * np.sin(np.pi * X), "rng": 0, "checkpoint": tmp_path / "run.npz"}
    solve(bratu(1), ENDS, max_evals=300, **options)
    result = solve(bratu(1), ENDS, **options)
    assert result.x[15] == pytest.approx(BRATU_MIDPOINTS[1], rel=1e-4)
    assert_same(result, solve(bratu(1), ENDS, **options | {"checkpoint": None}))


@pytest.mark.parametrize(
    "residual",
    [
        bratu(3.52),  # the fold is at 3.5138
        bratu(3.52, slice(None)),
        lambda u: np.exp(u.clip(max=200))[:, 1:-1],
        lambda u: u[:, 1:-1] ** 2 + 1e-9,
        lambda u: GRID.derivative(u) - 0.1,  # it cannot end at 0
    ],
)
def test_no_success_without_a_solution(residual):
    result = solve(residual, ENDS, rng=0, max_evals=3000, target=1.0)
    assert not result.success and result.minima == []


def test_an_equation_at_every_node_is_solved_as_far_as_it_can_be():
    result = solve(bratu(1, slice(None)), ENDS, rng=0, without="restarts")
    assert result.success and "to spare" in result.message
    assert result.x[15] == pytest.approx(BRATU_MIDPOINTS[0], rel=1e-4)


def test_a_missing_condition_is_named():
    with pytest.warns(UserWarning, match="one of a family"):
        solve(bratu(1), GP(GRID, Matern()).condition(0, 0), rng=0, without="restarts")


@pytest.mark.parametrize("options", [{"method": "cbo"}, {"prior": True}])
def test_solve_points_to_least_squares(options):
    with pytest.raises(ValueError, match="least_squares"):
        solve(bratu(1), ENDS, **options)


# Parameters


def test_an_eigenvalue_from_its_guess(tmp_path):
    def residual(u, a):
        return (GRID.derivative(u, order=2) + a[:, None] * u)[:, 1:-1]

    gp = ENDS.condition(0, 1, derivative=1)
    guess = {"x0": np.sin(2 * np.pi * X) / 6, "parameters": {"a": 35}}
    result = solve(residual, gp, rng=0, max_evals=3000, **guess)
    assert result.parameters["a"] == pytest.approx(4 * np.pi**2, rel=1e-3)
    orders = np.sqrt([m.parameters["a"] for m in result.minima]) / np.pi
    np.testing.assert_allclose(orders, orders.round(), rtol=1e-2)
    assert len(set(orders.round())) == len(orders) >= 3
    result.save(tmp_path / "result.npz")
    assert_same(load(tmp_path / "result.npz"), result)
    again = solve(residual, gp, x0=result, parameters={"a": 9}, without="restarts", rng=0)
    assert again.parameters == pytest.approx(result.parameters)


def offset(u, b, c):
    return np.concatenate(
        [u - np.sin(np.pi * X) * np.expand_dims(b, -1), np.stack([b - 2, c / 1e6 - 3], -1)], -1
    )


def cost(u, b, c):
    return np.sum(offset(u, b, c) ** 2, axis=-1)


GUESSES = {"b": Parameter(1, bounds=(0, 1.5)), "c": 1e6}


@pytest.mark.parametrize(
    ("solver", "fun", "options"),
    [
        (minimize, cost, {}),
        (minimize, cost, {"vectorized": False}),
        (least_squares, offset, {}),
        (minimize, cost, {"method": "cbo", "max_evals": 30_000}),
    ],
)
def test_every_solver_finds_parameters_within_their_bounds(solver, fun, options):
    def watched(u, b, c):
        assert np.all((b >= 0) & (b <= 1.5)) and np.shape(b) == np.shape(c) == u.shape[:-1]
        return fun(u, b, c)

    result = solver(watched, ENDS, parameters=GUESSES, rng=0, **{"max_evals": 2000, **options})
    tolerance = 1e-2 if "method" in options else 1e-6
    assert result.parameters == pytest.approx({"b": 1.5, "c": 3e6}, rel=tolerance)
    assert result.minima[0].parameters == result.parameters and result.x.shape == X.shape
    np.testing.assert_allclose(result.x, 1.5 * np.sin(np.pi * X), atol=10 * tolerance)


def test_constraints_and_ask_and_tell_get_the_parameters():
    tie = NonlinearConstraint(lambda u, b, c: b - c / 1e6, -2, -2)
    options = {"parameters": GUESSES, "constraints": tie, "rng": 0, "max_evals": 1500}
    run = Optimizer(ENDS, **options)
    while not run.done:
        run.tell(cost(run.ask(), **run.parameters))
    assert run.result.parameters == pytest.approx({"b": 1.5, "c": 3.5e6}, rel=1e-5)
    assert_same(run.result, minimize(cost, ENDS, **options))


def test_other_guesses_are_another_problem(tmp_path):
    options = {"rng": 0, "max_evals": 100, "checkpoint": tmp_path / "run.npz"}
    minimize(cost, ENDS, parameters=GUESSES, **options)
    with pytest.raises(ValueError, match="parameters differs"):
        minimize(cost, ENDS, parameters=GUESSES | {"c": 2e6}, **options)


@pytest.mark.parametrize(
    ("parameters", "error", "text"),
    [
        (lambda: ["b"], TypeError, "map names"),
        (lambda: {"b": 1}, TypeError, r"def cost\(u, b\)"),
        (lambda: {"b": [1, 2], "c": 1}, ValueError, "own name"),
        (lambda: {"b c": 1}, ValueError, "keyword"),
        (lambda: {"b": np.nan}, ValueError, "finite"),
        (lambda: {"b": Parameter(3, bounds=(0, 1))}, ValueError, "move the guess"),
        (lambda: {"b": Parameter(3, scale=0)}, ValueError, "scale must be positive"),
    ],
)
def test_bad_parameters_are_named(parameters, error, text):
    with pytest.raises(error, match=text):
        minimize(cost, ENDS, parameters=parameters())
