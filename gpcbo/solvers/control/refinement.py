"""``Control.minimize``: a search on coarse steps, whose finalists are refined on finer ones.

Each run of ``minimize`` is a *round*. A ``monitor`` ends it early if going on would be wasted, and
``finalists`` compares what all the rounds have found.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpcbo.gp import GP
from gpcbo.solvers.arguments import DEFAULT_EVALS, Arguments, Goal, as_callback, prepare
from gpcbo.solvers.control.accuracy import Objection
from gpcbo.solvers.control.finalists import Candidate, Field
from gpcbo.solvers.control.functions import Discretised
from gpcbo.solvers.control.monitor import Monitor
from gpcbo.solvers.control.schemes import Steps, as_keywords, finest
from gpcbo.solvers.default import Adaptive
from gpcbo.solvers.result import Result, load
from gpcbo.solvers.run.outcome import Iteration
from gpcbo.solvers.run.status import Status
from gpcbo.solvers.storage.files import as_path
from gpcbo.solvers.swarms import takes_x0

MOST_SUBSTEPS = 512  # an error that survives these does not come from the length of the steps
MOST_POINTS = 16  # a bulge that survives these is at a jump, and more would only slow each descent
NO_TIME = 1e-9  # seconds: what is left of a max_time that is used up, since 0 would be refused
COUNTS = ("nfev", "njev", "nit", "nrounds")


def refine(
    discretise: Callable[[Any, Steps], Discretised],
    steps: Steps,
    gp: GP,
    /,
    *,
    constraints: Any = (),
    max_evals: float | None = None,
    max_iter: float | None = None,
    max_time: float | None = None,
    callback: Callable | None = None,
    checkpoint: Any = None,
    x0: Any = None,
    **options: Any,
) -> Result:
    """Minimise on ``steps``, and again on those that the check asks for, within one budget."""
    budget = _Budget(max_evals, max_iter, max_time)
    files = _Files(checkpoint)
    posed = partial(discretise, constraints)
    rounds = _Rounds(posed, gp, options, budget, files, as_callback(callback), Field(gp, options))
    try:
        answer = rounds.run(_Plan(steps, x0))
    except KeyboardInterrupt:  # between two rounds; within one, the run returns a result
        if not rounds.results:
            raise
        answer = Result(
            rounds.results[-1],
            success=False,
            status=int(Status.INTERRUPTED),
            interrupted=True,
            message="Interrupted: the steps have not yet been found to agree.",
        )
    return _joined(answer, rounds.results)


class _Plan(NamedTuple):
    """A round that is to come."""

    steps: Steps
    x0: Any
    search: Result | None = None  # the finished search, if this round only refines a finalist
    origins: tuple[Candidate, ...] = ()  # those that it goes on from, and is to replace
    known: float = -math.inf  # the cost of a finished search's minimum, which is to be found again


class _Ending(NamedTuple):
    """How a round ended."""

    objection: Objection | None  # to its steps
    searched: bool  # whether the method has nothing more to look for


@dataclass
class _Rounds:
    """What the rounds share, and their ``results`` so far."""

    discretise: Callable[[Steps], Discretised]
    gp: GP
    options: dict[str, Any]
    budget: _Budget
    files: _Files
    callback: Callable[[Iteration], bool] | None
    found: Field
    results: list[Result] = field(default_factory=list)

    def run(self, plan: _Plan) -> Result:
        """Take rounds until no answer needs finer steps, or no further round is possible."""
        given = plan.steps
        while True:
            index = len(self.results)
            problem = self.discretise(plan.steps)
            ending: _Ending | None
            if self.files.is_finished(index):
                result, ending = self.files.restore(index, plan.steps)
            else:
                result, ending = self._minimize(problem, plan, given)
            self.results.append(result)
            if result.interrupted:
                return result
            answer = self.found.enter(result, problem, plan.steps, plan.origins, not plan.search)
            if ending is None:
                return self.found.stopped()

            if ending.objection is None:
                ending = ending._replace(objection=self._curable(answer, given))
            following = self._following(plan, answer, ending)
            if following is None:
                return self.found.finished()
            self.budget.spend(result)
            limit = self.budget.exhausted(result)
            if limit is not None or following.steps.substeps > max(MOST_SUBSTEPS, given.substeps):
                return self.found.unfinished(limit)
            self.files.finish(index, result, ending)
            plan = following

    def _curable(self, answer: Candidate, given: Steps) -> Objection | None:
        """The objection to an answer, unless it is to a bulge that is only to be reported.

        For a bulge alone the ``given`` steps are not left, so that the answer still fits them.
        """
        objection = answer.finding.objection
        if objection is None or not objection.is_bulge:
            return objection
        is_missed = answer.finding.violation > self.found.tolerance
        may_refine = answer.steps is not given and answer.steps.path_points < MOST_POINTS
        return objection if is_missed and may_refine else None

    def _following(self, plan: _Plan, answer: Candidate, ending: _Ending) -> _Plan | None:
        """The next round: for this answer on finer steps, or else for the next finalist."""
        result = answer.result
        objection = ending.objection
        search = plan.search or (result if ending.searched else None)
        if objection:
            if not (objection.is_mild or plan.search):
                search = None  # it may have been misled, and is made again
            if objection.stable and result.fun < math.inf:
                return _Plan(objection.cure, self._guess(answer), search, (*plan.origins, answer))
            return plan._replace(steps=objection.cure, search=search)
        if plan.search and ending.searched and not self.found.has_success:
            # The finalist has not held up on these steps, so they get restarts until it does.
            start = next((each for each in reversed(plan.origins) if each.is_feasible), answer)
            known = plan.search.fun if plan.search.success else -math.inf
            return _Plan(plan.steps, self._guess(start), origins=plan.origins, known=known)
        rival = self.found.next_finalist()
        if rival is None:
            return None
        cure = rival.finding.objection.cure if rival.finding.objection else rival.steps
        return _Plan(finest(plan.steps, cure), self._guess(rival), search, (rival,))

    def _guess(self, candidate: Candidate) -> Result | None:
        return candidate.result if takes_x0(self.options.get("method")) else None

    def _minimize(
        self, problem: Discretised, plan: _Plan, given: Steps
    ) -> tuple[Result, _Ending | None]:
        """Run the next round. It has no ending if the user stopped it."""
        alone = _without_restarts(self.options)
        options = alone if alone and plan.search else self.options
        run = prepare(
            problem.control.cost.__call__,
            self.gp,
            Goal.MINIMUM,
            constraints=problem.constraints,
            checkpoint=self.files.checkpoint(len(self.results)),
            x0=plan.x0,
            **self.budget.left(),
            **options,
        )
        # The run stops at what is left of each limit, but its message names what the user gave.
        run.outcome = replace(run.outcome, limits=replace(run.limits, **self.budget.given))
        has_finalists = alone is not None and not plan.search
        monitor = Monitor(run, problem, plan.steps, given, has_finalists, plan.known)
        stopped_by_user = False

        def ends_round(now: Iteration) -> bool:
            nonlocal stopped_by_user
            if self.callback:
                totals = {name: now[name] + self.budget.used[name] for name in ("nfev", "nit")}
                stopped_by_user = self.callback(Iteration(now, **totals))
            return stopped_by_user or monitor.ends_round(now)

        run.callback = ends_round  # type: ignore[assignment]
        result = Result(run.solve(), steps=plan.steps.options, objections=run.objections)
        if stopped_by_user:
            return result, None
        result.update(monitor.verdict)
        if plan.search and plan.search.success and result.success:
            result.update(status=plan.search.status, message=plan.search.message)
        searched = bool(monitor.verdict) or result.status == Status.FINISHED
        return result, _Ending(monitor.objection, searched)


def _without_restarts(options: dict[str, Any]) -> dict[str, Any] | None:
    """The options that make the default method a local one. ``None`` if it does not search."""
    method = options.get("method", Arguments.method)
    if method != Arguments.method and not isinstance(method, Adaptive):
        return None
    without = Adaptive(without=options.get("without", getattr(method, "without", ()))).without
    return None if "restarts" in without else options | {"without": (*without, "restarts")}


class _Budget:
    """The limits that were ``given`` for all rounds together, and what is left of them."""

    def __init__(self, max_evals: Any, max_iter: Any, max_time: Any) -> None:
        if max_evals is None and max_iter is None:
            max_evals = DEFAULT_EVALS
        limits = {"max_evals": max_evals, "max_iter": max_iter, "max_time": max_time}
        self.given = {name: limit for name, limit in limits.items() if limit is not None}
        self.used = dict.fromkeys(COUNTS, 0)
        self.began = time.monotonic()

    def spend(self, result: Result) -> None:
        for name in COUNTS:
            self.used[name] += result[name]

    def left(self) -> dict[str, Any]:
        """The limits of the next round."""
        if not self.used["nfev"]:
            return self.given  # these may be no numbers at all: the first round checks them
        spent = {
            "max_evals": self.used["nfev"] + self.used["njev"],
            "max_iter": self.used["nit"],
            "max_time": time.monotonic() - self.began,
        }
        least = {"max_evals": 0, "max_iter": 0, "max_time": NO_TIME}
        return {name: max(limit - spent[name], least[name]) for name, limit in self.given.items()}

    def exhausted(self, last: Result) -> Status | None:
        """The limit that leaves no room for another round's first batch, if there is one."""
        left = self.left()
        first_batch = max(last.history["nfev"][0], len(last.swarm))
        if left.get("max_evals", math.inf) <= first_batch + 1:  # one more for the consensus
            return Status.MAX_EVALS
        if left.get("max_iter", math.inf) <= 0:
            return Status.MAX_ITER
        if left.get("max_time", math.inf) <= NO_TIME:
            return Status.MAX_TIME
        return None


