"""A dataset's `.user` and `.item` files, as features and titles.

They are read here, because RecBole's own reader fills in blanks and takes ids such as `NA` for blanks.
"""

import logging
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from recbole_damf.data.encodings import Origin, fit_numbers, fit_tokens
from recbole_damf.data.features import MOST_CATEGORIES_IN_FORMAT_1, Feature
from recbole_damf.datasets.folder import read_record
from recbole_damf.errors import DataError
from recbole_damf.io.atomic_reader import AtomicFile
from recbole_damf.io.tables import column_names, fields
from recbole_damf.io.tables.field_values import Column, as_vectors
from recbole_damf.io.tables.fields import Field
from recbole_damf.io.tables.side_tables import TITLE, FieldRecord
from recbole_damf.model.upgrades import OLD_FEATURE_RULES

from recbole.config import Config

SIDES = ("user", "item")
# The settings that say where the side files are, and how to read them.
READING_KEYS = {
    *("data_path", "field_separator", "seq_separator", "encoding", "load_col", "unload_col", "unused_col"),
    *("USER_ID_FIELD", "ITEM_ID_FIELD", "RATING_FIELD"),
}
_BLANK_NUMBERS = ("", "na", "n/a", "nan", "null", "none")

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class SideFile:
    """The cells of a side file as text, indexed by id."""

    path: Path
    cells: pd.DataFrame
    types: dict[str, str]
    list_separator: str
    # What `convert` decided about each field. Empty for a dataset from elsewhere, and None for one of format 1.
    records: Mapping[str, FieldRecord] | None

    def titles(self, ids: Sequence[str]) -> list[str] | None:
        """The title of each id, or None if the file has no titles."""
        name = self._title_field()
        return None if name is None else self.cells[name].reindex(ids, fill_value="").tolist()

    def features(
        self, names: Sequence[str], ids: Sequence[str], rated: Collection[str]
    ) -> tuple[list[Feature], dict[str, str]]:
        """The features that these fields give, with a row for each id, and why any other field gives none."""
        features, unused = [], {}
        for name in names:
            found = self._feature_of_format_1(name, ids) if self.records is None else self._feature(name, ids, rated)
            if isinstance(found, str):
                unused[name] = found
            else:
                features.append(found)
        return features, unused

    def _title_field(self) -> str | None:
        if self.path.suffix != ".item":
            return None
        names = list(self.cells)
        titles = [names[index] for index in column_names.title_columns(names)]
        return next((name for name in titles if name not in (self.records or {}) or name == TITLE), None)

    def _feature(self, name: str, ids: Sequence[str], rated: Collection[str]) -> Feature | str:
        """The field as a feature, or the reason why it is none."""
        record = (self.records or {}).get(name)
        if name == self._title_field():
            return "a title or free text"
        if record and record["kind"] == "ignore":
            return record.get("reason", "ignored")
        field = self._field(name, is_code=not record and column_names.names_a_code(name))
        if record:
            field = replace(field, origin=record["origin"])
        elif reason := fields.why_no_feature(field):
            return reason
        # Other datasets are fitted to all their rows, as in release 0.2, whose checkpoints hold a hash of the result.
        encoding = fields.fit(field, rated if record else ())
        return fields.encode(field, encoding, ids) if encoding else fields.NO_CONTRAST

    def _feature_of_format_1(self, name: str, ids: Sequence[str]) -> Feature | str:
        """By the rules of release 0.2, since checkpoints hold a hash of the features that they were trained on."""
        if column_names.names_text(name):
            return "a title or free text"
        if self.types[name] == "float_seq":
            return "a list of numbers"
        field = self._field(name, is_code=column_names.words(name)[-1:] == ["id"])
        if field.kind == "number":
            reason, encoding = fields.why_no_feature(field), fit_numbers(name, field.numbers(ids)[:, 0], linear=True)
        else:
            reason = fields.IDS_OR_TEXT if fields.like_ids_or_text(field.tokens(ids)) else None
            encoding = fit_tokens(name, field.tokens(ids), MOST_CATEGORIES_IN_FORMAT_1)
        encoding["kind"], encoding["origin"] = field.kind, field.origin
        return reason or (fields.encode(field, encoding, ids) if encoding["means"] else fields.NO_CONTRAST)

    def _field(self, name: str, is_code: bool) -> Field:
        """With `is_code`, numbers are categories: the size of a brand's number means nothing."""
        kind, cells = fields.KIND_OF_TYPE[self.types[name]], self.cells[name]
        origin = Origin(column=name, id_column=str(cells.index.name))
        if kind == "list":
            origin["separator"] = self.list_separator
            cells = cells.map(lambda cell: tuple(filter(None, cell.split(self.list_separator))))
        elif kind == "vector":
            cells = self._vectors(name, cells)
        elif kind == "number" and is_code:
            kind = "category"
        elif kind == "number":
            cells = pd.Series(self._numbers(name, cells), cells.index)
        return Field(name, kind, cells, origin)

    def _vectors(self, name: str, cells: pd.Series) -> pd.Series:
        spaced = cells if self.list_separator == " " else cells.str.replace(self.list_separator, " ")
        vectors = fields.of_one_length(as_vectors(Column(name, spaced))).set_axis(cells.index)
        if n_lost := int(((vectors.map(len) == 0) & (cells.str.strip() != "")).sum()):
            logger.warning(
                "%s: %d cell(s) of %s are not vectors of the usual length, and count as blank.", self.path, n_lost, name
            )
        return vectors

    def _numbers(self, name: str, cells: pd.Series) -> np.ndarray:
        numbers = pd.to_numeric(cells, errors="coerce")
        unread = cells[numbers.isna() & ~cells.str.strip().str.lower().isin(_BLANK_NUMBERS)]
        if len(unread):
            raise DataError(
                f"{self.path}: the {name} of '{unread.index[0]}' is '{unread.iloc[0]}', which is not a number. "
                f"Correct it, leave it blank, or declare the field as {name}:token."
            )
        return numbers.to_numpy(dtype=np.float64)


