"""What all traits of a run share, and the way of each from its cohort to its files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tpcm._folds import one_split
from tpcm.gwas._analysis import Analysis, Method
from tpcm.gwas._cohort import Cohort, Filters, count_words, screen_variants
from tpcm.gwas._jobs import Jobs, Store, fingerprint
from tpcm.gwas._memory import MemoryPlan
from tpcm.gwas._output import GwasResult, Log, group_table, variant_table, write_outputs
from tpcm.gwas._windows import default_resolutions
from tpcm.io import Genotypes


@dataclass(frozen=True)
class Report:
    """The settings that decide what is made of the statistics."""

    group_kb: list[float] | None
    alpha: float
    correction: str
    plots: bool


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

    def analyse(self, name: str, cohort: Cohort, stem: str) -> GwasResult:
        method, report, log, variants = self.method, self.report, self.log, self.genotypes.variants
        alpha, correction = report.alpha, report.correction
        split = one_split(cohort.y, method.train_size, np.random.default_rng(method.seed))
        train = None if method.name == "tgcm" else split.train
        screened = screen_variants(self.genotypes, self.filters, cohort, train, self.jobs)
        kbs = (
            default_resolutions(screened.contig, screened.position)
            if report.group_kb is None
            else report.group_kb
        )
        log(f"{name}: variants: {count_words(screened.status)}. Seed {method.seed}.")
        store = Store(
            self.folder,
            fingerprint(
                self.genotypes.paths, cohort, screened.panel.variants, screened.panel.mean, split, kbs, method
            ),
        )
        analysis = Analysis(
            cohort, screened, method, jobs=self.jobs, store=store, memory=self.memory, note=log
        )
        levels, rank = analysis.run(kbs, split)
        if store.reused:
            log(f"Resumed: reused {store.reused} finished pieces of an earlier run.")
        singles = variant_table(variants, screened, levels[0], alpha, correction)
        groups = group_table(
            variants, screened, dict(zip(kbs, levels[1:], strict=True)), rank, alpha, correction
        )
        selected = [singles["selected"], *(groups["selected"][groups["group_kb"] == kb] for kb in kbs)]
        titles = ["Variants", *(f"Groups of {kb:g} kb" for kb in kbs)]
        for title, level, chosen in zip(titles, levels, selected, strict=True):
            log(
                f"{title}: {chosen.sum():,} selected at {correction} {alpha:g} ({count_words(level.status)})."
            )
        return write_outputs(stem, name, singles, groups, report.plots, log)
