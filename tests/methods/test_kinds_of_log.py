"""Small, simulated logs of the kinds in `benchmarks.accuracy DATA logs`."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import recbole_damf
from recbole_damf import Feature, Ratings, TrainingData
from recbole_damf.data.star_scale import usual_range
from recbole_damf.model.baselines import fit_biases
from tests.helpers import fit

N_USERS, N_ITEMS = 400, 500


def simulated_log(noise=0.5, per_user=18, tastes=0.3):
    """Likings around 0, in a random order, with a long tail of items."""
    random, popularity = np.random.default_rng(0), 1 / np.arange(3, 3 + N_ITEMS)
    truth = random.normal(0, 0.4, (N_USERS, 1)) + random.normal(0, 0.5, N_ITEMS)
    truth += tastes * random.normal(size=(N_USERS, 3)) @ random.normal(size=(3, N_ITEMS))
    chosen = [random.choice(N_ITEMS, per_user, False, popularity / popularity.sum()) for _ in range(N_USERS)]
    users, items = np.repeat(np.arange(N_USERS), per_user), np.concatenate(chosen)
    return Ratings(users, items, random.normal(truth[users, items], noise))[random.permutation(len(users))]


def split(log, stars=lambda liking: (liking + 3.3).round().clip(1, 5)):
    log, part = replace(log, values=stars(log.values)), len(log) // 7
    return TrainingData(N_USERS + 1, N_ITEMS, log[2 * part :], log[part : 2 * part]), log[:part]


def as_table(ratings):
    return pd.DataFrame({"user_id": ratings.users, "item_id": ratings.items, "rating": ratings.values})


def mse(predictor, ratings):
    return predictor.evaluate(ratings, ["mse"])["mse"]


def with_constant_account(data):
    account = Ratings(np.full(N_ITEMS, N_USERS), np.arange(N_ITEMS), np.full(N_ITEMS, 3))
    return replace(data, train=Ratings.joined([data.train, account]))


@pytest.mark.parametrize(
    ("stars", "noise", "per_user", "share_of_biases"),
    [
        pytest.param(lambda liking: (1.5 * liking + 5.6).round().clip(1, 5), 0.5, 30, 1, id="lopsided"),
        pytest.param(lambda liking: liking > 0, 0.5, 40, 1, id="labels"),
        pytest.param(lambda liking: liking + 3, 0.5, 8, 1, id="sparse"),
        pytest.param(lambda liking: liking + 3, 0.2, 40, 0.4, id="little noise"),
    ],
)
def test_bayes_mf_beats_the_biases(stars, noise, per_user, share_of_biases):
    data, test = split(simulated_log(noise, per_user), stars)
    assert mse(fit("BayesMF", data, epochs=120).predictor, test) < share_of_biases * mse(fit_biases(data), test)


@pytest.fixture(scope="module")
def plain():
    data, test = split(simulated_log())
    return data, test, mse(fit("BayesMF", data, epochs=120).predictor, test)


@pytest.mark.parametrize("form", ["as it is", "without validation", "with features"])
def test_an_account_that_rates_all_alike_spoils_nothing(plain, form):
    data, test, expected = plain
    data = replace(with_constant_account(data), item_features=[Feature.from_numbers("x", np.cos(np.arange(N_ITEMS)))])
    data = replace(data, valid=None) if form == "without validation" else data
    settings = {"features": True, "ignored_features": []} if form == "with features" else {}
    assert mse(fit("BayesMF", data, epochs=120, **settings).predictor, test) < 1.05 * expected


def test_a_refitted_model_does_not_remember_its_log(plain):
    data, test, expected = plain
    recbole_damf.convert_table(as_table(with_constant_account(data).train), "log")
    model = recbole_damf.load_model(recbole_damf.train("BayesMF", "log", epochs=120, refit=True)["model_file"])
    assert np.mean((model.predict(as_table(test))["prediction"] - test.values) ** 2) < 1.05 * expected


@pytest.mark.parametrize(
    ("ratings", "expected"),
    [
        ([*range(82, 95)] * 50 + [50], (82, 94)),
        ([*range(82, 95)] * 50 + [-1, 999], (82, 94)),
        ([1, 2, 3, 4, 5] * 200 + [55], (1, 5)),
        ([5] * 8000 + [4] * 10 + [50], (4, 5)),
        # Rare ratings on an ordinary scale are no strays.
        ([4, 5] * 500 + [1], (1, 5)),
        ([*range(3, 11)] * 100 + [1], (1, 10)),
        ([0] * 1000 + [1], (0, 1)),
    ],
)
def test_the_usual_range_leaves_out_strays_alone(ratings, expected):
    assert usual_range(np.array(ratings, np.float32)) == expected


@pytest.mark.parametrize("name", ["MF", "DAMF", "BayesMF"])
def test_one_stray_score_moves_no_fit_and_is_named(name, caplog):
    data, test = split(simulated_log(), lambda liking: (88 + 2 * liking).round().clip(82, 94))
    strayed = replace(data, train=replace(data.train, values=np.r_[50, data.train.values[1:]]))
    before, after = (mse(fit(name, each, epochs=60).predictor, test) for each in (data, strayed))
    assert after == pytest.approx(before, rel=0.03)
    assert caplog.text.count("1 rating(s) lie far from all others, which run from 82 to 94: 50") == 1


def test_convert_names_a_stray_score(cli):
    table = as_table(split(simulated_log(), lambda liking: (88 + 2 * liking).round().clip(82, 94))[0].train)
    table.loc[3, "rating"] = 50
    table.to_csv("log.csv", index=False)
    assert "which run from 82 to 94: 50" in cli("convert", "table", "log.csv", "--name=log").output


def test_a_change_of_units_changes_no_verdict_and_hides_no_digits(cli):
    data, results = split(simulated_log())[0], {}
    for name, unit in (("stars", 1), ("tiny", 1e-3)):
        recbole_damf.convert_table(as_table(replace(data.train, values=data.train.values * unit)), name)
        flags = f"--dataset={name}", "--model=DAMF", "--beta=0.5"
        results[name] = json.loads(cli("train", *flags, "--json").stdout)
    assert results["tiny"]["loses_to"] == results["stars"]["loses_to"] != []
    error = results["tiny"]["test_result"]["mse"]
    assert error == pytest.approx(1e-6 * results["stars"]["test_result"]["mse"], rel=0.01)
    assert f"{error:.9f}"[:-1] in cli("train", *flags).stdout


def test_items_that_arrive_later_get_their_own_level_and_their_own_line(cli):
    log = simulated_log()
    is_late = (log.items % 2 == 1) & (log.items > 100)
    table = as_table(log).assign(rating=log.values + 3 - is_late, timestamp=np.arange(len(log)) + 1e9)
    table.loc[is_late, "timestamp"] = 10**9 + np.random.default_rng(0).uniform(0.9, 1, is_late.sum()) * len(log)
    recbole_damf.convert_table(table, "log", split="time")
    study = recbole_damf.load_dataset("log")
    is_new = ~study.training.knows(study.test)
    result = recbole_damf.train("BayesMF", "log", epochs=60)
    found = recbole_damf.load_model(result["model_file"]).predict("dataset/log/log.test.inter")
    errors = found["prediction"].to_numpy() - study.test.values
    assert abs(errors[is_new].mean()) < 0.2
    assert result["new_ids"]["share"] == pytest.approx(is_new.mean())
    assert result["new_ids"]["mse"] == pytest.approx(np.mean(errors[is_new] ** 2), rel=1e-4)
    assert result["new_ids"]["known_mse"] == pytest.approx(np.mean(errors[~is_new] ** 2), rel=1e-4)
    assert "with no training rating. Their MSE is" in cli("train", "--model=MF", "--dataset=log").stdout
