"""Checks that N and the frame describe the population that was sampled."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from svyeff._base import Array, Messages, SvyeffError, quoted, tidy
from svyeff._design.adjustments.trimming import Trimming
from svyeff._design.deviations import SamplingVariance
from svyeff._design.variance import Sampling

_CUTS = (0.1, 0.5, 0.9)
SUSPECT_ERRORS, PLAIN_ERRORS = 4.5, 6  # standard errors
_NONE_SEEN_ERRORS = 2.6  # seven units expected and none seen: one chance in a thousand
_ODD_ERRORS = 3.5
_SMALL_GAP, _PLAIN_GAP = 0.05, 0.2
_GROSS_GAP = np.log(3)
# Gaps in the log of the weights' sum, each with the standard errors that show it to be no accident.
_RESCALED = (_GROSS_GAP, SUSPECT_ERRORS), (np.log(10), 3), (np.log(100), 0)
_MANY_UNITS = 30  # fewer can all be light, and alike, by chance


Tallies = tuple[float, dict[str, tuple[Array, Any, Any]]]  # counts, gaps and range


class PopulationDisagrees(SvyeffError):
    """N or the frame does not describe these rows' population."""


def _deviate(gap: float, error: float) -> float:
    """The sum of a few PSUs or rows is skewed, so a large gap counts as a gamma deviance does."""
    return float(np.sqrt(2 * (gap + np.expm1(-gap))) / error)


def _errors_apart(gap: float, sampling: Sampling) -> float:
    """A gap in the log of the weights' sum, as a normal deviate that is about as unlikely.

    The sum varies less where the design fixes the sample sizes.
    """
    error, stage, w = sampling.relative_error(), sampling.stages[0], sampling.w
    is_fixed = sampling.sample_size == "fixed" and sampling.replicates is None
    if is_fixed and sampling.domain is None:
        shares = np.bincount(stage.strata(sampling.rows), w, len(stage.size)) / w.sum()
        own = error**2 - shares**2 @ (1 / stage.size)
        if error**-2 > _MANY_UNITS or (stage.unit is None and own < 1e-6 * error**2):
            error = np.sqrt(max(own, error**2 / 4))
    return _deviate(gap, error)


def _is_odd(gap: float, sampling: Sampling) -> bool:
    """Whether the gap is unlikely, if the units not drawn are as alike as those that were."""
    if gap < _SMALL_GAP:
        return False
    w = sampling.w
    error = float(np.linalg.norm(SamplingVariance(sampling).deviations(w[:, None])) / w.sum())
    if error < _SMALL_GAP / 100:  # equal PSUs or calibration fix the sum
        return True
    strict = max(PLAIN_ERRORS, float(special.stdtrit(max(sampling.df, 1), 0.9999)))
    return _deviate(gap, error) > (_ODD_ERRORS if gap > _PLAIN_GAP else strict)


def _mend_for_cohort(sampling: Sampling) -> str:
    if any(isinstance(step, Trimming) for step in sampling.steps):
        return "Trimming has moved the weights away from the cohort. Trim less, or use method='ht'."
    return (
        "Give two_phase() the strata= or probs= by which the subsample was drawn. If the column "
        "was computed from a costly one, every group of it is wrong: compute it with assign()."
    )


