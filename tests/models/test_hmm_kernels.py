import itertools
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tpcm
from bench.reference import hmm as twin
from tests.helpers import KINDS, assert_frequencies, joint_counts, random_hmm, with_gaps
from tpcm import _core
from tpcm.runtime._threads import make_run

pytestmark = pytest.mark.usefixtures("simd")


def law_given(joint, row, hidden):
    """The joint law of `hidden`, with missing entries summed out."""
    index = tuple(slice(None) if j in hidden or v < 0 else v for j, v in enumerate(row))
    free = [j for j, v in enumerate(row) if j in hidden or v < 0]
    masses = joint[index].sum(axis=tuple(i for i, j in enumerate(free) if j not in hidden))
    return masses / masses.sum()


@pytest.mark.parametrize("kind", KINDS)
def test_kernel_and_twin_equal_enumeration(kind):
    model = random_hmm(kind, 2, 4)
    chain = twin.as_chain(model, 4)
    joint = twin.enumerate_rows(chain)
    X = np.array(list(itertools.product(range(-1, len(joint)), repeat=4)))
    expected = [[law_given(joint, row, [j]) for j in range(4)] for row in X]
    assert_allclose(twin.conditionals(chain, X), expected, atol=1e-12)
    assert_allclose(model.conditionals(X), expected, atol=1e-6)
    whole = X[(X >= 0).all(axis=1)]
    assert_allclose(twin.messages(chain, whole)[2], np.log(joint.ravel()), atol=1e-12)
    assert_allclose(model.score_samples(whole), np.log(joint.ravel()), atol=1e-12)


def test_plain_python_equals_the_twin():
    model = random_hmm("shared", 3, 6)
    X = model.sample(1, 0)
    plain = twin.python_conditionals(model.start_, model.transition_, model.emission_, X[0])
    assert_allclose(plain, twin.conditionals(twin.as_chain(model, 6), X)[0])


@given(
    st.sampled_from(KINDS),
    st.sampled_from([1, 2, 3, 4, 5, 7, 10, 12, 13]),
    st.integers(1, 9),
    st.integers(1, 40),
    st.integers(1, 4),
)
def test_any_size_equals_the_twin(kind, K, p, n, M):
    model = random_hmm(kind, K, p, seed=n, M=M)
    X, chain = with_gaps(model.sample(n, 1)), twin.as_chain(model, p)
    assert_allclose(model.conditionals(X), twin.conditionals(chain, X), atol=2e-6)
    assert_allclose(model.score_samples(X), twin.messages(chain, X)[2], atol=1e-10)
    states = twin.posteriors(chain, X)
    assert_allclose(model.posteriors(X), states.reshape(n, p, K, -1).sum(axis=3), atol=1e-10)


@given(st.sampled_from(KINDS), st.lists(st.integers(0, 3), min_size=1, max_size=12))
def test_group_means_hide_the_whole_group(kind, labels):
    p, labels = len(labels), np.array(labels)
    model = random_hmm(kind, 3, p)
    X, chain = with_gaps(model.sample(19, 1)), twin.as_chain(model, p)
    means = model.conditional_means(X, labels)
    for label in set(labels):
        masses = twin.conditionals(chain, np.where(labels == label, -1, X))[:, labels == label]
        assert_allclose(means[:, labels == label], masses @ np.arange(masses.shape[2]), atol=2e-6)


@cache
def long_chain(kind, K, p):
    model = random_hmm(kind, K, p, M=2)
    X, chain = with_gaps(model.sample(2, 1), 0.02), twin.as_chain(model, p)
    forward, backward, log_likelihood = twin.messages(chain, X)
    masses = ((forward * backward) @ chain.emission).transpose(1, 0, 2)
    return model, X, masses / masses.sum(axis=2, keepdims=True), log_likelihood


