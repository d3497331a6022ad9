"""Seeded, disjoint splits of a log and of a uniform sample."""

import numpy as np

from recbole_damf.data.ratings import Ratings
from recbole_damf.data.split_options import USUAL_SHARE, SplitOptions
from recbole_damf.errors import DataError, SettingsError
from recbole_damf.validation import filled

Split = dict[str, np.ndarray]


def split_rows(
    n_log: int, n_uniform: int | None, options: SplitOptions, times: np.ndarray | None = None
) -> tuple[Split, Split]:
    """Row numbers by part, for the log and for the uniform sample.

    Without a uniform sample the test set is cut from the log. `times` are those of the log's rows.
    """
    log_random, uniform_random = np.random.default_rng(options["seed"]).spawn(2)
    order = log_random.permutation(n_log)
    shares = {"valid": options["valid_share"]}
    if n_uniform is None:
        usual_share = options["valid_share"] or USUAL_SHARE
        shares["test"] = usual_share if options["test_share"] is None else options["test_share"]
    elif options["test_share"] is not None:
        raise SettingsError("The test set comes from the uniform sample here. Give --mcar-share, not --test-share.")
    if options["split"] == "time":
        order = _latest_first(order, times)
        # The test set is the very latest, and validation comes just before it.
        shares = dict(reversed(shares.items()))
    log = _cut("log", order, "train", shares)
    if n_uniform is None:
        return {part: log[part] for part in ("train", "valid", "test")}, {}
    return log, _cut("uniform sample", uniform_random.permutation(n_uniform), "test", {"mcar": options["mcar_share"]})


def _latest_first(shuffled: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    """Ratings made at the same time stay in their shuffled order."""
    if times is None:
        raise SettingsError(
            "A split by time needs the time of each rating, and none was found. Name its column with --time-column."
        )
    if undated := int(np.isnan(times).sum()):
        raise DataError(f"A split by time needs each rating's time, and {undated:,} have none. Split at random.")
    if times.min() == times.max():
        raise DataError("A split by time cannot order ratings that all have the same time. Check --time-column.")
    return shuffled[np.argsort(-times[shuffled], kind="stable")]


def _cut(what: str, order: np.ndarray, rest: str, shares: dict[str, float]) -> Split:
    """Each share takes the next rows in `order`, and `rest` what is left."""
    count = len(order)
    sizes = [max(1, round(share * count)) if share else 0 for share in shares.values()]
    if sum(sizes) >= count:
        raise DataError(
            f"The {what} has {count} ratings, too few to split into {', '.join([rest, *shares])}. Supply more ratings."
        )
    is_left = np.ones(count, bool)
    is_left[order[: sum(sizes)]] = False
    pieces = np.split(order[: sum(sizes)], np.cumsum(sizes)[:-1])
    return {rest: np.flatnonzero(is_left)} | {name: np.sort(rows) for name, rows in zip(shares, pieces, strict=True)}


def held_out_like(ratings: Ratings, example: Ratings | None) -> tuple[Ratings, Ratings]:
    """The rest of the ratings, and a part that is cut from them as `example` was: by time, by user or at random."""
    order = np.random.default_rng(0).permutation(len(ratings))
    is_held = np.zeros(len(ratings), bool)
    if example and ratings.has_times and example.has_times:
        times, example_times = (np.nan_to_num(filled(each.times), nan=-np.inf) for each in (ratings, example))
        latest_of_user = np.full(max(ratings.users.max(), example.users.max()) + 1, -np.inf)
        np.maximum.at(latest_of_user, ratings.users, times)
        latest_first = order[np.argsort(-times[order], kind="stable")]
        if example_times.min() >= times.max():
            order = latest_first
        elif (example_times >= latest_of_user[example.users]).all():
            is_held[latest_first[np.unique(ratings.users[latest_first], return_index=True)[1]]] = True
            is_held &= np.bincount(ratings.users)[ratings.users] > 1
    if not is_held.any():
        is_held[order[: round(USUAL_SHARE * len(ratings))]] = True
    return ratings[~is_held], ratings[is_held]
