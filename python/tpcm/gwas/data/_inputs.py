"""The options that name genotypes and filter them, which `gwas` and `qtl` share, and what they leave."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from tpcm.data._checks import Array, check_count
from tpcm.gwas.data._cohort import Filters
from tpcm.gwas.data._quality import Thresholds, filter_samples, filter_variants
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.io import (
    CacheSpace,
    GenotypeFiles,
    Genotypes,
    Note,
    find_genotypes,
    select_samples,
    select_variants,
)

_FILES = ("bfile", "pfile", "vcf", "dosage", "bgen", "bgen_ref", "sample", "oxford_single_chr", "update_sex")
_SAMPLES = ("keep", "remove")
_REGION = ("chromosomes", "from_bp", "to_bp")
_OTHER_VARIANTS = ("extract", "exclude", "not_chromosomes", "autosome")
_THRESHOLDS = tuple(field.name for field in fields(Thresholds))
GENOTYPE_OPTIONS = (*_FILES, *_SAMPLES, *_REGION, *_OTHER_VARIANTS, *_THRESHOLDS)


@dataclass(frozen=True)
class GenotypeOptions:
    given: Mapping[str, Any]  # by their keywords in `gwas.run`; any may be left out
    limits: Thresholds

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> Self:
        for name in ("from_bp", "to_bp"):
            if given.get(name) is not None:
                check_count(name, given[name], 0, 2**63 - 1)
        return cls(given, Thresholds(**{name: given[name] for name in _THRESHOLDS if name in given}))

    def _some(self, *names: str) -> dict[str, Any]:
        return {name: self.given[name] for name in names if name in self.given}

    @property
    def paths(self) -> dict[str, list[Any]]:
        """Those that no output may overwrite, by what they are."""
        kinds = {
            "list of samples": _SAMPLES,
            "list of variants": ("extract", "exclude"),
            "file of samples": ("sample", "update_sex"),
        }
        return {kind: list(self._some(*names).values()) for kind, names in kinds.items()}

    def find(self, note: Note) -> tuple[GenotypeFiles, Array]:
        """With a mask of the samples that --keep and --remove leave."""
        files = find_genotypes(**self._some(*_FILES), note=note)
        return files, select_samples(files, **self._some(*_SAMPLES), note=note)

    def select(self, genotypes: Genotypes, note: Note) -> Array:
        """Each variant's status, after the filters by name and place."""
        return select_variants(genotypes, **self._some(*_REGION, *_OTHER_VARIANTS), note=note)

    def select_anywhere(self, genotypes: Genotypes) -> Array:
        """The same, were no region named."""
        return select_variants(genotypes, **self._some(*_OTHER_VARIANTS))

    def apply_thresholds(self, genotypes: Genotypes, filters: Filters, jobs: Jobs, note: Note) -> Filters:
        kept = filter_samples(genotypes, filters.status, filters.kept, self.limits.mind, jobs, note)
        status = filter_variants(genotypes, filters.with_elsewhere().status, kept, self.limits, jobs, note)
        elsewhere = filters.elsewhere[status[filters.elsewhere] == ""]
        status[filters.elsewhere] = "excluded"
        return Filters(status, kept, elsewhere)


def check_covariate_options(covar: Any, names: Any, categorical: Any) -> None:
    if covar is None and (len(names) or len(categorical)):
        raise ValueError(
            "--covar-name and --covar-categorical need --covar, the file that holds those columns"
        )


def with_cache(
    genotypes: Genotypes, needed: Array, folder: Path, workers: int, jobs: Jobs, note: Note
) -> Genotypes:
    """With a cache of those variants, if their format is slow to read."""
    cache_space = CacheSpace(folder, workers, for_many_passes=jobs.client is None)
    return replace(genotypes, reader=genotypes.reader.prepared(np.asarray(needed), cache_space, note))
