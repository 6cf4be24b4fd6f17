"""Write the files in tests/samples: ``python tests/make_samples.py``.

They stand for the files that users already have, so remake them only with a new format version.
"""

from pathlib import Path

from runs import METHODS, Counted, cost, make_gp

from gpcbo import minimize

SAMPLES = Path(__file__).parent / "samples"
STOPPED_AT = 210  # evaluations: in the middle of a step


def run(fun, method, **options):
    return minimize(fun, make_gp(), method=method, agents=20, rng=0, vectorized=False, **options)


if __name__ == "__main__":
    for method in METHODS:
        path = SAMPLES / f"checkpoint_{method}.npz"
        path.unlink(missing_ok=True)
        run(Counted(limit=STOPPED_AT), method, checkpoint=path)
    run(cost, "adaptive").save(SAMPLES / "result.npz")
