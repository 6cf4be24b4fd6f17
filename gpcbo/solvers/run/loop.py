"""The one run loop. It owns limits, history, progress and checkpoints for every method."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import OptimizeResult

from gpcbo.domain.checks import warn
from gpcbo.solvers.contract import Method, Report, Task
from gpcbo.solvers.diagnostics.resolution import unresolved
from gpcbo.solvers.diagnostics.verdict import run_checks
from gpcbo.solvers.run.evaluate import Evaluator
from gpcbo.solvers.run.outcome import Iteration, Outcome
from gpcbo.solvers.run.progress import Bar
from gpcbo.solvers.run.scales import rescaled, wider_scales
from gpcbo.solvers.run.space import Space
from gpcbo.solvers.run.status import LimitReached, Status
from gpcbo.solvers.run.tally import Tally
from gpcbo.solvers.storage import recheck
from gpcbo.solvers.storage.checkpoint import Checkpoint
from gpcbo.solvers.storage.journal import ANSWER, Journal, Snapshot

MAX_ITER_WITHOUT_COST = 25  # a run that has seen no finite cost by then is given up
REVISED = (
    "The checkpoint was written by another version of the method, so the run goes on from its best "
    "agent, minima and swarm, by another path than that version would have taken."
)


@dataclass
class Run:
    """A method at work on a task."""

    method: Method
    task: Task
    evaluator: Evaluator
    rng: np.random.Generator
    journal: Journal
    checkpoint: Checkpoint | None
    callback: Callable[[OptimizeResult], bool] | None  # true ends the run
    progress: bool
    method_on: Callable[[Space], Method]  # the same method, for a space with other scales
    is_prior: bool  # whether the GP and the parameters' scales are prior knowledge
    status: Status | None = None  # until there is a reason to stop
    notes: list[str] = field(default_factory=list)  # for the end of the message

    def __post_init__(self) -> None:
        self.given = self.task  # before any scale is widened
        self.limits = self.evaluator.limits
        self.outcome = Outcome(self.task, self.limits, self.method.returns_consensus)
        self.objections: list[str] = []  # to the answer, once it has been judged

    def solve(self) -> OptimizeResult:
        """Run to the end, or until Ctrl-C."""
        with self._session():
            try:
                self._check_values()
                return self.finish()
            except KeyboardInterrupt:
                if self.evaluator.total.x is None:
                    raise  # there is no best so far
                self.status = Status.INTERRUPTED
        self._warn()
        return self.result(Status.INTERRUPTED)

    def iterate(self) -> Iterator[Iteration]:
        """Yield after each iteration."""
        with self._session():
            self._check_values()
            for _ in self._steps():
                yield self._iteration()
        self._warn()

    def finish(self) -> OptimizeResult:
        """Take the remaining steps, and judge the answer."""
        if self.status is None:
            for _ in self._steps():
                if self.callback and self.callback(self._iteration()):
                    self.status = Status.CALLBACK
                    break
        answer = self._answer()
        assert self.status is not None and answer.x is not None
        space = self.task.space
        checks = self.evaluator.objective.checks
        objections = run_checks(checks, self.outcome.shaped(answer.x), space.named(answer.x))
        may_hang = answer.fun == math.inf and self.evaluator.timeouts
        if not may_hang and (difference := self.evaluator.pool.objection(answer.x)):
            objections.insert(0, difference)
        self.objections = objections
        self._warn(objections)
        result = self.result(self.status, answer, objections)
        if result.success and not checks:
            function = answer.x[: space.gp.size]
            too_coarse = unresolved(space.gp, function, space.box.lower, space.box.upper)
            if too_coarse:
                warn(too_coarse)
                result.message += f" {too_coarse}"
        return result

    def result(
        self, status: Status, answer: Tally | None = None, objections: Sequence[str] = ()
    ) -> OptimizeResult:
        """The fields of a ``Result``; by default the answer is the best that is known."""
        best = self.evaluator.total
        notes = list(self.notes)
        timeouts = self.evaluator.timeouts
        all_timed_out = timeouts >= best.nfev
        if timeouts:
            notes.append(f"{timeouts} evaluation(s) exceeded eval_timeout and counted as failed.")
        answer = answer or self.outcome.answer(self.journal.snapshot.report, best)
        result = self.outcome.result(status, self.journal, best, answer, objections, notes)
        if all_timed_out and answer.fun == math.inf:
            result.message = (
                f"All {timeouts} evaluation(s) took longer than eval_timeout. Raise it, or time "
                "the cost on gp.sample(1) to see whether it hangs."
            )
        return result

    def _iteration(self) -> Iteration:
        return self.outcome.intermediate(self.journal.snapshot)

    def _steps(self) -> Iterator[None]:
        """Take steps until there is a reason to stop, which is left in ``status``."""
        try:
            if self.journal.snapshot.report is None:
                self._start()
            while (status := self._reason_to_stop()) is None:
                last = self.journal.snapshot
                if last.state is None:
                    state = self.method.resume(self._stored_report(), self.task, self.rng)
                else:
                    state = self.method.step(last.state, self.task, self.rng)
                self._commit(state, self.method.report(state), last.nit + 1)
                yield
            self.status = status
        except LimitReached as limit:
            self.status = limit.status

    def _start(self) -> None:
        """Start the method, or evaluate the only function that the conditions allow."""
        space = self.task.space
        if space.unknowns:
            fits_gp = not (self.is_prior or self.method.returns_consensus)
            self.journal.scales = wider_scales(self.given, self.is_prior, fits_gp)
            self._rescale()
            state = self.method.start(self.task, self.rng)
            self._commit(state, self.method.report(state), 0)
            return
        swarm = space.repair(space.mean)[np.newaxis]
        costs = self.evaluator.evaluate(swarm, position=0).cost
        stop = "The conditions leave only one function."
        self._commit(None, Report(swarm[0], swarm, costs, 0.0, converged=True, stop=stop), 0)

    def _rescale(self) -> None:
        """Pose the task, and the method, on the journal's scales."""
        if self.journal.scales:
            space = rescaled(self.given.space, self.journal.scales)
            self.task = replace(self.given, space=space)
            self.method = self.method_on(space)

    def _commit(self, state: object, report: Report, nit: int) -> None:
        """Make a finished step the point from which the run would resume."""
        tally = self.evaluator.total
        self.evaluator.tally = tally
        # Reading the generator takes time, and only a run that may repeat a step needs it.
        rng_state = self.rng.bit_generator.state if self.evaluator.journal else {}
        self.journal.advance(Snapshot(rng_state, tally, nit, report, state))

    def _reason_to_stop(self) -> Status | None:
        """Why the run takes no further step; ``None`` if it does."""
        now = self.journal.snapshot
        assert now.report is not None
        decides = now.report.minima_decide and not self.method.returns_consensus
        self.evaluator.deciding_report = now.report if decides else None
        limit = self.evaluator.limit_reached()
        if limit is Status.TARGET:
            return limit
        if now.report.stop or (now.nit >= MAX_ITER_WITHOUT_COST and now.tally.fun == math.inf):
            return Status.FINISHED
        if now.nit >= self.limits.max_iter:
            return Status.MAX_ITER
        if limit is Status.MAX_TIME and self.journal.tally.spent <= now.tally.spent:
            return limit  # but only once all that the journal holds has been used
        return None

    def _answer(self) -> Tally:
        """The last consensus if that is the method's answer and has a cost, or the best agent."""
        report = self.journal.snapshot.report
        best = self.evaluator.total
        self.evaluator.tally = best
        best_met_target = self.status is Status.TARGET and self.evaluator.deciding_report is None
        if report is None or best_met_target or best.fun == math.inf:
            return best
        if self.method.returns_consensus and self.task.space.unknowns:
            values = self.evaluator.evaluate(report.consensus[np.newaxis], position=ANSWER)
            fun = float(values.cost[0])
            violation = float(values.violation[0])
            if self.limits.met_by(fun, violation):
                self.status = Status.TARGET
            if fun < math.inf:
                return Tally(x=report.consensus, fun=fun, violation=violation)
        return self.outcome.answer(report, best)

    def _warn(self, objections: Sequence[str] = ()) -> None:
        """Give the objections to the answer, and the method's cautions, as warnings."""
        report = self.journal.snapshot.report
        cautions = report.cautions if report else ()
        for sentence in (*objections, *cautions):
            warn(sentence)

    @contextmanager
    def _session(self) -> Iterator[None]:
        """Resume; afterwards, however the run ended, save it and release the workers."""
        with ExitStack() as stack:
            stack.callback(self.evaluator.pool.close)
            if self.checkpoint:
                stack.enter_context(self.checkpoint.held())
                self.restore()
            stack.enter_context(self.shown())
            yield

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Keep a progress bar up to date, if one is wanted."""
        if not self.progress:
            yield
            return
        bar = Bar(self.limits, self.evaluator.tally, self.journal.snapshot.nit)

        def show(force: bool = False) -> None:
            now = self.journal.snapshot
            spread = now.report.spread if now.report else math.nan
            bar.show(self.evaluator.total, now.nit, spread, force)

        self.evaluator.on_piece = show
        try:
            yield
        finally:
            show(force=True)
            bar.close(finished=self.status is not None and self.status < Status.CALLBACK)

    # Going on from a checkpoint

    def restore(self) -> None:
        """Take up the run in the checkpoint, if there is one."""
        assert self.checkpoint is not None
        if not self.checkpoint.read():
            return
        stored = self.journal.snapshot
        if stored.tally.spent > self.evaluator.budget or stored.nit > self.limits.max_iter:
            raise ValueError(
                f"checkpoint {self.checkpoint.path} has already used {stored.tally.spent} "
                f"evaluations in {stored.nit} iterations. Raise max_evals or max_iter, or use "
                "another path."
            )
        kind = stored.rng["bit_generator"]
        if kind != type(self.rng.bit_generator).__name__:  # resumed under rng=None
            kinds = {each.__name__: each for each in np.random.BitGenerator.__subclasses__()}
            self.rng = np.random.Generator(kinds[kind]())
        if self.journal.early:
            self.evaluator.example = self.journal.early[0][1]
        self._rescale()
        if self.journal.scales and stored.state is not None:  # it was read on the given scales
            self.journal.snapshot = stored._replace(report=self.method.report(stored.state))
        self.rewind()

    def rewind(self) -> None:
        """Go back to the start of the step in flight."""
        self.rng.bit_generator.state = self.journal.snapshot.rng
        self.evaluator.tally = self.journal.snapshot.tally

    def _check_values(self) -> None:
        """Refuse a checkpoint whose stored values the cost no longer gives."""
        reason = recheck.changed(self.journal, self.evaluator.pool, self.limits.constraint_tol)
        if reason and self.checkpoint:
            raise self.checkpoint.refusal(reason)

    def _stored_report(self) -> Report:
        """What a method is given in place of a stored state that no longer fits it."""
        report = self.journal.snapshot.report
        assert report is not None
        if REVISED not in self.notes:
            warn(REVISED)
            self.notes.append(REVISED)
        best = self.outcome.answer(report, self.evaluator.total)
        return replace(report, minima=self.outcome.minima(report, best))
