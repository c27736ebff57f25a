import shutil

import numpy as np
import pytest
from hmmlearn.hmm import CategoricalHMM
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

import tpcm
from tests.helpers import random_hmm, with_gaps


def test_agrees_with_hmmlearn():
    model = random_hmm("shared", 4, 30)
    X, peer = model.sample(20, 0), CategoricalHMM(4, n_features=3)
    peer.startprob_, peer.transmat_, peer.emissionprob_ = model.start_, model.transition_, model.emission_
    assert_allclose(model.score_samples(X), [peer.score(row[:, None]) for row in X], rtol=1e-12)
    assert_allclose(model.posteriors(X), [peer.predict_proba(row[:, None]) for row in X], atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        ("shared", tpcm.DiscreteHMM(3)),
        ("per_site", tpcm.DiscreteHMM(3, per_site=True)),
        ("haplotype", tpcm.HaplotypeHMM(4)),
        ("genotype", tpcm.GenotypeHMM(4)),
    ],
)
def test_a_fit_comes_close_to_the_truth(kind, model):
    truth = random_hmm(kind, 3, 30, seed=2)
    model.set_params(random_state=0).fit(with_gaps(truth.sample(3000, 0)))
    fresh = truth.sample(2000, 1)
    assert model.score(fresh) > truth.score(fresh) - 0.3
    assert model.log_likelihoods_[-1] > model.log_likelihoods_[0]


@pytest.mark.parametrize("cls", [tpcm.DiscreteHMM, tpcm.GenotypeHMM])
def test_tol_zero_runs_every_pass(cls):
    X = np.zeros((20, 5), dtype=int)
    assert cls(max_iter=40, tol=0).fit(X).n_iter_ == 40
    assert cls(max_iter=40, tol=0.01).fit(X).n_iter_ < 40


@pytest.mark.parametrize(
    "dtype", [np.int8, np.uint8, ">i2", np.uint32, np.int64, np.float16, np.float32, ">f8", object]
)
def test_any_type_and_layout(dtype):
    model = random_hmm("genotype", 3, 8)
    X = model.sample(21, 0)
    for view in (
        X.astype(dtype),
        np.asfortranarray(X, dtype),
        X[::-1, ::-1].astype(dtype, order="C")[::-1, ::-1],
    ):
        assert_array_equal(model.conditionals(view), model.conditionals(X))


def test_unaligned_memory():
    model = random_hmm("genotype", 3, 8)
    X = model.sample(21, 0).astype(float)
    shifted = np.frombuffer(b"-" + X.tobytes(), offset=1).reshape(X.shape)
    assert_array_equal(model.conditionals(shifted), model.conditionals(X))


def test_nan_and_negative_integers_are_missing():
    model = random_hmm("genotype", 3, 8)
    X = model.sample(21, 0)
    assert_array_equal(model.conditionals(with_gaps(X, gap=np.nan)), model.conditionals(with_gaps(X, gap=-9)))


@pytest.mark.parametrize("cls", [tpcm.DiscreteHMM, tpcm.HaplotypeHMM, tpcm.GenotypeHMM])
@pytest.mark.parametrize("shrinkage", [0, 0.1])
def test_degenerate_data_gives_finite_parameters(cls, shrinkage):
    X = np.tile([[0, 1, 1, -1, 0], [0, 0, 0, -1, 1]], (10, 1))
    model = cls(20, max_iter=60, tol=0, random_state=0, shrinkage=shrinkage).fit(X)
    assert all(np.isfinite(values).all() for values in model._state().values())
    assert np.isfinite(model.score_samples(1 - X.clip(0))).all()


