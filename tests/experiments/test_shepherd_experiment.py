"""The shepherd's pipeline stages and their report."""

import io
import subprocess
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from compendium import shepherd_descent, shepherd_report, shepherd_runs
from compendium.checkpoints import CHECKPOINTS
from compendium.paper.variant import Variant
from gpcbo import minimize
from gpcbo.problems import Shepherd

SETTINGS = shepherd_runs.SETTINGS | {"iterations": 10, "agents": 4, "alpha": 0.01}
STORED = Path(__file__).parents[2] / "paper_figures" / "shepherd" / "solution.npz"


@pytest.fixture
def calls(monkeypatch, tmp_path):
    """The batches evaluated, after a stage that Ctrl-C has ended in its eighth."""
    monkeypatch.chdir(tmp_path)
    cost, batches = Shepherd.cost, []

    def counted(self, u):
        if self.steps > 100:  # the costs at Δt/4 are no part of the search
            return cost(self, u)
        batches.append(len(u))
        if len(batches) == 8:
            raise KeyboardInterrupt
        return cost(self, u)

    monkeypatch.setattr(Shepherd, "cost", counted)
    with pytest.raises(KeyboardInterrupt):
        shepherd_runs.stage(0.5, 7, SETTINGS, Path("runs"))
    assert not Path("runs").exists()
    assert len(list(CHECKPOINTS.iterdir())) == 1
    return batches


def test_an_interrupted_stage_resumes_and_tidies_up(calls):
    shepherd_runs.stage(0.5, 7, SETTINGS, Path("runs"))
    assert sum(calls[8:]) < 25  # of 45
    assert not list(CHECKPOINTS.iterdir())
    resumed = shepherd_runs.stored(0.5, 7, SETTINGS, "runs")
    for name, expected in shepherd_runs.solve(0.5, 7, SETTINGS).items():
        assert_array_equal(resumed[name], expected)


def test_other_settings_start_afresh_and_are_told_apart(calls):
    shepherd_runs.stage(0.5, 7, SETTINGS | {"tau": 0.5}, Path("runs"))
    assert sum(calls[8:]) == 45
    assert not list(CHECKPOINTS.iterdir())
    with pytest.raises(ValueError, match="other settings"):
        shepherd_runs.stored(0.5, 7, SETTINGS, "runs")


def test_a_run_is_that_of_minimize():
    flock = Shepherd()
    gp = flock.gp(nu=0.5)
    result = minimize(flock.cost, gp, method=shepherd_runs.tuned(SETTINGS, gp), max_iter=10, rng=7)
    run = shepherd_runs.solve(0.5, 7, SETTINGS)
    assert_array_equal(run["u"], result.x)
    for name in "nfev", "best", "spread":
        assert_array_equal(run[name], result.history[name].astype(run[name].dtype))


def test_a_run_keeps_the_cost_of_its_consensus_at_a_quarter_of_the_step():
    flock = Shepherd()
    gp = flock.gp(nu=0.5)
    swarms = islice(shepherd_runs.tuned(SETTINGS, gp).steps(flock.cost, gp, rng=7), 11)
    consensus = {swarm.nfev: swarm.consensus for swarm in swarms}
    run = shepherd_runs.solve(0.5, 7, SETTINGS)
    assert list(run["refined_nfev"]) == [4, 8, 12, 16, 20, 24, 32, 40, 45]
    expected = flock.cost_refined([consensus[4], consensus[32], consensus[44]])
    assert run["refined"][[0, 6, 8]] == pytest.approx(expected, rel=1e-5)


def test_descent_from_many_starts_keeps_that_cost_of_its_best_control():
    flock = Shepherd(sheep=5, steps=10)
    settings = shepherd_descent.SETTINGS | {"starts": 6, "iterations": 3}
    run = shepherd_descent.solve(flock, 0, settings)
    assert flock.cost_reference(run["u"]) == pytest.approx(run["ends"].min())
    assert run["refined"][-1] == pytest.approx(flock.cost_refined(run["u"]), rel=1e-5)
    assert_array_equal(np.diff(run["refined"]) != 0, np.diff(run["best"]) != 0)


def test_modal_cbo_resumes_to_the_same_bits(calls):
    modal, settings = Variant("gpcbo:ModalCBO"), SETTINGS | {"agents": 50}
    calls.clear()
    with pytest.raises(KeyboardInterrupt):
        shepherd_runs.stage(0.5, 7, settings, Path("modal"), modal)
    shepherd_runs.stage(0.5, 7, settings, Path("modal"), modal)
    resumed = shepherd_runs.stored(0.5, 7, settings, "modal", modal)
    for name, expected in shepherd_runs.solve(0.5, 7, settings, variant=modal).items():
        assert_array_equal(resumed[name], expected)


VARIANT = """
from dataclasses import dataclass

import numpy as np

from gpcbo import Method, Swarm


@dataclass(frozen=True, eq=False)
class Cooling(Swarm):
    width: float = 1.0


class Drift(Method):
    def start(self, cost, gp, rng):
        memory = {"sum": 0 * gp.mean, "calls": 0, "scale": np.float32(0.3), "name": "drift"}
        return self.step(Cooling([], [], gp.mean, memory=memory), cost, gp, rng)

    def step(self, swarm, cost, gp, rng):
        swarm.memory["calls"] += 1
        age = swarm.memory["calls"] + swarm.nit + swarm.nfev
        size = swarm.width * swarm.memory["scale"] / age
        agents = swarm.consensus + swarm.memory["sum"] + size * gp.noise(2, rng)
        costs = cost(agents)
        best = agents[costs.argmin()]
        memory = swarm.memory | {"sum": swarm.memory["sum"] + 0.1 * best}
        return Cooling(agents, costs, best, memory=memory, width=0.9 * swarm.width)
"""


