"""An error of the integration never wins, and a search ends once that error is all it can gain."""

import numpy as np
import pytest
from cases import control as cases
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint

from gpcbo import GP, Control, Grid, Matern, load, minimize

pytestmark = pytest.mark.filterwarnings("error", "ignore:The integration")


@pytest.mark.parametrize("seed", [0, 1])
def test_a_gate_as_exact_as_the_integration_is_a_success(seed):
    result = cases.hadamard(rng=seed)
    assert result.success and result.status == 0 and result.nfev < 20_000
    assert cases.gate_error(result.x) < 1e-6
    for minimum in result.minima:
        assert_allclose(minimum.fun, cases.gate_error(minimum.x), rtol=1e-3, atol=5e-5)


def decay(**options):
    """x' = -u² x leaves x(1) ≤ 1, but unstable steps do not. The least cost is -1, at u = 0."""
    grid = Grid([0, 0.5, 1])
    control = Control(grid, lambda t, x, u: -(u**2) * x, 1, terminal=lambda x: -x)
    result = control.minimize(GP(grid, Matern(variance=0.25)), bounds=(-6, 6), rng=0, **options)
    return result, lambda u: -np.exp(-np.sum(u[:-1] ** 2 + u[:-1] * u[1:] + u[1:] ** 2) / 6)


@pytest.mark.parametrize("method", ["adaptive", "modal"])
@pytest.mark.parametrize("max_evals", [150, 400, 1000])
def test_no_budget_lets_an_unstable_step_win(method, max_evals):
    result, true_cost = decay(method=method, max_evals=max_evals)
    for each in result, *result.minima:
        assert_allclose(each.fun, true_cost(each.x), rtol=1e-3, atol=1e-6)
    assert result.fun < (-0.999 if result.success else -0.5)  # the error's own winner costs 0


def two_wells(tilt):
    """Wells at u = 0, where the steps are exact, and at u = 3, where they lose 0.6 % of x."""
    grid = Grid([0, 1])
    sign = np.sign(tilt)

    def terminal(x):
        return 1 + sign * (x[0] / np.exp(x[1]) - 1) + tilt * x[1] / 3

    def running(t, x, u):
        return (u * (u - 3)) ** 2

    def rhs(t, x, u):
        return [u * x[0], u]

    control = Control(grid, rhs, [1, 0], running=running, terminal=terminal, substeps=4)
    return control.minimize(GP(grid, Matern(variance=4), mean=1.5), bounds=(-1, 4), rng=0)


@pytest.mark.parametrize(("tilt", "well"), [(0.002, 0), (-0.002, 3)])
def test_a_mild_error_does_not_decide_between_two_minima(tilt, well):
    """The error flatters the worse well in the first case, and hides the better in the second."""
    result = two_wells(tilt)
    assert result.success
    assert_allclose(result.x, well, atol=0.01)
    assert_allclose([each.fun for each in result.minima[:2]], np.sort([1, 1 + tilt]), atol=5e-4)


def test_a_jump_in_the_rates_is_searched_on_coarse_steps():
    result = cases.turbo(rng=0)
    assert result.success and result.status == 0 and result.nfev < 20_000
    assert_allclose(result.fun, cases.TURBO_TIME, rtol=1e-3)
    search = max(result.rounds, key=lambda each: each["nfev"])
    assert search["substeps"] < result.steps["substeps"]


def test_a_miss_between_the_times_is_lessened_and_reported(tmp_path):
    result = cases.battery(hours=6, rng=2)
    assert result.success and result.violation <= 1e-6 < result.fine_violation
    assert_allclose(result.fine_violation, cases.overflow(result.x), rtol=0.2)
    assert result.fine_violation < 1e-3 * cases.CAPACITY
    assert f"missed by {result.fine_violation:.3g}" in result.message
    result.save(tmp_path / "result.npz")
    shown = repr(load(tmp_path / "result.npz"))
    assert f"{result.fine_violation:.3g} on a finer integration" in shown


def test_steps_that_pass_the_check_are_kept_and_their_miss_is_told():
    result = cases.pendulum(without="restarts", rng=0)
    assert result.success and result.steps["substeps"] == 1
    assert f"missed by {result.fine_violation:.3g} between them" in result.message


def test_finalists_resume_from_their_checkpoints(tmp_path):
    whole = cases.battery(hours=5, rng=2)
    assert whole.rounds[-1]["path_points"] > whole.rounds[-2]["path_points"]

    def stop(intermediate_result):
        return intermediate_result.nit >= whole.nit - 2

    assert not cases.battery(hours=5, rng=2, checkpoint=tmp_path / "run", callback=stop).success
    resumed = cases.battery(hours=5, rng=2, checkpoint=tmp_path / "run")
    assert_array_equal(resumed.x, whole.x)
    assert (resumed.rounds, resumed.message) == (whole.rounds, whole.message)


def test_a_plain_run_warns_of_a_miss_between_the_times():
    """x rises to the wall at the middle node while u is still positive, and so goes past it."""
    grid = Grid([0, 1, 2])
    control = Control(grid, lambda t, x, u: u, -1, running=lambda t, x, u: (u - 1 + 0.9 * t) ** 2)
    wall = control.path_constraint(lambda t, x, u: x, ub=-0.45)
    with pytest.warns(UserWarning, match=r"missed by 0\.005"):  # 0.1² / (2 × 0.9), or a little less
        result = minimize(control.cost, GP(grid, Matern()), constraints=wall, rng=0)
    assert result.success


