"""From sizes to probabilities, and from those to a sample."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from svyeff._planning.allocation import Units
from svyeff._planning.drawing import pivotal


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.floats(0, 4), st.floats(0, 1), st.booleans(), st.booleans())
def test_any_wave_has_its_exact_size_and_lowers_no_probability(seed, skew, share, later, strata):
    rng = np.random.default_rng(seed)
    count = rng.integers(10, 200)
    earlier = rng.uniform(0.05, 1.1, count).clip(0, 1) ** 3 * later
    stratum = np.arange(count) % 4 if strata else None
    units = Units(rng.lognormal(size=count), rng.random(count) < earlier, earlier, stratum)
    n = units.fewest + round(share * (count - units.fewest))
    probs, now = units.allocate(units.sizes(rng.lognormal(0, skew, count)), n)
    assert ((probs >= earlier - 1e-12) & (probs > 0) & (probs <= 1)).all()
    drawn = pivotal(now, stratum if strata else np.zeros(count), rng)
    assert not (drawn & units.sampled).any()
    assert drawn.sum() + units.sampled.sum() == n


def test_the_probabilities_are_the_best_for_their_cost():
    rng = np.random.default_rng(0)
    variances, cost = rng.uniform(1, 5, 12) ** 2, rng.uniform(1, 4, 12)
    units = Units(cost, np.zeros(12, dtype=bool), np.zeros(12), None)
    probs = units.allocate(units.sizes(variances), 9).probs
    assert (probs == 1).any()
    budget = optimize.LinearConstraint(cost, ub=cost @ probs)
    best = optimize.minimize(
        lambda p: variances @ (1 / p), np.full(12, 0.5), bounds=[(0.01, 1)] * 12, constraints=budget
    )
    assert probs == pytest.approx(best.x, abs=0.002)


def test_a_draw_keeps_each_probability_even_for_units_across_two_runs():
    probs = np.array([0.3, 0.9, 0.5, 0.05, 0.25, 0.95, 0.05, 0.6, 0.4, 1, 0, 0.5, 0.5])
    rng, draws = np.random.default_rng(0), 5_000
    drawn = np.array([pivotal(probs, np.arange(len(probs)), rng) for _ in range(draws)])
    assert (drawn.sum(axis=1) == 6).all()
    assert (np.abs(drawn.mean(axis=0) - probs) <= 4 * np.sqrt(probs * (1 - probs) / draws)).all()


def test_a_frame_in_step_with_the_draw_has_a_stratified_samples_variance():
    # With one random start, every tenth unit would be taken, and the mean's variance be 8.25.
    y, rng = np.tile(np.arange(10.0), 50), np.random.default_rng(0)
    means = [y[pivotal(np.full(500, 0.1), np.arange(500), rng)].mean() for _ in range(1_000)]
    assert abs(np.var(means) / (8.25 / 50) - 1) < 4 * np.sqrt(2 / 1_000)
