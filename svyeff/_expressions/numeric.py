"""R's functions of numbers and logicals."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from svyeff._base import Array, Messages, labels, quoted, tidy
from svyeff._expressions import operators
from svyeff._expressions import values as v
from svyeff._expressions.comparisons import compare, dated_like
from svyeff._expressions.registry import function
from svyeff._expressions.values import Meaningless, Vector

_NUMPYS = (
    "abs sqrt exp exp2 expm1 log2 log10 log1p floor ceil trunc sign sin cos tan sinh cosh tanh"
)
_ARCS = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _NUMPYS.split()},
    **{prefix + name: getattr(np, f"arc{name}") for name in _ARCS for prefix in ("a", "arc")},
    "ceiling": np.ceil,
    "exp10": special.exp10,
    "gamma": special.gamma,
    "lgamma": special.gammaln,
}


def _elementwise(apply: Callable[..., Any], x: Any) -> Any:
    return v.like(apply(v.numbers(x)), x)


for _name, _apply in ELEMENTWISE.items():
    function(_name)(partial(_elementwise, _apply))


def _distribution(
    cdf: Any, q: Any, centre: Any = 0, spread: Any = 1, lower_tail: bool = True
) -> Any:
    values, middle, unit = v.broadcast(q, centre, spread)
    return v.like(cdf((values - middle) / unit * (1 if lower_tail else -1)), q, centre, spread)


def _inverse(
    inverse: Any, p: Any, centre: Any = 0, spread: Any = 1, lower_tail: bool = True
) -> Any:
    shares, middle, unit = v.broadcast(p, centre, spread)
    return v.like(middle + unit * inverse(shares) * (1 if lower_tail else -1), p, centre, spread)


def _renaming(compute: Any, centre: str, spread: str, *values: Any, **named: Any) -> Any:
    ours = {centre: "centre", spread: "spread"}
    return compute(*values, **{ours.get(name, name): value for name, value in named.items()})


function("pnorm")(partial(_renaming, partial(_distribution, special.ndtr), "mean", "sd"))
function("qnorm")(partial(_renaming, partial(_inverse, special.ndtri), "mean", "sd"))
function("plogis")(partial(_renaming, partial(_distribution, special.expit), "location", "scale"))
function("qlogis")(partial(_renaming, partial(_inverse, special.logit), "location", "scale"))


@function("I", "offset")
def _itself(x: Any) -> Any:
    return x


@function("log")
def _log(x: Any, base: Any = None) -> Any:
    if base is None:
        return _elementwise(np.log, x)
    if labels.is_number(base) and base in (2, 10):  # exact at the powers of the base
        return _elementwise(np.log2 if base == 2 else np.log10, x)
    top, bottom = v.broadcast(x, base)
    return v.like(np.log(top) / np.log(bottom), x, base)


@function("atan2", "arctan2")
def _atan2(y: Any, x: Any) -> Any:
    return v.like(np.arctan2(*v.broadcast(y, x)), y, x)


@function("round")
def _round(x: Any, digits: int | None = None, ndigits: int | None = None) -> Any:
    """To the nearer candidate, and on a tie to the even one, as R 4 rounds."""
    if digits is not None and ndigits is not None:
        raise Meaningless("round() takes digits or ndigits, not both")
    values, scale = v.numbers(x), 10.0 ** (digits or ndigits or 0)
    down, up = np.floor(values * scale), np.ceil(values * scale)
    below, above = values - down / scale, up / scale - values
    lower = (below < above) | ((below == above) & (down % 2 == 0))
    return v.like(np.where(lower, down, up) / scale, x)


@function("signif")
def _signif(x: Any, digits: int = 6) -> Any:
    values = v.numbers(x)
    scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(np.where(values == 0, 1, values)))))
    return v.like(np.round(values * scale) / scale, x)


def _parallel(symbol: str, *values: Any, na_rm: bool = False) -> Any:
    def exactly(first: Any, second: Any) -> Any:
        chosen = ifelse(compare(symbol, first, second, Messages()), first, second)
        return _coalesce(chosen, first, second) if na_rm else chosen

    if v.needs_exactness(*values):
        return reduce(exactly, values)
    plain, skipping = (np.minimum, np.fmin) if symbol == "<" else (np.maximum, np.fmax)
    return v.like(reduce(skipping if na_rm else plain, v.broadcast(*values)), *values)


function("pmin", sees_gaps=True)(partial(_parallel, "<"))
function("pmax", sees_gaps=True)(partial(_parallel, ">"))


@function("is.na", sees_gaps=True)
def _is_na(x: Any) -> Any:
    return Vector(x.missing()) if isinstance(x, Vector) else v.is_missing(x)


@function("is.finite", sees_gaps=True)
def _is_finite(x: Any) -> Any:
    return v.logical_like(np.isfinite(v.numbers(x)), x)


@function("complete.cases", sees_gaps=True)
def _complete_cases(*columns: Any) -> Any:
    return Vector(~np.any([Vector(v.per_row(column)).missing() for column in columns], axis=0))


@function("xor")
def _xor(x: Any, y: Any) -> Any:
    return v.logical_like(np.abs(v.truth(x) - v.truth(y)), x, y)


@function("between")
def _between(x: Any, left: Any, right: Any) -> Any:
    if v.needs_exactness(x, left, right):
        above, below = (compare(*pair, Messages()) for pair in ((">=", x, left), ("<=", x, right)))
        return v.logical_like(v.truth(above) * v.truth(below), x, left, right)
    values, low, high = v.broadcast(x, left, right)
    values = v.snapped(values, [left, right])
    inside = np.where(np.isnan(values + low + high), np.nan, (low <= values) & (values <= high))
    return v.logical_like(inside, x, left, right)


@function("ifelse", "if_else", sees_gaps=True)
def ifelse(test: Any, yes: Any, no: Any) -> Any:
    holds, rows = v.truth(test), v.rows_in(test, yes, no)
    if not rows:
        return pd.NA if np.isnan(holds) else yes if holds else no
    if v.needs_exactness(yes, no) and not any(map(v.has_labels, (yes, no))):
        return _exact_choice(holds, yes, no, rows)
    if any(isinstance(value, str) or v.has_labels(value) for value in (yes, no)):
        first, second = v.as_labels(yes, rows), v.as_labels(no, rows)
        names = [*first.categories, *second.categories]
        later = np.where(second.codes < 0, -1, second.codes + np.intp(len(first.categories)))
        codes = np.where(np.isnan(holds), -1, np.where(holds == 1, first.codes, later))
        for own in (value.values for value in (yes, no) if v.has_labels(value)):
            places = labels.positions(names, own.categories)
            if not labels.is_text(own) and (places >= 0).all():
                # A factor keeps its order, on which its reference level and its event depend.
                kept = np.append(places, -1)[codes]
                return Vector(pd.Categorical.from_codes(kept, dtype=own.dtype))
        return Vector(labels.relabelled(codes, names, text=True))
    _, chosen, other = v.broadcast(test, yes, no)
    result = np.where(np.isnan(holds), np.nan, np.where(holds == 1, chosen, other))
    both_logical = v.is_logical(yes) and v.is_logical(no)
    return (v.logical_like if both_logical else v.like)(result, test, yes, no)


def _exact_choice(holds: Array, yes: Any, no: Any, rows: int) -> Vector:
    """Through Python's own integers and dates, which lose no digits."""
    if operators.is_dated(yes) and isinstance(no, str):
        no = dated_like(yes, no)
    elif operators.is_dated(no) and isinstance(yes, str):
        yes = dated_like(no, yes)
    chosen = np.full(rows, None)
    for value, where in (yes, holds == 1), (no, holds == 0):
        own = np.full(rows, None)
        own[:] = list(v.per_row(value)) if isinstance(value, Vector) else [value] * rows
        chosen = np.where(where, own, chosen)
    return Vector(tidy.plain_column(pd.Series(chosen, dtype=object, name="the result")))


