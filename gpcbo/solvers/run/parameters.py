"""Unknown numbers beside the function."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpcbo.domain.checks import positive, real_array

MAX_PARAMETERS = 2000  # each is a mode of its own, and a descent takes their cube in time


@dataclass(frozen=True)
class Parameter:
    """An unknown number, such as an eigenvalue, drawn as ``guess + scale * N(0, 1)``.

    Args:
        guess: Where the search starts.
        scale: How far off the guess may be. The default is half of its size, or 1 if it is 0, and
            at most a quarter of the width of the bounds. A tiny scale that the cost does not feel
            is widened, as that of a guess like ``sin(pi)`` must be.
        bounds: ``(lower, upper)``, each a number or ``None``. They hold in every agent.

    Example:
        >>> from gpcbo import GP, Grid, Matern, Parameter, minimize
        >>> gp = GP(Grid([0, 0.5, 1]), Matern())
        >>> def cost(u, rate):
        ...     return (u**2).sum(axis=1) + (rate - 3) ** 2
        >>> rate = Parameter(1.0, bounds=(0, 2))
        >>> result = minimize(cost, gp, parameters={"rate": rate}, max_evals=1000, rng=0)
        >>> round(result.parameters["rate"], 3)
        2.0
    """

    guess: float
    scale: float | None = None
    bounds: tuple[float | None, float | None] | None = None
    default_scale: bool = field(default=False, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        guess = real_array("guess", self.guess)
        if guess.ndim:
            raise ValueError(f"guess must be one number, not {self.guess!r}: name each separately")
        try:
            low, high = (None, None) if self.bounds is None else self.bounds
            low = float(-np.inf if low is None else low)
            high = float(np.inf if high is None else high)
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds must be (lower, upper), each a number or None, not {self.bounds!r}"
            ) from None
        if not low <= guess <= high:
            raise ValueError(
                f"guess={guess:g} is not between the bounds {low:g} and {high:g}: move the guess, "
                "or give the bounds as (lower, upper)"
            )
        scale = self.scale
        if scale is None:
            candidates = abs(float(guess)) / 2, (high - low) / 4
            scale = min((each for each in candidates if 0 < each < np.inf), default=1.0)
        object.__setattr__(self, "default_scale", self.scale is None)
        object.__setattr__(self, "guess", float(guess))
        object.__setattr__(self, "scale", positive("scale", scale))
        object.__setattr__(self, "bounds", (low, high))


def as_parameters(given: Any) -> dict[str, Parameter]:
    """Check the ``parameters`` argument."""
    if not isinstance(given, Mapping | None):
        raise TypeError(f'parameters must map names to guesses, as in {{"a": 15}}, not {given!r}')
    if given and len(given) > MAX_PARAMETERS:
        raise ValueError(
            f"parameters has {len(given):,} names, and the limit is {MAX_PARAMETERS:,}. Make so "
            "many unknowns the values of a function, for instance of another component"
        )
    checked = {}
    for name, guess in (given or {}).items():
        if not isinstance(name, str) or not name.isidentifier():
            raise ValueError(f"parameters: {name!r} is no name that a function can take by keyword")
        if not isinstance(guess, Parameter) and np.ndim(guess):
            raise ValueError(
                f"parameters[{name!r}] must be one number or a Parameter(guess, scale=, bounds=), "
                f"not {guess!r}. Give each unknown number its own name"
            )
        if not isinstance(guess, Parameter):
            guess = Parameter(float(real_array(f"parameters[{name!r}]", guess)))
        checked[name] = guess
    return checked
