"""The genome-wide run, from files to files."""

import os
import time
from typing import Any

import numpy as np

from tpcm._checks import check_choice, check_count, check_number
from tpcm._core import MAX_GENOTYPE_STATES
from tpcm._runtime import describe_config, n_threads
from tpcm._settings import Settings, check_settings
from tpcm.gwas._analysis import Method
from tpcm.gwas._study import Report, Study
from tpcm.gwas._traits import (
    CONDITION_MODELS,
    analyse_each,
    condition_covariates,
    require_a_usable_trait,
    traits_to_normalize,
)
from tpcm.gwas.data._cohort import Filters
from tpcm.gwas.data._inputs import GenotypeOptions, made_quick
from tpcm.gwas.report._output import GwasResult, Log, write_relatives
from tpcm.gwas.report._paths import check_paths, output_stems
from tpcm.gwas.report._ssf import SsfRequest
from tpcm.gwas.schedule._cluster import dask_client
from tpcm.gwas.schedule._jobs import Jobs, work_folder
from tpcm.gwas.schedule._lock import output_lock
from tpcm.gwas.schedule._memory import MemoryPlan, memory_limit
from tpcm.gwas.screen._elsewhere import variants_elsewhere
from tpcm.inference._policy import policy
from tpcm.io import (
    as_words,
    quantile_normalized,
    read_covariates,
    read_traits,
    select_conditions,
)


