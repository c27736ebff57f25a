"""Which chromosomes are X, Y and MT when they go by numbers, and the scale of males' dosages on X."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tpcm.io._common import Note
from tpcm.io.genotypes._dosages import MISSING_DOSAGE, ONE_ALLELE, ROUNDING
from tpcm.io.genotypes._packing import unpack
from tpcm.io.genotypes._reader import HalvedMales, Reader
from tpcm.io.genotypes._source import spread
from tpcm.io.genotypes._variants import HUMAN_NUMBERS, PSEUDO_AUTOSOMAL, Variants, may_be_human_numbers

# Heterozygotes as a share of those expected: errors make a few on Y, and an inbred cohort has few anywhere.
_MOST_IF_HAPLOID, _LEAST_IF_OUTBRED = 0.1, 0.5
_PROBED = 100  # variants: plenty to tell shares that far apart
# Where this many others pass 1 for each male, some male would too, were he on their scale.
_EXPECTED_MALES_ABOVE_ONE = 5
# Where the pseudo-autosomal region PAR1 ends and PAR2 starts, in the human builds 36, 37 and 38.
_PAR1_ENDS, _PAR2_STARTS = (2_699_520, 2_709_521, 2_781_479), (154_584_238, 154_931_044, 155_701_383)


def _heterozygosity(reader: Reader, where: np.ndarray, samples: np.ndarray | slice = slice(None)) -> float:
    """Observed over expected heterozygotes; NaN if the variants do not vary."""
    observed = expected = 0.0
    for row in reader.packed(spread(np.flatnonzero(where), _PROBED)):
        _, none, one, two = np.bincount(unpack(row[None], reader.n_samples)[0, samples] + 1, minlength=4)
        observed += one
        expected += (2 * none + one) * (2 * two + one) / (2 * max(none + one + two, 1))
    return observed / expected if expected else np.nan


def _males_stop_at_one(reader: Reader, on_x: np.ndarray, is_male: np.ndarray) -> bool:
    """At most of the variants that can tell. The others may be pseudo-autosomal."""
    if not (reader.has_dosages and is_male.any() and on_x.any()):
        return False
    dosages = reader.stored(spread(np.flatnonzero(on_x), _PROBED))
    is_above = (dosages > (1 + ROUNDING) * ONE_ALLELE) & (dosages != MISSING_DOSAGE)
    if is_male.all():
        return not is_above.any()
    can_tell = is_above[:, ~is_male].mean(axis=1) * is_male.sum() >= _EXPECTED_MALES_ABOVE_ONE
    return bool(np.sum(can_tell & ~is_above[:, is_male].any(axis=1)) > can_tell.sum() / 2)


def _contigs(variants: Variants) -> set[str]:
    contig = variants.contig
    return set(contig[np.r_[True, contig[1:] != contig[:-1]]].tolist())


class SexChromosomes(NamedTuple):
    """What the contigs' many names stand for."""

    x_contig: str | None  # "X" or "23"
    # For each variant, whether it is on X where males have one copy. Pseudo-autosomal ones are not.
    is_x_linked: np.ndarray
    # The contigs that are no autosomes, each with what it stands for: "X", "XY", "Y" or "MT".
    meanings: dict[str, str]


def _meanings(present: set[str], x_contig: str | None) -> dict[str, str]:
    meanings = {name: name for name in ("X", "Y", "MT")} | dict.fromkeys(PSEUDO_AUTOSOMAL, "XY")
    if may_be_human_numbers(present) and (x_contig or "23" not in present):
        meanings |= {number: name for name, number in HUMAN_NUMBERS.items()}
    return {contig: meaning for contig, meaning in meanings.items() if contig in present}


def _diploid_ends(variants: Variants, reader: Reader, on_x: np.ndarray, is_male: np.ndarray) -> np.ndarray:
    """The variants named X that lie in a pseudo-autosomal region of some build, and have heterozygous males."""
    is_diploid, position = np.zeros(len(on_x), bool), variants.position
    ends, starts = (0, *_PAR1_ENDS), (*_PAR2_STARTS, np.inf)
    stretches = [(low < position) & (position <= high) for low, high in pairwise(ends)]
    stretches += [(low <= position) & (position < high) for low, high in pairwise(starts)]
    for stretch in stretches:
        here = on_x & stretch
        if here.any() and _heterozygosity(reader, here, is_male) > _LEAST_IF_OUTBRED:
            # Dosages that stop at 1 look heterozygous too.
            is_diploid |= here & (not _males_stop_at_one(reader, here, is_male))
    return is_diploid


def find_x(variants: Variants, reader: Reader, sex: np.ndarray, note: Note) -> tuple[SexChromosomes, Reader]:
    """Also gives a reader in which males count 0 to 2 on X."""
    present, is_male = _contigs(variants), sex == 1
    name = "23" if may_be_human_numbers(present) and "23" in present else "X"
    on_x = variants.contig == name
    without_x = SexChromosomes(None, np.zeros(len(on_x), bool), _meanings(present, None)), reader
    if name not in present:
        return without_x
    is_x_linked = on_x & ~_diploid_ends(variants, reader, on_x, is_male)
    if _males_stop_at_one(reader, is_x_linked, is_male):
        note(f"Chromosome {name}: the males' dosages run from 0 to 1, and are doubled.")
        edges = np.flatnonzero(np.diff(is_x_linked, prepend=False, append=False))
        reader = replace(reader, halved=HalvedMales(edges, np.flatnonzero(is_male)))
    elif name == "23" and is_male.any():
        telling = is_x_linked if is_x_linked.any() else on_x
        if _heterozygosity(reader, telling, is_male) > _LEAST_IF_OUTBRED:
            note("Males are heterozygous on chromosome 23, so it is taken to be an autosome.")
            return without_x
    title = "Chromosome X" if name == "X" else "Chromosome 23 is taken to be X"
    note(f"{title}: a male counts 0 to 2 alleles, as in PLINK 2.")
    if count := np.count_nonzero(on_x & ~is_x_linked):
        note(f"Males are diploid at {count:,} variants at its ends, which are taken to be pseudo-autosomal.")
    if reader.has_dosages and not sex.any():
        note(
            "Warning: no sample's sex is known, so dosages on X that are not marked as haploid are read as "
            "written. If the males' run from 0 to 1, give --update-sex to have them doubled."
        )
    return SexChromosomes(name, is_x_linked, _meanings(present, name)), reader


def mark_haploid(variants: Variants, reader: Reader, note: Note) -> None:
    """Tell PLINK's 24 (Y) and 26 (MT) from a sheep's autosomes by their want of heterozygotes."""
    present, numbers = _contigs(variants), {name: HUMAN_NUMBERS[name] for name in ("Y", "MT")}
    if not may_be_human_numbers(present) or present.isdisjoint(numbers.values()):
        return
    usable = variants.status == ""
    autosomal = _heterozygosity(reader, usable & ~np.isin(variants.contig, list(HUMAN_NUMBERS.values())))
    for name, number in numbers.items():
        here = usable & (variants.contig == number)
        if autosomal > _LEAST_IF_OUTBRED and _heterozygosity(reader, here) < _MOST_IF_HAPLOID:
            variants.status[here] = "haploid"
            note(f"Chromosome {number} has almost no heterozygotes and is taken to be {name}.")
