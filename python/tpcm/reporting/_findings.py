"""A result in plain words."""

from typing import Any

import numpy as np

from tpcm.data._checks import listing, percent
from tpcm.inference._result import Result

_NAMED = 5
_ERROR_RATES = {
    "bh": "at most {:g}% of the findings are expected to be false",
    "by": "at most {:g}% of the findings are expected to be false",
    "bonferroni": "the chance of any false finding is at most {:g}%",
    "holm": "the chance of any false finding is at most {:g}%",
}
KINDS_OF_EFFECT = {
    "slope": "a trend or a difference",
    "bend": "a curve",
    "learned": "a pattern that the model learned",
    "interaction": "an interaction",
    "variance_component": "differences among its levels or columns",
    "": "",
}


def count_of(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _about_entry(result: Result, entry: int) -> str:
    assert result.gains is not None and result.gain_intervals is not None and result.drivers is not None
    low, high = map(percent, result.gain_intervals[entry])
    sentence = (
        f"{result.names[entry]} explains {percent(result.gains[entry])} of the variation ({low} to {high})."
    )
    shape = result._shapes and result._shapes[entry]
    if shape and shape.is_category:
        # Noise alone would name the rarest levels.
        margins = 2 * shape.standard_errors
        highest = shape.at[np.argmax(shape.effects - margins)]
        lowest = shape.at[np.argmin(shape.effects + margins)]
        return f"{sentence} The clearest difference is that {highest} lies above {lowest}."
    if shape and result.drivers[entry] == "slope":
        direction = "rising" if result.importances[entry] > 0 else "falling"
        return f"{sentence} The clearest evidence is for a {direction} trend."
    return f"{sentence} The clearest evidence is for {KINDS_OF_EFFECT[result.drivers[entry]]}."


def findings(result: Result, given: dict[str, Any]) -> tuple[list[str], list[str]]:
    """Some paragraphs, and a sentence on each of the largest effects."""
    selected, y = result.select(result.alpha, result.correction), given["y"]
    also = f" and for {listing(given['covariates'])}" if given["covariates"] else ""
    paragraphs = [
        f"Of {count_of(len(selected), 'variable')}, {selected.sum():,} {'tells' if selected.sum() == 1 else 'tell'} "
        f"something about {y} after allowing for all the others{also}, "
        f"in {count_of(result.diagnostics.n_test, 'row')}. "
        f"With the correction for many tests, {_ERROR_RATES[result.correction].format(100 * result.alpha)}."
    ]
    if (signals := result.signals) is not None and (wide := int(np.sum(signals["n_variables"] > 1))):
        paragraphs.append(
            f"Some variables are too alike to tell apart. Of {count_of(len(signals['signal']), 'signal')}, {wide:,} "
            f"{'is a set' if wide == 1 else 'are sets'} of several, of which at least one matters."
        )
    paragraphs.append(
        "A variable that was not found may still matter: its effect may be small, or others may carry the same "
        "information. A finding is an association given the measured variables, and no proof of a cause. "
        "One near the threshold may come or go with the seed, so fix that beforehand."
    )
    if result.gains is None:
        return paragraphs, []
    largest = [entry for entry in np.argsort(-result.gains, kind="stable") if selected[entry]]
    return paragraphs, [_about_entry(result, entry) for entry in largest[:_NAMED]]
