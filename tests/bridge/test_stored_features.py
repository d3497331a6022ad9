"""Weights meet the features that they were trained with, or an error. Release 0.2.0 wrote the files."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

from recbole_damf import DataError, load_model, train
from recbole_damf.model.model_file import ModelFile
from tests.bridge.steps import fitted, script
from tests.helpers import FIXTURES

from recbole.quick_start import load_data_and_model

FOLDER = FIXTURES / "v2/with_features"
RUNS = json.loads((FOLDER / "runs.json").read_text())
PAIRS = pd.DataFrame({"user_id": "u0", "item_id": [f"i{number}" for number in range(24)]})


@pytest.fixture(autouse=True)
def _dataset_from_elsewhere(tmp_path):
    """Today's rules put `plays` on a log scale, which changes no shape, and they use `job_title`, which does."""
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)


def untrained(name, **settings):
    return script(RUNS[name]["model"], "music", **RUNS[name]["settings"], **settings)


def predictions(model, dataset):
    return model(*(torch.from_numpy(dataset.token2id(field, PAIRS[field].tolist())) for field in PAIRS)).tolist()


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("suffix", [".pth", ".ckpt"])
def test_a_new_model_takes_the_weights_and_predicts_as_they_did(name, suffix, caplog):
    run = untrained(name)
    run.trainer.resume_checkpoint(name + suffix)
    assert predictions(run.model, run.whole) == pytest.approx(RUNS[name]["predictions"], abs=1e-4)
    assert ("only `fit` can tell" in caplog.text) == (suffix == ".ckpt")


@pytest.mark.parametrize("is_raw", [False, True])
def test_so_does_one_that_a_script_gives_the_state_dict(is_raw):
    run, raw = untrained("mf"), torch.load("mf.pth", weights_only=True)["state_dict"]
    run.model.load_state_dict(raw if is_raw else ModelFile.load(Path("mf.pth")).state_dict, strict=not is_raw)
    assert predictions(run.model, run.whole) == pytest.approx(RUNS["mf"]["predictions"], abs=1e-4)


def test_a_resumed_run_goes_on_as_it_would_have_and_its_own_files_open_again():
    settings, expected = RUNS["mf"]["settings"], pytest.approx(RUNS["mf"]["after_8_epochs"], abs=2e-3)
    halfway = train("MF", "music", epochs=6, resume="mf.ckpt", **settings)["model_file"]
    file = train("MF", "music", epochs=8, resume=halfway, **settings)["model_file"]
    assert load_model(file).predict(PAIRS)["prediction"].tolist() == expected
    assert predictions(*load_data_and_model(file)[1:3]) == expected


def test_a_chain_that_goes_on_has_no_map_for_new_ids():
    file = train("BayesMF", "music", epochs=8, resume="bayes_mf.ckpt", **RUNS["bayes_mf"]["settings"])["model_file"]
    assert load_model(file)._loaded.stored.feature_maps == {}


@pytest.mark.parametrize("is_old", [True, False])
def test_a_side_file_that_has_changed_is_refused(is_old):
    settings = RUNS["mf"]["settings"]
    file = "mf.pth" if is_old else fitted("MF", "music", ignored_features=[], **settings).trainer.saved_model_file
    load_data_and_model(file)
    items = Path("dataset/music/music.item")
    items.write_text(items.read_text().replace("\ta\t", "\tz\t"))
    with pytest.raises(DataError, match="not encoded as those"):
        load_data_and_model(file)
    with pytest.raises(DataError, match="not encoded as those"):
        untrained("mf").trainer.resume_checkpoint(file)
    with pytest.raises(DataError, match=r"not encoded as those|other data"):
        train("MF", "music", epochs=8, resume=file, **settings)
