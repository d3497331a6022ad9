"""The lines that scripts run on a stock model must do the same on each of ours."""

import copy
import json
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

import recbole_damf
from recbole_damf import DataError, SettingsError
from recbole_damf.methods.registry import METHODS
from tests.bridge.steps import fitted, script
from tests.helpers import FIXTURES, fit

from recbole.data import load_split_dataloaders, save_split_dataloaders
from recbole.data.dataloader import TrainDataLoader
from recbole.data.interaction import Interaction
from recbole.quick_start import load_data_and_model
from recbole.trainer import Trainer
from recbole.utils.case_study import full_sort_scores, full_sort_topk

PAIRS = Interaction({"user_id": torch.tensor([1, 2, 3]), "item_id": torch.tensor([3, 2, 1])})


def everything(model):
    """The scores of the first users for all items."""
    return model.full_sort_predict(PAIRS).detach().view(len(PAIRS), -1)[:, 1:]


def make_binary(folder):
    for file in folder.glob("*.inter"):
        rows = pd.read_csv(file, sep="\t")
        rows["rating:float"] = (rows["rating:float"] >= 3).astype(int)
        rows.to_csv(file, sep="\t", index=False)


@pytest.mark.parametrize(
    ("name", "network"),
    [*((name, {}) for name in ("BPR", *METHODS)), *(("MF", {"backbone": name}) for name in ("LightGCN", "NeuMF"))],
)
def test_a_script_for_a_stock_model_runs_alike(name, network, tiny):
    if name in METHODS and METHODS[name].Settings().is_logistic:
        make_binary(tiny)

    def start():
        settings = {"eval_step": 1, "metrics": ["Recall", "ItemCoverage"], "valid_metric": "Recall@10"}
        return script(name, files=[tiny / "tiny.yaml"], **settings, **network)

    # Before fit, the model predicts and can be scored.
    run = start()
    model, trainer = run.model, Trainer(run.config, run.model)
    trainer.eval_collector.data_collect(run.train)
    assert model.predict(PAIRS).shape == (3,)
    assert list(trainer.evaluate(run.test, load_best_model=False)) == ["recall@10", "itemcoverage@10"]
    untrained, weights = everything(model), list(model.parameters())

    # During fit, a callback meets the weights of that epoch.
    heard = {}

    def callback(epoch, score):
        heard[epoch] = score, trainer.evaluate(run.valid, load_best_model=False)["recall@10"]

    trainer.epochs = 3
    score, result = trainer.fit(run.train, run.valid, callback_fn=callback)
    assert list(heard) == [0, 1, 2]
    assert all(given == pytest.approx(measured, abs=1e-4) for given, measured in heard.values())
    assert score == result["recall@10"] == trainer.best_valid_score

    # After fit, the same parameters hold the trained values, and every way to restore them agrees.
    expected, trained = trainer.evaluate(run.test), everything(model)
    assert all(before is after for before, after in zip(weights, model.parameters(), strict=True))
    assert not torch.equal(trained, untrained)
    file = trainer.saved_model_file
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), load_data_and_model(file)[1]):
        assert torch.equal(everything(twin), trained)
    other = start()
    blank = copy.deepcopy(other.model.state_dict())
    other.trainer.eval_collector.data_collect(other.train)
    other.model.load_state_dict(torch.load(file, weights_only=name != "BPR")["state_dict"])
    assert other.trainer.evaluate(other.test, load_best_model=False) == expected
    other.model.load_state_dict(blank)
    assert other.trainer.evaluate(other.test, model_file=file) == expected
    other.model.load_state_dict(blank)
    other.trainer.resume_checkpoint(file)
    assert other.trainer.start_epoch > 0
    assert other.trainer.evaluate(other.test, load_best_model=False) == other.trainer.evaluate(other.test) == expected
    model.load_state_dict(blank)
    assert trainer.evaluate(run.test) == expected

    # Case studies leave out the padding and what the user rated before.
    rows = run.train.dataset.inter_feat
    rated = rows["item_id"][rows["user_id"] == 1].tolist()
    tested = run.test.uid2positive_item[1].tolist()
    assert full_sort_scores([1], model, run.test)[0, [0, *rated]].isneginf().all()
    assert full_sort_topk([1, 2], model, run.test, k=3).indices.shape == (2, 3)

    _, scores, positive_users, positive_items = trainer._full_sort_batch_eval(next(iter(run.test)))
    ranked = [item for item in tested if item not in run.test.uid2history_item[1]]
    assert 0 < len(ranked) < len(tested)
    assert torch.allclose(scores[0, ranked], trained[0, torch.tensor(ranked) - 1], atol=1e-5)
    assert sorted(positive_items[positive_users == 0].tolist()) == sorted(tested)

    save_split_dataloaders(run.config, (run.train, run.valid, run.test))
    assert trainer.evaluate(load_split_dataloaders(run.config)[2]) == expected


