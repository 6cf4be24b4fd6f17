"""What workers gain on a cost of 20 ms, and what the run loop and a checkpoint cost.

python benchmarks/workers.py
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

from gpcbo import GP, Grid, Matern, minimize

SECONDS = 0.02
gp = GP(Grid(np.linspace(0, 1, 100)), Matern()).condition([0, 1], [0, 0])


def cheap(u: np.ndarray) -> np.ndarray:
    return np.sum((u - 1) ** 2, axis=-1)


def simulation(u: np.ndarray) -> np.ndarray:
    """Keeps a core busy: sleeping would scale on any machine."""
    end = time.thread_time() + SECONDS
    while time.thread_time() < end:
        pass
    return cheap(u)


def timed(cost: object, **options: object) -> tuple[float, float]:
    """Seconds an evaluation, with everything from the call to its return, and the answer's cost."""
    start = time.perf_counter()
    result = minimize(cost, gp, rng=0, progress=False, **options)
    return (time.perf_counter() - start) / result.nfev, result.fun


def main() -> None:
    slow = {"vectorized": False, "max_evals": 1024}
    serial, answer = timed(simulation, **slow)

    def compare(name: str, workers: object) -> None:
        seconds, fun = timed(simulation, workers=workers, **slow)
        assert fun == answer
        print(f"{name:38}{1e3 * seconds:6.1f} ms an evaluation, {serial / seconds:.2f}x")

    print(f"{'no workers':38}{1e3 * serial:6.1f} ms an evaluation")
    compare("2 local processes, with their start", 2)
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        compare("2 Dask workers, already running", client)

    quick = {"method": "cbo", "agents": 64, "max_iter": 2000}
    plain, _ = timed(cheap, **quick)
    with tempfile.TemporaryDirectory() as folder:
        kept, _ = timed(cheap, checkpoint=Path(folder) / "run.npz", **quick)
    print(f"a checkpoint adds {1e6 * (kept - plain):.1f} us an evaluation to {1e6 * plain:.1f} us")


if __name__ == "__main__":
    main()
