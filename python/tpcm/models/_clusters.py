"""The haplotype-cluster model of Scheet and Stephens (2006), which fastPHASE fits."""

import os
from typing import Any, ClassVar, Self

import numpy as np

from tpcm import _core
from tpcm._core import MAX_GENOTYPE_STATES, MAX_STATES
from tpcm.data._checks import Array, check_count
from tpcm.data._genotype_codes import warn_of_centred_calls
from tpcm.data._table import Table
from tpcm.models._base import parameter
from tpcm.models._fastphase import read_fastphase
from tpcm.models._hmm import HiddenMarkovModel
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._threads import Seed, make_rng

_FIRST_JUMP_PROB = 0.01  # where EM starts
_MAX_BATCH_PASSES = 10
_MAX_BATCHES = 32  # in one pass


class ClusterModel(HiddenMarkovModel):
    _kind: ClassVar[_core.HmmKind]
    _ploidy: ClassVar[int]
    _max_clusters: ClassVar[int]

    def __init__(
        self,
        n_clusters: int = 12,
        max_iter: int = 25,
        tol: float = 1e-4,
        random_state: Seed = None,
        n_jobs: int | None = None,
        *,
        shrinkage: float = 0.1,
        batch_size: int | None = 64,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.shrinkage = shrinkage
        self.batch_size = batch_size
        self.verbose = verbose

    @classmethod
    def from_parameters(cls, allele_freq: Any, cluster_weights: Any, jump_prob: Any) -> Self:
        """Make a fitted model from its parameters.

        Parameters
        ----------
        allele_freq : array-like of shape (n_features, n_clusters)
            Each cluster's chance of allele 1 at each site.
        cluster_weights : array-like of shape (n_features, n_clusters)
            The chances with which a haplotype that jumps before a site takes each cluster.
        jump_prob : array-like of shape (n_features,)
            The chance of a jump before each site. At the first site there always is one.

        Returns
        -------
        self
            The fitted model.
        """
        model = cls()
        model._restore(allele_freq, cluster_weights, jump_prob)
        model.n_clusters = model.allele_freq_.shape[1]
        return model

    @classmethod
    def from_fastphase(cls, prefix: str | os.PathLike[str]) -> Self:
        """Read a model that fastPHASE fitted. With several random starts, the first is taken.

        Parameters
        ----------
        prefix : path
            As in `fastPHASE -Pp -o PREFIX`.

        Returns
        -------
        self
            The fitted model.
        """
        return cls.from_parameters(*read_fastphase(os.fspath(prefix)))

    def _state(self) -> dict[str, Array]:
        return {
            "allele_freq": self.allele_freq_,
            "cluster_weights": self.cluster_weights_,
            "jump_prob": self.jump_prob_,
        }

    def _restore(self, allele_freq: Any, cluster_weights: Any, jump_prob: Any) -> None:
        self.allele_freq_ = parameter("allele_freq", allele_freq, 2)
        self.cluster_weights_ = parameter("cluster_weights", cluster_weights, 2)
        self.jump_prob_ = parameter("jump_prob", jump_prob, 1)
        shape = self.allele_freq_.shape
        if self.cluster_weights_.shape != shape or len(self.jump_prob_) != shape[0]:
            raise ValueError(
                f"allele_freq has shape {shape}, so cluster_weights must have too and jump_prob {shape[:1]}, "
                f"but theirs are {self.cluster_weights_.shape} and {self.jump_prob_.shape}"
            )
        check_count("the number of clusters", shape[1], 1, self._max_clusters)
        self._hmm().check(shape[0])
        self.n_features_in_ = shape[0]

    @property
    def _alphabet(self) -> int:
        return self._ploidy + 1

    def _hmm(self) -> _core.Hmm:
        return _core.Hmm.clusters(self._kind, self.allele_freq_, self.cluster_weights_, self.jump_prob_)

    def _rules_out_codes(self) -> bool:
        return bool(self.allele_freq_.min() == 0 or self.allele_freq_.max() == 1)

    def _fit(self, table: Table) -> None:
        n, p = table.values.shape
        K = check_count("n_clusters", self.n_clusters, 1, self._max_clusters)
        rng = make_rng(self.random_state)
        # Mini-batches need the rows in no particular order.
        order = rng.permutation(n)
        codes = self._training_codes(table.values, self._alphabet, order)
        if self._ploidy == 2 and codes.largest == 1:
            warn_of_centred_calls(table.values)
        # Each cluster starts near one row, which keeps its label consistent along the chromosome.
        seeds = table.values[np.resize(order, K)].T / self._ploidy
        seeds = np.where(seeds >= 0, seeds, 0.5)
        freq = 0.5 + 0.5 * (seeds - 0.5) + rng.uniform(-0.1, 0.1, size=(p, K))
        start = _core.Hmm.clusters(self._kind, freq, np.full((p, K), 1 / K), np.full(p, _FIRST_JUMP_PROB))
        if self.batch_size is None:
            fitted = self._train(start, codes)
        else:
            # Small batches move fast; the last passes use all rows at once, to settle.
            passes = min(max(1, check_count("max_iter", self.max_iter) * 2 // 3), _MAX_BATCH_PASSES)
            rows = max(check_count("batch_size", self.batch_size), n // _MAX_BATCHES)
            fitted = self._train(start, codes, batch_passes=passes, batch_rows=rows)
        self.allele_freq_ = fitted.allele_freq.reshape(p, K)
        self.cluster_weights_ = fitted.cluster_weights.reshape(p, K)
        self.jump_prob_ = fitted.jump


@fill_doc
class HaplotypeHMM(ClusterModel):
    """Phased haplotypes, coded 0 and 1, as mosaics of ancestral clusters. NaN or a negative integer is missing.

    Parameters
    ----------
    $cluster_model
    """

    _kind, _ploidy, _max_clusters = _core.HmmKind.haplotype, 1, MAX_STATES


@fill_doc
class GenotypeHMM(ClusterModel):
    """Unphased genotypes, coded 0, 1 and 2: the sum of two independent chains of `HaplotypeHMM`.

    Parameters
    ----------
    $cluster_model
    """

    _kind, _ploidy, _max_clusters = _core.HmmKind.genotype, 2, MAX_GENOTYPE_STATES
