"""The records of a VCF, which the core splits, and of a BCF, through cyvcf2."""

import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tpcm import _core
from tpcm.io._common import quote
from tpcm.io._text import ZSTD_MAGIC
from tpcm.io.genotypes._inflate import InflateError, gzip
from tpcm.runtime._extras import require

NO_ALLELE = -2  # the second of a haploid call; -1 is a missing allele
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_BUFFER = 2**20  # bytes; a line can be this long
_FIXED_COLUMNS = 9
_CONTIG = re.compile(rb'[^\s,"<>#][^\s,"<>]*|<[^\s,"<>]+>')  # the second names a contig of an assembly file
_BEFORE_4_3 = re.compile(r"##fileformat=VCFv(3|4\.[012])\b")
_WHOLE_CALL = re.compile(rb"[/|]?[\d.]+[/|][\d.]+(:.*)?")


class Cells(NamedTuple):
    """What a record says of its samples."""

    alleles: np.ndarray  # int16 (2, samples); missing if there is no GT
    values: np.ndarray  # float32 (samples, k), NaN where missing
    ploidy: int  # the most alleles in a call, and the most values of a sample
    n_values: int


class Record(NamedTuple):
    place: str  # for a message
    site: list[str]  # CHROM, POS, ID, REF and ALT
    keys: list[str]
    # Takes the field of values, if any, and the most that it may hold.
    read: Callable[[str | None, int], Cells]


class VcfFile(NamedTuple):
    samples: list[str]
    records: Iterator[Record]
    may_have_phred_gp: bool  # as the specification has it before version 4.3


def _truncated(path: Path, evidence: str) -> ValueError:
    return ValueError(f"{path} is truncated or damaged: {evidence}. Copy or download it again.")


@contextmanager
def opened(path: Path) -> Iterator[VcfFile]:
    with open(path, "rb", buffering=_BUFFER) as raw:
        start = raw.read(16)
        raw.seek(max(0, path.stat().st_size - len(_BGZF_END)))
        is_gzipped = start[:2] == b"\x1f\x8b"
        if is_gzipped and start[12:14] == b"BC" and raw.read() != _BGZF_END:
            raise _truncated(path, "it lacks the block that ends a bgzip file")
        if start.startswith(ZSTD_MAGIC):
            raise ValueError(
                f"{path} is compressed with zstd. Convert it: zstd -dc FILE | bgzip > FILE.vcf.gz"
            )
        raw.seek(0)
        file = io.BufferedReader(gzip.GzipFile(fileobj=raw), _BUFFER) if is_gzipped else raw
        try:
            magic = file.read(16)
            if magic[:3] == b"BCF":
                with closing(_open_bcf(path)) as bcf:
                    yield VcfFile(
                        list(bcf.samples), _bcf_records(path, bcf), bool(_BEFORE_4_3.match(bcf.raw_header))
                    )
            elif magic == b"##fileformat=VCF":
                first = magic + file.readline()
                version, lines = first.decode(errors="replace"), enumerate(chain([first], file), 1)
                samples = _read_header(path, lines)
                yield VcfFile(samples, _text_records(path, lines, samples), bool(_BEFORE_4_3.match(version)))
            else:
                raise ValueError(
                    f"{path}, line 1: a VCF starts with '##fileformat=VCF', but this starts with {magic!r}. "
                    "Give a BCF, or a VCF in UTF-8 without a byte-order mark, plain or gzipped."
                )
        except (EOFError, gzip.BadGzipFile, InflateError) as error:
            raise _truncated(path, f"gzip says {quote(error)}") from None


def _as_text(cells: list[bytes], place: str) -> list[str]:
    try:
        return [cell.decode() for cell in cells]
    except UnicodeDecodeError as error:
        raise ValueError(f"{place}: {error.object[:40]!r} is not UTF-8. Save the file as UTF-8.") from None


def _read_header(path: Path, lines: Iterator[tuple[int, bytes]]) -> list[str]:
    """The samples."""
    for number, line in lines:
        if line.startswith(b"#CHROM"):
            break
        if b"\r#CHROM" in line:
            raise ValueError(f"{path}: its lines end in carriage returns alone. Convert it with mac2unix.")
        if number > 1 and not line.startswith(b"#") and not line.isspace():
            raise ValueError(
                f"{path}, line {number}: this is above any #CHROM line, but is no ## line. Restore the header."
            )
    else:
        raise _truncated(path, "it has no #CHROM line")
    place, cells = f"{path}, line {number}", line.rstrip(b" \r\n").split(b"\t")
    names = _as_text(cells[_FIXED_COLUMNS:], place)
    if not names or cells[_FIXED_COLUMNS - 1] != b"FORMAT" or not all(names):
        raise ValueError(
            f"{place}: the header does not name a sample in each column after FORMAT. Give a VCF with genotypes, "
            "and with one tab between its columns."
        )
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"{place}: sample {name!r} appears {count} times. Give each sample its own name "
            "(bcftools reheader --samples)."
        )
    return names


