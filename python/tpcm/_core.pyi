from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any, NamedTuple

from numpy.typing import NDArray

from tpcm.models._laws import Query
from tpcm.towers._nodes import Ensemble

_Array = NDArray[Any]
_Indices = Sequence[int] | _Array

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
    def __init__(self, ensemble: Ensemble, run: Run) -> None: ...
    def cuts(self, feature: int) -> _Array: ...
    def predict(self, x: _Array, run: Run) -> _Array: ...
    def tower(self, x: _Array, laws: list[FeatureLaw], run: Run) -> _Array: ...
    def changes(self, x: _Array, features: _Indices, points: Sequence[_Array], run: Run) -> list[_Array]: ...

class OutcomeKind(Enum):
    quantitative = 0
    two_classes = 1

class Pooling(Enum):
    none = 0
    crossed = 1
    cyclic = 2

class Tail(Enum):
    auto = 0
    normal = 1
    saddlepoint = 2

class Status(Enum):
    tested = 0
    unused = 1
    collinear = 2
    no_residual = 3

class CorrelationThreshold:
    def __init__(self, least: float, standard_errors: float, /) -> None: ...
    def at(self, rows: int, /) -> float: ...

class Policy:
    # policy.hpp has all fields. Python reads these.
    shared_share: float
    max_shared: int
    max_screened: int
    max_proxies: int
    max_candidates: int
    max_scale_proxies: int
    xi_correlation: float
    max_paired: int
    y_score: float
    chance_margin: float
    hinge_quantile: float
    y_waits: bool
    regress_on_tower: bool
    spare_genotypes: bool
    close_proxy: CorrelationThreshold

class Variables:
    def __init__(self, values: _Array, ids: _Array, imputed: _Array) -> None: ...

class Conditioning:
    def __init__(self, covariates: _Array, inputs: Variables, strength: _Array) -> None: ...

class TestOptions:
    def __init__(self, adjust: bool, pooling: Pooling, tail: Tail, policy: Policy) -> None: ...

class Hypothesis:
    def __init__(self, group: list[int], used: list[int]) -> None: ...

class TestResult(NamedTuple):
    statistic: float
    estimate: float
    standard_error: float
    xi_variance: float
    saddlepoint: bool
    rows: int
    gappiest_proxy: int
    slope_error: float
    status: Status

class TestStep:
    def __init__(
        self,
        y: _Array,
        kind: OutcomeKind,
        row_groups: _Array,
        given: Conditioning,
        options: TestOptions,
        run: Run,
    ) -> None: ...
    def run(
        self, block: Variables, hypotheses: list[Hypothesis], means: _Array, xi: _Array, run: Run
    ) -> list[TestResult]: ...
    def unadjusted_factors(self) -> list[int]: ...

class Guarded(NamedTuple):
    determined: bool
    skipped_rows: list[int]

class Exceedances:
    count: int
    draws: int

def guard(
    block: Variables, covariates: _Array, hypotheses: list[Hypothesis], policy: Policy, run: Run
) -> list[Guarded]: ...
def resample_losses(
    changes: _Array, masses: _Array, draws: int, stop_at: int, seed: int, run: Run
) -> Exceedances: ...
def loss_statistic(changes: _Array, masses: _Array, tail: Tail, run: Run) -> float: ...
def unpack(packed: _Array, n: int, samples: _Indices, run: Run) -> _Array: ...
def subset(packed: _Array, n: int, samples: _Indices, run: Run) -> _Array: ...
def count_genotypes(packed: _Array, n: int, samples: _Indices, run: Run) -> _Array: ...
def table_scores(packed: _Array, table: _Array, weights: _Array, run: Run) -> _Array: ...
def missing_products(packed: _Array, columns: _Array, run: Run) -> _Array: ...
def class_scores(counts: _Array, weights: _Array, risks: _Array, sums: _Array) -> _Array: ...

class Relatives(NamedTuple):
    first: _Array
    second: _Array
    kinship: _Array

def find_relatives(
    packed: _Array, n: int, samples: _Indices, least: tuple[float, float, float], run: Run
) -> Relatives: ...

