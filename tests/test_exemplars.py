"""Copies of a row are one exemplar."""

import numpy as np

from torchdeem import DEEM, metrics


def test_copies_give_way_to_the_next_nearest_rows():
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(60, 7)) + 8 * (np.arange(60) % 2)[:, None]).astype("f4")
    model = DEEM(2, random_state=0).fit(X)
    expected = metrics.exemplars(model, X, 4)
    repeated = np.r_[X, X[expected[:, 0]].repeat(9, 0)]
    np.testing.assert_array_equal(metrics.exemplars(model, repeated, 4), expected)
