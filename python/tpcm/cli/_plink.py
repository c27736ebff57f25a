"""PLINK 2's way with flags: the words that follow them, those that change nothing here, and those to replace."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from tpcm.options._choices import REF_MODES

Keywords = dict[str, Any]

# They concern PLINK's own output or arithmetic, or ask for what is always done here.
_HARMLESS = (
    "--allow-extra-chr --aec --allow-no-sex --covar-variance-standardize --ac-founders --double-id --const-fid "
    "--output-chr --output-min-p --silent --vif --max-corr --no-psam-pheno --no-fam-pheno --lax-chrx-import --ci"
)
_HARMLESS_IN_GLM = re.compile(
    r"zs|omit-ref|no-x-sex|log10|pheno-ids|hide-covar|skip-invalid-pheno|allow-no-covars|intercept|single-prec-cc"
    r"|(cc|firth|qt)-residualize|no-firth|firth|firth-fallback|cols=.*"
)
_MENDS = {
    "--bed --bim --fam --pgen --pvar --psam --bpfile": (
        "give the three files one prefix, as with `ln -s`, and name it with --bfile or --pfile. For the sexes "
        "of a VCF's samples, use --update-sex"
    ),
    "--data --gen --haps --pedmap --file --tfile": "convert the files with plink2 --make-pgen, and use --pfile",
    "--pheno-col-nums --covar-col-nums": "name the columns with --pheno-name and --covar-name",
    "--variance-standardize": "remove it, since no test depends on the units",
    "--quantile-normalize --covar-quantile-normalize": (
        "use --pheno-quantile-normalize for traits, and transform covariates in their file"
    ),
    "--split-cat-pheno": "remove it, and name covariates of numeric codes in --covar-categorical",
    "--minimac3-r2-filter --extract-if-info --exclude-if-info": "filter on INFO with --mach-r2-filter MIN",
    "--hard-call-threshold --dosage-erase-threshold --import-dosage-certainty": (
        "remove it, since dosages are analysed as they are"
    ),
    "--chr-set --autosome-num --cow --dog --horse --mouse --rice --sheep": (
        "remove it, since any chromosome names are read. Name the autosomes with --chr rather than --autosome"
    ),
    "--input-missing-phenotype --missing-code --missing-catname": "write the missing values as NA",
    "--adjust": "remove it, since the tables have adjusted p-values; --correction chooses their kind",
    "--pfilter --parameters --tests": "remove it; the tables have a row for every variant",
    "--xchr-model": "remove it; a male counts 0 to 2 alleles on X, as under PLINK 2's default",
    "--id-delim": "remove it, since names of the form FID_IID are matched anyway",
}
UNKNOWN_FLAG = (
    "For another filter of PLINK 2's, run plink2 with it and --write-snplist --write-samples, and give the two "
    "lists to --extract and --keep."
)


def reads(read: Callable[[list[str]], Keywords]) -> type[argparse.Action]:
    """An action that turns a flag's words into keywords of `gwas.run`. Lists add to those of earlier flags."""

    class Read(argparse.Action):
        def __call__(
            self, parser: Any, namespace: argparse.Namespace, words: Any, flag: str | None = None
        ) -> None:
            try:
                keywords = read(words)
            except ValueError as error:
                parser.error(f"{flag}: {error}")
            for name, value in keywords.items():
                earlier = getattr(namespace, name, None)
                setattr(
                    namespace,
                    name,
                    earlier + value if isinstance(earlier, list) and isinstance(value, list) else value,
                )

    return Read


def _apart(words: list[str], pattern: str) -> tuple[list[str], list[str]]:
    """The first word is always an argument, and later ones that fit `pattern` are modifiers."""
    modifiers = [word for word in words[1:] if re.fullmatch(pattern, word)]
    return words[:1] + [word for word in words[1:] if word not in modifiers], modifiers


def _numbers(words: list[str], most: int, allowed: str = "") -> list[float]:
    """The numbers among words, of which the others must be `allowed`."""
    numbers = []
    for word in words:
        try:
            numbers.append(float(word))
        except ValueError:
            if word not in allowed.split():
                choices = f"; it takes only {', '.join(allowed.split())}" if allowed else ""
                raise ValueError(f"remove {word!r}, which is not a number{choices}") from None
    if len(numbers) > most:
        raise ValueError(f"give at most {most} number{'s' * (most > 1)}")
    return numbers


