"""Ordinal and multinomial models: likelihoods whose predictions are each category's chance."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from svyeff._base import Array, Rows, Sample
from svyeff._formula.layout import Layout, Listing
from svyeff._inference.estimate import HtFit
from svyeff._inference.model import Residuals, ScoreParts
from svyeff._models import failure
from svyeff._models.failure import separated_rows
from svyeff._models.likelihood_model import LikelihoodModel
from svyeff._scores.augmentation import spread_over
from svyeff.families.ordinal_multinomial import Categorical, OrdinalLaw
from svyeff.families.support import PROPORTION

_MAX_CHECKED = 4  # categories of a multinomial, each against the commonest


class CategoricalModel(LikelihoodModel):
    family: Categorical

    def _arrange(self, maps: list[Array], constant: list[bool]) -> None:
        self._join(maps, constant)
        self.positive = np.zeros(0, dtype=np.intp)
        self._unit, self._steps = np.ones(len(self.names)), np.ones(len(maps))

    def probs(self, theta: Array, rows: Rows) -> Array:
        """Each row's chance of each category."""
        return self.family.probs(self._flat_eta(theta, rows)).T

    def fitted_prob(self, level: int, theta: Array, rows: Rows) -> tuple[Array, Array]:
        """One category's chance, and its derivative in theta."""
        values = (np.arange(len(self.family.levels)) == level)[:, None] * 1.0
        prob, (slopes, _) = self.family.expectation(values, self._flat_eta(theta, rows))
        return prob, spread_over(rows.blocks, slopes)

    def score_parts(self, ht: HtFit, theta: Array, rows: Rows, y: Array) -> ScoreParts:
        """Of every parameter, since cut points and slopes are far from independent."""
        first, lower = self.family.derivatives(y, self._flat_eta(theta, rows), self._steps)
        count = range(len(first))
        information = [[-lower[max(j, k)][min(j, k)] for k in count] for j in count]
        return ScoreParts(rows.blocks, np.array(first), np.array(information))


class OrdinalModel(CategoricalModel):
    """theta has an intercept, the slopes and the log gaps; slopes, then cut points, are listed."""

    family: OrdinalLaw

    def __init__(self, layout: Layout, family: OrdinalLaw, sample: Sample) -> None:
        self.family, basis, levels = family, layout.bases[0], family.levels
        cuts = [f"{low}|{high}" for low, high in zip(levels, levels[1:], strict=False)]
        self.names, self.coefficients = [*basis.names, *cuts[1:]], len(basis.names)
        self._arrange(
            [basis.to_user, *[np.eye(1)] * len(cuts[1:])], [False] + [True] * len(cuts[1:])
        )
        self.unit, slopes = 1.0, layout.listing(0).without_first()
        places: list[int | None] = [0, *range(self.coefficients, len(self.names))]
        self.listing = slopes.joined(Listing(cuts, places, [False] * len(cuts)), 0)
        shares = np.bincount(sample.y.astype(np.intp), sample.w).cumsum()[:-1] / sample.w.sum()
        levels_of_cuts = family.link(shares)
        self._start = np.append(np.zeros(self.coefficients), np.log(np.diff(levels_of_cuts)))
        self._start[0] = -levels_of_cuts[0] - np.mean(sample.rows.offset)

    def report(self, theta: Array) -> tuple[Array, Array]:
        params, mapping, count = self._to_user @ theta, self._to_user.copy(), self.coefficients
        gaps = np.exp(theta[count:])
        params[0], mapping[0] = -params[0], -mapping[0]
        params[count:], mapping[count:] = params[0] + gaps.cumsum(), mapping[0]
        mapping[count:, count:] = np.tril(np.ones((len(gaps),) * 2) * gaps)
        return params, mapping

    def separated(self, theta: Array, sample: Sample, family: Any) -> Array:
        """Rows that are certain of the first category or the last, unless no others have it."""
        steps = np.linspace(0, 1, len(self.family.levels))
        y, fitted = steps[sample.y.astype(np.intp)], self.probs(theta, sample.rows) @ steps
        found = separated_rows(sample.rows.blocks[0], y, fitted, PROPORTION, self.family.link)
        return found & (len(np.unique(sample.y[~found])) == len(steps))

    def straightened(self, theta: Array, replicated: Array) -> Array:
        gaps = slice(self.coefficients, None)
        replicated = replicated.copy()
        replicated[:, gaps] = theta[gaps] + np.expm1(replicated[:, gaps] - theta[gaps])
        return replicated

    def term_columns(self, layout: Layout) -> dict[str, list[int]]:
        _, *slopes = layout.modelled[0].term_columns.items()
        return {term: [j - 1 for j in columns] for term, columns in slopes}

    def information(self, theta: Array, rows: Rows) -> list[tuple[Array, Array | float]]:
        first = self.family.information(self._flat_eta(theta, rows))
        return [(rows.blocks[0], first), *((block, 1.0) for block in rows.blocks[1:])]

    def working_residuals(self, sample: Sample, theta: Array) -> list[Residuals]:
        """Those of the binary model for being above the middle cut, which needs no other cut."""
        law, eta = self.family, self._flat_eta(theta, sample.rows)
        shares = np.bincount(sample.y.astype(np.intp)).cumsum()[:-1] / len(sample)
        middle = int(np.abs(shares - 0.5).argmin())
        u = eta[0] - law.cuts(eta)[middle + 1]
        pull = (density := law.density(u)[0]) / np.maximum(law.below(u) * law.below(-u), 1e-300)
        score, index = pull * ((sample.y > middle) - law.below(u)), self._index(theta, sample.rows)
        return [Residuals(sample.rows.blocks[0], index, score, pull * density + 1e-12)]


