"""Strata, sampling units and sampling fractions, stage by stage."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, quoted, tidy
from svyeff._base.arrays import scattered, unit_sums
from svyeff._design.columns import Described, label_codes


@dataclass(frozen=True)
class Stage:
    """One stage of sampling."""

    unit: Array | None  # of each row; None where the rows are the units
    stratum: Array  # of each unit
    size: Array  # units sampled in each stratum
    fraction: Array  # sampling fraction of each unit; zero without an fpc
    fraction_above: Array | float  # product of the fractions of the stages above
    labels: Any  # of each stratum, for messages
    parent: Array  # of each stratum: its unit at the stage above
    own_probs: bool = False  # `fraction` is each unit's own probability, and not an fpc

    def units(self, rows: Array | None) -> Array:
        """The unit of each of these rows."""
        if self.unit is None:
            return np.arange(len(self.stratum)) if rows is None else rows
        return self.unit if rows is None else self.unit[rows]

    def strata(self, rows: Array | None) -> Array:
        """The stratum of each of these rows."""
        return self._by_row if rows is None else self._by_row[rows]

    @cached_property
    def _by_row(self) -> Array:
        return self.stratum if self.unit is None else self.stratum[self.unit]

    def totals(self, values: Array, rows: Array | None) -> Array:
        """Sums over each unit of the design, zero for units without these rows."""
        if self.unit is None:
            return values if rows is None else scattered(values, rows, len(self.stratum))
        return unit_sums(values, self.units(rows), len(self.stratum))

    @cached_property
    def uncertain(self) -> Array:
        """How many of each stratum's units were not taken with certainty."""
        return np.bincount(self.stratum, self.fraction < 1 - 1e-7)

    def lonely(self) -> Array:
        """Strata whose variance rests on one unit."""
        single = np.ones(len(self.size), dtype=bool) if self.own_probs else self.size == 1
        return single & (self.uncertain == 1) if single.any() else single

    def with_own_probs(self, weights: Array) -> "Stage":
        """Each unit's fraction is one over its weight.

        A PSU's chance is at least that of any of its rows, and equals it if none was left out. So
        its heaviest row gives a variance that is exact for whole clusters, and otherwise cautious.
        """
        heaviest = weights
        if self.unit is not None:
            heaviest = np.zeros(len(self.stratum))
            np.maximum.at(heaviest, self.unit, weights)
        fraction = np.where(heaviest > 0, 1 / np.maximum(heaviest, 1), 0)
        return replace(self, fraction=fraction, own_probs=True)

    def unstratified(self) -> "Stage":
        whole, zero = np.array([len(self.stratum)]), np.zeros(1, dtype=np.intp)
        labels = np.array(["the whole sample"])
        return replace(self, stratum=self.stratum * 0, size=whole, labels=labels, parent=zero)


def build_stages(
    rows: int,
    strata: list[Described],
    psu: list[Described],
    fpc: list[Described],
    messages: Messages,
) -> list[Stage]:
    """The stages that add to the variance: without an fpc, only the first."""
    depth = max(len(psu), 1)
    for role, given in (("strata", strata), ("fpc", fpc)):
        if len(given) > depth:
            raise SvyeffError(
                f"{role} lists {len(given)} columns, one per stage, but psu has "
                f"{depth}. Give a psu for each stage, or combine the columns into one."
            )
    identifiers = [label_codes(*column, messages) for column in psu]
    corrections = [tidy.numbers(*column) for column in fpc]
    as_sizes = _fpc_holds_sizes(corrections, fpc)
    stages: list[Stage] = []
    group, fraction_above = np.zeros(rows, dtype=np.intp), np.ones(1)
    labels: Any = np.array(["the whole sample"])
    for level in range(min(depth, len(fpc) + 1)):
        parent = group
        if level < len(strata):
            group, labels = _nest(group, *label_codes(*strata[level], messages))
        unit, unit_labels = _nest(group, *identifiers[level]) if psu else (None, None)
        first = slice(None) if unit is None else first_rows(unit)
        stratum = group[first]
        size = np.bincount(stratum)
        fraction = np.broadcast_to(0.0, len(stratum))
        if level < len(fpc):
            fraction = _fractions(
                corrections[level], size[group], as_sizes, fpc[level], group, messages
            )
        above = fraction_above[first] if level else 1.0
        unit_fraction = fraction[first] if level < len(fpc) else fraction
        parent = parent[first_rows(group)] if level else np.zeros(len(size), dtype=np.intp)
        stages.append(Stage(unit, stratum, size, unit_fraction, above, labels, parent))
        if unit is not None and level < len(fpc):
            group, labels, fraction_above = unit, unit_labels, fraction_above * fraction
    return stages


def _nest(parent: Array, codes: Array, labels: Any) -> tuple[Array, Any]:
    """Number the (parent, code) pairs, so that labels may repeat across parents."""
    if not parent.any():
        return codes, labels
    nested, pairs = pd.factorize(parent * len(labels) + codes)
    return nested, np.asarray(labels)[pairs % len(labels)]


def first_rows(codes: Array) -> Array:
    first = np.empty(codes.max() + 1, dtype=np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first


def _fpc_holds_sizes(corrections: list[Array], fpc: list[Described]) -> bool:
    as_sizes = any((values > 1).any() for values in corrections)
    for values, (column, description) in zip(corrections, fpc, strict=True):
        mend = "Give population sizes throughout, or sampling fractions throughout"
        bad = values < (1 if as_sizes else 0)
        fault = "below 1, beside sizes," if as_sizes else "negative"
        tidy.refuse_rows(bad, column, description, fault, mend)
    return as_sizes


def _fractions(
    values: Array,
    sampled: Array,
    as_sizes: bool,
    source: Described,
    stratum: Array,
    messages: Messages,
) -> Array:
    fraction = sampled / values if as_sizes else values
    fault = "smaller than the number of units sampled in the stratum"
    tidy.refuse_rows(fraction > 1 + 1e-9, *source, fault, "Give its population size")
    if not np.allclose(fraction, fraction[first_rows(stratum)][stratum]):
        messages.warn(
            f"{source[1]} varies within a stratum. Each unit's own value is used, "
            "which suits only sampling fractions that differ by unit (PPS)."
        )
    return np.minimum(fraction, 1)


def lonely_error(stage: Stage, lonely: Array, level: int) -> SvyeffError:
    where = "Stratum" if level == 0 else f"At stage {level + 1}, the unit"
    which = " that was not taken with certainty" * bool((stage.size[lonely] > 1).any())
    return SvyeffError(
        f"{where} {quoted(np.asarray(stage.labels)[lonely])} has only one PSU{which}, so its "
        "variance cannot be estimated. Merge it with a similar stratum, or set "
        "lonely_psu to 'adjust', 'average', 'remove' or 'certainty'."
    )
