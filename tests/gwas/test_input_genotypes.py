import gzip
import os
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.gwas import files
from tpcm import _core
from tpcm.io import open_genotypes, pack, unpack, write_bed
from tpcm.io.genotypes import _variant_files, _vcf

bed_reader = pytest.importorskip("bed_reader")
pytest.importorskip("cyvcf2")

FORMATS = {
    "bed": ("bfile", files.write_bed, ""),
    "pgen": ("pfile", files.write_pgen, ""),
    "vcf": ("vcf", files.write_vcf, ".vcf"),
    "vcf.gz": ("vcf", files.write_vcf, ".vcf.gz"),
    "bcf": ("vcf", files.write_vcf, ".bcf"),
}
MAIN_FORMATS = ["bed", "pgen", "vcf"]


@pytest.fixture
def notes():
    return []


@pytest.fixture
def write(tmp_path):
    def write(kind, counts, name="data", **keywords):
        _, writer, suffix = FORMATS[kind]
        return writer(tmp_path / (name + suffix), counts, **keywords)

    return write


@pytest.fixture
def load(tmp_path, notes):
    def load(kind, *paths):
        return open_genotypes(**{FORMATS[kind][0]: paths}, cache_dir=tmp_path / "cache", note=notes.append)

    return load


@pytest.fixture
def records(tmp_path):
    def records(*lines, end="\n"):
        path = tmp_path / "typed.vcf"
        path.write_text(files.vcf_header("abcd") + "\n".join(lines).replace(" ", "\t") + end)
        return path

    return records


def calls(genotypes):
    return unpack(genotypes.reader.packed(np.arange(len(genotypes.variants))), len(genotypes.iid)).T


def edit(path, change):
    Path(path).write_bytes(change(Path(path).read_bytes()))


def test_bit_coding():
    assert pack(np.array([[2, -1, 1, 0, 1]])).tolist() == [[0b11_10_01_00, 0b10]]
    every_byte = np.arange(256, dtype=np.uint8)[None]
    assert_array_equal(pack(unpack(every_byte, 1024)), every_byte)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("n", [1, 8, 13])
def test_formats_agree(kind, n, write, load):
    counts = files.random_genotypes(n, 30)
    genotypes = load(kind, write(kind, counts, chromosome="chr2"))
    variants = genotypes.variants
    assert genotypes.iid.tolist() == [f"s{i + 1}" for i in range(n)]
    assert [column[4] for column in vars(variants).values()] == ["chr2", "2", 5000, "v5", "A", "G", "", 1]
    expected = np.fromfile(f"{write('bed', counts, 'plain')}.bed", np.uint8, offset=3).reshape(30, -1)
    for rows in (np.arange(30), [7, 8, 9, 3, 3, 29, 0], []):
        packed = genotypes.reader.packed(rows)
        assert packed.flags.c_contiguous and packed.dtype == np.uint8
        assert_array_equal(packed, expected[rows])
    for rows in ([30], [-1]):
        with pytest.raises(IndexError):
            genotypes.reader.packed(rows)


