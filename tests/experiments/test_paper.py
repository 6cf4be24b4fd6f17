"""What watches and judges the paper's runs, and the verdict that is made of them."""

import base64
import io
import json
import re
import shutil
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import stats

from compendium import bvp, bvp_figures, params, shepherd_descent, verdict
from compendium.dependencies.closure import Project
from compendium.paper import rates, reference, report, slider, terms
from compendium.paper.history import Stop, evaluations
from compendium.paper.record import Recorder, effective_agents, frozen_from
from compendium.paper.trace import Trace
from compendium.store import Store
from compendium.tables import interval
from gpcbo import CBO, GP, Matern, Method, Swarm, iterate, minimize, problems
from gpcbo.references import fem

ROOT = Path(__file__).parents[2]
STORED = ROOT / "paper_figures"
STAGE_SCRIPTS = ("run", "shepherd_runs", "shepherd_descent", "verdict")


def traced(problem):
    with Trace(problem.cost, problem.gp, 1.0) as trace:
        options = {"alpha": 1.0, "max_iter": 5, "rng": 0, "callback": trace}
        result = minimize(problem.cost, problem.gp, method="cbo", **options)
    return result, trace.record(result, problem.exact)


def test_a_trace_sees_a_violation_that_the_projection_hides(monkeypatch):
    problem = problems.bvp_1d(15)
    result, run = traced(problem)
    alone = minimize(problem.cost, problem.gp, method="cbo", alpha=1.0, max_iter=5, rng=0)
    assert run.violation < 1e-12 and np.array_equal(result.x, alone.x)

    noise = problem.gp.noise
    monkeypatch.setattr(problem.gp, "noise", lambda *a, **k: noise(*a, **k) + 1e-3)
    result, run = traced(problem)
    assert run.violation > 1e-4 and problem.gp.violation(result.swarm) < 1e-12


def recorded(method, problem, budget):
    with Recorder(method, problem.cost, problem.gp, budget) as recorder:
        for swarm in method.steps(problem.cost, problem.gp, rng=0):
            recorder.add(swarm)
            if recorder.stop:
                break
    return recorder.record(problem.exact)


@pytest.mark.parametrize(
    ("noise_scale", "stop"), [(None, Stop.BUDGET), (1e-3, Stop.COLLAPSED), (1e9, Stop.BLOWN_UP)]
)
def test_the_loop_ends_and_counts_as_minimize_does(noise_scale, stop):
    line = problems.bvp_1d(15)
    method = CBO(agents=10, alpha=1.0, tau=1.0, noise_scale=noise_scale)
    run = recorded(method, line, evaluations(10, 30))
    released = bvp.record(line, method, 30, 0)
    assert run.message is stop
    assert (run.evaluations, run.violation) == (released.evaluations, released.violation)
    np.testing.assert_array_equal(run.u, released.u)
    for key, expected in released.history.items():
        np.testing.assert_array_equal(run.history[key], expected)


@pytest.mark.parametrize("problem", [problems.bvp_1d(15), problems.poisson(6)], ids=["1-D", "2-D"])
def test_the_slider_shows_the_run_and_needs_nothing_from_outside(problem):
    method = CBO(agents=20)
    run = recorded(method, problem, evaluations(20, 20))
    assert [moment.nit for moment in run.moments] == [0, 1, 2, 4, 8, 15, 20]
    eighth = next(islice(method.steps(problem.cost, problem.gp, rng=0), 8, None))
    np.testing.assert_array_equal(run.moments[4].agents, eighth.agents[:10])

    page = slider.swarm(run).data
    without_script, script = page.split("<script>")
    pictures = re.compile(r'data:image/png;base64,([^"]+)')
    frames = pictures.findall(script)
    assert pictures.findall(without_script) == [frames[0], frames[3], frames[-1]]
    below_the_title = {
        np.asarray(Image.open(io.BytesIO(base64.b64decode(frame))).convert("L"))[40:].tobytes()
        for frame in frames
    }
    assert len(below_the_title) == 7
    assert "//" not in pictures.sub("", page) and len(page) < 250_000


