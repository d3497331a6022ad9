"""Predictions and recommendations from a model file, in the user's own ids."""

import logging
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from recbole_damf.data.options import Reading
from recbole_damf.data.tables.cell_text import cell_text
from recbole_damf.data.tables.reader import TableInput, read_pairs
from recbole_damf.errors import SettingsError
from recbole_damf.progress import progress_bar
from recbole_damf.serving.model_file import ModelFile
from recbole_damf.serving.predictor import UNKNOWN

_SCORES_PER_BLOCK = 2**21

logger = logging.getLogger(__name__)


class Recommender:
    """A trained model. Get one from `load_model`.

    Ids are text. An unknown user or item has no factors and no bias of its own, and is reported in the log.
    """

    def __init__(self, stored: ModelFile) -> None:
        self._stored = stored
        self.model, self.settings, self.uses_mcar = stored.model, stored.settings, stored.uses_mcar
        self.user_ids, self.item_ids = (pd.Index(ids, dtype=object) for ids in (stored.user_ids, stored.item_ids))

    def predict(self, pairs: TableInput, **options: Any) -> pd.DataFrame:
        """`user_id`, `item_id` and `prediction` for each row of a DataFrame or file, in its order.

        `options` are the flags of `recbole-damf predict`, such as `user_column`.
        """
        notes: list[str] = []
        table = read_pairs(pairs, Reading(**options), notes)
        for note in notes:
            logger.info("%s", note)
        columns = {side: table[f"{side}_id"].cat for side in ("user", "item")}
        users, items = (
            torch.from_numpy(_look_up(side, known, column.categories)[column.codes.to_numpy()])
            for (side, column), known in zip(columns.items(), (self.user_ids, self.item_ids), strict=True)
        )
        result = table.astype(object).assign(prediction=self._stored.predictor(users, items).numpy())
        if isinstance(pairs, pd.DataFrame) and len(pairs) == len(result) and not any(pairs.index.names):
            result.index = pairs.index
        return result

    def recommend(self, users: Any = None, k: int = 10) -> pd.DataFrame:
        """`user_id`, `rank`, `item_id` and `score` of each user's best `k` unrated items.

        `users` is an id, several ids or a DataFrame with a `user_id` column; by default, every user.
        """
        return pd.concat(self.recommend_in_blocks(users, k), ignore_index=True)

    def recommend_in_blocks(self, users: Any = None, k: int = 10) -> Iterator[pd.DataFrame]:
        """The rows of `recommend`, a bounded number of users at a time."""
        if not isinstance(k, int | np.integer) or k < 1:
            raise SettingsError(f"k must be a whole number of 1 or more, not {k!r}.")
        names = self.user_ids if users is None else _as_ids(users)
        return self._blocks(names, _look_up("user", self.user_ids, names), min(int(k), len(self.item_ids)))

    def _blocks(self, names: pd.Index, rows: np.ndarray, k: int) -> Iterator[pd.DataFrame]:
        size = max(1, _SCORES_PER_BLOCK // len(self.item_ids))
        with progress_bar("Recommending", len(rows), "users") as bar:
            for start in range(0, max(len(rows), 1), size):
                block = rows[start : start + size]
                scores, items = (part.numpy() for part in _best(self._unrated_scores(block), k))
                user, place = np.nonzero(scores > -np.inf)
                yield pd.DataFrame(
                    {
                        "user_id": names[start + user],
                        "rank": place + 1,
                        "item_id": self.item_ids[items[user, place]],
                        "score": scores[user, place],
                    }
                )
                bar.update(len(block))

    def _unrated_scores(self, rows: np.ndarray) -> Tensor:
        scores = self._stored.predictor.score_all_items(torch.from_numpy(rows))
        known = np.flatnonzero(rows != UNKNOWN)
        rated = self._stored.rated[rows[known]].tocoo()
        scores.numpy()[known[rated.row], rated.col] = -np.inf
        return scores


def load_model(path: str | PathLike[str]) -> Recommender:
    """Open a model file. It needs neither the dataset nor RecBole, and runs no code from the file."""
    return Recommender(ModelFile.load(Path(path)))


def _best(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The head of a stable sort. `topk` orders ties as it likes, so rows with any are sorted whole."""
    values, items = scores.topk(min(k + 1, scores.shape[1]))
    tied = (values[:, 1:] == values[:, :-1]).any(1)
    items[tied] = scores[tied].argsort(descending=True, stable=True)[:, : items.shape[1]]
    return values[:, :k], items[:, :k]


def _as_ids(users: Any) -> pd.Index:
    if isinstance(users, pd.DataFrame):
        if "user_id" not in users:
            raise SettingsError(f"The DataFrame needs a `user_id` column; it has {list(users.columns)}.")
        users = users["user_id"]
    listed = users if isinstance(users, Iterable) and not isinstance(users, str | bytes) else [users]
    return pd.Index(dict.fromkeys(map(cell_text, listed)).keys(), dtype=object)


def _look_up(side: str, known: pd.Index, ids: pd.Index) -> np.ndarray:
    rows = known.get_indexer(ids).astype(np.int64)
    if len(unknown := ids[rows == UNKNOWN]):
        shown = ", ".join(map(repr, unknown[:5])) + (", ..." if len(unknown) > 5 else "")
        logger.warning("%d unknown %s(s) fall back to the biases: %s", len(unknown), side, shown)
    return rows
