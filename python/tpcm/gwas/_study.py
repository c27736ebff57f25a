"""What all traits of a run share, and the way of each from its cohort to its files."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from tpcm import _core
from tpcm.data._checks import Array
from tpcm.engine._folds import Fold, one_split
from tpcm.gwas._analysis import Analysis, Method
from tpcm.gwas._lead_search import LeadSearch, search_leads
from tpcm.gwas._omnibus import Findings, GenomeOmnibus
from tpcm.gwas.data._cohort import (
    Cohort,
    Filters,
    Screened,
    UnusableTrait,
    count_variants,
    count_words,
    screen_variants,
)
from tpcm.gwas.data._panel import Panel
from tpcm.gwas.report._output import GwasResult, Log, write_plots, write_tables
from tpcm.gwas.report._removed import RemovedVariants
from tpcm.gwas.report._ssf import SsfRequest, write_ssf
from tpcm.gwas.report._tables import (
    credible_set_table,
    effect_columns,
    finding_leads,
    group_drivers,
    group_table,
    later_columns,
    lead_effects,
    signal_numbers,
    signal_table,
    variant_table,
)
from tpcm.gwas.report._unresolved import describe_unresolved
from tpcm.gwas.schedule._jobs import Jobs, Store, fingerprint
from tpcm.gwas.schedule._memory import MemoryPlan
from tpcm.gwas.screen._confounders import find_confounders, with_confounders
from tpcm.gwas.screen._elsewhere import fit_elsewhere
from tpcm.gwas.screen._lasso import require_room_for
from tpcm.gwas.screen._marginal import Marginal, scan_marginally
from tpcm.gwas.screen._mixed import Mixed, MixedTrait, describe_inflation, scan_mixed
from tpcm.gwas.screen._relatives import Families, autosomal_markers, find_families
from tpcm.gwas.windows._windows import default_resolutions, group_edges
from tpcm.io import Genotypes

_PLOTTED_SIGNALS = 10  # the strongest get a locus plot


@dataclass(frozen=True)
class Report:
    """The settings that decide what is made of the statistics."""

    group_kb: list[float] | None
    alpha: float
    correction: str
    plots: bool
    ssf: SsfRequest | None


class Prepared(NamedTuple):
    """One trait, before any pass that depends on y."""

    analysis: Analysis
    split: Fold | None
    kbs: list[float]
    marginal_cohort: Cohort  # with the user's covariates alone

    @property
    def edges(self) -> list[Array]:
        """Of the bins of each width."""
        screened = self.analysis.screened
        return [group_edges(screened.contig, screened.position // (kb * 1000)) for kb in self.kbs]


class Scanned(NamedTuple):
    marginal: Marginal
    mixed: Mixed | None
    search: LeadSearch | None  # the omnibus method's


def _single_threaded_blas() -> threadpool_limits:
    """Our own threads share out the work, and BLAS rounds differently with each number of its own."""
    return threadpool_limits(1, "blas")


def _linkage_with_leads(screened: Screened, regions: list[_core.Region]) -> dict[int, Array]:
    """For the strongest signals, by number: each input variant's r^2 with the lead, or NaN."""
    numbered = sorted(enumerate(regions, 1), key=lambda pair: -pair[1].neg_log10_p)
    linkages = {}
    for number, region in numbered[:_PLOTTED_SIGNALS]:
        linkages[number] = np.full(len(screened.status), np.nan)
        linkages[number][screened.panel.variants[region.neighbours]] = region.linkage
    return linkages


