"""The tables and figures of bench/studies.py."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from bench.common import duration, mean_and_error, print_table

METHODS = ["tPCM", "published tPCM", "HRT", "PCM", "GCM", "oracle GCM", "tGCM", "knockoffs"]
TIMING = ["primary timing", "additive timing"]
ERRORS = {"primary": ("FDR", 0.1), "additive": ("FWER", 0.05)}


def _by_method(runs: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    return [(method, runs[runs.method == method]) for method in METHODS if (runs.method == method).any()]


def _along(runs: pd.DataFrame, study: str, parameter: str, default: float) -> pd.DataFrame:
    here = runs[(runs.study == study) & runs.parameter.isin(["", parameter])]
    return here.assign(value=here.value.where(here.parameter != "", default))


def _lines(ax: Any, runs: pd.DataFrame, measure: str) -> None:
    for method, own in _by_method(runs):
        points = own.groupby("value")[measure].agg(["mean", "sem"])
        style = {"label": method, "color": f"C{METHODS.index(method)}", "marker": "o", "ms": 3, "lw": 1}
        ax.errorbar(
            points.index,
            points["mean"],
            None if measure == "seconds" else 2 * points["sem"].fillna(0),
            **style,
        )


def _grid_figure(runs: pd.DataFrame, study: str, grid: dict[str, list[float]]) -> Figure:
    figure, (error, level) = Figure((11, 4.6), layout="constrained"), ERRORS[study]
    axes = figure.subplots(2, len(grid), sharex="col", sharey="row")
    for (top, bottom), (parameter, values) in zip(axes.T, grid.items(), strict=True):
        _lines(top, _along(runs, study, parameter, values[2]), "power")
        _lines(bottom, _along(runs, study, parameter, values[2]), error)
        bottom.axhline(level, color="grey", linestyle="--", linewidth=1)
        bottom.set_xlabel(parameter)
    axes[0, 0].set(ylabel="power", ylim=(0, 1.02))
    axes[1, 0].set(ylabel=error, ylim=(0, 0.5))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=7, frameon=False)
    return figure


def _time_figure(runs: pd.DataFrame) -> Figure:
    figure = Figure((9, 3.4), layout="constrained")
    for ax, title in zip(figure.subplots(1, 2, sharey=True), TIMING, strict=True):
        here = runs[runs.study == title]
        _lines(ax, here, "seconds")
        ax.set(title=title, xlabel="p", ylabel="seconds on one core", yscale="log")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def report(runs: pd.DataFrame, grids: dict[str, dict[str, list[float]]], folder: Path) -> None:
    rows = (
        [
            study,
            method,
            len(own),
            mean_and_error(own.power),
            f"{error} {mean_and_error(own[error])}",
            duration(own.seconds.median()),
        ]
        for study, (error, _) in ERRORS.items()
        for method, own in _by_method(runs[(runs.study == study) & (runs.parameter == "")])
    )
    print_table(["simulation", "method", "repeats", "power", "error rate", "time"], rows)
    rows = (
        [study, method, len(own), mean_and_error(own.power), f"{error} {mean_and_error(own[error])}"]
        for study, (error, _) in ERRORS.items()
        for method, own in _by_method(runs[(runs.study == study) & (runs.parameter != "")])
    )
    print_table(["grid, pooled", "method", "runs", "power", "error rate"], rows)
    if "difference" in runs:
        gaps = runs[runs.study == "agreement"].groupby(["method", "value"]).difference
        rows = ([method, f"{n:,.0f}", len(gap), mean_and_error(gap)] for (method, n), gap in gaps)
        print_table(["method", "n", "repeats", "mean gap to HRT's null p-values"], rows)
    timed = runs[runs.study.isin(TIMING)].groupby(["study", "value", "method"]).seconds.median()
    rows = (
        [study, int(p), duration(t["tPCM"]), *(f"{t[method] / t['tPCM']:.1f}" for method in ("HRT", "PCM"))]
        for (study, p), t in timed.unstack().reindex(columns=["tPCM", "HRT", "PCM"]).iterrows()
    )
    print_table(["study", "p", "tPCM", "HRT / tPCM", "PCM / tPCM"], rows)
    if "bonferroni_findings" in runs:
        rows = (
            [
                method,
                len(own),
                f"{own.findings.mean():.1f}",
                f"{own.bonferroni_findings.mean():.1f}",
                duration(own.seconds.median()),
            ]
            for method, own in _by_method(runs[runs.study == "data"])
        )
        print_table(["breast cancer", "repeats", "findings at FDR 0.1", "at FWER 0.1", "time"], rows)
    figures = {study: _grid_figure(runs, study, grid) for study, grid in grids.items()} | {
        "time": _time_figure(runs)
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=100)
