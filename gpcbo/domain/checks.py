"""Checks of arguments, shared so that every refusal reads alike."""

from __future__ import annotations

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

COMPLEX = (
    "Pose a complex function as its real and imaginary parts, with GP(..., components=2) and "
    "z = u[..., 0] + 1j * u[..., 1]."
)
MAX_AGENTS = 1_000_000  # each has some arrays and objects of its own, however few its values
MAX_VALUES = 200_000_000  # in a swarm: 1.6 GB, of which a step holds several copies


def positive(name: str, value: Any, *, zero: bool = False, infinite: bool = False) -> float:
    """Return a positive number as a float; ``zero`` and ``infinite`` admit those two as well."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = _as_float(value)
    allowed = number >= 0 if zero else number > 0  # NaN is neither
    if not allowed:
        raise ValueError(f"{name} must be {'zero or ' if zero else ''}positive, not {value}")
    if math.isinf(number) and not infinite:
        raise ValueError(f"{name} must be finite, not {value}")
    return number


def _as_float(value: Any) -> float:
    """Return a number as a float, which is infinite if the number is too large for one."""
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def integer(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    """Return a whole number within the limits as an int. ``1e5`` counts as whole."""
    if type(value) is int and minimum <= value <= maximum:  # the case that every iteration meets
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not isinstance(value, numbers.Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    if _as_float(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, not {value}")
    return int(math.floor(value))


def refuse_large_swarm(agents: Any, values: int) -> None:
    """Raise if ``agents`` of so many values each would not fit in memory.

    A method of the user's own may have no number of agents, and is let through.
    """
    most = min(MAX_AGENTS, MAX_VALUES // values)
    if isinstance(agents, numbers.Integral) and int(agents) > most:
        raise ValueError(
            f"agents must be at most {most:,} here, not {agents:,}. Each takes {values:,} values, "
            f"and the limits are {MAX_AGENTS:,} agents and {MAX_VALUES:,} values in all"
        )


def flag(name: str, value: Any) -> bool:
    """Return an argument that is true or false."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def generator(rng: Any) -> np.random.Generator:
    """Return the generator that an ``rng`` argument stands for."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, a whole number from 0 up or a numpy.random.Generator, not {rng!r}."
        ) from None


def suggest(word: Any, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the nearest one, and all of them."""
    names = {name.lower(): name for name in known}
    near = difflib.get_close_matches(str(word).lower(), names, n=1)
    hint = f"did you mean {names[near[0]]!r}? " if near else ""
    return f"{hint}Choose from {', '.join(map(repr, names.values()))}"


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    """Return ``value`` if it is one of the known names."""
    names = list(known)
    if not isinstance(value, str) or value not in names:
        raise ValueError(f"unknown {name} {value!r}: {suggest(value, names)}")
    return value


def real_array(name: str, value: Any) -> np.ndarray:
    """Return a new float array of real, finite numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths: make them equal") from None
    refuse_complex(name, array)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {value!r:.60}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity: give finite numbers")
    return array.astype(float)


def refuse_complex(name: str, value: Any) -> None:
    """Raise if ``value`` holds complex numbers, whose imaginary parts NumPy would drop."""
    try:
        found = np.iscomplexobj(value)
    except ValueError:  # ragged rows are the caller's to name
        return
    if found:
        raise TypeError(f"{name} must hold real numbers, not complex ones. {COMPLEX}")


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning at the user's own line, however deep in the library it arises."""
    frame = sys._getframe()
    level = 1
    ours = ("gpcbo", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame = frame.f_back
        level += 1
    warnings.warn(text, category, stacklevel=level)
