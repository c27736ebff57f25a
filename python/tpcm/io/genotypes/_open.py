"""Opening one or many genotype files as a single cohort."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tpcm.io._common import Note, PathLike, Paths, as_paths, existing
from tpcm.io.genotypes._bed import open_bed
from tpcm.io.genotypes._bgen import bgen_samples, open_bgen
from tpcm.io.genotypes._chromosomes import SexChromosomes, find_x, mark_haploid
from tpcm.io.genotypes._pgen import open_pgen
from tpcm.io.genotypes._reader import Reader
from tpcm.io.genotypes._source import PlinkPaths, Source
from tpcm.io.genotypes._variant_files import read_variants
from tpcm.io.genotypes._variants import Variants, concatenate
from tpcm.io.genotypes._vcf import open_vcf, vcf_samples
from tpcm.io.samples._files import Samples, read_samples, read_sex
from tpcm.io.samples._ids import Ids, rows_of_samples
from tpcm.io.samples._oxford import read_oxford_samples
from tpcm.options._choices import REF_MODES


@dataclass(frozen=True, eq=False)
class Genotypes:
    iid: np.ndarray
    sex: np.ndarray  # int8: 1 male, 2 female, 0 unknown
    variants: Variants
    paths: tuple[Path, ...]  # every input file, absolute
    reader: Reader
    samples: Samples  # IDs with their lines, and the file's own phenotypes as text
    sex_chromosomes: SexChromosomes


@dataclass(frozen=True)
class _FileSet:
    samples: Samples
    paths: tuple[Path, ...]
    open: Callable[[Path], tuple[Source, Variants]]  # takes the folder for caches


@dataclass(frozen=True, eq=False)
class GenotypeFiles:
    """Files of which only the samples have been read, so that other files can be checked before the long work."""

    samples: Samples
    _sets: list[_FileSet]
    _orders: tuple[np.ndarray | None, ...]

    def open(self, cache_dir: PathLike, note: Note) -> Genotypes:
        """With their variants end to end."""
        sources, parts = zip(*(s.open(Path(cache_dir)) for s in self._sets), strict=True)
        ids, variants = self.samples.ids, concatenate(parts)
        reader = Reader(len(ids.iid), sources, self._orders)
        sex_chromosomes, reader = find_x(variants, reader, self.samples.sex, note)
        mark_haploid(variants, reader, note)
        form = "dosages" if reader.has_dosages else "hard calls"
        note(f"Genotypes: {len(ids.iid):,} samples and {len(variants):,} variants, as {form}.")
        if n_split := np.count_nonzero(variants.alt == 2):
            note(f"{n_split:,} multi-allelic sites are split into a variant for each ALT allele.")
        return Genotypes(
            iid=np.array(ids.iid),
            sex=self.samples.sex,
            variants=variants,
            paths=tuple(path.resolve() for s in self._sets for path in s.paths),
            reader=reader,
            samples=self.samples,
            sex_chromosomes=sex_chromosomes,
        )


def open_genotypes(*, cache_dir: PathLike, note: Note, **files: Any) -> Genotypes:
    return find_genotypes(**files, note=note).open(cache_dir, note)


def find_genotypes(
    *,
    bfile: Paths = (),
    pfile: Paths = (),
    vcf: Paths = (),
    dosage: str | None = None,
    bgen: Paths = (),
    bgen_ref: str | None = None,
    sample: PathLike | None = None,
    oxford_single_chr: str | int | None = None,
    update_sex: PathLike | None = None,
    note: Note,
) -> GenotypeFiles:
    """The files, and the samples that they share in the first one's order."""
    beds = [_members(prefix, ".bed", (".bim", ".bim.zst"), ".fam") for prefix in as_paths(bfile)]
    pgens = [_members(prefix, ".pgen", (".pvar", ".pvar.zst"), ".psam") for prefix in as_paths(pfile)]
    vcfs = [_regular_file(path, "VCF or BCF file") for path in as_paths(vcf)]
    bgens = [_regular_file(path, "BGEN file") for path in as_paths(bgen)]
    given = Counter(path.resolve() for path in [members.calls for members in beds + pgens] + vcfs + bgens)
    if not given:
        raise ValueError("No genotypes were given. Use --bfile, --pfile, --vcf or --bgen.")
    if repeated := [path for path, count in given.items() if count > 1]:
        raise ValueError(f"{repeated[0]} is given twice. Name each file set once.")
    if dosage is not None and not vcfs:
        raise ValueError(
            "dosage= names a field of a VCF. The dosages of other files are always read; remove it."
        )
    if not bgens and (bgen_ref, sample, oxford_single_chr) != (None, None, None):
        raise ValueError("--sample, --oxford-single-chr and bgen_ref describe a BGEN file. Give --bgen too.")
    if bgens and bgen_ref not in REF_MODES:
        raise ValueError(
            "A BGEN file does not say which allele is REF. Put ref-first (as for UK Biobank) or ref-last after "
            "--bgen's files or, in Python, in bgen_ref."
        )

    sets: list[_FileSet] = []
    for members in beds + pgens:
        sets.append(_plink_set(members, sets[0] if sets else None, note))
    sets += [_vcf_set(path, dosage, note) for path in vcfs]
    listed = None if sample is None else read_oxford_samples(existing(sample, ".sample file"), note)
    chromosome = None if oxford_single_chr is None else str(oxford_single_chr)
    sets += [_bgen_set(path, listed, str(bgen_ref), chromosome) for path in bgens]
    samples, orders = _shared_samples(sets, note)
    if update_sex is not None:
        samples = replace(samples, sex=read_sex(samples, existing(update_sex, "file of sexes"), note))
    return GenotypeFiles(samples, sets, orders)


