"""A latent mixture of beta laws, for strata that the file does not show."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from svyeff._base import Array, Rows, Sample, SvyeffError, TooFewRows, require_count
from svyeff.weights import beta_law
from svyeff.weights.base import FittedWeights, WeightModel
from svyeff.weights.beta import refuse_weights_below_one
from svyeff.weights.features import Features
from svyeff.weights.mixture_em import Mixture, MixtureLikelihood
from svyeff.weights.multinomial import softmax
from svyeff.weights.strata import merge_strata

_MAX_CLASSES = 6


class MixtureWeights(WeightModel):
    """Latent classes with a multinomial logit, and a beta law for 1 / W in each.

    Parameters
    ----------
    classes : int, optional
        Chosen by BIC if omitted.
    formula : str, optional
        The regressors of the class logit, with ``_y`` for the response.
    mean : str, optional
        The regressors of logit(m) within each class, which is otherwise constant.
    starts : int, default 6
        How many starting partitions EM tries.
    alpha : array, optional
        Fixed coefficients of the class logit, given with `m` and `phi` in place of a fit. It has a
        row for each class after the first (or for every class): the intercept, then the terms of
        `formula`, with ``_y`` last.
    m : array, optional
        Each class's fixed mean inclusion probability.
    phi : array, optional
        Each class's fixed precision.

    Examples
    --------
    >>> from svyeff import SurveyDesign, svyglm_eff
    >>> from svyeff.datasets import load_wes
    >>> from svyeff.weights import MixtureWeights
    >>> design = SurveyDesign(load_wes(), weights="weight")
    >>> model = MixtureWeights(3, "_y")
    >>> fit = svyglm_eff("log(payroll) ~ log(employment)", design, weight_model=model)
    >>> fit.weight_model.params.loc["rows"].round().tolist()
    [93.0, 16.0, 33.0]
    """

    _name = "mixture"

    def __init__(
        self,
        classes: int | None = None,
        formula: str | None = None,
        *,
        mean: str | None = None,
        starts: int = 6,
        alpha: Any = None,
        m: Any = None,
        phi: Any = None,
    ) -> None:
        require_count("classes", 1 if classes is None else classes, 1)
        require_count("starts", starts, 1)
        self.classes, self.formula, self.mean, self.starts = (classes, formula, mean, starts)
        self.alpha, self.m, self.phi = alpha, m, phi
        if len({value is None for value in (alpha, m, phi)}) > 1 or (mean and m is not None):
            raise SvyeffError(
                "Fixed mixture parameters need all of alpha, m and phi, and no mean formula."
            )

    def _formulas(self) -> list[str | None]:
        return [self.formula, self.mean]

    def fit_sample(self, sample: Sample) -> FittedWeights:
        refuse_weights_below_one(sample.w, "mixture")
        return _FittedMixture(self, sample)


def _partitions(log_w: Array, classes: int, starts: int, seed: int) -> Iterator[Array]:
    """Ways to cut the sorted weights: Ward's, equal counts, then random."""
    values, codes = np.unique(log_w, return_inverse=True)
    rng = np.random.default_rng(seed)
    seen = set()
    for attempt in range(starts):
        if attempt == 0:
            labels = merge_strata(codes, log_w, classes)
        elif attempt == 1:
            labels = np.searchsorted(np.quantile(log_w, np.arange(1, classes) / classes), log_w)
        else:
            centres = np.sort(rng.choice(values, classes, replace=False))
            labels = np.searchsorted((centres[1:] + centres[:-1]) / 2, log_w)
        if len(np.unique(labels)) == classes and labels.tobytes() not in seen:
            seen.add(labels.tobytes())
            yield labels


