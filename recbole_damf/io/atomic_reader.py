"""A fast, strict reader of `.inter` files. Ids stay text, and no rating is left blank."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from recbole_damf.errors import DataError
from recbole_damf.io.arrow_csv import UnreadableError, read_columns
from recbole_damf.io.notes import collecting
from recbole_damf.io.reading_options import Reading, advising
from recbole_damf.io.tables import text
from recbole_damf.io.tables.reader import read_ratings
from recbole_damf.io.tables.sources import on_disk

_FIELD = r"([^:]+):(token_seq|float_seq|token|float)"


class AtomicFile:
    """An atomic file's header. Encoding and separator are read off the file."""

    def __init__(self, path: Path, separator: str, encoding: str | None) -> None:
        self.path = path
        source = on_disk(path)
        self._encoding = text.detect_encoding(source, encoding)
        header = next(text.lines(source, self._encoding), (1, ""))[1].rstrip("\r\n")
        for self._separator in (separator, "\t", ",", ";", "|", " "):
            fields = [re.fullmatch(_FIELD, cell.strip().strip('"')) for cell in header.split(self._separator)]
            if all(fields) and len(self._separator) == 1:
                self.types = {field[1]: field[2] for field in fields if field}
                return
        problem = f"the header {header[:60]!r} is not one of name:type fields" if header else "the file is empty"
        raise DataError(
            f"{path}, line 1: {problem}. It should read `user_id:token`, `item_id:token` and `rating:float`, "
            "separated by tabs. `recbole-damf convert table` makes such files."
        )

    def read(self, columns: Collection[str], user: str, item: str, rating: str) -> pd.DataFrame:
        """Tokens come as Python strings, as RecBole expects. Equal ones share one object, to save memory."""
        for name, kind in ((user, "token"), (item, "token"), (rating, "float")):
            if self.types.get(name) != kind:
                raise DataError(
                    f"{self.path} has no column `{name}:{kind}`; it has {', '.join(self.types)}. These models "
                    "learn from ratings: set USER_ID_FIELD, ITEM_ID_FIELD and RATING_FIELD to the file's names."
                )
        token = pa.dictionary(pa.int32(), pa.string())
        types = {name: pa.float64() if self.types[name] == "float" else token for name in columns}
        encoding = self._encoding.replace("utf-8-sig", "utf8")
        try:
            table = read_columns(self.path, types, list(self.types), self._separator, encoding=encoding, skip_rows=1)
        except UnreadableError as error:
            raise self._explain(user, item, rating, str(error)) from error
        frame = pd.DataFrame({name: _to_series(table[name]) for name in columns}, copy=False)
        blank_ids = any("" in chunk.dictionary.to_pylist() for name in (user, item) for chunk in table[name].chunks)
        if blank_ids or not (np.abs(frame[rating].to_numpy()) <= np.finfo(np.float32).max).all():
            raise self._explain(user, item, rating, "an id or a rating is blank or infinite")
        return frame

    def read_as_text(self) -> pd.DataFrame:
        """Every cell as it is written, for side tables. A blank or missing cell is empty text."""
        layout = {"sep": self._separator, "encoding": self._encoding, "header": 0, "names": list(self.types)}
        try:
            return pd.read_csv(self.path, **layout, index_col=False, dtype=object, na_filter=False)
        except ValueError as error:
            raise DataError(f"{self.path} cannot be read: {str(error).strip()}. Correct the file.") from error

    def _explain(self, user: str, item: str, rating: str, problem: str) -> DataError:
        """The fast reader knows no line numbers, so the thorough one is asked for the cause."""
        columns = Reading(user_column=user, item_column=item, rating_column=rating)
        try:
            with collecting(), advising(Reading(), ()):
                read_ratings(self.path, columns | {"duplicates": "first", "encoding": self._encoding})
        except DataError as error:
            return error
        return DataError(f"{self.path}: {problem}. Convert the ratings with `recbole-damf convert table`.")


def _to_series(column: pa.ChunkedArray) -> pd.Series:
    if column.type == pa.float64():
        return pd.Series(column.to_numpy(), copy=True)
    tokens = column.unify_dictionaries().combine_chunks()
    distinct = np.array(tokens.dictionary.to_pylist(), dtype=object)
    return pd.Series(distinct[tokens.indices.to_numpy()], dtype=object, copy=False)
