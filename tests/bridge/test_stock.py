import pickle
import shutil
from fractions import Fraction
from functools import partial
from importlib import import_module
from pathlib import Path

import pytest
import torch

import recbole_damf
from recbole_damf import DataError
from tests.bridge.steps import write_file
from tests.helpers import python

import recbole
from recbole.config import Config
from recbole.data import create_dataset
from recbole.quick_start import load_data_and_model, run_recbole
from recbole.utils import InputType, ModelType


def test_bpr_finishes_on_ml_100k():
    assert run_recbole("BPR", "ml-100k", config_dict={"epochs": 1})["test_result"]["recall@10"] > 0


@pytest.mark.parametrize("model", ["BPR", "LightGCN", "EASE", "ItemKNN"])
def test_stock_models_load_a_converted_dataset_and_their_files_reload(tiny, model):
    assert run_recbole(model, "tiny", [tiny / "tiny.yaml"], {"epochs": 1})["test_result"]["hit@10"] > 0
    # A copy is a file that this process did not write.
    copy = shutil.copy(next(Path("saved").iterdir()), "copy.pth")
    assert type(load_data_and_model(copy)[1]).__name__ == model


def test_our_train_runs_stock_models_with_no_config(tiny):
    expected = run_recbole("BPR", "tiny", [tiny / "tiny.yaml"], {"epochs": 1})
    assert recbole_damf.train("BPR", "tiny", epochs=1)["test_result"] == expected["test_result"]


def test_torch_load_stays_safe_outside_recbole(tiny):
    run_recbole("Pop", "tiny", [tiny / "tiny.yaml"], {"epochs": 1})
    with pytest.raises(pickle.UnpicklingError), pytest.warns(UserWarning, match="protocol"):
        torch.load(next(Path("saved").iterdir()))


def test_a_file_cannot_have_recboles_config_evaluate_text():
    class Trap:
        def __reduce__(self):
            return Config, ("BPR", "ml-100k", None, {"x": "open('sprung', 'w').close()"})

    torch.save({"config": Trap()}, "trap.pth")
    with pytest.raises(DataError, match="it calls"):
        load_data_and_model("trap.pth")
    assert not Path("sprung").exists()


def test_stock_datasets_get_their_blanks_filled_without_noise(recwarn):
    Path("dataset/d").mkdir(parents=True)
    Path("dataset/d/d.inter").write_text("user_id:token\titem_id:token\tprice:float\na\tx\t1\nb\tx\t\nb\ty\t3\n")
    dataset = create_dataset(Config("BPR", "d", config_dict={"load_col": None}))
    assert dataset.inter_feat["price"].tolist() == [1, 2, 3]
    assert not recwarn.list


def test_stock_datasets_load_lists_with_blanks(recwarn):
    write_file("d", "inter", "user_id:token item_id:token", ["ax", "ay", "bz"])
    rows = [("x", "red big", "2 4"), ("y", "", ""), ("z", "big", "10")]
    write_file("d", "item", "item_id:token tags:token_seq sizes:float_seq", rows)
    dataset = create_dataset(Config("BPR", "d", config_dict={"load_col": None, "normalize_field": ["sizes"]}))
    tags = [dataset.id2token("tags", ids).tolist() for ids in dataset.item_feat["tags"]]
    assert tags == [[], ["red", "big"], [], ["big"]]
    assert [sizes.tolist() for sizes in dataset.item_feat["sizes"]] == [[], [0, 0.25], [], [1]]
    assert not recwarn.list


def test_a_stock_model_is_told_that_it_ignores_our_settings(tiny, caplog):
    result = recbole_damf.train("Pop", "tiny", refit=True, features=True, seed=1)
    assert "Pop has no use for: refit, features." in caplog.text
    assert not result["refitted"]


def test_the_boosted_trees_find_their_defaults():
    # The real class needs the package lightgbm, and Config reads only these two attributes of it.
    stand_in = type("LightGBM", (), {"type": ModelType.DECISIONTREE, "input_type": InputType.POINTWISE})
    assert Config(stand_in, "ml-100k")["lgb_params"]["boosting"] == "gbdt"


def test_every_module_of_recbole_that_loads_a_file_is_mended():
    root = Path(recbole.__file__).parent
    callers = [file for file in root.glob("*/**/*.py") if "torch.load(" in file.read_text("utf-8")]
    names = {".".join(file.relative_to(root.parent).with_suffix("").parts) for file in callers}
    names.remove("recbole.quick_start.quick_start")
    assert len(names) == 7
    assert all(import_module(name).torch.load is not torch.load for name in names)
    assert torch.load is torch.serialization.load


def test_a_script_that_imports_recbole_first_loads_our_files_and_no_pickled_loaders(tiny):
    file = recbole_damf.train("MF", "tiny", epochs=1)["model_file"]
    Path("saved/tiny-for-MF-dataloader.pth").write_text("no pickle")
    # RecBole's quick start imports Ray, for which our import otherwise stands in.
    imports = "import sys; sys.modules['ray'] = type('Ray', (), {'tune': None})\n"
    imports += "from recbole.quick_start import load_data_and_model as load\nheld = [load]\nimport recbole_damf\n"
    assert "MF" in python("-c", f"{imports}print(type(held[0]({file!r})[1]))").stdout


def test_a_scripts_own_torch_load_decides_what_is_trusted(monkeypatch):
    torch.save({"state_dict": {}, "own": Fraction(1, 3)}, "own.pth")
    load = import_module("recbole.trainer.trainer").torch.load
    with pytest.raises(DataError, match="If you trust it"):
        load("own.pth")
    monkeypatch.setattr(torch, "load", partial(torch.load, weights_only=False))
    assert load("own.pth")["own"] == Fraction(1, 3)
