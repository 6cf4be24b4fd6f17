"""The package's front door."""

import subprocess
import sys
from pathlib import Path

import pytest

import gpcbo

HEAVY = "numba matplotlib skfem dask distributed tqdm loky cloudpickle IPython pandas jax"
SCRIPT = """
import sys
from gpcbo import GP, Control, Grid, Matern, Result, iterate, least_squares, load, minimize

minimize(lambda u: (u**2).sum(axis=1), GP(Grid([0, 1, 2]), Matern()), max_evals=200)
print(*sys.modules)
"""


def test_importing_and_a_plain_run_load_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = set(done.stdout.split())
    assert "scipy" in loaded and not loaded & set(HEAVY.split())
    assert done.stderr == ""  # no progress bar in a pipe


def test_every_public_name_is_there():
    for name in dir(gpcbo):
        assert getattr(gpcbo, name).__name__.endswith(name)
    with pytest.raises(AttributeError, match="minimise"):
        _ = gpcbo.minimise
