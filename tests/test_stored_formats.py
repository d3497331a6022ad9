"""Files that releases wrote. They are never made anew; a new format version adds a folder."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import recbole_damf
from tests.helpers import FIXTURES, reverse_ratings

from recbole.quick_start import load_data_and_model

TEST_FILE = "dataset/sim/sim.test.inter"
RUNS = [
    pytest.param(file.parent / name, run, id=f"{file.parent.name}-{name}")
    for file in sorted(FIXTURES.glob("v*/runs.json"))
    for name, run in json.loads(file.read_text()).items()
]


@pytest.fixture(autouse=True)
def _first_releases_files(tmp_path):
    shutil.copytree(FIXTURES / "v1", tmp_path, dirs_exist_ok=True)


def check_predictions(model_file, expected):
    assert recbole_damf.load_model(model_file).predict(TEST_FILE)["prediction"].tolist() == pytest.approx(
        expected, abs=1e-5
    )
    _, model, *_, test = load_data_and_model(model_file)
    assert model.predict(next(iter(test))).tolist() == pytest.approx(expected, abs=1e-5)


def test_files_of_format_version_1_still_open():
    expected = json.loads(Path("expected.json").read_text())
    assert [len(part) for part in recbole_damf.load_dataset("sim").parts] == expected["counts"]
    check_predictions("model.pth", expected["predictions"])
    settings = torch.load("model.pth", weights_only=True)["settings"] | {"epochs": 10}
    resumed = recbole_damf.train("DAMF", "sim", resume="model.ckpt", **settings)
    # No test user has more than five items, so this is 1 for every model, and is no longer reported.
    assert expected["after_10_epochs"].pop("graded_recall@5") == 1
    assert resumed["test_result"] == pytest.approx(expected["after_10_epochs"], abs=1e-3)


def test_a_model_file_of_format_version_1_serves_the_later_commands(caplog):
    model = recbole_damf.load_model("model.pth")
    assert len(model.similar(model.item_ids[0], k=2)) == 2
    assert len(model.predict(TEST_FILE, ratings="dataset/sim/sim.train.inter")) == 34
    assert "taken as unchanged" in caplog.text
    model.recommend(ratings=pd.DataFrame({"item_id": model.item_ids[:2], "rating": [1, 5]}))
    assert "fitted only roughly" in caplog.text
    assert recbole_damf.calibrate("model.pth", TEST_FILE, "new.pth").answers == 34
    assert recbole_damf.load_model("new.pth").recommend().equals(model.recommend())


@pytest.mark.parametrize(("stem", "run"), RUNS)
def test_a_stored_run_opens_and_resumes_as_its_release_would_have_gone_on(stem, run):
    if "predictions" in run:
        check_predictions(stem.with_suffix(".pth"), run["predictions"])
    resumed = recbole_damf.train(run["model"], "sim", resume=stem.with_suffix(".ckpt"), epochs=10, **run["settings"])
    predictions = recbole_damf.load_model(resumed["model_file"]).predict(TEST_FILE)["prediction"]
    if run["model"] == "BayesMF" and stem.parent.name == "v2":
        # Its chain goes on under today's sampler, so the later draws are others.
        files = stem.with_suffix(".pth"), resumed["model_file"]
        before, after = (torch.load(file, weights_only=True) for file in files)
        assert (before["state_dict"]["network.sweeps"], after["state_dict"]["network.sweeps"]) == (5, 10)
        assert np.abs(predictions - run["after_10_epochs"]).mean() < 0.25
    else:
        assert predictions.tolist() == pytest.approx(run["after_10_epochs"], abs=2e-3)


@pytest.mark.parametrize("name", ["labels_calibrated", "labels_bayes_mf"])
def test_models_of_labels_from_format_2_predict_as_before(name):
    """One has its line on the probability, and the other no link at all."""
    for file in Path("dataset/sim").glob("*.inter"):
        reverse_ratings(file, lambda rating: int(rating >= 3))
    file = FIXTURES / "v2" / f"{name}.pth"
    check_predictions(file, json.loads((FIXTURES / "v2/labels.json").read_text())[name])
    if name == "labels_calibrated":
        recbole_damf.calibrate(file, TEST_FILE, "new.pth")
        assert recbole_damf.load_model("new.pth").predict(TEST_FILE)["prediction"].min() > 0.01


def check_lists(model_file, expected):
    """For a known user with a new item on offer, and for a new user with features and two ratings."""
    model = recbole_damf.load_model(model_file)
    new_item = pd.DataFrame({"item_id": ["new"], "genre": ["a"]})
    new_user = pd.DataFrame({"user_id": ["new"], "group": ["y"]})
    ratings = pd.DataFrame({"user_id": "new", "item_id": ["i0", "i1"], "rating": [0, 1]})
    lists = pd.concat(
        [
            model.recommend(["u0"], k=4, item_features=new_item),
            model.recommend(k=4, ratings=ratings, user_features=new_user),
        ]
    )
    assert lists["item_id"].tolist() == expected["items"]
    np.testing.assert_allclose(lists[["score", "prediction"]], expected["numbers"], atol=2e-3)


@pytest.mark.parametrize("name", ["bayes_mf", "damf"])
def test_format_3_keeps_the_link_the_features_and_the_choice_model(name):
    shutil.copytree(FIXTURES / "v3/labels_with_features", "labels")
    run = json.loads(Path("labels/runs.json").read_text())[name]
    check_lists(f"labels/{name}.pth", run["lists"])
    resume = {"resume": f"labels/{name}.ckpt", "epochs": 10, "data_path": "labels/dataset"}
    resumed = recbole_damf.train(run["model"], "likes", **resume, **run["settings"])
    check_lists(resumed["model_file"], run["lists_after_10_epochs"])


@pytest.mark.parametrize("name", ["bayes_mf", "damf"])
def test_a_script_can_hand_a_model_the_weights_of_format_3(name):
    file = FIXTURES / "v3" / f"{name}.pth"
    _, model, *_, test = load_data_and_model(file)
    for weight in model.state_dict().values():
        weight.zero_()
    model.load_state_dict(torch.load(file, weights_only=True)["state_dict"])
    expected = json.loads((FIXTURES / "v3/runs.json").read_text())[name]["predictions"]
    assert model.predict(next(iter(test))).tolist() == pytest.approx(expected, abs=1e-5)


def test_format_4_keeps_the_times_and_what_updates_have_brought():
    shutil.copytree(FIXTURES / "v4/with_times", "timed")
    run = json.loads(Path("timed/runs.json").read_text())

    def check(model, name):
        lists = model.recommend(["u3", "u88", "stranger"], k=3)
        assert lists["item_id"].tolist() == run[name]["items"]
        np.testing.assert_allclose(lists[["score", "prediction"]], run[name]["numbers"], atol=2e-3)

    trained, updated = map(recbole_damf.load_model, ["timed/bayes_mf.pth", "timed/updated.pth"])
    assert trained._loaded.predictor.choice.follows is not None
    check(trained, "lists")
    check(updated, "lists_after_monday")
    assert updated.update("timed/monday.csv").last_update.unchanged == 4
    check(updated.update("timed/tuesday.csv"), "lists_after_tuesday")
    resume = {"resume": "timed/bayes_mf.ckpt", "epochs": 10, "data_path": "timed/dataset"}
    resumed = recbole_damf.train("BayesMF", "diary", **resume, **run["settings"])
    check(recbole_damf.load_model(resumed["model_file"]), "lists_after_10_epochs")
