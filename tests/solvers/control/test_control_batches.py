"""No agent's values depend on other agents, on an earlier call, or on a misread grid."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import interp1d
from scipy.optimize import LinearConstraint, NonlinearConstraint

from gpcbo import GP, Control, Grid, Matern, Optimizer, least_squares, minimize, posterior, solve

T = np.linspace(0, 1, 5)
GRID = Grid(T)
RATES = np.array([0.5, -2.0, 3.0])
U = np.outer(RATES, np.ones(5))  # under `drift`, x = (1 + rate t, 2)
MIXED = "mixed in {}.* axis=0"


def drift(t, x, u):
    return [u, 0]


REDUCTIONS = {  # each beside the same for one agent's two numbers
    "sum": (lambda x: np.sum(x**2), lambda a, b: a**2 + b**2),
    "norm": (lambda x: x[0] / np.linalg.norm(x), lambda a, b: a / np.hypot(a, b)),
    "max": (lambda x: np.max(x), np.maximum),
    "min": (lambda x: x.min(), np.minimum),
    "mean": (lambda x: np.mean(x), lambda a, b: (a + b) / 2),
    "matmul": (lambda x: x[0] @ x[1], np.multiply),
    "dot": (lambda x: np.dot(x[0], x[0]), lambda a, b: a**2),
    "cumsum": (lambda x: np.cumsum(x)[-1], np.add),
    "first": (lambda x: x[0][0], lambda a, b: a),
    "any": (lambda x: 1.0 * np.any(x < 0), lambda a, b: 1.0 * (a < 0)),
}


@pytest.mark.parametrize("name", REDUCTIONS)
def test_a_reduction_without_an_axis_is_of_one_agent(name):
    reduce, plainly = REDUCTIONS[name]
    path = plainly(1 + np.outer(RATES, T), 2)
    control = Control(GRID, drift, [1, 2], terminal=lambda x: reduce(x))
    with pytest.warns(UserWarning, match=MIXED.format("terminal")):
        assert_allclose(control.cost(U), path[:, -1])
    with pytest.warns(UserWarning, match=MIXED.format("fun")):
        assert_allclose(control.path_constraint(lambda t, x, u: reduce(x), ub=9).fun(U), path)
    with pytest.warns(UserWarning, match=MIXED.format("fun")):
        assert_allclose(control.terminal_constraint(reduce, ub=9).fun(U), path[:, -1:])


@pytest.mark.filterwarnings("ignore:The agents of a batch are mixed")
@pytest.mark.parametrize("options", [{}, {"scheme": "radau"}, {"compiled": True}])
def test_rates_and_starts_that_mix_agents_are_right_on_every_path(options):
    """x' = -|x|² x has |x|² = r / (1 + 2 r t), whose integral is log(1 + 2 r) / 2."""
    control = Control(
        GRID,
        lambda t, x, u: -np.sum(x**2) * x,
        lambda a: [np.max(a), 1],
        running=lambda t, x, u: np.sum(x**2),
        substeps=16,
        **options,
    )
    assert control.cost.check(U[0], a=1) is None
    for a in np.ones(3), RATES / 3:
        assert_allclose(control.cost(U, a=a), np.log(3 + 2 * a**2) / 2, rtol=1e-6)


def test_rates_that_mix_agents_are_not_taken_for_stiff():
    """The check's Jacobian is the first batch that these rates are given."""
    control = Control(GRID, lambda t, x, u: -np.sum(x**2) * x, [1, 1.2], terminal=lambda x: x[0])
    assert "Give Control substeps=2," in control.cost.check(U[0])


def test_mixing_is_found_among_equal_agents_and_late_in_time():
    control = Control(GRID, drift, [1, 1], running=lambda t, x, u: (t > 0.8) * np.mean(u))
    with pytest.warns(UserWarning, match=MIXED.format("running")):
        control.cost(np.zeros((3, 5)))
    assert_allclose(control.cost(U), RATES * 5 / 24)  # Simpson's weights after t = 0.8


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.filterwarnings("ignore:The agents of a batch are mixed")
def test_a_run_on_a_cost_without_an_axis_finds_the_closed_form(compiled):
    """The least ∫u² + (x₀(1) - 3)² + x₁(1)² is 2 + 4, at u = 1."""
    goal = np.array([[3], [0]])
    costs = {"running": lambda t, x, u: np.dot(u, u), "terminal": lambda x: np.sum((x - goal) ** 2)}
    control = Control(GRID, drift, [1, 2], compiled=compiled, **costs)
    result = control.minimize(GP(GRID, Matern()), without="restarts", rng=0)
    assert result.success
    assert_allclose(result.fun, 6, rtol=1e-6)


def test_a_product_of_two_states_is_refused_with_its_cure():
    for product in np.matmul, np.dot:
        control = Control(GRID, drift, [1, 2], terminal=lambda x, f=product: f(x, x))
        with pytest.raises(ValueError, match="axis=0"):
            control.cost(U)


@pytest.mark.filterwarnings("error")
def test_sound_functions_keep_their_batches():
    noise = np.random.default_rng(0)
    table = interp1d([-2, 3], [-2, 3])  # it raises beyond the controls of U
    for running, cost in [
        (lambda t, x, u: 3, 3),
        (lambda t, x, u: np.sum([t, t**2]), 5 / 6),
        (lambda t, x, u: np.sum(x, axis=0), 3 + RATES / 2),
        (lambda t, x, u: np.array([2, -1]) @ x, RATES),
        (lambda t, x, u: table(u), RATES),
        (lambda t, x, u: 1e-3 * noise.normal(), 0),
    ]:
        assert_allclose(Control(GRID, drift, [1, 2], running=running).cost(U), cost, atol=1e-3)


