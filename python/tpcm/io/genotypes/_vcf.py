"""VCF and BCF files, converted once to a cache."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from tpcm.io._common import Note
from tpcm.io._write import atomic_path
from tpcm.io.genotypes._bed import MAGIC, BedSource
from tpcm.io.genotypes._dosages import CACHE_VERSION, DosageFile, digest, encode, remove_stale, stamp
from tpcm.io.genotypes._packing import pack
from tpcm.io.genotypes._source import Source, changed
from tpcm.io.genotypes._variant_files import read_variants
from tpcm.io.genotypes._variants import Variants
from tpcm.io.genotypes._vcf_files import opened
from tpcm.io.genotypes._vcf_records import Summary, count_blocks


class _CachePaths(NamedTuple):
    genotypes: Path  # packed calls as in a .bed, or dosages
    variants: Path
    summary: Path  # written last, so it marks the cache as whole


def vcf_samples(path: Path) -> list[str]:
    with opened(path) as file:
        return file.samples


def open_vcf(path: Path, field: str | None, cache_dir: Path, note: Note) -> tuple[Source, Variants]:
    """`field` holds the dosages. Without one GT is read, and DS in the records that lack it."""
    before = stamp(path)
    name, state = f"vcf-{digest(path.resolve())}", digest(before, field, CACHE_VERSION)
    cache = _CachePaths(*(cache_dir.resolve() / f"{name}-{state}.{end}" for end in ("bin", "pvar", "json")))
    try:
        source, variants, summary = _load(cache, note)
        note(f"{path}: using the genotypes already converted to {cache.genotypes}.")
    except (OSError, ValueError, TypeError):
        note(f"{path}: converting the genotypes to {cache.genotypes}, once.")
        try:
            _convert(path, field, cache)
        except OSError as error:
            raise ValueError(
                f"{path} could not be converted into {cache_dir} ({error.strerror or error}). The cache needs "
                "a writable folder with a byte free for every four calls, or two for every dosage."
            ) from None
        if stamp(path) != before:
            raise changed(path) from None
        remove_stale(cache_dir, name, state)
        source, variants, summary = _load(cache, note)
    if field not in (None, "GT") and not summary.n_with_dosages:
        raise ValueError(f"{path} has no {field} field. Name another in dosage=, or remove that to read GT.")
    if summary.n_passed_over:
        note(
            f"Warning: {path} has both GT and DS for {summary.n_passed_over:,} variants. GT is read, as in "
            "PLINK 2, but the neighbours of a poorly called cause can then be selected. Add dosage=DS."
        )
    return source, variants


def _load(cache: _CachePaths, note: Note) -> tuple[Source, Variants, Summary]:
    summary = Summary(**json.loads(cache.summary.read_text(encoding="utf-8")))
    kind = DosageFile if summary.n_with_dosages else BedSource
    source = kind(str(cache.genotypes), summary.n_samples, summary.n_variants)
    variants = read_variants(cache.variants, note, split=True)
    if cache.genotypes.stat().st_size != source.size or len(variants) != source.n_variants:
        raise ValueError(f"{cache.genotypes} is incomplete. Delete it and run again.")
    return source, variants, summary


def _convert(path: Path, field: str | None, cache: _CachePaths) -> None:
    cache.genotypes.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(cache.genotypes) as genotypes_path, atomic_path(cache.variants) as variants_path:
        # The first dosage shows that two bits will not do, and is nearly always in the first record.
        for as_dosages in (False, True):
            with (
                opened(path) as file,
                open(genotypes_path, "wb") as genotypes,
                open(variants_path, "w", encoding="utf-8") as sites,
            ):
                genotypes.write(b"" if as_dosages else MAGIC)
                summary = Summary(len(file.samples))
                for counts in count_blocks(file, field, summary, sites):
                    if summary.n_with_dosages and not as_dosages:
                        break
                    genotypes.write((encode if as_dosages else pack)(counts).data)
            if not summary.n_with_dosages:
                break
        if not summary.n_variants:
            raise ValueError(f"{path} lists no variants. Copy it again, or leave it out.")
        if not summary.n_with_calls and not summary.n_with_dosages:
            raise ValueError(
                f"{path} has neither GT nor {field or 'DS'} fields. Name the field that holds its dosages "
                "after the file, as in dosage=GP."
            )
    with atomic_path(cache.summary) as temporary:
        temporary.write_text(json.dumps(asdict(summary)), encoding="utf-8")
