"""The Python face of a trained model."""

import logging
from collections.abc import Iterator
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Unpack

import pandas as pd
import torch

from recbole_damf.io.reading_options import Reading
from recbole_damf.io.table_output import check_suffix
from recbole_damf.io.tables.reader import TableInput, read_pairs
from recbole_damf.model.model_file import ModelFile
from recbole_damf.serving import lists
from recbole_damf.serving.ids import IdsInput
from recbole_damf.serving.inputs import check_not_swapped
from recbole_damf.serving.list_options import RecommendOptions, warn_of_unused_reading
from recbole_damf.serving.loaded_model import LoadedModel
from recbole_damf.serving.new_ids import with_new_ids
from recbole_damf.serving.update import Update, updated
from recbole_damf.validation import taking_options

logger = logging.getLogger(__name__)


class Recommender:
    """A trained model. Get one from `load_model`.

    Ids are text. An unknown user or item has no factors and no bias of its own, and is reported in the log.
    A table is a DataFrame, or the path of any file that `convert_table` reads. The arguments from `user_column` on
    say how to read it. Unless they are given, `transform`, `missing_value`, `duplicates` and `skip_bad_rows` are those
    that the log was converted with.

    >>> model = load_model("model.pth").update("this_week.csv")
    >>> model.recommend("368", k=3, explain=True)["rank"].tolist()
    [1, 2, 3]
    >>> model.save("updated.pth")
    """

    def __init__(self, stored: ModelFile) -> None:
        self._loaded = LoadedModel.of(stored)
        self.model, self.settings, self.uses_mcar = stored.model, stored.settings, stored.uses_mcar
        self.last_update: Update | None = None

    @cached_property
    def user_ids(self) -> pd.Index:
        return pd.Index(self._loaded.users.names, dtype=object)

    @cached_property
    def item_ids(self) -> pd.Index:
        return pd.Index(self._loaded.items.names, dtype=object)

    @taking_options
    def predict(
        self,
        pairs: TableInput,
        ratings: TableInput | None = None,
        *,
        user_features: TableInput | None = None,
        item_features: TableInput | None = None,
        **reading: Unpack[Reading],
    ) -> pd.DataFrame:
        """`user_id`, `item_id` and `prediction` for each row of a table, in its order.

        Args:
            pairs: A table of users and items.
            ratings: A table of new ratings, which their users learn for this call.
            user_features: A table of new users' features, with the columns of the one that was trained on.
            item_features: The same for new items.
        """
        model = self._loaded
        tables = {"ratings": ratings, "user_features": user_features, "item_features": item_features}
        warn_of_unused_reading(reading, pairs=pairs, **tables)
        table = read_pairs(pairs, reading, model.stored.reading)
        model = with_new_ids(model, reading, table["user_id"].cat.categories, **tables)
        check_not_swapped(table, model)
        users, items = (torch.from_numpy(ids.rows_in(table)) for ids in (model.users, model.items))
        result = table.astype(object).assign(prediction=model.predictor(users, items).numpy())
        if isinstance(pairs, pd.DataFrame) and len(pairs) == len(result) and not any(pairs.index.names):
            result.index = pairs.index
        return result

    @taking_options
    def recommend(
        self,
        users: IdsInput | None = None,
        k: int = 10,
        *,
        candidates: IdsInput | TableInput | None = None,
        exclude: IdsInput | TableInput | None = None,
        ratings: TableInput | None = None,
        user_features: TableInput | None = None,
        item_features: TableInput | None = None,
        **options: Unpack[RecommendOptions],
    ) -> pd.DataFrame:
        """`user_id`, `rank`, `item_id`, `score` and any `title` of each user's best items.

        A model with a choice model gives the predicted rating too, as `prediction`.

        Args:
            users: An id, several ids, or a DataFrame with a `user_id` column. Unset: the users in `ratings`
                and `user_features`, or else those in `candidates`, or else all.
            k: The length of each list.
            candidates: A list or table of the items to choose among, or a table of users and the items for each.
            exclude: The same for items to leave out.
            ratings: A table of new ratings, which their users learn for this call.
            user_features: A table of new users' features, with the columns of the one that was trained on.
            item_features: The same for new items.
        """
        tables = {"ratings": ratings, "user_features": user_features, "item_features": item_features}
        blocks = lists.recommend(self._loaded, users, k, options, candidates, exclude, **tables)
        return pd.concat(map(_frame, blocks), ignore_index=True)

    @taking_options
    def recommend_in_blocks(
        self,
        users: IdsInput | None = None,
        k: int = 10,
        *,
        candidates: IdsInput | TableInput | None = None,
        exclude: IdsInput | TableInput | None = None,
        ratings: TableInput | None = None,
        user_features: TableInput | None = None,
        item_features: TableInput | None = None,
        **options: Unpack[RecommendOptions],
    ) -> Iterator[pd.DataFrame]:
        """The rows of `recommend`, a bounded number of users at a time. It takes the same arguments.

        Args:
            users: As in `recommend`, as are the next six.
        """
        tables = {"ratings": ratings, "user_features": user_features, "item_features": item_features}
        return map(_frame, lists.recommend(self._loaded, users, k, options, candidates, exclude, **tables))

    @taking_options
    def update(
        self,
        ratings: TableInput,
        *,
        user_features: TableInput | None = None,
        item_features: TableInput | None = None,
        **reading: Unpack[Reading],
    ) -> "Recommender":
        """A new model that has also learnt these ratings. Its `last_update` says how. This one stays as it is.

        Args:
            ratings: Of any users and items, new or known. Those that the model has learnt already are passed over.
            user_features: A table of new users' features, with the columns of the one that was trained on.
            item_features: The same for new items.
        """
        warn_of_unused_reading(reading, ratings=ratings, user_features=user_features, item_features=item_features)
        stored, report = updated(self._loaded, ratings, user_features, item_features, reading)
        if report.is_retraining_due:
            logger.warning("Over a fifth of the model's ratings came by updates. Train anew on the whole log.")
        model = Recommender(stored)
        model.last_update = report
        return model

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model file. If that fails, any earlier file of this name is left whole.

        Args:
            path: The file, such as `model.pth`.
        """
        check_suffix(Path(path), "A model file", [".pth", ".pt"])
        self._loaded.stored.save(Path(path))

    def similar(self, item: str | int, k: int = 10, min_ratings: int = 0) -> pd.DataFrame:
        """`rank`, `item_id`, `similarity` and any `title` of the items that the same users like.

        Args:
            item: An item's id or title.
            k: The length of the list.
            min_ratings: The fewest training ratings that a listed item must have.
        """
        return _frame(lists.similar(self._loaded, item, k=k, min_ratings=min_ratings))


def load_model(path: str | PathLike[str]) -> Recommender:
    """Open a model file. It needs no dataset, and runs no code from the file.

    >>> load_model("model.pth").predict("answers.csv").columns.tolist()
    ['user_id', 'item_id', 'prediction']

    Args:
        path: A `.pth` file that `train`, `update` or `calibrate` wrote.
    """
    return Recommender(ModelFile.load(Path(path)))


def _frame(columns: lists.Columns) -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(values, dtype=values.dtype) for name, values in columns.items()})
