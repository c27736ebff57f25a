import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.gwas import files
from tpcm.io import open_genotypes, read_covariates, read_traits, select_samples, select_variants

NAN = np.nan
IID = ["007", "7", "b", "c"]
TABLE = "FID IID y\nf c 4.5\nf 7 -2\ng stranger 1\nf 007 1e-3\nf b NA\n"
Y = [0.001, -2, NAN, 4.5]


class Cohort:
    def __init__(self, folder, n_variants=2, vcf=False, **keywords):
        self.folder, self.notes = folder, []
        keywords = {"iid": IID, "fid": "f"} | keywords
        counts = files.random_genotypes(len(keywords["iid"]), n_variants)
        if vcf:
            pytest.importorskip("cyvcf2")
            source = {"vcf": files.write_vcf(folder / "data.vcf", counts, **keywords)}
        else:
            source = {"bfile": files.write_bed(folder / "data", counts, **keywords)}
        self.genotypes = open_genotypes(**source, cache_dir=folder, note=self.notes.append)

    def file(self, content, name="table.txt"):
        (self.folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return self.folder / name

    def traits(self, content, names=(), **keywords):
        path = None if content is None else self.file(content)
        return read_traits(self.genotypes, path, names, note=self.notes.append, **keywords)

    def covariates(self, content, names=()):
        return read_covariates(self.genotypes, self.file(content), names, note=self.notes.append)

    def kept(self, **lists):
        paths = {flag: self.file(text, flag) for flag, text in lists.items()}
        return self.genotypes.iid[select_samples(self.genotypes, **paths, note=self.notes.append)].tolist()

    def variants(self, chromosomes=(), **lists):
        paths = {flag: self.file(text, flag) for flag, text in lists.items()}
        status = select_variants(self.genotypes, chromosomes=chromosomes, **paths)
        return self.genotypes.variants.id[status != "excluded"].tolist()


@pytest.fixture
def cohort(tmp_path):
    return Cohort(tmp_path)


def column(cells):
    return "IID\ty\n" + "".join(f"{name}\t{cell}\n" for name, cell in zip(IID, cells, strict=True))


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.replace(" ", "\t").replace("NA", ""),
        TABLE.replace(" ", ", ").replace("NA", "-9"),
        TABLE.replace(" ", ";").replace(".", ",").replace("-2", "\u22122"),
        TABLE.replace(" ", ",").replace("\n", ",,\n") + ",,,,\n",
        TABLE.replace("f ", "f\t"),
        TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        gzip.compress(TABLE.encode(), mtime=0),
        TABLE.replace("FID IID", "#fid iid"),
        TABLE.replace("FID IID", '"FID" "IID"').replace("007", '"007"'),
        TABLE.replace("FID IID", "family animal"),
        TABLE.replace("FID", "fam_id"),
        "Sample weights, 2020\n\n" + TABLE,
        "# one line for each IID\n" + TABLE,
        TABLE.partition("\n")[2],
        "#IID y\nc 4.5\n7 -2\n007 .001",
        "c 4.5\n7 -2\n007 .001",
        "sample_id,y\nc,4.5\n7,-2\n007,.001",
        ",y,IID\n0,4.5,c\n1,-2,7\n2,.001,007\n",
        "IID y\nf_c 4.5\nf_7 -2\nf_007 .001",
        "FID IID y\nc c 4.5\n7 7 -2\n007 007 .001",
    ],
)
def test_layouts(cohort, content):
    (trait,) = cohort.traits(content)
    assert not trait.binary
    assert_array_equal(trait.values, Y)


@pytest.mark.parametrize("names", [IID, [f"f_{name}" for name in IID]])
@pytest.mark.parametrize("content", [TABLE, TABLE.partition("\n")[2]])
def test_vcf_names_against_fid_and_iid(tmp_path, names, content):
    assert_array_equal(Cohort(tmp_path, vcf=True, iid=names).traits(content)[0].values, Y)


def test_iids_repeated_across_families(tmp_path):
    cohort = Cohort(tmp_path, iid=["1", "2", "1"], fid=["a", "a", "b"])
    assert cohort.traits("b 1 5\na 2 6\na 1 7")[0].values.tolist() == [7, 6, 5]
    with pytest.raises(ValueError, match=r"line 3: 2 samples .* IID '1'"):
        cohort.traits("IID y\n2 5\n1 6")


