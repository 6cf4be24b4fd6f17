"""The arguments that all solvers share: checked, and made into a run."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from gpcbo.domain.checks import (
    choice,
    flag,
    generator,
    integer,
    positive,
    real_array,
    refuse_large_swarm,
    suggest,
    warn,
)
from gpcbo.gp import GP
from gpcbo.solvers.contract import Method, Task, meets_contract
from gpcbo.solvers.methods import METHODS, name_of, named
from gpcbo.solvers.parallel.workers import Pool, open_pool
from gpcbo.solvers.run.constraints import as_constraints
from gpcbo.solvers.run.evaluate import Evaluator
from gpcbo.solvers.run.loop import Run
from gpcbo.solvers.run.objective import Objective, check_keywords
from gpcbo.solvers.run.parameters import as_parameters
from gpcbo.solvers.run.progress import watched
from gpcbo.solvers.run.space import Space
from gpcbo.solvers.run.status import Limits
from gpcbo.solvers.storage.checkpoint import Checkpoint
from gpcbo.solvers.storage.identity import seed
from gpcbo.solvers.storage.journal import Journal, Snapshot
from gpcbo.solvers.storage.settings import digest

DEFAULT_EVALS = 200_000  # so that a run with no limit of its own still ends
MAX_ESS = 10_000_000  # the draws of a larger sample would not fit in memory
LONGEST_WAIT = threading.TIMEOUT_MAX / 2  # seconds: a longer one overflows the system's clock
ELSEWHERE = {  # what other libraries call our options
    "seed": "rng",
    "random_state": "rng",
    "popsize": "agents",
    "maxfev": "max_evals",
    "max_nfev": "max_evals",
    "n_jobs": "workers",
    "timeout": "eval_timeout",
    "disp": "progress",
    "verbose": "progress",
}
NOT_FOR_SAMPLING = {
    "constraints": "make them conditions of the GP or bounds, or return NaN where one is broken",
    "jac": "it uses no gradient, so leave that out",
    "target": "it seeks no low cost. Set its length by ess=, max_evals= or max_time=",
}


@dataclass(frozen=True)
class Arguments:
    """The keywords of ``minimize``, which documents them, as the user gave them."""

    args: Any = ()
    parameters: Any = None
    prior: Any = False
    method: Any = "adaptive"
    agents: Any = None
    max_evals: Any = None
    max_iter: Any = None
    max_time: Any = None
    target: Any = None
    bounds: Any = None
    constraints: Any = ()
    constraint_tol: Any = 1e-6
    x0: Any = None
    jac: Any = None
    rng: Any = None
    callback: Any = None
    vectorized: Any = True
    workers: Any = None
    eval_timeout: Any = None
    checkpoint: Any = None
    progress: Any = None


SHARED = tuple(field.name for field in dataclasses.fields(Arguments))


def function(fun: Any) -> Callable:
    """Check a solver's first argument."""
    if not callable(fun):
        raise TypeError(f"The cost or residual comes first, and must be callable: {fun!r:.60}.")
    return fun


class Goal(StrEnum):
    """What a run is after. A checkpoint stores the value."""

    MINIMUM = "minimize"
    LEAST_SQUARES = "least_squares"
    ROOTS = "solve"
    POSTERIOR = "posterior"

    @property
    def has_residual(self) -> bool:
        return self in (Goal.LEAST_SQUARES, Goal.ROOTS)


def prepare(fun: Callable | None, gp: GP, goal: Goal, /, **keywords: Any) -> Run:
    """Check everything that can be checked before the first evaluation.

    Args:
        fun: The cost or residual; ``None`` if the user will tell its values.
        gp: The functions to search among.
        goal: Which solver was called.
        keywords: Any of ``Arguments``, and the method's own options.
    """
    if not isinstance(gp, GP):
        raise TypeError(f"gp must be a GP(domain, kernel), not a {type(gp).__name__}.")
    options = {name: keywords.pop(name) for name in list(keywords) if name not in SHARED}
    given = Arguments(**keywords)  # by this call, Jupyter's completion finds the keywords
    if given.agents is not None:
        options["agents"] = given.agents
    method = _sampler(given, options) if goal is Goal.POSTERIOR else _method(given, options)
    if given.jac is not None and not callable(given.jac):
        raise TypeError(
            f"jac must be None or a function that returns the gradient, not {given.jac!r}."
        )
    progress = watched() if given.progress is None else flag("progress", given.progress)
    limits = _limits(given)
    callback = as_callback(given.callback)
    space = Space(gp, given.bounds, as_parameters(given.parameters))
    _refuse_large(method, goal, space)
    rng = generator(given.rng)
    guess = None if given.x0 is None else _first_guess(given.x0, space)
    prior = flag("prior", given.prior)
    _refuse_combinations(given, goal, space)
    repeats_steps = given.checkpoint is not None or fun is None
    method_on = functools.partial(_stepper, method, goal, prior=prior, repeats_steps=repeats_steps)
    stepper = method_on(space)
    objective = _objective(fun, given, goal, space)
    pool = _pool(given, objective)

    journal = Journal(Snapshot(rng.bit_generator.state))
    checkpoint = None
    if given.checkpoint is not None:
        fixed = {
            "function": goal.value,
            "gp": gp.fingerprint,
            "bounds": digest(space.box.lower, space.box.upper),
            "parameters": str(space.parameters) if space.parameters else None,
            "prior": prior or goal is Goal.POSTERIOR,
            "constraints": digest(*(part for each in objective.constraints for part in each.data)),
            "constraint_tol": limits.constraint_tol,
            "x0": None if guess is None else digest(guess),
            "jac": given.jac is not None,
            "rng": None if given.rng is None else seed(rng),
            "method": given.method if isinstance(given.method, str) else name_of(method),
        }
        checkpoint = Checkpoint(given.checkpoint, fixed, method, stepper, journal)

    reserve = int(stepper.returns_consensus)
    evaluator = Evaluator(pool, given.jac, limits, reserve, journal if repeats_steps else None)
    task = Task(
        space=space,
        evaluate=evaluator.evaluate,
        gradient=evaluator.gradient if _uses_jac(given, goal) else None,
        x0=None if guess is None else space.repair(guess),
        has_residual=goal.has_residual,
        has_constraints=bool(objective.constraints),
        constraint_tol=limits.constraint_tol,
    )
    is_prior = prior or goal is Goal.POSTERIOR
    return Run(
        stepper, task, evaluator, rng, journal, checkpoint, callback, progress, method_on, is_prior
    )


