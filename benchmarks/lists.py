"""Top-ten lists beside those of other models: python -m benchmarks.lists DATA TABLE

quality: ml-100k and ml-latest-small, with a tenth of each log held out, over three splits.
future: the last tenth of MovieTweetings, after a refit on the rest.
last: each user's last rating on ml-100k and MovieTweetings. With --sasrec, 22 epochs of RecBole's SASRec too.
recbole: RecBole's own split and metrics on ml-100k.
coat: what the choice weight costs on randomly assigned items.
scale: time and memory on a simulated log of 3 million ratings and 100,000 items. Run it alone.
new-user: the time that a loaded model takes for a new user.
"""

import argparse
import copy
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import recbole_damf
from benchmarks.kinds_of_log import ML_100K, TWEETS
from recbole_damf import BayesMF, Ratings, TrainingData
from recbole_damf.bridge.stock_models import fitted_stock_model
from recbole_damf.choice.fit import fit_choice_model
from recbole_damf.leaderboards.board import Leaderboard
from recbole_damf.leaderboards.reports import plots
from recbole_damf.metrics.judge import Judge
from recbole_damf.model.baselines import recently_popular
from recbole_damf.model.predictor import Predictor
from recbole_damf.model.rated_items import RatedItems
from recbole_damf.serving.ranking import best_items
from recbole_damf.training.fit import fit
from recbole_damf.training.refit import refit, whole_log
from recbole_damf.training.run_options import Run

from recbole.utils import get_model

SPLITS = 3
WEIGHTS = (0, 0.1, 0.25, 0.5, 1, 2)


def at_weight(predictor: Predictor, weight: float) -> Predictor:
    predictor = copy.copy(predictor)
    predictor.choice_weight = weight
    return predictor


def quality(folder: Path, out: str) -> None:
    ours = [f"BayesMF:choice_weight={weight}" for weight in WEIGHTS]
    for name, file in {"ml-100k": ML_100K, "ml-latest-small": folder / "ml-latest-small/ratings.csv"}.items():
        recbole_damf.convert_table(file, "log", out=out, overwrite=True)
        board = lists_board("log", out, [*ours, "EASE"], splits=SPLITS)
        print_rows(name, board)
        Path(f"hits-and-dislikes-{name}.png").write_bytes(plots.hits_against_dislikes(board.content))


def last(folder: Path, out: str) -> None:
    for name, file in {"ml-100k": ML_100K, "MovieTweetings": folder / TWEETS}.items():
        recbole_damf.convert_table(file, "log", out=out, split="last", overwrite=True)
        sequential = ["SASRec:epochs=22"] if "--sasrec" in sys.argv and name == "ml-100k" else []
        print_rows(name, lists_board("log", out, ["BayesMF:choice_weight=1", "EASE", *sequential]))


def future(folder: Path, out: str) -> None:
    recbole_damf.convert_table(folder / TWEETS, "log", out=out, split="time")
    study = recbole_damf.load_dataset("log", out)
    data, settings = study.training, BayesMF.Settings(choice_weight=0.5)
    whole = whole_log(data, [data.valid])
    ours = refit(BayesMF, whole, settings, fit(BayesMF, data, settings, Run()), Run()).predictor
    judge = Judge(study.test, ["list_ndcg@10", "dislikes@10"], [whole.train], whole.shape)
    # EASE has nothing to stop early, so it may validate on its own training ratings.
    with fitted_stock_model(get_model("EASE"), {}, replace(whole, valid=data.valid)) as (ease, _):
        for name, model in {
            "EASE": ease,
            "Recently popular": recently_popular(whole),
            "BayesMF, weight 0.5": ours,
        }.items():
            print("| {} | {:.3f} | {:.0%} |".format(name, *judge.values(model).values()))


def lists_board(dataset: str, out: str, models: list, **options: object) -> Leaderboard:
    places = {"data_path": out, "out": f"{out}/board"}
    return recbole_damf.leaderboard(dataset, models=models, protocol="lists", seeds=1, **places, **options)


def print_rows(log: str, board: Leaderboard) -> None:
    for row in board.rows:
        found = row["mean"]
        figures = f"{found['list_ndcg@10']:.3f} | {found.get('dislikes@10', np.nan):.0%} | {row['fit_seconds']:.1f} s"
        print(f"| {log} | {row['name']} | {figures} |", flush=True)


def on_recboles_split(_: Path, out: str) -> None:
    common = {"metrics": ["NDCG", "Recall"], "topk": [10], "valid_metric": "NDCG@10", "show_progress": False}
    ours = [(model, {"choice_weight": weight}) for model in ("DAMF", "BayesMF") for weight in (0, 1)]
    for model, settings in [("EASE", {}), *ours]:
        result = recbole_damf.train(model, "ml-100k", checkpoint_dir=out, **common, **settings)["test_result"]
        print(f"| {model} {settings} | {result['ndcg@10']:.3f} | {result['recall@10']:.3f} |", flush=True)


