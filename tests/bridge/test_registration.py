import pickle
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import torch

import recbole_damf
from recbole_damf import DataError, SettingsError
from recbole_damf.bridge.trainer import LightningTrainer
from recbole_damf.methods.registry import METHODS
from tests.helpers import python, rows_of

from recbole.config import Config
from recbole.data import create_dataset, data_preparation
from recbole.quick_start import load_data_and_model, objective_function, run, run_recbole
from recbole.trainer import HyperTuning, Trainer
from recbole.utils import get_model, get_trainer
from recbole.utils.case_study import full_sort_topk

QUICK = {"epochs": 3}


def prepared(model="DAMF", dataset="tiny", **settings):
    config = Config(model, dataset, config_dict=settings)
    loaders = data_preparation(config, create_dataset(config))
    return config, get_model(model)(config, loaders[0]._dataset), loaders


def test_names_resolve_from_an_argument_yaml_and_the_command_line(tiny, monkeypatch):
    expected = run_recbole("MF_IPS", "tiny", config_dict=dict(QUICK))
    Path("run.yaml").write_text("model: MF-IPS\ndataset: tiny\nepochs: 3\n")
    assert run_recbole(config_file_list=["run.yaml"]) == expected
    assert run_recbole(recbole_damf.MFIPS, "tiny", config_dict=dict(QUICK)) == expected
    monkeypatch.setattr(
        sys, "argv", ["run.py", "--model=MF-IPS", "--dataset=tiny", "--epochs=3", "--stopping_step=null"]
    )
    assert run_recbole() == expected


@pytest.mark.parametrize("name", [*METHODS, "MF-IPS", "MF-DR"])
def test_our_trainer_and_dataset_are_the_ones_that_run(name, tiny):
    config, model, loaders = prepared(name)
    assert get_trainer(config["MODEL_TYPE"], name) is LightningTrainer
    assert type(loaders[0].dataset).__name__ == "RatingDataset"
    assert type(pickle.loads(pickle.dumps(model))) is get_model(name)


def test_stock_names_are_left_alone():
    assert get_trainer(get_model("BPR").type, "BPR") is Trainer
    with pytest.raises(ValueError, match="Did you mean 'DAMF'"):
        Config("DAMFF", "tiny")


def test_the_stock_trainer_becomes_ours_and_a_subclass_of_it_is_told_what_to_use(tiny):
    config, model, _ = prepared()
    assert type(Trainer(config, model)) is LightningTrainer
    with pytest.raises(SettingsError, match="get_trainer"):
        type("Mine", (Trainer,), {})(config, model)


def test_import_order_does_not_matter_and_ray_stays_unimported_but_importable(tiny):
    code = (
        "import sys, recbole.config, recbole.data, recbole.trainer\n"
        "import recbole_damf\n"
        "from recbole.quick_start import run_recbole\n"
        "print(run_recbole('DAMF', 'tiny')['test_result']['mse'], 'ray' in sys.modules)\n"
    )
    code += "from ray import tune" if version("recbole") == "1.2.1" else ""
    assert python("-c", code).stdout.split() == [str(run_recbole("DAMF", "tiny")["test_result"]["mse"]), "False"]


def test_the_trainers_methods_behave_as_the_stock_ones_do(tiny):
    config, model, (train, valid, test) = prepared(epochs=4, eval_step=2)
    trainer, calls = LightningTrainer(config, model), []
    score, result = trainer.fit(train, valid, callback_fn=lambda *call: calls.append(call))
    assert [epoch for epoch, _ in calls] == [1, 3]
    assert score == result["mse"] == pytest.approx(calls[-1][1], abs=1e-4)
    batch = next(iter(test))
    error = (model.predict(batch) - batch["rating"]).square().mean().item()
    assert trainer.evaluate(test)["mse"] == pytest.approx(error, abs=1e-4)

    later = LightningTrainer(*prepared(epochs=8)[:2])
    assert later.evaluate(test, model_file=trainer.saved_model_file) == trainer.evaluate(test)
    later.resume_checkpoint(trainer.saved_model_file)
    assert later.fit(train, valid, saved=False) == LightningTrainer(*prepared(epochs=8)[:2]).fit(
        train, valid, saved=False
    )
    assert len(list(Path("saved").iterdir())) == 2
    assert later.saved_model_file != trainer.saved_model_file


