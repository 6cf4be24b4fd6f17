"""The comparison must be fair: honest counts, admissible functions and truthful tables."""

from dataclasses import replace

import numpy as np
import pytest

import gpcbo
from compendium.comparison import (
    catalogue,
    figures,
    results,
    run_shepherd,
    studies,
    tables,
)
from compendium.comparison.floors import floor
from compendium.comparison.ours import run_ours
from compendium.comparison.peers import PEERS, Space, run_peer
from compendium.comparison.recorder import Recorder, Spent
from gpcbo.problems import Shepherd


def watched(problem):
    """The problem, and a list of all that its cost has seen."""
    seen = []

    def cost(u):
        seen.extend(u.copy())
        return problem.cost(u)

    return replace(problem, cost=cost), seen


def words(table):
    return " ".join(table.data.split())


def test_recorder_notes_only_what_fits_the_budget():
    film = catalogue.build("catenoid", nodes=5)
    recorder = Recorder(film, 3)
    cylinders = np.array([4.0, 2.0, 3.0, 1.0])[:, None] * np.ones(5)
    recorder.cost(cylinders[:2])
    with pytest.raises(Spent):
        recorder.cost(cylinders[2:])
    run = recorder.run(0)
    assert run["evaluations"] == [1, 2, 3]
    assert run["best"] == pytest.approx(2 * np.pi * 0.8 * np.array([4, 2, 2]))


def test_runs_with_the_adjoint_have_budgets_in_evaluations_and_repeat():
    shepherd, adjoint = catalogue.build("shepherd"), catalogue.adjoint("shepherd")
    run = run_peer("lbfgs", shepherd, 1000, 0, adjoint=adjoint, evaluations=7)
    assert run["evaluations"][-1] == 7
    first, second = (run_shepherd.run(0, 150, jac=True) for _ in range(2))
    assert first["evaluations"][-1] + first["gradients"] <= 150
    assert first["u"] == second["u"]


def test_a_control_is_finished_on_the_finer_step():
    shepherd = Shepherd(sheep=5, steps=6)
    finer = Shepherd(sheep=5, steps=24)
    gains = []
    for seed in range(5):
        coarse = np.array(run_shepherd.run(seed, 1500, shepherd=shepherd)["u"])
        finished = run_shepherd.finish(shepherd, coarse, 1000, seed)
        unrefined = gpcbo.minimize(
            shepherd.cost, shepherd.gp(), x0=coarse, max_evals=1000, rng=seed
        )
        controls = np.repeat([coarse, unrefined.x, finished], 4, axis=1)
        before, without, after = finer.cost_reference(controls)
        assert after < before
        gains.append(without - after)
    assert np.median(gains) > 0  # over as many more evaluations at the coarse step


@pytest.mark.parametrize("modes", [None, 5])
@pytest.mark.parametrize("peer", PEERS)
def test_peers_keep_to_budget_conditions_and_bounds(peer, modes):
    film = catalogue.build("catenoid", nodes=9)
    problem, seen = watched(film)
    run = run_peer(peer, problem, 555, 0, modes=modes, scale=5.0)
    functions = np.array(seen[1:])  # the first warms the cost up
    assert len(functions) == run["evaluations"][-1] == 555
    assert functions.min() >= 0
    np.testing.assert_allclose(functions[:, [0, -1]], 1, atol=1e-12)
    assert run["best"][-1] == pytest.approx(film.cost(functions).min(), rel=1e-7)
    assert run["best"] == run_peer(peer, film, 555, 0, modes=modes, scale=5.0)["best"]


@pytest.mark.parametrize("peer", PEERS)
def test_every_peer_solves_an_easy_problem(peer):
    film = catalogue.build("catenoid", nodes=5)
    assert run_peer(peer, film, 2000, 0)["best"][-1] == pytest.approx(film.minimum, rel=5e-3)


