"""From the user's own ids to a model's rows."""

import logging
import re
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from recbole_damf.errors import DataError, SettingsError, did_you_mean
from recbole_damf.io.table_output import inert
from recbole_damf.io.tables.ids import id_problems, warn_of_lookalikes
from recbole_damf.model.predictor import UNKNOWN

if TYPE_CHECKING:
    import pandas as pd

# One id, several, or a DataFrame with a column of them.
IdsInput = str | int | Iterable[str | int]

logger = logging.getLogger(__name__)


class Ids:
    """The ids of one `side`, `user` or `item`, in the order of the model's rows."""

    def __init__(self, side: str, names: Sequence[str], titles: Sequence[str] | None = None) -> None:
        self.side, self.names = side, np.array(names, dtype=object)
        self.titles = np.array(titles, dtype=object) if titles else None

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: str) -> bool:
        return self._row(name) != UNKNOWN

    def as_set(self) -> Collection[str]:
        return self._row_of.keys()

    def with_titles(self, names: Sequence[str], titles: Sequence[str]) -> "Ids":
        """Blank titles are filled in. Ids that have no titles at all get none."""
        if self.titles is None:
            return self
        given = dict(zip(names, titles, strict=True))
        filled = [title or given.get(name, "") for name, title in zip(self.names, self.titles, strict=True)]
        return Ids(self.side, self.names.tolist(), filled)

    def label(self, row: int) -> str:
        """The id, and any title, for a message."""
        title = "" if self.titles is None else self.titles[row]
        return f"'{self.names[row]}' ({title})" if title else f"'{self.names[row]}'"

    def row_by_id_or_title(self, text: str) -> int:
        """A title may lack its year and its article, and be in any case. One that fits several is refused."""
        if text in self:
            return self._row(text)
        titles = [] if self.titles is None else self.titles.tolist()
        for spelling in (str.casefold, _bare_title):
            wanted = spelling(text)
            rows = [row for row, title in enumerate(titles) if title and spelling(title) == wanted]
            if len(rows) == 1:
                return rows[0]
            if rows:
                raise DataError(f"{len(rows)} {self.side}s are called '{text}'. Give an id: {self._some_labels(rows)}.")
        if rows := [row for row, title in enumerate(titles) if _bare_title(text) in title.casefold()]:
            hint = f" Give a whole title or an id, such as {self._some_labels(rows)}."
        else:
            hint = did_you_mean(text, [*self.names, *titles]) or " Give an id as the log has it."
        raise DataError(f"The model has no {self.side} '{text}'.{hint}")

    def _some_labels(self, rows: list[int]) -> str:
        return ", ".join(map(self.label, rows[:5]))

    @cached_property
    def _row_of(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.names)}

    def rows(self, names: Sequence[str], on_unknown: str | None = "fall back to the biases") -> np.ndarray:
        """Each id's row, or `UNKNOWN`. Unknown ids are counted in a warning, which ends in `on_unknown`."""
        rows = np.fromiter(map(self._row, names), dtype=np.int64, count=len(names))
        if on_unknown and len(unknown := np.flatnonzero(rows == UNKNOWN).tolist()):
            logger.warning(
                "%d unknown %s(s) %s: %s", len(unknown), self.side, on_unknown, some_of([names[i] for i in unknown])
            )
            self.warn_of_lookalikes([names[i] for i in unknown])
        return rows

    def warn_of_lookalikes(self, names: Sequence[str]) -> None:
        warn_of_lookalikes("Beside the model's ids", self.side, names, self.as_set())

    def rows_in(self, table: "pd.DataFrame", on_unknown: str | None = "fall back to the biases") -> np.ndarray:
        """The row for each line of a table that one of our readers gave."""
        column = table[f"{self.side}_id"].cat.remove_unused_categories().cat
        return self.rows(column.categories.tolist(), on_unknown)[column.codes.to_numpy()]

    def _row(self, name: str) -> int:
        if name.startswith("'") and name not in self._row_of and inert(name[1:]) == name:
            # Our own CSV files mark an id that looks like a formula with an apostrophe.
            name = name[1:]
        return self._row_of.get(name, UNKNOWN)


def _bare_title(title: str) -> str:
    """`Matrix, The (1999)` and `the matrix` are both `matrix`."""
    title = re.sub(r"(\s*\([^()]*\))+$", "", title.strip().casefold())
    return re.sub(r"^(the|an?) |, (the|an?)$", "", title)


def some_of(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:5])) + (", ..." if len(names) > 5 else "")


def as_ids(given: IdsInput, side: str) -> list[str]:
    """Distinct ids as text, from one id, several, or a DataFrame."""
    if hasattr(given, "columns"):
        frame: pd.DataFrame = given
        if f"{side}_id" not in frame:
            raise SettingsError(f"The DataFrame needs a `{side}_id` column; it has {list(frame.columns)}.")
        given = frame[f"{side}_id"]
    listed: list[Any] = list(given) if isinstance(given, Iterable) and not isinstance(given, str | bytes) else [given]
    if not all(isinstance(each, str) for each in listed):
        # The readers import pandas, which ids from the command line should not wait for.
        from recbole_damf.io.tables.cell_text import cell_text, column_texts

        listed = column_texts(given) if hasattr(given, "isna") else [cell_text(each) for each in listed]
        for problem in id_problems(listed).values():
            raise DataError(f"A {side} {problem}. Correct or remove it.")
    return list(dict.fromkeys(listed))
