"""The filters that go by name and place: of variants, of chromosomes and of samples."""

import re
from collections.abc import Container
from pathlib import Path

import numpy as np

from tpcm.io._common import Note, Paths, Words, as_paths, as_words, examples, existing
from tpcm.io._text import read_text
from tpcm.io.genotypes._open import GenotypeFiles, Genotypes
from tpcm.io.genotypes._variants import HUMAN_NUMBERS, Variants, contig_name, may_be_human_numbers
from tpcm.io.samples._files import read_id_list
from tpcm.io.samples._ids import Ids, match_lines, no_overlap


def select_variants(
    genotypes: Genotypes,
    *,
    extract: Paths = (),
    exclude: Paths = (),
    chromosomes: Words = (),
    not_chromosomes: Words = (),
    autosome: bool = False,
    from_bp: int | None = None,
    to_bp: int | None = None,
    note: Note = lambda message: None,
) -> np.ndarray:
    """A copy of the variants' status, with "excluded" for each one that a filter removes."""
    variants = genotypes.variants
    present = list(dict.fromkeys(variants.contig.tolist()))
    contigs = set(present)
    if words := as_words(chromosomes):
        contigs = _contigs("--chr", words, present, note)
        if not contigs:
            raise ValueError(
                f"--chr {' '.join(words)} selects nothing. The genotypes have {examples(present, 30)}."
            )
    if words := as_words(not_chromosomes):
        contigs -= _contigs("--not-chr", words, present, note)
    if autosome:
        contigs &= _autosomes(present, genotypes.sex_chromosomes.meanings, note)
    kept = np.isin(variants.contig, list(contigs))
    if from_bp is not None or to_bp is not None:
        if len(contigs) > 1:
            raise ValueError("--from-bp and --to-bp need a single chromosome. Name it with --chr.")
        kept &= (variants.position >= (from_bp or 0)) & (
            variants.position <= (np.inf if to_bp is None else to_bp)
        )
    if paths := as_paths(extract):
        listed = _listed_variants(variants, paths, note)
        if not listed.any():
            raise ValueError(
                f"{', '.join(map(str, paths))}: --extract names no variant of the genotypes. "
                f"List their IDs, which look like {examples(variants.id[:3])}."
            )
        kept &= listed
    if paths := as_paths(exclude):
        kept &= ~_listed_variants(variants, paths, note)
    if not kept.any():
        raise ValueError(
            "No variant is left after the filters by chromosome, position and ID. Loosen one of them."
        )
    status = variants.status.copy()
    status[~kept] = "excluded"
    return status


def select_conditions(variants: Variants, names: Words, paths: Paths, note: Note) -> np.ndarray:
    """The variants of --condition and --condition-list, with all ALT alleles of their sites."""
    is_named = np.zeros(len(variants), bool)
    for name in as_words(names):
        if not (is_this := variants.id == name).any():
            raise ValueError(
                f"--condition: no variant is called {name!r}. IDs look like {examples(variants.id[:3])}."
            )
        is_named |= is_this
    for path in as_paths(paths):
        if not (is_listed := _listed_variants(variants, [path], note)).any():
            raise ValueError(
                f"{path}: --condition-list names no variant. IDs look like {examples(variants.id[:3])}."
            )
        is_named |= is_listed
    places: dict[str, tuple[str, int]] = {}
    for row in np.flatnonzero(is_named):
        place = (variants.contig[row], variants.position[row])
        if places.setdefault(variants.id[row], place) != place:
            raise ValueError(
                f"Variants at several places are called {variants.id[row]!r}, so it cannot be conditioned on. "
                "Give each its own ID, as with plink2 --set-all-var-ids."
            )
    return np.flatnonzero(is_named)