@pytest.mark.parametrize(
    ("dynamics", "settings"),
    {
        "cbo": {"effective_share": 0.3},
        "memory": {},
        "pso": {"lamda": -1.0},
        "polar": {},
        "adam": {"lamda": 0.1, "sigma": 1.0},
        "sampling": {"dt": 0.5, "effective_share": 0.3},
    }.items(),
)
def test_each_of_cbxpys_dynamics_beats_as_many_plain_draws(dynamics, settings):
    line = catalogue.build("bvp_1d", nodes=9)
    problem = replace(line, cost=lambda u: ((u - line.exact) ** 2).sum(axis=1))
    options = {"dynamics": dynamics, "agents": 50, "sigma": 2.0, "alpha": 10, "scale": 5.0}
    run = run_peer("cbxpy", problem, 2500, 0, **options | settings)
    draws = line.gp.mean + 5 * line.gp.noise(2500, rng=0)
    assert run["best"][-1] < problem.cost(draws).min() / 2


def test_the_swarms_table_prefers_tuned_runs_and_gives_the_cost_of_failures():
    def figures(solved, evaluations):
        return {"solved": solved, "seeds": 5, "evaluations": evaluations, "cost": 2131.0}

    found = {"modal": figures(5, 9000), "cbo": figures(0, np.inf), "cbo_tuned": figures(1, np.inf)}
    table = words(tables.swarms({"shepherd": found | {"pycma_gp": figures(4, 8000)}}))
    assert "| Shepherd | 5/5, 9,000 | 1/5, cost 2131 | – | 4/5, **8,000** | – |" in table


@pytest.mark.parametrize("solver", ["default", "modal", "cbo"])
def test_our_solvers_are_counted_alike(solver):
    problem, seen = watched(catalogue.build("catenoid", nodes=9))
    run = run_ours(solver, problem, 555, 0)
    judged = run["claimed"]  # the judge looks once at an answer that is right
    assert run["evaluations"][-1] == len(seen) - 1 - judged <= 555 and not run["false"]


@pytest.mark.parametrize("central", [False, True])
def test_differences_at_the_bounds_give_the_gradient(central):
    problem = replace(catalogue.build("lin_stadtherr", nodes=4), cost=lambda u: (u**2).sum(axis=1))
    z = np.array([-5.0, 1.0, 2.0, 5.0])
    _, gradient = Space(Recorder(problem, 99), None, 1.0).cost_and_gradient(z, central)
    np.testing.assert_allclose(gradient, 2 * z, rtol=1e-5)


@pytest.mark.parametrize("modes", [None, 3])
def test_adjoint_agrees_with_differences_in_both_coordinates(modes):
    problem = replace(catalogue.build("bvp_1d", nodes=9), cost=lambda u: (u**2).sum(axis=1))
    plain = Space(Recorder(problem, 99), modes, 1.0)
    exact = Space(Recorder(problem, 99), modes, 1.0, lambda u: (u @ u, 2 * u))
    (z,) = plain.draw(1, np.random.default_rng(0))
    slopes = [space.cost_and_gradient(z, True)[1] for space in (plain, exact)]
    np.testing.assert_allclose(*slopes, rtol=1e-6)
    assert exact.recorder.count == 1


def test_with_variance_scales_the_spread_and_keeps_the_mean():
    problem = catalogue.build("bvp_1d", nodes=20)
    wide = studies.with_variance(problem, 100.0).gp
    np.testing.assert_allclose(wide.std, 10 * problem.gp.std, rtol=1e-6)
    np.testing.assert_allclose(wide.mean, problem.gp.mean, atol=1e-9)


def test_pinned_poisson_minimum_is_the_known_one():
    pinned = catalogue.build("poisson", pinned=True)
    assert floor(pinned, pinned.gp.size) == pytest.approx(15.454, abs=1e-3)


def test_the_refinement_plot_shows_seeds_that_fail():
    meshes = [{"nodes": 9, "evaluations": counts} for counts in ([5, 6], [7, None], [None, None])]
    case = {"problem": "catenoid", "solver": "default", "goal": "", "meshes": meshes}
    (ax,) = figures.refinement([case]).axes
    marked = [(text.xy[0], text.get_text()) for text in ax.texts]
    assert marked == [(2, "1 of 2 failed"), (4, "2 of 2 failed")]


