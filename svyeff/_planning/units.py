"""Reads what can be drawn: rows or clusters, with their strata, domains and costs."""

from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, Messages, SvyeffError, counted, tidy
from svyeff._base.arrays import group_sums
from svyeff._design import columns
from svyeff._design.stages import first_rows
from svyeff._design.two_phase.variance import TwoPhaseSampling
from svyeff._expressions import tree
from svyeff._planning.allocation import Units
from svyeff._planning.drawing import places_on_curve
from svyeff._planning.inputs import Waves

_MAX_DOMAINS = 200


def read_clusters(psu: Any, waves: Waves, messages: Messages) -> Array | None:
    """Each row's cluster. A later wave keeps those of an earlier one that was drawn whole."""
    own = waves.study and waves.study.whole
    if psu is not None:
        column, description = columns.one_column(psu, waves.table, "psu")
        return columns.label_codes(column, description, messages)[0]
    if isinstance(own, TwoPhaseSampling) and own.second.unit is not None:
        return own.cohort.stages[0].unit
    if isinstance(own, TwoPhaseSampling) and not own.is_independent:
        messages.warn(
            "The plan draws rows, and its errors leave out the first phase's clusters. Give "
            "about='population' for errors that do not depend on them."
        )
    return None


def read_groups(
    spec: Any, table: pd.DataFrame, role: str, messages: Messages
) -> tuple[Array, list[str]]:
    """Each row's cell among the crossed variables, and the cells' labels."""
    if not (groups := columns.groupings(spec, tidy.Source(table), None, messages, role)):
        return np.zeros(len(table), dtype=np.intp), [""]
    codes, cells = columns.crossed([g.values for g in groups], np.ones(len(table), dtype=bool))
    if unknown := int((codes < 0).sum()):
        raise SvyeffError(
            f"{role} is missing in {counted(unknown, 'row')} of the frame. Fill it in, or make "
            "missing a level of its own, with addNA()."
        )
    if role == "by" and len(cells) > _MAX_DOMAINS:
        raise SvyeffError(
            f"by makes {len(cells):,} domains, and the limit is {_MAX_DOMAINS}. Merge them."
        )
    parts = (zip(groups, cell, strict=True) for cell in cells)
    return codes, [", ".join(f"{g.name}={g.values.categories[k]}" for g, k in p) for p in parts]


def as_factors(spec: Any, table: pd.DataFrame) -> list[tree.Node]:
    """The same cells as an auxiliary, if they are given as text."""
    if not (nodes := columns.grouping_nodes(spec, table)):
        return []
    text = f"interaction({', '.join(node.text for node in nodes)})"
    return [tree.Call(tree.Name("interaction"), tuple(nodes), text=text)]


def read_units(waves: Waves, unit: Array | None, stratum: Array | None, cost: Any) -> Units:
    costs = np.ones(len(waves.table))
    if cost is not None:
        column, description = columns.one_column(cost, waves.table, "cost")
        costs = columns.finite_numbers(column, description)
        mend = "Give each a positive cost"
        tidy.refuse_rows(costs <= 0, column, description, "zero or negative", mend)
    if unit is None:
        return Units(costs, waves.sampled, waves.probs, stratum)
    heads = first_rows(unit)
    for values, fault in (
        (stratum, "lie in several strata. Give strata of whole clusters"),
        (waves.sampled, "were only partly sampled in an earlier wave. Leave psu out"),
        (waves.probs, "have rows of different earlier probabilities. Leave psu out"),
    ):
        if values is not None and not np.allclose(values, values[heads][unit], 1e-6, 0):
            raise SvyeffError(f"psu= plans whole clusters, but some {fault}.")
    return Units(
        np.ones(len(heads)) if cost is None else np.bincount(unit, costs),
        waves.sampled[heads],
        waves.probs[heads],
        None if stratum is None else stratum[heads],
    )


def drawing_order(known: Array, units: Units, unit: Array | None, domain: Array) -> Array:
    """Strata come first, so that each gets its exact count, then domains, and then the curve."""
    if unit is not None:
        known = group_sums(known, unit, len(units.cost)) / np.bincount(unit)[:, None]
        domain = domain[first_rows(unit)]
    if np.ptp(units.cost) > 0:  # so that the sample's cost is close to what was expected
        known = np.column_stack([known, np.log(units.cost)])
    places = places_on_curve(known)
    places = places + (places.max() + 1) * domain
    return places if units.stratum is None else places + (places.max() + 1) * units.stratum
