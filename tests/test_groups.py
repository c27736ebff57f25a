import numpy as np
from numpy.testing import assert_array_equal

import tpcm


def test_by_distance():
    labels = tpcm.groups_by_distance([1, 99, 100, 250, 1, 120], 100, list("111122"))
    assert_array_equal(labels, [0, 0, 1, 2, 3, 4])


def test_by_ld():
    rng = np.random.default_rng(0)
    # The third column is unlinked, but lies between two linked ones.
    X = rng.normal(size=(500, 4))[:, [0, 0, 3, 0, 1, 2, 2]] + 0.2 * rng.normal(size=(500, 7))
    assert_array_equal(tpcm.groups_by_ld(X), [0, 0, 0, 0, 1, 2, 2])
    assert np.bincount(tpcm.groups_by_ld(X, max_size=2)).max() == 2
    assert_array_equal(tpcm.groups_by_ld(X[:, :1]), [0])