class _FittedMixture(FittedWeights):
    name = "mixture"

    def __init__(
        self, model: MixtureWeights, sample: Sample, warm: "_FittedMixture | None" = None
    ) -> None:
        super().__init__(model)
        self._by_share = Features(sample, model.formula)
        self._by_mean = Features(sample, model.mean, curves=(), covariates=False)
        self.theta: Array | None = None
        if model.m is not None:
            self._mixture, how = self._given(model), "fixed parameters"
        else:
            classes, self.theta = self._estimate(model, sample, warm)
            self._mixture = self._likelihood(sample, classes).unpack(self.theta)
            how = "EM" if model.classes else "EM, classes chosen by BIC"
        classes = len(self._mixture.log_phi)
        posterior, self.loglike = self._likelihood(sample, classes).posterior(self._mixture)
        self.sizes = posterior @ sample.freq
        self.description = (
            f"beta mixture with {classes} classes ({how}), logit {self._by_share.formula}"
        )

    def _likelihood(self, sample: Sample, classes: int) -> MixtureLikelihood:
        by_share, by_mean = self._by_share.matrix, self._by_mean.matrix
        return MixtureLikelihood(sample.w, sample.freq, by_share, by_mean, classes)

    def _given(self, model: MixtureWeights) -> Mixture:
        m, phi = (np.ravel(np.asarray(v, dtype=float)) for v in (model.m, model.phi))
        alpha, names = np.asarray(model.alpha, dtype=float), self._by_share.names
        if len(phi) != len(m) or not ((m > 0) & (m < 1) & (phi > 0)).all():
            raise SvyeffError(
                "m must hold each class's mean inclusion probability, between 0 and 1 "
                "(not its weight), and phi a positive precision for each."
            )
        if alpha.size not in (len(names) * len(m), len(names) * (len(m) - 1)) or (
            model.classes not in (None, len(m))
        ):
            raise SvyeffError(
                f"With {len(m)} classes, alpha needs {len(m) - 1} rows of coefficients "
                f"for {names}, but it has shape {alpha.shape}. Check classes and formula."
            )
        logits = np.zeros((len(m), len(names)))
        logits[len(m) - alpha.size // len(names) :] = alpha.reshape(-1, len(names))
        return Mixture(self._by_share.standardised(logits.T), special.logit(m)[None], np.log(phi))

    def _estimate(
        self, model: MixtureWeights, sample: Sample, warm: "_FittedMixture | None"
    ) -> tuple[int, Array]:
        if warm is not None and warm.theta is not None:
            likelihood = self._likelihood(sample, len(warm.sizes))
            if likelihood.size == len(warm.theta):
                return likelihood.classes, likelihood.maximise(warm.theta, rounds=1)
        distinct = len(np.unique(sample.w))
        if model.classes and model.classes > distinct:
            raise TooFewRows(
                f"classes={model.classes}, but the weights take only {distinct} distinct "
                "values. Ask for fewer classes."
            )
        # Where the weights are few and exact, tight classes are the truth.
        exact = distinct <= _MAX_CLASSES
        fits = []
        counts = [model.classes] if model.classes else range(1, min(distinct, _MAX_CLASSES) + 1)
        for classes in counts:
            likelihood = self._likelihood(sample, classes)
            for labels in _partitions(np.log(sample.w), classes, model.starts, sample.seed):
                theta = likelihood.maximise(likelihood.start(labels))
                bic = 2 * likelihood.loss(theta, None)[0] + likelihood.size * np.log(len(sample))
                fits.append((not exact and likelihood.collapsed(theta), bic, classes, theta))
            if fits and min(fits, key=lambda fit: fit[:2])[2] < classes:
                break
        if not fits:
            raise TooFewRows(
                f"The weights do not divide into {model.classes} classes. Ask for fewer."
            )
        fits.sort(key=lambda fit: fit[:2])
        if not model.classes:
            best = {fit[2]: fit[1] for fit in reversed(fits)}
            scores = (f"{bic:.1f} with {k}" for k, bic in sorted(best.items()))
            self.facts.append(("BIC", ", ".join(scores)))
        if fits[0][0]:
            self.messages.note(
                "A class of the mixture sits on tied weights or very few rows, and its "
                "precision is capped. Fewer classes may do as well."
            )
        return fits[0][2:]

    def refit(self, sample: Sample) -> FittedWeights:
        assert isinstance(self.model, MixtureWeights)
        return _FittedMixture(self.model, sample, self)

    def _shares_and_means(self, rows: Rows, y: Array) -> tuple[Array, Array]:
        shares = softmax(self._by_share.predictor(rows, y, self._mixture.logits))
        if len(self._mixture.means) == 1:
            return shares, special.expit(self._mixture.means[0])[:, None, None]
        return shares, special.expit(self._by_mean.predictor(rows, y, self._mixture.means))

    def expected(self, rows: Rows, y: Array) -> Array:
        shares, m = self._shares_and_means(rows, y)
        phi = np.exp(self._mixture.log_phi)[:, None, None]
        return (shares * beta_law.population_mean(m, phi)).sum(axis=0)

    def expected_in_sample(self, rows: Rows, y: Array) -> Array:
        shares, m = self._shares_and_means(rows, y)
        return 1 / np.maximum((shares * m).sum(axis=0), 1e-100)

    def parameters(self) -> pd.DataFrame:
        mixture = self._mixture
        table = {"rows": self.sizes, "phi": np.exp(mixture.log_phi)}
        parts = [("logit", self._by_share, mixture.logits)]
        if len(mixture.means) == 1:
            table["m"] = special.expit(mixture.means[0])
        else:
            parts.append(("logit(m)", self._by_mean, mixture.means))
        for label, features, coefficients in parts:
            names = (f"{label}: {name}" for name in features.names)
            table.update(zip(names, features.in_user_units(coefficients), strict=True))
        return pd.DataFrame(table, [f"class {g + 1}" for g in range(len(self.sizes))]).T

    def key(self) -> list[tuple[str, str]]:
        varies = [("logit(m)", "coefficients for m within the class")]
        return [
            ("class", "a group of similar weights, inferred since the file does not show it"),
            ("rows", "the expected number of sampled rows in the class"),
            *beta_law.CLASS_KEY,
            *varies * (len(self._mixture.means) > 1),
        ]