def read_side_file(config: Config, side: str) -> SideFile | None:
    """The dataset's `.user` or `.item` file, if it has one."""
    path = Path(config["data_path"]) / f"{config['dataset']}.{side}"
    if not path.is_file():
        return None
    file = AtomicFile(path, config["field_separator"], config["encoding"])
    id_field = config[f"{side.upper()}_ID_FIELD"]
    if id_field not in file.types:
        raise DataError(f"{path} has no column `{id_field}`. Add it, or set {side.upper()}_ID_FIELD.")
    cells = file.read_as_text()
    # RecBole keeps the first row of an id too.
    cells = cells[cells[id_field] != ""].drop_duplicates(id_field)
    record = read_record(path.parent, config["dataset"]) or {}
    has_old_rules = record.get("format_version") == 1 or config[OLD_FEATURE_RULES]
    records = None if has_old_rules else record.get("fields", {}).get(side, {})
    return SideFile(path, cells.set_index(id_field), file.types, config["seq_separator"], records)


def wanted_fields(config: Config, side: str, table: SideFile) -> list[str]:
    """The fields that `load_col` and `unload_col` allow. A `load_col` that names neither side allows all."""
    load_col = config["load_col"] or {}
    wanted = load_col.get(side, ()) if load_col.keys() & set(SIDES) else "*"
    unwanted = (config["unload_col"] or {}).get(side, ()), (config["unused_col"] or {}).get(side, ())
    allowed = [name for name in table.cells if wanted == "*" or name in wanted]
    return [name for name in allowed if not any(name in names for names in unwanted)]


def choose_features(
    config: Config, tables: dict[str, SideFile], ids: dict[str, list[str]], rated: dict[str, list[str]]
) -> dict[str, list[Feature]]:
    """The features of each side, for `features: true`, with a row for each of `ids`. Logs which fields are used."""
    features, reports = {}, []
    for side, table in tables.items():
        features[side], unused = table.features(wanted_fields(config, side, table), ids[side], rated[side])
        report = f"{table.path.name}: {', '.join(each.name for each in features[side]) or 'none'}."
        if unused:
            report += " Not used: " + ", ".join(f"{name} ({reason})" for name, reason in unused.items()) + "."
        if not table.cells.index.isin(ids[side]).any():
            report += f" None of its ids is among the {side}s."
        reports.append(report)
    if not any(features.values()):
        name = config["dataset"]
        found = "Features from " + " From ".join(reports) if reports else f"It has no {name}.user or {name}.item."
        raise DataError(
            f"features: true needs a field of categories or numbers, and {name} has none. {found} Check load_col, "
            "add side tables with `recbole-damf convert table LOG --items FILE --users FILE`, or remove `features`."
        )
    for report in reports:
        logger.info("Features from %s", report)
    return features


def features_by_old_rules(config: Config, ids: Mapping[str, Sequence[str]]) -> dict[str, list[Feature]]:
    """What release 0.2 made of the side files, with a row for each of `ids`."""
    features = {}
    for side in SIDES:
        if table := read_side_file(config, side):
            features[side] = replace(table, records=None).features(wanted_fields(config, side, table), ids[side], ())[0]
    return features


def has_usable_field(config: Config) -> bool:
    """Whether any side file has a field that makes a feature. A file that cannot be read has none."""
    for side in SIDES:
        with suppress(DataError):
            table = read_side_file(config, side)
            if table and table.features(wanted_fields(config, side, table), list(table.cells.index), ())[0]:
                return True
    return False