def test_lost_leading_zeros(tmp_path):
    with pytest.raises(ValueError, match=r"line 4: sample '99'.*leading zeros"):
        Cohort(tmp_path, iid=["099", "100", "101"]).traits("IID y\n100 5\n101 6\n99 7")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("IID y\nx 1\nz 2", r"No sample ID.*2 \('x', 'z'\).*4 \('f 007'"),
        (TABLE + "f 7 3\n", "lines 3 and 7: sample 'f 7' appears twice"),
        (TABLE.replace(" -2", ""), "line 3: 2 columns"),
        (TABLE.replace("\n", "\t\n").replace(" ", "\t") + "f x y z\n", "line 7: 1 column"),
        (TABLE.replace("-2", "-2 5"), "line 3: 4 columns"),
        (TABLE.replace("-2", "2kg"), "line 3: '2kg' in column y"),
        (TABLE.replace("-2", "1_0"), "line 3: '1_0'"),
        (TABLE.replace("-2", "inf"), "line 3: 'inf'"),
        (column(["1,234", "987", "2,500", "1"]), "line 2.*decimals or thousands"),
        (column(["1%", "2%", "3%", "4%"]), "line 2.*not a plain number"),
        (column(["987", "1.200", "2.534", "1"]), "line 3.*decimals or thousands"),
        (TABLE.replace("f b", "f B"), "line 6.*letter case"),
        (column("MFMF"), "holds text"),
        (column("1111"), "does not vary"),
        (column(["NA"] * 4), "missing for every"),
        ("IID y y\n7 1 2\nb 3 4", "2 columns called 'y'"),
        ("FID IID\nf 7\nf b", "no values"),
        ("f 7\nf b", "no values"),
        ("", "no samples"),
    ],
)
def test_faults(cohort, content, message):
    with pytest.raises(ValueError, match=message) as error:
        cohort.traits(content)
    assert "table.txt" in str(error.value)


@pytest.mark.parametrize(
    ("cells", "coding", "binary", "values"),
    [
        ("0110", "auto", True, [0, 1, 1, 0]),
        (["1", "2", "2.0", "-9"], "auto", True, [0, 1, 1, NAN]),
        ("0122", "auto", True, [NAN, 0, 1, 1]),
        ("0122", "12", True, [NAN, 0, 1, 1]),
        ("0122", "quantitative", False, [0, 1, 2, 2]),
        ("0122", "01", False, [0, 1, 2, 2]),
        ("0110", "01", True, [0, 1, 1, 0]),
        (["1.200", "2.534", "0", "-9"], "auto", False, [1.2, 2.534, 0, NAN]),
        ("0123", "12", False, [0, 1, 2, 3]),
        (["Case", "control", "n/a", "-9"], "auto", True, [1, 0, NAN, NAN]),
    ],
)
def test_codings(cohort, cells, coding, binary, values):
    (trait,) = cohort.traits(column(cells), coding=coding)
    assert trait.binary == binary
    assert_array_equal(trait.values, values)
    assert ("case-control" if binary else "quantitative") in cohort.notes[-1]


def test_own_phenotype(tmp_path):
    (trait,) = Cohort(tmp_path, phenotype=[2, 1, -9, 0]).traits(None)
    assert (trait.name, trait.binary) == ("PHENO1", True)
    assert_array_equal(trait.values, [1, 0, NAN, NAN])
    with pytest.raises(ValueError, match="--pheno"):
        Cohort(tmp_path).traits(None)


def test_names(cohort):
    table = "IID age LDL-C PC1 PC2 PC3\n7 1 2 3 4 5\n"
    assert list(cohort.covariates(table, ["pc1-PC3,LDL-C", "PC2"])) == ["PC1", "PC2", "PC3", "LDL-C"]
    assert list(cohort.covariates(table, "age-LDL-C")) == ["age", "LDL-C"]
    assert list(cohort.covariates("f 7 1 2\n")) == ["COVAR1", "COVAR2"]
    with pytest.raises(ValueError, match=r"no column 'PC4'.*'age'"):
        cohort.covariates(table, "PC4")
    with pytest.raises(ValueError, match="against the header's order"):
        cohort.covariates(table, "PC3-PC1")


