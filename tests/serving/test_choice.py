"""The choice model: its weights, the joint score, and what serving makes of them."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.sparse import csr_matrix
from scipy.stats import norm
from sklearn.linear_model import Ridge
from sklearn.metrics import ndcg_score

import recbole_damf
from recbole_damf import Ratings, SettingsError, TrainingData, load_model
from recbole_damf.choice import ease
from recbole_damf.choice.ease import item_weights
from recbole_damf.choice.fit import fit_choice_model
from recbole_damf.metrics.top_lists import ListTest
from tests.helpers import as_labels, fit, rows_of

from recbole.quick_start import load_data_and_model
from recbole.utils.case_study import full_sort_topk


def niches(n_users, n_items, per_user, size=10):
    """A 0/1 pattern in which each user keeps mostly to one niche of `size` items."""
    random = np.random.default_rng(0)
    users = np.arange(n_users).repeat(per_user)
    own = users * size % n_items + random.integers(size, size=len(users))
    items = np.where(random.random(len(users)) < 0.8, own, random.integers(n_items, size=len(users)))
    return (csr_matrix((np.ones(len(users)), (users, items)), shape=(n_users, n_items)) > 0).astype(np.float32)


def test_each_items_weights_are_a_ridge_regression_on_the_other_items():
    pattern = niches(80, 20, 6)
    weights, dense = item_weights(pattern, 7.0, head_size=20).toarray(), pattern.toarray()
    for item in range(20):
        ridge = Ridge(7.0, fit_intercept=False).fit(np.delete(dense, item, axis=1), dense[:, item])
        assert weights[:, item] == pytest.approx(np.insert(ridge.coef_, item, 0), abs=1e-5)


def test_only_the_largest_weights_are_kept(monkeypatch):
    pattern = niches(200, 40, 6)
    whole = item_weights(pattern, 7.0, 40).toarray()
    monkeypatch.setattr(ease, "_HEAD_WEIGHTS", 10)
    cut = item_weights(pattern, 7.0, 40).toarray()
    assert np.count_nonzero(cut) == pytest.approx(400, abs=1)
    assert np.abs(whole[cut == 0]).max() <= np.abs(cut[cut != 0]).min()


def test_on_a_sparse_log_the_tail_ranks_as_the_closed_form_does():
    pattern = niches(3000, 600, 5)
    exact, with_tail = ((pattern @ item_weights(pattern, 300.0, head)).toarray() for head in (600, 50))
    unrated = pattern.toarray() == 0
    assert np.corrcoef(exact[unrated], with_tail[unrated])[0, 1] > 0.97
    assert with_tail[unrated].sum() == pytest.approx(exact[unrated].sum(), rel=0.35)


def test_validation_ratings_choose_the_penalty_only_where_they_clearly_can(data):
    assert fit_choice_model(data).penalty == 300
    # Whoever rates one of 100 rare items rates its sequel. Under a strong penalty, 40 famous items drown that out.
    users = np.arange(1500)
    famous = np.nonzero(np.random.default_rng(0).random((1500, 40)) < np.where(users % 2, 0.7, 0.2)[:, None])
    first, sequel = Ratings(users, 40 + users % 100, users % 5), Ratings(users, 140 + users % 100, users % 5)
    train = Ratings.joined([Ratings(*famous, famous[0] % 5), first, sequel[300:]])
    assert fit_choice_model(TrainingData(1500, 240, train, sequel[:300])).penalty < 300


def test_nothing_held_out_reaches_the_weights_or_the_history(data):
    with_all, alone = fit_choice_model(data), fit_choice_model(replace(data, valid=None, mcar=None))
    assert (with_all.weights != alone.weights).nnz == (with_all.history != alone.history).nnz == 0
    assert with_all.history.nnz == len(data.train)


@pytest.mark.parametrize(
    ("name", "settings"),
    [("BayesMF", {}), ("DAMF", {"calibrate": True}), ("MF", {"backbone": "NeuMF"}), ("MF", {"loss": "logistic"})],
)
def test_the_joint_score_is_the_formula_and_predictions_do_not_change(name, settings, data):
    data = as_labels(data) if "loss" in settings else data
    plain, joint = (fit(name, data, epochs=5, choice_weight=weight, **settings).predictor for weight in (0, 0.5))
    users = torch.arange(data.n_users)
    scores = plain.score_all_items(users)
    assert torch.equal(plain.to_rating(scores), joint.to_rating(joint.score_all_items(users)))
    assert torch.equal(plain.ranking_scores_of_all_items(users), scores)

    valid, pattern = data.valid, data.train.pattern(data.n_users, data.n_items).toarray()
    error = np.sqrt(np.mean((scores.numpy()[valid.users, valid.items].clip(1, 5) - valid.values) ** 2))
    likes = scores.sigmoid().numpy() if "loss" in settings else norm.cdf(scores, data.train.values.mean(), error)
    chooses = (pattern @ joint.choice.weights.toarray()).clip(min=0)
    chooses[~pattern.any(axis=1)] = pattern.mean(axis=0)
    expected = np.log(likes) + 0.5 * np.log(chooses + 0.001)
    assert joint.ranking_scores_of_all_items(users).numpy() == pytest.approx(expected, abs=1e-4)
    assert joint.ranking_scores_of(valid).numpy() == pytest.approx(expected[valid.users, valid.items], abs=1e-4)


def test_the_top_ten_ndcg_is_scikit_learns():
    random = np.random.default_rng(0)
    scores, kind = random.normal(size=(30, 40)), random.integers(4, size=(30, 40))
    test = ListTest.sampled(csr_matrix(kind == 0), csr_matrix(kind == 1), 30)
    ours = test.ndcg(test.lists(lambda users: torch.from_numpy(scores[users])))
    assert ours.mean() == pytest.approx(ndcg_score(kind == 0, np.where(kind == 1, -9, scores), k=10))


@pytest.fixture
def shop():
    """Users keep to a niche of ten items. What they like has nothing to do with it."""
    users, items = niches(150, 50, 8).nonzero()
    ratings = (3 + items % 3 - 1 + np.random.default_rng(0).normal(0, 0.7, len(users))).round().clip(1, 5)
    log = pd.DataFrame({"user_id": [f"u{user}" for user in users], "item_id": items, "rating": ratings})
    titles = pd.DataFrame({"item_id": range(50), "title": [f"Part {item}" for item in range(50)]})
    return recbole_damf.convert_table(log, "shop", items=titles).folder


def train(**settings):
    return recbole_damf.train("MF", "shop", epochs=20, **settings)


def test_train_sets_its_lists_beside_the_most_popular_items_and_names_the_setting(shop, cli):
    result = train(choice_weight=1)
    log, test = (pd.DataFrame(rows_of(shop, part), columns=["user", "item", "rating"]) for part in ("train", "test"))
    liked = test[test["rating"] > log["rating"].mean()].groupby("user")["item"].agg(set)
    rated = pd.DataFrame(rows_of(shop, "train", "valid")).groupby(0)[1].agg(set)
    everything = load_model(result["model_file"]).recommend(k=50, include_rated=True).groupby("user_id")["item_id"]
    discounts, ndcgs = 1 / np.log2(np.arange(2, 12)), []
    for user, hits in liked.items():
        listed = [item for item in everything.get_group(user) if item not in rated[user]][:10]
        ndcgs.append(np.isin(listed, list(hits)) @ discounts / discounts[: len(hits)].sum())
    assert (result["lists"]["model"], result["lists"]["users"]) == pytest.approx((np.mean(ndcgs), len(liked)))
    assert result["lists"]["model"] > 2 * result["lists"]["most_popular"]
    assert "train with --choice_weight=0.5" in cli("train", "-m", "MF", "-d", "shop", "--epochs=2").stdout


def test_recbole_and_the_leaderboard_rank_by_the_joint_score(shop, caplog):
    ranking = {"metrics": ["NDCG", "GradedNDCG"], "topk": [10]}
    joint = train(choice_weight=1, **ranking)
    assert "choice_weight" not in caplog.text
    plain = train(**ranking)
    assert caplog.text.count("Set choice_weight: 1") == 1
    assert joint["test_result"]["ndcg@10"] > 2 * plain["test_result"]["ndcg@10"]

    _, model, dataset, *_, test = load_data_and_model(joint["model_file"])
    scores, _ = full_sort_topk(dataset.token2id("user_id", ["u3"]), model, test, k=1)
    own = load_model(joint["model_file"]).recommend("u3", k=50, include_rated=True)
    assert np.abs(own["score"] - scores.item()).min() < 1e-5

    board = recbole_damf.leaderboard(
        "shop", models=["MF", "MF:choice_weight=1"], seeds=1, curves=False, epochs=20, topk=10
    )
    means = {row["name"]: row["mean"].get("graded_ndcg@10") for row in board.rows}
    expected = [result["test_result"]["graded_ndcg@10"] for result in (joint, plain)]
    assert [means["MF (choice_weight=1)"], means["MF"]] == pytest.approx(expected, abs=1e-4)
    assert expected[0] != expected[1]


def test_the_dial_moves_without_retraining(shop, cli):
    files = {weight: train(choice_weight=weight)["model_file"] for weight in (0, 0.25, 1)}
    model = load_model(files[1])
    assert model.recommend(choice_weight=0.25).equals(load_model(files[0.25]).recommend())
    assert model.recommend(choice_weight=0).drop(columns="prediction").equals(load_model(files[0]).recommend())
    lists = pd.read_csv(io.StringIO(cli("recommend", files[1], "--choice-weight", 0.25).stdout), dtype={"item_id": str})
    assert lists["item_id"].tolist() == load_model(files[0.25]).recommend()["item_id"].tolist()
    assert lists["prediction"].tolist() == pytest.approx(model.predict(lists)["prediction"].tolist(), abs=1e-5)
    for flag in ("--explain", "--choice-weight=1"):
        assert "Train it with --choice_weight=0.5" in cli("recommend", files[0], flag, status=2).stderr
    with pytest.raises(SettingsError, match="at weight 0"):
        model.recommend(explain=True, choice_weight=0)


def test_explain_names_the_users_own_item_with_the_largest_weight(shop):
    model = load_model(train(choice_weight=1)["model_file"])
    log = pd.DataFrame(rows_of(shop, "train"))
    pattern = pd.crosstab(log[0], log[1])
    inverse = np.linalg.inv(pattern.T @ pattern + 300 * np.eye(50))
    weights = pd.DataFrame(-inverse / inverse.diagonal(), pattern.columns, pattern.columns)
    for row in model.recommend(["u1", "u7"], k=3, explain=True).itertuples():
        assert row.because_id == weights.loc[pattern.loc[row.user_id] > 0, row.item_id].idxmax()
        assert row.because_title == f"Part {row.because_id}"


def test_new_users_get_both_parts_and_unknown_ones_what_is_popular(shop):
    model = load_model(train(choice_weight=1)["model_file"])
    ratings = pd.DataFrame({"user_id": "new", "item_id": [20, 21, 22, 23], "rating": [4, 2, 3, 4]})
    lists = model.recommend(["new", "u1"], k=4, ratings=ratings, explain=True)
    own = lists[lists["user_id"] == "new"]
    assert set(own["item_id"].astype(int)) <= set(range(24, 30))
    assert set(own["because_id"].astype(int)) <= {20, 21, 22, 23}
    pd.testing.assert_frame_equal(lists[4:].reset_index(drop=True), model.recommend("u1", k=4, explain=True))
    stranger = model.recommend("nobody", k=1, choice_weight=1000, explain=True).iloc[0]
    counts = pd.DataFrame(rows_of(shop, "train"))[1].value_counts()
    assert (counts[stranger["item_id"]], stranger["because_id"]) == (counts.max(), "")


def test_refit_refits_both_parts_and_keeps_the_held_out_error(shop):
    scored, refitted = (load_model(train(choice_weight=1, refit=refit)["model_file"]) for refit in (False, True))
    scored, refitted = scored._loaded.predictor.choice, refitted._loaded.predictor.choice
    assert refitted.history.nnz == len(rows_of(shop, "train", "valid", "test")) > scored.history.nnz
    assert abs(refitted.weights).sum() > abs(scored.weights).sum()
    assert refitted.rating_error == scored.rating_error


def test_a_run_may_resume_at_another_weight(shop):
    first = recbole_damf.train("MF", "shop", epochs=10)["model_file"]
    resumed = train(choice_weight=1, resume=first)["model_file"]
    assert load_model(resumed).recommend().equals(load_model(train(choice_weight=1)["model_file"]).recommend())
