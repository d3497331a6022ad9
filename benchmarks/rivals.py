"""BayesMF and MF beside myfm and cmfrec, and LightGCN beside RecBole's own: python -m benchmarks.rivals DATA

DATA holds ml-latest-small/ (real) and r3-shaped/ (a simulation with the size and files of Yahoo! R3).
The rivals run untuned, and come with `pip install '.[benchmark]'`. Times are those of the fit alone.
"""

import argparse
import contextlib
import io
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cmfrec
import myfm
import numpy as np
from scipy.sparse import coo_matrix, csr_matrix

import recbole_damf
from recbole_damf import BayesMF, Ratings, Study, TrainingData
from recbole_damf.methods.registry import method_named
from recbole_damf.training.fit import fit
from recbole_damf.training.run_options import Run

Predict = Callable[[Ratings], np.ndarray]


def ours(model: str, data: TrainingData, **settings: Any) -> Predict:
    method = method_named(model)
    predictor = fit(method, data, method.Settings(**settings), Run()).predictor
    return lambda ratings: predictor.score_of(ratings).numpy()


def with_myfm(data: TrainingData, rank: int, sweeps: int) -> Predict:
    def one_hot(ratings: Ratings) -> csr_matrix:
        columns = np.column_stack([ratings.users, data.n_users + ratings.items]).ravel()
        shape = len(ratings), data.n_users + data.n_items
        return csr_matrix((np.ones(len(columns)), columns, np.arange(0, len(columns) + 1, 2)), shape=shape)

    model = myfm.MyFMRegressor(rank=rank)
    with contextlib.redirect_stderr(io.StringIO()):
        model.fit(one_hot(data.train), data.train.values, n_iter=sweeps, group_shapes=[data.n_users, data.n_items])
    return lambda ratings: model.predict(one_hot(ratings))


def with_cmfrec(data: TrainingData, **settings: Any) -> Predict:
    train = data.train
    model = cmfrec.CMF(verbose=False, **settings)
    model.fit(coo_matrix((train.values, (train.users, train.items)), shape=(data.n_users, data.n_items)))
    return lambda ratings: np.nan_to_num(model.predict(ratings.users, ratings.items), nan=train.values.mean())


def measure(study: Study, trainers: dict[str, Callable[[TrainingData], Predict]], rounds: int) -> list[float]:
    """Prints the errors, and returns each fit's median seconds. They take turns, so a busy machine slows them alike."""
    data, times, predictors = study.training, defaultdict(list), {}
    for _ in range(rounds):
        for name, train in trainers.items():
            # The last library's threads spin for a while, and would slow the next.
            time.sleep(0.5)
            start = time.perf_counter()
            predictors[name] = train(data)
            times[name].append(time.perf_counter() - start)
    parts = data.require_valid("The comparison"), study.test
    for name, predict in predictors.items():
        valid, test = (np.mean((predict(part).clip(*data.rating_range) - part.values) ** 2) for part in parts)
        print(f"| {study.name} | {name} | {valid:.3f} | {test:.3f} | {np.median(times[name]):.2f} s |", flush=True)
    return [float(np.median(each)) for each in times.values()]


def compare(study: Study) -> list[str]:
    settings = BayesMF.Settings().for_data(study.training)
    samplers = {
        "BayesMF": lambda data: ours("BayesMF", data),
        "myfm, our rank and sweeps": lambda data: with_myfm(data, settings.embedding_size, settings.epochs),
        "myfm, rank 8, its 100 sweeps": lambda data: with_myfm(data, 8, 100),
    }
    others = {
        "MF": lambda data: ours("MF", data),
        "MF, 30 epochs": lambda data: ours("MF", data, epochs=30),
        "cmfrec, 30 factors": lambda data: with_cmfrec(data, k=30),
        "cmfrec, implicit features": lambda data: with_cmfrec(data, add_implicit_features=True),
    }
    bayes, same, _ = measure(study, samplers, rounds=3)
    mf, short, als, _ = measure(study, others, rounds=7)
    return [
        f"{study.name}: myfm / BayesMF {same / bayes:.1f} x",
        f"{study.name}: cmfrec / MF {als / mf:.1f} x, or {als / short:.1f} x at 30 epochs",
    ]


def compare_lightgcn() -> str:
    debiased = recbole_damf.train("DAMF", "ml-100k", backbone="LightGCN", show_progress=False)["fit_seconds"]
    stock = recbole_damf.train("LightGCN", "ml-100k", show_progress=False)["fit_seconds"]
    return f"ml-100k: RecBole's LightGCN / DAMF on LightGCN {stock / debiased:.1f} x ({stock:.0f} s, {debiased:.1f} s)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--lightgcn", action="store_true", help="also fit RecBole's LightGCN, which takes minutes")
    arguments = parser.parse_args()
    data = arguments.data.resolve()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        recbole_damf.convert_table(data / "ml-latest-small" / "ratings.csv", "ml-latest-small")
        recbole_damf.convert_yahoo_r3(data / "r3-shaped", "r3-shaped", simulated=True)
        print("| Data | Model | Validation MSE | Test MSE | Fit |\n|---|---|---:|---:|---:|")
        studies = map(recbole_damf.load_dataset, ("ml-100k", "ml-latest-small", "r3-shaped"))
        ratios = [line for study in studies for line in compare(study)]
        print("", *ratios, sep="\n", flush=True)
        if arguments.lightgcn:
            print(compare_lightgcn())


if __name__ == "__main__":
    main()
