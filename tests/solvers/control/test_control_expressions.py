"""Random expressions have the same values compiled as in NumPy, special numbers included."""

import itertools

import numpy as np
import pytest

from gpcbo import Control, Grid

NUMBERS = [-np.inf, -3, -1, -0.5, 0, 0.1, 1, 2, 7.5, np.inf, np.nan]
A, B, C = np.array(list(itertools.product(NUMBERS, repeat=3))).T
LEAVES = ["a", "b", "c", "(a > 0)", "(b <= c)", "(c != 1)", "(2 * (a < b) - 3 * (c > 0))"]
CONSTANTS = ["0", "2", "-3", "0.5", "-1.0", "True", "np.nan", "np.int64(3)"]
# X is an expression, and Y an expression or a constant. These forms round in one way only.
EXACT = [
    *(
        f"(X {sign} Y)"
        for sign in ["+", "-", "*", "/", "//", "%", "<", ">=", "==", "!=", "&", "|", "^"]
    ),
    *(f"(Y {sign} X)" for sign in ["+", "-", "/", "//", "%"]),
    *(f"np.{name}(X, Y)" for name in ["minimum", "maximum", "fmin", "fmax", "fmod", "heaviside"]),
    *(f"np.logical_{name}(X, Y)" for name in ("and", "or", "xor")),
    *(
        f"np.{name}(X)"
        for name in [
            "sign",
            "floor",
            "ceil",
            "rint",
            "trunc",
            "sqrt",
            "square",
            "isnan",
            "isfinite",
        ]
    ),
    *(
        f"np.stack([X, X]).{name}(axis=0)"
        for name in ["sum", "prod", "max", "min", "mean", "any", "all"]
    ),
    *(f"X.astype({kind})" for kind in ("float", "bool")),
    *("(-X)", "(~X)", "abs(X)", "(X ** 2)", "(X ** 0)", "(X ** 0.5)", "sum([X, X, Y])"),
    "np.where(X, Y, Y)",
    "np.select([X > 0, X < 1], [Y, X], Y)",
    "np.clip(X, Y, Y)",
    "np.nan_to_num(X, posinf=9, neginf=-9)",
    "np.cumsum(np.stack([X, X]), axis=0)[1]",
    "np.count_nonzero(np.stack([X, X]), axis=0)",
    "np.interp(X, [-1, -1, 0, 1, 1, 3], [5, 4, 2, 0, 1, 3])",
    "np.interp(X, [-1, 0, 2, 4], [np.inf, 1, 2, np.nan])",
    "np.interp(X, [1], [2])",
]
# These come last, so that their round-off meets no jump.
ROUNDED = [
    *("(X ** Y)", "(Y ** X)", "(X ** 3)", "(X ** -1)", "(X ** -2.0)", "(X ** 1.5)"),
    *(f"np.{name}(X)" for name in ["exp", "log", "log1p", "sin", "tanh", "arccos", "cbrt"]),
    *(f"np.{name}(X, Y)" for name in ["hypot", "logaddexp", "float_power"]),
]


def in_numpy(text):
    with np.errstate(all="ignore"):
        return eval(text, {"np": np, "a": A, "b": B, "c": C})


def expression(form, depth, rng):
    """Fill in a form at random, until NumPy accepts it and computes it in full precision."""
    while True:
        text = ""
        for letter in form:
            if letter == "Y" and rng.random() < 0.4:
                text += f"({rng.choice(CONSTANTS)})"
            elif letter in "XY" and depth and rng.random() < 0.5:
                text += expression(rng.choice(EXACT), depth - 1, rng)
            else:
                text += rng.choice(LEAVES) if letter in "XY" else letter
        try:
            if in_numpy(text).dtype in (bool, int, float):
                return text
        except (TypeError, ValueError, OverflowError):
            continue


def differences(seed):
    """Every form once, in one kernel, on every triple of the numbers."""
    rng = np.random.default_rng(seed)
    texts = [expression(form, 1, rng) for form in EXACT + ROUNDED]
    fun = eval(f"lambda x, a, b, c: [{', '.join(texts)}]", {"np": np})
    control = Control(Grid([0, 1]), lambda t, x, u: u, 0, compiled=True)
    found = control.terminal_constraint(fun, ub=0).fun(np.zeros((len(A), 2)), a=A, b=B, c=C)
    return [
        text
        for text, values in zip(texts, found.T, strict=True)
        if not np.allclose(values, in_numpy(text), rtol=1e-12, atol=0, equal_nan=True)
    ]


@pytest.mark.parametrize("seed", [0, 1])
def test_random_expressions_have_numpys_values(seed):
    assert differences(seed) == []
