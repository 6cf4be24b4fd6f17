"""What an editor offers for the solvers' options and the result's members."""

import dataclasses
import inspect

import pytest
from completions import offered
from runs import cost, make_gp

from gpcbo import Result, iterate, minimize, posterior
from gpcbo.solvers.methods import METHODS, named
from gpcbo.solvers.options import MethodOptions, Options
from gpcbo.solvers.run.outcome import Iteration


def test_the_typed_options_are_those_that_are_taken():
    own = {field.name for name in METHODS for field in dataclasses.fields(named(name))}
    assert set(MethodOptions.__annotations__) == own - {"agents"}
    assert set(Options.__annotations__) == own | set(minimize.__kwdefaults__)


def test_the_typed_members_are_those_that_are_returned():
    draws = posterior(cost, make_gp(), max_iter=1, rng=0)
    of_control = {"steps", "rounds", "fine_violation"}
    assert set(inspect.get_annotations(Result)) - of_control == set(draws)
    assert set(inspect.get_annotations(Iteration)) == set(next(iterate(cost, make_gp())))


@pytest.mark.parametrize(
    "call",
    [
        "minimize(f, gp",
        "least_squares(f, gp",
        "solve(f, gp",
        "posterior(f, gp",
        "iterate(f, gp",
        "Optimizer(gp",
        "Control().minimize(gp",
    ],
)
def test_options_are_completed(call):
    assert offered(f"gpcbo.{call}, max_") == {"max_evals=", "max_iter=", "max_time="}


def test_members_are_completed():
    assert offered("gpcbo.solve(f, gp).best") == {"best_x", "best_fun"}
    assert offered("gpcbo.load(path).minima[0].conv") == {"converged"}
    assert offered("for step in gpcbo.iterate(f, gp):\n    step.spr") == {"spread"}
    assert offered("for swarm in gpcbo.CBO().steps(f, gp):\n    swarm.cons") == {"consensus"}
