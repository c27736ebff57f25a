"""The tables of a genome-wide run."""

from collections.abc import Sequence

import numpy as np

from tpcm._core import Signal, SignalEffects
from tpcm.data._checks import Array
from tpcm.gwas._analysis import ResolutionTests
from tpcm.gwas._omnibus import Findings
from tpcm.gwas.data._cohort import Screened
from tpcm.gwas.screen._marginal import Marginal
from tpcm.gwas.screen._mixed import Mixed
from tpcm.inference._credible_sets import set_columns
from tpcm.inference._multiplicity import adjust_pvalues, adjust_weighted_pvalues
from tpcm.inference._normal_scores import neg_log10_tail
from tpcm.io import Variants

# A table as users get it: one array for each column, by name.
Columns = dict[str, Array]
_ENDING = ("statistic", "p_value", "neg_log_10_p_value", "adjusted_p_value", "selected", "status")
_GROUP_START = ("group_kb", "chromosome", "start", "end", "n_variants", "lead_variant")


def _ending(level: ResolutionTests, alpha: float, correction: str) -> Columns:
    neg_log10 = neg_log10_tail(level.statistics, level.sides)
    pvalues, adjusted = 10.0**-neg_log10, np.ones(len(neg_log10))
    is_tested = level.status == "tested"
    if level.weights is None:
        adjusted[is_tested] = adjust_pvalues(pvalues[is_tested], correction)
    else:
        adjusted = adjust_weighted_pvalues(np.where(is_tested, pvalues, 1), level.weights, alpha, correction)
    values = (level.statistics, pvalues, neg_log10, adjusted, is_tested & (adjusted <= alpha), level.status)
    return dict(zip(_ENDING, values, strict=True))


def _for_every_variant(screened: Screened, values: Array, otherwise: object) -> Array:
    """From an entry for each place."""
    out = np.full(len(screened.status), otherwise, dtype=values.dtype)
    out[screened.panel.variants] = values
    return out


def variant_table(
    variants: Variants, screened: Screened, level: ResolutionTests, alpha: float, correction: str
) -> Columns:
    # The tests count the rarer allele, and the table the effect allele.
    turn = np.where(screened.panel.flipped, -1, 1)
    ending = _ending(level, alpha, correction)
    ending["statistic"] = level.statistics * (turn if level.sides == 2 else 1)
    untested = dict(zip(_ENDING, (np.nan, 1, 0, 1, False, screened.status), strict=True))
    directions = np.array(["-", None, "+"], dtype=object)[(level.signs * turn).astype(int) + 1]
    return {
        "chromosome": variants.chromosome,
        "base_pair_location": variants.position,
        "variant_id": variants.id,
        "effect_allele": variants.effect_allele,
        "other_allele": variants.other_allele,
        "effect_allele_frequency": screened.frequency,
        "direction": _for_every_variant(screened, directions, None),
        **{name: _for_every_variant(screened, ending[name], untested[name]) for name in _ENDING},
    }


def group_drivers(levels: Sequence[ResolutionTests]) -> Array:
    """None where a test has no driver."""
    parts = [np.full(len(each.status), None) if each.drivers is None else each.drivers for each in levels]
    return np.concatenate([np.empty(0, dtype=object), *parts])


def effect_columns(screened: Screened, marginal: Marginal, findings: Findings) -> Columns:
    """The last columns of the table of variants."""
    effects = findings.effects
    numbers = {
        "marginal_beta": marginal.beta,
        "marginal_standard_error": marginal.standard_error,
        "marginal_p_value": 10.0**-marginal.neg_log10_p,
        "marginal_neg_log_10_p_value": marginal.neg_log10_p,
        "n": screened.seen.astype(float),
        "n_cases": marginal.n_cases,
        "beta": effects.beta,
        "standard_error": effects.standard_error,
    }
    return {name: _for_every_variant(screened, values, np.nan) for name, values in numbers.items()} | {
        "driver": _for_every_variant(screened, group_drivers(findings.levels[:1]), None),
        "spot_check": _for_every_variant(screened, effects.is_spot_check, False),
    }


def _group_leads(level: ResolutionTests, rank: Array) -> Array:
    first = level.edges[:-1]
    return np.asarray(np.lexsort((-rank, np.repeat(first, np.diff(level.edges))))[first])


def group_table(
    variants: Variants,
    screened: Screened,
    levels: dict[float, ResolutionTests],
    rank: Array,
    alpha: float,
    correction: str,
) -> Columns:
    """Each resolution is corrected for multiplicity by itself."""
    parts, at = [], screened.panel.variants
    for kb, level in levels.items():
        first, sizes = level.edges[:-1], np.diff(level.edges)
        lead = _group_leads(level, rank)
        start = (np.full(len(first), kb), variants.chromosome[at[first]], screened.position[first])
        values = (*start, screened.position[first + sizes - 1], sizes, variants.id[at[lead]])
        parts.append(dict(zip(_GROUP_START, values, strict=True)) | _ending(level, alpha, correction))
    columns = {
        name: np.concatenate([part[name] for part in parts] or [[]]) for name in _GROUP_START + _ENDING
    }
    return columns | {"selected": columns["selected"].astype(bool)}