def _listed_variants(variants: Variants, paths: list[Path], note: Note) -> np.ndarray:
    ids = variants.id.tolist()
    known = set(ids)
    listed: set[str] = set()
    for path in paths:
        words: dict[str, None] = {}
        for word in read_text(existing(path, "list of variants"), note=note).split():
            # An ID may itself hold commas or semicolons, so it is only taken apart if it is unknown.
            parts = [word.strip('",;')] if word.strip('",;') in known else re.split('[",;]', word)
            words.update(dict.fromkeys([word] if word in known else filter(None, parts)))
        unknown = [word for word in words if word not in known]
        message = f"{path}: {len(words) - len(unknown):,} of {len(words):,} variant IDs are in the genotypes"
        note(message + (f" (not {examples(unknown)})." if unknown else "."))
        listed.update(words)
    return np.fromiter(map(listed.__contains__, ids), bool, len(ids))


def _autosomes(present: list[str], non_autosomes: Container[str], note: Note) -> set[str]:
    numbered = {name for name in present if name.isdecimal() and name != "0" and name not in non_autosomes}
    if others := [name for name in present if name not in numbered]:
        note(
            f"--autosome leaves out {examples(others, 10)}. For another species, name its autosomes with --chr."
        )
    return numbered


def _contigs(flag: str, words: list[str], present: list[str], note: Note) -> set[str]:
    """The contigs that a list such as 1-4,22,X selects."""
    codes = {name: name for name in present}  # what the user may call a contig -> the contig
    if may_be_human_numbers(set(present)):
        codes.update({name: number for name, number in HUMAN_NUMBERS.items() if number in present})
    elif all(int(name) <= 22 for name in present if name.isdecimal()):
        codes.update({number: name for name, number in HUMAN_NUMBERS.items() if name in present})
    selected: set[str] = set()
    absent = []
    for word in re.findall(r"[^,\s]+", " ".join(words)):
        name = contig_name(word)
        hits = {name} & codes.keys()
        if not hits and "-" in word:
            ends = [HUMAN_NUMBERS.get(end, end) for end in map(contig_name, word.split("-"))]
            if len(ends) != 2 or not all(end.isdecimal() for end in ends) or int(ends[0]) > int(ends[1]):
                raise ValueError(
                    f"{flag}: {word!r} is neither a chromosome of the genotypes nor a range like 1-22."
                )
            hits = {code for code in codes if code.isdecimal() and int(ends[0]) <= int(code) <= int(ends[1])}
        if not hits:
            absent.append(word)
        for code in sorted(hits):
            selected.add(codes[code])
            if codes[code] != code:
                note(f"{flag}: {code} is taken to be chromosome {codes[code]}, by PLINK's human numbering.")
    if absent:
        note(f"{flag}: the genotypes have no variant on {examples(absent, 10)}.")
    return selected


def select_samples(
    genotypes: Genotypes | GenotypeFiles, *, keep: Paths = (), remove: Paths = (), note: Note
) -> np.ndarray:
    """A mask of the samples that some `keep` file lists, if any is given, and no `remove` file does."""
    samples = genotypes.samples.ids
    keep, remove = as_paths(keep), as_paths(remove)
    mask = np.full(len(samples.iid), not keep)
    for path in keep:
        listed = read_id_list(samples, existing(path, "list of samples"), note)
        mask[_listed_samples(samples, listed, "--keep", note)] = True
    if keep and not mask.any():
        raise no_overlap(samples, listed)
    for path in remove:
        listed = read_id_list(samples, existing(path, "list of samples"), note)
        mask[_listed_samples(samples, listed, "--remove", note)] = False
    if not mask.any():
        raise ValueError(f"No sample is left after --remove {' '.join(map(str, remove))}. Check the list.")
    return mask


def _listed_samples(samples: Ids, listed: Ids, flag: str, note: Note) -> np.ndarray:
    numbers, found = match_lines(samples, listed, note)
    strays = np.flatnonzero(found < 0)
    n_found = len(found) - len(strays)
    message = f"{flag} {listed.path}: {n_found:,} of {len(found):,} lines name a genotyped sample"
    if len(strays):
        message += f" (not {listed.examples(strays)}; the genotypes have {samples.examples()})"
    note(message + ".")
    return np.isin(numbers, found)
