"""A trained model learns new ratings, users and items, without its dataset."""

import logging
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from recbole_damf.choice.fit import fit_choice_model
from recbole_damf.choice.model import ChoiceModel
from recbole_damf.data.ratings import Ratings, TrainingData
from recbole_damf.digits import shown
from recbole_damf.errors import DataError
from recbole_damf.io.reading_options import Reading
from recbole_damf.io.tables.ids import as_a_number, respelled
from recbole_damf.io.tables.reader import TableInput
from recbole_damf.io.tables.side_tables import read_features
from recbole_damf.model.model_file import ModelFile
from recbole_damf.model.predictor import Predictor
from recbole_damf.model.rated_items import RatedItems
from recbole_damf.model.residuals import error_on_the_log
from recbole_damf.serving.ids import Ids
from recbole_damf.serving.inputs import check_pairs_not_swapped
from recbole_damf.serving.learning import News, learnt_table, ratings_of, read_new_ratings
from recbole_damf.serving.loaded_model import LoadedModel
from recbole_damf.serving.new_ids import Side, describe

# Steps move rows within the space that training found. It is tested up to this share of new ratings.
_MOST_NEW = 0.2
_GROWTH_BETWEEN_CHOICE_FITS = 0.02
_ENOUGH_RATINGS = 30

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Update:
    """What an update did.

    Attributes:
        added: The ratings of pairs that the model had not learnt.
        held_out: Those of them that its training had held out. They do not count as having come after it.
        changed: Those that replaced another rating.
        unchanged: Those that it knew already, or of whose pairs it has later ones.
        new_users: The users that it did not have.
        new_items: The same for items.
        mse_before: Its uncalibrated error on the other added ratings, before it learnt them. None if there are none.
        mse_at_training: Its error on validation ratings when it was trained, if the file records that.
        share_since_training: The share of all its ratings that came by updates.
    """

    added: int
    held_out: int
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
            f"Learnt {self.added:,} new and {self.changed:,} changed rating(s); {self.unchanged:,} were passed over. "
            f"Added {self.new_users:,} user(s) and {self.new_items:,} item(s)."
        ]
        if self.held_out:
            lines.append(f"{self.held_out:,} of the new ones had been held out of its training.")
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
    stored, frame = model.stored, _read(model, ratings, reading)
    users = _grown(model, model.users, model.rated.user_counts(), frame, user_features, reading)
    items = _grown(model, model.items, model.item_counts, frame, item_features, reading)
    rated = model.rated.grown(len(users.ids), len(items.ids))
    news = News.among(ratings_of(frame, users.ids.rows_in(frame), items.ids.rows_in(frame)), rated)
    before = model.predictor.for_items(items.table).for_users(torch.from_numpy(users.rows), users.table)
    after, rated_after = _learnt(model, before, users, items, rated, news), rated.with_ratings(news.ratings)
    since_training = stored.added_ratings or 0
    if before.choice is not None:
        after.choice = _choice_after(before.choice, rated, rated_after, news, since_training)

    added = news.ratings[np.isnan(news.replaced)]
    # The others were in the log all along, and were held out of training.
    unheard_of = added[~rated.find(added)[1]]
    _warn_of_another_scale(model, before, unheard_of)
    since_training += len(news.ratings) - len(added) + len(unheard_of)
    effects = {"user": users.effects, "item": items.effects}
    result = replace(
        stored.with_predictor(after, rated_after),
        user_ids=users.ids.names.tolist(),
        item_ids=items.ids.names.tolist(),
        item_titles=None if items.ids.titles is None else items.ids.titles.tolist(),
        feature_maps={side: replace(each, effects=effects[side]) for side, each in stored.feature_maps.items()},
        added_ratings=since_training,
    )
    return result, Update(
        added=len(added),
        held_out=len(added) - len(unheard_of),
        changed=len(news.ratings) - len(added),
        unchanged=len(frame) - len(news.ratings),
        new_users=len(users.ids) - len(model.users),
        new_items=len(items.ids) - len(model.items),
        mse_before=error_on_the_log(before, unheard_of) if unheard_of else None,
        mse_at_training=stored.residuals.held_out_mse if stored.residuals else None,
        share_since_training=min(1, since_training / int(rated_after.trained.sum())),
    )


