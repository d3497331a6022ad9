"""Reads a table of ratings or pairs. Every row is kept, counted in a note, or refused by its line."""

import itertools
from array import array
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from recbole_damf.data.options import Reading
from recbole_damf.data.tables.columns import Layout, Wanted, find_layout, is_header
from recbole_damf.data.tables.grids import SAMPLE_ROWS, Grid, Rounded, frame_grid, open_grid
from recbole_damf.data.tables.numbers import BadCellError, parse_numbers
from recbole_damf.data.tables.sources import Source, on_disk
from recbole_damf.data.tables.text import Row
from recbole_damf.errors import DataError
from recbole_damf.progress import progress_bar

TableInput: TypeAlias = pd.DataFrame | Source | str | PathLike[str]
_ROWS_PER_TICK = 2**16


@dataclass(frozen=True)
class _Table:
    grid: Grid
    frame: pd.DataFrame
    numbers: np.ndarray


def read_ratings(table: TableInput, reading: Reading, notes: list[str]) -> pd.DataFrame:
    """`user_id` and `item_id` as categories of text, `rating`, and `propensity` if there is one."""
    return _merge_repeats(_read(table, reading, ("user", "item", "rating", "propensity"), notes), reading, notes)


def read_numbered_ratings(source: Source, reading: Reading, notes: list[str]) -> pd.DataFrame:
    """For studies whose ids are whole numbers, where `12.0` in one file must meet `12` in the other."""
    return _merge_repeats(_read(source, reading, ("user", "item", "rating"), notes, numbered=True), reading, notes)


def read_pairs(table: TableInput, reading: Reading, notes: list[str]) -> pd.DataFrame:
    return _read(table, reading, ("user", "item"), notes).frame


def _read(
    table: TableInput, reading: Reading, roles: tuple[str, ...], notes: list[str], numbered: bool = False
) -> _Table:
    wanted: Wanted = {role: getattr(reading, f"{role}_column") for role in roles}
    if isinstance(table, pd.DataFrame):
        grid = frame_grid(table, "The DataFrame")
    else:
        source = table if isinstance(table, Source) else on_disk(Path(table))
        width = min(len(roles), 3)
        grid = open_grid(source, notes, reading.encoding, reading.sheet, lambda row: is_header(row, wanted), width)
    sample = list(itertools.islice(grid.rows, SAMPLE_ROWS))
    if not any(any(cells) for _, cells in sample):
        raise DataError(f"{grid.name} is empty. Give a table with one row per {' and '.join(roles[:2])}.")
    layout = find_layout(grid, sample, wanted)
    notes.append(f"{grid.name}: {layout.describe()}.")
    if titles := layout.skipped - (layout.header is not None or grid.always_has_header):
        notes.append(f"{grid.name}: skipped {titles} {grid.unit}(s) of title above the table.")
    numbers, coded = _collect(grid, sample[layout.skipped :], layout, notes)
    if not len(numbers):
        raise DataError(f"{grid.name} is empty below its header. Give a table that has rows.")
    columns = {}
    for role, (codes, texts) in coded.items():
        try:
            if role in ("user", "item"):
                _check_ids(texts)
                if numbered:
                    codes, texts = _as_whole_numbers(codes, texts)
                columns[f"{role}_id"] = pd.Categorical.from_codes(codes, pd.Index(texts, dtype=object))
            else:
                columns[role] = _parse(role, texts)[codes]
        except BadCellError as error:
            where = grid.at(numbers[np.argmax(codes == error.index)])
            raise DataError(f"{where}: the {role} {error}. Correct or remove this row.") from None
    return _Table(grid, pd.DataFrame(columns, copy=False), numbers)


def _collect(
    grid: Grid, first_rows: list[Row], layout: Layout, notes: list[str]
) -> tuple[np.ndarray, dict[str, tuple[np.ndarray, list[str]]]]:
    """Each column as codes into its distinct texts, which keeps a long file small in memory."""
    numbers, repeated_headers = array("q"), 0
    columns: list[tuple[int, array[int], dict[str, int]]] = [(i, array("i"), {}) for i in layout.columns.values()]
    width, header = layout.width, layout.header
    with progress_bar(f"Reading {Path(grid.name).name}", None, "rows") as bar:
        for number, cells in itertools.chain(first_rows, grid.rows):
            if len(cells) != width:
                cells = _fit_width(grid, number, cells, layout)
            if cells == header and not grid.always_has_header:
                repeated_headers += 1
                continue
            numbers.append(number)
            for index, codes, known in columns:
                codes.append(known.setdefault(cells[index], len(known)))
            if not number % _ROWS_PER_TICK:
                bar.update(_ROWS_PER_TICK)
    if repeated_headers:
        notes.append(f"{grid.name}: skipped {repeated_headers} repeat(s) of the header.")
    coded = {
        role: (np.asarray(codes), list(known)) for role, (_, codes, known) in zip(layout.columns, columns, strict=True)
    }
    return np.asarray(numbers), coded