def test_algorithm_1_is_among_the_solvers_of_the_shepherd():
    runs = results.comparison(50_000)["shepherd"]["cbo_tuned"]
    with np.load(results.FOLDER.parent / "shepherd" / "runs" / "nu2.5_seed0.npz") as stored:
        at = runs[0]["evaluations"][-1]
        assert 40_000 < at <= 50_000 and runs[0]["best"][-1] == stored["best"][at // 100 - 1]


def verdict(evaluations, false=None, seconds=1.0):
    prices = {"evaluations": evaluations, "seconds": evaluations and seconds, "spent": 1000}
    return {"value": 1.0, "solved": bool(evaluations), **prices, "claimed": True, "false": false}


FOUND = {
    "goddard": {
        "default": [verdict(100), verdict(400), verdict(None, "no minimum")],
        "slsqp": [verdict(50, seconds=2.0)],
    },
    "f8": {"default": [verdict(200)], "slsqp": [verdict(None, "infeasible")]},
    "glider": {"default": [verdict(None)]},
}


def test_the_profile_gives_each_problem_an_equal_part():
    (ax,) = figures.profile(FOUND).axes
    ours, peer = ax.lines
    assert ax.get_title() == "Optimal control: 3 problems" and peer.get_label().endswith("on 2)")
    assert list(ours.get_xdata()) == [1, 100, 200, 400, 1000]
    np.testing.assert_allclose(ours.get_ydata(), np.array([0, 1, 4, 5, 5]) * 100 / 9)
    assert peer.get_ydata()[-1] == pytest.approx(100 / 3)


def test_tables_show_our_false_successes_and_a_peer_that_wins():
    false, summary = words(tables.false_successes(FOUND)), tables.summarise(FOUND)
    assert "| gpcbo, default | 3 | 5 | 3 | 5 | 1 | Goddard (no minimum, 1 of 3) |" in false
    assert "| SLSQP | 2 | 2 | 1 | 2 | 1 | F-8 (infeasible) |" in false
    wins = words(tables.wins(summary))
    assert "on 1 of 2 problems" in wins and "| Goddard | 2/3 | 400 | SLSQP: 50 | – |" in wins
    standings = words(tables.standings(summary, {("f8", "slsqp"): 7.0}))
    assert "| 1/1 | **50** | 2 |" in standings and "| 0/1, floor 7 | – | – |" in standings


def test_a_trace_is_judged_and_least_squares_meets_only_its_own_rivals(monkeypatch):
    monkeypatch.setattr(results, "stored", lambda name: None)
    run = {"evaluations": [1, 10, 100], "seconds": [1.0, 2.0, 3.0], "best": [9.0, 2.0, 1.0]}
    found = results.verdicts({"poisson": {"cbxpy": [run], "least_squares": [run]}}, {"poisson": 2})
    assert list(found["poisson"]) == ["cbxpy"]
    assert tables.summarise(found)["poisson"]["cbxpy"]["evaluations"] == 10
    assert list(results.best_at(run, "seconds", [0.5, 2.5, 9])) == [np.inf, 2, 1]
    assert results.cut(run, 99)["best"] == [9, 2]


def test_a_floor_is_marked_only_where_it_is_in_the_way(monkeypatch):
    tuned = {"bvp_1d": {"cbxpy": {"modes": 40}, "pycma_gp": {"modes": 98}, "pycma_nodal": {}}}
    monkeypatch.setattr(results.params, "load", lambda section, path: tuned)
    failed = [verdict(None)]
    floors = results.floors(
        {
            "bvp_1d": {"cbxpy": failed, "pycma_gp": failed, "pycma_nodal": failed},
            "track_add": {
                "bobyqa": [failed[0] | {"modes": 12}],
                "pycma": [failed[0] | {"modes": 3}],
            },
        }
    )
    assert list(floors) == [("bvp_1d", "cbxpy"), ("track_add", "pycma")]
    problem = catalogue.build("bvp_1d")
    reached = run_peer("lbfgs", problem, 10_000, 0, modes=40, central=True)["best"][-1]
    assert floors["bvp_1d", "cbxpy"] == pytest.approx(reached, rel=1e-2)
