"""Ratings as arrays, with users and items numbered from 0."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from recbole_damf.data.features import Feature, field_name
from recbole_damf.data.star_scale import StarScale, usual_range
from recbole_damf.errors import DataError

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_COLUMN_TYPES = {"users": np.int64, "items": np.int64, "values": np.float32, "propensities": np.float32, "times": float}


@dataclass(frozen=True, eq=False)
class Ratings:
    """Parallel arrays, one entry per rating.

    >>> len(Ratings(users=[0, 0, 1], items=[0, 1, 1], values=[5, 3, 4]))
    3

    Args:
        users: Each rating's user, numbered from 0.
        items: Its item, numbered from 0.
        values: The rating, in any units.
        propensities: Its probability of being in the log, where that came with the data.
        times: When it was given, in any unit, with NaN where that is not known.
    """

    users: np.ndarray
    items: np.ndarray
    values: np.ndarray
    propensities: np.ndarray | None = None
    times: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name, dtype in _COLUMN_TYPES.items():
            if getattr(self, name) is None:
                continue
            column = np.asarray(getattr(self, name))
            if column.shape != (len(self.users),):
                raise DataError(f"Ratings need flat arrays of one length; {name} has shape {column.shape}.")
            if dtype is np.int64 and len(column) and column.dtype.kind not in "iu":
                raise DataError(f"Ratings need {name} as whole numbers from 0, not {column.dtype}.")
            object.__setattr__(self, name, np.require(column, dtype, ["C", "W"]))
        if not np.isfinite(self.values).all():
            raise DataError("Some ratings are blank or infinite. Remove those rows or fill them in.")

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | np.ndarray) -> "Ratings":
        columns = {name: getattr(self, name) for name in _COLUMN_TYPES}
        return Ratings(**{name: column[rows] for name, column in columns.items() if column is not None})

    @classmethod
    def joined(cls, parts: Sequence["Ratings"]) -> "Ratings":
        """The parts one after another. Propensities and times are kept if every part has them."""
        columns = {name: [getattr(part, name) for part in parts] for name in _COLUMN_TYPES}
        return cls(**{name: np.concatenate(each) for name, each in columns.items() if all(x is not None for x in each)})

    @property
    def has_times(self) -> bool:
        """Whether any rating is known to be later than another."""
        if self.times is None:
            return False
        return bool(np.fmin.reduce(self.times, initial=np.inf) < np.fmax.reduce(self.times, initial=-np.inf))

    @property
    def are_labels(self) -> bool:
        return bool(((self.values == 0) | (self.values == 1)).all())

    @property
    def pair_keys(self) -> np.ndarray:
        """One number for each pair, in the order of the users and then of the items."""
        return (self.users << 32) + self.items

    def sorted_by_pair(self) -> "Ratings":
        return self[np.argsort(self.pair_keys, kind="stable")]

    def is_among(self, parts: Sequence["Ratings | None"]) -> np.ndarray:
        """True for each rating whose pair is also in one of the parts."""
        others = [part.pair_keys for part in parts if part]
        return np.isin(self.pair_keys, np.concatenate(others) if others else [])

    def pattern(self, n_users: int, n_items: int) -> "csr_matrix":
        """True where a user has rated an item."""
        # Opening a model file imports this module, and should not wait for SciPy.
        from scipy.sparse import csr_matrix

        return csr_matrix((np.ones(len(self), dtype=bool), (self.users, self.items)), shape=(n_users, n_items))

    def without_propensities(self) -> "Ratings":
        return self if self.propensities is None else replace(self, propensities=None)

    def fingerprint(self) -> str:
        """Without the times, which the checkpoints of earlier releases know nothing of."""
        digest = hashlib.sha256()
        for column in (self.users, self.items, self.values, self.propensities):
            digest.update(b"" if column is None else column.data)
        return digest.hexdigest()


@dataclass(frozen=True, eq=False)
class TrainingData:
    """All that a method may see. Test ratings have no place here.

    >>> TrainingData(n_users=2, n_items=2, train=Ratings([0, 0, 1], [0, 1, 1], [5, 3, 4])).density
    0.75

    Args:
        n_users: The number of users, with or without ratings.
        n_items: The number of items.
        train: The ratings to learn from.
        valid: Ratings of the log that are held out for validation.
        mcar: The small uniform sample that some methods declare and use.
        user_features: One `Feature` for each field, used with `features=True`.
        item_features: The same for items.
        train_share: The share of the log's rows that are in `train`. Unset: the log is `train` and `valid`.
    """

    n_users: int
    n_items: int
    train: Ratings
    valid: Ratings | None = None
    mcar: Ratings | None = None
    user_features: Sequence[Feature] = ()
    item_features: Sequence[Feature] = ()
    train_share: float | None = None

    def __post_init__(self) -> None:
        if not len(self.train):
            raise DataError("There are no training ratings. Check the files and any filters.")
        for name in ("train", "valid", "mcar"):
            part = getattr(self, name)
            if part is None or not len(part):
                object.__setattr__(self, name, None)
                continue
            for ids, count in ((part.users, self.n_users), (part.items, self.n_items)):
                if ids.min() < 0 or ids.max() >= count:
                    raise DataError(
                        f"The {name} ratings hold an index outside 0 to {count - 1}. "
                        "Number users and items from 0, and count them all in n_users and n_items."
                    )
        for side, count in (("user", self.n_users), ("item", self.n_items)):
            features = getattr(self, f"{side}_features")
            for feature in features:
                if feature.shape[0] != count:
                    raise DataError(
                        f"The feature '{feature.name}' has {feature.shape[0]} rows, and there are {count} "
                        f"{side}s. Give it one row for each."
                    )
            object.__setattr__(self, f"{side}_features", tuple(each for each in features if each.shape[1]))

    @property
    def has_features(self) -> bool:
        return bool(self.user_features or self.item_features)

    @property
    def features(self) -> dict[str, Sequence[Feature]]:
        return {"user": self.user_features, "item": self.item_features}

    @property
    def field_names(self) -> set[str]:
        return {field_name(side, each) for side, features in self.features.items() for each in features}

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_users, self.n_items

    @property
    def density(self) -> float:
        return len(self.train) / (self.n_users * self.n_items)

    @cached_property
    def rated_users(self) -> np.ndarray:
        """The users who have a training rating."""
        return np.flatnonzero(np.bincount(self.train.users))

    @cached_property
    def rated_items(self) -> np.ndarray:
        return np.flatnonzero(np.bincount(self.train.items))

    def knows(self, ratings: Ratings) -> np.ndarray:
        """True for each rating whose user and item both have a training rating."""
        return np.isin(ratings.users, self.rated_users) & np.isin(ratings.items, self.rated_items)

    @cached_property
    def rating_range(self) -> tuple[float, float]:
        return float(self.train.values.min()), float(self.train.values.max())

    @cached_property
    def usual_range(self) -> tuple[float, float]:
        """As `rating_range`, without stray ratings."""
        return usual_range(self.train.values)

    @property
    def star_scale(self) -> StarScale:
        return StarScale.spanning(*self.usual_range)

    def tamed(self, ratings: Ratings) -> Ratings:
        """These ratings, with any stray one moved to the end of the usual range."""
        low, high = self.usual_range
        is_tame = low <= ratings.values.min(initial=low) and ratings.values.max(initial=high) <= high
        return ratings if is_tame else replace(ratings, values=ratings.values.clip(low, high))

    @cached_property
    def fingerprint(self) -> str:
        parts = [part and part.fingerprint() for part in (self.train, self.valid, self.mcar)]
        features = [feature.fingerprint() for feature in (*self.user_features, *self.item_features)]
        return fingerprint_of([self.n_users, self.n_items, parts, *features])

    def require_mcar(self, who: str) -> Ratings:
        if self.mcar is None:
            raise DataError(
                f"{who} needs a uniformly sampled (MCAR) set of ratings, and this dataset has none. "
                "Add one with `recbole-damf convert table LOG --mcar FILE`, or use what works from the log "
                "alone: BayesMF, MF, DAMF or AllRank (with a number or `auto` for beta), or MF_IPS and MF_DR with "
                "propensity user, item, user_item, logistic or one_bit_mc."
            )
        return self.mcar

    def require_valid(self, who: str) -> Ratings:
        if self.valid is None:
            raise DataError(f"{who} needs validation ratings. Hold some out of the log.")
        return self.valid


@dataclass(frozen=True, eq=False)
class Study:
    """A whole dataset: what training may see, the test ratings, and the users' own ids.

    >>> study = load_dataset("films")
    >>> study.uniform_test, len(study.user_ids)
    (False, 400)
    """

    name: str
    training: TrainingData
    test: Ratings
    user_ids: Sequence[str]
    item_ids: Sequence[str]
    uniform_test: bool
    simulated: bool = False
    # One for each item, where the dataset has titles. A missing one is empty.
    item_titles: Sequence[str] | None = None
    # How `convert` read the log, so that `predict` can read other files alike.
    reading: dict[str, Any] = field(default_factory=dict)
    # The lowest rating that counts as positive, where the dataset records one.
    threshold: float | None = None

    @property
    def parts(self) -> list[Ratings]:
        data = self.training
        return [part for part in (data.train, data.valid, data.mcar, self.test) if part is not None]

    @property
    def log_parts(self) -> list[Ratings]:
        """The parts that were cut from the self-selected log."""
        parts = [self.training.train, self.training.valid, None if self.uniform_test else self.test]
        return [part for part in parts if part is not None]

    @property
    def uniform_parts(self) -> list[Ratings]:
        """The parts that were cut from the uniform sample, if the test set is one of them."""
        parts = [self.training.mcar, self.test] if self.uniform_test else []
        return [part for part in parts if part is not None]

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint_of([self.training.fingerprint, self.test.fingerprint()])


def uniform_pairs(n_users: int, n_items: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The users and items of every pair, or of a fixed random sample if there are more than `most` pairs."""
    count = n_users * n_items
    pairs = np.arange(count) if count <= most else np.random.default_rng(0).integers(count, size=most)
    return pairs // n_items, pairs % n_items


def fingerprint_of(plain_value: object) -> str:
    return hashlib.sha256(json.dumps(plain_value, sort_keys=True, default=str).encode()).hexdigest()
