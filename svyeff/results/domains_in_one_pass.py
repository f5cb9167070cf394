"""Domains that were estimated in one pass. A domain's own fit is made when it is asked for."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from svyeff._base import Array, Messages
from svyeff._inference.parameters import Parameters
from svyeff.results.domains import DomainResults, Domains, R, domain_levels
from svyeff.results.equal_groups import Together
from svyeff.results.fit import Fit, Section, Table
from svyeff.results.survey_results import FitTable


class OnePassDomains(NamedTuple):
    outline: Domains  # whose members have no outcome yet
    first: Fit
    fit: Callable[[int], Fit]
    parameters: Parameters
    by_ht: Parameters | None
    simple_variances: Array
    together: Together

    def ht(self) -> "OnePassDomains | None":
        if self.by_ht is None:
            return None
        outline, fit = self.outline._replace(messages=Messages()), lambda j: self.fit(j).ht
        return self._replace(
            outline=outline, first=self.first.ht, fit=fit, parameters=self.by_ht, by_ht=None
        )


class OnePassResults(DomainResults[R]):
    def __init__(self, found: OnePassDomains, result_class: type[R]) -> None:
        self._one_pass, self._all, self._kind = found, found.outline, result_class
        self._places = {member.key: j for j, member in enumerate(found.outline.members)}
        self._fits = {found.outline.members[0].key: found.first}
        context, names = found.first.context, found.first.solution.reported.names
        sections = tuple(
            Section(context, names, f"{label}: ", domain_levels(self._all, key))
            for key, label, _ in self._all.members
        )
        table = Table(
            context.title,
            found.parameters,
            "",
            self._all.messages,
            sections,
            analysis=self._all.analysis(context, found.first.solution.method.name),
        )
        ht = found.ht()
        FitTable.__init__(self, table, [found.first], ht and OnePassResults(ht, result_class))
        assert found.parameters.counts is not None
        self.nobs = int(found.parameters.counts.rows[:: len(names)].sum())

    def _fit_of(self, key: Any) -> Fit:
        if key not in self._fits:
            self._fits[key] = self._one_pass.fit(self._places[key])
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
    def model_free(self) -> "OnePassResults[R]":
        return self

    def _spread(self, parts: list[Array], fill: Any = np.nan) -> Array:
        return np.tile(parts[0], len(self._places))

    def _beside(self, choose: Any) -> Parameters:
        return self._found

    def _simple_variances(self) -> Array:
        return self._one_pass.simple_variances

    def _together(self) -> Together:
        return self._one_pass.together
