"""Every tuning constant of the methods, with its reason.

Those of the test step are `policy.test`. They are set in the core's policy.hpp, so that C++ programs get them too.
"""

from dataclasses import dataclass, field

from tpcm import _core
from tpcm._core import CorrelationThreshold


@dataclass
class Advice:
    """When a result draws a warning."""

    few_rows: int = 50  # below this, the tails are not accurate
    few_row_groups: int = 30  # z cannot exceed the root of their number
    few_in_a_class: int = 20  # likewise; a split leaves about half of them to test
    little_left: float = 0.05  # a variable with less of its variance left is close to untestable alone
    lost_share: float = 0.25  # a column that takes more of the rows from other tests may be worth dropping
    gross_share: float = 0.5  # a row with more of y's variance can wreck the fitted models
    gross_rows: int = 100  # in fewer rows, an ordinary skewed y has such a row
    columns_per_row: float = 0.25  # past this, in-sample residuals are too small
    flat_share: float = 0.01  # predictions with less of a column's variance have no slope to report
    perfect_r2: float = 0.999  # measured data seldom have so little noise
    # A model that has seen the rows gives most of what it uses a p-value below this level, and beats the default
    # learners' R^2 by more than this. They are tried on at most so many rows, which keeps the check quick.
    leak_level: float = 0.01
    leak_r2: float = 0.2
    leak_rows: int = 2000


@dataclass
class Rivals:
    """The other methods' own constants."""

    # HRT stops at this many losses that are no larger than the observed one (Besag and Clifford 1991).
    hrt_stop: int = 50
    # It draws at least this many, and enough for a lone finding to reach this fraction of its threshold.
    hrt_draws: int = 999
    hrt_margin: int = 5
    # Its finding is in doubt if the adjustment takes z below the 5% point, and down by more than chance would.
    hrt_weak: float = 1.64
    hrt_gap: float = 1.25
    # The paper's simulations treat a column with at most this many values as discrete in PCM.
    pcm_values: int = 10
    # So many values of a group, each a pass of predictions, stand in for all of its values in PCM.
    pcm_references: int = 6
    # A knockoff is poor if its squared residuals and its column's differ by this factor, and beyond chance.
    knockoff_factor: float = 1.15
    knockoff_errors: float = 4
    # Those residuals are on so many other pairs, while the regression stays small for the rows.
    knockoff_pairs: int = 32
    knockoff_rows_per_pair: int = 20
    # The familywise level at which covariates count as predicting X: low, since that can stop a run.
    covariate_level: float = 0.001


@dataclass
class Omnibus:
    """What `TowerOmnibus` brings to the core, whose own constants are in omnibus.hpp and signals.hpp."""

    # A fold's learned direction is scaled up at most so much, so that the rounding in an unused variable stays small.
    max_fold_weight: float = 5
    # A law of X with more parameters for each entry of X knows its own rows too well, and is refitted without each
    # fold. With fewer, it understates what is left of a column by at most a few percent.
    parameters_per_entry: float = 0.02
    # A set's tower takes at most so many draws, whose noise costs its learned direction a tenth of its z.
    set_draws: int = 4
    # A larger set takes the learned direction of its first so many units, since joint draws grow dear.
    max_tower_units: int = 64
    coverage: float = 0.95  # of the slope's interval


@dataclass
class Outcomes:
    """Several classes, and survival."""

    # A forest can give a row's own class no chance, so each class gets this share of its frequency.
    class_floor: float = 0.02
    # A Cox model with more columns for its events fits their noise, and leaves residuals of too few rows.
    events_per_column: int = 5
    # Its slopes, of standardised columns, get this slight ridge: a flag with no event has no finite one.
    cox_ridge: float = 0.1
    # Its fit ends when the log-likelihood gains less than this, which leaves each score within 0.02 of zero.
    cox_gain: float = 1e-4
    cox_steps: int = 50
    # The model of censoring takes a column, or its bend, that goes with censoring by this many standard errors.
    censoring_score: float = 2.5
    bend_width: float = 2  # in standard deviations, as the omnibus test's is for a normal column
    # Strata of censoring number this power of the events. Each costs the information of a few events, and the bias
    # that they leave falls nearly as the square of their number: so both fade as the events grow.
    strata_exponent: float = 1 / 3


