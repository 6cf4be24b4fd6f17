"""Noisy and rounded costs, and small budgets, on a convex problem that lstsq solves."""

import itertools

import numpy as np
import pytest

from gpcbo import GP, Grid, Matern, least_squares, minimize
from gpcbo.problems.black_box import minimax
from gpcbo.solvers.default.models import noise

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
T = np.linspace(0, 1, 20)
PRIOR = GP(Grid(T), Matern(length_scale=0.3))
MATRIX = np.vstack([np.tril(np.exp(-3 * np.abs(T[:, None] - T))) / 4, 0.2 * np.eye(20)])
GOAL = np.r_[np.sin(4 * T), np.zeros(20)]
LEAST = np.linalg.lstsq(MATRIX, GOAL)[1][0]


def residual(u):
    return u @ MATRIX.T - GOAL


def gap(u):
    return np.sum(residual(u) ** 2, axis=-1) - LEAST


def noisy(seed, level=0.03):
    rng = np.random.default_rng([seed, 1])
    return lambda u: gap(u) + level * rng.standard_normal(len(u))


def test_fun_is_an_unbiased_estimate_with_its_error():
    results = [minimize(noisy(seed), PRIOR, rng=seed, max_evals=1500) for seed in range(12)]
    scores = np.array([(r.fun - gap(r.x)) / r.fun_error for r in results])
    assert abs(scores.mean()) < 0.9 and 0.5 < scores.std() < 1.8
    assert np.median([gap(r.x) for r in results]) < 0.02
    assert all("noisy" in r.message and r.best_fun < -0.04 for r in results)


def test_more_evaluations_help_and_one_minimum_is_listed():
    short, long = (
        [minimize(noisy(s), PRIOR, rng=s, max_evals=n) for s in range(3)] for n in (1000, 15_000)
    )
    assert sum(gap(r.x) for r in long) < sum(gap(r.x) for r in short) / 3
    assert all(r.success and len(r.minima) == 1 for r in long)


def test_a_lucky_sample_does_not_meet_the_target():
    result = minimize(noisy(0), PRIOR, rng=0, max_evals=3000, target=-0.02)
    assert result.best_fun < -0.02 and result.status == 2
    result = minimize(noisy(0, level=3), PRIOR, rng=0, max_evals=40, target=5)
    assert result.best_fun < 5 and not result.success and np.isnan(result.fun_error)
    result = minimize(noisy(0), PRIOR, rng=0, target=0.2)
    assert result.status == 1 and gap(result.x) < 0.2


def test_a_rounded_cost_ends_at_its_last_digit():
    result = minimize(lambda u: np.round(1 + gap(u), 4), PRIOR, rng=0)
    assert result.success and result.fun_error == 0 and gap(result.x) < 2e-3


@pytest.mark.parametrize("spoil", [lambda r, rng: r.round(4), lambda r, rng: rng.normal(r, 1e-3)])
def test_differences_of_residuals_follow_their_noise(spoil):
    rng = np.random.default_rng(1)
    result = least_squares(lambda u: spoil(residual(u), rng), PRIOR, rng=0, max_evals=300)
    assert gap(result.x) < 2e-3 * LEAST


def test_a_longer_run_continues_a_shorter_one():
    seen = {budget: [] for budget in (80, 600, 3000)}
    for budget, agents in seen.items():
        result = minimize(lambda u, a=agents: a.extend(u) or gap(u), PRIOR, rng=0, max_evals=budget)
        assert result.fun < {80: 3, 600: 1e-6, 3000: 1e-12}[budget]
    np.testing.assert_array_equal(seen[80], seen[3000][: len(seen[80])])
    np.testing.assert_array_equal(seen[600], seen[3000][: len(seen[600])])


@pytest.mark.parametrize("digits", [3, 4])
def test_a_rounded_output_beside_an_exact_penalty(digits):
    """Between two jumps of the output, only the penalty has a slope."""

    def cost(u):
        rows = u @ MATRIX.T
        rows[:, :20] = rows[:, :20].round(digits)
        return np.sum((rows - GOAL) ** 2, axis=1)

    gaps = [gap(minimize(cost, PRIOR, rng=seed, max_evals=700).x) for seed in range(5)]
    assert np.median(gaps) < 0.01  # and 0.2 if that slope is believed


@pytest.mark.parametrize("seed", range(2))
def test_kinks_that_pass_for_rounding_on_one_line_do_not_end_the_descent(seed, monkeypatch):
    """That happens on one line in a few hundred. Here it happens on every third."""
    real, count = noise._test_for_staircase, itertools.count()
    monkeypatch.setattr(
        noise, "_test_for_staircase", lambda *args: (next(count) % 3 == 0, real(*args)[1])
    )
    kinked = minimax()  # its minimum is that of a linear programme
    goal = 1.002 * kinked.minimum
    result = minimize(kinked.cost, kinked.gp, rng=seed, without="restarts", target=goal)
    assert result.fun <= goal


@pytest.mark.parametrize("answer", [1e4, -1e15])
def test_a_distant_parameter_whose_slope_the_noise_hides(answer):
    measured = noisy(0, level=1e-3)

    def cost(u, k):
        return measured(u) + (k / answer - 1) ** 2

    result = minimize(cost, PRIOR, parameters={"k": 1.0}, rng=0, max_evals=8000)
    assert result.parameters["k"] == pytest.approx(answer, rel=0.02)
