"""What the three hidden Markov models share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array, check_count, check_number
from tpcm.models._base import Model
from tpcm.models._laws import Conditionals, Law, Query, TableLaw
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._progress import pass_counter
from tpcm.runtime._threads import make_run, next_seed


def as_codes(values: Array, alphabet: int, run: _core.Run, rows: Any = ()) -> _core.Codes:
    if values.dtype == np.bool_:
        values = values.view(np.int8)
    elif values.dtype.kind in "iu" and values.dtype.itemsize < 4 and values.dtype != np.int8:
        values = values.astype(np.int32)
    return _core.Codes(values, alphabet, rows, run)


class ChainConditionals(Conditionals):
    def __init__(self, hmm: _core.Hmm, alphabet: int, values: Array, run: _core.Run) -> None:
        self._hmm, self._alphabet, self._run, self._n = hmm, alphabet, run, len(values)
        self._codes = as_codes(values, alphabet, run)

    def masses(self, queries: Sequence[Query]) -> Array:
        return self._hmm.conditionals(self._codes, queries, self._run).reshape(self._n, -1, self._alphabet)

    def laws(self, queries: Sequence[Query]) -> list[Law]:
        values = np.arange(self._alphabet, dtype=np.float64)
        return [TableLaw(values, masses) for masses in self.masses(queries).transpose(1, 0, 2)]

    def means(self, queries: Sequence[Query]) -> Array:
        return self._hmm.conditional_means(self._codes, queries, self._run)

    def draws(self, query: Query, n_draws: int, seed: int) -> Array:
        drawn = self._hmm.resample(self._codes, query, n_draws, seed, self._run)
        return drawn.reshape(n_draws, self._n, -1)

    def log_density(self) -> Array:
        return self._hmm.log_likelihood(self._codes, self._run)


class HiddenMarkovModel(Model):
    max_iter: int
    tol: float
    shrinkage: float
    verbose: bool

    @abstractmethod
    def _hmm(self) -> _core.Hmm: ...

    @property
    @abstractmethod
    def _alphabet(self) -> int: ...

    @abstractmethod
    def _rules_out_codes(self) -> bool:
        """Whether some emission has probability zero, so that a row can be impossible."""

    def _training_codes(self, values: Array, alphabet: int, rows: Any = ()) -> _core.Codes:
        codes = as_codes(values, alphabet, make_run(self.n_jobs), rows)
        if codes.largest < 0:
            raise ValueError("every entry of X is missing (NaN or negative), so there is nothing to fit")
        return codes

    def _train(
        self, start: _core.Hmm, codes: _core.Codes, *, batch_passes: int = 0, batch_rows: int = 1
    ) -> _core.Hmm:
        with pass_counter(self.verbose, type(self).__name__) as progress:
            fit = start.fit(
                codes,
                make_run(self.n_jobs, progress),
                max_passes=check_count("max_iter", self.max_iter),
                tolerance=check_number("tol", self.tol),
                shrinkage=check_number("shrinkage", self.shrinkage),
                batch_passes=batch_passes,
                batch_rows=batch_rows,
            )
        self.log_likelihoods_ = fit.log_likelihoods
        self.n_iter_ = len(fit.log_likelihoods)
        return fit.model

    def _condition(self, values: Array, run: _core.Run) -> ChainConditionals:
        return ChainConditionals(self._hmm(), self._alphabet, values, run)

    def _sample(self, n: int, rng: np.random.Generator) -> Array:
        if self.n_features_in_ is None:
            raise ValueError(
                "all sites share these parameters, so the number of columns is unknown; "
                "pass n_sites to from_parameters or to sample"
            )
        return self._hmm().sample(n, self.n_features_in_, next_seed(rng), make_run(self.n_jobs))

    def _knockoffs(self, values: Array, rng: np.random.Generator) -> Array:
        run = make_run(self.n_jobs)
        return self._hmm().knockoffs(as_codes(values, self._alphabet, run), next_seed(rng), run)

    @fill_doc
    def conditionals(self, X: Any) -> Array:
        """The distribution of each entry, given the rest of its row.

        Parameters
        ----------
        $model_X

        Returns
        -------
        ndarray of shape (n_samples, n_features, n_symbols)
            P(X_j = v | all other columns).
        """
        values = self._table(X).values
        singles = [Query(column, column) for column in np.arange(values.shape[1])[:, None]]
        return self._condition(values, make_run(self.n_jobs)).masses(singles)

    @fill_doc
    def posteriors(self, X: Any) -> Array:
        """The distribution of each hidden state, given the whole row.

        Parameters
        ----------
        $model_X

        Returns
        -------
        ndarray of shape (n_samples, n_features, n_states)
            For genotypes, that of one haplotype's cluster.
        """
        values, run = self._table(X).values, make_run(self.n_jobs)
        return self._hmm().posteriors(as_codes(values, self._alphabet, run), run).reshape(*values.shape, -1)
