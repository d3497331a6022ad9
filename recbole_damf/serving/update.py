"""A trained model learns new ratings, users and items, without its dataset."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from recbole_damf.choice.fit import fit_choice_model
from recbole_damf.choice.model import ChoiceModel
from recbole_damf.data.ratings import TrainingData
from recbole_damf.digits import shown
from recbole_damf.errors import DataError
from recbole_damf.io.options import Reading
from recbole_damf.io.tables.reader import TableInput
from recbole_damf.model.model_file import ModelFile
from recbole_damf.model.predictor import Predictor
from recbole_damf.model.rated_items import RatedItems
from recbole_damf.model.residuals import error_on_the_log
from recbole_damf.serving.learning import News, learnt_table, ratings_of, read_new_ratings
from recbole_damf.serving.loaded_model import LoadedModel
from recbole_damf.serving.new_ids import Side, describe

# Steps move rows within the space that training found. It is tested up to this share of new ratings.
_MOST_NEW = 0.2
_GROWTH_BETWEEN_CHOICE_FITS = 0.02

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Update:
    """What an update did.

    Attributes:
        added: The ratings of pairs that the model had not learnt.
        changed: Those that replaced another rating.
        unchanged: Those that it knew already.
        new_users: The users that it did not have.
        new_items: The same for items.
        mse_before: Its uncalibrated error on the added ratings, before it learnt them. None if there are none.
        mse_at_training: Its error on validation ratings when it was trained, if the file records that.
        share_since_training: The share of all its ratings that came by updates.
    """

    added: int
    changed: int
    unchanged: int
    new_users: int
    new_items: int
    mse_before: float | None
    mse_at_training: float | None
    share_since_training: float

    @property
    def is_retraining_due(self) -> bool:
        return self.share_since_training > _MOST_NEW

    def __str__(self) -> str:
        lines = [
            f"Learnt {self.added:,} new and {self.changed:,} changed rating(s); {self.unchanged:,} were known. "
            f"Added {self.new_users:,} user(s) and {self.new_items:,} item(s)."
        ]
        if self.mse_before is not None:
            then = "not recorded" if self.mse_at_training is None else shown(self.mse_at_training, 3)
            lines.append(
                f"MSE on the new ratings before learning them: {shown(self.mse_before, 3)}. At training: {then}."
            )
        due = ", so it is time to train anew" if self.is_retraining_due else ""
        return "\n".join([*lines, f"{self.share_since_training:.0%} of the model's ratings came after training{due}."])


def updated(
    model: LoadedModel,
    ratings: TableInput,
    user_features: TableInput | None,
    item_features: TableInput | None,
    reading: Reading,
) -> tuple[ModelFile, Update]:
    """It changes nothing of `model`."""
    frame, stored = read_new_ratings(model, ratings, reading), model.stored
    sides = (model.users, model.rated.user_counts(), user_features), (model.items, model.item_counts, item_features)
    users, items = (
        Side.grown(
            model,
            known,
            counts,
            frame[f"{known.side}_id"].astype(object).unique(),
            describe(model, known.side, features, reading),
        )
        for known, counts, features in sides
    )
    _check_meets(model, frame, users, items)
    rated = model.rated.grown(len(users.ids), len(items.ids))
    news = News.among(ratings_of(frame, users.ids.rows_in(frame), items.ids.rows_in(frame)), rated)
    before = model.predictor.for_items(items.table).for_users(torch.from_numpy(users.rows), users.table)
    after, rated_after = _learnt(model, before, users, items, rated, news), rated.with_ratings(news.ratings)
    counts = stored.added_ratings or 0, (stored.added_ratings or 0) + len(news.ratings)
    if before.choice is not None:
        after.choice = _choice_after(before.choice, rated, rated_after, news, counts)

    added = news.ratings[np.isnan(news.replaced)]
    effects = {"user": users.effects, "item": items.effects}
    result = replace(
        stored.with_predictor(after, rated_after),
        user_ids=users.ids.names.tolist(),
        item_ids=items.ids.names.tolist(),
        item_titles=None if items.ids.titles is None else items.ids.titles.tolist(),
        feature_maps={side: replace(each, effects=effects[side]) for side, each in stored.feature_maps.items()},
        added_ratings=counts[1],
    )
    return result, Update(
        added=len(added),
        changed=len(news.ratings) - len(added),
        unchanged=len(frame) - len(news.ratings),
        new_users=len(users.ids) - len(model.users),
        new_items=len(items.ids) - len(model.items),
        mse_before=error_on_the_log(before, added) if added else None,
        mse_at_training=stored.residuals.held_out_mse if stored.residuals else None,
        share_since_training=min(1, counts[1] / int(rated_after.trained.sum())),
    )


def _choice_after(
    choice: ChoiceModel, before: RatedItems, after: RatedItems, news: News, added: tuple[int, int]
) -> ChoiceModel:
    """Histories and trends are refreshed each time. Now and then the weights are fitted anew, or new hits would lag."""
    log = after.training_ratings()
    step = max(1, _GROWTH_BETWEEN_CHOICE_FITS * (len(log) - added[1]))
    if added[0] // step == added[1] // step:
        return choice.after(before.training_ratings(), log, news.ratings, after.n_users)
    anew = fit_choice_model(TrainingData(after.n_users, after.n_items, log), choice, choice.follows_time)
    # A file of release 0.3 lacks the ratings' values.
    return replace(anew, mean_rating=choice.mean_rating)


def _check_meets(model: LoadedModel, frame: pd.DataFrame, users: Side, items: Side) -> None:
    """Every id may be new, so ids in another spelling, or swapped numbers, would be learnt without a word."""
    for known, side in ((model.users, users), (model.items, items)):
        known.warn_of_lookalikes(side.ids.names[len(known) :].tolist())
    if all(
        (side.ids.rows_in(frame) >= len(known)).all() for known, side in ((model.users, users), (model.items, items))
    ):
        logger.warning(
            "The model knows none of these users and items. Its ids look like %r and %r.",
            model.users.names[0],
            model.items.names[0],
        )
    swapped = frame.rename(columns={"user_id": "item_id", "item_id": "user_id"})
    other_way = _share_trained_on(model, swapped)
    if len(frame) >= 20 and other_way > 0.4 and other_way > _share_trained_on(model, frame) + 0.4:
        raise DataError(
            f"With users and items the other way round, the model knows {other_way:.0%} of these pairs, so the columns "
            "are swapped. Name them with --user-column and --item-column."
        )


def _share_trained_on(model: LoadedModel, frame: pd.DataFrame) -> float:
    pairs = ratings_of(frame, model.users.rows_in(frame, None), model.items.rows_in(frame, None))
    return model.rated.trained_values(pairs[(pairs.users >= 0) & (pairs.items >= 0)])[0].sum() / len(pairs)


def _learnt(
    model: LoadedModel, before: Predictor, users: Side, items: Side, rated: RatedItems, news: News
) -> Predictor:
    """The users learn, and then the items. Whoever rated a new item learns again, from its row as it now is."""
    by_user, of_new_items = rated.training_pattern(), ~items.has_ratings[news.ratings.items]
    user_table = learnt_table(model, "user", users.table, users.has_features, by_user, news, items.table)
    item_table = learnt_table(model, "item", items.table, items.has_features, by_user.T.tocsr(), news, user_table)
    again = np.unique(news.ratings.users[of_new_items])
    theirs = news[np.isin(news.ratings.users, again)]
    user_table[again] = learnt_table(model, "user", users.table, users.has_features, by_user, theirs, item_table)[again]
    tables = {"user": user_table, "item": item_table}
    parts = {
        f"{side}_{name}": table[:, columns].clone()
        for side, table in tables.items()
        for name, columns in (("bias", 0), ("factors", slice(1, None)))
    }
    return before.with_tensors(**parts)
