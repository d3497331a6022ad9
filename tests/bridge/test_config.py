import os
import sys
from pathlib import Path

import pytest
import torch

import recbole_damf
from recbole_damf import SettingsError
from recbole_damf.bridge.config.checks import REFUSED
from recbole_damf.bridge.config.files import nest_dotted_keys, parse_value, read_configs
from recbole_damf.bridge.config.keys import FOLLOWED
from recbole_damf.methods.registry import METHODS
from tests.helpers import ROOT

import recbole
from recbole.config import Config


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"embeding_size": 8}, "Did you mean 'embedding_size'"),
        ({"bta": 0.1}, "Did you mean 'beta'"),
        ({"epochs": 0}, "epochs=0"),
        ({"threshold": {"rating": 4}}, "threshold"),
        ({"train_neg_sample_args": {"distribution": "uniform"}}, "train_neg_sample_args"),
        ({"load_col": {"inter": ["user_id", "item_id"]}}, "load_col leaves it out"),
        ({"unused_col": {"inter": ["rating"]}}, "unused_col"),
        ({"normalize_all": True}, "normalize_all"),
        ({"normalize_field": ["rating"]}, "normalize_field"),
        ({"weight_decay": 0.1}, "reg_weight"),
        ({"learner": "sgd"}, "learner"),
        ({"nproc": 2}, "lightning"),
        ({"lightning": 2}, "mapping"),
        ({"metrics": ["NDCG"], "eval_args": {"mode": "labeled"}}, "graded_ndcg"),
        ({"metrics": ["AUC"]}, "--threshold"),
        ({"metrics": ["graded_ncdg"]}, "Did you mean 'graded_ndcg'"),
        ({"valid_metric": "MRR@10", "metrics": ["Recall"]}, "is not measured"),
        ({"topk": [0]}, "topk"),
    ],
)
def test_conflicting_settings_are_refused_by_name(settings, message):
    with pytest.raises(SettingsError, match=message):
        Config("DAMF", "tiny", config_dict=settings)


def test_settings_of_other_models_are_reported_and_ignored(caplog):
    assert Config("MF", "tiny", config_dict={"beta": 0.1, "node_dropout": 2})["epochs"] == 60
    assert "MF has no use for: beta, node_dropout" in caplog.text


@pytest.mark.parametrize(("metric", "bigger"), [("MSE", False), ("rmse", False), ("GradedNDCG@5", True)])
def test_errors_are_minimised(metric, bigger):
    assert Config("DAMF", "tiny", config_dict={"valid_metric": metric})["valid_metric_bigger"] == bigger


def test_recboles_metrics_keep_their_default_cut_off():
    assert Config("DAMF", "tiny", config_dict={"metrics": ["NDCG"], "valid_metric": "NDCG@10"})["topk"] == [10]


def test_lightning_sees_the_devices_that_the_user_meant(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,3")
    assert Config("DAMF", "tiny", config_dict={"lightning.devices": 2})["lightning"] == {"devices": 2}
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "2,3"
    assert Config("DAMF", "tiny", config_dict={"use_gpu": False})["lightning"] == {"accelerator": "cpu"}
    Config("DAMF", "tiny", config_dict={"gpu_id": "0,1"})
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "0,1"


def test_our_api_ignores_the_hosts_arguments_and_evaluates_nothing(tiny, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["host.py", "--epochs=1", "--dataset=other"])
    result = recbole_damf.train("MF", "tiny", epochs=2, checkpoint_dir="1+1")
    assert result["settings"]["epochs"] == 2
    assert Path(result["model_file"]).parent == Path("1+1")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-3", 0.001),
        ("true", True),
        ("None", None),
        ("null", None),
        ("auto", "auto"),
        ("[mse, mae]", ["mse", "mae"]),
        ("{'devices': 2}", {"devices": 2}),
        ("{devices: 2}", {"devices": 2}),
        ("len('a')", "len('a')"),
    ],
)
def test_flag_values(text, value):
    assert parse_value("setting", text) == value


