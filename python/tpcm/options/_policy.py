"""The constants that several modules share, or that a test varies, each with its reason.

A constant of one module stands at the top of that module. The core's are in its policy.hpp files.
"""

from dataclasses import dataclass, field

from tpcm import _core


@dataclass
class Policy:
    test: _core.Policy = field(default_factory=_core.Policy)
    screen: _core.ScreenPolicy = field(default_factory=lambda: _core.screen_policy)
    locus: _core.LocusPolicy = field(default_factory=_core.LocusPolicy)

    # The fewest rows in all, and in each part of a split, that leave a variance to estimate.
    min_rows: int = 10
    min_part: int = 4

    # When a result draws a warning.
    few_rows: int = 50  # below this, the tails are not accurate
    few_row_groups: int = 30  # z cannot exceed the root of their number
    few_in_a_class: int = 20  # likewise; a split leaves about half of them to test
    # In fewer rows, a correlation of 0.4 is not clear of chance, and an ordinary skewed y seems to have an outlier.
    few_values: int = 100
    lost_share: float = 0.25  # a column that takes more of the rows from other tests may be worth dropping
    columns_per_row: float = 0.25  # past this, in-sample residuals are too small

    # Strata of censoring number this power of the events. Each costs the information of a few events, and the bias
    # that they leave falls nearly as the square of their number: so both fade as the events grow.
    strata_exponent: float = 1 / 3

    # A variant's sum of squares about its mean. One carrier gives at least 0.5; dosages with less are noise.
    least_variation: float = 0.25
    genome_folds: int = 5  # of the genome-wide tests that need a regressor, as `TowerGCM`'s default
    # The test of every variant moves along a chromosome in steps, with an overlap on each side.
    window_step: int = 128
    window_overlap: int = 48
    leads_per_batch: int = 12  # they share their passes over the background and over the variants in reach
    # Enough to show in a QQ plot a variance that is off by half, while they take no longer than the leads.
    spot_checks: int = 100


policy = Policy()
