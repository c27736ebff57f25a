"""Results change only on purpose. The other tests say whether they are right."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.pins.cases import PINS, cases


@pytest.mark.parametrize("name", cases())
def test_results_are_as_pinned(name):
    pinned, found = json.loads(PINS.read_text())[name], cases()[name]()
    assert list(found.pop("status")) == pinned["status"].split()
    for column, values in found.items():
        expected = np.array(pinned[column].split(), dtype=float)
        # The HMMs run in single precision, and each instruction set rounds in its own way.
        assert_allclose(values, expected, rtol=1e-3, atol=2e-3 if column == "statistics" else 1e-5)
