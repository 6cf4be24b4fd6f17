"""Evaluations as the calling process would make them, but at no risk to it.

They take place in a fork, which has every setting of the caller's. A cost that hangs or crashes
takes only the fork with it, and the caller's counters, caches and generators stay as they are.
"""

from __future__ import annotations

import contextlib
import os
import signal
import warnings
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import NoReturn

import numpy as np

from gpcbo.solvers.parallel import remote
from gpcbo.solvers.run.objective import Objective


class NoAnswer(Exception):
    """The caller cannot evaluate the functions. The text says why."""


class Caller:
    """Forks at its first evaluation. Where that is not possible, it evaluates in a thread."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.forks = hasattr(os, "fork")
        self.fork: tuple[int, Connection] | None = None

    def evaluate(self, piece: np.ndarray, seconds: float) -> np.ndarray:
        """The table of a piece, if that comes within so many seconds."""
        try:
            if self.forks:
                table = self._in_fork(piece, seconds)
            else:
                table = remote.within(self.objective, seconds, piece)
        except NoAnswer:
            raise
        except Exception as error:
            raise NoAnswer(f"it raises {error!r:.200}") from None
        if table is None:
            raise NoAnswer(f"it gives no answer within {seconds:.0f} seconds")
        return table

    def close(self) -> int:
        """End the fork with all that it has started, and return its exit code."""
        if self.fork is None:
            return 0
        (pid, connection), self.fork = self.fork, None
        connection.close()
        for kill in os.killpg, os.kill:  # it may not have its own group yet
            with contextlib.suppress(OSError):
                kill(pid, signal.SIGKILL)
        try:
            return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        except ChildProcessError:  # the program collects its children itself
            return 0

    def _in_fork(self, piece: np.ndarray, seconds: float) -> np.ndarray | None:
        self.fork = self.fork or self._start()
        connection = self.fork[1]
        try:
            connection.send((piece, seconds))
            reply = connection.recv() if connection.poll(seconds) else None
        except (EOFError, ConnectionError):
            if self.close() != -signal.SIGTERM:
                raise NoAnswer("it crashes its process") from None
            self.forks = False  # that signal is how Numba refuses to use OpenMP after a fork
            return remote.within(self.objective, seconds, piece)
        return remote.received(reply)

    def _start(self) -> tuple[int, Connection]:
        ours, theirs = Pipe()
        parent = os.getpid()
        with warnings.catch_warnings():  # of a deadlock, which the time limit takes care of
            warnings.simplefilter("ignore")
            pid = os.fork()
        if not pid:
            ours.close()
            _serve(self.objective, theirs, parent)
        theirs.close()
        return pid, ours


def _serve(objective: Objective, connection: Connection, parent: int) -> NoReturn:
    """In the fork: answer in silence, and never return to the caller's code."""
    try:
        os.setpgid(0, 0)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        remote.serve(parent)
        with (
            open(os.devnull, "w") as nowhere,
            contextlib.redirect_stdout(nowhere),
            contextlib.redirect_stderr(nowhere),
        ):
            for stream in 1, 2:
                os.dup2(nowhere.fileno(), stream)
            while True:
                piece, seconds = connection.recv()
                try:  # in a new thread, since OpenMP would wait for the old one's lost helpers
                    connection.send(remote.within(objective, seconds, piece))
                except Exception as error:
                    connection.send(remote.Raised.of(error))
    finally:
        os._exit(0)
