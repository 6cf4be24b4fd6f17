"""Absurd arguments and failing functions get a message that names the cause."""

import numpy as np
import pytest
from runs import ANSWER, Counted, cost, make_gp, residual
from scipy.optimize import NonlinearConstraint

from gpcbo import (
    CBO,
    GP,
    Grid,
    Matern,
    ModalCBO,
    Optimizer,
    Polarised,
    least_squares,
    minimize,
    posterior,
    solve,
)

gp = make_gp()
never = Counted(limit=0, error=AssertionError)


@pytest.mark.parametrize("method", ["adaptive", "cbo", "modal", "cbs"])
def test_too_large_a_swarm_is_refused(method):
    for agents in 10**7, 1e12, 10**400:
        with pytest.raises(ValueError, match="agents must be at most 1,000,000"):
            minimize(never, gp, method=method, agents=agents, max_iter=1)
    with pytest.raises(ValueError, match="agents must be at most 100,000 here.*2,000 values"):
        minimize(never, GP(Grid(np.arange(2000)), Matern()), method=method, agents=500_000)


@pytest.mark.parametrize(
    ("attempt", "name"),
    [
        (lambda: next(CBO(agents=10**10).steps(never, gp)), "agents"),
        (lambda: next(ModalCBO(agents=10**10).steps(never, gp)), "agents"),
        (lambda: next(CBO(agents=10**5, consensus=Polarised(1)).steps(cost, gp)), "agents"),
        (lambda: posterior(never, gp, agents=10**10), "agents"),
        (lambda: posterior(never, gp, ess=10**12), "ess"),
        (lambda: minimize(never, gp, workers=10**6), "workers"),
        (lambda: minimize(never, gp, parameters={f"k{i}": 1 for i in range(10**5)}), "parameters"),
    ],
)
def test_other_absurd_counts_are_refused(attempt, name):
    with pytest.raises(ValueError, match=f"^{name} .*(at most|limit is) [0-9]"):
        attempt()


def test_limits_too_large_for_a_float_are_none():
    limits = {"max_time": 10**400, "eval_timeout": 10**400, "max_evals": 10**400}
    assert minimize(cost, gp, max_iter=2, rng=0, **limits).nit == 2


def test_a_missing_parameter_is_named():
    with pytest.raises(TypeError, match="missing a required argument: 'k'.*parameters="):
        minimize(lambda u, k: cost(u), gp)
    with pytest.raises(TypeError, match="constraint is called.*missing.*'b'"):
        limit = NonlinearConstraint(lambda u, a, b: a, 0, 1)
        minimize(lambda u, a: cost(u), gp, parameters={"a": 1}, constraints=limit)


@pytest.mark.parametrize(
    ("fun", "batching"),
    [
        (lambda u: float(u @ ANSWER), True),
        (lambda u: 1.0 if u[0] > 0 else 0.0, True),
        (lambda u: cost(u) + float("one"), False),
        (lambda u: u[:, 99], False),
        (lambda *u, **named: (lambda u, k: 0)(*u, **named), False),
        (lambda u: cost(u) if np.abs(u).max() == 0 else int("diverged"), False),
    ],
)
def test_one_function_at_a_time_is_advised_only_if_it_helps(fun, batching):
    with pytest.raises((ValueError, TypeError, IndexError)) as caught:
        minimize(fun, gp, rng=0)
    assert ("vectorized=False" in str(getattr(caught.value, "__notes__", ""))) == batching


@pytest.mark.parametrize("method", ["adaptive", "cbo", "modal", "cbs"])
@pytest.mark.parametrize("width", [(), (1,), (20,)])
def test_a_first_tell_of_nans_fixes_no_width(method, width):
    run = Optimizer(gp, residuals=True, method=method, max_evals=700, rng=0)
    run.tell(np.full((len(run.ask()), *width), np.nan))
    while not run.done:
        run.tell(residual(run.ask()))
    assert run.result.fun == pytest.approx(cost(run.result.x))
    assert method != "adaptive" or run.result.fun < 1e-10


def failing_first(fun, calls):
    left = [None] * calls

    def failing(u):
        if left:
            left.pop()
            return np.nan
        return fun(u)

    return failing


@pytest.mark.parametrize("calls", [1, 16, 60])
def test_functions_may_begin_by_returning_one_nan(calls):
    options = {"vectorized": False, "max_evals": 900, "rng": 0}
    for solver in least_squares, solve:
        result = solver(failing_first(residual, calls), gp, **options)
        np.testing.assert_allclose(result.x, ANSWER, atol=1e-6)
    below = NonlinearConstraint(failing_first(lambda u: u, calls), -np.inf, np.full(12, 0.5))
    result = minimize(cost, gp, constraints=below, **options)
    np.testing.assert_allclose(result.x, np.minimum(ANSWER, 0.5), atol=1e-4)