def tank(**options):
    model = SimpleNamespace(gain=1.0)
    control = Control(
        GRID, lambda t, x, u: model.gain * u, 0, running=lambda t, x, u: u**2, **options
    )
    return model, control, control.terminal_constraint(lambda x: x, lb=1)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_constraint_sees_a_setting_that_was_edited_since_the_cost(compiled):
    model, control, full = tank(compiled=compiled)
    minimize(control.cost, GP(GRID, Matern()), constraints=full, max_iter=1, rng=0)
    control.cost(U)
    model.gain = 2.0
    assert_allclose(full.fun(U)[:, 0], 2 * RATES)


def test_a_run_shares_no_integration_across_code_of_the_user():
    """The least ∫u² with ∫u >= 1 is at u = 1. A flood's 2 <= 4 ∫u <= 9 does not bind."""
    model, control, full = tank()

    def in_flood(u):
        model.gain = 4.0
        values = full.fun(u)
        model.gain = 1.0
        return values

    both = [NonlinearConstraint(in_flood, 2, 9), full]
    result = minimize(control.cost, GP(GRID, Matern()), constraints=both, without="restarts", rng=0)
    assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_cost_that_edits_the_model_and_restores_it_leaves_nothing_stale(compiled):
    """The least ∫u² with ∫u >= 1 is at u = 1, whatever the gain under which it is summed."""
    model, control, full = tank(compiled=compiled)

    def in_flood(u):
        model.gain = 4.0
        costs = control.cost(u)
        model.gain = 1.0
        return costs

    result = minimize(in_flood, GP(GRID, Matern()), constraints=full, without="restarts", rng=0)
    assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize(
    ("solver", "compiled"),
    [
        (lambda c, *a, **k: minimize(c.cost, *a, **k), False),
        (Control.minimize, False),
        (lambda c, *a, **k: minimize(lambda u: c.cost(u), *a, **k), True),
    ],
)
def test_a_run_integrates_once_for_the_cost_and_all_constraints(solver, compiled, monkeypatch):
    _, control, full = tank(compiled=compiled)
    engine = type(control._engine)
    integrate, agents = engine.integrate, []

    def counted(self, plan, nodal, p):
        agents.append(len(nodal))
        return integrate(self, plan, nodal, p)

    monkeypatch.setattr(engine, "integrate", counted)
    linear = LinearConstraint(np.ones(5), ub=99)
    constraints = [linear, full, control.path_constraint(lambda t, x, u: x, ub=9)]
    result = solver(control, GP(GRID, Matern()), constraints=constraints, max_evals=2000, rng=0)
    assert result.nfev <= sum(agents) < 1.1 * result.nfev  # the checks take a few more


def test_limits_that_were_edited_are_those_that_hold():
    """The least ∫u² with ∫u >= 2 is at u = 2, and with u >= 3 at u = 3."""
    _, control, full = tank()
    floor = control.path_constraint(lambda t, x, u: [x, u], lb=[-1, 0])
    run = partial(control.minimize, GP(GRID, Matern()), without="restarts", rng=0)
    full.lb = 2
    assert_allclose(run(constraints=full).x, 2, atol=1e-3)
    raised = NonlinearConstraint(floor.fun, np.tile([-1, 3], 5), np.inf)
    assert_allclose(run(constraints=raised).x, 3, atol=1e-3)
    floor.lb[-1] = 3
    with pytest.raises(ValueError, match="varies in time.* Subtract the limit"):
        run(constraints=floor)


def test_a_plain_run_checks_a_constraint_at_its_edited_limit():
    """Growth from 1 to 50 takes u = log 50, but these steps ask for more."""
    control = Control(GRID, lambda t, x, u: u * x, 1, running=lambda t, x, u: u**2)
    grown = control.terminal_constraint(lambda x: x, lb=0)
    grown.lb = 50
    options = {"constraints": grown, "without": "restarts", "rng": 0}
    with pytest.warns(UserWarning, match="steps are too long: a terminal constraint"):
        result = minimize(control.cost, GP(GRID, Matern()), **options)
    assert not result.success and result.x.min() > np.log(50) + 0.005


@pytest.mark.parametrize("solver", [minimize, least_squares, solve, posterior])
def test_every_solver_refuses_a_gp_on_other_nodes(solver):
    _, control, full = tank()
    foreign = GP(Grid(T**2), Matern())
    for fun in control.cost, partial(control.cost), full.fun:
        with pytest.raises(ValueError, match="node 1 at 0.0625.* same grid"):
            solver(fun, foreign)


def test_a_constraint_alone_refuses_a_gp_on_other_nodes():
    _, _, full = tank()
    foreign = GP(Grid(2 * T), Matern())
    with pytest.raises(ValueError, match="same grid"):
        minimize(lambda u: (u**2).sum(axis=1), foreign, constraints=full)
    with pytest.raises(ValueError, match="same grid"):
        Optimizer(foreign, constraints=full)


def test_the_prior_enters_a_control_as_in_the_closed_form():
    """With the trapezoid's w, the least (w·u - 2)² + u·K⁻¹u / 2 is at 4 Kw / (1 + 2 w·Kw)."""
    control = Control(GRID, lambda t, x, u: u, 0, terminal=lambda x: (x - 2) ** 2)
    r = np.abs(T[:, None] - T) * np.sqrt(3) / 0.5
    covariance = (1 + r) * np.exp(-r)
    weights = np.trapezoid(np.eye(5), T)
    best = 4 * covariance @ weights / (1 + 2 * weights @ covariance @ weights)
    result = control.minimize(GP(GRID, Matern(nu=1.5, length_scale=0.5)), prior=True, rng=0)
    assert result.success
    assert_allclose(result.x, best, atol=1e-4)
    assert_allclose(result.fun, (weights @ best - 2) ** 2, atol=1e-4)
