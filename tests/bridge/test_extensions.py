"""What users add to RecBole after everything has been imported: metrics and model classes."""

import numpy as np
import pytest
import torch

import recbole_damf
from recbole_damf import SettingsError
from recbole_damf.bridge.trainer import LightningTrainer
from recbole_damf.methods.registry import METHODS
from tests.bridge.steps import fitted, script, write_file, write_log

from recbole.config import Config
from recbole.data import create_dataset, data_preparation
from recbole.data.dataset import Dataset
from recbole.evaluator import base_metric, register
from recbole.model.general_recommender import BPR
from recbole.quick_start import load_data_and_model, run_recbole
from recbole.trainer import Trainer
from recbole.utils import get_model


class MF(BPR):
    """A user's own model, which shares only its name with ours."""


class FirstHit(base_metric.TopkMetric):
    def calculate_metric(self, collected):
        hits, _ = self.used_info(collected)
        return {f"firsthit@{k}": hits[:, 0].mean() for k in self.topk}


class Worst(base_metric.LossMetric):
    smaller = True

    def calculate_metric(self, collected):
        return self.output_metric("worst", collected)

    def metric_info(self, predictions, ratings):
        return np.abs(predictions - ratings).max()


def test_a_users_own_metrics_are_measured_and_can_choose_the_epoch(tiny, monkeypatch):
    for metric in (FirstHit, Worst):
        name = metric.__name__.lower()
        monkeypatch.setitem(register.metrics_dict, name, metric)
        monkeypatch.setitem(register.metric_types, name, metric.metric_type)
        monkeypatch.setitem(register.metric_information, name, metric.metric_need)
    register.smaller_metrics.append("worst")
    try:
        settings = {"valid_metric": "Worst", "stopping_step": 9, "eval_step": 1, "epochs": 6}
        run, scores = script(metrics=["MSE", "Hit", "FirstHit", "Worst"], topk=1, **settings), []
        best, _ = run.trainer.fit(run.train, run.valid, callback_fn=lambda _, score: scores.append(score))
    finally:
        register.smaller_metrics.remove("worst")
    assert best == pytest.approx(min(scores), abs=1e-4) != max(scores)
    result, rows = run.trainer.evaluate(run.test), run.test.dataset.inter_feat
    assert result["firsthit@1"] == result["hit@1"]
    assert result["worst"] == pytest.approx((run.model.predict(rows) - rows["rating"]).abs().max().item(), abs=1e-4)


def test_a_users_own_class_named_mf_is_trained_by_recbole_beside_ours(tiny):
    files = [tiny / "tiny.yaml"]
    config = Config(MF, "tiny", files)
    ours = script("MF")
    assert type(create_dataset(config)) is Dataset
    run, stock = (fitted(model, files=files) for model in (MF, "BPR"))
    assert (type(run.trainer), type(ours.trainer)) == (Trainer, LightningTrainer)
    assert run.trainer.best_valid_result == stock.trainer.best_valid_result
    with pytest.raises(SettingsError, match="Build your own class directly"):
        get_model("MF")(run.config, run.train.dataset)


def test_a_subclass_of_one_of_our_models_is_ours(tiny):
    mine = type("Mine", (get_model("DAMF"),), {})
    assert run_recbole(mine, "tiny", None, {"epochs": 2}) == run_recbole("DAMF", "tiny", None, {"epochs": 2})
    assert type(load_data_and_model(fitted(mine).trainer.saved_model_file)[1]).__name__ == "DAMF"


def test_what_a_subclass_overrides_is_used_or_refused(tiny, caplog):
    class Three(get_model("MF")):
        def predict(self, interaction):
            return super().predict(interaction) * 0 + 3

    run = fitted(Three)
    assert run.trainer.evaluate(run.test)["mae"] == pytest.approx(np.abs(run.test.ratings.values - 3).mean(), abs=1e-4)
    assert "the model file lack them" in caplog.text
    with pytest.raises(SettingsError, match="would never be called"):
        script(type("Lossy", (get_model("MF"),), {"calculate_loss": print}))


def test_a_subclass_of_a_method_can_be_given_to_recbole(tiny):
    try:
        result = run_recbole(type("Plain", (recbole_damf.MF,), {}), "tiny", None, {"epochs": 2})
    finally:
        METHODS.pop("Plain", None)
    assert result == run_recbole("MF", "tiny", None, {"epochs": 2})


def test_a_users_own_dataset_class_makes_the_split():
    class Halves(Dataset):
        def split_by_ratio(self, ratios, group_by=None):
            return super().split_by_ratio([2, 1, 1])

    write_log()
    config = Config("MF", "log", config_dict={"epochs": 1})
    train, valid, test = data_preparation(config, Halves(config))
    trainer = Trainer(config, get_model("MF")(config, train.dataset))
    trainer.fit(train, valid)
    assert trainer.model.network.readout.user_counts.sum() == 200
    assert len(test.dataset) == 100


def test_a_subclass_can_start_from_preloaded_embeddings():
    class Pretrained(get_model("MF")):
        def __init__(self, config, dataset):
            super().__init__(config, dataset)
            self.user_embedding = torch.nn.Embedding.from_pretrained(
                torch.from_numpy(dataset.get_preload_weight("uid"))
            )

    write_log()
    write_file("log", "useremb", "uid:token vector:float_seq", [(f"u{n}", f"{n / 32} 0 0 1") for n in range(30)])
    columns = {"inter": ["user_id", "item_id", "rating"], "useremb": ["uid", "vector"]}
    loading = {"additional_feat_suffix": ["useremb"], "alias_of_user_id": ["uid"], "preload_weight": {"uid": "vector"}}
    run = fitted(Pretrained, "log", load_col=columns, **loading)
    assert run.model.predictor.user_factors[run.whole.token2id("user_id", "u8") - 1].tolist() == [0.25, 0, 0, 1]
