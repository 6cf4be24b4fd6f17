"""Run our solvers on each problem of a kind, with the budget and seeds in params.yaml."""

from __future__ import annotations

from compendium.comparison import cases
from compendium.comparison.judge import Verdict
from compendium.comparison.ours import run_case
from compendium.comparison.recorder import stage

SOLVERS = {
    "residuals": ["least_squares"],
    "black_boxes": ["default", "modal"],
    "equations": ["solve"],
    "control": ["default", "modal"],
}


def compare(kind: str) -> dict[str, dict[str, list[Verdict]]]:
    """By problem and solver."""
    seeds, budget = cases.protocol(kind)

    def verdicts(solver: str, name: str) -> list[Verdict]:
        return [run_case(solver, cases.build(name, seed), budget, seed) for seed in seeds]

    return {
        name: {solver: verdicts(solver, name) for solver in SOLVERS[kind]}
        for name in cases.KINDS[kind]
    }


if __name__ == "__main__":
    stage(__doc__, SOLVERS, compare)
