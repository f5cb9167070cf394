"""Stand-ins for a model's variables, predicted from what the frame holds."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, product, starmap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svyeff._auxiliaries.auxiliary_model import AuxiliaryModel, Key, PredictedVariable
from svyeff._auxiliaries.working_regression import WorkingRegression
from svyeff._base import Array, Rows, Sample, labels, tidy, tuning
from svyeff._base.sizes import refuse_too_large_to_predict
from svyeff._design.frame import PLACE
from svyeff._expressions.tree import Name
from svyeff._formula.factor import SAMPLE, Factor


class ImputedRows(NamedTuple):
    """What some units might be, with the chance of it."""

    rows: Rows
    y: Array
    prob: Array | float
    is_measured: bool = False


class Imputation:
    """The working regressions on one sample or replicate, and the cases that they imply."""

    def __init__(self, auxiliary: AuxiliaryModel, sample: Sample) -> None:
        refuse_too_large_to_predict(sample.rows.blocks[0].shape[1], len(sample))
        self._known, self._table = auxiliary, sample.rows.data
        self.is_steep = auxiliary.is_steep
        self.predicts_numbers = bool(auxiliary.offset) or not all(
            u.choices for u in auxiliary.factors
        )
        self._features = auxiliary.features(self._table, SAMPLE)
        self._fits: dict[Key, WorkingRegression] = {}
        self._optimism: dict[Key, Array] = {}  # of a response, how a fit to its own row flatters it
        for key in auxiliary.keys:
            unknown = auxiliary.unknowns[key[0]]
            features = self._inputs(key, self._features, None, sample.rows)
            ridge = auxiliary.ridges.get(key)
            fit = WorkingRegression(
                features, unknown.targets[:, key[1]], unknown.scale, sample, ridge
            )
            self._fits[key], auxiliary.ridges[key] = fit, fit.ridge
            if unknown is auxiliary.response:
                against = np.subtract if unknown.scale == "identity" else np.divide
                self._optimism[key] = against(fit.held_out, fit.predict(features))
        self._frame: list[Any] | None = None
        if auxiliary.is_kept:
            self._frame = list(self.on_frame(lambda cases, counts: (cases, counts)))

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
        return np.column_stack(parts) if len(parts) > 1 else features

    def _without_optimism(self, key: Key, values: Array) -> Array:
        scale, optimism = self._known.unknowns[key[0]].scale, self._optimism[key]
        if scale == "identity":
            return values + optimism
        return np.minimum(values * optimism, 1 if scale == "logit" else np.inf)

    def _cases(
        self,
        table: pd.DataFrame,
        features: Array,
        place: str,
        fold: int | None,
        held_out: bool = False,
    ) -> Iterator[ImputedRows]:
        known = self._known

        def predicted(j: int, rows: Rows | None = None) -> Array:
            keys = [(j, k) for k in known.unknowns[j].predicted]
            if held_out and rows is None:
                return known.unknowns[j].joined([self._fits[key].held_out for key in keys])
            columns = [
                self._fits[key].predict(self._inputs(key, features, fold, rows)) for key in keys
            ]
            if held_out:
                columns = [
                    self._without_optimism(*pair) for pair in zip(keys, columns, strict=True)
                ]
            return known.unknowns[j].joined(columns)

        values = [predicted(j) for j in range(len(known.factors))]
        offset = predicted(len(values))[:, 0] if known.offset else known.layout.offset(table, place)
        for picks in product(*(range(len(unknown.choices) or 1) for unknown in known.factors)):
            fixed, prob, filled = {}, np.ones(len(table)), table
            for unknown, value, pick in zip(known.factors, values, picks, strict=True):
                assert unknown.factor is not None
                if unknown.choices:
                    prob = prob * value[:, pick]
                    value = np.broadcast_to(
                        unknown.choices[pick], (len(table), *np.shape(unknown.choices[pick]))
                    )
                fixed[unknown.factor.expression.node] = value
                filled = _with_column(filled, unknown.factor, value, known.layout.table)
            rows = known.layout.rows_from(
                filled, known.layout.matrices(table, place, fixed, place == PLACE), offset
            )
            if not isinstance(known.response, PredictedVariable):
                yield ImputedRows(rows, known.response(table, place), prob)
                continue
            y = predicted(len(known.unknowns) - 1, rows)
            for j, code in enumerate(known.response.choices):
                yield ImputedRows(rows, np.full(len(table), float(code)), prob * y[:, j])
            if not known.response.choices:
                yield ImputedRows(rows, known.from_scale(y[:, 0]), prob)

    def on_sample(self, held_out: bool = False) -> list[ImputedRows]:
        """With `held_out`, from regressions that leave each row's PSU out."""
        return list(self._cases(self._table, self._features, SAMPLE, None, held_out))

    def _as_frame(self, table: pd.DataFrame, features: Array, place: str) -> list[ImputedRows]:
        folds = range(tuning.LEARNER_FOLDS) if self._known.learned else [None]
        cases = (case for fold in folds for case in self._cases(table, features, place, fold))
        return [case._replace(prob=case.prob / len(folds)) for case in cases]

    def on_table(self, table: pd.DataFrame, place: str) -> list[ImputedRows]:
        return self._as_frame(table, self._known.features(table, place), place)

    def sample_in_frame(self) -> list[ImputedRows] | None:
        """The sampled units as the frame's sum has them, if not as the sample's does."""
        if self._known.has_held_out_columns:
            return self.on_table(self._table, PLACE)
        return self._as_frame(self._table, self._features, SAMPLE) if self._known.learned else None

    def on_frame(self, work: Callable[[list[ImputedRows], Array], Any]) -> Iterable[Any]:
        """The work's result on each batch of the frame's cases and counts."""
        if self._frame is not None:
            return starmap(work, self._frame)
        known = self._known
        count = math.prod(len(unknown.choices) or 1 for unknown in known.unknowns)
        count *= tuning.LEARNER_FOLDS if known.learned else 1

        def on_batch(table: pd.DataFrame, counts: Array) -> list[Any]:
            step = max(len(table) // count, 10_000)  # so that memory does not grow with the cases
            parts = (slice(start, start + step) for start in range(0, len(table), step))
            tables = ((table.iloc[at].reset_index(drop=True), counts[at]) for at in parts)
            return [work(self.on_table(part, PLACE), own) for part, own in tables]

        return chain.from_iterable(known.tables(on_batch))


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