@dataclass(frozen=True)
class Study:
    genotypes: Genotypes
    filters: Filters
    method: Method
    report: Report
    jobs: Jobs
    folder: Path
    memory: MemoryPlan
    log: Log

    @cached_property
    def markers(self) -> Panel:
        return autosomal_markers(self.genotypes, self.filters.with_elsewhere(), self.jobs)

    @cached_property
    def families(self) -> Families:
        return find_families(self.genotypes, self.markers, self.filters, self.jobs, self.log)

    @cached_property
    def confounders(self) -> dict[str, Array]:
        return find_confounders(self.genotypes, self.markers, self.filters, self.jobs, self.log)

    def _fit_elsewhere(self, cohort: Cohort) -> Array | None:
        filters = self.filters.only_elsewhere()
        counts = count_variants(self.genotypes, filters, [cohort.samples], self.jobs)
        try:
            elsewhere = screen_variants(self.genotypes, filters, counts, cohort.samples)
        except UnusableTrait:  # none of them varies in its samples
            return None
        self.log(f"Fitting the background to {len(elsewhere.panel):,} variants outside the region.")
        with _single_threaded_blas():
            return fit_elsewhere(elsewhere, cohort, self.jobs)

    def split(self, cohort: Cohort) -> Fold | None:
        method = self.method
        if method.name == "omnibus":
            return None
        return one_split(cohort.y, method.train_size, np.random.default_rng(method.seed))

    def prepare(self, marginal_cohort: Cohort, screened: Screened, split: Fold | None) -> Prepared:
        cohort = with_confounders(marginal_cohort, self.confounders, self.log)
        if split is None and len(self.filters.elsewhere):
            cohort = replace(cohort, offset=self._fit_elsewhere(cohort))
        panel, kbs = screened.panel, self.report.group_kb
        if split is None:
            require_room_for(cohort.basis)
        kbs = default_resolutions(screened.contig, screened.position) if kbs is None else kbs
        key = fingerprint(
            self.genotypes.paths,
            cohort.samples,
            cohort.y,
            cohort.covariates,
            cohort.offset,
            panel.variants,
            panel.mean,
            split,
            kbs,
            self.method,
        )
        store = Store(self.folder, key)
        analysis = Analysis(
            cohort, screened, self.method, jobs=self.jobs, store=store, memory=self.memory, note=self.log
        )
        return Prepared(analysis, split, kbs, marginal_cohort)

    def scan(self, traits: list[Prepared]) -> list[Scanned]:
        """Every pass over the files serves all of them."""
        analyses = [trait.analysis for trait in traits]
        with _single_threaded_blas():
            marginals = scan_marginally(
                [analysis.screened.panel for analysis in analyses],
                [analysis.screened.seen for analysis in analyses],
                [trait.marginal_cohort for trait in traits],
                self.jobs,
            )
            for_mixed = [
                MixedTrait(trait.analysis.screened, trait.marginal_cohort, marginal)
                for trait, marginal in zip(traits, marginals, strict=True)
            ]
            mixed = scan_mixed(
                self.genotypes.variants, self.markers, self.families.homes, for_mixed, self.jobs
            )
            if self.method.name != "omnibus":
                return [Scanned(*each, None) for each in zip(marginals, mixed, strict=True)]
            searches = search_leads(analyses, marginals, [trait.edges for trait in traits])
        return [Scanned(*each) for each in zip(marginals, mixed, searches, strict=True)]

    def _test(self, trait: Prepared, scanned: Scanned) -> Findings:
        analysis, screened = trait.analysis, trait.analysis.screened
        edges = [np.arange(len(screened.panel) + 1), *trait.edges]
        if scanned.search is not None:
            findings = GenomeOmnibus(analysis, scanned.search).run(
                edges, self.report.alpha, self.report.correction
            )
        else:
            assert trait.split is not None
            from tpcm.gwas._regressor_tests import RegressorTests  # It loads scikit-learn.

            findings = Findings.without_signals(*RegressorTests.of(analysis).run(edges, trait.split))
        if analysis.store.reused:
            self.log(f"Resumed: reused {analysis.store.reused} finished pieces of an earlier run.")
        return findings

    def _log_counts(
        self, result: GwasResult, screened: Screened, findings: Findings, kbs: list[float]
    ) -> None:
        level, groups = f"at {self.report.correction} {self.report.alpha:g}", result.groups
        if result.signals is not None:
            sizes = result.signals["n_variants"]
            self.log(f"Signals: {len(sizes):,} {level}, of which {np.sum(sizes == 1):,} name one variant.")
            sizes = np.array([len(each.members) for effects in findings.fine_mapped for each in effects.sets])
            self.log(
                f"Credible sets, which assume few causes: {len(sizes):,}, of which {np.sum(sizes == 1):,} name one "
                f"variant. {sum(not effects.sets for effects in findings.fine_mapped):,} signals are too weak for one."
            )
            for line in describe_unresolved(result.variants, screened, findings.unresolved):
                self.log(line)
        selected = [
            result.variants["selected"],
            *(groups["selected"][groups["group_kb"] == kb] for kb in kbs),
        ]
        titles = ["Variants", *(f"Groups of {kb:g} kb" for kb in kbs)]
        for title, tests, chosen in zip(titles, findings.levels, selected, strict=True):
            self.log(f"{title}: {chosen.sum():,} selected {level} ({count_words(tests.status)}).")

    def finish(self, name: str, trait: Prepared, scanned: Scanned, stem: str) -> GwasResult:
        report, variants, marginal = self.report, self.genotypes.variants, scanned.marginal
        alpha, correction, kbs = report.alpha, report.correction, trait.kbs
        cohort, screened = trait.marginal_cohort, trait.analysis.screened
        self.log(f"{name}: variants: {count_words(screened.status)}. Seed {self.method.seed}.")
        with _single_threaded_blas():
            findings = self._test(trait, scanned)
        self.log(describe_inflation(marginal, scanned.mixed))

        singles = variant_table(variants, screened, findings.levels[0], alpha, correction)
        singles |= effect_columns(screened, marginal, findings)
        singles["signal"] = signal_numbers(screened, findings.signals)
        widths = dict(zip(kbs, findings.levels[1:], strict=True))
        result = GwasResult(
            trait=name,
            variants=singles,
            groups=group_table(variants, screened, widths, findings.rank, alpha, correction),
            files=[],
            signals=signal_table(variants, screened, marginal, findings) if trait.split is None else None,
            credible_sets=credible_set_table(variants, screened, findings.fine_mapped)
            if trait.split is None
            else None,
        )
        self._log_counts(result, screened, findings, kbs)
        tables = finding_leads(result.variants, result.groups, screened, findings)
        if result.signals is not None:
            tables.append((result.signals, findings.leads))
        RemovedVariants(self.genotypes, screened, cohort, self.jobs, self.folder).mark(
            tables, marginal, self.log
        )
        if result.signals is not None:
            result.signals.update(lead_effects(marginal, findings))
        result.variants.update(later_columns(screened, findings, scanned.mixed))
        result.groups["driver"] = group_drivers(findings.levels[1:])
        result.files.extend(write_tables(stem, result))
        result.files.extend(write_ssf(stem, result, cohort, report.ssf, self.log))
        linkages = _linkage_with_leads(screened, findings.regions)
        result.files.extend(write_plots(stem, result, linkages, report.plots, self.log))
        self.log(f"Wrote {', '.join(map(str, result.files))}.")
        return result