def finding_leads(
    variants: Columns, groups: Columns, screened: Screened, findings: Findings
) -> list[tuple[Columns, Array]]:
    """Each of the two tables, with the place that leads each selected row, and -1 for the others."""
    of_variants = _for_every_variant(screened, np.arange(len(screened.panel)), -1)
    of_groups = np.concatenate(
        [of_variants[:0], *(_group_leads(level, findings.rank) for level in findings.levels[1:])]
    )
    return [
        (table, np.where(table["selected"], leads, -1))
        for table, leads in ((variants, of_variants), (groups, of_groups))
    ]


def member_columns(variants: Variants, screened: Screened, leads: Array, sets: Sequence[Array]) -> Columns:
    """Of signals, from the places of their leads and sets. A set's bounds are those on its lead's chromosome."""
    at = screened.panel.variants
    spans = [
        screened.position[places[screened.contig[places] == screened.contig[lead]]]
        for lead, places in zip(leads, sets, strict=True)
    ]
    return {
        "chromosome": variants.chromosome[at[leads]],
        "start": np.array([span.min() for span in spans], dtype=np.int64),
        "end": np.array([span.max() for span in spans], dtype=np.int64),
        "lead_variant": variants.id[at[leads]],
        "n_variants": np.array([len(places) for places in sets], dtype=int),
        "variant_ids": np.array([",".join(variants.id[at[places]]) for places in sets], dtype=object),
    }


def lead_columns(variants: Variants, screened: Screened, leads: Array) -> Columns:
    rows = screened.panel.variants[leads]
    return {
        "lead_position": variants.position[rows],
        "effect_allele": variants.effect_allele[rows],
        "other_allele": variants.other_allele[rows],
        "effect_allele_frequency": screened.frequency[rows],
    }


def signal_table(variants: Variants, screened: Screened, marginal: Marginal, findings: Findings) -> Columns:
    signals, leads = findings.signals, findings.leads
    strength = np.array([signal.neg_log10_p for signal in signals])
    of_locus = np.array([region.neg_log10_p for region in findings.regions])
    return {
        "signal": np.arange(1, len(signals) + 1),
        **member_columns(variants, screened, leads, [signal.members for signal in signals]),
        "p_value": 10.0**-strength,
        "neg_log_10_p_value": strength,
        "adjusted_p_value": np.array([signal.adjusted_p for signal in signals]),
        "distinct_p_value": 10.0 ** -np.array([signal.distinct_neg_log10_p for signal in signals]),
        "locus_p_value": 10.0**-of_locus,
        "locus_neg_log_10_p_value": of_locus,
        "locus_n_variants": np.array([region.size for region in findings.regions], dtype=int),
        "driver": np.array([signal.driver.name for signal in signals], dtype=object),
        **lead_columns(variants, screened, leads),
        "marginal_beta": marginal.beta[leads],
        "marginal_p_value": 10.0 ** -marginal.neg_log10_p[leads],
    }


def lead_effects(marginal: Marginal, findings: Findings) -> Columns:
    """The last columns of the table of signals."""
    return {
        "beta": np.array([each.lead_slope for each in findings.fine_mapped]),
        "standard_error": np.array([each.lead_error for each in findings.fine_mapped]),
        "marginal_standard_error": marginal.standard_error[findings.leads],
    }


def signal_numbers(screened: Screened, signals: Sequence[Signal]) -> Array:
    """For each input variant, the signal whose set holds it, or NaN."""
    numbers = np.full(len(screened.panel), np.nan)
    for number, signal in enumerate(signals, 1):
        numbers[signal.members] = number
    return _for_every_variant(screened, numbers, np.nan)


def later_columns(screened: Screened, findings: Findings, mixed: Mixed | None) -> Columns:
    """Those of the table of variants that follow the columns on removed variants."""
    unknown = np.full(len(screened.panel), np.nan)
    pips, mixed = unknown.copy(), mixed or Mixed(unknown, unknown, unknown, np.nan, np.nan)
    for effects in findings.fine_mapped:
        pips[effects.places] = 1 - (1 - np.nan_to_num(pips[effects.places])) * (1 - effects.pips)
    numbers = {
        "pip": pips,
        "mixed_beta": mixed.beta,
        "mixed_standard_error": mixed.standard_error,
        "mixed_p_value": 10.0**-mixed.neg_log10_p,
        "mixed_neg_log_10_p_value": mixed.neg_log10_p,
    }
    return {name: _for_every_variant(screened, values, np.nan) for name, values in numbers.items()}


def credible_set_table(
    variants: Variants, screened: Screened, fine_mapped: Sequence[SignalEffects]
) -> Columns:
    sets = set_columns(
        [each for effects in fine_mapped for each in effects.sets], range(1, len(fine_mapped) + 1)
    )
    rows = screened.panel.variants[sets["variable"]]
    return {
        "credible_set": sets["credible_set"],
        "signal": sets["signal"],
        "chromosome": variants.chromosome[rows],
        "base_pair_location": variants.position[rows],
        "variant_id": variants.id[rows],
        "pip": sets["pip"],
        "log_bayes_factor": sets["log_bayes_factor"],
    }