@pytest.mark.parametrize(
    "model",
    [
        tpcm.DiscreteHMM.from_parameters([1, 0], np.eye(2), [[1, 0], [0, 1]]),
        tpcm.GenotypeHMM.from_parameters(np.zeros((9, 2)), np.full((9, 2), 0.5), np.full(9, 0.1)),
    ],
)
def test_an_impossible_row_scores_minus_infinity_and_spoils_nothing(model):
    X = np.array([[0] * 9, [0, 1] * 4 + [1]])
    assert_allclose(model.score_samples(X), [0, -np.inf], atol=1e-12)
    assert_allclose(model.conditionals(X).sum(axis=2), 1)
    assert_allclose(model.conditionals(X)[0, :, 0], 1)
    assert np.isfinite(model.posteriors(X)).all()
    assert model.resample(X, [1], 3, 0).min() >= 0


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (3, "alphabet"),
        (np.int8(3), "alphabet"),
        (256, "alphabet"),
        (300, "alphabet"),
        (0.5, "fractional"),
        (-0.5, "fractional"),
        (np.inf, "infinite"),
        (-np.inf, "infinite"),
    ],
)
def test_bad_codes_are_located(value, message):
    X = np.zeros((30, 4), dtype=type(value))
    X[17, 2] = value
    with pytest.raises(ValueError, match=message) as error:
        tpcm.GenotypeHMM().fit(X)
    assert "row 17, column 2" in str(error.value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tpcm.DiscreteHMM.from_parameters([0.5, 0.6], np.eye(2), np.eye(2)), "start must sum to one"),
        (lambda: tpcm.DiscreteHMM.from_parameters([1, 0], [[2, -1], [0, 1]], np.eye(2)), "probabilities"),
        (lambda: tpcm.DiscreteHMM.from_parameters([1, 0], np.eye(3), np.eye(2)), "shape"),
        (lambda: tpcm.DiscreteHMM.from_parameters([1], np.ones((4, 1, 1)), np.ones((4, 1, 1))), "disagree"),
        (lambda: tpcm.DiscreteHMM.from_parameters([1], [[1]], [[1]]).sample(3), "n_sites"),
        (lambda: tpcm.GenotypeHMM.from_parameters([[0.5, np.nan]], [[0.5, 0.5]], [1]), "NaN"),
        (lambda: tpcm.GenotypeHMM(0).fit(np.zeros((5, 2))), "n_clusters"),
        (lambda: tpcm.GenotypeHMM().fit(np.full((5, 2), -1)), "missing"),
        (lambda: random_hmm("genotype", 2, 4).conditionals(np.zeros((2, 5))), "5 columns"),
        (lambda: random_hmm("genotype", 2, 4).resample(np.zeros((2, 4)), [4], 1), "columns"),
        (lambda: random_hmm("genotype", 2, 4).resample(np.zeros((2, 4)), [1, 1], 1), "repeat"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_unfitted():
    with pytest.raises(NotFittedError):
        tpcm.GenotypeHMM().conditionals(np.zeros((2, 2)))


def test_held_out_error_on_the_mice(mice, shared_data):
    X = mice[0][:, mice[1] == 19]

    def error(model):
        return np.mean((X[1::2] - model.conditional_means(X[1::2])) ** 2)

    assert error(tpcm.GenotypeHMM.from_fastphase(shared_data / "fastphase" / "mouse_chr19")) == pytest.approx(
        0.01503, abs=1e-5
    )
    assert error(tpcm.GenotypeHMM(12, random_state=0).fit(X[::2])) <= 0.0130


FASTPHASE = {
    "_thetahat.txt": "> start 0\n0.1  0.9\n0.2  0.7\n0.001 0.001\n> start 1\n0.5 0.5\n0.5 0.5\n0.5 0.5\n",
    "_alphahat.txt": "> start 0\n0.5  0.5\n0.25  0.75\n0.5 0.5\n",
    "_rhat.txt": "> start 0\n1.0\n0.5\n0\n",
    "_origchars": "3\n2\t01\n2\t10\n2\t1?\n",
}


def write_fastphase(folder, encoding="utf-8", **changed):
    for suffix, text in (FASTPHASE | changed).items():
        (folder / f"fit{suffix}").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    return folder / "fit"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_fastphase_files(tmp_path, encoding):
    model = tpcm.GenotypeHMM.from_fastphase(write_fastphase(tmp_path, encoding))
    assert_allclose(model.allele_freq_, [[0.1, 0.9], [0.8, 0.3], [0.999, 0.999]])
    assert_allclose(model.jump_prob_[1:], [1 - np.exp(-0.5), 0])


def test_fastphase_files_that_are_cut_short_or_absent(tmp_path):
    with pytest.raises(ValueError, match="disagree"):
        tpcm.GenotypeHMM.from_fastphase(write_fastphase(tmp_path, **{"_rhat.txt": "1.0\n0.5\n"}))
    shutil.move(tmp_path / "fit_origchars", tmp_path / "elsewhere")
    with pytest.raises(FileNotFoundError, match="origchars"):
        tpcm.GenotypeHMM.from_fastphase(tmp_path / "fit")


@given(
    st.sampled_from(list(FASTPHASE)),
    st.integers(0, 40),
    st.integers(0, 3),
    st.text("01.e-naif> \n?", max_size=4),
)
def test_damaged_fastphase_files_are_refused_or_sound(tmp_path_factory, suffix, at, cut, insert):
    text = FASTPHASE[suffix][:at] + insert + FASTPHASE[suffix][at + cut :]
    try:
        model = tpcm.GenotypeHMM.from_fastphase(
            write_fastphase(tmp_path_factory.mktemp("fp"), **{suffix: text})
        )
    except ValueError as error:
        assert "fit" in str(error)
    else:
        assert_allclose(model.conditionals(np.ones((1, 3))).sum(axis=2), 1, atol=1e-6)
