"""Dosages, BGEN files, sites with several ALT alleles, and males on X."""

import pickle
import struct
import zlib
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.gwas import files
from tpcm.gwas.data import _panel
from tpcm.gwas.schedule._jobs import Jobs
from tpcm.gwas.screen._passes import score_each
from tpcm.io import MISSING_DOSAGE, CacheSpace, open_genotypes, read_traits, unpack
from tpcm.io.genotypes import _cache
from tpcm.runtime._threads import make_run

bgen = pytest.importorskip("bgen")
pgenlib = pytest.importorskip("pgenlib")
pytest.importorskip("cyvcf2")

NAN = np.nan


@pytest.fixture
def notes():
    return []


@pytest.fixture
def load(tmp_path, notes):
    return lambda **given: open_genotypes(**given, cache_dir=tmp_path / "cache", note=notes.append)


@pytest.fixture
def write(tmp_path):
    """Returns the keywords that open what it wrote."""

    def write(kind, dosages, name="data", **keywords):
        if kind == "bgen":
            path = files.write_bgen(tmp_path / f"{name}.bgen", dosages, **keywords)
            return {"bgen": path, "bgen_ref": "ref-first", "sample": path.with_suffix(".sample")}
        if kind == "pgen":
            return {"pfile": files.write_pgen(tmp_path / name, dosages, **keywords)}
        return {"vcf": files.write_vcf(tmp_path / f"{name}.{kind}", dosages, **keywords)}

    return write


@pytest.fixture
def records(tmp_path):
    def records(*lines):
        declared = "".join(
            f'##FORMAT=<ID={key},Number=.,Type=Float,Description="">\n' for key in ("GP", "HDS")
        )
        header = files.vcf_header("abcd").replace("#CHROM", declared + "#CHROM")
        (tmp_path / "typed.vcf").write_text(header + "\n".join(lines).replace(" ", "\t") + "\n")
        return tmp_path / "typed.vcf"

    return records


def random_dosages(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random((n, p)) < 0.05, -1, rng.uniform(0, 2, (n, p)).round(3))


def read(genotypes, rows=None):
    """(variants, samples), with NaN for missing."""
    reader, rows = genotypes.reader, np.arange(len(genotypes.variants)) if rows is None else rows
    if reader.has_dosages:
        return np.where(reader.stored(rows) == MISSING_DOSAGE, NAN, reader.stored(rows) / 2**14)
    calls = unpack(reader.packed(rows), reader.n_samples)
    return np.where(calls < 0, NAN, calls)


def assert_reads(genotypes, expected, rows=None):
    assert_allclose(read(genotypes, rows), np.where(np.less(expected, 0), NAN, expected), atol=1e-4)


@pytest.mark.parametrize("kind", ["pgen", "vcf", "bcf", "bgen"])
def test_dosages_are_read_as_they_are(kind, write, load):
    X = random_dosages(13, 30)
    genotypes = load(**write(kind, X))
    assert (genotypes.variants.effect_allele[0], genotypes.variants.other_allele[0]) == ("A", "G")
    for rows in (np.arange(30), [7, 8, 9, 3, 3, 29, 0]):
        assert_reads(genotypes, X.T[rows], rows)
    assert_array_equal(unpack(genotypes.reader.packed(np.arange(30)), 13), np.floor(X.T + 0.5))


def test_one_dosage_among_many_calls_of_a_pgen(write, load):
    X = files.random_genotypes(3, 70_000).astype(float)
    assert not load(**write("pgen", X)).reader.has_dosages
    X[1, 69_001] = 0.5
    assert_reads(load(**write("pgen", X)), X.T[69_000:69_003], np.arange(69_000, 69_003))


@pytest.mark.parametrize("kind", ["pgen", "vcf", "bgen"])
def test_calls_and_dosages_side_by_side_in_other_orders(kind, write, load, tmp_path):
    X, calls, names = random_dosages(9, 5), files.random_genotypes(9, 4), np.array(list("abcdefghi"))
    bed = files.write_bed(tmp_path / "typed", calls[:8], iid=names[:8], chromosome=2)
    genotypes = load(bfile=bed, **write(kind, X[::-1], iid=names[::-1]))
    assert_reads(genotypes, np.hstack([calls, X])[:8].T[[8, 0, 4, 3]], [8, 0, 4, 3])


