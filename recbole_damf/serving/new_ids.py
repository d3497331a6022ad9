"""Users and items that arrive after training, with first ratings or with features."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from recbole_damf.errors import DataError, SettingsError
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.tables.reader import TableInput
from recbole_damf.io.tables.side_tables import read_features
from recbole_damf.model.feature_map import effects_of
from recbole_damf.model.predictor import UNKNOWN
from recbole_damf.serving.ids import Ids
from recbole_damf.serving.learning import News, learnt_table, ratings_of, read_new_ratings
from recbole_damf.serving.loaded_model import LoadedModel

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Described:
    """The ids in a table of features, and what the features add to the bias and the factors of each."""

    ids: list[str]
    effects: Tensor
    titles: list[str] | None


@dataclass(frozen=True)
class Side:
    """Some users, or items, of which the model need not know all."""

    ids: Ids
    # Each one's row in the model, or `UNKNOWN`.
    rows: np.ndarray
    table: Tensor
    # What features add to the table.
    effects: Tensor
    has_ratings: np.ndarray

    @classmethod
    def of(
        cls, model: LoadedModel, ids: Ids, rows: np.ndarray, counts: np.ndarray, described: Described | None
    ) -> "Side":
        """New features take the place of earlier ones. A row that was fitted to ratings stays as it is."""
        table, effects = model.predictor.table(ids.side, torch.from_numpy(rows)), _stored_effects(model, ids.side, rows)
        if described:
            places = ids.rows(described.ids)
            is_free = counts[places] == 0
            if not is_free.all():
                logger.info(
                    "%d %s(s) with features have training ratings, and keep their rows.", (~is_free).sum(), ids.side
                )
            table[places[is_free]] += described.effects[is_free] - effects[places[is_free]]
            effects[places] = described.effects
        return cls(ids, rows, table, effects, counts > 0)

    @classmethod
    def grown(
        cls, model: LoadedModel, known: Ids, counts: np.ndarray, names: Sequence[str], described: Described | None
    ) -> "Side":
        """All that the model knows, followed by those that are new among the `names` and the `described`."""
        new = [name for name in dict.fromkeys([*names, *(described.ids if described else ())]) if name not in known]
        titles = None if known.titles is None else [*known.titles, *[""] * len(new)]
        ids = Ids(known.side, [*known.names, *new], titles)
        if described and described.titles:
            ids = ids.with_titles(described.ids, described.titles)
        rows = np.append(np.arange(len(known)), np.full(len(new), UNKNOWN))
        return cls.of(model, ids, rows, np.pad(counts, (0, len(new))), described)

    @property
    def has_features(self) -> np.ndarray:
        # A row that no rating has touched holds all that is known of its id, also from a backbone's content.
        return np.where(self.has_ratings, self.effects.numpy().any(axis=1), self.table.numpy().any(axis=1))


def with_new_ids(
    model: LoadedModel,
    reading: Reading,
    others: Iterable[str] = (),
    ratings: TableInput | None = None,
    user_features: TableInput | None = None,
    item_features: TableInput | None = None,
) -> LoadedModel:
    """The model with the items of `item_features` too, and with users who have learnt `ratings`.

    If a table brings users, it serves those, followed by those of `others` that it knows. Its other users are left
    out, so that the cost does not grow with their number.
    """
    trained = model
    if item_features is not None:
        items = Side.grown(model, model.items, model.item_counts, (), describe(model, "item", item_features, reading))
        model = replace(
            model,
            predictor=model.predictor.for_items(items.table),
            items=items.ids,
            rated=replace(model.rated, n_items=len(items.ids)),
            item_counts=np.pad(model.item_counts, (0, len(items.ids) - len(model.items))),
        )
    if ratings is None and user_features is None:
        return model
    frame = None if ratings is None else read_new_ratings(model, ratings, reading, model.rated.times is not None)
    raters = [] if frame is None else frame["user_id"].astype(object).unique().tolist()
    model.users.warn_of_lookalikes(raters)
    described = describe(model, "user", user_features, reading)
    known_others = (name for name in others if name in model.users)
    ids = Ids("user", list(dict.fromkeys([*raters, *(described.ids if described else ()), *known_others])))
    rows = model.users.rows(ids.names.tolist(), on_unknown=None)
    rated = model.rated.of_users(rows)
    users = Side.of(model, ids, rows, rated.user_counts(), described)
    table = users.table
    if frame is not None:
        rated_items = model.items.rows_in(frame, "have ratings that cannot be used")
        if (rated_items == UNKNOWN).all():
            raise DataError(f"The model knows none of the rated items. Its ids look like {model.items.names[0]!r}.")
        news = News.among(ratings_of(frame, ids.rows_in(frame), rated_items)[rated_items != UNKNOWN], rated)
        earlier = rated.training_pattern()
        table = learnt_table(trained, "user", table, users.has_features, earlier, news, model.item_table)
        rated = rated.with_ratings(news.ratings)
    predictor = model.predictor.for_users(torch.from_numpy(rows), table)
    if predictor.choice is not None:
        predictor.choice = predictor.choice.for_users(rated.training_ratings(), len(ids))
    return replace(model, predictor=predictor, users=ids, rated=rated)


def _stored_effects(model: LoadedModel, side: str, rows: np.ndarray) -> Tensor:
    if side not in model.stored.feature_maps:
        return torch.zeros(len(rows), 1 + model.predictor.item_factors.shape[1])
    return model.stored.feature_maps[side].effects[rows] * torch.from_numpy(rows != UNKNOWN)[:, None]


def describe(model: LoadedModel, side: str, table: TableInput | None, reading: Reading) -> Described | None:
    if table is None:
        return None
    stored = model.stored.feature_maps.get(side)
    if stored is None:
        old = " and records how, which models begun with release 0.2 do not" * bool(
            model.stored.settings.get("features")
        )
        raise SettingsError(
            f"--{side}-features needs a model that has learnt from {side} features{old}. "
            f"Train anew with --features=true, on a dataset converted with --{side}s."
        )
    if not stored.weights.any():
        logger.warning("The model ignores all its %s features, so it predicts every new %s alike.", side, side)
    known = model.users if side == "user" else model.items
    later = read_features(table, reading, side, stored.encodings, known.as_set())
    return Described(later.ids, effects_of(later.features, stored.weights), later.titles)
