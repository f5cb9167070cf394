"""`by=`: one fit for each domain, and their messages said once."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import starmap, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import (
    ConvergenceError,
    Messages,
    SvyeffError,
    TooFewRows,
    counted,
    labels,
    quoted,
    tidy,
)
from svyeff._design.agreement import PopulationDisagrees
from svyeff._design.columns import Grouping, crossed, groupings
from svyeff._design.conditions import Condition
from svyeff._design.design import Design, describe_sampling
from svyeff._targets.frames import FrameGaps
from svyeff._targets.target import Target, VerbCall
from svyeff.results.domains import Domain, Domains
from svyeff.results.fit import Fit

_MAX_DOMAINS = 2_000
_MAX_NAMED = 8
UNSAMPLED = "unsampled domains"
_OF_ONE_DOMAIN = TooFewRows, ConvergenceError, PopulationDisagrees, FrameGaps


class DomainSplit:
    """The domains that `by` makes of a design. `of_row` has each row's, or -1."""

    def __init__(self, call: VerbCall) -> None:
        self._whole, self.messages = design, messages = call.design, Messages()
        self._groups = groups = groupings(call.by, design.source, design.domain_rows, messages)
        if not groups:
            raise SvyeffError("by names no column. Give a column, or leave by out.")
        used = design.within(design.whole.weights != 0)
        values = [group.values for group in groups]
        if (in_cohort := _in_cohort(groups, design)) is not None:  # some may have no sampled row
            values = [_joined(own, other) for own, other in zip(values, in_cohort, strict=True)]
            self._groups = groups = [
                g._replace(values=v[: len(used)]) for g, v in zip(groups, values, strict=True)
            ]
        of_row, cells = crossed(values, np.append(used, np.ones(len(values[0]) - len(used), bool)))
        self.of_row = of_row[: len(used)]
        self._has_rows = np.bincount(self.of_row[used] + 1, minlength=len(cells) + 1)[1:] > 0
        if not 0 < len(cells) <= _MAX_DOMAINS:
            raise SvyeffError(
                f"by makes {len(cells):,} domains, and needs from 1 to {_MAX_DOMAINS:,}. "
                "Group a continuous variable first, with cut() say."
            )
        if design.inside is not None:
            self.of_row[~design.inside] = -1
        if unknown := int(np.count_nonzero((self.of_row < 0) & used)):
            gappy = [group.name for group in groups if (group.values.codes[used] < 0).any()]
            messages.warn(
                f"Left out of every domain: {counted(unknown, 'row')} whose membership "
                f"is unknown because of missing values in {quoted(gappy)}."
            )
        levels = [list(group.values.categories) for group in groups]
        self._cells = [
            [*zip(groups, cell, map(list.__getitem__, levels, cell), strict=True)] for cell in cells
        ]
        self.keys = [
            cell[0][2] if len(cell) == 1 else tuple(c[2] for c in cell) for cell in self._cells
        ]
        self.labels = [", ".join(f"{g.name}={level}" for g, _, level in c) for c in self._cells]

    def design(self, place: int) -> Design:
        if not self._has_rows[place]:
            raise TooFewRows("None of its rows in the cohort is in the subsample.")
        part = self._whole
        for group, code, level in self._cells[place]:
            inside, unknown = group.values.codes == code, group.values.codes < 0
            condition = Condition(f"{group.name}={level}", inside, unknown, group.rule, level)
            part = part.restricted(condition, self.messages)
        return part

    def outline(self, messages: Messages, outcomes: Sequence[Fit | str | None] = ()) -> Domains:
        members = starmap(Domain, zip_longest(self.keys, self.labels, outcomes))
        words = describe_sampling(self._whole.sampling(), self._whole.domain)
        names = tuple(group.name for group in self._groups)
        rules = (group.rule for group in self._groups if group.rule)
        constants = "".join(rule.expression.namespace.constants() for rule in rules)
        return Domains(list(members), messages, words, names, constants)


def _in_cohort(groups: list[Grouping], design: Design) -> list[pd.Categorical] | None:
    """The same variables on a cohort's distinct cells, if it has them."""
    frame, rules = design.frame, [group.rule for group in groups if group.rule]
    if frame is None or not frame.is_cohort or len(rules) < len(groups):
        return None
    template = pd.concat([rule.template for rule in rules], axis=1)
    template = template.loc[:, ~template.columns.duplicated()]
    if not set(template) <= set(frame.source.columns):
        return None
    cells = pd.concat([table.drop_duplicates() for table, _ in frame.batches(template)])
    return [tidy.as_labels(rule.expression(cells.reset_index(drop=True)).values) for rule in rules]


