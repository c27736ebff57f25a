"""The log's lines on clear associations that end in no signal."""

from collections.abc import Iterator, Sequence

from tpcm._core import Reason, Unresolved
from tpcm.gwas.data._cohort import Screened
from tpcm.gwas.report._tables import Columns

_WHY = {
    Reason.not_distinct: "the other associations nearby explain it",
    Reason.determined: "other associations and their proxies determine it, so no set of its own can be tested",
    Reason.too_weak: "its widest set, given the other associations, has only p = {p:.2g}",
    Reason.overlaps: "its set (p = {p:.2g}) overlaps a stronger signal's",
}


def describe_unresolved(
    variants: Columns, screened: Screened, unresolved: Sequence[Unresolved]
) -> Iterator[str]:
    for place, reason, neg_log10_p in unresolved:
        name, chromosome, position, marginal = (
            variants[column][screened.panel.variants[place]]
            for column in ("variant_id", "chromosome", "base_pair_location", "marginal_p_value")
        )
        yield (
            f"{name} at {chromosome}:{position} is clearly associated (marginal p = {marginal:.2g}), but is in no "
            f"signal: {_WHY[reason].format(p=10**-neg_log10_p)}."
        )
