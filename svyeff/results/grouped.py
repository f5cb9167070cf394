"""Domains that were estimated in one pass. A domain's own fit is made when it is asked for."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from svyeff._base import Array, Messages
from svyeff._inference.parameters import Parameters
from svyeff.results.context import Fit, Section, Table
from svyeff.results.domains import DomainResults, Domains, R, levels_of
from svyeff.results.fit import FitTable


class AtOnce(NamedTuple):
    outline: Domains  # whose members have no outcome yet
    first: Fit
    fit: Callable[[int], Fit]
    parameters: Parameters
    by_ht: Parameters | None
    simple_variances: Array

    def ht(self) -> "AtOnce | None":
        if self.by_ht is None:
            return None
        outline, fit = self.outline._replace(messages=Messages()), lambda j: self.fit(j).ht
        return AtOnce(outline, self.first.ht, fit, self.by_ht, None, self.simple_variances)


class GroupedResults(DomainResults[R]):
    def __init__(self, found: AtOnce, result_class: type[R]) -> None:
        self._at_once, self._all, self._kind = found, found.outline, result_class
        self._places = {member.key: j for j, member in enumerate(found.outline.members)}
        self._fits = {found.outline.members[0].key: found.first}
        context, names = found.first.context, found.first.solution.reported.names
        sections = tuple(
            Section(context, names, f"{label}: ", levels_of(self._all, key))
            for key, label, _ in self._all.members
        )
        table = Table(
            context.title,
            found.parameters,
            "",
            self._all.messages,
            sections,
            analysis=self._all.analysis(context),
        )
        ht = found.ht()
        FitTable.__init__(self, table, [found.first], ht and GroupedResults(ht, result_class))
        assert found.parameters.counts is not None
        self.nobs = int(found.parameters.counts.rows[:: len(names)].sum())

    def _fit_of(self, key: Any) -> Fit:
        if key not in self._fits:
            self._fits[key] = self._at_once.fit(self._places[key])
        return self._fits[key]

    def _keys(self) -> list[Any]:
        return list(self._places)

    @cached_property
    def _one_by_one(self) -> Domains:
        members = [each._replace(outcome=self._fit_of(each.key)) for each in self._all.members]
        return self._all._replace(members=members)

    def __reduce__(self) -> tuple[type, tuple[Domains, type]]:
        """With the fits, since the means of making them holds all of the user's data."""
        return DomainResults, (self._one_by_one, self._kind)

    @property
    def model_free(self) -> "GroupedResults[R]":
        return self

    def _spread(self, parts: list[Array], fill: Any = np.nan) -> Array:
        return np.tile(parts[0], len(self._places))

    def _beside(self, choose: Any) -> Parameters:
        return self._found

    def _simple_variances(self) -> Array:
        return self._at_once.simple_variances