def plink_files(name: str) -> Callable[[list[str]], Keywords]:
    def read(words: list[str]) -> Keywords:
        prefixes, modifiers = _apart(words, "vzs")
        suffix = ".pvar" if name == "pfile" else ".bim"
        # A compressed list is found by itself, but not if a plain one lies beside it.
        return {
            name: [f"{p}{suffix}.zst" if modifiers and Path(f"{p}{suffix}").exists() else p for p in prefixes]
        }

    return read


def vcf_files(words: list[str]) -> Keywords:
    files, modifiers = _apart(words, "dosage=.+")
    fields = {word.removeprefix("dosage=").removesuffix("-force") for word in modifiers}
    if len(fields) > 1:
        raise ValueError("give one dosage= for all files")
    return {"vcf": files} | ({"dosage": fields.pop()} if fields else {})


def bgen_files(words: list[str]) -> Keywords:
    files, modifiers = _apart(words, "|".join([*REF_MODES, "snpid-chr"]))
    if "snpid-chr" in modifiers:
        raise ValueError("remove snpid-chr, and name the chromosome with --oxford-single-chr")
    if len(set(modifiers)) > 1:
        raise ValueError("give one of ref-first and ref-last for all files")
    return {"bgen": files} | ({"bgen_ref": modifiers[0]} if modifiers else {})


def threshold(name: str, default: float | None, allowed: str) -> Callable[[list[str]], Keywords]:
    def read(words: list[str]) -> Keywords:
        numbers = _numbers(words, 1, allowed)
        if not numbers and default is None:
            raise ValueError("give a number")
        return {name: numbers[0] if numbers else default}

    return read


def hardy_weinberg(words: list[str]) -> Keywords:
    numbers = _numbers(words, 2, "midp keep-fewhet")
    if not numbers:
        raise ValueError("give the least p-value, such as 1e-15")
    modifiers = {"hwe_midp": "midp" in words, "hwe_keep_fewhet": "keep-fewhet" in words}
    return dict(zip(("hwe", "hwe_per_sample"), numbers, strict=False)) | modifiers


def info_range(words: list[str]) -> Keywords:
    return {"min_info": 0.1, "max_info": 2.0} | dict(
        zip(("min_info", "max_info"), _numbers(words, 2), strict=False)
    )


def position(name: str, unit: int) -> Callable[[list[str]], Keywords]:
    def read(words: list[str]) -> Keywords:
        (number,) = _numbers(words, 1)
        if not math.isfinite(number):
            raise ValueError("give a position")
        bases = round(number * unit, 3)  # 1.1 * 1000 is just above 1100
        return {name: max(0, math.ceil(bases) if name == "from_bp" else math.floor(bases))}

    return read


def conditions(name: str) -> Callable[[list[str]], Keywords]:
    def read(words: list[str]) -> Keywords:
        arguments, modifiers = _apart(words, "dominant|recessive|multiallelic|m")
        models = {"dominant", "recessive"}.intersection(modifiers)
        if len(models) > 1:
            raise ValueError("give dominant or recessive, not both")
        return {name: arguments} | ({"condition_model": models.pop()} if models else {})

    return read


def _glm(words: list[str]) -> Keywords:
    for word in words:
        if word == "sex":
            raise ValueError("remove 'sex', and give sex as a column of --covar")
        if not _HARMLESS_IN_GLM.fullmatch(word):
            raise ValueError(
                f"remove {word!r}; each variant's allele count is tested, given all other variants"
            )
    return {}


def _refusal(mend: str) -> Callable[[list[str]], Keywords]:
    def read(words: list[str]) -> NoReturn:
        raise ValueError(mend)

    return read


def add_other_flags(parser: argparse.ArgumentParser) -> None:
    hidden: Keywords = {"nargs": "*", "help": argparse.SUPPRESS}
    parser.add_argument(*_HARMLESS.split(), action=reads(lambda words: {}), **hidden)
    parser.add_argument("--glm", "--linear", "--logistic", action=reads(_glm), **hidden)
    for flags, mend in _MENDS.items():
        parser.add_argument(*flags.split(), action=reads(_refusal(mend)), **hidden)
    parser.epilog = (
        f"PLINK 2's --glm, --allow-extra-chr and the like are accepted, and change nothing. {UNKNOWN_FLAG}"
    )