@pytest.mark.parametrize("has_dosages", [False, True])
def test_a_panel_equals_numpy(has_dosages, write, load, monkeypatch):
    monkeypatch.setattr(_panel, "BLOCK_BYTES", 200)
    X = random_dosages(50, 90) if has_dosages else files.random_genotypes(50, 90)
    reader, X = load(**write("pgen", X)).reader, np.where(X < 0, NAN, X)
    panel, run = _panel.Panel(reader, np.arange(90), np.nanmean(X, axis=0), np.nanstd(X, axis=0)), make_run(2)
    rng, rarer = np.random.default_rng(0), np.where(panel.flipped, 2 - X, X)
    z = np.nan_to_num((rarer - np.nanmean(rarer, axis=0)) / panel.sd)
    weights, beta, samples = rng.normal(size=(5, 50)), rng.normal(size=90), rng.permutation(50)[:20]
    assert panel.has_dosages == has_dosages
    assert_allclose(panel.values(samples, run), rarer[samples], atol=1e-4)
    assert_allclose(panel.take(slice(1)).values(samples, run), rarer[samples, :1], atol=1e-4)
    assert_allclose(panel.scores(weights, run), (weights @ z).T, atol=2e-3)
    panels = [panel, panel.take(rng.permutation(90)[:30]), panel, panel.take(slice(88, 90)), panel]
    on_three, on_one = (score_each(panels, weights, Jobs(None, threads, False)) for threads in (3, 1))
    for own, row, found, alone in zip(panels, weights, on_three, on_one, strict=True):
        assert_array_equal(found, alone)
        assert_allclose(found, own.scores(row[None], run)[:, 0], atol=1e-4)
    assert_allclose(panel.predict(beta, run), z @ beta, atol=3e-3)


def test_the_fields_of_a_vcf(records, load, notes):
    path = records(
        "1 1 . G A . . . GT 0/0 0/1 1/1 ./.",
        "1 2 . G A . . . GT:DS:GP:HDS 0/0:0.25:0.8,0.2,0:0.1,0 0/1 ./.:1.5:0,0.4,0.6:1,0.7 .:.:.:.",
    )
    first = [0, 1, 2, NAN]
    assert_reads(load(vcf=path), [first, [0, 1, NAN, NAN]])
    assert any("Add dosage=DS" in note for note in notes)
    assert_reads(load(vcf=path, dosage="DS"), [first, [0.25, 1, 1.5, NAN]])
    assert_reads(load(vcf=path, dosage="GP"), [first, [0.2, 1, 1.6, NAN]])
    with pytest.raises(ValueError, match="has no EC field"):
        load(vcf=path, dosage="EC")
    assert_reads(
        load(vcf=records("X 1 . G A . . . HDS 0.1,0.3 0.4 1,1 ."), dosage="HDS"), [[0.4, 0.8, 2, NAN]]
    )
    with pytest.raises(ValueError, match="line 7: GP lies outside 0 to 1"):
        load(vcf=records("1 1 . G A . . . GP 0,0,100 0,10,90 0,10,90 0,10,90"), dosage="GP")


def test_half_of_a_diploid_calls_haplotype_dosages_is_missing(records, load):
    path = records(
        "1 1 . G A . . . GT:HDS ./.:0.9,. 0|1:0.1,0.8 1:0.9 .:0.9,.",
        "1 2 . G A . . . HDS 0.9,. .,0.9 1,1 0,1",
    )
    assert_reads(load(vcf=path, dosage="HDS"), [[NAN, 0.9, 1.8, NAN], [NAN, NAN, 2, 1]])


def test_phred_scaled_probabilities_and_a_contig_in_brackets(records, load):
    path = records(
        "<1> 1 . G A . . . GP 0,30,90 3.01,3.01,99 99,10,0.458 .", "1 2 . G A . . . GP 1,0,0 0,1,0 0,0,1 ."
    )
    path.write_text(path.read_text().replace("VCFv4.2", "VCFv4.1"))
    genotypes = load(vcf=path, dosage="GP")
    assert_reads(genotypes, [[0.001, 0.5, 1.9, NAN], [0, 1, 2, NAN]])
    assert genotypes.variants.contig.tolist() == ["1", "1"]
    path.write_text(path.read_text().replace("VCFv4.1", "VCFv4.3") + "\n")
    with pytest.raises(ValueError, match="GP lies outside 0 to 1"):
        load(vcf=path, dosage="GP")


