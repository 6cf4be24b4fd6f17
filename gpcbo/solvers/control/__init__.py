"""Optimal control of an ordinary differential equation, reduced to a cost.

``problem`` is what a user calls, and ``model`` wraps their functions. ``schemes`` lays out the
steps, which ``vectorised`` takes in NumPy and ``compiled`` in Numba. ``accuracy`` compares them
with a ``reference``, and ``refinement`` makes them finer.

The compiled path goes from ``tracing`` through ``source`` to ``kernels``, and ``watch`` checks it.
"""

from gpcbo.solvers.control.problem import Control

__all__ = ["Control"]
