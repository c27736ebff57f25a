"""A spread of inputs whose results are pinned. `python -m tests.pins.cases [NAME...]` pins them anew."""

import json
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor

import tpcm
from tests.helpers import ar1, with_gaps

PINS = Path(__file__).with_name("results.json")


def gaussian(n=500, p=16):
    X = ar1(p, 0.6).sample(n, 0)
    return X, X[:, 0] + X[:, 3] ** 2 / 2 + X[:, 5] * X[:, 6] + np.random.default_rng(1).normal(size=n), None


def long():
    X, y, _ = gaussian(12_000, 8)
    return X, y + 10 * np.random.default_rng(2).normal(size=len(y)), None


def narrow():
    return gaussian(300, 8)


def wide():
    return gaussian(120, 60)


def gappy():
    X, y, _ = gaussian()
    return with_gaps(X, 0.08, 2, np.nan), y, None


def messy():
    """Copies, a constant, a factor, gaps, a gross row and many covariates."""
    X, y, _ = gaussian(700)
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(X).add_prefix("x")
    frame = frame.assign(copy=frame.x0, rising=np.exp(frame.x3), one=1.0, site=rng.choice(list("abcde"), 700))
    frame.loc[rng.random(700) < 0.1, "x5"] = np.nan
    frame.loc[11, ["x7", "x8"]] = 300.0
    given = pd.DataFrame(rng.normal(size=(700, 14))).add_prefix("c").assign(sex=rng.choice(["f", "m"], 700))
    return frame, y + (frame.site == "b") + given.c0 * given.c9, given


def genotypes(missing=0.0):
    X, y, _ = tpcm.datasets.make_cohort(900, 40, 4, 0.4, random_state=0)
    given = np.random.default_rng(3).normal(size=(900, 3))
    return with_gaps(X, missing), y + given[:, 0] * (1 + X[:, 7]), given


def rare_cases():
    X, y, _ = genotypes()
    return X, y > np.quantile(y, 0.94), None


def labelled_classes():
    X, y, _ = narrow()
    return X, np.where(y > 0.3, "ill", "well"), None


def skewed():
    X, y, given = genotypes()
    return X, np.exp(y / 2), given


def forest():
    return RandomForestRegressor(10, min_samples_leaf=10, max_features="sqrt")


def select(method, data):
    result = method.set_params(random_state=0, n_jobs=1).fit(*data()).result_
    numbers = {name: getattr(result, name) for name in ("statistics", "importances", "standard_errors")}
    return {"status": result.status, **numbers}


def genome_wide(method, missing, covariates, n=900, cases=False):
    X, y, _ = tpcm.datasets.make_cohort(n, 120, 4, 0.4 * 900 / n, random_state=1)
    people = pd.DataFrame(np.random.default_rng(3).normal(size=(n, 3))).add_prefix("c")
    y = 1 + (y > np.quantile(y, 0.85)) if cases else y + people.c0
    people = people.assign(y=y).set_index(pd.Index([f"s{i}" for i in range(n)], name="IID"))
    layout = {"iid": people.index, "chromosome": ["1"] * 120, "bp_position": 1000 * np.arange(1, 121)}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        to_bed(folder / "g.bed", with_gaps(X, missing, gap=-127).astype(np.int8), properties=layout)
        people.to_csv(folder / "people", sep="\t")
        files = {"bfile": folder / "g", "pheno": folder / "people", "out": folder / "out"}
        given = {"covar": folder / "people", "covar_name": ["c0", "c1", "c2"]} if covariates else {}
        run = tpcm.gwas.run(**files, **given, pheno_name="y", method=method, group_kb=[10], plots=False)["y"]
    status, statistics = (np.append(run.variants[name], run.groups[name]) for name in ("status", "statistic"))
    found = {"status": status, "statistics": statistics}
    if method != "omnibus":
        return found
    of_signals = ("start", "end", "n_variants", "neg_log_10_p_value", "locus_neg_log_10_p_value")
    marginal = {"marginal": run.variants["marginal_neg_log_10_p_value"]}
    return found | marginal | {f"signals' {name}": run.signals[name] for name in of_signals}