@function("coalesce", sees_gaps=True)
def _coalesce(*values: Any) -> Any:
    return reduce(lambda first, second: ifelse(_is_na(first), second, first), values)


@function("as.numeric", "as.double", learns_early=True)
def _as_numeric(x: Any, *, messages: Messages) -> Any:
    """Text is read as numbers. A factor gives the positions of its levels, from 1."""
    if not v.has_labels(x):
        return v.like(v.numbers(x), x)
    levels = x.values.categories
    numbers = np.arange(1.0, len(levels) + 1)
    if labels.is_text(x.values):
        numbers = pd.to_numeric(pd.Series(levels), errors="coerce").to_numpy(dtype=float)
        used = labels.positions(labels.occurring(x.values), levels)
        if len(odd := levels[used[np.isnan(numbers[used])]]):
            raise Meaningless(
                f"the text {quoted(odd)} is no number. For the positions of the labels, write "
                "as.numeric(factor(x))"
            )
    elif any(labels.is_number(level) and level != j for j, level in enumerate(levels, 1)):
        messages.warn(
            f"as.numeric() of the labels {quoted(levels)} gives their positions 1, 2 and so on, "
            "as in R. For the numbers themselves, write as.numeric(as.character(x))."
        )
    return Vector(np.append(numbers, np.nan)[x.values.codes])