@dataclass
class Genome:
    """All that sets a genome-wide run apart from one in memory."""

    min_samples: int = 40  # fewer leave too few to fit a lasso and an HMM to
    # A variant's sum of squares about its mean. One carrier gives at least 0.5; dosages with less are noise.
    least_variation: float = 0.25
    train_size: float = 0.45  # of one split, as `TowerPCM`'s default
    folds: int = 5  # of the tests on all samples that need a regressor, as `TowerGCM`'s default
    # The marginal test of classes takes the saddlepoint tail from this |z| on, over so many strata of risk.
    saddlepoint_from: float = 2
    risk_strata: int = 16
    dosage_bins: int = (
        17  # across a variant's range: an eighth of an allele is fine enough for the tail's shape
    )
    # A window looks this many variants past its used ones for those in linkage with them.
    reach: int = 1000
    # A finding is compared with so many removed variants on each side: over 100 kb of the densest imputed panels.
    removed_reach: int = 5000
    # Its HMM takes the nearest variants on each side of a group, and the most correlated ones outside it.
    flank: int = 16
    linked: int = 24
    linkage: CorrelationThreshold = field(default_factory=lambda: CorrelationThreshold(0.05, 3))
    # The test of every variant moves along a chromosome in steps, with an overlap on each side.
    step: int = 128
    overlap: int = 48
    # There the shared regression is most of the work, so it is kept small.
    max_shared_for_all: int = 100
    # More rows barely improve an HMM, and the adjustment takes the rest. Fewer rows get more passes.
    hmm_rows: int = 2048
    hmm_passes: tuple[int, int] = (3, 10)
    # The ridge of the normal law of dosages, for each site per row. It keeps copies of a site apart, and fades with
    # more rows, since an imputed variant's neighbours leave little of it.
    dosage_ridge: float = 0.1
    # The default widths hold about this many variants: from a block of linkage to a locus.
    group_sizes: tuple[int, ...] = (5, 25, 125)
    # The lasso lets in about this many variants by chance, if none were linked. More cost power in the
    # correction for multiplicity, and fewer lose weak signals. With few variants it stops at `least_score`.
    chance_entries: int = 30
    least_score: float = 1.5
    # Its penalty follows the residual's scale down to this share of y's, so that an exact fit ends the path.
    least_noise: float = 0.05
    # The path also ends where the model grows too large to test.
    max_active: int = 2000
    rows_per_active: int = 5
    # A scan adds at most this many variants, whose scores reach this share of the penalty, to save later scans.
    screen: int = 2000
    screen_share: float = 0.8
    # Each step down the path is small enough for the last fit to be a good start.
    path_step: float = 0.85


@dataclass
class Relatives:
    """The search for close relatives."""

    # So many common variants give a kinship to about 0.012, which parts second-degree relatives from strangers.
    variants: int = 4096
    least_frequency: float = 0.1
    least_kinship: float = 2**-3.5  # KING's bound for the second degree
    # With fewer variants the bound rises, until so many pairs for each sample pass it by chance. Random pairs
    # show its spread.
    chance_pairs: float = 0.01
    strangers: int = 2000
    # A pair is dropped if its first variants, and then some more, are not so many standard errors above strangers'.
    # That spares 97% and then 99.9% of the pairs, and loses hardly any of the first degree.
    early_errors: tuple[float, float] = (2, 2.75)
    # A family may grow to this size, or to that which leaves so many of them; with fewer, no variance is known well.
    family: int = 10
    families: int = 100


@dataclass
class Background:
    """What the omnibus method takes out of y."""

    level: float = 0.05  # familywise, at which a variant is a clear association
    # The polygenic term is fitted if, among so many probes, the mean chi-square of distant pairs exceeds 1 by this
    # threshold. Its own standard error is the root of 2 / pairs.
    probes: int = 256
    inflation: CorrelationThreshold = field(default_factory=lambda: CorrelationThreshold(0.03, 6))
    # Its work grows as the square of the markers, and this many span ancestry and a laboratory stock's haplotypes.
    markers: int = 2048
    # The likelihood is flat enough near its peak for this grid.
    heritabilities: tuple[float, ...] = (0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85)


