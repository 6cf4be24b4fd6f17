"""A notebook that has been edited by hand runs to its end, and shows what came of the edit.

Cells run in an IPython shell inside this process, with small budgets and no figure drawn.
"""

import functools
import json
import re
import subprocess
from itertools import takewhile
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from IPython.core.interactiveshell import InteractiveShell
from scipy.integrate import solve_bvp
from traitlets.config import Config

import gpcbo
from compendium import notebook, shepherd_report
from compendium.store import Store
from compendium.summary import summary

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
NOT_ASSERTED = "no accuracy is asserted"


@pytest.fixture
def shell(monkeypatch, tmp_path):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    config = Config(HistoryManager={"enabled": False})
    shell = InteractiveShell(config=config, ipython_dir=str(tmp_path))
    monkeypatch.setattr(notebook, "get_ipython", lambda: shell)
    yield shell
    shell.restore_sys_module_state()
    plt.close("all")


@pytest.fixture
def edit(shell, capsys):
    """Run a notebook with text replaced and parameters retyped. Gives its names and its output."""

    def run(name, replacements=(), **values):
        cells = nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4).cells
        text = "\0".join(cell.source for cell in cells if cell.cell_type == "code")
        for old, new in dict(replacements).items():
            assert old in text, f"{name} no longer has {old!r}"
            text = text.replace(old, new)
        for key, value in values.items():
            text, count = re.subn(rf"(?m)^{key} = .*?(?=\0|$)", f"{key} = {value!r}", text, count=1)
            assert count, f"{name} has no parameter {key}"
        for source in text.split("\0"):
            shell.run_cell(source).raise_error()
        printed = capsys.readouterr().out
        assert NOT_ASSERTED in printed
        return shell.user_ns, printed

    return run


def test_accuracy_is_asserted_only_for_a_notebook_as_committed(shell, tmp_path, monkeypatch):
    first = "from compendium.notebook import as_written, begin\nstore = begin(globals())"
    sources = ["tau = 0.5\noutput = None", first, "a = 1", "b = 2", "check = as_written(globals())"]
    cells = [nbformat.v4.new_code_cell(source) for source in sources]
    cells[0].metadata.tags = ["parameters"]
    (tmp_path / "notebooks").mkdir()
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "notebooks" / "mine.ipynb")
    monkeypatch.setattr(notebook, "ROOT", tmp_path)

    def asserted(run):
        for source in run:
            shell.run_cell(source).raise_error()
        return shell.user_ns["check"]

    assert not asserted(sources)  # there is no commit yet
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (
        ["init"],
        ["add", "notebooks"],
        [*author, "commit", "--no-gpg-sign", "-m", "a"],
    ):
        subprocess.run(["git", *command], cwd=tmp_path, check=True, capture_output=True)
    assert asserted(sources) and asserted(sources[2:])  # cells may be run again
    assert asserted(["tau = 0.5\noutput = 'elsewhere'", *sources[1:]])
    assert not asserted(["tau = 0.6\noutput = None", *sources[1:]])
    assert not asserted([*sources[:2], "a = 3", *sources[3:]])
    assert not asserted([*sources[:2], *sources[3:]])
    assert not asserted([*sources[:3], "a += 1", *sources[3:]])


def test_random_functions_with_pins_between_the_nodes(edit):
    names, _ = edit("01_gp_samples", nodes=20, nu=1.5)
    assert names["many"].shape == (4000, 20) and names["gap"] > 1e-8


def test_a_pendulum_in_place_of_the_line_is_what_gets_solved(edit):
    change = {"order=2) + u)": "order=2) + np.sin(u))"}
    names, printed = edit(
        "02_bvp_1d", change, nodes=21, iterations=120, agents=50, variant_iterations=5
    )
    x = names["x"]
    pendulum = solve_bvp(
        lambda x, y: [y[1], -np.sin(y[0])], lambda a, b: [a[0], b[0] - 2], x, [x, x], tol=1e-6
    ).sol(x)[0]
    assert "not the paper's problem" in printed and names["known"].elements is None
    assert np.abs(names["known"].u - pendulum).max() < 1e-4
    assert (
        np.abs(names["free"][0].u - pendulum).max() < 0.02 < np.abs(pendulum - 2 * np.sin(x)).max()
    )


