import io
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tpcm
from tests.helpers import random_hmm
from tests.models.test_gaussian import mixed_frame

CODES = random_hmm("haplotype", 3, 6).sample(60, 0)
# One folder for each release, named for its commit, with the models that it saved and what they gave.
RELEASED = Path(__file__).with_name("released")


@pytest.mark.parametrize(
    ("model", "X"),
    [
        (tpcm.DiscreteHMM(2), CODES),
        (tpcm.DiscreteHMM(2, per_site=True, random_state=np.random.default_rng(0)), CODES),
        (tpcm.HaplotypeHMM(3), CODES),
        (tpcm.GenotypeHMM(3, random_state=np.int64(4)), CODES),
        (tpcm.Gaussian(), CODES),
        (tpcm.Gaussian("banded", 2), CODES),
        (tpcm.GaussianCopula(), mixed_frame(200, 0)),
    ],
)
def test_round_trip(tmp_path, model, X):
    tpcm.save_model(model.fit(X), tmp_path / "model")
    loaded = tpcm.load_model(tmp_path / "model")
    assert type(loaded) is type(model)
    assert {name for name in vars(model) if name.endswith("_")} == {
        name for name in vars(loaded) if name.endswith("_")
    }
    assert_array_equal(loaded.conditional_means(X), model.conditional_means(X))
    assert_array_equal(loaded.sample(5, 0), model.sample(5, 0))


def write_archive(path, version=1, name="GenotypeHMM", **arrays):
    header = {
        "format": "tpcm-model",
        "version": version,
        "class": name,
        "settings": {},
        "levels": None,
        "reports": {},
    }
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return path


@pytest.mark.parametrize(
    ("name", "arrays", "means"),
    [
        ("GenotypeHMM", {"allele_freq": [[0.25]], "cluster_weights": [[1]], "jump_prob": [1]}, [0.5]),
        ("HaplotypeHMM", {"allele_freq": [[0.25]], "cluster_weights": [[1]], "jump_prob": [1]}, [0.25]),
        ("DiscreteHMM", {"start": [1], "transition": [[1]], "emission": [[0.25, 0.75]], "sites": 0}, [0.75]),
        ("Gaussian", {"mean": [0, 0], "scale": [1, 2], "precision": [[2, -1], [-1, 2]]}, [0.25, 1]),
        ("Gaussian", {"mean": [0, 0], "scale": [1, 2], "bands": [[2, 0], [2, -1]]}, [0.25, 1]),
        (
            "GaussianCopula",
            {
                "mean": [0, 0],
                "scale": [1, 1],
                "precision": np.eye(2),
                "continuous0": [[0, -2], [6, 2]],
                "ordered1": [[0, 0.5, 0, 1, -1], [1, 0.5, 0, 1, 1]],
            },
            [3, 0.5],
        ),
    ],
)
def test_format_version_1_stays_readable(tmp_path, name, arrays, means):
    model = tpcm.load_model(write_archive(tmp_path / "model.npz", name=name, **arrays))
    assert_allclose(model.conditional_means(np.ones((1, len(means)))), [means], atol=1e-6)


@pytest.mark.parametrize(
    "name", ["discrete", "per_site", "haplotype", "genotype", "dense", "banded", "copula"]
)
@pytest.mark.parametrize("release", ["0909a15"])
def test_a_released_model_gives_the_same_means(release, name):
    model = tpcm.load_model(RELEASED / release / f"{name}.tpcm")
    with np.load(RELEASED / release / "expected.npz") as expected:
        assert_allclose(model.conditional_means(expected[f"{name}_X"]), expected[f"{name}_means"], atol=1e-5)


def test_refusals(tmp_path):
    with pytest.raises(ValueError, match="upgrade"):
        tpcm.load_model(write_archive(tmp_path / "new.npz", version=2))
    with pytest.raises(ValueError, match="not an array of numbers"):
        tpcm.load_model(write_archive(tmp_path / "pickle.npz", allele_freq=np.array([print], dtype=object)))
    with pytest.raises(FileNotFoundError):
        tpcm.load_model(tmp_path / "absent")


@settings(max_examples=100)
@given(st.data())
def test_a_damaged_file_is_refused_or_unchanged(tmp_path_factory, data):
    path, model = tmp_path_factory.mktemp("model") / "m", random_hmm("genotype", 2, 3)
    tpcm.save_model(model, path)
    damaged = io.BytesIO(path.read_bytes())
    damaged.seek(data.draw(st.integers(0, path.stat().st_size - 1)))
    damaged.truncate() if data.draw(st.booleans()) else damaged.write(
        data.draw(st.binary(min_size=1, max_size=4))
    )
    path.write_bytes(damaged.getvalue())
    try:
        loaded = tpcm.load_model(path)
    except ValueError as error:
        assert str(path) in str(error)
    else:
        assert_array_equal(loaded.allele_freq_, model.allele_freq_)