@pytest.fixture
def variant(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(VARIANT)
    return Variant("mine.py:Drift")


def test_a_variant_resumes_with_all_that_its_swarm_holds(calls, variant):
    calls.clear()
    with pytest.raises(KeyboardInterrupt):
        shepherd_runs.of_variant(variant, [0.5], [7], SETTINGS, "runs")
    ((resumed,),) = shepherd_runs.of_variant(Variant("mine.py:Drift"), [0.5], [7], SETTINGS, "runs")
    assert sum(calls) == 45 + 2  # the step that was interrupted is repeated
    for name, expected in shepherd_runs.solve(0.5, 7, SETTINGS, variant=variant).items():
        assert_array_equal(resumed[name], expected)


def test_the_stage_stores_a_variant_beside_algorithm_1_with_the_core_alone(variant, monkeypatch):
    Path("params.yaml").write_text(f"shepherd: {{cbo: {SETTINGS}}}")
    monkeypatch.setenv("PYTHONPATH", str(STORED.parents[2]))
    stage = ["-m", "compendium.shepherd_runs", "0.5", "7", "runs", "--method", "mine.py:Drift"]
    done = subprocess.run(
        [sys.executable, "-v", *stage], capture_output=True, text=True, check=True
    )
    assert "import 'gpcbo.cbo'" in done.stderr and "import 'gpcbo.solvers'" not in done.stderr
    assert [path.name for path in Path("runs").iterdir()] == ["variant_Drift_nu0.5_seed7.npz"]

    found = shepherd_runs.of_variant(variant, [0.5], [7], SETTINGS, "runs")[0][0]
    assert_array_equal(found["u"], shepherd_runs.solve(0.5, 7, SETTINGS, variant=variant)["u"])
    Path("mine.py").write_text(VARIANT.replace("0.9", "0.8"))
    with pytest.raises(ValueError, match="other code of the variant"):
        shepherd_runs.of_variant(Variant("mine.py:Drift"), [0.5], [7], SETTINGS, "runs")


def test_a_missing_setting_is_named():
    with pytest.raises(ValueError, match="lacks alpha"):
        shepherd_runs.solve(0.5, 0, {key: 1 for key in SETTINGS if key != "alpha"})


def test_report_of_a_cost_that_is_effort_alone():
    problem = Shepherd(sheep=3, weights=(0, 0, 1))
    u = np.multiply.outer([1, 2], np.tile([3, 4, 0, 0], (100, 1)))  # speeds 5 and 10 for 10 s
    metrics = shepherd_report.assess(problem, u, [1000, 3000], baseline=2500)
    text = shepherd_report.results_table({"ours": metrics}).data
    for cell in ("625.0", "75.00 %", "2,000", "250, 1000", "10.0", "**625.0**"):
        assert f"| {cell} " in text
    assert Image.open(io.BytesIO(shepherd_report.animation(problem, u[0], frames=3))).n_frames == 3


def test_the_figure_has_every_method_on_one_axis_and_ends_in_the_costs_of_the_table():
    flock = Shepherd()
    run = shepherd_runs.solve(0.5, 7, SETTINGS)
    without_history = {"u": np.zeros(flock.shape), "nfev": np.array([9])}
    found = {"gd": [without_history], "cbo_nu05": [run]}
    metrics = {key: shepherd_report.assess(flock, own[0]["u"], 1, 1) for key, own in found.items()}
    (ax,) = shepherd_report.costs(found, metrics, {key: key for key in found}).axes
    dots = [line.get_xydata()[0] for line in ax.lines if line.get_marker() == "o"]
    expected = [[9, flock.cost_refined(without_history["u"])], [45, flock.cost_refined(run["u"])]]
    np.testing.assert_allclose(dots, expected)
    longest = max(ax.lines, key=lambda line: len(line.get_xdata()))
    np.testing.assert_allclose(longest.get_xydata()[-1], expected[1], rtol=1e-5)


def test_modal_runs_are_read_from_beside_those_of_algorithm_1(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    assert shepherd_report.modal_runs(Shepherd(), SETTINGS, [7], "runs") == {}
    shepherd_runs.stage(0.5, 7, SETTINGS, Path("modal"), Variant("gpcbo:ModalCBO"))
    assert list(shepherd_report.modal_runs(Shepherd(), SETTINGS, [7], "runs")) == ["modal_nu05"]
    assert shepherd_report.modal_runs(Shepherd(sheep=20), SETTINGS, [7], "runs") == {}
    with pytest.raises(ValueError, match="other settings"):
        shepherd_report.modal_runs(Shepherd(), SETTINGS | {"iterations": 20}, [7], "runs")


@pytest.mark.parametrize("name", ["cbo_nu05", "cbo_nu25"])
def test_stored_runs_match_the_reduction_in_the_paper(name):
    cost = Shepherd().cost_reference
    with np.load(STORED) as controls:
        assert controls[name].shape == (5, 100, 4)
        assert cost(controls[name]).mean() <= (1 - 0.275) * cost(controls["gd"])
