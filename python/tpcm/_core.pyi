from collections.abc import Callable, Iterable, Sequence
from enum import Enum
from typing import Any, NamedTuple

from numpy.typing import NDArray

from tpcm.models._laws import Query
from tpcm.towers._nodes import Ensemble

_Array = NDArray[Any]
_Indices = Sequence[int] | _Array

DETERMINED: float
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
    def moments(self, x: _Array, queries: list[tuple[list[int], list[int]]], run: Run) -> Moments: ...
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
    def at(self, rows: int, /) -> float: ...

class Policy:
    # policy.hpp has all fields. Python reads these.
    shared_share: float
    max_shared: int
    regress_on_tower: bool
    close_proxy: CorrelationThreshold

class Variables:
    def __init__(self, values: _Array, ids: _Array, imputed: _Array) -> None: ...

class Conditioning:
    def __init__(self, covariates: _Array, inputs: Variables, strength: _Array) -> None: ...

class TestOptions:
    def __init__(self, adjust: bool, pooling: Pooling, tail: Tail, policy: Policy) -> None: ...

class Hypothesis:
    def __init__(self, group: list[int], used: list[int], xi_has_units_of_x: bool = False) -> None: ...

class TestResult(NamedTuple):
    statistic: float
    estimate: float
    standard_error: float
    xi_variance: float
    saddlepoint: bool
    rows: int
    gappiest_proxy: int
    slope_error: float
    linear_leftover: float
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

class Driver(Enum):
    none = 0
    slope = 1
    bend = 2
    learned = 3
    burden = 4
    variance_component = 5
    interaction = 6

class Correction(Enum):
    bh = 0
    by = 1
    holm = 2
    bonferroni = 3

class SetTest(NamedTuple):
    size: int
    neg_log10_p: float
    driver: Driver
    narrowing_level: float

class NestedTests(NamedTuple):
    lead: int
    members: list[int]
    sets: list[SetTest]
    is_clear: bool
    is_fallback: bool

class Signal(NamedTuple):
    lead: int
    members: _Array
    neg_log10_p: float
    driver: Driver
    distinct_neg_log10_p: float
    adjusted_p: float

def learn_weights(scores: _Array, are_related: bool, /) -> list[list[float]]: ...
def combine_directions(z: _Array, weights: _Array, /) -> tuple[float, int]: ...
def adjust_pvalues(pvalues: _Array, correction: Correction) -> _Array: ...
def select_signals(
    nested: list[NestedTests], variables: int, alpha: float, correction: Correction
) -> list[Signal]: ...

class Contrast:
    def __init__(
        self,
        y: _Array,
        kind: OutcomeKind,
        row_groups: _Array,
        rows: _Array,
        regresses_on_tower: bool,
        marginal_residual: _Array,
        weights: _Array,
        /,
    ) -> None: ...

class OmnibusOptions:
    def __init__(self, alpha: float, correction: Correction, tail: Tail, test: Policy, /) -> None: ...

class UnitTest(NamedTuple):
    neg_log10_p: float
    driver: Driver
    column: int
    contrast: int
    leftover: float
    learned: float
    gain: tuple[float, float, float]
    shape: tuple[list[float], list[float], list[float]]

class Withheld(Enum):
    diffuse = 0
    not_linear = 1
    many_classes = 2
    many_levels = 3

class CredibleSet(NamedTuple):
    signal: int
    members: _Array
    pips: _Array
    log_bayes_factors: _Array

def single_effects(
    gram: _Array, with_y: _Array, y_squares: float, freedom: float, count: int
) -> list[_Array]: ...

class OmnibusResult(NamedTuple):
    units: list[UnitTest]
    slopes: list[TestResult]
    nested: list[NestedTests]
    unadjusted_factors: list[int]
    signals: list[Signal]
    credible_sets: list[CredibleSet]
    withheld: dict[int, Withheld]