@pytest.mark.parametrize("kind", MAIN_FORMATS)
def test_files_with_different_samples(kind, write, load, notes):
    counts, names = files.random_genotypes(11, 30), np.array(list("abcdefghijk"))
    orders = [np.arange(10), np.arange(10)[::-1], np.array([10, 3, 1, 2, 9, 8, 7, 6, 5])]
    paths = [
        write(kind, counts[order, 10 * k : 10 * k + 10], f"part{k}", iid=names[order], chromosome=k + 1)
        for k, order in enumerate(orders)
    ]
    genotypes = load(kind, *paths)
    shared = [1, 2, 3, 5, 6, 7, 8, 9]
    assert_array_equal(genotypes.iid, names[shared])
    assert any("2 of its 10 samples" in note for note in notes)
    reader = pickle.loads(pickle.dumps(genotypes.reader))
    requests = [np.random.default_rng(seed).integers(30, size=40) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        for rows, packed in zip(requests, pool.map(reader.packed, requests), strict=True):
            assert_array_equal(unpack(packed, 8).T, counts[shared][:, rows])
    with pytest.raises(ValueError, match="No sample ID"):
        load(kind, paths[0], write(kind, counts, "strangers"))
    with pytest.raises(ValueError, match="given twice"):
        load(kind, paths[0], paths[0])


@pytest.mark.parametrize("kind", MAIN_FORMATS)
def test_status_and_names(kind, write, load):
    path = write(
        kind,
        files.random_genotypes(8, 9),
        chromosome=["Chr01", "1", "0", "chrX", "chrY", "chrM", "24", "scaffold_7", "1"],
        position=[50, 0, 5, 5, 5, 5, 5, 5, 20],
        ids=[".", "a", "b", "c", "d", "e", "f", "f", "g"],
        effect=["AT"] * 8 + ["A,C"],
    )
    variants = load(kind, path).variants
    assert variants.contig.tolist()[:9] == ["1", "1", "0", "X", "Y", "MT", "24", "SCAFFOLD_7", "1"]
    expected = ["", "no_position", "unplaced", "", "haploid", "haploid", "", ""]
    assert variants.status.tolist() == expected + (["multiallelic"] if kind == "bed" else ["", ""])
    assert variants.id[0] == "Chr01:50:G:AT"


@pytest.mark.parametrize(("haploid", "inbred"), [(True, False), (False, False), (True, True)])
def test_chromosome_24_is_y_only_if_its_calls_say_so(haploid, inbred, write, load):
    counts = files.random_genotypes(100, 20)
    homozygous = slice(0 if inbred else 10 if haploid else 20, None)
    counts[:, homozygous][counts[:, homozygous] == 1] = 2
    status = load("bed", write("bed", counts, chromosome=[1] * 10 + [24] * 10)).variants.status
    assert status.tolist() == [""] * 10 + ["haploid" if haploid and not inbred else ""] * 10


def test_haploid_and_half_calls(records, load):
    path = records(
        "X 1 . G A . . . GT 0 1 0|1 .",
        "X 2 . G A . . . GT 0 1 1 .",
        "1 3 . G A . . . GT ./1 0/. 1|0 1/1",
        "1 4 . G A,C . . . GT 0/2 1/2 0/0 ./.",
        "1 5 . G . . . . GT 0/0 0/0 0/0 0/0",
    )
    expected = [[0, 2, 1, -1], [0, 2, 2, -1], [-1, -1, 1, 2], [0, 1, 0, -1], [1, 1, 0, -1], [0, 0, 0, 0]]
    assert calls(load("vcf", path)).T.tolist() == expected


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2 . G A . . . GT 0/0 0/1 1/1", "12 columns"),
        ("1 2 . G A . . . GT 0/0 0/1 1/1 0/0 0/0", "14 columns"),
        ("1 2 . G A . . . GT 0/0 0/1 1/1 0/2", "ALT does not list"),
        ("1 2 . G A . . . GT 0/0 0/1 1/1 0/1/1", "3 alleles"),
        ("1 2 . G A . . . GT 0/0 0/1 A/G 0/0", "malformed"),
        ("7 2 . G A . . . GT 0/0 0/1 A/G 0/0", "malformed"),
        ("1 2e5 . G A . . . GT 0/0 0/1 1/1 0/0", "position"),
        ("1 2 . G A . . . DS 0 1 2 -9", "outside 0 to 2"),
        ("", "blank"),
    ],
)
def test_bad_vcf_record(line, cause, records, load, tmp_path):
    good = "1 1 . G A . . . GT 0/0 0/1 1/1 0/0"
    with pytest.raises(ValueError, match=rf"typed\.vcf, line 6.*{cause}"):
        load("vcf", records(good, line, good))
    assert not list(tmp_path.glob("cache/*"))


@pytest.mark.parametrize("end", ["", "\r\n", "\n\n"])
def test_end_of_a_vcf(end, records, load):
    assert calls(load("vcf", records("1 1 . G A . . . GT 0/0 0/1 1/1 1/0", end=end))).T.tolist() == [
        [0, 1, 2, 1]
    ]


