"""Each variant's association with a trait in a linear mixed model, for related samples."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.gwas.data._cohort import Cohort, Screened
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.data._tally import tally
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.gwas.screen._marginal import Marginal, fit_risks
from tpcm.gwas.screen._passes import Scan, one_pass
from tpcm.gwas.screen._relatives import is_short_stretch
from tpcm.inference._normal_scores import genomic_inflation, neg_log10_tail, two_sided_scores
from tpcm.io import Variants
from tpcm.options._policy import policy
from tpcm.runtime._threads import make_run

# The mixed model's work grows as the cube of its markers. The family's effect takes up what these miss.
_MIXED_MARKERS = 1024


class Mixed(NamedTuple):
    """The arrays have an entry for each place; NaN where the covariates determine the variant."""

    beta: Array  # for one copy of the effect allele
    standard_error: Array
    neg_log10_p: Array
    heritability: float
    family_share: float


@dataclass(frozen=True)
class _Scan:
    weights: Array  # (models, all samples)
    model: Array  # of each place: the one that lacks its chromosome

    def __call__(self, panel: Panel, places: Array, run: _core.Run) -> Array:
        scores, models = np.empty(len(panel)), self.model[places]
        for model in np.unique(models):
            scores[models == model] = panel.take(np.flatnonzero(models == model)).scores(
                self.weights[[model]], run
            )[:, 0]
        return scores


class MixedTrait(NamedTuple):
    screened: Screened
    cohort: Cohort
    marginal: Marginal


class _Fitted(NamedTuple):
    fit: _core.MixedModelFit
    model: Array  # of each place


def _fit(variants: Variants, markers: Panel, homes: Array, trait: MixedTrait, run: _core.Run) -> _Fitted:
    names, chromosomes = np.unique(variants.contig[markers.variants], return_inverse=True)
    order = np.argsort(chromosomes, kind="stable")
    ordered = markers.take(order).in_memory()
    groups = np.unique(homes[trait.cohort.samples], return_inverse=True)[1]
    cohort = replace(trait.cohort, y=replace(trait.cohort.y, row_groups=groups))
    fit = _core.fit_mixed_model(ordered.for_core(), chromosomes[order], cohort.for_core(), run)
    contigs = variants.contig[trait.screened.panel.variants]
    return _Fitted(fit, np.where(np.isin(contigs, names), np.searchsorted(names, contigs), len(names)))


def scan_mixed(
    variants: Variants, common: Panel, homes: Array, traits: list[MixedTrait], jobs: Jobs
) -> list[Mixed | None]:
    """None for a trait without relatives. `common` has the autosomal variants that kinship was measured on."""
    related = [k for k, trait in enumerate(traits) if trait.cohort.y.row_groups is not None]
    if not related or is_short_stretch(variants, common):
        return [None] * len(traits)
    chosen = np.sort(common.variants)[_core.evenly_spread(len(common), _MIXED_MARKERS)]
    tallies = tally(common.reader, chosen, [traits[k].cohort.samples for k in related], jobs)
    fitted = {}
    for k, counts in zip(related, tallies, strict=True):
        spreads = np.sqrt(counts.variation / len(traits[k].cohort.samples))
        if len(varying := np.flatnonzero(counts.variation >= policy.least_variation)):
            markers = Panel(common.reader, chosen, counts.mean, spreads).take(varying)
            fitted[k] = _fit(variants, markers, homes, traits[k], make_run(jobs.threads))
    panels = [traits[k].screened.panel for k in fitted]
    scans: list[Scan] = [_Scan(fit.weights.T.astype(np.float32), model) for fit, model in fitted.values()]
    scores = dict(
        zip(fitted, one_pass("Mixed-model scan", panels, scans, jobs) if fitted else [], strict=True)
    )
    return [
        _statistics(trait, fitted[k], scores[k]) if k in fitted else None for k, trait in enumerate(traits)
    ]


def _statistics(trait: MixedTrait, fitted: _Fitted, scores: Array) -> Mixed:
    (screened, cohort, marginal), (fit, model) = trait, fitted
    panel = screened.panel
    information = np.where(np.isnan(marginal.beta), np.nan, fit.information[model])
    z = np.where(panel.flipped, -1, 1) * scores / np.sqrt(information)
    errors = cohort.unit / np.sqrt(information) / panel.sd
    beta = z * errors
    if cohort.y.has_classes:
        risks = fit_risks(cohort)
        beta, errors = (values / np.mean(risks * (1 - risks)) for values in (beta, errors))
        # Rare cases skew the score alike in both models, so this z shrinks as the saddlepoint shrank that one.
        plain = np.abs(marginal.beta / marginal.standard_error)
        z *= np.fmin(two_sided_scores(marginal.neg_log10_p) / np.where(plain > 0, plain, np.nan), 1)
    strength = np.where(np.isnan(z), np.nan, neg_log10_tail(z, sides=2))
    return Mixed(beta, errors, strength, fit.heritability, fit.family_share)


def describe_inflation(marginal: Marginal, mixed: Mixed | None) -> str:
    message = f"The genomic inflation is {genomic_inflation(marginal.neg_log10_p):.3f} in the marginal scan"
    if mixed is None:
        return f"{message}."
    return (
        f"{message}, and {genomic_inflation(mixed.neg_log10_p):.3f} in the mixed model for relatives, which puts "
        f"{mixed.heritability:.0%} of the variance on the markers and {mixed.family_share:.0%} on the family."
    )
