"""The law of a sampled weight when 1 / W is Beta(m phi, (1 - m) phi) in the population.

Among sampled units, w - 1 is then beta prime with shapes (1 - m) phi and m phi + 1.
"""

import numpy as np
from scipy import special

from svyeff._base import Array
from svyeff._base.solver import Evaluation, NoRoot, solve

PHI_MEANING = (
    "how closely the chances of being sampled gather about m; their variance is "
    "m (1 - m) / (1 + phi), so a large phi means nearly equal weights"
)
CLASS_KEY = [
    ("m", "the class's mean chance of being sampled"),
    ("phi", PHI_MEANING),
    ("logit", "coefficients for the log odds that a unit is in this class, and not in class 1"),
]


def population_mean(m: Array, phi: Array | float) -> Array:
    """E(W) = (phi - 1) / (m phi - 1), kept finite where m phi nears 1."""
    exact, floor = m * phi - 1, m * phi / 4
    softened = (exact + floor + np.sqrt((exact - floor) ** 2 + 0.01)) / 2
    return 1 + (1 - m) * phi / softened


def log_density(w: Array, m: Array, phi: Array) -> Array:
    a, b = (1 - m) * phi, m * phi + 1
    return (a - 1) * np.log(w - 1) - (phi + 1) * np.log(w) - special.betaln(a, b)


def score(w: Array, m: Array, phi: Array) -> tuple[Array, Array]:
    """Derivatives of the log density in logit(m) and in log(phi)."""
    both = special.digamma(phi + 1)
    by_a = np.log1p(-1 / w) - special.digamma((1 - m) * phi) + both
    by_b = -np.log(w) - special.digamma(m * phi + 1) + both
    return phi * m * (1 - m) * (by_b - by_a), phi * ((1 - m) * by_a + m * by_b)


def _trigamma(x: Array) -> Array:
    """Within 1%, and much faster than scipy's; only Newton's matrix uses it."""
    r = 1 / (x + 1)
    return 1 / (x * x) + r * (1 + r * (0.5 + r / 6))


def fit(
    w: Array, freq: Array, by_mean: Array, by_precision: Array
) -> tuple[Array, Array, Evaluation]:
    """Maximum likelihood for logit(m) and log(phi); both matrices start with 1."""
    split = by_mean.shape[1]

    def evaluate(theta: Array) -> Evaluation:
        m, phi = (special.expit(by_mean @ theta[:split]), np.exp(by_precision @ theta[split:]))
        a, b, turn = (1 - m) * phi, m * phi, phi * m * (1 - m)
        of_a, of_b = _trigamma(a), _trigamma(b + 1)
        scores = score(w, m, phi)
        mean = (by_mean.T * (freq * turn**2 * (of_a + of_b))) @ by_mean
        mixed = (by_mean.T * (freq * turn * (b * of_b - a * of_a))) @ by_precision
        spread = a * a * of_a + b * b * of_b - phi**2 * _trigamma(phi + 1)
        # The expected curvature in log(phi) vanishes with m phi; a floor keeps steps sane.
        precision = (by_precision.T * (freq * np.maximum(spread, 0.05))) @ by_precision
        return Evaluation(
            np.concatenate([(freq * scores[0]) @ by_mean, (freq * scores[1]) @ by_precision]),
            np.block([[mean, mixed], [mixed.T, precision]]),
            lambda: -float(freq @ log_density(w, m, phi)),
            scores,
        )

    root = np.sqrt(freq)
    logit = -np.log(w - 1)
    start = np.linalg.lstsq(by_mean * root[:, None], logit * root, rcond=None)[0]
    m = special.expit(by_mean @ start)
    noise = np.average((logit - by_mean @ start) ** 2 * m * (1 - m), weights=freq)
    precision = np.zeros(by_precision.shape[1])
    precision[0] = -np.log(max(noise, 1e-12))
    theta, point = solve(evaluate, np.concatenate([start, precision]), 1.0, 1e-4, 12)
    return theta[:split], theta[split:], point


def moment_precision(w: Array, m: Array, freq: Array) -> float:
    """The phi that matches E(w m - 1) ** 2 = (1 - m) / (m phi - 1) in the sample."""
    from scipy.optimize import brentq  # slow to import, and seldom needed

    observed = freq @ (w * m - 1) ** 2

    def excess(log_margin: float) -> float:
        phi = (1 + np.exp(log_margin)) / m.min()
        return float(freq @ ((1 - m) / (m * phi - 1)) - observed)

    low, high = -20.0, 25.0
    margin = high if excess(high) >= 0 else low if excess(low) <= 0 else brentq(excess, low, high)
    return float((1 + np.exp(margin)) / m.min())


def fit_constant(w: Array, freq: Array) -> tuple[float, float]:
    """m and phi for one class, by likelihood where that exists, else by moments."""
    if w.min() > 1 and np.ptp(w) > 1e-4 * (w.min() - 1):
        ones = np.ones((len(w), 1))
        try:
            logit, log_phi, _ = fit(w, freq, ones, ones)
            if logit[0] > -30 and special.expit(logit[0]) * np.exp(log_phi[0]) > 1.5:
                return float(special.expit(logit[0])), float(np.exp(log_phi[0]))
        except NoRoot:
            pass
    m = 1 / np.average(w, weights=freq)
    return float(m), moment_precision(w, np.full(len(w), m), freq)
