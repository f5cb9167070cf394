import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from svyeff._base import arrays, pieces, tall
from svyeff._expressions.evaluate import Namespace
from svyeff._formula.matrix import Terms
from svyeff._formula.parse import parse

TERMS = [
    "x",
    "year",
    "a",
    "b",
    "many",
    "a:b",
    "x:a",
    "a:poly(x, 2):b",
    "C(many, contr.sum)",
    "I(x > 0):year",
]


@given(st.lists(st.sampled_from(TERMS), min_size=1, max_size=4, unique=True), st.booleans())
def test_every_operation_is_that_of_the_built_matrix(terms, has_intercept):
    rng, rows = np.random.default_rng(0), 700
    table = pd.DataFrame({"x": rng.normal(size=rows), "year": rng.normal(2000, 3, rows)})
    for name, count in {"a": 2, "b": 3, "many": 40}.items():
        table[name] = pd.Categorical(rng.integers(count, size=rows))
    model = Terms(parse(" + ".join([*terms, str(int(has_intercept))]), table).side, Namespace())
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(tall, "MIN_CELLS", 0)
        patched.setattr(pieces, "_CACHE_CELLS", 1)
        stored, built = model.fit(table, is_kept=True), model.matrix(table)
        assert isinstance(stored, tall.Tall)
        w, codes = rng.uniform(1, 2, rows), rng.integers(5, size=rows)
        square, vectors = (
            rng.normal(size=(built.shape[1],) * 2),
            rng.normal(size=(5, built.shape[1])),
        )
        operations = [
            lambda x: pickle.loads(pickle.dumps(x)),
            lambda x: x[w > 1.5][3:9, -1],
            lambda x: x @ vectors[0],
            lambda x: w @ (x * w[:, None]),
            lambda x: arrays.shifted(x, vectors[0]) - 1,
            lambda x: arrays.gram(x * w[:, None], w, x @ square),
            lambda x: arrays.gram(x, w, w[:, None]),
            lambda x: arrays.group_sums(arrays.mapped_rows(x, square, w), codes, 5),
            lambda x: arrays.squared_lengths(x, square),
            lambda x: arrays.row_dots(x, vectors, codes),
            lambda x: arrays.scattered(x, np.arange(rows) * 2, 2 * rows),
        ]
        for operation in operations:
            expected = operation(built)
            assert_allclose(np.asarray(operation(stored)), expected, 0, 1e-11 * abs(expected).max())
