"""Small genotype files from an int8 matrix (samples, variants) of effect-allele counts, -1 where missing.

The writers share no code with the package. Each returns the path to pass to `open_genotypes`, and takes
the keywords of `describe`; the defaults give the same data in all three formats.
"""

import gzip
from pathlib import Path

import numpy as np
import pytest


def random_genotypes(n_samples, n_variants, seed=0, missing=0.05):
    rng = np.random.default_rng(seed)
    counts = rng.binomial(2, rng.uniform(0.2, 0.8, n_variants), (n_samples, n_variants)).astype(np.int8)
    counts[rng.random(counts.shape) < missing] = -1
    return counts


def describe(
    counts,
    chromosome="1",
    position=None,
    ids=None,
    effect="A",
    other="G",
    iid=None,
    fid=None,
    sex=0,
    phenotype=-9,
):
    """Rows of (chromosome, position, ID, other, effect) and of (FID, IID, sex, phenotype), as text."""
    n, p = np.shape(counts)
    position = 1000 * np.arange(1, p + 1) if position is None else position
    ids = [f"v{j + 1}" for j in range(p)] if ids is None else ids
    iid = [f"s{i + 1}" for i in range(n)] if iid is None else iid

    def rows(length, *columns):
        return list(zip(*(map(str, np.broadcast_to(column, length)) for column in columns), strict=True))

    return rows(p, chromosome, position, ids, other, effect), rows(
        n, iid if fid is None else fid, iid, sex, phenotype
    )


def _text(rows):
    return "".join("\t".join(row) + "\n" for row in rows)


def write_bed(prefix, counts, **keywords):
    variants, samples = describe(counts, **keywords)
    codes = np.array([3, 2, 0, 1], np.uint8)[np.asarray(counts).T]
    bits = np.stack([codes & 1, codes >> 1], axis=2).reshape(len(variants), -1)
    Path(f"{prefix}.bed").write_bytes(
        b"\x6c\x1b\x01" + np.packbits(bits, axis=1, bitorder="little").tobytes()
    )
    Path(f"{prefix}.bim").write_text(
        _text((c, name, "0", at, alt, ref) for c, at, name, ref, alt in variants)
    )
    Path(f"{prefix}.fam").write_text(_text((f, i, "0", "0", sex, value) for f, i, sex, value in samples))
    return Path(prefix)


def write_pgen(prefix, counts, **keywords):
    """A float matrix is written as dosages."""
    pgenlib = pytest.importorskip("pgenlib")
    variants, samples = describe(counts, **keywords)
    rows = np.ascontiguousarray(np.where(np.asarray(counts) < 0, -9, counts).T)
    dosages = rows.dtype.kind == "f"
    with pgenlib.PgenWriter(
        f"{prefix}.pgen".encode(),
        len(samples),
        variant_ct=len(variants),
        nonref_flags=False,
        dosage_present=dosages,
    ) as writer:
        if dosages:
            writer.append_dosages_batch(rows)
        else:
            writer.append_biallelic_batch(rows.astype(np.int8))
    Path(f"{prefix}.pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + _text(variants))
    Path(f"{prefix}.psam").write_text("#FID\tIID\tSEX\tPHENO1\n" + _text(samples))
    return Path(prefix)


def vcf_header(iid, contigs=()):
    return (
        "##fileformat=VCFv4.2\n"
        + "".join(f"##contig=<ID={contig}>\n" for contig in contigs)
        + '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">\n'
        + '##FORMAT=<ID=DS,Number=A,Type=Float,Description="Dosage">\n'
        + _text([("#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *iid)])
    )


def write_vcf(path, counts, **keywords):
    """Plain, gzipped (.gz) or binary (.bcf) by the name. A float matrix is written as DS without GT."""
    path, rows = Path(path), np.asarray(counts).T
    variants, samples = describe(counts, **keywords)
    if rows.dtype.kind == "f":
        key, cells = "DS", np.where(rows < 0, ".", rows.astype(str))
    else:
        key, cells = "GT", np.array(["0/0", "0/1", "1/1", "./."])[rows]
    text = vcf_header([sample[1] for sample in samples], dict.fromkeys(variant[0] for variant in variants))
    text += _text(
        (*variant, ".", ".", ".", key, *row) for variant, row in zip(variants, cells.tolist(), strict=True)
    )
    if path.suffix == ".bcf":
        cyvcf2 = pytest.importorskip("cyvcf2")
        plain = path.with_name(path.name + ".vcf")
        plain.write_text(text)
        source = cyvcf2.VCF(str(plain))
        writer = cyvcf2.Writer(str(path), source, mode="wb")
        for record in source:
            writer.write_record(record)
        writer.close()
        source.close()
        plain.unlink()
    else:
        path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())
    return path


def write_bgen(path, dosages, sample_file=True, writer=None, **keywords):
    """From dosages of the second allele, negative where missing, with a .sample file beside it."""
    bgen = pytest.importorskip("bgen")
    variants, samples = describe(dosages, **keywords)
    options = {"bit_depth": 16, "compression": "zlib"} | (writer or {})
    names, bits = [] if sample_file else [sample[1] for sample in samples], options.pop("bit_depth")
    with bgen.BgenWriter(str(path), len(samples), samples=names, **options) as file:
        for (chromosome, at, name, first, second), row in zip(
            variants, np.asarray(dosages, float).T, strict=True
        ):
            two = np.clip(row - 1, 0, 1)
            probabilities = np.column_stack([1 - row + two, row - 2 * two, two])
            probabilities[row < 0] = np.nan
            file.add_variant(name, name, chromosome, int(at), [first, second], probabilities, bit_depth=bits)
    Path(f"{path}.bgi").unlink()
    if sample_file:
        lines = (f"{fid} {iid} 0 {sex} {value}\n" for fid, iid, sex, value in samples)
        Path(path).with_suffix(".sample").write_text("ID_1 ID_2 missing sex Y\n0 0 0 D P\n" + "".join(lines))
    return Path(path)


def linked_genotypes(n, p, rng, switches=0.03):
    """Each allele is its left neighbour's, but for that share."""
    alleles, is_new = rng.random((2 * n, p)) < 0.35, rng.random((2 * n, p)) < switches
    alleles = np.take_along_axis(alleles, np.maximum.accumulate(is_new * np.arange(p), axis=1), axis=1)
    return alleles[:n].astype(np.int8) + alleles[n:]
