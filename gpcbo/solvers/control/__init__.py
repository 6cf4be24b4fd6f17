"""Optimal control of an ordinary differential equation, reduced to a cost.

``problem`` is what a user calls, ``model`` wraps their functions, and ``functions`` are those that
a solver gets. ``schemes`` lays out the steps, which ``vectorised`` takes in NumPy and ``compiled``
in Numba. ``accuracy`` compares them with a ``reference``. ``refinement`` runs rounds on finer
steps, each under a ``monitor``, and ``finalists`` picks the answer. ``mixing`` guards NumPy's
batches, and ``joining`` prepares the functions for a run.

The compiled path goes from ``tracing`` through ``source`` to ``kernels``, and ``watch`` checks it.
"""

from gpcbo.solvers.control.problem import Control

__all__ = ["Control"]
