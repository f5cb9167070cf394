"""A regression's score on real rows, and on rows with predictions for what a frame lacks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from svyeff._auxiliaries.imputation import Imputation, ImputedRows
from svyeff._base import Array, Rows, Sample
from svyeff._base.arrays import gram
from svyeff._base.least_squares import LeastSquares
from svyeff._base.solver import inverse
from svyeff._inference.estimate import Estimate, HtFit
from svyeff._inference.model import Model, ScoreParts
from svyeff._scores import augmentation

_COLUMNS_PER_CASE = 8  # what an unbuilt term costs


class PredictedScores:
    """The coefficients' score on real or imputed rows, weighted by x as the score of `start` is."""

    def __init__(
        self,
        model: Model,
        sample: Sample,
        ht: HtFit,
        start: Estimate,
        imputation: Imputation,
        *,
        is_held: bool,
    ) -> None:
        """If T `is_held`, it stays at the start, with no residual beyond the sample's largest."""
        self._model, self._ht, self._start = model, ht, start
        self.is_held = is_held
        self._for_imputed = model.for_imputed_rows(ht, imputation)
        own = model.score_parts(ht, ht.theta, sample.rows, sample.y)
        *self._cuts, self.count = np.cumsum([x.shape[1] for x in own.xs]).tolist()
        # A family's information is known only up to a constant, which HT's slope gives.
        slope = inverse(ht.bread)[: self.count, : self.count]
        self._scale = np.trace(_slope(own, sample.mass)) / np.trace(slope)
        self._largest = np.abs(own.residual[:, sample.freq > 0]).max(axis=1, keepdims=True)
        self._row_weight = None
        if start.assumes_model:
            self._row_weight = _efficient_row_weight(
                sample, start, model.own_information(ht.theta, sample.rows)[1]
            )

    def _unscaled(self, beta: Array, case: ImputedRows) -> ScoreParts:
        model, start = self._model, self._start.theta
        if case.is_measured or not self.is_held:
            theta = np.concatenate([beta, start[self.count :]])
            return model.score_parts(self._ht, theta, case.rows, case.y)
        own = model.score_parts(self._for_imputed, start, case.rows, case.y)
        bounded = np.clip(own.residual, -self._largest, self._largest)
        return own._replace(residual=bounded, information=np.zeros_like(own.information))

    def _parts(self, beta: Array, case: ImputedRows) -> ScoreParts:
        """The score's parts, scaled to HT's, times the case's probability and any row weight."""
        with np.errstate(all="ignore"):
            own = self._unscaled(beta, case)
            weight = case.prob * (self._row_weight(case.rows) if self._row_weight else 1.0)
            # A frame can reach where the link gives no valid mean; any T will do there.
            valid = np.isfinite(own.residual.sum(axis=0) + own.information.sum(axis=(0, 1)))
            return own._replace(
                xs=own.xs
                if valid.all()
                else [np.where(valid[:, None], np.asarray(x), 0) for x in own.xs],
                residual=np.where(valid, weight * own.residual * self._scale, 0),
                information=np.where(valid, weight * own.information, 0),
                rest=(np.transpose(own.rest) * weight).T * self._scale
                if np.ndim(own.rest)
                else 0.0,
            )

    def __call__(self, beta: Array, cases: list[ImputedRows]) -> Array:
        return self.with_slope(beta, cases, None)[0]

    def with_slope(
        self, beta: Array, cases: list[ImputedRows], counts: Array | None
    ) -> tuple[Array, Array]:
        """Each unit's expected score, (rows, p), and minus the derivative of any counted sum."""
        scores: Any = None
        slope = np.zeros((self.count,) * 2)
        for case in cases:
            own = self._parts(beta, case)
            # Unbuilt, each case would be a term of its own.
            xs = own.xs if self.count > _COLUMNS_PER_CASE * len(cases) else map(np.asarray, own.xs)
            score = augmentation.spread_over(xs, own.residual)
            score = score + own.rest if np.ndim(own.rest) else score
            scores = score if scores is None else scores + score
            slope += 0 if counts is None else _slope(own, counts)
        return scores, slope

    def leverages(self, beta: Array, cases: list[ImputedRows], bread: Array) -> Array:
        """trace(bread @ each unit's own slope), of shape (rows,)."""
        total = np.zeros(len(cases[0].rows))
        blocks = [np.hsplit(band, self._cuts) for band in np.vsplit(bread, self._cuts)]
        for xs, _, information, _ in (self._parts(beta, case) for case in cases):
            for j, k in np.ndindex(information.shape[:2]):
                total += np.einsum("ij,ij->i", xs[j] @ blocks[j][k], xs[k]) * information[j, k]
        return total


def _slope(parts: ScoreParts, counts: Array) -> Array:
    xs, count = parts.xs, range(len(parts.xs))
    return np.block(
        [[gram(xs[j], counts * parts.information[j, k], xs[k]) for k in count] for j in count]
    )


def _efficient_row_weight(
    sample: Sample, start: Estimate, information: Array | float
) -> Callable[[Rows], Array]:
    """How much more an efficient score weighs a row than HT's does, log-linear in x."""
    used, x = sample.freq > 0, sample.rows.blocks[0]
    ratio = start.leverage[0].curvature[used] / (sample.mass * information)[used]
    logs = np.log(np.maximum(ratio / ratio.mean(), 1e-8))
    slopes = LeastSquares(x[used], sample.freq[used]).coefficients(logs[:, None])[:, 0]
    return lambda rows: np.exp(np.clip(rows.blocks[0] @ slopes, logs.min(), logs.max()))