def test_covariates(cohort):
    covariates = cohort.covariates("IID\tsite\tsex\nc\tNew York\t2\n7\tNA\t-9\n007\tOslo\t1\n")
    assert covariates["site"].tolist() == ["Oslo", None, None, "New York"]
    assert_array_equal(covariates["sex"], [1, NAN, NAN, 2])
    with pytest.raises(ValueError, match="line 4: 'unknown'"):
        cohort.covariates(column(["40", "51", "unknown", "62"]))


def test_a_label_for_every_sample_is_not_a_covariate(tmp_path):
    cohort = Cohort(tmp_path, iid=[f"s{i}" for i in range(30)])
    with pytest.raises(ValueError, match="too many for categories"):
        cohort.covariates("IID,weight\n" + "".join(f"s{i},{50 + i} kg\n" for i in range(30)))


@pytest.mark.parametrize(
    "text", ["f 7\nf c\n", "7\nc\n7\nx", "#IID\n7\nc", "FID,IID\nf,7\nf,c", "f 7 0 0 1 -9\nf c 0 0 1 -9"]
)
def test_keep_and_remove(cohort, text):
    assert cohort.kept(keep=text) == ["7", "c"]
    assert cohort.kept(remove=text) == ["007", "b"]
    assert cohort.kept(keep=text, remove="c") == ["7"]


def test_lists_that_match_nothing(cohort):
    assert cohort.kept(remove="") == cohort.kept(remove="x") == IID
    assert cohort.variants(exclude="") == ["v1", "v2"]
    for lists in ({"keep": "x"}, {"keep": ""}, {"keep": "b", "remove": "b"}):
        with pytest.raises(ValueError, match="No sample"):
            cohort.kept(**lists)
    with pytest.raises(ValueError, match="share a line"):
        cohort.kept(remove="7 b c")
    with pytest.raises(ValueError, match="names no variant"):
        cohort.variants(extract="rs1")


def test_extract_and_exclude(tmp_path):
    cohort = Cohort(tmp_path, 5, ids=["a", "b", "b", "c;d", "e"])
    assert cohort.variants(extract='b\r\n"c;d"\r\nz') == ["b", "b", "c;d"]
    assert cohort.variants(extract="a,b e", exclude="b") == ["a", "e"]
    assert (cohort.genotypes.variants.status == "").all()


@pytest.mark.parametrize(
    ("present", "asked", "selected"),
    [
        ("chr1 chr4 chr5 chr22 chrX", ["1-4,22", "x"], "chr1 chr4 chr22 chrX"),
        ("1 22 23", "chrX", "23"),
        ("1 22 X", [23], "X"),
        ("1 23 29 X", "23", "23"),
        ("1 23 29", "X,1", "1"),
        ("1 contig-7", "Contig-7", "contig-7"),
    ],
)
def test_chromosomes(tmp_path, present, asked, selected):
    names = present.split()
    cohort = Cohort(tmp_path, len(names), chromosome=names, ids=names)
    assert cohort.variants(asked) == selected.split()
    for wrong in ("9", "4-1", "1-"):
        with pytest.raises(ValueError, match="--chr"):
            cohort.variants(wrong)


def test_mice(shared_data, tmp_path):
    notes, prefix = [], shared_data / "mouse" / "mouse_hs1940"
    mice = open_genotypes(bfile=prefix, cache_dir=tmp_path, note=notes.append)
    cd8, mch = read_traits(mice, prefix.with_suffix(".pheno"), note=notes.append)
    assert [np.isfinite(trait.values).sum() for trait in (cd8, mch)] == [1410, 1580]
    assert "SEX holds text" in notes[-1]
    (own,) = read_traits(mice, None, note=notes.append)
    assert_array_equal(own.values, cd8.values)
    assert_array_equal(read_traits(mice, None, "PHENO6", note=notes.append)[0].values, mch.values)
    sex = read_covariates(mice, prefix.with_suffix(".pheno"), "sex", note=notes.append)["SEX"]
    assert_array_equal(sex == "M", mice.sex == 1)


@pytest.fixture(scope="module")
def fuzzed(tmp_path_factory):
    return Cohort(tmp_path_factory.mktemp("fuzz"))


