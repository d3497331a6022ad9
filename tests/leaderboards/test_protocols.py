"""The leaderboard's splits, binary protocol, marks and published figures."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytorch_lightning.callbacks import EarlyStopping
from sklearn.metrics import roc_auc_score

import recbole_damf
from recbole_damf import SettingsError, leaderboard, load_dataset
from recbole_damf.leaderboards import runner
from recbole_damf.leaderboards.entries import make_entries
from recbole_damf.leaderboards.protocols import PROTOCOLS
from recbole_damf.leaderboards.published import is_coat
from recbole_damf.leaderboards.study_forms import binarised, split_anew
from recbole_damf.methods.registry import METHODS
from tests.helpers import reverse_ratings, rows_of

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
    tuned_on, tune_method = [], runner.tune_method

    def spy(method, data, *rest):
        tuned_on.append(data)
        return tune_method(method, data, *rest)

    monkeypatch.setattr(runner, "tune_method", spy)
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


def test_the_binary_board_takes_the_datasets_threshold_unless_told_and_states_it(study):
    def check(dataset, lowest, sentence, **options):
        board = leaderboard(dataset, protocol="binary", models=["MF"], **options, **QUICK)
        share, labels = np.mean(study.training.train.values >= lowest), study.test.values >= lowest
        assert by_name(board)["Log mean"]["mean"]["mse"] == pytest.approx(np.mean((labels - share) ** 2))
        assert sentence in str(board)

    check(study, 3, "Ratings of 3 or more count as positive.")
    check(replace(study, threshold=4), 4, "Ratings of 4 or more count as positive.")
    check(replace(study, threshold=4), 2, "Ratings of 2 or more count as positive.", threshold=2)


def test_kuairec_is_cut_above_2_although_its_record_of_format_1_has_no_threshold(tiny):
    record = json.loads((tiny / "tiny.json").read_text())
    del record["threshold"], record["fields"]
    record |= {"format_version": 1, "source": {"kind": "kuairec", "settings": {"cap": 5, "duplicates": "mean"}}}
    (tiny / "tiny.json").write_text(json.dumps(record))
    for file in tiny.glob("*.inter"):
        reverse_ratings(file, lambda rating: rating / 2 + 1)
    board = leaderboard("tiny", protocol="binary", models=["MF"], **QUICK)
    positive = np.mean(load_dataset("tiny").training.train.values > 2)
    assert board.content["dataset"]["distributions"]["means"]["train"] == pytest.approx(positive)
    assert "Ratings above 2 count as positive." in str(board)
    assert "Ratings above 2 are 1" in (board.folder / "leaderboard.html").read_text()


def test_the_default_board_has_naive_bayes_rows_only_on_ratings_with_few_levels(study, monkeypatch, caplog):
    monkeypatch.setattr("recbole_damf.leaderboards.entries.METHODS", {"MF_IPS": METHODS["MF_IPS"]})
    train = study.training.train
    ratios = replace(train, values=train.values - np.linspace(0, 0.5, len(train)))
    continuous = replace(study, training=replace(study.training, train=ratios))
    name = "MF_IPS (propensity=naive_bayes)"
    assert by_name(leaderboard(study, **QUICK))[name]["status"] == "ok"
    rows = by_name(leaderboard(continuous, **QUICK))
    assert {row["status"] for row in rows.values()} == {"ok"}
    assert "MF_IPS" in rows
    assert f"more than 25 levels: {name}" in caplog.text
    asked_for = leaderboard(continuous, models=["MF_IPS:propensity=naive_bayes"], **QUICK)
    assert by_name(asked_for)[name]["status"] == "failed"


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
    assert "The test set has 2 users" in str(board)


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


def test_default_boards_and_whose_settings_win(monkeypatch):
    monkeypatch.setitem(METHODS, "Mine", type("Mine", (recbole_damf.MF,), {"name": "Mine"}))

    def entries(shared, models=None, protocol="binary"):
        return {entry.name: entry for entry in make_entries(models, shared, True, True, PROTOCOLS[protocol])}

    binary, graded = entries({}), entries({}, protocol="graded")
    assert set(binary) == {*METHODS, "BayesMF (features)", "DAMF (features)"}
    assert {"BayesMF", "BayesMF (features)", "Mine"} <= set(graded)
    assert "TDR" not in graded
    assert (binary["TDR"].settings.loss, binary["TDR"].settings.propensity) == ("logistic", "logistic")
    assert graded["MF_IPS"].settings.loss == "squared"
    assert set(entries({"loss": "squared", "features": False})) == set(METHODS) - {"CVIB"}
    own = entries({"loss": "squared"}, [{"name": "Own", "config": "paper/coat-mf-ips-user.yaml"}])["Own"].settings
    assert (own.loss, own.propensity) == ("squared", "user")


def test_every_method_runs_on_the_binary_board(study):
    board = leaderboard(study, protocol="binary", epochs=3, seeds=1)
    assert {row["name"] for row in board.rows if row["kind"] == "method" and row["status"] == "ok"} == set(METHODS)


def test_rows_with_and_without_features_are_what_train_gives(tiny):
    # The last item has no rating, so the rows with features know one item more.
    lines = [f"{item}\t{'abc'[item % 3]}" for item in range(41)]
    (tiny / "tiny.item").write_text("\n".join(["item_id:token\tgenre:token", *lines, ""]))
    board = leaderboard("tiny", models=["DAMF", "DAMF:features=true", "DAMF:backbone=LightGCN"], **QUICK)
    assert "Uses features\n  DAMF (features)" in str(board)
    cases = {"DAMF": {}, "DAMF (features)": {"features": True}, "DAMF (backbone=LightGCN)": {"backbone": "LightGCN"}}
    for name, settings in cases.items():
        alone = recbole_damf.train("DAMF", "tiny", epochs=5, metrics=["mse", "mse_unseen"], **settings)["test_result"]
        assert alone["mse"] != alone["mse_unseen"]
        assert {key: by_name(board)[name]["mean"][key] for key in alone} == pytest.approx(alone, abs=1e-4)


def test_early_stopping_by_recboles_metric_is_what_train_does(tiny):
    settings = {"valid_metric": "Recall@10", "stopping_step": 1, "eval_step": 2, "epochs": 12, "use_gpu": False}
    board = leaderboard("tiny", models=["DAMF"], seeds=1, **settings)
    alone = recbole_damf.train("DAMF", "tiny", **settings)["test_result"]
    assert by_name(board)["DAMF"]["mean"]["mse"] == pytest.approx(alone["mse"], abs=1e-4)


def test_each_fit_starts_from_fresh_callbacks(study):
    def last_seed(**seeds):
        lightning = {"callbacks": [EarlyStopping("valid_mse", patience=2)]}
        board = leaderboard(study, models=["MF"], eval_step=1, epochs=12, curves=False, lightning=lightning, **seeds)
        return [run["metrics"] for run in board.content["runs"] if run["name"] == "MF"][-1]

    assert last_seed(seed=1, seeds=2, out="second") == last_seed(seed=2, seeds=1, out="alone")


def test_a_split_by_time_is_not_shuffled(study):
    log = table_of(study.training.train).assign(timestamp=lambda table: 1_600_000_000 + table.index)
    recbole_damf.convert_table(log, "dated", split="time")
    with pytest.raises(SettingsError, match="split by time"):
        leaderboard("dated", splits=2)


def test_stock_models_take_only_positive_labels_as_clicks(study):
    # So set, RecBole's Pop counts each click once.
    pop = {"model": "Pop", "name": "Pop", "train_batch_size": 1, "epochs": 1, "train_neg_sample_args": None}
    board = leaderboard(study, protocol="binary", models=[pop], **QUICK)
    train, test = study.training.train, study.test
    likes = np.bincount(train.items, train.values >= 3, study.training.n_items)
    assert by_name(board)["Pop"]["mean"]["pooled_auc"] == pytest.approx(
        roc_auc_score(test.values >= 3, likes[test.items])
    )
