"""Run a function with this library and with an earlier release of it, to compare the two."""

import io
import os
import pickle
import resource
import runpy
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

RELEASE = "7c26b10"
ROOT = Path(__file__).resolve().parents[1]


class Measured(NamedTuple):
    value: Any  # what the function returned
    seconds: float  # of CPU time, in the function
    peak_mib: float  # of the whole process


def now_and_released(function, *args):
    """Measure ``function(*args)`` twice, each time in a new process with one thread.

    The function must stand at the top level of its script, and use only names that both have.
    """
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "gpcbo"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        return measure(function, *args), measure(function, *args, library=folder)


def measure(function, *args, library=ROOT):
    """Measure ``function(*args)`` in a new process, with the gpcbo in the folder ``library``."""
    paths = os.pathsep.join(map(str, (library, ROOT / "tests")))
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    with tempfile.TemporaryDirectory() as folder:
        message = Path(folder, "message")
        message.write_bytes(pickle.dumps((function.__code__.co_filename, function.__name__, args)))
        environment = os.environ | threads | {"PYTHONPATH": paths}
        subprocess.run([sys.executable, __file__, message], env=environment, check=True)
        return Measured(*pickle.loads(message.read_bytes()))


def _answer(message):
    script, name, args = pickle.loads(message.read_bytes())
    function = runpy.run_path(script)[name]
    start = time.process_time()
    value = function(*args)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_mib = peak / (2**20 if sys.platform == "darwin" else 2**10)
    message.write_bytes(pickle.dumps((value, seconds, peak_mib)))


if __name__ == "__main__":
    _answer(Path(sys.argv[1]))