def check_size(size: float, sampling: Sampling, name: str, messages: Messages) -> None:
    """Refuse, or doubt, an N that the weights contradict."""
    is_cohort, sampling = sampling.last_phase() is not sampling, sampling.last_phase()
    w, is_domain = sampling.w, sampling.domain is not None
    if size < len(w):
        raise PopulationDisagrees(
            f"{name} is {size:,.0f}, below the sample's {len(w):,} rows. It must count "
            "the whole population, sampled units included."
        )
    if w.sum() <= 0:  # a small domain, after linear calibration
        return
    gap = abs(np.log(w.sum() / size))
    errors = _errors_apart(gap, sampling)
    facts = f"{name} is {size:,.0f}, but the weights sum to {w.sum():,.0f}."
    is_plain = gap > _PLAIN_GAP and errors > PLAIN_ERRORS
    mend = _mend_for_cohort(sampling) if is_cohort else ""
    if is_domain and is_plain:  # the weights' scale was checked on the whole sample
        same = "Give the columns that define the domain the same units and coding"
        raise PopulationDisagrees(f"{facts} {mend or f'{same} in the sample and the frame.'}")
    is_rescaled = w.mean() < 1 + 1e-6 and gap > 1e-3
    is_rescaled |= any(gap > least and errors > needed for least, needed in _RESCALED)
    if is_plain or (is_rescaled and not is_domain):
        raise PopulationDisagrees(
            f"{facts} If the weights were normalised or rescaled, give the original "
            "ones (1 / probability). If the frame holds cells, give population_counts. "
            "Otherwise correct N, or leave it out."
        )
    if errors > SUSPECT_ERRORS or (not is_domain and (gap > _GROSS_GAP or _is_odd(gap, sampling))):
        prob = (
            "That is more than chance explains"
            if errors > SUSPECT_ERRORS
            else ("Few PSUs or very unequal weights can do that by chance. So can a wrong N")
        )
        mend = mend or "Check that both describe the same population, or leave N out."
        messages.warn(f"{facts} {prob}, and it biases fits that use N. {mend}", "size")


def is_calibrated(size: float, sampling: Sampling) -> bool:
    """Whether the weights were made to sum to N, up to the rounding of a file."""
    w = sampling.w
    if sampling.steps and sampling.domain is None:  # later steps keep the sum, or nearly
        w = next((s.weights for s in sampling.steps if s.size), sampling.steps.members[0].before)
    prob = sampling.relative_error() * size
    whole = (w[:1000] == np.round(w[:1000])).all()
    rounding = min(np.sqrt(len(w)), 0.02 * prob) if whole else 0
    return bool(abs(w.sum() - size) < max(1e-3 * prob, rounding))


