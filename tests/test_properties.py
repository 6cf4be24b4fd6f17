"""Invariants, on problems drawn by Hypothesis from a fixed seed."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.internal.conjecture import providers
from runs import METHODS, assert_same

from gpcbo import GP, Grid, Matern, SquaredExponential, least_squares, load, minimize

untimed = settings(deadline=None, suppress_health_check=[HealthCheck.too_slow])
quick = settings(untimed, derandomize=True, database=None, max_examples=25)


@pytest.fixture(scope="module", autouse=True)
def the_same_examples_after_any_test():
    """Hypothesis would also draw the numbers in whichever of our modules have been imported."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(providers, "_get_local_constants", providers.Constants)
        yield


@st.composite
def problems(draw):
    """A GP with pinned nodes and perhaps a value between two; a check of them; and a solver."""
    dim = draw(st.integers(1, 3))
    scale = draw(st.sampled_from([1e-6, 1.0, 1e6]))
    gaps = st.lists(st.floats(0.2, 1), min_size=4, max_size=[16, 6, 4][dim - 1])
    grid = Grid(*(scale * np.cumsum(draw(gaps)) for _ in range(dim)))
    length, variance = scale * 10 ** draw(st.floats(-3, 3)), 10 ** draw(st.floats(-2, 2))
    nu = draw(st.sampled_from([0.1, 0.5, 1.5, 2.5, 3.7, 150, None]))
    kernel = Matern(nu, length, variance) if nu else SquaredExponential(length, variance)
    components = draw(st.sampled_from([None, 2]))
    nodes = draw(st.lists(st.integers(2, grid.size - 1), min_size=1, max_size=5, unique=True))
    points = grid.points[nodes]
    if draw(st.booleans()):
        points = np.vstack([points, grid.points[:2].mean(axis=0)])
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    values = rng.uniform(-0.3, 0.3, (len(points), components) if components else len(points))
    gp = GP(grid, kernel, components=components).condition(points, values)
    wanted = rng.normal(size=gp.size)
    options = {
        "method": draw(st.sampled_from(METHODS)),
        "agents": draw(st.integers(8, 24)),
        "max_evals": draw(st.integers(25, 500)),
        "rng": rng,
    }
    squares = draw(st.booleans())

    def miss(u):
        return np.abs(grid.interpolate(u, points) - values).max()

    def solve(**more):
        """The result, and every function that was evaluated."""
        seen = []

        def fun(u):
            seen.extend(u)
            residual = u.reshape(len(u), -1) - wanted
            return residual if squares else np.sum(residual**2, axis=1)

        result = (least_squares if squares else minimize)(fun, gp, **options, **more)
        return result, np.array(seen)

    return solve, miss, options["max_evals"]


@quick
@given(problem=problems())
def test_conditions_and_the_budget_hold_and_the_result_is_saved_whole(problem, tmp_path_factory):
    solve, miss, max_evals = problem
    result, seen = solve()
    assert max(miss(seen), miss(result.swarm), miss(result.x)) <= 1e-10
    assert result.nfev == len(seen) <= max_evals
    path = tmp_path_factory.getbasetemp() / "property.npz"
    result.save(path)
    assert_same(load(path), result)


@quick
@given(problems(), st.none() | st.floats(-2, -0.6), st.floats(0.6, 2))
def test_bounds_hold_together_with_the_conditions(problem, lower, upper):
    solve, miss, _ = problem
    result, seen = solve(bounds=(lower, upper))
    for u in seen, result.x, result.swarm:
        assert (lower or -np.inf) <= u.min() and u.max() <= upper and miss(u) <= 1e-10
