"""Opening one or many genotype files as a single cohort."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tpcm._extras import require
from tpcm.io._common import Note, PathLike, Paths, as_paths, existing
from tpcm.io.genotypes._bed import BedSource, open_bed
from tpcm.io.genotypes._packing import unpack
from tpcm.io.genotypes._pgen import open_pgen, read_compressed_pvar
from tpcm.io.genotypes._reader import PlinkPaths, Reader, Source, spread
from tpcm.io.genotypes._variant_files import read_variants
from tpcm.io.genotypes._variants import HUMAN_NUMBERS, Variants, concatenate, may_be_human_numbers
from tpcm.io.genotypes._vcf import open_vcf
from tpcm.io.samples._files import Samples, read_samples
from tpcm.io.samples._ids import Ids, rows_of_samples

# Heterozygotes as a share of those expected: errors make a few on Y, and an inbred cohort has few anywhere.
_MOST_IF_HAPLOID, _LEAST_IF_OUTBRED = 0.1, 0.5
_VARIANTS_FOR_HETEROZYGOSITY = 100  # plenty to tell shares that far apart


@dataclass(frozen=True, eq=False)
class Genotypes:
    fid: np.ndarray  # "0" where the file has none
    iid: np.ndarray
    sex: np.ndarray  # int8: 1 male, 2 female, 0 unknown
    variants: Variants
    paths: tuple[Path, ...]  # every input file, absolute
    reader: Reader
    samples: Samples  # IDs with their lines, and the file's own phenotypes as text


@dataclass(frozen=True)
class _FileSet:
    source: Source
    variants: Variants
    samples: Samples
    paths: tuple[Path, ...]


def open_genotypes(
    *, bfile: Paths = (), pfile: Paths = (), vcf: Paths = (), cache_dir: PathLike, note: Note
) -> Genotypes:
    """Open the files, with their variants end to end and the samples they share in the first one's order."""
    beds = [_members(prefix, ".bed", (".bim",), ".fam") for prefix in as_paths(bfile)]
    pgens = [_members(prefix, ".pgen", (".pvar", ".pvar.zst"), ".psam") for prefix in as_paths(pfile)]
    vcfs = [_regular_file(path, "VCF or BCF file") for path in as_paths(vcf)]
    given = Counter(path.resolve() for path in [members.calls for members in beds + pgens] + vcfs)
    if not given:
        raise ValueError("No genotypes were given. Use --bfile, --pfile or --vcf.")
    if repeated := [path for path, count in given.items() if count > 1]:
        raise ValueError(f"{repeated[0]} is given twice. Name each file set once.")

    sets: list[_FileSet] = []
    for members in beds + pgens:
        sets.append(_open_plink(members, sets[0] if sets else None, note))
    for path in vcfs:
        source, variants, names = open_vcf(path, Path(cache_dir), note)
        samples = Samples(Ids(path, None, names), np.zeros(len(names), np.int8))
        sets.append(_FileSet(source, variants, samples, (path,)))

    samples, orders = _shared_samples(sets, note)
    if any(
        order is not None and isinstance(s.source, BedSource) for s, order in zip(sets, orders, strict=True)
    ):
        require("bed_reader", "gwas", "Reading files whose samples differ in order")
    ids = samples.ids
    reader = Reader(len(ids.iid), tuple(s.source for s in sets), orders)
    variants = concatenate([s.variants for s in sets])
    _mark_sex_chromosomes(variants, reader, note)
    note(f"Genotypes: {len(ids.iid):,} samples and {len(variants):,} variants.")
    return Genotypes(
        fid=np.array(ids.fid or ["0"] * len(ids.iid)),
        iid=np.array(ids.iid),
        sex=samples.sex,
        variants=variants,
        paths=tuple(path.resolve() for s in sets for path in s.paths),
        reader=reader,
        samples=samples,
    )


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
    found = next((end for end in variants if Path(stem + end).exists()), variants[0])
    return PlinkPaths(*(_regular_file(Path(stem + end), f"{end} file") for end in (calls, found, samples)))


def _open_plink(paths: PlinkPaths, first: _FileSet | None, note: Note) -> _FileSet:
    is_compressed = paths.variants.suffix == ".zst"
    variants = read_compressed_pvar(paths.variants) if is_compressed else read_variants(paths.variants, note)
    # The files of the chromosomes usually repeat one list of samples, which is then parsed and held once.
    if first is not None and first.samples.ids.path.read_bytes() == paths.samples.read_bytes():
        samples = first.samples
    else:
        samples = read_samples(paths.samples, note)
    n_samples = len(samples.ids.iid)
    source: Source
    if paths.calls.suffix == ".bed":
        source = open_bed(paths, len(variants), n_samples)
    else:
        source = open_pgen(paths, variants, n_samples, note)
    return _FileSet(source, variants, samples, paths)


def _shared_samples(sets: list[_FileSet], note: Note) -> tuple[Samples, tuple[np.ndarray | None, ...]]:
    """The samples in every file, and where each file has them (None: exactly as stored)."""
    first = sets[0].samples
    n_first = len(first.ids.iid)
    places = np.tile(np.arange(n_first, dtype=np.int32), (len(sets), 1))
    for place, ids in zip(places, (s.samples.ids for s in sets), strict=True):
        if (ids.fid, ids.iid) != (first.ids.fid, first.ids.iid):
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


def _mark_sex_chromosomes(variants: Variants, reader: Reader, note: Note) -> None:
    """Tell PLINK's 24 (Y) and 26 (MT) from a sheep's autosomes by their want of heterozygotes."""
    contig = variants.contig
    present = set(contig[np.r_[True, contig[1:] != contig[:-1]]].tolist())
    if "X" in present:
        note("Chromosome X: haploid calls count as 0 or 2 alleles. Include sex among the covariates.")
    if not may_be_human_numbers(present) or present.isdisjoint(HUMAN_NUMBERS.values()):
        return
    if "23" in present:
        note(
            "If chromosome 23 is X, haploid calls count as 0 or 2 alleles; include sex among the covariates."
        )

    def heterozygosity(where: np.ndarray) -> float:
        """Observed over expected heterozygotes; NaN if the variants do not vary."""
        observed = expected = 0.0
        for row in reader.packed(spread(np.flatnonzero(where), _VARIANTS_FOR_HETEROZYGOSITY)):
            missing, none, one, two = np.bincount(unpack(row[None], reader.n_samples)[0] + 1, minlength=4)
            observed += one
            expected += (2 * none + one) * (2 * two + one) / (2 * max(reader.n_samples - missing, 1))
        return observed / expected if expected else np.nan

    usable = variants.status == ""
    autosomal = heterozygosity(usable & ~np.isin(contig, list(HUMAN_NUMBERS.values())))
    for name in ("Y", "MT"):
        here = usable & (contig == HUMAN_NUMBERS[name])
        if autosomal > _LEAST_IF_OUTBRED and heterozygosity(here) < _MOST_IF_HAPLOID:
            variants.status[here] = "haploid"
            note(f"Chromosome {HUMAN_NUMBERS[name]} has almost no heterozygotes and is taken to be {name}.")
