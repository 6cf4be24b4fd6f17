"""An answer that has lost the guess's shape comes with a warning, and no other answer does."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ellipk

from gpcbo import GP, Grid, Matern, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = np.linspace(0, 1, 31)
GRID = Grid(X)
ENDS = GP(GRID, Matern()).condition([0, 1], 0)
ARCH = np.sin(np.pi * X)


def column(load, upright=0.0):
    """Euler's elastica, which buckles under a load above π²."""
    return lambda u: (GRID.derivative(u, order=2) + load * np.sin(u - upright))[:, 1:-1]


def test_the_warning_points_to_the_buckled_column():
    with pytest.warns(UserWarning, match="zero function.*others are in result.minima"):
        result = solve(column(15), ENDS, x0=0.2 * ARCH, rng=0)
    buckled = brentq(lambda angle: 2 * ellipk(np.sin(angle / 2) ** 2) - 15**0.5, 0, 3)
    assert result.success and "trivial" in result.message
    assert [each.x[15] for each in result.minima] == pytest.approx([0, buckled, -buckled], abs=1e-3)


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_zero_as_the_only_solution_in_any_units(size):
    with pytest.warns(UserWarning, match="zero function.*No other"):
        solve(lambda u: column(5)(u / size), ENDS, x0=size * ARCH, without="restarts", rng=0)


def test_a_mean_is_a_guess_too():
    gp = GP(GRID, Matern(), mean=0.2 * ARCH).condition([0, 1], 0)
    with pytest.warns(UserWarning, match="zero function"):
        solve(column(5), gp, without="restarts", rng=0)


def test_a_constant_among_other_solutions():
    gp = GP(GRID, Matern()).condition([0, 1], 2)
    with pytest.warns(UserWarning, match="a constant.*result.minima"):
        solve(column(15, upright=2), gp, x0=2 + 0.2 * ARCH, rng=0)


def test_a_mean_that_sags_between_its_conditions_is_no_guess():
    gp = GP(GRID, Matern()).condition([0, 1], 2)
    result = solve(column(15, upright=2), gp, max_evals=3000, rng=0)
    assert len(result.minima) > 1 and "trivial" not in result.message
    np.testing.assert_allclose(result.x, 2)


@pytest.mark.parametrize("x0", [None, 0 * X, 1.5 * ARCH])
def test_no_warning_if_the_answer_is_like_the_guess(x0):
    result = solve(column(15), ENDS, x0=x0, rng=0)
    assert (np.abs(result.x).max() > 1) == (x0 is not None and x0.any())


def test_a_small_solution_is_not_zero():
    result = solve(lambda u: GRID.derivative(u, order=2)[:, 1:-1] + 2e-7, ENDS, x0=ARCH, rng=0)
    np.testing.assert_allclose(result.x, 1e-7 * X * (1 - X), atol=1e-13)


def test_zero_with_another_parameter_is_no_other_solution():
    def residual(u, load):
        return GRID.derivative(u, order=2)[:, 1:-1] - load[:, None] ** 2 * u[:, 1:-1]

    with (
        pytest.warns(UserWarning, match="family"),
        pytest.warns(UserWarning, match="zero function.*No other"),
    ):
        result = solve(residual, ENDS, x0=ARCH, parameters={"load": 1}, max_evals=1500, rng=0)
    assert len(result.minima) > 1
