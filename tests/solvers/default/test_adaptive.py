"""The default method, on problems whose answers are known by other means."""

import numpy as np
import pytest
from scipy import optimize

from gpcbo import GP, Grid, Matern, SquaredExponential, iterate, least_squares, minimize
from gpcbo.problems.bvp import bvp_1d, nonlinear_poisson
from gpcbo.problems.multimodal import BRATU_MIDPOINTS, bratu, catenoid
from gpcbo.solvers.default import INGREDIENTS

X = np.linspace(0, 1, 21)
GRID = Grid(X)
FREE = GP(GRID, Matern())
WAVE = np.sin(5 * X) + X


def distance(u):
    return GRID.integrate((u - WAVE) ** 2)


@pytest.mark.parametrize("variance", [1e-4, 1, 1e4])
def test_the_example_needs_no_tuning(variance):
    problem = bvp_1d()
    gp = GP(problem.gp.domain, Matern(variance=variance)).condition([0, np.pi / 2], [0, 2])
    result = minimize(problem.cost, gp, rng=0)
    assert result.success and result.nfev < 30_000 and len(result.minima) == 1
    assert np.abs(result.x - problem.exact).max() < 1e-7


@pytest.mark.parametrize(
    "kernel",
    [SquaredExponential(), Matern(0.1), Matern(length_scale=1e-3), Matern(length_scale=1e3)],
)
def test_an_ill_suited_kernel_does_not_limit_the_answer(kernel):
    np.testing.assert_allclose(minimize(distance, GP(GRID, kernel), rng=0).x, WAVE, atol=1e-6)


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_the_function_may_be_far_from_the_gps_size(size):
    result = minimize(lambda u: distance(u / size), FREE, rng=0)
    np.testing.assert_allclose(result.x / size, WAVE, atol=1e-5)


def test_an_offset_costs_only_its_round_off():
    np.testing.assert_allclose(
        minimize(lambda u: distance(u) - 1e4, FREE, rng=0).x, WAVE, atol=1e-4
    )


@pytest.mark.parametrize("reduce", [np.mean, np.max])
def test_a_cost_with_kinks(reduce):
    result = minimize(lambda u: reduce(np.abs(u - WAVE), axis=1), FREE, rng=0)
    assert result.success
    np.testing.assert_allclose(result.x, WAVE, atol=1e-5)


def test_a_noisy_cost():
    noise = np.random.default_rng(1)
    result = minimize(
        lambda u: distance(u) + 1e-6 * noise.standard_normal(len(u)), FREE, max_evals=10_000, rng=0
    )
    assert distance(result.x) < 1e-5