class FrameAudit:
    """Compares each column's distribution in the frame and in the weighted sample.

    Shares below a few cuts are compared, since means of skewed columns are too noisy.
    """

    def __init__(self, sample: pd.DataFrame, sampling: Sampling) -> None:
        self.size = 0.0
        self._sampling = sampling
        self._sample = {name: _comparable(sample[name]) for name in sample.columns}
        self._levels = {
            name: sample[name].cat.categories for name in sample if tidy.is_labels(sample[name])
        }
        self._cuts = {
            name: _weighted_cuts(values, sampling.w)
            for name, values in self._sample.items()
            if name not in self._levels
        }
        self._counts: dict[str, Any] = dict.fromkeys(self._sample, 0.0)
        self._gaps = dict.fromkeys(self._sample, 0.0)
        self._range = dict.fromkeys(self._cuts, (np.inf, -np.inf))

    def _tally(self, name: str, values: Array, counts: Array) -> Array:
        if name in self._levels:
            levels = len(self._levels[name])  # before them the missing, after them the unseen
            return np.bincount(values + 1, counts, levels + 1)[1 : levels + 1]
        return np.array([counts[values <= cut].sum() for cut in self._cuts[name]])

    def _is_gap(self, name: str, values: Array) -> Array:
        return values < 0 if name in self._levels else np.isnan(values)

    def _gaps_disagree(self, name: str, noise: float) -> str:
        """Missing is a value like any other only if the same units have it in both."""
        w = self._sampling.w
        frame = self._gaps[name] / self.size
        sample = w[self._is_gap(name, self._sample[name])].sum() / w.sum()
        error = np.sqrt(max(frame, sample) * max(noise**2, w.max() / self.size))
        needed = SUSPECT_ERRORS if sample else _NONE_SEEN_ERRORS
        if abs(frame - sample) <= needed * error and (frame or not sample):
            return ""
        return (
            f"Column {name!r} is missing for {frame:.1%} of the population frame, but {sample:.1%} "
            "of the weighted sample. That biases the fit. Make it missing for the same units in "
            "both, by copying the frame's values to the sample."
        )

    def measured(self, batch: pd.DataFrame, counts: Array) -> Tallies:
        """What `add` needs of a batch."""
        found = {}
        for name in self._sample:
            values = _comparable(batch[name])
            ends = (np.fmin.reduce(values), np.fmax.reduce(values)) if name in self._range else ()
            gaps = counts[self._is_gap(name, values)].sum()
            found[name] = self._tally(name, values, counts), gaps, ends
        return counts.sum(), found

    def add(self, tallies: Tallies) -> None:
        self.size += tallies[0]
        for name, (counts, gaps, ends) in tallies[1].items():
            self._counts[name] = self._counts[name] + counts
            self._gaps[name] += gaps
            if ends:
                low, high = self._range[name]
                self._range[name] = np.fmin(low, ends[0]), np.fmax(high, ends[1])

    def conclude(self, messages: Messages, is_cohort: bool) -> None:
        mend, check = (
            "Give both the same units and coding.",
            "Check the units, coding and date of both.",
        )
        if is_cohort:
            mend = check = _mend_for_cohort(self._sampling)
        w, noise = self._sampling.w, self._sampling.last_phase().relative_error()
        for name, values in self._sample.items():
            if text := self._gaps_disagree(name, noise):
                messages.warn(text, f"gaps in {name}")
                continue
            frame = self._counts[name] / self.size
            sample = self._tally(name, values, w) / w.sum()
            # A sample that misses its heaviest rows falls short, so only an excess counts.
            cover = min(w.sum() / self.size, 1)
            gaps = cover * sample - frame
            if name in self._cuts:
                gaps = np.maximum(gaps, cover * (1 - sample) - (1 - frame))
            middle = np.clip((frame + sample) / 2, 0.2, 0.8)
            errors = gaps / (noise * np.sqrt(middle * (1 - middle)))
            worst = int(errors.argmax())
            if name in self._levels:
                self._refuse_absent_levels(name, (frame == 0) & (sample > 0))
                group = f"equal to {self._levels[name][worst]!r}"
            else:
                self._refuse_other_range(name, values)
                group = f"at most {self._cuts[name][worst]:.6g}"
            facts = (
                f"Column {name!r} disagrees between the population frame and the "
                f"weighted sample: it is {group} for {frame[worst]:.0%} of the frame "
                f"and {sample[worst]:.0%} of the sample."
            )
            if errors[worst] > PLAIN_ERRORS and gaps[worst] > _PLAIN_GAP:
                raise PopulationDisagrees(f"{facts} {mend}")
            if errors[worst] > SUSPECT_ERRORS:
                messages.warn(
                    f"{facts} That is more than chance explains, and it biases Setting 1. {check}"
                )

    def _refuse_absent_levels(self, name: str, absent: Array) -> None:
        if absent.any():
            raise PopulationDisagrees(
                f"Column {name!r} has the level {quoted(self._levels[name][absent])}"
                " in the sample but not in the population frame. The frame must cover "
                "the whole population, sampled units included, and have the same type and coding: "
                "the text '01' is not the number 1."
            )

    def _refuse_other_range(self, name: str, values: Array) -> None:
        low, high = self._range[name]
        if low > high:  # it is missing throughout
            return
        slack = 1e-6 * max(abs(low), abs(high)) + 0.01 * (high - low)
        if ((values < low - slack) | (values > high + slack)).mean() > 0.25:
            raise PopulationDisagrees(
                f"Column {name!r} runs from {low:.6g} to {high:.6g} in the population "
                f"frame, but from {np.nanmin(values):.6g} to {np.nanmax(values):.6g} in the "
                "sample. Give both the same units and coding."
            )


def _comparable(column: pd.Series) -> Array:
    values = tidy.values_of(column)
    if tidy.is_labels(values):
        return values.codes.astype(np.intp)
    if values.dtype.kind in "mM":
        return np.where(values.isna(), np.nan, values.as_unit("s").asi8)
    return tidy.floats(values)


def _weighted_cuts(values: Array, w: Array) -> Array:
    step = max(len(values) // 20_000, 1)
    known = ~np.isnan(values[::step])
    values, w = values[::step][known], w[::step][known]
    if not len(values):
        return np.zeros(1)
    order = np.argsort(values)
    cuts = values[order][np.searchsorted(np.cumsum(w[order]) / w.sum(), _CUTS)]
    # A little above the value, so that single precision in one file moves no ties.
    return cuts + np.minimum(1e-6 * np.abs(cuts), 1e-3 * np.ptp(values))
