"""Whether a model is any good: its errors beside trivial models', and its lists beside the most popular items."""

from typing import Literal, TypedDict

import numpy as np

from recbole_damf.bridge.config.metrics import is_bigger_better
from recbole_damf.bridge.scoring.evaluation import Evaluation
from recbole_damf.data.ratings import Ratings, TrainingData
from recbole_damf.metrics.catalogue import is_error, is_ours
from recbole_damf.metrics.judge import Judge, Scorable
from recbole_damf.metrics.top_lists import ListTest
from recbole_damf.model.baselines import constant, fit_biases, most_popular, recently_popular
from recbole_damf.model.predictor import Predictor

LossReason = Literal["no_signal", "correction"]

# Biases that take less than this share off the mean's error have found nothing.
_LEAST_SIGNAL = 0.01
_MANY_NEW_IDS = 0.1
_MOST_USERS, _FEWEST_USERS, _MOST_SCORES = 1000, 200, 20_000_000


class NewIds(TypedDict):
    """The MSE on the ratings whose user or item has no training rating, and on the others."""

    share: float
    mse: float
    biases_mse: float
    # None where there are no others.
    known_mse: float | None
    known_biases_mse: float | None


class Comparison(TypedDict):
    # The scores of `log_mean` and `biases` on the test ratings, or else on the validation ratings.
    baselines: dict[str, dict[str, float]]
    # The baselines that do better than the model.
    loses_to: list[str]
    # Why it loses, where the ratings show that.
    loss_reason: LossReason | None
    # None unless many of the scored ratings are of such ids.
    new_ids: NewIds | None


class ListQuality(TypedDict):
    """NDCG@10 over the whole catalogue. A hit is a held-out rating of the log that is above the log's mean."""

    model: float
    most_popular: float
    # None for a log without times.
    recently_popular: float | None
    users: int


def compare_with_baselines(
    result: dict[str, float], predictor: Predictor, data: TrainingData, evaluation: Evaluation, debiased: bool
) -> Comparison:
    """Score the baselines, and compare by the first error in `result`, or else by its first metric.

    Args:
        result: The model's scores.
        predictor: The model.
        data: What it was trained on.
        evaluation: The rows and metrics that gave `result`.
        debiased: Whether the model aims at the ratings of random pairs.
    """
    biases = fit_biases(data)
    mean = constant(data, data.train)
    # The mean scores all items alike, so it gets no ranking metrics.
    baselines = {"log_mean": evaluation.errors(mean), "biases": evaluation.results(biases)}
    key = next(filter(is_error, result), next(iter(result)))
    scores = {name: each[key] for name, each in {"model": result, **baselines}.items() if key in each}
    if is_ours(key):
        models = {"model": predictor, "log_mean": mean, "biases": biases}
        scores = {name: evaluation.unrounded(models[name], key) for name in scores}
    sign = 1 if is_bigger_better(key) else -1
    loses_to = [name for name, score in scores.items() if sign * score > sign * scores["model"]]

    new_ids = _errors_of_new_ids(predictor, biases, data, evaluation.ratings)
    reason: LossReason | None = None
    if loses_to and is_error(key) and not evaluation.dataset.is_uniform:
        of_mean, of_biases = (each.evaluate(evaluation.ratings, ["mse"])["mse"] for each in (mean, biases))
        if of_biases > (1 - _LEAST_SIGNAL) * of_mean and "log_mean" in loses_to:
            reason = "no_signal"
        elif debiased and _error_on_best_line(predictor, evaluation.ratings) < of_biases:
            reason = "correction"
    return {"baselines": baselines, "loses_to": loses_to, "loss_reason": reason, "new_ids": new_ids}


def compare_lists(
    predictor: Predictor, data: TrainingData, held_out: Ratings, earlier: list[Ratings]
) -> ListQuality | None:
    """On a sample of users. No list holds an item that its user rated in training or in the `earlier` ratings."""
    whole = Judge(held_out, [], [data.train, *earlier], data.shape).list_test
    most_users = np.clip(_MOST_SCORES // data.n_items, _FEWEST_USERS, _MOST_USERS)
    test = ListTest.sampled(whole.hits, whole.rated_before, most_users)
    if not len(test.users):
        return None

    def ndcg(model: Scorable) -> float:
        return float(test.ndcg(test.lists(model.ranking_scores_of_all_items)).mean())

    recent = ndcg(recently_popular(data)) if data.train.has_times else None
    return ListQuality(
        model=ndcg(predictor), most_popular=ndcg(most_popular(data)), recently_popular=recent, users=len(test.users)
    )


def _errors_of_new_ids(predictor: Predictor, biases: Predictor, data: TrainingData, ratings: Ratings) -> NewIds | None:
    is_known = data.knows(ratings)
    if is_known.mean() > 1 - _MANY_NEW_IDS:
        return None

    def error(model: Predictor, rows: np.ndarray) -> float:
        return model.evaluate(ratings[rows], ["mse"])["mse"]

    known = [error(model, is_known) if is_known.any() else None for model in (predictor, biases)]
    return NewIds(
        share=float(1 - is_known.mean()),
        mse=error(predictor, ~is_known),
        biases_mse=error(biases, ~is_known),
        known_mse=known[0],
        known_biases_mse=known[1],
    )


def _error_on_best_line(predictor: Predictor, ratings: Ratings) -> float:
    """The MSE that is left once the level and the spread of the predictions, which a correction moves, are put back."""
    inputs = np.column_stack([np.ones(len(ratings)), predictor.predictions_of(ratings).cpu().numpy()])
    line = np.linalg.lstsq(inputs, ratings.values, rcond=None)[0]
    return float(np.mean((inputs @ line - ratings.values) ** 2))
