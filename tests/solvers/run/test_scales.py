"""A guess that is zero up to round-off moves, and one that is truly tiny keeps its scale."""

import numpy as np
import pytest
from runs import assert_same
from scipy.optimize import NonlinearConstraint

from gpcbo import GP, Grid, Matern, Optimizer, Parameter, least_squares, minimize, posterior, solve

T = np.linspace(0, 1, 4)
gp = GP(Grid(T), Matern())
LOCAL = {"rng": 0, "without": "restarts"}


def residual(u, k):
    return np.c_[u - T, k - 0.5]


def cost(u, k):
    return np.sum(residual(u, k) ** 2, axis=1)


@pytest.mark.parametrize("guess", [1e-8, 1e-12, np.sin(np.pi), -1e-30, 1e-300])
@pytest.mark.parametrize(
    ("solver", "fun"), [(minimize, cost), (least_squares, residual), (solve, residual)]
)
def test_a_guess_of_round_off_moves(solver, fun, guess):
    result = solver(fun, gp, parameters={"k": guess}, **LOCAL)
    assert result.success and result.parameters["k"] == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("method", ["cbo", "modal", "cbs"])
def test_it_moves_under_every_method(method):
    result = minimize(cost, gp, parameters={"k": 1e-16}, method=method, max_iter=60, rng=0)
    assert result.parameters["k"] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("term", "guess", "answer"),
    [
        (lambda u, k: (k**2 - 1) ** 2, Parameter(1e-16, bounds=(0, None)), 1),  # flat at zero
        (lambda u, k: (k * u[:, -1] - 2) ** 2, 1e-16, 2),  # not felt at the mean
        (lambda u, k: 1e4 + np.abs(k - 0.5), 1e-12, 0.5),
        (lambda u, k: (k - 0.5) ** 2, Parameter(0, scale=1e-20), 0.5),
        (lambda u, k: (k / 1e-12 - 3) ** 2, 1e-30, 3e-12),
        (lambda u, k: (k / 1e-12 - 3) ** 2, 1e-12, 3e-12),
        (lambda u, k: 1e4 + (k / 1e-27 - 3) ** 2, 1e-27, 3e-27),
        (lambda u, k: np.log(k / 3e-27) ** 2, Parameter(1e-27, bounds=(1e-30, 1)), 3e-27),
    ],
)
def test_the_cost_tells_the_scale(term, guess, answer):
    def fun(u, k):
        return np.sum((u - T) ** 2, axis=1) + term(u, k)

    result = minimize(fun, gp, parameters={"k": guess}, **LOCAL)
    assert result.parameters["k"] / answer == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    "rows", [lambda k: k - 3e-12, lambda k: np.sqrt(np.abs(k) / 3e-12) - 1], ids=["SI", "scaled"]
)
def test_a_truly_tiny_unknown_is_found_in_any_units(rows):
    result = solve(lambda u, k: np.c_[u - T, rows(k)], gp, parameters={"k": 1e-12}, **LOCAL)
    assert result.success and result.parameters["k"] / 3e-12 == pytest.approx(1)


def test_a_truly_tiny_unknown_is_never_tried_at_one():
    def shortest(u, k):
        assert np.abs(k).max() < 1e-8
        return np.sum((u - T) ** 2, axis=1) + k / 1e-12

    enough = NonlinearConstraint(lambda u, k: k / 1e-12, 0.3, np.inf)
    result = minimize(shortest, gp, parameters={"k": 1e-12}, constraints=enough, **LOCAL)
    assert result.parameters["k"] / 3e-13 == pytest.approx(1, abs=1e-4)


def test_terms_that_vanish_with_the_guess_do_not_hold_it():
    positive = NonlinearConstraint(lambda u, k: k, 0, np.inf)
    options = {"parameters": {"k": 1e-16}, "constraints": positive, **LOCAL}
    result = least_squares(lambda u, k: np.c_[residual(u, k), k], gp, **options)
    assert result.parameters["k"] == pytest.approx(0.25)


def test_two_factors_leave_zero_together():
    def fun(u, a, b):
        return np.c_[u - T, a * b - 1, b - 2]

    result = least_squares(fun, gp, parameters={"a": 1e-16, "b": 1e-16}, **LOCAL)
    assert result.parameters == pytest.approx({"a": 0.5, "b": 2})


def test_noise_is_not_taken_for_the_guess_being_felt():
    rng = np.random.default_rng(0)

    def noisy(u, k):
        return cost(u, k) + 1e-3 * rng.normal(size=len(u))

    result = minimize(noisy, gp, parameters={"k": 1e-16}, max_evals=2000, rng=0)
    assert result.parameters["k"] == pytest.approx(0.5, abs=0.05)


