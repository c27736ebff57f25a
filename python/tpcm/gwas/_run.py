"""The genome-wide run, from files to files."""

import os
import re
import time
from pathlib import Path
from typing import Any

import numpy as np

from tpcm._checks import check_choice, check_count, check_number
from tpcm._core import MAX_GENOTYPE_STATES
from tpcm._runtime import describe_config, n_threads
from tpcm.engine import Settings
from tpcm.gwas._analysis import Method
from tpcm.gwas._cohort import Filters, gather_cohort
from tpcm.gwas._jobs import Jobs, dask_client, work_folder
from tpcm.gwas._memory import MemoryPlan, machine_mib
from tpcm.gwas._output import GwasResult, Log
from tpcm.gwas._study import Report, Study
from tpcm.io import as_paths, open_genotypes, read_covariates, read_traits, select_samples, select_variants
from tpcm.methods._refits import check_refittable
from tpcm.methods._selector import check_settings


def _stems(prefix: Path, names: list[str]) -> list[str]:
    if len(names) == 1:
        return [str(prefix)]
    safe = [re.sub(r"[^\w.+-]", "_", name) for name in names]
    if len({name.casefold() for name in safe}) < len(safe):
        safe = [f"{number}_{name}" for number, name in enumerate(safe, 1)]
    return [f"{prefix}.{name}" for name in safe]


def run(
    *,
    out: str | os.PathLike[str],
    bfile: Any = (),
    pfile: Any = (),
    vcf: Any = (),
    pheno: Any = None,
    pheno_name: Any = (),
    pheno_coding: str = "auto",
    covar: Any = None,
    covar_name: Any = (),
    keep: Any = (),
    remove: Any = (),
    extract: Any = (),
    exclude: Any = (),
    chromosomes: Any = (),
    maf: float = 0.0,
    geno: float = 1.0,
    group_kb: Any = None,
    method: str = "tpcm",
    estimator: Any = None,
    n_screened: int = 200,
    n_clusters: int = 12,
    train_size: float = 0.45,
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
    keep_work: bool = False,
    verbose: bool = False,
) -> dict[str, GwasResult]:
    """Test the variants of genotype files, singly and in groups, and write the tables, plots and log.

    The arguments are the flags of `tpcm gwas`, with `chromosomes` for `--chr`, `n_clusters` for `--clusters`
    and `plots=False` for `--no-plots`. Beyond those:

    Parameters
    ----------
    estimator : a regressor to fit on the `n_screened` variants that the lasso ranks first, and the covariates.
    scheduler : a Dask scheduler's address, or a `dask.distributed.Client`.
    n_resamples, adjust, tail : as for `TowerPCM`.

    Returns
    -------
    Each trait's `GwasResult`, by its name.
    """
    arguments = dict(locals())
    check_settings(
        adjust=adjust, tail=tail, alpha=alpha, correction=correction, n_resamples=n_resamples, n_jobs=threads
    )
    check_choice("method", method, ("tpcm", "tgcm"))
    check_refittable("A genome-wide run", estimator=estimator)
    maf, geno = check_number("maf", maf, 0, 0.5), check_number("geno", geno, 0, 1)
    how = Method(
        name=method,
        settings=Settings(estimator, n_resamples=n_resamples, adjust=adjust, tail=tail),
        n_screened=check_count("n_screened", n_screened),
        train_size=train_size,
        n_clusters=check_count("n_clusters", n_clusters, 1, MAX_GENOTYPE_STATES),
        seed=check_count("seed", seed, 0, 2**32 - 1),
    )
    widths = (
        None
        if group_kb is None
        else sorted({check_number("group_kb", kb, closed=False) for kb in np.ravel(group_kb)})
    )
    limit = machine_mib() // 2 if memory is None else check_count("memory", memory)
    prefix = Path(out)
    if not prefix.name or os.fspath(out).endswith(os.sep) or not prefix.parent.is_dir():
        raise ValueError(
            f"--out must be a file prefix in a folder that exists, such as results/run1, not {out}"
        )
    inputs = [path for given in (pheno, covar, keep, remove, extract, exclude) for path in as_paths(given)]
    for path in inputs:
        if re.fullmatch(
            re.escape(str(prefix.resolve())) + r"(\.log|(\..+)?\.(variants|groups)\.tsv)", str(path.resolve())
        ):
            raise ValueError(f"--out {out} would overwrite the input {path}; choose another prefix")
    if covar is None and len(covar_name):
        raise ValueError("--covar-name needs --covar, the file that holds those columns")

    log, started, results = Log(verbose), time.perf_counter(), {}
    log.lines += [describe_config(), "", *(f"{name}: {value}" for name, value in arguments.items()), ""]
    try:
        with work_folder(prefix, keep_work) as folder, dask_client(scheduler) as client:
            genotypes = open_genotypes(bfile=bfile, pfile=pfile, vcf=vcf, cache_dir=folder, note=log)
            variants, jobs = genotypes.variants, Jobs(client, n_threads(threads), verbose and os.isatty(2))
            status = select_variants(
                variants, extract=extract, exclude=exclude, chromosomes=chromosomes, note=log
            )
            kept = select_samples(genotypes, keep=keep, remove=remove, note=log)
            traits = read_traits(genotypes, pheno, pheno_name, coding=pheno_coding, note=log)
            covariates = {} if covar is None else read_covariates(genotypes, covar, covar_name, note=log)
            cohorts = [gather_cohort(trait, covariates, kept, log) for trait in traits]
            plan = MemoryPlan(limit, len(kept), len(status), len(traits) * (1 + len(covariates)))
            log(plan.describe(method == "tgcm"))
            study = Study(
                genotypes=genotypes,
                filters=Filters(status, kept, maf, geno),
                method=how,
                report=Report(widths, alpha, correction, plots),
                jobs=jobs,
                folder=folder,
                memory=plan,
                log=log,
            )
            for trait, cohort, stem in zip(
                traits, cohorts, _stems(prefix, [t.name for t in traits]), strict=True
            ):
                results[trait.name] = study.analyse(trait.name, cohort, stem)
        log(f"Finished in {time.perf_counter() - started:.1f} s.")
    except BaseException as error:
        log.lines.append(f"Stopped: {type(error).__name__}: {error}")
        raise
    finally:
        log.write(prefix.with_name(prefix.name + ".log"))
    return results