class _Files:
    """The first round's checkpoint is the user's path. The other files lie beside it."""

    def __init__(self, path: Any) -> None:
        self.path = None if path is None else as_path(path, "checkpoint")
        if self.path and not self.path.exists():  # it was deleted to start afresh
            index = 0
            while self.is_finished(index):
                self._beside(index + 1, "checkpoint").unlink(missing_ok=True)
                self.result(index).unlink()
                index += 1

    def checkpoint(self, index: int) -> Path | None:
        if self.path is None or index == 0:
            return self.path
        return self._beside(index, "checkpoint")

    def result(self, index: int) -> Path:
        return self._beside(index, "result")

    def is_finished(self, index: int) -> bool:
        return self.path is not None and self.result(index).exists()

    def finish(self, index: int, result: Result, ending: _Ending) -> None:
        """Keep the result of a round that another will follow, with the reason for that."""
        if self.path is None or self.is_finished(index):
            return
        objection = ending.objection
        stored = objection and (objection.reason, objection.cure.options, *objection[2:])
        Result(result, objection=stored, searched=ending.searched).save(self.result(index))

    def restore(self, index: int, steps: Steps) -> tuple[Result, _Ending]:
        """What `finish` has kept."""
        result = load(self.result(index))
        objection = None
        if stored := result.pop("objection"):
            reason, cure, *details = stored
            objection = Objection(reason, replace(steps, **cure), *details)
        return result, _Ending(objection, result.pop("searched", False))

    def _beside(self, index: int, kind: str) -> Path:
        return Path(f"{self.path}.round{index + 1}.{kind}")


def _joined(answer: Result, rounds: list[Result]) -> Result:
    """The answer, with the counts and the history of all the rounds."""
    whole = Result(answer)
    whole.pop("objections", None)
    for name in COUNTS:
        whole[name] = sum(each[name] for each in rounds)
    history = rounds[0].history
    for each in rounds[1:]:
        rows = each.history | {"nfev": each.history["nfev"] + history["nfev"][-1]}
        if each.nit:  # the start of a later round is no iteration
            history = {name: np.r_[history[name], rows[name][1:]] for name in rows}
        else:  # unless it is all there is: it then replaces the last one
            history = {name: np.r_[history[name][:-1], rows[name]] for name in rows}
    whole.history = history
    whole.rounds = [each.steps | {"nfev": each.nfev, "fun": each.fun} for each in rounds]
    whole.message += f" The steps were {as_keywords(whole.steps)}."
    return whole
