"""The solver returns a root, or says that there is none."""

import numpy as np
import pytest

from svyeff import (
    ConvergenceError,
)
from svyeff._base.solver import Evaluation, solve


def test_the_solver_never_returns_a_non_root():
    def fading(theta):  # tends to zero, and never gets there
        return Evaluation(np.exp(-theta), np.diag(np.exp(-theta)))

    def rootless(theta):
        return Evaluation(1 + theta**2, np.diag(-2 * theta))

    for equation in (fading, rootless):
        with pytest.raises(ConvergenceError):
            solve(equation, np.array([0.5]))


def test_the_solver_is_not_drawn_to_where_the_score_vanishes():
    def redescending(theta):  # Newton's full step from 0.9 overshoots to -7.7
        return Evaluation(-theta / (1 + theta**2), np.diag((1 - theta**2) / (1 + theta**2) ** 2))

    assert abs(solve(redescending, np.array([0.9]), reach=12)[0][0]) < 1e-9
