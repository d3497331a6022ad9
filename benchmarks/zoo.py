"""Puts each general, context-aware and sequential model of RecBole on two small boards for one epoch.

Run it as `python -m benchmarks.zoo [MODEL ...]`. The log is 80 users of ml-100k, with the films' genres.
"""

import logging
import sys
import tempfile
import time
from collections import Counter

import pandas as pd

import recbole_damf
from benchmarks.kinds_of_log import COLUMNS, ML_100K
from benchmarks.stock_models import all_models
from recbole_damf.bridge.config.checks import stock_models

FAMILIES = ("general_recommender", "context_aware_recommender", "sequential_recommender")
USERS, ITEMS, RATINGS_PER_USER = 80, 250, 15
# What these need beyond their defaults on so small a log.
SETTINGS = {"NCL": {"num_clusters": 10}, "DGCF": {"train_batch_size": 128}}


def small_log(out: str) -> None:
    log = pd.read_csv(ML_100K, sep="\t").set_axis([*COLUMNS, "timestamp"], axis=1)
    log = log[(log.user_id <= USERS) & (log.item_id <= ITEMS)].groupby("user_id").head(RATINGS_PER_USER)
    films = pd.read_csv(ML_100K.with_suffix(".item"), sep="\t").iloc[:, [0, 3]].set_axis(["item_id", "genres"], axis=1)
    films = films[films.item_id.isin(log.item_id)].assign(genres=films.genres.str.replace(" ", "|"))
    recbole_damf.convert_table(log, "small", items=films, out=out)


def reason_against(model: str, out: str) -> str | None:
    for protocol in ("binary", "lists"):
        entry = {"model": model, "name": model, **SETTINGS.get(model, {})}
        options = {"protocol": protocol, "seeds": 1, "epochs": 1, "data_path": out, "out": f"{out}/{protocol}"}
        rows = recbole_damf.leaderboard("small", models=[entry], **options).rows
        if error := next(row.get("error") for row in rows if row["name"] == model):
            return f"{protocol}: {error.partition(': ')[2]}"
    return None


def main() -> None:
    logging.disable(logging.WARNING)
    families, counts = stock_models(), Counter()
    with tempfile.TemporaryDirectory() as out:
        small_log(out)
        for model in sys.argv[1:] or all_models():
            if (family := families[model.lower()]) in FAMILIES:
                start = time.perf_counter()
                reason = reason_against(model, out)
                counts[family, "a reason" if reason else "a row"] += 1
                print(f"{model:<16}{time.perf_counter() - start:6.1f} s  {reason or 'ok'}", flush=True)
    for (family, outcome), count in sorted(counts.items()):
        print(f"{family}: {count} with {outcome}")


if __name__ == "__main__":
    main()
