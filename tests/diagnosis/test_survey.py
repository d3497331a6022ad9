import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chisquare

from recbole_damf import load_dataset, survey
from recbole_damf.datasets.dataset_options import Simulation
from recbole_damf.datasets.simulation import World
from tests.conftest import TINY


def test_pairs_are_uniform_and_distinct_and_those_in_the_log_are_counted(study):
    everything = survey(study, n=60 * 40)
    assert not everything.pairs.duplicated().any()
    assert everything.in_log == len(study.training.train) + len(study.training.valid)
    drawn = pd.concat([survey(study, seed=seed).pairs for seed in range(30)])
    for side, count in (("user_id", 60), ("item_id", 40)):
        assert drawn[side].nunique() == count
        assert chisquare(drawn[side].value_counts()).pvalue > 0.01


def test_the_promised_precision_is_met(study):
    world = World(Simulation(**TINY))
    truth = world.rating(*np.indices((60, 40)).reshape(2, -1)).mean()
    surveys = [survey(study, seed=seed) for seed in range(200)]
    answers = [world.rating(*each.pairs[["user_id", "item_id"]].to_numpy(int).T) for each in surveys]
    covered = np.abs(np.mean(answers, axis=1) - truth) <= surveys[0].margin
    assert 0.92 <= covered.mean() < 1


def test_titles_follow_the_empty_rating_and_stay_text(study):
    titled = replace(study, item_titles=[f'=Film, "{item}"' for item in study.item_ids])
    table = pd.read_csv(io.StringIO(survey(titled, n=5).to_csv()))
    assert list(table.columns) == ["user_id", "item_id", "rating", "title"]
    assert table["rating"].isna().all()
    assert table["title"].tolist() == [f'\'=Film, "{item}"' for item in table["item_id"]]


def test_the_command_prints_only_the_table_and_never_overwrites_answers(tiny, cli):
    printed = cli("survey", "--dataset=tiny", "-n", 20, "--seed=3")
    table = pd.read_csv(io.StringIO(printed.stdout), dtype=str)
    assert table.shape == (20, 3)
    assert set(table["user_id"]) <= set(load_dataset("tiny").user_ids)
    assert "20 answers" in printed.stderr
    assert not cli("survey", "--dataset=tiny", "-n", 20, "--seed=3", "--out=ask.csv").stdout
    assert Path("ask.csv").read_text() == printed.stdout
    assert "may hold answers" in cli("survey", "--dataset=tiny", "--out=ask.csv", status=2).stderr


@pytest.mark.parametrize(("n", "message"), [(0, "Bad setting n=0"), (2401, "only 2,400 pairs")])
def test_an_impossible_size_is_refused(tiny, cli, n, message):
    assert message in cli("survey", "--dataset=tiny", "-n", n, status=2).stderr
