"""Tables that we write, in the format that a file's suffix names. CSV is safe to open in a spreadsheet."""

import csv
import itertools
import json
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeAlias, TypeVar

from recbole_damf.errors import SettingsError
from recbole_damf.io.safe_write import replacing_file

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

_Cell = TypeVar("_Cell")
Block: TypeAlias = "pd.DataFrame | Mapping[str, np.ndarray]"

TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".jsonl")
# Other suffixes, such as .txt and .out, promise nothing.
_NAMES_A_FORMAT = {
    *TABLE_SUFFIXES,
    *(".tab", ".json", ".ndjson", ".pq", ".feather", ".arrow", ".orc", ".avro", ".xlsx", ".xls", ".ods"),
    *(".gz", ".bz2", ".xz", ".zst", ".zip", ".tar", ".tgz", ".7z", ".db", ".sqlite", ".h5", ".hdf5", ".npy", ".npz"),
    *(".pth", ".pt", ".ckpt", ".onnx", ".safetensors", ".pkl", ".pickle", ".joblib", ".yaml", ".yml", ".toml", ".xml"),
    *(".png", ".jpg", ".jpeg", ".gif", ".webp", ".tif", ".tiff", ".svg", ".eps", ".pdf", ".html", ".md", ".tex"),
}

# A plain negative number is no formula, so it stays as it is.
_FORMULA = re.compile(r"[\t\r\n]|\s*(?!-[0-9]+(\.[0-9]+)?\Z)[=+\-@\uff1d\uff0b\uff0d\uff20]")

# Unquoted, these would split a cell in some spreadsheets, or lose its spaces.
_RISKY = re.compile(r"[;\t\r]|^\s|\s$")


def inert(cell: _Cell) -> _Cell | str:
    """Text that a spreadsheet would run gets the apostrophe that marks it as text."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_rows(file: IO[str], rows: Iterable[Sequence[object]], separator: str = ",") -> None:
    plain = csv.writer(file, delimiter=separator, lineterminator="\n")
    quoted = csv.writer(file, delimiter=separator, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in rows:
        risky = any(isinstance(cell, str) and _RISKY.search(cell) for cell in row)
        (quoted if risky else plain).writerow(map(inert, row))


def check_suffix(path: Path, what: str, allowed: Collection[str]) -> None:
    """Refuses a name that promises another format than `what` can have."""
    if path.suffix.lower() in _NAMES_A_FORMAT.difference(allowed) and not path.is_dir():
        remedy = f"End its name in {' or '.join(allowed)}." if allowed else "Give the name of a folder."
        raise SettingsError(f"{what} cannot be written as {path.suffix}, as {path} asks. {remedy}")


def write_table(path: Path, blocks: Iterable[Block]) -> None:
    """One table from its blocks. Unless the suffix names another of `TABLE_SUFFIXES`, it is CSV."""
    check_suffix(path, "The table", TABLE_SUFFIXES)
    suffix = path.suffix.lower()
    with replacing_file(path) as draft:
        if suffix == ".parquet":
            _write_parquet(draft, blocks)
            return
        with draft.open("w", encoding="utf-8", newline="") as file:
            if suffix == ".jsonl":
                records = (dict(zip(block, row, strict=True)) for block in blocks for row in _rows_of(block))
                file.writelines(json.dumps(record, ensure_ascii=False) + "\n" for record in records)
            else:
                write_csv(file, blocks, "\t" if suffix == ".tsv" else ",")


def write_csv(file: IO[str], blocks: Iterable[Block], separator: str = ",") -> None:
    for index, block in enumerate(blocks):
        if not index:
            write_rows(file, [list(block)], separator)
        write_rows(file, _rows_of(block), separator)


def _rows_of(block: Block) -> Iterator[tuple[object, ...]]:
    """Seven significant digits are all that single precision holds. A blank number is None."""
    columns = (
        [float(f"{value:.7g}") if value == value else None for value in column.tolist()]
        if column.dtype.kind == "f"
        else column.tolist()
        for _, column in block.items()
    )
    return zip(*columns, strict=True)


def _write_parquet(path: Path, blocks: Iterable[Block]) -> None:
    import pyarrow as pa
    import pyarrow.parquet

    def as_arrow(column: "np.ndarray") -> pa.Array:
        return pa.array(column, None if column.dtype.kind in "iuf" else pa.string(), from_pandas=True)

    tables = (pa.table({name: as_arrow(column) for name, column in block.items()}) for block in blocks)
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table)
