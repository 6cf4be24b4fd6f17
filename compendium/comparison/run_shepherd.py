"""One run of the default method on the shepherd, on all cores. An interrupted run resumes."""

from __future__ import annotations

import argparse
import hashlib
import json
import math
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import gpcbo
from compendium import params
from compendium.comparison.recorder import Run, marks, trace, write
from gpcbo.problems import Shepherd


def run(seed: int, max_evals: float, wall: float | None = None, keep: Path | None = None) -> Run:
    """Without gradients, or else with ``jac=`` for ``wall`` seconds.

    The folder ``keep`` holds the checkpoint and a log of the clocks, which a resumption continues.
    """
    if keep is None:
        with tempfile.TemporaryDirectory() as folder:
            return run(seed, max_evals, wall, Path(folder))
    shepherd = Shepherd()
    gp = shepherd.gp()
    shepherd.cost(gp.sample(rng=0)), shepherd.gradient(gp.mean)  # compile before the clocks start
    keep.mkdir(parents=True, exist_ok=True)
    with (keep / "clocks.txt").open("a+", buffering=1) as log:
        log.seek(0)
        rows = [[0.0, 0.0, 0.0], *(json.loads(line) for line in log)]  # evaluations, wall, CPU
        origin = time.monotonic() - rows[-1][1], time.process_time() - rows[-1][2]

        def clock(intermediate_result: Any) -> None:
            now = time.monotonic() - origin[0], time.process_time() - origin[1]
            rows.append([max(intermediate_result.nfev, rows[-1][0]), *now])
            print(json.dumps(rows[-1]), file=log)

        limited = {"jac": shepherd.gradient, "max_time": max((wall or 0) - rows[-1][1], 1e-3)}
        result = gpcbo.minimize(
            shepherd.cost,
            gp,
            rng=seed,
            max_evals=max_evals,  # type: ignore[arg-type]
            callback=clock,
            checkpoint=keep / "run.npz",
            **({} if wall is None else limited),  # type: ignore[arg-type]
        )
        clock(result)
    if result.interrupted:
        raise KeyboardInterrupt
    counts, _, cpu = np.transpose(rows)
    history = result.history
    at = np.unique(np.searchsorted(history["nfev"], marks(result.nfev), side="right") - 1)
    evaluations, best = history["nfev"][at[at >= 0]], history["best"][at[at >= 0]]
    return {
        "seed": seed,
        "error": None,
        **trace(evaluations, np.interp(evaluations, counts, cpu), best),
        "wall": round(rows[-1][1], 2),
        "gradients": result.njev,
        "message": result.message,
        "cost": float(shepherd.cost_reference(result.x)),
        "u": result.x.tolist(),
    }


def _library_hash() -> str:
    """So that a run left by another version of the solver is not resumed."""
    sources = sorted(Path(gpcbo.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("output", type=Path)
    parser.add_argument("--jac", type=Path, help="use gradients, for as long as this run took")
    parser.add_argument("--share", type=float, default=1.0, help="or for this share of that time")
    args = parser.parse_args()
    try:
        budget = params.load("shepherd_default", {"evaluations": 1})["evaluations"]
    except ValueError as error:
        parser.error(str(error))
    seconds = None
    if args.jac:
        seconds = args.share * json.loads(args.jac.read_text(encoding="utf-8"))["wall"]
    scratch = Path("build/checkpoints", f"{args.output.stem}-{seconds or budget}-{_library_hash()}")
    write(args.output, run(args.seed, math.inf if args.jac else budget, seconds, scratch))
    shutil.rmtree(scratch)
