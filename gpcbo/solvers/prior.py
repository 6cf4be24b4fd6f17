"""``prior=True``: any method, on the cost plus the GP's own norm."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpcbo.solvers.contract import Method, Report, Task
from gpcbo.solvers.diagnostics import conflict, linearisation
from gpcbo.solvers.run.penalty import penalty, with_penalty
from gpcbo.solvers.run.space import Space
from gpcbo.solvers.storage.records import stored

# A run may end at any moment, so its prior is also checked before it has converged:
FIRST_CHECK = 10  # after so many times a check's evaluations, if it may yet converge,
CHECK_GROWTH = 4  # and again whenever the run has grown so many times longer
BETTER = 1.0  # in χ² + ‖z‖²: a minimum that gains less on a checked one needs no check of its own


@stored("prior.Checked")
@dataclass(frozen=True)
class Checked:
    """A method's state, and the latest check of the prior against the data."""

    state: Any
    finding: conflict.Finding = conflict.Finding()
    spent: int = 0  # the method's own evaluations
    checked_at: int = 0  # that count at the latest check
    converged_level: float = np.inf  # χ² + ‖z‖² of the latest converged answer that was checked


@dataclass(frozen=True)
class WithPrior:
    """Minimises ``cost + ‖z‖² / 2``, or ``Σ residual² + ‖z‖²``, for the weights ``z`` of the modes.

    Both are the negative logarithm of the posterior density, the second doubled. The reports give
    the user's own cost, without the prior's part. They caution if the prior and the data conflict.
    """

    method: Method
    space: Space
    has_residual: bool

    @property
    def revision(self) -> int:
        return self.method.revision

    @property
    def returns_consensus(self) -> bool:
        return self.method.returns_consensus

    def start(self, task: Task, rng: np.random.Generator) -> Checked:
        return Checked(self.method.start(with_penalty(task), rng))

    def step(self, state: Any, task: Task, rng: np.random.Generator) -> Checked:
        """Take the method's step, unless the check of a converged answer comes first."""
        now = _as_checked(state)
        if not self.returns_consensus:  # otherwise the user has counted the iterations
            report = self.method.report(now.state)
            if self._awaits_check(now, report):
                return self._check(now, report, task)

        sizes: list[int] = []
        stepped = self.method.step(now.state, with_penalty(task, sizes), rng)
        now = replace(now, state=stepped, spent=now.spent + sum(sizes))
        first = linearisation.price(task) * (1 if self.returns_consensus else FIRST_CHECK)
        is_due = now.spent >= max(first, CHECK_GROWTH * now.checked_at)
        if now.finding.provisional or (is_due and now.converged_level == np.inf):
            return self._check(now, self.method.report(stepped), task)
        return now

    def resume(self, report: Report, task: Task, rng: np.random.Generator) -> Checked:
        return Checked(self.method.resume(self._shifted(report, sign=1), with_penalty(task), rng))

    def report(self, state: Any) -> Report:
        now = _as_checked(state)
        report = self.method.report(now.state)
        if self._awaits_check(now, report):
            report = replace(report, stop=None, stops_converged=False)
        if self._level(report) >= now.finding.holds_above:
            report = replace(report, cautions=report.cautions + now.finding.cautions)
        return replace(self._shifted(report, sign=-1), minima_decide=True)

    def _awaits_check(self, now: Checked, report: Report) -> bool:
        """Whether a check is under way, or the method has converged to an answer that has none."""
        if self.returns_consensus:
            return False
        is_new = report.converged and self._level(report) < now.converged_level - BETTER
        return is_new or now.finding.provisional

    def _check(self, now: Checked, report: Report, task: Task) -> Checked:
        """With the finding at the report's answer, or with the one under way taken further."""
        if now.finding.provisional:
            return replace(now, finding=conflict.refine(now.finding, task))
        answer = report.minima[0].x if report.minima else report.consensus
        finding = conflict.check(answer, task, report.converged)
        level = self._level(report) if report.converged else np.inf
        return replace(now, finding=finding, checked_at=now.spent, converged_level=level)

    def _level(self, report: Report) -> float:
        """χ² + ‖z‖² of the best minimum or agent in the method's own report."""
        cost = report.minima[0].fun if report.minima else report.costs.min()
        return float(cost) * (1 if self.has_residual else 2)

    def _penalty(self, x: np.ndarray) -> np.ndarray:
        return penalty(self.space.whiten(x - self.space.mean), self.has_residual)

    def _shifted(self, report: Report, sign: int) -> Report:
        """The report with the prior's part added to its costs, or taken from them."""
        minima = []
        for each in report.minima:
            minima.append(replace(each, fun=each.fun + sign * float(self._penalty(each.x))))
        costs = report.costs + sign * self._penalty(report.swarm)
        return replace(report, costs=costs, minima=tuple(minima))


def _as_checked(state: Any) -> Checked:
    """A checkpoint of an earlier release holds the method's state alone."""
    return state if isinstance(state, Checked) else Checked(state)
