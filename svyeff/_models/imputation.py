"""Stand-ins for a model's variables, predicted from what the frame holds."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svyeff._base import Array, Rows, Sample, labels, tidy
from svyeff._design.population import PLACE
from svyeff._expressions.tree import Name
from svyeff._formula.factor import SAMPLE, Factor
from svyeff._models.layout import Layout
from svyeff._models.learned import FOLDS, Learned
from svyeff._models.working import Scale, Working

_MOST_CASES = 12  # combinations of levels to enumerate; further factors enter as shares

Tables = Callable[[], Iterable[tuple[pd.DataFrame, Array]]]
Key = tuple[int, int]  # an unknown, and one of its columns


class Case(NamedTuple):
    """What some units might be, with the chance of it."""

    rows: Rows
    y: Array
    chance: Array | float


@dataclass(frozen=True)
class Unknown:
    """A variable of the model that the frame lacks. `targets` has a column for each level."""

    name: str
    targets: Array
    scale: Scale = "identity"
    factor: Factor | None = None  # None for the offset and the response
    choices: tuple[Array, ...] = ()  # the coded value of each level, if they are enumerated

    @classmethod
    def of_factors(cls, factors: Iterable[Factor], table: pd.DataFrame) -> list["Unknown"]:
        found, cases = [], 1
        for factor in factors:
            coded = factor.coded(table, SAMPLE)
            values = np.arange(factor.width) if factor.levels else np.unique(coded)
            if not factor.levels and (factor.width > 1 or len(values) != 2):
                found.append(cls(factor.name, coded, factor=factor))
                continue
            fits = (cases * len(values) <= _MOST_CASES) or not factor.levels and cases < _MOST_CASES
            choices = tuple(values.reshape(-1, *coded.shape[1:])) if fits else ()
            cases *= len(choices) or 1
            indicators = (coded.reshape(-1, 1) == values) * 1.0
            as_shares = fits or factor.levels
            found.append(
                cls(factor.name, indicators, "logit", factor, choices)
                if as_shares
                else cls(factor.name, coded, factor=factor)
            )
        return found

    @property
    def predicted(self) -> range:
        """The columns that get a regression. Of two shares, one gives the other."""
        is_pair = self.scale == "logit" and self.targets.shape[1] == 2
        return range(is_pair, self.targets.shape[1])

    def joined(self, columns: list[Array]) -> Array:
        values = np.column_stack(columns)
        if self.scale != "logit" or self.factor is None:
            return values
        return (
            np.column_stack([1 - values, values])
            if len(columns) == 1
            else values / values.sum(axis=1, keepdims=True)
        )


@dataclass
class Auxiliary:
    """What a frame holds, and so what must be predicted. It serves every replicate."""

    layout: Layout
    tables: Tables
    is_kept: bool  # the frame is small enough for its stand-ins to stay in memory
    columns: Callable[[pd.DataFrame, str], Array]  # the auxiliaries' matrix
    factors: list[Unknown]
    offset: Unknown | None
    response: Unknown | Callable[[pd.DataFrame, str], Array]
    from_scale: Callable[[Array], Array] = np.asarray  # from the response as it is predicted
    description: str = ""

    def __post_init__(self) -> None:
        others = [self.offset, self.response]
        self.unknowns = [*self.factors, *(u for u in others if isinstance(u, Unknown))]
        self.keys = [(j, k) for j, unknown in enumerate(self.unknowns) for k in unknown.predicted]
        self.learned: dict[Key, Learned] = {}
        self.ridges: dict[Key, float] = {}  # as first chosen, so that replicates vary smoothly

    def learn(self, estimator: Any, sample: Sample) -> None:
        """Replicates reuse these fits: being cross-fitted, their error is of second order."""
        features = self.features(sample.rows.data, SAMPLE)
        features = features[:, self._distinct(features)]
        for j, k in self.keys:
            name, targets, scale = (
                getattr(self.unknowns[j], a) for a in ("name", "targets", "scale")
            )
            self.learned[j, k] = Learned(estimator, features, targets[:, k], scale, sample, name)

    def _distinct(self, features: Array) -> list[int]:
        self.for_learner = np.flatnonzero(np.ptp(features, axis=0) > 0).tolist() or [0]
        return self.for_learner

    def features(self, table: pd.DataFrame, place: str) -> Array:
        """All that the frame holds, with the model's matrix at the unknowns' means."""
        means = (
            np.broadcast_to(u.targets.mean(axis=0), (len(table), u.targets.shape[1]))
            for u in self.factors
        )
        fixed = {
            u.factor.expression.node: mean
            if u.factor.levels or not u.choices
            else mean @ np.array(u.choices)
            for u, mean in zip(self.factors, means, strict=True)
            if u.factor
        }
        parts = [*self.layout.matrices(table, place, fixed), self.columns(table, place)]
        if self.offset is None:
            parts.append(np.zeros(len(table)) + self.layout.offset(table, place))
        if not isinstance(self.response, Unknown):
            parts.append(self.response(table, place))
        return np.column_stack(parts)


class Imputation:
    """The working regressions on one sample or replicate, and the cases that they imply."""

    def __init__(self, auxiliary: Auxiliary, sample: Sample) -> None:
        self._known, self._table = auxiliary, sample.rows.data
        self._features = auxiliary.features(self._table, SAMPLE)
        self._fits: dict[Key, Working] = {}
        for key in auxiliary.keys:
            unknown = auxiliary.unknowns[key[0]]
            features = self._inputs(key, self._features, None, sample.rows)
            ridge = auxiliary.ridges.get(key)
            fit = Working(features, unknown.targets[:, key[1]], unknown.scale, sample, ridge)
            self._fits[key], auxiliary.ridges[key] = fit, fit.ridge
            if unknown is auxiliary.response:
                self._optimism = (
                    fit.held_out / fit.predict(features)
                    if unknown.scale != "identity"
                    else fit.held_out - fit.predict(features)
                )
        self._frame = list(self._frame_cases()) if auxiliary.is_kept else None

    def _inputs(self, key: Key, features: Array, fold: int | None, rows: Rows | None) -> Array:
        """The response is also predicted from the covariates that were themselves predicted."""
        known, parts = self._known, [features]
        if learned := known.learned.get(key):
            parts.append(
                learned.held_out
                if fold is None
                else learned.predict(features[:, known.for_learner], fold)
            )
        if (
            rows is not None
            and known.unknowns[key[0]] is known.response
            and len(known.unknowns) > 1
        ):
            parts.append(rows.covariates)
        return np.column_stack(parts)

    def _cases(
        self,
        table: pd.DataFrame,
        features: Array,
        place: str,
        fold: int | None,
        held_out: bool = False,
    ) -> Iterator[Case]:
        known = self._known

        def predicted(j: int, rows: Rows | None = None) -> Array:
            keys = [(j, k) for k in known.unknowns[j].predicted]
            if held_out and rows is None:
                return known.unknowns[j].joined([self._fits[key].held_out for key in keys])
            columns = [
                self._fits[key].predict(self._inputs(key, features, fold, rows)) for key in keys
            ]
            return known.unknowns[j].joined(columns)

        values = [predicted(j) for j in range(len(known.factors))]
        offset = predicted(len(values))[:, 0] if known.offset else known.layout.offset(table, place)
        for picks in product(*(range(len(unknown.choices) or 1) for unknown in known.factors)):
            fixed, chance, filled = {}, np.ones(len(table)), table
            for unknown, value, pick in zip(known.factors, values, picks, strict=True):
                assert unknown.factor is not None
                if unknown.choices:
                    chance = chance * value[:, pick]
                    value = np.broadcast_to(
                        unknown.choices[pick], (len(table), *np.shape(unknown.choices[pick]))
                    )
                fixed[unknown.factor.expression.node] = value
                filled = _with_column(filled, unknown.factor, value, known.layout.table)
            rows = known.layout.rows_from(
                filled, known.layout.matrices(table, place, fixed), offset
            )
            if not isinstance(known.response, Unknown):
                yield Case(rows, known.response(table, place), chance)
                continue
            y = predicted(len(known.unknowns) - 1, rows)[:, 0]
            if held_out:
                y = y + self._optimism if known.response.scale == "identity" else y * self._optimism
                y = np.minimum(y, 1) if known.response.scale == "logit" else y
            yield Case(rows, known.from_scale(y), chance)

    def on_sample(self, held_out: bool = False) -> list[Case]:
        """With `held_out`, from regressions that leave each row's PSU out."""
        return list(self._cases(self._table, self._features, SAMPLE, None, held_out))

    def _as_frame(self, table: pd.DataFrame, features: Array, place: str) -> list[Case]:
        folds = range(FOLDS) if self._known.learned else [None]
        cases = (case for fold in folds for case in self._cases(table, features, place, fold))
        return [case._replace(chance=case.chance / len(folds)) for case in cases]

    def sample_in_frame(self) -> list[Case] | None:
        """The sampled units as the frame's sum has them, if not as the sample's does."""
        return self._as_frame(self._table, self._features, SAMPLE) if self._known.learned else None

    def _frame_cases(self) -> Iterator[tuple[list[Case], Array]]:
        known = self._known
        count = math.prod(len(u.choices) or 1 for u in known.factors) * (
            FOLDS if known.learned else 1
        )
        for table, counts in known.tables():
            step = max(len(table) // count, 10_000)  # so that memory does not grow with the cases
            for start in range(0, len(table), step):
                part = table.iloc[start : start + step].reset_index(drop=True)
                yield (
                    self._as_frame(part, known.features(part, PLACE), PLACE),
                    counts[start : start + step],
                )

    def on_frame(self) -> Iterable[tuple[list[Case], Array]]:
        return self._frame_cases() if self._frame is None else self._frame


def _with_column(
    table: pd.DataFrame, factor: Factor, coded: Array, like: pd.DataFrame
) -> pd.DataFrame:
    """A user's mean function reads columns, so a plain one is given its stand-in."""
    if not isinstance(factor.expression.node, Name):
        return table
    (name,) = factor.columns
    if not factor.levels:
        return table.assign(**{name: coded[:, 0]})
    codes = coded if coded.ndim == 1 else coded.argmax(axis=1)
    is_labels = tidy.is_labels(like[name])
    return table.assign(
        **{name: labels.categorical(codes, factor.levels) if is_labels else codes == 1}
    )
