"""Every tuning constant of the methods, with its reason.

`policy.test`, `policy.screen` and `policy.locus` are set in the core, each in a policy.hpp.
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
    few_values: int = 100  # in fewer rows, a proxy's correlation of 0.4 is not clear of chance
    gross_share: float = 0.5  # a row with more of y's variance can wreck the fitted models
    gross_rows: int = 100  # in fewer rows, an ordinary skewed y has such a row
    columns_per_row: float = 0.25  # past this, in-sample residuals are too small
    flat_share: float = 0.01  # predictions with less of a column's variance have no slope to report
    # A genomic inflation is high beyond the first number, plus the second over the root of the variants. That is
    # three standard errors, if every ten variants are as good as one.
    inflation: float = 1.2
    inflation_noise: float = 22
    perfect_r2: float = 0.999  # measured data seldom have so little noise
    # A model that has seen the rows gives most of what it uses a p-value below this level, and beats the default
    # learners' R^2 by more than this. They are tried on at most so many rows, which keeps the check quick.
    leak_level: float = 0.01
    leak_r2: float = 0.2
    leak_rows: int = 2000


@dataclass
class Dependence:
    """The search for dependent rows that the user did not name."""

    # Equal rows are copies if they are so many times as many as chance suggests. X may predict y well.
    copy_excess: float = 5
    # A column's residual must correlate with the row before by this z beyond the largest that chance gives, and y's
    # by this z.
    serial_margin: float = 2
    # A smaller inflation of the variance leaves a level of 0.05 below 0.07.
    least_inflation: float = 1.15
    missed_variance: float = 0.1  # the share that may lie across the edges of blocks
    serial_rows: int = 50_000  # the first so many show it
    serial_columns: int = 32  # and the most autocorrelated so many
    # Rows may be sorted by so many columns, each of whose steps go one way in this share. Any smooth effect of such
    # a column is taken out, by hinges at so many knots.
    sort_keys: int = 2
    sorted_share: float = 0.85
    key_knots: int = 8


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
    # A large table takes fewer, for about so many redrawn rows. With one draw the cost is three tenths.
    set_rows: int = 100_000
    # A larger set takes the learned direction of its first so many units, since joint draws grow dear.
    max_tower_units: int = 64
    coverage: float = 0.95  # of the slope's interval
    # A category with more levels is absorbed, since the work on indicators grows as the cube of their number. The
    # default models get its commonest so many levels, and as many of its strongest are tested singly.
    most_indicators: int = 64
    kept_levels: int = 8
    # A banded law leaves out at most so many of a set's columns, the nearest. It may depend on the rest of the set.
    most_hidden: int = 256
    # In a larger table, each fold's rows and tower are made again when they are needed, rather than kept.
    kept_entries: int = 2**22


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
    # A run on one region reads at most so many variants elsewhere. Dosages take eight times the room, and a cache.
    calls_elsewhere: int = 131_072
    dosages_elsewhere: int = 16_384
    plotted_signals: int = 10  # the strongest get a locus plot


@dataclass
class Relatives:
    """The search for close relatives, for inbreeding and for the sexes."""

    # So many common variants give a kinship to about 0.012, which parts second-degree relatives from strangers.
    variants: int = 4096
    least_frequency: float = 0.1
    strangers: int = 2000  # random pairs, which show the spread of kinship by chance
    # The mixed model's work grows as the cube of its markers. The family's effect takes up what these miss.
    mixed_markers: int = 1024
    # Heterozygosity is measured on no fewer common variants. On one chromosome, it and the mixed model need them to
    # span so many base pairs.
    least_markers: int = 50
    least_span: int = 20_000_000
    inbreeding_score: float = 3  # the z with which two halves of the genome must agree on it
    male_heterozygosity: float = 0.1  # on X, as a share of a female's; it comes from errors alone


@dataclass
class Batches:
    """How the omnibus method's loci are dealt out. Their statistics have their constants in the core."""

    # The leads in each run of so many places share their passes over the background and over the variants in reach,
    # up to so many at a time. Their common window is then at most a quarter wider than each one's own.
    places: int = 500
    leads: int = 12
    # Enough to show in a QQ plot a variance that is off by half, while they take no longer than the leads.
    spot_checks: int = 100
    variants_per_spot_check: int = 100


@dataclass
class Qtl:
    """`tpcm qtl`."""

    permutations: int = 1000  # to which a beta law is fitted, as in QTLtools' usual setting
    least_counted_pvalue: float = 0.1  # from here on their count is good to a tenth
    # The traits of one piece share a pass over their windows, and the permutations' part of it.
    traits_scanned_together: int = 256
    traits_mapped_together: int = 16
    # A weak lead must be this rare by chance in its window. A weaker one could not become a signal.
    chance_leads: float = 0.2


@dataclass
class Policy:
    test: _core.Policy = field(default_factory=_core.Policy)
    advice: Advice = field(default_factory=Advice)
    dependence: Dependence = field(default_factory=Dependence)
    rivals: Rivals = field(default_factory=Rivals)
    omnibus: Omnibus = field(default_factory=Omnibus)
    outcomes: Outcomes = field(default_factory=Outcomes)
    genome: Genome = field(default_factory=Genome)
    relatives: Relatives = field(default_factory=Relatives)
    screen: _core.ScreenPolicy = field(default_factory=lambda: _core.screen_policy)
    locus: _core.LocusPolicy = field(default_factory=_core.LocusPolicy)
    qtl: Qtl = field(default_factory=Qtl)
    batches: Batches = field(default_factory=Batches)
    # The fewest rows in all, and in each part of a split, that leave a variance to estimate.
    min_rows: int = 10
    min_part: int = 4
    # A model of X that can only resample imputes by the mean of this many draws, which adds 3% of noise.
    imputing_draws: int = 32
    # With less of its variance left, the model of X determines a variable up to its single precision.
    determined_share: float = 1e-6


policy = Policy()
