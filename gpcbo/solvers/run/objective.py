"""The user's functions, called on a batch, with every answer checked."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpcbo.solvers.run.constraints import Constraint
from gpcbo.solvers.run.table import FAILED, pack

HOOK = "gpcbo_check"  # the attribute by which a function has the answer checked


@dataclass(frozen=True)
class Objective:
    """A cost or a residual, and the constraints: all that a worker needs."""

    fun: Callable | None  # None if the user tells its values
    shape: tuple[int, ...]  # of one function
    is_residual: bool
    constraints: tuple[Constraint, ...]
    vectorized: bool
    args: tuple = ()
    names: tuple[str, ...] = ()  # of the parameters, which follow the function in a flat agent

    @property
    def name(self) -> str:
        """What messages call ``fun``."""
        return "residual" if self.is_residual else "cost"

    @property
    def checks(self) -> list[Callable]:
        """The functions' own checks of the answer."""
        return self.attached(HOOK)

    def attached(self, name: str) -> list[Any]:
        """The distinct values that the functions have been given as the attribute ``name``.

        A mock or a remote proxy answers to any name, so the attribute must really be there.
        """
        found = []
        for fun in (self.fun, *(each.fun for each in self.constraints)):
            owner = fun.__func__ if inspect.ismethod(fun) else fun
            if inspect.getattr_static(owner, name, None) and getattr(fun, name) not in found:
                found.append(getattr(fun, name))
        return found

    def __call__(self, batch: np.ndarray) -> np.ndarray:
        """The table of a flat batch, which has one agent unless the functions are vectorised."""
        assert self.fun is not None
        return self.table(batch, self._call(self.fun, self.name, batch, self.args))

    def table(self, batch: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The same, given the costs or residuals."""
        count = len(batch)
        residual = values.reshape(count, -1)
        if self.is_residual:
            if not residual.size:
                raise ValueError("residual returned no values. Return at least one an agent.")
            with np.errstate(all="ignore"):
                cost = np.square(residual).sum(axis=1)
        elif residual.shape[1] == 1:
            cost = residual[:, 0]
            residual = residual[:, :0]
        else:
            raise ValueError(
                f"cost returned shape {values.shape[1:]} an agent, not one number. Sum or "
                "integrate over the nodes, or pass a residual to least_squares."
            )
        finite = np.isfinite(cost)
        equal = []
        below = []
        for constraint in self.constraints:
            values = self._call(constraint.fun, "a constraint", batch)
            if values.size and np.isnan(values).all():  # its shape then need not fit the limits
                return FAILED.repeat(count, axis=0)
            finite &= np.isfinite(values).reshape(count, -1).all(axis=1)
            equalities, inequalities = constraint.split(values)
            equal.append(equalities)
            below.append(inequalities)
        return pack(np.where(finite, cost, np.inf), residual, equal, below)

    def _call(self, fun: Callable, name: str, batch: np.ndarray, args: tuple = ()) -> np.ndarray:
        """Call ``fun`` on its own copy of the batch; the answer has the agents on axis 0."""
        if not self.vectorized:
            return returned(self._apply(fun, batch[0], args), name)[np.newaxis]
        count = len(batch)
        shape = (count, *self.shape)
        try:
            answer = self._apply(fun, batch, args)
        except (ValueError, TypeError, IndexError) as error:
            copies = batch[:1].repeat(count, axis=0)
            if self._takes(fun, batch[0], args) and not self._takes(fun, copies, args):
                error.add_note(
                    f"gpcbo gave {name} a batch of shape {shape}, agents first, but it seems to "
                    "take one function at a time. If so, pass vectorized=False."
                )
            if self.names and "broadcast" in str(error):
                error.add_note(
                    f"Each parameter has shape ({count},): write {self.names[0]}[:, None] to "
                    "combine it with nodal values."
                )
            raise
        values = returned(answer, name)
        if values.shape[:1] == (count,):
            return values
        if count == 1 and (values.ndim == 0 or name != "cost"):
            return values[np.newaxis]  # the agents' axis was squeezed away
        got = f"shape {values.shape}" if values.ndim else "one number"
        raise ValueError(
            f"{name} returned {got} for a batch of shape {shape}. Keep the agents on axis "
            "0 of the answer, or pass vectorized=False to be given one function at a time."
        )

    def _apply(self, fun: Callable, flat: np.ndarray, args: tuple) -> Any:
        """What ``fun`` returns for a copy of one flat agent, or of a batch."""
        size = flat.shape[-1] - len(self.names)
        functions = flat[..., :size].copy().reshape(*flat.shape[:-1], *self.shape)
        parameters = {}
        for column, key in enumerate(self.names, size):
            parameters[key] = flat.item(column) if flat.ndim == 1 else flat[:, column].copy()
        return fun(functions, *args, **parameters)

    def _takes(self, fun: Callable, flat: np.ndarray, args: tuple) -> bool:
        """Whether that call ends without an exception."""
        try:
            self._apply(fun, flat, args)
        except Exception:
            return False
        return True


def check_keywords(objective: Objective) -> None:
    """Refuse a function that cannot take the parameters or needs more, before any evaluation."""
    functions = [(objective.name, objective.fun, objective.args)]
    functions += [("constraint", each.fun, ()) for each in objective.constraints]
    for name, fun, args in functions:
        try:
            signature = inspect.signature(fun, follow_wrapped=False)  # type: ignore[arg-type]
        except (TypeError, ValueError):  # it is told, or is a built-in
            continue
        try:
            signature.bind(None, *args, **dict.fromkeys(objective.names))
        except TypeError as error:
            given = ", ".join(["u", *["*args"] * bool(args), *objective.names])
            raise TypeError(
                f"The {name} is called as in def {name}({given}), and that fails: {error}. It must "
                "take every parameter by keyword, even one that it does not use. A further unknown "
                "needs a guess in parameters=, and a known value a default or the cost's args=."
            ) from None


def returned(answer: Any, name: str) -> np.ndarray:
    """What one of the user's functions returned, as floats."""
    try:
        values = np.asarray(answer)
    except ValueError:
        raise ValueError(f"{name} returned items of unequal shapes. Return one array.") from None
    if values.dtype.kind == "c":
        from gpcbo.domain.checks import COMPLEX  # here, so that workers start without SciPy

        raise TypeError(
            f"{name} returned complex numbers, which have no order. Return their real part or "
            f"modulus; in a residual, stack the real and imaginary parts. {COMPLEX}"
        )
    if values.dtype.kind not in "fiub":
        raise TypeError(f"{name} must return real numbers, but returned {answer!r:.60}.")
    if values.dtype != float:
        with np.errstate(all="ignore"):  # a long double may overflow
            values = values.astype(float)
    if isinstance(answer, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(answer), np.nan, values)
    return np.asarray(values, order="C")