def _joined(own: pd.Categorical, other: pd.Categorical) -> pd.Categorical:
    """One after the other. Text and numbers keep their order, and other new levels come last."""
    seen = labels.occurring(other)
    new = [seen[j] for j in np.flatnonzero(labels.positions(seen, own.categories) < 0)]
    levels = [*own.categories, *new]
    if new and list(own.categories) == labels.in_order(own.categories):
        levels = labels.in_order(levels)
    codes = np.concatenate([labels.codes_among(each, levels) for each in (own, other)])
    return labels.categorical(codes, levels)


def fit_domains(target: Target, split: DomainSplit | None = None) -> Domains:
    split = split or DomainSplit(target.call)
    target = target.sharing(split.of_row)
    outcomes: list[Fit | str] = []
    errors = []
    for place, label in enumerate(split.labels):
        try:
            outcomes.append(target.fit(split.design(place)))
        except SvyeffError as error:
            errors.append(type(error)(f"In the domain {label}: {error}"))
            are_all = len(errors) == len(split.labels)
            if not isinstance(error, _OF_ONE_DOMAIN) or are_all:
                raise errors[0 if are_all else -1] from error
            outcomes.append(str(error))
    found = dict(zip(split.labels, outcomes, strict=True))
    messages = merged_messages(
        {k: each if isinstance(each, str) else each.messages for k, each in found.items()}
    )
    for name, levels in _references([fit for fit in outcomes if isinstance(fit, Fit)]).items():
        messages.warn(
            f"The reference level of {name} differs between domains ({quoted(levels)}), since "
            "some lack the first. Their coefficients cannot be compared; choose a reference "
            "that every domain has, with relevel()."
        )
    _warn_of_unsampled(target.call.design, outcomes, messages)
    return split.outline(messages, outcomes)


def _warn_of_unsampled(whole: Design, outcomes: list[Fit | str], messages: Messages) -> None:
    """Domains that only the frame has are absent, so that totals fall short of the whole."""
    sizes = [
        fit.context.size if isinstance(fit, Fit) and fit.setting == 1 else 0 for fit in outcomes
    ]
    if whole.inside is not None or not all(sizes):
        return
    if (absent := round((whole.known_size() or 0) - sum(filter(None, sizes)))) > 0:
        messages.warn(
            f"The frame has {counted(absent, 'unit')} in none of these domains, as when a domain "
            "has no sampled row. The domains do not add up to the population.",
            UNSAMPLED,
        )


def _named(labels: list[str]) -> str:
    rest = f" and {len(labels) - _MAX_NAMED:,} more" if len(labels) > _MAX_NAMED else ""
    return "; ".join(labels[:_MAX_NAMED]) + rest


def merged_messages(domains: Mapping[str, Messages | str]) -> Messages:
    """One message for each kind of trouble, from each domain's; or from why it has no fit."""
    messages = Messages()
    fitted = {label: own for label, own in domains.items() if isinstance(own, Messages)}
    if failed := [label for label in domains if label not in fitted]:
        messages.warn(
            f"No estimate could be made in {counted(len(failed), 'domain')}, whose values are "
            f"NaN: {_named(failed)}. In {failed[0]}: {domains[failed[0]]}"
            + " result[level] gives each one's reason."
            * (len(failed) > 1)
        )
    for kind, say in (("warnings", messages.warn), ("notes", messages.note)):
        by_topic: dict[str, dict[str, str]] = defaultdict(dict)
        for label, own in fitted.items():
            for text in getattr(own, kind):
                by_topic[own.topics[text]].setdefault(label, text)
        for texts in by_topic.values():
            (label, text), labels = next(iter(texts.items())), list(texts)
            if len(set(texts.values())) > 1:
                say(
                    f"In {label}: {text} Likewise in {counted(len(labels) - 1, 'more domain')} "
                    f"({_named(labels[1:])}); result[level] has each one's details."
                )
            else:
                say(text if len(texts) == len(fitted) else f"In {_named(labels)}: {text}")
    return messages


def _references(fits: list[Fit]) -> dict[str, list[Any]]:
    """The factors whose reference level is not the same in every regression."""
    found: dict[str, dict[Any, None]] = defaultdict(dict)
    for fit in fits:
        for factor in fit.context.layout.modelled[0].factors if fit.context.response else ():
            if factor.levels:
                found[factor.name][factor.levels[factor.reference]] = None
    return {name: list(levels) for name, levels in found.items() if len(levels) > 1}
