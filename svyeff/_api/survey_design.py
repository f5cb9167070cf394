"""The design object that every fit takes."""

import copy
from dataclasses import replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from svyeff._api import data_plot
from svyeff._api.any_statistic import Statistic, with_replicates
from svyeff._api.run import read_call
from svyeff._base import Reportable, Summary, tidy
from svyeff._base.caller import caller_variables
from svyeff._base.errors import Messages, SvyeffError, counted, require_choice, require_count, warn
from svyeff._base.facade import Facade, record_of
from svyeff._design import adjusting, columns, drawing
from svyeff._design.adjustments.distances import DistanceName
from svyeff._design.assigning import assigned
from svyeff._design.conditions import as_condition
from svyeff._design.design import Design, overview
from svyeff._design.drawing import About
from svyeff._design.joint_probs import read_joint_probs
from svyeff._design.reading import copied, read_weights, with_population
from svyeff._design.replicates import generate
from svyeff._design.replicates.scheme import (
    Replicates,
    centres_at_estimate,
    replicate_type,
    supplied_scales,
)
from svyeff._design.replicates.supplied import read_multipliers
from svyeff._design.stages import build_stages
from svyeff._design.two_phase.reading import two_phase
from svyeff._design.variance import LonelyRule, SampleSize, Sampling
from svyeff.results.estimates import Estimates