def test_load_data_and_model_and_full_sort_topk_from_another_folder(tiny, tmp_path, monkeypatch):
    tiny = tiny.resolve()
    path = Path(recbole_damf.train("MF-DR", "tiny", embedding_size=4)["model_file"]).rename(tmp_path / "moved.pth")
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    _, model, dataset, _, _, test = load_data_and_model(path)
    _, items = full_sort_topk(dataset.token2id("user_id", ["5"]), model, test, k=3)
    everything = recbole_damf.load_model(path).recommend(["5"], 40)["item_id"].tolist()
    tested = {item for user, item, _ in rows_of(tiny, "test") if user == "5"}
    logged = {item for user, item, _ in rows_of(tiny, "train", "valid", "mcar") if user == "5"}
    top = dataset.id2token("item_id", items[0].numpy()).tolist()
    assert not logged & set(top)
    assert [item for item in top if item not in tested] == everything[: len(set(top) - tested)]


def test_a_model_is_not_reloaded_onto_changed_ids(tiny, cli):
    path = recbole_damf.train("MF", "tiny", epochs=1)["model_file"]
    cli("simulate", "--name=tiny", "--users=60", "--items=40", "--ratings-per-user=12", "--seed=1", "--overwrite")
    with pytest.raises(DataError, match="has changed"):
        load_data_and_model(path)


@pytest.mark.parametrize("mode", ["full", "uni5"])
def test_recboles_ranking_metrics_keep_their_meaning_beside_ours(tiny, mode):
    metrics = ["MSE", "GradedNDCG", "Recall", "ItemCoverage"]
    settings = {"metrics": metrics, "valid_metric": "Recall@5", "stopping_step": 1, "eval_args": {"mode": mode}}
    config, model, (train, valid, test) = prepared(topk=5, **settings)
    trainer = LightningTrainer(config, model)
    trainer.fit(train, valid)
    result = trainer.evaluate(test)
    assert list(result) == ["mse", "graded_ndcg@5", "recall@5", "itemcoverage@5"]
    assert config["valid_metric_bigger"]
    if mode == "full":
        data, recalls = train.dataset.study.training, []
        for user, scores in enumerate(model.predictor.score_all_items(torch.arange(60)).detach().numpy()):
            wanted = set(test.ratings.items[test.ratings.users == user])
            seen = {item for part in (data.train, data.valid) for item in part.items[part.users == user]}
            top = [item for item in np.argsort(-scores) if item not in seen][:5]
            recalls.append(len(wanted & set(top)) / len(wanted))
        assert result["recall@5"] == pytest.approx(np.mean(recalls), abs=1e-4)


def test_hypertuning_finds_the_smallest_error(tiny):
    Path("fixed.yaml").write_text("model: DAMF\ndataset: tiny\nepochs: 10\nvalid_metric: MSE\n")
    Path("space").write_text("reg_weight choice [0.001,0.03,1]\n")
    tuner = HyperTuning(
        objective_function, params_file="space", fixed_config_file_list=["fixed.yaml"], algo="random", max_evals=4
    )
    tuner.run()
    assert len(tuner.score_list) == 4
    assert tuner.best_score == min(tuner.score_list)


def test_nproc_names_our_setting(tiny):
    with pytest.raises(SettingsError, match=r"lightning: \{devices: 2\}"):
        run("DAMF", "tiny", nproc=2)


def test_a_method_from_outside_is_found_by_recbole_and_cannot_shadow_a_stock_model(tiny, monkeypatch):
    for name in ("Mine", "BPR"):
        monkeypatch.setitem(METHODS, name, type(name, (recbole_damf.MF,), {"name": name}))
    assert run_recbole("Mine", "tiny") == run_recbole("MF", "tiny")
    with pytest.raises(SettingsError, match="RecBole has a model named BPR"):
        Config("BPR", "tiny")
    with pytest.raises(SettingsError, match="is taken"):
        recbole_damf.register(type("damf", (recbole_damf.MF,), {}))