def test_probabilities_of_bgen_1_1_that_sum_below_one_are_rescaled(tmp_path, load):
    def text(word, size):
        return struct.pack(size, len(word)) + word

    packed = zlib.compress(
        (32768 * np.array([[0.5, 0, 0], [0, 0.25, 0.25], [0, 0, 0]])).astype("<u2").tobytes()
    )
    record = struct.pack("<I", 3) + b"".join(text(word, "<H") for word in (b"v", b"rs1", b"1"))
    record += struct.pack("<I", 100) + b"".join(text(word, "<I") for word in (b"A", b"G", packed))
    (tmp_path / "g.bgen").write_bytes(struct.pack("<IIII4sI", 20, 20, 1, 3, b"bgen", 5) + record)
    (tmp_path / "g.sample").write_text("ID_1 ID_2 missing\n0 0 0\na a 0\nb b 0\nc c 0\n")
    assert_reads(
        load(bgen=tmp_path / "g.bgen", bgen_ref="ref-first", sample=tmp_path / "g.sample"), [[0, 1.5, NAN]]
    )


def test_each_alt_allele_of_a_vcf_is_a_variant(records, load):
    path = records(
        "1 1 . G A,T . . . GT:DS:GP 0/1:0.9,0.1:0,.9,0,.1,0,0 2/2:0,2:0,0,0,0,0,1 1/2:1,1:0,0,0,0,1,0 2:0,1:0,0,1",
        "1 2 b G C . . . GT 0/0 0/1 1/1 ./.",
    )
    genotypes = load(vcf=path)
    assert genotypes.variants.id.tolist() == ["1:1:G:A", "1:1:G:T", "b"]
    assert_reads(genotypes, [[1, 0, 1, 0], [0, 2, 1, 2], [0, 1, 2, NAN]])
    for field in ("DS", "GP"):
        assert_reads(load(vcf=path, dosage=field), [[0.9, 0, 1, 0], [0.1, 2, 1, 2], [0, 1, 2, NAN]])
    with pytest.raises(ValueError, match="line 7: DS is not one number for each ALT"):
        load(vcf=records("1 1 . G A,T . . . DS 0 1 2 0"))


def test_each_alt_allele_of_a_pgen_is_a_variant(tmp_path, load):
    alleles, n_alleles = np.random.default_rng(0).integers(0, 12, (4, 20)), np.array([3, 2, 4, 2])
    alleles = np.sort((alleles % n_alleles[:, None]).reshape(4, 10, 2)).astype(np.int32)
    prefix = files.write_pgen(tmp_path / "g", np.zeros((10, 4), int), effect=["A,C", "A", "T,C,A", "C"])
    with pgenlib.PgenWriter(f"{prefix}.pgen".encode(), 10, 4, False, allele_ct_limit=4) as writer:
        for pairs, count in zip(alleles, n_alleles, strict=True):
            writer.append_alleles(pairs.ravel(), allele_ct=count)
    genotypes = load(pfile=prefix)
    expected = np.array([(alleles[j] == a).sum(axis=1) for j in range(4) for a in range(1, n_alleles[j])])
    assert "".join(genotypes.variants.effect_allele) == "ACATCAC"
    assert_reads(genotypes, expected[[6, 1, 5, 0, 2, 4, 3]], [6, 1, 5, 0, 2, 4, 3])


@pytest.mark.parametrize("chromosome", ["X", "23"])
def test_a_male_counts_0_to_2_on_x(chromosome, records, load):
    path = records(
        f"{chromosome} 1 . G A . . . GT:DS 0:0.1 1:0.9 .:0.5 0/1:0.8",
        f"{chromosome} 2 . G A . . . GT:DS 0:0.2 1:1.8 .:1 0/1:0.8",
    )
    genotypes = load(vcf=path, dosage="DS")
    assert genotypes.sex_chromosomes.x_contig == chromosome
    assert_reads(genotypes, [[0.2, 1.8, 1, 0.8]] * 2)


