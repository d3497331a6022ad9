"""Where RecBole's own splits, metrics and settings would give a wrong number, for stock models as for ours."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import recbole_damf
from recbole_damf.bridge.config.stock_keys import keys_read_by

from recbole.config import Config
from recbole.data import create_dataset, data_preparation
from recbole.quick_start import load_data_and_model
from recbole.utils import get_model, get_trainer
from recbole.utils.case_study import full_sort_topk

BY_TIME = {
    "load_col": {"inter": ["user_id", "item_id", "rating", "timestamp"]},
    "eval_args": {"order": "TO", "split": {"LS": "valid_and_test"}},
}


def sittings():
    """Each user rates twelve items, ten seconds apart."""
    random = np.random.default_rng(0)
    rows = [
        (f"u{user}", f"i{item}", random.integers(1, 6), 1_700_000_000 + 86_400 * user + 10 * step)
        for user in range(40)
        for step, item in enumerate(random.choice(30, 12, replace=False))
    ]
    return pd.DataFrame(rows, columns=["user_id", "item_id", "rating", "timestamp"]).sample(frac=1, random_state=0)


def write_inter(log, name="club"):
    Path("dataset", name).mkdir(parents=True, exist_ok=True)
    header = [f"{column}:{'token' if column.endswith('_id') else 'float'}" for column in log]
    log.to_csv(f"dataset/{name}/{name}.inter", sep="\t", index=False, header=header)


def loaders(model, name, **settings):
    config = Config(model, name, config_dict=settings)
    return config, data_preparation(config, create_dataset(config))


def rows_in(loader):
    rows = loader.dataset
    users, items = (rows.id2token(field, rows.inter_feat[field].numpy()) for field in ("user_id", "item_id"))
    return list(zip(users, items, strict=True))


def pairs_in(loader):
    return set(rows_in(loader))


@pytest.mark.parametrize("model", ["MF", "Pop", "GRU4Rec"])
def test_the_last_rating_is_the_one_that_is_held_out(model):
    write_inter(log := sittings())
    last = set(log.sort_values("timestamp").groupby("user_id").tail(1)[["user_id", "item_id"]].itertuples(False, None))
    settings = BY_TIME | {"train_neg_sample_args": None}
    assert pairs_in(loaders(model, "club", **settings)[1][2]) == last
    assert len(pairs_in(loaders(model, "club", **settings, exact_times=False)[1][2]) & last) < 30


def test_a_run_of_format_3_keeps_the_split_of_its_rounded_times():
    write_inter(sittings())
    model_file = Path(recbole_damf.train("MF", "club", epochs=2, exact_times=False, **BY_TIME)["model_file"])
    rounded = pairs_in(loaders("MF", "club", **BY_TIME, exact_times=False)[1][2])
    content, checkpoint = (torch.load(model_file.with_suffix(end), weights_only=True) for end in (".pth", ".ckpt"))
    del content["config"]["given"]["exact_times"]
    content["format_version"] = checkpoint["recbole_damf"]["format_version"] = 3
    torch.save(content, "old.pth")
    torch.save(checkpoint, "old.ckpt")
    assert pairs_in(load_data_and_model("old.pth")[-1]) == rounded
    resumed = recbole_damf.train("MF", "club", epochs=4, resume="old.ckpt", **BY_TIME)
    assert pairs_in(load_data_and_model(resumed["model_file"])[-1]) == rounded


@pytest.mark.parametrize("model", ["MF", "Pop"])
def test_repeats_that_leak_into_a_split_are_counted(model, caplog):
    write_inter(pd.concat([sittings(), sittings()[:200]]))
    _, (train, valid, test) = loaders(model, "club")
    held_out = rows_in(valid) + rows_in(test)
    leaked = sum(pair in pairs_in(train) for pair in held_out)
    assert f"{leaked} of its {len(held_out)} held-out rows repeat a training pair" in caplog.text
    caplog.clear()
    loaders(model, "club", rm_dup_inter="last")
    loaders(model, "club", repeatable=True)
    assert "repeat a training pair" not in caplog.text


def test_on_coat_a_model_that_remembers_its_log_does_no_better_than_chance(shared_data, caplog):
    recbole_damf.convert_coat(shared_data / "coat")
    # Of 300 coats, ten are listed.
    assert recbole_damf.train("EASE", "coat")["test_result"]["recall@10"] == pytest.approx(10 / 300, abs=0.006)
    assert "no model can beat chance" in caplog.text
    assert "repeat a training pair" not in caplog.text


@pytest.mark.parametrize("model", ["MF", "EASE"])
@pytest.mark.parametrize("name", ["tiny", "repeats", "repeatable"])
def test_recall_is_that_of_the_lists_that_full_sort_topk_gives(model, name, tiny):
    settings = {"metrics": ["Recall"], "topk": [5], "valid_metric": "Recall@5", "repeatable": name == "repeatable"}
    if name == "tiny":
        settings["benchmark_filename"] = ["train", "valid", "test"]
    else:
        write_inter(pd.concat([sittings(), sittings()[:200]]), name)
    if model == "MF":
        settings |= {"choice_weight": 1, "epochs": 5}
    config, (train, valid, test) = loaders(model, name, **settings)
    recommender = get_model(model)(config, train.dataset)
    trainer = get_trainer(config["MODEL_TYPE"], model)(config, recommender)
    trainer.fit(train, valid, verbose=False)
    rows = test.dataset.inter_feat
    wanted = pd.Series(rows["item_id"].numpy()).groupby(rows["user_id"].numpy()).unique()
    lists = full_sort_topk(wanted.index.to_numpy().copy(), recommender, test, 5)[1].numpy()
    by_hand = np.mean([np.isin(items, top).mean() for items, top in zip(wanted, lists, strict=True)])
    assert trainer.evaluate(test)["recall@5"] == pytest.approx(by_hand, abs=1e-4)
    if name == "tiny":
        logged = set(zip(*(train.dataset.inter_feat[field].tolist() for field in ("user_id", "item_id")), strict=True))
        assert logged.isdisjoint(
            (user, item) for user, top in zip(wanted.index, lists.tolist(), strict=True) for item in top
        )


@pytest.mark.parametrize(
    ("model", "settings", "said"),
    [
        ("BPR", {"embeding_size": 8}, "BPR has no use for: embeding_size. Did you mean 'embedding_size'?"),
        ("BPR", {"n_layers": 2, "MAX_ITEM_LIST_LENGTH": 5}, "BPR has no use for: n_layers, MAX_ITEM_LIST_LENGTH."),
        ("EASE", {"learning_rate": 0.1, "reg_weight": 5, "embedding_size": 8}, "for: learning_rate, embedding_size."),
        ("BPR", {"eval_args": {"grup_by": "none"}}, "BPR has no use for: eval_args.grup_by."),
        (
            "BPR",
            {"benchmark_filename": ["train", "valid", "test"], "val_interval": {"rating": "[4,inf)"}},
            "ignored: val_interval",
        ),
        ("LightGCN", {"n_layers": 1, "epochs": 3, "topk": [5], "state": "info", "alias_of_item_id": ["x"]}, ""),
    ],
)
def test_a_stock_model_names_the_settings_that_it_ignores(model, settings, said, caplog):
    Config(model, "tiny", config_dict=settings)
    assert said in caplog.text
    assert len(caplog.messages) == bool(said)


def features_and_sessions():
    write_inter(sittings())
    items = pd.DataFrame({"item_id:token": [f"i{item}" for item in range(30)], "kind:token": np.arange(30) % 4})
    items.to_csv("dataset/club/club.item", sep="\t", index=False)
    Path("dataset/club/club.user").write_text(
        "user_id:token\tage:float\n" + "".join(f"u{user}\t{user % 7}\n" for user in range(40))
    )
    return {
        "load_col": None,
        "epochs": 1,
        "MAX_ITEM_LIST_LENGTH": 4,
        "selected_features": ["kind"],
        "show_progress": False,
    }


@pytest.mark.parametrize("model", ["SASRecF", "DIN"])
def test_a_stock_file_that_holds_a_whole_layer_opens_with_its_weights(model, monkeypatch):
    settings, read = features_and_sessions() | ({"train_neg_sample_args": None} if model == "SASRecF" else {}), set()
    get = Config.__getitem__
    monkeypatch.setattr(Config, "__getitem__", lambda config, key: read.add(key) or get(config, key))
    file = recbole_damf.train(model, "club", **settings)["model_file"]
    config, trusted, *_, test = load_data_and_model(file)
    # Whatever this run read is known to be read, so none of it is reported as unused.
    assert read & config.internal_config_dict.keys() <= keys_read_by(config)
    opened = load_data_and_model(shutil.copy(file, "copy.pth"))[1]
    rows = test.dataset[:5]
    assert torch.equal(opened.eval().predict(rows), trusted.eval().predict(rows))


def test_ready_made_sessions_keep_their_own_lengths():
    Path("dataset/visits").mkdir(parents=True)
    for part in ("train", "valid", "test"):
        lines = ["user_id:token\titem_id_list:token_seq\titem_id:token", "a\tx\ty", "b\tx y z\tw", "c\tz y\tx"]
        Path(f"dataset/visits/visits.{part}.inter").write_text("\n".join(lines))
    settings = {
        "benchmark_filename": ["train", "valid", "test"],
        "alias_of_item_id": ["item_id_list"],
        "load_col": None,
    }
    dataset = create_dataset(Config("GRU4Rec", "visits", config_dict=settings | {"train_neg_sample_args": None}))
    assert dataset.inter_feat["item_length"].tolist() == [1, 3, 2] * 3