class Shifted(Method):
    """Evaluates ``size`` copies of the mean plus 1, which breaks the conditions."""

    def __init__(self, size):
        self.size = size

    def start(self, cost, gp, rng):
        agents = np.tile(gp.mean + 1, (7, 1))
        return Swarm(agents, cost(agents), gp.mean + 1)

    def step(self, swarm, cost, gp, rng):
        if self.size:
            cost(swarm.agents[: self.size])
        return swarm


def test_another_method_keeps_the_budget_and_is_watched_without_its_help():
    line = problems.bvp_1d(15)
    run = recorded(Shifted(3), line, budget=50)
    assert run.spent[-1] == 49 and run.message is Stop.BUDGET  # though its swarm is one point
    assert run.violation == pytest.approx(1)
    assert report.measure(run)["share_just_best"] is None
    assert recorded(Shifted(0), line, budget=50).message is Stop.BUDGET


@pytest.mark.parametrize(
    "changes", [{}, {"noise": "anisotropic"}, {"norm": "H2"}, {"noise_scale": 0.0}], ids=str
)
def test_the_papers_terms_give_the_same_run(changes):
    line = problems.bvp_1d(15)

    def conditioned(variance):
        return GP(line.gp.domain, Matern(variance=variance)).condition([0, np.pi / 2], [0, 2])

    def tenth(method, gp):
        return next(islice(method.steps(line.cost, gp, rng=0), 10, None)).agents

    gp = conditioned(4.0)
    ours = CBO(agents=10, alpha=0.1, lam=0.5, tau=0.6, start_scale=0.25, **changes)
    found = terms.of(ours, gp)
    printed = replace(ours, lam=found["lam"], tau=found["tau"], start_scale=1, noise_scale=1)
    assert found["sigma"] == 0.5
    np.testing.assert_allclose(tenth(printed, conditioned(0.25)), tenth(ours, gp), atol=1e-10)


def test_the_paper_imports_the_core_alone():
    notebooks = [*ROOT.glob("notebooks/0[1-6]_*.ipynb"), *ROOT.glob("notebooks/1[01]_*.ipynb")]
    scripts = [ROOT / "compendium" / f"{name}.py" for name in STAGE_SCRIPTS]
    assert len(notebooks) == 8
    for start in notebooks + scripts:
        assert outside_the_core(start) == [], start.name
    assert outside_the_core(ROOT / "compendium" / "bvp.py")  # which calls minimize


def outside_the_core(start):
    files = Project().code([str(start)])
    return [name for name in files if name.startswith(("gpcbo/solvers", "gpcbo/_released"))]


def test_a_swarm_that_collapses_at_once_is_not_called_moving():
    run = bvp.record(problems.bvp_1d(15), CBO(tau=1.0, noise_scale=1e-3), 100, 0)
    assert len(run.history["cost"]) < 25 and run.ending == "frozen"


def test_effective_sample_size():
    assert effective_agents(np.array([3.0, 3.0, 3.0, 99.0]), 10) == pytest.approx(3)
    assert effective_agents(np.array([0, np.log(2), np.inf]), 1) == pytest.approx(1.5**2 / 1.25)


def test_a_swarm_is_frozen_only_if_it_stays_narrow_and_its_cost_flat():
    spread, flat = np.r_[np.ones(10), 1e-3, 1, np.full(50, 1e-3)], np.ones(62)
    assert frozen_from(spread, flat) == 12
    assert frozen_from(spread, np.r_[2 * flat[:20], flat[20:]]) == 20
    assert frozen_from(spread, 0.99 ** np.arange(62)) is None
    assert frozen_from(np.r_[spread[:-1], 0.5], flat) is None


