"""Users and items that arrive after training, with first ratings or with features."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from recbole_damf.data.ratings import Ratings
from recbole_damf.errors import DataError, SettingsError
from recbole_damf.io.options import Reading
from recbole_damf.io.tables.reader import TableInput, read_ratings
from recbole_damf.io.tables.side_tables import read_features
from recbole_damf.model.feature_map import effects_of
from recbole_damf.model.pair_predictor import PairPredictor
from recbole_damf.model.predictor import UNKNOWN
from recbole_damf.model.rated_items import RatedItems
from recbole_damf.serving.ids import Ids, some_of
from recbole_damf.serving.inputs import check_not_swapped, check_on_scale
from recbole_damf.serving.loaded_model import LoadedModel

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Described:
    """The ids in a table of features, and what the features add to the bias and the factors of each."""

    ids: list[str]
    effects: Tensor
    titles: list[str] | None


def with_new_ids(
    model: LoadedModel,
    reading: Reading,
    others: Iterable[str] = (),
    ratings: TableInput | None = None,
    user_features: TableInput | None = None,
    item_features: TableInput | None = None,
) -> LoadedModel:
    """The model with the items of `item_features` too.

    If a table brings users, it serves those, followed by those of `others` that it knows. Its other users are left
    out, so that the cost does not grow with their number.
    """
    trained = model
    if item_features is not None:
        model = _with_items(model, _read_features(model, "item", item_features, reading))
    if ratings is None and user_features is None:
        return model
    raters, given = ([], Ratings(*np.zeros((3, 0)))) if ratings is None else _read_ratings(model, ratings, reading)
    described = None if user_features is None else _read_features(model, "user", user_features, reading)
    known_others = (name for name in others if name in model.users)
    users = Ids("user", list(dict.fromkeys([*raters, *(described.ids if described else ()), *known_others])))
    rows = model.users.rows(users.names.tolist(), on_unknown=None)

    known_places = np.flatnonzero(rows != UNKNOWN)
    places, items, was_trained_on = model.rated.of_users(rows[known_places])
    earlier = Ratings(known_places[places], items, np.zeros(len(items)))
    has_ratings = np.bincount(earlier.users[was_trained_on], minlength=len(users)) > 0
    if again := users.names[np.flatnonzero(has_ratings[: len(raters)])].tolist():
        logger.warning(
            "%d user(s) are in the model already, and the given ratings take the place of their earlier ones: %s",
            *(len(again), some_of(again)),
        )

    table, effects = model.predictor.table("user", torch.from_numpy(rows)), _stored_effects(model, "user", rows)
    if described:
        _describe_(table, effects, has_ratings, users, described)
    if raters:
        # A row that no rating has touched holds all that is known beforehand, also from a backbone's content.
        beforehand = effects.where(torch.from_numpy(has_ratings)[:, None], table)[: len(raters)]
        table[: len(raters)] = _fitted_rows(trained, model, given, beforehand.numpy())
    predictor = model.predictor.for_users(torch.from_numpy(rows), table)

    history = Ratings.joined([given, earlier[was_trained_on & (earlier.users >= len(raters))]])
    rated = RatedItems.of(history, [earlier], len(users), len(model.items))
    if predictor.choice is not None:
        predictor.choice = predictor.choice.for_users(history, len(users))
    return replace(model, predictor=predictor, users=users, rated=rated)


def _with_items(model: LoadedModel, described: _Described) -> LoadedModel:
    new = [place for place, name in enumerate(described.ids) if name not in model.items]
    titles = None
    if model.items.titles is not None:
        titles = [*model.items.titles, *(described.titles[place] if described.titles else "" for place in new)]
    items = Ids("item", [*model.items.names, *(described.ids[place] for place in new)], titles)
    rows = np.append(np.arange(len(model.items)), np.full(len(new), UNKNOWN))
    table, counts = model.predictor.table("item", torch.from_numpy(rows)), np.pad(model.item_counts, (0, len(new)))
    _describe_(table, _stored_effects(model, "item", rows), counts > 0, items, described)
    rated = replace(model.rated, n_items=len(items))
    return replace(model, predictor=model.predictor.for_items(table), items=items, rated=rated, item_counts=counts)


def _describe_(table: Tensor, effects: Tensor, has_ratings: np.ndarray, ids: Ids, described: _Described) -> None:
    """Put the new effects in place of the earlier ones. A row that was fitted to ratings stays as it is."""
    places = ids.rows(described.ids)
    is_free = ~has_ratings[places]
    if not is_free.all():
        logger.info("%d %s(s) with features have training ratings, and keep their rows.", (~is_free).sum(), ids.side)
    table[places[is_free]] += described.effects[is_free] - effects[places[is_free]]
    effects[places] = described.effects


def _stored_effects(model: LoadedModel, side: str, rows: np.ndarray) -> Tensor:
    if side not in model.stored.feature_maps:
        return torch.zeros(len(rows), 1 + model.predictor.item_factors.shape[1])
    return model.stored.feature_maps[side].effects[rows] * torch.from_numpy(rows != UNKNOWN)[:, None]


def _fitted_rows(trained: LoadedModel, served: LoadedModel, ratings: Ratings, beforehand: np.ndarray) -> Tensor:
    """Features leave less of a row to the ratings, so users who have some get another prior than those without."""
    rows, has_features = np.zeros_like(beforehand), beforehand.any(axis=1)
    for with_features in np.unique(has_features):
        prior = trained.row_prior_given_features if with_features else trained.row_prior
        if served is not trained:
            prior = prior.for_items_of(served.predictor)
        is_chosen = has_features == with_features
        own = ratings[is_chosen[ratings.users]]
        rows[is_chosen] = prior.rows_for(replace(own, users=is_chosen.cumsum()[own.users] - 1), beforehand[is_chosen])
    return torch.from_numpy(rows)


def _read_features(model: LoadedModel, side: str, table: TableInput, reading: Reading) -> _Described:
    stored = model.stored.feature_maps.get(side)
    if stored is None:
        raise SettingsError(
            f"--{side}-features needs a model that has learnt from {side} features and records how, which models "
            f"begun with release 0.2 do not. Train anew with --features=true, on a dataset converted with --{side}s."
        )
    if not stored.weights.any():
        logger.warning("The model ignores all its %s features, so it predicts every new %s alike.", side, side)
    known = model.users if side == "user" else model.items
    later = read_features(table, reading, side, stored.encodings, known.as_set())
    return _Described(later.ids, effects_of(later.features, stored.weights), later.titles)


def _read_ratings(model: LoadedModel, ratings: TableInput, reading: Reading) -> tuple[list[str], Ratings]:
    """The table's users, and their ratings with the users numbered in that order."""
    if isinstance(model.predictor, PairPredictor):
        raise SettingsError(
            f"New users' ratings cannot be added to the backbone {model.predictor.spec.backbone}, which has no factors "
            "to fit for them. Train anew with their ratings, or use the backbone MF or LightGCN."
        )
    table = read_ratings(ratings, reading, model.stored.reading)
    check_not_swapped(table, model)
    check_on_scale(table["rating"].to_numpy(), model.stored)
    items = model.items.rows_in(table, "have ratings that cannot be used")
    if (items == UNKNOWN).all():
        raise DataError(f"The model knows none of the rated items. Its ids look like {model.items.names[0]!r}.")
    users, names = pd.factorize(table["user_id"].astype(object))
    model.users.warn_of_lookalikes(names.tolist())
    return names.tolist(), Ratings(users, items, table["rating"].to_numpy())[items != UNKNOWN]
