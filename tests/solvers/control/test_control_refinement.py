import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint

from gpcbo import CBO, GP, Control, Grid, Matern, Method, Swarm, load, minimize
from gpcbo.solvers.run.outcome import Iteration

T = np.linspace(0, 1, 4)
GRID = Grid(T)
PRIOR = GP(GRID, Matern())
ONCE = {"without": "restarts", "max_evals": 8000, "rng": 0}  # each problem has one minimum


def growth(**options):
    """x' = u x from 1 to exp(4), with the least ∫u²: u = 4, which costs 16."""
    control = Control(GRID, lambda t, x, u: u * x, 1, running=lambda t, x, u: u**2, **options)
    return control, control.terminal_constraint(lambda x: x / np.exp(4), 1, 1)


def solve(**options):
    control, end = growth()
    return control.minimize(PRIOR, constraints=end, **ONCE | options)


@pytest.fixture(scope="module")
def whole():
    return solve()


def test_the_steps_are_refined_until_the_answer_is_true(whole, tmp_path):
    assert whole.success and whole.rounds[0]["substeps"] == 1 < whole.steps["substeps"]
    assert abs(whole.rounds[0]["fun"] / 16 - 1) > 1e-2
    assert_allclose([whole.fun, np.trapezoid(whole.x, T) ** 2], 16, rtol=5e-4)
    assert f"substeps={whole.steps['substeps']}" in whole.message
    assert_allclose(growth(**whole.steps)[0].cost(whole.x), whole.fun)
    whole.save(tmp_path / "result.npz")
    assert load(tmp_path / "result.npz").steps == whole.steps


def test_counts_history_and_callbacks_cover_all_rounds():
    (control, end), agents, seen = growth(), [], []
    counter = NonlinearConstraint(lambda u: agents.append(len(u)) or 0 * u[:, 0], -1, 1)
    result = control.minimize(
        PRIOR,
        constraints=[end, counter],
        callback=lambda intermediate_result: seen.append(intermediate_result),
        **ONCE,
    )
    assert len(result.rounds) > 1 and len(control.times) == 4
    assert sum(agents) == result.nfev == result.history["nfev"][-1] <= 8000
    assert {type(now) for now in seen} == {Iteration}
    assert [now.nit for now in seen] == list(range(1, result.nit + 1))
    assert_array_equal([now.nfev for now in seen[:5]], result.history["nfev"][1:6])
    assert len(result.history["best"]) == result.nit + 1
    assert (np.diff(result.history["nfev"]) >= 0).all()


def fast_growth():
    """x(1) = exp(9 + ∫u), which one step a piece gets wrong by half. It is least at u = 0."""
    return Control(GRID, lambda t, x, u: (9 + u) * x, 1, terminal=lambda x: x)


def test_a_method_object_runs_as_its_name_does():
    options = {"bounds": (0, 1), "max_iter": 40, "rng": 0}
    by_name = fast_growth().minimize(PRIOR, method="cbo", agents=20, **options)
    by_object = fast_growth().minimize(PRIOR, method=CBO(agents=20), **options)
    assert len(by_object.rounds) > 1 and by_object.rounds == by_name.rounds
    assert_array_equal(by_object.x, by_name.x)
    assert by_object.message.startswith("Completed max_iter=40 iterations.")


class RandomSearch(Method):
    """A user's method, whose start takes no x0."""

    def start(self, cost, gp, rng):
        return self.step(Swarm([], [], gp.mean), cost, gp, rng)

    def step(self, swarm, cost, gp, rng):
        agents = np.vstack([swarm.consensus, swarm.consensus + 0.3 * gp.noise(19, rng)])
        costs = cost(agents)
        return Swarm(agents, costs, consensus=agents[costs.argmin()])


def test_a_users_method_goes_through_the_rounds_with_or_without_x0():
    guesses = []

    class FromAGuess(RandomSearch):
        def start(self, cost, gp, rng, x0=None):
            guesses.append(x0)
            return super().start(cost, gp, rng)

    prior = GP(GRID, Matern(), mean=0.5)
    for method in RandomSearch(), FromAGuess():
        result = fast_growth().minimize(prior, method=method, bounds=(0, 1), max_iter=80, rng=0)
        assert result.success and len(result.rounds) > 1
        assert_allclose(result.fun, np.exp(9), rtol=1e-3)
    assert guesses[0] is None and len(guesses) == len(result.rounds)
    assert_allclose(guesses[1], 0, atol=1e-3)