def test_poisson_with_few_iterations_another_kernel_and_another_pin(edit):
    change = {"pins = PINS_2D": "pins = ([[0.5, 0.5]], [1.0])"}
    small = dict(nodes=9, iterations=20, pinned_iterations=5, agents=100, repeats=2)
    names, _ = edit("03_poisson", change, nu=1.5, length_scale=0.5, **small)
    assert (names["gp"].kernel.nu, names["gp"].kernel.length_scale) == (1.5, 0.5)
    assert (names["known"].name, names["plate"].name) == ("exact", "L-BFGS")
    assert names["free"][1].evaluations == 2101
    assert names["pinned"][0].u[4, 4] == pytest.approx(1)


def test_a_fifth_power_moves_the_answer_and_the_reference(edit):
    small = dict(nodes=7, iterations=100, start_scale=1.0)
    names, _ = edit("04_nonlinear_poisson", {"u**3": "u**5"}, **small)
    run, bowl = names["runs"][0], names["paraboloid"](*names["grid"].coordinates)
    assert names["cost"](names["known"].u[None]) < 1e-6
    assert run.error < 0.05 and np.abs(run.u - bowl).max() > 0.3


@pytest.mark.parametrize(
    "term",
    ["np.abs(residual[:, 1:-1, 1:-1])", "residual[:, 1:-1, 1:-1]"],
    ids=["hundreds of kinks", "no minimum"],
)
def test_a_cost_that_descent_cannot_finish_has_no_reference(edit, term):
    change = {"residual[:, 1:-1, 1:-1] ** 2": term}
    names, printed = edit("04_nonlinear_poisson", change, nodes=17, iterations=20)
    assert "there is no reference" in printed and np.isnan(names["runs"][0].error)


def test_noise_on_another_equation(edit):
    small = dict(nodes=15, poisson_nodes=5, iterations=5, seeds=[3], noise_ratios=[1.0])
    names, _ = edit("05_noise", {"order=2) + u)": "order=2) - u)"}, **small)
    x = names["x"]
    assert np.abs(names["known"]["bvp_1d"].u - 2 * np.sinh(x) / np.sinh(x[-1])).max() < 1e-3


def test_a_smaller_flock_reaches_the_swarm(edit, monkeypatch):
    monkeypatch.setattr(
        shepherd_report, "animation", functools.partial(shepherd_report.animation, frames=2)
    )
    change = {"Shepherd(steps=nodes)": "Shepherd(sheep=20, steps=nodes)", ": 100,": ": 10,"}
    names, printed = edit("06_shepherd", change, nodes=25, one_variance_iterations=2)
    (live,) = names["live"]
    assert "of another instance" in printed and list(names["found"]) == ["gd", "live"]
    flock = gpcbo.problems.Shepherd(sheep=20, steps=25)
    assert names["metrics"]["live"]["mean"] == pytest.approx(flock.cost_reference(live["u"]))
    assert names["metrics"]["live"]["kernel_error"] < 1e-5


def test_another_initial_value_problem_and_another_energy(edit):
    change = {"1 - u**3": "1 - u", "- value**2": "+ value**2"}
    names, printed = edit("10_ivp_and_energy", change, nodes=41, iterations=5)
    assert np.abs(names["known"]["Stable"].u - (1 - np.exp(-names["t"]))).max() < 1e-3
    assert "(2 sin x) is no minimiser" in printed
    x = names["x"]
    assert np.abs(names["known"]["Energy"].u - 2 * np.sinh(x) / np.sinh(x[-1])).max() < 1e-3


