"""The leaderboard's splits, binary protocol, marks and published figures."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import recbole_damf
from recbole_damf import SettingsError, leaderboard, load_dataset
from recbole_damf.experiments import contest
from recbole_damf.experiments.published import is_coat
from recbole_damf.experiments.variants import binarised, split_anew
from tests.helpers import rows_of

QUICK = {"epochs": 5, "seeds": 1, "curves": False}


def by_name(board):
    return {row["name"]: row for row in board.rows}


def named_rows(study, part):
    rows = zip(part.users, part.items, part.values.tolist(), strict=True)
    return sorted((study.user_ids[user], study.item_ids[item], value) for user, item, value in rows)


def table_of(ratings):
    return pd.DataFrame({"user_id": ratings.users, "item_id": ratings.items, "rating": ratings.values})


@pytest.mark.parametrize("with_sample", [True, False])
def test_a_new_split_is_the_one_that_convert_writes(study, with_sample):
    tables = {"log": table_of(study.training.train), "mcar": table_of(study.test) if with_sample else None}
    recbole_damf.convert_table(name="first", valid_share=0.2, seed=5, **tables)
    folder = recbole_damf.convert_table(name="second", valid_share=0.2, seed=1, **tables).folder
    split = split_anew(load_dataset("first"), 1)
    names = ["train", "valid", "mcar", "test"] if with_sample else ["train", "valid", "test"]
    for name, part in zip(names, split.parts, strict=True):
        assert named_rows(split, part) == rows_of(folder, name)


def test_splits_are_averaged_and_each_is_tuned_without_its_test(study, monkeypatch):
    log = study.training.train
    training = replace(study.training, train=log[100:], valid=log[:50], mcar=None)
    biased = replace(study, training=training, test=log[50:100], uniform_test=False)
    tuned_on, tune_method = [], contest.tune_method

    def spy(method, data, *rest):
        tuned_on.append(data)
        return tune_method(method, data, *rest)

    monkeypatch.setattr(contest, "tune_method", spy)
    board = leaderboard(biased, models=["MF"], splits=3, tune=True, trials=2, **QUICK)
    splits = [split_anew(biased, seed) for seed in range(3)]
    for data, split in zip(tuned_on, splits, strict=True):
        seen = named_rows(study, data.train) + named_rows(study, data.valid)
        assert not set(seen) & set(named_rows(study, split.test))

    errors = [np.mean((split.test.values - split.training.train.values.mean()) ** 2) for split in splits]
    row = by_name(board)["Log mean"]
    assert (row["mean"]["mse"], row["std"]["mse"]) == pytest.approx((np.mean(errors), np.std(errors, ddof=1)), 1e-4)
    assert row["difference"]["mse"]["low"] < row["difference"]["mse"]["mean"] < row["difference"]["mse"]["high"]
    assert board.content["protocol"]["headline"][0] == "weighted_mse"
    assert "3 random splits" in str(board)


def test_the_binary_board_trains_on_labels_and_keeps_labels_as_they_are(study):
    options = {"protocol": "binary", "models": ["DAMF"], **QUICK}
    board = leaderboard(study, threshold=4, **options)
    assert board.folder.name == "simulated-binary"
    share, labels = np.mean(study.training.train.values >= 4), study.test.values >= 4
    assert by_name(board)["Log mean"]["mean"]["mse"] == pytest.approx(np.mean((labels - share) ** 2))
    assert "A user with no positive has NDCG 1" in (board.folder / "leaderboard.html").read_text()
    as_given = leaderboard(binarised(study, 4), out="given", **options)
    assert [row["mean"] for row in as_given.rows] == [row["mean"] for row in board.rows]
    assert as_given.content["protocol"]["threshold"] is None
    with pytest.raises(SettingsError, match="every training rating negative: they run from 1 to 5"):
        leaderboard(study, threshold=6, **options)


def test_the_leader_is_named_with_its_margin_and_outside_knowledge_stands_apart(study):
    board = leaderboard(study, models=["DAMF", "MF:uniform_mean=2.2", "MF:calibrate=true"], **QUICK)
    assert [row["name"] for row in board.rows if row["uses_outside_knowledge"]] == [board.rows[-1]["name"]]
    assert "Uses outside knowledge\n  MF (uniform_mean=2.2)" in str(board)
    errors = {row["name"]: row["mean"]["mse"] for row in board.rows if "mse" in row["mean"]}
    first, second, *_ = sorted(["MF", "DAMF", "User and item biases", "Log mean"], key=errors.get)
    lead = f"{first} leads with MSE {errors[first]:.3f}: {errors[second] - errors[first]:.3f} ahead of {second}"
    assert f"Using only the log, {lead}" in str(board)
    assert board.content["leaders"]["overall"]["name"] == min(errors, key=errors.get)


def test_metrics_that_no_model_can_change_are_left_out_and_untrained_users_are_counted(study):
    _, first_of_each_user = np.unique(study.test.users, return_index=True)
    train = study.training.train
    thin = replace(study, training=replace(study.training, train=train[train.users > 1]))
    board = leaderboard(replace(thin, test=study.test[first_of_each_user]), models=["DAMF"], threshold=4, **QUICK)
    assert board.content["protocol"]["metrics"] == ["mse", "rmse", "mae", "mse_unseen"]
    assert "no user has more than one item to rank: NDCG@5, Recall@5, AUC" in str(board)
    assert "2 of the test set's users" in str(board)


def test_published_figures_follow_the_ratings_and_the_protocol_not_the_name(study, shared_data):
    assert leaderboard(replace(study, name="coat"), models=["MF"], **QUICK).content["published"] is None
    recbole_damf.convert_coat(shared_data / "coat", "jackets", seed=3)
    coat = load_dataset("jackets")
    assert not is_coat(replace(coat, test=replace(coat.test, values=coat.test.values[::-1])))

    def quotes(**options):
        published = leaderboard(coat, models=["DAMF:calibrate=true"], **options, **QUICK).content["published"]
        return published and {row["name"]: (row["ours"], row["quoted"]) for row in published["rows"]}

    assert quotes(topk=[3])["DAMF"] == (None, {"mse": 1.1371})
    assert quotes(protocol="binary")["MF"] == ("MF", {"pooled_auc": 0.703, "binary_ndcg@5": 0.605})
    assert quotes(protocol="binary", threshold=4) is None