def _read(model: LoadedModel, ratings: TableInput, reading: Reading) -> pd.DataFrame:
    if model.stored.reading.get("duplicates", "error") == "error":
        # In a log that grows, people rate items again.
        reading = Reading(duplicates="latest") | reading
    could_follow_time = model.predictor.choice is not None and model.stored.settings.get("choice_time", True)
    frame = read_new_ratings(model, ratings, reading, model.rated.times is not None or could_follow_time)
    if model.rated.times is None and "timestamp" in frame:
        logger.warning("The model has no times, so these are not used. For lists that follow time, train anew.")
    for known in (model.users, model.items):
        frame = _spelt_as_known(frame, known)
    if reading.get("user_column") is None and reading.get("item_column") is None:
        check_pairs_not_swapped(frame, model)
    return frame


def _spelt_as_known(frame: pd.DataFrame, known: Ids) -> pd.DataFrame:
    """Every id may be new, so one that has passed through a number would be learnt as a second one."""
    column = frame[f"{known.side}_id"].cat
    names = column.categories.tolist()
    spellings = respelled(names, known.as_set())
    if len(set(spellings.values())) < len(spellings):
        raise DataError(f"Some {known.side} ids are written in two ways, such as 07 and 7.0. Write them alike.")
    numbers = Counter(map(as_a_number, names))
    if twins := [name for name in names if name not in known and numbers[as_a_number(name)] > 1]:
        logger.warning(
            "%d new %s id(s), such as %r, are the same number as another id. They count as different %ss; if they are "
            "not, write them alike.",
            *(len(twins), known.side, twins[0], known.side),
        )
    if not spellings:
        return frame
    example = next(iter(spellings.items()))
    logger.warning("Took %d %s id(s) for known ones, such as %r for %r.", len(spellings), known.side, *example)
    return frame.assign(**{f"{known.side}_id": column.rename_categories(spellings)})


def _grown(
    model: LoadedModel, known: Ids, counts: np.ndarray, frame: pd.DataFrame, table: TableInput | None, reading: Reading
) -> Side:
    names = frame[f"{known.side}_id"].astype(object).unique().tolist()
    known.warn_of_lookalikes(names)
    if table is not None and known.titles is not None and known.side not in model.stored.feature_maps:
        later = read_features(table, reading, known.side, [], {*known.as_set(), *names})
        if later.titles:
            grown = Side.grown(model, known, counts, names, None)
            return replace(grown, ids=grown.ids.with_titles(later.ids, later.titles))
    return Side.grown(model, known, counts, names, describe(model, known.side, table, reading))


def _warn_of_another_scale(model: LoadedModel, predictor: Predictor, ratings: Ratings) -> None:
    if len(ratings) < _ENOUGH_RATINGS or predictor.logistic:
        return
    usual = model.stored.residuals.mean if model.stored.residuals else 0
    gap = float(ratings.values.mean() - predictor.score_of(ratings).mean()) - usual
    if abs(gap) > model.stored.star:
        logger.warning("The new ratings are %+.2g from what the model expects. Check that their scale is its own.", gap)


def _choice_after(choice: ChoiceModel, before: RatedItems, after: RatedItems, news: News, added: int) -> ChoiceModel:
    """Histories and trends are refreshed each time. Now and then the weights are fitted anew, or new hits would lag."""
    log = after.training_ratings()
    step = max(1, _GROWTH_BETWEEN_CHOICE_FITS * (len(log) - added - len(news.ratings)))
    if added // step == (added + len(news.ratings)) // step:
        return choice.after(before.training_ratings(), log, news.ratings, after.n_users)
    anew = fit_choice_model(TrainingData(after.n_users, after.n_items, log), choice, choice.follows_time)
    # A file of release 0.3 lacks the ratings' values.
    return replace(anew, mean_rating=choice.mean_rating)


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
    return before.with_tensors(
        user_bias=user_table[:, 0].clone(),
        user_factors=user_table[:, 1:].clone(),
        item_bias=item_table[:, 0].clone(),
        item_factors=item_table[:, 1:].clone(),
    )
