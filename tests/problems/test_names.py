"""The names that are imported on first use, and what an editor knows of them."""

import ast
import doctest
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from completions import offered

import gpcbo
from gpcbo import Control, problems
from gpcbo.problems.control import StepOptions

ROOT = Path(__file__).parents[2]
PAPER = """
import sys
from gpcbo.problems import Problem, Shepherd, bvp_1d, nonlinear_poisson, poisson
from gpcbo.references import descent, fem, lbfgs

bvp_1d(), poisson(5), nonlinear_poisson(5), Shepherd().gp()
print(*sys.modules)
"""


def imported_for_editors(package):
    """What the imports under the package's ``if TYPE_CHECKING:`` would bind, by name."""
    tree = ast.parse(Path(package.__file__).read_text("utf-8"))
    (block,) = (node for node in tree.body if isinstance(node, ast.If))
    bound = {}
    exec(compile(ast.Module(block.body, []), package.__file__, "exec"), {}, bound)
    return bound


@pytest.mark.parametrize("name", ["gpcbo", "gpcbo.problems"])
def test_editors_are_told_of_the_names_that_a_program_finds(name):
    package = import_module(name)
    assert imported_for_editors(package) == {each: getattr(package, each) for each in dir(package)}


def test_problems_and_their_members_are_completed():
    assert offered("gpcbo.problems.") >= set(problems.__all__)
    assert offered("gpcbo.problems.poisson().ex") == {"exact"}
    assert offered("gpcbo.problems.glider(sub") >= {"substeps="}
    for name in "glider", "geodesic", "mathieu":
        options = offered(f"gpcbo.problems.{name}().run(max_")
        assert options == {"max_evals=", "max_iter=", "max_time="}


def test_the_typed_steps_are_the_keywords_that_a_problem_leaves_open():
    posed = {"running", "terminal", "final_time", "components"}
    assert set(StepOptions.__annotations__) == set(Control.__init__.__kwdefaults__) - posed


@pytest.mark.parametrize("name", ["stirred_tank", "lin_stadtherr", "Shepherd"])
def test_the_examples_that_are_skipped_for_their_compilation(name):
    runner = doctest.DocTestRunner()
    skipped = 0
    for test in doctest.DocTestFinder().find(getattr(problems, name), globs={}):
        for example in test.examples:
            skipped += example.options.pop(doctest.SKIP, False)
        runner.run(test)
    assert skipped and not runner.failures


def test_an_unknown_problem_is_named():
    with pytest.raises(AttributeError, match="poison"):
        _ = gpcbo.problems.poison


def test_the_papers_problems_and_references_load_no_solver():
    loaded = subprocess.check_output([sys.executable, "-c", PAPER], cwd=ROOT, text=True).split()
    assert "gpcbo.problems.shepherd.model" in loaded
    assert "gpcbo.solvers" not in loaded