def test_vcf_cache(write, load, notes, tmp_path, monkeypatch):
    def converts(counts):
        notes.clear()
        assert_array_equal(calls(load("vcf", path)), counts)
        return any("converting" in note for note in notes)

    first, second = files.random_genotypes(9, 20, 1), files.random_genotypes(9, 20, 2)
    path = write("vcf", first)
    assert converts(first) and not converts(first)
    write("vcf", second)
    os.utime(path, (1, 1))
    assert converts(second)
    edit(next(tmp_path.glob("cache/*.bin")), lambda data: data[:-1])
    assert converts(second)
    monkeypatch.setattr(_vcf, "CACHE_VERSION", -1)
    assert converts(second)
    assert len(list(tmp_path.glob("cache/*"))) == 3


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("keep", [0, 5, -40, -3, -2])
def test_truncated(kind, keep, write, load):
    path = write(kind, files.random_genotypes(30, 40))
    edit(path if path.suffix else f"{path}.{kind}", lambda data: data[:keep])
    with pytest.raises(ValueError, match=f"data.{kind}"):
        load(kind, path)


@pytest.mark.parametrize("kind", MAIN_FORMATS)
def test_wrong_magic_and_absent_file(kind, write, load, tmp_path):
    path = write(kind, files.random_genotypes(8, 4))
    edit(path if path.suffix else f"{path}.{kind}", lambda data: b"??" + data[2:])
    with pytest.raises(ValueError, match="starts with"):
        load(kind, path)
    with pytest.raises(FileNotFoundError, match="nowhere"):
        load(kind, tmp_path / "nowhere")


@pytest.mark.parametrize(
    ("kind", "suffix"), [("bed", "bim"), ("bed", "fam"), ("pgen", "pvar"), ("pgen", "psam")]
)
@pytest.mark.parametrize("change", [-5, -1, 1, 5])
def test_list_of_the_wrong_length(kind, suffix, change, write, load):
    prefix = write(kind, files.random_genotypes(14, 60))  # 13 and 15 samples take as many bytes as 14
    path = prefix.with_suffix(f".{suffix}")
    lines = path.read_text().splitlines(keepends=True)
    path.write_text(
        "".join(lines[:change] if change < 0 else lines + ["9" + line for line in lines[-change:]])
    )
    with pytest.raises(ValueError, match=f"data.{suffix}"):
        load(kind, prefix)


@pytest.mark.parametrize("kind", MAIN_FORMATS)
def test_duplicate_sample(kind, write, load):
    with pytest.raises(ValueError, match=r"line.*'(a )?a' appears"):
        load(kind, write(kind, files.random_genotypes(3, 2), iid=["a", "b", "a"]))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\t", "  ").encode("utf-16"),
        lambda text: text.replace("\n", "\t\n\n").encode(),
        lambda text: text.replace("\t1000\t", "\t1e+03\t").replace("v2", '"v2"').rstrip().encode(),
        lambda text: text.replace("v1\t0", "v1\t").replace("\t1\t-9", "\t1.0\t-9").encode(),
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\t", ";").encode(),
    ],
)
def test_bim_and_fam_as_saved(change, write, load):
    prefix = write("bed", files.random_genotypes(3, 2), iid=["007", "7", "x"], sex=[1, 2, 0])
    for suffix in (".bim", ".fam"):
        edit(prefix.with_suffix(suffix), lambda data: change(data.decode()))
    genotypes = load("bed", prefix.with_suffix(".bed"))
    assert (genotypes.iid.tolist(), genotypes.sex.tolist()) == (["007", "7", "x"], [1, 2, 0])
    assert genotypes.variants.position.tolist() == [1000, 2000]
    assert genotypes.variants.id.tolist() == ["v1", "v2"]


