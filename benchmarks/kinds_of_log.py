"""The logs on which any change to a default is checked. `python -m benchmarks.accuracy DATA logs` runs them."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import recbole_damf
from recbole_damf import Ratings, Study, TrainingData
from recbole_damf.leaderboards.study_forms import binarised

import recbole

ML_100K = Path(recbole.__file__).parent / "dataset_example/ml-100k/ml-100k.inter"
TWEETS = "movietweetings-50k/ratings.dat"
COLUMNS = ["user_id", "item_id", "rating"]


@dataclass(frozen=True)
class Log:
    name: str
    study: Study
    # The test MSE that default BayesMF must stay below: about 1.01 times the best that any of its forms has had.
    limit: float


def kinds_of_log(data: Path) -> Iterator[Log]:
    tweets = pd.read_csv(data / TWEETS, sep="::", header=None, engine="python")
    tweets = tweets.iloc[:, :3].set_axis(COLUMNS, axis=1)
    films = pd.read_csv(data / "ml-latest-small/ratings.csv").iloc[:, :3].set_axis(COLUMNS, axis=1)
    some = films.sample(30_000, random_state=0)
    with tempfile.TemporaryDirectory() as out:
        recbole_damf.convert_coat(data / "coat", out=out)
        recbole_damf.convert_yahoo_r3(data / "r3-shaped", "r3-shaped", simulated=True, out=out)
        coat, r3 = (recbole_damf.load_dataset(name, out) for name in ("coat", "r3-shaped"))

    yield Log("MovieTweetings, lopsided", converted(tweets.assign(rating=(tweets.rating - 3).clip(1, 5))), 1.125)
    lopsided = some.assign(rating=np.floor(some.rating + 1.5).clip(1, 5))
    yield Log("30,000 of ml-latest-small, lopsided", converted(lopsided), 0.5545)
    few_users = converted(films[films.user_id <= 300])
    yield Log("300 users of ml-latest-small, and one who gives all 3 stars", with_constant_account(few_users), 0.740)
    yield Log("MovieTweetings", converted(tweets), 2.414)
    yield Log("ml-latest-small", converted(films), 0.671)
    yield Log("ml-100k", converted(ml_100k()), 0.768)
    yield Log("Coat", coat, 0.989)
    yield Log("Coat as labels", binarised(coat, 3), 0.177)
    yield Log("r3-shaped (simulated)", r3, 1.122)
    yield Log("400,000 sparse ratings (simulated)", converted(low_rank(30_000, 5000, 400_000, noise=0.7)), 0.865)
    yield Log("Noise of 0.2 stars (simulated)", converted(low_rank(2000, 1000, 100_000, noise=0.2)), 0.0562)


def ml_100k() -> pd.DataFrame:
    return pd.read_csv(ML_100K, sep="\t").iloc[:, :3].set_axis(COLUMNS, axis=1)


def converted(log: pd.DataFrame) -> Study:
    with tempfile.TemporaryDirectory() as out:
        recbole_damf.convert_table(log, "log", out=out)
        return recbole_damf.load_dataset("log", out)


def with_constant_account(study: Study) -> Study:
    """Only the other users are tested."""
    data, items = study.training, study.training.rated_items
    account = Ratings(np.full(len(items), data.n_users), items, np.full(len(items), 3.0))
    training = TrainingData(data.n_users + 1, data.n_items, Ratings.joined([data.train, account]), data.valid)
    return replace(study, training=training, user_ids=[*study.user_ids, "account"])


def low_rank(n_users: int, n_items: int, n_ratings: int, noise: float) -> pd.DataFrame:
    """Ratings from biases and five factors, with a long tail of items."""
    random = np.random.default_rng(0)
    popularity = 1 / np.arange(20, 20 + n_items)
    users = random.integers(n_users, size=n_ratings)
    items = random.choice(n_items, n_ratings, p=popularity / popularity.sum())
    of_users, of_items = random.standard_normal((n_users, 6)), random.standard_normal((n_items, 6))
    biases = 0.4 * (of_users[users, 0] + of_items[items, 0])
    ratings = 3 + biases + 0.3 * (of_users[users, 1:] * of_items[items, 1:]).sum(1) + random.normal(0, noise, n_ratings)
    return pd.DataFrame(dict(zip(COLUMNS, (users, items, ratings), strict=True))).drop_duplicates(COLUMNS[:2])