def _pool(given: Arguments, objective: Objective) -> Pool:
    """Where the evaluations take place. Other processes are compared with this one."""
    pool = open_pool(given.workers, objective, _timeout(given.eval_timeout))
    if not pool.apart:
        return pool
    from gpcbo.solvers.parallel.agreement import ComparedPool

    return ComparedPool(pool)


def _stepper(method: Any, goal: Goal, space: Space, prior: bool, repeats_steps: bool) -> Method:
    """The method as the run loop steps it. Each wrapper is imported only for a run that uses it."""
    if goal is Goal.POSTERIOR:
        from gpcbo.solvers.sampling.sampler import Posterior

        return Posterior(method, space)
    if goal is Goal.ROOTS:
        from gpcbo.solvers.default.roots import Roots

        return Roots(method)
    if not meets_contract(method):
        method = _around_the_core(method, space, repeats_steps)
    if prior:
        from gpcbo.solvers.prior import WithPrior

        return WithPrior(method, space, goal.has_residual)
    return method


def _around_the_core(method: Any, space: Space, repeats_steps: bool) -> Method:
    """Modal CBO gets restarts and a test of convergence. Any other method runs as it is."""
    from gpcbo.cbo.modal import ModalCBO
    from gpcbo.solvers.modal import ModalSearch
    from gpcbo.solvers.swarms import SwarmRun

    if isinstance(method, ModalCBO):
        return ModalSearch(method)
    return SwarmRun(method, space, repeats_steps)


def _objective(fun: Callable | None, given: Arguments, goal: Goal, space: Space) -> Objective:
    """The user's functions, and how to call them."""
    objective = Objective(
        fun=fun,
        shape=space.gp.shape,
        is_residual=goal.has_residual,
        constraints=as_constraints(given.constraints, space.gp.size),
        vectorized=flag("vectorized", given.vectorized),
        args=given.args if isinstance(given.args, tuple) else (given.args,),
        names=tuple(space.parameters),
    )
    check_keywords(objective)
    if "gpcbo.solvers.control" in sys.modules:  # else no function is from a Control
        from gpcbo.solvers.control.joining import for_run

        return for_run(objective, space.gp)
    return objective


def _method(given: Arguments, options: dict[str, Any]) -> Any:
    """The object that ``method=`` is or names, with these options."""
    if not isinstance(given.method, str | None):
        return _with_options(given.method, options)
    name = choice("method", given.method, METHODS)
    known = _field_names(named(name))
    for option in options:
        if option in known:
            continue
        for other in METHODS:
            if option in _field_names(named(other)):
                raise TypeError(f"{option} is not an option of {name!r}. Pass method={other!r}.")
        raise _unknown(option, [*SHARED, *known])
    return named(name)(**options)


def _field_names(record: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(record)]


def _with_options(method: Any, options: dict[str, Any]) -> Any:
    """A method object, with any of its fields that were given as keywords replaced."""
    is_record = dataclasses.is_dataclass(method) and not isinstance(method, type)
    fields = _field_names(method) if is_record else []
    for option in options:
        if option in fields:
            continue
        if option == "agents" or hasattr(method, option):
            raise TypeError(f"{option} is for the method object: set it where that is made.")
        raise _unknown(option, [*SHARED, *fields])
    return dataclasses.replace(method, **options) if options else method


