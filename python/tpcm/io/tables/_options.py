"""What the user has settled about a table."""

from collections.abc import Sequence
from dataclasses import dataclass

from tpcm.io._cells import Row, as_text
from tpcm.io._names import fold


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the `tpcm select` flag of the same name; see docs/tables.md."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    header_line: int | None = None
    skip_lines: Sequence[range] = ()
    ragged: bool = False
    ignore_case: bool = False
    na: Sequence[str] = ()
    not_na: Sequence[str] = ()
    response: str | None = None
    time: str | None = None
    covariates: Sequence[str] = ()
    row_groups: str | None = None
    weights: str | None = None
    ordered: Sequence[Sequence[str]] = ()  # each a column, and then its levels
    categorical: Sequence[str] = ()
    drop: Sequence[str] = ()
    keep: Sequence[str] = ()

    def skips(self, line: int) -> bool:
        return bool(self.skip_lines) and any(line in span for span in self.skip_lines)

    def names_response(self, row: Row) -> bool:
        response = fold(self.response or "")
        return bool(response) and any(fold(as_text(cell)) == response for cell in row.filled)