@dataclass
class Locus:
    """The omnibus method's leads, and the tests around each."""

    # A lead must be as strong as chance makes about so many variants, and so many more for each clear cause.
    chance_leads: float = 5
    chance_leads_per_cause: float = 0.5
    clump: float = 0.5  # a variant with a larger r^2 with a lead is its proxy, and leads no tests of its own
    # The leads in each run of so many places share their passes over the background and over the variants in reach,
    # up to so many at a time. Their common window is then at most a quarter wider than each one's own.
    shared_places: int = 500
    shared_leads: int = 12
    # A bend is sought if each call has so many carriers, and tested if its own |z| reaches the second number.
    bend_carriers: int = 3
    least_bend: float = 2.5
    # The lead's law is given its most correlated variants, beside the nearest. So many variants of about its own
    # marginal z are tried, wherever they lie.
    correlated: int = 128
    lookalikes: int = 200
    rows_per_predictor: int = 5  # each predictor costs a degree of freedom
    imputing_rows: int = 4096  # more barely improve a regression on a few hundred variants
    # The sets: the lead's closest proxies, down to an r^2, and then also all variants within so many places.
    set_sizes: tuple[int, ...] = (1, 2, 3, 4, 5, 7, 10, 15, 24, 40, 64, 96)
    least_linkage: float = 0.1
    stretches: tuple[int, ...] = (4, 8, 16, 32, 64)
    claimed: float = 0.3  # above this r^2, another signal's proxies stay out of them
    gain: float = 1.2  # a wider set is tested if it leaves this many times as much of the lead
    tested_alone: int = 4  # the lead and its closest proxies
    # The law takes out every neighbour's slope. So the adjustment needs only the bends of the closest few, and of
    # those whose heterozygotes stand out most; and the test step's constants of these names can spare work.
    offered_proxies: int = 4
    bent_suspects: int = 2
    max_proxies: int = 12
    max_candidates: int = 8
    xi_correlation: float = 0.05
    # Beyond the flank, no function of a clear cause with a lower r^2 with the lead can bias its tests.
    adjusted: float = 0.001
    # With more rows than this, a few regressors' leverage is negligible. So all loci share one test step, and the
    # candidates are screened once for each locus, with xi on so many rows, which show a correlation to 0.01.
    many_rows: int = 10_000
    screening_rows: int = 10_000
    # As many show a lead's proxies, if they hold so many of its carriers: one that is shared by chance adds 0.004.
    screening_carriers: int = 256
    # There y is fitted once to so many functions of the covariates, which leaves room for all that matter of a dozen.
    covariate_terms: int = 48
    # Enough to show in a QQ plot a variance that is off by half, while they take no longer than the leads.
    spot_checks: int = 100
    variants_per_spot_check: int = 100


@dataclass
class Signals:
    """How the omnibus method spends its level."""

    bend_share: float = 0.15  # most effects of variants are additive, and a dominant one has a slope too
    learned_share: float = 0.3  # of a user's regressor, if there is one
    fallback_share: float = 0.1  # of a lead's whole region, which few signals need
    # This share goes to the variants whose prediction from the others reaches this |z|.
    promising: float = 3.5
    promising_share: float = 0.75
    plotted: int = 10  # the strongest signals get a locus plot


@dataclass
class Policy:
    test: _core.Policy = field(default_factory=_core.Policy)
    advice: Advice = field(default_factory=Advice)
    rivals: Rivals = field(default_factory=Rivals)
    omnibus: Omnibus = field(default_factory=Omnibus)
    outcomes: Outcomes = field(default_factory=Outcomes)
    genome: Genome = field(default_factory=Genome)
    relatives: Relatives = field(default_factory=Relatives)
    background: Background = field(default_factory=Background)
    locus: Locus = field(default_factory=Locus)
    signals: Signals = field(default_factory=Signals)
    # The fewest rows in all, and in each part of a split, that leave a variance to estimate.
    min_rows: int = 10
    min_part: int = 4
    # A model of X that can only resample imputes by the mean of this many draws, which adds 3% of noise.
    imputing_draws: int = 32
    # With less of its variance left, the model of X determines a variable up to its single precision.
    determined_share: float = 1e-6


policy = Policy()