def _sampler(given: Arguments, options: dict[str, Any]) -> Any:
    """The method of ``posterior``, which takes fewer arguments than the other solvers."""
    from gpcbo.solvers.sampling.sampler import Sampler

    for name, reason in NOT_FOR_SAMPLING.items():
        value = getattr(given, name)
        is_empty = isinstance(value, tuple | list) and not value
        if value is not None and not is_empty:
            raise TypeError(f"posterior takes no {name}: {reason}.")
    if given.method != Arguments.method:
        raise TypeError("posterior has one method: leave out method=.")
    known = [name for name in (*SHARED, "ess") if name not in (*NOT_FOR_SAMPLING, "method")]
    for option in options:
        if option not in known:
            raise _unknown(option, known)
    return Sampler(**options)


def _unknown(option: str, known: list[str]) -> TypeError:
    return TypeError(f"unknown option {option!r}: {suggest(ELSEWHERE.get(option, option), known)}")


def _uses_jac(given: Arguments, goal: Goal) -> bool:
    """``jac`` knows the function's values alone: no parameters, no prior and no single equation."""
    return given.jac is not None and not (given.parameters or given.prior or goal is Goal.ROOTS)


def _refuse_combinations(given: Arguments, goal: Goal, space: Space) -> None:
    """Refuse arguments that are valid each alone, or warn of one that will be ignored."""
    if goal is Goal.ROOTS and not space.unknowns:
        raise ValueError(
            "solve has nothing to solve for: the conditions fix every value. Remove a condition, "
            "or add nodes. To see whether that one function is a solution, call the residual on it."
        )
    if goal is Goal.ROOTS and (given.method != "adaptive" or given.prior):
        raise ValueError(
            "solve looks for roots, with the default method and no prior. To minimise the sum of "
            "squares with another method or with prior=True, call least_squares."
        )
    if given.jac is not None and not _uses_jac(given, goal):
        warn(
            "jac is not used by solve, or together with parameters= or prior=True. Leave it out to "
            "silence this."
        )


def _refuse_large(method: Any, goal: Goal, space: Space) -> None:
    """Refuse counts that would exhaust the memory."""
    values = space.size
    if goal is Goal.POSTERIOR:
        from gpcbo.solvers.sampling.sampler import SWARM_A_CHAIN

        integer("ess", method.ess, maximum=MAX_ESS)
        values *= SWARM_A_CHAIN
    refuse_large_swarm(getattr(method, "agents", None), values)


def _limits(given: Arguments) -> Limits:
    """The reasons to stop, checked."""
    max_evals = given.max_evals
    if max_evals is None and given.max_iter is None:
        max_evals = DEFAULT_EVALS
    seconds = math.inf if given.max_time is None else given.max_time
    target = -math.inf if given.target is None else given.target
    if not isinstance(target, Real):
        raise TypeError(f"target must be a number or None, not {target!r}.")
    if not float(target) < math.inf:
        raise ValueError(f"target must be a finite number or None, not {target}.")
    return Limits(
        _count_limit("max_evals", max_evals, least=1),
        _count_limit("max_iter", given.max_iter, least=0),
        positive("max_time", seconds, infinite=True),
        float(target),
        positive("constraint_tol", given.constraint_tol),
    )


def _count_limit(name: str, value: Any, least: int) -> float:
    return math.inf if value is None or value == math.inf else integer(name, value, least)


def _timeout(seconds: Any) -> float | None:
    if seconds is None or positive("eval_timeout", seconds, infinite=True) == math.inf:
        return None
    return min(float(seconds), LONGEST_WAIT)


def _first_guess(x0: Any, space: Space) -> np.ndarray:
    """``x0`` as a flat agent. An earlier result brings its parameters."""
    gp = space.gp
    points = gp.domain.points
    numbers = space.named(space.mean)
    if isinstance(x0, OptimizeResult) and callable(x0):  # a gpcbo.Result
        numbers = {name: x0.get("parameters", {}).get(name, numbers[name]) for name in numbers}
        x0 = x0.x if np.array_equal(x0.domain.points, points) else _transfer(x0, points)
    elif callable(x0):
        x0 = x0(*points.T)
        if isinstance(x0, tuple | list) and len(x0) == gp.components:
            x0 = np.stack([np.broadcast_to(part, len(points)) for part in x0], axis=-1)
    values = real_array("x0", x0)
    if values.shape not in ((), gp.shape, (gp.size,), (len(points), gp.components)):
        raise ValueError(
            f"x0 has shape {values.shape}, but a function has shape {gp.shape}. To start from "
            "another grid, pass the earlier result itself, or a callable."
        )
    return np.r_[np.broadcast_to(values.ravel(), gp.size), list(numbers.values())]


def _transfer(result: Any, points: np.ndarray) -> np.ndarray:
    """An earlier answer at the nodes of another domain."""
    try:
        return result(result.domain._pull_in(points))
    except ValueError as error:
        raise ValueError(
            f"x0 is a result on {result.domain}, which does not cover this domain. "
            "Pass nodal values or a callable instead."
        ) from error


def as_callback(callback: Any) -> Callable[[OptimizeResult], bool] | None:
    """SciPy's conventions, as one function that says whether to stop."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be None or callable, not {callback!r:.60}.")
    try:
        by_name = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        by_name = False

    def stops(now: OptimizeResult) -> bool:
        try:
            return bool(callback(intermediate_result=now) if by_name else callback(now.x))
        except StopIteration:
            return True

    return stops
