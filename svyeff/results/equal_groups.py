"""The test that the domains of `by=` have the same estimates. See docs/mathematics.md#tests."""

from functools import partial
from typing import NamedTuple

import numpy as np

from svyeff._base import Array, SvyeffError, quoted
from svyeff._base.arrays import whitener
from svyeff._inference import association
from svyeff._inference.estimator import Estimator
from svyeff._inference.evidence import Evidence, contrasts, of_table, wald
from svyeff._inference.parameters import Parameters
from svyeff.results.fit import Table
from svyeff.results.hypothesis import HypothesisTest, decided, too_bold

EQUAL_SHARES = "Rao and Scott's test of equal shares"


class Together(NamedTuple):
    """The domains as one sample."""

    sizes: Array  # each one's sum of weights
    df: float


def _places(table: Table, term: str | list[str] | None) -> tuple[list[str], Array]:
    """The terms to compare, and their places, of shape (domains, terms); -1 where there is none."""
    terms = list(dict.fromkeys(name for section in table.sections for name in section.names))
    wanted = terms if term is None else [term] if isinstance(term, str) else list(term)
    levels = {name: [t for t in terms if t.startswith(f"{name}[")] for name in wanted}
    wanted = [
        each for name, own in levels.items() for each in own or [name]
    ]  # a factor has several
    if not wanted or not set(wanted) <= set(terms):
        raise SvyeffError(f"term={term!r} must name some of {quoted(terms, 12)}.")
    place = {name: j for j, name in enumerate(table.parameters.names)}
    return wanted, np.array([[place.get(s.prefix + n, -1) for n in wanted] for s in table.sections])


def equal_groups(
    table: Table, together: Together, term: str | list[str] | None, method: Estimator
) -> HypothesisTest:
    as_r = method.follows_r
    found, (terms, places) = table.parameters, _places(table, term)
    labels = np.array([section.prefix.removesuffix(": ") for section in table.sections])
    is_known = (places >= 0) & np.isfinite(found.values + found.errors)[places]
    has_any = is_known.any(axis=0)  # not so a column that is aliased in every domain
    is_whole = is_known[:, has_any].all(axis=1) & has_any.any()
    if is_whole.sum() < 2:
        raise SvyeffError("A test needs two or more domains with every estimate and its error.")
    warnings = [f"Left out of the test, for want of an estimate: {quoted(labels[~is_whole])}."]
    warnings *= not is_whole.all()
    terms, places = np.array(terms)[has_any].tolist(), places[is_whole][:, has_any]
    own = found.taken(
        places.ravel(), [f"{g}: {j}" for g in labels[is_whole] for j in range(len(terms))]
    )
    analysis = *table.analysis, ", ".join(terms)
    facts = {
        "Fit": table.title,
        "Estimates": quoted(terms, 8),
        "Groups": quoted(labels[is_whole], 8),
    }
    if _are_one_variables_shares(own, len(terms), as_r):
        evidence = _of_shares(own, together.sizes[is_whole], together.df)
        return decided(evidence._replace(analysis=analysis), EQUAL_SHARES, facts, warnings)

    differences = np.kron(np.diff(np.eye(len(places)), axis=0), np.eye(len(terms)))
    kept = (section for section, is_so in zip(table.sections, is_whole, strict=True) if is_so)
    ranks = (max(s.context.model.rank, 1) if s.context else 1 for s in kept)
    df = together.df - sum(ranks) + 1  # as in one regression that has every group's coefficients
    if not as_r:
        df = min(together.df, _welch_df(own, differences, len(terms)))
    covariance = differences @ own.covariance @ differences.T
    if (own.combined_df(differences) < 1).any():  # as for a group that lies in one PSU
        covariance = covariance * np.nan
    names = own.names[len(terms) :]
    tested = contrasts(names, differences @ own.values, covariance, df, hotelling=not as_r)
    if as_r:
        warnings += too_bold(tested, together.df, "The default method allows for it.")
    return decided(Evidence(tested, wald, analysis), "Wald test of equal groups", facts, warnings)


def _welch_df(found: Parameters, differences: Array, width: int) -> float:
    """q (q + 1) / sum over groups of (tr(G^2) + tr(G)^2) / df, as in Zhang (2012).

    G is (q, q), a group's share of the covariance of the q differences.
    """
    blocks = [slice(start, start + width) for start in range(0, len(found.names), width)]
    parts = [differences[:, at] @ found.covariance[at, at] @ differences[:, at].T for at in blocks]
    root, noise = whitener(np.sum(parts, axis=0)), 1e-300
    for part, at in zip(parts, blocks, strict=True):
        share = root.T @ part @ root
        noise += ((share**2).sum() + np.trace(share) ** 2) * np.mean(
            1 / np.maximum(found.df[at], 1)
        )
    return root.shape[1] * (root.shape[1] + 1) / noise


def _are_one_variables_shares(found: Parameters, width: int, as_r: bool) -> bool:
    """R compares a column of 0 and 1 as it does any mean."""
    if found.counts is None or not found.counts.is_share.all():
        return False
    return np.allclose(found.values.reshape(-1, width).sum(axis=1), 1) if width > 1 else not as_r


def _of_shares(found: Parameters, sizes: Array, df: float) -> Evidence:
    """As a table of groups by levels. The groups' sizes only weigh them."""
    names, values, covariance = found.names, found.values.reshape(len(sizes), -1), found.covariance
    if values.shape[1] == 1:  # a flag, whose other level is not shown
        names = [name + end for name in names for end in ("", ", not")]
        values, covariance = (
            np.hstack([values, 1 - values]),
            np.kron(covariance, [[1, -1], [-1, 1]]),
        )
    scale = np.repeat(sizes / sizes.sum(), values.shape[1])
    cells, covariance = np.maximum(values, 0).ravel() * scale, covariance * np.outer(scale, scale)
    rule = partial(of_table, partial(association.independence, values.shape, "F"))
    return Evidence(contrasts(names, cells, covariance, df, hotelling=False), rule)