@pytest.mark.parametrize(
    ("kind", "K", "p"),
    [("shared", 5, 100_000), ("haplotype", 4, 100_000), ("genotype", 3, 100_000), ("genotype", 12, 2500)],
)
def test_long_chains_keep_their_precision(kind, K, p):
    model, X, masses, log_likelihood = long_chain(kind, K, p)
    assert np.abs(model.conditionals(X) - masses).max() < 1e-5
    assert_allclose(model.score_samples(X), log_likelihood, rtol=1e-10)
    # One group that spans the chain makes the inner sweep use checkpoints too.
    labels = np.arange(p)
    labels[[5, p // 2, -5]] = -1
    hidden = model.conditionals(np.where(labels < 0, -1, X))[:, labels < 0]
    assert_allclose(
        model.conditional_means(X, labels)[:, labels < 0], hidden @ np.arange(hidden.shape[2]), atol=1e-5
    )


def test_a_state_that_fades_below_single_precision_comes_back():
    model = tpcm.datasets.make_primary(n=10, p=400).x_model
    X = np.array([[0] * 100 + [1] * 300])
    assert_allclose(model.conditionals(X), twin.conditionals(twin.as_chain(model, 400), X), atol=1e-9)


@pytest.mark.parametrize("jump", [0.0, 1e-11, 1.0])
def test_extreme_jump_probabilities(jump):
    base = random_hmm("genotype", 3, 60)
    model = tpcm.GenotypeHMM.from_parameters(base.allele_freq_, base.cluster_weights_, np.full(60, jump))
    X = base.sample(20, 0)
    assert_allclose(model.conditionals(X), twin.conditionals(twin.as_chain(model, 60), X), atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_samples_and_block_draws_follow_the_enumerated_law(kind):
    model = random_hmm(kind, 2, 4, seed=3)
    joint = twin.enumerate_rows(twin.as_chain(model, 4))
    assert_frequencies(joint_counts(model.sample(40_000, 0), len(joint)), joint)
    X = np.array([[1, 0, 1, 1], [0, 1, -1, 0]])
    for columns in ([1], [1, 2], [0, 3]):
        draws = model.resample(X, columns, 10_000, random_state=1)
        for i, row in enumerate(X):
            assert_frequencies(joint_counts(draws[:, i], len(joint)), law_given(joint, row, columns))
    assert_array_equal(model.resample(X, [3, 0], 5, random_state=1), draws[:5, :, ::-1])


@pytest.mark.parametrize("kind", KINDS)
def test_knockoffs_are_exchangeable(kind):
    model = random_hmm(kind, 2, 3, seed=5, M=2)
    X = model.sample(150_000, 0)
    copies, joint = model.knockoffs(X, 1), twin.enumerate_rows(twin.as_chain(model, 3))
    assert_frequencies(joint_counts(copies, len(joint)), joint)
    assert (copies != X).mean() > 0.1
    counts = joint_counts(np.hstack([X, copies]), len(joint))
    for j in range(3):
        swapped = counts.swapaxes(j, j + 3)
        assert (np.abs(counts - swapped) <= 4.8 * np.sqrt(counts + swapped)).all()


def one_pass(model, X):
    run = make_run(2)
    return model._hmm().fit(_core.Codes(X, model._alphabet, [], run), run, max_passes=1, shrinkage=0)


@pytest.mark.parametrize(
    ("K", "M", "p"), [(5, 2, 300), (3, 3, 7), (6, 4, 7), (8, 2, 2), (2, 5, 17), (5, 6, 300), (9, 2, 7)]
)
@pytest.mark.parametrize("missing", [0, 0.1])
def test_one_shared_pass_equals_the_twin(K, M, p, missing):
    model = random_hmm("shared", K, p, M=M)
    X, chain = with_gaps(model.sample(70, 1), missing), twin.as_chain(model, p)
    fitted, history = one_pass(model, X)
    parameters = fitted.start, fitted.transition, fitted.emission
    for ours, theirs in zip(parameters, twin.baum_welch_step(chain, X), strict=True):
        assert_allclose(ours, theirs.ravel(), atol=1e-5)
    assert_allclose(history, twin.messages(chain, X)[2].mean(), rtol=1e-5)


def test_one_per_site_pass_equals_the_twin():
    model = random_hmm("per_site", 3, 6)
    X = model.sample(200, 1)
    counts = twin.transition_counts(twin.as_chain(model, 6), X)
    assert_allclose(
        one_pass(model, X).model.transition, (counts / counts.sum(axis=2, keepdims=True)).ravel(), atol=1e-5
    )


@pytest.mark.parametrize(
    ("kind", "K", "p"), [("haplotype", 4, 6), ("genotype", 1, 6), ("genotype", 3, 600), ("genotype", 12, 6)]
)
@pytest.mark.parametrize("at_the_limits", [False, True])
def test_one_cluster_pass_equals_the_twin(kind, K, p, at_the_limits):
    model, n = random_hmm(kind, K, p), 90
    X = with_gaps(model.sample(n, 1))
    if at_the_limits:
        # The rows now need jumps and errors that the model all but rules out.
        rng, weights = np.random.default_rng(0), np.where(np.arange(K) == 0, 1 - (K - 1) * 1e-4, 1e-4)
        freq, jump = rng.choice([1e-4, 1 - 1e-4], (p, K)), rng.choice([1e-6, 1e-6, 0.99], p)
        model = type(model).from_parameters(freq, rng.permuted(np.tile(weights, (p, 1)), axis=1), jump)
    # The fit gets 1 - theta by subtraction, so at 1e-4 it has three digits.
    chain, tolerance = twin.as_chain(model, p), 5e-4 if at_the_limits and kind == "genotype" else 2e-5
    theta, r, alpha = model.allele_freq_, model.jump_prob_[1:, None, None], model.cluster_weights_
    states, S = twin.posteriors(chain, X).reshape(n, p, K, -1), len(chain.start) // K
    het = theta[:, :, None] * (1 - theta[:, None, :])
    share = het / (het + het.transpose(0, 2, 1)) if kind == "genotype" else 1.0
    codes = X[:, :, None, None]
    ones = (states * np.where(codes == 1, share, codes == 2)).sum(axis=(0, 3))
    moves = twin.transition_counts(chain, X).reshape(p - 1, K, S, K, S).sum(axis=(2, 4))
    jumps = (moves * r * alpha[1:, None] / ((1 - r) * np.eye(K) + r * alpha[1:, None])).sum(axis=1)
    fitted = one_pass(model, X).model
    freq, weights, jump = fitted.allele_freq, fitted.cluster_weights, fitted.jump
    assert_allclose(
        freq, (ones / (states * (codes >= 0)).sum(axis=(0, 3))).clip(1e-4, 1 - 1e-4).ravel(), atol=tolerance
    )
    assert_allclose(weights.reshape(p, K)[1:], jumps / jumps.sum(axis=1, keepdims=True), atol=tolerance)
    assert_allclose(weights[:K], states[:, 0].sum(axis=2).mean(axis=0), atol=tolerance)
    assert_allclose(jump[1:], np.minimum(jumps.sum(axis=1) / n, 0.99), atol=tolerance)


@pytest.mark.parametrize("cls", [tpcm.DiscreteHMM, tpcm.HaplotypeHMM, tpcm.GenotypeHMM])
def test_bits_do_not_depend_on_threads(cls):
    X = with_gaps(random_hmm("haplotype", 4, 70).sample(700, 0))

    def everything(n_jobs):
        model = cls(5, max_iter=4, random_state=0, n_jobs=n_jobs).fit(X)
        return (
            *model._state().values(),
            model.conditionals(X),
            model.resample(X, [3, 9], 3, 0),
            model.sample(99, 0),
            model.knockoffs(X, 0),
        )

    for one, two, seven in zip(*map(everything, (1, 2, 7)), strict=True):
        assert one.tobytes() == two.tobytes() == seven.tobytes()