def run(
    *,
    out: str | os.PathLike[str],
    bfile: Any = (),
    pfile: Any = (),
    vcf: Any = (),
    dosage: str | None = None,
    bgen: Any = (),
    bgen_ref: str | None = None,
    sample: Any = None,
    oxford_single_chr: str | int | None = None,
    update_sex: Any = None,
    pheno: Any = None,
    pheno_name: Any = (),
    pheno_coding: str = "auto",
    pheno_quantile_normalize: Any = False,
    covar: Any = None,
    covar_name: Any = (),
    covar_categorical: Any = (),
    condition: Any = (),
    condition_list: Any = (),
    condition_model: str = "additive",
    keep: Any = (),
    remove: Any = (),
    extract: Any = (),
    exclude: Any = (),
    chromosomes: Any = (),
    not_chromosomes: Any = (),
    autosome: bool = False,
    from_bp: int | None = None,
    to_bp: int | None = None,
    maf: float = 0.0,
    mac: float = 0.0,
    geno: float = 1.0,
    mind: float = 1.0,
    hwe: float = 0.0,
    hwe_per_sample: float = 0.0,
    hwe_midp: bool = False,
    hwe_keep_fewhet: bool = False,
    min_info: float = 0.0,
    max_info: float = np.inf,
    nonfounders: bool = False,
    group_kb: Any = None,
    method: str | None = None,
    estimator: Any = None,
    n_screened: int = 200,
    n_clusters: int = 12,
    train_size: float | None = None,
    n_resamples: int = 25,
    adjust: bool = True,
    tail: str = "auto",
    alpha: float = 0.1,
    correction: str = "bh",
    seed: int = 1,
    threads: int | None = None,
    memory: int | None = None,
    scheduler: Any = None,
    plots: bool = True,
    gwas_ssf: str | None = None,
    keep_work: bool = False,
    verbose: bool = False,
) -> dict[str, GwasResult]:
    """Test the variants of genotype files, singly and in groups, and write the tables, plots and log.

    The arguments are the flags of `tpcm gwas`, with `chromosomes` for `--chr`, `n_clusters` for `--clusters`
    and `plots=False` for `--no-plots`. Beyond those:

    Parameters
    ----------
    dosage, bgen_ref, condition_model, hwe_* : the words that follow `--vcf`, `--bgen`, `--condition` and `--hwe`,
        such as "DS", "ref-first" and "dominant".
    not_chromosomes, min_info, max_info : `--not-chr`, and the two numbers of `--mach-r2-filter`.
    pheno_quantile_normalize : True for all quantitative traits, or the names of some.
    method : by default "omnibus", or "tpcm" if `train_size` is given.
    estimator : a regressor to fit on the `n_screened` variants that the lasso ranks first, and the covariates. In the
        omnibus method it adds the learned direction.
    scheduler : a Dask scheduler's address, or a `dask.distributed.Client`.
    n_resamples, adjust, tail : as for `TowerPCM`.

    Returns
    -------
    Each trait's `GwasResult`, by its name. Of several traits, those that are unusable are logged and left out.
    """
    arguments = dict(locals())
    check_settings(
        adjust=adjust, tail=tail, alpha=alpha, correction=correction, n_resamples=n_resamples, n_jobs=threads
    )
    if method is None:
        method = "omnibus" if train_size is None else "tpcm"
    check_choice("method", method, ("omnibus", "tpcm", "tgcm"))
    if method == "omnibus" and train_size is not None:
        raise ValueError("the omnibus method tests on all samples; drop --train-size, or use --method tpcm")
    if gwas_ssf is not None and not (isinstance(gwas_ssf, str) and gwas_ssf):
        raise ValueError(
            f"--gwas-ssf takes the name of the genome assembly, such as GRCh38, not {gwas_ssf!r}"
        )
    if estimator is not None:
        from tpcm.methods._refits import check_refittable  # The default run needs no scikit-learn.

        check_refittable("A genome-wide run", estimator=estimator)
    options = GenotypeOptions.checked(arguments)
    how = Method(
        name=method,
        settings=Settings(
            estimator, n_resamples=n_resamples, adjust=adjust, tail=tail, is_omnibus=method == "omnibus"
        ),
        n_screened=check_count("n_screened", n_screened),
        train_size=policy.genome.train_size if train_size is None else train_size,
        n_clusters=check_count("n_clusters", n_clusters, 1, MAX_GENOTYPE_STATES),
        seed=check_count("seed", seed, 0, 2**32 - 1),
    )
    widths = (
        None
        if group_kb is None
        else sorted({check_number("group_kb", kb, closed=False) for kb in np.ravel(group_kb)})
    )
    asked = None if memory is None else check_count("memory", memory)
    check_choice("condition_model", condition_model, CONDITION_MODELS)
    if covar is None and (len(covar_name) or len(covar_categorical)):
        raise ValueError(
            "--covar-name and --covar-categorical need --covar, the file that holds those columns"
        )
    inputs = {"phenotype file": [pheno], "covariate file": [covar], **options.paths}
    inputs["list of variants"].append(condition_list)
    prefix = check_paths(out, inputs)

    log, started = Log(verbose), time.perf_counter()
    log.lines += [describe_config(), "", *(f"{name}: {value}" for name, value in arguments.items()), ""]
    with output_lock(prefix), log.written_to(prefix.with_name(prefix.name + ".log")):
        # All that is quick to read comes first, so that a misspelt name costs no conversion.
        files, kept = options.find(log)
        traits = read_traits(files, pheno, pheno_name, coding=pheno_coding, note=log)
        stems = output_stems(prefix, [trait.name for trait in traits])
        to_normalize = traits_to_normalize(traits, pheno_quantile_normalize)
        covariates = {}
        if covar is not None:
            covariates = read_covariates(files, covar, covar_name, categorical=covar_categorical, note=log)
        require_a_usable_trait(traits, covariates, kept)

        with work_folder(prefix, keep_work) as folder, dask_client(scheduler) as client:
            genotypes, jobs = files.open(folder, log), Jobs(client, n_threads(threads), verbose)
            status = options.select(genotypes, log)
            elsewhere = np.empty(0, dtype=int)
            if as_words(chromosomes) or from_bp is not None or to_bp is not None:
                elsewhere = variants_elsewhere(
                    genotypes, status != "excluded", options.select_anywhere(genotypes) == ""
                )
            conditions = select_conditions(genotypes.variants, condition, condition_list, log)
            plan = MemoryPlan(
                limit_mib=memory_limit(asked, log),
                samples=len(kept),
                variants=len(status),
                table_columns=len(traits) * (1 + len(covariates) + len(conditions)),
                has_dosages=genotypes.reader.has_dosages,
                threads=jobs.threads,
            ).for_traits(len(traits))
            log(plan.describe(method))
            elsewhere = np.setdiff1d(elsewhere, conditions)
            needed = np.union1d(np.flatnonzero(status != "excluded"), np.append(conditions, elsewhere))
            genotypes = made_quick(genotypes, needed, folder, plan.processes, jobs, log)
            filters = options.apply_thresholds(genotypes, Filters(status, kept, elsewhere), jobs, log)
            filters.status[conditions] = "conditioned"
            covariates |= condition_covariates(genotypes, conditions, condition_model, filters.kept, log)
            traits = [quantile_normalized(t, filters.kept) if t.name in to_normalize else t for t in traits]
            ssf = (
                None
                if gwas_ssf is None
                else SsfRequest(gwas_ssf, list(covariates), genotypes.sex_chromosomes.meanings)
            )
            study = Study(
                genotypes=genotypes,
                filters=filters,
                method=how,
                report=Report(widths, alpha, correction, plots, ssf),
                jobs=jobs,
                folder=folder,
                memory=plan,
                log=log,
            )
            results = analyse_each(study, traits, covariates, stems)
            relatives = write_relatives(prefix, genotypes.samples.ids, study.families.pairs, log)
            for result in results.values():
                result.files.extend(relatives)
        log(f"Finished in {time.perf_counter() - started:.1f} s.")
    return results