@pytest.mark.parametrize("chromosome", ["X", "23"])
@pytest.mark.parametrize("scale", [1, 2])
def test_dosages_on_x_that_do_not_say_their_ploidy(chromosome, scale, write, load, notes, tmp_path):
    rng, is_male = np.random.default_rng(0), np.arange(100) % 2 == 0
    X = np.abs(rng.binomial(2, 0.5, (100, 9)) - 0.02)
    X[is_male, 1:] = np.abs(2 * rng.binomial(1, 0.5, (50, 8)) - 0.02)  # the first is pseudo-autosomal
    written = X.copy()
    written[is_male, 1:] *= scale / 2
    given = write("vcf", written, chromosome=chromosome)
    assert_reads(load(**given), written.T)
    assert any("give --update-sex" in note for note in notes)
    (tmp_path / "sex").write_text(
        "".join(f"s{i + 1} {'FM'[male]}\n" for i, male in enumerate(is_male.tolist()))
    )
    genotypes = load(**given, update_sex=tmp_path / "sex")
    assert_reads(genotypes, X.T)
    assert set(genotypes.variants.status) == {""}


def test_chromosome_23_is_no_x_if_males_are_heterozygous(tmp_path, load):
    assert (
        load(
            bfile=files.write_bed(tmp_path / "g", files.random_genotypes(99, 9), chromosome=23, sex=1)
        ).sex_chromosomes.x_contig
        is None
    )


@pytest.mark.parametrize("writer", [{"compression": "zstd"}, {"compression": None}, {"layout": 1}])
def test_kinds_of_bgen(writer, write, load):
    X = random_dosages(7, 5)
    given = write("bgen", X, writer=writer)
    assert_reads(load(**given), X.T)
    genotypes = load(**given | {"bgen_ref": "ref-last"})
    assert_reads(genotypes, np.where(X < 0, -1, 2 - X).T)
    assert set(genotypes.variants.effect_allele) == {"G"}


def test_phased_haploid_and_multi_allelic_records_of_a_bgen(tmp_path, load):
    path, mixed = tmp_path / "g.bgen", np.array([1, 2], np.uint8)
    with bgen.BgenWriter(str(path), 2, samples=["a", "b"]) as file:
        for alleles, probabilities, options in (
            ("GA", [[0.8, 0.2, 0, 1], [1, 0, 0.6, 0.4]], {"phased": True}),
            ("GA", [[0.2, 0.8, NAN], [0, 0.6, 0.4]], {"ploidy": mixed}),
            ("GA", [[0.2, 0.8, NAN, NAN], [0, 1, 0.6, 0.4]], {"ploidy": mixed, "phased": True}),
            ("GAT", [[0, 0.2, 0, 0.8, 0, 0], [0, 0, 0.2, 0, 0.2, 0.6]], {}),
        ):
            file.add_variant("v", ".", "01", 5, list(alleles), np.array(probabilities), **options)
    genotypes = load(bgen=path, bgen_ref="ref-first")
    assert_reads(genotypes, [[1.2, 0.4], [1.6, 1.4], [1.6, 1.4], [0.2, 0.6], [0.8, 1.4]])
    assert (genotypes.iid.tolist(), set(genotypes.variants.id)) == (["a", "b"], {"v"})
    assert_reads(load(bgen=path, bgen_ref="ref-last"), [[1, 0], [0.2, 0.6]], [3, 4])


@pytest.mark.parametrize("kind", ["bgen", "pgen"])
def test_the_cache_of_decoded_dosages(kind, write, load, notes, tmp_path):
    X, folder = random_dosages(7, 20), tmp_path / "decoded"
    folder.mkdir()
    reader, cache_space = load(**write(kind, X)).reader, CacheSpace(folder, for_many_passes=True)
    for expected_decodings in (1, 0):
        notes.clear()
        cached = pickle.loads(pickle.dumps(reader.prepared(np.arange(4, 12), cache_space, notes.append)))
        assert sum("decoding 8 variants" in note for note in notes) == expected_decodings
        for rows in ([5, 6, 11], [19, 5, 0, 11, 12]):
            assert_array_equal(cached.stored(rows), reader.stored(rows))
    again = load(**write(kind, X[:, ::-1], position=np.arange(20) + 7, ids=["other"] * 20)).reader
    assert_array_equal(again.prepared(np.arange(4, 12), cache_space, len).stored([4]), again.stored([4]))
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("compression", ["zlib", "zstd", None])
def test_a_bgen_cut_anywhere_or_with_bytes_left_over(compression, write, load):
    given = write("bgen", random_dosages(6, 3), writer={"compression": compression})
    whole = given["bgen"].read_bytes()
    for damaged in (*(whole[:size] for size in range(len(whole))), whole + whole):
        given["bgen"].write_bytes(damaged)
        with pytest.raises(ValueError, match=r"data\.bgen is (truncated or damaged|not a BGEN file)"):
            load(**given)