def test_rates_and_their_intervals():
    sizes, exponents = np.array([1, 2, 8]), np.array([0.4, 0.5, 0.9])
    fit = rates.fit(sizes, 3 * sizes ** exponents[:, None])
    low, high = stats.ttest_1samp(exponents, 0).confidence_interval()
    assert list(fit.values()) == pytest.approx([0.6, (high - low) / 2, 0.4, 0.9, True])
    assert rates.words(rates.fit(sizes, [[1e-8, 1, 1]])) == "no power law"
    assert np.isnan(interval([1.0])[1])


def test_the_papers_problem_is_recognised_whatever_the_kernel():
    line = problems.bvp_1d(15)
    free = GP(line.gp.domain, Matern(1.5))
    assert reference.poses(line.cost, free.condition([0, np.pi / 2], [0, 2]), line)
    assert not reference.poses(line.cost, free.condition([0, np.pi / 2], [0, 2.001]), line)
    assert not reference.poses(line.cost, line.gp.condition(1, 1), line)
    assert not reference.poses(lambda u: line.cost(u) + 1e-3 * u[:, 3], line.gp, line)


def test_the_helpers_of_released_notebooks_still_work(tmp_path):
    run = bvp.record(problems.poisson(6), CBO(agents=10), 3, 0, noise_ratio=1.0)
    text = bvp.conclude(run, bvp.compare(run, fem.poisson, target=1.0), Store(tmp_path)).data
    assert (
        f"{np.abs(np.load(tmp_path / 'solution.npz')['u'] - run.problem.exact).max():.1e}" in text
    )
    assert bvp_figures.convergence(run).axes and bvp_figures.surfaces(run, "Exact").axes


def test_descent_starts_from_the_swarms_own_first_agents():
    cbo = params.load("shepherd.cbo", path=ROOT / "params.yaml")
    settings = params.load("shepherd_descent", path=ROOT / "params.yaml")
    flock, batches = problems.Shepherd(steps=10), []
    gp = flock.gp(settings["nu"], length_scale=cbo["length_scale"])

    def cost(u):
        batches.append(u.copy())
        return (u**2).sum(axis=(1, 2))

    options = {key: cbo[key] for key in ("agents", "start_scale")}
    list(iterate(cost, gp, method="cbo", max_iter=1, rng=3, **options))
    starts = shepherd_descent.first_swarm(flock, 3, settings)
    np.testing.assert_allclose(np.vstack(batches)[: cbo["agents"]], starts)


def test_the_verdict_is_that_of_the_stored_metrics_and_follows_them(tmp_path):
    def row(page, words):
        (line,) = [line for line in page.splitlines() if words in line]
        return line

    page = verdict.verdict(STORED)
    assert page == (STORED / "verdict.md").read_text(encoding="utf-8")
    found = {name: tmp_path / name / "metrics.json" for name in verdict.EXPERIMENTS}
    for name, path in found.items():
        path.parent.mkdir()
        shutil.copy(STORED / name / "metrics.json", path)
    flock, square = (json.loads(found[name].read_text("utf-8")) for name in ("shepherd", "poisson"))
    flock["cbo_nu05"]["costs_refined"] = [1000, 1010, 1020, 1030, 1040]
    square["seeds"]["max_error"][0] = 0.5
    square["equivalence"]["gap"] = 0.1
    found["shepherd"].write_text(json.dumps(flock), "utf-8")
    found["poisson"].write_text(json.dumps(square), "utf-8")
    other = verdict.verdict(tmp_path)
    assert row(page, "has one variance for").endswith("**Yes** |")
    assert row(other, "has one variance for").endswith("**In part** |")
    assert "| 3543 | 0.0005081 | 3 " in row(page, "| Shepherd, ν = 0.5 |")
    assert row(other, "slightly better").endswith("**Yes** |")
    assert row(other, "what gradients cannot").endswith("**Yes** |")
    assert row(other, "solves Poisson's").endswith("**In part** |")
    assert "in 25 of 25 runs" in row(page, "1. Algorithm 1")
    assert "in 24 of 25 runs" in row(other, "1. Algorithm 1")
    assert page.index("what gradients cannot") > page.index("## Our own questions")
