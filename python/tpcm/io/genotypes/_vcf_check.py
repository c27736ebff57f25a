"""Checks of a VCF's framing. htslib passes over some of these faults, and reports the rest without a line."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from tpcm.io._text import ZSTD_MAGIC, open_bytes

_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_CONTIG = re.compile(rb'[^\s,"<>#][^\s,"<>]*')
_WHOLE_CALL = re.compile(rb"[/|]?[\d.]+[/|][\d.]+(:.*)?")


@dataclass(frozen=True)
class Outline:
    first_line: int  # of the records
    n_records: int
    contigs: list[str]


def _truncated(path: Path, evidence: str) -> ValueError:
    return ValueError(f"{path} is truncated or damaged: {evidence}. Copy or download it again.")


def check_vcf(path: Path, *, header_only: bool = False) -> Outline | None:
    """Check a file and outline its records; None for a BCF, whose records carry their own lengths."""
    with open(path, "rb") as raw:
        start = raw.read(16)
        raw.seek(max(0, path.stat().st_size - len(_BGZF_END)))
        end = raw.read()
    if start[:2] == b"\x1f\x8b" and start[12:14] == b"BC" and end != _BGZF_END:
        raise _truncated(path, "it lacks the block that ends a bgzip file")
    if start.startswith(ZSTD_MAGIC):
        raise ValueError(
            f"{path} is compressed with zstd. Convert it with: zstd -dc FILE | bgzip > FILE.vcf.gz"
        )
    with open_bytes(path) as file:
        magic = file.read(16)
        if magic[:3] == b"BCF":
            return None
        if magic != b"##fileformat=VCF":
            raise ValueError(
                f"{path}, line 1: a VCF starts with '##fileformat=VCF', but this starts with {magic!r}. "
                "Give a BCF, or a VCF in UTF-8 without a byte-order mark, plain or gzipped."
            )
        n_tabs = header = n_records = 0
        line = b""
        contigs: dict[bytes, None] = {}
        for number, line in enumerate(file, 1):
            if header and not line.isspace():
                if number != header + n_records + 1:
                    raise ValueError(f"{path}, line {header + n_records + 1} is blank. Delete it.")
                contigs[_check_record(path, number, line, n_tabs)] = None
                n_records += 1
            elif line.startswith(b"#CHROM"):
                n_tabs, header = _check_header(path, number, line), number
                if header_only:
                    break
    if not header:
        raise _truncated(path, "it has no #CHROM line")
    if n_records and not line.endswith(b"\n") and not _WHOLE_CALL.fullmatch(line.rpartition(b"\t")[2]):
        raise _truncated(path, f"line {number} stops short (if it is whole, end it with a newline)")
    return Outline(header + 1, n_records, [contig.decode(errors="replace") for contig in contigs])


def _check_header(path: Path, number: int, line: bytes) -> int:
    names = line.rstrip(b"\r\n").split(b"\t")
    if len(names) < 10:
        raise ValueError(
            f"{path}, line {number}: the header names no samples. Give a VCF with genotypes, "
            "and with tabs between its columns."
        )
    name, count = Counter(names[9:]).most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"{path}, line {number}: sample {name.decode(errors='replace')!r} appears {count} times. "
            "Give each sample its own name (bcftools reheader --samples)."
        )
    return len(names) - 1


def _check_record(path: Path, number: int, line: bytes, n_tabs: int) -> bytes:
    """Check a record's line and return its chromosome."""
    if (found := line.count(b"\t")) != n_tabs:
        raise ValueError(
            f"{path}, line {number}: {found + 1} columns, but the header has {n_tabs + 1}. "
            "The file is truncated or was edited; copy or export it again."
        )
    start = line.index(b"\t") + 1
    position = line[start : line.index(b"\t", start)]
    if not position.isdigit():
        raise ValueError(
            f"{path}, line {number}: the position {position[:40].decode(errors='replace')!r} is not a whole "
            "number of base pairs. Write it in plain digits, or 0 if it is unknown."
        )
    if not _CONTIG.fullmatch(contig := line[: start - 1]):
        raise ValueError(
            f"{path}, line {number}: {contig[:40].decode(errors='replace')!r} is not a chromosome name. "
            "Use one without spaces, commas, quotes or brackets."
        )
    return contig
