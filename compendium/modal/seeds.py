"""Run a study's seeds side by side, one on each core."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from loky import get_reusable_executor

T = TypeVar("T")
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


def each_seed(run: Callable[..., T], seeds: Iterable[int], *args: Any) -> list[T]:
    """The results of ``run(seed, *args)``, in the order of the seeds."""
    pool = get_reusable_executor(env=ONE_THREAD)
    futures = [pool.submit(run, seed, *args) for seed in seeds]
    return [future.result() for future in futures]