def test_open_questions_with_one_seed_and_one_alpha(edit):
    small = dict(step_counts=[4, 8, 16], swarm_sizes=[4, 8], meshes=[9, 17, 33], iterations=3)
    names, _ = edit("11_open_questions", nodes=9, nu=1.5, seeds=[7], alphas=[1.0], **small)
    assert names["gp"].kernel.nu == 1.5 and names["gap"] < 1e-9
    assert np.isfinite(names["fits"]["mesh", 1.0]["rate"])


VARIANTS = """
from dataclasses import replace

from gpcbo import Method, Swarm


class RandomSearch(Method):
    def start(self, cost, gp, rng):
        return self.step(Swarm([], [], gp.mean), cost, gp, rng)

    def step(self, swarm, cost, gp, rng):
        agents = swarm.consensus + 0.01 * gp.noise(5, rng)
        costs = cost(agents)
        return Swarm(agents, costs, agents[costs.argmin()])


def unchanged(tuned):
    return replace(tuned)
"""
TINY = {
    "02_bvp_1d": dict(nodes=12, agents=10, iterations=4),
    "03_poisson": dict(nodes=6, agents=10, iterations=4, pinned_iterations=4),
    "04_nonlinear_poisson": dict(nodes=6, agents=10, iterations=4),
    "05_noise": dict(nodes=12, poisson_nodes=5, agents=10, iterations=4, seeds=[0]),
    "10_ivp_and_energy": dict(nodes=12, agents=10, iterations=4),
    "11_open_questions": dict(
        nodes=9, agents=10, step_counts=[4, 8, 16], swarm_sizes=[4, 8], meshes=[9, 17], iterations=4
    ),
}


@pytest.fixture
def metrics_with(edit, monkeypatch, tmp_path):
    """Run a notebook with a ``method`` from a user's file, and give its metrics, without times."""
    (tmp_path / "mine.py").write_text(VARIANTS)
    monkeypatch.setattr(Store, "figure", lambda *_: None)

    def without_times(values):
        return {key: value for key, value in values.items() if key != "seconds"}

    def run(name, method):
        edit(name, method=method, output="out", **TINY[name])
        return json.loads(Path("out/metrics.json").read_text("utf-8"), object_hook=without_times)

    return run


def without_variant(values):
    if not isinstance(values, dict):
        return values
    kept = [key for key in values if key != "beside" and not key.startswith("Variant")]
    return {key: without_variant(values[key]) for key in kept}


@pytest.mark.parametrize("name", TINY)
def test_a_method_that_is_no_cbo_is_set_beside_algorithm_1(metrics_with, name):
    both = metrics_with(name, "mine.py:RandomSearch")
    assert "Variant RandomSearch" in json.dumps(both)
    assert without_variant(both) == metrics_with(name, "cbo")


def test_a_variant_has_the_seeds_and_the_budget_of_algorithm_1(metrics_with):
    same = metrics_with("04_nonlinear_poisson", "mine.py:unchanged")
    assert same["beside"] == {"Variant unchanged": same["seeds"]}
    other = metrics_with("04_nonlinear_poisson", "mine.py:RandomSearch")
    assert other["beside"]["Variant RandomSearch"]["evaluations"] == [51]
    assert "| out: Variant RandomSearch " in summary(Path())


def test_modal_cbo_has_the_seeds_and_the_budget_of_algorithm_1_and_keys_of_its_own(
    edit, monkeypatch
):
    monkeypatch.setattr(Store, "figure", lambda *_: None)
    edit("04_nonlinear_poisson", nodes=6, iterations=9, seed=3, repeats=2, output="out")
    metrics = json.loads(Path("out/metrics.json").read_text("utf-8"))
    problem = gpcbo.problems.nonlinear_poisson(6)
    swarms = gpcbo.ModalCBO().steps(problem.cost, problem.gp, rng=4)
    *_, last = takewhile(lambda swarm: swarm.nfev <= 50 * 10, swarms)
    with np.load("out/solution.npz") as stored:
        np.testing.assert_allclose(stored["u_modal"][1], last.consensus, atol=1e-10)
        assert problem.cost(stored["u_seeds"]) == pytest.approx(metrics["seeds"]["cost"])
    assert metrics["modal"]["seed"] == metrics["seeds"]["seed"] == [3, 4]
    assert "beside" not in metrics and metrics["modal"]["cost"] != metrics["seeds"]["cost"]


