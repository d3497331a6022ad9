from dataclasses import replace

import numpy as np
import pytest

import recbole_damf
from recbole_damf import DAMF, AllRank, Ratings, TrainingData, simulate
from recbole_damf.core.default_beta import evenness
from tests.helpers import fit


def log_with(counts):
    items = np.repeat(np.arange(len(counts)), counts)
    return TrainingData(len(items), len(counts), Ratings(np.arange(len(items)), items, 1 + items % 5))


@pytest.mark.parametrize(("method", "usual"), [(DAMF, 0.08), (AllRank, 0.2)])
def test_the_default_follows_the_median_item_and_a_given_beta_is_obeyed(method, usual):
    even, tailed = log_with([6, 6, 18]), log_with([3, 3, 54])
    assert method(even).settings.beta == usual
    # An evenness of 0.15 is a quarter of 0.6.
    assert method(tailed).settings.beta == pytest.approx(usual / 8)
    assert method(tailed, beta=usual).settings.beta == usual


def check_no_collapse(study, held_out):
    mf, damf = (fit(name, study.training).predictor for name in ("MF", "DAMF"))
    assert damf.evaluate(held_out, ["mse"])["mse"] <= 1.12 * mf.evaluate(held_out, ["mse"])["mse"]
    assert (damf(*damf.uniform_pairs(20_000)) <= damf.limits[0]).float().mean() <= 0.05


@pytest.mark.parametrize("selection", [{}, {"by_rating": 0, "by_taste": 0}])
def test_the_default_does_not_wreck_a_long_tail_and_a_collapse_is_warned_of(selection, caplog):
    study = simulate(users=800, items=1500, by_popularity=2, ratings_per_user=15, **selection)
    assert evenness(study.training) < 0.4
    check_no_collapse(study, study.training.valid)
    assert "collapse" not in caplog.text
    fit("DAMF", study.training, beta=0.2)
    assert "Predictions collapse under beta=0.2" in caplog.text


def test_the_default_does_not_wreck_movielens(shared_data):
    recbole_damf.convert_table(shared_data / "ml-latest-small" / "ratings.csv", "movies")
    study = recbole_damf.load_dataset("movies")
    check_no_collapse(study, study.test)


@pytest.mark.parametrize("beta", [None, "auto"])
def test_items_that_nobody_rated_do_not_switch_the_correction_off(beta):
    study = simulate(users=400, items=120)
    catalogue = replace(study.training, n_items=1200)
    plain, listed = (fit("DAMF", data, beta=beta) for data in (study.training, catalogue))
    assert listed.settings.beta == pytest.approx(plain.settings.beta, rel=0 if beta is None else 0.4)
    errors = [each.predictor.evaluate(study.test, ["mse"])["mse"] for each in (plain, listed)]
    assert errors[1] < 1.05 * errors[0]
