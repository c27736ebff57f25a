from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any, NamedTuple

from numpy.typing import NDArray

from tpcm.models._laws import Query
from tpcm.towers._nodes import Ensemble

_Array = NDArray[Any]
_Indices = Sequence[int] | _Array
_Pairs = Sequence[tuple[_Indices, _Indices]]

MAX_STATES: int
MAX_GENOTYPE_STATES: int
MAX_SYMBOLS: int
MAX_DENSE: int

class Simd(Enum):
    automatic = 0
    baseline = 1
    avx2 = 2
    avx512 = 3

class BuildInfo(NamedTuple):
    compiler: str
    eigen: str
    openmp: int  # the version's date, or 0
    simd: Simd
    simd_available: list[Simd]

class Run:
    def __init__(self, threads: int, simd: Simd, progress: Callable[[int, int], None] | None) -> None: ...

def default_threads() -> int: ...
def release_threads() -> None: ...
def build_info() -> BuildInfo: ...

class Codes:
    largest: int
    def __init__(self, x: _Array, alphabet: int, rows: _Indices, run: Run) -> None: ...

class HmmKind(Enum):
    discrete = 0
    haplotype = 1
    genotype = 2

class Fit(NamedTuple):
    model: Hmm
    log_likelihoods: _Array

class Hmm:
    # Flat copies, in row-major order; those of the other kinds of model are empty.
    start: _Array
    transition: _Array
    emission: _Array
    allele_freq: _Array
    cluster_weights: _Array
    jump: _Array
    @staticmethod
    def discrete(start: _Array, transition: _Array, emission: _Array, /) -> Hmm: ...
    @staticmethod
    def clusters(kind: HmmKind, allele_freq: _Array, cluster_weights: _Array, jump: _Array, /) -> Hmm: ...
    def check(self, sites: int) -> None: ...
    def fit(
        self,
        x: Codes,
        run: Run,
        *,
        max_passes: int = ...,
        tolerance: float = ...,
        shrinkage: float = ...,
        batch_passes: int = ...,
        batch_rows: int = ...,
    ) -> Fit: ...
    def log_likelihood(self, x: Codes, run: Run) -> _Array: ...
    def posteriors(self, x: Codes, run: Run) -> _Array: ...
    def conditionals(self, x: Codes, queries: Sequence[Query], run: Run) -> _Array: ...
    def conditional_means(self, x: Codes, queries: Sequence[Query], run: Run) -> _Array: ...
    def resample(self, x: Codes, query: Query, draws: int, seed: int, run: Run) -> _Array: ...
    def sample(self, rows: int, sites: int, seed: int, run: Run) -> _Array: ...
    def knockoffs(self, x: Codes, seed: int, run: Run) -> _Array: ...

class Moments(NamedTuple):
    means: _Array
    variances: _Array

class BlockMoments(NamedTuple):
    means: _Array
    covariances: _Array

class Gaussian:
    def __init__(self, mean: _Array, precision: _Array, banded: bool) -> None: ...
    def moments(self, x: _Array, groups: Sequence[_Indices], run: Run) -> Moments: ...
    def block(self, x: _Array, group: _Indices, shared: bool, run: Run) -> BlockMoments: ...
    def resample(self, x: _Array, group: _Indices, draws: int, seed: int, run: Run) -> _Array: ...

class Link(Enum):
    identity = 0
    logistic = 1
    exp = 2

class FeatureLaw:
    @staticmethod
    def table(feature: int, values: _Array, masses: _Array, /) -> FeatureLaw: ...
    @staticmethod
    def normal(feature: int, mean: _Array, sd: _Array, latent_cuts: _Array, /) -> FeatureLaw: ...

class Forest:
    def __init__(self, ensemble: Ensemble) -> None: ...
    def cuts(self, feature: int) -> _Array: ...
    def predict(self, x: _Array, run: Run) -> _Array: ...
    def tower(self, x: _Array, laws: list[FeatureLaw], run: Run) -> _Array: ...
    def changes(self, x: _Array, features: _Indices, points: Sequence[_Array], run: Run) -> list[_Array]: ...

class ResidualTest:
    def __init__(self, y: _Array, shared: _Array, covariates: int, run: Run) -> None: ...
    def run(
        self, means: _Array, xi: _Array, designs: _Pairs, pool: _Array, adjust: str, tail: str, run: Run
    ) -> _Array: ...

def correlations(x: _Array, columns: _Indices, run: Run) -> _Array: ...
def resample_losses(
    changes: _Array, masses: _Array, draws: int, stop_at: int, seed: int, run: Run
) -> tuple[int, int]: ...
def loss_statistic(changes: _Array, masses: _Array, tail: str, run: Run) -> float: ...
def unpack(packed: _Array, n: int, samples: _Indices, run: Run) -> _Array: ...
def subset(packed: _Array, n: int, samples: _Indices, run: Run) -> _Array: ...
def count_genotypes(packed: _Array, n: int, samples: _Indices, run: Run) -> _Array: ...
def scores(packed: _Array, n: int, centre: _Array, scale: _Array, weights: _Array, run: Run) -> _Array: ...
def linear_predictor(
    packed: _Array, n: int, centre: _Array, scale: _Array, beta: _Array, run: Run
) -> _Array: ...
def lasso(
    packed: _Array,
    n: int,
    centre: _Array,
    scale: _Array,
    covariates: _Array,
    y: _Array,
    penalty: float,
    start: _Array,
    run: Run,
) -> tuple[_Array, _Array]: ...
