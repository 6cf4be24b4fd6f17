"""A run's journal, kept in a file (docs/formats.md).

What any version can use is stored as plain entries, apart from the method's own state.
"""

from __future__ import annotations

import glob
import time
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpcbo.domain.checks import warn
from gpcbo.solvers.contract import Method, Minimum, Report
from gpcbo.solvers.run.tally import Tally
from gpcbo.solvers.storage import files, records, version1
from gpcbo.solvers.storage.files import build
from gpcbo.solvers.storage.identity import Identity
from gpcbo.solvers.storage.journal import Journal, Snapshot
from gpcbo.solvers.storage.lock import locked

WRITE_SHARE = 0.05  # of the run's time, at most, goes on writing
SHORTEST_WAIT = 0.25  # seconds between writes, on average


class Checkpoint:
    """One run's file.

    Args:
        path: As the user gave it.
        arguments: What must not change, apart from the method: see `Identity`.
        method: The object that has the options.
        stepper: The same, as the run loop steps it.
        journal: What is written, and what `read` fills.
    """

    def __init__(
        self, path: Any, arguments: dict[str, Any], method: Any, stepper: Method, journal: Journal
    ) -> None:
        self.path = files.as_path(path, "checkpoint")
        self.identity = Identity.of(arguments, method)
        self.method = method
        self.stepper = stepper
        self.journal = journal
        self.changed = False  # since the last write
        self.written = False  # since the lock was taken
        self.due = time.monotonic()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs out, write as the journal changes, and once more at the end."""
        with locked(self.path):
            self.written = False
            self.journal.on_change = self._write_if_due
            try:
                yield
            finally:
                self.journal.on_change = lambda: None
                self.flush()

    def read(self) -> bool:
        """Fill the journal from the file, if there is one."""
        found = self.path.exists()
        if found:
            stored, journal = files.read(self.path, "checkpoint", self._parse)
            reason = self.identity.difference(stored)
            if reason:
                raise self.refusal(reason)
            self.identity.continue_from(stored)
            vars(self.journal).update(vars(journal), on_change=self.journal.on_change)
        for left in self.path.parent.glob(f".{glob.escape(self.path.name)}.{'[0-9a-f]' * 8}.tmp"):
            left.unlink(missing_ok=True)  # by a kill in the middle of a write
        return found

    def write(self) -> None:
        """Replace the file now."""
        self.identity.mark_varying(self.method)
        journal = self.journal
        snapshot = journal.snapshot
        report = snapshot.report
        rows = list(journal.rows.values())
        content = {
            "problem": vars(self.identity),
            "tally": snapshot.tally._asdict(),
            "nit": snapshot.nit,
            "report": report and {**vars(report), "minima": list(map(vars, report.minima))},
            "history": journal.past,
            "rng": snapshot.rng,
            "early": journal.early,
            "best": journal.best,
            "scales": journal.scales,
            "journal": {
                "keys": np.array(list(journal.rows), np.int64).reshape(-1, 2),
                "lengths": np.array([len(row) for row in rows], np.int64),
                "rows": np.concatenate([np.empty(0), *rows]),
                "tally": journal.tally._asdict(),
            },
            "asked": journal.asked,
            "method": {"revision": self.stepper.revision, "state": snapshot.state},
        }
        files.write(self.path, "checkpoint", content)
        self.changed = False
        self.written = True

    def refusal(self, reason: str) -> ValueError:
        """The error for a file of another problem."""
        return ValueError(
            f"checkpoint {self.path} belongs to another problem: {reason}. It has been left as it "
            "is. Repeat the original call to resume it, or use another path to start afresh."
        )

    def _write_if_due(self) -> None:
        """Write, if due. A long wait earns several writes: parallel pieces end together."""
        self.changed = True
        now = time.monotonic()
        if now >= self.due:
            self.flush()
            self.due += max(SHORTEST_WAIT, (time.monotonic() - now) / WRITE_SHARE)

    def flush(self) -> None:
        """Write what has changed, or warn."""
        if self.written and not self.changed:  # the step in flight may have begun a log
            self.changed = self.identity.mark_varying(self.method)
        try:
            if self.changed:
                self.write()
        except OSError as error:  # a full disk must not cost the run that is still in memory
            text = f"checkpoint {self.path} was not updated ({error.strerror}). The run goes on."
            warn(text, RuntimeWarning)

    def _parse(self, content: dict[str, Any], version: int) -> tuple[Identity, Journal]:
        """The problem and the journal that a file holds."""
        if version == 1:
            content = version1.upgrade(content)
        stored = build(Identity, content["problem"])
        report = content["report"]
        if report is not None:
            minima = tuple(build(Minimum, each) for each in report["minima"])
            report = build(Report, {**_implied(report), **report, "minima": minima})
        snapshot = Snapshot(content["rng"], build(Tally, content["tally"]), content["nit"], report)
        if self.identity.same_options(stored):
            snapshot = self._with_state(snapshot, content["method"])
        since = content["journal"]
        rows = np.split(since["rows"], np.cumsum(since["lengths"]))[:-1]
        return stored, Journal(
            snapshot,
            history=array("d", content["history"].ravel()),
            rows=dict(zip(map(tuple, since["keys"].tolist()), rows, strict=True)),
            tally=build(Tally, since["tally"]),
            early=content["early"],
            asked=content["asked"],
            best=content.get("best"),
            scales=content.get("scales", {}),
        )

    def _with_state(self, snapshot: Snapshot, stored: dict[str, Any]) -> Snapshot:
        """The snapshot with the method's stored state, if that still fits."""
        if stored["revision"] != self.stepper.revision or stored["state"] is None:
            return snapshot
        try:
            state = records.revive(stored["state"])
            return snapshot._replace(state=state, report=self.stepper.report(state))
        except (AttributeError, IndexError, KeyError, TypeError, ValueError):
            return snapshot


def _implied(report: dict[str, Any]) -> dict[str, bool]:
    """The fields that a report of commit 7c26b10 or earlier has only within other fields."""
    return {
        "minima_decide": report.get("margin") == np.inf,
        "stops_converged": (report.get("stop") or "").startswith("Converged"),
    }