class MultinomialModel(CategoricalModel):
    """theta has the coefficients of each category but the first, and all of them are tested."""

    def __init__(self, layout: Layout, family: Categorical, sample: Sample) -> None:
        self.family, basis = family, layout.bases[0]
        self.names, self.listing = [], Listing([], [], [])
        for level in family.levels[1:]:
            self.listing = self.listing.joined(layout.listing(0, f"{level}: "), len(self.names))
            self.names += [f"{level}: {name}" for name in basis.names]
        count = len(family.levels) - 1
        self._arrange([basis.to_user] * count, [False] * count)
        self.coefficients, self.unit = len(self.names), 1.0
        totals = np.bincount(sample.y.astype(np.intp), sample.w)
        self._start = np.kron(np.log(totals[1:] / totals[0]), sample.rows.blocks[0].mean(axis=0))

    def term_columns(self, layout: Layout) -> dict[str, list[int]]:
        terms = layout.modelled[0]
        starts = range(0, len(self.listed_names), len(terms.names))
        return {
            t: [start + j for start in starts for j in own] for t, own in terms.term_columns.items()
        }

    def printed(self, layout: Layout, renames: Mapping[str, str]) -> dict[str, str]:
        base, *others = self.family.levels
        own = super().printed(layout, renames).items()
        return {f"{y}: {name}": f"{y} vs {base}; {label}" for y in others for name, label in own}

    def separated(self, theta: Array, sample: Sample, family: Any) -> Array:
        """None, since a row that rules out one category still speaks to the others."""
        return np.zeros(len(sample), dtype=bool)

    def _drifting(self, direction: Array, rows: Rows) -> list[str]:
        covariates = np.tile(rows.covariates[:5_000], len(self._columns))
        return failure.moving_columns(self._to_user @ direction, covariates, self.names)

    def _index(self, theta: Array, rows: Rows) -> Array:
        return rows.blocks[0] @ theta[self._columns[0]]

    def information(self, theta: Array, rows: Rows) -> list[tuple[Array, Array | float]]:
        return [(rows.blocks[0], p * (1 - p) + 1e-12) for p in self.probs(theta, rows).T[1:]]

    def working_residuals(self, sample: Sample, theta: Array) -> list[Residuals]:
        """Those of the logit for each pair of categories, which needs no other category."""
        eta = [np.zeros(len(sample)), *self._flat_eta(theta, sample.rows)]
        base, *others = np.argsort(-np.bincount(sample.y.astype(np.intp)), kind="stable")
        found = []
        for j in others[:_MAX_CHECKED]:
            index, is_pair = eta[j] - eta[base], np.isin(sample.y, (base, j))
            p = self.family.link.inverse(index)
            score, information = is_pair * ((sample.y == j) - p), is_pair * p * (1 - p) + 1e-12
            found.append(Residuals(sample.rows.blocks[0], index, score, information))
        return found
