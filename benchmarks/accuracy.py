"""Test figures: python -m benchmarks.accuracy DATA defaults|survey|labels|paper|adversary|logs|movielens

The first five are means over five splits. DATA holds coat/, ml-latest-small/ and movietweetings-50k/, which are real,
and r3-shaped/, a simulation in the shape of Yahoo! R3.
"""

import argparse
import copy
import itertools
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

import recbole_damf
from benchmarks.kinds_of_log import kinds_of_log, ml_100k
from recbole_damf import DAMF, MF, BayesMF, Study, TrainingError
from recbole_damf.bridge.config.files import read_configs
from recbole_damf.leaderboards.curves import training_curve
from recbole_damf.leaderboards.study_forms import binarised
from recbole_damf.methods.registry import method_named
from recbole_damf.model.baselines import fit_biases
from recbole_damf.model.calibration import calibrate_
from recbole_damf.training.fit import fit
from recbole_damf.training.run_options import Run

SPLITS, SEEDS = 5, 3
KEYS = ("mse", "graded_ndcg@5", "graded_recall@5")
DEFAULTS: list[dict[str, Any]] = [
    {"model": "BayesMF"},
    {"model": "MF"},
    *({"model": model, **rule} for model in ("DAMF", "AllRank") for rule in ({}, {"beta": "auto"})),
    *({"model": model, "features": True} for model in ("BayesMF", "DAMF", "MF")),
    *({"model": model, "backbone": backbone} for backbone in ("LightGCN", "NeuMF") for model in ("MF", "DAMF")),
    *({"model": model, "propensity": source} for source in ("column", "naive_bayes") for model in ("MF_IPS", "MF_DR")),
    *({"model": "BayesMF", "propensity": "column", **extra} for extra in ({}, {"features": True})),
    {"model": "BayesMF", "propensity": "naive_bayes"},
    *({"model": model} for model in ("CausE", "AutoDebias")),
    *({"model": model, "calibrate": True} for model in ("MF", "DAMF", "AllRank")),
]
SURVEY_SIZES, SURVEY_DRAWS = (30, 100), 20


def mean_scores(studies: list[Study], values: dict[str, Any]) -> str:
    method, results = method_named(values["model"]), []
    settings = method.Settings(**{key: value for key, value in values.items() if key not in ("model", "dataset")})
    for index, study in enumerate(studies):
        predictor = fit(method, study.training, settings.replace(seed=settings.seed + index), Run()).predictor
        results.append(list(predictor.evaluate(study.test, KEYS).values()))
    return " | ".join(f"{mean:.3f}" for mean in np.mean(results, axis=0))


def defaults(coats: list[Study], r3s: list[Study]) -> None:
    for values in DEFAULTS:
        only_on_coat = values.get("propensity") == "column" or {"features", "backbone"} & set(values)
        on_r3 = "- | - | -" if only_on_coat else mean_scores(r3s, values)
        print(f"| {values} | {mean_scores(coats, values)} | {on_r3} |", flush=True)


def survey(coats: list[Study], r3s: list[Study]) -> None:
    """BayesMF, calibrated on a few ratings that are drawn from the MCAR sample."""
    for name, studies in (("Coat", coats), ("r3-shaped (simulated)", r3s)):
        results: dict[int, list[list[float]]] = {size: [] for size in (0, *SURVEY_SIZES)}
        for index, study in enumerate(studies):
            sample, random = study.training.require_mcar("A survey"), np.random.default_rng(index)
            settings = BayesMF.Settings()
            trained = fit(BayesMF, study.training, settings.replace(seed=settings.seed + index), Run()).predictor
            results[0].append(list(trained.evaluate(study.test, KEYS).values()))
            for size, _ in itertools.product(SURVEY_SIZES, range(SURVEY_DRAWS)):
                predictor = copy.deepcopy(trained)
                calibrate_(predictor, sample[random.choice(len(sample), size, replace=False)], star=1.0)
                results[size].append(list(predictor.evaluate(study.test, KEYS).values()))
        for size, scores in results.items():
            print(f"| {name} | {size} ratings |", " | ".join(f"{mean:.3f}" for mean in np.mean(scores, axis=0)), "|")


