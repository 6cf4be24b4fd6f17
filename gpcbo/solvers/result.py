"""What a run returns."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from gpcbo.domain import Domain, from_arrays
from gpcbo.solvers.contract import Minimum
from gpcbo.solvers.storage import files, records


class Result(OptimizeResult):
    """The answer of a run, which is a function: ``result(points)`` evaluates it.

    Attributes:
        x, fun, violation: The answer's nodal values, its cost, and its largest violation of a
            constraint.
        parameters: The unknown numbers, by name.
        fun_error: The standard error of ``fun`` if the cost is noisy, and otherwise 0.
        success, status, message, interrupted: Whether to trust it, and why the run ended.
        nfev, njev, nit: Functions evaluated, calls of ``jac``, and iterations.
        nrounds: Batches and calls of ``jac``, each of which had to wait for the one before it.
            ``None`` in a result of format 1.
        best_x, best_fun: The best agent seen. It is ``x``, except under ``method="cbo"``, whose
            answer is the consensus, and where it only gains by luck, round-off, using up
            ``constraint_tol`` or ignoring the prior.
        swarm: The agents of the last swarm.
        minima: The distinct minima found, best first, each with ``x``, ``parameters``, ``fun``,
            its ``error``, ``violation``, ``converged`` and ``hits``.
        history: Arrays ``nfev``, ``best``, ``violation`` and ``spread``, with an entry for the
            start and for each iteration. The last includes any evaluations that followed it.
        domain: The grid or mesh.
        samples, std: From ``posterior`` only: the draws, agents first, and their standard
            deviation. ``x`` and ``parameters`` are then their means.
        parameter_samples, parameter_std: The same for the parameters, by name.
        rhat, ess: Their largest split R-hat and least effective sample size.
        steps, rounds: From ``Control.minimize`` only: the steps that it ended on, and those of
            each round.
        fine_violation: From ``Control.minimize`` only: the largest miss of its constraints on a
            finer integration, which also looks between the times at which they are imposed.

    Example:
        >>> from gpcbo import GP, Grid, Matern, minimize
        >>> gp = GP(Grid([0, 1, 2]), Matern())
        >>> result = minimize(lambda u: ((u - 1) ** 2).sum(axis=1) + 5, gp, max_evals=500, rng=0)
        >>> result.success, round(result.fun, 3), result.x.round(3)
        (True, 5.0, array([1., 1., 1.]))
    """

    x: np.ndarray
    fun: float
    violation: float
    parameters: dict[str, float]
    fun_error: float
    success: bool
    status: int
    message: str
    interrupted: bool
    nfev: int
    njev: int
    nit: int
    nrounds: int | None
    best_x: np.ndarray
    best_fun: float
    swarm: np.ndarray
    minima: list[Minimum]
    history: dict[str, np.ndarray]
    domain: Domain
    samples: np.ndarray
    std: np.ndarray
    parameter_samples: dict[str, np.ndarray]
    parameter_std: dict[str, float]
    rhat: float
    ess: float
    steps: dict[str, Any]
    rounds: list[dict[str, Any]]
    fine_violation: float

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """The answer at any points of the domain.

        Args:
            points: Coordinates, ``(..., dim)``. In one dimension, plain numbers will do.

        Returns:
            The interpolated values, with the axes of the points in place of those of the nodes.

        Example:
            >>> from gpcbo import GP, Grid, Matern, minimize
            >>> gp = GP(Grid([0, 1, 2]), Matern()).condition([0, 1, 2], [0, 3, 6])
            >>> minimize(lambda u: u.sum(axis=1), gp)([0.5, 1.5]).round(3)
            array([1.5, 4.5])
        """
        return self.domain.interpolate(self.x, points)

    def __repr__(self) -> str:
        std = self.get("parameter_std", {})
        numbers = [
            f"{name}={value:.8g}" + (f" ± {std[name]:.2g}" if name in std else "")
            for name, value in self.parameters.items()
        ]
        violation = f"{self.violation:.2g}" if self.violation else None
        if self.get("fine_violation"):
            violation = (
                f"{self.violation:.2g}, and {self.fine_violation:.3g} on a finer integration"
            )
        rows = {
            "success": self.success,
            "message": self.message,
            "fun": f"{self.fun:.8g}" + (f" ± {self.fun_error:.2g}" if self.fun_error else ""),
            "parameters": ", ".join(numbers) or None,
            "violation": violation,
            "x": f"shape {self.x.shape}, from {self.x.min():.4g} to {self.x.max():.4g}",
            "std": f"from {self.std.min():.4g} to {self.std.max():.4g}" if "std" in self else None,
            "samples": len(self.samples) if "samples" in self else None,
            "minima": len(self.minima) if len(self.minima) > 1 else None,
            "nfev": self.nfev,
            "njev": self.njev or None,
            "nit": self.nit,
        }
        return "\n".join(f"{key:>10}: {value}" for key, value in rows.items() if value is not None)

    def save(self, path: str | os.PathLike) -> None:
        """Write the result as an npz archive that `load` opens.

        Args:
            path: The file, to which no suffix is added. One that exists is replaced atomically.

        Example:
            >>> import os, tempfile
            >>> from gpcbo import GP, Grid, Matern, minimize
            >>> gp = GP(Grid([0, 1, 2]), Matern())
            >>> result = minimize(lambda u: (u**2).sum(axis=1), gp, max_evals=300, rng=0)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     result.save(f"{folder}/answer")
            ...     os.listdir(folder)
            ['answer']
        """
        content = {**self, "domain": self.domain.to_arrays()}
        files.write(files.as_path(path, "path"), "result", content, _parse)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw the answer.

        Args:
            ax: Matplotlib axes to draw in; by default, new ones.
            **options: Those of `gpcbo.plot.solution`.

        Returns:
            The axes.

        Example:
            >>> from gpcbo import GP, Grid, Matern, minimize
            >>> gp = GP(Grid([0, 1, 2]), Matern())
            >>> result = minimize(lambda u: (u**2).sum(axis=1), gp, max_evals=300, rng=0)
            >>> len(result.plot().lines)
            1
        """
        return _plots().solution(self, ax=ax, **options)

    def plot_swarm(self, ax: Any = None, **options: Any) -> Any:
        """Draw the last agents.

        Args:
            ax: Matplotlib axes to draw in; by default, new ones.
            **options: Those of `gpcbo.plot.swarm`.

        Returns:
            The axes.

        Example:
            >>> from gpcbo import GP, Grid, Matern, minimize
            >>> gp = GP(Grid([0, 1, 2]), Matern())
            >>> result = minimize(lambda u: (u**2).sum(axis=1), gp, max_evals=300, rng=0)
            >>> result.plot_swarm().has_data()
            True
        """
        return _plots().swarm(self, ax=ax, **options)

    def plot_convergence(self, ax: Any = None, **options: Any) -> Any:
        """Draw the history.

        Args:
            ax: Matplotlib axes to draw in; by default, new ones.
            **options: Those of `gpcbo.plot.convergence`.

        Returns:
            The axes.

        Example:
            >>> from gpcbo import GP, Grid, Matern, minimize
            >>> gp = GP(Grid([0, 1, 2]), Matern())
            >>> result = minimize(lambda u: (u**2).sum(axis=1), gp, max_evals=300, rng=0)
            >>> result.plot_convergence().has_data()
            True
        """
        return _plots().convergence(self, ax=ax, **options)


def load(path: str | os.PathLike) -> Result:
    """Open a file written by ``Result.save``. Nothing in the file is executed.

    Args:
        path: The file. One that is damaged, or is a checkpoint, raises a ``ValueError``.

    Returns:
        The `Result`, with its domain. The GP and the cost are not stored.

    Example:
        >>> import tempfile
        >>> from gpcbo import GP, Grid, Matern, load, minimize
        >>> gp = GP(Grid([0, 1, 2]), Matern())
        >>> result = minimize(lambda u: (u**2).sum(axis=1), gp, max_evals=300, rng=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/result.npz")
        ...     load(f"{folder}/result.npz").fun == result.fun
        True
    """
    return files.read(files.as_path(path, "path"), "result", _parse)


def _parse(content: dict[str, Any], version: int) -> Result:
    """The result that a file holds."""
    not_in_format_1: dict[str, Any] = {"nrounds": None, "parameters": {}, "fun_error": 0.0}
    content = not_in_format_1 | records.revive(content)
    return Result(content, domain=from_arrays(content["domain"]), minima=list(content["minima"]))


def _plots() -> Any:
    """The module that draws. It loads Matplotlib, so it is imported only when needed."""
    from gpcbo.solvers import plot

    return plot
