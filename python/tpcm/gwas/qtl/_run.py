"""A run on molecular traits, from files to files."""

import os
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from tpcm.data._checks import Array, check_count, check_number
from tpcm.engine._settings import check_settings
from tpcm.gwas.data._cohort import (
    Cohort,
    Filters,
    count_variants,
    count_words,
    gather_cohort,
    screen_variants,
)
from tpcm.gwas.data._inputs import GENOTYPE_OPTIONS, GenotypeOptions, check_covariate_options, with_cache
from tpcm.gwas.qtl._mapping import MappedTrait, WindowMapping
from tpcm.gwas.qtl._permutation import PermutationTest, TraitTest
from tpcm.gwas.qtl._tables import credible_set_table, signal_table, trait_table
from tpcm.gwas.qtl._windows import find_windows, neighbouring_traits
from tpcm.gwas.report._output import Log, logged_run
from tpcm.gwas.report._paths import check_paths
from tpcm.gwas.report._tables import Columns
from tpcm.gwas.schedule._cluster import dask_client
from tpcm.gwas.schedule._jobs import Checkpoint, Jobs, Store, batched, fingerprint, work_folder
from tpcm.gwas.screen._confounders import find_confounders, with_confounders
from tpcm.gwas.screen._lasso import require_room_for
from tpcm.gwas.screen._relatives import autosomal_markers, find_families, is_short_stretch, with_families
from tpcm.io import Genotypes, MolecularTraits, Trait, read_covariates, read_phenotype_bed, write_tsv
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._threads import n_threads

_TRAITS_MAPPED_TOGETHER = 16


@dataclass(frozen=True, repr=False, eq=False)
class QtlResult:
    """The tables of all molecular traits. Each is a dict of arrays, which `pandas.DataFrame` takes.

    Attributes
    ----------
    traits, signals, credible_sets : dict of ndarray
        The columns of the three files `PREFIX.*.tsv`.
    files : list of Path
        Those files.
    """

    traits: Columns
    signals: Columns
    credible_sets: Columns
    files: list[Path]

    def __repr__(self) -> str:
        counts = f"{self.traits['selected'].sum():,} of {len(self.traits['trait']):,} traits"
        return f"QtlResult: selected {counts}, with {len(self.signals['signal']):,} signals"


@dataclass(frozen=True)
class _QtlStudy:
    genotypes: Genotypes
    filters: Filters
    traits: MolecularTraits
    jobs: Jobs
    log: Log

    def cohort(self, covariates: dict[str, Array]) -> Cohort:
        """All traits have the same samples. Random numbers stand in for y, since each trait brings its own."""
        genotypes, filters, jobs, log = self.genotypes, self.filters, self.jobs, self.log
        stand_in = np.full(len(filters.kept), np.nan)
        stand_in[self.traits.samples] = np.random.default_rng(0).random(len(self.traits.samples))
        cohort = gather_cohort(Trait("the phenotype BED", stand_in, False), covariates, filters.kept, log)
        markers = autosomal_markers(genotypes, filters, jobs)
        cohort = with_families(cohort, find_families(genotypes, markers, filters, jobs, log), log)
        if cohort.y.row_groups is not None and not is_short_stretch(genotypes.variants, markers):
            log(
                "Warning: the signals allow for relatives, but the traits' p-values take the samples for unrelated. "
                "Keep one of each family with --remove, unless they are few."
            )
        cohort = with_confounders(cohort, find_confounders(genotypes, markers, filters, jobs, log), log)
        require_room_for(cohort.basis)
        return cohort

    def analyse(
        self, cohort: Cohort, folder: Path, kb: float, alpha: float, correction: str, seed: int
    ) -> dict[str, Columns]:
        genotypes, traits, jobs, variants = self.genotypes, self.traits, self.jobs, self.genotypes.variants
        counts = count_variants(genotypes, self.filters, [cohort.samples], jobs)
        screened = screen_variants(genotypes, self.filters, counts, cohort.samples)
        windows, status = find_windows(traits, genotypes, screened, cohort, kb, self.log)
        self.log(f"Variants: {count_words(screened.status)}. Traits: {count_words(status)}.")
        inputs = (cohort.samples, cohort.y, cohort.covariates, screened.panel.variants, traits)
        store = Store(folder, fingerprint(genotypes.paths, *inputs, kb, alpha, correction, seed))

        batches = list(neighbouring_traits(windows, np.flatnonzero(status == "tested")))
        tests = jobs.map_batches(
            Checkpoint(store, "traits", TraitTest),
            PermutationTest(screened.panel, cohort, seed),
            [[windows[number] for number in batch] for batch in batches],
        )
        sizes, ids = np.array([w.end - w.first for w in windows]), variants.id[screened.panel.variants]
        by_number = dict(zip(chain(*batches), tests, strict=True))
        table = trait_table(traits.names, sizes, status, by_number, ids, alpha, correction)

        # Testing within the selected traits at this level holds their mean error rate (Benjamini and Bogomolov 2014).
        selected = np.flatnonzero(table["selected"])
        level = alpha * max(len(selected), 1) / max(len(tests), 1)
        self.log(
            f"Traits: {len(selected):,} selected at {correction} {alpha:g}. Their signals take a level of {level:.3g}."
        )
        mapped = jobs.map_batches(
            Checkpoint(store, "signals", MappedTrait),
            WindowMapping(screened, cohort, level, correction),
            batched([windows[number] for number in selected], _TRAITS_MAPPED_TOGETHER),
        )
        if store.reused:
            self.log(f"Resumed: reused {store.reused} finished pieces of an earlier run.")
        found = (traits.names[selected], mapped, variants, screened)
        return {"traits": table, "signals": signal_table(*found), "credible_sets": credible_set_table(*found)}


