"""Linear hypotheses, as statsmodels users write them."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from svyeff.arrays import Array
from svyeff.errors import SvyeffError, listing


def restrictions(hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """R and q of `R @ params = q`, from text, a matrix, or a pair (R, q)."""
    if isinstance(hypothesis, list | tuple) and all(isinstance(part, str) for part in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if isinstance(hypothesis, str):
        return _from_text(hypothesis, names)
    paired = isinstance(hypothesis, tuple) and np.ndim(hypothesis[0]) > 0
    matrix, values = hypothesis if paired else (hypothesis, 0.0)
    matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
    if matrix.shape[1] != len(names) or np.size(values) not in (1, len(matrix)):
        raise SvyeffError(
            f"The hypothesis has shape {matrix.shape}, but it needs one column for "
            f"each of the {len(names)} parameters, and one value for each row."
        )
    return matrix, np.zeros(len(matrix)) + np.ravel(values)


def _with_stand_ins(text: str, names: Sequence[str]) -> str:
    """Names such as C(g)[T.b] are no tokens of any parser, so _p0, _p1... replace them."""
    stand_ins = {name: f"_p{j}" for j, name in enumerate(names)}
    spellings = {name.replace(" ** ", "^"): code for name, code in stand_ins.items()}
    spellings |= {name.replace(" ** ", "**"): code for name, code in stand_ins.items()}
    spellings |= stand_ins
    longest_first = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    return re.sub(
        rf"`?(?<![\w.])({longest_first})(?![\w.])`?", lambda match: spellings[match.group(1)], text
    )


def as_function(text: str, names: Sequence[str]) -> Callable[[Array], float]:
    """An expression in the parameters, such as 'exp(a) / b'."""
    plain = _with_stand_ins(text, names).replace("^", "**")

    def value(params: Array) -> float:
        known = {f"_p{j}": float(number) for j, number in enumerate(params)}
        try:
            return float(
                pd.eval(plain, engine="python", resolvers=[known], local_dict={}, global_dict={})
            )
        except Exception as error:
            raise SvyeffError(
                f"{text!r} is not an expression in the parameters {listing(names, 12)}: "
                f"{error}. Write it like 'exp(a) / b', or pass a function."
            ) from error

    return value


def _from_text(text: str, names: Sequence[str]) -> tuple[Array, Array]:
    plain = _with_stand_ins(text, names)
    plain = re.sub(
        r"(?<![\w.])\d+\.?\d*[eE][-+]?\d+",
        lambda match: np.format_float_positional(float(match.group()), trim="0"),
        plain,
    )
    plain = re.sub(r"\(([^()=]*=[^()=]*)\)", r"\1", plain)
    plain = re.sub(r"(^|[=,(])\s*-\s*([\w.]+)", r"\1 (0 - \2)", plain)
    try:
        parsed = LinearConstraints.from_spec(plain, [f"_p{j}" for j in range(len(names))])
    except (FormulaicError, KeyError, ValueError, RuntimeError, SyntaxError) as error:
        raise SvyeffError(
            f"The hypothesis {text!r} is not a linear statement about the parameters "
            f"{listing(names, 12)}. Write it like 'a = 0, b - 2 * c = 1'."
        ) from error
    return (
        np.asarray(parsed.constraint_matrix, dtype=float),
        np.asarray(parsed.constraint_values, dtype=float),
    )
