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
    """`TowerOmnibus`'s directions, and the weights that join them."""

    # The bend flattens at this many mean absolute deviations from the median: two standard deviations, if normal.
    bend_width: float = 2.5
    # The test step's constant of this name; the work grows as its square.
    max_screened: int = 256
    # Rows times groups whose laws are held at a time.
    entries_at_once: int = 2**21
    # From this z on, the learned direction's is drawn in by the slope that `bench.null_law` needs for any number of
    # degrees of freedom.
    tail_start: float = 1.5
    tail_slope: float = 0.9
    tail_slope_with_few_folds: float = 0.85
    many_folds: int = 5
    # Before the other variables speak: most effects have a slope, and the learned direction gets what is left.
    slope_share: float = 0.7
    bend_share: float = 0.12
    # That belief is worth so many variables, and the belief that signs are even so many for each sign.
    prior_groups: float = 1
    prior_signs: float = 4
    # The variance of an effect's z; the weights matter for effects near the threshold of selection.
    effect_variance: float = 9
    # Weaker variables than the first so many add little, and would make the work grow as the square of their number.
    max_speakers: int = 200
    # The weights hardly move after this many steps of EM.
    em_steps: int = 20
    # Scores that correlate by more could carry a variable's own noise into its weights.
    related: float = 0.3
    coverage: float = 0.95  # of the slope's interval


@dataclass
class Genome:
    """All that sets a genome-wide run apart from one in memory."""

    min_samples: int = 40  # fewer leave too few to fit a lasso and an HMM to
    # A variant's sum of squares about its mean. One carrier gives at least 0.5; dosages with less are noise.
    least_variation: float = 0.25
    folds: int = 5  # of the test of every variant, as `TowerGCM`'s default
    # A window looks this many variants past its used ones for those in linkage with them.
    reach: int = 1000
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
class Policy:
    test: _core.Policy = field(default_factory=_core.Policy)
    advice: Advice = field(default_factory=Advice)
    rivals: Rivals = field(default_factory=Rivals)
    omnibus: Omnibus = field(default_factory=Omnibus)
    genome: Genome = field(default_factory=Genome)
    # The fewest rows in all, and in each part of a split, that leave a variance to estimate.
    min_rows: int = 10
    min_part: int = 4
    # A model of X that can only resample imputes by the mean of this many draws, which adds 3% of noise.
    imputing_draws: int = 32
    # With less of its variance left, the model of X determines a variable up to its single precision.
    determined_share: float = 1e-6


policy = Policy()
