"""Predictive margins, and marginal effects: slopes where a term is smooth, or else changes."""

from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, SvyeffError, labels, require_choice, tidy, unknown_column
from svyeff._base.joining import side_by_side
from svyeff._expressions.tree import Name, Node
from svyeff._formula.factor import Factor, NoValue
from svyeff.results.averaged_rows import AveragedRows
from svyeff.results.averaging import Average
from svyeff.results.fit import Context

_PLACE = "marginal effects"
_STEP = 1e-5  # of a column's spread
_JUMP = 10  # a central difference this many times its neighbours has crossed a jump

Effect = tuple[str, Average]


class MarginalEffects:
    def __init__(
        self,
        context: Context,
        fitted: Any,
        theta: Array,
        dummy: bool,
        *,
        over: AveragedRows,
        limits: Array,
    ) -> None:
        """`limits` has the response of each row that the model fits perfectly, or else NaN."""
        self._layout, self._fitted, self._theta = context.layout, fitted, theta
        self._has_index = context.link is not None
        self._observed, self._units = context.layout.table, over.table
        self._share, self._separated, self._y = over.w / over.w.sum(), ~np.isnan(limits), limits
        self._factors = self._layout.modelled[0].factors
        self._names = list(dict.fromkeys(n for factor in self._factors for n in factor.columns))
        self._levels = {name: self._levels_of(name, dummy) for name in self._layout.columns}
        self._steps = {  # for each numeric column, the factors that only jump with it
            name: [f for t in self._layout.modelled for f in t.factors if self._is_step(f, name)]
            for name, levels in self._levels.items()
            if levels is None
        }
        self._table, self._averaged = self._units, False
        self.references = {f.name: f.levels[f.reference] for f in self._factors if f.levels}
        self.references |= {name: levels[0] for name, levels in self._levels.items() if levels}

    def at(self, at: Any) -> Iterator[Effect]:
        """The effects with the covariates as observed, at typical values, or at given ones."""
        if not isinstance(at, Mapping):
            require_choice("at", at, ("overall", "mean", "median", "zero"))
            self._table, self._averaged = self._typical(at), at == "mean"
            yield from self._effects()
            return
        for point, table in self._grid(at, "at="):
            where = ", ".join(f"{n}={v}" for n, v in point.items() if np.size(at[n]) > 1)
            self._table = table
            yield from ((f"{where}: {n}" if where else n, effect) for n, effect in self._effects())

    def _grid(
        self, at: Mapping[str, Any], role: str
    ) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
        """Each combination of the values, and the sample's rows with it set in all of them."""
        for name in set(at) - set(self._layout.columns):
            raise unknown_column(name, self._layout.columns, f"given in {role}", "the model")
        grids = [np.atleast_1d(np.array(values, dtype=object)) for values in at.values()]
        if not all(map(len, grids)):
            raise SvyeffError(f"{role} lists no value for some column. Give one or more.")
        for values in product(*grids):
            point = dict(zip(at, map(labels.native, values), strict=True))
            table = self._set(self._units, point)
            for factor in self._layout.variables:  # which refuses a level that the model lacks
                if isinstance(factor, Factor) and set(factor.columns) & set(point):
                    factor.coded(table, role)
            yield point, table

    def margins(self, variables: Any) -> Iterator[Effect]:
        """The mean prediction, were everyone to have each level or value."""
        values = self._values_of(variables)
        others = (f for f in self._factors if not set(f.columns) & set(values))
        unchanged = {f.expression.node: f.coded(self._units, _PLACE) for f in others}
        for point, table in self._grid(values, "margins()"):
            found = self._responses(table, unchanged)
            stuck = np.isnan(mean := np.array(found[:, 0]))
            if (
                stuck.any() and np.isfinite(mean[~self._separated]).all()
            ):  # they stay at their limit
                found, mean[stuck] = np.where(stuck[:, None], 0, found), self._y[stuck]
                found[:, 0] = mean
            name = ", ".join(f"{column}={value}" for column, value in point.items())
            yield name or "overall", Average(self._share @ found, mean)

    def _values_of(self, variables: Any) -> dict[str, Any]:
        found = values_by_name(variables, self._levels)
        for name in [name for name in found if found[name] is None and name in self._levels]:
            if (levels := self._levels[name]) is None:
                raise SvyeffError(
                    f"{name!r} is a number, so margins() needs its values: {{{name!r}: [...]}}."
                )
            found[name] = levels
        return found

    def _set(self, table: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
        row = self._layout.conformed(pd.DataFrame([values], dtype=object), list(values), _PLACE)
        first = np.zeros(len(table), dtype=np.intp)
        return table.assign(**{name: tidy.values_of(row[name])[first] for name in values})

    def _typical(self, at: str) -> pd.DataFrame:
        """At the mean, factors stay as observed, so that their columns average to shares."""
        values = {}
        for name, levels in self._levels.items() if at != "overall" else ():
            column = tidy.values_of(self._units[name])
            if levels is None and (at != "mean" or self._has_slope(name)):
                values[name] = (
                    0.0 if at == "zero" else _centre(tidy.floats(column), self._share, at)
                )
            elif levels is not None and at == "zero":
                values[name] = levels[0]
            elif levels is not None and at == "median":
                codes = labels.codes_among(tidy.as_labels(column), levels) + 1
                values[name] = levels[np.bincount(codes, self._share)[1:].argmax()]
            elif at == "mean" and not self._has_index:
                raise SvyeffError(
                    f"at='mean' cannot average the factor {name!r} in your own mean function. "
                    "Give at= a dict of values."
                )
        return self._set(self._units, values) if values else self._units

    def _levels_of(self, name: str, dummy: bool) -> list[Any] | None:
        """A discrete column's values, the formula's reference first; None for a quantity."""
        column = tidy.values_of(self._observed[name])
        coders = [f for f in self._factors if f.columns == [name] and f.levels and not f.is_logical]
        discrete = tidy.is_labels(column) or column.dtype.kind == "b"
        if not (discrete or coders or (dummy and _is_flag(column))):
            return None
        values = tidy.as_labels(column)
        levels = labels.occurring(values)
        coders = [factor for factor in coders if discrete or len(factor.levels) == len(levels)]
        if not coders:
            return levels if discrete or (dummy and set(levels) <= {0, 1}) else None
        codes, known = labels.codes_among(values, levels), ~values.isna()
        place = np.zeros(len(levels), dtype=np.intp)
        place[codes[known]] = coders[0].coded(self._observed, _PLACE)[known]
        place[place == coders[0].reference] = -1
        first = int(place.argmin())
        return [levels[first], *(level for j, level in enumerate(levels) if j != first)]

    def _is_step(self, factor: Factor, name: str) -> bool:
        if name not in factor.columns or isinstance(factor.expression.node, Name):
            return False
        if factor.levels or self._observed[name].dtype.kind in "mM":
            return True
        slopes = self._slopes(lambda table: factor.coded(table, _PLACE), self._observed, name)
        return not slopes.any()

    def _has_slope(self, name: str) -> bool:
        smooth = (f for f in self._factors if name in f.columns and f not in self._steps[name])
        return any(smooth) or name not in self._names

    def _effects(self) -> Iterator[Effect]:
        told: list[Factor] = []
        for name in self._names:
            if (levels := self._levels[name]) is not None:
                tables = (self._set(self._table, {name: level}) for level in levels)
                plain = levels == [False, True] and not self._is_coded(name)
                names = [name if plain else f"{name}[T.{level}]" for level in levels[1:]]
                yield from self._changes(names, map(self._responses, tables))
                continue
            if self._has_slope(name):
                yield name, self._slope(name)
            for factor in self._steps[name]:
                if factor in self._factors and factor not in told:
                    told.append(factor)
                    yield from self._step(factor, name)

    def _is_coded(self, name: str) -> bool:
        """Whether a 0/1 column is a factor, whose effect is then named by its level."""
        column = self._observed[name]
        coded = any(f.columns == [name] and f.levels and not f.is_logical for f in self._factors)
        return column.dtype.kind != "b" and (coded or tidy.is_labels(column))

    def _responses(self, table: pd.DataFrame, fixed: Mapping[Node, Array] | None = None) -> Array:
        """Each row's mean response and its derivative in theta; NaN where there is none."""
        layout = self._layout
        try:
            matrices, offset = (
                layout.matrices(table, _PLACE, fixed, True),
                layout.offset(table, _PLACE),
            )
        except NoValue:  # as in a cell of interaction(a, b) that no row is in
            return np.full((1 if self._averaged else len(table), 1 + len(self._theta)), np.nan)
        if self._averaged:
            matrices = [self._share[None] @ matrix for matrix in matrices]
            table, offset = table.head(1), self._share[None] @ offset if np.ndim(offset) else offset
        mean, gradient = self._fitted(self._theta, layout.rows_from(table, matrices, offset))
        found = side_by_side([mean[:, None], gradient])
        if self._has_index and (unknown := layout.undetermined(matrices)).any():
            return np.where(unknown[:, None], np.nan, found)
        return found

    def _average(self, changes: Array, stuck: Array) -> Average:
        """A separated row that stays at its limit changes by nothing."""
        if self._averaged:
            return Average(np.asarray(changes)[0], 0.0)
        if (stays := stuck & self._separated).any():
            changes = np.where(stays[:, None], 0, changes)
        return Average(self._share @ changes, changes[:, 0].copy())

    def _changes(self, names: list[str], responses: Iterator[Array]) -> Iterator[Effect]:
        base = next(responses)
        for name, other in zip(names, responses, strict=True):
            yield name, self._average(other - base, np.isnan(base[:, 0]) & np.isnan(other[:, 0]))

    def _slope(self, name: str) -> Average:
        fixed = {f.expression.node: f.coded(self._table, _PLACE) for f in self._steps[name]}
        slopes = self._slopes(lambda table: self._responses(table, fixed), self._table, name)
        effect = self._average(slopes, np.isnan(slopes[:, 0]))
        if self._has_index and self._layout.aliasing():
            # A move too small to leave the sample's span can still point out of it.
            moves = self._slopes(
                lambda t: self._layout.matrices(t, _PLACE, fixed)[0], self._table, name
            )
            if self._layout.bases[0].undetermined(moves[~self._separated]).any():
                return Average(effect.mean * np.nan, 0.0)
        return effect

    def _slopes(self, of: Callable[[pd.DataFrame], Array], table: pd.DataFrame, name: str) -> Array:
        """Row by row, the derivative of `of` in a column, between any jumps."""
        values, observed = (tidy.floats(tidy.values_of(t[name])) for t in (table, self._observed))
        size = np.nan_to_num(values, nan=np.inf) if np.nanmin(values) > 0 else np.inf
        step = _STEP * np.minimum(np.nanstd(observed) or 1.0, size)

        def moved(count: int) -> Array:
            return of(table.assign(**{name: values + count * step})).T

        up, down = moved(1), moved(-1)
        width = np.nan_to_num((values + step) - (values - step), nan=1.0)[: up.shape[-1]]
        slopes = (up - down) / width
        nodes = [
            f.expression.node for t in self._layout.modelled for f in t.factors if name in f.columns
        ]
        if not all(isinstance(node, Name) for node in nodes):
            beside = np.array([moved(2) - up, down - moved(-2)]) / (width / 2)
            jumps = np.abs(slopes).max(axis=0) > _JUMP * np.abs(beside).max(axis=(0, 1))
            slopes[:, jumps] = beside.mean(axis=0)[:, jumps]
        return slopes.T

    def _step(self, factor: Factor, name: str) -> Iterator[Effect]:
        """A step is a variable of its own, which changes while all others stay."""
        node, coded = factor.expression.node, factor.coded(self._table, _PLACE)
        mixed = [n for n in factor.columns if n in self._steps and factor not in self._steps[n]]
        if mixed or (not factor.levels and factor.width > 1):
            if not self._has_slope(name):
                yield name, Average(np.full(1 + len(self._theta), np.nan), 0.0)
            return
        seen = np.unique(factor.coded(self._observed, _PLACE))
        if factor.levels or len(seen) == 2:
            first = factor.reference if factor.levels else seen[0]
            others = [
                code for code in (range(factor.width) if factor.levels else seen) if code != first
            ]
            plain = factor.is_logical or not factor.levels
            names = [
                factor.name if plain else f"{factor.name}[T.{factor.levels[j]}]" for j in others
            ]
            fixed = ({node: np.full_like(coded, code)} for code in (first, *others))
            yield from self._changes(names, (self._responses(self._table, each) for each in fixed))
        else:
            step = _STEP * (seen.std() or 1.0)
            ends = (self._responses(self._table, {node: coded + move}) for move in (-step, step))
            for label, (mean, by_row) in self._changes([factor.name], ends):
                yield label, Average(mean / (2 * step), by_row / (2 * step))


def values_by_name(variables: Any, columns: Collection[str]) -> dict[str, Any]:
    """From any form that margins() takes. None stands for every level."""
    if isinstance(variables, str):
        names = [name.strip(" ~`") for name in variables.split("+")]
        variables = [variables] if variables in columns else names
    return dict(variables) if isinstance(variables, Mapping) else dict.fromkeys(variables or ())


def _is_flag(column: Any) -> bool:
    def holds(values: Array) -> bool:
        return bool(((values == 0) | (values == 1) | np.isnan(values)).all())

    return column.dtype.kind in "fiu" and all(holds(tidy.floats(c)) for c in (column[:100], column))


def _centre(values: Array, share: Array, kind: str) -> float:
    known = ~np.isnan(values)
    values, share = values[known], share[known] / share[known].sum()
    if kind == "mean":
        return float(share @ values)
    order = np.argsort(values)
    middle = np.searchsorted(np.cumsum(share[order]), [0.5 - 1e-12, 0.5 + 1e-12])
    return float(values[order][middle].mean())
