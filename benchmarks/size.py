"""Time and peak memory to set up a GP with its boundary fixed and to draw 100 samples.

The peer is scikit-learn's dense Gaussian process, as far as it fits. Each case runs in a process of
its own with one thread, so that its peak memory is its own.
Run: python benchmarks/size.py
"""

import importlib.util
import time

import numpy as np
from _release import measure

from gpcbo.domain.grid import Grid
from gpcbo.gp import GP
from gpcbo.gp.kernels import Matern

PEER_NODES = 2_000  # its cubic cost would take up the whole run beyond this
CASES = [
    ("1x", (100,)),
    ("4x", (400,)),
    ("16x", (1_600,)),
    ("200x", (20_000,)),
    ("1x", (30, 30)),
    ("4x", (60, 60)),
    ("16x", (120, 120)),
    ("18x", (128, 128)),
]


def draw(shape, peer):
    """Return the seconds without the imports, and the largest error on the boundary."""
    if peer:
        from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    start = time.perf_counter()
    grid = Grid(*(np.linspace(0, 1, n) for n in shape))
    values = 1 + grid.boundary[:, 0] ** 2
    if peer:
        regressor = GaussianProcessRegressor(kernels.Matern(nu=2.5), optimizer=None)
        u = regressor.fit(grid.boundary, values).sample_y(grid.points, 100, random_state=0).T
    else:
        u = GP(grid, Matern(nu=2.5)).condition(grid.boundary, values).sample(100, rng=0)
    seconds = time.perf_counter() - start
    error = np.abs(grid.interpolate(u.reshape(100, *shape), grid.boundary) - values).max()
    return seconds, error


def alone(shape, peer=False):
    measured = measure(draw, shape, peer)
    seconds, error = measured.value
    return seconds, measured.peak_mib, error


def main():
    has_peer = importlib.util.find_spec("sklearn") is not None
    print(
        "| Nodes | Of the paper's | Seconds | Peak MiB | Boundary error "
        "| scikit-learn: time | memory | boundary error |"
    )
    print("|---" * 8 + "|")
    for factor, shape in CASES:
        seconds, peak, error = alone(shape)
        peer = "not run | | "
        if has_peer and np.prod(shape) <= PEER_NODES:
            theirs = alone(shape, peer=True)
            peer = f"{theirs[0] / seconds:.1f}x | {theirs[1] / peak:.1f}x | {theirs[2]:.0e} "
        nodes = " x ".join(map(str, shape))
        print(f"| {nodes} | {factor} | {seconds:.2f} | {peak:.0f} | {error:.0e} | {peer}|")


if __name__ == "__main__":
    main()
