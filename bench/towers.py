"""The towers of CatBoost, of column-wise pipelines and of several classes, timed beside the generic one."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
from catboost import CatBoostRegressor
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer, SplineTransformer

import tpcm
from bench.common import Array, duration, parser, print_table, run_parts, seconds

MODELS = {
    "CatBoost, 200 trees": CatBoostRegressor(200, verbose=0, allow_writing_files=False, thread_count=1),
    "splines and ridge": make_pipeline(SplineTransformer(), Ridge()),
    "bins and ridge": make_pipeline(KBinsDiscretizer(strategy="uniform"), Ridge()),
    "splines and multinomial, 3 classes": make_pipeline(SplineTransformer(), LogisticRegression(C=0.1)),
    "forest of 50, 3 classes": RandomForestClassifier(50, min_samples_leaf=10, random_state=0),
}
TRAINING_ROWS = 600


def _row(name: str, model: Any, X: Array, y: Array, law: Any) -> list[str]:
    is_classifier = hasattr(model, "predict_proba")
    if is_classifier:
        y = np.digitize(y, np.quantile(y, [1 / 3, 2 / 3])).astype(str)
    model.fit(X[:TRAINING_ROWS], y[:TRAINING_ROWS])
    times, scores = [], []
    for regressor in (model.predict_proba if is_classifier else model.predict, model):

        def test(regressor: Any = regressor) -> None:
            held = X[TRAINING_ROWS:], y[TRAINING_ROWS:]
            result = tpcm.tower_test(*held, regressor, law, adjust=False, random_state=0, n_jobs=1)
            scores.append(result.statistics)

        times.append(seconds(test))
    gap = np.nanmax(np.abs(scores[0] - scores[-1]))
    return [name, *map(duration, times), f"{times[0] / times[1]:.1f}", f"{gap:.2f}"]


def towers(args: argparse.Namespace) -> None:
    """The additive simulation, under its true law of X. The generic tower takes 50 draws a variable."""
    data = tpcm.datasets.make_additive(random_state=0)

    def rows() -> Iterator[list[str]]:
        return (_row(name, model, data.X, data.y, data.x_model) for name, model in MODELS.items())

    print_table(["model", "generic", "fast", "ratio", "largest gap in z"], rows())


if __name__ == "__main__":
    PARTS = {"towers": towers}
    run_parts(parser(__doc__, PARTS), PARTS)
