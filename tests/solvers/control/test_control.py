import pickle
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from gpcbo import GP, Control, Grid, Matern, minimize
from gpcbo.solvers.arguments import Goal, prepare

NODES = np.array([0.0, 0.3, 0.5, 1.1, 1.5])
GRID = Grid(NODES)


def pendulum(t, x, u):
    return [x[1], u * np.cos(t) - np.sin(x[0])]


def effort(t, x, u):
    return x[0] ** 2 + t * u**2


def swing(rhs=pendulum, **options):
    options = {"running": effort, "terminal": lambda x: x[1] ** 2} | options
    return Control(GRID, rhs, [1, 0], **options)


def controls(agents, *components):
    return np.random.default_rng(0).normal(size=(agents, len(NODES), *components))


def by_scipy(u, interpolation):
    """The final state and the cost, integrated over half intervals, where u is smooth."""
    edges = np.union1d(NODES, (NODES[1:] + NODES[:-1]) / 2)
    y = [1.0, 0.0, 0.0]
    for a, b in zip(edges[:-1], edges[1:], strict=True):
        nearest = u[np.argmin(np.abs(NODES - (a + b) / 2))]

        def rates(t, y, nearest=nearest):
            now = np.interp(t, NODES, u) if interpolation == "linear" else nearest
            return [*pendulum(t, y, now), effort(t, y, now)]

        y = solve_ivp(rates, (a, b), y, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    return y[:2], y[2] + y[1] ** 2


@pytest.mark.parametrize("interpolation", ["linear", "nearest"])
def test_state_and_cost_converge_at_fourth_order(interpolation):
    (u,) = controls(1)
    state, cost = by_scipy(u, interpolation)
    errors = []
    for substeps in (8, 16, 32):
        control = swing(interpolation=interpolation, substeps=substeps)
        errors.append([np.abs(control.trajectory(u)[-1] - state).max(), control.cost(u) - cost])
    errors = np.abs(errors)
    assert_allclose(np.log2(errors[:-1] / errors[1:]), 4, atol=0.25)
    assert errors[-1].max() < 1e-8


def test_a_scalar_state_has_no_axis():
    control = Control(GRID, lambda t, x, u: u * x, 2, terminal=lambda x: x, substeps=20)
    assert_allclose(control.trajectory(np.ones(5)), 2 * np.exp(control.times), rtol=1e-7)
    assert_allclose(control.cost([[0] * 5, [-1] * 5]), [2, 2 * np.exp(-1.5)], rtol=1e-7)


@pytest.mark.parametrize("agents", [1, 2, 5])
def test_vector_controls_whatever_sizes_coincide(agents):
    control = Control(GRID, lambda t, x, u: [u[1], u[0], 1], [0, 0, 0], components=2)
    u = controls(agents, 2)
    expected = np.c_[np.trapezoid(u, NODES, axis=1)[:, ::-1], np.full(agents, 1.5)]
    assert_allclose(control.trajectory(u)[:, -1], expected)
    assert control.trajectory(u[0]).shape == (5, 3)


def test_rhs_may_return_an_array():
    turn = np.array([[0.0, 1.0], [-1.0, 0.0]])
    control = Control(GRID, lambda t, x, u: turn @ x, [0, 1], substeps=30)
    assert_allclose(control.trajectory(np.zeros(5))[:, 0], np.sin(control.times), atol=1e-8)


@pytest.mark.filterwarnings("error")
def test_a_blown_up_agent_costs_infinity_and_harms_no_other():
    control = Control(GRID, lambda t, x, u: u * x**2, 1, running=lambda t, x, u: u**2, substeps=8)
    u = np.outer([-1, 50, 0.1, np.nan, np.inf], np.ones(5))
    costs = control.cost(u)
    assert_array_equal(costs[[1, 3, 4]], np.inf)
    assert_array_equal(costs[[0, 2]], [control.cost(u[0]), control.cost(u[2])])
    values = control.path_constraint(lambda t, x, u: t, ub=9).fun(u)
    assert_array_equal(np.isfinite(values).all(axis=1), np.isfinite(costs))


@pytest.mark.filterwarnings("error")
def test_a_cost_of_minus_infinity_does_not_win():
    control = Control(GRID, lambda t, x, u: u, 0, terminal=np.log)
    assert control.cost(np.zeros(5)) == np.inf


def test_constraints_line_up_with_their_limits():
    control, u = swing(substeps=2), controls(3)
    states = control.trajectory(u)
    path = control.path_constraint(lambda t, x, u: [x[1], u], lb=[-1, -2], ub=3)
    values = path.fun(u).reshape(3, -1, 2)
    assert_array_equal(values[..., 0], states[..., 1])
    assert_allclose(values[..., 1], [np.interp(control.times, NODES, row) for row in u])
    assert_array_equal(path.lb.reshape(-1, 2), [[-1, -2]] * 9)
    end = control.terminal_constraint(lambda x: x, [0, 1], [0, 1])
    assert_array_equal(end.fun(u), states[:, -1])
    assert_array_equal(end.fun(u[1]), states[1, -1])


def counted():
    calls = []
    control = swing(lambda *point: calls.append(1) or pendulum(*point))
    control.cost(controls(2))  # the first batch also tests whether the agents are mixed
    calls.clear()
    return control, calls


def as_in_a_run(control, *constraints):
    """The constraints' functions as a solver calls them, straight after the cost."""
    run = prepare(control.cost, GP(GRID, Matern()), Goal.MINIMUM, constraints=constraints)
    return [each.fun for each in run.evaluator.objective.constraints]


def test_constraints_share_the_integration_but_never_a_stale_one():
    (control, calls), u = counted(), controls(3)
    end = control.terminal_constraint(lambda x: x[0], ub=0)
    end, path = as_in_a_run(control, end, control.path_constraint(effort, ub=0))
    control.cost(u)
    end(u.copy())
    path(u)
    assert len(calls) == 4 * 4
    u[0, 0] += 1
    assert_array_equal(end(u)[:, 0], swing().trajectory(u)[:, -1, 0])


def test_each_thread_keeps_its_own_integration():
    (control, calls), barrier = counted(), Barrier(2, timeout=30)
    (end,) = as_in_a_run(control, control.terminal_constraint(lambda x: x, ub=0))

    def evaluate(u):
        control.cost(u)
        barrier.wait()
        return end(u)

    with ThreadPoolExecutor(2) as pool:
        values = np.concatenate(list(pool.map(evaluate, np.split(controls(4), 2))))
    assert_array_equal(values, swing().trajectory(controls(4))[:, -1])
    assert len(calls) == 2 * 4 * 4


def test_pickling_drops_the_last_batch_and_keeps_the_sharing():
    control, u = swing(), controls(50)
    end = control.terminal_constraint(lambda x: x, ub=0)
    before = len(cloudpickle.dumps(control))
    expected = control.cost(u)
    assert len(cloudpickle.dumps(control)) == before
    cost, fun = pickle.loads(cloudpickle.dumps((control.cost, end.fun)))
    assert fun.control is cost.control
    assert_array_equal(cost(u), expected)


def test_a_run_goes_on_past_blow_ups_and_integrates_each_agent_once(monkeypatch):
    """x' = u + x² from 0 to 1. The least ∫(u + x²)² is 1, along x = t with u = 1 - t²."""
    t, costs = np.linspace(0, 1, 9), []
    control = Control(Grid(t), lambda t, x, u: u + x**2, 0, running=lambda t, x, u: (u + x**2) ** 2)
    integrate = control._engine.integrate

    def recorded(*arguments):
        run = integrate(*arguments)
        costs.extend(run.cost)
        return run

    monkeypatch.setattr(control._engine, "integrate", recorded)
    arrival = control.terminal_constraint(lambda x: x, 1, 1)
    arrival.fun.gpcbo_check = None  # it would integrate the answer again
    gp = GP(Grid(t), Matern(variance=100))
    result = minimize(control.cost.__call__, gp, constraints=arrival, without="restarts", rng=0)
    assert np.isinf(costs).any()
    assert len(costs) == result.nfev
    assert result.success
    assert_allclose(result.x, 1 - t**2, atol=1e-2)


def test_worker_processes_change_nothing():
    control = swing()
    options = {"constraints": control.path_constraint(effort, ub=2), "max_iter": 3, "rng": 0}
    alone, shared = (
        minimize(control.cost, GP(GRID, Matern()), workers=n, **options) for n in (1, 2)
    )
    assert_array_equal(alone.swarm, shared.swarm)


def overwrite(t, x, u):
    x[0] += 1
    return x


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda: Control(NODES, pendulum, 0), TypeError, "grid must be a 1-D Grid"),
        (lambda: Control(Grid(NODES, NODES), pendulum, 0), TypeError, "grid must be a 1-D"),
        (lambda: Control(GRID, pendulum, [[1, 0]]), ValueError, "initial"),
        (lambda: Control(GRID, pendulum, [np.nan]), ValueError, "initial contains NaN"),
        (lambda: swing(running=0), TypeError, "running must be a function"),
        (lambda: swing(substeps=0), ValueError, "substeps"),
        (lambda: swing(components=1.5), ValueError, "components"),
        (lambda: swing(interpolation="cubic"), ValueError, "'linear', 'nearest'"),
        (lambda: swing().cost(controls(3, 2)), ValueError, "same grid and components"),
        (lambda: swing(lambda t, x, u: u).cost(controls(2)), ValueError, "rhs returned 1 .* 2"),
        (lambda: swing(lambda t, x, u: [x, u]).cost(controls(3)), ValueError, "rhs gave shape"),
        (lambda: swing(lambda t, x, u: [u, 1j]).cost(controls(3)), TypeError, "rhs .* real"),
        (lambda: swing(lambda t, x, u: 1j * x).cost(controls(3)), TypeError, "components=2"),
        (lambda: swing().cost(1j * controls(3)), TypeError, "real and imaginary parts"),
        (lambda: swing().path_constraint(effort, ub=1j), TypeError, "real and imaginary parts"),
        (lambda: Control(GRID, pendulum, [1j, 0]), TypeError, "complex state"),
        (lambda: swing(overwrite).cost(controls(3)), ValueError, "read-only"),
        (lambda: swing(running=lambda t, x, u: x).cost(controls(3)), ValueError, "running gave"),
        (lambda: swing(terminal=lambda x: None).cost(controls(3)), TypeError, "terminal must"),
        (lambda: swing().path_constraint(effort), ValueError, "limits nothing"),
        (lambda: swing().path_constraint(effort, [0], [1, 2]), ValueError, "lb and ub"),
        (lambda: swing().path_constraint(effort, [0, 0]).fun(controls(3)), ValueError, "limit in"),
    ],
)
def test_bad_input_is_named(call, error, match):
    with pytest.raises(error, match=match):
        call()


def test_a_large_batch_is_integrated_in_blocks_of_steps():
    t = np.linspace(0, 1, 5)
    control = Control(Grid(t), lambda t, x, u: u * t, 0, final_time="T", substeps=3)
    slopes = np.linspace(1, 2, 30_000)
    states = control.trajectory(np.outer(slopes, t), T=slopes)  # u is the real time itself
    assert_allclose(states, np.outer(slopes, control.times) ** 3 / 3, atol=1e-14)
