import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import bootstrap
from sklearn import metrics as sklearn
from torchmetrics import MetricCollection

from recbole_damf import MAE, MSE, RMSE, DataError, GradedNDCG, GradedRecall, Ratings
from recbole_damf.metrics.by_user import ByUser, paired_intervals
from recbole_damf.metrics.catalogue import measure, uninformative_keys
from recbole_damf.metrics.definitions import Scored
from recbole_damf.metrics.ranking import Ranking
from recbole_damf.model.predictor import Predictor

# Few distinct scores make many ties.
USERS = st.lists(
    st.lists(st.tuples(st.integers(1, 5), st.integers(0, 3)), min_size=2, max_size=9), min_size=1, max_size=6
)


def columns(users):
    rows = torch.tensor([(user, *pair) for user, pairs in enumerate(users) for pair in pairs])
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    return rows[:, 0], rows[:, 1].float(), rows[:, 2].float()


def in_two_batches(metric, *tensors):
    for part in zip(*(tensor.chunk(2) for tensor in tensors), strict=True):
        metric.update(*part)
    return float(metric.compute())


@given(USERS, st.integers(1, 10))
def test_ndcg_agrees_with_scikit_learn_ties_included(users, k):
    expected = [sklearn.ndcg_score([[2 ** (r - 1) for r, _ in pairs]], [[s for _, s in pairs]], k=k) for pairs in users]
    assert in_two_batches(GradedNDCG(k), *columns(users)) == pytest.approx(np.mean(expected), abs=1e-6)


@given(USERS)
def test_errors_agree_with_scikit_learn(users):
    ids, ratings, scores = columns(users)
    squared, absolute = sklearn.mean_squared_error(ratings, scores), sklearn.mean_absolute_error(ratings, scores)
    found = [in_two_batches(metric(), ids, ratings, scores) for metric in (MSE, RMSE, MAE)]
    assert found == pytest.approx([squared, math.sqrt(squared), absolute], rel=1e-5)


@given(USERS)
def test_binary_metrics_agree_with_scikit_learn_and_skip_undefined_users(users):
    ranking = Ranking(*columns(users))
    for pairs, auc, ndcg in zip(users, ranking.auc(4), ranking.binary_ndcg(3, 4), strict=True):
        liked, scores = [r >= 4 for r, _ in pairs], [s for _, s in pairs]
        expected_auc = sklearn.roc_auc_score(liked, scores) if 0 < sum(liked) < len(liked) else math.nan
        expected_ndcg = sklearn.ndcg_score([liked], [scores], k=3) if any(liked) else math.nan
        assert [float(auc), float(ndcg)] == pytest.approx([expected_auc, expected_ndcg], nan_ok=True)


def test_recall_worked_out_on_paper():
    # The 4 is first, and the 1 and the 5 share the second place: (4 + 3) / 12. The other user scores 1.
    users = [[(4, 9), (1, 5), (5, 5), (2, 0)], [(3, 1), (3, 2)]]
    assert in_two_batches(GradedRecall(2), *columns(users)) == pytest.approx((7 / 12 + 1) / 2)
    assert Ranking(*columns(users)).binary_recall(2, 4)[0] == 0.75


@pytest.mark.parametrize("ratings", [[-10.0, 0, 10], [0.0, 500, 2000]])
def test_any_scale_gives_a_perfect_order_full_marks(ratings):
    ranking = Ranking(torch.zeros(3).long(), torch.tensor(ratings), torch.tensor(ratings))
    assert ranking.graded_ndcg(2) == 1
    assert 0 < ranking.graded_recall(2) <= 1


def test_paired_intervals_agree_with_scipy():
    random = np.random.default_rng(1)
    first = random.normal(1, 1, 300)
    second = first - random.normal(0.1, 0.2, 300)
    expected = bootstrap([first - second], np.mean, method="percentile", random_state=0).confidence_interval
    (found,) = paired_intervals([(ByUser(first, np.ones(300)), ByUser(second, np.ones(300)))])
    assert found == pytest.approx(tuple(expected), abs=0.003)


@given(st.lists(st.lists(st.integers(1, 2), min_size=1, max_size=4), min_size=1, max_size=3))
def test_a_metric_is_uninformative_just_where_the_best_and_the_worst_order_tie(users):
    ids, ratings, _ = columns([[(rating, 0) for rating in rated] for rated in users])
    keys = ["mse", "graded_ndcg@2", "graded_recall@1", "graded_recall@3"]
    orders = [Scored(ids.numpy(), ratings.numpy(), each, each) for each in (ratings, -ratings)]
    best, worst = ({key: measure(key, scored).value for key in keys} for scored in orders)
    tied = [key for key in keys if best[key] == pytest.approx(worst[key])]
    assert list(uninformative_keys(Ratings(ids, ids, ratings), [*keys, "recall@10"])) == tied


def test_rankings_see_scores_before_clipping_and_errors_see_predictions():
    predictor = Predictor(1, 3, 0).requires_grad_(False)
    predictor.item_bias += torch.tensor([6.0, 7.0, 8.0])
    predictor.limits = torch.tensor([1.0, 5.0])
    found = predictor.evaluate(Ratings([0, 0, 0], [0, 1, 2], [1, 3, 5]), ["graded_ndcg@2", "mse", "rmse", "mae"])
    assert list(found.values()) == pytest.approx([1, 20 / 3, math.sqrt(20 / 3), 2])


def test_the_error_classes_take_weights_and_pass_gradients():
    scores = torch.tensor([2.0, 5.0], requires_grad=True)
    error = MSE()(torch.zeros(2), torch.tensor([1.0, 2.0]), scores, torch.tensor([3.0, 1.0]))
    error.backward()
    assert (error.item(), scores.grad.tolist()) == (3, [1.5, 1.5])


EVERY_CLASS = [MSE, RMSE, MAE, GradedNDCG, GradedRecall]
BATCH = torch.arange(24) % 3, torch.arange(24) % 5 + 1.0, torch.arange(24.0).cos() + 3


@pytest.mark.parametrize("metric", EVERY_CLASS)
def test_other_shapes_give_the_same_value_or_an_error(metric):
    users, ratings, scores = BATCH
    expected = metric()(*BATCH)
    assert metric()(users, ratings, scores[:, None]) == expected
    assert metric()(*(each.view(4, 6) for each in BATCH)) == expected
    for wrong in (scores[:-1], scores[:1], scores.view(4, 6)):
        with pytest.raises(DataError, match="shapes"):
            metric()(users, ratings, wrong)


@pytest.mark.parametrize("metric", EVERY_CLASS)
@pytest.mark.filterwarnings("ignore:The ``compute`` method")
def test_a_nan_score_or_no_batch_gives_nan(metric):
    assert metric()(*BATCH[:2], BATCH[2].where(BATCH[0] > 0, torch.nan)).isnan()
    assert metric().compute().isnan()


def test_a_collection_keeps_metrics_apart_that_agree_on_the_first_batch():
    collection, users = MetricCollection([metric() for metric in EVERY_CLASS]), torch.zeros(2).long()
    collection.update(users, torch.tensor([1.0, 2]), torch.tensor([2.0, 2]))
    collection.update(users, torch.tensor([1.0, 2]), torch.tensor([4.0, 2]))
    found = collection.compute()
    assert [found[name] for name in ("MSE", "RMSE", "MAE")] == pytest.approx([2.5, 2.5**0.5, 1])
