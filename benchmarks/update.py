"""An updated model beside a stale and a retrained one: python -m benchmarks.update DATA quality|coat|scale

quality: trained on the first 85% of a log, updated with the next 10%, and judged on the last 5%.
coat: DAMF's error on random items, after an update with a fifth of the log.
scale: an update with 30,000 ratings on a simulated log of 3 million. Run it alone.
"""

import argparse
import contextlib
import functools
import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import recbole_damf
from benchmarks.kinds_of_log import COLUMNS, TWEETS
from benchmarks.lists import long_tailed_log
from recbole_damf import Recommender


def trained(log: pd.DataFrame, model: str = "BayesMF", **settings: object) -> str:
    recbole_damf.convert_table(log, "log", overwrite=True)
    return recbole_damf.train(model, "log", refit=True, show_progress=False, **settings)["model_file"]


def error(model: Recommender, test: pd.DataFrame) -> float:
    return float(np.mean((model.predict(test[COLUMNS[:2]])["prediction"] - test["rating"]) ** 2))


def ndcg(model: Recommender, known: pd.DataFrame, test: pd.DataFrame) -> float:
    """For the users who are known before the test. No model lists what they rated before it."""
    liked = (
        test[(test.rating > known.rating.mean()) & test.user_id.isin(known.user_id)].groupby("user_id").item_id.agg(set)
    )
    lists = model.recommend(liked.index.tolist(), exclude=known[COLUMNS[:2]]).groupby("user_id").item_id.agg(list)
    gains = 1 / np.log2(np.arange(2, 12))
    return float(
        np.mean([gains @ np.isin(lists[user], list(hits)) / gains[: len(hits)].sum() for user, hits in liked.items()])
    )


def quality(data: Path) -> None:
    logs = {
        "MovieTweetings": pd.read_csv(data / TWEETS, sep="::", header=None, engine="python"),
        "ml-latest-small": pd.read_csv(data / "ml-latest-small/ratings.csv"),
    }
    for name, log in logs.items():
        log = log.set_axis([*COLUMNS, "timestamp"], axis=1).astype({"user_id": str, "item_id": str})
        log = log.sort_values("timestamp", kind="stable")
        cuts = np.linspace(0.85 * len(log), 0.95 * len(log), 11).astype(int)
        known, test = log[: cuts[-1]], log[cuts[-1] :]
        stale, retrained = (recbole_damf.load_model(trained(log[:cut], choice_weight=0.5)) for cut in cuts[[0, -1]])
        in_steps = functools.reduce(Recommender.update, (log[:cut] for cut in cuts[1:]), stale)
        models = {"Stale": stale, "One update": stale.update(known), "Ten updates": in_steps, "Retrained": retrained}
        for label, model in models.items():
            print(f"| {name} | {label} | {error(model, test):.3f} | {ndcg(model, known, test):.3f} |", flush=True)


def coat(data: Path) -> None:
    matrices = (np.loadtxt(data / "coat" / f"{part}.ascii") for part in ("train", "test"))
    log, test = (pd.DataFrame(dict(zip(COLUMNS, (*each.nonzero(), each[each > 0]), strict=True))) for each in matrices)
    errors = []
    for seed in range(3):
        first = recbole_damf.load_model(trained(log.sample(frac=0.8, random_state=seed), "DAMF"))
        errors.append(
            [error(each, test) for each in (first, first.update(log), recbole_damf.load_model(trained(log, "DAMF")))]
        )
    print("| Coat, DAMF | stale {:.3f} | updated {:.3f} | retrained {:.3f} |".format(*np.mean(errors, axis=0)))


def scale(_: Path) -> None:
    data = long_tailed_log(100_000, 100_000, 3_000_000)
    old, new = (
        pd.DataFrame(
            {"user_id": part.users, "item_id": part.items, "rating": part.values, "timestamp": 1e9 + part.times}
        )
        for part in (data.train, data.valid[:30_000])
    )
    new.to_csv("new.csv", index=False)
    recbole_damf.convert_table(old, "log", valid_share=0.01)
    start = time.perf_counter()
    file = recbole_damf.train("BayesMF", "log", choice_weight=0.5, show_progress=False)["model_file"]
    middle = time.perf_counter()
    recbole_damf.load_model(file).update("new.csv").save("updated.pth")
    training, update = middle - start, time.perf_counter() - middle
    print(f"An update takes {update:.1f} s, which is 1/{training / update:.0f} of the {training:.0f} s of one training")


def main() -> None:
    tables = {table.__name__: table for table in (quality, coat, scale)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=lambda name: Path(name).resolve())
    parser.add_argument("table", choices=tables)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        tables[arguments.table](arguments.data)


if __name__ == "__main__":
    main()