@pytest.mark.parametrize("name", ["BPR", "MF"])
def test_writes_to_the_embeddings_reach_the_model(name, tiny):
    run = fitted(name, files=[tiny / "tiny.yaml"])
    model, shape = run.model, (run.whole.item_num, 4)
    assert model.item_embedding.weight.shape == shape
    writes = [
        lambda values: model.item_embedding.weight.data.copy_(values),
        lambda values: setattr(model.item_embedding.weight, "data", values),
        lambda values: setattr(model.item_embedding, "weight", torch.nn.Parameter(values)),
        lambda values: setattr(model, "item_embedding", torch.nn.Embedding.from_pretrained(values)),
    ]
    writes[0](torch.zeros(shape))
    without_factors, user = everything(model)[0], model.user_embedding(torch.tensor(1)).detach()
    for write in writes:
        values = torch.randn(shape)
        write(values)
        assert torch.equal(model.get_item_embedding(torch.tensor([5])), values[5:6])
        item = run.train.dataset.inter_feat["item_id"][0]
        gained = everything(model)[0, item - 1] - without_factors[item - 1]
        assert float(gained) == pytest.approx(float(user @ values[item]), abs=1e-5)
    # `from_pretrained` freezes the table.
    type(run.trainer)(run.config, model).fit(run.train)
    assert torch.equal(model.item_embedding.weight[1:], values[1:])
    assert not torch.equal(model.user_embedding.weight[1], user)


@pytest.mark.parametrize("name", METHODS)
def test_every_model_has_embeddings_with_a_padding_row(name, tiny):
    run = script(name)
    assert len(run.model.item_embedding.weight) == run.whole.item_num
    assert len(run.model.user_embedding.weight) == run.whole.user_num


def test_embeddings_that_cannot_be_written_or_do_not_exist_say_so(tiny):
    for model in (script("BayesMF").model, script(backbone="LightGCN").model):
        weight = model.item_embedding.weight
        assert torch.equal(torch.from_numpy(weight.data.cpu().numpy())[1:], model.predictor.item_factors)
        assert torch.equal(model.item_embedding(torch.tensor(3)), weight.detach()[3])
        with pytest.raises(RuntimeError, match="inference tensor"):
            model.item_embedding.weight.data.zero_()
        with pytest.raises(SettingsError, match="load_state_dict"):
            model.item_embedding = torch.nn.Embedding(41, 4)
        with pytest.raises(SettingsError, match="load_state_dict"):
            model.item_embedding.weight.data = torch.zeros(41, 4)
    with pytest.raises(SettingsError, match="full_sort_predict"):
        _ = script(backbone="NeuMF").model.item_embedding


def test_files_of_format_version_1_can_be_resumed_by_a_trainer(tmp_path):
    shutil.copytree(FIXTURES / "v1", tmp_path, dirs_exist_ok=True)
    expected = json.loads(Path("expected.json").read_text())["predictions"]
    for file in ("model.pth", "model.ckpt"):
        run = script("DAMF", "sim", embedding_size=2)
        run.trainer.resume_checkpoint(file)
        assert run.model.predict(run.test.dataset.inter_feat).tolist() == pytest.approx(expected, abs=1e-5)


