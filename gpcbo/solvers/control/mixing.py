"""Notice a function that mixes the agents of a batch, as ``np.sum(x)`` does without an axis.

An agent's values must stay the same when only the other agents change. A function that fails this
test is from then on called for one agent at a time.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from gpcbo.solvers.control.model import Function, Parameters, rows

TIMES = 8  # at most, from the start to the end, at which a function is tested
SPACING = 4  # that is done at batches 1, 4, 16, ..., which soon costs nothing beside the batches
AGREEMENT = 1e-9  # a relative difference that round-off explains

# The agent that is kept, and how far from it the others are put, in units of 1 + its own size.
# Those above it show a maximum, those below a minimum, and its copies a test such as np.any(x > 1).
TRIALS = (0, 0.37), (-1, -0.61), (-1, 0.0)


def mixes(function: Function, point: tuple, p: Parameters) -> bool:
    """Whether it does so at this batch of its leading arguments."""
    batched = [each for each in (*point, *p.values()) if np.ndim(each)]
    if not batched:
        return False
    agents = max(batched[0].shape[-1], 2)

    def values(kept: int = 0, shift: float | None = None) -> np.ndarray | None:
        leading = [_moved(each, agents, kept, shift) for each in point]
        parameters = {name: _moved(each, agents, kept, shift) for name, each in p.items()}
        try:
            return rows(function.name, function(parameters, *leading), agents, None, float)
        except Exception:  # a made-up agent may lie outside a table; a real one reports for itself
            return None

    given = values()
    if given is None:
        return False
    for kept, shift in TRIALS:
        if _differ(given, values(kept, shift), kept):
            return not _differ(given, values(), kept)  # noise differs whatever the others do
    return False


def _moved(batch: Any, agents: int, kept: int, shift: float | None) -> Any:
    """A copy of one argument, with all agents but one moved unless ``shift`` is ``None``."""
    if not np.ndim(batch):
        return batch
    moved = np.empty((*batch.shape[:-1], agents))
    own = batch[..., [kept]]
    moved[...] = batch if shift is None else own + shift * (np.abs(own) + 1)
    moved[..., [kept]] = own
    return moved


def _differ(a: np.ndarray, b: np.ndarray | None, agent: int) -> bool:
    if b is None or a.shape != b.shape:
        return False
    return not np.allclose(a[:, agent], b[:, agent], AGREEMENT, 0, equal_nan=True)
