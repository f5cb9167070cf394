"""Splines and polynomials, which remember their knots."""

from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, TooFewRows, quoted
from svyeff._base.sizes import MAX_COLUMNS, refuse_too_large
from svyeff._expressions import foreign
from svyeff._expressions import values as v
from svyeff._expressions.registry import function
from svyeff._expressions.values import Meaningless, Vector


def _count(what: str, value: Any, x: Any) -> int | None:
    if value is None:
        return None
    if np.ndim(value) or isinstance(value, Vector) or value != int(value) or value < 0:
        raise Meaningless(f"{what} must be a whole number")
    refuse_too_large(f"A basis with that {what}", int(value), v.rows_in(x), MAX_COLUMNS)
    return int(value)


@function("ns", learns_early=True)
def _natural_spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    memory: dict[str, Any],
) -> Vector:
    """Cubic between the boundary knots and linear beyond them, in the basis that R uses."""
    from scipy.interpolate import BSpline

    values = v.numbers(Vector(v.per_row(x)))
    if "knots" not in memory:
        _count("number of knots", np.size(knots), x)
        inner = (_count("df", df, x) or 1 + intercept) - 1 - intercept
        _require_agreement(df, inner, knots)
        memory["knots"] = _knots(values[np.isfinite(values)], inner, knots, Boundary_knots)
    every = memory["knots"]
    ends, first = every[[0, -1]], 0 if intercept else 1
    splines = BSpline(every, np.eye(len(every) - 4)[:, first:], 3)
    straight = np.linalg.qr(splines(ends, nu=2).T, mode="complete")[0][:, 2:]
    curves = BSpline(every, splines.c @ straight, 3)
    inside = np.clip(values, *ends)
    basis = curves(inside) + (values - inside)[:, None] * curves(inside, nu=1)
    return Vector(basis, tuple(range(1, basis.shape[1] + 1)))


def _require_agreement(df: Any, count: int, knots: Any) -> None:
    """`count` is the number of knots that `df` implies."""
    if df is not None and count < 0:
        raise Meaningless(f"df={df:g} is too small for this curve. Raise it to {df - count:g}")
    if df is not None and knots is not None and np.size(knots) != count:
        raise Meaningless(f"df={df:g} does not go with {np.size(knots)} knots. Give one of them")


def _knots(values: Array, count: int, knots: Any, boundary: Any) -> Array:
    low, high = (values.min(), values.max()) if boundary is None else np.sort(v.numbers(boundary))
    if knots is None:
        within = values[(low <= values) & (values <= high)]
        knots = np.quantile(within, np.linspace(0, 1, max(count, 0) + 2)[1:-1])
    knots = np.sort(np.ravel(v.numbers(knots)))
    if low == high or ((knots <= low) | (knots >= high)).any():
        raise Meaningless(
            f"its knots ({quoted(knots)}) must lie strictly between {low:g} and {high:g}. "
            "Lower df, or give knots="
        )
    return np.concatenate([[low] * 4, knots, [high] * 4])


def _formulaics(name: str, x: Any, memory: dict[str, Any], **options: Any) -> Any:
    transform = foreign.formulaic_name(name)
    return foreign.call(lambda column: transform(column, _state=memory, **options), [x])


@function("bs")
def _basis_spline(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    include_intercept: bool = False,
    *,
    intercept: bool = False,
    Boundary_knots: Any = None,
    memory: dict[str, Any],
    **options: Any,
) -> Any:
    _count("number of knots", np.size(knots), x)
    df, degree = _count("df", df, x), _count("degree", degree, x)
    count = (df or 0) - degree - bool(include_intercept or intercept)
    _require_agreement(df, count, knots)
    if Boundary_knots is not None:
        if options.keys() & {"lower_bound", "upper_bound"}:
            raise Meaningless("Boundary.knots does not go with lower_bound or upper_bound")
        options["lower_bound"], options["upper_bound"] = np.sort(v.numbers(Boundary_knots))
        if df is not None and knots is None:  # as in R, among the values inside the boundary
            knots = [] if memory else _knots(v.numbers(x), count, None, Boundary_knots)[4:-4]
    # A frame nearly always reaches past the sample; R continues the end pieces.
    options.setdefault("extrapolation", "extend")
    return _formulaics(
        "bs",
        x,
        memory,
        df=df if knots is None else None,
        knots=None if knots is None else sorted(np.ravel(v.numbers(knots))),
        degree=degree,
        include_intercept=include_intercept or intercept,
        **options,
    )


@function("poly")
def _polynomial(x: Any, degree: Any = 1, raw: bool = False, *, memory: dict[str, Any]) -> Any:
    degree = _count("degree", degree, x)
    if not raw and not memory and degree >= len(pd.unique(v.numbers(x))):
        raise TooFewRows(f"poly() of degree {degree} needs more distinct values. Lower it.")
    return _formulaics("poly", x, memory, degree=degree, raw=raw)
