"""The counts and flags that a conversion reports and records."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from recbole_damf import convert_table, load_dataset, simulate
from recbole_damf.datasets.summary import distributions
from tests.conftest import TINY
from tests.io.logs import LOG


@pytest.mark.parametrize("simulated", [False, True])
@pytest.mark.parametrize("sample", [None, LOG[:40]], ids=["log", "sample"])
def test_the_flags_reach_the_loaded_study(simulated, sample):
    convert_table(LOG, "log", sample, simulated=simulated)
    study = load_dataset("log")
    assert (study.simulated, study.uniform_test) == (simulated, sample is not None)


def test_the_record_says_that_a_test_is_uniform_when_the_mcar_file_is_gone():
    folder = convert_table(LOG, "log", LOG[:40], mcar_share=0).folder
    (folder / "log.mcar.inter").unlink()
    assert load_dataset("log").uniform_test


def test_a_simulation_is_flagged_and_its_seed_is_that_of_its_split(cli):
    study = simulate(**TINY, seed=3)
    cli("simulate", "--name=sim", "--seed=3", *(f"--{name}={value}" for name, value in TINY.items()))
    written = load_dataset("sim")
    assert (study.simulated, study.uniform_test, written.simulated, written.uniform_test) == (True,) * 4

    def valid_pairs(each):
        valid = each.training.valid
        return {(each.user_ids[user], each.item_ids[item]) for user, item in zip(valid.users, valid.items, strict=True)}

    assert valid_pairs(study) == valid_pairs(written)
    assert json.loads(Path("dataset/sim/sim.json").read_text())["split_seed"] == 3


def test_a_share_is_rounded_to_the_nearest_count():
    assert convert_table(LOG[:47], "log", test_share=0.09).counts == {"train": 38, "valid": 5, "test": 4}


def test_a_split_by_time_counts_the_ratings_of_new_users():
    log = pd.DataFrame({"user": ["old"] * 17 + ["new"] * 3, "item": range(20), "rating": [1, 2] * 10})
    conversion = convert_table(log.assign(timestamp=range(20)), "log", split="time")
    assert "latest 4 ratings of the log; 3 of them are by users who have none" in conversion.warnings[-1]


def test_the_shares_of_a_long_scale_are_those_of_a_histogram():
    values = np.concatenate([np.arange(21.0), [2, 2, 14]])
    assert distributions({"log": values}).shares["log"] == pytest.approx(np.histogram(values, 10)[0] / len(values))