def test_the_shepherd_takes_a_variant_as_an_object(edit, monkeypatch):
    monkeypatch.setattr(
        shepherd_report, "animation", functools.partial(shepherd_report.animation, frames=2)
    )
    change = {
        'method = "cbo"': "method = lambda tuned: replace(tuned, agents=5)",
        ": 100,": ": 10,",
    }
    names, _ = edit("06_shepherd", change, nodes=10, one_variance_iterations=2)
    (ours,), (theirs,) = names["found"]["live"], names["found"]["variant_live"]
    assert ours["nfev"][-1] == theirs["nfev"][-1] and len(theirs["nfev"]) == 2 * len(ours["nfev"])
    assert "Variant unnamed, short run" in names["results"].data


@pytest.fixture
def hurried(monkeypatch):
    """The solvers stop long before they converge."""
    for name in ("minimize", "least_squares", "solve", "posterior"):
        solver = getattr(gpcbo, name)
        capped = lambda *a, solver=solver, **k: solver(*a, **k | {"max_evals": 200})  # noqa: E731
        monkeypatch.setattr(gpcbo, name, capped)


GALLERY = {
    "initial_value": {"+ 1.04 * u": "+ np.sin(u)"},
    "robin": {'.robin("right", 0, a=3, b=1)': '.neumann("right", 0)'},
    "periodic": {"+ np.exp(3 * np.sin(x))": "+ 2"},
    "l_shape": {"** 2) - u": "** 2) - 2 * u", "refined(3)": "refined(1)"},
    "hanging_chain": {"length, 4, 4": "length, 3, 3"},
    "obstacle": {"ball = (1": "ball = 0.5 + (1", "2.5, 25)": "2.5, 9)"},
    "bryson_denham": {"= 1 / 9, [0, -1]": "= 1 / 5, [0, -1]"},
    "pde_control": {"@ T) ** 3": "@ T)", "refined(3)": "refined(2)", "0, 1, 9": "0, 1, 4"},
    "eigenvalue": {"2 * q * np.cos(2 * x)": "2 * q * np.cos(x)"},
    "minimum_time": {"0], 2  #": "0], 1  #", "compiled=True": "compiled=False", "= 10000": "= 200"},
    "coefficient": {"10 * h**2": "12 * h**2"},
}


@pytest.mark.parametrize("name", GALLERY)
def test_the_gallery_leaves_out_a_reference_that_no_longer_applies(edit, hurried, name):
    names, printed = edit(f"gallery/{name}", GALLERY[name])
    assert "no longer applies" in printed and np.isnan(names["error"])


def test_the_gallery_keeps_a_reference_that_still_applies(edit, hurried):
    names, printed = edit("gallery/robin", {"Matern()": "Matern(3.5)"}, seed=1)
    assert "no longer applies" not in printed and np.isfinite(names["error"])


def test_a_softer_equation_has_its_solutions_checked_anew(edit):
    change = {"1, 151": "1, 41", "epsilon = 0.01": "epsilon = 0.5"}
    names, _ = edit("gallery/many_solutions", change, max_evals=1500)
    assert names["solutions"] and names["error"] < 1e-3


def test_a_pulse_with_fewer_shots_and_a_weaker_drive(edit):
    names, _ = edit("gallery/pulse", {"(-0.6, 0.6)": "(-0.1, 0.1)"}, shots=10, evaluations=200)
    assert np.abs(names["result"].x).max() <= 0.1 and names["error"] > 0.05
    assert np.allclose(names["readings"], names["readings"].round(1))


def test_the_template_with_another_problem(edit, hurried):
    names, _ = edit("template", {"[0, 1], [0, 1]": "[0, 1], [0, 5]"})
    assert names["result"].x[-1] == pytest.approx(5) and names["distance"] >= 4 - 1e-9