def _wrong_width(place: str, found: int, n_samples: int) -> ValueError:
    return ValueError(
        f"{place}: {found} columns, but the header has {_FIXED_COLUMNS + n_samples}. The file is truncated or was "
        "edited; copy or export it again."
    )


def _text_records(path: Path, lines: Iterator[tuple[int, bytes]], samples: list[str]) -> Iterator[Record]:
    blank = 0
    for number, line in lines:
        if line.isspace():
            blank = blank or number
            continue
        if blank:
            raise ValueError(f"{path}, line {blank} is blank. Delete it.")
        place = f"{path}, line {number}"
        *fixed, cells = line.split(b"\t", _FIXED_COLUMNS)
        if len(fixed) < _FIXED_COLUMNS:
            raise _wrong_width(place, len(fixed) + 1, len(samples))
        if not line.endswith(b"\n") and not _WHOLE_CALL.fullmatch(cells.rpartition(b"\t")[2]):
            raise _truncated(path, f"line {number} stops short (if it is whole, end it with a newline)")
        *site, keys = _as_text([*fixed[:5], fixed[-1]], place)
        if not fixed[1].isdigit():
            raise ValueError(
                f"{place}: the position {quote(site[1])} is not a whole number of base pairs. Write it in plain "
                "digits, or 0 if it is unknown."
            )
        if not _CONTIG.fullmatch(fixed[0]):
            raise ValueError(
                f"{place}: {quote(site[0])} is not a chromosome name. Use one without spaces, commas, quotes "
                "or brackets."
            )
        if not site[3] or not all(site[4].split(",")):
            raise ValueError(f"{place}: an allele is empty. Write it, or '.' for no ALT allele.")
        fields = keys.split(":")
        yield Record(
            place, site, fields, partial(_split_cells, cells.rstrip(b" \r\n"), fields, samples, place)
        )


def _split_cells(
    text: bytes, keys: list[str], samples: list[str], place: str, key: str | None, width: int
) -> Cells:
    call_field, value_field = (keys.index(name) if name in keys else -1 for name in ("GT", key or "\t"))
    line = _core.read_vcf_samples(text, len(samples), call_field, value_field, width)
    if line.complete:
        return Cells(line.alleles, line.values, line.ploidy, line.n_values)
    cells = text.decode(errors="replace").split("\t")
    if len(cells) != len(samples):
        raise _wrong_width(place, _FIXED_COLUMNS + len(cells), len(samples))
    raise ValueError(
        f"{place}: {quote(cells[line.n_samples])}, of sample {samples[line.n_samples]}, is malformed for the format "
        f"{':'.join(keys)}. Correct it, or write '.' if it is missing."
    )


def _open_bcf(path: Path) -> Any:
    cyvcf2 = require("cyvcf2", "gwas", "Reading BCF files")
    cyvcf2.cyvcf2.set_htslib_log_level(1)  # errors only: its warnings are about fields that are not read
    try:
        bcf = cyvcf2.VCF(str(path.resolve()))
        has_samples = bool(bcf.samples)
    except Exception:  # cyvcf2 raises the base class
        raise ValueError(f"{path}: the header is damaged. Check it with bcftools view -h.") from None
    if not has_samples:
        bcf.close()
        raise ValueError(f"{path} has no samples. Give a file with genotypes.")
    return bcf


@contextmanager
def _unreadable_at(place: str) -> Iterator[None]:
    try:
        yield
    except Exception:
        raise ValueError(
            f"{place}: the record is malformed or cut short. Check it with bcftools view, or copy the file again."
        ) from None


def _bcf_records(path: Path, bcf: Any) -> Iterator[Record]:
    n_samples = len(bcf.samples)
    for number in itertools.count(1):
        place = f"{path}, record {number}"
        with _unreadable_at(place):
            if (record := next(bcf, None)) is None:
                return
            site = [
                record.CHROM,
                str(record.start + 1),
                record.ID or ".",
                record.REF,
                ",".join(record.ALT) or ".",
            ]
            keys = record.FORMAT
        yield Record(place, site, keys, partial(_bcf_cells, record, n_samples, place))


def _bcf_cells(record: Any, n_samples: int, place: str, key: str | None, width: int) -> Cells:
    alleles, ploidy = np.full((2, n_samples), [[-1], [NO_ALLELE]], np.int16), 0
    with _unreadable_at(place):
        if "GT" in record.FORMAT:
            calls = record.genotype.array()[:, :-1]  # the last column is the phase
            ploidy = calls.shape[1]
            alleles[:ploidy] = calls.T[:2]
        values = record.format(key) if key else np.empty((n_samples, 0), np.float32)
    if values.dtype.kind != "f":
        raise ValueError(
            f"{place}: {key} is not declared as Type=Float. Correct the header with bcftools reheader."
        )
    # htslib's missing values are signalling NaNs, which arithmetic would warn of.
    return Cells(alleles, np.where(np.isnan(values), np.nan, values), ploidy, values.shape[1])
