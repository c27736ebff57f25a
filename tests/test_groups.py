import numpy as np
import pandas as pd
import pytest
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


def test_a_series_with_names_is_never_read_by_position():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=list("abc"))

    def names(X, groups):
        return (
            tpcm.TowerPCM(lambda x: np.sum(x, axis=1), groups=groups)
            .fit(X, np.arange(60))
            .result_.names.tolist()
        )

    assert names(X, pd.Series({"c": 3, "b": 2, "a": 1})) == names(X, pd.Series([1, 2, 3])) == [1, 2, 3]
    assert names(X.to_numpy(), pd.Series({"c": 3, "b": 2, "a": 1})) == [3, 2, 1]
    for index in ("cBa", "CBA"):
        with pytest.raises(ValueError, match="no label for column"):
            names(X, pd.Series([3, 2, 1], index=list(index)))
