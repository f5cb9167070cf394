import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from svyeff._base import arrays, joining, pieces, tall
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


@given(st.integers(0, 10**6), st.lists(st.integers(0, 7), min_size=1, max_size=5))
def test_sums_and_joins_stay_unbuilt_and_right(seed, picks):
    rng, rows = np.random.default_rng(seed), 60
    w, codes, z = rng.uniform(1, 2, rows), rng.integers(4, size=rows), rng.normal(size=(rows, 2))
    table, slopes = rng.normal(size=(4, 8)), rng.normal(size=(2, 8))
    grouped = (np.eye(4)[codes][:, :, None] * z[:, None]).reshape(rows, 8)
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(tall, "MIN_CELLS", 0)
        parts = [
            (joining.looked_up(table, codes), table[codes]),
            (joining.widened(z, slopes), z @ slopes),
            (joining.by_group(z, codes, 4), grouped),
        ]
        steps = [
            *(lambda x, k, part=part: x - part[k] for part in parts),
            lambda x, k: x * w[:, None],
            lambda x, k: 1 - x / table[0],
            lambda x, k: joining.side_by_side([x, z]) @ np.vstack([table, table, slopes]),
            lambda x, k: joining.stacked([x[:25], x[25:]]),
            lambda x, k: x[np.argsort(w)],
        ]
        ours, built = parts[seed % 3]
        for pick in picks:
            ours, built = steps[pick](ours, 0), steps[pick](built, 1)
        assert isinstance(ours, tall.Unbuilt)
        for operation in (
            np.asarray,
            lambda x: w @ x,
            lambda x: arrays.gram(x, w),
            lambda x: arrays.gram(x, None, parts[2][0]),
            lambda x: arrays.group_sums(x, codes[::-1], 4),
            lambda x: np.asarray(arrays.unit_sums(x, np.arange(rows) // 2, rows // 2)),
            lambda x: arrays.column_products(x),
            lambda x: np.asarray(pickle.loads(pickle.dumps(x))[:, 2:5]),
        ):
            expected = operation(built)
            assert_allclose(operation(ours), expected, 1e-9, 1e-9 * (1 + np.abs(expected).max()))
