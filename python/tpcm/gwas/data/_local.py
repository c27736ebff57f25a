"""Reads a few hundred variants into memory, as counts of the rarer allele, for the core to multiply."""

from collections.abc import Iterator

import numpy as np

from tpcm import _core
from tpcm._checks import Array
from tpcm.gwas._algebra import inverse
from tpcm.gwas.data._panel import HELD_BYTES, Panel
from tpcm.inference._policy import policy
from tpcm.io import as_dosages

# The core's work on the gaps of calls grows as the square of their share. Beyond this, dosages are quicker.
_FEW_GAPS = 0.05
_PROBED = 32  # variants, which show that share
_BYTES_AT_ONCE = 2**25
_NO_WEIGHTS = np.empty((0, 0))


def _has_few_gaps(packed: Array, n_samples: int, samples: Array, run: _core.Run) -> bool:
    some = packed[:: 1 + len(packed) // _PROBED]
    return bool(_core.count_genotypes(some, n_samples, samples, run)[:, 3].mean() < _FEW_GAPS * len(samples))


def _read(panel: Panel, samples: Array, run: _core.Run) -> _core.Columns:
    n, rows = panel.reader.n_samples, np.arange(len(samples))
    if panel.has_dosages and len(panel) * panel.reader.row_bytes <= HELD_BYTES:
        return _core.Columns.of_dosages(panel.stored(), samples, panel.flipped, run)
    if panel.has_dosages:
        return _core.Columns.of_dosages(panel.subset(samples, run), rows, panel.flipped, run)
    packed = panel.stored()
    if _has_few_gaps(packed, n, samples, run):
        return _core.Columns.of_calls(packed, n, samples, panel.flipped, run)
    dosages = np.empty((len(panel), len(samples)), np.uint16)
    for first in range(0, len(panel), _PROBED):
        part = slice(first, first + _PROBED)
        dosages[part] = as_dosages(_core.subset(packed[part], n, samples, run), len(samples))
    return _core.Columns.of_dosages(dosages, rows, panel.flipped, run)


def row_parts(panel: Panel, samples: Array, run: _core.Run) -> Iterator[slice]:
    """Runs of rows that are small enough to read: a call takes two bits, unless it is read as a dosage."""
    most_calls, most_dosages = 4 * _BYTES_AT_ONCE // len(panel), _BYTES_AT_ONCE // 2 // len(panel)
    for first in range(0, len(samples), most_calls):
        own = samples[first : first + most_calls]
        is_packed = not panel.has_dosages and _has_few_gaps(panel.stored(), panel.reader.n_samples, own, run)
        step, end = most_calls if is_packed else most_dosages, first + len(own)
        yield from (slice(start, min(start + step, end)) for start in range(first, end, step))


def read_mean_filled(panel: Panel, samples: Array, run: _core.Run) -> _core.Columns:
    local = _read(panel, samples, run)
    local.impute(_NO_WEIGHTS, panel.rarer_mean, run)
    return local


def read_imputed(panel: Panel, samples: Array, run: _core.Run) -> _core.Columns:
    """Each missing entry is its linear prediction from the rest of its row."""
    panel = panel.in_memory()
    local = _read(panel, samples, run)
    if not local.has_gaps():
        return local
    few, centre = samples[:: max(1, len(samples) // policy.locus.imputing_rows)], panel.rarer_mean
    sample, columns = read_mean_filled(panel, few, run), np.arange(len(panel))
    sums = sample.scores(columns, np.ones((len(few), 1)), run)[:, 0]
    gram = sample.gram(columns, run) - np.outer(sums, centre) - np.outer(centre, sums - len(few) * centre)
    ridge = policy.genome.dosage_ridge * len(panel) / len(few)
    np.fill_diagonal(gram, np.maximum(np.diag(gram), 1) * (1 + ridge) + 1)
    precision = inverse(gram)
    local.impute(np.eye(len(panel)) - precision / np.diag(precision)[:, None], centre, run)
    return local
