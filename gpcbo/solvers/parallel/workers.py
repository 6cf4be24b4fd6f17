"""Where evaluations happen: here, in local processes, in an executor or on a Dask cluster."""

from __future__ import annotations

import functools
import math
import os
import queue
import sys
import time
from collections import deque
from collections.abc import Iterator
from concurrent import futures
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from gpcbo.domain.checks import warn
from gpcbo.solvers.parallel import remote
from gpcbo.solvers.run.objective import Objective

PIECES = 16  # of a vectorised batch: fixed, since a cost's last bits may depend on its batch
ATTEMPTS = 3  # local workers that may die of one piece
MAX_PROCESSES = 1024  # each is an interpreter of some 50 MB
TASK_SECONDS = 0.5  # of work that one Dask task should hold
POLL_SECONDS = 2.0  # without news from Dask, after which its workers are counted

Pieces = dict[int, np.ndarray]  # the agents of each, by the number of its first row in the batch
Tables = Iterator[tuple[int, np.ndarray | None]]


class Pool:
    """Evaluates in this process."""

    serial = True
    apart = False  # whether it evaluates in other processes

    def __init__(
        self, objective: Objective, timeout: float | None = None, pieces: int = PIECES
    ) -> None:
        self.objective = objective
        self.timeout = timeout
        self.pieces = pieces

    def split(self, batch: np.ndarray) -> Pieces:
        """Cut a batch into pieces of nearly equal length."""
        agents = len(batch)
        together = self.objective.vectorized and self.timeout is None  # one that hangs fails alone
        count = min(agents, self.pieces) if together else agents
        pieces = {}
        for i in range(count):
            start = i * agents // count
            pieces[start] = batch[start : (i + 1) * agents // count]
        return pieces

    def map(self, pieces: Pieces) -> Tables:
        """Yield each piece's key and table as it finishes; ``None`` if its time ran out."""
        for key, piece in pieces.items():
            yield key, self.objective(piece)

    def objection(self, x: np.ndarray) -> str | None:
        """What is wrong with the way in which the answer ``x`` was evaluated, if anything."""
        return None

    def close(self) -> None:
        """Release what this pool started; a user's executor or client stays open."""


class ExecutorPool(Pool):
    """A user's executor. Its workers cannot be prepared, so each task carries the functions."""

    serial = False

    def __init__(self, objective: Objective, timeout: float | None, executor: Any) -> None:
        super().__init__(objective, timeout)
        self.executor = executor
        if isinstance(executor, futures.ThreadPoolExecutor):
            self.task: Any = functools.partial(remote.within, objective, timeout)
        else:
            self.apart = True
            self.task = functools.partial(remote.evaluate, _pack(objective), timeout)

    def map(self, pieces: Pieces) -> Tables:
        keys = {self.executor.submit(self.task, piece): key for key, piece in pieces.items()}
        try:
            for future in futures.as_completed(keys):
                yield keys[future], remote.received(future.result())
        finally:
            for future in keys:
                future.cancel()


@dataclass
class _Worker:
    """One process. It has an executor to itself, so that it can be killed alone."""

    executor: Any
    jobs: deque[tuple[int | None, futures.Future]]  # by piece; None is the loading of the functions
    deadline: float = math.inf


class LocalPool(Pool):
    """Fresh processes, by loky: safe after OpenMP, and in scripts with no ``__main__`` guard."""

    apart = True

    def __init__(self, objective: Objective, timeout: float | None, count: int) -> None:
        super().__init__(objective, timeout)
        self.count = count
        self.payload = _pack(objective)
        self.serial = count == 1
        self.workers: list[_Worker] = []

    def map(self, pieces: Pieces) -> Tables:
        todo = deque(pieces)
        left = len(pieces)
        deaths = dict.fromkeys([*pieces, None], 0)
        while left:
            self._hand_out(todo, pieces)
            worker = self._next()
            key, future = worker.jobs[0]
            if not future.done():  # its time has run out
                self._dismiss(worker)
                table = None
            elif isinstance(future.exception(), futures.BrokenExecutor):
                self._dismiss(worker)
                deaths[key] += 1
                if deaths[key] == ATTEMPTS:
                    raise RuntimeError(
                        f"A worker died {ATTEMPTS} times in a row: the {self.objective.name} "
                        "crashes its process or runs out of memory. Try fewer workers, or none."
                    ) from future.exception()
                todo.extendleft(key for key, _ in worker.jobs if key is not None)
                continue
            else:
                worker.jobs.popleft()
                table = remote.received(future.result())
            if key is not None:
                left -= 1
                if not self.serial:  # no worker idles while a checkpoint is written
                    self._hand_out(todo, pieces)
                yield key, table

    def close(self) -> None:
        while self.workers:
            self._dismiss(self.workers[0])

    def _hand_out(self, todo: deque[int], pieces: Pieces) -> None:
        """Start the workers that are missing, and give a piece to each that is free."""
        from loky import ProcessPoolExecutor

        while todo and len(self.workers) < min(self.count, len(pieces)):
            executor = ProcessPoolExecutor(1, initializer=remote.serve, initargs=(os.getpid(),))
            loading = executor.submit(remote.prepare, self.payload)
            self.workers.append(_Worker(executor, deque([(None, loading)])))
        for worker in self.workers:
            if todo and not worker.jobs:
                worker.deadline = time.monotonic() + (self.timeout or math.inf)
                self._give(worker, todo.popleft(), pieces)
        if self.timeout is not None:  # a deadline is for one piece
            return
        # A piece in reserve saves a worker the wait for its next. The last go to whoever is free.
        for worker in self.workers:
            if len(todo) > self.count and len(worker.jobs) == 1:
                self._give(worker, todo.popleft(), pieces)

    def _give(self, worker: _Worker, key: int, pieces: Pieces) -> None:
        try:
            future = worker.executor.submit(remote.evaluate_prepared, pieces[key])
        except futures.BrokenExecutor as error:  # it has died since it was last heard from
            future = futures.Future()
            future.set_exception(error)
        worker.jobs.append((key, future))

    def _next(self) -> _Worker:
        """Wait for a worker that has finished its first job, died, or run out of time."""
        busy = {each.jobs[0][1]: each for each in self.workers if each.jobs}
        first = min(busy.values(), key=lambda each: each.deadline)
        seconds = None if first.deadline == math.inf else first.deadline - time.monotonic()
        done = futures.wait(busy, seconds, futures.FIRST_COMPLETED).done
        return busy[done.pop()] if done else first

    def _dismiss(self, worker: _Worker) -> None:
        self.workers.remove(worker)
        worker.executor.shutdown(kill_workers=bool(worker.jobs))


class DaskPool(Pool):
    """A ``distributed.Client``, whose scheduler repeats the tasks of a lost worker."""

    serial = False
    apart = True

    def __init__(self, objective: Objective, timeout: float | None, client: Any) -> None:
        super().__init__(objective, timeout)
        self.client = client
        # The result of a task, unlike scattered data, survives the death of its only holder.
        self.payload = client.submit(bytes, _pack(objective), pure=False)
        self.seconds = TASK_SECONDS  # that a piece last took
        self.waiting = False

    def map(self, pieces: Pieces) -> Tables:
        if not pieces:
            return
        submit = functools.partial(self.client.submit, remote.evaluate_group, pure=False)
        tasks = [submit(self.payload, self.timeout, group) for group in self._groups(pieces)]
        left = len(tasks)
        finished: queue.SimpleQueue = queue.SimpleQueue()
        try:
            for task in tasks:
                task.add_done_callback(finished.put)
            while left:
                try:
                    task = finished.get(timeout=POLL_SECONDS)
                except queue.Empty:
                    self._threads()
                    continue
                replies, self.seconds = task.result()
                left -= 1
                for key, reply in replies.items():
                    yield key, remote.received(reply)
        finally:
            for task in tasks:
                task.release()

    def _groups(self, pieces: Pieces) -> list[Pieces]:
        """A task costs Dask milliseconds, so quick pieces travel together, but are called apart."""
        threads = self._threads() or len(pieces)
        rounds = math.ceil(len(pieces) * self.seconds / (threads * TASK_SECONDS))
        count = min(len(pieces), threads * max(rounds, 1))
        items = list(pieces.items())
        return [dict(items[i::count]) for i in range(count)]

    def _threads(self) -> int:
        """How many tasks the cluster runs at once. Says so when that falls to none."""
        threads = sum(self.client.nthreads().values())
        if not threads and not self.waiting:
            warn(
                "The Dask client has no workers, so the run is waiting for one. Scale the cluster, "
                "or check that its jobs have started."
            )
        self.waiting = not threads
        return threads


def open_pool(workers: Any, objective: Objective, timeout: float | None) -> Pool:
    """The pool that ``workers`` and ``eval_timeout`` ask for. No process starts before its use."""
    if isinstance(workers, futures.Executor):
        return ExecutorPool(objective, timeout, workers)
    if "distributed" in sys.modules and isinstance(workers, sys.modules["distributed"].Client):
        return DaskPool(objective, timeout, workers)
    if isinstance(workers, bool) or not isinstance(workers, Integral | None):
        raise TypeError(
            "workers must be a number of processes, a concurrent.futures executor or a "
            f"distributed.Client, not {workers!r}."
        )
    count = 1 if workers is None else int(workers)
    if count == -1:
        from loky import cpu_count

        count = cpu_count()
    if count < 1:
        raise ValueError(f"workers must be at least 1, or -1 for every core, not {workers}.")
    if count > MAX_PROCESSES:
        raise ValueError(
            f"workers must be at most {MAX_PROCESSES:,}, not {workers}. Pass -1 for every core, or "
            "a distributed.Client for several machines."
        )
    if count > 1 or timeout is not None:  # only another process can be stopped safely
        return LocalPool(objective, timeout, count)
    return Pool(objective, pieces=1 if workers is None else PIECES)


def _pack(objective: Objective) -> bytes:
    """The functions, pickled by value where another process could not import them."""
    import cloudpickle

    try:
        return cloudpickle.dumps(objective)
    except Exception as error:
        raise TypeError(
            f"workers: the {objective.name} or a constraint cannot be sent to another process "
            f"({error}), as workers and eval_timeout need. Open files, locks and solvers inside "
            "the function, or pass a ThreadPoolExecutor."
        ) from error