def _regular_file(path: Path, what: str) -> Path:
    if not existing(path, what).is_file():
        raise ValueError(
            f"{path} is a pipe or a device, but genotypes are read more than once. Save it first."
        )
    return path


def _members(prefix: Path, calls: str, variants: tuple[str, ...], samples: str) -> PlinkPaths:
    """The three files of a set, named by their prefix or by one of them."""
    stem = str(prefix)
    if not Path(stem + calls).exists():
        stem = next(
            (stem.removesuffix(end) for end in (calls, *variants, samples) if stem.endswith(end)), stem
        )
    for other, flag in ((".bed", "--bfile"), (".pgen", "--pfile")):
        if not Path(stem + calls).exists() and Path(stem + other).exists():
            raise FileNotFoundError(f"{stem}{calls} does not exist, but {stem}{other} does. Use {flag}.")
    named = [end for end in variants if str(prefix) == stem + end]
    found = next(iter(named or [end for end in variants if Path(stem + end).exists()]), variants[0])
    return PlinkPaths(*(_regular_file(Path(stem + end), f"{end} file") for end in (calls, found, samples)))


def _plink_set(paths: PlinkPaths, first: _FileSet | None, note: Note) -> _FileSet:
    # The files of the chromosomes usually repeat one list of samples, which is then parsed and held once.
    if first is not None and first.samples.ids.path.read_bytes() == paths.samples.read_bytes():
        samples = first.samples
    else:
        samples = read_samples(paths.samples, note)

    def open_set(cache_dir: Path) -> tuple[Source, Variants]:
        is_bed, n_samples = paths.calls.suffix == ".bed", len(samples.ids.iid)
        variants = read_variants(paths.variants, note, split=not is_bed)
        source = (
            open_bed(paths, len(variants), n_samples, note)
            if is_bed
            else open_pgen(paths, variants, n_samples)
        )
        return source, variants

    return _FileSet(samples, paths, open_set)


def _vcf_set(path: Path, dosage: str | None, note: Note) -> _FileSet:
    samples = Samples.of_ids(Ids(path, None, vcf_samples(path)))
    return _FileSet(samples, (path,), lambda cache_dir: open_vcf(path, dosage, cache_dir, note))


def _bgen_set(path: Path, listed: Samples | None, ref: str, chromosome: str | None) -> _FileSet:
    paths = (path,) if listed is None else (path, listed.ids.path)
    return _FileSet(bgen_samples(path, listed), paths, lambda cache_dir: open_bgen(path, ref, chromosome))


def _shared_samples(sets: list[_FileSet], note: Note) -> tuple[Samples, tuple[np.ndarray | None, ...]]:
    """The samples in every file, and where each file has them (None: exactly as stored)."""
    first = sets[0].samples
    n_first = len(first.ids.iid)
    places = np.tile(np.arange(n_first, dtype=np.int32), (len(sets), 1))
    for place, ids in zip(places, (s.samples.ids for s in sets), strict=True):
        if (ids.fid, ids.iid, ids.sid) != (first.ids.fid, first.ids.iid, first.ids.sid):
            place[:] = rows_of_samples(first.ids, ids, note)
    shared = np.flatnonzero((places >= 0).all(axis=0)).tolist()
    if not shared:
        names = ", ".join(str(s.samples.ids.path) for s in sets)
        raise ValueError(f"No sample is in all of {names}. Give files that split one cohort by variants.")

    orders: list[np.ndarray | None] = []
    cohort = first if len(shared) == n_first else first.take(shared)
    phenotypes = [column.cells for column in cohort.phenotypes]
    for order, samples in zip(places[:, shared], (s.samples for s in sets), strict=True):
        n_stored = len(samples.ids.iid)
        if n_stored > len(shared):
            left_out = samples.ids.examples(np.setdiff1d(range(n_stored), order))
            note(
                f"{samples.ids.path}: {n_stored - len(shared):,} of its {n_stored:,} samples are not in "
                f"every genotype file, and are left out ({left_out})."
            )
        if samples is not first and phenotypes != [c.take(order.tolist()).cells for c in samples.phenotypes]:
            note(f"{samples.ids.path}: its phenotypes differ from those of {first.ids.path}, which count.")
        orders.append(None if np.array_equal(order, np.arange(n_stored)) else np.ascontiguousarray(order))
    return cohort, tuple(orders)
