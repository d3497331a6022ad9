"""The tables that a trained model is given: reading pairs and candidates, and checking any of them."""

import logging
import warnings
from os import PathLike
from typing import NamedTuple

import numpy as np
import pandas as pd

from recbole_damf.data.ratings import Ratings
from recbole_damf.errors import DataError
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.tables.candidates import read_candidates
from recbole_damf.io.tables.grids import EmptyTableError
from recbole_damf.io.tables.reader import TableInput
from recbole_damf.io.tables.sources import Source
from recbole_damf.model.model_file import ModelFile
from recbole_damf.model.predictor import UNKNOWN
from recbole_damf.model.rated_items import RatedItems
from recbole_damf.serving.ids import Ids, IdsInput, as_ids
from recbole_damf.serving.loaded_model import LoadedModel

_FEWEST_ROWS = 20
# In standard errors of a correlation.
_CLEAR_GAIN = 3

logger = logging.getLogger(__name__)


def check_not_swapped(table: pd.DataFrame, model: LoadedModel) -> None:
    def share_known(column: str, ids: Ids) -> float:
        return float(np.mean([name in ids for name in table[column].cat.categories.tolist()]))

    as_read = share_known("user_id", model.users) + share_known("item_id", model.items)
    swapped = share_known("user_id", model.items) + share_known("item_id", model.users)
    if as_read < 0.1 and swapped > 0.9:
        raise DataError(
            "The table's users are this model's items, or the reverse, so its columns are swapped. "
            "Name them with --user-column and --item-column."
        )


def check_pairs_not_swapped(table: pd.DataFrame, model: LoadedModel) -> None:
    """For an update, where any id may be new, and where numbers may be the ids of users and of items alike."""
    swapped = table.rename(columns={"user_id": "item_id", "item_id": "user_id"})
    as_read, other_way = _Match.of(table, model), _Match.of(swapped, model)
    knows_the_pairs = other_way.share_trained_on > as_read.share_trained_on + 0.4
    gain = (other_way.correlation - max(as_read.correlation, 0)) * len(table) ** 0.5
    knows_the_ids = 2 * other_way.new_ids < as_read.new_ids and gain > _CLEAR_GAIN
    if len(table) >= _FEWEST_ROWS and (knows_the_pairs or knows_the_ids):
        raise DataError(
            "With users and items the other way round, these ratings fit the model far better, so the columns look "
            "swapped. Name them with --user-column and --item-column, which also confirms that they are not."
        )
    if not as_read.knows_any:
        logger.warning(
            "The model knows none of these users and items. Its ids look like %r and %r.",
            *(model.users.names[0], model.items.names[0]),
        )


class _Match(NamedTuple):
    """How well a table of ratings fits a model."""

    knows_any: bool
    new_ids: int
    share_trained_on: float
    # Of the ratings with their predictions.
    correlation: float

    @classmethod
    def of(cls, table: pd.DataFrame, model: LoadedModel) -> "_Match":
        users, items = model.users.rows_in(table, None), model.items.rows_in(table, None)
        new_ids = table["user_id"][users == UNKNOWN].nunique() + table["item_id"][items == UNKNOWN].nunique()
        ratings = Ratings(users, items, table["rating"].to_numpy())
        n_trained = model.rated.trained_values(ratings[(users != UNKNOWN) & (items != UNKNOWN)])[0].sum()
        with warnings.catch_warnings(action="ignore"):
            correlation = np.nan_to_num(np.corrcoef(ratings.values, model.predictor.score_of(ratings).numpy())[0, 1])
        return cls(bool((users >= 0).any() or (items >= 0).any()), new_ids, n_trained / len(table), correlation)


def check_on_scale(values: np.ndarray, stored: ModelFile) -> None:
    """A little outside the training ratings' range is a rating that nobody had given yet. Far outside is a mistake."""
    low, high = stored.rating_range
    margin = 0 if stored.predictor.logistic else stored.star
    outside = values[(values < low - margin) | (values > high + margin)]
    if len(outside):
        raise DataError(
            f"{len(outside):,} rating(s), such as {outside[0]:g}, are far off the model's scale of {low:g} to "
            f"{high:g}. Correct them, or name a code for unrated with --missing-value."
        )
    if n_outside := int(((values < low) | (values > high)).sum()):
        logger.warning(
            "%d rating(s) are outside the model's scale of %g to %g, and are used as they are.", n_outside, low, high
        )


def candidates_in(
    candidates: IdsInput | TableInput, items: Ids, reading: Reading
) -> tuple[np.ndarray, list[str] | None]:
    """The rows of the items, and the user whom each is for. With no users, they are for everyone."""
    rows, users = _items_or_pairs(candidates, items, reading, "are no candidates")
    if (rows == UNKNOWN).all():
        raise DataError(f"The model knows none of the candidates. Its items have ids such as {items.names[0]!r}.")
    return rows, users


def exclusions_in(
    exclude: IdsInput | TableInput, users: Ids, model: LoadedModel, reading: Reading
) -> tuple[np.ndarray, RatedItems | None]:
    """Whether each item is left out for everyone, and what is left out for each of these users."""
    items = model.items
    try:
        rows, for_users = _items_or_pairs(exclude, items, reading, "cannot be excluded, and are on no list")
    except EmptyTableError:
        logger.warning("The table of what to exclude has no rows, so nothing is left out.")
        rows, for_users = np.empty(0), None
    if for_users is None:
        return np.isin(np.arange(len(items)), rows), None
    model.users.rows([name for name in dict.fromkeys(for_users) if name not in users], "have pairs to exclude")
    pairs = Ratings(users.rows(for_users, on_unknown=None), rows, np.zeros(len(rows)))
    pairs = pairs[(pairs.users != UNKNOWN) & (rows != UNKNOWN)]
    return np.zeros(len(items), bool), RatedItems.of(pairs, [], len(users), len(items))


def _items_or_pairs(
    given: IdsInput | TableInput, items: Ids, reading: Reading, on_unknown: str
) -> tuple[np.ndarray, list[str] | None]:
    if not isinstance(given, str | PathLike | pd.DataFrame | Source):
        return items.rows(as_ids(given, "item"), on_unknown), None
    table = read_candidates(given, reading)
    return items.rows_in(table, on_unknown), table["user_id"].to_numpy(object).tolist() if "user_id" in table else None
