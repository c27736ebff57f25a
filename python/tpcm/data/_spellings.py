"""Finds category names that are probably one name, spelt in two ways."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

from tpcm.data._checks import listing

# Spaces and underscores, and a hyphen, point or apostrophe after a letter. So "A-" and "1.5" stay as they are.
_SEPARATORS = re.compile(r"[\s_]+|(?<=[^\W\d])(?:[.']|-(?=[^\W\d]))")
# Shorter words differ by one letter on purpose, and so do names that are about as common as each other.
_WORDS = re.compile(r"[^\W\d_]{5,}")
_RARITY_OF_A_SLIP = 5


def _folded(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _less_one_letter(name: str) -> Iterator[str]:
    """Two names share one of these if a letter was dropped, added, changed or swapped with its neighbour."""
    yield name
    for word in _WORDS.finditer(name):
        yield from (name[:i] + name[i + 1 :] for i in range(*word.span()))


def doubtful_spellings(counts: Mapping[Any, int]) -> str | None:
    """A phrase that names the near-identical levels, given each one's number of rows."""
    names = sorted(
        (name for name in counts if isinstance(name, str) and counts[name]), key=lambda n: -counts[n]
    )
    spellings: dict[str, str] = {}
    shortened: dict[str, str] = {}
    pairs = []
    for name in names:
        usual = spellings.setdefault(_SEPARATORS.sub("", _folded(name)), name)
        for key in _less_one_letter(_folded(name)):
            other = shortened.setdefault(key, name)
            if usual == name and counts[other] >= _RARITY_OF_A_SLIP * counts[name]:
                usual = other
        if usual != name:
            pairs.append(f"{str(name)!r} beside {str(usual)!r}")
    return f"has near-identical categories ({listing(pairs, 3)}), which are kept apart" if pairs else None