@function("as.integer", learns_early=True)
def _as_integer(x: Any, *, messages: Messages) -> Any:
    if v.needs_exactness(x) and not operators.is_dated(x):
        return x
    if v.has_labels(x) and labels.is_text(x.values):
        texts = x.values.categories
        if all(text.isdecimal() for text in texts) and max(map(len, texts), default=0) > 15:
            whole = np.array([*map(int, texts), None], dtype=object)[x.values.codes]
            return Vector(tidy.plain_column(pd.Series(whole, dtype=object)))
    return _elementwise(np.trunc, _as_numeric(x, messages=messages))


@function("as.logical")
def _as_logical(x: Any) -> Any:
    return v.logical_like(v.truth(x), x)


@function("c", sees_gaps=True)
def _combine(*values: Any) -> Any:
    if any(isinstance(value, Vector) for value in values):
        raise Meaningless("c() lists constants, not columns")
    members = [item for value in values for item in v.items(value)]
    are_floats = all(labels.is_number(m) and not labels.is_long_integer(m) for m in members)
    return np.array(members, dtype=float if are_floats else object)


@function("seq")
def _seq(*given: float, **named: float) -> Any:
    named = {name.rstrip("_"): value for name, value in named.items()}
    given = (1, *given) if len(given) == 1 and not named else given
    unnamed = [name for name in ("from", "to", "by") if name not in named]
    if len(given) > len(unnamed):
        raise Meaningless("seq() takes from, to and by; name any length.out")
    named |= dict(zip(unnamed, given, strict=False))
    first, last, count = named.pop("from", 1), named.pop("to", None), named.pop("length_out", None)
    if last is None:
        raise Meaningless("seq() needs to=")
    step = (
        named.pop("by", np.sign(last - first) or 1)
        if count is None
        else (last - first) / (count - 1)
    )
    if named:
        raise Meaningless(f"seq() takes from, to, and by or length.out, not {quoted(named)}")
    return operators.sequence(first, last, step)


def _summary(apply: Any, *values: Any, na_rm: bool = True, memory: dict[str, Any]) -> Any:
    """A statistic of the sample's rows, unweighted. Missing values are skipped."""
    if "value" not in memory:
        every = np.concatenate([np.ravel(v.numbers(value)) for value in values])
        known = every[~np.isnan(every)]
        if not na_rm and len(known) < len(every):
            raise Meaningless(
                "with na.rm=FALSE the missing values leave it unknown. Leave that out"
            )
        memory["value"] = v.like(np.asarray(apply(known) if len(known) else np.nan))
    return memory["value"]


def _of_one(apply: Any, x: Any, *, na_rm: bool = True, memory: dict[str, Any]) -> Any:
    return _summary(apply, x, na_rm=na_rm, memory=memory)


for _name in ("min", "max", "sum"):
    function(_name, sees_gaps=True, learns_early=True)(partial(_summary, getattr(np, _name)))
function("mean", sees_gaps=True, learns_early=True)(partial(_of_one, np.mean))
function("median", sees_gaps=True, learns_early=True)(partial(_of_one, np.median))
function("sd", sees_gaps=True, learns_early=True)(partial(_of_one, partial(np.std, ddof=1)))
function("var", sees_gaps=True, learns_early=True)(partial(_of_one, partial(np.var, ddof=1)))


@function("quantile", sees_gaps=True, learns_early=True)
def _quantile(
    x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True, *, memory: dict[str, Any]
) -> Any:
    return _summary(partial(np.quantile, q=v.numbers(probs)), x, na_rm=na_rm, memory=memory)


@function("findInterval")
def _find_interval(
    x: Any, vec: Any, rightmost_closed: bool = False, *, left_open: bool = False
) -> Any:
    cuts = np.ravel(v.numbers(vec))
    if (np.diff(cuts) < 0).any():
        raise Meaningless("the cut points must not decrease")
    values = v.snapped(v.numbers(x), cuts)
    found = np.searchsorted(cuts, values, "left" if left_open else "right")
    if rightmost_closed:
        found = found + (values == cuts[0]) if left_open else found - (values == cuts[-1])
    return v.like(np.where(np.isnan(values), np.nan, found), x)
