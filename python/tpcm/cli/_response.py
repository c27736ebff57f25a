"""The response of `tpcm select`, from its one or two columns."""

import re
from typing import TYPE_CHECKING, Any

from tpcm.data._checks import Array
from tpcm.data._spellings import doubtful_spellings
from tpcm.io._cells import CONTROL_AND_CASE, as_text
from tpcm.io._common import Note, examples
from tpcm.outcomes._survival import as_records

if TYPE_CHECKING:
    import pandas as pd

# In alphabetical order "dead" comes after "alive" but before "survived", so only known words are believed.
_EVENTS = {"1", "true", "yes", "event", "dead", "death", "died", "deceased", "failed", "failure"}
_CENSORINGS = {"0", "false", "no", "censored", "alive", "living", "survived"}


def as_response(y: "pd.Series", note: Note) -> "pd.Series":
    if y.nunique() == 1:
        raise ValueError(f"the response {y.name!r} has the same value in every row.")
    if y.dtype != "category":
        return y
    if doubt := doubtful_spellings(y.value_counts().to_dict()):
        note(f"The response {y.name!r} {doubt}.")
    if y.nunique() > 2:
        note(
            f"The response {y.name!r} has {y.nunique()} classes ({examples(y.cat.categories)}), in no order."
        )
        return y
    if tuple(str(label).lower() for label in y.cat.categories[::-1]) in CONTROL_AND_CASE:
        y = y.cat.reorder_categories(y.cat.categories[::-1])
    note(f"In {y.name!r}, {y.cat.categories[0]!r} counts as 0 and {y.cat.categories[1]!r} as 1.")
    return y


def _event_label(labels: list[Any]) -> Any:
    """The one that marks an event, if that is clear."""
    texts = [as_text(label).lower() for label in labels]
    if sorted(texts) == ["1", "2"]:
        # As R's survival package has it.
        return labels[texts.index("2")]
    words = [set(re.split(r"[\s:]+", text)) for text in texts]
    is_event = [of_label <= _EVENTS for of_label in words]
    is_censoring = [of_label <= _CENSORINGS for of_label in words]
    if len(labels) == 2 and "censored" in texts:
        is_event = [not flag for flag in is_censoring]
    if is_event.count(True) != 1 or is_censoring.count(True) != len(labels) - 1 or len(labels) > 2:
        return None
    return labels[is_event.index(True)]


def as_survival(status: "pd.Series", time: "pd.Series", note: Note) -> Array:
    labels = status.unique().tolist()
    label = _event_label(labels)
    if label is None:
        raise ValueError(
            f"with --time, the response {status.name!r} must say whether the event happened, but holds "
            f"{examples(map(as_text, labels))}. Code it as 1 for the event and 0 for a censored row."
        )
    if time.dtype == "category":
        raise ValueError(f"--time {time.name!r} holds categories, such as {time.iloc[0]!r}. Give it numbers.")
    if (time < 0).any():
        raise ValueError(
            f"--time {time.name!r} is negative on line {time.idxmin()}. Correct it, or give --na."
        )
    event = (status == label).to_numpy()
    note(
        f"In {status.name!r}, {as_text(label)!r} is the event ({event.sum()} rows), and {(~event).sum()} rows "
        "are censored."
    )
    return as_records(event, time.to_numpy())
