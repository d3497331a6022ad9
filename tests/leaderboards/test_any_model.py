"""RecBole's models and users' own, under the judge that ours have."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import ndcg_score, roc_auc_score

import recbole_damf
from recbole_damf import DataError, Feature, SettingsError, leaderboard, train, tune
from recbole_damf.bridge.stock_models import fitted_stock_model
from recbole_damf.methods.registry import OTHER_MODELS
from tests.helpers import ROOT

from recbole.model.context_aware_recommender import FM
from recbole.model.general_recommender import BPR, ItemKNN
from recbole.model.sequential_recommender import GRU4Rec
from recbole.quick_start import load_data_and_model, run_recbole

QUICK = {"seeds": 1, "epochs": 2, "curves": False}
SMALL = {"hidden_size": 8, "embedding_size": 8, "MAX_ITEM_LIST_LENGTH": 5}


class ByNumber(BPR):
    def predict(self, interaction):
        return interaction[self.ITEM_ID].float()


@pytest.fixture
def shop():
    """A dataset with times and no random sample, as a study."""
    log = recbole_damf.simulate(users=80, items=50, ratings_per_user=14, by_popularity=1.5).training.train
    times = 1_700_000_000 + np.random.default_rng(0).permutation(len(log))
    table = pd.DataFrame({"user_id": log.users, "item_id": log.items, "rating": log.values, "timestamp": times})
    recbole_damf.convert_table(table, "shop", valid_share=0.2)
    return recbole_damf.load_dataset("shop")


def means(board):
    return {row["name"]: row.get("error") or row["mean"] for row in board.rows}


def lists_by_hand(scores, study):
    data, test = study.training, study.test
    ndcgs, recalls, listed, liked, disliked = [], [], set(), 0, 0
    for user in sorted(set(test.users) & set(data.train.users)):
        before = {item for part in (data.train, data.valid) for item in part.items[part.users == user]}
        top = sorted(set(range(data.n_items)) - before, key=lambda item: (-scores[user, item], item))[:10]
        rated = dict(zip(test.items[test.users == user], test.values[test.users == user], strict=True))
        hits = {item for item, value in rated.items() if value > data.train.values.mean()}
        listed |= set(top)
        liked, disliked = liked + len(hits & set(top)), disliked + len((rated.keys() - hits) & set(top))
        if hits:
            gains = 1 / np.log2(np.arange(2, 12))
            ndcgs.append(gains[[item in hits for item in top]].sum() / gains[: len(hits)].sum())
            recalls.append(len(hits & set(top)) / len(hits))
    figures = np.mean(ndcgs), np.mean(recalls), disliked / (liked + disliked), len(listed) / data.n_items
    return dict(zip(("list_ndcg@10", "list_recall@10", "dislikes@10", "coverage@10"), figures, strict=True))


@pytest.mark.parametrize(("model", "settings"), [(BPR, {}), (FM, {}), (GRU4Rec, SMALL)], ids=["BPR", "FM", "GRU4Rec"])
def test_the_boards_figures_follow_from_the_models_own_scores(model, settings, shop):
    shape, test, entry = shop.training.shape, shop.test, {"model": model.__name__, "name": "It", **settings}
    with fitted_stock_model(model, {"epochs": 2, "seed": 2020, **settings}, shop.training) as (scorer, _):
        scores = scorer.ranking_scores(*torch.from_numpy(np.indices(shape).reshape(2, -1))).view(shape).numpy()
    assert means(leaderboard(shop, models=[entry], protocol="lists", **QUICK))["It"] == pytest.approx(
        lists_by_hand(scores, shop)
    )

    def ndcg(own):
        return ndcg_score([2 ** (own.values - 1)], [scores[own.users, own.items]], k=2) if len(own) > 1 else 1

    found = means(leaderboard(shop, models=[entry], topk=2, **QUICK))["It"]
    assert list(found) == ["graded_ndcg@2", "graded_recall@2"]
    assert found["graded_ndcg@2"] == pytest.approx(
        np.mean([ndcg(test[test.users == user]) for user in set(test.users)])
    )


def test_a_context_aware_model_learns_labels_from_features(study):
    genres = np.arange(40) % 2
    parts = [replace(part, values=1 + 4 * genres[part.items]) for part in study.parts]
    features = [Feature.from_tokens("genre", [[str(g)] for g in genres]), Feature.from_numbers("price", np.arange(40))]
    # Half of the items are known only by their features.
    data = replace(
        study.training, train=parts[0][parts[0].items < 20], valid=parts[1], mcar=None, item_features=features
    )
    models = ["LR:learning_rate=0.1", "LR:features=false"]
    board = leaderboard(
        replace(study, training=data, test=parts[-1]), models=models, protocol="binary", seeds=1, epochs=10
    )
    rows = {row["name"]: row for row in board.rows}
    with_features, without = rows["LR (learning_rate=0.1)"], rows["LR (features=False)"]
    assert (with_features["uses_features"], without["uses_features"]) == (True, False)
    assert with_features["mean"]["pooled_auc"] > 0.99 > without["mean"]["pooled_auc"]
    assert with_features["mean"]["mse"] < 0.2


def test_a_sequential_model_follows_the_times_and_meets_no_held_out_rating():
    # Everyone walks through the items in a circle. Seconds apart, the times are all one in single precision.
    steps = [(user, (user + step) % 30, 4 + step % 2, 1_700_000_000 + step) for user in range(150) for step in range(6)]
    table = pd.DataFrame(steps, columns=["user_id", "item_id", "rating", "timestamp"])
    recbole_damf.convert_table(table, "walk", split="time", valid_share=1 / 6)
    settings = {"epochs": 15, "learning_rate": 0.05, "train_batch_size": 128, "eval_step": 15, **SMALL}
    result = train("GRU4Rec", "walk", metrics=["Hit"], topk=[1], valid_metric="Hit@1", **settings)
    assert result["best_valid_score"] > 0.9
    # The validation item comes next, so the test item would lead only if that had been shown.
    assert result["test_result"]["hit@1"] < 0.1


def test_a_model_that_cannot_run_says_why_and_the_board_goes_on(study, tiny):
    rows = means(leaderboard(study, models=["SASRec", "KGCN", "KGAT", "LightGBM", "EASE"], **QUICK))
    assert "has no times" in rows["SASRec"]
    assert "knowledge graph" in rows["KGCN"]
    assert "graded_ndcg@5" in rows["EASE"]
    with pytest.raises(DataError, match="no times"):
        train("SASRec", "tiny")


def test_ones_own_model_enters_in_every_way(study, tiny, cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    try:
        recbole_damf.register(ByNumber)
        rows = means(leaderboard(study, models=[ByNumber, {"model": "ByNumber", "name": "By name"}], **QUICK))
        assert rows["ByNumber"] == rows["By name"]
        assert train("DAMF", "tiny", epochs=1)["test_result"]
        assert train("ByNumber", "tiny", epochs=1, metrics=["graded_ndcg"])["test_result"]
    finally:
        OTHER_MODELS.clear()
    with pytest.raises(SettingsError, match="cannot be registered"):
        recbole_damf.register(dict)

    def line_of(sign):
        sys.modules.pop("my_models", None)
        Path("my_models.py").write_text(
            "from recbole.model.general_recommender import BPR\nclass Mine(BPR):\n"
            f"    def predict(self, rows):\n        return {sign} * rows[self.ITEM_ID].float()\n"
        )
        printed = cli(
            "leaderboard", "-d", "tiny", "-m", "my_models.Mine", "--seeds=1", "--epochs=1", "--no-curves"
        ).stdout
        return next(line for line in printed.splitlines() if "  Mine" in line)

    assert line_of("1") != line_of("-1.0")


@pytest.mark.parametrize("model", ["EASE", "MF"])
@pytest.mark.parametrize(
    ("protocol", "metrics"),
    [("lists", ["list_ndcg", "list_recall", "dislikes", "coverage"]), ("graded", ["graded_ndcg"])],
)
def test_a_name_means_one_number_in_every_command(model, protocol, metrics, shop):
    expected = means(leaderboard("shop", models=[model], protocol=protocol, **QUICK))[model]
    found = train(model, "shop", metrics=metrics, epochs=2)["test_result"]
    assert len(found) == len(metrics)
    assert found == pytest.approx({key: expected[key] for key in found}, abs=1e-4)


def test_run_recbole_validates_by_our_metric_beside_its_own_and_the_file_opens(shop):
    asked = {"metrics": ["Recall", "dislikes"], "valid_metric": "dislikes@10", "epochs": 3, "show_progress": False}
    result = run_recbole("BPR", "shop", ["dataset/shop/shop.yaml"], asked)
    assert list(result["test_result"]) == ["recall@10", "dislikes@10"]
    assert (result["valid_score_bigger"], result["best_valid_score"]) == (
        False,
        result["best_valid_result"]["dislikes@10"],
    )
    assert load_data_and_model(str(next(Path("saved").glob("BPR*"))))
    with pytest.raises(SettingsError, match="only ranks"):
        train("BPR", "shop", metrics=["mse"])


def test_labels_and_scaling_leave_the_ratings_to_our_metrics(shop):
    asked = {"metrics": ["AUC", "mse", "graded_ndcg"], "topk": 2, "epochs": 1, "threshold": {"rating": 3}}
    result = train("FM", "shop", normalize_all=True, load_col={"inter": ["user_id", "item_id", "rating"]}, **asked)
    _, model, *_, loader = load_data_and_model(result["model_file"])
    rows = loader.dataset.inter_feat
    scores = model.eval().predict(rows).detach()
    assert sorted(rows["rating"].tolist()) == sorted(shop.test.values)
    expected = {
        "auc": roc_auc_score(rows["label"], scores),
        "graded_ndcg@2": recbole_damf.GradedNDCG(2)(rows["user_id"], rows["rating"], scores).item(),
        "mse": (scores - rows["label"]).square().mean().item(),
    }
    assert result["test_result"] == pytest.approx(expected, abs=1e-4)


def test_weighted_mse_is_weighted_or_left_out(study, shop, caplog):
    log = study.training.train
    table = pd.DataFrame({"user_id": log.users, "item_id": log.items, "rating": log.values, "p": log.propensities})
    recbole_damf.convert_table(table, "known", propensity_column="p")
    found = train("MF", "known", epochs=2, metrics=["mse", "weighted_mse"])["test_result"]
    expected = means(leaderboard("known", models=["MF"], **QUICK))["MF"]["weighted_mse"]
    assert found["weighted_mse"] == pytest.approx(expected, abs=1e-4) != found["mse"]
    assert list(train("MF", "shop", epochs=2, metrics=["mse", "weighted_mse"])["test_result"]) == ["mse"]
    assert "has no propensities" in caplog.text


def test_a_stock_model_is_tuned_and_its_yaml_trains_to_the_same_score(shop):
    tuning = tune("EASE", "shop", trials=3, valid_metric="list_ndcg@10")
    assert tuning.trials[0]["settings"] == {"reg_weight": 250}
    assert train(config_files=tuning.file)["best_valid_score"] == pytest.approx(tuning.score, abs=1e-4)
    own = tune(ByNumber, shop, trials=2, epochs=1, learning_rate=0.01, search={"embedding_size": [2, 4]})
    assert own.trials[1]["settings"]["embedding_size"] in (2, 4)
    assert list(tune(ItemKNN, shop, trials=2).settings) == ["k", "shrink"]
    with pytest.raises(SettingsError, match="declares no ranges"):
        tune("NeuMF", shop)


def test_the_board_names_the_rows_that_it_tuned(shop):
    board = leaderboard(shop, models=["EASE", "Pop", "MF"], protocol="lists", tune=True, trials=2, **QUICK)
    assert {row["name"] for row in board.rows if row["tuned"]} == {"EASE", "MF"}
    page = (board.folder / "leaderboard.html").read_text()
    assert "2 trials each" in page
    assert "no ranges to search: Pop" in page


def test_a_search_for_lists_includes_the_choice_weight_and_an_idle_one_says_so(shop, caplog):
    assert tune("MF", shop, trials=3, epochs=5, valid_metric="list_ndcg@10").settings["choice_weight"] > 0
    assert "choice_weight" not in tune("MF", shop, trials=1, epochs=1).settings
    tune("MF", shop, trials=1, epochs=1, search={"choice_weight": [0, 1]})
    assert "choice_weight cannot move mse" in caplog.text


def test_the_default_board_of_lists_holds_out_ratings_of_the_log(study):
    board = leaderboard(study, protocol="lists", seeds=1, epochs=3)
    rows = means(board)
    assert {"BayesMF (choice_weight=0.5)", "DAMF (choice_weight=0)", "EASE", "Popularity"} <= rows.keys()
    assert board.content["dataset"]["counts"]["test"] == len(study.training.valid)
    alone = leaderboard(study, protocol="lists", models=["DAMF:choice_weight=1"], seeds=1, epochs=3, out="alone")
    assert means(alone)["DAMF (choice_weight=1)"] == rows["DAMF (choice_weight=1)"] != rows["DAMF (choice_weight=0.25)"]
    page = (board.folder / "leaderboard.html").read_text()
    assert "Hits against dislikes" in page
    assert "would have found anyway" in page


def test_the_guides_first_example_runs(shared_data, capsys):
    recbole_damf.convert_coat(shared_data / "coat")
    code = (ROOT / "docs/leaderboard.md").read_text().split("```python\n")[1].split("```")[0]
    exec(code.replace("seeds=3", "seeds=1, epochs=2"), {"__name__": "guide"})
    assert "  Distance  " in capsys.readouterr().out


def test_a_model_without_epochs_needs_no_validation_ratings(shop, caplog):
    def ease(study, out):
        return means(leaderboard(study, models=["EASE"], seeds=1, epochs=1, curves=False, out=out))["EASE"]

    without = ease(replace(shop, training=replace(shop.training, valid=None)), "without")
    assert without == ease(shop, "with") != {}
    assert "repeat" not in caplog.text