def _fit_width(grid: Grid, number: int, cells: list[str], layout: Layout) -> list[str]:
    if grid.unit == "row":
        # A sheet's cells have fixed places: empty ones are left out, and remarks may stand beside the table.
        return (cells + [""] * layout.width)[: layout.width]
    if len(cells) > layout.width and any(cells[max(layout.width, len(layout.header or ())) :]):
        raise DataError(
            f"{grid.at(number)}: {len(cells)} cells where the table has {layout.width}. "
            "Put quotes around any cell that holds the separator, such as a decimal comma."
        )
    if len(cells) < layout.width and len(cells) <= max(layout.columns.values()) + (layout.header is None):
        raise DataError(
            f"{grid.at(number)}: the row is truncated, with {len(cells)} of {layout.width} cells. "
            "Complete or remove it."
        )
    return cells


def _check_ids(texts: list[str]) -> None:
    for index, text in enumerate(texts):
        if not text:
            raise BadCellError(index, "is blank")
        if isinstance(text, Rounded):
            raise BadCellError(index, f"{text} is stored as a number and has lost digits; store ids as text")
        if "\0" in text or not (text.isascii() or text == text.encode(errors="replace").decode()):
            raise BadCellError(index, f"{text[:40]!r} is not valid text")


def _as_whole_numbers(codes: np.ndarray, texts: list[str]) -> tuple[np.ndarray, list[str]]:
    values = parse_numbers(texts)
    if len(wrong := np.flatnonzero(values % 1)):
        raise BadCellError(int(wrong[0]), f"{texts[wrong[0]]} is not a whole number")
    merged, distinct = pd.factorize(values)
    return merged[codes], [str(int(value)) for value in distinct]


def _parse(role: str, texts: list[str]) -> np.ndarray:
    values = parse_numbers(texts)
    if role == "propensity" and len(wrong := np.flatnonzero((values <= 0) | (values > 1))):
        raise BadCellError(int(wrong[0]), f"{texts[wrong[0]]} is outside (0, 1]")
    return values


def pair_keys(frame: pd.DataFrame) -> np.ndarray:
    users, items = frame["user_id"].cat, frame["item_id"].cat
    return users.codes.to_numpy(np.int64) * len(items.categories) + items.codes.to_numpy()


def _merge_repeats(table: _Table, reading: Reading, notes: list[str]) -> pd.DataFrame:
    frame, keys = table.frame, pd.Series(pair_keys(table.frame))
    repeats = frame["rating"][keys.duplicated(keep=False)].groupby(keys)
    if not repeats.ngroups:
        return frame
    firsts = repeats.transform("first")
    differing = firsts.index[firsts != frame["rating"][firsts.index]]
    if len(differing) and reading.duplicates == "error":
        second = differing[0]
        first, row = int(np.argmax(keys == keys[second])), frame.iloc[second]
        raise DataError(
            f"{table.grid.at(table.numbers[second])}: user {row['user_id']!r} rates item {row['item_id']!r} "
            f"twice: {row['rating']:g} here, and {firsts[second]:g} at {table.grid.unit} {table.numbers[first]}. "
            f"{len(differing):,} row(s) differ so. Say which to keep with --duplicates first, last or mean."
        )
    if reading.duplicates == "mean":
        frame.loc[firsts.index, "rating"] = repeats.transform("mean")
    kept = frame[~keys.duplicated(keep="last" if reading.duplicates == "last" else "first")]
    how = f" ({len(differing):,} with another rating; kept the {reading.duplicates})" if len(differing) else ""
    notes.append(f"{table.grid.name}: merged {len(frame) - len(kept):,} row(s) that repeat a pair{how}.")
    return kept