@settings(max_examples=250, derandomize=True, deadline=None, database=None)
@given(
    values=st.lists(st.none() | st.floats(-1e9, 1e9).filter(lambda x: x != -9), min_size=8, max_size=8),
    order=st.permutations(range(4)),
    separator=st.sampled_from(["\t", " ", "   ", ",", ", ", ";"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    missing=st.sampled_from(["NA", "nan", "-9", "-9.0", ".", ""]),
    quote=st.sampled_from(["", '"']),
    has_fid=st.booleans(),
    has_header=st.booleans(),
)
def test_fuzz_round_trip(
    fuzzed, values, order, separator, newline, encoding, missing, quote, has_fid, has_header
):
    missing = missing if separator.strip(" ") else "NA"
    expected = np.array(values, float).reshape(4, 2)
    expected[0], expected[1] = (0.5, 3), (-1.5, 4)  # so that each column varies
    rows = [["FID", "IID", "a", "b"]] if has_header else []
    rows += [["f", IID[i], *(missing if x != x else repr(x) for x in expected[i].tolist())] for i in order]
    text = newline.join(separator.join(quote + cell + quote for cell in row[not has_fid :]) for row in rows)
    traits = fuzzed.traits(text.encode(encoding), coding="quantitative")
    assert_array_equal(np.column_stack([trait.values for trait in traits]), expected)


PIECES = [
    *IID,
    "f",
    "IID",
    "FID",
    "ID",
    "y",
    "1",
    "2.5",
    "-9",
    "NA",
    "case",
    "e9",
    *'\t\t\t ,;|"#\n\n\n\r\0é',
]


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(["", "IID\ty\n", TABLE]), st.lists(st.sampled_from(PIECES), max_size=30))
def test_fuzz_fails_only_with_a_message(fuzzed, start, pieces):
    try:
        traits = fuzzed.traits(start + "".join(pieces))
    except ValueError as error:
        assert "table.txt" in str(error)
    else:
        assert all(trait.values.shape == (4,) and not np.isinf(trait.values).any() for trait in traits)


def test_a_likely_code_for_missing_is_pointed_out(tmp_path):
    cohort, table = Cohort(tmp_path), "IID y\n007 0.5\n7 -999\nb -1.5\nc 2\n"
    assert cohort.traits(table)[0].values[1] == cohort.covariates(table)["y"][1] == -999
    assert sum("holds -999, far from its other values" in note for note in cohort.notes) == 2
    cohort.notes.clear()
    cohort.traits(table.replace("-999", "-9"))
    assert not any("-9.000001" in note for note in cohort.notes)
    cohort.traits(table.replace("-999", "-9").replace("-1.5", "-8"))
    assert any("-9.000001" in note for note in cohort.notes)


@pytest.mark.parametrize("family", ["Sample", "ID", "FID", "eid"])
def test_a_line_that_names_a_sample_is_no_header(family, tmp_path):
    cohort = Cohort(tmp_path, fid=family, iid=["1", "2", "IID", "4"])
    assert cohort.kept(remove=f"{family} 1\n{family} 2\n") == ["IID", "4"]
    assert cohort.kept(keep=f"{family} IID\n{family} 4\n") == ["IID", "4"]
    (trait,) = cohort.traits(f"{family} 1 0.5\n{family} 2 1.5\n{family} 4 3\n")
    assert_array_equal(trait.values, [0.5, 1.5, NAN, 3])


def test_samples_told_apart_by_sid(tmp_path):
    prefix = files.write_pgen(tmp_path / "g", files.random_genotypes(3, 2))
    (tmp_path / "g.psam").write_text("#IID\tSID\na\tblood\na\tsaliva\nb\t0\n")
    (tmp_path / "y").write_text("#IID SID y\nb 0 3\na saliva 5\na blood 4\n")
    (tmp_path / "people").write_text("#IID y\nb 3\na 5\n")
    genotypes = open_genotypes(pfile=prefix, cache_dir=tmp_path, note=len)
    assert read_traits(genotypes, tmp_path / "y", note=len)[0].values.tolist() == [4, 5, 3]
    assert read_traits(genotypes, tmp_path / "people", note=len)[0].values.tolist() == [5, 5, 3]
