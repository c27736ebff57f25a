"""The genome-wide run, from files to files."""

import os
from typing import Any

import numpy as np

from tpcm._core import MAX_GENOTYPE_STATES
from tpcm.data._checks import check_choice, check_count, check_number
from tpcm.engine._settings import Settings, check_settings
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
from tpcm.gwas.data._inputs import GenotypeOptions, check_covariate_options, with_cache
from tpcm.gwas.report._output import GwasResult, logged_run, write_relatives
from tpcm.gwas.report._paths import check_paths, output_stems
from tpcm.gwas.report._ssf import SsfRequest
from tpcm.gwas.schedule._cluster import dask_client
from tpcm.gwas.schedule._jobs import Jobs, work_folder
from tpcm.gwas.schedule._memory import MemoryPlan, memory_limit
from tpcm.gwas.screen._elsewhere import variants_elsewhere
from tpcm.io import (
    as_words,
    quantile_normalized,
    read_covariates,
    read_traits,
    select_conditions,
)
from tpcm.options._docstrings import fill_doc
from tpcm.runtime._threads import n_threads

_TRAIN_SIZE = 0.45  # of one split, as `TowerPCM`'s default


@fill_doc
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
    """Find the signals of each trait in genotype files, and write the tables, plots and log.

    This is `tpcm gwas`. Its filters keep what PLINK 2's flags of the same names keep.

    Parameters
    ----------
    out : path
        The prefix of the files that are written.
    bfile, pfile, vcf, bgen : path or list of paths, default=()
        The genotypes, in one of these: prefixes of PLINK 1 or 2 files, or VCF, BCF or BGEN files.
    dosage : {"DS", "GP", "HDS"}, default=None
        The field of a VCF to read dosages from.
    bgen_ref : {"ref-first", "ref-last", "ref-unknown"}, default=None
        Which allele of a BGEN file is the reference.
    sample, update_sex : path, default=None
        The Oxford .sample file of `bgen`; and a file of each sample's sex, for chromosome X.
    oxford_single_chr : str or int, default=None
        The chromosome of a BGEN file that names none.
    pheno : path, default=None
        The traits. None takes the phenotype of the .fam or .psam.
    pheno_name : str or list of str, default=()
        The traits to analyse, by default all.
    pheno_coding : {"auto", "quantitative", "01", "12"}, default="auto"
        How to read a trait of 0, 1 and 2.
    pheno_quantile_normalize : bool or list of str, default=False
        Analyse the normal scores of all quantitative traits, or of those named.
    $run_covariates
    condition, condition_list : str, path or list, default=()
        Variants to take as covariates: their IDs, or files of those.
    condition_model : {"additive", "dominant", "recessive"}, default="additive"
        How they are coded.
    keep, remove, extract, exclude : path or list of paths, default=()
        Lists of samples to keep and to remove, and the same of variants.
    chromosomes, not_chromosomes : str or list, default=()
        Those to keep and to leave out, such as "1-4,X".
    autosome, nonfounders : bool, default=False
        Keep only the autosomes; and let the filters count samples with named parents too.
    from_bp, to_bp : int, default=None
        The first and the last position of a region.
    maf, mac : float, default=0
        The least frequency and count of the minor allele.
    geno, mind : float, default=1
        The largest share of missing calls, of a variant and of a sample.
    hwe, hwe_per_sample : float, default=0
        The least Hardy-Weinberg p-value is `hwe * 10 ** (-samples * hwe_per_sample)`.
    hwe_midp, hwe_keep_fewhet : bool, default=False
        Use the mid-p-value; and keep variants with too few heterozygotes.
    min_info, max_info : float, default=0 and inf
        The range of imputation quality, as `--mach-r2-filter`.
    group_kb : float or list of float, default=None
        The widths of the groups. None takes three, by the density of variants.
    method : {"omnibus", "tpcm", "tgcm"}, default=None
        None takes "omnibus", which alone lists signals, or "tpcm" if `train_size` is given.
    estimator : estimator, default=None
        A regressor of y on the screened variants and the covariates. It adds the learned direction to "omnibus".
    n_screened : int, default=200
        It gets so many of the variants that the lasso ranks first.
    n_clusters : int, default=12
        Of the haplotype model, which only the tests with a regressor use.
    train_size : float, default=None
        The share of the samples that "tpcm" trains on; None is 0.45.
    $n_resamples
    $adjust
    $tail
    $selection
    memory : int, default=None
        In MiB. None takes half of the machine's, or of the container's limit.
    plots : bool, default=True
        Whether to draw them.
    gwas_ssf : str, default=None
        An assembly such as "GRCh38". The marginal or mixed-model scan is then also written as GWAS-SSF.
    $running

    Returns
    -------
    dict of GwasResult
        By the trait's name. Of several traits, those that are unusable are logged and left out.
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
        train_size=_TRAIN_SIZE if train_size is None else train_size,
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
    check_covariate_options(covar, covar_name, covar_categorical)
    inputs = {"phenotype file": [pheno], "covariate file": [covar], **options.paths}
    inputs["list of variants"].append(condition_list)
    prefix = check_paths(out, inputs)

    with logged_run(prefix, arguments) as log:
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
            genotypes = with_cache(genotypes, needed, folder, plan.processes, jobs, log)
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
    return results