T = np.linspace(0, 1, 5)


@pytest.mark.parametrize(
    ("gp", "named"),
    [
        (GP(Grid(T**2), Matern()), "has node 1 at 0.0625, but the control at 0.25"),
        (GP(Grid(2 * T), Matern()), "has node 1 at 0.5, but"),
        (GP(Grid(T[:4]), Matern()), "the control has 5 nodes"),
        (GP(Grid(T, T), Matern()), "the control has 5 nodes"),
        (GP(Grid(T), Matern(), components=2), "components=2, but the control None"),
    ],
)
def test_a_gp_on_other_nodes_is_refused(gp, named):
    with pytest.raises(ValueError, match=named):
        Control(Grid(T), lambda t, x, u: u, 0).minimize(gp)


def test_equal_nodes_and_a_guess_from_other_nodes_are_read_rightly():
    def follow(t, gp_nodes, **options):
        control = Control(Grid(t), lambda t, x, u: u, 0, running=lambda t, x, u: (u - t) ** 2)
        return control.minimize(GP(Grid(gp_nodes), Matern()), without="restarts", rng=0, **options)

    earlier = follow(T**2 / 0.7, (T**2 / 0.7).astype(np.float32))
    assert_allclose(follow(T, T, x0=earlier, max_iter=0).x, T, atol=1e-4)


@pytest.mark.parametrize("name", ["substeps", "path_points", "components"])
@pytest.mark.parametrize("count", [10**7, 1e30])
def test_an_absurd_count_is_refused_by_name(name, count):
    with pytest.raises(ValueError, match=f"{name} must be at most [0-9,]+"):
        Control(Grid(T), lambda t, x, u: u, 0, **{name: count})


def test_a_long_run_in_numpy_is_told_of_the_compiled_path(monkeypatch):
    assert "compiled=True" not in decay(max_evals=400, without="restarts")[0].message
    monkeypatch.setattr("gpcbo.solvers.control.problem.SLOW_STEPS", 10)
    assert decay(max_evals=400, without="restarts")[0].message.count("compiled=True") == 1
    assert "compiled=True" not in cases.hadamard(max_evals=3000, rng=0).message


@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"max_evals": 100}])
def test_a_start_at_which_a_signed_cost_is_zero_is_no_minimum(limit):
    """Left alone, x = cos t ends at 0. The least 50 ∫u² + x(π/2) is -π/800."""
    grid = Grid(np.linspace(0, np.pi / 2, 11))
    costs = {"running": lambda t, x, u: 50 * u**2, "terminal": lambda x: x[0]}
    spring = Control(grid, lambda t, x, u: [x[1], u - x[0]], [1, 0], **costs)
    result = spring.minimize(GP(grid, Matern()), rng=0, **limit)
    assert result.fun > -np.pi / 1600 and not result.success


def test_an_effort_is_not_zero_beside_the_error_of_a_heavy_penalty():
    """The budget ends this run far above the least effort, which is 0.654."""
    grid = Grid(np.linspace(0, 2.5, 11))
    costs = {"running": lambda t, x, u: u**2, "terminal": lambda x: 1e9 * (x[0] ** 2 + x[1] ** 2)}
    swing = Control(grid, lambda t, x, u: [x[1], u - np.sin(x[0])], [1, 0], **costs)
    result = swing.minimize(GP(grid, Matern()), max_evals=400, rng=0)
    assert result.fun > 0.7 and not result.success


@pytest.mark.parametrize(
    ("offset", "options"), [(0, {"max_evals": 300}), (0, {"without": "restarts"}), (1, {})]
)
def test_a_check_of_the_user_is_never_overruled(offset, options):
    """The cost vanishes, or else its error is mild and ends the search early."""

    def opening(u):
        return u[:, 0]

    opening.gpcbo_check = lambda u: "The valve sticks."
    grid = Grid([0, 1])
    control = Control(
        grid,
        lambda t, x, u: u * x,
        1,
        running=lambda t, x, u: offset * (u - 6) ** 2,
        terminal=lambda x: (x / np.exp(5) - 1) ** 2,
        substeps=8,
    )
    valve = NonlinearConstraint(opening, -99, 99)
    with pytest.warns(UserWarning, match="The valve sticks"):
        result = control.minimize(GP(grid, Matern(), mean=5.5), constraints=valve, rng=0, **options)
    assert not result.success and result.message.count("The valve sticks.") == 1
    assert "objections" not in result


def test_a_winner_that_was_no_round_s_answer_meets_the_check_of_the_user():
    """Unstable steps draw the last round away from u = 0, which wins when the budget ends."""

    def opening(u):
        return u[:, 0]

    opening.gpcbo_check = lambda u: "The valve is shut." if np.abs(u).max() < 0.1 else None
    with pytest.warns(UserWarning, match="The valve is shut"):
        result, _ = decay(constraints=NonlinearConstraint(opening, -99, 99), max_evals=700)
    assert result.fun < -0.999 and not result.success
