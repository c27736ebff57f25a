"""A hidden Markov model with any transitions and any small alphabet."""

from typing import Any, Self

import numpy as np

from tpcm import _core
from tpcm._core import MAX_STATES, MAX_SYMBOLS
from tpcm.data._checks import Array, check_count
from tpcm.data._table import Table
from tpcm.models._base import parameter
from tpcm.models._hmm import HiddenMarkovModel
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._threads import Seed, make_rng, make_run, next_seed


@fill_doc
class DiscreteHMM(HiddenMarkovModel):
    """A hidden Markov chain along each row, which emits the codes 0, 1, ... NaN or a negative integer is missing.

    Parameters
    ----------
    n_states : int, default=5
        The number of hidden states.
    max_iter : int, default=100
        The most passes of Baum-Welch.
    tol : float, default=1e-6
        It stops once a pass gains less log-likelihood for each entry of X. 0 runs all passes.
    $random_state
    $n_jobs
    per_site : bool, default=False
        Fit parameters for each column, rather than one set for all.
    n_symbols : int, default=None
        The number of codes. None takes the largest in X plus one, and at least 2.
    shrinkage : float, default=0.5
        The weight, in rows, of the prior that keeps probabilities away from zero.
    $verbose

    Attributes
    ----------
    start_, transition_, emission_ : ndarray
        As in `from_parameters`.
    $em_passes
    """

    def __init__(
        self,
        n_states: int = 5,
        max_iter: int = 100,
        tol: float = 1e-6,
        random_state: Seed = None,
        n_jobs: int | None = None,
        *,
        per_site: bool = False,
        n_symbols: int | None = None,
        shrinkage: float = 0.5,
        verbose: bool = False,
    ) -> None:
        self.n_states = n_states
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.per_site = per_site
        self.n_symbols = n_symbols
        self.shrinkage = shrinkage
        self.verbose = verbose

    @classmethod
    def from_parameters(cls, start: Any, transition: Any, emission: Any, n_sites: int | None = None) -> Self:
        """Make a fitted model of K states, M symbols and p columns from its parameters.

        Parameters
        ----------
        start : array-like of shape (K,)
            The chance of each first state.
        transition : array-like of shape (K, K) or (p - 1, K, K)
            From each row's state to each column's.
        emission : array-like of shape (K, M) or (p, K, M)
            Each state's chance of each symbol.
        n_sites : int, default=None
            If all sites share both tables, the model fits X of any width, unless this fixes one.

        Returns
        -------
        self
            The fitted model.
        """
        model = cls()
        sites = 0 if n_sites is None else check_count("n_sites", n_sites)
        model._restore(start, transition, emission, sites)
        model.n_states, model.n_symbols = model.emission_.shape[-2:]
        model.per_site = max(model.transition_.ndim, model.emission_.ndim) == 3
        return model

    @fill_doc
    def sample(self, n: int, random_state: Seed = None, n_sites: int | None = None) -> Array:
        """Draw new rows.

        Parameters
        ----------
        n : int
            How many.
        $random_state
        n_sites : int, default=None
            Their length, where all sites share the parameters.

        Returns
        -------
        ndarray of shape (n, n_features)
            The rows.
        """
        if n_sites is None:
            return super().sample(n, random_state)
        self._check_fitted()
        shape = check_count("n", n, 0), check_count("n_sites", n_sites)
        return self._hmm().sample(*shape, next_seed(make_rng(random_state)), make_run(self.n_jobs))

    def _state(self) -> dict[str, Array]:
        return {
            "start": self.start_,
            "transition": self.transition_,
            "emission": self.emission_,
            "sites": np.array(self.n_features_in_ or 0),
        }

    def _restore(self, start: Any, transition: Any, emission: Any, sites: Any) -> None:
        self.start_ = parameter("start", start, 1)
        self.transition_ = parameter("transition", transition, 2, 3)
        self.emission_ = parameter("emission", emission, 2, 3)
        K = len(self.start_)
        if self.transition_.shape[-2:] != (K, K) or self.emission_.shape[-2] != K:
            raise ValueError(
                f"start has {K} states, so transition must end in shape ({K}, {K}) and emission in ({K}, M), "
                f"but their shapes are {self.transition_.shape} and {self.emission_.shape}"
            )
        widths = {int(parameter("sites", sites, 0))} - {0}  # 0 leaves the width open
        if self.transition_.ndim == 3:
            widths.add(len(self.transition_) + 1)
        if self.emission_.ndim == 3:
            widths.add(len(self.emission_))
        if len(widths) > 1:
            raise ValueError(
                f"the shapes of transition (p - 1, K, K) and emission (p, K, M) and n_sites disagree: p is {widths}"
            )
        p = check_count("the number of sites", widths.pop()) if widths else None
        self._hmm().check(p or 1)
        self.n_features_in_ = p

    @property
    def _alphabet(self) -> int:
        return self.emission_.shape[-1]

    def _hmm(self) -> _core.Hmm:
        return _core.Hmm.discrete(self.start_, self.transition_, self.emission_)

    def _rules_out_codes(self) -> bool:
        return bool((self.emission_ == 0).any())

    def _fit(self, table: Table) -> None:
        K, p = check_count("n_states", self.n_states, 1, MAX_STATES), table.values.shape[1]
        M = None if self.n_symbols is None else check_count("n_symbols", self.n_symbols, 1, MAX_SYMBOLS)
        codes = self._training_codes(table.values, M or MAX_SYMBOLS)
        M = M or max(2, codes.largest + 1)
        rng = make_rng(self.random_state)
        start = np.full(K, 1 / K)
        transition = 0.6 * np.eye(K) + 0.4 * rng.dirichlet(np.full(K, 4.0), size=K)
        # Each state starts with a favourite symbol, so that they do not begin alike.
        strength = rng.uniform(0.2, 0.8, size=(K, 1))
        favourites = np.eye(M)[np.arange(K) % M]
        emission = strength * favourites + (1 - strength) * rng.dirichlet(np.full(M, 4.0), size=K)
        if self.per_site:
            transition, emission = np.tile(transition, (p - 1, 1, 1)), np.tile(emission, (p, 1, 1))
        fitted = self._train(_core.Hmm.discrete(start, transition, emission), codes)
        self.start_ = fitted.start
        self.transition_ = fitted.transition.reshape(transition.shape)
        self.emission_ = fitted.emission.reshape(emission.shape)
