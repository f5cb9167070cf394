"""The design variance of a total: the one routine that every estimator uses.

    V = sum over stages and units of scale * (t - centre) (t - centre)'

t is a unit's total of the (rows, p) influence values, and the centre its stratum's mean. The scale
is n / (n - 1) times any fpc, as in R's survey. See docs/mathematics.md#variance.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from svyeff._base import Array, SvyeffError
from svyeff._base.arrays import gram, group_sums, positive_part, scattered, without_rounding
from svyeff._base.joining import on_own_rows, side_by_side
from svyeff._base.pieces import pieces
from svyeff._base.tall import Unbuilt
from svyeff._design.adjustments.steps import Step, Steps, per_unit
from svyeff._design.joint_probs import JointProbs
from svyeff._design.replicates.multipliers import Values, products
from svyeff._design.replicates.scheme import Replicates
from svyeff._design.stages import Stage, lonely_error

LonelyRule = Literal["fail", "remove", "certainty", "adjust", "average"]
# Where the user has not said, HT takes the size as fixed, as R does. Given N or a frame, the other
# methods presume that it is random, as the paper does.
SampleSize = Literal["fixed", "random", "unsaid", "presumed random"]


def no_leverage(deviations: Array, piece: slice) -> None:
    """In place of a correction for leverage, where there is none but that of the steps."""


@dataclass(frozen=True)
class Sampling:
    """How the whole sample was drawn, and which of its rows a fit uses."""

    weights: Array
    stages: Sequence[Stage]
    lonely_psu: str
    finite: bool  # intervals are about this very population
    sample_size: SampleSize
    replicates: Replicates | None = None
    rows: Array | None = None  # None for all
    present: Array | None = None  # `rows`, with zero-weight rows too
    domain: Array | None = None  # `present`, with incomplete rows too
    known_df: int | None = None  # where `rows` leaves out some that count
    steps: Steps = field(default_factory=Steps)  # that led to `weights`
    with_fpc: Sequence[Stage] | None = None  # the stages by the user's fpc, whether or not in use
    pooled_strata: Array | None = None  # of each row, where a random size made `stages` drop them
    joint: JointProbs | None = None

    @property
    def drawn_weights(self) -> Array:
        """Before any step."""
        return next((step.before for step in self.steps), self.weights)

    def strata(self, rows: Array | None) -> Array:
        """The user's stratum of each of these rows."""
        if self.pooled_strata is None:
            return self.stages[0].strata(rows)
        return self.pooled_strata if rows is None else self.pooled_strata[rows]

    def probs(self) -> Array:
        """One over the weights in use, on the scale that an fpc gives them."""
        if not self.with_fpc or self.steps.size:
            return 1 / self.w
        fractions = replace(self, finite=True, stages=self.with_fpc).fractions(None)
        fractions = fractions[(fractions > 0) & (self.drawn_weights > 0)]
        scale = self.drawn_weights.sum() / max((1 / fractions).sum(), 1e-300)
        # An fpc that stops above the last stage shows only that weights are too small.
        reaches_rows = len(self.with_fpc[-1].stratum) == len(self.weights)
        return (scale if reaches_rows and len(fractions) else min(scale, 1)) / self.w

    # A design of two phases overrides the next few, and the variances.

    def phase_words(self) -> list[str]:
        return []

    def population_words(self) -> str:
        """What intervals are about."""
        return "finite population" if self.finite else "superpopulation"

    def within_frame(self, rows: Callable[[], Array | None]) -> Self:
        """With the frame's rows that are in a fit's domain, if its variance needs them."""
        return self

    def about_process(self) -> Self:
        """For scores of mean zero under a model, which vary even in a census."""
        return replace(self, finite=False, lonely_psu="remove", sample_size="fixed")

    def last_phase(self) -> "Sampling":
        """The drawing of the sample from its frame."""
        return self

    def replicated(self, make: Callable[["Sampling"], Replicates]) -> Replicates:
        return make(self)

    @property
    def replicates_omit_variance(self) -> bool:
        return False

    def beyond_replicates(self, parts: Sequence[Array], with_later_stages: bool) -> list[Array]:
        """The shares that replicates of the first stage omit: nonresponse's, and later stages'."""
        start = 1 if with_later_stages else len(self.stages)
        has_more = start < len(self.stages) or (self.steps and self.finite)
        return self.stage_variances(parts)[start:] if has_more else []

    def with_steps(self, steps: tuple[Step, ...]) -> "Sampling":
        return replace(self, weights=steps[-1].weights, steps=Steps(steps))

    def multipliers(self, scheme: Replicates, replicate: int, rows: Array | None = None) -> Array:
        """Each row's weight in a replicate, which repeats each step, over its weight."""
        if not self.steps:
            return scheme.multipliers(replicate, rows)
        found = self.steps.repeated(scheme, replicate)
        found = np.full(len(self.weights), np.nan) if isinstance(found, str) else found
        return found if rows is None else found[rows]

    def replicate_totals(self, scheme: Replicates, values: Values) -> Array:
        """The sums of the columns of `values`, in each replicate."""
        if not self.steps:
            return scheme.multipliers.totals(len(scheme), values, self.rows)
        return products(lambda r: self.multipliers(scheme, r, self.rows), len(scheme), values)

    def unrepeatable(self, scheme: Replicates) -> str:
        """Which replicates cannot repeat the steps, in words; or nothing."""
        each = (self.steps.repeated(scheme, r) for r in range(len(scheme) * bool(self.steps)))
        if not (reasons := [found for found in each if isinstance(found, str)]):
            return ""
        return (
            f"{len(reasons)} of {len(scheme)} replicates cannot repeat the adjustment of the "
            f"weights. In the first: {reasons[0]}"
        )

    def refuse_negative_weights(self, what: str) -> None:
        if self.steps and (negative := int((self.w < 0).sum())):
            raise SvyeffError(
                f"{what} needs positive weights, but calibration made {negative:,} negative. "
                "Calibrate with distance='raking' or bounds=, or trim(lower=...)."
            )

    def on_every_row(self, values: Array) -> Array:
        return values if self.rows is None else scattered(values, self.rows, len(self.weights))

    def unfixed(self, values: Array) -> tuple["Sampling", Array]:
        """Influence values less the part that known totals fix, with the rows that have any."""
        if not self.steps.fixes_totals:
            return self, values
        rows = np.flatnonzero(self.weights)
        return replace(self, rows=rows), self.steps.unfixed(self.on_every_row(values))[rows]

    def fractions(self, rows: Array | None) -> Array:
        """Each row's sampling fraction over all stages, as far as an fpc gives it."""
        if not self.finite:
            return np.zeros(len(self.weights if rows is None else rows))
        return (self.stages[-1].fraction * self.stages[-1].fraction_above)[
            self.stages[-1].units(rows)
        ]

    def _response_variance(self, noises: list[Array]) -> list[Array]:
        """An fpc shrinks the variance of nonresponse with the rest, and must not."""
        return [gram(noise, self.fractions(None)) for noise in noises] if self.finite else []

    @cached_property
    def w(self) -> Array:
        """The weights of the rows in use."""
        return self.weights if self.rows is None else self.weights[self.rows]

    @cached_property
    def df(self) -> int:
        """PSUs minus strata among the rows in use, as in R."""
        if self.known_df is not None:
            return self.known_df
        if self.replicates is not None:
            return self.replicates.df(self.domain)
        first = self.stages[0]
        if self.rows is None:
            return len(first.stratum) - len(first.size)
        units = np.count_nonzero(np.bincount(first.units(self.rows)))
        return int(units - np.count_nonzero(np.bincount(first.strata(self.rows))))

    @cached_property
    def scales(self) -> list[Array]:
        """The multiplier of each unit's squared deviation, at each stage."""
        return [self._scale(stage, level) for level, stage in enumerate(self.stages)]

    def _scale(self, stage: Stage, level: int) -> Array:
        count = stage.uncertain if self._is_hajek(stage) else stage.size
        scale = count / np.maximum(count - 1, 1)
        if self.finite and self.is_uncentred(stage):  # no mean was estimated
            return 1 - stage.fraction
        lonely = stage.lonely() & (self.finite or not stage.own_probs)
        if lonely.any():
            visited = self._visited(stage)
            lonely &= visited
            if self.lonely_psu == "fail" and lonely.any():
                raise lonely_error(stage, lonely, level)
            if self.lonely_psu == "average":
                scale *= visited.sum() / max((visited & ~lonely).sum(), 1)
        by_unit = scale[stage.stratum]
        return by_unit * (1 - stage.fraction) * stage.fraction_above if self.finite else by_unit

    def _visited(self, stage: Stage) -> Array:
        """The strata that the domain reaches. R forgets the others."""
        return np.bincount(stage.strata(self.present), minlength=len(stage.size)) > 0

    def is_uncentred(self, stage: Stage) -> bool:
        """Poisson sampling draws its units independently, so their sum varies with their number."""
        return self.sample_size == "random" and stage is self.stages[0]

    def _is_hajek(self, stage: Stage) -> bool:
        return self.finite and stage.own_probs

    def _centres(self, stage: Stage, sums: Array, scaled: Array | None = None) -> Array:
        """What each stratum's units deviate from. Hajek's centre needs the `scaled` sums."""
        if self.is_uncentred(stage):
            return np.zeros_like(sums)
        centres = sums / stage.size[:, None]
        if scaled is not None and self._is_hajek(stage):
            centres = per_unit(scaled, np.bincount(stage.stratum, self.scales[0]))
        if self.lonely_psu == "adjust" and (alone := (stage.size == 1) | stage.lonely()).any():
            visited = self._visited(stage)
            lonely, units = visited & alone, np.bincount(stage.parent, stage.size * visited)
            parents = stage.parent[lonely]
            centres[lonely] = (
                group_sums(sums, stage.parent, len(units))[parents] / units[parents, None]
            )
        return centres

    def stage_variances(
        self, parts: Sequence[Array], inflate: Callable[[Array, slice], None] | None = None
    ) -> list[Array]:
        """Each stage's share of the covariance of column totals, as R's svyrecvar.

        `parts` are matrices side by side. `inflate` edits, in place, a piece of the
        first stage's deviations, whose shape is (columns, units); PSUs come in one piece. The
        steps then allow for their own leverage too. Any shares after the stages' are
        nonresponse's.
        """
        if not self.steps:
            return self._stage_variances(parts, self.rows, inflate)
        adjusted = None if inflate is None else self.stages[0]
        values, noises = self.steps.traced(self.on_every_row(side_by_side(parts)), adjusted)
        return self._stage_variances([values], None, inflate) + self._response_variance(noises)

    def _stage_variances(
        self,
        parts: Sequence[Array],
        rows: Array | None,
        inflate: Callable[[Array, slice], None] | None = None,
    ) -> list[Array]:
        inflate = None if inflate is no_leverage else inflate
        if self.joint is not None and self.finite:
            values = np.asarray(replace(self, rows=rows).on_every_row(side_by_side(parts)))
            exact, by_stages = self.joint.variance(values), replace(self, joint=None)
            if inflate is None:
                return [exact]
            plain, adjusted = (by_stages._stage_variances(parts, rows, e) for e in (None, inflate))  # noqa: SLF001
            return [positive_part(exact + adjusted[0] - plain[0], exact + adjusted[0])]
        shares: list[Array] = []
        for stage, scale in zip(self.stages, self.scales, strict=True):
            edits = None if shares else inflate
            totals, units = parts, rows
            if stage.unit is not None:
                totals, units = [stage.totals(part, rows) for part in parts], None
            if edits is None and all(isinstance(part, Unbuilt) for part in totals):
                shares.append(self._of_unbuilt(stage, scale, side_by_side(totals), units))
            else:
                totals = totals if units is None else [stage.totals(part, units) for part in totals]
                shares.append(self._of_units(stage, scale, totals, edits))
        return shares

    def _of_units(
        self,
        stage: Stage,
        scale: Array,
        totals: Sequence[Array],
        inflate: Callable[[Array, slice], None] | None,
    ) -> Array:
        cuts = np.cumsum([part.shape[1] for part in totals])[:-1]

        def by_stratum(parts: Iterable[Array]) -> Array:
            return np.hstack([group_sums(part, stage.stratum, len(stage.size)) for part in parts])

        scaled = by_stratum(t * scale[:, None] for t in totals) if self._is_hajek(stage) else None
        centres = np.ascontiguousarray(self._centres(stage, by_stratum(totals), scaled).T)
        share = np.zeros((len(centres),) * 2)
        for piece in pieces(len(scale), len(centres), 512 if stage.unit is None else len(scale)):
            deviations = centres.take(stage.stratum[piece], axis=1, mode="clip")
            for part, block in zip(totals, np.split(deviations, cuts), strict=True):
                np.subtract(part[piece].T, block, out=block)
            if inflate is not None:
                inflate(deviations, piece)
            deviations *= np.sqrt(scale[piece])
            share += deviations @ deviations.T
        return share

    def _of_unbuilt(self, stage: Stage, scale: Array, totals: Array, units: Array | None) -> Array:
        """From sums of products, which need no building. The other `units` have zeros."""
        part, count = slice(None) if units is None else units, len(stage.size)
        strata, own, of_strata = stage.stratum[part], scale[part], np.bincount(stage.stratum, scale)
        sums = group_sums(totals, strata, count)
        scaled = sums * (of_strata / stage.size)[:, None]
        if self.finite:  # the scale may then vary within a stratum
            scaled = group_sums(totals * own[:, None], strata, count)
        centres = self._centres(stage, sums, scaled)
        cross, square = scaled.T @ centres, gram(totals, own)
        share = square - cross - cross.T + (centres.T * of_strata) @ centres
        return without_rounding(share, np.diag(square))

    def size_effect(self, values: Array) -> Array:
        """A random size would add the outer product of this to an unstratified sample's variance.

        It is sum(s t) / sqrt(sum s), over the units' totals t and their `scales` s.
        """
        scale, rows = self.scales[0], self.rows
        if self.steps:
            values, rows = self.steps.traced(self.on_every_row(values)).influence, None
        return scale[self.stages[0].units(rows)] @ values / np.sqrt(max(scale.sum(), 1e-300))

    def variance_of_totals(self, values: Array) -> Array:
        """The covariance of the column totals, by replicates if the design has nothing else."""
        if self.replicates is None or not self.replicates.supplied:
            return np.sum(self.stage_variances([values]), axis=0)
        return self.replicated_variance(values)

    def replicated_variance(self, values: Array) -> Array:
        """The same by any replicates that it has, as R's tests take it."""
        if (scheme := self.replicates) is None:
            return self.variance_of_totals(values)
        deviations = scheme.deviations(self.replicate_totals(scheme, values), values.sum(axis=0))
        omitted = [] if scheme.supplied else self.beyond_replicates([values], False)
        return deviations.T @ deviations + sum(omitted)

    def joint_variance(self, domains: Sequence[tuple[Array, "Sampling"]]) -> Array:
        """The same for several domains' values, side by side."""
        seen = [(values, own.rows) for values, own in domains]
        if all(own.steps is self.steps for _, own in domains):
            values = on_own_rows(seen, len(self.weights))
            return np.sum(replace(self, rows=None).stage_variances([values]), axis=0)
        traced = [own.steps.traced(own.on_every_row(values)) for values, own in domains]
        noises = [side_by_side(each) for each in zip(*(t.noises for t in traced), strict=True)]
        shares = self._stage_variances([each.influence for each in traced], None)
        return np.sum(shares + self._response_variance(noises), axis=0)

    def between_strata(self, totals_by_row: Array) -> Array:
        """The part of a population sum of squares that lies between the strata."""
        first = self.stages[0]
        sums = group_sums(totals_by_row, first.strata(self.rows), len(first.size))
        sizes = np.bincount(first.strata(None), self.weights)
        return (sums.T / np.where(sizes > 0, sizes, 1)) @ sums

    def relative_error(self) -> float:
        """A generous coefficient of variation for the sum of the weights."""
        totals = self.stages[0].totals(self.w[:, None], self.rows)
        spread = np.linalg.norm(totals) / self.w.sum()
        if self.replicates is not None:  # they may hide clusters
            spread = max(spread, np.sqrt(1 / (self.df + 1)))
        return float(spread)