def test_under_a_prior_round_off_is_zero_but_a_given_scale_is_knowledge():
    def reading(u, k):
        return (k - 2) ** 2 / 2

    drawn = posterior(reading, gp, parameters={"k": 1e-16}, rng=0)
    assert drawn.parameters["k"] == pytest.approx(1, abs=0.1)  # N(0, 1) and N(2, 1)
    for guess, answer in (1e-16, 1), (Parameter(0, scale=1e-9), 0):
        result = minimize(reading, gp, parameters={"k": guess}, prior=True, **LOCAL)
        assert result.parameters["k"] == pytest.approx(answer, abs=1e-4)


@pytest.mark.parametrize("method", ["adaptive", "modal"])
@pytest.mark.parametrize("size", [1, 1e-12])
def test_a_tiny_function_moves_as_far_as_the_cost_wants(method, size):
    def energy(u):  # which vanishes at zero, so that any step changes it by a large share
        return np.sum((u / size) ** 2 / 2 - T * u / size, axis=1)

    earlier = least_squares(lambda u: u - 1e-12, gp, **LOCAL)
    for functions, x0 in (gp, 1e-12), (gp, earlier), (gp.condition(0, 1e-12), None):
        result = minimize(energy, functions, x0=x0, method=method, max_evals=2500, rng=0)
        np.testing.assert_allclose(result.x[1:] / size, T[1:], atol=1e-2)


@pytest.mark.parametrize("options", [{}, {"method": "cbo"}, {"prior": True}])
def test_the_scales_survive_a_checkpoint_and_an_optimizer(options, tmp_path):
    options = {"parameters": {"k": 1e-16}, "x0": 1e-12, "rng": 0, **options}
    whole = minimize(cost, gp, max_evals=500, **options)
    for budget in 10, 250, 500, 500:
        resumed = minimize(cost, gp, max_evals=budget, checkpoint=tmp_path / "run.npz", **options)
        assert resumed.nfev <= budget
    assert_same(resumed, whole)
    run = Optimizer(gp, max_evals=500, **options)
    while not run.done:
        run.tell(cost(run.ask(), **run.parameters))
    assert_same(run.result, whole)


@pytest.mark.parametrize("size", [1e8, 1e12, -1e17, 1e23])
def test_an_answer_many_decades_from_its_guess_is_found(size):
    options = {"parameters": {"k": 1.0}, **LOCAL}
    by_cost = minimize(lambda u, k: cost(u, k / size), gp, **options)
    by_residual = least_squares(lambda u, k: residual(u, k / size), gp, **options)
    for result in by_cost, by_residual:
        assert result.success and result.parameters["k"] == pytest.approx(size / 2, rel=1e-5)
    assert "do not determine" not in by_residual.message
    with pytest.warns(UserWarning, match="do not determine"):  # the first value is left out
        least_squares(lambda u, k: residual(u, k / size)[:, 1:], gp, **options)


@pytest.mark.parametrize(
    ("below_zero", "constraints"),
    [
        (lambda k: np.where(k > 0, 0, np.nan), ()),
        (lambda k: np.minimum(k, 0) ** 2, ()),
        (lambda k: 0, NonlinearConstraint(lambda u, k: k, 0.1, np.inf)),
    ],
    ids=["NaN", "penalty", "constraint"],
)
def test_so_is_one_that_must_stay_positive(below_zero, constraints):
    options = {"parameters": {"k": Parameter(1, scale=3)}, "constraints": constraints, **LOCAL}
    result = minimize(lambda u, k: cost(u, k / 1e23) + below_zero(k), gp, **options)
    assert result.success and result.parameters["k"] == pytest.approx(5e22, rel=1e-5)


def test_modal_cbo_is_no_success_with_an_unknown_that_it_could_not_move():
    options = {"parameters": {"k": 1.0}, "method": "modal", "max_evals": 12_000, "rng": 0}
    result = minimize(lambda u, k: cost(u, k / 1e12), gp, **options)
    assert not result.success and "many decades away" in result.message


def test_a_parameter_that_the_cost_ignores_does_not_spoil_a_success():
    result = minimize(lambda u, k: 1 + cost(u, 0 * k), gp, parameters={"k": 2.0}, **LOCAL)
    assert result.success and result.fun == pytest.approx(1.25) and abs(result.parameters["k"]) < 99