def omnibus(
    contrasts: list[Contrast],
    given: Conditioning,
    groups: list[list[int]],
    factors: dict[int, _Array],
    restated: list[int],
    towers: Callable[[list[list[int]]], list[tuple[_Array, _Array]]] | None,
    folds: int,
    law: Callable[[list[tuple[_Array, _Array]]], list[tuple[_Array, list[dict[str, _Array]]]]] | None,
    options: OmnibusOptions,
    run: Run,
    /,
) -> OmnibusResult: ...
def omnibus_test_policy(policy: Policy) -> Policy: ...
def learned_scale(folds: int) -> float: ...
def join_learned(
    tests: Iterable[Sequence[TestResult]], rows: list[int], variances: list[float], has_independent_rows: bool
) -> list[TestResult]: ...
def choose_shrinkage(z: _Array, run: Run) -> float: ...

class LeaveOneOutNormal:
    def __init__(self, z: _Array, shrinkage: float, run: Run) -> None: ...
    def residuals(
        self, n_rows: int, rows: _Array, queries: list[tuple[list[int], list[int]]], run: Run
    ) -> tuple[_Array, _Array, _Array]: ...

def law_means(law: dict[str, _Array], rows: int) -> _Array: ...

class SplineBasis(NamedTuple):
    low: float
    high: float
    knots: _Array
    coefficients: _Array

def spline_bases(x: _Array, n_knots: int, functions: int, run: Run) -> tuple[_Array, list[SplineBasis]]: ...
def fit_additive(
    designs: _Array, y: _Array, threshold: float, passes: int, run: Run
) -> tuple[_Array, _Array]: ...
def cross_validate_additive(
    designs: _Array, y: _Array, folds: _Array, threshold: float, passes: int, run: Run
) -> float: ...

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
    def scores(self, weights: _Array, run: Run) -> _Array: ...
    def predict(self, beta: _Array, run: Run) -> _Array: ...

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

class ScreenPolicy:
    least_score: float
    max_active: int
    rows_per_active: int
    added_per_scan: int
    markers: int
    gram_bytes: int
    held_blocks: int

screen_policy: ScreenPolicy
KINSHIP_LOOKS: tuple[int, int]

class LeastSquaresScan:
    def __init__(self, cohort: Cohort, y: _Array, n_samples: int) -> None: ...
    def test(self, block: Panel, stored: _Array, seen: _Array, run: Run) -> _Array: ...

class LogisticScan:
    def __init__(self, cohort: Cohort, n_samples: int, run: Run) -> None: ...
    def test(self, block: Panel, stored: _Array, run: Run) -> _Array: ...

def fit_risks(cohort: Cohort, run: Run) -> _Array: ...

class GenomeLasso(NamedTuple):
    places: _Array
    beta: _Array
    marginal: _Array
    scans: int
    converged: bool

class ScreenedLasso:
    def __init__(
        self, panel: Panel, samples: _Indices, y: _Array, basis: _Array, policy: ScreenPolicy, run: Run
    ) -> None: ...
    def weights(self) -> _Array: ...
    def refit(self, scores: _Array, run: Run) -> bool: ...
    def result(self, run: Run) -> GenomeLasso: ...

class PolygenicMarkers(NamedTuple):
    places: _Array
    xx: _Array

class BackgroundFit(NamedTuple):
    places: _Array
    n_clear: int
    beta: _Array
    inverse: _Array
    heritability: float

def find_markers(
    panel: Panel, contigs: _Array, reach: int, cohort: Cohort, policy: ScreenPolicy, run: Run
) -> PolygenicMarkers: ...
def fit_background(
    panel: Panel,
    cohort: Cohort,
    candidates: _Indices,
    markers: _Indices,
    marker_xx: _Array,
    policy: ScreenPolicy,
    run: Run,
) -> BackgroundFit: ...

class FamilySearch(NamedTuple):
    was_possible: bool
    is_crowded: bool
    least_kinship: float
    twins: int
    first_degree: int
    more_distant: int
    labels: _Array
    homes: _Array
    pairs: list[tuple[int, int, float]]

