"""What all traits of a run share, and the way of each from its cohort to its files."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from tpcm._checks import Array
from tpcm._folds import Fold, one_split
from tpcm.gwas._analysis import Analysis, Method
from tpcm.gwas._cohort import Cohort, Filters, Screened, count_words, screen_variants
from tpcm.gwas._jobs import Jobs, Store, fingerprint
from tpcm.gwas._levels import Effects
from tpcm.gwas._marginal import Marginal, fit_risks, scan_marginally
from tpcm.gwas._memory import MemoryPlan
from tpcm.gwas._omnibus import Findings, Omnibus
from tpcm.gwas._output import GwasResult, Log, write_plots, write_tables
from tpcm.gwas._relatives import find_families
from tpcm.gwas._removed import RemovedVariants
from tpcm.gwas._signals import Signal, select_signals
from tpcm.gwas._ssf import SsfRequest, write_ssf
from tpcm.gwas._tables import (
    effect_columns,
    finding_leads,
    group_table,
    signal_numbers,
    signal_table,
    variant_table,
)
from tpcm.gwas._windows import default_resolutions, group_edges
from tpcm.inference._policy import policy
from tpcm.io import Genotypes


@dataclass(frozen=True)
class Report:
    """The settings that decide what is made of the statistics."""

    group_kb: list[float] | None
    alpha: float
    correction: str
    plots: bool
    ssf: SsfRequest | None


def _as_log_odds(effects: Effects, cohort: Cohort) -> Effects:
    """To first order, as the marginal effects are."""
    risks = fit_risks(cohort)
    variance = np.mean(risks * (1 - risks))
    return effects._replace(beta=effects.beta / variance, standard_error=effects.standard_error / variance)


def _linkage_with_leads(screened: Screened, findings: Findings, signals: list[Signal]) -> dict[int, Array]:
    """For the strongest signals, by number: each input variant's r^2 with the lead, or NaN."""
    numbered = sorted(enumerate(signals, 1), key=lambda pair: -pair[1].locus.neg_log10_p)
    linkages = {}
    for number, signal in numbered[: policy.signals.plotted]:
        linkages[number] = np.full(len(screened.status), np.nan)
        if locus := findings.loci.get(signal.lead):
            linkages[number][screened.panel.variants[locus.places]] = locus.linkage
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
    _last_screened: dict[tuple[bytes, bytes | None], Screened] = field(default_factory=dict, init=False)

    @cached_property
    def families(self) -> Array:
        return find_families(self.genotypes, self.filters, self.jobs, self.log)

    def _screen(self, cohort: Cohort, train: Array | None) -> Screened:
        """Traits of the same samples share the pass, if one follows the other."""
        key = cohort.samples.tobytes(), None if train is None else train.tobytes()
        if key not in self._last_screened:
            self._last_screened.clear()
            self._last_screened[key] = screen_variants(self.genotypes, self.filters, cohort, train, self.jobs)
        return self._last_screened[key]

    def _with_families(self, cohort: Cohort) -> Cohort:
        labels, groups = np.unique(self.families[cohort.samples], return_inverse=True)
        if len(labels) == len(groups):
            return cohort
        if len(labels) < policy.advice.few_row_groups:
            self.log(f"Warning: the samples are of only {len(labels)} families, so no p-value can be small.")
        return replace(cohort, y=replace(cohort.y, row_groups=groups))

    def _test(
        self, cohort: Cohort, screened: Screened, split: Fold | None, kbs: list[float], marginal: Marginal
    ) -> Findings:
        panel = screened.panel
        key = fingerprint(
            self.genotypes.paths,
            cohort.samples,
            cohort.y,
            cohort.covariates,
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
        edges = [np.arange(len(panel) + 1)]
        edges += [group_edges(screened.contig, screened.position // (kb * 1000)) for kb in kbs]
        if split is None:
            findings = Omnibus(analysis, marginal).run(edges)
        else:
            findings = Findings(*analysis.run(edges, split), Effects.unknown(len(panel)), ladders=[], loci={})
        if store.reused:
            self.log(f"Resumed: reused {store.reused} finished pieces of an earlier run.")
        if cohort.y.has_classes:
            return findings._replace(effects=_as_log_odds(findings.effects, cohort))
        return findings

    def _log_counts(self, result: GwasResult, findings: Findings, kbs: list[float]) -> None:
        level, groups = f"at {self.report.correction} {self.report.alpha:g}", result.groups
        if result.signals is not None:
            sizes = result.signals["n_variants"]
            self.log(f"Signals: {len(sizes):,} {level}, of which {np.sum(sizes == 1):,} name one variant.")
        selected = [
            result.variants["selected"],
            *(groups["selected"][groups["group_kb"] == kb] for kb in kbs),
        ]
        titles = ["Variants", *(f"Groups of {kb:g} kb" for kb in kbs)]
        for title, tests, chosen in zip(titles, findings.levels, selected, strict=True):
            self.log(f"{title}: {chosen.sum():,} selected {level} ({count_words(tests.status)}).")

    def analyse(self, name: str, cohort: Cohort, stem: str) -> GwasResult:
        method, report, variants = self.method, self.report, self.genotypes.variants
        alpha, correction, cohort = report.alpha, report.correction, self._with_families(cohort)
        split = None
        if method.name != "omnibus":
            split = one_split(cohort.y, method.train_size, np.random.default_rng(method.seed))
        train = split.train if split and method.name == "tpcm" else None
        screened = self._screen(cohort, train)
        kbs = report.group_kb
        kbs = default_resolutions(screened.contig, screened.position) if kbs is None else kbs
        self.log(f"{name}: variants: {count_words(screened.status)}. Seed {method.seed}.")
        # Our own threads share out the work, and BLAS rounds differently with each number of its own.
        with threadpool_limits(1, "blas"):
            marginal = scan_marginally(screened.panel, screened.seen, cohort, self.jobs)
            findings = self._test(cohort, screened, split, kbs, marginal)

        signals = select_signals(findings.ladders, len(screened.panel), alpha, correction)
        singles = variant_table(variants, screened, findings.levels[0], alpha, correction)
        singles |= effect_columns(screened, marginal, findings.effects)
        singles["signal"] = signal_numbers(screened, signals)
        widths = dict(zip(kbs, findings.levels[1:], strict=True))
        result = GwasResult(
            trait=name,
            variants=singles,
            groups=group_table(variants, screened, widths, findings.rank, alpha, correction),
            files=[],
            signals=signal_table(singles, screened, signals) if split is None else None,
        )
        self._log_counts(result, findings, kbs)
        tables = finding_leads(result.variants, result.groups, screened, findings)
        if result.signals is not None:
            tables.append((result.signals, np.array([signal.lead for signal in signals], dtype=int)))
        RemovedVariants(self.genotypes, screened, cohort, self.jobs, self.folder).mark(
            tables, marginal, self.log
        )
        result.files.extend(write_tables(stem, result))
        result.files.extend(write_ssf(stem, result, cohort, report.ssf, self.log))
        linkages = _linkage_with_leads(screened, findings, signals)
        result.files.extend(write_plots(stem, result, linkages, report.plots, self.log))
        self.log(f"Wrote {', '.join(map(str, result.files))}.")
        return result
