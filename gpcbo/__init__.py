"""Global optimisation over functions, without gradients.

``domain``, ``gp`` and ``cbo`` are the core: the method of Khatab and Totzeck. ``solvers`` builds on
them, for a problem of your own.

The notebooks and the manual are not installed with the library. They are in the folders notebooks/
and docs/ of its repository and of its source distribution.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpcbo import problems as problems
    from gpcbo.cbo import CBO as CBO
    from gpcbo.cbo import Method as Method
    from gpcbo.cbo import Swarm as Swarm
    from gpcbo.cbo.batches import RandomBatches as RandomBatches
    from gpcbo.cbo.modal import ModalCBO as ModalCBO
    from gpcbo.cbo.personal_best import PersonalBest as PersonalBest
    from gpcbo.cbo.polarised import Polarised as Polarised
    from gpcbo.cbo.schedules import EffectiveAlpha as EffectiveAlpha
    from gpcbo.cbo.schedules import GrowingAlpha as GrowingAlpha
    from gpcbo.cbo.truncated import TruncatedCBO as TruncatedCBO
    from gpcbo.domain import Grid as Grid
    from gpcbo.domain import Mesh as Mesh
    from gpcbo.gp import GP as GP
    from gpcbo.gp import Matern as Matern
    from gpcbo.gp import SquaredExponential as SquaredExponential
    from gpcbo.solvers import plot as plot
    from gpcbo.solvers.control import Control as Control
    from gpcbo.solvers.optimize import iterate as iterate
    from gpcbo.solvers.optimize import least_squares as least_squares
    from gpcbo.solvers.optimize import minimize as minimize
    from gpcbo.solvers.optimize import posterior as posterior
    from gpcbo.solvers.optimize import solve as solve
    from gpcbo.solvers.optimizer import Optimizer as Optimizer
    from gpcbo.solvers.result import Result as Result
    from gpcbo.solvers.result import load as load
    from gpcbo.solvers.run.parameters import Parameter as Parameter

__version__ = "0.3.0"

_HOMES = {  # the module of each public name
    "CBO": "gpcbo.cbo",
    "Control": "gpcbo.solvers.control",
    "EffectiveAlpha": "gpcbo.cbo.schedules",
    "GP": "gpcbo.gp",
    "Grid": "gpcbo.domain",
    "GrowingAlpha": "gpcbo.cbo.schedules",
    "Matern": "gpcbo.gp",
    "Mesh": "gpcbo.domain",
    "Method": "gpcbo.cbo",
    "ModalCBO": "gpcbo.cbo.modal",
    "Optimizer": "gpcbo.solvers.optimizer",
    "Parameter": "gpcbo.solvers.run.parameters",
    "PersonalBest": "gpcbo.cbo.personal_best",
    "Polarised": "gpcbo.cbo.polarised",
    "RandomBatches": "gpcbo.cbo.batches",
    "Result": "gpcbo.solvers.result",
    "SquaredExponential": "gpcbo.gp",
    "Swarm": "gpcbo.cbo",
    "TruncatedCBO": "gpcbo.cbo.truncated",
    "iterate": "gpcbo.solvers.optimize",
    "least_squares": "gpcbo.solvers.optimize",
    "load": "gpcbo.solvers.result",
    "minimize": "gpcbo.solvers.optimize",
    "posterior": "gpcbo.solvers.optimize",
    "solve": "gpcbo.solvers.optimize",
}
_MODULES = {"plot": "gpcbo.solvers.plot", "problems": "gpcbo.problems"}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    """Import each name on first use, so that a program loads only what it needs."""
    if name in _MODULES:
        return import_module(_MODULES[name])
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'gpcbo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*_HOMES, *_MODULES]


class _ReleasedPaths:
    """Python asks this last, for a module that has no file. An earlier release may have had it."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> Any:
        if not name.startswith("gpcbo.") or name == "gpcbo._released":
            return None
        return import_module("gpcbo._released").find_spec(name)


sys.meta_path.append(_ReleasedPaths)
