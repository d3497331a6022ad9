"""Accuracy on real Coat and on the simulated study in the shape of Yahoo! R3. Nothing here is timed."""

import numpy as np
import pytest

import recbole_damf
from tests.helpers import fit


@pytest.fixture(scope="module")
def studies(shared_data, tmp_path_factory):
    out = tmp_path_factory.mktemp("datasets")
    for seed in range(5):
        recbole_damf.convert_coat(shared_data / "coat", f"coat{seed}", out=out, seed=seed)
    recbole_damf.convert_yahoo_r3(shared_data / "r3-shaped", "r3", out=out, simulated=True)
    return [recbole_damf.load_dataset(f"coat{seed}", out) for seed in range(5)], recbole_damf.load_dataset("r3", out)


def score(study, model, **settings):
    return fit(model, study.training, **settings).predictor.evaluate(study.test, ["mse", "graded_ndcg@5"])


@pytest.mark.parametrize(
    ("model", "settings", "most_on_coat", "most_on_r3"),
    [
        ("DAMF", {}, 1.10, 1.15),
        ("DAMF", {"beta": "auto"}, 1.137, 1.15),
        ("MF_IPS", {"propensity": "naive_bayes"}, 1.13, 0.90),
        ("MF_DR", {"propensity": "naive_bayes"}, 1.13, 0.90),
    ],
)
def test_default_settings(studies, model, settings, most_on_coat, most_on_r3):
    coats, r3 = studies
    on_coat = [score(coat, model, **settings) for coat in coats]
    assert np.mean([result["mse"] for result in on_coat]) <= most_on_coat
    assert model != "DAMF" or np.mean([result["graded_ndcg@5"] for result in on_coat]) >= 0.695
    assert score(r3, model, **settings)["mse"] <= most_on_r3


def test_the_best_calibrated_model(studies):
    coats, r3 = studies
    assert np.mean([score(coat, "AllRank", calibrate=True)["mse"] for coat in coats]) <= 1.06
    assert score(r3, "MF", calibrate=True)["mse"] <= 0.82


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "settings", "most_mse", "least_ndcg"),
    [
        ("BayesMF", {}, 1.01, 0.725),
        ("BayesMF", {"features": True}, 0.985, 0.74),
        ("DAMF", {"features": True}, 1.06, 0.725),
        ("DAMF", {"backbone": "LightGCN"}, 1.09, 0.695),
        ("MF", {"backbone": "NeuMF"}, 1.28, 0.6),
    ],
)
def test_the_best_models_on_coat(shared_data, model, settings, most_mse, least_ndcg):
    results = []
    for seed in range(5):
        recbole_damf.convert_coat(shared_data / "coat", seed=seed, overwrite=True)
        results.append(recbole_damf.train(model, "coat", seed=2020 + seed, **settings)["test_result"])
    assert np.mean([result["mse"] for result in results]) <= most_mse
    assert np.mean([result["graded_ndcg@5"] for result in results]) >= least_ndcg


@pytest.mark.slow
@pytest.mark.parametrize(("model", "mse", "ndcg"), [("damf", 1.137, 0.685), ("mf", 1.217, 0.662)])
def test_the_papers_coat_results(shared_data, model, mse, ndcg):
    results = []
    for seed in range(5):
        recbole_damf.convert_coat(shared_data / "coat", seed=seed, overwrite=True)
        results.append(recbole_damf.train(config_files=f"paper/coat-{model}.yaml", seed=2020 + seed)["test_result"])
    assert np.mean([result["mse"] for result in results]) == pytest.approx(mse, abs=0.025)
    assert np.mean([result["graded_ndcg@5"] for result in results]) == pytest.approx(ndcg, abs=0.012)
