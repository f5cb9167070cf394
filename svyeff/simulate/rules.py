"""Sampling rules: functions of (population, rng) that return a sample.

A sample has its weights in a column ``w``. Its ``attrs["design"]`` holds any further
arguments for `SurveyDesign`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from svyeff._base import Array, SvyeffError, quoted
from svyeff._base.arrays import rows_of_groups
from svyeff._design.columns import label_codes, nonnegative, one_column

Rule = Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]


def _sizes(size: Any, population: pd.DataFrame) -> Array:
    spec = 1.0 if size is None else size(population) if callable(size) else size
    column, description = one_column(spec, population, "size")
    sizes = nonnegative(column, description)
    if not sizes.all():
        raise SvyeffError(
            f"{description} is zero for some units, which could never be sampled. Give "
            "every unit a positive size."
        )
    return sizes


def _probabilities(sizes: Array, n: float) -> Array:
    """Proportional to size and summing to n, with the largest units made certain."""
    if not 0 < n <= len(sizes):
        raise SvyeffError(
            f"n={n} must be positive, and at most the {len(sizes):,} units available."
        )
    certain = np.zeros(len(sizes), dtype=bool)
    while True:
        probs = np.where(
            certain, 1, (n - certain.sum()) * sizes / max(sizes[~certain].sum(), 1e-300)
        )
        if (probs <= 1).all():
            return probs
        certain |= probs >= 1


def _systematic(probs: Array, rng: np.random.Generator) -> Array:
    """A sample of fixed size with these probabilities, from a shuffled list."""
    order = rng.permutation(len(probs))
    ends = np.cumsum(probs[order])
    hits = np.searchsorted(ends, rng.random() + np.arange(round(ends[-1])))
    return np.sort(order[np.minimum(hits, len(order) - 1)])


def _drawn(population: pd.DataFrame, rows: Array, w: Array, **design: Any) -> pd.DataFrame:
    sample = population.iloc[rows].assign(w=w)
    sample.attrs["design"] = design
    return sample


def poisson(size: Any = None, n: float | None = None) -> Rule:
    """Poisson sampling: each unit enters independently.

    Parameters
    ----------
    size : str, array or callable, optional
        A column, values, or a function of the population. Equal by default.
    n : float, optional
        The expected sample size. Probabilities are proportional to `size`, capped at
        1 and rescaled to sum to `n`. Without it, `size` holds the probabilities.

    Returns
    -------
    callable
        ``rule(population, rng)``.

    Examples
    --------
    >>> import numpy as np
    >>> from svyeff.datasets import load_wes_frame
    >>> from svyeff.simulate import poisson
    >>> sample = poisson("employment", n=300)(load_wes_frame(), np.random.default_rng(0))
    >>> 240 < len(sample) < 360
    True
    """

    def draw(population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        probs = _sizes(size, population)
        if n is not None:
            probs = _probabilities(probs, n)
        elif size is None or probs.max() > 1:
            raise SvyeffError(
                "Without n, size must hold probabilities. Give n, the expected sample size."
            )
        rows = np.flatnonzero(rng.random(len(probs)) < probs)
        return _drawn(population, rows, 1 / probs[rows], fixed_size=False)

    return draw


def pps(size: Any, n: int, replace: bool = False) -> Rule:
    """A sample of fixed size, with probability proportional to size.

    Parameters
    ----------
    size : str, array or callable
        A column, values, or a function of the population.
    n : int
        The sample size.
    replace : bool, default False
        Draw with replacement. Otherwise sampling is systematic, from a shuffled list.

    Returns
    -------
    callable
        ``rule(population, rng)``.

    Examples
    --------
    >>> import numpy as np
    >>> from svyeff.datasets import load_wes_frame
    >>> from svyeff.simulate import pps
    >>> len(pps("employment", n=300)(load_wes_frame(), np.random.default_rng(0)))
    300
    """

    def draw(population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        sizes = _sizes(size, population)
        if replace:
            probs = n * sizes / sizes.sum()
            rows = rng.choice(len(sizes), n, p=probs / n)
        else:
            probs = _probabilities(sizes, n)
            rows = _systematic(probs, rng)
        return _drawn(population, rows, 1 / probs[rows], fixed_size=True)

    return draw


def stratified(strata: str, n: int | Mapping[Any, int], size: Any = None) -> Rule:
    """A sample of fixed size from each stratum.

    Parameters
    ----------
    strata : str
        The population's column of strata.
    n : int or dict
        The sample size in every stratum, or in each.
    size : str, array or callable, optional
        Makes selection proportional to size within strata. Equal by default.

    Returns
    -------
    callable
        ``rule(population, rng)``.

    Examples
    --------
    >>> import numpy as np
    >>> from svyeff.datasets import load_wes_frame
    >>> from svyeff.simulate import stratified
    >>> rule = stratified("strat", {1: 93, 2: 16, 3: 33})
    >>> len(rule(load_wes_frame(), np.random.default_rng(0)))
    142
    """

    def draw(population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        codes, labels = label_codes(*one_column(strata, population, "strata"))
        counts = n if isinstance(n, Mapping) else dict.fromkeys(labels, n)
        if absent := [label for label in labels if label not in counts]:
            raise SvyeffError(f"n gives no sample size for stratum {quoted(absent)}. Add it.")
        groups = [(code, counts[label]) for code, label in enumerate(labels)]
        rows, probs = _within(codes, groups, _sizes(size, population), rng)
        return _drawn(population, rows, 1 / probs, strata=strata)

    return draw


def two_stage(psu: str, clusters: int, per_cluster: int, size: Any = None) -> Rule:
    """Clusters drawn in proportion to their total size, then units within them.

    Parameters
    ----------
    psu : str
        The population's column of clusters.
    clusters : int
        How many clusters to draw.
    per_cluster : int
        How many units to draw in each; all of them, if it has fewer.
    size : str, array or callable, optional
        Each unit's size, used at both stages. Equal by default.

    Returns
    -------
    callable
        ``rule(population, rng)``.

    Examples
    --------
    >>> import numpy as np
    >>> from svyeff.datasets import load_wes_frame
    >>> from svyeff.simulate import two_stage
    >>> frame = load_wes_frame().assign(area=lambda d: d.index % 500)
    >>> len(two_stage("area", 40, 5)(frame, np.random.default_rng(0)))
    200
    """

    def draw(population: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        codes, _ = label_codes(*one_column(psu, population, "psu"))
        sizes, members = _sizes(size, population), np.bincount(codes)
        first = _probabilities(np.bincount(codes, sizes), clusters)
        groups = [(code, min(per_cluster, members[code])) for code in _systematic(first, rng)]
        rows, second = _within(codes, groups, sizes, rng)
        return _drawn(population, rows, 1 / (first[codes[rows]] * second), psu=psu)

    return draw


def _within(
    codes: Array, groups: list[tuple[int, int]], sizes: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Rows drawn within each (group, sample size), and their probabilities."""
    rows, probs = [], []
    members = rows_of_groups(codes, np.array([code for code, _ in groups]))
    for units, (_, count) in zip(members, groups, strict=True):
        probabilities = _probabilities(sizes[units], count)
        chosen = _systematic(probabilities, rng)
        rows.append(units[chosen])
        probs.append(probabilities[chosen])
    return np.concatenate(rows), np.concatenate(probs)
