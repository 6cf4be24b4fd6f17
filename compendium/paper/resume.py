"""A long run that goes on after an interruption, to the same bits."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from itertools import islice
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from compendium.paper.history import History
from gpcbo import GP, Method, Swarm
from gpcbo.cbo.swarm import Cost

SECONDS_BETWEEN_SAVES = 20.0  # the most work that a killed process loses. Ctrl-C loses one step


def run(
    method: Method, cost: Cost, gp: GP, seed: int, budget: int, checkpoint: Path | None = None
) -> dict[str, np.ndarray]:
    """`History.result` of a run, which is kept in ``checkpoint`` and goes on from there."""
    if checkpoint and type(method).steps is not Method.steps:
        raise ValueError(
            f"{type(method).__name__} has a loop of its own in steps, which a long run cannot "
            "resume. Move that code into start and step."
        )
    rng = np.random.default_rng(seed)
    history = History(method, budget)
    swarms = method.steps(cost, gp, rng=rng)
    if checkpoint and checkpoint.exists():
        swarm, rng.bit_generator.state = _load(checkpoint, history)
        if history.stop:
            return history.result(swarm, cost)
        swarms = _Resumed(method, swarm).further_steps(cost, gp, rng)

    state = None
    next_save = monotonic()
    try:
        for swarm in swarms:
            history.add(swarm)
            state = _State(replace(swarm), dict(rng.bit_generator.state), history.best_agent)
            if history.stop:
                break
            if checkpoint and monotonic() >= next_save:
                _save(checkpoint, state, history)
                next_save = monotonic() + SECONDS_BETWEEN_SAVES
                progress = f"{swarm.nfev} of {budget} evaluations, best cost {history.best[-1]:.6g}"
                print(progress, file=sys.stderr)
    finally:
        if checkpoint and state:
            _save(checkpoint, state, history)
    return history.result(swarm, cost)


@dataclass(frozen=True)
class _State:
    """A run between two steps. Its swarm is a copy, since the next step may write to a memory."""

    swarm: Swarm
    rng: dict[str, Any]
    best_agent: np.ndarray | None


@dataclass(frozen=True)
class _Resumed(Method):
    """A method that starts from a stored swarm. `steps` counts from 0, so its counts are added."""

    method: Method
    stored: Swarm

    def start(self, cost: Cost, gp: GP, rng: np.random.Generator) -> Swarm:
        return self.stored

    def step(self, swarm: Swarm, cost: Cost, gp: GP, rng: np.random.Generator) -> Swarm:
        return self.method.step(self._counted_on(swarm), cost, gp, rng)

    def further_steps(self, cost: Cost, gp: GP, rng: np.random.Generator) -> Iterator[Swarm]:
        return map(self._counted_on, islice(self.steps(cost, gp, rng), 1, None))

    def _counted_on(self, swarm: Swarm) -> Swarm:
        return replace(swarm, nit=self.stored.nit + swarm.nit, nfev=self.stored.nfev + swarm.nfev)


def _save(path: Path, state: _State, history: History) -> None:
    """Write the arrays as they are, and all else as JSON. A half-written file is never seen."""
    swarm = state.swarm
    rows = swarm.nit + 1
    values = {f"swarm/{each.name}": getattr(swarm, each.name) for each in fields(swarm)}
    values |= {f"memory/{name}": value for name, value in values.pop("swarm/memory").items()}
    values |= {"class": type(swarm).__qualname__, "rng": state.rng, "best_agent": state.best_agent}
    values |= {name: getattr(history, name)[:rows] for name in ("nfev", "best", "spread")}
    values |= {f"answers/{nfev}": u for nfev, u in history.answers.items() if nfev <= swarm.nfev}
    arrays: dict[str, Any] = {}
    for name in list(values):
        if isinstance(values[name], np.ndarray | np.generic):
            arrays[name] = values.pop(name)
    try:
        others = json.dumps(values)
    except TypeError as error:
        raise ValueError(
            f"The swarm cannot be stored: {error}. Keep only arrays, numbers and text in it."
        ) from None
    unfinished = path.with_suffix(".part.npz")
    np.savez(unfinished, others=others, **arrays)
    unfinished.replace(path)


def _load(path: Path, history: History) -> tuple[Swarm, dict[str, Any]]:
    """Fill in the history, and return the last swarm with the generator's state."""
    with np.load(path) as archive:
        values = {name: archive[name][()] for name in archive}
    values |= json.loads(values.pop("others"))

    def under(prefix: str) -> dict[str, Any]:
        names = [name for name in values if name.startswith(prefix)]
        return {name.removeprefix(prefix): values[name] for name in names}

    swarm = _swarm_classes(Swarm)[values["class"]](**under("swarm/"), memory=under("memory/"))
    history.nfev = values["nfev"]
    history.best = values["best"]
    history.spread = values["spread"]
    history.answers = {int(nfev): u for nfev, u in under("answers/").items()}
    history.best_agent = values["best_agent"]
    history.stop = history.reason_to_stop(swarm)
    return swarm, values["rng"]


def _swarm_classes(kind: type[Swarm]) -> dict[str, type[Swarm]]:
    """A class of swarms and all that a variant has derived from it, by name."""
    found = {kind.__qualname__: kind}
    for subclass in kind.__subclasses__():
        found |= _swarm_classes(subclass)
    return found