def test_fit_goes_on_from_loaded_weights(tiny):
    first = fitted(epochs=30)
    expected = first.trainer.evaluate(first.test)["mse"]
    config, model, _, train, valid, test = load_data_and_model(first.trainer.saved_model_file)
    config["epochs"], config["learning_rate"] = 1, 1e-6
    trainer = Trainer(config, model)
    trainer.fit(train, valid)
    assert trainer.evaluate(test)["mse"] == pytest.approx(expected, abs=2e-4)


def test_a_resumed_trainer_finishes_the_run_or_fine_tunes(tiny, caplog):
    half, whole = fitted(epochs=2), fitted(epochs=4)
    for file in (half.trainer.saved_model_file, half.trainer.saved_model_file.replace(".pth", ".ckpt")):
        run = script(epochs=4)
        run.trainer.resume_checkpoint(file)
        assert run.trainer.evaluate(run.test) == half.trainer.evaluate(half.test)
        run.trainer.fit(run.train, run.valid)
        assert torch.equal(everything(run.model), everything(whole.model))
    for file in (half.trainer.saved_model_file, shutil.copy(half.trainer.saved_model_file, "alone.pth")):
        run = script(epochs=1, learning_rate=1e-7)
        run.trainer.resume_checkpoint(file)
        run.trainer.start_epoch = 0
        run.trainer.fit(run.train, run.valid)
        assert torch.allclose(everything(run.model), everything(half.model), atol=1e-4)
    assert caplog.text.count("from the weights alone") == 1
    with pytest.raises(SettingsError, match="do not fit this model"):
        script(embedding_size=5).trainer.resume_checkpoint(file)


@pytest.mark.parametrize("how", ["a copy", "a stock loader", "in place"])
def test_the_rows_that_a_loader_holds_are_the_ones_that_train(how, tiny):
    run = script()
    rows = run.train.dataset.inter_feat[::7]
    if how == "in place":
        run.train.dataset.inter_feat, loader = rows, run.train
    else:
        kind = type(run.train) if how == "a copy" else TrainDataLoader
        loader = kind(run.config, run.train.dataset.copy(rows), run.train._sampler, shuffle=True)
    run.trainer.fit(loader, run.valid)
    data = recbole_damf.TrainingData(60, 40, recbole_damf.load_dataset("tiny").training.train[::7])
    expected = fit("MF", data, epochs=2, embedding_size=4)
    assert torch.equal(everything(run.model), expected.predictor.score_all_items(torch.arange(3)))


def test_the_rows_that_a_loader_holds_are_the_ones_that_are_scored(tiny):
    run = fitted()
    rows = run.test.dataset.inter_feat = run.test.dataset.inter_feat[:50]
    rows["rating"] += 1
    error = (run.model.predict(rows) - rows["rating"]).square().mean()
    assert run.trainer.evaluate(run.test)["mse"] == pytest.approx(float(error), abs=1e-4)


def test_rows_cannot_be_dropped_across_the_files_of_a_split(tiny):
    whole = script().whole
    with pytest.raises(DataError, match="Change a part"):
        whole.copy(whole.inter_feat[10:]).build()


def test_a_training_loop_of_ones_own_is_told_what_to_use(tiny):
    run = script()
    steps = [
        lambda: run.model.calculate_loss(next(iter(run.train))),
        lambda: run.trainer._train_epoch(run.train, 0),
        lambda: run.trainer.optimizer,
        lambda: setattr(run.trainer, "optimizer", torch.optim.SGD(run.model.parameters())),
        lambda: type("Mine", (type(run.trainer),), {"_train_epoch": print})(run.config, run.model),
    ]
    for step in steps:
        with pytest.raises(SettingsError, match=r"trainer\.fit"):
            step()


def test_a_batch_of_test_ratings_unpacks_as_a_stock_one_does(tiny):
    run = script(eval_batch_size=7)
    batch, expected = next(iter(run.test)), run.test.dataset.inter_feat["rating"][:7]
    rows, *rest = batch
    assert rest == [None, None, None]
    assert all(torch.equal(each["rating"], expected) for each in (rows, batch[0], batch, batch.to("cpu")))
    assert len(list(run.test)) == len(run.test)