def cases():
    normal, chain = tpcm.Gaussian(), tpcm.GenotypeHMM(4, 3)
    calls = partial(genotypes, 0.03)
    selections = {
        "ridge": (tpcm.TowerPCM(Ridge(), normal), gaussian),
        "published": (tpcm.TowerPCM(Ridge(), normal, adjust=False, tail="normal"), gaussian),
        "unadjusted, messy": (tpcm.TowerPCM(Ridge(), adjust=False), messy),
        "forest": (tpcm.TowerPCM(forest(), normal), gaussian),
        "by draws": (tpcm.TowerPCM(KNeighborsRegressor(20), normal, n_resamples=4), narrow),
        "splines": (tpcm.TowerPCM(tpcm.AdditiveSplines(), normal, tail="saddlepoint"), gaussian),
        "wide": (tpcm.TowerPCM(Ridge(10), tpcm.Gaussian("banded")), wide),
        "gaps": (tpcm.TowerPCM(Ridge(), normal), gappy),
        "messy": (tpcm.TowerPCM(Ridge()), messy),
        "groups and splits": (tpcm.TowerPCM(forest(), normal, np.arange(16) // 3, n_splits=3), gappy),
        "genotypes": (tpcm.TowerPCM(Lasso(0.02), chain), calls),
        "grouped genotypes": (tpcm.TowerPCM(Lasso(0.02), chain, np.arange(40) // 5), genotypes),
        "rare cases": (tpcm.TowerPCM(Ridge(100), chain), rare_cases),
        "classifier": (tpcm.TowerPCM(LogisticRegression(), normal), labelled_classes),
        "skewed": (tpcm.TowerPCM(Ridge(100), chain), skewed),
        "tower GCM": (tpcm.TowerGCM(Ridge(), normal), gaussian),
        "tower GCM, gaps": (tpcm.TowerGCM(Ridge(), normal, np.arange(16) // 2), gappy),
        "tower GCM, messy": (tpcm.TowerGCM(Ridge(), n_folds=2), messy),
        "tower GCM, genotypes": (tpcm.TowerGCM(Lasso(0.02), chain, n_folds=3), calls),
        "omnibus": (tpcm.TowerOmnibus(forest()), gaussian),
        "omnibus, wide": (tpcm.TowerOmnibus(Ridge(10), normal), wide),
        "omnibus, messy": (tpcm.TowerOmnibus(Ridge()), messy),
        "omnibus, genotypes": (tpcm.TowerOmnibus(Lasso(0.02), chain, np.arange(40) // 2), calls),
        "omnibus, 12,000 rows": (tpcm.TowerOmnibus(Ridge(), normal), long),
        "GCM": (tpcm.GCM(Ridge()), gappy),
        "PCM": (tpcm.PCM(Ridge()), gappy),
        "PCM of the simulations": (tpcm.PCM(Ridge(), variant="simulation"), labelled_classes),
        "HRT": (tpcm.HRT(Ridge(), normal, pool_size=16), gappy),
        "HRT, messy": (tpcm.HRT(Ridge(), pool_size=16, tail="saddlepoint"), messy),
        "knockoffs": (tpcm.Knockoffs(Ridge()), messy),
    }
    return {name: partial(select, *case) for name, case in selections.items()} | {
        "default gwas": partial(genome_wide, "omnibus", 0, False),
        "default gwas, messy": partial(genome_wide, "omnibus", 0.03, True),
        "default gwas, cases": partial(genome_wide, "omnibus", 0, True, cases=True),
        "default gwas, 12,000 rows": partial(genome_wide, "omnibus", 0, False, 12_000),
        "default gwas, 12,000 messy rows": partial(genome_wide, "omnibus", 0.03, True, 12_000),
        "gwas": partial(genome_wide, "tpcm", 0, False),
        "gwas, messy": partial(genome_wide, "tpcm", 0.03, True),
        "gwas of every variant": partial(genome_wide, "tgcm", 0, False),
        "gwas of every variant, messy": partial(genome_wide, "tgcm", 0.03, True),
    }


def _as_text(values):
    return " ".join(value if isinstance(value, str) else f"{value:.6g}" for value in values)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tpcm.TowerWarning)
    pins = json.loads(PINS.read_text()) if sys.argv[1:] else {}
    for name in sys.argv[1:] or cases():
        pins[name] = {column: _as_text(values) for column, values in cases()[name]().items()}
    PINS.write_text(json.dumps(pins, indent=1) + "\n")
