"""Read a Parquet file, whose columns already have names and types."""

import decimal
from pathlib import Path

import numpy as np
import pandas as pd

from tpcm._extras import require
from tpcm.io.tables._grid import Cell


def read_parquet(path: Path) -> tuple[list[str], list[np.ndarray | list[Cell]], set[int]]:
    """Return the names, the columns (numbers as arrays) and the positions of declared categories."""
    arrow = require("pyarrow", "tables", "Reading a Parquet file")
    parquet = require("pyarrow.parquet", "tables", "Reading a Parquet file")
    try:
        table = parquet.read_table(path)
        frame = table.to_pandas()
    except arrow.ArrowException as error:
        raise ValueError(f"{path}: not a readable Parquet file ({error}). Copy or write it again.") from error
    frame = frame.reset_index(drop=frame.index.names == [None], allow_duplicates=True)
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    # Categories that are numbers come back as plain numbers; only pandas' metadata remembers them.
    described = (table.schema.pandas_metadata or {}).get("columns", [])
    coded = {entry["name"] for entry in described if entry["pandas_type"] == "categorical"}
    declared = {i for i, column in enumerate(columns) if column.dtype == "category" or column.name in coded}
    return [str(name) for name in frame.columns], [_convert(column) for column in columns], declared


def _convert(column: pd.Series) -> np.ndarray | list[Cell]:
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    if column.dtype.kind in "iuf":
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    return ["" if absent else _cell(value) for value, absent in zip(column, column.isna(), strict=True)]


def _cell(value: object) -> Cell:
    if isinstance(value, decimal.Decimal | float):
        return float(value)
    return (value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)).strip()
