"""Lists for users and lists of similar items, in the user's own ids, with a word on whatever weakens them.

pandas and the table readers are imported where they are used, so that one user's list comes quickly.
"""

import copy
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from recbole_damf.data.ratings import Ratings
from recbole_damf.errors import DataError, SettingsError
from recbole_damf.metrics.top_lists import Picks, top
from recbole_damf.model.predictor import UNKNOWN
from recbole_damf.model.rated_items import RatedItems
from recbole_damf.serving import ranking
from recbole_damf.serving.ids import Ids, IdsInput, as_ids, some_of
from recbole_damf.serving.list_options import ListRequest, RecommendOptions, warn_of_unused_reading
from recbole_damf.serving.loaded_model import LoadedModel
from recbole_damf.validation import completed

if TYPE_CHECKING:
    from recbole_damf.io.tables.reader import TableInput

Columns = dict[str, np.ndarray]

# An item with at most this many training ratings is barely known.
_BARELY_KNOWN = 2

logger = logging.getLogger(__name__)


def recommend(
    model: LoadedModel,
    users: IdsInput | None,
    k: int,
    given: RecommendOptions,
    candidates: "IdsInput | TableInput | None" = None,
    exclude: "IdsInput | TableInput | None" = None,
    **tables: "TableInput | None",
) -> Iterator[Columns]:
    """The lists in blocks of users. Mistakes in the arguments are raised at once, before the first block.

    `tables` are those of `with_new_ids`.
    """
    options = completed(ListRequest, {**given, "k": k})
    warn_of_unused_reading(given, candidates=exclude if candidates is None else candidates, **tables)
    names = None if users is None else as_ids(users, "user")
    every_user = model.users
    brings_users = any(tables.get(name) is not None for name in ("ratings", "user_features"))
    if any(table is not None for table in tables.values()):
        from recbole_damf.serving.new_ids import with_new_ids

        model = with_new_ids(model, given, names or (), **tables)
    model, allowed = _with_weight(model, options), _well_known(model, options["min_ratings"])
    offered = None
    if candidates is not None:
        from recbole_damf.serving.inputs import candidates_in

        items, for_users = candidates_in(candidates, model.items, given)
        if for_users is not None and names is None and not brings_users:
            names = as_ids(for_users, "user")
    names = model.users.names.tolist() if names is None else names
    rows = model.users.rows(names)
    if candidates is not None:
        offered, allowed = _among_candidates(model, Ids("user", names), rows, items, for_users, allowed, options)
    excluded = None
    if exclude is not None:
        from recbole_damf.serving.inputs import exclusions_in

        is_excluded, excluded = exclusions_in(exclude, Ids("user", names), replace(model, users=every_user), given)
        allowed = allowed & ~is_excluded
    _warn_of_held_out_users(model, names, rows)
    rated = None if options["include_rated"] else model.rated
    blocks = ranking.best_items(model.predictor, rows, options["k"], allowed, rated, offered, excluded)
    return _as_columns(blocks, model, np.array(names, dtype=object), rows, options)


def similar(model: LoadedModel, item: str | int, **given: int) -> Columns:
    options = completed(ListRequest, given)
    row = model.items.row_by_id_or_title(as_ids([item], "item")[0])
    learnt = (model.item_counts > 0) | (model.predictor.item_factors != 0).any(dim=1).numpy()
    label, count = model.items.label(row), model.item_counts[row]
    if not learnt[row]:
        raise DataError(f"The item {label} has no training ratings, so nothing is known of what it is like.")
    if count <= _BARELY_KNOWN:
        logger.warning("The item %s has only %d training rating(s), so this list is a guess.", label, count)
    scores = ranking.similarities(model.predictor, row)
    allowed = _well_known(model, options["min_ratings"]) & learnt & ranking.share_a_public(model.rated, row)
    scores[torch.from_numpy(~allowed)] = scores[row] = -torch.inf
    picks = top(scores[None], options["k"])
    _warn_of_barely_known(model, picks.items[:1], np.bincount(picks.items, minlength=len(model.items)))
    columns = {"rank": picks.ranks, "item_id": model.items.names[picks.items], "similarity": picks.scores}
    return columns | _titles(model, picks.items)


def _warn_of_held_out_users(model: LoadedModel, names: list[str], rows: np.ndarray) -> None:
    own = model.rated.of_users(rows)
    if len(held_out := np.flatnonzero((np.diff(own.starts) > 0) & (own.user_counts() == 0))):
        logger.warning(
            "%d user(s) get a stranger's list, as all their ratings were held out of training: %s. Train with "
            "--refit=true, or give the log to `recbole-damf update`.",
            *(len(held_out), some_of([names[place] for place in held_out])),
        )