def coat(folder: Path, out: str) -> None:
    results = defaultdict(list)
    for seed in range(5):
        recbole_damf.convert_coat(folder / "coat", out=out, seed=seed, overwrite=True)
        study = recbole_damf.load_dataset("coat", out)
        predictor = fit(BayesMF, study.training, BayesMF.Settings(choice_weight=1), Run()).predictor
        for weight in WEIGHTS:
            results[weight].append(
                at_weight(predictor, weight).evaluate(study.test, ["graded_ndcg@5"])["graded_ndcg@5"]
            )
    for weight, values in results.items():
        print(f"| weight {weight} | {np.mean(values):.3f} |")


def long_tailed_log(n_users: int, n_items: int, n_ratings: int) -> TrainingData:
    """Half of a user's items are from the niche that they like, and the others from the whole catalogue."""
    random = np.random.default_rng(0)
    activity, fame = random.lognormal(0, 1, n_users), 1 / (np.arange(n_items) + 50)
    users = random.choice(n_users, int(1.15 * n_ratings), p=activity / activity.sum())
    items = random.choice(n_items, len(users), p=fame / fame.sum())
    items = np.where(random.random(len(users)) < 0.5, items // 100 * 100 + users % 100, items)
    pairs = random.permutation(np.unique(users * n_items + items))
    users, items = np.divmod(pairs, n_items)
    values = 3.3 + 0.7 * (users % 100 == items % 100) + random.normal(0, 0.5, n_items)[items]
    log = Ratings(users, items, random.normal(values, 0.8).round().clip(1, 5))
    log = replace(log, times=np.arange(len(log)))
    return TrainingData(n_users, n_items, log[:n_ratings], log[n_ratings:])


def timed(work: Callable[[], object]) -> tuple[float, object]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def peak_gigabytes(work: Callable[[], object]) -> float:
    """The most memory that the work adds to this process."""
    process = psutil.Process()
    before = peak = process.memory_info().rss
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(work)
        while not running.done():
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
    return (peak - before) / 1e9


def scale(*_: object) -> None:
    small, data = long_tailed_log(30_000, 30_000, 900_000), long_tailed_log(100_000, 100_000, 3_000_000)
    choices = []
    seconds, memory = timed(lambda: peak_gigabytes(lambda: choices.append(fit_choice_model(data))))
    small_seconds, _ = timed(lambda: fit_choice_model(small))
    bayes_seconds, fitted = timed(lambda: fit(BayesMF, data, BayesMF.Settings(), Run()))
    print(f"Choice model: {seconds:.1f} s, {seconds / bayes_seconds:.2f} of BayesMF's {bayes_seconds:.1f} s")
    print(f"It adds {memory:.2f} GB. At 3.3 times the log it takes {seconds / small_seconds:.1f} times as long")

    fitted.predictor.choice = choices[0]
    rated, allowed = RatedItems.of(data.train, [], data.n_users, data.n_items), np.ones(data.n_items, dtype=bool)

    def recommend(weight: float) -> float:
        blocks = best_items(at_weight(fitted.predictor, weight), np.arange(5000), 10, allowed, rated, None)
        return timed(lambda: list(blocks))[0]

    plain, joint = np.median([[recommend(0), recommend(0.5)] for _ in range(3)], axis=0)
    print(f"Lists for 5,000 users: {joint:.1f} s, {joint / plain:.1f} times the {plain:.1f} s at weight 0")


def new_user(folder: Path, out: str) -> None:
    recbole_damf.convert_table(folder / "ml-latest-small/ratings.csv", "log", out=out)
    result = recbole_damf.train("BayesMF", "log", data_path=out, checkpoint_dir=out, choice_weight=0.5)
    model = recbole_damf.load_model(result["model_file"])
    ratings = pd.DataFrame({"user_id": "new", "item_id": model.item_ids[:200:10], "rating": [5, 4, 2, 4] * 5})
    first, *later = (1000 * timed(lambda: model.recommend(ratings=ratings))[0] for _ in range(21))
    print(f"A new user's list: {np.median(later):.1f} ms, and {first:.0f} ms for the first one")


def main() -> None:
    tables = {
        "quality": quality,
        "future": future,
        "last": last,
        "recbole": on_recboles_split,
        "coat": coat,
        "scale": scale,
        "new-user": new_user,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--sasrec", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as out:
        tables[arguments.table](arguments.data, out)


if __name__ == "__main__":
    main()
