"""Speed on two threads, as ratios to plain Python, NumPy and the peers, on the same work in the same run."""

import argparse
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from hmmlearn.hmm import CategoricalHMM
from lightgbm import LGBMRegressor
from sklearn.base import clone
from xgboost import XGBRegressor

import tpcm
from bench.common import Array, duration, forest, parser, print_table, read_mice, run_parts, seconds
from bench.reference import hmm as plain
from bench.reference.methods import flip_tower

THREADS = 2
HEADER = ["work", "against", "theirs", "tpcm", "ratio"]
Rows = Iterator[list[Any]]


def _row(work: str, against: str, theirs: float, ours: float) -> list[Any]:
    ratio = theirs / ours
    return [
        work,
        against,
        duration(theirs),
        duration(ours),
        f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2f}",
    ]


def _per_pass(model: Any, X: Array, passes: int) -> float:
    """Set-up included."""
    return (
        seconds(lambda: model.set_params(max_iter=passes, tol=0, n_jobs=THREADS, random_state=0).fit(X), 2)
        / passes
    )


def _discrete(n: int, p: int) -> Rows:
    X, size = tpcm.datasets.make_primary(n, p, random_state=0).X, f"5 states, {n:,} x {p:,}"
    flat, lengths, model = X.reshape(-1, 1).astype(np.int64), [p] * n, tpcm.DiscreteHMM(5)
    peer = CategoricalHMM(5, n_iter=3, tol=-np.inf, implementation="scaling", random_state=0).fit(
        flat, lengths
    )
    peer.init_params = ""
    ours = _per_pass(model, X, 20)
    chain = plain.as_chain(model, p)
    yield _row(f"Baum-Welch pass, {size}", "hmmlearn", seconds(lambda: peer.fit(flat, lengths), 2) / 3, ours)
    yield _row("", "NumPy", seconds(lambda: plain.baum_welch_step(chain, X)), ours)
    ours = seconds(lambda: model.conditionals(X), 2)
    yield _row(
        f"all conditionals, {size}",
        "hmmlearn `predict_proba`",
        seconds(lambda: peer.predict_proba(flat, lengths), 2),
        ours,
    )
    yield _row("", "NumPy", seconds(lambda: plain.conditionals(chain, X)), ours)
    if p <= 50:
        lists, rows = [v.tolist() for v in (model.start_, model.transition_, model.emission_)], X.tolist()
        yield _row(
            "",
            "plain Python",
            seconds(lambda: [plain.python_conditionals(*lists, row) for row in rows]),
            ours,
        )


def discrete(args: argparse.Namespace) -> None:
    print_table(HEADER, (row for size in ((2500, 50), (2000, 1000)) for row in _discrete(*size)))


def _fastphase(program: Path, X: Array, passes: int, folder: Path) -> float:
    lines = [str(len(X)), str(X.shape[1])]
    for i, row in enumerate(X):
        lines += [f"# id {i}", *("".join(np.where(row > least, "1", "0")) for least in (0, 1))]
    (folder / "input").write_text("\n".join(lines) + "\n")
    command = [
        str(program.resolve()),
        "-Pp",
        "-T1",
        "-K12",
        "-g",
        "-H-4",
        f"-C{passes}",
        "-S1",
        "-ofit",
        "input",
    ]
    return seconds(lambda: subprocess.run(command, cwd=folder, capture_output=True, check=True), 0.1)


def _genotypes(args: argparse.Namespace) -> Rows:
    genotypes, chromosomes, _ = read_mice(args.mice)
    X, held = genotypes[::2, chromosomes == 19], genotypes[1::2, chromosomes == 19]
    model, work = (
        tpcm.GenotypeHMM(12, batch_size=None),
        f"genotype EM pass, 12 clusters, {X.shape[0]} x {X.shape[1]}",
    )
    ours = _per_pass(model, X, 25)
    chain = plain.as_chain(model, X.shape[1])
    yield _row(work, "NumPy, E step alone", seconds(lambda: plain.transition_counts(chain, X)), ours)
    if args.fastphase is None:
        return

    def error(fitted: Any) -> float:
        return float(np.mean((held - fitted.conditional_means(held)) ** 2))

    with tempfile.TemporaryDirectory() as name:
        first, whole = (_fastphase(args.fastphase, X, passes, Path(name)) for passes in (1, 25))
        target = error(tpcm.GenotypeHMM.from_fastphase(Path(name) / "fit"))
    yield _row("", "fastPHASE, on its one thread", (whole - first) / 24, min(ours, _per_pass(model, X, 25)))
    fits = (tpcm.GenotypeHMM(12, passes, random_state=0, n_jobs=THREADS).fit(X) for passes in range(1, 26))
    enough = next(fit for fit in fits if error(fit) <= target)
    work = f"to its held-out error of {target:.4f} ({error(enough):.4f} in {enough.n_iter_} passes)"
    yield _row(work, "fastPHASE, 25 passes", whole, seconds(lambda: enough.fit(X)))


def genotypes(args: argparse.Namespace) -> None:
    print_table(HEADER, _genotypes(args))


def cliffs(args: argparse.Namespace) -> None:
    def rows() -> Rows:
        for K, n, p in ((12, 1024, 250), (20, 1024, 250), (30, 1024, 250), (12, 1024, 100_000)):
            X = tpcm.datasets.make_cohort(n, p, random_state=0).X
            time = _per_pass(tpcm.GenotypeHMM(K, batch_size=None), X, 10 if p < 1000 else 3)
            yield [K, f"{n:,} x {p:,}", duration(time), f"{time / X.size / (K * (K + 1) / 2) * 1e9:.2f}"]

    print_table(["clusters", "rows x sites", "EM pass", "ns for each entry and pair of clusters"], rows())


