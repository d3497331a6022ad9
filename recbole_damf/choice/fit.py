"""Fits the choice model. The signals come from the training ratings, and their weights from held-out ones."""

from dataclasses import replace

import numpy as np
import torch
from scipy.sparse import csr_matrix

from recbole_damf.choice import ease, signals
from recbole_damf.choice.model import EASE_ALONE, SIGNALS, ChoiceModel, popularity_of
from recbole_damf.data.ratings import Ratings, TrainingData
from recbole_damf.data.splits import hold_out, how_split
from recbole_damf.metrics.top_lists import SCORES_PER_BLOCK, ListTest

_MOST_USERS, _ENOUGH_USERS, _FEWEST_USERS = 900, 200, 15
_CANDIDATES_PER_SIGNAL = 40
# It pulls the weights towards EASE alone.
_RIDGE = 5.0
_NEWTON_STEPS = 8
# A model that only serves to learn the blend may be smaller.
_LARGEST_HEAD_OF_A_PILOT, _MOST_RATINGS_OF_A_PILOT = 3000, 1_000_000


def fit_choice_model(data: TrainingData, earlier: ChoiceModel | None = None, by_time: bool = True) -> ChoiceModel:
    """Validation ratings choose the penalty and the blend, which so suits a test that was split as they were.

    A model of the whole log faces the future, so its blend is learnt on the latest ratings. What an `earlier` fit has
    measured on validation ratings stands.
    """
    train = data.train if by_time else replace(data.train, times=None)
    valid = data.valid
    if valid is not None:
        penalty = ease.choose_penalty(_history(train, data.shape), valid.pattern(*data.shape))
    else:
        penalty = earlier.penalty if earlier else ease.USUAL_PENALTY
    model = _with_all_signals(train, data.shape, penalty, ease.LARGEST_HEAD)
    if valid is not None:
        blend = _learnt_blend(model, valid, how_split(train, valid) != "random")
    elif data.train_share in (None, 1) and len(train) > _FEWEST_USERS:
        blend = _blend_for_the_future(train, data.shape, penalty)
    else:
        # Nothing tells how the test ratings were split off.
        blend = EASE_ALONE
    return replace(_blended(model, blend), rating_error=earlier.rating_error if earlier else model.rating_error)


