"""Coat (Schnabel et al., ICML 2016): matrices with features and propensities, or repackaged triples.

A download from its authors is checked to be Coat.
"""

import hashlib
import http.client
import urllib.request
from pathlib import Path

import numpy as np
import pandas as pd

from recbole_damf.datasets.raw_study import RawStudy, numbered_frame
from recbole_damf.errors import DataError
from recbole_damf.io.notes import note
from recbole_damf.io.reading_options import Reading, unused_options
from recbole_damf.io.tables import text
from recbole_damf.io.tables.grids import Hints, open_grid
from recbole_damf.io.tables.header import find_start
from recbole_damf.io.tables.numbers import is_number, read_numbers
from recbole_damf.io.tables.reader import read_numbered_ratings
from recbole_damf.io.tables.side_tables import FieldRecord, SideTable
from recbole_damf.io.tables.sources import Source, find_files, in_memory
from recbole_damf.validation import warn_of_unused

CREDIT = (
    'Coat is by Schnabel, Swaminathan, Singh, Chandak and Joachims, "Recommendations as Treatments", '
    "ICML 2016. Licence: CC BY-NC 4.0 (give credit; no commercial use)."
)
MATRICES = ("train.ascii", "test.ascii")
_TRIPLES = ("user.txt", "random.txt")
_PROPENSITIES = "propensities.ascii"
_FEATURES = {side: (f"{side}_features.ascii", f"{side}_features_map.txt") for side in ("user", "item")}
COAT_URL = "https://www.cs.cornell.edu/~schnabts/mnar/coat.zip"
# With LF line ends.
COAT_SHA256 = {
    "train.ascii": "f9088c6e95fa9a42e8be6a92fc77252b95b969e34ed1299c611420da68680873",
    "test.ascii": "51fa28550f5bedebc6959d0e7b5e242b173c3c8d16317c7e49b89441304504ce",
}
_MOST_BYTES = 64 * 2**20
_TIMEOUT_SECONDS = 60
_BY_HAND = "Download coat.zip yourself, and run `recbole-damf convert coat coat.zip`."


def find_coat(place: Path | Source) -> dict[str, Source]:
    return find_files(place, [MATRICES, _TRIPLES], [_PROPENSITIES, *_FEATURES["user"], *_FEATURES["item"]])


def read_coat(place: Path | Source, reading: Reading) -> RawStudy:
    files, source = find_coat(place), {"kind": "coat", "credit": CREDIT}
    if _TRIPLES[0] in files:
        log, uniform = (read_numbered_ratings(files[name], reading) for name in _TRIPLES)
        return RawStudy(log, uniform, source)

    warn_of_unused(unused_options(reading, ["encoding", "duplicates"]), "Coat's matrices have a fixed layout.")

    def matrix(name: str, shape: tuple[int, ...] = (), allowed: range | None = None) -> np.ndarray:
        return _read_matrix(files[name], shape, allowed, reading["encoding"])

    train = matrix(MATRICES[0], allowed=range(6))
    test = matrix(MATRICES[1], train.shape, range(6))
    propensities = matrix(_PROPENSITIES, train.shape) if _PROPENSITIES in files else None
    if propensities is not None and len(wrong := np.argwhere((propensities <= 0) | (propensities > 1))):
        raise DataError(
            f"{files[_PROPENSITIES].name}, row {wrong[0][0] + 1}: the propensity "
            f"{propensities[tuple(wrong[0])]:g} is outside (0, 1]. Get the file again, or remove it."
        )
    features = {}
    for (side, (values, names)), count in zip(_FEATURES.items(), train.shape, strict=True):
        if values in files and names in files:
            labels = _read_labels(files[names], reading["encoding"])
            features[side] = _decode_one_hot(side, matrix(values, (count, len(labels)), range(2)), labels)
    return RawStudy(_rated(train, propensities), _rated(test, propensities), source, features)


