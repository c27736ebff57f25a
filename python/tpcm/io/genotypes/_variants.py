"""The table of variants, and what their chromosomes and positions mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

# PLINK's numbers for the human chromosomes that have none. In sheep or cattle they are autosomes.
HUMAN_NUMBERS = {"X": "23", "Y": "24", "XY": "25", "MT": "26"}
# The pseudo-autosomal parts of X, as PLINK 2 names them. Males are diploid there.
PSEUDO_AUTOSOMAL = ("XY", "PAR1", "PAR2")

_PREFIX = re.compile(r"^(CHROMOSOME|CHROM|CHR)[_-]?(?=.)")
_UNPLACED = frozenset({"0", "-9", ".", "NA", "UN"})
_UNNAMED = frozenset({".", "", "NA", "---"})


@dataclass(frozen=True, eq=False)
class Variants:
    """One entry for every input variant, in input order. A site with several ALT alleles has one for each.

    IDs and alleles are object arrays of str: at a fixed width, one long indel would widen them all.
    """

    chromosome: np.ndarray  # as in the file
    contig: np.ndarray  # see `contig_name`
    position: np.ndarray
    id: np.ndarray
    effect_allele: np.ndarray
    other_allele: np.ndarray
    status: np.ndarray  # "" if usable, otherwise the reason
    alt: np.ndarray  # which of its site's ALT alleles it counts, from 1

    def __len__(self) -> int:
        return len(self.position)


class Sites(NamedTuple):
    """Where a file's variants are among its records, which may have several ALT alleles."""

    n_records: int
    further: np.ndarray  # the variants that are not the first of their record
    further_alts: np.ndarray

    @classmethod
    def of(cls, variants: Variants) -> Self:
        further = np.flatnonzero(variants.alt > 1)
        return cls(len(variants) - len(further), further, variants.alt[further])

    def locate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each variant's record, and its ALT allele there."""
        before = np.searchsorted(self.further, rows)
        through = np.searchsorted(self.further, rows, side="right")
        alts = np.ones(len(rows), np.int64)
        alts[through > before] = self.further_alts[before[through > before]]
        return rows - through, alts

    def allele_offsets(self) -> np.ndarray:
        """How many alleles, REF included, come before each record and before the end."""
        offsets = np.arange(0, 2 * self.n_records + 1, 2)
        if len(self.further):
            records = self.further - np.arange(1, len(self.further) + 1)
            offsets[1:] += np.bincount(records, minlength=self.n_records).cumsum()
        return offsets.view(np.uintp)


def contig_name(chromosome: str) -> str:
    """One spelling for chr1, Chr01, 1.0 and 1, and for chrM and MT."""
    name = _PREFIX.sub("", chromosome.upper().removeprefix("<").removesuffix(">"))
    if (number := name.removesuffix(".0")).isdecimal():
        return str(int(number))
    return "MT" if name == "M" else name


def may_be_human_numbers(contigs: set[str]) -> bool:
    """Whether 23 to 26 can stand for X, Y, XY and MT among these contigs. Files may mix names and numbers."""
    if any(name in contigs and number in contigs for name, number in HUMAN_NUMBERS.items()):
        return False
    return "X" not in contigs and all(int(c) <= 26 for c in contigs if c.isdecimal())


def make_variants(
    chromosome: Sequence[str],
    position: np.ndarray,
    ids: Sequence[str],
    effect: Sequence[str],
    other: Sequence[str],
    *,
    split: bool,
) -> Variants:
    """`split` says whether the file can tell a site's ALT alleles apart, which a .bed cannot."""
    alt = np.ones(len(position), np.int32)
    if split and "," in "".join(effect):
        counts = np.array([alleles.count(",") + 1 for alleles in effect])
        site = np.repeat(np.arange(len(counts)), counts)
        alt = (np.arange(len(site)) - (counts.cumsum() - counts)[site] + 1).astype(np.int32)
        chromosome, ids, other = ([column[k] for k in site.tolist()] for column in (chromosome, ids, other))
        position, effect = position[site], ",".join(effect).split(",")
    code_of = {name: code for code, name in enumerate(dict.fromkeys(chromosome))}
    codes = np.fromiter(map(code_of.__getitem__, chromosome), np.intp, len(chromosome))
    contigs = [contig_name(name) for name in code_of]

    # Later reasons take precedence.
    status = np.full(len(codes), "", object)
    status[np.array([name in ("Y", "MT") for name in contigs])[codes]] = "haploid"
    status[position <= 0] = "no_position"
    status[np.array([name in _UNPLACED for name in contigs])[codes]] = "unplaced"
    for alleles in (effect, other):
        if "," in "".join(alleles):
            status[np.array(["," in allele for allele in alleles])] = "multiallelic"

    if not _UNNAMED.isdisjoint(ids):
        ids = [
            f"{c}:{at}:{ref}:{alt}" if name in _UNNAMED else name
            for name, c, at, ref, alt in zip(ids, chromosome, position.tolist(), other, effect, strict=True)
        ]
    return Variants(
        chromosome=np.array(list(code_of))[codes],
        contig=np.array(contigs)[codes],
        position=position,
        id=np.array(ids, object),
        effect_allele=np.array(effect, object),
        other_allele=np.array(other, object),
        status=status,
        alt=alt,
    )


def concatenate(parts: Sequence[Variants]) -> Variants:
    if len(parts) == 1:
        return parts[0]
    return Variants(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Variants)))