def _with_weight(model: LoadedModel, options: ListRequest) -> LoadedModel:
    predictor = copy.copy(model.predictor)
    if options["choice_weight"] is not None:
        predictor.choice_weight = options["choice_weight"]
    if predictor.choice is None and (predictor.choice_weight or options["explain"]):
        flag = "--explain" if options["explain"] else "--choice-weight"
        raise SettingsError(f"{flag} needs a choice model, and this model has none. Train it with --choice_weight=0.5.")
    if options["explain"] and not predictor.choice_weight:
        raise SettingsError("--explain names what the choice model went by, and at weight 0 it has no say. Raise it.")
    return replace(model, predictor=predictor)


def _well_known(model: LoadedModel, min_ratings: int) -> np.ndarray:
    most = model.item_counts.max()
    if min_ratings > most:
        raise SettingsError(f"No item has {min_ratings} training ratings; the most is {most}. Lower --min-ratings.")
    return model.item_counts >= min_ratings


def _among_candidates(
    model: LoadedModel,
    users: Ids,
    rows: np.ndarray,
    items: np.ndarray,
    for_users: list[str] | None,
    allowed: np.ndarray,
    options: ListRequest,
) -> tuple[RatedItems | None, np.ndarray]:
    """Each user's own candidates, if they have any, and the items that anyone may get. What is dropped is counted."""
    known = items != UNKNOWN
    if too_rare := len(np.unique(items[known & ~allowed[items]])):
        logger.warning("%d candidate item(s) are left out by --min-ratings.", too_rare)
    allowed = allowed & np.isin(np.arange(len(allowed)), items)
    own = model.rated.of_users(rows)
    rated = Ratings(own.users, own.items, np.zeros(len(own.items)))[allowed[own.items]]
    offered = None
    if for_users is not None:
        pairs = Ratings(users.rows(for_users, on_unknown=None), items, np.zeros(len(items)))
        if unasked := np.count_nonzero(pairs.users == UNKNOWN):
            logger.info("%d candidate(s) are for other users than those who get lists.", unasked)
        pairs = pairs[known & (pairs.users != UNKNOWN)]
        offered, rated = RatedItems.of(pairs, [], len(users), len(allowed)), rated[rated.is_among([pairs])]
    if len(rated) and not options["include_rated"]:
        logger.warning("%d candidate(s) are left out, as their users have rated them. See --include-rated.", len(rated))
    return offered, allowed


def _as_columns(
    blocks: Iterator[Picks], model: LoadedModel, names: np.ndarray, rows: np.ndarray, options: ListRequest
) -> Iterator[Columns]:
    predictor, items = model.predictor, model.items
    leaders, times_listed, has_list = [], np.zeros(len(items), dtype=np.int64), np.zeros(len(names), dtype=bool)
    for picks in blocks:
        users = rows[picks.lists]
        columns = {"user_id": names[picks.lists], "rank": picks.ranks, "item_id": items.names[picks.items]}
        columns["score"] = picks.scores
        if predictor.choice is not None:
            columns["prediction"] = predictor(torch.from_numpy(users), torch.from_numpy(picks.items)).numpy()
        columns |= _titles(model, picks.items)
        if predictor.choice is not None and options["explain"]:
            reasons, kinds = predictor.choice.reasons(users, picks.items)
            columns["because_id"] = np.where(reasons == UNKNOWN, "", items.names[reasons])
            if items.titles is not None:
                columns["because_title"] = np.where(reasons == UNKNOWN, "", items.titles[reasons])
            columns["because"] = kinds
            own = model.rated.of_users(distinct := np.unique(users))
            pairs = Ratings(np.searchsorted(distinct, users), reasons.clip(min=0), np.zeros(len(users)))
            columns["because_rating"] = np.where(reasons == UNKNOWN, np.nan, own.trained_values(pairs)[1])
        yield columns
        leaders.append(picks.items[picks.ranks == 1])
        np.add.at(times_listed, picks.items, 1)
        has_list[picks.lists] = True
    if without := names[~has_list].tolist():
        logger.warning("%d user(s) get no list, as no item is left for them: %s", len(without), some_of(without))
    _warn_of_barely_known(model, np.concatenate(leaders), times_listed)


def _titles(model: LoadedModel, items: np.ndarray) -> Columns:
    return {} if model.items.titles is None else {"title": model.items.titles[items]}


def _warn_of_barely_known(model: LoadedModel, leaders: np.ndarray, times_listed: np.ndarray) -> None:
    """`leaders` has the first item of each list."""
    barely_known = model.item_counts <= _BARELY_KNOWN
    doubtful, share = leaders[barely_known[leaders]], times_listed[barely_known].sum() / max(times_listed.sum(), 1)
    if len(doubtful) or share > 0.5:
        example = f", such as {model.items.label(doubtful[0])}," if len(doubtful) else ""
        logger.warning(
            "Items with at most %d training ratings%s lead %d of %d list(s) and fill %.0f%% of the places. Their "
            "scores are little more than guesses. For better-known items, raise --min-ratings.",
            *(_BARELY_KNOWN, example, len(doubtful), len(leaders), 100 * share),
        )