@fill_doc
def run_qtl(
    *,
    out: str | os.PathLike[str],
    pheno_bed: str | os.PathLike[str],
    window_kb: float = 1000,
    covar: Any = None,
    covar_name: Any = (),
    covar_categorical: Any = (),
    alpha: float = 0.1,
    correction: str = "bh",
    seed: int = 1,
    threads: int | None = None,
    scheduler: Any = None,
    keep_work: bool = False,
    verbose: bool = False,
    **genotype_options: Any,
) -> QtlResult:
    """Test each trait of a phenotype BED against the variants around it, and fine-map those that are selected.

    This is `tpcm qtl`.

    Parameters
    ----------
    out : path
        The prefix of the files that are written.
    pheno_bed : path
        The traits, as tensorQTL or QTLtools takes them.
    window_kb : float, default=1000
        How far a window reaches on each side of its trait.
    $run_covariates
    $selection
    $running
    **genotype_options : dict
        The keywords of `run` that name and filter genotypes, such as `bfile` and `maf`.

    Returns
    -------
    QtlResult
        The tables that were written.
    """
    arguments = {
        name: value for name, value in locals().items() if name != "genotype_options"
    } | genotype_options
    if unknown := sorted(genotype_options.keys() - GENOTYPE_OPTIONS):
        raise TypeError(f"run_qtl() got an unexpected keyword argument {unknown[0]!r}")
    check_settings(alpha=alpha, correction=correction, n_jobs=threads)
    kb, seed = check_number("window_kb", window_kb), check_count("seed", seed, 0, 2**32 - 1)
    check_covariate_options(covar, covar_name, covar_categorical)
    options = GenotypeOptions.checked(genotype_options)
    prefix = check_paths(out, {"phenotype BED": [pheno_bed], "covariate file": [covar], **options.paths})

    with logged_run(prefix, arguments) as log:
        files, kept = options.find(log)
        traits, covariates = read_phenotype_bed(files.samples.ids, pheno_bed, log), {}
        if covar is not None:
            covariates = read_covariates(
                files, covar, covar_name, categorical=covar_categorical, may_be_wide=True, note=log
            )
        with (
            work_folder(prefix, keep_work) as folder,
            dask_client(scheduler) as client,
            threadpool_limits(1, "blas"),
        ):
            genotypes, jobs = files.open(folder, log), Jobs(client, n_threads(threads), verbose)
            filters = Filters(options.select(genotypes, log), kept)
            genotypes = with_cache(
                genotypes, np.flatnonzero(filters.status != "excluded"), folder, jobs.threads, jobs, log
            )
            study = _QtlStudy(
                genotypes, options.apply_thresholds(genotypes, filters, jobs, log), traits, jobs, log
            )
            tables = study.analyse(study.cohort(covariates), folder, kb, alpha, correction, seed)
            paths = [Path(f"{prefix}.{name}.tsv") for name in tables]
            for table, path in zip(tables.values(), paths, strict=True):
                write_tsv(table, path)
        result = QtlResult(**tables, files=paths)
        log(f"Signals: {len(result.signals['signal']):,}. Wrote {', '.join(map(str, paths))}.")
    return result