def _blend_for_the_future(log: Ratings, shape: tuple[int, int], penalty: float) -> np.ndarray:
    """From a second model, of the earlier ratings. On a large log, some of the users are enough for that."""
    every = -(-len(log) // _MOST_RATINGS_OF_A_PILOT)
    log = log[log.users % every == 0]
    rest, held_out = _latest_apart(log) if log.has_times else hold_out(log, "random")
    pilot = _with_all_signals(rest, shape, penalty / every, _LARGEST_HEAD_OF_A_PILOT)
    return _learnt_blend(pilot, held_out, log.has_times)


def _latest_apart(log: Ratings) -> tuple[Ratings, Ratings]:
    """A twentieth shows better what matters now, where enough earlier users come back in it. Else a tenth."""
    rest, latest = hold_out(log, "time", 0.05)
    return (rest, latest) if len(np.intersect1d(rest.users, latest.users)) >= _ENOUGH_USERS else hold_out(log, "time")


def _history(ratings: Ratings, shape: tuple[int, int]) -> csr_matrix:
    return ratings.pattern(*shape).astype(np.float32)


def _with_all_signals(train: Ratings, shape: tuple[int, int], penalty: float, largest_head: int) -> ChoiceModel:
    history, counts = _history(train, shape), signals.item_counts(train, shape[1])
    model = ChoiceModel(
        weights=ease.item_weights(history, penalty, min(ease.head_size(history), largest_head)),
        history=history,
        popularity=popularity_of(counts, shape[0]),
        penalty=penalty,
        mean_rating=float(train.values.mean(dtype=np.float64)),
        # Until a model's error has been measured, that of a constant stands in.
        rating_error=float(train.values.std(dtype=np.float64)),
        counts=counts,
        together=signals.rated_together(history),
    )
    if not train.has_times:
        return model
    follows, sums = signals.what_follows(train, shape[1])
    return replace(
        model, follows=signals.as_shares(follows, sums), follow_sums=sums, latest=signals.latest_items(train, *shape)
    )


def _blended(model: ChoiceModel, blend: np.ndarray) -> ChoiceModel:
    if blend is EASE_ALONE:
        return replace(model, blend=blend, follows=None, follow_sums=None, latest=None, together=None)
    return replace(model, blend=blend)


def _learnt_blend(model: ChoiceModel, held_out: Ratings, is_later: bool) -> np.ndarray:
    """EASE alone, unless a blend finds more of the held-out pairs. On random ones that is rare, so it must be clear."""
    held_out = held_out[~model.are_strangers(np.arange(model.history.shape[0]))[held_out.users]]
    test = ListTest.sampled(held_out.pattern(*model.history.shape) > model.history, model.history, _MOST_USERS)
    if len(test.users) < _FEWEST_USERS:
        return EASE_ALONE
    blend = _softmax_regression(*_candidates(model, test))

    def ndcg(weights: np.ndarray) -> np.ndarray:
        candidate = _blended(model, weights)
        return test.ndcg(test.lists(lambda users: torch.from_numpy(candidate.log_chances(users.numpy()))))

    gains = ndcg(blend) - ndcg(EASE_ALONE)
    return blend if gains.mean() > (0 if is_later else gains.std(ddof=1) / np.sqrt(len(gains))) else EASE_ALONE


def _candidates(model: ChoiceModel, test: ListTest) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each user's best items by any signal: the user's place, the signals, and whether the user chose the item."""
    n_items, found = len(model.popularity), []
    leaders = np.argsort(-model.shared_signals, kind="stable")[:, : 10 * _CANDIDATES_PER_SIGNAL]
    is_leader = np.isin(np.arange(n_items), leaders)
    size = max(1, SCORES_PER_BLOCK // n_items)
    for first in range(0, len(test.users), size):
        users = test.users[first : first + size]
        own, rated = model.own_signals(users), model.history[users]
        everyone = csr_matrix(np.ones((len(users), 1), np.float32))
        shared = [everyone @ csr_matrix((signal - signal.min()) * is_leader) for signal in model.shared_signals]
        unrated = ((each - each.multiply(rated)).tocsr() for each in (*own.values(), *shared))
        best = (signals.strongest(each, _CANDIDATES_PER_SIGNAL) for each in unrated)
        rows, items = sum(best, start=csr_matrix(rated.shape)).nonzero()
        values = np.zeros((len(rows), len(SIGNALS)))
        for place, signal in own.items():
            values[:, place] = signal.toarray()[rows, items]
        values[:, -len(shared) :] = model.shared_signals[:, items].T
        found.append((first + rows, values, test.hits[users].toarray()[rows, items]))
    places, values, is_chosen = map(np.concatenate, zip(*found, strict=True))
    return places, values, is_chosen


def _softmax_regression(users: np.ndarray, values: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
    """The weights under which each user's choices are likeliest among their candidates. Each user counts once."""
    n_chosen = np.bincount(users, is_chosen)
    is_kept = n_chosen[users] > 0
    targets = is_chosen[is_kept] / n_chosen[users[is_kept]]
    values, users = values[is_kept], np.unique(users[is_kept], return_inverse=True)[1]
    if not len(users):
        return EASE_ALONE
    by_user = csr_matrix((np.ones(len(users)), (users, np.arange(len(users)))))
    values = values - (by_user @ values / np.bincount(users)[:, None])[users]
    weights = EASE_ALONE
    for _ in range(_NEWTON_STEPS):
        chances = np.exp(values @ weights)
        chances /= (by_user @ chances)[users]
        weighted = values * chances[:, None]
        means = by_user @ weighted
        gradient = values.T @ (chances - targets) + _RIDGE * (weights - EASE_ALONE)
        step = np.linalg.solve(values.T @ weighted - means.T @ means + _RIDGE * np.eye(len(weights)), gradient)
        # Far from the optimum, a whole step overshoots.
        weights = weights - step / max(1, 2 * np.abs(step).max())
    return weights
