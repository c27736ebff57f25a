"""Coverage-guided fuzzing, run by .ci/fuzz: any bytes give a sound result, or a ValueError."""

import io
import sys
import warnings
import zipfile
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["tpcm"]):
    import tpcm
    from tpcm.io import open_genotypes, read_covariates, read_traits, write_bed

from tests.models.test_gaussian import mixed_frame
from tests.models.test_hmm import FASTPHASE


def phenotypes(folder):
    write_bed(folder / "g", np.eye(4, dtype=np.int8), [1] * 4, [1, 2, 3, 4], iid=["1", "02", "c", "d"])
    genotypes = open_genotypes(bfile=folder / "g", cache_dir=folder, note=len)

    def read(data):
        (folder / "table").write_bytes(data[1:])
        if data[0] % 2:
            values = [trait.values for trait in read_traits(genotypes, folder / "table", note=len)]
        else:
            values = read_covariates(genotypes, folder / "table", note=len).values()
        assert all(len(v) == 4 and (v.dtype == object or not np.isinf(v).any()) for v in values)

    tables = [
        b"#IID\tA\tB\n1\t0.5\t1\n02\tNA\t2\nc\t-9\t1\nd\t3\t2\n",
        b'FID,IID,S\r\n0,1,"x"\r\n0,c,y\r\n0,d,x\r\n',
    ]
    return read, [bytes([kind]) + table for table in tables for kind in (0, 1)]


def fastphase(folder):
    def read(data):
        for suffix, part in zip(FASTPHASE, [*data.split(b"|"), b"", b"", b""], strict=False):
            (folder / f"fit{suffix}").write_bytes(part)
        model = tpcm.GenotypeHMM.from_fastphase(folder / "fit")
        assert np.allclose(model.conditionals(np.ones((1, model.n_features_in_))).sum(axis=2), 1, atol=1e-5)

    return read, ["|".join(FASTPHASE.values()).encode()]


def models(folder):
    """The members are mutated inside a valid archive, since checksums would stop nearly every change to it."""

    def read(data):
        parts, archive = data.split(b"@@"), io.BytesIO()
        with zipfile.ZipFile(archive, "w") as members:
            for name, content in zip(parts[::2], parts[1::2], strict=False):
                members.writestr(name.decode("latin-1").replace("\0", "") or "_", content)
        (folder / "model").write_bytes(archive.getvalue() if len(parts) > 1 else data)
        model = tpcm.load_model(folder / "model")
        X = np.zeros((2, min(model.n_features_in_ or 3, 99)))
        assert model.conditional_means(X).shape == X.shape
        assert np.isfinite(model.resample(X, [0], 2, 0)).all()

    seeds, codes = [], np.eye(3, dtype=int)
    fitted = [
        model.fit(codes)
        for model in (tpcm.DiscreteHMM(2, 1), tpcm.GenotypeHMM(2, 1), tpcm.Gaussian("banded", 1))
    ]
    for model in [*fitted, tpcm.GaussianCopula().fit(mixed_frame(40, 0)[["skewed", "kind"]])]:
        tpcm.save_model(model, folder / "seed")
        with zipfile.ZipFile(folder / "seed") as members:
            seeds.append(
                b"@@".join(
                    part for name in members.namelist() for part in (name.encode(), members.read(name))
                )
            )
    return read, [*seeds, (folder / "seed").read_bytes()]


def main(target, folder, *flags):
    corpus = Path(folder) / "corpus"
    corpus.mkdir(parents=True)
    read, seeds = {"phenotypes": phenotypes, "fastphase": fastphase, "models": models}[target](Path(folder))
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)

    def one_input(data):
        try:
            read(data or b"\0")
        except ValueError as error:
            assert not isinstance(error, UnicodeError), error

    warnings.simplefilter("ignore")
    atheris.Setup([target, *flags, str(corpus)], one_input)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
