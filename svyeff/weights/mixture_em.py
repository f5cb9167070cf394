"""Maximum likelihood for a latent mixture of beta laws, by EM."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from svyeff._base import Array, tuning
from svyeff.weights import beta_law
from svyeff.weights.multinomial import MultinomialLogit

# A class may not be tighter than a 3% scatter in w - 1: on tied weights the
# likelihood would otherwise grow without bound.
_TIGHTEST = -2 * np.log(0.03)
_EM_ROUNDS = 4


@dataclass(frozen=True)
class Mixture:
    """One column for each class."""

    logits: Array  # of the population shares
    means: Array  # coefficients of logit(m)
    log_phi: Array


class MixtureLikelihood:
    """The sample likelihood, in parameters (logits, means, tightness).

    Tightness is log(phi m (1 - m)) at the regressors' centre, so a box bounds it.
    """

    def __init__(
        self, w: Array, freq: Array, by_share: Array, by_mean: Array, classes: int
    ) -> None:
        self.w, self.freq = np.maximum(w, 1.001), freq  # w = 1 has no density
        self.by_share, self.by_mean, self.classes = by_share, by_mean, classes
        self._shares = by_share.shape[1] * (classes - 1)
        self.size = self._shares + (by_mean.shape[1] + 1) * classes

    def unpack(self, theta: Array) -> Mixture:
        logits = np.zeros((self.by_share.shape[1], self.classes))
        logits[:, 1:] = theta[: self._shares].reshape(len(logits), -1)
        means = theta[self._shares : -self.classes].reshape(-1, self.classes)
        log_spread = special.log_expit(means[0]) + special.log_expit(-means[0])
        return Mixture(logits, means, theta[-self.classes :] - log_spread)

    def _terms(self, mixture: Mixture) -> tuple[Array, Array, Array]:
        """log P(class | x, y, sampled), log P(class, w | x, y, sampled), and m."""
        by_mean = self.by_mean if self.by_mean.shape[1] > 1 else self.by_mean[:1]
        logit_m = np.clip((by_mean @ mixture.means).T, -30, 30)
        prior = (self.by_share @ mixture.logits).T + special.log_expit(logit_m)
        prior -= np.logaddexp.reduce(prior, axis=0)
        m = special.expit(logit_m)
        density = beta_law.log_density(self.w, m, np.exp(mixture.log_phi)[:, None])
        return prior, prior + density, m

    def posterior(self, mixture: Mixture) -> tuple[Array, float]:
        """The E step, and the log-likelihood."""
        joint = self._terms(mixture)[1]
        marginal = np.logaddexp.reduce(joint, axis=0)
        return np.exp(joint - marginal), float(self.freq @ marginal)

    def loss(self, theta: Array, membership: Array | None) -> tuple[float, Array]:
        """Minus EM's Q for this membership, or minus the log-likelihood; and its gradient."""
        mixture = self.unpack(theta)
        prior, joint, m = self._terms(mixture)
        if membership is None:
            by_row = np.logaddexp.reduce(joint, axis=0)
            membership = np.exp(joint - by_row)
        else:
            by_row = (membership * joint).sum(axis=0)
        residual = (membership - np.exp(prior)) * self.freq
        by_m, by_phi = beta_law.score(self.w, m, np.exp(mixture.log_phi)[:, None])
        counted = membership * self.freq
        tightness = (counted * by_phi).sum(axis=1)
        means = ((counted * by_m + residual * (1 - m)) @ self.by_mean).T
        means[0] -= tightness * (1 - 2 * special.expit(mixture.means[0]))
        logits = (residual @ self.by_share).T
        logits[1:] -= tuning.CLASS_RIDGE * mixture.logits[1:]
        gradient = np.concatenate([logits[:, 1:].ravel(), means.ravel(), tightness])
        penalty = tuning.CLASS_RIDGE * (mixture.logits[1:] ** 2).sum() / 2
        return float(penalty - self.freq @ by_row), -gradient

    def start(self, labels: Array) -> Array:
        """Parameters that fit a given partition of the rows."""
        membership = np.arange(self.classes)[:, None] == labels
        logit = -np.log(self.w - 1)
        means = np.zeros((self.by_mean.shape[1], self.classes))
        means[0] = [logit[inside].mean() for inside in membership]
        scatter = np.array([logit[inside].var() for inside in membership])
        soft = 0.98 * membership + 0.02 / self.classes
        logits = MultinomialLogit(self.by_share, soft, self.freq).coefficients
        logits[0] += special.log_expit(means[0, 0]) - special.log_expit(means[0])
        tightness = -np.log(scatter + 0.01)
        return np.concatenate([logits[:, 1:].ravel(), means.ravel(), tightness])

    def _descend(self, theta: Array, membership: Array | None, steps: int) -> Array:
        from scipy import optimize  # slow to import, and seldom needed

        bounds = [(-500.0, 500.0)] * self._shares
        bounds += [(-25.0, 25.0)] * (self.size - self._shares - self.classes)
        bounds += [(-3.0, _TIGHTEST)] * self.classes
        options = {"maxiter": steps, "ftol": 1e-11, "maxcor": 30}
        with np.errstate(all="ignore"):  # a line search may overshoot
            return optimize.minimize(
                self.loss, theta, (membership,), "L-BFGS-B", True, bounds=bounds, options=options
            ).x

    def maximise(self, theta: Array, rounds: int = _EM_ROUNDS) -> Array:
        """EM finds the basin; quasi-Newton steps then spare its slow finish."""
        for _ in range(rounds):
            theta = self._descend(theta, self.posterior(self.unpack(theta))[0], 6)
        return self._descend(theta, None, 500)

    def collapsed(self, theta: Array) -> bool:
        """Whether a class has shrunk onto tied weights, or onto very few rows."""
        sizes = self.posterior(self.unpack(theta))[0] @ self.freq
        return bool((theta[-self.classes :] > _TIGHTEST - 1e-3).any() or sizes.min() < 4)