@pytest.mark.parametrize(("old", "new"), [(b"\t70000\t", b"\t7.00E+04\t"), (b"\tv70\t0", b"\tv70")])
def test_bad_bim_line_in_a_later_block(old, new, write, load, monkeypatch):
    monkeypatch.setattr(_variant_files, "_BLOCK", 100)
    prefix = write("bed", files.random_genotypes(4, 90))
    assert load("bed", prefix).variants.id.tolist() == [f"v{j + 1}" for j in range(90)]
    edit(prefix.with_suffix(".bim"), lambda data: data.replace(old, new))
    with pytest.raises(ValueError, match=r"data\.bim, line 70"):
        load("bed", prefix)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_pvar_of_many_blocks(encoding, write, load, monkeypatch):
    monkeypatch.setattr(_variant_files, "_BLOCK", 100)
    ids = [f"v{j}" for j in range(40)] + ["délétion"]
    prefix = write("pgen", files.random_genotypes(4, 41), ids=ids)
    contigs = "".join(f"##contig=<ID={name}>\n" for name in range(30))
    edit(prefix.with_suffix(".pvar"), lambda data: gzip.compress((contigs + data.decode()).encode(encoding)))
    variants = load("pgen", prefix).variants
    assert variants.id.tolist() == ids
    assert variants.position.tolist() == list(range(1000, 42000, 1000))


def test_a_position_with_a_fraction_is_not_rounded(write, load):
    prefix = write("bed", files.random_genotypes(4, 2), position=["10", "20.5"])
    with pytest.raises(ValueError, match=r"line 2: the position '20\.5'"):
        load("bed", prefix)


@pytest.mark.parametrize(
    ("suffix", "old", "new"),
    [(".bim", b"\tG\n", b"\n"), (".fam", b"s1\ts1\t0\t0\t0\t-9", b"Title\t\t\t\t\t")],
)
def test_cells_left_empty(suffix, old, new, write, load):
    prefix = write("bed", files.random_genotypes(4, 3))
    edit(prefix.with_suffix(suffix), lambda data: data.replace(old, new))
    with pytest.raises(ValueError, match=f"data{suffix}, line 1"):
        load("bed", prefix)


@pytest.mark.parametrize(("kind", "suffix"), [("bed", ".bim"), ("pgen", ".pvar")])
def test_a_list_of_variants_compressed_with_zstd(kind, suffix, write, load):
    prefix = write(kind, files.random_genotypes(4, 2), chromosome="chr3", ids=[".", "b"])
    text = prefix.with_suffix(suffix).read_bytes()
    prefix.with_suffix(suffix).unlink()
    # A Zstandard frame with one uncompressed block.
    frame = b"\x28\xb5\x2f\xfd\x20" + bytes([len(text)]) + (8 * len(text) + 1).to_bytes(3, "little") + text
    prefix.with_suffix(f"{suffix}.zst").write_bytes(frame)
    assert load(kind, prefix).variants.id.tolist() == ["chr3:1000:G:A", "b"]
    prefix.with_suffix(f"{suffix}.zst").write_bytes(frame[:-3])
    with pytest.raises(ValueError, match="zstd file is cut short"):
        load(kind, prefix)


@pytest.mark.parametrize("separator", ["\t", " "])
@pytest.mark.parametrize("further", [["0.97"] * 3, ["", "a b", "c"], ["x", "", ""]])
def test_further_columns_of_a_bim_are_ignored(separator, further, write, load):
    prefix = write("bed", files.random_genotypes(4, 3))
    lines = [
        f"{line}\t{more}\n"
        for line, more in zip(prefix.with_suffix(".bim").read_text().splitlines(), further, strict=True)
    ]
    prefix.with_suffix(".bim").write_text("".join(lines).replace("\t", separator))
    variants = load("bed", prefix).variants
    assert variants.position.tolist() == [1000, 2000, 3000]
    assert (set(variants.effect_allele), set(variants.other_allele)) == ({"A"}, {"G"})


def test_a_space_in_an_id_is_not_a_further_column(write, load):
    prefix = write("bed", files.random_genotypes(4, 2), ids=["rs 1", "b"])
    assert load("bed", prefix).variants.id.tolist() == ["rs 1", "b"]
    edit(prefix.with_suffix(".bim"), lambda data: data.replace(b"\t", b" "))
    with pytest.raises(ValueError, match="line 1: 7 columns"):
        load("bed", prefix)


def test_whole_numbers_written_as_floats(write, load):
    prefix = write("bed", files.random_genotypes(4, 2), chromosome=["1.0", "23.0"])
    edit(prefix.with_suffix(".fam"), lambda data: data.replace(b"\t0\t0\t", b"\t0.0\t0.0\t"))
    genotypes = load("bed", prefix)
    assert list(genotypes.variants.contig) == ["1", "23"] and genotypes.samples.is_founder.all()


