"""A simulated rating study whose every rating and propensity is known.

Nothing here is as large as users x items: ratings are computed on demand, and the log is a
thinned Poisson process, so that each pair is observed independently with a known probability.
"""

from typing import Unpack

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtri

from recbole_damf.data.ratings import Ratings, Study, TrainingData
from recbole_damf.data.split_options import SplitOptions
from recbole_damf.data.splits import split_rows
from recbole_damf.datasets.dataset_options import Simulation
from recbole_damf.errors import SettingsError
from recbole_damf.progress import progress_bar
from recbole_damf.validation import completed, taking_options

_STAR_SHARES = {"skewed": (0.42, 0.24, 0.18, 0.11, 0.05), "balanced": (0.12, 0.23, 0.30, 0.23, 0.12)}
# How the variance of a liking, noise aside, divides between user, item and their match.
_USER_SHARE, _ITEM_SHARE, _MATCH_SHARE = 0.35, 0.2, 0.45
_APPEAL_QUALITY_CORRELATION = 0.4
_ACTIVITY_SPREAD = 0.5
_PAIRS_PER_BLOCK = 250_000


class World:
    """The truth behind a simulated study."""

    def __init__(self, settings: Simulation) -> None:
        self.settings = settings = completed(Simulation, settings)
        if settings["ratings_per_user"] > settings["items"] / 2 or settings["uniform_per_user"] > settings["items"]:
            raise SettingsError(
                f"{settings['items']} items are too few: ratings_per_user may be at most half of them, "
                "and uniform_per_user at most all of them."
            )
        random = np.random.default_rng([settings["seed"], 0])
        self._user_level = random.standard_normal(settings["users"])
        self._quality = random.standard_normal(settings["items"])
        self._user_taste, self._item_traits = self._draw_tastes(random)
        self._noise_key = random.integers(2**63, dtype=np.uint64)
        self._thresholds = ndtri(np.cumsum(_STAR_SHARES[settings["shape"]])[:-1])

        link = _APPEAL_QUALITY_CORRELATION
        appeal = link * self._quality + np.sqrt(1 - link**2) * random.standard_normal(settings["items"])
        exposure = np.exp(settings["by_popularity"] * appeal)
        self._exposure = exposure / exposure.sum()
        activity = np.exp(_ACTIVITY_SPREAD * random.standard_normal(settings["users"]))
        self._offers = activity / activity.mean()
        self._offers *= self._offers_per_user(random)

    def rating(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        return self._respond(users, items)[0]

    def propensity(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """The probability that each pair is in the log."""
        return -np.expm1(-self._offers[users] * self._exposure[items] * self._respond(users, items)[1])

    def draw(self, show_progress: bool = False) -> tuple[Ratings, Ratings]:
        """The self-selected log and the uniform sample."""
        log_random, uniform_random = np.random.default_rng([self.settings["seed"], 1]).spawn(2)
        return self.draw_log(log_random, show_progress), self.draw_uniform(uniform_random)

    def draw_log(self, random: np.random.Generator, show_progress: bool = False) -> Ratings:
        n_users, n_items = self.settings["users"], self.settings["items"]
        block = max(1, int(_PAIRS_PER_BLOCK / self._offers.mean()))
        columns = []
        with progress_bar("Simulating", n_users, "users", show_progress) as bar:
            for start in range(0, n_users, block):
                counts = random.poisson(self._offers[start : start + block])
                users = np.repeat(np.arange(start, start + len(counts)), counts)
                items = random.choice(n_items, len(users), p=self._exposure)
                taken = random.random(len(users)) < self._respond(users, items)[1]
                users, items = np.divmod(np.unique(users[taken] * n_items + items[taken]), n_items)
                columns.append((users, items, self.rating(users, items), self.propensity(users, items)))
                bar.update(len(counts))
        return Ratings(*map(np.concatenate, zip(*columns, strict=True)))

    def draw_uniform(self, random: np.random.Generator) -> Ratings:
        n_items, per_user = self.settings["items"], self.settings["uniform_per_user"]
        surveyed = max(2, round(self.settings["surveyed_share"] * self.settings["users"]))
        users = np.repeat(np.arange(surveyed), per_user)
        items = np.concatenate([random.choice(n_items, per_user, replace=False) for _ in range(surveyed)])
        return Ratings(users, items, self.rating(users, items), self.propensity(users, items))

    def _draw_tastes(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A row for each user and for each item. Their products have a variance of about 1."""
        settings = self.settings
        users = random.standard_normal((settings["users"], settings["rank"]))
        return users, random.standard_normal((settings["items"], settings["rank"])) / np.sqrt(settings["rank"])

    def _respond(self, users: np.ndarray, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's rating, and the chance that the user rates the item when it is offered."""
        settings = self.settings
        match = np.einsum("pd,pd->p", self._user_taste[users], self._item_traits[items])
        expected = np.sqrt(_ITEM_SHARE) * self._quality[items] + np.sqrt(_MATCH_SHARE) * match
        liking = np.sqrt(1 - settings["noise"]) * (np.sqrt(_USER_SHARE) * self._user_level[users] + expected)
        liking += np.sqrt(settings["noise"]) * self._noise(users * settings["items"] + items)
        stars = (1 + np.searchsorted(self._thresholds, liking)).astype(np.float32)
        chance = np.exp(settings["by_rating"] * (stars - (5 if settings["by_rating"] > 0 else 1)))
        if settings["by_taste"]:
            chance = chance * expit(settings["by_taste"] * expected / np.sqrt(_ITEM_SHARE + _MATCH_SHARE) - 1)
        return stars, chance

    def _noise(self, pairs: np.ndarray) -> np.ndarray:
        """A standard normal value fixed by the pair (SplitMix64), so that no table is stored."""
        bits = pairs.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + self._noise_key
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        return ndtri((((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52)

    def _offers_per_user(self, random: np.random.Generator) -> float:
        """How many offers lead to `ratings_per_user` distinct ratings, estimated on a sample of pairs."""
        users = random.integers(self.settings["users"], size=100_000)
        items = random.choice(self.settings["items"], len(users), p=self._exposure)
        exposure = self._exposure[items]
        rate = self._offers[users] * exposure * self._respond(users, items)[1]

        def surplus(log_offers: float) -> float:
            expected = np.mean(-np.expm1(-np.exp(log_offers) * rate) / exposure)
            return float(expected) - self.settings["ratings_per_user"]

        return float(np.exp(brentq(surplus, -20, 40)))


@taking_options
def simulate(**options: Unpack[Simulation]) -> Study:
    """A simulated study in memory. With the three `by_` arguments at 0, there is no selection bias.

    >>> study = simulate(users=200, by_rating=0.8)
    >>> bool(study.training.train.values.mean() > study.test.values.mean())
    True

    Args:
    """
    return study_of(World(options))


def study_of(world: World) -> Study:
    simulation, (log, uniform) = world.settings, world.draw()
    log_rows, uniform_rows = split_rows(len(log), len(uniform), completed(SplitOptions, simulation))
    training = TrainingData(
        simulation["users"],
        simulation["items"],
        train=log[log_rows["train"]],
        valid=log[log_rows["valid"]],
        mcar=uniform[uniform_rows["mcar"]],
    )
    user_ids, item_ids = ([str(i) for i in range(count)] for count in (simulation["users"], simulation["items"]))
    test = uniform[uniform_rows["test"]]
    return Study("simulated", training, test, user_ids, item_ids, uniform_test=True, simulated=True)
