import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import recbole_damf
from recbole_damf import DataError, Recommender, SettingsError, load_model
from recbole_damf.model.model_file import ModelFile
from tests.helpers import corruptions, rows_of


@pytest.fixture
def model_file(tiny):
    return Path(recbole_damf.train("DAMF", "tiny", epochs=10)["model_file"])


@pytest.mark.parametrize("k", [1, 10, 1000])
@pytest.mark.parametrize("tied", [False, True])
def test_top_k_equals_a_plain_sort_of_the_unrated_items(model_file, tiny, monkeypatch, k, tied):
    monkeypatch.setattr("recbole_damf.metrics.top_lists.SCORES_PER_BLOCK", 7 * 40)
    stored = ModelFile.load(model_file)
    if tied:
        for parameter in stored.predictor.parameters():
            parameter.round_()
    rated = {row[:2] for row in rows_of(tiny, "train", "valid", "test", "mcar")}
    expected = []
    for user, scores in zip(stored.user_ids, stored.predictor.score_all_items(torch.arange(60)).tolist(), strict=True):
        unrated = [pair for pair in zip(stored.item_ids, scores, strict=True) if (user, pair[0]) not in rated]
        best = sorted(unrated, key=lambda pair: -pair[1])[:k]
        expected += [[user, rank, item] for rank, (item, _) in enumerate(best, 1)]
    assert Recommender(stored).recommend(k=k).drop(columns="score").to_numpy().tolist() == expected


def test_predictions_reproduce_the_test_error(tiny):
    result = recbole_damf.train("DAMF", "tiny", calibrate=True)
    test = pd.DataFrame(rows_of(tiny, "test"), columns=["user", "item", "rating"]).sample(frac=1, random_state=0)
    errors = load_model(result["model_file"]).predict(test)["prediction"] - test["rating"]
    assert (errors**2).mean() == pytest.approx(result["test_result"]["mse"], abs=1e-4)


def test_unknown_ids_fall_back_to_the_biases_and_are_reported(model_file, caplog):
    model, weights = load_model(model_file), torch.load(model_file, weights_only=True)["tensors"]
    user, item = model.user_ids[3], model.item_ids[5]
    found = model.predict(pd.DataFrame({"user": [user, "new", "new"], "item": ["odd", item, "odd"]}))["prediction"]
    biases = np.array([weights["user_bias"][3], weights["item_bias"][5], 0])
    assert found.to_numpy() == pytest.approx(biases + weights["offset"].item())
    assert "1 unknown user(s) fall back to the biases: 'new'" in caplog.text
    assert model.recommend("new", 1)["item_id"].tolist() == [model.item_ids[int(weights["item_bias"].argmax())]]


def test_users_can_be_named_in_several_ways(model_file):
    model = load_model(model_file)
    for users in (7, "7", [7], np.array([7]), pd.DataFrame({"user_id": [7, 7]})):
        assert model.recommend(users, 2)["user_id"].tolist() == ["7", "7"]
    assert model.recommend([]).empty
    with pytest.raises(SettingsError, match="Bad setting k="):
        model.recommend(k=0)


AWKWARD = ["007", "7", "NA", "null", "None", "[PAD]", "1" * 20, "é", "a,b", '"q"', " pad ", "a\tb", "x\r\ny", "=1+1"]
IDS = st.lists(
    st.sampled_from(AWKWARD) | st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1, max_size=6),
    min_size=3,
    max_size=8,
    unique=True,
)


@settings(max_examples=25)
@given(IDS, IDS, st.data())
def test_any_ids_and_ratings_come_back_from_recbole_as_they_were(users, items, draws):
    rating = st.floats(-1000, 1000, width=32)
    rows = [(user, item, draws.draw(rating)) for user in users for item in items]
    # Ratings that are all equal are refused as clicks.
    rows[:4] = [(user, item, 2000.0 + index) for index, (user, item, _) in enumerate(rows[:4])]
    frame = pd.DataFrame(rows, columns=["user", "item", "rating"])
    recbole_damf.convert_table(frame, "any", overwrite=True)
    study = recbole_damf.load_dataset("any")
    loaded = [zip(part.users, part.items, part.values.tolist(), strict=True) for part in study.parts]
    assert sorted((study.user_ids[u], study.item_ids[i], r) for part in loaded for u, i, r in part) == sorted(rows)
    model = load_model(recbole_damf.train("MF", "any", epochs=1)["model_file"])
    assert (set(model.user_ids), set(model.item_ids)) == (set(users), set(items))
    assert model.predict(frame).iloc[:, :2].to_numpy().tolist() == [list(row[:2]) for row in rows]


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize("door", ["ours", "recbole"])
def test_wrong_files_get_a_clear_message_and_run_no_code(model_file, door):
    from recbole.quick_start import load_data_and_model

    content = torch.load(model_file, weights_only=True)
    Path("short.pth").write_bytes(model_file.read_bytes()[:-100])
    Path("bare.pth").write_bytes(pickle.dumps(Trap()))
    saved = {"newer": content | {"format_version": 99}, "foreign": {"w": torch.ones(1)}, "trap": Trap()}
    for name, value in (saved | {"gutted": content | {"user_ids": "[]"}}).items():
        torch.save(value, f"{name}.pth")
    causes = {
        "short": "truncated",
        "bare": "truncated",
        "newer": "Upgrade",
        "gutted": "damaged",
        "absent": "Cannot read",
    }
    for name, cause in (causes | {"foreign": "not a", "trap": "not a"}).items():
        with pytest.raises(DataError, match=cause):
            (load_model if door == "ours" else load_data_and_model)(f"{name}.pth")
    with pytest.raises(DataError, match="is a checkpoint"):
        (load_model if door == "ours" else load_data_and_model)(model_file.with_suffix(".ckpt"))
    assert not Path("sprung").exists()


def test_a_corrupted_model_file_is_refused_or_unharmed(model_file):
    expected, refused = load_model(model_file).recommend(), 0
    for content in corruptions(model_file.read_bytes(), 150):
        Path("damaged.pth").write_bytes(content)
        try:
            pd.testing.assert_frame_equal(load_model("damaged.pth").recommend(), expected)
        except DataError:
            refused += 1
    assert refused > 120


def test_text_in_a_model_file_is_never_evaluated(model_file):
    from recbole.quick_start import load_data_and_model

    stored, code = ModelFile.load(model_file), "open('sprung', 'w').close()"
    replace(stored, config=stored.config | {"given": {"LABEL_FIELD": code}}).save(Path("odd.pth"))
    assert load_data_and_model("odd.pth")[0]["LABEL_FIELD"] == code
    assert not Path("sprung").exists()
