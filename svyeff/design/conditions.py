"""Conditions that define a domain, on the sample and on a frame."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svyeff import tidy
from svyeff.arrays import Array
from svyeff.errors import SvyeffError, unknown_column

_NAME = re.compile(r"""(?:"[^"]*"|'[^']*')|`([^`]*)`|(@?[^\W\d][\w.]*)""")
_ASKS_ABOUT_GAPS = re.compile(r"\b(isna|notna|isnull|notnull)\b")


@dataclass(frozen=True)
class Condition:
    """A rule for membership. Without `columns` it cannot be applied to a frame."""

    label: str
    rule: Callable[[pd.DataFrame], Any]
    columns: tuple[str, ...] | None = None

    def evaluate(self, data: pd.DataFrame) -> tuple[Array, Array]:
        """Who is in, and whose membership is unknown (and so is out)."""
        answer = tidy.aligned(self.rule(data), data.index, "the subset")
        unknown = answer.isna().to_numpy()
        if pd.api.types.infer_dtype(answer[~unknown]) not in ("boolean", "empty"):
            raise SvyeffError(
                f"The subset {self.label!r} gives {answer.dtype} values, not True or "
                "False. Write a comparison, such as 'age >= 18'."
            )
        if self.columns and not _ASKS_ABOUT_GAPS.search(self.label):
            gaps = data[list(self.columns)].isna().any(axis=1).to_numpy()
            # With "or", the known part can settle membership alone.
            settled = re.search(r"\bor\b|\|", self.label) and not re.search(
                r"!=|\bnot\b|~", self.label
            )
            inside = answer.to_numpy(dtype=bool, na_value=False)
            unknown = unknown | (gaps & ~inside if settled else gaps)
        return answer.to_numpy(dtype=bool, na_value=False) & ~unknown, unknown


@dataclass(frozen=True)
class _Query:
    text: str
    columns: tuple[str, ...]
    variables: Mapping[str, Any]

    def __call__(self, data: pd.DataFrame) -> Any:
        try:
            return data.eval(self.text, engine="python", local_dict=self.variables)
        except pd.errors.UndefinedVariableError as error:
            name = re.findall(r"'([^']*)'", str(error))[0]
            raise unknown_column(name, data.columns, "in the subset") from error
        except Exception as error:
            raise SvyeffError(
                f"The subset {self.text!r} cannot be evaluated: {error}. It takes the "
                "syntax of DataFrame.query."
            ) from error


@dataclass(frozen=True)
class _Equals:
    column: str
    value: Any

    def __call__(self, data: pd.DataFrame) -> Any:
        return data[self.column].isin([self.value])


@dataclass(frozen=True)
class _Fixed:
    mask: Array

    def __call__(self, data: pd.DataFrame) -> Any:
        return self.mask


def equals(column: Any, value: Any, mask: Any = None) -> Condition:
    """A column's level; or, if there is no such column, a `mask` under that label."""
    if mask is not None:
        return Condition(f"{column}={value}", _Fixed(mask))
    return Condition(f"{column}={value}", _Equals(column, value), (column,))


def as_condition(spec: Any, data: pd.DataFrame, scope: Mapping[str, Any]) -> Condition:
    """From a query, a function of the data, or a boolean array."""
    if isinstance(spec, Condition):
        return spec
    if not isinstance(spec, str):
        mask = tidy.aligned(spec(data) if callable(spec) else spec, data.index, "subset")
        return Condition("the rows given", _Fixed(np.array(mask, dtype=object)))
    columns: dict[str, None] = {}
    variables = {}

    def translate(match: re.Match[str]) -> str:
        name = match.group(1) or match.group(2) or ""
        head = name.split(".")[0]
        if name in data.columns:
            columns[name] = None
            return f"`{name}`"
        if head in data.columns:
            columns[head] = None
        elif head.startswith("@") and head[1:] in scope:
            variables[head[1:]] = scope[head[1:]]
        return match.group()

    query = _Query(_NAME.sub(translate, spec), tuple(columns), variables)
    # A statistic or a per-row variable would mean something else on a frame.
    portable = not re.search(r"\.(?!is|not|between|str\.)[a-z]\w*\(", spec) and not any(
        isinstance(value, pd.Series | np.ndarray | pd.DataFrame) for value in variables.values()
    )
    return Condition(spec, query, tuple(columns) if portable else None)
