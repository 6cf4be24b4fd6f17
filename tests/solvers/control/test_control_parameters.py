import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from gpcbo import Control, Grid

NODES = np.array([1.0, 1.3, 1.5, 2.1, 2.5])
GRID = Grid(NODES)
U = np.random.default_rng(0).normal(size=(3, 5))
GIVEN = {"T": np.array([2.0, 3.0, 4.0]), "k": np.array([1.0, 2.0, 0.5]), "angle": 0.7, "w": 3}


def pendulum(t, x, u, k, damping=0.1):
    return [x[1], u * np.cos(t) - k * np.sin(x[0]) - damping * x[1]]


def swing(**options):
    return Control(
        GRID,
        pendulum,
        lambda angle: [angle, 0],
        running=lambda t, x, u, *, w: w * t * u**2,
        terminal=lambda x, T: x[0] ** 2 + T,
        final_time="T",
        **options,
    )


def by_scipy(u, T, k):
    nodes = 1 + (NODES - 1) * (T - 1) / 1.5

    def rates(t, y):
        now = np.interp(t, nodes, u)
        return [*pendulum(t, y, now, k), 3 * t * now**2]

    y = [0.7, 0, 0]
    for span in zip(nodes[:-1], nodes[1:], strict=True):
        y = solve_ivp(rates, span, y, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    return y[:2], y[2] + y[0] ** 2 + T


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("scheme", ["rk4", "radau"])
def test_parameters_reach_every_function_and_time_is_real(scheme, compiled):
    control = swing(scheme=scheme, substeps=24 if scheme == "rk4" else 10, compiled=compiled)
    states, costs = zip(*map(by_scipy, U, GIVEN["T"], GIVEN["k"]), strict=True)
    assert_allclose(control.cost(U, **GIVEN), costs, rtol=1e-6)
    assert_allclose(control.trajectory(U, **GIVEN)[:, -1], states, atol=1e-6)
    one = GIVEN | {"T": 3.0, "k": 2.0}
    assert control.cost(U[1], **one) == control.cost(U, **GIVEN)[1]
    late = control.path_constraint(lambda t, x, u, lag: [t - lag, u], ub=9)
    t, _, u = control.simulate(U[1], **one)
    assert_allclose(late.fun(U[1], lag=0.5, **one), np.c_[t - 0.5, u].ravel(), atol=1e-14)
    assert control.cost(U[0], **one | {"T": 0.5}) == np.inf


def test_a_simulation_has_real_times_and_the_applied_control():
    control = swing(substeps=6, path_points=2)
    t, x, u = control.simulate(U, **GIVEN)
    assert t.shape == u.shape == x.shape[:2] == (3, 9)
    assert_allclose(t[:, [0, -1]], np.c_[[1, 1, 1], GIVEN["T"]])
    assert_allclose(u[2], np.interp(t[2], 1 + 2 * (NODES - 1), U[2]))
    assert_array_equal(x, swing(substeps=6).trajectory(U, **GIVEN)[:, ::3])
    assert_array_equal(swing(interpolation="nearest").simulate(U, **GIVEN).u[:, :-1], U)


def test_a_default_holds_until_its_parameter_is_given():
    control = Control(GRID, lambda t, x, u, k=2: k, lambda **p: p.get("x0", 0), terminal=abs)
    assert_allclose([control.cost(U[0]), control.cost(U[0], k=4, x0=1)], [3, 7])


def test_constraints_share_the_integration_unless_a_parameter_has_changed():
    calls = []
    control = Control(GRID, lambda t, x, u, k: calls.append(t) or k, 0)
    end = control.terminal_constraint(lambda x, goal: x - goal, 0, 0)
    end.fun.follows = True  # as in a run
    control.cost(U, k=2)
    calls.clear()
    assert_allclose(end.fun(U, goal=1, mine=5, k=2), 2)
    assert not calls
    assert_allclose(end.fun(U, goal=1, k=4), 5)


def test_a_parameter_that_only_others_use_is_accepted():
    control = swing(other_parameters=["mine"])
    control.terminal_constraint(lambda x, goal: x[0] - goal, 0, 0)
    assert_array_equal(control.cost(U, goal=1, mine=2, **GIVEN), control.cost(U, **GIVEN))


def without(name):
    return {key: value for key, value in GIVEN.items() if key != name}


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda: swing().cost(U, **without("k")), TypeError, "rhs takes the parameter 'k'"),
        (lambda: swing().cost(U, **without("angle")), TypeError, "initial takes"),
        (lambda: swing().trajectory(U), TypeError, "final_time names the parameter 'T'"),
        (lambda: swing().cost(U, dampng=1, **GIVEN), TypeError, "did you mean 'damping'"),
        (lambda: Control(GRID, pendulum, [0, 0]).cost(U, k=1, T=2), TypeError, "final_time='T'"),
        (lambda: swing().cost(U[0], **GIVEN), ValueError, "'T' must be a real number"),
        (lambda: swing().cost(U, **GIVEN | {"k": "1"}), ValueError, "'k' must be a real"),
        (lambda: Control(GRID, pendulum, 0, final_time=2.0), TypeError, "must name a parameter"),
        (lambda: Control(GRID, lambda x, u: u, 0), TypeError, r"rhs must take \(t, x, u\)"),
        (lambda: swing(path_points=2), ValueError, "multiple of path_points"),
        (lambda: swing(scheme="euler"), ValueError, "'rk4', 'radau'"),
        (
            lambda: swing().terminal_constraint(lambda x, goal: x, 0).fun(U, **GIVEN),
            TypeError,
            "fun takes the parameter 'goal'",
        ),
    ],
)
def test_bad_parameters_are_named(call, error, match):
    with pytest.raises(error, match=match):
        call()