def test_a_budget_that_ends_the_refinement_is_no_success():
    with pytest.warns(UserWarning, match="too long.*Raise max_iter"):
        result = fast_growth().minimize(PRIOR, method="cbo", max_iter=1, bounds=(0, 1), rng=0)
    assert not result.success and result.nit == 1


@pytest.mark.filterwarnings("ignore:The integration")
def test_max_time_covers_all_rounds(monkeypatch):
    calls = []  # each takes a second
    clock = type("Clock", (), {"monotonic": staticmethod(lambda: len(calls))})
    for module in "run.evaluate", "control.refinement", "control.monitor":
        monkeypatch.setattr(f"gpcbo.solvers.{module}.time", clock)
    control = Control(GRID, lambda t, x, u: (9 + u) * x, 1, terminal=lambda x: calls.append(1) or x)
    result = control.minimize(
        PRIOR,
        method="cbo",
        max_evals=10**9,
        max_time=80,
        bounds=(0, 1),
        callback=lambda x: 0,
        rng=0,
    )
    assert len(result.rounds) > 1 and 80 <= len(calls) < 100
    assert "max_time=80." in result.message


@pytest.mark.parametrize("share", [0.05, 0.9])
def test_a_stopped_run_resumes_to_the_same_answer(whole, tmp_path, share):
    path = tmp_path / "run.npz"

    def stop(intermediate_result):
        if intermediate_result.nit >= share * whole.nit:
            raise StopIteration

    assert not solve(checkpoint=path, callback=stop).success
    resumed = solve(checkpoint=path)
    assert_array_equal(resumed.x, whole.x)
    assert (resumed.nfev, resumed.rounds) == (whole.nfev, whole.rounds)
    with pytest.raises(ValueError, match="another problem"):
        solve(checkpoint=path, bounds=(0, 9))
    path.unlink()
    assert solve(checkpoint=path, callback=lambda x: True).nit == 1


def test_rates_of_a_million():
    """x follows u at once, so the least ∫(x - t)² + u² is 1/6, at u = t/2."""
    control = Control(
        GRID,
        lambda t, x, u: 1e6 * (u - x),
        1,
        running=lambda t, x, u: (x - t) ** 2 + u**2,
        compiled=True,
    )
    result = control.minimize(PRIOR, **ONCE)
    assert result.success and result.steps["scheme"] == "radau"
    assert_allclose(result.fun, 1 / 6, rtol=1e-4)
    assert_allclose(result.x, T / 2, atol=2e-3)


def test_instability_is_not_exploited():
    """x' = -u x never makes x greater than at the least u, but unstable steps do."""
    control = Control(GRID, lambda t, x, u: -u * x, 1, terminal=lambda x: -x)
    prior = GP(GRID, Matern(variance=400), mean=30)
    result = control.minimize(prior, bounds=(0.5, 60), **ONCE)
    assert result.rounds[0]["fun"] < -1e3
    assert result.success
    assert_allclose(result.fun, -np.exp(-0.5), rtol=1e-4)


def test_substeps_add_no_values_to_a_path_constraint():
    control, end = growth()
    low = control.path_constraint(lambda t, x, u: [x, u], lb=[0, 0])
    result = control.minimize(PRIOR, constraints=[end, low], **ONCE)
    assert result.steps["substeps"] > 1 == result.steps["path_points"]


def test_a_path_gets_more_points_where_it_is_missed_between_them():
    """Gain from a high x, which a wall at 0 forbids: only a bulge between the times can gain."""
    control = Control(GRID, lambda t, x, u: u, -0.1, running=lambda t, x, u: -x)
    wall = control.path_constraint(lambda t, x, u: x, ub=0)
    result = control.minimize(PRIOR, constraints=wall, bounds=(-9, 9), **ONCE)
    heights = Control(GRID, lambda t, x, u: u, -0.1, substeps=50).trajectory(result.x)
    assert result.steps["path_points"] > 1
    assert heights.max() < 0.011 * np.ptp(heights)


def test_a_plain_run_says_that_its_steps_were_too_long():
    control, end = growth()
    with pytest.warns(UserWarning, match="steps are too long"):
        result = minimize(control.cost, PRIOR, constraints=end, **ONCE)
    assert not result.success and "Give Control substeps=" in result.message