def find_families(
    packed: _Array,
    n: int,
    samples: _Indices,
    first: _Indices,
    second: _Indices,
    is_one_chromosome: bool,
    run: Run,
) -> FamilySearch: ...
def heterozygosity(
    packed: _Array, n: int, samples: _Indices, is_second_half: _Array, run: Run
) -> tuple[_Array, float]: ...
def evenly_spread(count: int, most: int) -> _Array: ...
def dense_algebra(operation: str, a: _Array, b: _Array, run: Run) -> _Array: ...
def neg_log10_student(t: float, freedom: float) -> float: ...
def row_runs(panel: Panel, samples: _Indices, most_bytes: int, run: Run) -> _Array: ...

class LocusPolicy:
    chance_leads: float
    least_score: float
    chance_bins: float
    reach: int
    correlated: int
    flank: int
    linked: int
    least_correlation: CorrelationThreshold
    imputing_ridge: float
    near_distance: int
    tolerated_shortfall: float
    possible_causes: int
    screening_rows: int
    max_candidates: int
    covariate_terms: int
    max_set: int

class Reason(Enum):
    not_distinct = 0
    determined = 1
    too_weak = 2
    overlaps = 3

class LevelTests(NamedTuple):
    statistics: _Array
    status: _Array  # the values of `Status`
    signs: _Array
    weights: _Array
    drivers: _Array  # the values of `Driver`

class Region(NamedTuple):
    neg_log10_p: float
    size: int
    neighbours: _Array
    linkage: _Array

class Unresolved(NamedTuple):
    place: int
    reason: Reason
    neg_log10_p: float

class GenomeFindings(NamedTuple):
    levels: list[LevelTests]
    slopes: _Array
    slope_errors: _Array
    lead_strength: _Array
    signals: list[Signal]
    regions: list[Region]
    unresolved: list[Unresolved]

class SignalEffects(NamedTuple):
    sets: list[CredibleSet]
    places: _Array
    pips: _Array
    lead_slope: float
    lead_error: float

class MixedModelFit(NamedTuple):
    heritability: float
    family_share: float
    weights: _Array
    information: _Array

class WindowMaxima(NamedTuple):
    leads: _Array
    observed: _Array
    permuted: _Array

def fit_mixed_model(markers: Panel, chromosomes: _Array, cohort: Cohort, run: Run) -> MixedModelFit: ...
def window_maxima(
    panel: Panel, cohort: Cohort, traits: _Array, first: _Array, end: _Array, permuted: _Array, run: Run
) -> WindowMaxima: ...

class LeadSlopes(NamedTuple):
    alone: float
    bins: list[float]
    region: float

def lead_slopes(packed: _Array) -> LeadSlopes: ...
def score_variants(
    block: Panel, samples: _Array, residuals: _Array, policy: LocusPolicy, run: Run
) -> _Array: ...

class Genome:
    def __init__(
        self,
        panel: Panel,
        contig: _Array,
        edges: list[_Array],
        cohort: Cohort,
        background: Any,
        background_panel: Panel,
        marginal_strength: _Array,
        has_learned: bool,
        options: TestOptions,
        policy: LocusPolicy,
        offset: _Array,
        run: Run,
        /,
    ) -> None: ...
    def scan_weights(self) -> _Array: ...
    def choose_leads(self, contig: int, active: _Array, scores: _Array, run: Run) -> list[int]: ...
    def choose_bins(self, width: int, slopes: _Array) -> list[int]: ...
    def test_leads(self, leads: list[int], are_spot_checks: bool, run: Run) -> list[_Array]: ...
    def test_bin(self, width: int, number: int, run: Run) -> _Array: ...
    def fine_map(self, signals: list[Signal], numbers: list[int], run: Run) -> list[SignalEffects]: ...
    def summarise(
        self,
        leads: list[_Array],
        bins: list[_Array],
        learned: list[tuple[_Array, _Array, _Array]],
        alpha: float,
        correction: Correction,
    ) -> GenomeFindings: ...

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
