"""The marginal scan, or among relatives the mixed model's, as GWAS-SSF 1.0 (Hayhurst et al. 2022)."""

import datetime
import hashlib
import json
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tpcm.data._checks import Array
from tpcm.gwas.data._cohort import Cohort
from tpcm.gwas.report._output import GwasResult
from tpcm.gwas.report._tables import Columns
from tpcm.inference._normal_scores import genomic_inflation
from tpcm.io import Note, atomic_path, write_tsv
from tpcm.io.genotypes._variants import contig_name
from tpcm.runtime._extras import version_of

_CHROMOSOMES = {str(number): number for number in range(1, 23)} | {"X": 23, "XY": 23, "Y": 24, "MT": 25}
# A genomic inflation is high beyond the first number, plus the second over the root of the variants. That is
# three standard errors, if every ten variants are as good as one.
_HIGH_INFLATION = 1.2
_INFLATION_NOISE = 22


class SsfRequest(NamedTuple):
    assembly: str
    covariates: list[str]
    non_autosomes: dict[str, str]  # what each such contig stands for


def _match(pattern: str, words: Array) -> Array:
    is_match = re.compile(pattern).fullmatch
    return np.array([is_match(word) is not None for word in words], dtype=bool)


def _table(variants: Columns, scan: str, non_autosomes: dict[str, str], note: Note) -> Columns:
    names, codes = np.unique(variants["chromosome"].astype(str), return_inverse=True)
    meant = (non_autosomes.get(contig, contig) for contig in map(contig_name, names))
    chromosome = np.array([_CHROMOSOMES.get(name, 0) for name in meant])[codes]
    is_scanned = ~np.isnan(variants[f"{scan}_beta"])
    has_bases = _match("[ACGTacgt]+", variants["effect_allele"]) & _match(
        "[ACGTacgt]+", variants["other_allele"]
    )
    rows = np.flatnonzero(is_scanned & has_bases & (chromosome > 0))
    if lost := is_scanned.sum() - len(rows):
        note(
            f"Warning: GWAS-SSF takes only human chromosomes and alleles spelt in A, C, G and T, so {lost:,} "
            "variants are left out of it."
        )
    rows = rows[np.lexsort((variants["base_pair_location"][rows], chromosome[rows]))]
    rsids = variants["variant_id"][rows].astype(object)
    rsids[~_match("rs[0-9]+", rsids)] = None
    return {
        "chromosome": chromosome[rows],
        **{name: variants[name][rows] for name in ("base_pair_location", "effect_allele", "other_allele")},
        "beta": variants[f"{scan}_beta"][rows],
        "standard_error": variants[f"{scan}_standard_error"][rows],
        "effect_allele_frequency": variants["effect_allele_frequency"][rows],
        # The format takes no p-value of zero, to which the smallest would round.
        "neg_log_10_p_value": variants[f"{scan}_neg_log_10_p_value"][rows],
        "rsid": rsids,
        "n": variants["n"][rows].astype(np.int64),
    }


def _metadata(path: Path, trait: str, cohort: Cohort, request: SsfRequest, is_mixed: bool) -> str:
    n = len(cohort.samples)
    samples = {"sample_size": n, "case_control_study": cohort.y.has_classes}
    if cohort.y.has_classes:
        cases = int(cohort.y.numbers.sum())
        samples |= {"case_count": cases, "control_count": n - cases}
    with path.open("rb") as file:
        checksum = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
    fields = {
        "trait_description": [trait],
        "genome_assembly": request.assembly,
        "coordinate_system": "1-based",
        "samples": [samples],
        "data_file_name": path.name,
        "file_type": "GWAS-SSF v1.0",
        "data_file_md5sum": checksum,
        "analysis_software": f"tpcm {version_of('tpcm')}" + ", linear mixed model" * is_mixed,
        "adjusted_covariates": request.covariates,
        "is_harmonised": False,
        "is_sorted": True,
    }
    # Any JSON value is YAML too.
    lines = [f"{name}: {json.dumps(value, ensure_ascii=False)}" for name, value in fields.items()]
    return "\n".join([f"date_metadata_last_modified: {datetime.date.today()}", *lines, ""])


def write_ssf(
    stem: str, result: GwasResult, cohort: Cohort, request: SsfRequest | None, note: Note
) -> list[Path]:
    if request is None:
        return []
    table, metadata = Path(f"{stem}.ssf.tsv"), Path(f"{stem}.ssf.tsv-meta.yaml")
    is_mixed = not np.isnan(result.variants["mixed_beta"]).all()
    scan = "mixed" if is_mixed else "marginal"
    if is_mixed:
        note(f"The samples are related, so {table} has the mixed model's statistics.")
    write_tsv(_table(result.variants, scan, request.non_autosomes, note), table)
    strength = result.variants[f"{scan}_neg_log_10_p_value"]
    inflation, count = genomic_inflation(strength), int(np.sum(~np.isnan(strength)))
    if inflation > _HIGH_INFLATION + _INFLATION_NOISE / np.sqrt(max(count, 1)):
        note(
            f"Warning: the statistics in {table} have a genomic inflation of {inflation:.2f}. Unless the trait is very "
            "polygenic, or these variants are one locus, they reflect ancestry or relatedness; add principal "
            "components with --covar before you publish them."
        )
    with atomic_path(metadata) as temporary:
        temporary.write_text(_metadata(table, result.trait, cohort, request, is_mixed), encoding="utf-8")
    return [table, metadata]