def _tower(name: str, model: Any, p: int) -> list[Any]:
    X, y, _ = tpcm.datasets.make_primary(p=p, random_state=0)
    law, held = tpcm.DiscreteHMM(5, random_state=0, n_jobs=THREADS).fit(X[:1125]), X[1125:].astype(np.float32)
    masses, model = law.conditionals(held), clone(model).fit(X[:1125], y[:1125])
    # The loop gets whichever thread count suits it.
    loops = [
        seconds(lambda n=n: flip_tower(model.set_params(n_jobs=n).predict, held, masses))
        for n in (1, THREADS)
    ]
    ours = seconds(lambda: tpcm.tower_means(held, model, law, n_jobs=THREADS))
    return _row(f"tower, {name}, p = {p}", "one `predict` a variable", min(loops), ours)


def _continuous_tower(name: str, model: Any) -> list[Any]:
    """The loop makes a single draw of each variable, which is the least that it could."""
    data = tpcm.datasets.make_additive(2500, 50, random_state=0)
    held, model = data.X[1125:], clone(model).fit(data.X[:1125], data.y[:1125])
    loops = [
        seconds(lambda n=n: [model.set_params(n_jobs=n).predict(held) for _ in held.T]) for n in (1, THREADS)
    ]
    ours = seconds(lambda: tpcm.tower_means(held, model, data.x_model, n_jobs=THREADS))
    return _row(f"tower, {name}, p = 50, continuous", "one `predict` a variable", min(loops), ours)


def towers(args: argparse.Namespace) -> None:
    models = {
        "forest of 200": forest(),
        "LightGBM of 200": LGBMRegressor(n_estimators=200, verbose=-1),
        "XGBoost of 200": XGBRegressor(n_estimators=200),
    }
    deep = "deep forest of 200", forest().set_params(min_samples_leaf=1)
    rows = [_tower(name, model, p) for name, model in models.items() for p in (50, 500)]
    print_table(HEADER, [*rows, _tower(*deep, 50), _continuous_tower(*deep)])


def _overheads() -> Iterator[tuple[str, Callable[[], Any], Callable[[], Any]]]:
    X, y, _ = tpcm.datasets.make_primary(random_state=0)
    model, settings = forest(500, THREADS), {"random_state": 0, "n_jobs": THREADS}
    yield (
        "default `TowerPCM.fit` / its 500-tree forest's fit",
        lambda: tpcm.TowerPCM(model, **settings).fit(X, y),
        lambda: clone(model).fit(X[:1125], y[:1125]),
    )
    deep = clone(model).set_params(min_samples_leaf=1)
    yield (
        "the same, with deep trees",
        lambda: tpcm.TowerPCM(deep, **settings).fit(X, y),
        lambda: clone(deep).fit(X[:1125], y[:1125]),
    )
    given = forest(200, THREADS), tpcm.DiscreteHMM(5)
    fit = tpcm.TowerPCM(*given, **settings).fit(X, y)
    test = X[fit.test_indices_], y[fit.test_indices_], fit.estimator_, fit.x_model_
    yield (
        "default test step / the published one",
        lambda: tpcm.tower_test(*test, n_jobs=THREADS),
        lambda: tpcm.tower_test(*test, adjust=False, tail="normal", n_jobs=THREADS),
    )
    yield (
        "default test step / the towers alone",
        lambda: tpcm.tower_test(*test, n_jobs=THREADS),
        lambda: tpcm.tower_means(test[0], *test[2:], n_jobs=THREADS),
    )
    yield (
        "`HRT` with 5,000 resamples, no early stop / `TowerPCM`",
        lambda: tpcm.HRT(*given, n_resamples=5000, **settings).fit(X, y),
        lambda: tpcm.TowerPCM(*given, **settings).fit(X, y),
    )


def overheads(args: argparse.Namespace) -> None:
    def rows() -> Rows:
        for name, *works in _overheads():
            # The two times are close, so drift in the machine's speed would decide a ratio of their best.
            more, less = np.transpose([[seconds(work, 0.2) for work in works] for _ in range(15)])
            yield [
                name,
                duration(np.median(more)),
                duration(np.median(less)),
                f"{np.median(more / less):.2f}",
            ]

    print_table(["on the primary simulation", "time", "against", "ratio"], rows())


def _pcm(p: int, threads: int, trees: int) -> list[Any]:
    X, y, _ = tpcm.datasets.make_primary(p=p, random_state=0)
    settings = {"random_state": 0, "n_jobs": threads}
    ours = min(
        seconds(lambda n=n: tpcm.TowerPCM(forest(trees, n), tpcm.DiscreteHMM(5), **settings).fit(X, y))
        for n in {1, threads}
    )
    theirs = seconds(lambda: tpcm.PCM(forest(trees), adjust=False, **settings).fit(X, y))
    return _row(f"whole fit, p = {p}, {threads} core{'s' * (threads > 1)}", "`PCM`", theirs, ours)


def pcm(args: argparse.Namespace) -> None:
    print_table(HEADER, (_pcm(p, threads, args.trees) for threads in args.cores for p in (50, 200)))


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (discrete, genotypes, cliffs, towers, overheads, pcm)}
    options = parser(__doc__, PARTS)
    options.add_argument("--fastphase", type=Path, help="the fastPHASE executable, which is not ours to ship")
    options.add_argument("--trees", type=int, default=100, help="in the forest of `pcm`")
    options.add_argument("--cores", type=int, nargs="+", default=[1, THREADS], help="for `pcm`")
    run_parts(options, PARTS)
