"""The record behind a `SurveyDesign`, and its description in words."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, Summary, SvyeffError, counted
from svyeff._base.arrays import effective_rows
from svyeff._base.facade import Facade, record_of
from svyeff._base.report import number
from svyeff._base.tidy import Source
from svyeff._design.adjustments.calibration import Calibration
from svyeff._design.adjustments.steps import per_unit
from svyeff._design.conditions import Condition
from svyeff._design.frame import Frame
from svyeff._design.variance import Sampling


@dataclass(frozen=True)
class Design:
    source: Source
    whole: Sampling
    messages: Messages
    size: float | None = None  # N; for a domain, None until its frame has been counted
    frame: Frame | None = None
    inside: Array | None = None  # the domain's rows
    domain: tuple[str, ...] = ()  # its conditions, in words
    lost_population: int | None = None  # the setting that the population has and the domain lacks
    auxiliaries: tuple[str, ...] | None = None  # a two-phase design's own, as hidden columns
    cohort: pd.DataFrame | None = None  # every column of its first phase, for planning a wave
    # The columns that place a row in the domain, since any nonresponse step; None if unknown.
    domain_columns: tuple[str, ...] | None = ()

    @property
    def data(self) -> pd.DataFrame:
        return self.source.data

    @property
    def setting(self) -> int | None:
        return 1 if self.frame is not None else 2 if self.size is not None else None

    @property
    def domain_rows(self) -> Array | None:
        return None if self.inside is None else np.flatnonzero(self.inside)

    def known_size(self) -> float | None:
        return self.frame.size() if self.size is None and self.frame is not None else self.size

    def within(self, mask: Array) -> Array:
        return mask if self.inside is None else mask & self.inside

    def count(self, mask: Array) -> int:
        """How many of these rows are in the domain, with a weight."""
        return int(np.count_nonzero(self.whole.weights[self.within(mask)]))

    def sampling(self, complete: Array | None = None) -> Sampling:
        """The design as seen from the domain's rows, or from its `complete` ones."""
        present = self.inside if complete is None else self.within(complete)
        used = self.whole.weights != 0
        used = used if present is None else used & present
        if used.all():
            return self.whole
        # A step spreads each row's influence over every stratum.
        present = None if present is None or self.whole.steps else np.flatnonzero(present)
        return replace(
            self.whole, rows=np.flatnonzero(used), present=present, domain=self.domain_rows
        )

    def restricted(self, condition: Condition, messages: Messages) -> "Design":
        if not self.count(condition.inside):
            mend = " ".join(messages.warnings) or "Check its values and their types."
            raise SvyeffError(
                f"The domain {condition.label!r} is empty: no row with a positive weight "
                f"meets the condition. {mend}"
            )
        frame = None if self.count(condition.unknown) else self.frame
        frame = frame and frame.within(condition)
        lost = self.lost_population or (self.setting if frame is None else None)
        inside, domain = self.within(condition.inside), (*self.domain, condition.label)
        changed = replace(self, messages=self.messages + messages, size=None, frame=frame)
        known, rule = self.domain_columns, condition.rule
        columns = None if known is None or rule is None else (*known, *rule.template)
        return replace(
            changed, inside=inside, domain=domain, lost_population=lost, domain_columns=columns
        )


def design_of(given: object) -> Design | None:
    """The record of a `SurveyDesign`, for the layers below that class."""
    record = record_of(given) if isinstance(given, Facade) else None
    return record if isinstance(record, Design) else None


def describe_sampling(sampling: Sampling, domain: tuple[str, ...]) -> str:
    first = sampling.stages[0]
    parts = [counted(len(sampling.w), "row")]
    if domain:
        parts[0] += f" in the domain {' and '.join(domain)}"
    if sampling.rows is not None:
        parts[0] += f" (of {len(sampling.weights):,})"
    if len(first.size) > 1:
        parts.append(f"{len(first.size):,} strata")
    if first.unit is not None:
        parts.append(counted(len(first.stratum), "PSU"))
    if len(sampling.stages) > 1:
        parts.append(f"{len(sampling.stages)} stages")
    parts += sampling.phase_words()
    if sampling.sample_size == "random":
        parts.append("of random size")
    if sampling.with_fpc:
        parts.append("with fpc")
    if sampling.joint is not None:
        parts.append("with joint probabilities")
    if sampling.replicates is not None:
        parts.append(f"{len(sampling.replicates):,} {sampling.replicates.kind} replicates")
    if lonely := int(first.lonely().sum()):
        parts.append(f"{counted(lonely, 'lonely PSU')} ({sampling.lonely_psu})")
    return ", ".join(parts)


def describe_setting(
    setting: int | None, size: float | None, of_fit: bool = False, calibrated: bool = False
) -> str:
    if calibrated and setting is None:
        return "nothing is used beyond the sample and the totals that its weights meet"
    if size is not None and setting is None and of_fit:
        return "this method uses nothing beyond the sample"
    known = "" if size is None else f" (N = {size:,.0f})"
    return {
        1: f"Setting 1: covariates are known for the whole population{known}",
        2: f"Setting 2: the population size is known{known}",
        None: "N unknown: nothing beyond the sample is used",
    }[setting]


_MAX_TOTALS_SHOWN = 40


def overview(design: Design) -> Summary:
    sampling, messages = design.sampling(), design.messages
    w, steps = sampling.w, design.whole.steps
    rows = slice(None) if design.inside is None else design.inside
    facts = [
        ("Sample", describe_sampling(sampling, design.domain)),
        ("Setting", describe_setting(design.setting, design.size, calibrated=steps.fixes_totals)),
    ]
    for j, step in enumerate(steps, 1):
        heading, words = step.describe()
        sizes = (effective_rows(each[rows]) for each in (step.before, step.weights))
        facts.append(
            (f"{j}. {heading}", "{}; effective size {:,.0f} to {:,.0f}".format(words, *sizes))
        )
    weights = (
        f"{number(w.min())} to {number(w.max())}, summing to {w.sum():,.0f}; "
        f"Kish's effective sample size is {effective_rows(w):,.0f}"
    )
    facts.append(("Weights", weights))
    tables = [_fit_to_totals(s, design.whole.weights) for s in steps if isinstance(s, Calibration)]
    if not tables:
        return Summary("Survey design", facts, warnings=messages.warnings, notes=messages.notes)
    table = pd.concat(tables)
    shown, notes = table.head(_MAX_TOTALS_SHOWN).copy(), list(messages.notes)
    shown["miss"] = [f"{round(miss, 4) + 0.0:.2%}" for miss in shown["miss"]]
    if len(table) > len(shown):
        notes.append(
            f"Showing {len(shown)} of {len(table):,} totals, whose largest miss is "
            f"{table['miss'].abs().max():.2%}. summary().to_frame() has them all."
        )
    return Summary("Survey design", facts, table, shown, warnings=messages.warnings, notes=notes)


def _fit_to_totals(step: Calibration, final: Array) -> pd.DataFrame:
    """`now` is after every step, since a later one can undo the fit."""
    before, now = step.by_row.totals(step.before), step.by_row.totals(final)
    table = pd.DataFrame({"total": step.totals, "before": before, "now": now}, step.names)
    sizes = abs(step.by_row.z).T @ step.by_row.by_cell(abs(final))  # for a total of zero
    return table.assign(miss=per_unit(now - step.totals, np.where(step.totals, step.totals, sizes)))
