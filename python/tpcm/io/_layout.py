"""The layout sniffer: which delimiter a file has, and where its header is, judged from its first rows.

Each kind of file says only how to know its header: by the response, by IID, or by #CHROM.
"""

import statistics
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from tpcm.io._cells import Row
from tpcm.options._choices import DELIMITERS

SNIFFED_ROWS = 200  # far more than any titles and comments, so that data are the majority
_WEIGHT_OF_SPACES = 0.5  # against other delimiters, since words within cells split as regularly

HeaderTest = Callable[[list[Row], int], bool]
"""Whether, of a file's first rows, the one at a position could be the header."""


@dataclass(frozen=True)
class Layout:
    delimiter: str
    rows: list[Row]  # the first ones, titles and header included
    header: Row | None

    def merit(self) -> tuple[bool, float]:
        """Whether there is a header above rows that split, and the share of rows of the usual width."""
        widths = Counter(len(row.cells) for row in self.rows if len(row.cells) > 1)
        if not widths:
            return False, 0
        is_named = self.header is not None and widths.total() > len(self.rows) / 2
        weight = _WEIGHT_OF_SPACES if self.delimiter == " " else 1
        return is_named, weight * max(widths.values()) / len(self.rows)


def sniff(split: Callable[[str], Iterable[Row]], is_header: HeaderTest) -> list[Layout]:
    """A layout for each delimiter, the likeliest first. `split` gives the file's rows under a delimiter."""
    layouts = []
    for delimiter in DELIMITERS.values():
        rows = []
        with suppress(ValueError):  # a wrong delimiter can unbalance quotes; the right one fails again later
            for row in islice(split(delimiter), SNIFFED_ROWS):
                rows.append(row)
        # A row that the delimiter does not split is no evidence for it.
        candidates = [row for row in rows if len(row.cells) > 1 or delimiter == " "]
        layouts.append(Layout(delimiter, rows, find_header(candidates, is_header)))
    return sorted(layouts, key=Layout.merit, reverse=True)


def find_header(rows: list[Row], is_header: HeaderTest) -> Row | None:
    """A title may pass the test too, so take the row that is as wide as the data, or else the fullest."""
    passing = [row for position, row in enumerate(rows) if is_header(rows, position)]
    if not passing:
        return None
    usual = statistics.mode(len(row.cells) for row in rows)
    return max(passing, key=lambda row: (len(row.cells) == usual, len(row.filled)))