class LassoFit:
    beta: _Array
    residual: _Array
    converged: bool

class Standardised:
    def __init__(self, packed: _Array, samples: int, centre: _Array, scale: _Array) -> None: ...
    def scores(self, weights: _Array, run: Run) -> _Array: ...
    def linear_predictor(self, beta: _Array, run: Run) -> _Array: ...
    def lasso(self, covariates: _Array, y: _Array, penalty: float, start: _Array, run: Run) -> LassoFit: ...

class Panel:
    def __init__(
        self,
        read: Callable[[_Array], _Array],
        n_samples: int,
        has_dosages: bool,
        mean: _Array,
        sd: _Array,
        block: int,
    ) -> None: ...

class Cohort:
    def __init__(
        self,
        samples: _Array,
        y: _Array,
        kind: OutcomeKind,
        row_groups: _Array,
        covariates: _Array,
        basis: _Array,
    ) -> None: ...

class Columns:
    @staticmethod
    def of_calls(packed: _Array, n: int, samples: _Indices, flipped: _Array, run: Run, /) -> Columns: ...
    @staticmethod
    def of_dosages(dosages: _Array, samples: _Indices, flipped: _Array, run: Run, /) -> Columns: ...
    def has_gaps(self) -> bool: ...
    def impute(self, weights: _Array, centre: _Array, run: Run, /) -> None: ...
    def with_bends(self, which: _Indices, run: Run, /) -> Columns: ...
    def gram(self, which: _Indices, run: Run, /) -> _Array: ...
    def scores(self, which: _Indices, vectors: _Array, run: Run, /) -> _Array: ...
    def add_combined(self, weights: _Array, out: _Array, run: Run, /) -> None: ...
    def bend_sums(self, which: _Indices, vector: _Array, run: Run, /) -> _Array: ...
    def columns(self, which: _Indices, filled: bool, run: Run, /) -> _Array: ...

class LocusSums:
    def __init__(
        self, gram: _Array, on_covariates: _Array, with_y: _Array, residual: _Array, left: _Array
    ) -> None: ...

class LocusHypothesis:
    def __init__(self, group: list[int], own: list[int], given: list[int]) -> None: ...

class Factors:
    def __init__(self, paired: list[int], bent: list[int]) -> None: ...

class SharedStep:
    def __init__(
        self,
        y: _Array,
        kind: OutcomeKind,
        row_groups: _Indices,
        covariates: _Array,
        basis: _Array,
        options: TestOptions,
        screening_rows: int,
        run: Run,
        /,
    ) -> None: ...
    def run(
        self,
        x: Columns,
        sums: LocusSums,
        factors: Factors,
        hypotheses: list[LocusHypothesis],
        weights: _Array,
        run: Run,
        /,
    ) -> list[TestResult]: ...

class DosageTally(NamedTuple):
    calls: _Array
    sums: _Array

class DosageLassoFit(NamedTuple):
    beta: _Array
    residual: _Array
    converged: bool

class StandardisedDosages:
    def __init__(self, dosages: _Array, centre: _Array, scale: _Array) -> None: ...
    def scores(self, weights: _Array, run: Run) -> _Array: ...
    def linear_predictor(self, beta: _Array, run: Run) -> _Array: ...
    def lasso(
        self, covariates: _Array, y: _Array, penalty: float, start: _Array, run: Run
    ) -> DosageLassoFit: ...

def encode_dosages(counts: _Array, run: Run) -> _Array: ...
def decode_dosages(dosages: _Array, samples: _Indices, run: Run) -> _Array: ...
def pack_dosages(dosages: _Array, run: Run) -> _Array: ...
def tally_dosages(dosages: _Array, samples: _Indices, run: Run) -> DosageTally: ...
def hardy_weinberg(counts: _Array, mid_p: bool, enough: float, run: Run) -> _Array: ...

class VcfLine(NamedTuple):
    alleles: _Array
    values: _Array
    n_samples: int
    complete: bool
    ploidy: int
    n_values: int

def read_vcf_samples(text: bytes, samples: int, call_field: int, value_field: int, width: int) -> VcfLine: ...
