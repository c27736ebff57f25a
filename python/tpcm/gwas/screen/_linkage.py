"""The correlations of many variants with a few."""

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.data._table import mean_filled
from tpcm.gwas.data._panel import Panel


def linkage(panel: Panel, others: Panel, samples: Array, run: _core.Run) -> Array:
    """(panel, others): absolute correlations over `samples`."""
    values = mean_filled(others.values(samples, run))
    weights = np.zeros((len(others), others.reader.n_samples), dtype=np.float32)
    weights[:, samples] = (values - values.mean(axis=0)).T
    # Rounding keeps the order of equally linked variants the same whichever allele a file counts.
    return np.asarray(np.abs(panel.scores(weights, run) / (others.sd * len(samples))).round(5))