def test_dotted_keys_join_their_mapping():
    assert nest_dotted_keys({"a": {"b": 1}, "a.c.d": 2}) == {"a": {"b": 1, "c": {"d": 2}}}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_config_files_as_people_save_them(encoding):
    Path("mine.yaml").write_bytes("# réglages\r\nreg_weight: 1e-3\r\n".encode(encoding))
    assert read_configs("mine.yaml") == {"reg_weight": 0.001}


@pytest.mark.parametrize(("content", "message"), [("a: 1\nb: [", "line 2"), ("- a", "setting: value")])
def test_broken_config_files_are_named(content, message):
    Path("mine.yaml").write_text(content)
    with pytest.raises(SettingsError, match=message):
        read_configs("mine.yaml")


def test_every_paper_config_is_valid_and_found_from_any_folder():
    files = sorted((ROOT / "configs" / "paper").iterdir())
    assert len(files) == 26
    for file in files:
        config = Config(config_file_list=[recbole_damf.config_path(f"paper/{file.name}")])
        assert file.name.startswith(f"{config['dataset']}-{config['model'].lower().replace('_', '-')}")
        assert config["epochs"] * config["steps_per_epoch"] == 2500


def recboles_defaults():
    """Every key of RecBole's YAML files: the general ones, those of datasets, and those of its models."""
    folder = Path(recbole.__file__).parent / "properties"
    files = [file for file in folder.rglob("*.yaml") if "url" not in file.stem]
    general = read_configs([folder / "overall.yaml", folder / "dataset" / "sample.yaml"])
    return read_configs(files) | general


@pytest.mark.parametrize("model", ["DAMF", "BayesMF"])
def test_every_key_of_recboles_is_followed_refused_or_reported(model, caplog):
    refused = {*REFUSED, "train_neg_sample_args"}
    followed = FOLLOWED | set(METHODS[model].Settings.model_fields)
    others = recboles_defaults().keys() - followed - refused
    assert {"worker", "shuffle", "save_dataset", "preload_weight", "kg_embedding_size", "reg_weights"} <= others
    Config(model, "tiny", config_dict={key: ["x"] for key in others})
    assert set(caplog.text.partition("has no use for: ")[2].partition(".\n")[0].split(", ")) == others


@pytest.mark.parametrize("key", [*REFUSED, "train_neg_sample_args"])
def test_each_refused_key_is_named(key):
    with pytest.raises(SettingsError, match=key):
        Config("MF", "tiny", config_dict={key: "x"})


@pytest.mark.parametrize(
    ("settings", "reported"),
    [
        ({"eval_args": {"mode": "uni100"}}, "eval_args.mode"),
        ({"eval_args": {"grup_by": "user"}}, "eval_args.grup_by"),
        ({"repeatable": True}, "repeatable"),
        ({"valid_metric_bigger": True}, "valid_metric_bigger"),
        ({"shuffle": False}, "shuffle"),
        ({"eval_args": {"mode": "uni100"}, "repeatable": True, "metrics": ["Hit"], "save_dataset": False}, ""),
    ],
)
def test_settings_that_have_no_effect_beside_the_others_are_reported(settings, reported, caplog):
    Config("MF", "tiny", config_dict=settings)
    assert caplog.text.partition("has no use for: ")[2].split()[:1] == ([f"{reported}."] if reported else [])


def test_a_stock_valid_metric_brings_recboles_default_metrics():
    config = Config("MF", "tiny", config_dict={"valid_metric": "MAP@20"})
    assert config["metrics"][-6:] == ["recall", "mrr", "ndcg", "hit", "precision", "map"]
    assert config["topk"] == [5, 10, 20]


def test_each_ranks_model_goes_to_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    for name, value in {"TORCHELASTIC_RUN_ID": "x", "WORLD_SIZE": "2", "RANK": "1", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert Config("MF", "tiny")["device"] == torch.device("cuda", 1)
    assert Config("MF", "tiny", config_dict={"lightning.devices": [2, 3]})["device"] == torch.device("cuda", 3)
