"""A regression's score for every sampled row, with predictions in place of the answers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svyeff._auxiliaries.imputation import Imputation, ImputedRows
from svyeff._auxiliaries.predicted_scores import PredictedScores
from svyeff._base import Array, Messages, Rows, Sample, quoted, tuning
from svyeff._base.sample import TRACE
from svyeff._formula.factor import SAMPLE
from svyeff._inference.method import Options
from svyeff._targets.auxiliaries import LackingVariables
from svyeff._targets.nonresponse_balance import RespondentBalance
from svyeff._targets.responses import Response
from svyeff._targets.setup import Setup
from svyeff.families.support import Support
from svyeff.results.fit import Context
from svyeff.weights.auto import AutoWeights
from svyeff.weights.crossfit import CrossFitted

_ROW = "(row)"


class NonrespondentScores:
    """What each sampled row's variables might be, from what is known of nonrespondents too."""

    def __init__(
        self,
        balance: RespondentBalance,
        setup: Setup,
        context: Context,
        response: Response,
        support: Any,
    ) -> None:
        """With a `support`, the response keeps its spread, on which a likelihood's score hangs."""
        layout, sample, self._balance = context.layout, context.sample, balance
        terms, self._table = balance.terms(), setup.variables.table(balance.rows)
        own = balance.step.responded[balance.rows]
        modelled = [*layout.frame_columns, *response.columns]
        held = [name for name in modelled if balance.knows(name)]
        lacking = LackingVariables(layout, response, held)
        frame = setup.design.frame
        shared = [name for name in self._table if frame and name in frame.source.columns]
        self._knows_frame = (frame and frame.is_cohort) or all(map(balance.knows, shared))

        def columns(table: pd.DataFrame, place: str) -> Array:
            return terms[own] if place == SAMPLE else terms[table[_ROW].to_numpy()]

        table = self._table.assign(**{_ROW: np.arange(len(own))})
        imputation = Imputation(
            lacking.predictor(sample, lambda work: (), True, columns, ""), sample
        )
        self.cases = imputation.on_table(table, "the nonrespondents")
        if support is not None and lacking.has_response and not response.levels:
            fitted = sum(case.prob * case.y for case in imputation.on_sample())
            spread = _Spread(sample, np.asarray(fitted), support, response.is_logged)
            self.cases = [node for case in self.cases for node in spread(case)]
        what, known = (
            quoted(lacking.names) or "the score",
            quoted(balance.step.named, 8) or "a constant",
        )
        self.words = f"{what} predicted from {known}"

    def _expected(self, by_case: Any) -> Array:
        parts = (values.T * case.prob for values, case in zip(by_case, self.cases, strict=True))
        return np.nan_to_num(np.sum(list(parts), axis=0).T, posinf=0, neginf=0)

    def ht_score(self, context: Context, ht: Any) -> Array:
        samples = (replace(context.sample, rows=case.rows, y=case.y) for case in self.cases)
        with np.errstate(all="ignore"):
            return self._expected(
                [context.model.unit_influence(each, ht, ht.theta) for each in samples]
            )

    def method_scores(self, context: Context, ht: Any, options: Options) -> list[Array]:
        """The anchor's and the method's, read off stand-ins that count for next to nothing."""
        model: Any = context.model
        found = []
        if (auxiliary := model.population.auxiliary) is not None and self._knows_frame:
            imputation = Imputation(auxiliary, context.sample)
            cases = imputation.on_table(self._table, "the nonrespondents")
            score = PredictedScores(
                model, context.sample, ht, ht, imputation, is_held=model.has_follow_up
            )
            found.append(score(ht.theta[: score.count], cases))
        model = model.given(replace(model.population, auxiliary=None))
        if not model.takes_new_rows:
            return found
        if isinstance(options.weight_model, CrossFitted):  # any similar score will do
            options = replace(options, weight_model=AutoWeights())
        sample, count = self._appended(context), len(context.sample)
        with np.errstate(all="ignore"):
            ht = model.weighted(sample, ht.theta)
            anchor, estimate = options.procedure(model).run(sample, ht, Messages())
        for each in [e for e in (anchor, estimate) if e is not ht]:
            values = each.influence[count:] / sample.mass[count:, None]
            found.append(self._expected(np.split(values, len(self.cases))))
        return found

    def _appended(self, context: Context) -> Sample:
        sample, step, rows = context.sample, self._balance.step, self._balance.rows
        first, copies = context.sampling.stages[0], len(self.cases)
        added = {
            "w": (step.before / step.probs)[rows],
            "freq": np.full(len(rows), TRACE),
            "strata": context.sampling.strata(rows),
            "psu": first.units(rows),
            "classes": np.zeros(len(rows), dtype=np.intp),
        }
        joined: dict[str, Any] = {
            name: np.concatenate([own, *[values] * copies])
            for name, values in added.items()
            if (own := getattr(sample, name)) is not None
        }
        y = np.concatenate([sample.y, *(case.y for case in self.cases)])
        every = Rows.joined([sample.rows, *(case.rows for case in self.cases)])
        return replace(sample, rows=every, y=y, **joined)


class _Spread:
    """The respondents' residuals, as a few equally likely values."""

    def __init__(self, sample: Sample, fitted: Array, support: Support, is_logged: bool) -> None:
        self._support, self._is_ratio = support, support.low == 0
        gaps = sample.y / np.maximum(fitted, 1e-300) if self._is_ratio else sample.y - fitted
        gaps = np.log(gaps) if is_logged else gaps
        order = np.argsort(gaps)
        shares = np.append(0, np.cumsum(sample.w[order])) / sample.w.sum()
        sums = np.append(0, np.cumsum((gaps * sample.w)[order])) / sample.w.sum()
        means = tuning.RESPONSE_NODES * np.diff(
            np.interp(np.linspace(0, 1, tuning.RESPONSE_NODES + 1), shares, sums)
        )
        self._nodes = np.exp(means) if is_logged else means

    def __call__(self, case: ImputedRows) -> Iterator[ImputedRows]:
        nodes = [1.0] if self._support.high == 1 else self._nodes
        for node in nodes:
            y, prob = case.y * node if self._is_ratio else case.y + node, case.prob / len(nodes)
            if not self._support.whole:
                yield ImputedRows(case.rows, y, prob)
                continue
            below = np.minimum(np.floor(y), self._support.high - 1)
            yield ImputedRows(case.rows, below, prob * (below + 1 - y))
            yield ImputedRows(case.rows, below + 1, prob * (y - below))