@pytest.mark.parametrize("layout", [1, 2])
def test_one_wrong_bit_in_a_record_of_a_bgen(layout, write, load):
    given = write("bgen", random_dosages(50, 3), writer={"layout": layout})
    whole = given["bgen"].read_bytes()
    for place in range(len(whole) - 100, len(whole), 9):
        given["bgen"].write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(ValueError, match=r"data\.bgen is truncated or damaged"):
            read(load(**given))


@pytest.mark.parametrize("kind", ["bgen", "pgen"])
def test_several_workers_decode_alike(kind, write, load, tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "_DOSAGES_WORTH_A_WORKER", 10)
    reader, rows = load(**write(kind, random_dosages(7, 20))).reader, np.arange(1, 20, 2)
    cached = reader.prepared(rows, CacheSpace(tmp_path, 2, for_many_passes=True), len)
    assert cached.sources[0].caches
    assert_array_equal(cached.stored(rows), reader.stored(rows))


@pytest.mark.parametrize("reason", ["one pass", "mostly calls", "no room"])
def test_a_pgen_is_read_as_it_is(reason, write, load, tmp_path, monkeypatch):
    X = random_dosages(400, 5)
    if reason == "mostly calls":
        X[1:] = X[1:].round()
    if reason == "no room":
        monkeypatch.setattr("shutil.disk_usage", lambda folder: SimpleNamespace(free=8000))
    cache_space = CacheSpace(tmp_path, for_many_passes=reason != "one pass")
    assert not load(**write("pgen", X)).reader.prepared(np.arange(5), cache_space, len).sources[0].caches


def test_oxford_samples(write, load, notes):
    given = write(
        "bgen",
        random_dosages(4, 2),
        iid=["-1", "b", "c", "d"],
        sex=[0, 1, 2, "NA"],
        phenotype=[1.5, 2, "NA", 4],
    )
    genotypes, text = load(**given), given["sample"].read_text()
    assert (genotypes.iid.tolist(), genotypes.sex.tolist()) == (["-1", "b", "c", "d"], [0, 1, 2, 0])
    assert_array_equal(read_traits(genotypes, None, note=notes.append)[0].values, [1.5, 2, NAN, 4])
    given["sample"].write_text("ID missing father mother\n0 0 D D\na 0 0 0\nb 0 a 0\nc 0 0 0\nd 0 0 0\n")
    assert load(**given).samples.is_founder.tolist() == [True, False, True, True]
    for changed, cause in (
        (text.replace("0 0 0 D P\n", ""), "line 2: this is not a type"),
        (text + "e e 0 1 1\n", "lists 5 samples, but .* holds 4"),
        (text.replace("c c", "b b"), "appears twice"),
    ):
        given["sample"].write_text(changed)
        with pytest.raises(ValueError, match=cause):
            load(**given)
    with pytest.raises(ValueError, match=r"Give its \.sample file"):
        load(**given | {"sample": None})
    with pytest.raises(ValueError, match="ref-first"):
        load(**given | {"bgen_ref": None})


def test_a_sample_file_in_another_order_than_the_bgens_own_names(write, load):
    given = write("bgen", random_dosages(3, 2), sample_file=False, iid=list("abc"))
    given["sample"].write_text("ID_1 ID_2 missing\n0 0 0\na a 0\nc c 0\nb b 0\n")
    with pytest.raises(ValueError, match=r"line 5: 'b b' is sample 3 here, but sample 2 of"):
        load(**given)


def test_a_bgen_without_chromosomes(write, load):
    given = write("bgen", random_dosages(3, 2), chromosome="")
    with pytest.raises(ValueError, match="--oxford-single-chr"):
        load(**given)
    assert set(load(**given, oxford_single_chr=7).variants.contig) == {"7"}
