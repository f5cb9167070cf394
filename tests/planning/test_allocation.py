"""From sizes to probabilities, and from those to a sample."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from svyeff._planning.allocation import Units
from svyeff._planning.drawing import systematic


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
    drawn = systematic(now, stratum if strata else np.zeros(count), rng)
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
