"""What runs inside a worker, and how its exceptions get home.

``tblib`` would not do for the exceptions. It carries a traceback, which here is just text, but it
fails on an attribute that cannot be pickled and on a class that the caller cannot import. Those are
what `Raised` is for.
"""

from __future__ import annotations

import functools
import math
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpcbo.solvers.run.objective import Objective

WATCH_SECONDS = 0.5  # between a worker's checks that its parent is still there
OWN_IMPORTS = (
    "A worker imports your modules for itself, and misses what was set in them at run time."
)


class RemoteTraceback(Exception):
    """Where in a worker an exception was raised."""


@dataclass(frozen=True)
class Raised:
    """An exception, in a form that can always be sent."""

    pickles: tuple[bytes, ...]  # ways to rebuild it, the most faithful first
    kind: str
    text: str
    traceback: str

    @classmethod
    def of(cls, error: Exception) -> Raised:
        """Pickle it whole, without what cannot travel, and with its words as its argument."""
        kind = type(error)
        text = str(error)
        state = {name: value for name, value in vars(error).items() if _pickled(value)}
        ways = error, _Bare(kind, error.args, state), _Bare(kind, (text,), state)
        pickles = tuple(filter(None, map(_pickled, ways)))
        return cls(pickles, kind.__name__, text, "".join(traceback.format_exception(error)))

    def error(self) -> Exception:
        """The exception with its own class and words, or else a ``RuntimeError`` with both."""
        for way in self.pickles:
            try:
                error = pickle.loads(way)
                if str(error) == self.text:
                    return error
            except Exception:  # its constructor or its module fails here
                continue
        return RuntimeError(f"{self.kind}: {self.text}")


@dataclass(frozen=True)
class _Bare:
    """Pickles as an exception that is rebuilt without a call of its constructor."""

    kind: type
    args: tuple
    state: dict[str, Any]

    def __reduce__(self) -> tuple:
        return _bare, (self.kind, self.args, self.state)


def _bare(kind: Any, args: tuple, state: dict[str, Any]) -> Exception:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(state)
    return error


def _pickled(value: Any) -> bytes | None:
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except Exception:
        return None


Reply = np.ndarray | Raised | None  # None if the time ran out


def received(reply: Reply) -> np.ndarray | None:
    """In the calling process: a worker's table, or its exception raised."""
    if isinstance(reply, Raised):
        raise reply.error() from RemoteTraceback(f"\n{reply.traceback}{OWN_IMPORTS}")
    return reply


def within(objective: Objective, timeout: float | None, piece: np.ndarray) -> np.ndarray | None:
    """A piece's table. After ``timeout`` the call is abandoned, since no thread can be killed."""
    if timeout is None:
        return objective(piece)
    future: Future = Future()

    def call() -> None:
        try:
            future.set_result(objective(piece))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return future.result() if wait([future], timeout).done else None


_unpack = functools.lru_cache(maxsize=1)(pickle.loads)
_prepared = b""  # the payload of this process, if it is a local worker


def evaluate(payload: bytes, timeout: float | None, piece: np.ndarray) -> Reply:
    """Apply the pickled objective to a piece. It is unpickled only once."""
    try:
        return within(_unpack(payload), timeout, piece)
    except Exception as error:
        return Raised.of(error)


def evaluate_group(
    payload: bytes, timeout: float | None, pieces: dict[int, np.ndarray]
) -> tuple[dict[int, Reply], float]:
    """The replies up to the first exception, and the seconds that each took."""
    start = time.perf_counter()
    replies = {}
    for key, piece in pieces.items():
        replies[key] = evaluate(payload, timeout, piece)
        if isinstance(replies[key], Raised):
            break
    return replies, (time.perf_counter() - start) / len(replies)


def evaluate_prepared(piece: np.ndarray) -> Reply:
    """The same for the payload that `prepare` was given, which need not travel again."""
    if not _prepared:  # loky has put this process in another's place
        os._exit(1)  # the pool then starts and prepares one itself, and repeats the piece
    return evaluate(_prepared, None, piece)


def prepare(payload: bytes) -> Raised | None:
    """Load the functions, with all that they import."""
    global _prepared
    _prepared = payload
    # loky takes a growth of 300 MB for a leak and replaces the process, which loses a cost's cache.
    vars(sys.modules["loky.process_executor"])["_MAX_MEMORY_LEAK_SIZE"] = math.inf
    try:
        _unpack(payload)
    except Exception as error:
        return Raised.of(error)
    return None


def serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, lambda *_: None)  # SIG_IGN would pass to the cost's children

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(WATCH_SECONDS)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
