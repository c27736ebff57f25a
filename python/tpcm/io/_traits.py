"""Phenotypes and covariates, in the order of the genotyped samples."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from tpcm.data._spellings import doubtful_spellings
from tpcm.io._cells import CONTROL_AND_CASE, RawColumn
from tpcm.io._common import Note, PathLike, Words, as_words, examples, existing
from tpcm.io._molecular import read_wide_covariates
from tpcm.io.genotypes._open import GenotypeFiles, Genotypes
from tpcm.io.samples._files import choose, read_columns
from tpcm.io.samples._values import MISSING_CATEGORY, parse, parse_labels
from tpcm.options._choices import CODINGS

_FEW_LEVELS = 20  # this many labels are categories however small the cohort
_FEW_CODES = 25  # whole numbers: enough for a biobank's centres, and fewer than its ages


@dataclass(frozen=True, eq=False)
class Trait:
    name: str
    values: np.ndarray  # float64 (samples,), NaN where missing; cases are 1 and controls 0
    binary: bool
    fault: str = ""  # why it cannot be analysed, where others can


class _NotATrait(ValueError):
    """A column that counts among the traits only if it is asked for by name."""


def read_traits(
    genotypes: Genotypes | GenotypeFiles,
    path: PathLike | None,
    names: Words = (),
    *,
    coding: str = "auto",
    note: Note,
) -> list[Trait]:
    """The named columns (or all) of a phenotype file or, without one, of the .fam or .psam."""
    if coding not in CODINGS:
        raise ValueError(f"coding must be one of {examples(CODINGS)}, not {coding!r}.")
    names, samples = as_words(names), genotypes.samples
    if path is not None:
        columns = read_columns(samples.ids, existing(path, "phenotype file"), names, "PHENO", note)
    elif not samples.phenotypes:
        raise ValueError(f"{samples.ids.path} holds no phenotype. Give a phenotype file with --pheno.")
    else:
        columns = samples.phenotypes if names else samples.phenotypes[: samples.n_default_phenotypes]
        columns = [columns[k] for k in choose(samples.ids.path, [column.name for column in columns], names)]

    traits, skipped = [], []
    for column in columns:
        try:
            traits.append(_trait(column, coding, note))
        except ValueError as reason:
            skipped.append(reason)
            if names or not isinstance(reason, _NotATrait):
                traits.append(Trait(column.name, np.full(len(column.cells), np.nan), False, str(reason)))
    if all(trait.fault for trait in traits):
        mend = "Choose another column with --pheno-name." if path else "Give a phenotype file with --pheno."
        raise ValueError(f"{skipped[0]} {mend}") if isinstance(skipped[0], _NotATrait) else skipped[0]
    for fault in () if names else skipped:
        if isinstance(fault, _NotATrait):
            note(f"{fault} It is skipped.")
    return traits


def quantile_normalized(trait: Trait, kept: np.ndarray) -> Trait:
    """The normal scores of its ranks among the kept samples, where ties share their mean rank."""
    if trait.binary:
        return trait
    from scipy.stats import rankdata  # It takes half a second to load.

    values, is_ranked = np.full(len(kept), np.nan), kept & ~np.isnan(trait.values)
    values[is_ranked] = ndtri((rankdata(trait.values[is_ranked]) - 0.5) / is_ranked.sum())
    return replace(trait, values=values)


def _trait(column: RawColumn[str], coding: str, note: Note) -> Trait:
    title = f"{column.path}: {column.name}"
    values = parse(column, note)
    if values.dtype == object:
        values, reading = _cases_from_words(values, title)
        binary = coding != "quantitative"
    else:
        levels = set(np.unique(values[~np.isnan(values)])[:4].tolist())
        if coding in ("auto", "01") and levels <= {0, 1}:
            binary, reading = True, "0 = control, 1 = case"
        elif coding in ("auto", "12") and levels <= {0, 1, 2}:
            binary, reading = True, "1 = control, 2 = case"
            if 0 in levels and coding == "auto" and column.is_declared_continuous:
                note(
                    f"Warning: {title} has the type P, but holds only 0, 1 and 2, so it is read as case-control "
                    "and its zeros are dropped. If it is a score, add --pheno-coding quantitative."
                )
            if 0 in levels:
                reading += (
                    f", and its {np.count_nonzero(values == 0):,} zeros missing, as in PLINK; "
                    "if it is a score, add --pheno-coding quantitative"
                )
            values = np.where(values == 0, np.nan, values - 1)
        else:
            binary, reading = False, ""
    present = values[~np.isnan(values)]
    if not len(present):
        raise _NotATrait(f"{title} is missing for every genotyped sample.")
    if present.min() == present.max():
        only = (
            f"only {'cases' if present[0] else 'controls'} ({reading})" if binary else f"only {present[0]:g}"
        )
        raise _NotATrait(f"{title} does not vary: it has {only}.")
    if binary:
        n_cases = int(present.sum())
        found = f"case-control ({reading}): {n_cases:,} cases, {len(present) - n_cases:,} controls"
    else:
        found = f"quantitative: {len(present):,} values from {present.min():g} to {present.max():g}"
    note(f"{title} is read as {found}, {len(values) - len(present):,} missing.")
    return Trait(column.name, values, binary)


def _cases_from_words(labels: np.ndarray, title: str) -> tuple[np.ndarray, str]:
    levels = {label.lower() for label in labels if label is not None}
    for control, case in CONTROL_AND_CASE:
        if levels <= {control, case}:
            values = np.array([np.nan if label is None else float(label.lower() == case) for label in labels])
            return values, f"{control!r} against {case!r}"
    shown = examples(dict.fromkeys(label for label in labels if label is not None))
    raise _NotATrait(
        f"{title} holds text ({shown}), but a trait is numeric, with cases as 1 and controls as 0."
    )


def read_covariates(
    genotypes: Genotypes | GenotypeFiles,
    path: PathLike,
    names: Words = (),
    *,
    categorical: Words = (),
    may_be_wide: bool = False,
    note: Note,
) -> dict[str, np.ndarray]:
    """The named columns (or all): float64 with NaN, or for text and `categorical` an object array of str with None.

    `may_be_wide` also takes a file with a line for each covariate.
    """
    covariates, names, categorical = {}, as_words(names), as_words(categorical)
    path = existing(path, "covariate file")
    ids, wanted = genotypes.samples.ids, names and names + categorical
    columns = read_wide_covariates(ids, path, note) if may_be_wide else None
    if columns is None:
        columns = read_columns(ids, path, wanted, "COVAR", note)
    else:
        columns = [columns[k] for k in choose(path, [column.name for column in columns], wanted)]
    declared = choose(path, [column.name for column in columns], categorical) if categorical else []
    for number, column in enumerate(columns):
        title = f"{column.path}: covariate {column.name}"
        values = covariates[column.name] = parse_labels(column) if number in declared else parse(column, note)
        absent = is_absent(values)
        if values.dtype == object:
            levels = Counter(values[~absent])
            _check_levels(column, levels, note)
            note(f"{title} is read as {len(levels):,} categories ({examples(levels)}).")
        else:
            codes = np.unique(values[~absent])
            if 2 < len(codes) <= _FEW_CODES and (codes == codes.round()).all():
                note(
                    f"Warning: {title} has only {len(codes)} whole values, and is read as a number. If they are "
                    f"codes, as of centres or batches, add --covar-categorical {column.name}."
                )
        if absent.all():
            raise ValueError(
                f"{title} is missing for every genotyped sample. Leave it out with --covar-name."
            )
        if gaps := Counter(np.array(column.cells, object)[absent].tolist()):
            note(f"{title} is missing for {gaps.total():,} samples (written {examples(gaps)}).")
            if MISSING_CATEGORY in gaps:
                note(
                    f"{MISSING_CATEGORY} is PLINK's word for a missing category. If it is a level, write None."
                )
    note(f"{path}: the covariates are {examples(covariates, 50)}.")
    return covariates


def is_absent(values: np.ndarray) -> np.ndarray:
    return np.array([label is None for label in values]) if values.dtype == object else np.isnan(values)


def _check_levels(column: RawColumn[str], levels: Counter[str], note: Note) -> None:
    if len(levels) > max(_FEW_LEVELS, levels.total() // 2):
        raise column.fault(
            next(iter(levels)),
            f"is one of {len(levels):,} different labels: too many for categories. "
            "Read the column as plain numbers, or leave it out with --covar-name.",
        )
    if doubt := doubtful_spellings(levels):
        note(f"Warning: {column.path}: covariate {column.name} {doubt}; merge them if they mean the same.")
