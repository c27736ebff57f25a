"""The correlations of many variants with a few."""

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm._data import mean_filled
from tpcm.gwas.data._panel import Panel, blocks_of
from tpcm.inference._policy import policy

# Samples are thinned in runs that fill whole lines of the cache.
_RUN = 256
_LEAST_STEP = 4  # a smaller one saves less than the second look at the closest costs


def _centred(others: Panel, samples: Array, run: _core.Run) -> Array:
    """(others, all samples), and zero outside `samples`."""
    values = mean_filled(others.values(samples, run))
    weights = np.zeros((len(others), others.reader.n_samples), dtype=np.float32)
    weights[:, samples] = (values - values.mean(axis=0)).T
    return weights


def _as_correlations(scores: Array) -> Array:
    # Rounding keeps the order of equally linked variants the same whichever allele a file counts.
    return np.asarray(np.abs(scores).round(5))


def linkage(panel: Panel, others: Panel, samples: Array, run: _core.Run) -> Array:
    """(panel, others): absolute correlations over `samples`."""
    return _as_correlations(panel.scores(_centred(others, samples, run), run) / (others.sd * len(samples)))


def _thinned(rows: Array, step: int, n_runs: int, width: int) -> Array:
    """Of each row's runs of this width, the first of every `step`."""
    spans = rows[:, : n_runs * step * width].reshape(len(rows), n_runs, step * width)
    return spans[:, :, :width].reshape(len(rows), -1)


class Probes:
    """A few variants on just enough of the samples to rank their proxies roughly, and to tell those from chance."""

    def __init__(self, variants: Panel, samples: Array, run: _core.Run) -> None:
        rules, squares = policy.locus, len(samples) * variants.sd**2
        self._run, self._sd, self._squares = run, variants.sd, squares
        self._whole = self._few = _centred(variants, samples, run)
        self._step = int(min(len(samples) // rules.screening_rows, squares.min() // rules.screening_carriers))
        self._n_runs = self._whole.shape[1] // (self._step * _RUN) if self._step >= _LEAST_STEP else 0
        if self._n_runs:
            self._few = _thinned(self._whole, self._step, self._n_runs, _RUN)
        self._few_squares = np.einsum("ki,ki->k", self._few, self._few)
        # In a sorted file, the carriers may all lie between the runs.
        self.are_thinned = bool(self._n_runs and (self._few_squares > squares / self._step / 2).all())

    def exact_linkage(self, panel: Panel, which: slice = slice(None)) -> Array:
        """(panel, probes): absolute correlations over all the samples."""
        return _as_correlations(
            panel.scores(self._whole[which], self._run) * (self._sd / self._squares)[which]
        )

    def linkage(self, panel: Panel, which: slice = slice(None)) -> Array:
        """The same on just enough of them. It comes from the slopes on the probes, so a copy gets 1 on any."""
        if not self.are_thinned or not len(panel):
            return self.exact_linkage(panel, which)
        width, parts = _RUN if panel.has_dosages else _RUN // 4, []
        for part in map(panel.take, blocks_of(panel)):
            few = part.standardised(
                _thinned(part.stored(), self._step, self._n_runs, width), self._few.shape[1]
            )
            parts.append(few.scores(self._few[which], self._run))
        return _as_correlations(np.vstack(parts) * (self._sd / self._few_squares)[which])