def labels(coats: list[Study], _: list[Study]) -> None:
    """MSE and log loss on Coat, with five stars as the label."""
    results = defaultdict(list)
    for study in (binarised(coat, 5) for coat in coats):
        chances = {"A constant": np.full(len(study.test), study.training.train.values.mean())}
        for method in (BayesMF, MF):
            predictor = fit(method, study.training, method.Settings(loss="logistic"), Run()).predictor
            chances[method.name] = predictor.predictions_of(study.test).numpy()
        for name, chance in chances.items():
            log_loss = -np.log(np.where(study.test.values == 1, chance, 1 - chance)).mean()
            results[name].append([np.mean((chance - study.test.values) ** 2), log_loss])
    for name, scores in results.items():
        print(f"| {name} |", " | ".join(f"{mean:.3f}" for mean in np.mean(scores, axis=0)), "|")


def logs(data: Path) -> None:
    """Test MSE with the defaults on every kind of log, over three seeds. It fails where BayesMF does."""
    print("| Log | Biases | MF | DAMF | BayesMF | Its limit |")
    failed = []
    for log in kinds_of_log(data):
        training, test = log.study.training, log.study.test
        errors = {"Biases": fit_biases(training).evaluate(test, ["mse"])["mse"]}
        for method in (MF, DAMF, BayesMF):
            settings = method.Settings()
            fits = (fit(method, training, settings.replace(seed=settings.seed + n), Run()) for n in range(SEEDS))
            errors[method.name] = np.mean([each.predictor.evaluate(test, ["mse"])["mse"] for each in fits])
        print(f"| {log.name} |", " | ".join(f"{error:.4f}" for error in (*errors.values(), log.limit)), "|", flush=True)
        if errors["BayesMF"] > min(log.limit, errors["Biases"]):
            failed.append(log.name)
    if failed:
        raise SystemExit(f"BayesMF is above its limit or the biases on: {'; '.join(failed)}")


def movielens(_: Path) -> None:
    """Default BayesMF on ml-100k's split u1, whose test is the file's first 20,000 rows."""
    log = ml_100k()
    with tempfile.TemporaryDirectory() as out:
        places = {"data_path": out, "checkpoint_dir": out, "show_progress": False}
        recbole_damf.convert_table(log[20_000:], "u1", out=out)
        model = recbole_damf.load_model(recbole_damf.train("BayesMF", "u1", refit=True, **places)["model_file"])
        errors = model.predict(log[:20_000])["prediction"] - log["rating"][:20_000]
        print(f"| ml-100k, u1 | RMSE {np.sqrt(np.mean(errors**2)):.4f} |")


def paper(coats: list[Study], r3s: list[Study]) -> None:
    for entry in read_configs("leaderboard/coat-paper.yaml")["models"]:
        print(f"| Coat | {entry['name']} | {mean_scores(coats, read_configs(entry['config']))} |", flush=True)
    print(f"| r3-shaped (simulated) | DAMF | {mean_scores(r3s, read_configs('paper/yahoo-r3-damf.yaml'))} |")


def adversary(coats: list[Study], _: list[Study]) -> None:
    authors = read_configs("paper/coat-damf.yaml")
    del authors["model"], authors["dataset"]
    cases = {
        "The authors' settings": authors,
        "The same, with an adversary that is all but 0": authors | {"adversary_bound": 1e-12},
        "The same, with the predictor's penalty": authors | {"adversary_reg_weight": authors["reg_weight"]},
        "Our defaults": {},
        "Our defaults, with an adversary that is all but 0": {"adversary_bound": 1e-12},
    }
    for name, values in cases.items():
        try:
            scores = mean_scores(coats, {"model": "DAMF", **values})
        except TrainingError as error:
            print(f"| {name} | {error} |")
            continue
        curve = training_curve(coats[0], DAMF.Settings(**values), {})
        print(f"| {name} | {curve['adversary_rms'][-1]:.2g} | {curve['divergence'][-1]:+.2f} | {scores} |", flush=True)


def main() -> None:
    tables = {table.__name__: table for table in (defaults, survey, labels, paper, adversary)}
    on_own_logs = {table.__name__: table for table in (logs, movielens)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("table", choices=[*tables, *on_own_logs])
    arguments, coats, r3s = parser.parse_args(), [], []
    if arguments.table in on_own_logs:
        return on_own_logs[arguments.table](arguments.data)
    with tempfile.TemporaryDirectory() as out:
        for seed in range(SPLITS):
            options = {"out": out, "seed": seed, "overwrite": True}
            recbole_damf.convert_coat(arguments.data / "coat", **options)
            recbole_damf.convert_yahoo_r3(arguments.data / "r3-shaped", "r3-shaped", simulated=True, **options)
            coats.append(recbole_damf.load_dataset("coat", out, features=True))
            r3s.append(recbole_damf.load_dataset("r3-shaped", out))
    tables[arguments.table](coats, r3s)


if __name__ == "__main__":
    main()
