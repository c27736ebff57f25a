"""The three tables of `tpcm qtl`."""

from collections.abc import Sequence

import numpy as np

from tpcm.data._checks import Array
from tpcm.gwas.data._cohort import Screened
from tpcm.gwas.qtl._mapping import MappedTrait
from tpcm.gwas.qtl._permutation import TraitTest
from tpcm.gwas.report._tables import Columns, lead_columns, member_columns
from tpcm.inference._multiplicity import adjust_pvalues
from tpcm.io import Variants


def trait_table(
    names: Array,
    sizes: Array,
    status: Array,
    tests: dict[int, TraitTest],
    lead_ids: Array,
    alpha: float,
    correction: str,
) -> Columns:
    """`tests` are by the trait's number, and `lead_ids` has the ID at each place."""
    tested = np.array(list(tests), dtype=int)
    leads, strength, adjusted = np.full(len(names), None), np.zeros(len(names)), np.ones(len(names))
    leads[tested] = lead_ids[[test.lead for test in tests.values()]]
    strength[tested] = [test.neg_log10_p for test in tests.values()]
    adjusted[tested] = adjust_pvalues(10.0 ** -strength[tested], correction)
    return {
        "trait": names,
        "n_variants": sizes,
        "lead_variant": leads,
        "p_value": 10.0**-strength,
        "adjusted_p_value": adjusted,
        "selected": adjusted <= alpha,
        "status": status,
    }


def _joined(mapped: Sequence[MappedTrait], field: str, dtype: type = float) -> Array:
    return np.concatenate([np.empty(0, dtype), *(getattr(each, field) for each in mapped)]).astype(dtype)


def signal_table(
    names: Array, mapped: Sequence[MappedTrait], variants: Variants, screened: Screened
) -> Columns:
    counts, leads = [len(each.leads) for each in mapped], _joined(mapped, "leads", int)
    sets = np.split(_joined(mapped, "members", int), _joined(mapped, "sizes", int).cumsum())[:-1]
    strength = _joined(mapped, "neg_log10_p")
    return {
        "trait": names.repeat(counts),
        "signal": np.array([number for count in counts for number in range(1, count + 1)], dtype=int),
        **member_columns(variants, screened, leads, sets),
        "p_value": 10.0**-strength,
        "neg_log_10_p_value": strength,
        "adjusted_p_value": _joined(mapped, "adjusted_p"),
        "driver": _joined(mapped, "drivers", object),
        **lead_columns(variants, screened, leads),
        "marginal_beta": _joined(mapped, "marginal_beta"),
        "marginal_p_value": 10.0 ** -_joined(mapped, "marginal_neg_log10_p"),
    }


def credible_set_table(
    names: Array, mapped: Sequence[MappedTrait], variants: Variants, screened: Screened
) -> Columns:
    rows = screened.panel.variants[_joined(mapped, "set_members", int)]
    return {
        "trait": names.repeat([len(each.set_members) for each in mapped]),
        "credible_set": _joined(mapped, "set_numbers", int),
        "signal": _joined(mapped, "set_signals", int),
        "chromosome": variants.chromosome[rows],
        "base_pair_location": variants.position[rows],
        "variant_id": variants.id[rows],
        "pip": _joined(mapped, "pips"),
        "log_bayes_factor": _joined(mapped, "log_bayes_factors"),
    }