def _rated(matrix: np.ndarray, propensities: np.ndarray | None) -> pd.DataFrame:
    pairs = matrix.nonzero()
    known = None if propensities is None else propensities[pairs]
    return numbered_frame(pairs[0], pairs[1], rating=matrix[pairs], propensity=known)


def _read_matrix(source: Source, shape: tuple[int, ...], allowed: range | None, encoding: str | None) -> np.ndarray:
    grid = open_grid(source, Hints(encoding))
    rows = [(number, cells[:-1] if not cells[-1] else cells) for number, cells in grid.rows]
    if all(_is_title(cells) for _, cells in rows):
        raise DataError(f"{grid.name} is empty, or holds no numbers. Get the file again.")
    start = find_start(grid, rows, is_title=_is_title).skipped
    if start:
        note(f"{grid.name}: skipped {start} line(s) of title above the matrix.")
    widths = [len(cells) for _, cells in rows[start:]]
    width, matrix = int(np.bincount(widths).argmax()), []
    for number, cells in rows[start:]:
        if len(cells) != width:
            raise DataError(
                f"{grid.at(number)}: the matrix is ragged, with {len(cells)} values here and {width} in "
                "other rows. Get the file again."
            )
        values, problems = read_numbers(cells)
        if allowed and not problems:
            wrong = np.flatnonzero(~np.isin(values, allowed)).tolist()
            problems = {index: f"{cells[index]} is not a whole number from 0 to {allowed[-1]}" for index in wrong}
        for index, problem in problems.items():
            raise DataError(f"{grid.at(number)}, column {index + 1}: {problem}. Get the file again.")
        matrix.append(values)
    if shape and (len(matrix), width) != shape:
        raise DataError(
            f"{grid.name} is {len(matrix)} x {width}, and the other files call for {shape[0]} x {shape[1]}. "
            "One is truncated; get the files again."
        )
    return np.array(matrix)


def _is_title(cells: list[str]) -> bool:
    return 2 * sum(map(is_number, cells)) <= len(cells)


def _read_labels(source: Source, encoding: str | None) -> list[tuple[str, str]]:
    labels = []
    for number, line in text.lines(source, text.detect_encoding(source, encoding)):
        field, _, value = line.strip().partition(":")
        if field and not value:
            raise DataError(f"{source.name}, line {number}: expected `field:value`. Get the file again.")
        if field:
            labels.append((field.strip(), value.strip()))
    return labels


def _decode_one_hot(side: str, matrix: np.ndarray, labels: list[tuple[str, str]]) -> SideTable:
    records = {}
    columns = {f"{side}_id": [str(index) for index in range(len(matrix))]}
    for field in dict(labels):
        values = [(index, value) for index, (name, value) in enumerate(labels) if name == field]
        # RecBole has one name space for fields, and both sides have a gender.
        columns[f"{side}_{field}"] = ["+".join(value for index, value in values if row[index]) for row in matrix]
        records[f"{side}_{field}"] = FieldRecord(kind="category", origin={"column": field})
    return SideTable(pd.DataFrame(columns, dtype=object), records)


def download_coat(url: str = COAT_URL) -> Source:
    if not url.startswith(("http://", "https://")):
        raise DataError(f"'{url}' is not a web address. For a local copy, leave out --download.")
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            content = response.read(_MOST_BYTES + 1)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise DataError(f"Cannot download {url}: {error}. {_BY_HAND}") from error
    if len(content) > _MOST_BYTES:
        raise DataError(f"{url} is larger than {_MOST_BYTES:,} bytes, so it is not Coat. {_BY_HAND}")
    archive = in_memory(url, content)
    files = find_coat(archive)
    for name in MATRICES:
        found = files[name].head(-1).replace(b"\r\n", b"\n") if name in files else b""
        if hashlib.sha256(found).hexdigest() != COAT_SHA256[name]:
            raise DataError(f"{name} from {url} does not match Coat's checksum, so it was not used. {_BY_HAND}")
    return archive