class SurveyDesign(Reportable, Facade[Design]):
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
    strata : str, array or list, optional
        The strata, with a list for several stages.
    psu : str, array or list, optional
        The sampling units (clusters), with a list for several stages. Their numbers may repeat
        across strata.
    fpc : str, array or list, optional
        Population sizes, or sampling fractions, for each stage.
    N : float, optional
        The population's size (Setting 2).
    population : DataFrame, path or pyarrow Dataset, optional
        The covariates of every unit, sampled ones included (Setting 1). A path
        names a Parquet file or folder. Files are streamed.
    population_counts : str or array, optional
        How many units each row of `population` stands for.
    repweights : list, str or array, optional
        Replicate weights: column names, a regular expression that matches them, or a matrix.
    rep_type : str, optional
        ``"bootstrap"``, ``"JK1"``, ``"JKn"``, ``"JK2"``, ``"BRR"``, ``"Fay"``,
        ``"successive-difference"``, ``"ACS"`` or ``"other"``.
    lonely_psu : {"fail", "remove", "certainty", "adjust", "average"}
        What to do about a stratum with one PSU, as in R.
    scale : float, optional
        Multiplies the replicates' sum of squares. By default it follows from `rep_type`.
    rscales : float or array, optional
        Multiplies each replicate's square. ``"JKn"`` needs it.
    rho : float, optional
        Fay's coefficient, which ``"Fay"`` needs.
    combined_weights : bool, default True
        False if `repweights` holds multipliers of the weights, and not full weights.
    mse : bool, optional
        Measure the replicates from the estimate, and not from their own mean. It is True by default
        for ``"ACS"`` alone.
    degf : int, optional
        The degrees of freedom of supplied replicates; by default their rank less one.
    fixed_size : bool, optional
        True if the number of units to draw was fixed in advance. False for Poisson sampling, in
        which each unit or PSU enters independently. Strata, PSUs or an fpc imply True. Otherwise
        a total whose error depends on it asks, in a warning.
    about : {None, "population", "superpopulation"}
        What intervals are for: this very population, or the process that gave rise to it. By
        default it is the first if `fpc` or `joint_probs` is given. Without those,
        ``"population"`` takes one over each weight as the unit's probability.
    joint_probs : matrix, optional
        For each pair of rows, the probability that both were drawn, with each row's own on the
        diagonal. It gives the exact variance without replacement: Horvitz and Thompson's, or
        with ``fixed_size=True`` Sen, Yates and Grundy's.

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
        lonely_psu: LonelyRule = "fail",
        scale: float | None = None,
        rscales: Any = None,
        rho: float | None = None,
        combined_weights: bool = True,
        mse: bool | None = None,
        degf: int | None = None,
        fixed_size: bool | None = None,
        about: About | None = None,
        joint_probs: Any = None,
    ) -> None:
        require_choice("lonely_psu", lonely_psu, get_args(LonelyRule))
        data, messages = copied(data, "data"), Messages()
        layout = [
            columns.design_columns(spec, data, role, messages)
            for spec, role in ((strata, "strata"), (psu, "psu"), (fpc, "fpc"))
        ]
        stages = build_stages(len(data), layout[0], layout[1], layout[2], messages)
        pairs = None if joint_probs is None else read_joint_probs(joint_probs, data.index)
        if pairs is not None and weights is None and probs is None:
            probs = np.diag(pairs)
        w = read_weights(weights, probs, data, stages[: len(layout[2])], messages)
        scheme = None
        if repweights is not None:
            kind = replicate_type(rep_type)
            mse = centres_at_estimate(rep_type, mse, messages)
            name = weights.removeprefix("~") if isinstance(weights, str) else None
            supplied = read_multipliers(repweights, data, w, combined_weights, name, kind, messages)
            scales = supplied_scales(kind, len(supplied.columns), scale, rscales, rho)
            scheme = Replicates(kind, supplied, scales, w, mse=mse, fixed_df=degf, supplied=True)
        elif any(v is not None for v in (rep_type, scale, rscales, rho, degf)):
            raise SvyeffError(
                "rep_type, scale, rscales, rho and degf describe repweights, which "
                "were not given. To make replicates, call design.as_replicate()."
            )
        elif mse is not None or not combined_weights:
            messages.warn("mse and combined_weights are not used, since repweights were not given.")
        size: SampleSize = "fixed" if any(layout) or scheme else "unsaid"
        with_fpc = stages if layout[2] else None
        whole = Sampling(w, stages, lonely_psu, bool(with_fpc), size, scheme, with_fpc=with_fpc)
        whole = drawing.with_sample_size(whole, fixed_size, messages)
        if pairs is not None:
            whole = drawing.with_joint_probs(whole, pairs, fixed_size, about)
        whole = drawing.with_about(whole, about, messages)
        self._record = with_population(
            Design(tidy.Source(data), whole, messages), N, population, population_counts
        )
        for text in messages.warnings:
            warn(text)

    @classmethod
    def two_phase(
        cls,
        cohort: Any,
        sampled: Any,
        strata: Any = None,
        probs: Any = None,
        psu: Any = None,
        whole_psus: bool = False,
        about: About | None = None,
        fixed_size: bool | None = None,
    ) -> "SurveyDesign":
        """A cohort in which costly columns were measured on a subsample only.

        Case-control and validation studies are of this kind, as are gold labels beside a machine's.
        The cohort is the frame, and standard errors count both its drawing and the subsample's.

        Parameters
        ----------
        cohort : DataFrame or SurveyDesign
            One row for every member. A costly column is missing outside the subsample. A
            `SurveyDesign` brings its own weights, strata, PSUs and replicates.
        sampled : str or array
            Who is in the subsample: a column of True and False or 1 and 0, or a condition.
        strata : str, list or array, optional
            The groups within which the subsample was drawn at random. Several columns
            are crossed.
        probs : str or array, optional
            Each member's probability of being in the subsample. By default it is the
            share of their stratum that was sampled.
        psu : str or array, optional
            The cohort's clusters, such as prompts, families, or the person behind several rows.
        whole_psus : bool, default False
            True if the subsample was drawn by whole clusters, and False if by rows.
        about : {None, "population", "superpopulation"}
            What intervals are for. For a DataFrame, ``"population"`` is these very members, and
            the default is the process behind them. For a `SurveyDesign`, the default is its own.
        fixed_size : bool, optional
            With `probs`: whether the subsample's size was fixed, or each member entered
            independently. A total whose error depends on it asks.

        Returns
        -------
        SurveyDesign

        Examples
        --------
        >>> from svyeff import SurveyDesign
        >>> cohort = {"case": [1, 1, 0, 0, 0, 0], "assay": [2.1, 3.0, 1.2, 0.7, None, None]}
        >>> SurveyDesign.two_phase(cohort, "!is.na(assay)", strata="case").weights.tolist()
        [1.0, 1.0, 2.0, 2.0]
        """
        given = record_of(cohort) if isinstance(cohort, SurveyDesign) else copied(cohort, "cohort")
        design, earlier = (
            cls.__new__(cls),
            given.messages if isinstance(given, Design) else Messages(),
        )
        vars(design)["_record"] = record = two_phase(
            given,
            sampled,
            strata=strata,
            probs=probs,
            psu=psu,
            whole_psus=whole_psus,
            about=about,
            fixed_size=fixed_size,
        )
        for text in record.messages.warnings[len(earlier.warnings) :]:
            warn(text)
        return design

    def _derived(self, design: Design) -> "SurveyDesign":
        """A new face for a changed design, which raises the warnings that are new."""
        for text in design.messages.warnings:
            if text not in self._record.messages.warnings:
                warn(text)
        derived = copy.copy(self)
        vars(derived)["_record"] = design
        return derived

    def _in_domain(self, table: Any) -> Any:
        return table if self._record.inside is None else table[self._record.inside]

    @property
    def setting(self) -> int | None:
        """1 with a population frame, 2 with N alone, otherwise None."""
        return self._record.setting

    @property
    def N(self) -> float | None:
        """The size of the population or domain, where it is known."""
        return self._record.known_size()

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows in the domain."""
        return self._in_domain(self._record.data).drop(columns=list(self._record.auxiliaries or ()))

    @property
    def weights(self) -> pd.Series:
        """The weights of the rows in the domain."""
        weights, index = self._record.whole.weights.copy(), self._record.data.index
        return self._in_domain(pd.Series(weights, index, name="weight"))

    @property
    def nobs(self) -> int:
        """The number of rows in the domain that have a positive weight."""
        return len(self._record.sampling().w)

    @property
    def degf(self) -> int:
        """The design's degrees of freedom: PSUs minus strata, as in R."""
        return self._record.sampling().df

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
        design, messages = self._record, Messages()
        found = as_condition(
            condition, design.source, design.domain_rows, caller_variables(), messages
        )
        if lost := design.count(found.unknown):
            messages.warn(
                f"Left out of the domain {found.label!r}: {counted(lost, 'row')} "
                "whose membership is unknown because of missing values."
            )
        return self._derived(design.restricted(found, messages))

    def assign(self, /, **columns: Any) -> "SurveyDesign":
        """The same design with new or replaced columns, as R's ``update`` gives.

        The weights, strata and PSUs stay as they were. A frame gets the column too, if it is
        given as text in columns that the frame has, and uses no statistic of the sample, such
        as a mean.

        Parameters
        ----------
        **columns : str, callable, array or number
            An expression such as ``"kg / m^2"``, a function of the data, or the values. A later
            one may use an earlier one.

        Returns
        -------
        SurveyDesign

        Examples
        --------
        >>> from svyeff import SurveyDesign
        >>> design = SurveyDesign({"kg": [80, 50], "m": [2, 2], "w": [3, 4]}, "w")
        >>> design.assign(bmi="kg / m^2", lean="bmi < 18.5").data["lean"].tolist()
        [False, True]
        """
        design = self._record
        for name, value in columns.items():
            design = assigned(design, name, value)
        return self._derived(design)

    def calibrate(
        self,
        totals: Any,
        distance: DistanceName = "linear",
        bounds: tuple[float | None, float | None] | None = None,
        *,
        N: float | None = None,
        within: Any = None,
    ) -> "SurveyDesign":
        """Change the weights as little as possible, so that they give known totals.

        Standard errors allow for it, and replicates repeat it. On a domain from `subset`,
        the totals are the domain's.

        Parameters
        ----------
        totals : dict, Series, DataFrame, list or str
            A dict has a key for each column or expression. Its value is a dict or Series of
            counts by level, or for a number its total. The key ``"a:b"`` takes the counts of
            joint cells, which is post-stratification. Counts may be shares or percentages, if N
            is known. A Series whose index is named for columns, or a DataFrame of cells with
            one column of counts, needs no key; a list holds several. A formula such as
            ``"~ age + sex"`` takes its totals from the design's frame or cohort.
        distance : {"linear", "raking", "logit"}
            ``"linear"`` can give negative weights, and ``"raking"`` cannot. ``"logit"`` keeps
            each factor strictly inside `bounds`.
        bounds : (float, float), optional
            Limits on the factor that multiplies each weight.
        N : float, optional
            The population's size, if neither the counts nor the design give it. A known size
            is always one of the totals.
        within : str or array, optional
            A column that names clusters, such as households. All the rows of one get the same
            factor, so that it keeps one weight if it had one.

        Returns
        -------
        SurveyDesign

        Examples
        --------
        >>> from svyeff import SurveyDesign
        >>> data = {"sex": ["F", "F", "F", "M"], "w": [10, 10, 20, 20]}
        >>> design = SurveyDesign(data, "w").calibrate({"sex": {"F": 50, "M": 45}})
        >>> design.weights.round(2).tolist()
        [12.5, 12.5, 25.0, 45.0]
        """
        return self._derived(adjusting.calibrate(self._record, totals, distance, bounds, N, within))

    def trim(
        self, lower: float | None = None, upper: float | None = None, *, strict: bool = False
    ) -> "SurveyDesign":
        """Set extreme weights to a limit, and share the difference equally among the others.

        Parameters
        ----------
        lower : float, optional
            The least weight.
        upper : float, optional
            The greatest weight.
        strict : bool, default False
            Trim again until sharing pushes no weight past a limit. Without it, as in R, that
            can happen, and a warning says so.

        Returns
        -------
        SurveyDesign

        Examples
        --------
        >>> from svyeff import SurveyDesign
        >>> SurveyDesign({"w": [2, 4, 30]}, "w").trim(upper=20).weights.tolist()
        [7.0, 9.0, 20.0]
        """
        return self._derived(adjusting.trim(self._record, lower, upper, strict))

    def adjust_nonresponse(
        self, responded: Any, model: Any = None, *, classes: Any = None
    ) -> "SurveyDesign":
        """Divide each respondent's weight by its chance of responding; set the others to zero.

        The data must hold the nonrespondents' rows too. Standard errors allow for estimating
        the chances, and replicates estimate them again. The methods ``"efficient"``,
        ``"guarded"`` and ``"census"`` also predict the nonrespondents' answers, so that they
        are right if either model is.

        Parameters
        ----------
        responded : str or array
            Who responded: a column of True and False or 1 and 0, or a condition such as
            ``"!is.na(income)"``.
        model : str, optional
            A formula such as ``"~ age + region"`` for a weighted logistic regression, in
            columns that are known for nonrespondents too. A list of columns, or one column's
            name with no ``~``, is taken as `classes`.
        classes : str, list or array, optional
            In place of `model`, columns whose every combination gets its own weighted
            response rate.

        Returns
        -------
        SurveyDesign

        Examples
        --------
        >>> from svyeff import SurveyDesign
        >>> data = {"region": list("aabb"), "y": [1, None, 3, 4], "w": [10, 30, 5, 5]}
        >>> design = SurveyDesign(data, "w").adjust_nonresponse("!is.na(y)", classes="region")
        >>> design.weights.round(6).tolist()
        [40.0, 0.0, 5.0, 5.0]
        """
        return self._derived(adjusting.adjust_nonresponse(self._record, responded, model, classes))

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
        rep_type : str, optional
            ``"JKn"``, ``"JK1"``, ``"bootstrap"``, ``"BRR"`` or ``"Fay"``. The default is the
            jackknife. The bootstrap is Rao and Wu's.
        replicates : int, default 200
            How many bootstrap replicates to draw.
        rho : float, default 0.5
            Fay's coefficient.
        mse : bool, default False
            Measure deviations from the estimate, not from the replicates' mean.
        seed : int, default 0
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
        whole = self._record.whole
        if whole.replicates is not None:
            raise SvyeffError("This design already has replicate weights.")
        require_count("replicates", replicates, 2)
        scheme = whole.replicated(
            lambda own: generate.make(own, rep_type, replicates, rho, mse, seed)
        )
        messages, is_bootstrap = self._record.messages, scheme.kind == "bootstrap"
        unused = {
            "replicates": replicates != 200 and not is_bootstrap,
            "seed": seed != 0 and not is_bootstrap,
            "rho": rho != 0.5 and scheme.kind != "Fay",
        }
        for keyword in filter(unused.get, unused):
            kind = "Fay" if keyword == "rho" else "bootstrap"
            messages = messages.with_warning(
                f"{keyword}= is not used, since it is for rep_type={kind!r}, not {scheme.kind!r}."
            )
        if len(whole.stages) > 1:
            messages = messages.with_warning(
                "The replicates vary the first stage only, so with an fpc they omit "
                "the variance of later stages. cov_type='bootstrap' includes it."
            )
        whole = replace(whole, replicates=scheme)
        return self._derived(replace(self._record, whole=whole, messages=messages))

    @property
    def repweights(self) -> pd.DataFrame | None:
        """The full replicate weights of the rows in the domain, if there are any."""
        whole = self._record.whole
        if (scheme := whole.replicates) is None:
            return None
        if failures := whole.unrepeatable(scheme):
            warn(f"{failures} Their weights are NaN.")
        if whole.replicates_omit_variance:
            warn(
                "These weights omit some variance, since the first phase has an fpc or supplied "
                "the calibration's totals. Fits to this design add it, but other programs cannot."
            )
        each = (whole.multipliers(scheme, r) * whole.weights for r in range(len(scheme)))
        table = {f"rep{r}": weights for r, weights in enumerate(each, 1)}
        return self._in_domain(pd.DataFrame(table, self._record.data.index))

    def with_replicates(
        self,
        statistic: Statistic,
        *,
        replicates: int = 200,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimates:
        """Standard errors for any statistic, by computing it with each replicate's weights.

        A design with no replicates gets the jackknife, if it has up to 2,000 PSUs and the bootstrap
        gives about the same errors. Otherwise it gets the bootstrap. `as_replicate` chooses.

        Parameters
        ----------
        statistic : callable
            A function of ``(data, w)``: the domain's rows that have a weight, and an array of their
            weights. It returns a number, an array, a Series or a dict. In a replicate some weights
            are zero.
        replicates : int, default 200
            How many bootstrap replicates to draw, if the design has none.
        seed : int, default 0
            Seeds the bootstrap.
        n_jobs : int, optional
            How many processes to use; -1 means every core. It does not change the answer.
        progress : bool, optional
            Show progress bars. By default they appear once the work has proved slow.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> from svyeff import SurveyDesign
        >>> design = SurveyDesign({"y": [1, 2, 6], "w": [2, 2, 2]}, "w")
        >>> design.with_replicates(lambda data, w: w @ data["y"]).bse.round(2).to_dict()
        {'statistic': 9.17}
        """
        require_count("replicates", replicates, 2)
        require_count("seed", seed, 0)
        return with_replicates(
            self._record,
            statistic,
            replicates=replicates,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )

    def plot(self, formula: str, by: Any = None) -> Any:
        """Plot the population, as the weights estimate it, and return the matplotlib Figure.

        Parameters
        ----------
        formula : str
            ``"y"`` gives a histogram of a number, or bars with intervals for labels. For a number,
            ``"y ~ x"`` gives a scatter with a smoother, and ``"y ~ g"`` a box for each group. For
            labels they give curves and bars of shares. A column of 0 and 1 counts as labels.
        by : str, list or array, optional
            Columns or expressions that define domains, each of which gets a panel.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> from svyeff import SurveyDesign
        >>> from svyeff.datasets import load_health
        >>> design = SurveyDesign(load_health(), "weight", strata="stratum", psu="psu")
        >>> len(design.plot("age ~ smoker", by="sex").axes)
        2
        """
        return data_plot.plot(read_call("equation", self, method="ht", by=by), formula)

    def summary(self) -> Summary:
        """Describe the design, each adjustment of its weights, and their fit to any totals.

        Examples
        --------
        >>> from svyeff import SurveyDesign
        >>> from svyeff.datasets import load_wes
        >>> "3 strata" in str(SurveyDesign(load_wes(), "weight", strata="strat").summary())
        True
        """
        return overview(self._record)
