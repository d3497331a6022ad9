from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn import metrics as sklearn

from recbole_damf import Ratings, Study, TrainingData, simulate
from recbole_damf.datasets.dataset_options import Simulation
from recbole_damf.datasets.simulation import World
from recbole_damf.leaderboards.protocols import PROTOCOLS
from recbole_damf.metrics.by_user import paired_intervals
from recbole_damf.metrics.judge import Answers, Judge


def study_of(test, log=None, uniform_test=True):
    log = log or Ratings([0], [test.items.max() + 1], [1])
    data = TrainingData(test.users.max() + 1, test.items.max() + 2, log)
    return Study("paper", data, test, [], [], uniform_test)


def judge_of(study, topk, protocol, threshold=None):
    return Judge.of_test(study, PROTOCOLS[protocol].keys(study, topk, threshold), threshold)


def values(judge, scores):
    scores = torch.tensor(scores)
    judge.leave_out_uninformative()
    return {
        key: result.value
        for key, result in judge.measure(Answers(scores=scores, predictions=scores, lists=None)).items()
    }


def test_the_binary_protocol_worked_out_on_paper():
    # The first user's positives are first and third. The second has none. The third has one item, a positive.
    test = Ratings([0, 0, 0, 0, 1, 1, 2], [0, 1, 2, 3, 0, 1, 0], [1, 0, 1, 0, 0, 0, 1])
    found = values(judge_of(study_of(test), [2], "binary"), [0.9, 0.8, 0.7, 0.1, 0.5, 0.2, 0.5])
    precision, recall = (1 / 2 + 0 + 1 / 2) / 3, (1 / 2 + 0 + 1) / 3
    assert found["binary_ndcg@2"] == pytest.approx((1 / (1 + 1 / np.log2(3)) + 1 + 1) / 3)
    assert found["binary_recall@2"] == pytest.approx(recall)
    assert found["binary_f1@2"] == pytest.approx(2 * precision * recall / (precision + recall))
    # The positives beat 4, 3 and 2 of the 4 negatives, and the last also ties with one.
    assert found["pooled_auc"] == pytest.approx((4 + 3 + 2.5) / 12)


def test_a_threshold_on_the_graded_board_leaves_out_users_with_no_positive():
    # The first user's positives are first and third. The second has none.
    test = Ratings([0, 0, 0, 1, 1], [0, 1, 2, 0, 1], [5, 3, 4, 1, 2])
    found = values(judge_of(study_of(test), [2], "graded", threshold=4), [0.9, 0.8, 0.7, 0.5, 0.2])
    expected = {"binary_ndcg@2": 1 / (1 + 1 / np.log2(3)), "binary_recall@2": 1 / 2, "auc": 1 / 2}
    assert {key: found[key] for key in expected} == pytest.approx(expected)


@pytest.fixture(scope="module")
def labelled():
    """200 users with 8 labels each, and the scores of a better and a worse model, with ties."""
    random = np.random.default_rng(0)
    liking = random.normal(size=(200, 1)) + random.normal(size=(200, 8))
    labels = (liking > 0.5).astype(float)
    scores = [(liking + noise * random.normal(size=liking.shape)).round(1) for noise in (1, 2)]
    users, items = np.indices(labels.shape).reshape(2, -1)
    judge = judge_of(study_of(Ratings(users, items, labels.ravel())), [3], "binary")
    return (
        labels,
        scores,
        [judge.measure(Answers(scores=torch.tensor(each.ravel()), predictions=None, lists=None)) for each in scores],
    )


def test_the_binary_protocol_agrees_with_scikit_learn(labelled):
    labels, (scores, _), (found, _) = labelled
    assert found["pooled_auc"].value == pytest.approx(sklearn.roc_auc_score(labels.ravel(), scores.ravel()))
    # scikit-learn gives 0 to a user with no positive.
    without_positive = np.mean(labels.sum(axis=1) == 0)
    assert without_positive > 0.05
    assert found["binary_ndcg@3"].value == pytest.approx(sklearn.ndcg_score(labels, scores, k=3) + without_positive)


def test_the_intervals_of_auc_and_f1_agree_with_a_bootstrap_that_recomputes_them(labelled):
    labels, scores, (better, worse) = labelled

    def auc_and_f1(labels, scores):
        hits = np.take_along_axis(labels, np.argsort(-scores)[:, :3], axis=1).sum(axis=1)
        precision, recall = hits.mean() / 3, (hits / labels.sum(axis=1).clip(min=1)).mean()
        auc = sklearn.roc_auc_score(labels.ravel(), scores.ravel())
        return np.array([auc, 2 * precision * recall / (precision + recall)])

    draws = np.random.default_rng(1).integers(200, size=(300, 200))
    gains = [auc_and_f1(labels[rows], scores[0][rows]) - auc_and_f1(labels[rows], scores[1][rows]) for rows in draws]
    intervals = paired_intervals([(better[key], worse[key]) for key in ("pooled_auc", "binary_f1@3")])
    assert [high - low for low, high in intervals] == pytest.approx(2 * 1.96 * np.std(gains, axis=0), rel=0.12)


def test_unseen_and_weighted_errors_worked_out_on_paper():
    test = Ratings([0, 0, 1], [0, 1, 0], [1, 2, 3], [0.5, 0.25, 0.1])
    study = study_of(test, log=Ratings([0], [1], [2]), uniform_test=False)
    found = values(judge_of(study, [1], "graded"), [2.0, 2.0, 1.0])
    assert found["mse_unseen"] == pytest.approx((1 + 4) / 2)
    assert (found["weighted_mse"], found["weighted_mae"]) == pytest.approx(((2 + 40) / 16, (2 + 20) / 16))
    blank = replace(study, test=replace(test, propensities=[0.5, np.nan, 0.1]))
    assert list(judge_of(blank, [1], "graded").leave_out_uninformative()) == ["weighted_mse", "weighted_mae"]


def test_weighting_a_biased_test_recovers_the_error_on_all_pairs():
    settings = {"users": 2000, "items": 50, "ratings_per_user": 15}
    study, world = simulate(**settings), World(Simulation(**settings))
    truth = np.mean((world.rating(*np.indices((2000, 50)).reshape(2, -1)) - 4.0) ** 2)
    biased = replace(study, test=study.training.train, uniform_test=False)
    found = values(judge_of(biased, [5], "graded"), np.full(len(biased.test), 4.0))
    assert found["weighted_mse"] == pytest.approx(truth, rel=0.03)
    assert found["mse"] < 0.8 * truth
