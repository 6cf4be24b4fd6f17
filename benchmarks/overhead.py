"""The default method's own time an evaluation, against pycma's, on one thread."""

import numpy as np

from compendium.comparison.overhead import overheads
from gpcbo.problems import bvp_1d, poisson

if __name__ == "__main__":
    print("| unknowns | gpcbo (µs) | pycma (µs) | gpcbo ÷ pycma |\n|---|---|---|---|")
    for problem in (bvp_1d(), poisson()):
        ours, pycma = 1e6 * np.median([overheads(problem, 100_000, s) for s in range(3)], axis=0)
        print(f"| {len(problem.gp.modes)} | {ours:.1f} | {pycma:.0f} | {ours / pycma:.3f} |")