@pytest.mark.parametrize("solve", [minimize, least_squares])
def test_a_nonlinear_equation_in_the_plane(solve):
    problem = nonlinear_poisson(12)
    fun = problem.cost if solve is minimize else problem.residual
    result = solve(fun, problem.gp, rng=0, max_evals=8000 if solve is minimize else 700)
    np.testing.assert_allclose(result.x, problem.exact, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("solve", [minimize, least_squares])
def test_both_solutions_of_bratu_are_listed(solve, seed):
    problem = bratu(51)
    result = solve(problem.cost if solve is minimize else problem.residual, problem.gp, rng=seed)
    assert sorted(m.x[25] for m in result.minima) == pytest.approx(BRATU_MIDPOINTS, rel=1e-4)


def test_the_catenoid_beats_the_snapped_film():
    problem = catenoid()
    result = minimize(problem.cost, problem.gp, bounds=problem.bounds, rng=0)
    assert [m.fun for m in result.minima] == pytest.approx([problem.minimum, 2 * np.pi], rel=1e-3)


def test_only_a_wider_restart_leaves_a_trap():
    def wells(u):
        return np.minimum(distance(u), GRID.integrate((u - 15) ** 2) - 1)

    assert minimize(wells, FREE, rng=0, without="restarts").fun == pytest.approx(0, abs=1e-9)
    assert [m.fun for m in minimize(wells, FREE, rng=0).minima] == pytest.approx([-1, 0], abs=1e-9)


def test_a_cost_with_one_minimum_gets_no_large_swarm():
    steps = iterate(lambda u: GRID.integrate((u - 1) ** 2), FREE, rng=0)
    assert max(len(step.swarm) for step in steps) == 16


@pytest.mark.parametrize("seed", range(3))
def test_a_swarm_goes_on_until_it_has_left_the_ripples(seed):
    x = np.linspace(0, 1, 30)
    curve = 2 * np.cos(4 * x) - x

    def rippled(u):  # one node in a wrong ripple costs 0.016
        return np.mean((u - curve) ** 2 + 10 * np.sin(np.pi * (u - curve) / 0.7) ** 2, axis=1)

    gp = GP(Grid(x), Matern(length_scale=0.25, variance=4))
    result = minimize(rippled, gp, target=1e-6, max_evals=15_000, rng=seed)
    np.testing.assert_allclose(result.x, curve, atol=1e-3)


def test_a_kink_takes_the_full_covariance():
    def largest_error(u):
        return np.abs(u - WAVE).max(axis=1)

    whole, part = (
        minimize(largest_error, FREE, rng=0, max_evals=20_000, without=("restarts", *more))
        for more in ((), ("covariance",))
    )
    assert whole.fun < part.fun / 10


@pytest.mark.parametrize("ingredient", [*sorted({*INGREDIENTS} - {"covariance"}), "breeding"])
def test_each_ingredient_changes_the_run_and_breeding_does_not(ingredient):
    def wells(u):
        return np.minimum(distance(u), GRID.integrate((u - 6) ** 2) - 1)

    whole, part = (
        minimize(wells, FREE, rng=0, max_evals=4000, without=w) for w in ((), ingredient)
    )
    assert np.array_equal(whole.history["spread"], part.history["spread"]) == (
        ingredient == "breeding"
    )
    assert part.fun < 1e-3


@pytest.mark.parametrize(
    "residual",
    [
        lambda u: np.arctan(20 * (u - WAVE)),  # Newton's method overshoots on this
        lambda u: np.expm1(6 * np.clip(u - WAVE, -50, 50)),
        lambda u: np.where(np.abs(u) < 2.5, u - WAVE, np.nan),
    ],
)
def test_strongly_nonlinear_residuals(residual):
    np.testing.assert_allclose(least_squares(residual, FREE, rng=0).x, WAVE, atol=1e-8)


def test_a_residual_that_stays_large():
    def residual(u):
        return np.concatenate([u * u - 1 - X, 3 * (u - WAVE), 5 * np.diff(u)], axis=-1)

    peer = optimize.least_squares(residual, WAVE, xtol=1e-14, ftol=1e-14)
    assert least_squares(residual, FREE, rng=0).fun == pytest.approx(2 * peer.cost, rel=1e-8)


@pytest.mark.parametrize("lower", [0.04, -np.inf])
@pytest.mark.parametrize("solve", [minimize, least_squares])
def test_the_nearest_point_of_a_ball(solve, lower):
    ball = optimize.NonlinearConstraint(lambda u: GRID.integrate(u**2), lower, 0.04)
    fun = distance if solve is minimize else lambda u: np.sqrt(GRID.weights) * (u - WAVE)
    result = solve(fun, FREE, constraints=ball, rng=0)
    assert result.success
    np.testing.assert_allclose(result.x, 0.2 * WAVE / GRID.norm(WAVE), atol=1e-5)


def test_a_linear_cost_under_a_curved_constraint_and_bounds():
    circle = optimize.NonlinearConstraint(lambda u: (u**2).sum(axis=-1), -np.inf, 1)
    t = X[::2]
    gp = GP(Grid(t), Matern(), components=2)
    push = np.stack([np.cos(3 * t), np.sin(3 * t)], axis=-1)
    result = minimize(
        lambda u: -(u * push).sum(axis=(1, 2)), gp, constraints=circle, bounds=(-0.8, None), rng=0
    )
    np.testing.assert_allclose(result.x, np.where(push[:, :1] < -0.8, [-0.8, 0.6], push), atol=2e-3)


def test_a_gradient_saves_evaluations_and_keeps_the_conditions():
    problem = bvp_1d()
    operator = problem.residual(np.eye(100))

    def jac(u):
        assert u[0] == 0 and u[-1] == 2
        return 2 * operator @ (u @ operator)

    result = minimize(problem.cost, problem.gp, jac=jac, rng=0, without="restarts")
    assert result.success and result.njev > 0
    np.testing.assert_allclose(result.x, problem.exact, atol=1e-7)


def test_a_gradient_that_cannot_be_used_is_announced():
    with pytest.warns(UserWarning, match="jac is not used"):
        result = minimize(
            distance, FREE.integral(0), bounds=(-1, 1), jac=np.zeros_like, max_evals=3000, rng=0
        )
    assert result.njev == 0


def test_a_kernel_far_too_short_still_reaches_the_minimum():
    grid = Grid(np.linspace(0, 1, 41))
    gp = GP(grid, Matern(length_scale=1e-3)).condition([0, 1], [0, np.sin(1)])
    result = minimize(lambda u: np.sum((grid.derivative(u, 2) + u) ** 2, axis=1), gp, rng=0)
    assert result.success
    np.testing.assert_allclose(result.x, np.sin(grid.axes[0]), atol=1e-5)


def test_a_cost_with_no_minimum_is_named():
    result = minimize(GRID.integrate, FREE, rng=0)
    assert not result.success and "no minimum" in result.message


def test_a_cost_that_overflows_on_wide_draws():
    def residual(u):
        with np.errstate(over="ignore"):
            return np.expm1(30 * (u - WAVE) ** 2) + u - WAVE

    assert least_squares(residual, FREE, rng=0, max_evals=20_000).fun < 1e-20


def test_a_minimum_on_the_edge_of_the_finite_costs():
    def cost(u):
        return np.where(u.min(axis=1) >= 0, distance(u), np.nan)

    result = minimize(cost, FREE, rng=0, without="restarts", max_evals=30_000)
    assert result.fun == pytest.approx(distance(np.maximum(WAVE, 0)), rel=1e-3)
