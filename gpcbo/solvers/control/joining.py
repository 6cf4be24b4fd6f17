"""What a run does with the functions that a ``Control`` has made, before its first evaluation."""

from __future__ import annotations

import copy
import inspect
from dataclasses import replace
from functools import partial
from typing import Any

from gpcbo.gp import GP
from gpcbo.solvers.run.constraints import Product
from gpcbo.solvers.run.objective import Objective


class OfControl:
    """A cost or a constraint's function that a ``Control`` has made."""

    control: Any


def for_run(objective: Objective, gp: GP) -> Objective:
    """Refuse a GP that a ``Control`` would misread, and let its functions share an integration.

    A run calls the cost and then each constraint. Where no code of the user's runs in between,
    nothing can have edited the model, so they share without asking.
    """
    before = _control_of(objective.fun, gp)
    constraints = []
    for each in objective.constraints:
        control = _control_of(each.fun, gp)
        values: Any = _owner(each.fun)
        if control is not None and hasattr(values, "follows"):
            values = copy.copy(values)
            values.follows = control is before
            if limits := values.at_one_time(each.lower, each.upper):
                values.lb, values.ub = limits  # those that its check is to judge by
            each = replace(each, fun=values.__call__ if inspect.ismethod(each.fun) else values)
        if not isinstance(each.fun, Product):
            before = control
        constraints.append(each)
    return replace(objective, constraints=tuple(constraints))


def _control_of(fun: Any, gp: GP) -> Any:
    """The ``Control`` that has made this function, if one has. It must fit the GP."""
    owner = _owner(fun.func if isinstance(fun, partial) else fun)
    if not isinstance(owner, OfControl):
        return None
    owner.control._refuse_foreign(gp)
    return owner.control


def _owner(fun: Any) -> Any:
    """``Control.minimize`` passes on each function as its bare ``__call__``."""
    return fun.__self__ if inspect.ismethod(fun) else fun
