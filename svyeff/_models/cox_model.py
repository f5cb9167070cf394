"""Cox's model: the weighted partial likelihood, with Efron's or Breslow's rule for ties.

    U = sum over event times of (x - mean of x among those at risk) (dN - relative hazard * dLambda)

U is (rows, p), as in Binder (1992). See docs/mathematics.md#categories-and-hazards.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from svyeff._auxiliaries.imputation import Imputation, ImputedRows
from svyeff._base import Array, Rows, Sample, TooFewRows, quoted
from svyeff._base.arrays import gram, group_sums, mapped_rows
from svyeff._base.pieces import pieces
from svyeff._base.solver import Evaluation, inverse
from svyeff._formula.layout import Layout, Listing
from svyeff._inference.estimate import Estimate, HtFit, Leverage
from svyeff._inference.model import Residuals, ScoreParts
from svyeff._models import census_step, failure
from svyeff._models.failure import separated_rows
from svyeff._models.frame_slots import FrameSlots
from svyeff._models.regression_model import RegressionModel
from svyeff._models.risk_sets import RiskSets, TimeAtRisk
from svyeff._models.survival_curves import Baselines, HazardSteps
from svyeff.families.links import as_link
from svyeff.families.support import NONNEGATIVE

_HIGHEST_INDEX = 300.0


class Baseline(NamedTuple):
    """For each slot. Under Efron's rule a tied event is spared part of the slot's hazard."""

    hazard: Array
    spared: Array
    moment: Array  # the hazard times the risk set's mean of x
    spared_moment: Array | None
    mean: Array  # of x, that an event in the slot is compared with


@dataclass(frozen=True, kw_only=True)
class CoxHtFit(HtFit):
    baseline: Baseline
    shift: float  # taken from each linear predictor, so that no risk overflows
    typical: Array  # the events' mean of x


class CoxModel(RegressionModel):
    """A sample's y has the columns of `TimeAtRisk`. The model matrix's intercept goes unused."""

    takes_new_rows, has_follow_up = False, True
    ratio, unit = "hazard ratio", 1.0

    def __init__(self, layout: Layout, sample: Sample, risk: RiskSets, is_efron: bool) -> None:
        basis, self.risk, self.placed = layout.bases[0], risk, TimeAtRisk.of(sample.y)
        self.names, self.coefficients = basis.names[1:], len(basis.names) - 1
        if not self.names:
            raise TooFewRows("No covariate varies in these rows. For a curve alone, use svykm_eff.")
        names, places, infinite = layout.listing(0).without_first()
        self.listing = Listing(names, [j and j - 1 for j in places], infinite)
        self._to_user = basis.to_user[1:, 1:]
        events = np.flatnonzero(self.placed.event)
        self._events = events[np.argsort(self.placed.upto[events], kind="stable")]
        self._slot = self.placed.upto[self._events] - 1
        self._tied = np.bincount(self._slot)
        turn = np.arange(len(events)) - (self._tied.cumsum() - self._tied)[self._slot]
        self._gone = turn / self._tied[self._slot] * is_efron  # the share of the tie that has left

    def report(self, theta: Array) -> tuple[Array, Array]:
        return self._to_user @ theta, self._to_user

    def term_columns(self, layout: Layout) -> dict[str, list[int]]:
        _, *slopes = layout.modelled[0].term_columns.items()
        return {term: [j - 1 for j in columns] for term, columns in slopes}

    def _index(self, theta: Array, rows: Rows) -> Array:
        return rows.blocks[0][:, 1:] @ theta

    def risks(self, theta: Array, rows: Rows, shift: float) -> Array:
        return np.exp(self._index(theta, rows) + rows.offset - shift)

    def _by_slot(self, values: Array) -> Array:
        return group_sums(values, self._slot, len(self.risk))

    def _evaluate(self, theta: Array, sample: Sample) -> Evaluation:
        both, mass = np.asarray(sample.rows.blocks[0]), sample.mass
        events, slot, index = self._events, self._slot, both[:, 1:] @ theta + sample.rows.offset
        shift = float(index.max())
        pull = mass * np.exp(index - shift)
        # The first column is constant, so these hold each risk set's size beside its sum of x.
        sums = np.hstack(
            [self.risk.at_risk(self.placed, (column * pull)[:, None]) for column in both.T]
        )[slot]
        if self._gone.any():
            sums -= self._by_slot(both[events] * pull[events, None])[slot] * self._gone[:, None]
        share = (np.bincount(slot, mass[events]) / self._tied)[slot]
        size = np.where(share != 0, sums[:, 0], np.inf)
        means, rises = sums[:, 1:], share / size
        means /= size[:, None]
        hazard, spared = np.bincount(slot, rises), np.bincount(slot, rises * self._gone)
        accrued = self.placed.accrued(hazard)
        accrued[events] -= spared[slot]
        x, expected = both[:, 1:], pull * accrued

        def loss() -> float:
            logs = np.log(np.where(share != 0, size, 1))
            return float(share @ (logs + shift) - mass[events] @ index[events])

        total = (mass * self.placed.event - expected) @ x
        state = shift, hazard, spared, rises, means
        return Evaluation(total, gram(x, expected) - gram(means, share), loss, state)

    def deviance(self, theta: Array, sample: Sample) -> float:
        loss = self._evaluate(theta, sample).loss
        assert loss is not None
        return 2 * loss()

    def baselines(self, theta: Array, sample: Sample, centre: float) -> Baselines:
        """For someone whose linear predictor is `centre`, by the fit's own rule for ties."""
        shift, hazard, _, rises, means = self._evaluate(theta, sample).state
        factor = np.exp(centre - shift)
        failed = np.bincount(self._slot, sample.mass[self._events])
        per_risk = (rises * factor) ** 2 / (failed / self._tied)[self._slot]
        steps = HazardSteps(
            rise=hazard * factor,
            per_event=hazard * factor / failed,
            per_risk=np.bincount(self._slot, per_risk),
            spared=np.bincount(self._slot, per_risk * self._gone),
        )
        moment = self._by_slot(means * rises[:, None]) * factor
        pull = sample.mass * self.risks(theta, sample.rows, centre)
        return Baselines(self.risk, self.placed, steps, moment, pull, sample.mass)

    def trend_scores(self, ht: CoxHtFit, sample: Sample, trend: Array) -> Array:
        """Each row's w (U_g - I_g I^-1 U), of shape (rows, p), for a `trend` g in each slot.

        U_g is the score for adding x g(t) to the model, and I_g is minus its derivative in theta
        (Grambsch and Therneau, 1994). Their design variance then allows for estimating theta.
        """
        x, mass, slot = np.asarray(sample.rows.blocks[0])[:, 1:], sample.mass, self._slot
        shift, _, _, rises, means = self._evaluate(ht.theta, sample).state
        risks, events = self.risks(ht.theta, sample.rows, shift), self._events

        def accrued(by_event: Array) -> Array:
            found = self.placed.accrued(np.bincount(slot, by_event) * trend)
            found[events] -= (np.bincount(slot, by_event * self._gone) * trend)[slot]
            return found * risks

        expected = accrued(rises)
        scores = np.array([accrued(rises * mean) for mean in means.T]).T - x * expected[:, None]
        compared = self._by_slot(means) / self._tied[:, None]
        scores[events] += trend[slot, None] * (x[events] - compared[slot])
        share = (np.bincount(slot, mass[events]) / self._tied)[slot]
        slope = gram(x, mass * expected) - gram(means, share * trend[slot])
        return scores * mass[:, None] - ht.influence @ slope.T

    def separated(self, theta: Array, sample: Sample, family: Any) -> Array:
        """Those of the Poisson model that has the same coefficients."""
        index = self._index(theta, sample.rows) + sample.rows.offset
        relative = np.exp(np.minimum(index - np.median(index[self._events]), 0))
        x, events = sample.rows.blocks[0], self.placed.event
        return separated_rows(x, events, relative, NONNEGATIVE, as_link("log"))

    def _refuse_flat(self, point: Evaluation, sample: Sample) -> None:
        """At the start, the information is the covariates' variance within risk sets."""
        values, vectors = np.linalg.eigh(point.slope / (sample.mass @ self.placed.event))
        if values[0] < 1e-11:
            names = quoted(self._drifting(vectors[:, 0], sample.rows))
            raise TooFewRows(
                f"{names} never varies among those at risk of an event, so it has no "
                "coefficient. Remove it, or merge its levels."
            )

    def _drifting(self, direction: Array, rows: Rows) -> list[str]:
        return failure.moving_columns(self._to_user @ direction, rows.covariates[:, 1:], self.names)

    def weighted(self, sample: Sample, start: Array | None = None) -> CoxHtFit:
        zero, known = np.zeros(len(self.names)), None
        if start is None:
            self._refuse_flat(known := self._evaluate(zero, sample), sample)

        def evaluate(theta: Array) -> Evaluation:
            return known if known is not None and theta is zero else self._evaluate(theta, sample)

        theta, point = failure.solve_weighted(
            evaluate,
            zero if start is None else start,
            np.ones(len(zero)),
            len(sample),
            lambda direction: self._drifting(direction, sample.rows),
            len(zero),
        )
        if len(sample) >= 100_000:  # the solver's last step was long enough to matter
            point = self._evaluate(theta, sample)
        shift, hazard, spared, rises, means = point.state
        moments = [
            self._by_slot(means * each[:, None])
            for each in (rises, rises * self._gone)[: 1 + self._gone.any()]
        ]
        mean = self._by_slot(means) / self._tied[:, None]
        baseline = Baseline(hazard, spared, moments[0], moments[-1] if moments[1:] else None, mean)
        return self._ht(theta, sample, inverse(point.slope), baseline, shift)

    def _ht(
        self, theta: Array, sample: Sample, bread: Array, baseline: Baseline, shift: float
    ) -> CoxHtFit:
        mass, placed = sample.mass, self.placed
        centred, expected, scores = self._terms(theta, sample.rows, placed, baseline, shift)
        residual = placed.event - expected
        for piece in pieces(*scores.shape):
            scores[piece] += centred[piece] * residual[piece, None]
            scores[piece] = (scores[piece] @ bread.T) * mass[piece, None]
        information = expected + 1e-12
        block = Leverage(slice(0, len(theta)), centred, mass * information, information)
        block = replace(block, uncentred=sample.rows.blocks[0])
        events = mass * placed.event
        return CoxHtFit(
            theta,
            scores,
            [block],
            residuals=[residual],
            bread=bread,
            baseline=baseline,
            shift=shift,
            typical=events @ sample.rows.blocks[0][:, 1:] / events.sum(),
        )

    def _terms(
        self, theta: Array, rows: Rows, placed: TimeAtRisk, baseline: Baseline, shift: float
    ) -> tuple[Array, Array, Array]:
        """x less its mean over the row's risk sets, the expected events, and a rest.

        A row's score is the first times its events less the second, plus the rest.
        """
        x, last = np.asarray(rows.blocks[0])[:, 1:], np.maximum(placed.upto - 1, 0)
        happened = np.flatnonzero((placed.event > 0) & (placed.upto > placed.since))
        slot, accrued = last[happened], placed.accrued(baseline.hazard)
        accrued[happened] -= baseline.spared[slot]
        centred, rest = np.empty(x.shape, order="F"), np.zeros(x.shape, order="F")
        over = np.where(accrued > 0, accrued, np.inf)
        for j in range(x.shape[1]):
            moment = placed.accrued(baseline.moment[:, j])
            if baseline.spared_moment is not None:
                moment[happened] -= baseline.spared_moment[slot, j]
            moment /= over
            np.subtract(x[:, j], moment, out=centred[:, j])
            rest[happened, j] = moment[happened] - baseline.mean[slot, j]
        return centred, self.risks(theta, rows, shift) * np.maximum(accrued, 0), rest

    def for_imputed_rows(self, ht: HtFit, imputation: Imputation) -> HtFit:
        """With Breslow's baseline from the frame's imputed rows, if it holds the times."""
        assert isinstance(ht, CoxHtFit)
        if not isinstance(slots := self.population.auxiliary.response, FrameSlots):
            return ht

        def on_case(case: ImputedRows, counts: Array) -> Array:
            index = self._index(ht.theta, case.rows) + case.rows.offset - ht.shift
            pull = counts * np.exp(np.minimum(index, _HIGHEST_INDEX))
            x = np.asarray(case.rows.blocks[0])[:, 1:]
            return slots.sums(case.y, counts, np.column_stack([pull, x * pull[:, None]]))

        sums: Any = sum(
            imputation.on_frame(lambda cases, n: sum(on_case(c, n * c.prob) for c in cases))
        )
        size = np.where(sums[:, 1] > 0, sums[:, 1], np.inf)
        hazard, mean = sums[:, 0] / size, sums[:, 2:] / size[:, None]
        return replace(
            ht, baseline=Baseline(hazard, 0 * hazard, mean * hazard[:, None], None, mean)
        )

    def score_parts(self, ht: HtFit, theta: Array, rows: Rows, y: Array) -> ScoreParts:
        """With HT's baseline. A y of one column is a predicted martingale residual."""
        assert isinstance(ht, CoxHtFit)
        if y.ndim == 1:
            # A row's information depends on its follow-up, which is unknown.
            centred = rows.blocks[0][:, 1:] - ht.typical
            return ScoreParts([centred], y[None], np.zeros((1, 1, len(y))))
        placed = TimeAtRisk.of(y)
        centred, expected, rest = self._terms(ht.theta, rows, placed, ht.baseline, ht.shift)
        expected = expected * np.exp(centred @ (theta - ht.theta))
        return ScoreParts([centred], (placed.event - expected)[None], expected[None, None], rest)

    def unit_influence(self, sample: Sample, ht: HtFit, theta: Array) -> Array:
        (x,), residual, _, rest = self.score_parts(ht, theta, sample.rows, sample.y)
        return mapped_rows(x * residual.T + rest, ht.bread)

    def working_residuals(self, sample: Sample, theta: Array) -> list[Residuals]:
        return []

    def _census(self, sample: Sample, ht: HtFit) -> Estimate:
        """A frame is used through the auxiliaries alone."""
        if self.population.size is None or self.population.calibrated:
            return ht
        u = ht.influence / np.where(sample.mass != 0, sample.mass, np.inf)[:, None]
        return census_step.with_size(sample, ht, self.population, u)
