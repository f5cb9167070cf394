"""The design object that every fit takes."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svyeff import tidy
from svyeff.arrays import Array, effective_rows
from svyeff.caller import caller_variables
from svyeff.design import columns, replicates, replication
from svyeff.design.agreement import check_size
from svyeff.design.conditions import Condition, as_condition
from svyeff.design.describe import describe_sampling, describe_setting
from svyeff.design.population import Frame, read_frame
from svyeff.design.stages import Stage, build_stages
from svyeff.design.supplied import read_multipliers
from svyeff.design.variance import LONELY_RULES, Sampling
from svyeff.errors import (
    Messages,
    SvyeffError,
    counted,
    require_choice,
    require_count,
    warn,
)
from svyeff.report import Reportable, Summary, number

_USE_ZERO = (
    "If those rows are out of scope, give them the weight 0, with .fillna(0): removing them "
    "would change the design's variance."
)


class SurveyDesign(Reportable):
    """A sample, how it was drawn, and what is known about its population.

    A design column is given as ``"w"``, ``"~w"``, an expression such as ``"1 / p"``, or
    an array. The data are never changed.

    Parameters
    ----------
    data : DataFrame
        The sample, from pandas or polars.
    weights : str or array, optional
        One over the inclusion probability. Rows with weight zero are out of scope
        but still count in the variance. Taken from `fpc` if omitted.
    probs : str, array or list, optional
        Inclusion probabilities, in place of `weights`; a list is multiplied out.
    strata, psu : str, array or list, optional
        Strata and sampling units, with a list for several stages. PSU numbers may
        repeat across strata.
    fpc : str, array or list, optional
        Population sizes, or sampling fractions, for each stage. With it, intervals
        are about the finite population.
    N : float, optional
        The population's size (Setting 2).
    population : DataFrame or path, optional
        The covariates of every unit, sampled ones included (Setting 1). A path
        names a Parquet file or folder, which is streamed.
    population_counts : str or array, optional
        How many units each row of `population` stands for.
    repweights : list, str or array, optional
        Replicate weights: column names, a regular expression, or a matrix.
    rep_type : str, optional
        ``"bootstrap"``, ``"JK1"``, ``"JKn"``, ``"JK2"``, ``"BRR"``, ``"Fay"``,
        ``"successive-difference"``, ``"ACS"`` or ``"other"``.
    lonely_psu : {"fail", "remove", "certainty", "adjust", "average"}
        What to do about a stratum with one PSU, as in R.
    scale, rscales, rho, combined_weights, mse, degf
        Describe supplied replicate weights, as in R's ``svrepdesign``. `mse` is True
        by default for ``"ACS"``, and otherwise False.
    fixed_size : bool
        Say that a design without strata, PSUs or fpc fixed its sample size. Such
        a design is otherwise taken as Poisson sampling, which gives cautious
        standard errors in Settings 1 and 2.

    Examples
    --------
    >>> from svyeff import SurveyDesign
    >>> from svyeff.datasets import load_wes
    >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat", N=86514)
    >>> design.setting, design.nobs, design.degf
    (2, 142, 139)
    """

    def __init__(
        self,
        data: Any,
        weights: Any = None,
        *,
        probs: Any = None,
        strata: Any = None,
        psu: Any = None,
        fpc: Any = None,
        N: float | None = None,
        population: Any = None,
        population_counts: Any = None,
        repweights: Any = None,
        rep_type: str | None = None,
        lonely_psu: str = "fail",
        scale: float | None = None,
        rscales: Any = None,
        rho: float | None = None,
        combined_weights: bool = True,
        mse: bool | None = None,
        degf: int | None = None,
        fixed_size: bool = False,
    ) -> None:
        require_choice("lonely_psu", lonely_psu, LONELY_RULES)
        # From pandas 3 on, a shallow copy is already safe from the user's later edits.
        data = tidy.as_pandas(data, "data").copy(deep=pd.__version__ < "3")
        if not len(data):
            raise SvyeffError("data has no rows. Check what was given.")
        self._data, self._source, self._messages = data, tidy.Source(data), Messages()
        layout = [
            columns.design_columns(spec, data, role, self._messages)
            for spec, role in ((strata, "strata"), (psu, "psu"), (fpc, "fpc"))
        ]
        stages = build_stages(len(data), layout[0], layout[1], layout[2], self._messages)
        w = self._read_weights(weights, probs, stages, len(layout[2]))
        scheme = None
        if repweights is not None:
            kind = replicates.replicate_type(rep_type)
            mse = replicates.centres_at_estimate(rep_type, mse, self._messages)
            name = weights.removeprefix("~") if isinstance(weights, str) else None
            matrix = read_multipliers(
                repweights, data, w, combined_weights, name, kind, self._messages
            )
            scales = replicates.supplied_scales(kind, len(matrix), scale, rscales, rho)
            scheme = replicates.Replicates(kind, matrix.__getitem__, scales, w, mse, degf, True)
        elif any(v is not None for v in (rep_type, scale, rscales, rho, degf)):
            raise SvyeffError(
                "rep_type, scale, rscales, rho and degf describe repweights, which "
                "were not given. To make replicates, call design.as_replicate()."
            )
        random_size = not (any(layout) or fixed_size or scheme)
        self._whole = Sampling(w, stages, lonely_psu, bool(layout[2]), random_size, scheme)
        self._inside: Array | None = None
        self._domain: tuple[str, ...] = ()
        self._lost_population: str | None = None
        self._size, self._frame = self._read_population(N, population, population_counts)
        for text in self._messages.warnings:
            warn(text)

    def _read_weights(self, weights: Any, probs: Any, stages: list[Stage], corrected: int) -> Array:
        if weights is not None and probs is not None:
            raise SvyeffError("Give weights or probs, not both.")
        if weights is not None:
            return columns.nonnegative(
                *columns.one_column(weights, self._data, "weights"), _USE_ZERO
            )
        if probs is not None:
            return columns.weights_from_probabilities(probs, self._data)
        fractions = [stage.fraction[stage.units(None)] for stage in stages[:corrected]]
        if fractions and np.all(fractions):
            return 1 / np.prod(fractions, axis=0)
        self._messages.warn("No weights or probs were given, so every weight is 1.")
        return np.ones(len(self._data))

    def _read_population(
        self, N: Any, population: Any, counts: Any
    ) -> tuple[float | None, Frame | None]:
        if N is not None and not (isinstance(N, int | float | np.number) and 0 < N < np.inf):
            raise SvyeffError(f"N={N!r} must be a positive number: the population's size.")
        if population is None and counts is not None:
            raise SvyeffError("population_counts needs population, the table of cells.")
        frame = None if population is None else read_frame(population, counts)
        size = N if frame is None else frame.size()
        if size is None:
            return None, None
        if N is not None and abs(N - size) > 0.5:
            raise SvyeffError(
                f"N is {N:,.0f}, but the population frame holds {size:,.0f} units. "
                "Leave N out, or give population_counts if the frame's rows are cells."
            )
        name = "N" if frame is None else "N, the size of the population frame,"
        check_size(float(size), self._sampling(), name, self._messages)
        return float(size), frame

    def _sampling(self, complete: Array | None = None) -> Sampling:
        """The design as seen from the domain's rows, or from its `complete` ones."""
        present = self._inside
        if complete is not None:
            present = complete if present is None else present & complete
        used = self._whole.weights > 0
        used = used if present is None else used & present
        if used.all():
            return self._whole
        return replace(
            self._whole,
            rows=np.flatnonzero(used),
            present=None if present is None else np.flatnonzero(present),
            domain=self._domain_rows(),
        )

    @property
    def setting(self) -> int | None:
        """1 with a population frame, 2 with N alone, otherwise None."""
        return 1 if self._frame is not None else 2 if self._size is not None else None

    @property
    def N(self) -> float | None:
        """The size of the population or domain, where it is known."""
        if self._size is None and self._frame is not None:
            return self._frame.size()
        return self._size

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows in the domain."""
        return (self._data if self._inside is None else self._data[self._inside]).copy()

    @property
    def weights(self) -> pd.Series:
        """The weights of the rows in the domain."""
        weights = pd.Series(self._whole.weights.copy(), self._data.index, name="weight")
        return weights if self._inside is None else weights[self._inside]

    @property
    def nobs(self) -> int:
        """The number of rows in the domain that have a positive weight."""
        return len(self._sampling().w)

    @property
    def degf(self) -> int:
        """The design's degrees of freedom: PSUs minus strata, as in R."""
        return self._sampling().df

    def subset(self, condition: Any) -> "SurveyDesign":
        """A domain that keeps the whole design for the variance.

        Parameters
        ----------
        condition : str, callable or boolean array
            Text is written as in R or as for ``DataFrame.query``. A domain stays in
            Setting 1 if the text can be applied to the frame too. Otherwise its
            size is unknown, and fits say so.

        Returns
        -------
        SurveyDesign

        Examples
        --------
        >>> from svyeff import SurveyDesign
        >>> from svyeff.datasets import load_wes
        >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
        >>> design.subset("strat != 3").nobs
        109
        """
        said = Messages()
        found = as_condition(condition, self._source, self._domain_rows(), caller_variables(), said)
        domain = self._restricted(found, said)
        if lost := self._unknown_rows(found):
            domain._messages.warn(
                f"Left out of the domain {found.label!r}: {counted(lost, 'row')} "
                "whose membership is unknown because of missing values."
            )
        for text in domain._messages.warnings[len(self._messages.warnings) :]:
            warn(text)
        return domain

    def _domain_rows(self) -> Array | None:
        return None if self._inside is None else np.flatnonzero(self._inside)

    def _unknown_rows(self, condition: Condition) -> int:
        unknown = condition.unknown if self._inside is None else condition.unknown & self._inside
        return int((self._whole.weights[unknown] > 0).sum())

    def _restricted(self, condition: Condition, said: Messages) -> "SurveyDesign":
        inside = condition.inside if self._inside is None else condition.inside & self._inside
        if not self._whole.weights[inside].any():
            mend = " ".join(said.warnings) or "Check its values and their types."
            raise SvyeffError(
                f"The domain {condition.label!r} is empty: no row with a positive weight "
                f"meets the condition. {mend}"
            )
        domain = copy.copy(self)
        domain._messages = copy.deepcopy(self._messages)
        domain._messages.extend(said)
        domain._inside, domain._domain = inside, (*self._domain, condition.label)
        domain._size = None
        usable = self._frame is not None and not self._unknown_rows(condition)
        domain._frame = self._frame.within(condition) if usable and self._frame else None
        if self.setting and not domain.setting:
            domain._lost_population = (
                "the population's size says nothing of the domain's, and no frame "
                "identifies the domain's units"
            )
        return domain

    def as_replicate(
        self,
        rep_type: str | None = None,
        *,
        replicates: int = 200,
        rho: float = 0.5,
        mse: bool = False,
        seed: int = 0,
    ) -> "SurveyDesign":
        """The same design with replicate weights made from its strata and PSUs.

        Parameters
        ----------
        rep_type : {"JKn", "JK1", "bootstrap", "BRR", "Fay"}, optional
            The default is the jackknife. The bootstrap is Rao and Wu's.
        replicates : int
            How many bootstrap replicates to draw.
        rho : float
            Fay's coefficient.
        mse : bool
            Measure deviations from the estimate, not from the replicates' mean.
        seed : int
            Seeds the bootstrap.

        Returns
        -------
        SurveyDesign

        Examples
        --------
        >>> from svyeff import SurveyDesign
        >>> from svyeff.datasets import load_wes
        >>> design = SurveyDesign(load_wes(), weights="weight", strata="strat")
        >>> design.as_replicate("JKn").repweights.shape
        (142, 142)
        """
        whole = self._whole
        if whole.replicates is not None:
            raise SvyeffError("This design already has replicate weights.")
        require_count("replicates", replicates, 2)
        design = copy.copy(self)
        design._messages = copy.deepcopy(self._messages)
        scheme = replication.make(whole, rep_type, replicates, rho, mse, seed)
        design._whole = replace(whole, replicates=scheme)
        if len(whole.stages) > 1:
            text = (
                "The replicates vary the first stage only, so with an fpc they omit "
                "the variance of later stages. cov_type='bootstrap' includes it."
            )
            design._messages.warn(text)
            warn(text)
        return design

    @property
    def repweights(self) -> pd.DataFrame | None:
        """The full replicate weights of the rows in the domain, if there are any."""
        scheme = self._whole.replicates
        if scheme is None:
            return None
        table = pd.DataFrame(
            {
                f"rep{r + 1}": scheme.multipliers(r) * self._whole.weights
                for r in range(len(scheme))
            },
            index=self._data.index,
        )
        return table if self._inside is None else table[self._inside]

    def summary(self) -> Summary:
        """Describe the design and its weights.

        Examples
        --------
        >>> from svyeff import SurveyDesign
        >>> from svyeff.datasets import load_wes
        >>> "3 strata" in str(SurveyDesign(load_wes(), "weight", strata="strat").summary())
        True
        """
        sampling = self._sampling()
        w = sampling.w
        facts = [
            ("Sample", describe_sampling(sampling, self._domain)),
            ("Setting", describe_setting(self.setting, self._size)),
            (
                "Weights",
                f"{number(w.min())} to {number(w.max())}, summing to {w.sum():,.0f}; "
                f"Kish's effective sample size is {effective_rows(w):,.0f}",
            ),
        ]
        return Summary(
            "Survey design", facts, warnings=self._messages.warnings, notes=self._messages.notes
        )
