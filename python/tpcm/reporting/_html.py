"""Fills the report's template, which escapes all text."""

import base64
import io
import os
import warnings
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context

from tpcm import plots
from tpcm.data._checks import percent
from tpcm.inference._result import Result
from tpcm.io import atomic_path
from tpcm.reporting._findings import KINDS_OF_EFFECT, findings
from tpcm.runtime._config import describe_config
from tpcm.runtime._extras import require

_EFFECT_PLOTS = 12


class Picture(NamedTuple):
    caption: str
    png: str  # in base 64


def _picture(caption: str, plot: Any, *arguments: Any) -> Picture:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks still shows in the caption.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        plot(*arguments).figure.savefig(stream, format="png", dpi=130, metadata={"Software": None})
    return Picture(caption, base64.b64encode(stream.getvalue()).decode())


def _rows(columns: dict[str, Any] | None, order: Any = slice(None)) -> list[dict[str, Any]] | None:
    if columns is None:
        return None
    return [
        dict(zip(columns, row, strict=True))
        for row in zip(*(v[order] for v in columns.values()), strict=True)
    ]


def _number(value: float) -> str:
    if np.isnan(value):
        return ""
    text = f"{value:.3g}"
    return f"{float(text):,.0f}" if 1e3 <= abs(float(text)) < 1e9 else text


def _pvalue(value: float) -> str:
    return "<1e-300" if value < 1e-300 else _number(value)


def _effects(result: Result) -> list[Picture]:
    if result._shapes is None or result.gains is None or result.signals is None:
        return []
    is_found = result.select(result.alpha, result.correction) | np.isin(result.names, result.signals["lead"])
    entries = [
        entry
        for entry in np.argsort(-result.gains, kind="stable")
        if is_found[entry] and result._shapes[entry]
    ]
    return [_picture(str(name), plots.effect, result, name) for name in result.names[entries[:_EFFECT_PLOTS]]]


def _settings(selector: Any) -> dict[str, str]:
    settings = selector.get_params(deep=False) | {"random_state": selector._seed}
    with config_context(print_changed_only=True), np.printoptions(threshold=np.iinfo(int).max):
        return {
            name: value.__repr__(N_CHAR_MAX=np.inf)
            if type(value).__repr__ is type(selector).__repr__
            else repr(value)
            for name, value in settings.items()
        }


def report(
    selector: Any,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    notes: Sequence[str] = (),
    command: str = "",
) -> None:
    """Write a fitted selector's findings to one HTML file, which opens offline.

    Parameters
    ----------
    selector : selector
        Any fitted one.
    path : path
        The file, which is replaced if it exists.
    title : str, default=None
        None gives "What y depends on", with the name of y.
    notes : sequence of str, default=()
        Remarks on the data, which are listed below the warnings.
    command : str, default=""
        A command that repeats the analysis, which is shown with the settings.
    """
    if not hasattr(selector, "_given"):
        raise TypeError(
            f"report takes a fitted selector, such as TowerOmnibus().fit(X, y), not {type(selector).__name__}"
        )
    jinja2, result = require("jinja2", "plots", "The report"), selector.result_
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {
        "number": _number,
        "pvalue": _pvalue,
        "percent": percent,
        "kind": KINDS_OF_EFFECT.get,
    }
    template = environment.from_string(
        resources.files(__package__).joinpath("report.html").read_text("utf-8")
    )
    paragraphs, largest = findings(result, selector._given)
    overview = ("Gains", plots.gains) if result.gains is not None else ("Importances", plots.importances)
    page = template.render(
        title=title or f"What {selector._given['y']} depends on",
        paragraphs=paragraphs,
        largest=largest,
        result=result,
        given=selector._given,
        warnings=result.diagnostics.warnings,
        notes=notes,
        signals=_rows(result.signals),
        credible_sets=_rows(result.credible_sets),
        variables=_rows(result.to_columns(), result._strongest_first()),
        overview=_picture(*overview, result),
        effects=_effects(result),
        qq=_picture("The p-values against those that chance gives", plots.qq, result),
        settings=_settings(selector),
        command=command,
        versions=describe_config(),
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")