def test_the_line_ends_of_a_vcf(records, load):
    path = records("1 1 . G A . . . GT 0/1 1/1 0/0 0/1")
    edit(path, lambda data: data.replace(b"\n", b" \r\n"))
    genotypes = load("vcf", path)
    assert calls(genotypes).T.tolist() == [[1, 2, 0, 1]] and " " not in genotypes.iid[-1]
    edit(path, lambda data: data.replace(b"\n", b""))
    with pytest.raises(ValueError, match="carriage returns alone"):
        load("vcf", path)


def test_a_leading_phase_mark(records, load):
    path = records("1 1 . G A . . . GT |0|1 /1/1 |0 |1", "1 2 . G A . . . GT 0|1 /./. /0|0 |1|1", end="")
    assert calls(load("vcf", path)).T.tolist() == [[1, 2, 0, 2], [1, -1, 0, 2]]


CELLS = [*"012./|:,\t-+e", "0.25", "1e-1", "nan", "0/1", "99999", "\0", " "]


@settings(max_examples=600)
@given(st.lists(st.sampled_from(CELLS), max_size=9).map("".join), st.booleans())
def test_the_cores_reading_of_a_vcfs_cells_equals_a_plain_one(text, has_calls):
    allele, number = r"(?:\.|\d+)", r"[+-]?(?:\.|nan|(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)"
    fields = [rf"[/|]?{allele}(?:[/|]{allele})*", rf"{number}(?:,{number})*"][not has_calls :]
    cells = [cell.split(":") for cell in text.split("\t")]
    line = _core.read_vcf_samples(text.encode(), len(cells), has_calls - 1, has_calls, 2)
    if not all(re.fullmatch(*pair) for cell in cells for pair in zip(fields, cell, strict=False)):
        assert not line.complete
        return
    alleles = [
        [int(a.replace(".", "-1")) for a in re.findall(allele, cell[0])] if has_calls else [-1]
        for cell in cells
    ]
    values = [
        [float(x if x.strip("+-.") else "nan") for x in [*cell, "."][has_calls].split(",")] for cell in cells
    ]
    has_huge_number = max(map(max, alleles)) >= 2**15 or re.search(r"e\+?\d\d", text)
    assert line.complete or has_huge_number
    if line.complete:
        assert line.alleles.T.tolist() == [[*row, -2][:2] for row in alleles]
        assert_allclose(line.values, [[*row, np.nan][:2] for row in values], rtol=1e-6, atol=1e-37)


def test_write_bed(tmp_path):
    counts = files.random_genotypes(10, 7)
    write_bed(tmp_path / "x.1", counts, 3, np.arange(1, 8))
    with bed_reader.open_bed(tmp_path / "x.1.bed") as bed:
        assert_array_equal(bed.read(dtype="int8"), np.where(counts < 0, -127, counts))
        assert bed.bp_position.tolist() == list(range(1, 8))


def test_bed_needs_no_extras(write, tmp_path):
    prefix = write("bed", files.random_genotypes(4, 2), phenotype=[1, 2, 2, 1])
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['pandas', 'bed_reader', 'pgenlib', 'cyvcf2']))\n"
        "from tpcm.io import open_genotypes, read_traits\n"
        "genotypes = open_genotypes(bfile=sys.argv[1], cache_dir='.', note=print)\n"
        "genotypes.reader.packed([0]); read_traits(genotypes, None, note=print)"
    )
    subprocess.run([sys.executable, "-c", script, prefix], check=True, capture_output=True, cwd=tmp_path)


def test_mice(shared_data, load):
    genotypes = load("bed", shared_data / "mouse" / "mouse_hs1940")
    assert np.count_nonzero(genotypes.variants.status == "no_position") == 1926
    assert len(pickle.dumps(genotypes.reader)) < 1000
    with bed_reader.open_bed(shared_data / "mouse" / "mouse_hs1940.bed") as bed:
        expected = bed.read(dtype="int8")
    assert expected.shape == (1940, 12226)
    assert np.array_equal(calls(genotypes), np.maximum(expected, -1))
